"""The times at which steps end."""

from __future__ import annotations

import math
import numbers


class Grid:
    """Equal steps over a span; `dt` shrinks to divide it."""

    def __init__(self, t_span: object, dt: object) -> None:
        try:
            self.start, self.end = (float(t) for t in t_span)  # type: ignore[attr-defined]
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

    def time(self, step: float) -> float:
        """Return the time after a number of steps."""
        return self.end if step == self.steps else self.start + step * self.dt
