"""The meaning of Dt, the orders of the schemes, and users' Jacobians."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from form_zoo import darcy

import dolfinx_tdbcur as tdb
from benchmarks.cases import Case
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur import Dt

VALUES = np.random.default_rng(0).uniform(0.5, 1.5, 40)
MIDPOINT = ([[0.5]], [1.0])


@pytest.fixture(scope="module")
def odes():
    """One ODE for each way to write Dt, and their solutions at t = 1."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    V = fem.functionspace(msh, ("DG", 0, (6,)))
    u, t, xi = fem.Function(V), fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    c, rate = ufl.variable(u[2]), Dt(u[4])
    equations = [
        Dt(u[0] ** 3) - xi,
        Dt((1 + t**2) * u[1]) - xi,
        Dt(ufl.diff(ufl.exp(c), c)) - xi,
        ufl.split(Dt(u))[3] - Dt(xi * ufl.sin(t)),
        ufl.diff(rate**2 / 2, rate) + xi * u[4],
        (1 + u[5] ** 2) * Dt(xi * u)[5] - Dt(t),
    ]
    F = ufl.dot(ufl.as_vector(equations), ufl.TestFunction(V)) * ufl.dx(degree=0)
    q = 1.5 * (4 / 3 + 1 / VALUES)  # Cardano's formula, for u + u^3 / 3 = 4 / 3 + t / xi.
    exact = [
        np.cbrt(1 + VALUES),
        (1 + VALUES) / 2,
        np.log(np.e + VALUES),
        1 + VALUES * np.sin(1),
        np.exp(-VALUES),
        np.cbrt(q + np.hypot(q, 1)) + np.cbrt(q - np.hypot(q, 1)),
    ]
    return tdb.RandomProblem(F, u, t=t, samples={xi: VALUES}, initial=1.0), np.array(exact)


@pytest.mark.parametrize(("scheme", "order"), [("am2", 2), ("dirk3", 3), (MIDPOINT, 2)])
def test_dt_of_expressions_converges_to_the_closed_forms(odes, scheme, order):
    problem, exact = odes
    errors = []
    for dt in (1 / 20, 1 / 40):
        state = tdb.solve_full(problem, (0, 1), dt, scheme=scheme, samples=[0, 1]).final
        errors.append(np.abs(state.to_dense() - exact[:, :2]).max(axis=1))
    assert errors[1].max() < 1e-3
    # As wholes, the first three are exact; the midpoint rule has the chain rule.
    whole = 0 if scheme is MIDPOINT else 3
    assert errors[1][:whole].max(initial=0) < 1e-13
    assert np.log2(errors[0] / errors[1])[whole:].min() > order - 0.2


def test_dt_of_expressions_at_the_rows(odes):
    problem, exact = odes
    solution = tdb.solve(problem, (0, 1), 0.1, scheme="dirk4", tol=1e-6)
    assert solution.history[-1].rows > 0
    np.testing.assert_allclose(solution.final.to_dense(), exact, rtol=1e-5)


@pytest.fixture(scope="module")
def manufactured():
    """A heat equation whose solution P2 holds exactly, so that all the error is the scheme's."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 3)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
    t, xi = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    g = (1 + xi * x**2) * ufl.exp(t)
    F = (Dt(u) - Dt(g) + 0.02 * g.dx(0).dx(0)) * v * ufl.dx + 0.02 * u.dx(0) * v.dx(0) * ufl.dx
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] % 1, 0))
    bcs = [tdb.DirichletBC(g, ends)]
    exact = (1 + np.outer(V.tabulate_dof_coordinates()[:, 0] ** 2, VALUES)) * np.e
    options = {"t": t, "samples": {xi: VALUES}, "initial": g, "bcs": bcs}
    problems = [tdb.RandomProblem(F, u, J=J, **options) for J in (None, ufl.derivative(F, u))]
    return problems, exact, ends


@pytest.mark.parametrize("scheme", ["be", "am2", "bdf2", "bdf3", "bdf4", "dirk2", "dirk3", "dirk4"])
def test_moving_dirichlet_data_keep_the_order(manufactured, scheme):
    (problem, _), exact, ends = manufactured
    errors = []
    for dt in (1 / 16, 1 / 32):
        dense = tdb.solve(problem, (0, 1), dt, scheme=scheme, tol=1e-12).final.to_dense()
        np.testing.assert_allclose(dense[ends], exact[ends], rtol=1e-11)
        errors.append(np.abs(dense - exact).max())
    order = 1 if scheme == "be" else int(scheme[-1])
    assert np.log2(errors[0] / errors[1]) > order - 0.3


def test_a_linear_problem_takes_one_iteration(manufactured):
    for problem in manufactured[0]:
        for step in tdb.solve(problem, (0, 0.3), 0.1).history:
            assert (step.column_iterations, step.row_iterations) == (1, 1)


@pytest.mark.parametrize("scheme", ["am2", MIDPOINT])
def test_a_scheme_that_cannot_keep_a_constraint_refuses_it(scheme):
    with pytest.raises(ValueError, match="stiffly accurate"):
        tdb.solve(darcy().problem(), (0, 1), 0.1, scheme=scheme)


@pytest.fixture(scope="module")
def nonlinear():
    """A form with Dt of an expression, also under a gradient."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 30)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, xi = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)

    def with_rate(w):
        flux = 0.01 * w.dx(0) + 0.1 * xi * (1 + u**2) * u.dx(0)
        return ((w - 3) * v + flux * v.dx(0)) * ufl.dx(degree=2)

    case = Case(
        name="Enthalpy", V=V, u=u, form=with_rate, stored=u + u**3,
        samples={xi: VALUES}, initial=ufl.cos(3 * ufl.SpatialCoordinate(msh)[0]), t_span=(0, 0.3),
        dt=0.1,
    )  # fmt: skip
    return case, plain_loop(case)


def jacobian(case, kind):
    u, du, v = case.u, ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    (xi,) = case.samples
    if kind == "ufl.derivative":
        return ufl.derivative(case.form(Dt(case.stored)), u)
    w = Dt((1 + 3 * u**2) * du)
    flux = 0.1 * xi * (1 + u**2) * du.dx(0)
    if kind == "Picard":
        flux *= fem.Constant(case.V.mesh, 1.05)  # A constant that F does not hold.
    else:
        flux += 0.2 * xi * u * du * u.dx(0)
    mass = 0 if kind == "without mass" else w * v + 0.01 * w.dx(0) * v.dx(0)
    return (mass + flux * v.dx(0)) * ufl.dx(degree=2)


@pytest.mark.parametrize("kind", ["ufl.derivative", "by hand", "without mass", "Picard"])
def test_a_users_jacobian_keeps_the_answer(nonlinear, kind):
    case, exact = nonlinear
    problem = case.problem(J=jacobian(case, kind))
    solution = tdb.solve(problem, case.t_span, case.dt, tol=1e-6)
    assert relative_errors(case.V, solution.final.to_dense(), exact).max() < 1e-6
    assert solution.history[-1].columns < len(VALUES) / 2

    def iterations(J):
        newton = case.problem(J=J, petsc_options={"snes_rtol": 1e-12})
        return tdb.solve_full(newton, (0, 0.1), 0.1, samples=[0]).history[0].column_iterations

    assert (iterations(jacobian(case, kind)) > iterations(None)) == (kind == "Picard")
