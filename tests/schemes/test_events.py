"""`time_tol` with data that jump, pulse or turn back, and with fields at zero, by closed forms."""

import operator

import numpy as np
import pytest
import ufl
from dolfinx import fem
from lines import constants, end_dofs, gap, line
from storage_runs import Stop, stop_at

import dolfinx_tdbcur as tdb

GAINS = np.array([1.0, 2.0])


class Tank:
    """u' = gain * inflow, in one cell. All its problems with a pulse share one compiled form."""

    def __init__(self):
        self.u, self.v, _ = line(1, ("DG", 0))
        self.gain, self.t, self.on, self.off, self.valve = constants(self.u, 1, 0, 0, 0, 0)

    def problem(self, inflow, initial=0.0, samples=None, **options):
        F = (tdb.Dt(self.u) - self.gain * inflow) * self.v * ufl.dx
        samples, options = samples or {self.gain: GAINS}, options or {"t": self.t}
        return tdb.RandomProblem(F, self.u, samples=samples, initial=initial, **options)

    def pulse(self, on, off):
        self.on.value, self.off.value = on, off
        return ufl.conditional(ufl.And(self.t >= self.on, self.t < self.off), 1.0, 0.0)


@pytest.fixture
def tank():
    return Tank()


def chosen(problem, times, most=100, entry=tdb.solve_full, **options):
    """Return the solution, unless it takes more than so many steps."""
    steps = iter(range(most))
    return entry(problem, times, None, time_tol=1e-3, callback=lambda _: next(steps), **options)


@pytest.mark.parametrize(
    ("times", "scheme"),
    [
        ([0, 70, 75, 100], "dirk2"),
        ([0, 70, 75, 100], "am2"),
        ([0, 70 + 3e-14, 75 - 3e-14, 100], "be"),
        ([0, 70 - 1e-9, 75 + 1e-9, 100], "dirk3"),
        ([0, 100], "dirk2"),
        ([0, 75], "be"),
    ],
)
@pytest.mark.parametrize("start", [0, 1e9])
def test_a_pulse_is_taken_whole_whether_listed_or_not(tank, times, scheme, start):
    problem = tank.problem(tank.pulse(start + 70, start + 75))
    solution = chosen(problem, np.add(start, times), 12, scheme=scheme)
    np.testing.assert_allclose(solution.final.to_dense()[0], 5 * GAINS, rtol=1e-6)


@pytest.mark.parametrize("times", [[0, 0.7, 1], [0, 1]])
@pytest.mark.parametrize("past", [operator.gt, operator.ge])
def test_an_update_may_open_a_valve_once_its_time_has_come(tank, past, times):
    def update(t):
        if past(t, 0.7):
            tank.valve.value = 1.0

    solution = chosen(tank.problem(tank.valve, update=update), times, entry=tdb.solve)
    np.testing.assert_allclose(solution.final.to_dense()[0], 0.3 * GAINS, rtol=1e-6)


def test_fixed_steps_read_a_jump_at_the_end_of_the_step(tank):
    solution = tdb.solve_full(tank.problem(tank.pulse(1, 9)), [0, 1, 2], None, scheme="be")
    np.testing.assert_allclose(solution.final.to_dense()[0], 2 * GAINS)


@pytest.mark.parametrize("initial", [0.0, 0.01])
def test_a_smooth_pulse_is_found_and_its_foot_not_followed(tank, initial):
    problem = tank.problem(ufl.exp(-(((tank.t - 0.6) / 0.02) ** 2)), initial)
    found = chosen(problem, (0, 1)).final.to_dense()[0]
    np.testing.assert_allclose(found, initial + 0.02 * np.sqrt(np.pi) * GAINS, rtol=3e-3)


@pytest.mark.slow
def test_pulses_at_random_times_are_found_between_those_of_the_pilots(tank):
    starts = np.random.default_rng(0).uniform(0.3, 0.8, 12)
    samples = {tank.gain: np.ones(12), tank.on: starts, tank.off: starts + 0.03}
    with pytest.warns(tdb.AccuracyWarning, match="jump at a random time"):
        solution = chosen(tank.problem(tank.pulse(0, 0), 0.1, samples), (0, 1), 200)
    np.testing.assert_allclose(solution.final.to_dense()[0], 0.13, rtol=0.03)


