"""`time_tol`, against SciPy's Radau, closed forms and the plain loop on the same grid."""

import itertools

import numpy as np
import pytest
import scipy.integrate
import ufl
from lines import constants, gap, line, uniform

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import plain_loop

CELLS = 6
LUMPED = ufl.dx(scheme="vertex", degree=1)


class Kinetics:
    """Species that react and diffuse. With the vertex rule, SciPy can integrate the same ODEs."""

    def __init__(self, react, diffusivities, start, values):
        self.react, self.diffusivities, self.values = react, np.array(diffusivities), values
        u, v, x = line(CELLS, ("Lagrange", 1, (len(diffusivities),)))
        (xi,) = constants(u, values[0])
        F = ufl.dot(tdb.Dt(u) - ufl.as_vector(react(u, xi)), v) * LUMPED
        F += sum(d * u[i].dx(0) * v[i].dx(0) * LUMPED for i, d in enumerate(diffusivities) if d)
        self.problem = tdb.RandomProblem(
            F, u, samples={xi: values}, initial=ufl.as_vector(start(x))
        )
        nodes = u.function_space.tabulate_dof_coordinates()[:, 0]
        self.order = np.argsort(nodes)
        self.start = np.transpose(np.broadcast_arrays(*start(nodes[self.order])))

    def radau(self, sample, times):
        def rates(_, y):
            y = y.reshape(self.start.shape)
            curvature = np.diff(np.pad(y, ((1, 1), (0, 0)), "reflect"), 2, axis=0) * CELLS**2
            reactions = np.transpose(self.react(y.T, self.values[sample]))
            return (reactions + self.diffusivities * curvature).ravel()

        options = {"t_eval": times[1:], "rtol": 1e-8, "atol": 1e-15}
        found = scipy.integrate.solve_ivp(
            rates, times[[0, -1]], self.start.ravel(), "Radau", **options
        )
        return found.y.T.reshape(-1, *self.start.shape)

    def error(self, solution, exact, column):
        """Return the error of the worst species at the worst of the kept times."""
        found = np.array([state.to_dense()[:, column] for state in solution.states[1:]])
        miss = found.reshape(exact.shape)[:, self.order] - exact
        return (np.linalg.norm(miss, axis=1) / np.linalg.norm(exact, axis=1)).max()


def robertson():
    def react(u, xi):
        a, b, c = 0.04 * xi[0] * u[0], 1e4 * xi[1] * u[1] * u[2], 3e7 * u[1] ** 2
        return [b - a, a - b - c, c]

    values = uniform(40, (0.8, 1.25), (0.8, 1.25))
    return Kinetics(react, [1e-3] * 3, lambda x: [1 - x**2 / 2, 0, 0], values), np.r_[
        0, 10.0 ** np.arange(-4, 7, 2)
    ]


def hydrogen():
    def react(u, xi):
        trapping = 2e3 * xi[0] * u[0] * (1 - u[1]) - xi[1] * u[1]
        return [-trapping, trapping]

    values = uniform(40, (0.5, 2), (0.5, 2))
    return Kinetics(react, [0.01, 0], lambda x: [0.2 + 2 * x**2, 0], values), np.array(
        [0, 1e-3, 1, 100]
    )


@pytest.mark.parametrize("build", [robertson, hydrogen])
@pytest.mark.slow
def test_the_error_falls_with_time_tol_in_few_steps(build):
    model, times = build()
    exact, errors = model.radau(7, times), []
    for time_tol in (1e-2, 1e-4):
        solution = tdb.solve(model.problem, times, None, time_tol=time_tol, tol=1e-5)
        assert solution.times.tolist() == times.tolist()
        errors.append(model.error(solution, exact, 7))
    assert errors[1] < min(errors[0] / 6, 3e-3)
    try:
        step = times[-1] / (10 * len(solution.history))
        even = model.error(tdb.solve_full(model.problem, times, step, samples=[7]), exact, 0)
    except tdb.SampleError:
        even = np.inf
    assert even > errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "am2", "bdf2", "dirk3"])
def test_tol_holds_against_the_same_scheme_on_the_chosen_grid(scheme):
    case = cases.heat(6, 30)
    options = {"scheme": scheme, "time_tol": 3e-3, "max_dt": 0.06}
    solution = tdb.solve(case.problem(), (0, 0.3), 1e-3, tol=1e-5, **options)
    times = solution.step_times
    assert 4 * np.diff(times).min() < np.diff(times).max() <= 0.06 * (1 + 1e-9)
    assert gap(solution.final, plain_loop(case, scheme=scheme, times=times)) < 1e-5
    full = tdb.solve_full(case.problem(), (0, 0.3), 1e-3, **options)
    exact = plain_loop(case, [3], scheme=scheme, times=full.step_times)
    assert gap(full.final.to_dense()[:, [3]], exact) < 1e-9
    assert max(record.columns for record in solution.history) < 30


