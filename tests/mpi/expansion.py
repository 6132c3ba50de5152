"""Run by mpiexec: an expansion on a distributed mesh equals the one on a whole mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.spatial
from dolfinx import fem, mesh
from lines import lone_cell

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of

ROUGH = tdb.Covariance.exponential(0.5)


def space(comm, cells, **options):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells, **options), ("P", 1))


# A dense solve and a compressed iteration. Crossed diagonals repeat eigenvalues.
for cells in (6, 51):
    options = {"diagonal": mesh.DiagonalType.crossed}
    spaces = [space(comm, cells, **options) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    split, whole = (tdb.karhunen_loeve(V, ROUGH, modes=3) for V in spaces)
    here, everywhere = (V.tabulate_dof_coordinates() for V in spaces)
    places = scipy.spatial.KDTree(everywhere).query(here)[1]
    np.testing.assert_allclose(split.eigenvalues, whole.eigenvalues, rtol=1e-9)
    assert whole.eigenvalues[1] == pytest.approx(whole.eigenvalues[2], rel=1e-6)
    for a, b in zip(split.modes, whole.modes, strict=True):
        np.testing.assert_allclose(a.x.array, b.x.array[places], atol=1e-6)

# A rank without a cell.
V = fem.functionspace(lone_cell(), ("P", 1))
constant = tdb.karhunen_loeve(V, lambda x, y: 3 + 0 * (x[0] - y[0]), modes=1)
np.testing.assert_allclose(constant.eigenvalues, 3)
np.testing.assert_allclose(np.abs(record_of(constant.field(np.ones((2, 1)))).modes), np.sqrt(3))

V = space(MPI.COMM_WORLD, 16)
with pytest.raises(ValueError, match="not symmetric"):
    tdb.karhunen_loeve(V, lambda x, y: np.exp(x[0] - y[0]), modes=2)

# More modes than MPI has communicators for.
kept = [tdb.karhunen_loeve(V, ROUGH, modes=280) for _ in range(4)]
many = kept[-1]
# Nor does a field hold its modes as functions.
repeated = tdb.RandomField((many.modes[k % 280] for k in range(2500)), np.zeros((1, 2500)))
assert record_of(repeated).modes.shape[1] == 2500
field = many.field(np.zeros((2, 280)))
last = many.modes[-1].x.array * np.sqrt(many.eigenvalues[-1])
np.testing.assert_allclose(record_of(field).modes[:, -1], last)
