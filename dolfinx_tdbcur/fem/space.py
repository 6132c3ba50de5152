"""The DOFs of a function space: who owns them, their fields, and their mass."""

from __future__ import annotations

import functools
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la

from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.lowrank.layout import total

_WIDTH = 16  # Vectors in one ghost exchange.


def unroll(blocks: np.ndarray, size: int) -> np.ndarray:
    """Turn indices of blocks, along the last axis, into indices of scalar DOFs."""
    if size == 1:
        return blocks
    unrolled = blocks[..., None] * size + np.arange(size, dtype=blocks.dtype)
    return unrolled.reshape(*blocks.shape[:-1], blocks.shape[-1] * size)


def cell_dofs(V: fem.FunctionSpace, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return the scalar DOFs of cells; for a subspace, as numbered in the whole space."""
    return unroll(V.dofmap.list[cells], V.dofmap.bs)


def owned_size(V: fem.FunctionSpace) -> int:
    """Return the number of scalar DOFs that this rank owns."""
    return int(V.dofmap.index_map.size_local * V.dofmap.index_map_bs)


def same_space(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Tell whether the arrays of two spaces mean the same."""
    return V is W or (
        V.mesh is W.mesh
        and V.ufl_element() == W.ufl_element()
        and np.array_equal(V.dofmap.list, W.dofmap.list)
    )


def cell_transformations(V: fem.FunctionSpace, cells: np.ndarray, name: str) -> np.ndarray:
    """Return, as a matrix for each cell, one of the element's DOF transformations."""
    size = V.element.space_dimension
    if not V.element.needs_dof_transformations:
        return np.tile(np.eye(size), (len(cells), 1, 1))
    if count := V.num_sub_spaces:
        # DOLFINx's own methods crash on an element that is made of others.
        matrices, start = np.zeros((len(cells), size, size)), 0
        for i in range(count):
            block = cell_transformations(V.sub(i), cells, name)
            end = start + block.shape[1]
            own = slice(start, end) if V.ufl_element().is_mixed else slice(i, None, count)
            matrices[:, own, own], start = block, end
        return matrices
    info = V.mesh.topology.get_cell_permutation_info()[cells]
    kinds, kind_of_cell = np.unique(info, return_inverse=True)
    matrices = np.tile(np.eye(size), (len(kinds), 1, 1))
    if len(kinds):
        getattr(V.element, name)(matrices.reshape(-1), kinds, size)
    return matrices[kind_of_cell]


def fields_of(V: fem.FunctionSpace, *, top: bool = True) -> Iterator[fem.FunctionSpace]:
    """Yield the subspaces whose errors count apart.

    The components of a lone vector space may be species in different units. Within a mixed space,
    a vector is one field.
    """
    if V.ufl_element().is_mixed or (top and V.num_sub_spaces):
        for i in range(V.num_sub_spaces):
            yield from fields_of(V.sub(i), top=False)
    else:
        yield V


def _local_mass(V: fem.FunctionSpace, size: int) -> scipy.sparse.csr_matrix:
    """Return the mass matrix of the cells that this rank owns, not summed across ranks."""
    block = V.dofmap.bs  # DOLFINx assembles no block of more than ten, so one component serves.
    W = V if block == 1 else fem.functionspace(V.mesh, V.ufl_element().sub_elements[0])
    form = compile_form(ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx)
    nodes = np.zeros(size // block, dtype=np.int32)
    nodes[V.dofmap.list] = W.dofmap.list
    matrix = fem.assemble_matrix(form).to_scipy(ghosted=True).tocsr()[nodes][:, nodes]
    matrix.eliminate_zeros()
    return scipy.sparse.kron(matrix, scipy.sparse.identity(block), format="csr")


class Space:
    """Arrays over the DOFs of the unknown's space.

    Attributes:
        owned: The number of DOFs that this rank owns. They come before its ghosts.
        block: The DOFs of a node, which are numbered in a row.
        labels: The global index of each local DOF, ghosts included.
        field: The field of each owned DOF.
        mass: The diagonal of the mass matrix, at the owned DOFs.
        volumes: The norm of a vector of ones, in each field.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V, self.comm = V, V.mesh.comm
        index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned, self.block = owned_size(V), block
        self.size = index_map.size_global * block
        blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self.labels = unroll(blocks.astype(np.int64), block)
        self._buffer = la.vector(index_map, block * _WIDTH) if self.comm.size > 1 else None

        field = np.zeros(len(self.labels), dtype=np.intp)
        parts = list(fields_of(V))
        for number, part in enumerate(parts):
            field[cell_dofs(part)] = number
        self.fields, self.field = len(parts), field[: self.owned]
        self._local_field = field

        self._mass_matrix = _local_mass(V, len(field))
        self.mass = self.accumulate(self._mass_matrix.diagonal()[:, None])[:, 0]
        self.volumes = np.sqrt(self.field_sums(self.mass))
        self._counts = np.maximum(self.field_sums(np.ones(self.owned)), 1)

    @functools.cached_property
    def _indicator(self) -> scipy.sparse.csr_matrix:
        entries = (np.ones(self.owned), (self.field, np.arange(self.owned)))
        return scipy.sparse.csr_matrix(entries, shape=(self.fields, self.owned))

    @functools.cached_property
    def _members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.field == number) for number in range(self.fields)]

    def local_dofs(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the local DOFs, ghosts too, among global ones, and their places in the list."""
        block = self.V.dofmap.index_map_bs
        local = self.V.dofmap.index_map.global_to_local(labels.astype(np.int64) // block)
        (places,) = np.nonzero(local >= 0)
        return local[places] * block + labels[places] % block, places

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
        return self.accumulate(self._mass_matrix @ self.with_ghosts(vectors))

    def squared_l2(self, vectors: np.ndarray) -> np.ndarray:
        """Return the exact squared L2 norms, (fields, k), of vectors (owned, k)."""
        local = self.with_ghosts(vectors)
        products = local * (self._mass_matrix @ local)
        sums = [products[self._local_field == f].sum(axis=0) for f in range(self.fields)]
        return np.maximum(total(self.comm, np.array(sums)), 0)

    def with_ghosts(self, vectors: np.ndarray) -> np.ndarray:
        """Extend vectors (owned, k) to the ghost DOFs."""
        return self._exchange(vectors, len(self.labels))

    def accumulate(self, vectors: np.ndarray) -> np.ndarray:
        """Add the ghost entries of vectors (local, k) to their owners'; return (owned, k)."""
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
