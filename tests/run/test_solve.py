"""The interface of a run, against the plain loop."""

import dataclasses
import subprocess
import sys
import tracemalloc
import warnings

import launcher
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import SCHEMES, plain_loop, relative_errors


def error(case, solution, exact):
    return relative_errors(case.V, solution.final.to_dense(), exact).max()


@pytest.fixture(scope="module")
def heat():
    case = cases.heat(8, 40)
    return case, case.problem(), plain_loop(case)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_equals_the_plain_loop(scheme):
    case = cases.heat_dirichlet(6, 30)
    exact, problem = plain_loop(case, scheme=scheme), case.problem()
    full = tdb.solve_full(problem, case.t_span, case.dt, scheme=scheme, samples=[7, 2])
    assert error(case, full, exact[:, [7, 2]]) < 1e-10
    assert full.column_solves == 20
    solution = tdb.solve(problem, case.t_span, case.dt, scheme=scheme, tol=1e-5)
    assert error(case, solution, exact) < 1e-5


def test_a_fixed_rank_from_a_deterministic_start(heat):
    case, problem, exact = heat
    solution = tdb.solve(problem, case.t_span, case.dt, rank=10)
    assert solution.final.rank == 10
    assert solution.column_solves == 10 * (10 + 4)
    assert error(case, solution, exact) < 3e-4
    assert 0.2 < solution.error_estimate / error(case, solution, exact) < 5


@pytest.mark.parametrize(
    "options", [{"rank": 9}, {"rank": 500}, {"rank": tdb.RankBand(1e-9, 1e-8)}, {}]
)
@pytest.mark.parametrize("power", [0.0, 1.0])
def test_a_rank_above_the_true_one_is_harmless(options, power):
    case = cases.heat(6, 20)
    (xi,), v, u = case.samples, ufl.TestFunction(case.V), case.u
    source = fem.Constant(case.V.mesh, power) * xi[0]

    def form(rate):
        return ((rate - source) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx

    case = dataclasses.replace(case, form=form, initial=0 * case.initial)
    solution = tdb.solve(case.problem(), case.t_span, case.dt, **options)
    slack = 1e-9 if options else 1e-5 * power  # The default promises only its tol.
    np.testing.assert_allclose(solution.final.to_dense(), plain_loop(case), atol=slack)
    assert np.isfinite(solution.final.std().x.array).all()


def test_statistics_are_those_of_the_dense_matrix(heat):
    case, _, _ = heat
    weights = np.random.default_rng(0).uniform(-0.2, 1, 40)
    state = tdb.solve(case.problem(weights=weights), (0, 0.1), 0.05, tol=1e-5).final
    dense, weights = state.to_dense(), weights / weights.sum()
    variance = (dense - (dense @ weights)[:, None]) ** 2 @ weights
    np.testing.assert_allclose(state.mean().x.array, dense @ weights, atol=1e-14)
    np.testing.assert_allclose(state.variance().x.array, variance, atol=1e-15)
    np.testing.assert_allclose(state.std().x.array ** 2, variance, atol=1e-15)
    np.testing.assert_allclose(state.sample(-3).x.array, dense[:, 37], atol=1e-14)
    left, values, _ = np.linalg.svd(dense)
    np.testing.assert_allclose(state.singular_values, values[: state.rank], rtol=1e-8)
    assert abs(state.mode(2).x.array @ left[:, 2]) == pytest.approx(1)
    with pytest.raises(IndexError, match="no sample 40"):
        state.sample(40)


def test_saved_times_callback_and_stepper(heat):
    _, problem, _ = heat
    seen = []
    solution = tdb.solve(problem, (1.0, 1.25), 0.06, save_every=2, callback=seen.append)
    np.testing.assert_allclose(solution.times, [1.0, 1.1, 1.2, 1.25])
    np.testing.assert_allclose([state.t for state in seen], [1.05, 1.1, 1.15, 1.2, 1.25])
    stepper = tdb.Stepper(problem, (1.0, 1.25), 0.06)
    while not stepper.done:
        state = stepper.advance()
    np.testing.assert_array_equal(state.to_dense(), solution.final.to_dense())
    with pytest.raises(RuntimeError, match="reached its end"):
        stepper.advance()
    assert "40 samples, 5 steps" in str(solution)


def test_a_solve_leaves_the_users_objects_alone():
    case = cases.heat_dirichlet(6, 30)
    (xi,) = case.samples
    case.u.x.array[:], xi.value[:], case.t.value = 3.0, 4.0, 5.0
    tdb.solve(case.problem(), (0, 0.1), 0.05)
    assert {*case.u.x.array, *xi.value, float(case.t)} == {3.0, 4.0, 5.0}


def test_every_kind_of_initial_data(heat):
    case, problem, exact = heat
    function = fem.Function(case.V)
    function.interpolate(lambda x: np.sin(np.pi * x[0] / 2))
    dense = np.repeat(function.x.array[:, None], 40, axis=1)
    for initial in (function, dense, lambda x: np.sin(np.pi * x[0] / 2)):
        other = dataclasses.replace(case, initial=initial).problem()
        assert error(case, tdb.solve(other, case.t_span, case.dt), exact) < 1e-4
    half = tdb.solve(problem, (0, 0.25), case.dt, tol=1e-6).final
    rest = dataclasses.replace(case, initial=half).problem()
    assert error(case, tdb.solve(rest, (0.25, 0.5), case.dt, tol=1e-6), exact) < 2e-6


def test_initial_factors_of_a_nonlinear_expression():
    case = cases.heat(12, 3000)
    (xi,), x = case.samples, ufl.SpatialCoordinate(case.V.mesh)
    case.initial = ufl.exp(-((x[0] - 0.5 - 0.3 * xi[0]) ** 2) / 0.05 + xi[1] * x[1])
    X, values = case.V.tabulate_dof_coordinates()[:, :, None], case.samples[xi].T
    exact = np.exp(-((X[:, 0] - 0.5 - 0.3 * values[0]) ** 2) / 0.05 + values[1] * X[:, 1])
    state = tdb.Stepper(case.problem(), (0, 1), 0.5, tol=1e-6).state
    assert relative_errors(case.V, state.to_dense(), exact).max() < 1e-6


def test_memory_is_far_below_the_dense_matrix():
    problem = cases.burgers(4000, 50_000).problem()
    tracemalloc.start()
    tdb.solve(problem, (0, 0.02), 0.01, scheme="be", rank=5, witnesses=0).final.std()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * 4000 * 50_000


def test_a_time_that_nothing_reads_is_reported(heat):
    case = dataclasses.replace(heat[0], t=fem.Constant(heat[0].V.mesh, 0.0))
    with pytest.warns(UserWarning, match="Nothing reads") as caught:
        case.problem()
    assert caught[0].category is UserWarning
    case.bcs = [fem.dirichletbc(case.t, np.array([0], dtype=np.int32), case.V)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        case.problem()


def test_dt_works_when_imported_after_a_form_was_compiled():
    script = """
from benchmarks import cases
from dolfinx import fem
case = cases.heat(3, 6)
fem.form(case.form(case.u))
import dolfinx_tdbcur as tdb
print(tdb.solve(case.problem(), (0, 0.1), 0.05).final.t)
"""
    output = subprocess.check_output([sys.executable, "-c", script], env=launcher.ENVIRONMENT)
    assert output.strip() == b"0.1"
