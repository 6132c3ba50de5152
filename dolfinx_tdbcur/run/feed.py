"""Plans the steps ahead, and notices when the user has changed the data since."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.control.step_size import Navigator, Steering
from dolfinx_tdbcur.method.steps import Complaint, Plan
from dolfinx_tdbcur.run.lookout import Lookout
from dolfinx_tdbcur.run.planner import Planner
from dolfinx_tdbcur.schemes.grid import Grid, Position

# Without a rate, a sample that yields bends however short the step, and yet has no error unless its
# load turns. So it cuts the steps to no more than so many in the span.
_LOAD_STEPS = 24


@dataclass(frozen=True)
class Reading:
    """A step's plan.

    Attributes:
        left: The values that reading it left in the user's objects.
        before: Under `time_tol`, the steering that chose it,
        after: and that for the next.
        complaints: What choosing it found that the user must be told.
    """

    plan: Plan
    left: list[np.ndarray]
    before: Steering | None
    after: Steering | None
    complaints: tuple[Complaint, ...] = ()


class Feed:
    """The plans of a run. Whatever it reads ahead, the user's objects hold the present step's data.

    Attributes:
        course: What gives the steps.
    """

    def __init__(self, planner: Planner, course: Grid | Navigator, most: int) -> None:
        self._most = most  # The bytes of the data that are read ahead.
        self.planner, self.course = planner, course
        self._model, self._watched = planner.model, planner.watched
        self._queue: list[Reading] = []
        self._left = self._model.users_values()
        self._changed_at = -math.inf  # The last step before which the user changed data.
        self._due: tuple[int, BaseException] | None = None  # What reading a later step raised.
        self._repeatable = True  # `update` gives the same data when it is taken back in time.

    @property
    def current(self) -> Reading:
        """The present step."""
        return self._queue[0]

    def go_to(self, start: Position, steering: Steering | None) -> Plan:
        """Return the plan of a step: the very one that was read ahead, if that still holds."""
        if self._due and self._due[0] <= start.number:
            error, self._due = self._due[1], None
            raise error
        queue = [reading for reading in self._queue if reading.plan.number >= start.number]
        if queue and self._watched and self._repeatable:
            fresh = self._again(queue[0])
            if not self._agree(fresh, queue[0]):
                queue, self._changed_at = [fresh] * (steering is None), start.number
        elif queue:
            if self._watched and not self._everywhere(self._model.users_values(), self._left):
                raise _irreversible()
            self._model.restore(queue[0].left)
        elif self._watched and not self._everywhere(self._model.users_values(), self._left):
            self._changed_at = start.number if start.number else self._changed_at
        self._queue = queue or [self._read(start, steering)]
        self._left = self.current.left
        return self.current.plan

    def rewind(self, values: list[np.ndarray]) -> None:
        """Forget all plans, and give the user's data earlier values."""
        self._model.restore(values)
        self._queue, self._left = [], values

    def divert(self, course: Grid | Navigator, start: Position) -> None:
        """Forget the plans from a position on, since the user has changed the steps."""
        if not self._repeatable and self._queue and self._queue[-1].plan.number >= start.number:
            raise _irreversible()
        self.course, self._queue, self._changed_at = course, [], start.number

    def cut(self, plan: Plan, factor: float) -> bool:
        """Have a planned step shortened, if `time_tol` chose it and it is above the floor."""
        k = plan.number - self.current.plan.number
        if not isinstance(self.course, Navigator) or (before := self._queue[k].before) is None:
            return False
        if (steering := self.course.cut(plan.stride, factor, before)) is None:
            return False
        if k:
            self._queue[k - 1 :] = [replace(self._queue[k - 1], after=steering)]
        else:
            self._queue = [self._read(plan.stride.start, steering)]
            self._left = self.current.left
        return True

    def vetoes(self, plan: Plan, swerve: float) -> bool:
        """Cut a planned step in which some sample swerved far more than the pilots."""
        after = self._queue[plan.number - self.current.plan.number].after
        if not isinstance(self.course, Navigator) or after is None:
            return False
        times, exact = self.course.controller.times, self.planner.rate_independent
        least = (times[-1] - times[0]) / _LOAD_STEPS if exact and not after.scattered else 0.0
        factor = self.course.overrun(plan.stride, after, swerve, least)
        return factor is not None and self.cut(plan, factor)

    def ahead(self, count: int) -> list[Plan]:
        """Return the present plan, and up to `count - 1` after it."""
        queue = list(self._queue)
        count = int(min(count, max(self.current.plan.number - self._changed_at, 1)))
        # One more shows a change right after the last of them.
        wanted = count + (self._watched and count > 1) if self._repeatable and not self._due else 0
        if len(queue) < wanted and queue[-1].plan.stride.remaining:
            try:
                self._read_on(queue, wanted)
                if self._watched and self._model.has_update:
                    self._repeatable = self._repeats(queue, len(self._queue))
            finally:
                self._queue = queue
                self._model.restore(self._left)
        return [reading.plan for reading in queue[:count]]

    def _read_on(self, queue: list[Reading], wanted: int) -> None:
        self._model.restore(queue[-1].left)
        held = {id(array) for data in queue[0].plan.data for array in data.values()}
        size, comm = 0, self._model.layout.comm
        while len(queue) < wanted and size < self._most and queue[-1].plan.stride.remaining:
            try:
                queue.append(self._read(queue[-1].plan.stride.after, queue[-1].after))
            except (KeyboardInterrupt, Exception) as error:
                interrupt = isinstance(error, KeyboardInterrupt)
                if interrupt and (comm.size > 1 or isinstance(self.course, Navigator)):
                    raise
                # Else the user's code may yet prepare that step, so it is read again in its turn.
                if interrupt or not (self._watched or isinstance(self.course, Navigator)):
                    self._due = queue[-1].plan.number + 1, error
                return
            arrays = [array for data in queue[-1].plan.data for array in data.values()]
            arrays += queue[-1].after.pilots.states if queue[-1].after else []
            new = {id(array): array.nbytes for array in arrays if id(array) not in held}
            held, size = held.union(new), size + comm.allreduce(2 * sum(new.values()), MPI.MAX)

    def _repeats(self, queue: list[Reading], known: int) -> bool:
        self._model.restore(queue[known - 1].left)
        try:
            return all(self._agree(self._again(old), old) for old in queue[known:])
        except Exception:
            return False

    def _read(self, start: Position, steering: Steering | None) -> Reading:
        if isinstance(self.course, Grid):
            plan = self.planner(self.course.stride(start))
            return Reading(plan, self._model.users_values(), None, None)
        assert steering is not None
        lookout = Lookout(self.course, self.planner, start, steering)
        plan, after = lookout.choose()
        reading = Reading(plan, self._model.users_values(), steering, after, (*lookout.complaints,))
        if self._model.has_update and not self._agree(self._again(reading), reading):
            with together(self._model.layout.comm):
                raise ValueError(
                    f"update(t) gives other data when it is called again for t = {plan.end:.6g}, "
                    "and time_tol tries each step more than once. Let it set them from t alone."
                )
        return reading

    def _again(self, old: Reading) -> Reading:
        return replace(old, plan=self.planner(old.plan.stride), left=self._model.users_values())

    def _agree(self, one: Reading, other: Reading) -> bool:
        return self._everywhere(
            *([array for data in r.plan.data for array in data.values()] for r in (one, other))
        )

    def _everywhere(self, arrays: list[np.ndarray], others: list[np.ndarray]) -> bool:
        same = all(a is b or np.array_equal(a, b) for a, b in zip(arrays, others, strict=True))
        return bool(self._model.layout.comm.allreduce(same, MPI.LAND))


def _irreversible() -> RuntimeError:
    return RuntimeError(
        "Data or dt were changed between steps, but update(t) has already been called for later "
        "times, and gives other data when it is taken back. Let it set them from t alone."
    )
