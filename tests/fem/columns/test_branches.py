"""Stiff stages have several solutions. The right one is Newton's from the state before."""

import contextlib
import warnings

import numpy as np
import pytest
import ufl
from reactions import Kinetics, kinetics, recombination, robertson, shift, uptake, xi

import dolfinx_tdbcur as tdb
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur.fem.columns import diagnosis


@pytest.mark.parametrize(
    ("build", "scheme", "offset"),
    [
        (recombination, "be", 0),
        (recombination, "bdf2", 0),
        (recombination, "bdf2", 1),  # No change of sign tells of the wrong branch.
        (recombination, "dirk2", 1),
        (robertson, "dirk2", 0),
        (robertson, "bdf2", 0),
        (uptake, "be", 0),
    ],
)
def test_the_branch_is_that_of_the_plain_loop(build, scheme, offset):
    shift.value = offset
    case = build()
    exact, problem = plain_loop(case, scheme=scheme), case.problem()
    full = tdb.solve_full(problem, case.t_span, case.dt, scheme=scheme)
    assert relative_errors(case.V, full.final.to_dense(), exact).max() < 1e-9
    solution = tdb.solve(problem, case.t_span, case.dt, scheme=scheme, tol=1e-5)
    assert relative_errors(case.V, solution.final.to_dense(), exact).max() < 1e-5


@pytest.mark.parametrize("seed", range(12))
def test_random_stiff_kinetics_stay_on_the_branch_of_the_plain_loop(seed):
    case, exact = kinetics(seed)
    problem, run = case.problem(), (case.t_span, case.dt)
    full = tdb.solve_full(problem, *run, scheme=case.scheme)
    assert relative_errors(case.V, full.final.to_dense(), exact).max() < 1e-9
    solution = tdb.solve(problem, *run, scheme=case.scheme, tol=1e-3)
    assert relative_errors(case.V, solution.final.to_dense(), exact).max() < 1e-3


@pytest.mark.slow
def test_witnesses_see_a_shortcut_that_takes_another_branch(monkeypatch):
    monkeypatch.setattr(diagnosis, "is_straight", lambda *_: True)
    astray = []
    for case, exact in map(kinetics, (0, 3, 4, 6, 15)):
        options = {"scheme": case.scheme, "tol": 1e-3, "witnesses": 30}
        # Where a wrong branch leads differs between machines, and may be nowhere.
        with warnings.catch_warnings(record=True) as said, contextlib.suppress(tdb.SampleError):
            warnings.simplefilter("always")
            found = tdb.solve(case.problem(), case.t_span, case.dt, **options).final.to_dense()
            if relative_errors(case.V, found, exact).max() > 1e-2:
                astray.append(any("exceeds tol" in str(warning.message) for warning in said))
    assert astray and all(astray)


def test_a_linear_problem_at_rest_lends_no_sample_the_matrix_of_another():
    u, v, k, t = Kinetics.u, Kinetics.v, xi[0] + 2, Kinetics.t
    F = ufl.inner(tdb.Dt(u) + k * u - ufl.conditional(t > 1.5, 1.0, 0.0) * ufl.as_vector([1, 1]), v)
    values = np.outer(np.linspace(-1, 1, 5), np.ones(3))
    problem = tdb.RandomProblem(F * ufl.dx, u, t=t, samples={xi: values}, initial=0.0)
    found = tdb.solve_full(problem, (0, 2), 1.0, scheme="be").final.to_dense()
    np.testing.assert_allclose(found[0], 1 / (3 + values[:, 0]), rtol=1e-12)
