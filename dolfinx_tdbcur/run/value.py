"""A run between two steps, as one value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method.control.step_size import Steering
from dolfinx_tdbcur.method.reduced.model import KeptWindow
from dolfinx_tdbcur.method.steps import Carried, Complaint, Step
from dolfinx_tdbcur.results.solution import StepRecord
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.schemes.grid import Position


@dataclass(frozen=True)
class Logged:
    """What is left of a step: its record, its outputs, and its window if the model is kept."""

    record: StepRecord
    outputs: np.ndarray
    window: KeptWindow | None


@dataclass(frozen=True)
class Run(Generic[Carried]):
    """A run between two steps.

    Attributes:
        position: Its time, and the steps that led there.
        carried: Gives the method's state,
        shown: and the factors of the user's. Both are collective.
        steering: Under `time_tol`, what chooses the next step.
        saved: The states that are kept, by their number of steps.
        log: Begins with the steps so far. Later values of the run append to the same list.
        column_solves: Full solves of one sample over one step.
        points: The global DOFs of the last step's rows.
        first_outputs: Their table at the start.
        output_errors: Their estimated errors so far.
        pending: The worst of each kind of complaint that taking the run again may answer.
        reruns: The factors on the budget with which it was taken again.
        said: Each kind of complaint that was made.
        ahead: Steps that are computed, but not taken yet.
        anchor: The run from which those were computed.
    """

    position: Position
    carried: Callable[[], Carried]
    shown: Callable[[], list[Factors]]
    steering: Steering | None = None
    saved: tuple[tuple[int, State], ...] = ()
    log: list[Logged] = field(default_factory=list)
    column_solves: int = 0
    points: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    first_outputs: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    output_errors: Mapping[str, float] = field(default_factory=dict)
    pending: Mapping[str, Complaint] = field(default_factory=dict)
    reruns: tuple[float, ...] = ()
    said: Mapping[str, Complaint] = field(default_factory=dict)
    ahead: tuple[Step[Carried], ...] = ()
    anchor: Run[Carried] | None = None

    @property
    def t(self) -> float:
        """The time."""
        return self.position.t

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self.position.number

    def after(self, ahead: tuple[Step[Carried], ...], steering: Steering | None) -> Run[Carried]:
        """Return the run after the first of some steps, but for its log."""
        step, rest = ahead[0], ahead[1:]
        anchor = self.anchor if ahead is self.ahead else replace(self, ahead=(), anchor=None)
        # A pilot takes the step, and both its halves.
        solves = step.solves + (3 * len(steering.pilots.samples) if steering else 0)
        return replace(
            self, position=step.plan.stride.after, carried=step.carried, shown=step.shown,
            steering=steering, points=step.points, column_solves=self.column_solves + solves,
            ahead=rest, anchor=anchor if rest else None, output_errors=step.output_errors,
        )  # fmt: skip
