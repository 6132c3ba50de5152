"""An order of the DOFs that does not depend on the partition of the mesh.

A DOF's home is the first cell that touches it, in the order in which the cells were given to
DOLFINx. DOFs are sorted by home, then by their place in that cell. Of several blocks, each has
its places after those of the block before.

In elements such as Nedelec's, a DOF's meaning also depends on how its edge or face is oriented,
which changes with the partition. So values go with the orientation of their home, and are
transformed, through the reference cell, only where the reader's differs. On the same partition
they come back to the last bit.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.blocks import Blocks, cell_dofs, owned_size, unroll
from dolfinx_tdbcur.lowrank import layout
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.figures import agree, figure, scattered, scramble
from dolfinx_tdbcur.results.files.shares import Route, Sorting, items_before
from dolfinx_tdbcur.results.spaces import leaves


def cell_keys(msh: mesh.Mesh) -> np.ndarray:
    """Return a number for each owned cell that it has in every partition."""
    count = msh.topology.index_map(msh.topology.dim).size_local
    try:
        keys = np.asarray(msh.topology.original_cell_index, dtype=np.int64)[:count]
    except RuntimeError:
        keys = np.zeros(0, dtype=np.int64)
    if msh.comm.allreduce(len(keys) == count, MPI.LAND):
        return keys
    # A submesh has no original cells, but its nodes keep their original numbers.
    nodes = np.asarray(msh.geometry.input_global_indices)[compat.geometry_dofmap(msh)[:count]]
    return (scramble(*nodes.T) >> np.uint64(1)).astype(np.int64)


def _firsts(labels: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return, for each distinct label in ascending order, the entry with the least key."""
    order = np.lexsort((keys, labels))
    return order[np.diff(labels[order], prepend=-1) != 0]


