"""One solve in a process of its own, so that its memory, start-up and ranks are its own."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from mpi4py import MPI

from benchmarks import cases


def run(
    case: str, cells: int, samples: int, *, ranks: int = 1, cache: str | None = None, **options
) -> dict:
    """Run a job, and return its figures.

    Args:
        case: The name of a builder in `cases`.
        cells: Its cells along an edge.
        samples: Its number of samples.
        ranks: The number of MPI ranks.
        cache: A folder for the JIT cache, in place of the usual one.
        **options: For `solve`; also `steps`, and `split_mesh` to distribute the mesh.

    Returns:
        `seconds` for the whole solve and `start` up to its first step, both with the import of
        the package; `parts`, the seconds by part; `memory`, the peak in MiB; `dofs`; `steps`.
    """
    command = [sys.executable, "-m", __name__, json.dumps([case, cells, samples, options])]
    if ranks > 1:
        beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
        command = [beside or "mpiexec", "-n", str(ranks), *command]
    environment = os.environ | ({} if cache is None else {"XDG_CACHE_HOME": cache})
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    """Do the job that the command line describes."""
    name, cells, samples, options = json.loads(sys.argv[1])
    world = MPI.COMM_WORLD
    case = getattr(cases, name)(
        cells, samples, world if options.pop("split_mesh", 0) else MPI.COMM_SELF
    )
    span = (0, options.pop("steps") * case.dt) if "steps" in options else case.t_span
    world.barrier()
    begin = time.perf_counter()
    import dolfinx_tdbcur as tdb

    solution = tdb.solve(
        case.problem(), span, case.dt, comm=world, **{"scheme": case.scheme} | options
    )
    seconds = time.perf_counter() - begin
    parts = sum((Counter(record.seconds) for record in solution.history), Counter())
    figures = {
        "seconds": seconds,
        "start": seconds - parts.total(),
        "parts": parts,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "dofs": case.V.dofmap.index_map.size_global,
        "steps": len(solution.history),
    }
    if world.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
