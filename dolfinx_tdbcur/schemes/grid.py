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
_OF_TIME = 8  # Units in the last place (ulps) by which a few operations put a time off,
_OF_ELAPSED = 1024  # and by which a sum of many steps puts off the time since the start.
_TEN_DIGITS = 5e-10  # Of the time since the start. A shorter step spoils a low-rank velocity.
_DISTINCT = 0.01  # This share of a step is no round-off, however coarse the floats are there.
_SLIVER = 1e-6  # What is left of an interval joins the step before, up to this share of that.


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
        margins: Where the data jump at its start or its end, how far inside it they are read.
    """

    start: Position
    size: float
    end: float
    remaining: int
    listed: bool = False
    margins: tuple[float, float] = (0.0, 0.0)

    @property
    def after(self) -> Position:
        """The position at its end."""
        sizes = (self.size, *self.start.sizes)[:_REMEMBERED]
        return Position(self.start.number + 1, self.end, sizes)

    def time(self, fraction: float) -> float:
        """Return the time after a part of it."""
        return self.end if fraction == 1 else self.start.t + fraction * self.size

    def data_time(self, fraction: float) -> float:
        """Return the time at which a stage reads its data: on this step's side of a jump."""
        return self.time(fraction) + {0.0: self.margins[0], 1.0: -self.margins[1]}.get(fraction, 0)

    def value_time(self, fraction: float) -> float:
        """Return that of a stage's value, or of an earlier state, which came before any jump."""
        return self.data_time(fraction) if fraction > 0 else self.time(fraction) - self.margins[0]

    def halves(self, share: float = 0.5) -> tuple[Stride, Stride]:
        """Return two steps that cover it, of which the first takes a share."""
        size, (early, late) = share * self.size, self.margins
        first = Stride(self.start, size, self.time(share), self.remaining + 1, margins=(early, 0.0))
        return first, replace(self, start=first.after, size=self.size - size, margins=(0.0, late))

    def nudged(self) -> tuple[Stride, Stride]:
        """Return two halves that differ from `halves` in their round-off, and in little else."""
        return self.halves(0.5 + max(_SLIVER, math.ulp(self.end) / self.size))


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


def round_off(t: float, start: float) -> float:
    """Return how far round-off may have moved a time, in a span with some start."""
    return _OF_TIME * math.ulp(max(abs(t), abs(start))) + _OF_ELAPSED * math.ulp(t - start)


def distinct_times(times: np.ndarray, order: int) -> np.ndarray:
    """Return one of each run of times that differ by round-off: the first, or the span's end.

    A step between two of them would divide the round-off of the states by that of the times. A form
    of second `order` keeps that quotient as its velocity, so its times must lie further apart.
    """
    start, *later = times.tolist()
    kept, step, most = [start], 0.0, _DISTINCT * np.diff(times).max()
    for count, t in enumerate(later):
        summed = min(count * math.ulp(max(abs(t), abs(start))), _DISTINCT * step)  # An ulp a term.
        least = round_off(t, start) + summed
        if order == 2:
            following = later[min(count + 1, len(later) - 1)]
            least += _TEN_DIGITS * (t - start) + _OF_TIME * math.ulp(following - start)
        if t - kept[-1] > min(least, most):
            step = t - kept[-1]
            kept.append(t)
    return np.array([*kept[:-1], times[-1]])


def step_size(value: object, name: str = "dt") -> float:
    """Check a length of time."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    ):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def count_steps(start: float, end: float, longest: float) -> int:
    """Return the fewest steps that lead from one time to another, but for round-off."""
    slack = min(_OF_TIME * math.ulp(max(abs(start), abs(end))) / longest, _DISTINCT)
    return max(1, math.ceil((end - start) / longest * (1 - 1e-14) - _SAME - slack))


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
        self._starts = [leg.start for leg in self._legs]

    @property
    def sizes(self) -> list[float]:
        """The length of the steps in each run of equal ones."""
        return [leg.size for leg in self._legs]

    def stride(self, start: Position) -> Stride:
        """Return the step from a position; at the end, the last one."""
        leg = self._legs[bisect.bisect_right(self._starts, start.t) - 1]
        taken, size = start.number + 1 - leg.first, leg.size
        # A checkpoint may hold steps that this grid has not, so the time decides.
        astray = start.t not in (leg.start + (taken - 1) * size, self.end)
        if astray or not 0 < taken <= leg.count:
            taken = min(round((start.t - leg.start) / size) + 1, leg.count)
        end = leg.end if taken == leg.count else leg.start + taken * size
        size = steadied(end - start.t, size) if astray else size
        remaining = self.steps - leg.first - taken - (start.t == self.end > leg.start)
        return Stride(start, size, end, remaining, leg.listed and taken == leg.count)


def _parts(
    start: float, end: float, dt: float | None, *, exact: bool
) -> Iterable[tuple[int, float]]:
    """Return the number of steps and the end of each run of equal ones."""
    count = 1 if dt is None else count_steps(start, end, dt)
    if dt is None or not exact:
        return [(count, end)]
    if count > 1 and end - (start + (count - 1) * dt) <= _SLIVER * dt:
        count -= 1
    if count == 1 or steadied((end - start) / count, dt) == dt:
        return [(count, end)]
    return [(count - 1, start + (count - 1) * dt), (1, end)]
