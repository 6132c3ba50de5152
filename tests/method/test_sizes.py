"""Samples of very different sizes, solutions that vanish, and values that must stay exact."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from trials import TRIALS

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import plain_loop

msh = mesh.create_unit_interval(MPI.COMM_SELF, 40)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, (x,) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
xi, wall, t = fem.Constant(msh, np.zeros(4)), fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)


def rod(count, *, held=0.0, span=0.5, dt=0.1):
    """Its inputs are the diffusivity, a source, the initial height, and a growth rate."""

    def form(rate):
        source = xi[1] * ufl.exp(-200 * (x - 0.7) ** 2) + xi[3] * u
        return ((rate - source) * v + xi[0] * u.dx(0) * v.dx(0)) * ufl.dx

    values = np.random.default_rng(0).uniform([0.005, 0.5, 0.5, 0], [0.06, 2, 2, 1], (count, 4))
    wall.value = held
    case = cases.Case(
        name="Rod", V=V, u=u, form=form, samples={xi: values}, t_span=(0, span), dt=dt, scheme="be",
        initial=wall + xi[2] * x * ufl.exp(-100 * (x - 0.3) ** 2),
        bcs=[fem.dirichletbc(wall, left, V)],
    )  # fmt: skip
    return case, values


def run(solver, case, weights=None, **options):
    return solver(case.problem(weights=weights), case.t_span, case.dt, scheme="be", **options)


def errors_by_sample(state, exact):
    sizes = np.linalg.norm(exact, axis=0)
    return np.linalg.norm(state.to_dense() - exact, axis=0) / np.maximum(sizes, np.median(sizes))


@pytest.mark.parametrize("count", [30, 200])
@pytest.mark.parametrize("inputs", [[1], [2], [1, 2]])
def test_huge_samples_leave_the_others_right(count, inputs):
    case, values = rod(count)
    values[[[7], [21]], inputs] *= [[1e30], [1e9]]
    exact = plain_loop(case)
    assert errors_by_sample(run(tdb.solve_full, case).final, exact).max() < 1e-13
    solution = run(tdb.solve, case, tol=1e-4)
    assert np.sqrt(np.mean(errors_by_sample(solution.final, exact) ** 2)) < 1e-4
    assert solution.final.rank < 20


def test_sizes_that_spread_over_many_decades():
    case, values = rod(200)
    values[:, 1:3] *= np.random.default_rng(1).lognormal(0, 8, (200, 2))
    solution = run(tdb.solve, case, tol=1e-4)
    assert np.sqrt(np.mean(errors_by_sample(solution.final, plain_loop(case)) ** 2)) < 1e-4


def test_the_weighted_norm_holds_where_most_nodes_are_huge_and_weigh_nothing():
    case, values = rod(100)
    weights = np.where(np.arange(100) < 30, 1, 1e-30)
    values[30:, 1] *= 1e10
    exact, state = plain_loop(case), run(tdb.solve, case, weights, tol=1e-4).final
    squares = [np.sum(array**2, axis=0) @ weights for array in (state.to_dense() - exact, exact)]
    assert np.sqrt(squares[0] / squares[1]) < 1e-4


@pytest.mark.parametrize(("solver", "tol"), [(tdb.solve, 1e-4), (tdb.solve_full, 1e-11)])
def test_decay_through_the_least_numbers_to_zero(solver, tol):
    case, values = rod(12, span=12, dt=0.1)
    values[:, 1], values[:, 3] = 0, -1e4 * (1 + 0.01 * values[:, 3])
    states = run(solver, case, save_every=20).states
    assert errors_by_sample(states[1], plain_loop(case, t_span=(0, 2))).max() < 3 * tol
    assert np.abs(states[-1].to_dense()).max() < 1e-280


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"rank": 4, "witnesses": 0}])
def test_deterministic_dirichlet_values_are_exact_in_every_state(options):
    case, _ = rod(100, held=0.3)
    right = fem.locate_dofs_geometrical(V, lambda x: x[0] > 1 - 1e-9)
    case.t, case.dirichlet = t, [(wall + ufl.sin(t), right, None)]
    solution = run(tdb.solve, case, save_every=1, **options)
    assert solution.final.rank == options.get("rank", solution.final.rank)
    for state in solution.states:
        np.testing.assert_allclose(state.at([0, 1]) - [0, np.sin(state.t)], 0.3, rtol=1e-14)


def test_more_species_than_dolfinx_has_block_sizes_for():
    W = fem.functionspace(msh, ("Lagrange", 1, (11,)))
    w, rates = fem.Function(W), np.linspace(1, 2, 12)
    F = ufl.inner(tdb.Dt(w) + wall * w, ufl.TestFunction(W)) * ufl.dx
    problem = tdb.RandomProblem(F, w, samples={wall: rates}, initial=1.0)
    state = tdb.solve(problem, (0, 1), 1.0, scheme="be").final
    np.testing.assert_allclose(state.to_dense() * (1 + rates), 1, rtol=1e-4)


@pytest.mark.parametrize("name", ["crossing", "lagging", "ignition", "spent"])
def test_fields_that_pass_through_zero_or_span_many_decades(name):
    trial = TRIALS[name]()
    assert trial.error(trial.solve()) < 1e-3


def test_full_solves_pass_through_zero():
    trial = TRIALS["crossing"]()
    found = tdb.solve_full(trial.problem or trial.case.problem(), (0, 0.7), 0.05, scheme="be")
    assert trial.error(found) < 1e-10
