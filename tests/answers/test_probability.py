"""`probability`, against closed forms."""

import numpy as np
import pytest
import ufl
from growth import Growth, Wall, holds
from lines import constants, line
from scipy import integrate, stats

import dolfinx_tdbcur as tdb

NORMAL = stats.norm()


def near(found, truth, rtol=0.1):
    """The interval is as short as was asked for, and the truth is within three deviations."""
    side = max(found.value - found.low, found.high - found.value)
    return side <= rtol * found.value and abs(found.value - truth) <= 1.5 * side


@pytest.fixture(scope="module")
def study():
    """The output is t times a normal variable of deviation 2."""
    growth = Growth(lambda a, b: a + ufl.ln(b), (), ())
    a, b = growth.constants
    laws = {a: stats.norm(0, 1), b: stats.lognorm(np.sqrt(3))}
    outputs = {"q": 0.5, "two": [[0.2], [0.7]], "rate": tdb.Dt(growth.u) * ufl.dx}
    return growth, laws, growth.solve(tdb.Inputs(laws).draw(1024), outputs=outputs)


@pytest.mark.parametrize("truth", [0.9, 0.3, 1e-2, 1e-6])
def test_common_and_rare_events_are_found_to_their_tolerance(study, truth):
    found = study[2].probability("q", above=2 * NORMAL.isf(truth), at=1.0)
    assert near(found, truth)
    assert found.reduced_solves < 6000
    assert 0 < found.full_solves < 100


def test_limits_on_either_side_times_and_components(study):
    solution, limit = study[2], 2 * NORMAL.isf(1e-4)
    assert near(solution.probability("q", above=limit, below=-limit), 2e-4)
    assert near(solution.probability("q", below=-limit / 2, at=0.5, rtol=0.05), 1e-4, 0.05)
    assert near(solution.probability("rate", above=limit), 1e-4)
    assert near(solution.probability("two", above=limit, component=1), 1e-4)
    both = solution.probability("two", above=[limit, 0])
    assert near(both[0], 1e-4)
    assert near(both[1], 0.5)
    with pytest.warns(tdb.AccuracyWarning, match="past the limit at the start"):
        assert solution.probability("q", above=-1).value == 1
    assert near(solution.probability("q", above=limit, at=solution.step_times[-2:]), 1e-4)


def test_correlations_and_fixed_inputs_reach_a_prediction_and_a_loaded_model(study, tmp_path):
    growth, laws, solution = study
    a, b = growth.constants
    tied = solution.predict(tdb.Inputs(laws, correlation={(a, b): -0.5}).draw(256))
    assert near(tied.probability("q", above=6), NORMAL.sf(6 / np.sqrt(4 - np.sqrt(3))))
    solution.save(tmp_path / "run.tdb")
    problem = growth.problem(tdb.Inputs(laws).draw(1024))
    designed = tdb.load(tmp_path / "run.tdb", growth.V, problem=problem).predict({b: np.e})
    assert near(designed.probability("q", above=5), NORMAL.sf(4))


def test_without_a_model_or_laws_the_samples_are_counted(study, tmp_path):
    growth, laws, solution = study
    solution.save(tmp_path / "run.tdb")
    draw = tdb.Inputs(laws).draw(1024)
    for own, need in [
        (growth.solve(draw, keep_model=False), "solved, solve with keep_model=True."),
        (solution.predict(dict(draw)), "from one Inputs.draw, with no weights or TimeSeries."),
        (tdb.load(tmp_path / "run.tdb", growth.V), "load its file with problem="),
    ]:
        found = own.probability("q", above=0.1)
        assert found.value == np.mean(own.outputs["q"][-1] > 0.1)
        wanted = stats.binomtest(round(1024 * found.value), 1024).proportion_ci()
        assert (found.low, found.high) == pytest.approx(wanted, abs=2e-3)
        assert need in str(found)
        with pytest.warns(tdb.AccuracyWarning, match="would take more than 110,000 samples"):
            rare = own.probability("q", above=9)
        assert (rare.value, rare.high) == (0, pytest.approx(1 - 0.025 ** (1 / 1024)))


def test_weighted_samples_are_counted_with_their_weights(study):
    growth, normals = study[0], np.random.default_rng(0).standard_normal(2000)
    samples = dict(zip(growth.constants, (normals, np.ones(2000)), strict=True))
    found = growth.solve(samples, np.exp(0.5 * normals)).probability("q", above=1)
    assert near(found, NORMAL.sf(0.5))
    with pytest.warns(tdb.AccuracyWarning) as said:
        growth.solve(samples, np.exp(-4 * normals)).probability("q", above=0.1)
    assert "few weights dominate" in str(said[0].message)


def test_a_limit_out_of_reach_gets_a_bound(study):
    growth, _, solution = study
    bounded = tdb.Inputs(dict.fromkeys(growth.constants, stats.uniform(1, 1)))
    found = solution.predict(bounded.draw(128)).probability("q", above=3)
    assert found.value == 0 < found.high < 1e-8


