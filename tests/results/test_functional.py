import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from oracles.results import COEFFICIENTS, state_of

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.rows.patch import Patch
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.reading import is_affine
from dolfinx_tdbcur.results.state import State


@pytest.fixture(scope="module")
def rod():
    """A problem whose solution is a + t (1 + g), with g = xi1 x, and its state at t = 0.5."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 5)
    V = fem.functionspace(msh, ("P", 1))
    u, g, x = fem.Function(V), fem.Function(V), fem.Function(V)
    x.interpolate(lambda x: x[0])
    a, t, clock = (fem.Constant(msh, -7.0) for _ in range(3))

    def update(time):
        clock.value = 3 * time

    samples = {a: COEFFICIENTS[0], g: tdb.RandomField([x], COEFFICIENTS[1:2].T)}
    F = (tdb.Dt(u) - 1 - g) * ufl.TestFunction(V) * ufl.dx
    problem = tdb.RandomProblem(F, u, t=t, samples=samples, initial=a, update=update)
    fields = [lambda x: 1 + 0 * x[0], lambda x: x[0]]
    state = state_of(V, fields, [[1], [0.5]] * COEFFICIENTS[:2] + [[0.5], [0]], t=0.5)
    return problem, state, u, g, a, t, clock


def test_affine_functional_takes_one_assembly_a_mode(rod):
    _, state, u, *_ = rod
    widths = []

    def watch(frame, event, _):
        if event == "call" and frame.f_code is Patch.assemble.__code__:
            widths.append(frame.f_locals["constants"].shape[1])

    sys.setprofile(watch)
    try:
        values = state.functional((2 * u + 5) * ufl.dx + u.dx(0) / 4 * ufl.ds, u)
    finally:
        sys.setprofile(None)
    assert widths == [native.library().lanes()]  # The constant term and two modes, in one group.
    np.testing.assert_allclose(values, 2 * COEFFICIENTS[0] + 6 + 0.75 * COEFFICIENTS[1])


def test_a_small_mode_is_not_lost_beside_the_constant_term(rod):
    _, state, u, *_ = rod
    tiny = state_of(state.function_space, [lambda x: 1e-20 * x[0]], 1e20 * COEFFICIENTS[:1])
    np.testing.assert_allclose(tiny.functional((u + 5) * ufl.dx, u), COEFFICIENTS[0] / 2 + 5)


def test_functional_on_listed_entities(rod):
    _, state, u, *_ = rod
    cell = np.argmax(
        mesh.compute_midpoints(u.function_space.mesh, 1, np.arange(5, dtype=np.int32))[:, 0]
    )
    dx = ufl.dx(subdomain_data=[(2, np.array([cell], dtype=np.int32))])
    wanted = 0.2 * (COEFFICIENTS[0] + 0.5 + 0.45 * COEFFICIENTS[1])
    np.testing.assert_allclose(state.functional(u**2 * dx(1) + u * dx(2), u), wanted)


def test_what_counts_as_affine():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("P", 2))
    u, w, x = fem.Function(V), fem.Function(V), ufl.SpatialCoordinate(V.mesh)
    gradient = ufl.grad(u)
    affine = [ufl.div(w**2 * gradient), ufl.conditional(x[0] < 0.5, u, 1), ufl.dot(gradient, x) / w]
    other = [abs(u), ufl.sign(u), ufl.conditional(u < 0, u, 0), ufl.max_value(u, 0), w / u, 2**u]
    other += [ufl.inner(gradient, gradient), u * u.dx(0), ufl.conditional(u < 0, 1, 0)]
    assert all(is_affine(term * ufl.dx + ufl.avg(u) * ufl.dS, [u]) for term in affine)
    assert not any(is_affine(u * ufl.dx + term * ufl.ds, [u]) for term in other)


def test_functional_of_random_inputs_and_time(rod):
    problem, state, u, g, a, t, clock = rod
    form = (a * abs(u) + g + t + 10 * clock) * ufl.ds
    left, right = COEFFICIENTS[0] + 0.5, COEFFICIENTS[0] + 0.5 + COEFFICIENTS[1] / 2
    wanted = COEFFICIENTS[0] * (abs(left) + abs(right)) + COEFFICIENTS[1] + 2 * (0.5 + 15)
    np.testing.assert_allclose(state.functional(form, u, problem=problem), wanted)
    assert a.value == t.value == clock.value == -7 and not u.x.array.any() and not g.x.array.any()
    some = np.array([7, 2])
    factors = Factors(
        record_of(state).factors.basis, record_of(state).factors.coefficients[:, some]
    )
    part = State(
        u.function_space, 0.5, factors, np.full(2, 0.5), Origin(record_of(problem).inputs, some)
    )
    np.testing.assert_allclose(part.functional(form, u), wanted[some])
    with pytest.raises(ValueError, match="problem="):
        state.functional(form, u)
    frozen = state.functional(form, u, fixed=[a, g, t, clock])
    np.testing.assert_allclose(frozen, -7 * (abs(left) + abs(right)) - 2 * 77)


def test_functional_on_subdomains(rod):
    _, state, u, *_ = rod
    msh = state.function_space.mesh

    def tagged(name, dim):
        """The entity in the fifth number i of the rod, or at its start, has the tag i."""
        entities = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        msh.topology.create_connectivity(dim, 1)
        values = (5 * mesh.compute_midpoints(msh, dim, entities)[:, 0] + 0.01).astype(np.int32)
        return ufl.Measure(name, msh, subdomain_data=mesh.meshtags(msh, dim, entities, values))

    def value(x):
        return COEFFICIENTS[0] + 0.5 + x * COEFFICIENTS[1] / 2

    dx, ds, dS = tagged("dx", 1), tagged("ds", 0), tagged("dS", 0)
    form = u * ufl.dx + u * ufl.dx(0) + u * dx((0, 4)) + 3 * u * dx(4, degree=3)
    wanted = value(0.5) + 0.4 * value(0.1) + 0.8 * value(0.9)
    form += u * ufl.ds(0) + u * ds(5) + u**2 * ds(5, degree=3)
    wanted += value(0) + value(1) + value(1) ** 2
    form += ufl.avg(u) * ufl.dS(1) + ufl.avg(u) * dS(3)
    np.testing.assert_allclose(state.functional(form, u), wanted + value(0.2) + value(0.6))
    with pytest.raises(ValueError, match="subdomain 5, but none has tags"):
        state.functional(u * ufl.ds(5) + u * dx(0), u)


def test_bad_functionals(rod):
    problem, state, u, g, *_ = rod
    other = fem.Function(state.function_space)
    fewer = state_of(state.function_space, [], np.zeros((0, 2)), np.full(2, 0.5))
    for call, text in [
        (lambda: state.functional(g * ufl.dx, u), "does not hold u"),
        (lambda: state.functional(tdb.Dt(u) * u * ufl.dx, u), "Dt"),
        (lambda: state.functional(u * other * ufl.dx, other, problem=problem), "unknown"),
        (lambda: fewer.functional(u * ufl.dx, u, problem=problem), "not this state's"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()
    with pytest.raises(TypeError, match="no test or trial"):
        state.functional(u * ufl.TestFunction(state.function_space) * ufl.dx, u)
