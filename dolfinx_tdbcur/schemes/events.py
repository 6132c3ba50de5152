"""Finds what the data do between the stages of a step: jumps, pulses and turning points.

The data show as a *signal*, a function of the time that gives an array (entries, pilots). Its norms
are (channels, pilots). Channels have units of their own, and are never compared.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.schemes.tableaus import interpolation_weights

NODES = np.linspace(0, 1, 5)
"""The fractions of a step through which smooth data are a polynomial, to any scheme's order."""

_APART = 10.0  # A change stands out if it is so many times those beside it, or its round-off.
_NUDGE = 1e-6  # Of the gap between readings: it changes the round-off of data, and little else.
_NUDGED = 16  # Readings that are nudged. So many show the size of the round-off.
_ROUND_OFF = 1e-13  # Of the signal.
_FINEST = 1e-15  # Of the gap: where bisection stops near t = 0, at which floats have no end.


@dataclass(frozen=True)
class Feature:
    """A place where one channel of one pilot leaves the polynomial through the nodes.

    Attributes:
        t: The time at which it is farthest from that.
        steepest: The two readings between which its distance changes most.
    """

    channel: int
    pilot: int
    t: float
    steepest: tuple[float, float]


@dataclass(frozen=True)
class Signal:
    """The data, as they act on the pilots. All ranks must get the same norms.

    Attributes:
        at: Gives it at a time, for some pilots.
        norms: Gives its norms.
    """

    at: Callable[[float, slice], np.ndarray]
    norms: Callable[[np.ndarray], np.ndarray]

    def __call__(self, t: float) -> np.ndarray:
        """Return it for all pilots."""
        return self.at(t, slice(None))

    def jumps(self, outer: float, inner: float, further: float) -> np.ndarray:
        """Tell if it changes far more between two times than from there to a third.

        The result is (channels, pilots).
        """
        first, second, third = self(outer), self(inner), self(further)
        usual = self.norms(third - second) + _ROUND_OFF * self.norms(second)
        return self.norms(second - first) > _APART * usual


