"""Function spaces and their DOFs, one space alone or several as the blocks of a vector."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem


def unroll(blocks: np.ndarray, size: int) -> np.ndarray:
    """Turn indices of nodes, along the last axis, into indices of scalar DOFs."""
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


def local_size(V: fem.FunctionSpace) -> int:
    """Return the number of this rank's scalar DOFs, with its ghosts."""
    return owned_size(V) + int(V.dofmap.index_map.num_ghosts * V.dofmap.index_map_bs)


def same_space(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Tell whether the arrays of two spaces mean the same."""
    return V is W or (
        V.mesh is W.mesh
        and V.ufl_element() == W.ufl_element()
        and np.array_equal(V.dofmap.list, W.dofmap.list)
    )


def is_real(V: fem.FunctionSpace) -> bool:
    """Tell whether a space has one value for the whole mesh."""
    return bool(V.ufl_element().family_name == "real")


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


def fields_of(V: fem.FunctionSpace, *, alone: bool) -> Iterator[fem.FunctionSpace]:
    """Yield the subspaces whose errors count apart.

    The components of a vector space that is `alone` may be species in different units. Beside other
    spaces, a vector is one field.
    """
    if V.ufl_element().is_mixed or (alone and V.num_sub_spaces):
        for i in range(V.num_sub_spaces):
            yield from fields_of(V.sub(i), alone=False)
    else:
        yield V


class Blocks:
    """Function spaces whose owned DOFs stand one after another in a vector.

    Args:
        spaces: The space of each block.
        kept: The blocks that the user's states hold, in their order; by default all.
        functions: The user's function for each of those, if they are known.
        listed: The user gave them as a list, perhaps of one.

    Attributes:
        rows: The place of each block in a vector.
        owned: The length of a vector on this rank.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        *,
        kept: Sequence[int] | None = None,
        functions: Sequence[fem.Function] = (),
        listed: bool = True,
    ) -> None:
        self.spaces, self.functions, self.listed = list(spaces), list(functions), listed
        self.kept = list(range(len(spaces)) if kept is None else kept)
        self.comm = self.spaces[0].mesh.comm
        edges = [0, *itertools.accumulate(map(owned_size, spaces))]
        self.rows, self.owned = list(map(slice, edges, edges[1:])), edges[-1]

    @classmethod
    def of(cls, V: fem.FunctionSpace | Sequence[fem.FunctionSpace] | Blocks) -> Blocks:
        """Return a lone space, or a list of spaces, as blocks."""
        if isinstance(V, Blocks):
            return V
        return cls(V) if isinstance(V, (list, tuple)) else cls([V], listed=False)

    def __len__(self) -> int:
        return len(self.spaces)

    @property
    def all_kept(self) -> bool:
        """Whether the user's states hold just these blocks."""
        return self.kept == list(range(len(self)))

    @functools.cached_property
    def shown(self) -> Blocks:
        """The blocks of the user's states."""
        if self.all_kept:
            return self
        return Blocks([self.spaces[k] for k in self.kept], functions=self.functions)

    def kept_rows(self, vectors: np.ndarray) -> np.ndarray:
        """Return the rows of an array over all blocks that the user's states hold."""
        if self.all_kept:
            return vectors
        return np.concatenate([vectors[self.rows[k]] for k in self.kept])

    def same_as(self, other: Blocks) -> bool:
        """Tell whether the vectors of both mean the same."""
        return len(self) == len(other) and all(map(same_space, self.spaces, other.spaces))
