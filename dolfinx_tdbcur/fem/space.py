"""The DOFs of the unknowns: who owns them, their fields, and their mass."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la

from dolfinx_tdbcur.fem.blocks import Blocks, cell_dofs, fields_of, local_size, owned_size
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.lowrank.layout import total
from dolfinx_tdbcur.lowrank.selection import locate

_WIDTH = 16  # Vectors in one ghost exchange.


def _local_mass(V: fem.FunctionSpace) -> scipy.sparse.csr_matrix:
    """Return the mass matrix of the cells that this rank owns, not summed across ranks."""
    block = V.dofmap.bs  # DOLFINx assembles no block of more than ten, so one component serves.
    W = V if block == 1 else fem.functionspace(V.mesh, V.ufl_element().sub_elements[0])
    form = compile_form(ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx)
    nodes = np.zeros(local_size(V) // block, dtype=np.int32)
    nodes[V.dofmap.list] = W.dofmap.list
    matrix = fem.assemble_matrix(form).to_scipy(ghosted=True).tocsr()[nodes][:, nodes]
    matrix.eliminate_zeros()
    return scipy.sparse.kron(matrix, scipy.sparse.identity(block), format="csr")


class Block:
    """One function space within a vector. Arrays over its *local* DOFs end with its ghosts.

    Attributes:
        owned: The number of its DOFs that this rank owns,
        rows: and their place in the vector.
        labels: The index of each local DOF in the vector of all ranks.
        parts: The subspace of each of its fields,
        fields: their numbers in the vector,
        field: and which of its own each local DOF belongs to.
    """

    rows: slice
    labels: np.ndarray
    fields: slice

    def __init__(self, V: fem.FunctionSpace, *, alone: bool) -> None:
        self.V, self.comm, self.owned, self.local = V, V.mesh.comm, owned_size(V), local_size(V)
        width = V.dofmap.index_map_bs * _WIDTH
        self._buffer = la.vector(V.dofmap.index_map, width) if self.comm.size > 1 else None
        self.parts, self.field = list(fields_of(V, alone=alone)), np.zeros(self.local, np.intp)
        for number, part in enumerate(self.parts):
            self.field[cell_dofs(part)] = number
        self.mass_matrix = _local_mass(V)

    def placed(self, row: int, label: int, field: int) -> Block:
        """Return it at a place in a vector: from a row of this rank, its label, and a field on."""
        block = copy.copy(self)
        block.rows = slice(row, row + self.owned)
        block.fields = slice(field, field + len(self.parts))
        owned = label + np.arange(self.owned)
        block.labels = self._exchange(owned[:, None], self.local)[:, 0].astype(np.int64)
        return block

    def local_dofs(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return its local DOFs among some labels, and their places in the list."""
        order = np.argsort(self.labels[self.owned :])
        ghost, where = locate(self.labels[self.owned :][order], labels)
        local = labels - (self.labels[0] if self.owned else 0)
        found = (local >= 0) & (local < self.owned) | ghost
        local[ghost] = self.owned + order[where]
        return local[found], np.flatnonzero(found)

    def with_ghosts(self, vectors: np.ndarray) -> np.ndarray:
        """Return its part of whole vectors (owned, k), at its local DOFs."""
        return self._exchange(vectors[self.rows], self.local)

    def accumulate(self, vectors: np.ndarray) -> np.ndarray:
        """Add the ghost entries of vectors (local, k) to their owners', and return those."""
        return self._exchange(vectors, self.owned, add=True)

    def _exchange(self, vectors: np.ndarray, rows: int, *, add: bool = False) -> np.ndarray:
        if self._buffer is None:
            return vectors
        result = np.empty((rows, vectors.shape[1]))
        table = self._buffer.array.reshape(-1, _WIDTH)
        for start in range(0, vectors.shape[1], _WIDTH):
            part = vectors[:, start : start + _WIDTH]
            table[:] = 0
            table[: len(part), : part.shape[1]] = part
            if add:
                self._buffer.scatter_reverse(la.InsertMode.add)
            else:
                self._buffer.scatter_forward()
            result[:, start : start + _WIDTH] = table[:rows, : part.shape[1]]
        return result


