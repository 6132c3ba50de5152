"""`Inputs` and its draws, against SciPy's own distributions."""

import numpy as np
import pytest
from dolfinx import fem
from lines import constants, line
from scipy import stats

import dolfinx_tdbcur as tdb

NORMAL = stats.norm()
U = line(8)[0]
K, Q, R, XI, TENSOR = constants(U, 0, 0, 0, np.zeros(3), np.zeros((2, 2)))
G = fem.Function(U.function_space)
EXPANSION = tdb.karhunen_loeve(U.function_space, tdb.Covariance.exponential(0.5), modes=3)
NAMES = {K: "k", Q: "q", R: "r"}


def test_every_input_follows_its_law_far_more_evenly_than_by_chance():
    laws = [stats.lognorm(0.5, scale=3), stats.uniform(2, 1), stats.gumbel_r(1, 2)]
    means = np.arange(4.0).reshape(2, 2)
    inputs = tdb.Inputs(
        {K: stats.gamma(2), XI: laws, TENSOR: stats.norm(means), Q: stats.poisson(3)}
    )
    draw = inputs.draw(1024)
    assert [draw[x].shape for x in draw] == [(1024,), (1024, 3), (1024, 2, 2), (1024,)]
    columns = [draw[K], *draw[XI].T, *(draw[TENSOR] - means).reshape(-1, 4).T]
    for column, law in zip(columns, [stats.gamma(2), *laws, *[NORMAL] * 4], strict=True):
        assert stats.kstest(column, law.cdf).statistic < 0.01
    assert np.mean(draw[Q] == 2) == pytest.approx(stats.poisson(3).pmf(2), abs=0.01)
    assert np.abs(np.corrcoef(columns) - np.eye(8)).max() < 0.06


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="SciPy 1.15 brought the new kind")
def test_laws_of_the_new_kind_give_the_same_samples():
    old = {K: stats.norm(2, 3), Q: stats.lognorm(1), XI: [stats.uniform(1, 1)] * 3}
    new = {K: stats.Normal(mu=2, sigma=3), Q: stats.exp(stats.Normal())}
    new[XI] = [stats.Uniform(a=1, b=2)] * 3
    old, new = (tdb.Inputs(laws).draw(50) for laws in (old, new))
    for item in old:
        np.testing.assert_allclose(new[item], old[item], rtol=1e-9)


@pytest.mark.parametrize("count", [1, 5, 16, 17, 1000])
def test_any_count_is_drawn_and_a_seed_repeats_it(count):
    inputs = tdb.Inputs({K: NORMAL, G: EXPANSION})
    draw = inputs.draw(count, seed=3)
    assert len(set(draw[K])) == count
    assert isinstance(draw[G], tdb.RandomField)
    np.testing.assert_array_equal(draw[K], inputs.draw(count, seed=3)[K])
    assert not np.isin(inputs.draw(count, seed=4)[K], draw[K]).any()


