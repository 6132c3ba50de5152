"""The times at which steps end."""

from __future__ import annotations

import bisect
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

_MOST_STEPS = 1e9
_SAME = 1e-9  # Steps that differ by this share differ by the rounding of times.
_REMEMBERED = 3  # Sizes of earlier steps, as many as BDF4 reads.


@dataclass(frozen=True)
class Position:
    """A time that a run reaches after a number of steps, with their sizes, the latest first."""

    number: int
    t: float
    sizes: tuple[float, ...] = ()


@dataclass(frozen=True)
class Stride:
    """One step of a grid.

    Attributes:
        remaining: The steps after it; an estimate if they are still to be chosen.
        listed: The user listed its end.
    """

    start: Position
    size: float
    end: float
    remaining: int
    listed: bool = False

    @property
    def after(self) -> Position:
        """The position at its end."""
        sizes = (self.size, *self.start.sizes)[:_REMEMBERED]
        return Position(self.start.number + 1, self.end, sizes)

    def time(self, fraction: float) -> float:
        """Return the time after a part of it."""
        return self.end if fraction == 1 else self.start.t + fraction * self.size

    def halves(self) -> tuple[Stride, Stride]:
        """Return two steps that cover it."""
        first = Stride(self.start, self.size / 2, self.time(0.5), self.remaining + 1)
        return first, replace(self, start=first.after, size=first.size)


def listed_times(t_span: object) -> np.ndarray:
    """Check the user's times."""
    try:
        times = np.array([float(t) for t in t_span])  # type: ignore[attr-defined]
        times[1]
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"t_span must be two numbers, (start, end), or a longer list of times, not {t_span!r}."
        ) from None
    with np.errstate(all="ignore"):
        gaps = np.diff(times)
    for k in np.flatnonzero(~((gaps > 0) & (gaps < np.inf)))[:1]:
        raise ValueError(
            f"t_span must be finite and run forward in time, but {times[k]:.17g} is followed by "
            f"{times[k + 1]:.17g}. Sort the times and list each once, as np.unique does."
        )
    return times


def step_size(value: object, name: str = "dt") -> float:
    """Check a length of time."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    ):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def count_steps(length: float, longest: float) -> int:
    """Return the fewest steps that cover a length of time."""
    return max(1, math.ceil(length / longest * (1 - 1e-14) - _SAME))


def steadied(size: float, before: float) -> float:
    """Return a step's size, or that before if they differ by rounding: its factors then serve."""
    return before if abs(size - before) <= _SAME * size else size


@dataclass(frozen=True)
class _Leg:
    """Equal steps, of which the first has the number `first`."""

    first: int
    count: int
    start: float
    size: float
    end: float
    listed: bool


class Grid:
    """Steps that are known beforehand: equal ones between listed times, of at most `dt`.

    Args:
        times: The listed times. Two equal ones give one step that stays there, for a steady state.
        dt: The longest step, or None for one step from each time to the next.
        origin: A position within the span to begin at. The steps from there are exactly `dt` long,
            but for those that end on a listed time.
    """

    def __init__(self, times: np.ndarray, dt: float | None, origin: Position | None = None) -> None:
        self.times, self.end = times, float(times[-1])
        self.origin = origin or Position(0, float(times[0]))
        if dt is not None and (steps := (self.end - self.origin.t) / dt) > _MOST_STEPS:
            raise ValueError(f"dt = {dt:g} would take {steps:.1e} steps. Choose a larger dt.")
        self._legs: list[_Leg] = []
        self.steps, start, size = self.origin.number, self.origin.t, 0.0
        for listed in times[times > start].tolist():
            for count, end in _parts(start, listed, dt, exact=origin is not None):
                size = steadied((end - start) / count, dt if origin and dt else size)
                self._legs.append(_Leg(self.steps, count, start, size, end, end == listed))
                self.steps, start = self.steps + count, end
        if times[0] == self.end:
            self._legs, self.steps = [_Leg(0, 1, start, 1.0, start, True)], 1
        self._firsts = [leg.first for leg in self._legs]

    @property
    def sizes(self) -> list[float]:
        """The length of the steps in each run of equal ones."""
        return [leg.size for leg in self._legs]

    def stride(self, start: Position) -> Stride:
        """Return the step from a position; at the end, the last one."""
        leg = self._legs[bisect.bisect_right(self._firsts, start.number) - 1]
        taken = start.number + 1 - leg.first
        end = leg.end if taken >= leg.count else leg.start + taken * leg.size
        remaining = self.steps - start.number - 1
        return Stride(start, leg.size, end, remaining, leg.listed and taken == leg.count)


def _parts(
    start: float, end: float, dt: float | None, *, exact: bool
) -> Iterable[tuple[int, float]]:
    """Return the number of steps and the end of each run of equal ones."""
    count = 1 if dt is None else count_steps(end - start, dt)
    if dt is None or not exact or count == 1 or steadied((end - start) / count, dt) == dt:
        return [(count, end)]
    return [(count - 1, start + (count - 1) * dt), (1, end)]
