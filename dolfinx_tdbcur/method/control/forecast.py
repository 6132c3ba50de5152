"""What the actions of a window's greedy loop would cost, in the units of `costs.py`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dolfinx_tdbcur.method.control.costs import Costs
from dolfinx_tdbcur.method.control.state import ControllerState
from dolfinx_tdbcur.method.error import candidates
from dolfinx_tdbcur.method.error.candidates import CANDIDATES
from dolfinx_tdbcur.method.full.snapshots import Snapshots

TRAINING = 1 / 3
"""The most that the training subset may cost, against the solve of all."""

_UNCOUNTED = 3e8  # A pass takes up to so much more in Python, which decides on a small mesh.
_RARE = 0.02  # The share of outliers beyond which a kept model would not serve their like.


@dataclass(frozen=True)
class WindowCosts:
    """The work of a window's parts, as functions of the size of its basis.

    Attributes:
        snapshots: Its columns so far.
        control: What has been learnt.
        trained: The samples in its training subset.
    """

    snapshots: Snapshots
    control: ControllerState
    trained: int

    def of(self, size: int) -> Costs:
        """Return the work of a model's parts."""
        setting, space = self.snapshots.setting, self.snapshots.setting.model.space
        rows = size + setting.options.oversampling + math.ceil(self.control.reduction.spare * size)
        # A node's components are taken together. Three tell hardly more than two.
        rows = min(math.ceil(rows * max(space.block / 2, 1)), space.size)
        return Costs(setting.model, size, rows, *self.control.counts)

    @property
    def _stages(self) -> int:
        return len(self.snapshots.step_of)

    def checked(self, size: int) -> int:
        """Return the number of samples to check in each step of the solve of all."""
        snapshots, costs, setting = self.snapshots, self.of(size), self.snapshots.setting
        other = len(snapshots) * snapshots.work + costs.solve(setting.count, self._stages)
        return setting.schedule.affordable(other / costs.check(self._stages), len(snapshots.plans))

    def whole(self, size: int, steps: int | None = None) -> float:
        """Return the work of solving and checking all samples, in the first steps or in all."""
        costs, stages = self.of(size), int((self.snapshots.step_of < (steps or math.inf)).sum())
        solve = costs.solve(self.snapshots.setting.count, stages)
        return solve + costs.check(self.checked(size) * stages)

    def training(self, size: int) -> float:
        """Return the work of solving and checking the training subset."""
        costs, steps = self.of(size), len(self.snapshots.plans)
        checks = self.trained * self._stages * candidates.looks(steps) / steps
        return costs.solve(self.trained, self._stages) + costs.check(checks)

    def of_pass(self, size: int) -> float:
        """Return the work of building a model, and of trying it on the training subset."""
        return self.of(size).choice() + self.training(size)

    def are_dear(self, columns: int, size: int) -> bool:
        """Tell whether some columns cost more than a pass. Collective."""
        dear = columns * self.snapshots.work > self.of_pass(size) + _UNCOUNTED
        return self.snapshots.setting.comm.bcast(dear)

    def affordable(self, size: int) -> float:
        """Return the most samples that are better solved in full than served by a new basis."""
        work = self.of(size).choice() + self.whole(size)
        most = _RARE * self.snapshots.setting.count
        return min(max(work / self.snapshots.work / 2, CANDIDATES), most)

    def compression_pays(self, size: int, smaller: int) -> bool:
        """Tell whether a smaller basis saves more than it takes to make and calibrate its model."""
        many = self.of(size).solve(self.snapshots.setting.schedule.count, self._stages)
        work = many + self.of_pass(smaller) + 2 * self.snapshots.work
        return self.whole(size) - self.whole(smaller) > work

    def of_step(self, size: int, steps: int) -> float:
        """Return the work of a step in a window of the first steps, besides its columns'."""
        restart = len(self.snapshots) * self.snapshots.summary.factorisation
        return (self.of(size).choice() + self.whole(size, steps) + restart) / steps
