"""What derivatives do not see: constants, as in an enclosed flow's pressure, and rigid motions."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_tdbcur.fem.blocks import cell_dofs
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.layout import total


@dataclass(frozen=True, eq=False)
class Level:
    """The constant in one scalar component.

    Attributes:
        field: The field that it belongs to.
        one: The function 1 in that component, at the owned DOFs.
        weights: Those that give the component's mean.
        pin: The global DOF that is held in the linear solves, if the constant is free.
    """

    field: int
    one: np.ndarray
    weights: np.ndarray
    pin: int

    def centred(self, comm: MPI.Comm, vectors: np.ndarray) -> np.ndarray:
        """Return vectors (owned, k) with the component's mean at zero."""
        return vectors - np.outer(self.one, total(comm, self.weights @ vectors))


def _scalars(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    element = V.ufl_element()
    if not (V.num_sub_spaces or V.value_shape or element.is_quadrature):
        yield V
    for i in range(V.num_sub_spaces):
        yield from _scalars(V.sub(i))


def rigid_motions(space: Space, unit: np.ndarray) -> np.ndarray:
    """Return the translations and rotations over `unit`, as orthonormal rows (k, owned).

    There are none unless the unknown is a vector in space, with values at points as its DOFs.
    """
    V, dimension = space.lone, space.block
    if V is None or not 1 < dimension == V.mesh.geometry.dim or not V.element.interpolation_ident:
        return np.zeros((0, space.owned))
    x = V.tabulate_dof_coordinates()[: space.owned // dimension, :dimension]
    x = x - total(space.comm, x.sum(axis=0)) * dimension / space.size
    axes = np.eye(dimension)
    motions = [np.broadcast_to(axis, x.shape) for axis in axes]
    for i, j in itertools.combinations(range(dimension), 2):
        motions.append(np.outer(x[:, i], axes[j]) - np.outer(x[:, j], axes[i]))
    rows = np.reshape(motions, (len(motions), -1)) * (space.field_maxima(unit).min() / unit)
    for k, row in enumerate(rows):
        for _ in range(2):  # Gram-Schmidt, twice for accuracy.
            row -= total(space.comm, rows[:k] @ row) @ rows[:k]
        row /= np.sqrt(total(space.comm, np.array([row @ row]))[0]) or 1
    return rows


def levels(space: Space, free: np.ndarray) -> list[Level]:
    """Return the constants that a space holds, and that no Dirichlet condition fixes."""
    found, comm = [], space.comm
    for block, part in ((b, part) for b in space.blocks.values() for part in _scalars(b.V)):
        element = part.ufl_element()
        degree = 2 * element.embedded_superdegree + 1
        table = element.tabulate(0, basix.make_quadrature(part.mesh.basix_cell(), degree)[0])[0]
        local = np.linalg.lstsq(table, np.ones(len(table)), rcond=None)[0]
        own, one = np.zeros(block.local), np.zeros(space.owned)
        own[cell_dofs(part)] = local.round(14)
        one[block.rows] = own[: block.owned]
        if not np.allclose(table @ local, 1) or comm.allreduce(one[~free].any(), MPI.LOR):
            continue
        mass = space.times_mass(one[:, None])[:, 0]
        # The DOF with the most mass is the one that disturbs least.
        shares = one * mass
        best = (shares.max(), space.labels[shares.argmax()]) if len(one) else (0.0, 0)
        field = int(space.field_sums(shares).argmax())
        volume = comm.allreduce(shares.sum())
        found.append(Level(field, one, mass / volume, int(max(comm.allgather(best))[1])))
    return found
