"""One set of data that stands for those of all steps, by which a file knows its `update`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.results.files.figures import scattered
from dolfinx_tdbcur.run.files.fingerprint import Figures
from dolfinx_tdbcur.run.foundation import Foundation


@dataclass(frozen=True)
class MeanData:
    """A mean over all stages, with scattered weights. Files hold its figures, so those must stay.

    Attributes:
        sums: The weighted sums of how far the data were from those at the start.
        weight: The sum of the weights.
        left_out: The entries that a callback has set, which no file can repeat.
    """

    sums: Data = field(default_factory=dict)
    weight: float = 0.0
    left_out: Data = field(default_factory=dict)

    @classmethod
    def of_plans(cls, base: Foundation, plans: Iterable[Plan]) -> MeanData:
        """Return that of some steps."""
        mean = cls()
        for plan in plans:
            mean = mean.after(base, plan)
        return mean

    def after(self, base: Foundation, plan: Plan) -> MeanData:
        """Return the mean with one more step."""
        inputs = base.statement.inputs
        if inputs.update is None:
            return self
        clocks = {inputs.copies.get(inputs.time), inputs.copies.get(inputs.step)}
        sums, weights = dict(self.sums), np.abs(scattered(plan.number, np.arange(len(plan.data))))
        for weight, data in zip(weights, plan.data, strict=True):
            for key, first in base.data.items():
                if key not in clocks and data.get(key, first) is not first:
                    with np.errstate(all="ignore"):
                        sums[key] = sums.get(key, 0.0) + weight * (data[key] - first)
        return replace(self, sums=sums, weight=self.weight + float(weights.sum()))

    def without_changes(self, before: Data, after: Data) -> MeanData:
        """Leave out the entries that differ after a callback."""
        changed = {
            key: self.left_out.get(key, False) | (after[key] != before[key]) for key in after
        }
        return replace(self, left_out=changed)

    def data(self, base: Foundation) -> Data:
        """Return the mean, at the first time."""
        found = dict(base.data)
        for key, values in self.sums.items():
            counted = np.isfinite(values) & np.logical_not(self.left_out.get(key, False))
            found[key] = found[key] + np.where(counted, values, 0) / self.weight
        return found

    def figures(self, base: Foundation) -> dict[str, Figures]:
        """Return its fingerprint. Collective."""
        return base.printer.of_effect(self.data(base), base.recipe.span[2])
