"""Listed times, uneven steps and `stepper.dt`."""

import numpy as np
import pytest
import ufl
from lines import constants, gap, line

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import SCHEMES, plain_loop
from dolfinx_tdbcur.fem.forms import terms

UNEVEN = np.cumsum([0, 0.02, 0.05, 0.03, 0.03, 0.08, 0.04, 0.06])


@pytest.fixture(scope="module")
def heat():
    case = cases.heat_dirichlet(6, 30)
    return case, case.problem()


def test_listed_times_are_hit_exactly_and_kept(heat):
    case, problem = heat
    times = [0.0, 0.1 / 3, 0.1, 0.33]
    solution = tdb.solve(problem, times, 0.05, tol=1e-5)
    assert solution.times.tolist() == times
    steps = np.r_[0, 0.1 / 3, 0.2 / 3, np.linspace(0.1, 0.33, 6)]
    np.testing.assert_allclose(solution.step_times, steps)
    exact = plain_loop(case, times=steps, all_states=True)
    for state, number in zip(solution.states, (0, 1, 3, 8), strict=True):
        assert gap(state, exact[number]) < 1e-5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_uneven_steps_equal_the_plain_loop(heat, scheme):
    case, problem = heat
    exact = plain_loop(case, scheme=scheme, times=UNEVEN)
    full = tdb.solve_full(problem, UNEVEN, None, scheme=scheme, samples=[4])
    assert gap(full.final, exact[:, [4]]) < 1e-10
    assert gap(tdb.solve(problem, UNEVEN, None, scheme=scheme, tol=1e-5).final, exact) < 1e-5
    assert gap(tdb.solve(problem, UNEVEN, None, scheme=scheme, rank=14).final, exact) < 1e-4


@pytest.mark.parametrize("order", [2, 3, 4])
def test_bdf_keeps_its_order_on_uneven_steps(order):
    u, v, _ = line(1, ("DG", 0))
    (k,) = constants(u, 1)
    F = (tdb.Dt(u) + k * u**2) * v * ufl.dx
    problem, errors = tdb.RandomProblem(F, u, samples={k: [1.0]}, initial=1.0), []
    for repeats in (16, 32):
        times = np.cumsum([0, *[1, 1.3, 0.7] * repeats]) / (3 * repeats)
        state = tdb.solve_full(problem, times, None, scheme=f"bdf{order}").final
        errors.append(abs(state.to_dense().item() - 1 / 2))
    assert np.log2(errors[0] / errors[1]) > order - 0.3


def test_bdf_does_not_magnify_errors_at_a_jump_in_the_step(heat):
    times = [0, 0.05, 0.05 + 1e-9, 0.1, 0.15, 0.2]
    exact = plain_loop(heat[0], dt=0.01, t_span=(0, 0.2))
    assert gap(tdb.solve(heat[1], times, None, scheme="bdf2", tol=1e-3).final, exact) < 0.02


@pytest.mark.parametrize("scheme", ["dirk2", "bdf3"])
def test_a_new_dt_holds_from_the_next_step_and_compiles_nothing(heat, scheme, monkeypatch):
    case, problem = heat
    stepper = tdb.Stepper(problem, (0, 0.3), 0.02, scheme=scheme, tol=1e-5)
    for _ in range(3):
        stepper.advance()
    monkeypatch.delattr(terms, "compile_form")
    stepper.dt = 0.05
    assert (stepper.dt, stepper.steps) == (0.05, 8)
    while not stepper.done:
        stepper.advance()
    times = [0, 0.02, 0.04, 0.06, 0.11, 0.16, 0.21, 0.26, 0.3]
    np.testing.assert_allclose(stepper.solution.step_times, times)
    assert stepper.t == 0.3
    assert gap(stepper.state, plain_loop(case, scheme=scheme, times=times)) < 1e-5
    with pytest.raises(ValueError, match="positive number"):
        stepper.dt = -1.0


@pytest.mark.parametrize(
    ("arguments", "options", "text"),
    [
        (([0, 0.2, 0.1], 0.1), {}, "0.2.* is followed by 0.1"),
        (([0, 0.1, 0.1], None), {}, "list each once"),
        (([0, np.nan], 0.1), {}, "finite"),
        (([1.0], 0.1), {}, "two numbers"),
        (((0, 1),), {}, "needs dt"),
        ((), {}, "needs its times"),
        (((0, 1), 0.1), {"max_dt": 0.2}, "max_dt is for time_tol"),
        (((0, 1), 0.1), {"time_tol": 0}, "time_tol is a relative error"),
        (((0, 1), 0.1), {"time_tol": 1e-3, "max_dt": 0}, "max_dt must be a positive"),
    ],
)
def test_bad_times_are_refused(heat, arguments, options, text):
    for entry in (tdb.solve, tdb.solve_full, tdb.Stepper):
        with pytest.raises((TypeError, ValueError), match=text):
            entry(heat[1], *arguments, **options)
