"""Tests on a solved stage: is it on the right branch, is it the only solution, is it one at all."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.fem.columns import scaling
from dolfinx_tdbcur.fem.columns.linear.updates import UpdateSolver
from dolfinx_tdbcur.fem.columns.newton import Newton
from dolfinx_tdbcur.fem.columns.strategies import strategies
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.lowrank.layout import total

SINGULAR = 5e14
"""A condition number that leaves a solution no digit."""

BENT = 0.25
"""The miss of a stage that is nearly linear. From one half, the Jacobian may change sign."""

NUDGE = 0.2
"""Of the largest move. A DOF's miss spreads to its neighbours by about so much."""

_EXPLAINS = 0.1  # A constant's cancellation is some share of the condition number that it causes.
_RIPPLE = 1e-3  # Of a field's unit: far above round-off, yet near the state.
_DIFFERENCE = 1e-6  # The step of a finite difference, in the units of the fields.


def is_straight(
    system: System, solver: UpdateSolver, u: np.ndarray, before: np.ndarray, tol: float
) -> bool:
    """Tell whether a stage is nearly linear between its solution `u` and the state before.

    If so, a Newton step from there with the last Jacobian ends near `u` in every DOF. A DOF that
    hardly moved may still have changed branch, if its roots lie close together, as they do for a
    small concentration. So the step starts from a point at which every DOF is moved.
    """
    space = system.space
    way = (before - u) * system.free
    nudge = NUDGE * space.field_maxima(np.abs(way)) + 100 * tol * system.scales.units
    least = (nudge + 100 * system.scales.noise / space.volumes)[space.field]
    start = (way + least) * system.free
    miss = solver.missed(start, system.residual(u + start))
    near = np.abs(miss) < BENT * (np.abs(way) + least)  # Not so a NaN.
    if not (multipliers := system.scales.constraints).all():
        # A Lagrange multiplier, such as a pressure, follows from the other fields, and magnifies
        # their misses by the inverse of the cells' size.
        near |= multipliers[space.field] & np.isfinite(miss)
    return bool(space.comm.allreduce(bool(near.all()), MPI.LAND))


def condition(system: System, inverse: Callable[[np.ndarray], np.ndarray]) -> float:
    """Estimate by inverse iteration the condition number of the matrix, with rows of equal size."""
    comm, units = system.space.comm, system.scales.by_dof
    rows = scaling.multiply(system.matrix, (units / system.unit)[:, None], absolute=True)[:, 0]
    vector = np.random.default_rng(comm.rank).uniform(-0.5, 1, len(rows))
    length = 1.0
    for _ in range(2):
        vector = inverse(rows * vector / length) / units
        length = float(np.sqrt(total(comm, np.array([vector @ vector]))[0]))
    return np.inf if np.isnan(length) else length


def resolves_constants(system: System, solver: UpdateSolver, u: np.ndarray) -> bool:
    """Tell whether weakly held constants explain the condition number, and the factors serve them.

    Round-off in the entries of a matrix partly cancels, so LU often does better than that number.
    """
    pairs = zip(system.levels, system.cancellations, strict=True)
    weak = [level for level, cancellation in pairs if cancellation > _EXPLAINS * SINGULAR]
    space, units, base = system.space, system.scales.by_dof, system.residual(u)
    for level in weak:
        shift = NUDGE * level.one * units
        miss = solver.missed(shift, system.residual(u + shift) - base)
        if (
            not space.field_norms(miss / units).max()
            < BENT * space.field_norms(shift / units).max()
        ):
            return False
    return bool(weak)


def is_singular(system: System) -> bool:
    """Tell by a factorisation of its own whether the matrix is finite, and yet has no inverse."""
    solver = Newton(system, strategies(system.space, {}).pivoting)
    try:
        if not np.isfinite(system.matrix.norm()):
            return False
        return not solver.linear.factorise() or condition(system, solver.linear.inverse) >= SINGULAR
    finally:
        solver.destroy()


def lacks_level(system: System, u: np.ndarray) -> bool:
    """Tell whether coefficients depend on a constant that is free at `u`, as in div(k(u) grad(u)).

    That shows only where the field has a gradient, so it is given one. The pin then hides a
    singular Jacobian, and holds the field at a level for which there may be no solution.
    """
    ripple = _RIPPLE * np.random.default_rng(system.space.comm.rank).uniform(size=len(u))
    return any(
        not system.unnoticed([level], u + ripple * level.one * system.scales.by_dof)
        for level in system.floating
    )


def imbalance(system: System, solver: UpdateSolver, u: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the even sink that the equations at the pins call for, and its relative effect.

    It is the Lagrange multiplier of the condition that each free constant's mean is zero.
    """
    space, units = system.space, system.scales.by_dof
    system.residual(u)
    left, before, sinks, moves, slopes = system.dropped, system.sink, [], [], []
    for level in system.floating:
        weights = level.weights * (space.labels != level.pin)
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
