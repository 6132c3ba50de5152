"""Gauss-Newton on the coefficients of many samples, from the equations at a few DOFs.

Coefficients are in an orthonormal basis of a norm in which a typical state has size one, so the
length of an update is a relative error; that of a larger sample is taken relative to its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]

_FROZEN_ITERATIONS, _NEWTON_ITERATIONS = 12, 25
_ENOUGH = 32  # Samples whose convergence may stand for that of the others.
_NUDGE = 1e-7
_SLOW = 0.15  # A frozen Jacobian that contracts less than this is not worth another iteration.


class Rows(Protocol):
    """The equations at the chosen DOFs; `ChosenRows` describes the arguments."""

    block: int

    def residual(self, stage: int, samples: np.ndarray, past: np.ndarray) -> Map:
        """Return the function from coefficients to residual rows."""

    def linearise(
        self, stage: int, samples: np.ndarray, past: np.ndarray, at: np.ndarray, change: np.ndarray
    ) -> Map:
        """Return each sample's least-squares solver."""


def _lengths(array: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", array, array))


@dataclass
class RowSolver:
    """Solves the stages of a step at the rows, block by block.

    Three Jacobians are tried in turn: one reference for all samples, which needs only residuals and
    a matrix product; each sample's own, kept for all the stages; and a new one in each iteration.

    Attributes:
        rows: The equations.
        reference: The reduced Jacobian of one sample, (p, m).
        tol: The length of error to reach.
        linear: One iteration with a sample's own Jacobian solves a stage.
        exact_at: The stages at which the reference is every sample's Jacobian.
        bent_at: The stages at which a guess may lie near a wrong solution. Only the reference,
            which would diverge there, may start from it; else Newton starts from the state before.
        lag: Allow the first two kinds of Jacobian.
        evaluations: Newton iterations so far, summed over samples and stages.
        trace: The residual by iteration, in the first stage that was solved.
    """

    rows: Rows
    reference: np.ndarray
    tol: float
    linear: bool = False
    exact_at: frozenset[int] = frozenset()
    bent_at: frozenset[int] = frozenset()
    lag: bool = True
    evaluations: int = 0
    trace: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        left, values, right = np.linalg.svd(self.reference, full_matrices=False)
        values = np.maximum(values, 1e-13 * values.max(initial=0) or 1.0)
        self._change = right.T / values
        self._inverse = self._change @ left.T
        # The rows of the weighted state, each at most one, are known to round-off only.
        self._noise = 1e-15 / values.min(initial=1.0)
        self._sharing, self._tracing = self.lag, True
        self._own: Map | None = None
        self._updates: dict[tuple[int, bool], np.ndarray] = {}

    def solve(
        self, stage: int, samples: np.ndarray, past: np.ndarray, guess: np.ndarray, safe: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve a stage for a block of samples, whose earlier stages were solved just before.

        Returns:
            The coefficients (m, samples), and the norm of the residual that is left at the rows,
            which is NaN where the solve failed.
        """
        if stage == 0:
            self._own = None
        state, leftover = guess.copy(), np.full(len(samples), np.nan)
        with np.errstate(all="ignore"):
            if self.lag:
                self._frozen(stage, samples, past, state, leftover)
            (pending,) = np.nonzero(np.isnan(leftover))
            if len(pending):
                found = self._newton(stage, samples[pending], past[:, pending], safe[:, pending])
                state[:, pending], leftover[pending] = found
        self._tracing = False
        return state, leftover

    def _note(self, residual: np.ndarray, count: int) -> None:
        self.evaluations += count
        if self._tracing:
            self.trace.append(float(np.sqrt(np.mean(residual**2))))

    def _settled(self, step: np.ndarray, before: np.ndarray, own: bool) -> np.ndarray:
        """Tell whether the error left is small. A far stiffer Jacobian makes any update short."""
        rate = step / before
        short = (step <= self.tol) & (own | (rate < 0.5)) | (step == 0)
        return short | (step * rate <= self.tol * (1 - rate))

    def _frozen(
        self,
        stage: int,
        samples: np.ndarray,
        past: np.ndarray,
        state: np.ndarray,
        leftover: np.ndarray,
    ) -> None:
        """Iterate on the whole block, in place, while that pays."""
        residual = self.rows.residual(stage, samples, past)
        exact = stage in self.exact_at
        if self._sharing and self._tracing and not self.linear:
            self._sharing = self._resembles(residual, state)
        shared = exact or (self._sharing and not self.linear)
        fresh, before = False, None
        open_ = np.ones(len(samples), dtype=bool)
        for iteration in range(_FROZEN_ITERATIONS):
            if not shared and stage in self.bent_at and not self.linear:
                self._own = None
                return
            if not shared and (self._own is None or self.linear):
                self._own = self.rows.linearise(stage, samples, past, state, self._change)
                fresh, before = True, None
            values = residual(state)
            update = self._inverse @ values if shared else self._own(values)  # type: ignore[misc]
            step = _lengths(update) / np.maximum(_lengths(state), 1)
            self._note(values, int(open_.sum()))
            if self.linear:
                done = good = np.isfinite(step)
            elif before is None:
                done, good = self._settled_at_once((stage, shared), step), np.isfinite(step)
            else:
                done, good = self._settled(step, before, not shared), step < before
                if iteration == 1:
                    self._learn((stage, shared), step, before)
            state -= np.where(open_ & (good | done), update, 0.0)
            if (closing := open_ & done).any():
                leftover[closing] = _lengths(values - self.reference @ update)[closing]
            open_ &= ~done
            if self.linear or 16 * open_.sum() <= len(samples):
                return
            if before is not None and np.mean(~(step <= _SLOW * before)[open_]) > 0.25:
                if fresh:
                    return
                self._sharing = shared = False
                self._own = None
            before = step

    def _resembles(self, residual: Map, state: np.ndarray) -> bool:
        """Tell whether the reference acts like these samples' Jacobians in every direction.

        The iteration would not show a direction in which the reference is far too stiff.
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], state.shape)
        nudge = _NUDGE * np.maximum(_lengths(state), 1)
        response = self._inverse @ (residual(state + nudge * signs) - residual(state))
        return bool(np.abs(response / nudge - signs).max(initial=0) < 0.5)

    def _learn(self, kind: tuple[int, bool], second: np.ndarray, first: np.ndarray) -> None:
        """Note the longest first and second updates of a stage with one kind of Jacobian."""
        if len(first) >= _ENOUGH:
            seen = self._updates.get(kind, (0.0, 0.0))
            self._updates[kind] = np.maximum(seen, (first.max(), second.max()))

    def _settled_at_once(self, kind: tuple[int, bool], step: np.ndarray) -> np.ndarray:
        """Tell whether a first update is enough, by how those of the earlier blocks fared."""
        _, shared = kind
        settled = step <= (0 if shared else 0.01 * self.tol)
        if kind in self._updates:
            first, second = self._updates[kind]
            ratio = step / first
            alike = (second < _SLOW * first) & (ratio > (1e-4 if shared else 0))
            settled |= alike & (second * ratio * np.maximum(ratio, 1) <= self.tol)
        return settled

    def _newton(
        self, stage: int, samples: np.ndarray, past: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate with new Jacobians on the samples that are still open."""
        state, leftover = start.copy(), np.full(len(samples), np.nan)
        pending, before = np.arange(len(samples)), np.full(len(samples), np.nan)
        for _ in range(_NEWTON_ITERATIONS):
            at = (stage, samples[pending], past[:, pending])
            values = self.rows.residual(*at)(state[:, pending])
            update = self.rows.linearise(*at, state[:, pending], self._change)(values)
            step, left = (
                _lengths(update) / np.maximum(_lengths(state[:, pending]), 1),
                _lengths(values),
            )
            self._note(values, len(pending))
            state[:, pending] -= update
            stagnant = (step > 0.5 * before) & (step < min(self._noise, 1e-8))
            done = self._settled(step, before, True) | stagnant
            leftover[pending[done]] = left[done]
            going = np.isfinite(step) & ~done
            pending, before = pending[going], step[going]
            if not len(pending):
                break
        return state, leftover
