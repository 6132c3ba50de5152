"""Reads the user's data for the steps ahead, and notices when the user has changed them since."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.schemes.grid import Grid
from dolfinx_tdbcur.schemes.tableaus import Scheme

_MOST_BYTES = 2**26  # Of data that differ from stage to stage, in the steps that are read ahead.


@dataclass(frozen=True)
class _Reading:
    """A step's plan, and the values that reading it left in the user's objects."""

    plan: Plan
    left: list[np.ndarray]


class Feed:
    """The plans of a run. Whatever it reads ahead, the user's objects hold the present step's data.

    Args:
        model: The PDE.
        grid: The times.
        scheme: The scheme.
        watched: The user's code runs between steps, and may change data.
    """

    def __init__(self, model: Model, grid: Grid, scheme: Scheme, *, watched: bool) -> None:
        self._model, self._grid, self._scheme, self._watched = model, grid, scheme, watched
        self._queue: list[_Reading] = []
        self._left = model.users_values()
        self._changed_at = -math.inf  # The last step before which the user changed data.
        self._repeatable = True  # `update` gives the same data when it is taken back in time.

    def present(self, number: int) -> Plan:
        """Return the plan of a step: the very one that was read ahead, if that still holds."""
        queue = [reading for reading in self._queue if reading.plan.number >= number]
        if queue and self._watched and self._repeatable:
            fresh = self._read(number)
            if not self._agree(fresh, queue[0]):
                queue, self._changed_at = [fresh], number
        elif queue:
            if self._watched and not self._everywhere(self._model.users_values(), self._left):
                raise RuntimeError(
                    "Data were changed between steps, but update(t) has already been called for "
                    "later times, and gives other data when it is taken back. Let it set them from "
                    "t alone."
                )
            self._model.restore(queue[0].left)
        self._queue = queue or [self._read(number)]
        self._left = self._queue[0].left
        return self._queue[0].plan

    def ahead(self, count: int) -> list[Plan]:
        """Return the present plan, and up to `count - 1` after it."""
        queue, first = list(self._queue), self._queue[0].plan.number
        # One more shows a change right after the last of them.
        spare = int(self._watched and count > 1)
        count = int(min(count, max(first - self._changed_at, 1)))
        wanted = min(count + spare, self._grid.steps - first) if self._repeatable else 0
        if len(queue) < wanted:
            try:
                self._read_on(queue, wanted)
                if self._watched and self._model.has_update:
                    self._repeatable = self._repeats(queue, len(self._queue))
            finally:
                self._queue = queue
                self._model.restore(self._left)
        return [reading.plan for reading in queue[:count]]

    def _read_on(self, queue: list[_Reading], wanted: int) -> None:
        self._model.restore(queue[-1].left)
        while len(queue) < wanted and self._bytes(queue) < _MOST_BYTES:
            try:
                queue.append(self._read(queue[-1].plan.number + 1))
            except Exception:  # It is raised again when the run gets there.
                return

    def _repeats(self, queue: list[_Reading], known: int) -> bool:
        self._model.restore(queue[known - 1].left)
        try:
            return all(self._agree(self._read(old.plan.number), old) for old in queue[known:])
        except Exception:
            return False

    def _bytes(self, queue: list[_Reading]) -> int:
        later = (data for reading in queue[1:] for data in reading.plan.data)
        sizes = {id(array): array.nbytes for data in later for array in data.values()}
        for array in queue[0].plan.data[0].values():
            sizes.pop(id(array), 0)
        return int(self._model.layout.comm.allreduce(sum(sizes.values()), MPI.MAX))

    def _read(self, number: int) -> _Reading:
        model, grid, scheme = self._model, self._grid, self._scheme
        formula = scheme.formulas[min(number, len(scheme.formulas) - 1)]
        start = model.data_at(grid.time(number)) if scheme.trapezoidal else None
        times = [grid.time(number + stage.fraction) for stage in formula.stages]
        data = [
            model.stage_data(model.data_at(t), stage.rate / grid.dt, start)
            for t, stage in zip(times, formula.stages, strict=True)
        ]
        return _Reading(
            Plan(number, grid.time(number + 1), formula, times, data), model.users_values()
        )

    def _agree(self, one: _Reading, other: _Reading) -> bool:
        return self._everywhere(
            *([array for data in r.plan.data for array in data.values()] for r in (one, other))
        )

    def _everywhere(self, arrays: list[np.ndarray], others: list[np.ndarray]) -> bool:
        same = all(a is b or np.array_equal(a, b) for a, b in zip(arrays, others, strict=True))
        return bool(self._model.layout.comm.allreduce(same, MPI.LAND))
