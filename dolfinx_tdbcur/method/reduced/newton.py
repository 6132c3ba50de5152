"""Newton's method on the coefficients of many samples, from the equations at a few DOFs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dolfinx_tdbcur.fem.columns.diagnosis import BENT
from dolfinx_tdbcur.method.error.norms import lengths

Map = Callable[[np.ndarray], np.ndarray]

ENOUGH = 32
"""Samples whose convergence may stand for that of the others."""

DIFFERENCE = 1e-6
"""The relative step of a finite difference."""

_ITERATIONS = 25  # With new Jacobians. Old ones get half as many.
_SLOW = 0.15  # A frozen Jacobian that contracts less than this is not worth another iteration,
_MANY = 0.25  # if it does so in this share of a block.
_STALLED = 0.4  # A sample that contracts less than this gets new Jacobians of its own.
_WATCHED = 8  # In a linear problem, one stage in so many has its whole residual, for the leftover.


class Equations(Protocol):
    """The equations at the chosen DOFs; `ChosenRows` describes the arguments."""

    block: int

    def residual(self, stage: int, samples: np.ndarray, past: np.ndarray) -> Map:
        """Return the function from coefficients to residual rows."""

    def at_zero(self, stage: int, samples: np.ndarray, past: np.ndarray) -> np.ndarray:
        """Return a linear problem's residual rows at zero."""

    def linearise(
        self, stage: int, samples: np.ndarray, past: np.ndarray, at: np.ndarray, change: np.ndarray,
        tests: np.ndarray | None = None,
    ) -> Map:  # fmt: skip
        """Return each sample's solver, from residual rows to an update."""


@dataclass(frozen=True)
class StageFacts:
    """What is known of a stage before its rows are solved.

    Attributes:
        unit: The length of an error that is a whole one, in a sample of the usual length.
        length: That usual length. A longer sample may have a longer error.
        operator: In a linear problem, the first stage at which each sample had this Jacobian.
        exact: The reference is every sample's Jacobian.
        bent: The columns found it so far from linear that a guess may lead to another solution.
    """

    unit: float = 1.0
    length: float = 1.0
    operator: int | None = None
    exact: bool = False
    bent: bool = False


@dataclass
class JacobianReuse:
    """How far Jacobians can be reused, as the first blocks of samples have shown.

    Attributes:
        sharing: The reference serves as every sample's Jacobian; None until that is tried.
        renewing: The stages at which an earlier one's Jacobians do not serve,
        hard: and those at which most samples need a new one in each iteration.
        updates: The longest first and second update, by the stage and that of its Jacobian.
    """

    sharing: bool | None = None
    renewing: set[int] = field(default_factory=set)
    hard: set[int] = field(default_factory=set)
    updates: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)


