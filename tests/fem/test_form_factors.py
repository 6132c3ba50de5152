"""The factors that a form's constants make up, against the same formulas in NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from lines import constants, line, uniform

from dolfinx_tdbcur.fem.data import RandomInput
from dolfinx_tdbcur.fem.form_factors import FormFactors

TIMES = (0.2, 0.7)
TABLE = uniform(50, (1, 2), (0, 1), (0, 1))


def factors(expression):
    """Return the factors, (factors, times, samples), of a function of u, x, t, k and xi."""
    u, _, x = line(2)
    t, k, xi = constants(u, 0.0, 0.0, [0.0, 0.0])
    random = {k: RandomInput(slice(0, 1), None, None), xi: RandomInput(slice(1, 3), None, None)}
    found = FormFactors([expression(u, x, t, k, xi)], SimpleNamespace(random=random))
    functions = found.at([{t: np.array([time])} for time in TIMES], TABLE)
    return np.array([[function(stage) for stage in range(len(TIMES))] for function in functions])


def test_a_pulse_and_its_switch_are_found_beside_the_place_and_the_unknown():
    def source(u, x, t, k, xi):
        return ufl.conditional(t > xi[1], ufl.exp(k), 0) * x + ufl.sin(t) * u

    switch = np.array(TIMES)[:, None] > TABLE[:, 2]
    np.testing.assert_allclose(factors(source), [switch, switch * np.exp(TABLE[:, 0])])


@pytest.mark.timeout(20)
def test_a_part_that_is_used_twice_is_evaluated_once():
    def root(u, x, t, k, xi):
        value = k
        for _ in range(30):  # Heron's rule. As a tree, it has a billion nodes.
            value = (value + k / value) / 2
        return value * u

    np.testing.assert_allclose(factors(root), [[np.sqrt(TABLE[:, 0])] * 2])
