"""Starts Python under mpiexec, with a time-out. Tests that use it carry the mark `mpi`."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join(
        [str(HERE.parent), str(HERE / "support"), str(HERE / "fem" / "columns")]
    ),
    "MPLBACKEND": "Agg",
}
# With more ranks than cores, a rank that waits must give its core up.
CROWDED = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def start(ranks, *arguments, crowded=False, **environment):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    crowded = crowded or ranks > (os.cpu_count() or 1)
    return subprocess.Popen(
        [mpiexec, "-n", str(ranks), sys.executable, *map(str, arguments)],
        env=ENVIRONMENT | (CROWDED if crowded else {}) | environment,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True,
    )  # fmt: skip


def finish(job, timeout=280):
    """Return the output of a job that ends well."""
    try:
        output, _ = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(job.pid, signal.SIGTERM)
        raise AssertionError(f"the job hangs:\n{job.communicate()[0]}") from None
    assert job.returncode == 0, output
    return output


def run(ranks, *arguments):
    return finish(start(ranks, *arguments))
