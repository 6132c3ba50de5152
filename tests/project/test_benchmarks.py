"""The benchmarks' problems and commands, at sizes that measure nothing."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from small_loops import needs_real

import dolfinx_tdbcur as tdb
from benchmarks import large, speed, studies, surrogate
from benchmarks.applications.large import LARGE
from benchmarks.applications.small import APPLICATIONS
from benchmarks.loops import __main__ as loops
from benchmarks.loops.problems import LOOPS
from benchmarks.norms import relative_errors
from benchmarks.plain_loop import plain_loop


@pytest.mark.slow
@pytest.mark.parametrize("name", APPLICATIONS)
def test_an_application_agrees_with_its_plain_loop(name):
    case = APPLICATIONS[name](samples=12, fine=0.2)
    span = (0.0, 3 * case.dt)
    exact = plain_loop(case, t_span=span)
    problem = case.problem()
    full = tdb.solve_full(problem, span, case.dt).final.to_dense()
    assert relative_errors(case.V, full, exact).max() < 1e-6
    low_rank = tdb.solve(problem, span, case.dt, tol=1e-3).final.to_dense()
    assert relative_errors(case.V, low_rank, exact).max() < 1e-3


def table(command, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmark", *arguments.split()])
    command.main()
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    names, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(names, row, strict=True)) for row in rows]


@pytest.mark.slow
def test_the_table_of_applications(monkeypatch, capsys):
    (row,) = table(speed, "--only aquifer --samples 16 --fine 0.1", monkeypatch, capsys)
    assert row["DOFs"] == "121"
    assert float(row["Error / `tol`"]) < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_the_table_of_large_problems(name, monkeypatch, capsys):
    arguments = f"--only {name} --samples 200 --fine 0.15 --keep-model"
    (row,) = table(large, arguments, monkeypatch, capsys)
    dofs = {"basin": 11 * 11 * 4, "footing": 3 * 7 * 7 * 4, "power_module": 13 * 13 * 3}
    assert row["DOFs"] == f"{dofs.get(name, 2 * 33**2 + 17**2):,}"
    assert float(row["Error / `tol`"]) < 1
    assert 0 < float(row["Memory (GiB)"]) < 1
    assert row["Warning"] == "none"


@pytest.mark.mpi
@pytest.mark.slow
def test_the_table_of_two_ranks_on_a_large_problem(monkeypatch, capsys):
    rows = table(large, "--ranks --samples 200 --fine 0.15", monkeypatch, capsys)
    assert [row["Ranks"] for row in rows] == ["1", "2", "2", "2"]
    assert rows[1]["Share of the limit"] == "100%"


@pytest.mark.slow
def test_the_table_of_surrogates(monkeypatch, capsys):
    rows = table(surrogate, "--cells 5 --samples 100", monkeypatch, capsys)
    assert len({row["Problem"] for row in rows if row["Method"].startswith("Degree")}) == 2


@pytest.mark.slow
def test_the_table_of_studies(monkeypatch, capsys):
    rows = table(studies, "--samples 60 --fine 0.1", monkeypatch, capsys)
    errors = [float(row["Error / `tol`"]) for row in rows if row["Error / `tol`"]]
    assert len(rows) == 13
    assert max(errors[:2]) < 1


def test_the_surrogate_finds_the_degree_of_a_noisy_polynomial():
    rng = np.random.default_rng(0)
    x, y = (points := rng.uniform(-1, 1, (60, 2))).T
    exact = np.array([1 + x * y, x**3 - y])
    polynomial = surrogate.fit(points[:40], exact[:, :40] + 1e-6 * rng.standard_normal((2, 40)))
    assert polynomial.degree == 3
    np.testing.assert_allclose(polynomial(points[40:]), exact[:, 40:], atol=1e-5)


@pytest.mark.slow
@needs_real
@pytest.mark.parametrize("name", LOOPS)
def test_the_table_of_loops(name, monkeypatch, capsys):
    build = LOOPS[name]
    # In fewer steps the chamber's pressure is so small that the plain loop's Newton misses it.
    monkeypatch.setitem(LOOPS, name, lambda *sizes: replace(build(*sizes), steps=8))
    (row,) = table(loops, f"--only {name} --samples 30 --fine 0.2", monkeypatch, capsys)
    assert float(row["Error / `tol`"]) < 1
    assert row["Warning"] == "none"
