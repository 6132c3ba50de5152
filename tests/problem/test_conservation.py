"""Dt(H(u)) conserves the integral of H."""

import numpy as np
import pytest
import ufl
from lines import constants, line

import dolfinx_tdbcur as tdb

STIFFLY_ACCURATE = ["be", "am2", "bdf2", "bdf3", "bdf4", "dirk2", "dirk3", "dirk4"]


@pytest.fixture(scope="module")
def soil():
    """Richards' equation in a closed column, on which 0.05 of rain falls in a unit of time."""
    h, v, x = line(24)
    (K,), dx = constants(h, 1), ufl.dx(degree=4)
    water = 0.05 + 0.4 * ufl.exp(2 * h)
    F = (
        tdb.Dt(water) * v + K * ufl.exp(2 * h) * (h.dx(0) + 1) * v.dx(0)
    ) * dx - 0.05 * x * v * ufl.ds
    problem = tdb.RandomProblem(F, h, samples={K: np.linspace(0.05, 0.1, 40)}, initial=-2.0)
    return problem, lambda state: state.functional(water * dx, h) - 0.05 - 0.4 * np.exp(-4)


@pytest.mark.parametrize("scheme", STIFFLY_ACCURATE)
@pytest.mark.slow
def test_rain_stays_in_the_soil(soil, scheme):
    problem, gained = soil
    times = np.linspace(0, 1, 17) ** 1.5
    full = tdb.solve_full(problem, times, None, scheme=scheme, samples=[0, 39])
    np.testing.assert_allclose(gained(full.final), 0.05, rtol=1e-9)
    solution = tdb.solve(problem, times, None, scheme=scheme, tol=1e-6)
    np.testing.assert_allclose(gained(solution.final), 0.05, rtol=1e-4)


def test_an_enthalpy_that_holds_the_time_and_a_random_input():
    u, v, x = line(10)
    (c, t), dx = constants(u, 1, 0), ufl.dx(degree=3)
    enthalpy = (1 + t) * u + c * ufl.tanh(4 * (u - 1))
    F = (tdb.Dt(enthalpy) * v + u.dx(0) * v.dx(0) - v) * dx
    problem = tdb.RandomProblem(F, u, t=t, samples={c: [0.2, 0.4]}, initial=x)
    first, last = tdb.solve_full(problem, (0, 1), 0.25).states
    gained = last.functional(enthalpy * dx, u) - first.functional(enthalpy * dx, u)
    np.testing.assert_allclose(gained, 1, rtol=1e-10)