STARTS = np.array([0.05, 0.1, 0.15, 0.2, 0.25, 0.3])  # Two more than there are pilots.


def opened_at_random(tank, starts=STARTS):
    return tank.problem(tank.pulse(0, 9), 0.1, {tank.gain: np.ones(len(starts)), tank.on: starts})


def test_a_jump_at_a_random_time_is_warned_of(tank):
    with pytest.raises(tdb.AccuracyWarning, match=r"random time.*t = 0\.05.*List the times"):
        chosen(opened_at_random(tank), (0, 1), entry=tdb.solve)


@pytest.mark.slow
@pytest.mark.parametrize(("samples", "times"), [(range(6), [0, *STARTS, 0.4]), ([1, 4], [0, 0.4])])
def test_random_jumps_are_exact_if_listed_or_in_pilots(tank, samples, times):
    found = chosen(opened_at_random(tank), times, 200, samples=samples).final.to_dense()[0]
    np.testing.assert_allclose(found, 0.5 - STARTS[samples], rtol=1e-6)


def test_a_jump_whose_height_may_be_zero_has_no_random_time(tank):
    gains = np.arange(6.0)
    problem = tank.problem(tank.pulse(0.9, 9), 1.0, {tank.gain: gains})
    np.testing.assert_allclose(chosen(problem, (0, 1)).final.to_dense()[0], 1 + gains / 10, 1e-6)


