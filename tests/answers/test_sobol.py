"""`sobol` and the plots of answers, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from growth import Growth, Wall, holds
from lines import constants, line
from matplotlib.figure import Figure
from scipy import stats

import dolfinx_tdbcur as tdb

# Ishigami's function, and the variances that its first input, its second, and the first and third
# together cause.
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225])
FIRST, TOTAL = np.array([[[1, 0, 0], [0, 1, 0], [0, 0, 0]], [[1, 0, 1], [0, 1, 0], [0, 0, 1]]]) @ (
    PARTS / PARTS.sum()
)
ANGLE = stats.uniform(-np.pi, 2 * np.pi)


@pytest.fixture(scope="module")
def study():
    growth = Growth(lambda a, b: ufl.sin(a) * (1 + 0.1 * b[1] ** 4) + 7 * ufl.sin(b[0]) ** 2, (), 2)
    a, b = growth.constants
    inputs = tdb.Inputs({a: ANGLE, b: [ANGLE] * 2}, names={a: "a", b: ["b", "c"]})
    outputs = {"q": 0.5, "two": [[0.2], [0.7]], "rate": tdb.Dt(growth.u) * ufl.dx}
    outputs["nothing"] = growth.u.dx(0) * ufl.dx
    return growth, inputs, growth.solve(inputs.draw(256), outputs=outputs)


def test_the_indices_are_ishigamis(study):
    (a, b), found = study[0].constants, study[2].sobol("q")
    for key, first, total in zip((a, b[0], "c"), FIRST, TOTAL, strict=True):
        for estimate, truth in ((found.first[key], first), (found.total[key], total)):
            np.testing.assert_allclose(estimate.value[1:], truth, atol=0.02)
            assert (estimate.high - estimate.low)[1:].max() < 0.08
            assert (np.isnan(estimate.value[0]), estimate.low[0], estimate.high[0]) == (True, 0, 1)
    assert list(found.total) == [a, b]
    assert found.total[b].value[-1] == pytest.approx(1 - FIRST[0], abs=0.02)
    assert [row.split()[0] for row in str(found).splitlines()[2:5]] == ["a", "b", "c"]
    assert "within the model's error at t = 0," in str(found)


def test_several_values_a_start_without_one_and_a_fixed_input(study):
    (a, b), solution = study[0].constants, study[2]
    assert solution.sobol("two", 100).first[a].value.shape == (3, 2)
    found = solution.predict({a: 0.0}).sobol("rate", 256)
    assert list(found.total) == [b]
    assert holds(found.total["b"][1:], 1)
    assert found.total["c"].high[-1] < 1e-6


def test_a_field_is_one_input():
    u, v, _ = line(8)
    (k,), g = constants(u, 0), fem.Function(u.function_space)
    expansion = tdb.karhunen_loeve(u.function_space, tdb.Covariance.exponential(0.3), modes=4)
    draw = tdb.Inputs({g: expansion, k: stats.norm(0, 0.5)}).draw(64)
    problem = tdb.RandomProblem((u - g - k) * v * ufl.dx, u, samples=draw, steady=True)
    solution = tdb.solve(problem, outputs={"mean": u * ufl.dx}, keep_model=True)
    means = [fem.assemble_scalar(fem.form(mode * ufl.dx)) for mode in expansion.modes]
    variance = np.square(means) @ expansion.eigenvalues
    found = solution.sobol("mean", 2048)
    assert found.first[g].value[-1] == pytest.approx(variance / (variance + 0.25), abs=0.03)
    assert len(found.names) == 2


def test_round_off_gets_no_indices(study):
    with pytest.warns(tdb.AccuracyWarning, match="zero or within the model's error"):
        found = study[2].sobol("nothing", 64)
    assert np.isnan(found.total["a"].value).all()


def test_the_intervals_hold_the_error_of_a_rough_model():
    deviations = (wall := Wall(6)).deviations
    solution = wall.solve(tdb.Inputs({wall.xi: stats.norm(0, deviations)}).draw(256), tol=0.1)
    found, variances = solution.sobol("drop", 1024), stats.lognorm(deviations).var()
    for k, truth in enumerate(variances / variances.sum()):
        assert holds(found.total[wall.xi[k]][-1], truth)


def test_what_cannot_give_indices_is_refused_with_the_reason(study):
    growth, inputs, solution = study
    a, b = growth.constants
    laws, names = {a: ANGLE, b: [ANGLE] * 2}, {a: "a", b: "b"}
    tied = tdb.Inputs(laws, correlation={(a, b[1]): 0.3}, names=names)
    for own, count, text in [
        (solution.predict(tied.draw(32)), 64, r"a and b\[1\] are correlated.* independent inputs"),
        (solution.predict(dict(inputs.draw(32))), 64, "Inputs.draw"),
        (solution.predict({a: np.linspace(0, 1, 256)}), 64, "Inputs.draw"),
        (growth.solve(inputs.draw(32), keep_model=False), 64, "keep_model=True"),
        (solution, 8, "at least 64"),
    ]:
        with pytest.raises(ValueError, match=text):
            own.sobol("q", count)


def test_the_plots_show_the_density_and_the_ranking(study):
    solution, (left, right) = study[2], Figure().subplots(1, 2)
    tdb.plot.histogram(solution, "two", at=0.5, component=1, bins=7, ax=left)
    wanted = np.histogram(solution.outputs["two"][1, :, 1], 7, density=True)[0]
    np.testing.assert_allclose([bar.get_height() for bar in left.patches], wanted)
    found = solution.sobol("q", 1024)
    tdb.plot.sobol(found, ax=right)
    assert [label.get_text() for label in right.get_yticklabels()] == ["c", "b", "a"]
    widths = [bar.get_width() for bar in right.patches]
    np.testing.assert_allclose(widths, [*FIRST[::-1], *TOTAL[::-1]], atol=0.06)
    tdb.plot.histogram(solution, "two", at=0, ax=left)
    for call, text in [
        (lambda: tdb.plot.histogram(solution, "rate", at=0, ax=left), "no value"),
        (lambda: tdb.plot.sobol(found, at=0, ax=right), "no indices"),
        (lambda: tdb.plot.sobol(solution, ax=right), r"solution.sobol\(name\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=text):
            call()


@pytest.mark.slow
def test_the_intervals_cover_over_seeds(study):
    (_, inputs, solution), covered = study, []
    for seed in range(100):
        found = solution.predict(inputs.draw(16, seed)).sobol("q", 512)
        pairs = zip((found.first, found.total), (FIRST, TOTAL), strict=True)
        covered.append([holds(own[x][-1], t[k]) for own, t in pairs for k, x in enumerate("abc")])
    # A true coverage of 95% falls below this once in a thousand times.
    assert np.mean(covered, axis=0).min() >= 0.87
    assert np.mean(covered) < 0.99
