"""Makes the stored files of format 2, which every later version must still open.

They were written with DOLFINx 0.11 by `mpiexec -n 2 python tests/data/make_format_2.py FOLDER`.
Never replace them: for a new format, add new ones.
"""

import contextlib
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb

SPEEDS = np.linspace(1.0, 2.0, 400)


def swing(comm):
    """Return a space, the random constant and the arguments of a run for `u = cos(speed t)`."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 4), ("Lagrange", 1))
    u, speed = fem.Function(V), fem.Constant(V.mesh, 0.0)
    F = (tdb.Dt(u, 2) + speed**2 * u) * ufl.TestFunction(V) * ufl.dx
    run = {
        "problem": tdb.RandomProblem(F, u, samples={speed: SPEEDS}, initial=1.0, initial_rate=0.0),
        "t_span": [0.0, 0.3, 0.6], "dt": 0.1, "scheme": "dirk4", "time_tol": 1e-5, "tol": 1e-4,
        "outputs": {"middle": 0.5, "energy": (speed * u) ** 2 * ufl.dx}, "keep_model": True,
    }  # fmt: skip
    return V, speed, run


def stop_halfway(state):
    if state.t > 0.35:
        raise TimeoutError


if __name__ == "__main__":
    folder, (_, _, run) = Path(sys.argv[1]), swing(MPI.COMM_WORLD)
    tdb.solve(**run).save(folder / "results_format_2.tdb")
    with contextlib.suppress(TimeoutError):
        path = folder / "checkpoint_format_2.tdb"
        tdb.solve(**run, checkpoint=path, checkpoint_every=1, callback=stop_halfway)
