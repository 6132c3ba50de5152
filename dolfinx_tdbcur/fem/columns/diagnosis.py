"""Tests on a solved stage: is it on the right branch, is it the only solution, is it one at all."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.fem.columns import scaling
from dolfinx_tdbcur.fem.columns.newton import Newton
from dolfinx_tdbcur.fem.columns.strategies import strategies
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.lowrank.layout import total

_BENT = 0.25  # From a miss of one half, the Jacobian may change sign on the way.
_NUDGE = 0.2  # Of the largest move. A DOF's miss spreads to its neighbours by about so much.
_SINGULAR = 5e14  # A condition number that leaves a solution no digit.
_DIFFERENCE = 1e-6  # The step of a finite difference, in the units of the fields.


def is_straight(
    system: System, solver: Newton, u: np.ndarray, before: np.ndarray, tol: float
) -> bool:
    """Tell whether a stage is nearly linear between its solution `u` and the state before.

    If so, a Newton step from there with the last Jacobian ends near `u` in every DOF. A DOF that
    hardly moved may still have changed branch, if its roots lie close together, as they do for a
    small concentration. So the step starts from a point at which every DOF is moved.
    """
    space = system.space
    way = (before - u) * system.free
    nudge = _NUDGE * space.field_maxima(np.abs(way)) + 100 * tol * system.scales.units
    least = (nudge + 100 * system.scales.noise / space.volumes)[space.field]
    start = (way + least) * system.free
    miss = solver.missed(start, system.residual(u + start))
    near = np.abs(miss) < _BENT * (np.abs(way) + least)  # Not so a NaN.
    return bool(space.comm.allreduce(bool(near.all()), MPI.LAND))


def is_singular(system: System, inverse: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Tell by inverse iteration whether the system's matrix is singular to working precision."""
    comm, units = system.space.comm, system.scales.by_dof
    rows = scaling.multiply(system.matrix, (units / system.unit)[:, None], absolute=True)[:, 0]
    vector = np.random.default_rng(comm.rank).uniform(-0.5, 1, len(rows))
    length = 1.0
    for _ in range(2):
        vector = inverse(rows * vector / length) / units
        length = float(np.sqrt(total(comm, np.array([vector @ vector]))[0]))
    return not length < _SINGULAR


def is_singular_anew(system: System) -> bool:
    """As `is_singular`, by a factorisation of its own. A matrix that is not finite is not."""
    solver = Newton(system, strategies(system.space, {}, "saddle").pivoting)
    try:
        finite = np.isfinite(system.matrix.norm())
        return bool(finite and (not solver.factorise() or is_singular(system, solver.inverse)))
    finally:
        solver.destroy()


def imbalance(system: System, solver: Newton, u: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the even sink that the equations at the pins call for, and its relative effect.

    It is the Lagrange multiplier of the condition that each free constant's mean is zero.
    """
    space, units = system.space, system.scales.by_dof
    system.residual(u)
    left, before, sinks, moves, slopes = system.dropped, system.sink, [], [], []
    for level in system.floating:
        weights = level.weights * (space.labels[: len(u)] != level.pin)
        move = solver.inverse(weights * system.gain)
        size = _DIFFERENCE / space.field_maxima(np.abs(move) / units).max()
        sinks.append(size * level.weights)
        moves.append(size * move)
        system.sink = before + sinks[-1]
        system.residual(u + moves[-1])
        slopes.append(system.dropped - left)
    system.sink = before
    factors = -np.linalg.lstsq(np.transpose(slopes), left, rcond=None)[0]
    # A field that is nearly zero is moved much by anything, so the largest sets the scale.
    effect, size = (space.field_norms(v / units).max() for v in (factors @ moves, u))
    return factors @ sinks, float(effect / size) if effect else 0.0
