"""Run by mpiexec: messages beyond what one call of MPI can carry."""

import pickle
import sys
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.lowrank import layout

WORLD = MPI.COMM_WORLD


def short_pickle(value, *protocol):
    """Pickle for the communicator's own methods, as if their limit were 4 kB and not 2 GiB."""
    data = pickle.dumps(value, *protocol)
    if len(data) > 4000:
        print(f"{len(data)} bytes in one pickle: {value!r}", flush=True)
        WORLD.Abort(1)
    return data


def under_a_low_limit(folder):
    with mock.patch.object(layout, "_MOST_ENTRIES", 5):
        for shape in [(), (0,), (5,), (4, 3)]:
            values = np.arange(np.prod(shape), dtype=float).reshape(shape).T
            np.testing.assert_array_equal(layout.total(WORLD, values), WORLD.size * values)
        for rows in ([0, 7], [4, 3], [1, 0]):
            parts = [np.arange(3.0 * n).reshape(3, n).T + n for n in rows]
            np.testing.assert_array_equal(layout.stack(WORLD, parts[WORLD.rank]), np.vstack(parts))

    MPI.pickle.__init__(short_pickle, pickle.loads)
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 1200), ("Lagrange", 1))
    expansion = tdb.karhunen_loeve(V, lambda x, y: 2 + 0 * x[0] * y[0], modes=1)
    np.testing.assert_allclose(expansion.eigenvalues, [2])
    np.testing.assert_allclose(abs(expansion.modes[0].x.array), 1)

    MPI.pickle.__init__()
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 400), ("Lagrange", 1))
    u, k, values = fem.Function(V), fem.Constant(V.mesh, 0.0), np.linspace(1, 2, 600)
    F = (u - k * ufl.SpatialCoordinate(V.mesh)[0]) * ufl.TestFunction(V) * ufl.dx
    solution = tdb.solve(tdb.RandomProblem(F, u, steady=True, samples={k: values}))
    MPI.pickle.__init__(short_pickle, pickle.loads)
    solution.save(Path(folder, "results.tdb"))
    found = tdb.load(Path(folder, "results.tdb"), V).final.to_dense()
    x = V.tabulate_dof_coordinates()[: len(found), 0]
    np.testing.assert_allclose(found, np.outer(x, values), atol=1e-8)


def over_2_gib():
    def marked(rank):
        """Bytes, so that the count of entries overflows too. Untouched zeros take no memory."""
        array = np.zeros(2**31 + 8, dtype=np.int8)
        array[[0, -1]] = rank + 1
        return array

    def check(array, mark):
        assert (len(array), array[0], array[-1]) == (2**31 + 8, mark, mark)

    mine, small = marked(WORLD.rank), np.zeros(1, dtype=np.int8)
    check(layout.broadcast(WORLD, mine), 1)
    for part in layout.gather(WORLD, mine if WORLD.rank else small)[1:]:
        check(part, 2)
        del part
    share = layout.scatter(WORLD, [small, mine])
    if WORLD.rank:
        check(share, 1)
    del share
    check(layout.total(WORLD, mine), 3)
    check(layout.stack(WORLD, small if WORLD.rank else mine)[:-1], 1)


globals()[sys.argv[1]](*sys.argv[2:])
