"""The basis of a window: the state's modes, and a POD of what the snapshots have beyond them."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.lowrank.factors import right_singular
from dolfinx_tdbcur.lowrank.selection import DEPENDENT
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.full.snapshots import Snapshots

EXTREME = 2.0
"""Beside many reduced solutions, the columns may keep this many times their error."""


def directions(snapshots: Snapshots, factors: np.ndarray, error: float) -> np.ndarray:
    """Return the leading left singular vectors of (I - U U^T) S, in the snapshots' coordinates.

    This is the proper orthogonal decomposition of Haasdonk and Ohlberger's POD-greedy method
    (ESAIM: M2AN 42, 2008). U spans the state, and S holds the stage values of the first steps.
    If the snapshots hold many reduced solutions, those tell better than a few columns what the
    samples need. So their POD comes first, and counts as a part of U.

    Args:
        snapshots: The columns.
        factors: (entries, fields, k), those that make their errors relative, for the first steps.
        error: The root mean square of those errors that may be left.
    """
    comm = snapshots.setting.comm
    wanted = snapshots.entry_of < len(factors)
    scales = snapshots.basis.length_factors(factors)[snapshots.entry_of[wanted]]
    rest = snapshots.stages()[wanted, snapshots.held :] * scales[:, None]
    rows = rest.transpose(0, 2, 1).reshape(scales.size, rest.shape[1])
    rows = rows[comm.rank :: comm.size] / np.sqrt(scales.size)
    if not (reduced := snapshots.reduced()[snapshots.held :]).size:
        return _leading(comm, rows, error)
    first = _leading(comm, reduced.T[comm.rank :: comm.size], error)
    more = _leading(comm, rows - rows @ first @ first.T, max(EXTREME * error, DEPENDENT**2))
    return comm.bcast(np.linalg.qr(np.hstack([first, more]))[0])


def _leading(comm: MPI.Comm, rows: np.ndarray, error: float) -> np.ndarray:
    """Return the fewest right singular vectors that leave an error in the Frobenius norm."""
    values, vectors = right_singular(comm, rows)
    return vectors[:, : np.count_nonzero(np.sqrt(np.cumsum(values[::-1] ** 2)) > error)]


def basis(snapshots: Snapshots, directions: np.ndarray, *, split: bool) -> Basis:
    """Return the basis. If it is `split`, each field has vectors of its own.

    Two fields of one element then share theirs, since the one may be the rate of the other.
    """
    joint, held = snapshots.basis.leading(0), snapshots.held
    joint.part = np.empty((len(joint.part), held + directions.shape[1]))
    joint.part[:, :held] = snapshots.basis.part[:, :held]
    np.matmul(snapshots.basis.part[:, held:], directions, out=joint.part[:, held:])
    if not split:
        return joint
    space, vectors, result = joint.space, joint.vectors(), joint.leading(0)
    for twins in snapshots.setting.model.twins:
        shared = len(twins) == 2 and snapshots.summary.constraints.isdisjoint(
            joint.layout.within.allreduce([f for dofs in twins for f in space.field[dofs[:1]]])
        )
        for target in twins:
            sources = twins if shared else [target]
            parts = np.zeros((space.owned, len(sources), joint.size))
            for k, source in enumerate(sources):
                ratio = joint.weights[source] / joint.weights[target]
                parts[target, k] = vectors[source] * ratio[:, None]
            result.absorb(parts.reshape(space.owned, len(sources) * joint.size), 1.0, DEPENDENT)
    return result
