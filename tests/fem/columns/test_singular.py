"""A free constant is solved for with its mean at zero; any other singular Jacobian is named."""

import dataclasses

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from lines import constants, line
from ufl import div, grad, inner

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import plain_loop, relative_errors

SOLVERS = pytest.mark.parametrize("solver", [tdb.solve, tdb.solve_full])


def centred(V, states):
    """Subtract the mean of the last field, by plain DOLFINx."""
    test = ufl.TestFunctions(V)[-1]
    weights = fem.assemble_vector(fem.form(test * ufl.dx))
    weights.scatter_reverse(la.InsertMode.add)
    weights = weights.array[: len(states)]
    return states - np.outer(weights > 0, V.mesh.comm.allreduce(weights @ states))


def cavity(comm=MPI.COMM_SELF):
    """Return a driven cavity, and its exact states."""
    msh = mesh.create_unit_square(comm, 5, 5)
    parts = [basix.ufl.element("P", "triangle", *k) for k in ((2,), (1,))]
    parts[0] = basix.ufl.blocked_element(parts[0], (2,))
    V = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    w, (v, q), x = fem.Function(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(msh)
    (u, p), nu = ufl.split(w), fem.Constant(msh, 1.0)

    def form(rate):
        inertia = ufl.as_vector([rate[0], rate[1]]) + grad(u) * u
        return (inner(inertia, v) + nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * ufl.dx

    msh.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V.sub(0), 1, mesh.exterior_facet_indices(msh.topology))
    lid = ufl.as_vector([x[1] ** 8 * ufl.sin(np.pi * x[0]), 0])
    case = cases.Case(
        name="Cavity", V=V, u=w, form=form, samples={nu: np.linspace(0.02, 0.1, 30)}, scheme="be",
        initial=ufl.as_vector([0, 0, 5 + x[0]]), dirichlet=[(lid, walls, V.sub(0))],
        t_span=(0, 0.2), dt=0.1,
    )  # fmt: skip
    corner = mesh.locate_entities_boundary(msh, 0, lambda x: x[0] + x[1] < 1e-9)
    msh.topology.create_connectivity(0, 2)
    pin = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 0, corner), V.sub(1))
    return case, centred(V, plain_loop(dataclasses.replace(case, bcs=[pin])))


@SOLVERS
def test_an_enclosed_flow_gets_a_pressure_of_mean_zero(solver):
    case, exact = cavity()
    state = solver(case.problem(), case.t_span, case.dt, scheme="be").final
    assert relative_errors(case.V, state.to_dense(), exact).max() < 1e-4


class Potential:
    """A charge that decays at a random rate, and its potential, which may leak at the ends."""

    msh = mesh.create_unit_interval(MPI.COMM_SELF, 16)
    V = fem.functionspace(msh, ("Lagrange", 3, (2,)))
    w, (a, b), (x,) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    k, t, leak = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    F = ((tdb.Dt(w[0]) + k * w[0]) * a + w[1].dx(0) * b.dx(0) - w[0] * b) * ufl.dx
    F += ufl.conditional(t > 0.15, leak, 0.0) * w[1] * b * ufl.ds
    rates = np.linspace(1, 2, 20)

    @classmethod
    def run(cls, solver, *, net=0.0, leak=0.0):
        """Return the potential over the charge's amplitude, at x = 0 and x = 1."""
        cls.leak.value = leak
        initial = ufl.as_vector([net + ufl.cos(np.pi * cls.x), 0])
        problem = tdb.RandomProblem(
            cls.F, cls.w, samples={cls.k: cls.rates}, initial=initial, t=cls.t
        )
        state = solver(problem, (0, 0.3), 0.1, scheme="be").final
        return state.at([0.0, 1.0])[:, :, 1] * (1 + 0.1 * cls.rates[:, None]) ** 3 * np.pi**2


@SOLVERS
def test_a_potential_floats_only_while_nothing_holds_it(solver):
    np.testing.assert_allclose(Potential.run(solver) / [1, -1], 1, rtol=2e-4)
    np.testing.assert_allclose(Potential.run(solver, leak=2.0) / [1, -1], 1 / 2, rtol=2e-4)


@SOLVERS
def test_data_that_do_not_balance_are_reported(solver):
    with pytest.warns(tdb.AccuracyWarning, match="singular.*do not balance"):
        found = Potential.run(solver, net=0.5)
    np.testing.assert_allclose(found / [1, -1], 1, rtol=2e-4)


@SOLVERS
@pytest.mark.parametrize("load", [0.0, 1.0])
def test_any_other_singular_jacobian_is_named(solver, load):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("Lagrange", 1, (2,)))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    k, torque = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, load)
    stress = ufl.sym(grad(tdb.Dt(u) + k * u)) - ufl.Identity(2)  # The body is free to turn.
    F = (inner(stress, grad(v)) - torque * (x[1] - 0.5) * v[0]) * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={k: np.linspace(1, 2, 20)}, initial=0.0)
    with pytest.raises(tdb.SampleError, match="Jacobian is singular") as caught:
        solver(problem, (0, 1), 0.5)
    assert "smaller dt" not in str(caught.value)


@pytest.mark.parametrize("newton_tol", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("options", [{}, {"snes_linesearch_type": "bt"}, {"snes_type": "newtontr"}])
def test_a_least_residual_that_is_no_root_is_not_taken_for_one(options, newton_tol):
    u, v, _ = line(2)
    (a,) = constants(u, 0.9)
    F = (tdb.Dt(u) - a * u**2) * v * ufl.dx  # A step from 1 is u = 1 + 0.45 u^2.
    problem = tdb.RandomProblem(F, u, samples={a: [0.9]}, initial=1.0, petsc_options=options)
    with pytest.raises((tdb.SampleError, tdb.AccuracyWarning)):
        tdb.solve_full(problem, (0, 0.5), 0.5, scheme="be", newton_tol=newton_tol)


@pytest.mark.slow
def test_a_level_on_which_the_coefficients_depend_is_not_shifted():
    u, v, x = line(8, ("Lagrange", 2))
    (k,) = constants(u, 1.0)
    F = ((1 + u**2) * u.dx(0) * v.dx(0) - k * (x - 0.5) * v) * ufl.dx
    with pytest.warns(tdb.AccuracyWarning, match="one solution of many"):
        state = tdb.solve_full(tdb.RandomProblem(F, u, samples={k: [12.0]}, steady=True)).final
    ends = state.at([0.0, 1.0])[0]
    assert np.diff(ends + ends**3 / 3) == pytest.approx(1.0, rel=1e-4)


@SOLVERS
def test_such_a_level_is_named_if_newton_fails(solver):
    u, v, x = line(8)
    (k,) = constants(u, 1.0)
    # The loads balance, but exp(-u) must fall by k / 12, which it cannot do from 1.
    F = (ufl.exp(-u) * u.dx(0) * v.dx(0) - k * (x - 0.5) * v) * ufl.dx
    with pytest.raises(tdb.SampleError, match=r"singular.*holds in place"):
        solver(tdb.RandomProblem(F, u, samples={k: [50.0, 60.0]}, steady=True))


def test_a_free_constant_is_not_blamed_for_another_field():
    w, test, _ = line(4, ("Lagrange", 1, (2,)))
    (k,) = constants(w, 1.0)
    F = ((ufl.exp(w[0]) + k) * test[0] + (w[1].dx(0) - w[0]) * test[1].dx(0)) * ufl.dx
    with pytest.raises(tdb.SampleError) as caught:
        tdb.solve_full(tdb.RandomProblem(F, w, samples={k: [1.0]}, steady=True))
    assert "singular" not in str(caught.value)
