"""The shares of `tol` that the windows of a run get, where errors neither fade nor grow."""

from types import SimpleNamespace

import numpy as np
import pytest

from dolfinx_tdbcur.method.error.amplification import Amplification, unspent_after

STEPS = 60
PLANS = [
    SimpleNamespace(number=k, stride=SimpleNamespace(remaining=STEPS - 1 - k)) for k in range(STEPS)
]


def shares(ends, used):
    """Return the share of each window, if each causes some part of the error that it may."""
    unspent, found = 0.0, []
    for start, end, part in zip([0, *ends], ends, used, strict=False):
        plans = PLANS[start:end]
        found.append(Amplification().share(plans, unspent))
        unspent = unspent_after(unspent, plans, np.full(len(plans), part))[-1]
    return np.array(found)


def test_a_window_gets_what_those_before_it_left():
    assert shares([50, STEPS], [0.0, 1.0])[-1] == pytest.approx(1)
    assert shares([50, STEPS], [1.0, 1.0])[-1] == pytest.approx(shares([10], [1.0])[0])


def test_the_errors_of_all_windows_add_up_to_no_more_than_the_whole():
    random = np.random.default_rng(0)
    for _ in range(200):
        ends = [*np.unique(random.integers(1, STEPS, random.integers(1, 20))), STEPS]
        used = random.choice([0, 0.1, 0.5, 1], len(ends))
        assert np.linalg.norm(used * shares(ends, used)) <= 1 + 1e-12
