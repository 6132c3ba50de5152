"""A form that is not told the step may hold another. Nothing here is compiled."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from lines import constants, line
from test_own_steps import plasticity, stated
from ufl import dx, grad, inner

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.problem.time_terms import warn_of_own_step

MESH = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
K, T, RHO, THETA = (fem.Constant(MESH, value) for value in (0.02, 0.0, 3.0, 0.6))
LINEAR = basix.ufl.element("Lagrange", "triangle", 1)
VECTOR = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))


def flux(u, v):
    return K * (1 + inner(u, u)) * inner(grad(u), grad(v))


def load(v):
    return ufl.sin(T) * (v[0] if v.ufl_shape else v)


def blend(u, old, v, theta):
    return theta * flux(u, v) + (1 - theta) * flux(old, v)


WAYS = {
    "quotient": lambda u, old, v, dt: inner((u - old) / dt, v) + flux(u, v) - load(v),
    "late quotient": lambda u, old, v, dt: RHO * inner(u - old, v) / dt + 0.1 * flux(u, v),
    "apart": lambda u, old, v, dt: inner(u, v) / dt + flux(u, v) - inner(old / dt, v),
    "inverse": lambda u, old, v, dt: 1 / dt * inner(u - old, v) + flux(u, v) - load(v),
    "heat capacity": lambda u, old, v, dt: RHO * 4e6 / dt * inner(u - old, v) + flux(u, v),
    "product": lambda u, old, v, dt: inner(u - old, v) + dt * flux(u, v),
    "a == L": lambda u, old, v, dt: (
        inner(u, v) + dt * flux(u, v) - inner(old, v) - dt * 3 * load(v)
    ),
    "reaction": lambda u, old, v, dt: inner((u - old) / dt + 0.7 * u, v) + flux(u, v),
    "decay": lambda u, old, v, dt: inner(u - old + dt * (u + K * old), v),
    "gathered": lambda u, old, v, dt: inner((1 / dt + K) * u - old / dt, v),
    "explicit": lambda u, old, v, dt: inner(u - old, v) + dt * (flux(old, v) - load(v)),
    "theta": lambda u, old, v, dt: inner(u - old, v) + dt * blend(u, old, v, THETA),
    "halves": lambda u, old, v, dt: inner(u - old, v) + dt * blend(u, old, v, 0.5),
    "mean": lambda u, old, v, dt: inner(u - old, v) + 0.5 * dt * (flux(u, v) + flux(old, v)),
    "weights": lambda u, old, v, dt: (
        inner(u - old, v) + dt * 0.7 * flux(u, v) + dt * 0.3 * flux(old, v)
    ),
    "doubled": lambda u, old, v, dt: 2 / dt * inner(u - old, v) + flux(u, v) + flux(old, v),
    "midpoint": lambda u, old, v, dt: inner(u - old, v) + dt * flux((u + old) / 2, v),
    "enthalpy": lambda u, old, v, dt: (
        inner(ufl.exp(inner(u, u)) * u - ufl.exp(inner(old, old)) * old, v) / dt + flux(u, v)
    ),
}  # fmt: skip


def said(problem, size):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_own_step(record_of(problem), [size], asked=True)
    return " ".join(str(warning.message) for warning in caught)


def problem_of(integrand, element, dt):
    V = fem.functionspace(MESH, element)
    u, old = fem.Function(V), fem.Function(V)
    F = integrand(u, old, ufl.TestFunction(V), dt) * dx
    t = T if T in set(F.constants()) else None
    return tdb.RandomProblem(F, u, previous=old, t=t, samples={K: [1.0]}, initial=old.copy())


@pytest.mark.parametrize("way", WAYS)
def test_a_step_is_found_however_it_is_written(way):
    for element in (LINEAR, VECTOR):
        for length in (0.01, 0.05, 3600.0):
            for dt in (length, fem.Constant(MESH, length)):
                problem = problem_of(WAYS[way], element, dt)
                assert not said(problem, length), (element, dt)
                # Plain `2 / dt` cannot be told from the inverse of half the step.
                for size in (2 * length, length / (3 if way == "doubled" else 2), length / 10):
                    assert "dt=constant" in said(problem, size), (element, dt, size)


def test_a_constant_may_hold_the_inverse_or_be_left_at_one():
    def inverse(u, old, v, rate):
        return rate * (u - old) * v + flux(u, v)

    problem = problem_of(inverse, LINEAR, fem.Constant(MESH, 50.0))
    assert not said(problem, 0.02)
    assert "length 0.02" in said(problem, 0.01)
    for way in ("quotient", "explicit"):
        problem = problem_of(WAYS[way], LINEAR, fem.Constant(MESH, 1.0))
        assert not said(problem, 1.0)
        assert "length 1," in said(problem, 0.001)
    assert "length 0.5" in said(problem_of(WAYS["quotient"], LINEAR, 0.5), 1.0)


def test_systems():
    def poroelastic(w, old, z, dt):
        (u, p), (u0, p0), (v, q) = map(ufl.split, (w, old, z))
        solid = inner(grad(u), grad(v)) - p * ufl.div(v) - load(v)
        return solid + ((p - p0) / 2.0 + ufl.div(u - u0)) * q + dt * flux(p, q)

    def newmark(w, old, z, dt):
        (u, speed), (u0, speed0), (v, q) = map(ufl.split, (w, old, z))
        rate = 4 / dt**2 * (u - u0 - dt * speed0)
        return rate * v + flux(u, v) + flux(u0, v) + (speed + speed0 - 2 / dt * (u - u0)) * q

    def viscoplastic(w, old, z, dt):
        (u, p), p0, (v, q) = ufl.split(w), ufl.split(old)[1], ufl.split(z)
        flow = ufl.max_value(u.dx(0) - p - K, 0)
        return (u.dx(0) - p) * v.dx(0) - load(v) + ((p - p0) / dt - flow) * q

    for build, first in ((poroelastic, VECTOR), (newmark, LINEAR), (viscoplastic, LINEAR)):
        for dt in (0.1, fem.Constant(MESH, 0.1)):
            problem = problem_of(build, basix.ufl.mixed_element([first, LINEAR]), dt)
            assert not said(problem, 0.1), (build, dt)
            assert said(problem, 0.025), (build, dt)


def test_rate_independent_laws_take_any_step():
    def play(u, old, v, _):
        return (u - old - 0.3 * ufl.max_value(K * T - old, 0)) * v

    def damage(w, old, z, _):
        (u, peak), (v, q) = ufl.split(w), ufl.split(z)
        peaks = peak - ufl.max_value(ufl.split(old)[1], u**2 / 2)
        return flux(u, v) / (1 + peak) - load(v) + peaks * q

    def multiplier(w, old, z, _):
        (p, gamma), (v, q) = ufl.split(w), ufl.split(z)
        consistency = ufl.min_value(gamma, K + p - T)
        return (p - ufl.split(old)[0] - np.sqrt(2 / 3) * gamma) * v + consistency * q

    def incremental(u, old, v, _):
        return RHO * K * inner(grad(u - old), grad(v)) - 0.1 * load(v)

    pair = basix.ufl.mixed_element([LINEAR, LINEAR])
    laws = (play, LINEAR), (damage, pair), (multiplier, pair), (incremental, LINEAR)
    for problem in (stated(*plasticity()), *(problem_of(*law, None) for law in laws)):
        for size in (0.01, 0.125, 1.0, 5.0):
            assert not said(problem, size)


def test_every_entry_point_warns():
    u, v, _ = line(2)
    old, (k,) = u.copy(), constants(u, 1)
    F = ((u - old) / 0.1 + k * u) * v * dx
    problem = tdb.RandomProblem(F, u, samples={k: [1.0]}, initial=1.0, previous=old)
    for entry in (tdb.solve, tdb.solve_full, tdb.Stepper):
        with pytest.warns(UserWarning, match="length 0.1, but solve steps by dt = 0.2"):
            entry(problem, (0, 0.4), 0.2)
