"""`summary`, against closed forms."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from growth import Growth, Wall, holds
from lines import constants, line
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats

import dolfinx_tdbcur as tdb

LAW = stats.lognorm(0.5)  # That of the product of the two inputs.


@pytest.fixture(scope="module")
def study():
    growth = Growth(lambda a, b: a * b, (), ())
    a, b = growth.constants
    inputs = tdb.Inputs({a: stats.lognorm(0.3), b: stats.lognorm(0.4)})
    outputs = {"q": 0.5, "two": [[0.2], [0.7]], "rate": tdb.Dt(growth.u) * ufl.dx}
    return growth, inputs, growth.solve(inputs.draw(1024), outputs=outputs)


def statistics(found):
    return [found.mean, found.std, *found.quantiles.values()]


def truths(law, shares=(0.05, 0.5, 0.95)):
    return [law.mean(), law.std(), *law.ppf(shares)]


def test_the_statistics_are_those_of_the_law_at_every_step(study):
    solution = study[2]
    found, values = solution.summary("q"), solution.outputs["q"]
    for estimate, truth in zip(statistics(found), truths(LAW), strict=True):
        assert holds(estimate, solution.step_times * truth)
        assert (estimate.high - estimate.low)[-1] < 0.15 * truth
    np.testing.assert_allclose(found.std.value, values.std(axis=1))
    assert found.quantiles[0.95].value[-1] == pytest.approx(
        solution.final.quantile(0.95).x.array[0]
    )
    assert "95%" in str(found).splitlines()[1]
    assert "16 independent scramblings" in str(found)


def test_plain_arrays_are_taken_for_independent_draws_and_get_wider_intervals(study):
    _, inputs, solution = study
    plain, drawn = solution.predict(dict(inputs.draw(1024))).summary("q"), solution.summary("q")
    assert "assumed to be independent" in str(plain)
    assert (plain.mean.high - plain.mean.low)[-1] == pytest.approx(4 * LAW.std() / 32, rel=0.1)
    assert (drawn.mean.high - drawn.mean.low)[-1] < 0.3 * (plain.mean.high - plain.mean.low)[-1]


def test_several_values_and_a_start_without_one(study):
    solution = study[2]
    two, rate = solution.summary("two", [0.5]), solution.summary("rate")
    assert two.mean.value.shape == two.quantiles[0.5].high.shape == (3, 2)
    assert holds(two.mean[-1], LAW.mean())
    assert "two[1]" in str(two)
    assert all(np.isnan([own.value[0], own.low[0]]).all() for own in statistics(rate))
    assert holds(rate.std[1:], LAW.std())
    assert "no value at the start" in str(rate)


def test_a_file_keeps_the_scramblings(study, tmp_path):
    growth, inputs, solution = study
    for own in (solution, solution.predict(inputs.draw(100, seed=1))):
        own.save(tmp_path / "run.tdb")
        loaded = tdb.load(tmp_path / "run.tdb", growth.V)
        assert str(loaded.summary("two")) == str(own.summary("two"))


def test_a_part_of_a_draw_is_no_longer_in_scramblings(study):
    growth, inputs, _ = study
    problem = growth.problem(inputs.draw(32))
    for samples, text in ((None, "scramblings"), (range(5, 32), "assumed")):
        full = tdb.solve_full(problem, (0, 1), 0.5, samples=samples, outputs={"q": 0.5})
        assert text in str(full.summary("q", ()))


def test_scramblings_that_agree_do_not_make_the_mean_exact(study):
    (a, b), solution = study[0].constants, study[2]
    draw = tdb.Inputs({a: stats.bernoulli(0.2502)}).draw(256)
    assert draw[a].mean() == 0.25
    assert holds(solution.predict(draw | {b: 1.0}).summary("q", ()).mean[-1], 0.2502)


def test_too_few_samples_for_a_quantile_leave_its_interval_open(study):
    with pytest.warns(tdb.AccuracyWarning, match=r"too few .* quantile 0.999 .* at least 3,688"):
        found = study[2].summary("q", [0.999]).quantiles[0.999][-1]
    assert found.high == np.inf
    assert found.low < LAW.ppf(0.999)


def test_an_unknown_error_of_the_model_is_warned_of(study):
    _, inputs, solution = study
    with pytest.warns(tdb.AccuracyWarning, match="error in 'q' is unknown"):
        solution.predict(inputs.draw(1024), check=False).summary("q")


def test_weights_count_and_a_few_large_ones_are_warned_of(study):
    growth, normals = study[0], np.random.default_rng(0).standard_normal(600)
    a, b = growth.constants
    samples = {a: normals, b: np.ones(600)}
    found = growth.solve(samples, np.exp(0.5 * normals)).summary("q")
    for estimate, truth in zip(statistics(found), truths(stats.norm(0.5)), strict=True):
        assert holds(estimate[-1], truth)
    with pytest.warns(tdb.AccuracyWarning, match="few weights dominate"):
        growth.solve(samples, np.exp(3 * normals)).summary("q", ())


def test_negative_weights_give_moments_and_no_quantiles(study):
    growth, (x, wx), (y, wy) = study[0], hermegauss(3), hermegauss(4)
    a, b = growth.constants
    solution = growth.solve({a: 2 + np.r_[x, y], b: np.ones(7)}, np.r_[2 * wx, -wy])
    with pytest.warns(tdb.AccuracyWarning, match="negative.* no quantiles"):
        found = solution.summary("q")
    assert [found.mean.value[-1], found.std.value[-1]] == pytest.approx([2, 1])
    assert np.isnan(found.quantiles[0.5].value).all()
    with pytest.raises(ValueError, match="negative"):
        solution.probability("q", above=1)


def test_the_interval_holds_the_error_of_a_rough_model():
    wall = Wall(6)
    draw = tdb.Inputs({wall.xi: stats.norm(0, wall.deviations)}).draw(4096)
    found, layers = wall.solve(draw, tol=0.1).summary("drop"), stats.lognorm(wall.deviations)
    exact = np.exp(draw[wall.xi]).mean(axis=1)
    assert abs(found.mean.value[-1] - exact.mean()) > 2e-5
    assert holds(found.mean[-1], layers.mean().mean())
    assert holds(found.std[-1], np.sqrt(layers.var().sum()) / 6)


def test_each_field_of_a_mixed_space_has_its_own_error():
    w, test, x = line(4, mixed_element([element("P", "interval", 1)] * 2))
    (k,) = constants(w, 0)
    F = ufl.inner(tdb.Dt(w) - ufl.as_vector([1e9 * ufl.exp(k * x), k]), test) * ufl.dx(degree=2)
    draw = tdb.Inputs({k: stats.uniform()}).draw(256)
    problem = tdb.RandomProblem(F, w, samples=draw, initial=fem.Function(w.function_space))
    small = tdb.solve(problem, (0, 1), 1.0, tol=1e-3, outputs={"w": 0.5}).summary("w").mean[-1, 1]
    assert 0.49 < small.low < 0.5 < small.high < 0.51


def test_misuse_is_refused(study):
    with pytest.raises(ValueError, match=r"no output 'p'; it has \['q'"):
        study[2].summary("p")
    with pytest.raises(ValueError, match="share between 0 and 1"):
        study[2].summary("q", [95])


@pytest.mark.slow
@pytest.mark.parametrize(("drawn", "count"), [(True, 1024), (True, 150), (False, 400)])
def test_the_intervals_cover_over_seeds(study, drawn, count):
    (growth, inputs, solution), covered = study, []
    for seed in range(200):
        random = np.random.default_rng(seed)
        columns = random.lognormal(0, [0.3, 0.4], (count, 2)).T
        samples = dict(zip(growth.constants, columns, strict=True))
        found = solution.predict(inputs.draw(count, seed) if drawn else samples).summary("q")
        covered.append(
            [holds(e[-1], t) for e, t in zip(statistics(found), truths(LAW), strict=True)]
        )
    # A true coverage of 95% falls below this once in a thousand times.
    assert np.mean(covered, axis=0).min() >= 0.9
    assert np.mean(covered) < 0.99
