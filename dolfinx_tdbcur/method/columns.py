"""Advances samples in full over one step, dealt out among the groups of ranks."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.fem.columns.solver import StageFailure
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import portion, stack, together, total
from dolfinx_tdbcur.method.norm import ABSENT
from dolfinx_tdbcur.method.setting import Clock
from dolfinx_tdbcur.method.steps import Plan

_BATCH = 32


def _likeness(comm: MPI.Comm, states: np.ndarray) -> np.ndarray:
    """Return weights, (k, k), whose columns fit each state (k, owned) by those before it.

    What extrapolation in time misses in a column is then nearly that combination of their misses.
    """
    count, gram = len(states), total(comm, states @ states.T)
    if not np.isfinite(gram).all():
        return np.zeros_like(gram)
    sizes = np.sqrt(np.diag(gram)) + ABSENT
    gram /= np.outer(sizes, sizes)
    lower = np.linalg.cholesky(gram + 1e-13 * count * np.eye(count))
    inverse = scipy.linalg.solve_triangular(lower, np.eye(count), lower=True, check_finite=False)
    return inverse.T @ np.triu(inverse @ gram, 1) * sizes / sizes[:, None]


def advance_columns(
    model: Model,
    plan: Plan,
    samples: np.ndarray,
    states: Sequence[np.ndarray],
    tol: float,
    guesses: np.ndarray | None = None,
    *,
    stages: bool = True,
    plain: bool = False,
) -> np.ndarray:
    """Advance samples by one step.

    Args:
        model: The PDE.
        plan: The step.
        samples: The samples, k of them.
        states: Their earlier states, the latest first, each (k, owned).
        tol: The tolerance of Newton's method.
        guesses: Their stage values, (k, stages, owned), if they are known roughly.
        stages: Return the stage values, (k, stages, owned), not the new states, (k, owned).
        plain: Take no shortcut: the iterates are those of Newton's method from the state before.

    Raises:
        SampleError: A sample could not be solved. It is raised on every rank.
    """
    formula, layout = plan.formula, model.layout
    mine = portion(layout.across, len(samples))
    shape = (len(formula.stages), model.space.owned)
    result = np.empty((mine.stop - mine.start, *(shape if stages else shape[1:])))
    with together(layout.comm):
        for start in range(mine.start, mine.stop, _BATCH):
            batch = slice(start, min(start + _BATCH, mine.stop))
            before = [state[batch] for state in states]
            known = None if guesses is None else guesses[batch]
            values = _advance_batch(model, plan, samples[batch], before, tol, known, plain)
            new = values.transpose(1, 0, 2) if stages else formula.result.of(before, values)
            result[start - mine.start : batch.stop - mine.start] = new
    return stack(layout.across, result)


def _advance_batch(
    model: Model,
    plan: Plan,
    samples: np.ndarray,
    before: list[np.ndarray],
    tol: float,
    guesses: np.ndarray | None,
    plain: bool,
) -> np.ndarray:
    """Return (stages, k, owned). Samples take each stage in turn, so as to share its Jacobian."""
    values = np.empty((len(plan.data), *before[0].shape))
    likeness = _likeness(model.layout.within, before[0])
    for i, stage in enumerate(plan.formula.stages):
        past, safe = stage.past.of(before, values), values[i - 1] if i else before[0]
        line = stage.guess.of(before, values) if guesses is None else guesses[:, i]
        misses = np.empty_like(line)
        for k, sample in enumerate(samples.tolist()):
            guess = line[k] + likeness[:k, k] @ misses[:k] if guesses is None else line[k]
            try:
                values[i, k] = model.columns.solve(
                    plan.data[i], sample, past[k], safe[k], tol, None if plain else guess
                )
            except StageFailure as failure:
                parameters = model.parameters[sample].copy()
                raise SampleError(sample, parameters, plan.times[i], *failure.args) from None
            misses[k] = values[i, k] - line[k]
    return values


class Columns:
    """The samples that one step solves in full, from their low-rank states.

    Attributes:
        samples: The samples so far.
        values: Their stage values, (k, stages, owned).
    """

    def __init__(
        self, model: Model, plan: Plan, history: Sequence[Factors], tol: float, clock: Clock
    ) -> None:
        self._model, self.plan, self._history = model, plan, history
        self._tol, self._clock = tol, clock
        self.samples = np.zeros(0, dtype=int)
        self.values = np.zeros((0, len(plan.formula.stages), model.space.owned))

    def __len__(self) -> int:
        return len(self.samples)

    def solve(
        self, samples: np.ndarray, guesses: np.ndarray | None = None, *, stages: bool = True
    ) -> np.ndarray:
        """Solve samples without keeping them; see `advance_columns`."""
        with self._clock("columns"):
            states = [state.coefficients[:, samples].T @ state.basis.T for state in self._history]
            return advance_columns(
                self._model, self.plan, samples, states, self._tol, guesses, stages=stages
            )

    def add(self, samples: np.ndarray, guesses: np.ndarray | None = None) -> np.ndarray:
        """Solve and keep samples, and return their stage values."""
        values = self.solve(samples, guesses)
        self.samples = np.concatenate([self.samples, samples])
        self.values = np.concatenate([self.values, values])
        return values


class Trajectories:
    """Samples that are advanced in full from the start, with no shortcut.

    Attributes:
        samples: The samples.
        states: Their latest states, the newest first, each (k, owned).
    """

    def __init__(self, samples: np.ndarray, states: list[np.ndarray]) -> None:
        self.samples, self.states = samples, states

    def advanced(self, model: Model, plan: Plan, tol: float, keep: int) -> Trajectories:
        """Return the trajectories one step later, with `keep` states."""
        model.columns.forget()
        new = advance_columns(model, plan, self.samples, self.states, tol, stages=False, plain=True)
        return Trajectories(self.samples, [new, *self.states][:keep])
