"""One solve in a process of its own, so that its memory, start-up and ranks are its own."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import numpy as np

from benchmarks import cases
from benchmarks.applications.large import LARGE


def run(
    case: str, size: float, samples: int, *, ranks: int = 1, cache: str | None = None, **options
) -> dict:
    """Run a job, and return its figures.

    Args:
        case: The name of a builder in `cases`, or of a large application.
        size: The cells along an edge of the one, or `fine` for the other.
        samples: Its number of samples.
        ranks: The number of MPI ranks.
        cache: A folder for the JIT cache, in place of the usual one.
        **options: For `Case.solve`; also `split_mesh` to distribute the mesh, `peak` to record
            the unknown's largest value, and `written`, a path and some samples, to have their
            final states (n, k) saved there by one rank.

    Returns:
        `seconds` for the whole solve and `start` up to its first step, both with the `import` of
        the package; `cpu`, the CPU time without that; `parts`, the seconds by part; `memory`, the
        peak in MiB; `dofs`; `steps`; the means over those of `full_solves`, `rank` and `basis`;
        and the text of any `warnings`.
    """
    command = [sys.executable, "-m", __name__, json.dumps([case, size, samples, options])]
    if ranks > 1:
        beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
        command = [beside or "mpiexec", "-n", str(ranks), *command]
    environment = os.environ | ({} if cache is None else {"XDG_CACHE_HOME": cache})
    found = json.loads(subprocess.check_output(command, env=environment))
    for text in found["warnings"]:
        print(f"{case}: {text}", file=sys.stderr)
    return found


def peak_memory() -> float:
    """Return the most that this process has held, in MiB."""
    # On Linux, getrusage also counts what the parent held when it started this process.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # macOS gives bytes.


def main() -> None:
    """Do the job that the command line describes."""
    name, size, samples, options = json.loads(sys.argv[1])
    world, written = MPI.COMM_WORLD, options.pop("written", None)
    comm = world if options.pop("split_mesh", False) else MPI.COMM_SELF
    if name in LARGE:
        case = LARGE[name](samples, size, comm)
    else:
        case = getattr(cases, name)(size, samples, comm)
    world.barrier()
    begin = time.perf_counter()
    import dolfinx_tdbcur as tdb

    importing, cpu = time.perf_counter() - begin, time.process_time()
    if options.pop("peak", False):
        options["outputs"] = {"peak": tdb.Max(case.u)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tdb.AccuracyWarning)
        solution = case.solve(comm=world, **options)
    seconds, history = time.perf_counter() - begin, solution.history
    parts = sum((Counter(record.seconds) for record in history), Counter())
    figures = {
        "seconds": seconds,
        "start": seconds - parts.total(),
        "import": importing,
        "cpu": time.process_time() - cpu,
        "parts": parts,
        "memory": peak_memory(),
        "dofs": case.V.dofmap.index_map.size_global * case.V.dofmap.index_map_bs,
        "steps": len(history),
        "full_solves": solution.column_solves / len(history),
        "rank": np.mean([record.rank for record in history]),
        "basis": np.mean([record.basis_size for record in history]),
        "warnings": [f"{said.category.__name__}: {said.message}" for said in caught],
    }
    if written:
        path, chosen = written
        np.save(path, np.column_stack([solution.final.sample(i).x.array for i in chosen]))
    if world.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
