"""Makes the stored files of format 3, which every later version must still open.

They were written with DOLFINx 0.11 by `mpiexec -n 2 python -m data.make_format_3 FOLDER`, in
`tests`. Never replace them: for a new format, add new ones.
"""

import contextlib
import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from data import make_format_2

import dolfinx_tdbcur as tdb


def swing(comm):
    """Return the run of format 2, with an output that holds `Dt`, and a tolerance for outputs."""
    V, speed, run = make_format_2.swing(comm)
    (u,) = run["outputs"]["energy"].coefficients()
    outputs = run["outputs"] | {"rate": tdb.Dt(u) * ufl.dx}
    return V, speed, run | {"outputs": outputs, "output_tol": 2e-4}


if __name__ == "__main__":
    folder, (_, _, run) = Path(sys.argv[1]), swing(MPI.COMM_WORLD)
    tdb.solve(**run).save(folder / "results_format_3.tdb")
    with contextlib.suppress(TimeoutError):
        path, stop = folder / "checkpoint_format_3.tdb", make_format_2.stop_halfway
        tdb.solve(**run, checkpoint=path, checkpoint_every=1, callback=stop)