class Space:
    """Arrays over the DOFs that this rank owns, of some blocks in a row.

    Args:
        blocks: The blocks, by their number in the problem.
        kept: Those of the user's states; by default all.

    Attributes:
        owned: The number of DOFs on this rank,
        size: and on all.
        block: The DOFs of a node, if all nodes have as many in a row; else 1.
        dimension: The highest of the meshes'.
        labels: The global index of each DOF.
        field: The field of each DOF.
        mass: The diagonal of the mass matrix.
        volumes: The norm of a vector of ones, in each field.
        shown: The fields of the user's states, in their order,
        covered: and for each field whether it is among them, so that `tol` holds for it.
        internal: For each field, whether it lives at quadrature points.
    """

    def __init__(self, blocks: Mapping[int, Block], kept: list[int] | None = None) -> None:
        spaces = [block.V for block in blocks.values()]
        self.comm, self.dimension = spaces[0].mesh.comm, max(V.mesh.topology.dim for V in spaces)
        self.block = spaces[0].dofmap.index_map_bs if len(spaces) == 1 else 1
        counts = self.comm.allgather(sum(block.owned for block in blocks.values()))
        first, self.size = sum(counts[: self.comm.rank]), sum(counts)
        self.owned, self.fields, self.blocks = 0, 0, dict[int, Block]()
        for number, block in blocks.items():
            self.blocks[number] = block.placed(self.owned, first + self.owned, self.fields)
            self.owned, self.fields = self.owned + block.owned, self.fields + len(block.parts)

        placed = self.blocks.values()
        self.labels = first + np.arange(self.owned, dtype=np.int64)
        self.field = np.concatenate([b.fields.start + b.field[: b.owned] for b in placed])
        self.mass = np.vstack([b.accumulate(b.mass_matrix.diagonal()[:, None]) for b in placed])[
            :, 0
        ]
        self.volumes = np.sqrt(self.field_sums(self.mass))
        self._counts = np.maximum(self.field_sums(np.ones(self.owned)), 1)
        every = np.arange(self.fields)
        self.shown = np.concatenate([every[self.blocks[k].fields] for k in kept or blocks])
        self.covered = np.isin(every, self.shown)
        self.internal = np.array([V.ufl_element().is_quadrature for b in placed for V in b.parts])

    @classmethod
    def of(cls, blocks: Blocks) -> Space:
        """Return that of all the blocks of a problem."""
        distinct = {id(V): V for V in blocks.spaces}
        made = {key: Block(V, alone=len(blocks) == 1) for key, V in distinct.items()}
        return cls(dict(enumerate(made[id(V)] for V in blocks.spaces)), blocks.kept)

    def part(self, numbers: range) -> tuple[Space, slice, slice]:
        """Return the space of some blocks in a row, and the place of its DOFs and its fields."""
        first, last = self.blocks[numbers[0]], self.blocks[numbers[-1]]
        own = {number: self.blocks[number] for number in numbers}
        return (
            self if len(own) == len(self.blocks) else Space(own),
            slice(first.rows.start, last.rows.stop),
            slice(first.fields.start, last.fields.stop),
        )

    @property
    def lone(self) -> fem.FunctionSpace | None:
        """The function space, if there is only one."""
        first, *others = self.blocks.values()
        return None if others else first.V

    def setter(self, functions: Mapping[int, fem.Function]) -> Callable[[np.ndarray], None]:
        """Return the function that puts a vector into the functions of some blocks. Collective."""
        targets = [(f, f.x.array, self.blocks[number]) for number, f in functions.items()]

        def put(vector: np.ndarray) -> None:
            for function, array, block in targets:
                array[: block.owned] = vector[block.rows]
                if self.comm.size > 1:
                    function.x.scatter_forward()

        return put

    @functools.cached_property
    def _indicator(self) -> scipy.sparse.csr_matrix:
        entries = (np.ones(self.owned), (self.field, np.arange(self.owned)))
        return scipy.sparse.csr_matrix(entries, shape=(self.fields, self.owned))

    @functools.cached_property
    def _members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.field == number) for number in range(self.fields)]

    def field_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum an array over the DOFs of each field, on all ranks."""
        local = values.sum(axis=0)[None] if self.fields == 1 else self._indicator @ values
        return total(self.comm, local)

    def field_maxima(self, values: np.ndarray) -> np.ndarray:
        """Return the largest value in each field, or 0 if that is more, on all ranks."""
        parts = [values] if self.fields == 1 else map(values.take, self._members)
        local = np.array([part.max(initial=0) for part in parts])
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, local, MPI.MAX)
        return local

    def field_norms(self, vector: np.ndarray) -> np.ndarray:
        """Return each field's norm, with the diagonal of the mass matrix."""
        return np.sqrt(self.field_sums(self.mass * vector * vector))

    def field_rms(self, vector: np.ndarray) -> np.ndarray:
        """Return the root mean square of each field's DOFs, however small or large they are."""
        peaks = self.field_maxima(np.abs(vector))
        shares = vector / np.where(peaks > 0, peaks, 1)[self.field]
        return peaks * np.sqrt(self.field_sums(shares * shares) / self._counts)

    def times_mass(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply vectors (owned, k) by the mass matrix."""
        blocks = self.blocks.values()
        return np.vstack([b.accumulate(b.mass_matrix @ b.with_ghosts(vectors)) for b in blocks])

    def squared_l2(self, vectors: np.ndarray) -> np.ndarray:
        """Return the exact squared L2 norms, (fields, k), of vectors (owned, k)."""
        sums = []
        for block in self.blocks.values():
            local = block.with_ghosts(vectors)
            products = local * (block.mass_matrix @ local)
            sums += [products[block.field == f].sum(axis=0) for f in range(len(block.parts))]
        return np.maximum(total(self.comm, np.array(sums)), 0)
