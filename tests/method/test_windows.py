"""Windows of steps: what they save, and that users' loops do not notice them."""

import dataclasses
import logging

import numpy as np
import pytest
import ufl
from lines import constants, gap, line, uniform

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.applications.small import APPLICATIONS
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.method.control import costs
from dolfinx_tdbcur.method.integrator import LowRank

RATES = np.linspace(0.5, 2, 30)


@pytest.fixture
def lengths(monkeypatch):
    """The lengths of the windows that were taken."""
    advance, found = LowRank.advance, []

    def recorded(*given):
        steps = advance(*given)
        found.append(len(steps))
        return steps

    monkeypatch.setattr(LowRank, "advance", recorded)
    return found


def heated(**options):
    """Return the source and the problem u' = source - k u."""
    u, v, _ = line(3)
    k, source = constants(u, 1, 1)
    F = (tdb.Dt(u) + k * u - source) * v * ufl.dx
    return source, tdb.RandomProblem(F, u, samples={k: RATES}, initial=0.0, **options)


def backward_euler(sources, dt=0.1):
    state = 0 * RATES
    for source in sources:
        state = (state + dt * source) / (1 + dt * RATES)
    return np.tile(state, (4, 1))


def test_one_basis_serves_many_steps_and_each_has_its_record(lengths):
    case = dataclasses.replace(cases.heat(8, 60), dt=0.0125)
    solution = tdb.solve(case.problem(), case.t_span, case.dt, tol=1e-3, save_every=3)
    assert len(lengths) <= 6
    assert len(solution.history) == sum(lengths) == 40
    exact = plain_loop(case, range(10), all_states=True)
    for state in solution.states:
        assert gap(state.to_dense()[:, :10], exact[round(state.t / case.dt)]) < 1e-3


def test_data_that_a_callback_changes_drop_the_rest_of_the_window(lengths):
    source, problem = heated()

    def thermostat(state):
        source.value = 1.0 if state.t < 1.25 else -2.0

    solution = tdb.solve(problem, (0, 3), 0.1, scheme="be", tol=1e-6, callback=thermostat)
    assert gap(solution.final, backward_euler([1] * 13 + [-2] * 17)) < 1e-6
    assert lengths[0] == 30 and max(lengths[1:]) > 1


def test_data_that_change_in_every_step_cost_no_more_windows_ahead(lengths):
    source, problem = heated()
    stepper = tdb.Stepper(problem, (0, 1), 0.1, scheme="be", tol=1e-6)
    for k in range(10):
        source.value = k
        stepper.advance()
    assert gap(stepper.state, backward_euler(range(10))) < 1e-6
    assert lengths[1:] == [1] * 9


def test_a_callback_reads_the_data_of_its_own_time_and_can_steer_update():
    gain, seen = [1.0], []
    source, problem = heated(update=lambda t: setattr(source, "value", gain[0] * t))

    def callback(state):
        seen.append(float(source.value))
        gain[0] = 1.0 if state.t < 0.45 else 3.0

    solution = tdb.solve(problem, (0, 1), 0.1, scheme="be", tol=1e-6, callback=callback)
    sources = np.linspace(0.1, 1, 10) * np.repeat([1, 3], 5)
    np.testing.assert_allclose(seen, sources)
    assert gap(solution.final, backward_euler(sources)) < 1e-6


def test_an_update_that_needs_what_the_loop_has_yet_to_give():
    table = {0.0: 0.0}
    source, problem = heated(update=lambda t: setattr(source, "value", table[round(t, 6)]))
    stepper = tdb.Stepper(problem, (0, 0.5), 0.1, scheme="be", tol=1e-6)
    for k in range(1, 6):
        table[round(0.1 * k, 6)] = k
        stepper.advance()
    assert gap(stepper.state, backward_euler(range(1, 6))) < 1e-6


