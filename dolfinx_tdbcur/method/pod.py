"""The basis of a window: the state's modes, and a POD of what the columns have beyond them."""

from __future__ import annotations

import numpy as np

from dolfinx_tdbcur.lowrank.factors import right_singular
from dolfinx_tdbcur.method.library import Library
from dolfinx_tdbcur.method.norm import Basis

_APART = 1e-7  # The least part of a vector that a split basis holds.


def directions(library: Library, emphasis: np.ndarray, error: float) -> np.ndarray:
    """Return the directions in the library that the first steps need, beyond the state's.

    Args:
        library: The columns.
        emphasis: (entries, fields, k), the factors that make their errors relative.
        error: The root mean square of those errors that may be left.
    """
    wanted = library.entry_of < len(emphasis)
    stress = (emphasis * library.basis.sizes[:, None]).max(axis=1)[library.entry_of[wanted]]
    rest = library.snapshots()[wanted, library.held :] * stress[:, None]
    rows = rest.transpose(0, 2, 1).reshape(stress.size, rest.shape[1])
    comm = library.basis.layout.comm
    values, vectors = right_singular(comm, rows[comm.rank :: comm.size])
    tails = np.sqrt(np.cumsum(values[::-1] ** 2) / stress.size)
    return vectors[:, : np.count_nonzero(tails > error)]


def basis(library: Library, directions: np.ndarray, *, split: bool) -> Basis:
    """Return the basis. If it is `split`, each field has vectors of its own.

    Two fields of one element then share theirs, since the one may be the rate of the other.
    """
    joint, held = library.basis.copy(), library.held
    joint.part = np.hstack([joint.part[:, :held], joint.part[:, held:] @ directions])
    if not split:
        return joint
    space, vectors, result = joint.space, joint.vectors(), joint.copy()
    result.part = joint.part[:, :0]
    for twins in library.setting.model.twins:
        shared = len(twins) == 2 and library.summary.constraints.isdisjoint(
            joint.layout.within.allreduce([f for dofs in twins for f in space.field[dofs[:1]]])
        )
        for target in twins:
            sources = twins if shared else [target]
            parts = np.zeros((space.owned, len(sources), joint.size))
            for k, source in enumerate(sources):
                ratio = joint.weights[source] / joint.weights[target]
                parts[target, k] = vectors[source] * ratio[:, None]
            result.absorb(parts.reshape(space.owned, len(sources) * joint.size), 1.0, _APART)
    return result