def test_correlations_are_those_of_the_underlying_normals():
    laws = {K: stats.lognorm(1), XI: [NORMAL, stats.uniform(), NORMAL]}
    draw = tdb.Inputs(laws, correlation={(XI[1], K): 0.6, (XI[0], XI[1]): -0.3}).draw(4096)
    normals = np.log(draw[K]), draw[XI][:, 0], NORMAL.ppf(draw[XI][:, 1]), draw[XI][:, 2]
    wanted = [[1, 0, 0.6, 0], [0, 1, -0.3, 0], [0.6, -0.3, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(np.cov(normals), wanted, atol=0.015)


def test_two_draws_side_by_side_are_independent_or_refused():
    one, other = (tdb.Inputs({x: stats.uniform()}, names={x: NAMES[x]}) for x in (K, Q))
    both = one.draw(4096) | other.draw(4096, seed=1)
    for rows in np.split(np.column_stack([both[K], both[Q]]), 16):
        assert np.histogram2d(*rows.T, bins=2)[0].min() > 40
    with pytest.raises(ValueError, match=r"k and q .* same seed"):
        one.draw(8) | other.draw(8)


def test_a_draw_says_that_a_name_is_not_its_key():
    with pytest.raises(KeyError, match=r"indexed by the fem\.Constant"):
        tdb.Inputs({K: NORMAL}, names={K: "k"}).draw(8)["k"]


def test_a_draw_cannot_come_to_differ_from_its_laws():
    draw = tdb.Inputs({K: NORMAL}).draw(8)
    with pytest.raises(TypeError, match="cannot be changed"):
        draw[K] = np.zeros(8)
    with pytest.raises(ValueError, match="read-only"):
        draw[K][0] = 1
    assert list(draw | {Q: 1.0}) == [K, Q] == list({K: 1.0, Q: 1.0} | draw)


@pytest.mark.parametrize(
    ("laws", "correlation", "text"),
    [
        ({}, {(K, Q): 0.9, (Q, R): 0.9, (XI[0], XI[1]): 0.2}, "of k, q and r contradict"),
        ({}, {(K, Q): 1.0}, "k and q must lie strictly"),
        ({}, {(K, Q): 0.1, (Q, K): 0.2}, "k and q is given twice"),
        ({}, {(K, K): 0.5}, "k with itself"),
        ({}, {(K, XI): 0.5}, "xi has 3 components"),
        ({}, {(K, G): 0.5}, "g is a random field"),
        ({}, {(K, TENSOR): 0.5}, "has no law"),
        ({}, np.eye(3), "pairs of inputs"),
        ({K: [NORMAL] * 2}, {}, r"k is a scalar, but .* \(2,\)"),
        ({K: stats.norm([0, 1])}, {}, "k is a scalar"),
        ({XI: NORMAL}, {}, r"xi has the shape \(3,\), but .* one number"),
        ({XI: [NORMAL] * 2}, {}, r"xi has the shape \(3,\)"),
        ({XI: [NORMAL, 1.0, NORMAL]}, {}, r"xi\[1\] must be a SciPy"),
        ({XI: stats.multivariate_normal(np.zeros(3))}, {}, "list of laws and correlation"),
        ({K: stats.norm(0, -1)}, {}, "k has no finite median"),
        ({K: stats.lognorm}, {}, "k lacks its parameters"),
        ({K: EXPANSION}, {}, "k must be .* law of a fem.Function"),
        ({G: NORMAL}, {}, "g is a fem.Function"),
        ({line(3)[0]: EXPANSION}, {}, "another function space"),
        ({"k": NORMAL}, {}, "must be a fem.Constant"),
    ],
)
def test_errors_name_the_inputs(laws, correlation, text):
    sound = {K: NORMAL, XI: [NORMAL] * 3, Q: NORMAL, G: EXPANSION, R: NORMAL}
    with pytest.raises((TypeError, ValueError), match=text):
        tdb.Inputs(sound | laws, correlation=correlation, names=NAMES | {XI: "xi", G: "g"})


def test_inputs_without_a_name_get_distinct_ones():
    inputs = tdb.Inputs({G: EXPANSION, G.copy(): EXPANSION, K: NORMAL}, names={K: "f"})
    assert len(set(repr(inputs)[len("<Inputs: ") : -1].split(", "))) == 3


def test_bad_names_counts_and_seeds_are_refused():
    laws = {K: NORMAL, XI: [NORMAL] * 3}
    for call, text in [
        (lambda: tdb.Inputs({}), "mapping from each"),
        (lambda: tdb.Inputs(laws, names={Q: "q"}), "has no law"),
        (lambda: tdb.Inputs(laws, names={K: "a", XI[1]: "a"}), "2 inputs have the name 'a'"),
        (lambda: tdb.Inputs(laws, names={XI: ["a", "b"]}), "list of 3"),
        (lambda: tdb.Inputs(laws).draw(0), "count must be at least 1"),
        (lambda: tdb.Inputs(laws).draw(1e3), "count must be an integer"),
        (lambda: tdb.Inputs(laws).draw(8, seed=None), "seed must be an integer"),
    ]:
        with pytest.raises((TypeError, ValueError), match=text):
            call()