def ode(rate, values, initial=1.0, **options):
    u, v, _ = line(2, ("DG", 0))
    xi, t = constants(u, values[0], 0)
    F = (tdb.Dt(u) - rate(u, xi, t)) * v * ufl.dx
    timed = {"t": t} if t in set(F.constants()) else {}
    return tdb.RandomProblem(F, u, samples={xi: values}, initial=initial, **timed, **options)


def test_a_linear_problem_changes_its_step_seldom():
    problem = ode(lambda u, xi, t: 1 - xi * u, np.geomspace(1, 3, 20), 0.1)
    sizes = np.diff(tdb.solve(problem, (0, 10), None, time_tol=1e-5).step_times).round(10)
    assert 3 * len(list(itertools.groupby(sizes))) < len(sizes)


def test_a_listed_jump_costs_no_accuracy():
    values = np.linspace(1, 2, 20)
    problem = ode(lambda u, xi, t: ufl.conditional(t > 0.37, xi, 0) - u, values)
    found = tdb.solve(problem, [0, 0.37, 1], None, time_tol=1e-4, tol=1e-6).final.to_dense()
    np.testing.assert_allclose(found[0], np.exp(-1) + values * (1 - np.exp(-0.63)), rtol=1e-3)


def one_odd_sample(height):
    """Return parameters of which only one, in the midst of the others, has a term's factor."""
    values = uniform(24, (0, 1), (0, 1))
    values[17] = 0.5
    return values, lambda xi: ufl.conditional(
        abs(xi[0] - 0.5) + abs(xi[1] - 0.5) < 1e-9, height, 0.0
    )


@pytest.mark.slow
@pytest.mark.parametrize("entry", [tdb.solve, tdb.solve_full])
def test_a_step_that_fails_in_one_sample_is_cut(entry):
    values, odd = one_odd_sample(0.9)
    problem = ode(lambda u, xi, t: odd(xi) * u**2 + 1e-3 * xi[0], values)
    with pytest.raises(tdb.SampleError, match=r"Sample 17.*time_tol"):
        entry(problem, (0, 1), 0.5, scheme="be")
    found = entry(problem, (0, 1), 0.5, time_tol=1e-4).final.to_dense()
    assert found[0, 17] == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("entry", [tdb.solve, tdb.solve_full])
@pytest.mark.slow
def test_a_sample_that_bends_more_than_the_pilots_shortens_the_steps(entry):
    values, odd = one_odd_sample(1.0)
    problem = ode(lambda u, xi, t: odd(xi) * 6 * ufl.cos(12 * t) + 1e-3 * xi[0], values)
    found = entry(problem, (0, 2), None, time_tol=1e-4).final.to_dense()
    assert found[0, 17] == pytest.approx(1.001 + np.sin(24) / 2, rel=0.02)


def test_a_blow_up_is_an_error_at_the_floor():
    problem = ode(lambda u, xi, t: xi * u**2, np.linspace(1, 2, 3))
    with pytest.raises(tdb.SampleError, match=r"Sample 2.*(floor|blow up)") as caught:
        tdb.solve_full(problem, (0, 1), None, time_tol=1e-2)
    assert caught.value.solution.final.t == pytest.approx(0.5, rel=0.1)


def test_a_stepper_takes_dt_as_the_next_step_to_try():
    problem = ode(lambda u, xi, t: -xi * u, np.linspace(1, 2, 20))
    stepper = tdb.Stepper(problem, (0, 1), 0.05, time_tol=1e-3)
    assert stepper.advance().t == 0.05
    stepper.dt = 0.001
    assert stepper.advance().t == pytest.approx(0.051)
    while not stepper.done:
        stepper.advance()
    assert stepper.steps == len(stepper.solution.history)


def test_an_update_that_does_not_follow_from_the_time_is_refused():
    u, v, _ = line(2)
    (k, source), calls = constants(u, 1, 0), itertools.count()
    F = (tdb.Dt(u) + k * u - source) * v * ufl.dx

    def update(_):
        source.value = 1e-9 * next(calls)

    problem = tdb.RandomProblem(F, u, samples={k: [1.0, 2.0]}, initial=1.0, update=update)
    with pytest.raises(ValueError, match="from t alone"):
        tdb.solve(problem, (0, 1), None, time_tol=1e-3)
