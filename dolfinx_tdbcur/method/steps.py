"""What the time loop and a method pass to each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.results.solution import StepRecord
from dolfinx_tdbcur.schemes.tableaus import Formula

Carried = TypeVar("Carried")
"""All that a method's next step depends on. A step makes a new one, and changes none."""


@dataclass(frozen=True, eq=False)
class Plan:
    """One step: its number, its end, its formula, and each stage's time and deterministic data."""

    number: int
    end: float
    formula: Formula
    times: list[float]
    data: list[Data]


@dataclass(frozen=True)
class Complaint:
    """What the user must be told, once of each kind.

    Attributes:
        weight: A "warning"; one that counts only if the user gets the "state"; an "error"; or a
            "note" for the log, which says nothing against the result.
    """

    kind: str
    text: str
    weight: Literal["warning", "state", "error", "note"] = "warning"


@dataclass(frozen=True)
class Step(Generic[Carried]):
    """The outcome of a plan.

    Attributes:
        carried: Makes the method's state after the step. Collective.
        solves: Full solves of one sample over one step that it took.
        points: The global DOFs of its rows.
    """

    plan: Plan
    record: StepRecord
    carried: Callable[[], Carried]
    solves: int
    points: np.ndarray
    complaints: list[Complaint]


class Method(Protocol[Carried]):
    """A way to advance samples.

    Attributes:
        samples: The rows of the inputs that its states hold, or None for all.
        weights: Their weights.
    """

    samples: np.ndarray | None
    weights: np.ndarray

    def start(
        self, initial: InitialMatrix, t: float, data: Data
    ) -> tuple[Carried, list[Complaint]]:
        """Take in the initial data."""

    def horizon(self, carried: Carried) -> int:
        """Return the most steps that it would take at once."""

    def advance(self, carried: Carried, plans: Sequence[Plan]) -> list[Step[Carried]]:
        """Take the first of some steps, and as many more as it sees fit."""

    def shown(self, carried: Carried) -> Factors:
        """Return the state that the user gets."""
