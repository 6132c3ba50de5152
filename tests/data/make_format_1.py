"""Makes the stored files of format 1, which every later version must still open.

They were written with DOLFINx 0.11 by `mpiexec -n 2 python tests/data/make_format_1.py FOLDER`.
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

RATES = np.linspace(0.5, 2.0, 9)
RUN = {"t_span": (0.0, 0.4), "dt": 0.1, "scheme": "be", "tol": 1e-8, "witnesses": 2}


def profile(x):
    return np.array([1 + x[1], x[2] - 2 * x[0], 3 * x[0] + x[1]])


def decay(comm):
    """Return a space and `u' = -rate u`, which k backward Euler steps divide by (1 + rate dt)^k."""
    V = fem.functionspace(mesh.create_unit_cube(comm, 1, 1, 1), ("N1curl", 2))
    u, rate = fem.Function(V), fem.Constant(V.mesh, 0.0)
    F = ufl.inner(tdb.Dt(u) + rate * u, ufl.TestFunction(V)) * ufl.dx
    return V, tdb.RandomProblem(F, u, samples={rate: RATES}, initial=profile)


def cooling():
    """Return `(u^2)' = -rate u`, whose checkpoint took that derivative by the chain rule."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
    u, rate = fem.Function(V), fem.Constant(V.mesh, 0.0)
    F = (tdb.Dt(u**2) + rate * u) * ufl.TestFunction(V) * ufl.dx
    return tdb.RandomProblem(F, u, samples={rate: RATES}, initial=1.0)


def stop_in_third_step(state):
    if state.t > 0.25:
        raise TimeoutError


if __name__ == "__main__":
    folder, (_, problem) = Path(sys.argv[1]), decay(MPI.COMM_WORLD)
    tdb.solve(problem, **RUN).save(folder / "results_format_1.tdb")
    with contextlib.suppress(TimeoutError):
        path = folder / "checkpoint_format_1.tdb"
        tdb.solve(problem, **RUN, checkpoint=path, checkpoint_every=1, callback=stop_in_third_step)
    with contextlib.suppress(TimeoutError):
        path, every = folder / "chain_rule_format_1.tdb", {"checkpoint_every": 1}
        tdb.solve(
            cooling(),
            **RUN,
            **every,
            checkpoint=path,
            callback=stop_in_third_step,
            comm=MPI.COMM_WORLD,
        )
