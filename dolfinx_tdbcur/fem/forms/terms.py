"""Terms: compiled forms on one mesh and one block, which are assembled in full or on a patch."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.blocks import cell_dofs, is_real, local_size, unroll
from dolfinx_tdbcur.fem.forms import quadrature_fields
from dolfinx_tdbcur.fem.forms.submeshes import Meshes, by_mesh, mesh_of
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.fem.kernels.programs import Entities, Program, form_program
from dolfinx_tdbcur.fem.rows.patch import Cells, Outputs, Patch


def _entries(table: scipy.sparse.csr_matrix, rows: np.ndarray) -> np.ndarray:
    """Return `table[rows].indices`, without the cost of making a matrix."""
    starts, counts = table.indptr[rows], table.indptr[rows + 1] - table.indptr[rows]
    return table.indices[
        np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
    ]


class CellSum:
    """The equations of a real unknown, as sums of the integrals over each cell of a mesh.

    Attributes:
        cells: The space with a value for each cell and equation.
    """

    def __init__(self, V: fem.FunctionSpace, domain: ufl.Mesh) -> None:
        self._rows = local_size(V)
        self.cells = fem.functionspace(mesh_of(domain), ("DG", 0, tuple(V.value_shape)))

    def weighted(self, nodes: np.ndarray, weights: np.ndarray) -> scipy.sparse.csr_matrix:
        """Return the matrix that sums some of this rank's nodes of `cells`, with weights."""
        size = self.cells.dofmap.index_map_bs
        where = np.tile(np.arange(size), len(nodes)), unroll(nodes, size)
        shape = self._rows, local_size(self.cells)
        return scipy.sparse.csr_matrix((weights.repeat(size), where), shape=shape)

    def exact(self) -> scipy.sparse.csr_matrix:
        """Return that which sums all."""
        count = self.cells.dofmap.index_map.size_local
        return self.weighted(np.arange(count), np.ones(count))


@dataclass(frozen=True, eq=False)
class Target:
    """Where the vector of a form goes.

    Attributes:
        block: The block whose equations it adds to.
        weights: The map to that block's local DOFs, if the test function is on another space.
        sums: What that map does, if the block is a real unknown.
    """

    block: int
    weights: scipy.sparse.csr_matrix | None = None
    sums: CellSum | None = None


class Splitter:
    """Splits the forms of a block's equations into those that can be compiled."""

    def __init__(self) -> None:
        self._summed: dict[tuple[int, ufl.Mesh], Target] = {}

    def __call__(self, block: int, form: ufl.Form) -> Iterator[tuple[Target, ufl.Form]]:
        """Yield forms that add up to one, each with its target."""
        for part in (p for own in by_mesh(form) for p in quadrature_fields.separated(own)):
            test, volume = part.arguments()[0], part.integrals_by_type("cell")
            if volume and is_real(V := test.ufl_function_space()):
                if (key := (block, part.ufl_domains()[0])) not in self._summed:
                    sums = CellSum(V, key[1])
                    self._summed[key] = Target(block, sums.exact(), sums)
                target = self._summed[key]
                assert target.sums is not None
                by_cell = ufl.TestFunction(target.sums.cells)
                yield target, ufl.replace(ufl.Form(volume), {test: by_cell})
                part = ufl.Form([i for i in part.integrals() if i.integral_type() != "cell"])
            if not part.empty():
                yield Target(block), part


class Term:
    """A form that can be assembled in full by DOLFINx, or on the patch of a few rows.

    Args:
        form: A linear or bilinear form on one mesh, in the private copies of the inputs.
        target: Where its rows go.
        meshes: The problem's.
        unknown: The function that changes most often between two assemblies, if any.
        trial: The block of its trial function.

    Attributes:
        spaces: Those of its test and trial function.
    """

    def __init__(
        self,
        form: ufl.Form,
        target: Target,
        meshes: Meshes,
        unknown: fem.Function | None = None,
        trial: int | None = None,
    ) -> None:
        self.form, self.target, self.trial = form, target, trial
        self._meshes, self._unknown = meshes, unknown
        self.spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self.comm = self.spaces[0].mesh.comm
        self.compiled = compile_form(form, meshes.for_dolfinx(form))

    @functools.cached_property
    def _kernels(self) -> tuple[Program, list[Entities]]:
        return form_program(self.form, self.compiled, self._meshes, self._unknown)

    def _tensor_size(self, sides: int) -> int:
        return math.prod(sides * V.element.space_dimension for V in self.spaces)

    @property
    def tensor_entries(self) -> int:
        """The number of entries in all of this rank's element tensors."""
        shapes = [domain.cells.shape for domain in self._kernels[1]]
        return sum(count * self._tensor_size(sides) for count, sides in shapes)

    @property
    def work(self) -> float:
        """The nanoseconds that one sample among many takes on this rank; see kernels/work.py."""
        (program, domains), work = self._kernels, 0.0
        for kernel, domain in zip(program.kernels, domains, strict=True):
            count, sides = domain.cells.shape
            work += count * kernel.work_with(sides * program.inputs + self._tensor_size(sides))
        return work

    def reach(self) -> np.ndarray:
        """Return the number of this rank's entities at each local DOF of its block."""
        counts = np.sum([np.diff(table.indptr) for table in self._touching], axis=0, dtype=float)
        return counts if self.target.weights is None else self.target.weights @ counts

    @functools.cached_property
    def _touching(self) -> list[scipy.sparse.csr_matrix]:
        """For each integral, the entities that touch each local DOF of the test function."""
        V, tables = self.spaces[0], []
        cells = Cells(*self._kernels, self.spaces)
        own = cells.on(V)
        for members in cells.members:
            entity, side = np.nonzero(own[members] >= 0)
            dofs = cell_dofs(V, own[members[entity, side]])
            starts = dofs.shape[1] * np.searchsorted(entity, np.arange(len(members) + 1))
            entries = (np.ones(dofs.size, dtype=bool), dofs.ravel(), starts)
            shape = local_size(V), len(members)
            tables.append(scipy.sparse.csc_matrix(entries, shape=shape).tocsr())
        return tables

    def patch(
        self, rows: scipy.sparse.csr_matrix, weights: scipy.sparse.csr_matrix | None = None
    ) -> Patch:
        """Return the shared patch of some rows, given as a map from its block's local DOFs.

        The entities are those of the whole form, so the patch's edge is never a boundary. Other
        `weights` may stand for the target's.
        """
        weights = self.target.weights if weights is None else weights
        rows = rows if weights is None else rows @ weights
        around = [
            domain[np.unique(_entries(touching, rows.indices))]
            for domain, touching in zip(self._kernels[1], self._touching, strict=True)
        ]
        return self._build(self.comm, around, rows)

    @functools.cached_property
    def whole(self) -> Patch:
        """All of this rank's entities, with a row for every local DOF of its block."""
        if self.target.weights is None:
            return self.unweighted
        return self._build(MPI.COMM_SELF, self._kernels[1], self.target.weights)

    @functools.cached_property
    def unweighted(self) -> Patch:
        """Likewise, with one for every local DOF of its test function."""
        every = scipy.sparse.identity(local_size(self.spaces[0]), format="csr")
        return self._build(MPI.COMM_SELF, self._kernels[1], every)

    def _build(
        self, comm: MPI.Comm, domains: list[Entities], rows: scipy.sparse.csr_matrix
    ) -> Patch:
        cells = Cells(self._kernels[0], domains, self.spaces)
        slots = cells.slots(self.spaces[0])
        return Patch(comm, cells, Outputs(slots.of_cell, slots.rows(rows)), *self.spaces[1:])
