"""Makes the plan of a step, by reading the user's data at its stages."""

from __future__ import annotations

import functools

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.problem.differences import Differencing
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.schemes.formulas import Formula, shaped
from dolfinx_tdbcur.schemes.grid import Stride
from dolfinx_tdbcur.schemes.tableaus import Scheme


class Planner:
    """Gives the plan for a stride, and leaves the user's objects with the data at its end.

    Args:
        model: The PDE.
        scheme: The scheme.
        order: That of the form in time.
        save_every: The option.
        outputs: The run has some.
        watched: The user's code runs between steps, and may change data.
    """

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        order: int,
        save_every: int | None,
        *,
        outputs: bool,
        watched: bool = False,
    ) -> None:
        self.model, self.watched = model, watched
        self._scheme, self._every, self._outputs = scheme, save_every, outputs

        @functools.lru_cache(8)
        def formula(size: float, earlier: tuple[float, ...]) -> Formula:
            shape = {"second": order == 2, "trapezoidal": scheme.trapezoidal}
            return shaped(scheme.formula(size, earlier), model.slots, size, **shape)

        self._formula = formula

    def __call__(self, stride: Stride) -> Plan:
        """Return the plan. Collective."""
        model, size, every = self.model, stride.size, self._every
        formula = self._formula(size, stride.start.sizes)
        start = model.data_at(stride.start.t, size) if self._scheme.trapezoidal else None
        times, data = [stride.time(stage.fraction) for stage in formula.stages], []
        for t, stage in zip(times, formula.stages, strict=True):
            singles = stage.weights, [stride.time(offset) for offset in stage.offsets]
            data.append(
                model.stage_data(model.data_at(t, size), stage.rate / size, start, *singles)
            )
        apart = self._outputs and times[-1] != stride.end
        final = model.data_at(stride.end, size) if apart else data[-1]
        saved = stride.listed or (every is not None and stride.after.number % every == 0)
        return Plan(stride, formula, times, data, final, saved, self.watched)


def differencing(problem: Statement, scheme: Scheme) -> Differencing:
    """Return what a scheme asks of a problem's forms."""
    whole = scheme.stiffly_accurate and problem.has_wholes
    return Differencing(scheme.trapezoidal, scheme.values if whole else 0)
