"""Samples that cannot be solved."""

import pickle

import numpy as np
import pytest
import ufl
from blow_up import backward_euler, problem, x, xi

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.method.reduced import newton as row_solve


@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"rank": 8}])
@pytest.mark.parametrize(
    ("odd", "steps", "cause"), [((0.2, 0.25), 2, "not finite"), ((0.8, 1.5), 3, "did not converge")]
)
def test_a_sample_that_fails_is_named_and_spoils_no_other(options, odd, steps, cause):
    stated, values = problem(odd)
    with pytest.raises(tdb.SampleError, match=f"Sample 37.*{cause}") as caught:
        tdb.solve(stated, (0, 1), 0.1, scheme="be", **options)
    failure = pickle.loads(pickle.dumps(caught.value))
    assert (failure.index, tuple(failure.parameters)) == (37, odd)
    assert failure.time == pytest.approx(0.1 * (steps + 1))
    state = caught.value.solution.final
    assert state.t == pytest.approx(0.1 * steps)
    np.testing.assert_allclose(state.to_dense(), backward_euler(values, steps), rtol=1e-5)


def test_solve_full_and_stepper_name_the_sample_too():
    stated, _ = problem((0.2, 0.15))
    with pytest.raises(tdb.SampleError, match="Sample 37"):
        tdb.solve_full(stated, (0, 1), 0.1, samples=[3, 37])
    stepper = tdb.Stepper(stated, (0, 1), 0.1)
    stepper.advance()
    with pytest.raises(tdb.SampleError) as caught:
        stepper.advance()
    assert stepper.t == caught.value.solution.final.t == 0.1


def test_initial_data_that_are_not_finite():
    stated, _ = problem((-0.1, 1.5), initial=ufl.sqrt(xi[0]) + x)
    with pytest.raises(tdb.SampleError, match=r"Sample 37.*initial data"):
        tdb.solve(stated, (0, 1), 0.1)


def test_a_sample_that_only_the_rows_fail_is_solved_in_full(monkeypatch):
    solve = row_solve.RowSolver.solve

    def failing(self, stage, samples, *rest):
        state, leftover = solve(self, stage, samples, *rest)
        state[:, samples % 9 == 0] = leftover[samples % 9 == 0] = np.nan
        return state, leftover

    monkeypatch.setattr(row_solve.RowSolver, "solve", failing)
    stated, values = problem()
    solution = tdb.solve(stated, (0, 0.3), 0.1, scheme="be", rank=6)
    np.testing.assert_allclose(solution.final.to_dense(), backward_euler(values, 3), rtol=1e-6)
    assert solution.history[-1].columns >= 12


def test_a_wild_root_of_the_rows_is_not_taken(monkeypatch):
    solve = row_solve.RowSolver.solve

    def leaping(self, stage, samples, *rest):
        state, leftover = solve(self, stage, samples, *rest)
        state[:, samples == 41] *= 1e6
        return state, leftover

    monkeypatch.setattr(row_solve.RowSolver, "solve", leaping)
    stated, values = problem()
    for options in ({"rank": 6}, {"tol": 1e-6, "screen": 0}):
        found = tdb.solve(stated, (0, 0.3), 0.1, scheme="be", **options).final.to_dense()
        np.testing.assert_allclose(found, backward_euler(values, 3), rtol=1e-5)