class _Homes:
    """The homes of one space's DOFs. All is collective.

    Attributes:
        parts: Its subspaces that have none of their own.
        homes: For each owned DOF, its cell's key, its place there, and that cell's orientation.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V, self.parts, comm, owned = V, list(leaves(V)), V.mesh.comm, owned_size(V)
        index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
        self._size, start = index_map.size_global * block, index_map.local_range[0] * block
        self._keys = keys = cell_keys(V.mesh)
        self._dofs = dofs = np.hstack([cell_dofs(part, slice(len(keys))) for part in self.parts])
        info = np.zeros(len(keys), dtype=np.int64)
        if any(part.element.needs_dof_transformations for part in self.parts):
            V.mesh.topology.create_entity_permutations()
            info[:] = V.mesh.topology.get_cell_permutation_info()[: len(keys)]

        nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        labels = unroll(nodes.astype(np.int64), block)
        firsts = _firsts(dofs.ravel(), np.repeat(keys, dofs.shape[1]))
        (cells, places), touched = np.divmod(firsts, dofs.shape[1]), dofs.ravel()[firsts]
        # Each rank offers the first of its cells at a DOF, and the DOF's owner chooses.
        owners = np.append(np.full(owned, comm.rank), np.repeat(index_map.owners, block))
        route = Route(comm, owners[touched])
        offered = route.send(labels[touched]) - start
        offers = route.send(np.column_stack([keys[cells], places, info[cells]]))
        self.homes = offers[_firsts(offered, offers[:, 0])]
        self._home_of_dof = np.zeros(len(labels), dtype=np.int64)
        self._home_of_dof[touched] = route.back(self.homes[offered, 0])

    def describe(self) -> Header:
        """Return what identifies the mesh and the space, in any partition."""
        msh, keys = self.V.mesh, self._keys[:, None]
        nodes = compat.geometry_dofmap(msh)[: len(keys)]
        geometry = np.zeros((3, 2))
        for axis in range(3):
            x = msh.geometry.x[nodes, axis].astype(float)
            geometry[axis] = np.sum(x * scattered(keys, np.arange(x.shape[1]))), np.sum(x * x)
        geometry = layout.total(msh.comm, geometry)
        geometry[:, 1] = np.sqrt(geometry[:, 1].sum())
        links = scramble(keys, np.arange(self._dofs.shape[1]), self._home_of_dof[self._dofs])
        return {
            "cell": msh.topology.cell_type.name,
            "cells": int(msh.topology.index_map(msh.topology.dim).size_global),
            "geometry": geometry.tolist(),
            "dofs": int(self._size),
            "element": str(self.V.ufl_element()),
            "shape": [int(length) for length in self.V.value_shape],
            "basis": [entry for part in self.parts for entry in _element_figures(part)],
            "links": f"{msh.comm.allreduce(int(links.sum())) % 2**64:016x}",
        }


class DofOrder:
    """Moves vectors, one at a time, between the ranks of a mesh and the order of a file.

    All methods are collective. Of a vector in file order each rank holds a consecutive *share*,
    about as long as its owned part. The DOFs of one home are in one share.

    Attributes:
        size: The number of DOFs.
        oriented: Whether the meaning of some DOFs depends on the orientation of their cell.
        orientations: DOLFINx's permutation info of the home of each DOF in this rank's share.
    """

    def __init__(self, V: fem.FunctionSpace | Sequence[fem.FunctionSpace] | Blocks) -> None:
        self.blocks = blocks = Blocks.of(V)
        self.comm, self.owned = blocks.comm, blocks.owned
        self.size, self._start = (
            self.comm.allreduce(self.owned),
            items_before(self.comm, self.owned),
        )
        self._blocks = [_Homes(space) for space in blocks.spaces]
        self._parts = [part for block in self._blocks for part in block.parts]
        self._edges = np.cumsum([0, *(cell_dofs(part, slice(0)).shape[1] for part in self._parts)])
        self.oriented = any(part.element.needs_dof_transformations for part in self._parts)
        firsts = np.cumsum([0, *(len(block.parts) for block in self._blocks)])
        pairs = zip(self._blocks, self._edges[firsts], strict=False)
        homes = np.vstack([block.homes + np.array([0, place, 0]) for block, place in pairs])
        self._sorting = Sorting(self.comm, homes[:, 0], homes[:, 1])
        self._homes, self._places, self.orientations = map(self._sorting.sort, homes.T)

    @property
    def shown(self) -> DofOrder:
        """The order of the blocks that the user's states hold."""
        return self if self.blocks.all_kept else self._shown

    @functools.cached_property
    def _shown(self) -> DofOrder:
        return DofOrder(self.blocks.shown)

    @property
    def share(self) -> np.ndarray:
        """The places in the file of this rank's share."""
        return self._sorting.places

    def to_file(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's share of a vector, given its values at the owned DOFs."""
        return self._sorting.sort(np.asarray(values, dtype=float))

    def from_file(self, share: np.ndarray, orientations: np.ndarray) -> np.ndarray:
        """Return the values at the owned DOFs of a vector that goes with `orientations`."""
        return self._sorting.unsort(self._reorient(share, orientations, self.orientations))

    def on_reference_cells(self, values: np.ndarray) -> np.ndarray:
        """As `to_file`, but for unturned cells, so that the values are those of every partition."""
        return self._reorient(self.to_file(values), self.orientations, 0 * self.orientations)

    def from_reference_cells(self, share: np.ndarray) -> np.ndarray:
        """The inverse of `on_reference_cells`."""
        return self.from_file(share, 0 * self.orientations)

    def components(self) -> list[np.ndarray]:
        """Return a mask over the share for each scalar component or indivisible element."""
        number = np.searchsorted(self._edges, self._places, side="right") - 1
        return [number == i for i in range(len(self._parts))]

    def _reorient(self, vector: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        if not self.oriented:
            return vector
        vector = vector.copy()
        for i, (part, inside) in enumerate(zip(self._parts, self.components(), strict=True)):
            (turned,) = np.nonzero(inside & (old != new))
            if not (len(turned) and part.element.needs_dof_transformations):
                continue
            # A transformation mixes only the DOFs of one edge or face, which share their home.
            _, first, cell = np.unique(self._homes[turned], return_index=True, return_inverse=True)
            place = self._places[turned] - self._edges[i]
            table = np.zeros((len(first), self._edges[i + 1] - self._edges[i]))
            table[cell, place] = vector[turned]
            part.element.Tt_apply(table.reshape(-1), old[turned[first]].astype(np.uint32), 1)
            part.element.Tt_inv_apply(table.reshape(-1), new[turned[first]].astype(np.uint32), 1)
            vector[turned] = table[cell, place]
        return vector

    def positions(self, dofs: np.ndarray) -> list[int]:
        """Return the places in the file of the owned DOFs that the ranks name."""
        return self.places(layout.stack(self.comm, dofs.astype(np.int64) + self._start))

    def places(self, labels: np.ndarray) -> list[int]:
        """Return the places in the file of some global indices."""
        return self._look_up(self._sorting.unsort(self.share), labels).tolist()

    def labels(self, positions: list[int]) -> np.ndarray:
        """Return the global indices of the DOFs at some places in the file."""
        return self._look_up(self._sorting.sort(self._start + np.arange(self.owned)), positions)

    def _look_up(self, part: np.ndarray, indices: np.ndarray | list[int]) -> np.ndarray:
        """Return some entries of the array that the ranks' parts make up, on all of them."""
        local = np.asarray(indices, dtype=np.int64) - items_before(self.comm, len(part))
        mine, found = (local >= 0) & (local < len(part)), np.zeros(len(local), dtype=np.int64)
        found[mine] = part[local[mine]]
        return layout.total(self.comm, found)

    def owned_among(self, labels: np.ndarray) -> np.ndarray:
        """Return the local indices of the owned DOFs among global ones."""
        dofs = labels - self._start
        return dofs[(dofs >= 0) & (dofs < self.owned)]

    def describe(self) -> Header:
        """Return what identifies the mesh and the space, in any partition."""
        blocks = [block.describe() for block in self._blocks]
        return blocks[0] if len(blocks) == 1 else {"blocks": blocks}


def _element_figures(part: fem.FunctionSpace) -> list[list[float]]:
    """Describe an element by what it does, since its name changes with the version of Basix."""
    element = part.ufl_element()
    if element.is_quadrature or element.family_name == "real":
        return [[float(element.dim), 0.0]]
    basix_element, dimension = element.basix_element, part.mesh.topology.dim
    points = 0.2 + 0.08 * scattered(np.arange(4 * dimension)).reshape(4, dimension)
    infos = (scramble(np.arange(8)) >> np.uint64(34)).astype(np.uint32)
    turned = scattered(np.arange(len(infos) * basix_element.dim))
    if part.element.needs_dof_transformations:
        part.element.Tt_apply(turned, infos, 1)
    mapping = [float(basix_element.map_type.value), 0.0]
    return [figure(basix_element.tabulate(0, points)), figure(turned), mapping]


def mismatch(stored: Header, mine: Header) -> str | None:
    """Say how two results of `DofOrder.describe` differ, if they do."""
    old, new = (header.get("blocks", [header]) for header in (stored, mine))
    if len(old) != len(new):
        return f"a run that kept {len(old)} function{'s' * (len(old) > 1)}, not {len(new)}"
    return next(filter(None, map(_mismatch, old, new)), None)


def _mismatch(stored: Header, mine: Header) -> str | None:
    if (stored["cell"], stored["cells"]) != (mine["cell"], mine["cells"]):
        return (
            f"another mesh, of {stored['cells']} {stored['cell']} cells; this one has "
            f"{mine['cells']} {mine['cell']} cells"
        )
    if not agree(stored["geometry"], mine["geometry"], 1e-12):
        return (
            "another mesh, whose cells lie elsewhere or were given in another order (as they are "
            "when a mesh is refined on another number of ranks)"
        )
    if stored["shape"] != mine["shape"] or not agree(stored["basis"], mine["basis"], 1e-9):
        return f"another function space, of {stored['element']}; this one is of {mine['element']}"
    if (stored["dofs"], stored["links"]) != (mine["dofs"], mine["links"]):
        return (
            f"another function space or mesh, whose cells share their {stored['dofs']} DOFs in "
            f"another way (this one has {mine['dofs']}): one may be discontinuous or periodic"
        )
    return None
