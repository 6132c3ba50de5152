"""The same schemes on every sample in full: the reference, and the tool for high ranks."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import stack
from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.solution import Solution, StepRecord
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.stepping.full_solves import Trajectories
from dolfinx_tdbcur.stepping.ranks import require_same_options
from dolfinx_tdbcur.stepping.run import Run, check_callback, one_thread
from dolfinx_tdbcur.stepping.start import finite_columns


def _listed(samples: Any, count: int) -> np.ndarray:
    chosen = np.arange(count) if samples is None else np.asarray(samples)
    if chosen.ndim != 1 or not len(chosen) or chosen.dtype.kind not in "iu":
        raise ValueError("samples must be a list of sample numbers, such as [0, 5] or range(8).")
    if chosen.min() < -count or chosen.max() >= count:
        raise ValueError(f"samples must be numbers from 0 to {count - 1}, the rows of the inputs.")
    return chosen.astype(int) % count


class _FullRun(Run):
    def start(self, samples: Any, tol: float) -> None:
        chosen = _listed(samples, len(self._problem._weights))
        require_same_options(self._layout.comm, samples=chosen, newton_tol=tol)
        weights = self._problem._weights[chosen]
        usable = weights.sum() > 1e-12 * np.abs(weights).sum()
        self._weights = weights / weights.sum() if usable else np.full(len(chosen), 1 / len(chosen))
        self._tol = tol
        with one_thread():
            matrix = self._open()
            exact = finite_columns(matrix, chosen, self._model, self.t)
            self._samples = Trajectories(chosen, [np.ascontiguousarray(exact.T)])
        self._saved = [self.state]

    def _present(self) -> State:
        columns, space = self._samples.states[0].T, self._model.space
        if columns.shape[1] <= space.size:
            factors = Factors(np.ascontiguousarray(columns), np.eye(columns.shape[1]))
        else:
            owned = np.arange(space.owned)
            unit = np.zeros((space.owned, space.size))
            unit[owned, space.labels[owned]] = 1
            factors = Factors(unit, stack(space.comm, np.ascontiguousarray(columns)))
        origin = Origin(self._problem._inputs, self._samples.samples)
        return State(self._problem._V, self.t, factors, self._weights, origin)

    def _step(self, *, seen: bool) -> None:
        model, number, start = self._model, len(self._records), time.perf_counter()
        plan = self._timeline.plan(model, number)
        samples = self._samples.advanced(model, plan, self._tol, len(self._timeline.scheme.methods))
        record = StepRecord(
            t=self._timeline.time(number + 1),
            rank=min(len(samples.samples), model.space.size),
            error_estimate=(0.0,) * model.space.fields,
            columns=len(samples.samples),
            column_iterations=model.mean_iterations(),
            seconds={"columns": time.perf_counter() - start},
        )
        self._samples, self._state, self._records = samples, None, [*self._records, record]
        self._column_solves += record.columns
        self._keep_if_due()
        for complaint in model.complaints().items():
            self._warn(*complaint)


def solve_full(
    problem: RandomProblem,
    t_span: tuple[float, float],
    dt: float,
    *,
    scheme: Any = "dirk2",
    samples: Any = None,
    newton_tol: float = 1e-12,
    save_every: int | None = None,
    callback: Callable[[State], object] | None = None,
    comm: Any = None,
    progress: bool | None = None,
) -> Solution:
    """Solve every sample, or the listed ones, in full. It holds them all in memory.

    Args:
        problem: The PDE and its samples.
        t_span: The first and the last time.
        dt: The time step; it shrinks to divide the span.
        scheme: As for `solve`.
        samples: The numbers of the samples to solve. The states hold those, in that order.
        newton_tol: The error, relative to each field, that Newton's method leaves in a stage.
        save_every: As for `solve`.
        callback: As for `solve`.
        comm: As for `solve`.
        progress: As for `solve`.

    Raises:
        SampleError: A sample could not be solved.
    """
    check_callback(callback)
    if not 0 < newton_tol < 1:
        raise ValueError(f"newton_tol is a relative error, between 0 and 1, not {newton_tol!r}.")
    run = _FullRun(problem, t_span, dt, scheme, save_every, comm)
    run.start(samples, newton_tol)
    return run._finish(callback, progress)
