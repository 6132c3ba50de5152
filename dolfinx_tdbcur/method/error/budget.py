"""How `tol` is divided: among the windows of a run, and among the parts of a window."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

TIGHTEST, LOOSEST = 1e-13, 1e-6
"""The range of the relative tolerances that are asked of the solvers."""

UNCONTROLLED = 1e-2
"""The error that is assumed of a state at a fixed rank."""

SHOWN = 0.2
"""Of tol, for the guard modes that the user's state drops."""

POD = 0.3
"""Of a window's error, for the tail of the POD, and as much for Newton's method in all steps."""

HELD = 0.02
"""Of a window's error, the least direction that its snapshots hold."""

AIM = 0.45
"""Of a window's error, for its truncation. What is mended is brought to this share too."""

WORST = 6.0
"""Times a window's error, for any one sample."""

STALE = 5.0
"""Samples that were solved for an error this many times too large are solved anew."""

_SPENT = 0.4  # Of tol, for all windows, which seldom all use their share,
_AT_ONCE = 0.28  # and for any one. The validation samples must not see half of tol by chance.
_INITIAL = 0.002  # Of one step's equal share of tol, for the initial data, whose errors grow most.
# An error that a step adds to a state acts on its rate as if divided by the step. So with a rate,
# truncation and Newton's method must keep this share of the error that they else may leave.
_WITH_RATE = 0.03
_OF_SPREAD = 0.025  # Of the samples' deviation, the error that leaves the variance right,
_TIGHTER = 30.0  # and the most by which that tightens an error.


@dataclass(frozen=True)
class Budget:
    """The errors that the parts of a run may make, relative to each field.

    Attributes:
        tol: The error of the whole.
        steps: About the number of its steps.
        with_rate: The state has a rate.
    """

    tol: float
    steps: int
    with_rate: bool

    @property
    def _care(self) -> float:
        return _WITH_RATE if self.with_rate else 1.0

    @property
    def initial(self) -> float:
        """The error of the initial data. Nothing is known yet of how errors grow."""
        return max(_INITIAL * self._care * self.tol / max(self.steps, 4), TIGHTEST)

    def window(self, share: float, factor: float = 1.0) -> float:
        """Return the error of a window that may cause some share of all, times a factor."""
        return max(min(_SPENT * share, _AT_ONCE) * factor * self.tol, _TIGHTER * TIGHTEST)

    def solver(self, allowed: float, steps: int) -> float:
        """Return the tolerance of Newton's method, given the window's error.

        It may exceed `LOOSEST`, since the estimate would show what the solver left.
        """
        return float(np.clip(POD * self._care * allowed / steps, TIGHTEST, 10 * LOOSEST))

    def truncation(self, allowed: float) -> float:
        """Return the error of the truncation of the carried state, given the window's."""
        return max(AIM * self._care * allowed, TIGHTEST)


def for_variance(error: float, spreads: np.ndarray) -> np.ndarray:
    """Return the error that keeps the variance right, given relative deviations from the mean."""
    return np.maximum(_OF_SPREAD * spreads, error / _TIGHTER)


def spread_factors(allowed: float, spreads: np.ndarray) -> np.ndarray:
    """Return the factors by which errors count more where the samples lie close together."""
    real = spreads > allowed / _TIGHTER
    return np.where(real, np.maximum(allowed / for_variance(allowed, spreads), 1), 1.0)
