"""For each kind of form, the rows equal DOLFINx's assembly, and a solve meets tol."""

import pytest
from form_zoo import SAMPLES, ZOO
from oracles.rows import assert_rows_match

import dolfinx_tdbcur as tdb
from benchmarks.plain_loop import plain_loop, relative_errors


@pytest.mark.parametrize("build", ZOO)
def test_rows_equal_full_assembly(build):
    assert_rows_match(build())


@pytest.mark.slow
@pytest.mark.parametrize("build", ZOO)
def test_a_solve_meets_tol(build):
    case = build()
    exact, problem = plain_loop(case), case.problem()
    full = tdb.solve_full(problem, case.t_span, case.dt, scheme=case.scheme, samples=[3])
    assert relative_errors(case.V, full.final.to_dense(), exact[:, [3]]).max() < 1e-9
    solution = tdb.solve(problem, case.t_span, case.dt, scheme=case.scheme, tol=1e-4)
    assert relative_errors(case.V, solution.final.to_dense(), exact).max() < 1e-4
    assert all(step.rows > 0 and step.columns < SAMPLES / 2 for step in solution.history)
