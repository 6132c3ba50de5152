"""A window's equations at the rows: all that it takes to advance a sample through it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.fem.rows.equations import ChosenRows
from dolfinx_tdbcur.method.gauss_newton import Habits, RowSolver, StageFacts
from dolfinx_tdbcur.method.norm import Basis, lengths
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.schemes.formulas import Stage

_WILD = 5.0  # Times the columns' reach, and
_LEAP = 1.0  # times a sample's own size, a move is wild.


class Course:
    """Some samples on their way through a window, as coefficients (m, k).

    Args:
        history: Their earlier states, the latest first, in the frame.
        size: The number of its leading vectors that are the basis, m.

    Attributes:
        states: The history so far, projected on the basis.
        stages: The stage values of the step so far.
    """

    def __init__(self, history: Sequence[np.ndarray], size: int) -> None:
        self.states, self.stages = [state[:size] for state in history], list[np.ndarray]()
        self._whole = list(history)

    @property
    def before(self) -> np.ndarray:
        """The last stage value, or the state."""
        return self.stages[-1] if self.stages else self.states[0]

    def past(self, stage: Stage) -> np.ndarray:
        """Return a stage's known functions, (slots, ., k), in the leading vectors of the frame."""
        read = self._whole[: max((len(past.states) for past in stage.pasts), default=1)]
        width = max(map(len, read), default=0)
        if width <= len(self.before):
            return stage.known(self.states, self.stages)
        states, stages = ([padded(a, width) for a in arrays] for arrays in (read, self.stages))
        return stage.known(states, stages)

    def close(self, plan: Plan) -> None:
        """Go on to the next step."""
        self.states, self.stages = plan.formula.after(self.states, self.stages), []
        new = self.states[: len(plan.formula.results)]
        self._whole = [*new, *self._whole][: len(self.states)]


def padded(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Return coefficients for a basis that has grown to a size."""
    if array.shape[axis] == size:
        return array
    result = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]))
    result[tuple(map(slice, array.shape))] = array
    return result


@dataclass(frozen=True)
class Predictor:
    """First guesses: extrapolation in time, plus what that missed in the columns.

    The miss is a linear function of the value before, and of the parameters where that does not
    tell the samples apart.

    Attributes:
        corrections: That function at each stage, (stages, m, features).
        hints: The weight of the parameters among the features, at each stage.
        reach: The longest move from the value before, relative to it, that the columns vouch for.
        scale: What standardises the parameters.
    """

    corrections: np.ndarray
    hints: np.ndarray
    reach: np.ndarray
    scale: np.ndarray

    def features(self, number: int, parameters: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return the features at a stage, given its number in the window."""
        own = ((parameters - self.scale[0]) / self.scale[1])[:, : len(before)].T
        hint = self.hints[number]
        return np.vstack([before, np.full(len(parameters), hint), hint * own])

    def guess(
        self, number: int, stage: Stage, parameters: np.ndarray, course: Course, usual: float
    ) -> np.ndarray:
        """Return the guess for a stage, at which states have a usual length."""
        guess, safe = stage.guess.of(course.states, course.stages), course.before
        guess += self.corrections[number] @ self.features(number, parameters, safe)
        reach = self.reach[number] * np.maximum(lengths(safe), usual)
        return np.where(lengths(guess - safe) > reach, safe, guess)

    def wild(self, number: int, value: np.ndarray, before: np.ndarray, usual: float) -> np.ndarray:
        """Tell which samples leapt as no column did. The rows have such roots, and the PDE not."""
        reach = max(_WILD * self.reach[number], _LEAP) * np.maximum(lengths(before), usual)
        return lengths(value - before) > reach


@dataclass(frozen=True)
class Taken:
    """A step of some samples at the rows.

    Attributes:
        pasts: The known functions of each stage,
        stages: and its value.
        leftover: The residual that is left at the rows; NaN where a stage could not be solved.
    """

    pasts: list[np.ndarray]
    stages: list[np.ndarray]
    leftover: np.ndarray


@dataclass(frozen=True)
class Reduced:
    """The equations of a window. `Frame`, `Rows` and `RowSolver` describe the attributes."""

    plans: Sequence[Plan]
    vectors: np.ndarray
    size: int
    points: np.ndarray
    gains: np.ndarray
    reference: np.ndarray
    tests: np.ndarray | None
    tol: float
    facts: list[StageFacts]
    predictor: Predictor | None

    def equations(self, model: Model) -> ChosenRows:
        """Return the residuals and Jacobians of the rows. Collective."""
        data = [stage for plan in self.plans for stage in plan.data]
        return model.chosen_rows(self.points, self.gains, self.vectors, self.size, data)

    def solver(self, equations: ChosenRows, *, lag: bool = True) -> RowSolver:
        """Return a solver of those. Without `lag`, it is Newton's method from the stage before."""
        return RowSolver(equations, self.reference, self.tol, self.facts, self.tests, lag)

    def march(
        self, solver: RowSolver, samples: np.ndarray, parameters: np.ndarray, course: Course
    ) -> Iterator[Taken]:
        """Advance a course of samples, step by step. One that fails in a stage stays as it was."""
        predictor, number = self.predictor if solver.lag else None, 0
        for plan in self.plans:
            pasts, leftover = [], np.zeros(len(samples))
            for stage in plan.formula.stages:
                pasts.append(course.past(stage))
                guess = safe = course.before
                if predictor:
                    usual = self.facts[number].length
                    guess = predictor.guess(number, stage, parameters, course, usual)
                value, left = solver.solve(number, samples, pasts[-1], guess, safe)
                if predictor:
                    left[predictor.wild(number, value, safe, usual)] = np.nan
                failed = np.isnan(left)
                course.stages.append(np.where(failed, safe, value) if failed.any() else value)
                leftover, number = leftover + left, number + 1
            taken = Taken(pasts, course.stages, leftover)
            course.close(plan)
            yield taken


@dataclass(frozen=True, eq=False)
class KeptWindow:
    """What a model keeps of a window.

    Attributes:
        plans: Its steps.
        frame: The vectors of its equations, orthonormal; none if it was solved in full.
        least: The least sizes of the fields that count, (entries, fields).
        reduced: The equations, unless it was solved in full.
        habits: What their solver learnt.
        duals: The rows that turn a residual into the sketch of an error, if it was audited.
    """

    plans: Sequence[Plan]
    frame: Basis
    least: np.ndarray
    reduced: Reduced | None = None
    habits: Habits | None = None
    duals: np.ndarray | None = None

    def first(self, count: int) -> KeptWindow:
        """Return the window as far as its first steps go."""
        plans, reduced = self.plans[:count], self.reduced
        if reduced is not None:
            facts = reduced.facts[: sum(len(plan.data) for plan in plans)]
            reduced = replace(reduced, plans=plans, facts=facts)
        return replace(self, plans=plans, reduced=reduced)
