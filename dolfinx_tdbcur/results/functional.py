"""The value of a UFL functional for every sample."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.blocks import Blocks
from dolfinx_tdbcur.fem.data import Data, Inputs
from dolfinx_tdbcur.fem.forms import quadrature_fields
from dolfinx_tdbcur.fem.forms.submeshes import by_mesh
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.fem.kernels.programs import form_program
from dolfinx_tdbcur.fem.rows.patch import Cells, Outputs, Patch
from dolfinx_tdbcur.lowrank.layout import total
from dolfinx_tdbcur.results.files.figures import figure
from dolfinx_tdbcur.results.reading import Evaluator, Levels, Reading, Terminal


class Stated(Protocol):
    """What results read of a problem's record."""

    @property
    def inputs(self) -> Inputs: ...  # noqa: D102
    @property
    def weights(self) -> np.ndarray: ...  # noqa: D102


@dataclass(frozen=True)
class SampleFigures:
    """A figure of each random parameter over the samples.

    Attributes:
        displaced: Each sample has a mesh of its own.
        ordered: They come as UFL lists the inputs, whatever the order of the keys of `samples`.
    """

    columns: list[list[float]]
    ordered: bool
    displaced: bool = False


@dataclass(frozen=True)
class Origin:
    """What a state knows of its problem.

    Attributes:
        inputs: The problem's inputs.
        samples: The rows of its parameters that the state holds.
        table: The parameters, if they are not the problem's own.
    """

    inputs: Inputs
    samples: np.ndarray | slice | None = None
    table: np.ndarray | None = None

    @property
    def parameters(self) -> np.ndarray:
        """The random inputs of the state's samples, (s, d)."""
        table = self.inputs.parameters if self.table is None else self.table
        return table[slice(None) if self.samples is None else self.samples]

    @property
    def figures(self) -> SampleFigures:
        """What identifies those."""
        random, table = self.inputs.users_random, self.parameters
        every = range(table.shape[1])
        listed = [k for x in self.inputs.copies if x in random for k in every[random[x].columns]]
        listed += every[len(listed) :]  # Those of random initial data come last.
        columns = [figure(table[:, k]) for k in listed]
        return SampleFigures(columns, ordered=True, displaced=self.inputs.displacement is not None)


class Functional(Reading):
    """A scalar form, compiled for many samples. `Reading` describes the arguments.

    Attributes:
        parts: The forms that add up to it, each on one mesh, and compiled.
        entities: The number of cells, facets and vertices that the integrals cover.
        collective: Whether what `on` returns is. It is if the mesh is split, unless the form is
            affine, and so becomes m + 1 numbers.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | Blocks,
        form: ufl.Form,
        u: fem.Function | Sequence[fem.Function],
        inputs: Inputs | None,
        fixed: Iterable[Terminal] = (),
        *,
        staged: bool = False,
    ) -> None:
        super().__init__(V, form, u, inputs, fixed, staged=staged)
        comm, self._affine = self.blocks.comm, True
        self.parts: list[tuple[ufl.Form, fem.Form]] = []
        self._patches, self.entities = [], 0
        for part in (p for own in by_mesh(self.form) for p in quadrature_fields.separated(own)):
            moved = self.shape.form(part) if self.shape else part
            self._affine &= self.is_affine(moved)
            self.parts.append((part, compile_form(moved, self.meshes.for_dolfinx(moved))))
            cells = Cells(*form_program(moved, self.parts[-1][1], self.meshes))
            self.entities += comm.allreduce(sum(len(domain.cells) for domain in cells.domains))
            slots = np.zeros((len(cells.cells), 1), np.int32)
            one_row = Outputs(slots, scipy.sparse.csr_matrix([[1.0]]))
            self._patches.append(Patch(MPI.COMM_SELF, cells, one_row))
        self.collective = comm.size > 1 and not self._affine

    def on(self, basis: np.ndarray, times: list[Data]) -> Evaluator:
        """Return the functional of samples in a basis (owned, m), given `data` at some times."""
        comm, parts = self.blocks.comm, [self.on_patch(p, basis, times) for p in self._patches]

        def assembled(k: int, levels: Levels, parameters: np.ndarray) -> np.ndarray:
            result = np.zeros(len(parameters))
            for block, rows in (pair for p in parts for pair in p.blocks(k, levels, parameters)):
                result[block] += rows[0]
            return total(comm, result)

        if not self._affine:
            return assembled
        tables: list[list[np.ndarray]] = []
        for k, data in enumerate(times):
            same = k and all(data[item] is times[k - 1][item] for item in self.data)
            tables.append(tables[-1] if same else [part.affine(k)[0] for part in parts])
        summed = [total(comm, np.array(own)) for own in zip(*tables, strict=True)]

        def affine(k: int, levels: Levels, parameters: np.ndarray) -> np.ndarray:
            pairs = zip(summed, parts, strict=True)
            return np.sum([own[k] @ p.stacked(levels, len(parameters)) for own, p in pairs], axis=0)

        return affine
