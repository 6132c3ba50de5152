"""Errors that lie in a few of many samples, or in one step: in a run, and in a prediction."""

import numpy as np
import pytest
import slab

import dolfinx_tdbcur as tdb

pytestmark = pytest.mark.usefixtures("weighing")
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]


def assert_within(solution, values, tol):
    """The error is within `tol`, and no estimate is far below its error."""
    error, outputs = slab.errors(solution, values)
    assert error < tol
    assert error < 10 * solution.error_estimate + 1e-3 * tol
    for name, own in outputs.items():
        assert own < tol
        assert own < 10 * solution.output_errors[name] + 1e-3 * tol


def pulses(random, count, share, **inputs):
    """In a share of the samples, a source is on for one step of forty, at a place of its own."""
    start = np.where(random.random(count) < share, random.uniform(0, 0.97, count), 2)
    start += 0.5 * (start == 2) * random.random(count)
    own = {"k": random.lognormal(-3, 0.2, count), "place": random.uniform(0.1, 0.9, count)}
    return slab.table(count, heating=1, height=80, start=start, length=0.025, **own | inputs)


def waves(random, count):
    """Helmholtz's equation, on both sides of its first resonance."""
    own = {"growth": random.uniform(2, 5, count) ** 2, "slope": random.random(count)}
    return slab.table(count, k=1, height=1, place=0.3, length=1e20, **own)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_pulse_of_one_step_in_one_sample_of_a_hundred(seed):
    values = pulses(np.random.default_rng(seed), 3000, 0.01)
    solution = slab.solve(values, 1, 40, tol=1e-4, seed=seed)
    assert_within(solution, values, 1e-4)
    assert solution.column_solves < 40 * 150


@pytest.mark.parametrize("screen", [None, 4000])
@pytest.mark.parametrize("seed", SEEDS)
def test_samples_near_a_resonance(seed, screen):
    values = waves(np.random.default_rng(seed), 4000)
    solution = slab.solve(values, 1e12, 1, tol=1e-3, seed=seed, screen=screen)
    assert_within(solution, values, 1e-3)
    assert solution.column_solves < 150


@pytest.mark.parametrize("count", [400, 3000])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_leak_in_a_few_samples_while_all_others_are_zero(seed, count):
    random = np.random.default_rng(seed)
    leaks = np.isin(np.arange(count), random.choice(count, 5))
    own = {"k": random.lognormal(-2, 0.2, count), "start": random.random(count)}
    values = slab.table(count, height=leaks, length=9, **own)
    assert_within(slab.solve(values, 1, 40, tol=1e-4, seed=seed), values, 1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_prediction_near_a_resonance(seed):
    random = np.random.default_rng(seed)
    model = slab.solve(waves(random, 2000), 1e12, 1, tol=1e-3, keep_model=True)
    for count in (200, 4000):
        values = waves(random, count)
        assert_within(model.predict({slab.xi: values}), values, 1e-3)


@pytest.fixture(scope="module")
def model():
    """It has seen no pulse."""
    values = pulses(np.random.default_rng(9), 600, 0)
    outputs = {"middle": slab.OUTPUTS["middle"]}
    return slab.solve(values, 1, 40, tol=1e-4, outputs=outputs, keep_model=True)


@pytest.mark.parametrize(("count", "share"), [(300, 0.02), (5000, 0.01)])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_prediction_sees_pulses_of_one_step(model, seed, count, share):
    values = pulses(np.random.default_rng(seed), count, share)
    solution = model.predict({slab.xi: values})
    assert_within(solution, values, 1e-4)
    assert solution.column_solves < 40 * (20 + 3 * share * count)


def test_a_prediction_has_the_peak_of_a_pulse_that_fades_within_a_window():
    random = np.random.default_rng(0)
    outputs, fast = {"middle": slab.OUTPUTS["middle"]}, random.lognormal(2, 0.1, 300)
    model = slab.solve(pulses(random, 300, 0, k=fast), 1, 40, outputs=outputs, keep_model=True)
    values = slab.table(1, k=7, heating=1, height=80, start=0.03, length=0.025)
    assert_within(model.predict({slab.xi: values}), values, 1e-4)


@pytest.mark.slow
def test_the_estimate_of_a_prediction_counts_the_samples_that_stay_unserved(model):
    values = pulses(np.random.default_rng(0), 500, 1)
    with pytest.warns(tdb.AccuracyWarning, match="beyond what the model can serve"):
        solution = model.predict({slab.xi: values})
    error, outputs = slab.errors(solution, values)
    assert error / 5 < solution.error_estimate
    assert outputs["middle"] / 10 < solution.output_errors["middle"]
