"""How the PDE treats errors, and so how much of `tol` a window may spend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.method.columns import Job, results
from dolfinx_tdbcur.method.library import Library
from dolfinx_tdbcur.method.norm import field_sizes
from dolfinx_tdbcur.method.steps import Plan

_NUDGE = 1e-3  # Of the probe: far above the solver's error, and small enough to act linearly.
_FADED = 0.03  # A probe that has shrunk to this share is lost in the error of the columns.
_FADING = 2.0  # It may have missed what lasts, so errors are taken to decay by only this exponent.
_MEMORY = 64  # Steps over which the rate is averaged.
_FORESIGHT = 4  # A rate is trusted for this many times as long as it was observed,
_MOST = 4e4  # and up to this growth. Beyond it, the witnesses must warn.
# The errors of windows mostly add as squares. If all were alike, this would still keep to tol.
_UNRELATED = 1.7
_WITHIN = 1.7  # The exponent by which errors may grow within a window.
_ALIGNED = 0.7  # Of a new error, the part in the direction that grows, which the probe follows.


@dataclass(frozen=True)
class Growth:
    """The logarithm of the factor by which a relative error grows in a step, and over how many."""

    rate: float = 0.0
    observed: float = 0.0

    @property
    def longest(self) -> int:
        """The most steps of a window. Its basis would else be sized for the errors of its start."""
        return math.ceil(_WITHIN / max(self.rate, 1e-9))

    def share(self, plans: Sequence[Plan]) -> float:
        """Return the share of the error at the end that some steps may cause.

        Where errors decay, the earlier ones have made room. Where they grow, each must be smaller
        by the growth that is still to come.
        """
        steps, left = len(plans), plans[-1].stride.remaining
        whole = plans[0].number + steps + left
        if self.rate < 0:
            return _apart(math.expm1(self.rate * steps) / math.expm1(self.rate * whole))
        ahead = self.rate * min(left, _FORESIGHT * self.observed)
        return _apart(steps / whole) / max(_ALIGNED * math.exp(min(ahead, math.log(_MOST))), 1)


def _apart(share: float) -> float:
    """Return a share of a sum as one of the root of a sum of squares, as far as that is safe."""
    return min(math.sqrt(share), _UNRELATED * share)


class Probe:
    """A column that is solved once more, from a state that is moved a little.

    Args:
        library: The window's columns.
        sample: One of them.
        direction: Where the last probe ended, or None for a smooth direction.
    """

    def __init__(self, library: Library, sample: int, direction: np.ndarray | None) -> None:
        self._library, self._sample = library, sample
        space, twin = library.setting.model.space, library.job(sample)
        self._start = start = twin.history()
        self._sizes = field_sizes(space, start[:1].T)[:, 0]
        if direction is None:
            level = (self._sizes / space.volumes)[space.field]
            direction = (level + start[0]) * library.setting.model.free
        self._move = _NUDGE * direction / (self._relative(direction, self._sizes) or 1.0)
        self.job = Job(sample, lambda: start + self._move, twin.tol, twin.findings)

    def _relative(self, vector: np.ndarray, sizes: np.ndarray) -> float:
        norms = field_sizes(self._library.setting.model.space, vector[:, None])[:, 0]
        return float(np.linalg.norm(np.divide(norms, sizes, out=0 * norms, where=sizes > 0)))

    def outcome(self, stages: np.ndarray, before: Growth) -> tuple[Growth, np.ndarray | None]:
        """Return the growth and the next direction, from the stage values of the probe's job."""
        library, k = self._library, int(np.flatnonzero(self._library.samples == self._sample)[0])
        count = len(library.plans)
        # At first the parts that decay fast are still there, so the first half does not count.
        first = 0 if before.observed else count // 2
        moved = results(library.plans, list(self._start + self._move), stages)
        gaps = np.vstack([self._move, moved - library.basis.vectors(library.ends()[:, :, k].T).T])
        least = library.least[0]
        sizes = np.maximum(np.vstack([self._sizes, library.sizes[:, :, k]]), least)
        curve = np.array([self._relative(gap, size) for gap, size in zip(gaps, sizes, strict=True)])
        if not curve[0] > 0 or (curve[-1] < _NUDGE and (self._sizes <= least).any()):
            return before, None  # The errors of a field that is still zero may last.
        if curve.min() < _FADED * _NUDGE and curve[-1] < _NUDGE:
            return Growth(-_FADING / max(count, 2 * _FADING), min(count, _MEMORY)), None
        weight, seen = before.observed / 2, count - first
        rate = (before.rate * weight + math.log(curve[-1] / curve[first])) / (weight + seen)
        return Growth(rate, min(before.observed + count, _MEMORY)), gaps[-1]
