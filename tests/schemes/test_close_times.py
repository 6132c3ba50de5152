"""Times that differ by round-off are one time."""

import numpy as np
import pytest
import ufl
from lines import constants, gap, line

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.schemes.grid import Grid, Position

TIMES = np.linspace(0, 0.5, 6)


@pytest.fixture(scope="module")
def string():
    u, v, x = line(8)
    (k,) = constants(u, 1)
    F = (tdb.Dt(u, 2) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    samples, shape = {k: np.linspace(0.5, 1.5, 6)}, ufl.cos(np.pi * x)
    return tdb.RandomProblem(F, u, samples=samples, initial=shape, initial_rate=shape)


@pytest.mark.parametrize(
    ("start", "extra"),
    [
        (0, [0.5 - 6e-17]),
        (0, [0.3]),
        (0, [0.2 - 1e-16, 0.2 + 1e-16]),
        (0, [0.2 + 1e-12]),
        (0, [3e-17]),
        (-0.3, [0.3]),
        (1e6, [0.2 + 2e-10]),
    ],
)
def test_a_time_beside_a_listed_one_leaves_the_velocity_as_it_is(string, start, extra):
    times = np.unique(start + np.r_[TIMES, extra])
    assert len(times) > len(TIMES)
    solution, plain = (tdb.solve_full(string, listed, None) for listed in (times, TIMES))
    assert len(solution.history) == len(TIMES) - 1
    assert solution.final.t == times[-1]
    assert gap(solution.final.rate(), plain.final.rate().to_dense()) < 1e-7


def test_chosen_steps_take_close_times_as_one(string):
    found, plain = (
        tdb.solve(string, times, None, time_tol=1e-2).final.rate().to_dense()
        for times in ([0, 0.3, 0.1 + 0.2, 0.5], [0, 0.3, 0.5])
    )
    assert gap(found, plain) < 1e-10


@pytest.mark.parametrize(("start", "dt"), [(0, 0.099999999), (1e8, 0.1)])
def test_a_new_dt_leaves_no_sliver_before_a_listed_time(string, start, dt):
    stepper = tdb.Stepper(string, (start, start + 0.4), 0.2)
    stepper.dt = dt
    assert stepper.steps == 4


def test_a_late_start_adds_no_step(string):
    assert tdb.Stepper(string, (1e8, 1e8 + 0.4), 0.1).steps == 4


@pytest.mark.parametrize(
    "times", [[0, 1e-12, 1, 1e6], [0, 1, 1 + 1e-9, 2], 1e9 + np.r_[0, 1e-4, 1], 1e9 + 1e-5 * TIMES]
)
def test_a_short_interval_that_is_no_round_off_keeps_its_step(times):
    u, v, _ = line(2, ("DG", 0))
    (k,) = constants(u, 1)
    problem = tdb.RandomProblem((tdb.Dt(u) - k) * v * ufl.dx, u, samples={k: [1.0]}, initial=0.0)
    assert tdb.solve_full(problem, times, None).step_times.tolist() == list(times)


def test_a_grid_goes_on_from_a_checkpoint_that_holds_a_step_between_close_times():
    grid = Grid(np.array([0, 0.3, 0.5]), 0.1)
    stride = grid.stride(Position(4, 0.1 + 0.2))
    assert (stride.end, stride.size, stride.remaining) == pytest.approx((0.4, 0.1, 1))


def test_each_of_two_close_times_has_its_state(string, tmp_path):
    times = [0, 0.3, 0.1 + 0.2, 0.5 - 6e-17, 0.5]
    options = {"keep_model": True, "checkpoint": tmp_path / "run.tdb"}
    solution, resumed = (tdb.solve(string, times, 0.1, **options) for _ in range(2))
    solution.save(tmp_path / "saved.tdb")
    loaded = tdb.load(tmp_path / "saved.tdb", solution.final.function_space, problem=string)
    for found in (solution, resumed, loaded):
        assert found.times.tolist() == times
        assert gap(found.states[2].rate(), solution.states[1].rate().to_dense()) < 1e-12
