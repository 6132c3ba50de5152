"""The steps of a run, and the stages of each with their data."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.stepping.schemes import Method, Scheme


@dataclass(frozen=True)
class Plan:
    """One step: its method, and each stage's time and deterministic data."""

    method: Method
    times: list[float]
    data: list[Any]


class Timeline:
    """Equal steps over a span; `dt` shrinks to divide it."""

    def __init__(self, t_span: Any, dt: Any, scheme: Scheme) -> None:
        try:
            self.start, self.end = (float(t) for t in t_span)
        except (TypeError, ValueError):
            raise ValueError(f"t_span must be two numbers, (start, end), not {t_span!r}.") from None
        if not (math.isfinite(self.end - self.start) and self.end > self.start):
            raise ValueError(f"t_span must be finite and run forward in time, not {t_span!r}.")
        if not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
            raise ValueError(f"dt must be a positive number, not {dt!r}.")
        steps = (self.end - self.start) / float(dt)
        if steps > 1e9:
            raise ValueError(f"dt = {dt:g} would take {steps:.1e} steps. Choose a larger dt.")
        self.steps = max(1, math.ceil(steps * (1 - 1e-14) - 1e-9))
        self.dt = (self.end - self.start) / self.steps
        self.scheme = scheme

    def time(self, step: float) -> float:
        """Return the time after a number of steps."""
        return self.end if step == self.steps else self.start + step * self.dt

    def plan(self, model: Model, step: int) -> Plan:
        """Read the data for the stages of a step, counted from 0."""
        method = self.scheme.methods[min(step, len(self.scheme.methods) - 1)]
        start = model.data_at(self.time(step)) if self.scheme.trapezoidal else None
        times = [self.time(step + stage.fraction) for stage in method.stages]
        data = [
            model.stage_data(model.data_at(t), stage.rate / self.dt, start)
            for t, stage in zip(times, method.stages, strict=True)
        ]
        return Plan(method, times, data)
