"""Data that a form reads: random fields, changing coefficients, tags, and the mesh itself."""

import dataclasses

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from form_zoo import shuffled, side_dofs, tags_by
from oracles.rows import assert_rows_match

import dolfinx_tdbcur as tdb
from benchmarks.cases import Case
from benchmarks.plain_loop import plain_loop, relative_errors

VALUES = np.random.default_rng(0).uniform(-1, 1, (40, 2))


def rod():
    """Return a heat equation, with its conductivity and its source."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 40)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, xi = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, np.zeros(2))
    log_k, source = fem.Function(fem.functionspace(msh, ("DG", 0))), fem.Function(V)

    def form(rate):
        flux = 0.1 * ufl.exp(log_k + 0.3 * xi[0]) * u.dx(0)
        return ((rate - source) * v + flux * v.dx(0)) * ufl.dx(degree=2)

    case = Case(
        name="Rod", V=V, u=u, form=form, samples={xi: VALUES},
        initial=ufl.cos(3 * ufl.SpatialCoordinate(msh)[0]), t_span=(0, 0.2), dt=0.05,
    )  # fmt: skip
    return case, log_k, source


def function(V, values):
    f = fem.Function(V)
    f.interpolate(values)
    return f


def assert_meets_tol(case, solution, exact):
    assert relative_errors(case.V, solution.final.to_dense(), exact).max() < 1e-5
    assert solution.history[-1].columns < len(VALUES) / 2


def solve(case):
    return tdb.solve(case.problem(), case.t_span, case.dt, scheme=case.scheme, tol=1e-5)


def random_field(V, mean):
    """Return a random field, and its DOFs for every sample."""
    modes = [function(V, lambda x, k=k: 0.3 * np.cos(k * x[0])) for k in (2, 5)]
    dense = mean + np.column_stack([mode.x.array for mode in modes]) @ VALUES.T
    return tdb.RandomField(modes, VALUES, mean=mean), dense


def one_by_one(case, dense):
    """The plain loop, with some functions set to their own values for each sample."""

    def update(_):
        (sample,) = np.flatnonzero(VALUES[:, 0] == next(iter(case.samples)).value[0])
        for f, values in dense.items():
            f.x.array[:] = values[:, sample]

    exact = plain_loop(dataclasses.replace(case, update=update))
    for f in dense:
        f.x.array[:] = 0
    return exact


@pytest.mark.parametrize("stated", ["dirichletbc", "DirichletBC"])
def test_random_fields_as_coefficient_boundary_value_and_initial_data(stated):
    case, log_k, _ = rod()
    wall, dofs = fem.Function(case.V), side_dofs(case.V, 0, 1)
    (conductivity, k), (profile, g) = (
        random_field(log_k.function_space, 0.2),
        random_field(case.V, 1),
    )
    case.bcs, case.initial = [fem.dirichletbc(wall, dofs)], g
    exact = one_by_one(case, {log_k: k, wall: g})
    case.samples |= {log_k: conductivity, wall: profile}
    case.initial = profile
    if stated == "DirichletBC":
        case.bcs, case.dirichlet, case.initial = [], [(wall, dofs, None)], wall
    assert_meets_tol(case, solve(case), exact)


def test_a_view_of_a_random_function_as_a_boundary_value():
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    V = fem.functionspace(msh, basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2))
    u, g, mode = (fem.Function(V) for _ in range(3))
    mode.x.array[:] = np.arange(10)
    dofs = side_dofs(V.sub(1), 0, 1)
    problem = tdb.RandomProblem(
        ufl.inner(tdb.Dt(u) - g, ufl.TestFunction(V)) * ufl.dx, u, initial=u,
        samples={g: tdb.RandomField([mode], VALUES[:, 0])},
        bcs=[fem.dirichletbc(g.sub(1), [dofs, dofs], V.sub(1))],
    )  # fmt: skip
    dense = tdb.solve_full(problem, (0, 0.1), 0.1).final.to_dense()
    np.testing.assert_allclose(dense[dofs], np.outer(dofs, VALUES[:, 0]), atol=1e-12)


@pytest.mark.parametrize("scheme", ["dirk2", "am2"])
def test_update_changes_the_operator_the_source_and_a_boundary_value(scheme):
    case, log_k, source = rod()
    wall = fem.Function(case.V)

    def update(t):
        log_k.x.array[:], source.x.array[:], wall.x.array[:] = 5 * t, np.cos(9 * t), 1 - t

    case.update, case.scheme = update, scheme
    case.bcs = [fem.dirichletbc(wall, side_dofs(case.V, 0, 0))]
    assert_meets_tol(case, solve(case), plain_loop(case))


def test_a_stepper_loop_changes_data():
    case, log_k, source = rod()
    wall = fem.Constant(case.V.mesh, 1.0)
    case.bcs = [fem.dirichletbc(wall, side_dofs(case.V, 0, 0), case.V)]
    stepper, plain = tdb.Stepper(case.problem(), case.t_span, case.dt, tol=1e-5), case
    while not stepper.done:
        t = stepper.t
        log_k.x.array[:], source.x.array[:], wall.value = 5 * t, np.cos(9 * t), 1 - t
        stepper.advance()
        plain = dataclasses.replace(case, initial=plain_loop(plain, t_span=(t, stepper.t)))
    assert_meets_tol(case, stepper.solution, plain.initial)


def test_the_unknown_as_initial_data_and_a_callable_that_reads_the_time():
    case, _, _ = rod()
    exact = plain_loop(case, t_span=(3, 3.2))
    case.u.interpolate(lambda x: np.cos(3 * x[0]))
    case.t_span, t = (3, 3.2), fem.Constant(case.V.mesh, 0.0)
    for start in ({"initial": case.u}, {"initial": lambda x: np.cos(t.value * x[0]), "t": t}):
        assert_meets_tol(case, solve(dataclasses.replace(case, **start)), exact)


def test_a_mesh_may_move_between_runs_but_not_within_one():
    case, _, _ = rod()
    x, nodes = ufl.SpatialCoordinate(case.V.mesh), case.V.mesh.geometry.x
    case.dirichlet = [(ufl.cos(3 * x[0]), side_dofs(case.V, 0, 1), None)]
    problem = case.problem()
    stepper = tdb.Stepper(problem, case.t_span, case.dt)
    stepper.advance()
    nodes[:, 0] *= 1 + nodes[:, 0]
    with pytest.raises(ValueError, match="mesh moved"):
        stepper.advance()
    assert_meets_tol(case, tdb.solve(problem, case.t_span, case.dt, tol=1e-5), plain_loop(case))


def test_no_integral_on_a_subdomain_is_lost():
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 30)
    V = fem.functionspace(msh, ("DG", 0))
    u, v, xi = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, np.zeros(2))
    cells = tags_by(msh, 1, lambda x: 1 + 3 * x[0])
    dx = ufl.dx(subdomain_data=cells)
    F = tdb.Dt(u) * v * ufl.dx - xi[0] * v * ufl.dx(1, degree=3) - xi[1] * v * dx((1, 2), degree=2)
    F -= 2 * v * dx(2, degree=4) + 2 * v * dx(3, degree=4)
    solution = tdb.solve(tdb.RandomProblem(F, u, samples={xi: VALUES}, initial=u), (0, 1), 0.5)
    rates = np.array([VALUES.sum(axis=1), VALUES[:, 1] + 2, np.full(len(VALUES), 2.0)])
    assert solution.history[-1].rows > 0
    np.testing.assert_allclose(solution.final.to_dense(), rates[cells.values - 1], atol=1e-10)


def test_one_sided_terms_on_facets_of_any_orientation():
    msh = shuffled(mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1), MPI.COMM_SELF)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, xi = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, np.zeros(2))
    flux = ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))("-") * u("-") * ufl.avg(ufl.FacetArea(msh))

    def form(rate):
        return xi[0] * rate * v * ufl.ds(degree=2) + flux * v("+") * ufl.dS(degree=2)

    case = dataclasses.replace(rod()[0], V=V, u=u, form=form, samples={xi: VALUES})
    assert_rows_match(case, np.arange(12))


def test_a_coefficient_in_the_real_space():
    case, _, _ = rod()
    try:
        mean = fem.Function(fem.functionspace(case.V.mesh, basix.ufl.real_element("interval", ())))
    except (AttributeError, NotImplementedError, TypeError, RuntimeError):
        pytest.skip("this DOLFINx has no real space")
    mean.x.array[:], form = 0.7, case.form
    case.form = lambda rate: form(rate) + mean * case.u * ufl.TestFunction(case.V) * ufl.dx
    assert_rows_match(case)
