"""Makes a window's reduced models from its snapshots: a basis, rows, and their equations."""

from __future__ import annotations

import math

import numpy as np

from dolfinx_tdbcur.lowrank.factors import right_singular
from dolfinx_tdbcur.lowrank.layout import portion
from dolfinx_tdbcur.method.assessment import Assessor
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.control.costs import Costs
from dolfinx_tdbcur.method.control.forecast import TRAINING
from dolfinx_tdbcur.method.error import relative
from dolfinx_tdbcur.method.full import pod
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.reduced import hyper_reduction, stability
from dolfinx_tdbcur.method.reduced.hyper_reduction import TESTS, Rows
from dolfinx_tdbcur.method.reduced.model import ReducedModel, Solved
from dolfinx_tdbcur.method.reduced.projection import Projection
from dolfinx_tdbcur.method.reduced.stability import REPRODUCED, Reduction, Reproduction

_HARDER = 0.3  # The rank of later states rises with this power of a tighter error.
_DEEP = 0.1  # The factor on the error of the POD, where columns are dear.


class Reducer:
    """One POD of the snapshots, and the models on it. All is collective.

    Args:
        snapshots: The columns.
        assessor: Measures the models. It lets go of the one before.
        reduction: How to build them.
        allowed: The window's error.
        dear: Columns are dear, so the POD keeps more than they need: other samples need that.

    Attributes:
        basis: The POD.
        is_deep: It was made for dear columns, and has not been compressed since.
        usual_size: The size that it would have for the columns alone.
        for_variance: See `variance_factors`.
        rows: Those of its models, once one has been asked for.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        assessor: Assessor,
        reduction: Reduction,
        allowed: float,
        *,
        dear: bool,
    ) -> None:
        self._snapshots, self._assessor, self._reduction = snapshots, assessor, reduction
        self._comm, self._earlier = snapshots.setting.comm, assessor.forget()
        self._error = reduction.cut * allowed / max(plan.formula.gain for plan in snapshots.plans)
        self.for_variance = relative.variance_factors(snapshots, allowed)
        self._factors = relative.field_factors(snapshots, snapshots.samples, snapshots.sizes)[1]
        self._factors *= self.for_variance[:, :, None]
        directions = pod.directions(snapshots, self._factors, self._error)
        self.usual_size = snapshots.held + directions.shape[1]
        self.is_deep = dear and not snapshots.reduced().size
        if self.is_deep:
            directions = pod.directions(snapshots, self._factors, _DEEP * self._error)
        self.basis = pod.basis(snapshots, directions, split=reduction.split)
        self._holds_all = snapshots.held + directions.shape[1] >= snapshots.basis.size
        self.rows: Rows | None = None

    @property
    def projection(self) -> Projection:
        """The snapshots in the basis, once there are `rows`."""
        assert self.rows is not None
        return self.rows.projection

    @property
    def is_complete(self) -> bool:
        """Whether the POD has dropped nothing, and a split basis is no remedy or has been tried."""
        return self._holds_all and (self._reduction.split or not self._splittable)

    @property
    def _splittable(self) -> bool:
        """Whether fields may get vectors of their own. A constraint would then need more."""
        constrained = (
            self._snapshots.summary.constraints or self._snapshots.setting.model.sequential
        )
        return self.basis.space.fields > 1 and not constrained

    @property
    def final_size(self) -> int:
        """The likely size once a deep basis is compressed. A POD of columns flatters itself."""
        return (2 * self.usual_size + self.basis.size) // 3 if self.is_deep else self.basis.size

    def size_for(self, steps: int, tighter: float) -> int:
        """Return the likely `final_size` for the first steps, with an error tighter by a factor."""
        snapshots = self._snapshots
        factors = self._factors[: snapshots.setting.width * steps]
        directions = pod.directions(snapshots, factors, self._error / tighter)
        usual = round(snapshots.held * tighter**_HARDER) + directions.shape[1]
        return usual * self.final_size // max(self.usual_size, 1)

    def model(self, costs: Costs, slack: float) -> ReducedModel:
        """Return the model; when asked again, one with fewer rows if those do nearly as well.

        Args:
            costs: They give the number of rows.
            slack: See `Rows.model`.
        """
        self._slack = slack
        if self.rows is not None:
            return self._thinned(self.rows, costs)
        projection = Projection(self._snapshots, self.basis, self._earlier * self._reduction.refit)
        self._tests = self._reduction.tests or hyper_reduction.usual_tests(projection)
        self.rows = hyper_reduction.for_projection(projection, costs.rows - costs.size, self._tests)
        return self.rows.model(self._tests, slack=slack)

    def _thinned(self, rows: Rows, costs: Costs) -> ReducedModel:
        assessor, population = self._assessor, self._snapshots.setting.count
        samples = assessor.solved.samples
        cheap = costs.solve(len(samples), 1) < TRAINING**2 * costs.solve(population, 1)
        room = math.sqrt(max(REPRODUCED**2 - assessor.estimate.excess**2, TRAINING**2))
        for share in (0.25, 0.5) if cheap else ():
            count = max(costs.size + int(share * (len(rows.points) - costs.size)), 1)
            fewer = rows.model(self._tests, count=count, slack=self._slack)
            solved = fewer.solve(samples, rows.projection.history(samples), measured=False)
            if self._comm.bcast(assessor.errors.distance(solved) <= room):
                return fewer
        return assessor.model

    def reproduction(self) -> Reproduction:
        """Measure the model on its own snapshots; if it is unstable, the other equations too."""
        assert self.rows is not None
        errors, rows = self._assessor.errors, self.rows
        samples = stability.checked(rows.projection.columns)
        compressed = bool(self._snapshots.reduced().size)
        leeway = pod.EXTREME if compressed else 1.0

        def error(found: Solved | Basis) -> float:
            return stability.usual(errors.of_fields(samples, found)) / leeway

        best, fields = error(self.basis), {self._tests: error(self._assessor.solved)}
        if self._comm.bcast(stability.is_unstable(fields[self._tests], best)) and rows.fit:
            for tests in (other for other in TESTS if other != self._tests):
                model = rows.model(tests, slack=self._slack)
                solved = model.solve(samples, rows.projection.history(samples), measured=False)
                fields[tests] = error(solved)
        found = Reproduction(
            reduction=self._reduction,
            fields=fields,
            best=best,
            outputs=stability.usual(errors.of_outputs(samples)) / leeway,
            splittable=self._splittable and self.basis.size >= self._snapshots.basis.size,
            compressed=compressed,
            refitted=bool(rows.fit and rows.fit.reduced.any()),
        )
        return self._comm.bcast(found)

    def compress(self, more: np.ndarray, room: float) -> None:
        """Give the snapshots the second moments of the last solve and of more, for the next POD."""
        snapshots, basis, solves = self._snapshots, self.basis, [self._assessor.solved]
        if len(more := np.setdiff1d(more, solves[0].samples)):
            with snapshots.clock("rows"):
                solves.append(self._assessor.model.solve(more, self.projection.history(more)))
        with snapshots.clock("basis"):
            rows = np.vstack([self._relative(solved) for solved in solves])
            values, vectors = right_singular(self._comm, rows)
            values /= room * np.sqrt(self._comm.allreduce(len(rows)))
            snapshots.add_reduced(basis, vectors * values)

    def _relative(self, solved: Solved) -> np.ndarray:
        """Return this rank's entries of a solve as rows, in the scale of their errors."""
        factors = relative.field_factors(self._snapshots, solved.samples, solved.sizes)[1]
        factors = self.basis.length_factors(factors * self.for_variance[:, :, None])
        mine = portion(self._comm, len(solved.samples))
        scaled = solved.entries * factors[:, None, mine]
        return scaled.transpose(0, 2, 1).reshape(-1, self.basis.size)