@pytest.mark.parametrize("jump", ["Dirichlet data", "initial data", "load"])
def test_am2_warns_of_a_jump_that_leaves_its_rate_swinging(jump):
    u, v, _ = line(2)
    (k, load, wall), V = constants(u, 1, 0, jump == "initial data"), u.function_space

    def update(t):
        if jump != "initial data":
            (load if jump == "load" else wall).value = float(t > 0.5)

    F = ((tdb.Dt(u, 2) - load) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    options = {"bcs": [fem.dirichletbc(wall, end_dofs(V, 0), V)], "update": update}
    problem = tdb.RandomProblem(F, u, samples={k: GAINS}, initial=0.0, initial_rate=0.0, **options)
    if jump == "load":
        chosen(problem, (0, 0.6), scheme="am2")
    else:
        with pytest.raises(tdb.AccuracyWarning, match=r"Dirichlet data.*'dirk2'"):
            chosen(problem, (0, 0.6), scheme="am2")


@pytest.mark.slow
def test_a_checkpoint_remembers_that_samples_have_jumps_of_their_own(tank, tmp_path):
    problem, options = opened_at_random(tank, STARTS[:2]), {"time_tol": 1e-3}
    with pytest.raises(Stop):
        tdb.solve(
            problem, (0, 1), checkpoint=tmp_path / "run.tdb", callback=stop_at(0.2), **options
        )
    resumed = tdb.solve(problem, (0, 1), checkpoint=tmp_path / "run.tdb", **options)
    assert np.diff(resumed.step_times)[-10:].max() < 1.001 / 64


def test_a_fine_table_does_not_force_a_step_on_each_entry(tank):
    def update(t):
        tank.valve.value = np.sin(3 * round(t, 4))

    found = chosen(tank.problem(tank.valve, 1.0, update=update), (0, 1), 20).final.to_dense()[0]
    np.testing.assert_allclose(found, 1 + GAINS * (1 - np.cos(3)) / 3, rtol=3e-3)


@pytest.mark.parametrize("times", [[0, 0.6, 0.7, 0.8], [0, 0.8]])
@pytest.mark.slow
def test_dirichlet_data_may_pulse(times):
    u, v, _ = line(4)
    (k, wall), V = constants(u, 1, 0), u.function_space

    def update(t):
        wall.value = float(0.6 <= t < 0.7)

    F = (tdb.Dt(u) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    bcs = [fem.dirichletbc(wall, end_dofs(V, 0), V)]
    problem = tdb.RandomProblem(F, u, samples={k: GAINS}, initial=0.0, bcs=bcs, update=update)
    fine = tdb.solve_full(problem, [0.5, 0.6 - 1e-9, 0.7 - 1e-9, 0.8], 1e-3).final.to_dense()
    assert gap(chosen(problem, times).final, fine) < 5e-3


def test_a_jump_of_a_capacity_keeps_the_content(tank):
    u, capacity = tank.u, 1 + tank.pulse(0.5, 9)
    F = (tdb.Dt(capacity * u) - tank.gain) * tank.v * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={tank.gain: GAINS}, initial=1.0, t=tank.t)
    found = chosen(problem, [0, 0.5, 1]).final.to_dense()[0]
    np.testing.assert_allclose(found, (1 + GAINS) / 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("load", "times"),
    [
        (lambda t: np.sin(np.pi * t), (0, 1)),
        (lambda t: np.interp(t, [0, 0.613, 1], [0, 1, 0]), (0, 1)),
        (lambda t: t / 0.6 * (t < 0.6), (0, 0.6, 1)),
        (lambda t: (1.6 - t) * (t > 0.6), (0, 1)),
    ],
)
def test_load_steps_meet_the_peak_of_a_cycle(tank, load, times):
    """The unknown remembers by how much the load has passed a limit."""
    u, old = tank.u, tank.u.copy()

    def update(t):
        tank.valve.value = load(t)

    F = (u - ufl.max_value(old, tank.valve - 0.45 * tank.gain)) * tank.v * ufl.dx
    problem = tdb.RandomProblem(
        F, u, previous=old, samples={tank.gain: GAINS}, initial=0.0, update=update, steady=True
    )
    found = chosen(problem, times, 20).final.to_dense()[0]
    np.testing.assert_allclose(found, 1 - 0.45 * GAINS, rtol=1e-3)


@pytest.mark.slow
def test_samples_that_yield_one_by_one_do_not_make_load_steps_crawl(tank):
    u, old, limits = tank.u, tank.u.copy(), np.linspace(0.2, 1.1, 40)
    F = (u - ufl.max_value(old, ufl.sin(np.pi * tank.t) - tank.gain)) * tank.v * ufl.dx
    problem = tdb.RandomProblem(
        F, u, previous=old, samples={tank.gain: limits}, initial=0.0, t=tank.t, steady=True
    )
    found = chosen(problem, (0, 1), 35).final.to_dense()[0]
    np.testing.assert_allclose(found, np.maximum(1 - limits, 0), atol=1e-6)


@pytest.mark.slow
def test_a_field_of_pure_round_off_does_not_shorten_the_steps():
    u, v, x = line(4, ("Lagrange", 1, (2,)))
    k, t = constants(u, 1, 0)
    nothing = ufl.sin(k * t + x) ** 2 + ufl.cos(k * t + x) ** 2 - 1
    F = ufl.dot(tdb.Dt(u) - ufl.as_vector([-k * u[0] ** 2, nothing]), v) * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={k: GAINS}, initial=ufl.as_vector([1.0, 0.0]), t=t)
    found = chosen(problem, (0, 1), 25).final.to_dense()
    assert 0 < np.abs(found[1]).max() < 1e-15
    np.testing.assert_allclose(found[0], 1 / (1 + GAINS), rtol=3e-3)


@pytest.mark.parametrize("in_update", [False, True])
@pytest.mark.slow
def test_files_keep_the_side_of_a_jump_on_which_a_step_read_the_data(tank, tmp_path, in_update):
    def update(t):
        tank.valve.value = float(0.5 <= t < 1)

    problem = (
        tank.problem(tank.valve, update=update) if in_update else tank.problem(tank.pulse(0.5, 1))
    )
    options = {"time_tol": 1e-3, "keep_model": True, "checkpoint": tmp_path / "run.tdb"}
    tdb.solve(problem, [0, 0.5, 1], None, **options).save(tmp_path / "model.tdb")
    resumed = tdb.solve(problem, [0, 0.5, 1], None, **options)
    for solution in (
        resumed,
        tdb.load(tmp_path / "model.tdb", tank.u.function_space, problem=problem),
    ):
        found = solution.predict({tank.gain: [1.5]}).final.to_dense()
        np.testing.assert_allclose(found, 0.75, rtol=1e-6)
