"""The budget `memory=`, and the progress that a long window shows."""

import re

import numpy as np
import pytest
from lines import gap

import dolfinx_tdbcur as tdb
from benchmarks import cases
from dolfinx_tdbcur.method.control import machine
from dolfinx_tdbcur.run import progress

CASE = cases.heat(24, 60)
VECTOR = 8 * 25**2
UNITS = {"MiB": 2**20, "GiB": 2**30}


def solve(entry=tdb.solve, **options):
    return entry(CASE.problem(), (0, 0.4), 0.02, scheme="be", **options)


def windows(solution):
    """The steps of a window share their times."""
    return len({tuple(record.seconds.values()) for record in solution.history})


def needed(error):
    number, unit = re.search(r"needs ([\d.]+) (\w+)", str(error.value)).groups()
    return float(number) * UNITS[unit]


def test_a_small_budget_shortens_the_windows():
    runs = [solve(tol=1e-3, memory=memory) for memory in (None, 260 * VECTOR)]
    assert windows(runs[1]) > 2 * windows(runs[0])
    exact = solve(tdb.solve_full, samples=range(4)).final.to_dense()
    assert gap(runs[1].final.to_dense()[:, :4], exact) < 1e-3


def test_a_run_that_cannot_fit_says_what_it_needs_before_any_step():
    seen = []
    with pytest.raises(MemoryError, match="Raise memory=") as caught:
        solve(rank=12, save_every=1, memory=200 * VECTOR, callback=seen.append)
    assert not seen
    assert needed(caught) > 21 * 12 * VECTOR
    assert len(solve(rank=12, save_every=1, memory=1.01 * needed(caught)).states) == 21


def test_a_basis_that_outgrows_the_budget_stops_with_the_solution_so_far():
    with pytest.raises(MemoryError, match="with a basis of") as caught:
        solve(tol=1e-7, memory=110 * VECTOR)
    assert needed(caught) > 110 * VECTOR
    assert caught.value.solution.final.t < 0.4


@pytest.mark.parametrize("memory", [8, -1e9, np.inf, np.nan, "8GB", True])
def test_memory_is_a_number_of_bytes(memory):
    with pytest.raises(ValueError, match="number of bytes"):
        solve(memory=memory)


def test_the_default_is_the_limit_of_the_job(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    for entry in (tdb.solve, tdb.solve_full):
        with pytest.raises(MemoryError, match="1 MiB are allowed"):
            solve(entry, save_every=1)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_default_is_the_limit_of_the_control_group(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("524288\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"1:cpu:/other\n{line}\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    with pytest.raises(MemoryError, match=r"0\.5 MiB are allowed"):
        solve()


def test_a_resumed_run_keeps_its_budget(tmp_path):
    def stop(state):
        if state.t > 0.09:
            raise KeyboardInterrupt

    options = {"tol": 1e-3, "checkpoint": tmp_path / "run.tdb", "checkpoint_every": 1}
    whole = solve(tol=1e-3, memory=260 * VECTOR)
    with pytest.raises(KeyboardInterrupt):
        solve(memory=260 * VECTOR, callback=stop, **options)
    resumed = solve(**options)
    assert windows(resumed) >= windows(whole)
    assert gap(resumed.final, whole.final.to_dense()) < 1e-9


def test_a_window_shows_its_work_before_its_first_step_ends(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    solve(tol=1e-3, progress=True)
    shown = [line for line in capsys.readouterr().err.split("\r") if " 0/20 " in line]
    for part in ("full solve 2 of", "choosing rows", "rows, 0 of", "residuals"):
        assert any(part in line for line in shown), part
