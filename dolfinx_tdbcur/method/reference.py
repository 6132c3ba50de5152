"""Every sample in full, with no shortcut: the reference, and the tool for high ranks."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import stack
from dolfinx_tdbcur.method.columns import Trajectories
from dolfinx_tdbcur.method.start import finite_columns
from dolfinx_tdbcur.method.steps import Complaint, Plan, Step
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.results.solution import StepRecord


class Reference:
    """The method of `solve_full`; see `Method`."""

    def __init__(
        self, model: Model, weights: np.ndarray, samples: np.ndarray, tol: float, keep: int
    ) -> None:
        self._model, self._tol, self._keep = model, tol, keep
        self.samples: np.ndarray | None = samples
        self._samples, weights = samples, weights[samples]
        usable = weights.sum() > 1e-12 * np.abs(weights).sum()
        self.weights = (
            weights / weights.sum() if usable else np.full(len(samples), 1 / len(samples))
        )

    def start(
        self, initial: InitialMatrix, t: float, data: Data
    ) -> tuple[Trajectories, list[Complaint]]:
        """Evaluate the samples' initial data."""
        exact = finite_columns(initial, self._samples, self._model, t)
        return Trajectories(self._samples, [np.ascontiguousarray(exact.T)]), []

    def horizon(self, carried: Trajectories) -> int:
        """Return the most steps that it takes at once."""
        return 1

    def advance(self, carried: Trajectories, plans: Sequence[Plan]) -> list[Step[Trajectories]]:
        """Take a step."""
        model, start, count = self._model, time.perf_counter(), len(carried.samples)
        samples = carried.advanced(model, plans[0], self._tol, self._keep)
        record = StepRecord(
            t=plans[0].end,
            rank=min(count, model.space.size),
            error_estimate=(0.0,) * model.space.fields,
            columns=count,
            column_iterations=model.mean_iterations(),
            seconds={"columns": time.perf_counter() - start},
        )
        complaints = [Complaint(*item) for item in model.complaints().items()]
        return [Step(plans[0], record, lambda: samples, count, self._samples[:0], complaints)]

    def shown(self, carried: Trajectories) -> Factors:
        """Return the samples as factors of which one is the identity, so that none is rounded."""
        columns, space = np.ascontiguousarray(carried.states[0].T), self._model.space
        if columns.shape[1] <= space.size:
            return Factors(columns, np.eye(columns.shape[1]))
        unit = np.zeros((space.owned, space.size))
        unit[np.arange(space.owned), space.labels[: space.owned]] = 1
        return Factors(unit, stack(space.comm, columns))
