"""The order of the cells in a file."""

from __future__ import annotations

import numpy as np
from dolfinx import la, mesh

from dolfinx_tdbcur.results.files.dof_order import cell_keys
from dolfinx_tdbcur.results.files.shares import Route, Sorting


class CellOrder:
    """Numbers the cells of a mesh alike in every partition. All of it is collective.

    Attributes:
        numbers: Those of the local cells, ghosts too.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        self._comm, keys = msh.comm, cell_keys(msh)
        self._sorting = sorting = Sorting(msh.comm, keys)
        self._owners = sorting.sort(np.full(len(keys), msh.comm.rank))
        numbers = la.vector(msh.topology.index_map(msh.topology.dim))
        numbers.array[: len(keys)] = sorting.unsort(sorting.places)
        numbers.scatter_forward()
        self.numbers = numbers.array.astype(np.int64)

    def own_entities(self, table: np.ndarray) -> np.ndarray:
        """Return the entities whose first cell this rank owns, given a share of all by numbers."""
        asking = Route(self._comm, self._sorting.holders(table[:, 0]))
        owners = asking.back(self._owners[asking.send(table[:, 0]) - self._sorting.share.start])
        table, order = Route(self._comm, owners).send(table), np.argsort(self.numbers)
        table[:, ::2] = order[np.searchsorted(self.numbers, table[:, ::2], sorter=order)]
        return table.astype(np.int32)
