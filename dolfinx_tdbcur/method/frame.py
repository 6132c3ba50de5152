"""The basis of a pass over the rows, with the earlier states and the columns in it."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.method.gauss_newton import StageFacts
from dolfinx_tdbcur.method.library import Library
from dolfinx_tdbcur.method.norm import ABSENT, Basis, lengths
from dolfinx_tdbcur.method.reduced import Course, Predictor
from dolfinx_tdbcur.schemes.formulas import Stage

_TRUSTED = 300.0  # The predictor fits no feature that is less than this many solver tolerances.
_HINT = 30.0  # The parameters are this many times as large, so that they serve where no other does.
_REACH = 2.0  # The columns vouch for the equation only about as far as they moved themselves.


class Frame:
    """The paper's U_delta, followed by what older states that a multistep z reads have beyond it.

    Args:
        library: The columns.
        basis: U_delta. It spans the latest state.

    Attributes:
        whole: The frame,
        vectors: and its vectors, (owned, k).
        size: The number of those that are the basis.
        columns: The samples that made the basis.
        stages: Their stage values in it, (stages, m, k).
        units: For each step, the length of an error that is a whole one in some field,
        lengths: and the usual length of a state.
    """

    def __init__(self, library: Library, basis: Basis) -> None:
        self.library, self.plans, self.basis, self.size = library, library.plans, basis, basis.size
        history, width, self.whole = library.history, library.width, basis.copy()
        reach = max(plan.formula.reach for plan in self.plans)
        for state in history[width:reach]:
            self.whole.absorb(state.basis, np.maximum(basis.norms(state.basis), ABSENT), 0.0)
        self._maps = [
            (self.whole if width <= k < reach else basis).coefficients(state.basis)
            for k, state in enumerate(history)
        ]
        self.vectors, self.columns = self.whole.vectors(), library.samples
        self.stages = self.from_library(library.snapshots()[: len(library.step_of)])
        relative = library.usual[::width] / basis.sizes
        self.units, self.lengths = relative.min(axis=1), np.linalg.norm(relative, axis=1)

    def from_library(self, coefficients: np.ndarray) -> np.ndarray:
        """Project coefficients (..., size, k) in the library's basis on this one."""
        return self.basis.overlap(self.library.basis) @ coefficients

    def course(self, samples: np.ndarray) -> Course:
        """Return samples at the window's start."""
        pairs = zip(self._maps, self.library.history, strict=True)
        return Course([into @ state.coefficients[:, samples] for into, state in pairs], self.size)

    def replay(self) -> Iterator[tuple[int, Stage, Course]]:
        """Yield the number of each stage, the stage, and the columns just before it."""
        course, number = self.course(self.columns), 0
        for plan in self.plans:
            for stage in plan.formula.stages:
                yield number, stage, course
                course.stages.append(self.stages[number])
                number += 1
            course.close(plan)

    @functools.cached_property
    def guidance(self) -> tuple[list[StageFacts], Predictor | None]:
        """What the columns tell the solver of the rows. Collective."""
        library, model = self.library, self.library.setting.model
        data = [stage for plan in self.plans for stage in plan.data]
        operators, bent = model.operators(data), model.bent_stages(library.findings, data)
        facts = [
            StageFacts(
                self.units[step], self.lengths[step], operator,
                model.uniform and operator == operators[-1], is_bent,
            )
            for step, operator, is_bent in zip(library.step_of, operators, bent, strict=True)
        ]  # fmt: skip
        return facts, self._predictor() if operators[0] is None else None

    def _predictor(self) -> Predictor:
        setting, floor = self.library.setting, _TRUSTED * self.library.tol
        usual, parameters = self.lengths[self.library.step_of], setting.model.parameters
        blank = Predictor(np.zeros(0), _HINT * floor * usual, 0 * usual, setting.scale)
        corrections = []
        for number, stage, course in self.replay():
            value = self.stages[number]
            sizes = np.maximum(lengths(value), usual[number])
            features = blank.features(number, parameters[self.columns], course.before) / sizes
            miss = (value - stage.guess.of(course.states, course.stages)) / sizes
            corrections.append(miss @ np.linalg.pinv(features, rcond=floor))
            start = np.maximum(lengths(course.before), usual[number])
            blank.reach[number] = _REACH * (lengths(value - course.before) / start).max()
        return replace(blank, corrections=np.array(corrections))
