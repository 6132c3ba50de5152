"""The rate at which the PDE amplifies errors, and so the share of `tol` that a window may spend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.method.error.estimate import DOUBT
from dolfinx_tdbcur.method.error.norms import field_sizes
from dolfinx_tdbcur.method.full.columns import Job, entries_of
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.steps import LONGEST, Plan

_NUDGE = 1e-3  # The perturbation: far above the solver's error, and small enough to act linearly.
_FADED = 0.03  # One that has shrunk to this share is lost in the error of the columns.
_WITHIN = 1.7  # The exponent by which errors may grow in a window, or are then taken to decay.
_FORESIGHT = 4  # A rate is trusted for this many times as long as it was observed,
_MOST = 4e4  # and up to this growth. Beyond it, the validation samples must tell.
# The errors of windows mostly add as squares. If all were alike, this would still keep to tol.
_UNRELATED = 1.7
_ALIGNED = 0.7  # Of a new error, the part in the direction that grows.


@dataclass(frozen=True)
class Amplification:
    """The logarithm of the factor by which a relative error grows in a step, and over how many."""

    rate: float = 0.0
    observed: float = 0.0

    @property
    def longest(self) -> int:
        """The most steps of a window. Its basis would else be sized for the errors of its start."""
        return math.ceil(_WITHIN / max(self.rate, 1e-9))

    def share(self, plans: Sequence[Plan], unspent: float) -> float:
        """Return the share of the error at the end that k of N steps may cause.

        Where errors decay at the rate r, the earlier ones have made room, and it is
        (1 - exp(r k)) / (1 - exp(r N)). Else it is k / N, over the growth that is still to come;
        and the shares of `unspent` earlier steps are divided among the steps that are left.
        """
        steps, left = len(plans), plans[-1].stride.remaining
        whole = plans[0].number + steps + left
        if self.rate < 0:
            return _in_squares(math.expm1(self.rate * steps) / math.expm1(self.rate * whole))
        ahead = min(self.rate * min(left, _FORESIGHT * self.observed), math.log(_MOST))
        own = steps * (1 + unspent / (steps + left))
        return _in_squares(own / whole) / max(_ALIGNED * math.exp(ahead), 1)


def unspent_after(unspent: float, plans: Sequence[Plan], errors: np.ndarray) -> list[float]:
    """Return the `unspent` of `share` after each step, given its error over what was allowed."""
    found = []
    for plan, spent in zip(plans, np.minimum(DOUBT * errors, 1), strict=True):
        own = 1 + unspent / (1 + plan.stride.remaining)
        found.append(unspent := float(unspent + 1 - spent * own))
    return found


def _in_squares(share: float) -> float:
    """Return a share of a sum as one of the root of a sum of squares, as far as that is safe."""
    return min(math.sqrt(share), _UNRELATED * share)


class Perturbed:
    """A column that is solved once more from a perturbed state, as for a Lyapunov exponent.

    Args:
        snapshots: The window's columns.
        sample: One of them.
        direction: Where the last perturbation ended, or None for a smooth direction.
    """

    def __init__(self, snapshots: Snapshots, sample: int, direction: np.ndarray | None) -> None:
        self._snapshots, self._sample = snapshots, sample
        self._space = space = snapshots.setting.model.space
        twin = snapshots.job(sample)
        self._start = start = twin.history()
        self._sizes = field_sizes(space, start[:1].T)[:, 0]
        if direction is None:
            level = (self._sizes / space.volumes)[space.field]
            direction = (level + start[0]) * snapshots.setting.model.free
        self._move = _NUDGE * direction / (self._relative(direction, self._sizes) or 1.0)
        self.job = Job(sample, lambda: start + self._move, twin.tol, twin.findings)

    def _relative(self, vector: np.ndarray, sizes: np.ndarray) -> float:
        norms = field_sizes(self._space, vector[:, None])[:, 0]
        return float(np.linalg.norm(np.divide(norms, sizes, out=0 * norms, where=sizes > 0)))

    def outcome(
        self, stages: np.ndarray, before: Amplification
    ) -> tuple[Amplification, np.ndarray | None]:
        """Return the rate and the next direction, from the stage values of `job`."""
        snapshots, count = self._snapshots, len(self._snapshots.plans)
        (k,) = snapshots.positions(np.array([self._sample]))
        moved = entries_of(snapshots.plans, list(self._start + self._move), stages)
        unmoved = snapshots.basis.vectors(snapshots.entries()[:, :, k].T).T
        gaps = np.vstack([self._move, moved - unmoved])
        least = np.vstack([snapshots.least[0], snapshots.least])
        sizes = np.maximum(np.vstack([self._sizes, snapshots.sizes[:, :, k]]), least)
        curve = np.array([self._relative(gap, size) for gap, size in zip(gaps, sizes, strict=True)])
        if not curve[0] > 0 or (curve[-1] < _NUDGE and (self._sizes <= least[0]).any()):
            return before, None  # The errors of a field that is still zero may last.
        if curve.min() < _FADED * _NUDGE and curve[-1] < _NUDGE:  # It may have missed what lasts.
            return Amplification(-_WITHIN / max(count, 2 * _WITHIN), count), None
        # At first the parts that decay fast are still there, so the first half does not count.
        first = 0 if before.observed else count // 2
        weight = before.observed / 2
        rate = before.rate * weight + math.log(curve[-1] / curve[first])
        rate /= weight + count - first
        return Amplification(rate, min(before.observed + count, LONGEST)), gaps[-1]