@dataclass
class RowSolver:
    """Solves the stages of a window at the rows, block by block.

    Three Jacobians are tried in turn: one reference for all samples, which needs only residuals and
    a matrix product; each sample's own, kept while it serves; and a new one in each iteration.

    Attributes:
        rows: The equations.
        reference: The reduced Jacobian of one sample, (p, m).
        tol: The relative error to reach.
        facts: For each stage.
        tests: The combinations of rows to solve, or None for least squares.
        lag: Allow the first two kinds of Jacobian.
        reuse: What it has learnt.
        evaluations: Residuals so far, summed over samples and stages.
        linearisations: Jacobians, likewise.
        trace: The residual by iteration, in the first stage that was solved.
        amplification: For each sample of the block, the most by which its own Jacobian G magnifies
            a residual, against the reference: the spectral radius of inv(G) @ reference. It is
            large near a resonance or a bifurcation, and zero until the sample has had a G.
    """

    rows: Equations
    reference: np.ndarray
    tol: float
    facts: Sequence[StageFacts] = (StageFacts(),)
    tests: np.ndarray | None = None
    lag: bool = True
    reuse: JacobianReuse = field(default_factory=JacobianReuse)
    evaluations: int = 0
    linearisations: int = 0
    trace: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        matrix = self.reference if self.tests is None else self.tests @ self.reference
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        values = np.maximum(values, 1e-13 * values.max(initial=0) or 1.0)
        self._change = right.T / values
        self._tests = None if self.tests is None else left.T @ self.tests
        self._inverse = self._change @ (left.T if self._tests is None else self._tests)
        # The scaled rows are known to round-off only.
        self._noise = min(1e-15 * np.linalg.norm(self._inverse), 1e-8)
        self._image = self.reference @ np.random.default_rng(0).standard_normal(len(values))
        self._own: Map | None = None
        self._own_from, self._tracing = -1, True

    def solve(
        self, stage: int, samples: np.ndarray, past: np.ndarray, guess: np.ndarray, safe: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve a stage for ascending samples, whose earlier stages were solved just before.

        Returns:
            The coefficients (m, samples), and the relative residual that is left at the rows, which
            is NaN where the solve failed.
        """
        facts = self.facts[stage]
        if stage == 0:
            self._own, self._block = None, samples
            self.amplification = np.zeros(len(samples))
        state, leftover = guess.copy(), np.full(len(samples), np.nan)
        with np.errstate(all="ignore"):
            if self.lag and facts.operator is not None:
                self._linear(stage, samples, past, state, leftover)
            elif self.lag and stage not in self.reuse.hard:
                self._frozen(stage, samples, past, state, leftover, safe)
            if 2 * np.isnan(leftover).sum() > len(samples) >= ENOUGH:
                self.reuse.hard.add(stage)
            # Galerkin's equations may have no solution for a sample unlike all the columns.
            for square in (True, False)[self._tests is None :]:
                if len(pending := np.flatnonzero(np.isnan(leftover))):
                    given = samples[pending], past[..., pending], safe[:, pending]
                    state[:, pending], leftover[pending] = self._newton(stage, *given, square)
            leftover /= self._scale(stage, state)
        self._tracing = False
        return state, leftover

    def _scale(self, stage: int, state: np.ndarray) -> np.ndarray:
        facts = self.facts[stage]
        return facts.unit * np.maximum(lengths(state) / facts.length, 1)

    def _evaluate(self, residual: Map, state: np.ndarray) -> np.ndarray:
        values = residual(state)
        self.evaluations += state.shape[1]
        if self._tracing:
            self.trace.append(float(np.sqrt(np.mean(values**2))))
        return values

    def _linearise(
        self, stage: int, samples: np.ndarray, past: np.ndarray, at: np.ndarray, square: bool = True
    ) -> Map:
        self.linearisations += len(samples)
        solve = self.rows.linearise(
            stage, samples, past, at, self._change, self._tests if square else None
        )
        # Two steps of the power method, which cost little beside the factorisation.
        first = solve(np.repeat(self._image[:, None], len(samples), axis=1))
        radii = lengths(solve(self.reference @ first)) / lengths(first)
        np.fmax.at(self.amplification, np.searchsorted(self._block, samples), radii)
        return solve

    def _settled(self, step: np.ndarray, before: np.ndarray, own: bool) -> np.ndarray:
        """Tell whether the error left is small. A far stiffer Jacobian makes any update short."""
        rate = step / before
        short = (step <= self.tol) & (own | (rate < 0.5)) | (step == 0)
        return short | (step * rate <= self.tol * (1 - rate))

    def _linear(
        self,
        stage: int,
        samples: np.ndarray,
        past: np.ndarray,
        state: np.ndarray,
        leftover: np.ndarray,
    ) -> None:
        """Solve in one step, in place."""
        facts = self.facts[stage]
        known = self._own is not None and self.facts[self._own_from].operator == facts.operator
        if not (facts.exact or known):
            self._own, self._own_from = self._linearise(stage, samples, past, state), stage
        solve = self._inverse.__matmul__ if facts.exact or not self._own else self._own
        if (len(self.facts) - 1 - stage) % _WATCHED and len(self.facts) > _WATCHED and stage:
            state[:] = -solve(self.rows.at_zero(stage, samples, past))
            leftover[:], self.evaluations = 0 * lengths(state), self.evaluations + len(samples)
            return
        values = self._evaluate(self.rows.residual(stage, samples, past), state)
        update = solve(values)
        state -= update
        leftover[:] = lengths(values - self.reference @ update)

    def _frozen(
        self,
        stage: int,
        samples: np.ndarray,
        past: np.ndarray,
        state: np.ndarray,
        leftover: np.ndarray,
        safe: np.ndarray,
    ) -> None:
        """Iterate with old Jacobians, in place, on the samples for which that pays."""
        scale, reuse = self._scale(stage, state), self.reuse
        at, residual = np.arange(len(samples)), self.rows.residual(stage, samples, past)
        if reuse.sharing is None:
            reuse.sharing = self._resembles(residual, state, scale)
        if stage in reuse.renewing:
            self._own = None
        whole, before, open_ = residual, None, np.ones(len(samples), dtype=bool)
        for _ in range(_ITERATIONS // 2):
            if not reuse.sharing and self._own is None:
                self._own, self._own_from = self._linearise(stage, samples, past, state), stage
                before = None
            solve, fresh = self._own or self._inverse.__matmul__, self._own_from == stage
            if open_.sum() < (1 - _MANY) * len(at):  # Leave out those that have converged.
                at = np.flatnonzero(open_)
                residual = self.rows.residual(stage, samples[at], past[..., at])
            if len(at) == len(samples):
                values = self._evaluate(residual, state)
            else:
                values[:, at] = self._evaluate(residual, state[:, at])
            update = solve(values)
            step, kind = lengths(update) / scale, (stage, self._own_from if self._own else -1)
            if before is None:
                done, good, first = self._settled_at_once(kind, step), np.isfinite(step), step
            else:
                done, good = self._settled(step, before, fresh), step < before
                if before is first and open_.sum() >= ENOUGH:
                    seen = before[open_].max(), step[open_].max()
                    reuse.updates[kind] = np.maximum(reuse.updates.get(kind, (0.0, 0.0)), seen)
            state -= np.where(open_ & (good | done), update, 0.0)
            if (closing := open_ & done).any():
                leftover[closing] = lengths(values - self.reference @ update)[closing]
            open_ &= ~done
            if before is not None:
                slow = open_ & ~(step <= _SLOW * before)
                if slow.mean() > _MANY and not (self._own and fresh):
                    reuse.renewing |= {stage} if self._own and len(step) >= ENOUGH else set()
                    reuse.sharing, self._own = False, None
                else:
                    open_ &= step <= _STALLED * before
            if not open_.any():
                break
            before = step
        if self.facts[stage].bent:
            way = safe - state
            miss = lengths(solve(self._evaluate(whole, safe)) - way)
            leftover[~(miss <= BENT * lengths(way) + self.tol * scale)] = np.nan

    def _resembles(self, residual: Map, state: np.ndarray, scale: np.ndarray) -> bool:
        """Tell whether the reference acts like these samples' Jacobians in every direction.

        The iteration would not show a direction in which the reference is far too stiff.
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], state.shape)
        nudge = DIFFERENCE * np.maximum(scale, lengths(state))
        response = self._inverse @ (residual(state + nudge * signs) - residual(state))
        return bool(np.abs(response / nudge - signs).max(initial=0) < 0.5)

    def _settled_at_once(self, kind: tuple[int, int], step: np.ndarray) -> np.ndarray:
        """Tell whether a first update is enough, by how those of the earlier blocks fared."""
        shared = kind[1] < 0
        settled = step <= (0 if shared else 0.01 * self.tol)
        if kind in self.reuse.updates:
            first, second = self.reuse.updates[kind]
            ratio = step / first
            alike = (second < _SLOW * first) & (ratio > (1e-4 if shared else 0))
            settled |= alike & (second * ratio * np.maximum(ratio, 1) <= self.tol)
        return settled

    def _newton(
        self, stage: int, samples: np.ndarray, past: np.ndarray, start: np.ndarray, square: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate with new Jacobians on the open samples; by least squares, unless `square`."""
        state, leftover = start.copy(), np.full(len(samples), np.nan)
        pending, before = np.arange(len(samples)), np.full(len(samples), np.nan)
        for _ in range(_ITERATIONS):
            at = (stage, samples[pending], past[..., pending])
            values = self._evaluate(self.rows.residual(*at), state[:, pending])
            update = self._linearise(*at, state[:, pending], square)(values)
            state[:, pending] -= update
            step = lengths(update) / self._scale(stage, state[:, pending])
            stagnant = (step > 0.5 * before) & (step < self._noise)
            done = self._settled(step, before, True) | stagnant
            leftover[pending[done]] = lengths(values)[done]
            going = np.isfinite(step) & ~done
            pending, before = pending[going], step[going]
            if not len(pending):
                break
        return state, leftover