class Scan:
    """A signal, read at evenly spaced times between two others.

    Args:
        signal: The signal.
        start: The first time.
        end: The last.
        spacing: The longest gap between readings.
        tol: The share of a channel's variation that is negligible.
    """

    def __init__(
        self, signal: Signal, start: float, end: float, spacing: float, tol: float
    ) -> None:
        self._signal, self._start, self._end, self._tol = signal, start, end, tol
        self._every = max(int(np.ceil((end - start) / spacing / (len(NODES) - 1))), 2)
        self._times = np.linspace(start, end, self._every * (len(NODES) - 1) + 1).tolist()
        self._gap = self._times[1] - start
        self.nodes = self._times[:: self._every]
        self._known = {t: signal(t) for t in self.nodes}
        values = list(self._known.values())
        variation = np.max([signal.norms(value - values[0]) for value in values], axis=0)
        self._variation, self._size = variation, signal.norms(values[0])
        self._jitter: np.ndarray | None = None

    def weights(self, t: float) -> tuple[float, ...]:
        """Return those of the nodes in the polynomial at a time."""
        return interpolation_weights(NODES.tolist(), (t - self._start) / (self._end - self._start))

    def _at(self, t: float) -> np.ndarray:
        return self._known[t] if t in self._known else self._signal(t)

    def _rest(self, t: float, pilots: slice = slice(None)) -> np.ndarray:
        """Return what the polynomial misses."""
        value = self._known[t][:, pilots] if t in self._known else self._signal.at(t, pilots)
        for weight, known in zip(self.weights(t), self._known.values(), strict=True):
            value = value - weight * known[:, pilots]
        return value

    def _real(self, changes: np.ndarray, share: float) -> np.ndarray:
        """Tell which changes exceed a share of the variation, and are no round-off."""
        real = changes > share * self._variation + _ROUND_OFF * self._size
        if real.any() and self._jitter is None:  # Terms may cancel, and leave only round-off.
            nudge = max(_NUDGE * self._gap, np.spacing(abs(self._end)))
            moves = [self._signal(t + nudge) - self._at(t) for t in self._times[:-1][:_NUDGED]]
            # The largest may be a jump.
            self._jitter = np.sort([self._signal.norms(move) for move in moves], axis=0)[-2]
        return real if self._jitter is None else real & (changes > _APART * self._jitter)

    def features(self) -> list[Feature]:
        """Return the largest feature of each channel and pilot, the earliest first."""
        norms, times = self._signal.norms, self._times
        pairs = itertools.pairwise(map(self._rest, times))
        measured = np.array([(norms(new), norms(new - old)) for old, new in pairs])
        largest, (farthest, steepest) = measured[:, 0].max(axis=0), measured.argmax(axis=0)
        found = []
        for channel, pilot in np.argwhere(self._real(largest, self._tol)).tolist():
            far, steep = farthest[channel, pilot], steepest[channel, pilot]
            found.append(Feature(channel, pilot, times[far + 1], (times[steep], times[steep + 1])))
        return sorted(found, key=lambda feature: feature.t)

    def jump(self, feature: Feature) -> float | None:
        """Return the last time before a feature's jump, by bisection, or None if it has none."""
        pilot = slice(feature.pilot, feature.pilot + 1)

        def distance(one: np.ndarray, other: np.ndarray) -> float:
            return float(self._signal.norms(one - other)[feature.channel, 0])

        early, late = feature.steepest
        before, after = self._rest(early, pilot), self._rest(late, pilot)
        least = distance(before, after) / _APART
        while early < (middle := (early + late) / 2) < late and late - early > _FINEST * self._gap:
            value = self._rest(middle, pilot)
            if distance(before, value) > distance(value, after):
                late, after = middle, value
            else:
                early, before = middle, value
            if distance(before, after) < least:
                return None
        return early

    def turn(self) -> tuple[float, bool] | None:
        """Return when a channel first turns back, and whether all pilots that move turn then."""
        near, norms = self._tol * self._gap, self._signal.norms
        times = [self._start, self._start + near, *self._times[1:-1], self._end - near, self._end]
        moves = (new - old for old, new in itertools.pairwise(map(self._at, times)))
        for k, (one, other) in enumerate(itertools.pairwise(moves)):
            opposed = norms(one + other) < norms(one - other)
            least = np.minimum(norms(one), norms(other))
            turning = self._real(opposed * least, 0.0)
            for channel, pilot in np.argwhere(turning).tolist():
                t = self._farthest(times[k], times[k + 2], channel, pilot)
                if self._start + near < t < self._end - near:
                    moving = self._real(least, 0.0).any(axis=0)
                    return t, bool(turning.any(axis=0)[moving].all())
        return None

    def _farthest(self, early: float, late: float, channel: int, pilot: int) -> float:
        """Return the time of a turning point between two others, by ternary search."""
        one = slice(pilot, pilot + 1)
        first, last = self._signal.at(early, one), self._signal.at(late, one)

        def detour(t: float) -> float:
            value = self._signal.at(t, one)
            return float(sum(self._signal.norms(value - end)[channel, 0] for end in (first, last)))

        # The detour is flat until the signal passes both ends, so the middle starts from there.
        middle = max(np.linspace(early, late, 9)[1:-1].tolist(), key=detour)
        best, width = detour(middle), (late - early) / 16
        while width > max(self._tol * self._gap / 4, np.spacing(abs(late))):
            best, middle = max(
                (best, middle), *((detour(t), t) for t in (middle - width, middle + width))
            )
            width /= 2
        return middle


def first_peak(signal: Signal, times: list[float], watched: np.ndarray) -> float | None:
    """Return when the watched ones, (channels, pilots), first stop rising, if they rise."""
    before, peak = signal.norms(signal(times[0])), None
    for t in times[1:]:
        now = signal.norms(signal(t))
        if (watched & (now > 0) & (now <= before)).any():
            break
        before, peak = now, t if (watched & (now > 0)).any() else None
    return peak
