"""Advances all samples at the chosen DOFs, in blocks, with the samples divided among the ranks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import portion, stack, together
from dolfinx_tdbcur.method.gauss_newton import RowSolver
from dolfinx_tdbcur.method.norm import Basis, lengths
from dolfinx_tdbcur.schemes.tableaus import Formula, Stage

_PROBE = 36  # The first block is small: it tells whether one Jacobian serves all samples.
_SUSPECTS = 4


class Frame:
    """The earlier states, as coefficients in a step's basis.

    The basis holds the latest state. A multistep z also has parts outside of it, so the frame is
    the basis followed by the modes of the older states.

    Attributes:
        vectors: The frame, (owned, k).
        size: The number of its columns that are the basis.
    """

    def __init__(self, basis: Basis, history: Sequence[Factors], formula: Formula) -> None:
        self._history, self.size = history, basis.size
        self._older = history[1 : max(len(stage.past.states) for stage in formula.stages)]
        self._projections = [basis.coefficients(state.basis) for state in history]
        self.vectors = np.hstack([basis.vectors(), *(state.basis for state in self._older)])

    def states(self, samples: np.ndarray) -> list[np.ndarray]:
        """Return the earlier states of samples, projected on the basis."""
        pairs = zip(self._projections, self._history, strict=True)
        return [projection @ state.coefficients[:, samples] for projection, state in pairs]

    def past(
        self, stage: Stage, samples: np.ndarray, latest: np.ndarray, stages: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the exact z of a stage, in the frame."""
        pairs = zip(stage.past.states[1:], self._older, strict=True)
        older = [weight * state.coefficients[:, samples] for weight, state in pairs]
        return np.vstack([stage.past.of([latest], stages), *older])


class Predictor:
    """First guesses: extrapolation in time, plus what that missed in the solved columns.

    Args:
        frame: The earlier states.
        formula: The step's stages.
        solved: The samples that were solved in full.
        stages: Their stage values in the basis, (stages, m, k).
        features: (f, s), the functions of the sample through which the miss is interpolated.
    """

    def __init__(
        self,
        frame: Frame,
        formula: Formula,
        solved: np.ndarray,
        stages: np.ndarray,
        features: np.ndarray,
    ) -> None:
        self._formula, self._features = formula, features
        states = frame.states(solved)
        sizes = np.maximum(lengths(stages[-1]), 1)
        fit = np.linalg.pinv(features[:, solved] / sizes, rcond=1e-3) / sizes[:, None]
        self._corrections = [
            (value - stage.guess.of(states, stages)) @ fit
            for stage, value in zip(formula.stages, stages, strict=True)
        ]
        moves = np.linalg.norm(np.diff([states[0], *stages], axis=0), axis=1)
        self._reach = 2 * (moves / sizes).max(axis=1)

    def guess(
        self, samples: np.ndarray, states: list[np.ndarray], stages: list[np.ndarray]
    ) -> np.ndarray:
        """Return the guess for the stage that follows `stages`."""
        guess = self._formula.stages[len(stages)].guess.of(states, stages)
        guess += self._corrections[len(stages)] @ self._features[:, samples]
        # The columns vouch for the equation only about as far as they moved themselves.
        safe = (stages or states[:1])[-1]
        far = lengths(guess - safe) > self._reach[len(stages)] * np.maximum(lengths(safe), 1)
        guess[:, far] = safe[:, far]
        return guess


@dataclass(frozen=True)
class Sweep:
    """The outcome of the row solve.

    Attributes:
        coefficients: The new states of this rank's portion of the samples, (m, k).
        failed: The samples for which it failed.
        watched: The samples that were asked for, and those with the most residual left.
        stages: The stage values of those, (stages, m, watched).
    """

    coefficients: np.ndarray
    failed: np.ndarray
    watched: np.ndarray
    stages: np.ndarray


def _solve_block(
    solver: RowSolver,
    frame: Frame,
    predictor: Predictor,
    formula: Formula,
    samples: np.ndarray,
    states: list[np.ndarray],
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the stage values of some samples, and the residual left, NaN where a stage failed."""
    stages: list[np.ndarray] = []
    leftover = np.zeros(len(samples))
    for number, stage in enumerate(formula.stages):
        past, safe = frame.past(stage, samples, states[0], stages), (stages or states[:1])[-1]
        guess = predictor.guess(samples, states, stages)
        value, left = solver.solve(number, samples, past, guess, safe)
        if (lost := np.isnan(left)).any():
            value[:, lost] = safe[:, lost]
        stages.append(value)
        leftover += left / np.maximum(lengths(value), 1)
    return stages, leftover


def sweep(
    comm: MPI.Comm,
    solver: RowSolver,
    frame: Frame,
    predictor: Predictor,
    formula: Formula,
    wanted: np.ndarray,
    watch: np.ndarray | None,
) -> Sweep:
    """Solve all the stages of a step.

    Args:
        comm: The ranks that share the samples.
        solver: The solver of one stage.
        frame: The earlier states.
        predictor: The first guesses.
        formula: The stages.
        wanted: For each sample, whether to solve it. The others' coefficients are left zero.
        watch: For each sample, whether to keep its stage values. None keeps nothing.
    """
    mine = portion(comm, len(wanted))
    pending = mine.start + np.flatnonzero(wanted[mine])
    coefficients = np.zeros((frame.size, mine.stop - mine.start))
    failed, watched, leftovers = [pending[:0]], [pending[:0]], [np.zeros(0)]
    kept = [np.zeros((0, len(formula.stages), frame.size))]
    cuts = range(_PROBE, len(pending), solver.rows.block) if len(pending) > 2 * _PROBE else []
    with together(comm):
        for samples in np.split(pending, list(cuts)) if len(pending) else []:
            states = frame.states(samples)
            stages, leftover = _solve_block(solver, frame, predictor, formula, samples, states)
            coefficients[:, samples - mine.start] = formula.result.of(states, stages)
            lost = np.isnan(leftover)
            failed.append(samples[lost])
            if watch is not None:
                keep = watch[samples] & ~lost
                keep[np.argmax(np.where(lost, -1, leftover))] = not lost.all()
                watched.append(samples[keep])
                leftovers.append(leftover[keep])
                kept.append(np.array([value[:, keep] for value in stages]).transpose(2, 0, 1))
    lost, seen, left, values = (
        stack(comm, np.concatenate(parts)) for parts in (failed, watched, leftovers, kept)
    )
    keep = np.zeros(len(seen), dtype=bool) if watch is None else watch[seen]
    keep[np.argsort(-left)[:_SUSPECTS]] = True
    return Sweep(coefficients, lost, seen[keep], values[keep].transpose(1, 2, 0))