@pytest.mark.slow
def test_samples_that_cannot_be_solved_count_for_the_upper_end(study):
    growth, laws, solution = study
    a, b = growth.constants
    inputs = tdb.Inputs(laws | {b: stats.norm(1, 0.27)}, names={a: "a", b: "b"})
    with pytest.warns(tdb.AccuracyWarning, match="could not be solved even in full.* b = -"):
        found = solution.predict(inputs.draw(64)).probability("q", above=4)
    assert found.high > found.value + 0.8 * NORMAL.sf(1 / 0.27)


def test_a_model_that_is_wrong_in_the_tail_does_not_bias_the_count():
    """The run never sees the second source, so the model lacks its shape."""
    u, v, x = line(8)
    a, b = constants(u, 0, 0)
    source = a + ufl.max_value(a + b - 4.5, 0) * 2 * ufl.cos(np.pi * x)
    draw = tdb.Inputs({a: NORMAL, b: NORMAL}).draw(64)
    assert (draw[a] + draw[b]).max() < 4.5
    F = (u - source) * v * ufl.dx(scheme="vertex", degree=1)
    problem = tdb.RandomProblem(F, u, samples=draw, steady=True, initial=9.0)
    solution = tdb.solve(problem, outputs={"end": 0.0}, keep_model=True)
    # Given a, the limit is passed if b > 4.5 - a + (4 - a) / 2.
    truth = integrate.quad(lambda a: NORMAL.pdf(a) * NORMAL.sf(6.5 - 1.5 * a), -4, 4)[0]
    found = solution.probability("end", above=4, rtol=0.2)
    assert near(found, truth + NORMAL.sf(4), 0.2)
    assert found.full_solves > 100


def test_a_cause_to_which_the_model_is_blind_is_found():
    """The second source has a mean of zero, and shows in the model only as a residual."""
    u, v, x = line(8)
    a, b = constants(u, 0, 0)
    source = a + ufl.conditional(b > 3.7, 30, 0) * ufl.cos(np.pi * x)
    F = (u - source) * v * ufl.dx(scheme="vertex", degree=1)
    draw = tdb.Inputs({a: NORMAL, b: NORMAL}).draw(64)
    problem = tdb.RandomProblem(F, u, samples=draw, steady=True)
    solution = tdb.solve(problem, outputs={"end": 0.0}, keep_model=True)
    assert draw[b].max() < 3.7
    assert near(solution.probability("end", above=4, rtol=0.3), NORMAL.sf([4, 3.7]).sum(), 0.3)


def test_a_steady_guess_is_no_part_of_the_event():
    wall = Wall(2)
    solution = wall.solve(tdb.Inputs({wall.xi: [stats.uniform(), stats.uniform()]}).draw(64))
    found = solution.probability("drop", below=1.05)
    truth = integrate.quad(lambda z: np.log(2.1 - np.exp(z)), 0, np.log(1.1))[0]
    assert near(found, truth)
    with pytest.raises(ValueError, match="guess"):
        solution.probability("drop", below=1.05, at=solution.step_times[0])


@pytest.mark.parametrize(
    ("name", "options", "text"),
    [
        ("q", {}, "Give a limit"),
        ("q", {"above": np.nan}, "finite number"),
        ("two", {"above": [1, 2, 3]}, r"shape \(2,\)"),
        ("q", {"above": 1, "below": 2}, "leaves the band"),
        ("q", {"above": 1, "at": 0.6}, "nearest ends at 0.5"),
        ("rate", {"above": 1, "at": 0}, "has no value"),
        ("q", {"above": 1, "rtol": 0}, "rtol is"),
        ("q", {"above": 1, "component": 1}, "no index"),
    ],
)
def test_misuse_is_refused(study, name, options, text):
    with pytest.raises(ValueError, match=text):
        study[2].probability(name, **options)


LIMIT = NORMAL.isf(1e-5)
EVENTS = {
    "plane": (lambda z: sum(z[k] for k in range(6)) / np.sqrt(6), LIMIT, 1e-5),
    "two sides": (lambda z: abs(z[0] + z[1]) / np.sqrt(2), LIMIT, 2e-5),
    "all around": (lambda z: ufl.dot(z, z), stats.chi2(6).isf(1e-5), 1e-5),
    "sudden cause": (lambda z: ufl.max_value(z[0], 5 * z[1] - 4 * LIMIT), LIMIT, 2e-5),
    "resonance": (lambda z: 1 / (0.01 + abs(z[0] - 1)), 1 / 0.0101, 2e-4 * NORMAL.pdf(1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("event", EVENTS)
def test_the_intervals_cover_over_seeds(event):
    rate, limit, truth = EVENTS[event]
    growth = Growth(rate, 6)
    inputs = tdb.Inputs({growth.constants[0]: [NORMAL] * 6})
    solution = growth.solve(inputs.draw(256))
    found = [
        solution.predict(inputs.draw(256, seed)).probability("q", above=limit) for seed in range(40)
    ]
    # A true coverage of 95% falls below this once in a thousand times.
    assert sum(holds(own, truth) for own in found) >= 33
    assert np.mean([own.value for own in found]) == pytest.approx(truth, rel=0.03)
