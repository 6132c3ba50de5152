"""The snapshots in the coordinates of a window's basis, and what they tell the reduced solver."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.error.norms import ABSENT, lengths
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.reduced.model import Checked, coordinates
from dolfinx_tdbcur.method.reduced.newton import StageFacts
from dolfinx_tdbcur.method.reduced.predictor import Predictor, Trajectory
from dolfinx_tdbcur.schemes.formulas import Stage

_TRUSTED = 300.0  # The predictor fits no feature that is less than this many solver tolerances.
_HINT = 30.0  # The parameters are this many times as large, so that they serve where no other does.
_REACH = 2.0  # The columns vouch for the equation only about as far as they moved themselves.


class Projection:
    """The snapshots so far, projected on a basis.

    Args:
        snapshots: The columns.
        basis: The paper's U_delta. It spans the latest state.
        earlier: For each step, solutions of the model before, in the snapshots' coordinates.

    Attributes:
        frame: The basis, followed by what the older states of a multistep scheme have beyond it,
        vectors: and its vectors, (owned, k).
        columns: The samples that made the basis.
        stages: Their stage values in it, (stages, m, k).
        earlier: Those solutions in the frame.
        units: For each step, the length of an error that is a whole one in some field.
    """

    def __init__(self, snapshots: Snapshots, basis: Basis, earlier: Sequence[Checked] = ()) -> None:
        self.snapshots, self.setting, self.plans = snapshots, snapshots.setting, snapshots.plans
        self.basis, self.size = basis, basis.size
        width = self.setting.width
        self.frame = basis.leading(basis.size)
        for state in snapshots.history[width : max(plan.formula.reach for plan in self.plans)]:
            self.frame.absorb(state.basis, np.maximum(basis.norms(state.basis), ABSENT), 0.0)
        self.vectors = self.frame.vectors()
        self.frame.become(self.vectors)
        maps = [self.frame.coefficients(state.basis) for state in snapshots.history]
        self._history = coordinates(maps, snapshots.history, self.plans, self.size)
        self.columns = snapshots.samples
        into = self.frame.overlap(snapshots.basis)
        self.stages = into[: self.size] @ snapshots.stages()[: len(snapshots.step_of)]
        self.earlier = [checked.mapped(into, self.size) for checked in earlier]
        relative = snapshots.usual[::width] / basis.sizes
        self.units = relative.min(axis=1)
        self._lengths = np.linalg.norm(relative, axis=1)

    def history(self, samples: np.ndarray) -> list[Factors]:
        """Return the earlier states of some samples, in the frame."""
        if len(samples) == self.setting.count:
            return self._history
        return [Factors(state.basis, state.coefficients[:, samples]) for state in self._history]

    def replay(self) -> Iterator[tuple[int, Stage, Trajectory]]:
        """Yield the number of each stage, the stage, and the columns just before it."""
        way = Trajectory([state.columns(self.columns) for state in self._history], self.size)
        number = 0
        for plan in self.plans:
            for stage in plan.formula.stages:
                yield number, stage, way
                way.stages.append(self.stages[number])
                number += 1
            way.close(plan)

    @functools.cached_property
    def facts(self) -> list[StageFacts]:
        """What the columns tell of each stage. Collective."""
        model = self.setting.model
        data = [stage for plan in self.plans for stage in plan.data]
        operators = model.operators(data)
        bent = model.bent_stages(self.snapshots.findings, data)
        return [
            StageFacts(
                unit=self.units[step],
                length=self._lengths[step],
                operator=operator,
                exact=model.uniform and operator == operators[-1],
                bent=is_bent,
            )
            for step, operator, is_bent in zip(self.snapshots.step_of, operators, bent, strict=True)
        ]

    @functools.cached_property
    def predictor(self) -> Predictor | None:
        """A least-squares fit to the columns, unless one linear solve gives a stage. Collective."""
        if self.facts[0].operator is not None:
            return None
        floor = _TRUSTED * self.snapshots.tol
        usual = self._lengths[self.snapshots.step_of]
        parameters = self.setting.model.parameters[self.columns]
        blank = Predictor(np.zeros(0), _HINT * floor * usual, 0 * usual, self.setting.scale)
        corrections = []
        for number, stage, way in self.replay():
            value = self.stages[number]
            sizes = np.maximum(lengths(value), usual[number])
            features = blank.features(number, parameters, way.before) / sizes
            miss = (value - stage.guess.of(way.states, way.stages)) / sizes
            corrections.append(miss @ np.linalg.pinv(features, rcond=floor))
            start = np.maximum(lengths(way.before), usual[number])
            blank.reach[number] = _REACH * (lengths(value - way.before) / start).max()
        return replace(blank, corrections=np.array(corrections))
