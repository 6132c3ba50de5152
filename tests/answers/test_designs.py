"""`predict` with one value for all samples, and with only some of the inputs."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from growth import Growth
from lines import constants, line
from scipy import stats

import dolfinx_tdbcur as tdb

TABLE = np.random.default_rng(0).uniform(1, 2, (40, 3))


def test_inputs_that_are_left_out_keep_their_samples_and_weights():
    growth = Growth(lambda a, b: a * b[0] + b[1], (), 2)
    (a, b), (x, y, z) = growth.constants, TABLE.T
    solution = growth.solve({a: x, b: TABLE[:, 1:]}, weights=z)
    for samples, wanted, weights in [
        ({a: 1.5}, 1.5 * y + z, z),
        ({b: [1.2, 1.7]}, 1.2 * x + 1.7, z),
        ({b: 2}, 2 * x + 2, z),
        ({a: y}, y * y + z, z),
        ({a: x[:3], b: 1.5}, 1.5 * x[:3] + 1.5, None),
        ({a: 1, b: 2}, np.full(40, 4), None),
    ]:
        found = solution.predict(samples)
        np.testing.assert_allclose(found.outputs["q"][-1], wanted, rtol=1e-6)
        np.testing.assert_allclose(found.final.mean().x.array, np.average(wanted, weights=weights))
    for samples, text in [({a: x[:3]}, "keeps the run's 40"), ({a: np.nan}, "NaN")]:
        with pytest.raises(ValueError, match=text):
            solution.predict(samples)


def test_a_field_takes_one_row_of_coordinates_but_no_number():
    u, v, _ = line(4)
    (k,), g, one = constants(u, 0), u.copy(), fem.Function(u.function_space)
    one.x.array[:] = 1
    samples = {k: TABLE[:, 0], g: tdb.RandomField([one, one], TABLE[:, 1:])}
    problem = tdb.RandomProblem((u - g - k) * v * ufl.dx, u, samples=samples, steady=True)
    solution = tdb.solve(problem, keep_model=True)
    np.testing.assert_allclose(solution.predict({g: [1, 2]}).final.at(0.5), 3 + TABLE[:, 0])
    with pytest.raises(ValueError, match=r"np.zeros\(2\) gives its mean"):
        solution.predict({g: 0.0})


def test_a_design_parameter_beside_a_draw_leaves_the_laws_known():
    growth = Growth(lambda load, size: load / size, (), ())
    load, size = growth.constants
    draw = tdb.Inputs({load: stats.norm(1, 0.1)}).draw(64)
    solution = growth.solve(draw | {size: np.linspace(1, 2, 64)})
    assert "assumed" in str(solution.summary("q", ()))
    found = solution.predict({size: 1.4}).probability("q", above=1)
    assert found.value == pytest.approx(stats.norm.sf(4), rel=0.15)
    uncertain = tdb.Inputs({size: stats.norm(1.5, 0.1)}).draw(64, seed=1)
    found = solution.predict(uncertain).probability("q", above=1)
    assert found.value == pytest.approx(stats.norm.sf(5 / np.sqrt(2)), rel=0.15)
