"""Makes the plan of a step, by reading the user's data at its stages."""

from __future__ import annotations

import functools

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.problem.differences import Differencing
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.schemes.formulas import Formula, Stage, shaped
from dolfinx_tdbcur.schemes.grid import Stride
from dolfinx_tdbcur.schemes.tableaus import Scheme


class Planner:
    """Gives the plan for a stride, and leaves the user's objects with the data at its end.

    Args:
        model: The PDE.
        scheme: The scheme.
        order: That of the form in time.
        save_every: The option.
        outputs: What is recorded.
        watched: The user's code runs between steps, and may change data.
        unseen_jumps: Samples that are no pilots may have jumps at times of their own.

    Attributes:
        width: The entries that a step adds to the history.
        trapezoidal: A stage reads the data at the start of its step too.
        rate_independent: The form does not know the length of a step.
    """

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        order: int,
        save_every: int | None,
        *,
        outputs: Outputs,
        watched: bool = False,
        unseen_jumps: bool = False,
    ) -> None:
        self.model, self.watched, self.unseen_jumps = model, watched, unseen_jumps
        self._scheme, self._every, self._outputs = scheme, save_every, outputs
        self.width, self.trapezoidal = max(order, 1), scheme.trapezoidal
        self.rate_independent = not order and model.inputs.step is None

        @functools.lru_cache(8)
        def formula(size: float, earlier: tuple[float, ...]) -> tuple[Formula, Stage]:
            shape = {"second": order == 2, "trapezoidal": scheme.trapezoidal}
            plain = scheme.formula(size, earlier)
            closing = shaped(plain, outputs.slots, size, **shape).stages[-1]
            return shaped(plain, model.slots, size, **shape), closing

        self._formula = formula

    def __call__(self, stride: Stride, held_at: float | None = None) -> Plan:
        """Return the plan, or one in which the data stay those of some time. Collective."""
        model, size, every = self.model, stride.size, self._every
        formula, closing = self._formula(size, stride.start.sizes)

        def read(fraction: float) -> Data:
            return model.data_at(stride.data_time(fraction) if held_at is None else held_at, size)

        start = read(0.0) if self.trapezoidal else None
        times, data = [stride.data_time(stage.fraction) for stage in formula.stages], []
        for stage in formula.stages:
            earlier = [stride.value_time(c) if held_at is None else held_at for c in stage.offsets]
            own = read(stage.fraction)
            data.append(model.stage_data(own, stage.rate / size, start, stage.weights, earlier))
        final = read(1.0) if self._outputs and times[-1] != stride.data_time(1.0) else data[-1]
        self._outputs.check_frozen(final)
        saved = stride.listed or (every is not None and stride.after.number % every == 0)
        return Plan(stride, formula, times, data, final, closing, saved, self.watched)


def differencing(problem: Statement, scheme: Scheme) -> Differencing:
    """Return what a scheme asks of a problem's forms."""
    whole = scheme.stiffly_accurate and problem.has_wholes
    return Differencing(scheme.trapezoidal, scheme.values if whole else 0)