def test_an_error_of_update_strikes_at_its_step_even_if_it_strikes_once():
    armed = [True]

    def update(t):
        if t > 0.45 and armed:
            raise KeyError(armed.pop())

    with pytest.raises(KeyError) as caught:
        tdb.solve(heated(update=update)[1], (0, 1), 0.1, scheme="be")
    assert gap(caught.value.solution.final, backward_euler([1] * 4)) < 1e-4


def test_a_linear_problem_is_factorised_once_a_sample(monkeypatch):
    case, assembled = APPLICATIONS["aquifer"](12, 0.1), []
    problem, assemble = case.problem(), System.raw_jacobian
    monkeypatch.setattr(System, "raw_jacobian", lambda *a: assembled.append(1) or assemble(*a))
    full = tdb.solve_full(problem, case.t_span, case.dt)
    assert len(assembled) <= 12 + 2
    assert gap(full.final, plain_loop(case)) < 1e-11


@pytest.mark.slow
def test_galerkin_rows_serve_a_stiff_beam_with_few_columns():
    case = APPLICATIONS["cantilever"](100, 0.2)
    solution = tdb.solve(case.problem(), case.t_span, case.dt, tol=1e-3)
    found = solution.final.to_dense()[:, :6]
    assert relative_errors(case.V, found, plain_loop(case, range(6))).max() < 1e-3
    assert max(record.columns for record in solution.history) < 20


@pytest.mark.usefixtures("weighing")
def test_rows_that_do_not_pay_give_way_to_full_solves_and_say_so_once(caplog):
    case = APPLICATIONS["aquifer"](40, 0.1)
    with caplog.at_level(logging.WARNING, "dolfinx_tdbcur"):
        solution = tdb.solve(case.problem(), case.t_span, case.dt, tol=1e-5)
    assert ["solved in full" in record.message for record in caplog.records] == [True]
    assert all(record.rows == 0 and record.columns == 40 for record in solution.history)
    assert gap(solution.final, plain_loop(case)) < 1e-5


@pytest.mark.slow
def test_the_rows_return_when_they_pay_again(monkeypatch):
    case, verdicts = dataclasses.replace(cases.heat(6, 60), dt=0.02), iter([False])
    monkeypatch.setattr(costs, "pays", lambda *_: next(verdicts, True))
    solution = tdb.solve(case.problem(), case.t_span, case.dt)
    assert solution.history[0].rows == 0 < solution.history[-1].rows
    assert gap(solution.final, plain_loop(case)) < 1e-4


@pytest.mark.slow
def test_errors_that_grow_get_a_smaller_share_and_shorter_windows(lengths):
    case = APPLICATIONS["invasion"](100, 0.25)
    solution = tdb.solve(case.problem(), case.t_span, case.dt, tol=1e-3)
    assert gap(solution.final.to_dense()[:, :30], plain_loop(case, range(30))) < 0.6e-3
    assert max(lengths[1:]) <= 5


def test_a_field_that_is_zero_in_most_samples_needs_no_full_solves():
    u, v, x = line(12, ("Lagrange", 1, (2,)))
    (xi,) = constants(u, [0, 0])
    rates = ufl.as_vector([xi[0] + xi[1] * x - u[0], ufl.max_value(xi[0] - 1.7, 0) * u[0]])
    case = cases.Case(
        name="Damage", V=u.function_space, u=u, samples={xi: uniform(200, (1, 2), (0, 1))},
        form=lambda rate: (ufl.dot(rate - rates, v) + 0.1 * u[0].dx(0) * v[0].dx(0)) * ufl.dx,
        initial=ufl.zero(2), t_span=(0, 1), dt=0.05, scheme="be",
    )  # fmt: skip
    solution = tdb.solve(case.problem(), case.t_span, case.dt, scheme="be")
    assert relative_errors(case.V, solution.final.to_dense(), plain_loop(case)).max() < 1e-4
    assert max(record.columns for record in solution.history) < 25
