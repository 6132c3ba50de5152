"""Launches the checks of mpi/scenarios.py, each with a time-out."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def launch(ranks, *names, **environment):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    # With more ranks than cores, a rank that waits must give its core up.
    polite = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
    polite["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    path = os.pathsep.join(map(str, [HERE.parent, HERE]))
    return subprocess.Popen(
        [mpiexec, "-n", str(ranks), sys.executable, HERE / "mpi" / "scenarios.py", *names],
        env={**os.environ, **polite, "PYTHONPATH": path, **environment},
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True,
    )  # fmt: skip


def expect(job, *names):
    try:
        output, _ = job.communicate(timeout=280)
    except subprocess.TimeoutExpired:
        os.killpg(job.pid, signal.SIGTERM)
        pytest.fail(f"the job hangs:\n{job.communicate()[0]}")
    assert job.returncode == 0, output
    # Exactly this output: one rank prints, and PETSc has nothing to complain of.
    assert output.splitlines() == [f"{name} passed" for name in names]


@pytest.mark.parametrize(
    ("ranks", "names"),
    [
        (1, "layouts interior_facets"),
        (2, "layouts interior_facets refusals errors"),
        (3, "layouts small interior_facets errors"),
        (2, "every_form"),
        (4, "groups"),
        (2, "long_run"),
        (2, "many_problems"),
    ],
)
def test_scenarios(ranks, names):
    expect(launch(ranks, *names.split()), *names.split())


def test_two_jobs_share_a_cold_cache_and_survive_a_killed_compile(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path)}
    for job in [launch(2, "compiles", **cache), launch(1, "compiles", **cache)]:
        expect(job, "compiles")
    # This is what a process leaves that is killed while FFCx compiles.
    finished = sorted(tmp_path.glob("fenics/tdbcur-*/*/*.c.cached"))
    assert finished
    finished[0].unlink()
    finished[0].with_suffix("").write_text("")
    expect(launch(2, "compiles", **cache), "compiles")
    assert finished[0].exists()
