"""What the time loop and a method pass to each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, Literal, Protocol, TypeVar

import numpy as np

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.results.solution import StepRecord
from dolfinx_tdbcur.schemes.formulas import Formula, Stage
from dolfinx_tdbcur.schemes.grid import Stride

if TYPE_CHECKING:
    from dolfinx_tdbcur.method.reduced.model import KeptWindow

LONGEST = 64
"""The most steps of a window. More gain little, and are what a kill or a change of data loses."""

Carried = TypeVar("Carried")
"""All that a method's next step depends on. A step makes a new one, and changes none."""


@dataclass(frozen=True, eq=False)
class Plan:
    """One step.

    Attributes:
        stride: Its place in the grid.
        formula: Its stages.
        times: The time of each.
        data: The deterministic data of each.
        final: The data at its end, if outputs need them.
        closing: Its last stage, with the known functions that outputs read.
        saved: The run keeps the state after it.
        watched: The user's code gets that state.
    """

    stride: Stride
    formula: Formula
    times: list[float]
    data: list[Data]
    final: Data
    closing: Stage
    saved: bool
    watched: bool

    @property
    def number(self) -> int:
        """The steps before it."""
        return self.stride.start.number

    @property
    def end(self) -> float:
        """The time at its end."""
        return self.stride.end


@dataclass(frozen=True)
class Complaint:
    """What the user must be told, once of each kind.

    Attributes:
        weight: A "warning"; one that counts only if the user gets the "state"; an "error"; or a
            "note" for the log, which says nothing against the result.
        factor: That on the budget which should remove the cause, if one can.
    """

    kind: str
    text: str
    weight: Literal["warning", "state", "error", "note"] = "warning"
    factor: float | None = None


@dataclass(frozen=True)
class Step(Generic[Carried]):
    """The outcome of a plan.

    Attributes:
        carried: Makes the method's state after the step,
        shown: and the user's, as `Method.shown` does. Both are collective.
        solves: Full solves of one sample over one step that it took.
        points: The global DOFs of its rows.
        outputs: Their table, (samples, components).
        output_errors: The estimated error of each, in the run so far.
        swerve: Under `time_tol`, the most by which a sample left the line through its last states.
        window: The equations that took it, if the model is kept.
    """

    plan: Plan
    record: StepRecord
    carried: Callable[[], Carried]
    shown: Callable[[], list[Factors]]
    solves: int
    points: np.ndarray
    outputs: np.ndarray
    output_errors: dict[str, float]
    complaints: list[Complaint]
    swerve: float = 0.0
    window: KeptWindow | None = None


class Method(Protocol[Carried]):
    """A way to advance samples.

    Attributes:
        samples: The rows of the inputs that its states hold, or None for all.
        weights: Their weights.
    """

    samples: np.ndarray | None
    weights: np.ndarray

    def require_memory(self, saved: int) -> None:
        """Raise a `MemoryError` if a run that keeps so many states cannot fit at any rank."""

    def start(
        self,
        initial: Sequence[InitialMatrix],
        t: float,
        data: Data,
        again: tuple[Carried, float] | None = None,
    ) -> tuple[Carried, np.ndarray, list[Complaint]]:
        """Take in the initial state and its rate, and return them with their outputs.

        A run that is taken `again` gives its last state, and the factor on its budget.
        """

    def horizon(self, carried: Carried, remaining: int) -> int:
        """Return the most steps that it would take at once."""

    def advance(self, carried: Carried, plans: Sequence[Plan]) -> list[Step[Carried]]:
        """Take the first of some steps, and as many more as it sees fit."""

    def shown(self, carried: Carried) -> list[Factors]:
        """Return the state that the user gets, and its rate if it has one."""
