"""The length of a window. Every choice of it is made here, by a pure function."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_tdbcur.method.control.state import ControllerState
from dolfinx_tdbcur.method.error.budget import STALE
from dolfinx_tdbcur.method.records import Forecast
from dolfinx_tdbcur.method.steps import LONGEST, Plan

_FIRST = 10  # The first window of a nonlinear problem. A linear one's factorisations last longer.
_UNEVEN = 16.0  # The ratio of steps for which one choice of rows no longer serves.
_SHORTER, _LONGER = 0.88, 1.05  # The cost of a step in half the window, to halve or to double it.


def _evenly(steps: int, longest: int) -> int:
    return math.ceil(steps / math.ceil(steps / max(longest, 1)))


def planned(control: ControllerState, remaining: int, fitting: int, *, linear: bool) -> int:
    """Return the length of the next window, given the steps that fit in memory."""
    wanted = control.steps or (LONGEST // 2 if linear else _FIRST)
    longest = min(wanted, LONGEST, control.amplification.longest, fitting)
    return _evenly(remaining, longest)


def alike(plans: Sequence[Plan]) -> int:
    """Return how many of the first steps are of about one length."""
    sizes = [plan.stride.size for plan in plans]
    return int(np.sum(np.maximum.accumulate(sizes) < _UNEVEN * np.minimum.accumulate(sizes)))


def stable(steps: int, control: ControllerState) -> int:
    """Return the length of a window once it has measured how errors grow."""
    longest = control.amplification.longest
    return _evenly(steps, longest) if steps > longest + 1 else steps


def cheaper(steps: int, forecast: Forecast) -> int:
    """Halve a window if that is much cheaper, or if it would take too much memory."""
    gains = forecast.halved < _SHORTER and forecast.repays and forecast.tighter <= STALE
    return halved(steps) if gains or not forecast.fits else steps


def halved(steps: int) -> int:
    """Return the length of a window whose model could not be made stable."""
    return math.ceil(steps / 2)


def within_rank(steps: int, *, hopeless: bool) -> int:
    """Return the length of a window whose columns have run out, or are bound to."""
    return 1 if hopeless else halved(halved(steps))


def within_memory(steps: int, solved: float) -> int:
    """Return the length of a window that could hold only a share of the samples in full."""
    return math.ceil(steps * min(solved, 0.5))


def following(steps: int, forecast: Forecast, *, in_full: bool, cut: bool) -> int:
    """Return the length for the window after one. Like a step, it does not grow after a `cut`."""
    if in_full or (forecast.halved > _LONGER and not cut):
        return 2 * steps
    return steps if forecast.halved > _SHORTER else halved(steps)
