"""A weak term holds a constant as a strong one does, as far as double precision reaches."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from lines import constants, end_dofs, gap, line
from ufl import dot, ds, dx, grad

import dolfinx_tdbcur as tdb

SOLVERS = pytest.mark.parametrize("solver", [tdb.solve, tdb.solve_full])
VALUES = np.linspace(0.5, 2, 20)
# Long steps level all samples alike, so any error is large against their spread.
pytestmark = pytest.mark.filterwarnings("ignore:.*not small against the spread")


def graded(element=("Lagrange", 1)):
    """Return what `line` does, on cells that grow from 1e-7 at the left."""
    u, v, x = line(30, element)
    nodes = u.function_space.mesh.geometry.x[:, 0]
    nodes[:] = np.where(nodes > 0, 1e-7 ** (1 - nodes), 0)
    return u, v, x


def sealed(u, v, x, **options):
    """Return a problem whose content stays at 1.5 times `VALUES`."""
    (k,) = constants(u, 1.0)
    F = (tdb.Dt(u) * v + k * dot(grad(u), grad(v))) * dx
    return tdb.RandomProblem(F, u, samples={k: VALUES}, initial=k * (1 + x), **options)


@SOLVERS
def test_a_sealed_body_keeps_its_content(solver):
    u, v, x = graded()
    solution = solver(sealed(u, v, x), (0, 2e5), 1e5, scheme="be")
    error = gap(solution.final, np.tile(1.5 * VALUES, (31, 1)))
    assert error < (1e-4 if solver is tdb.solve else 1e-8)


@pytest.mark.parametrize("given", [{"snes_type": "ksponly"}, {"snes_rtol": 1e-2, "snes_max_it": 1}])
def test_one_solve_that_the_options_ask_for_is_refined(given):
    problem = sealed(*graded(), petsc_options=given)
    state = tdb.solve_full(problem, (0, 2e5), 1e5, scheme="be").final
    assert gap(state, np.tile(1.5 * VALUES, (31, 1))) < 1e-8


def test_factors_that_served_a_sample_at_rest_are_refined_for_the_next():
    u, v, x = graded()
    (slope,), slopes = constants(u, 0.0), np.array([1e-13, 1, 2])
    F = (tdb.Dt(u) * v + dot(grad(u), grad(v))) * dx
    problem = tdb.RandomProblem(F, u, samples={slope: slopes}, initial=1 + slope * x)
    state = tdb.solve_full(problem, (0, 1e3), 1e3, scheme="be").final
    assert gap(state.functional(u * dx, u), 1 + slopes / 2) < 1e-8


def test_a_weak_loss_with_no_slope_at_zero_does_not_pass_for_none():
    u, v, x = graded()
    (k,) = constants(u, 1.0)
    F = (dot(grad(u), grad(v)) + 1e-9 * u**3 * v - k * (x - 0.5) * v) * dx
    problem = tdb.RandomProblem(F, u, samples={k: [1.0]}, steady=True)
    with pytest.warns(tdb.AccuracyWarning, match="singular to working precision"):
        tdb.solve_full(problem)


@SOLVERS
def test_a_mass_below_round_off_is_reported(solver):
    with pytest.warns(tdb.AccuracyWarning, match="singular to working precision"):
        solution = solver(sealed(*graded()), (0, 1e14), 1e14, scheme="be")
    assert gap(solution.final, np.tile(1.5 * VALUES, (31, 1))) < 1e-4


@SOLVERS
def test_a_weak_loss_sets_the_level_of_a_steady_state(solver):
    u, v, _ = graded()
    k, loss = constants(u, 1.0, 1e-6)
    F = (k * dot(grad(u), grad(v)) - v) * dx + loss * k * u * v * ds
    state = solver(tdb.RandomProblem(F, u, samples={k: VALUES}, steady=True)).final
    X = u.function_space.tabulate_dof_coordinates()[:, 0]
    exact = np.outer(0.5e6 + X * (1 - X) / 2, 1 / VALUES)
    assert gap(state, exact) < (1e-4 if solver is tdb.solve else 1e-8)


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("cells", [12, 40])  # The finer has an LU precondition GMRES.
def test_a_plate_of_high_contrast_keeps_its_heat(solver, nonlinear, cells):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, cells, cells), ("Lagrange", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    (k, dt), x = constants(u, 1.0, 1.0), ufl.SpatialCoordinate(V.mesh)[0]
    conductivity = k * ufl.conditional(x < 0.5, 1e8, 1) * (1 + u**2 / 4 if nonlinear else 1)
    F = ((u - old) / dt * v + conductivity * dot(grad(u), grad(v))) * dx
    problem = tdb.RandomProblem(F, u, previous=old, dt=dt, samples={k: VALUES}, initial=k * (1 + x))
    heat = solver(problem, [0, 100, 300], None, outputs={"heat": u * dx}).outputs["heat"]
    assert gap(heat[-1], 1.5 * VALUES) < (1e-4 if solver is tdb.solve else 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.01, 100.0])
@pytest.mark.parametrize(
    ("cells", "given"), [(20, {}), (8, {"ksp_type": "gmres", "pc_type": "ilu"})]
)
def test_a_krylov_method_keeps_the_heat(cells, given, dt):
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, *[cells] * 3), ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    (k,) = constants(u, 1.0)
    F = (tdb.Dt(u) * v + k * ufl.conditional(x < 0.5, 1e8, 1) * dot(grad(u), grad(v))) * dx
    problem = tdb.RandomProblem(F, u, samples={k: [1.0]}, initial=1 + x, petsc_options=given)
    options = {"scheme": "be", "newton_tol": 1e-5, "outputs": {"heat": u * dx}}
    assert gap(tdb.solve_full(problem, (0, dt), dt, **options).outputs["heat"][-1], 1.5) < 1e-5


@pytest.mark.slow
@SOLVERS
def test_a_weakly_held_field_stands_beside_a_free_one(solver):
    parts = [basix.ufl.element("Lagrange", "interval", degree) for degree in (2, 1)]
    w, test, x = graded(basix.ufl.mixed_element(parts))
    (c, phi), (a, b), (k,) = ufl.split(w), ufl.split(test), constants(w, 1.0)
    F = (tdb.Dt(c) * a + k * c.dx(0) * a.dx(0) + (phi.dx(0) - k) * b.dx(0)) * dx
    initial = ufl.as_vector([k * (1 + x), 5])
    problem = tdb.RandomProblem(F, w, samples={k: VALUES}, initial=initial)
    found = solver(problem, (0, 2e5), 1e5, scheme="be").final.at([1.0])[:, 0]
    assert gap(found, np.outer(VALUES, [1.5, 0.5])) < 1e-4


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("given", [{}, {"snes_type": "ksponly"}])
def test_a_stiff_part_hangs_on_a_soft_one(solver, given):
    u, v, x = line(30, ("Lagrange", 2))
    (k,), V = constants(u, 1.0), u.function_space
    F = k * ufl.conditional(x > 0.5, 1e10, 1) * u.dx(0) * v.dx(0) * dx - x * v * ds
    bcs = [fem.dirichletbc(0.0, end_dofs(V, 0), V)]
    problem = tdb.RandomProblem(
        F, u, bcs=bcs, samples={k: VALUES}, steady=True, petsc_options=given
    )
    tips, rtol = solver(problem).final.at([1.0])[:, 0], 1e-4 if solver is tdb.solve else 1e-8
    np.testing.assert_allclose(tips, 0.5 / VALUES, rtol=rtol)


@pytest.mark.slow
@SOLVERS
def test_round_off_that_the_jacobian_amplifies_is_accepted_and_reported(solver):
    u, v, x = line(30, ("Lagrange", 2))
    (k,) = constants(u, 1.0)
    # The loads balance, so their round-off over the weak reaction sets the level.
    F = (k * u.dx(0) * v.dx(0) + 1e-10 * u * v - 1e3 * (ufl.exp(x) - np.e + 1) * v) * dx(degree=14)
    F += 1e5 * x * v.dx(0) * dx - 1e5 * (x * v * ds - v * dx)
    problem = tdb.RandomProblem(F, u, samples={k: VALUES}, steady=True)
    with pytest.warns(tdb.AccuracyWarning) as caught:
        ends = solver(problem).final.at([0.0, 1.0])
    assert any("nearly singular" in str(warning.message) for warning in caught)
    assert gap(ends[:, 1] - ends[:, 0], 1e3 * (1 - np.e + (np.e - 1) / 2 + 1) / VALUES) < 1e-3
