"""The shortcuts that only save work. Each test counts the work with one, and without it."""

import dataclasses

import numpy as np
import pytest
import ufl
from dolfinx import fem
from lines import constants, gap, line, uniform
from trials.harness import counting

import dolfinx_tdbcur as tdb
from benchmarks import cases, studies
from benchmarks.applications import APPLICATIONS
from benchmarks.plain_loop import plain_loop
from dolfinx_tdbcur.fem.columns import scaling
from dolfinx_tdbcur.fem.columns.newton import Newton
from dolfinx_tdbcur.method import gauss_newton, rows, verdicts
from dolfinx_tdbcur.method.reduced import Predictor


def run(case, **options):
    return tdb.solve(case.problem(), case.t_span, case.dt, **{"tol": 1e-3} | options)


def mean(solution, name):
    return np.mean([getattr(record, name) for record in solution.history])


@pytest.fixture(scope="module")
def heat():
    case = dataclasses.replace(cases.heat(8, 900), dt=0.025)
    return case, run(case)


@pytest.mark.parametrize(
    ("owner", "name", "without", "work"),
    [
        (Predictor, "guess", lambda self, *given: given[3].before.copy(), "row_iterations"),
        (
            gauss_newton.RowSolver,
            "_settled_at_once",
            lambda _, __, step: step <= 0,
            "row_iterations",
        ),
    ],
)
def test_a_shortcut_saves_work(heat, monkeypatch, owner, name, without, work):
    case, solution = heat
    monkeypatch.setattr(owner, name, without)
    assert mean(solution, work) < 0.95 * mean(run(case), work)


def test_a_mild_jacobian_is_not_factorised(monkeypatch):
    case, solve, factorised = APPLICATIONS["invasion"](2, 0.45), Newton.solve, []

    def watched(self, *given, **more):
        factorised.append(self.factorises)
        return solve(self, *given, **more)

    monkeypatch.setattr(Newton, "solve", watched)
    exact = plain_loop(case, t_span=(0, 0.1))
    for mild, expected in ((scaling._MILD, False), (0.0, True)):
        monkeypatch.setattr(scaling, "_MILD", mild)
        assert gap(tdb.solve_full(case.problem(), (0, 0.1), 0.05).final, exact) < 1e-11
        assert set(factorised) == {expected}
        factorised.clear()


@pytest.mark.slow
def test_the_components_of_a_symmetric_operator_share_their_weight(monkeypatch):
    case = APPLICATIONS["cantilever"](60, 0.7)
    problem, sizes = studies.as_second_order(case), []
    for symmetric in (rows._SYMMETRIC, 0.0):
        monkeypatch.setattr(rows, "_SYMMETRIC", symmetric)
        with counting(np.inf) as counts:
            tdb.solve(problem, case.t_span, case.dt, tol=1e-3)
        sizes.append(counts["rows"])
    assert sizes[0] < 0.9 * sizes[1]


def test_samples_that_are_still_parting_raise_no_alarm(monkeypatch):
    u, v, x = line(20)
    (xi,) = constants(u, [1, 1])
    F = ((tdb.Dt(u) + xi[0] * x * u**2) * v + 0.01 * xi[1] * u.dx(0) * v.dx(0)) * ufl.dx
    start = fem.Function(u.function_space)
    start.interpolate(lambda x: 2 + np.cos(5 * x[0]))
    problem = tdb.RandomProblem(F, u, samples={xi: uniform(60, (1, 2), (1, 2))}, initial=start)
    times = np.r_[0, np.geomspace(1e-7, 1, 15)]
    tdb.solve(problem, times, None, tol=1e-2)
    monkeypatch.setattr(verdicts, "_PARTING", 1e300)
    with pytest.warns(tdb.AccuracyWarning, match="spread between samples"):
        tdb.solve(problem, times, None, tol=1e-2)
