"""Chooses the sizes of steps from their local errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.schemes.grid import Position, Stride, count_steps, steadied

CUT = 0.25
"""The factor on a step that could not be solved."""

FORESEEN = 100
"""The steps that are expected at most, unless more have been taken."""

_FIRST = 1e-3  # Of the time to the first listed one: the first step, unless the user gives it.
_AIM = 0.5  # Of time_tol. Nearer to it, every other step would be taken twice.
_OF_ELAPSED, _OF_SPAN = 1e-10, 1e-18  # The floor.
_BITS = 1024  # Nor can a step be shorter than so many of the gaps between floating-point times.


@dataclass(frozen=True)
class Controller:
    """The usual controller, with a band in which the step stays as it is.

    Attributes:
        times: The listed times.
        tol: The local error to keep.
        longest: The longest step.
        order: That of the scheme.
        settling: The states that it reads. So many equal steps between two gains keep it stable.
        linear: Factorisations last for as long as the step stays.
    """

    times: np.ndarray
    tol: float
    longest: float
    order: int
    settling: int
    linear: bool

    @property
    def least_gain(self) -> float:
        """The least factor by which a step grows. A smaller would not repay its factorisations."""
        return 2.0 if self.linear else 1.25

    @property
    def most_gain(self) -> float:
        """The largest. A multistep scheme magnifies the errors of its states by about as much."""
        return 4.0 if self.settling == 1 else 2.0

    def first(self) -> float:
        """Return a size for the first step."""
        return _FIRST * float(self.times[1] - self.times[0])

    def floor(self, t: float) -> float:
        """Return the shortest step from a time."""
        start, end = self.times[[0, -1]].tolist()
        return max(_OF_ELAPSED * (t - start), _OF_SPAN * (end - start), _BITS * math.ulp(t))

    def goal(self, t: float) -> float:
        """Return the next listed time."""
        return float(self.times[np.searchsorted(self.times, t, side="right")])

    def stride(self, start: Position, size: float) -> Stride:
        """Return the first of equal steps, of at most a size, that end on the next listed time."""
        goal, size = self.goal(start.t), min(max(size, self.floor(start.t)), self.longest)
        count = count_steps(start.t, goal, size)
        fitted = (goal - start.t) / count
        fitted = steadied(fitted, start.sizes[0]) if start.sizes else fitted
        beyond = min((self.times[-1] - goal) / size + count - 1, max(FORESEEN, start.number))
        remaining = max(math.ceil(beyond), int(np.count_nonzero(self.times > goal)))
        return Stride(
            start, fitted, goal if count == 1 else start.t + fitted, remaining, count == 1
        )

    def factor(self, error: float) -> float:
        """Return the factor on a step that would bring its error to the aim."""
        wanted = (_AIM * self.tol / max(error, 1e-300)) ** (1 / (self.order + 1))
        return min(wanted, self.most_gain)

    def proposal(self, stride: Stride, tried: float, error: float) -> float:
        """Return the size for the next step, after one that was fitted to a size has passed."""
        factor, sizes = self.factor(error), stride.after.sizes[: self.settling]
        if factor < self.least_gain or min(sizes) < max(sizes) / self.least_gain**0.5:
            return tried if tried < self.least_gain * stride.size else factor * stride.size
        # A step that a listed time cut short says little against the size before.
        return max(factor * stride.size, tried * (factor == self.most_gain))
