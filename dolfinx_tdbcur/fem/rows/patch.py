"""The patch: the cells around some DOFs, as plain arrays, and assembly on it for many samples.

A patch numbers the values that its kernels read as *slots*. Most often a slot is a DOF. Where an
element needs DOF transformations, each cell has slots of its own, for its transformed values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.blocks import cell_dofs, cell_transformations
from dolfinx_tdbcur.fem.data import Data, Inputs, RandomInput, whole_of
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.kernels.programs import Entities, Program
from dolfinx_tdbcur.lowrank.layout import stack, total
from dolfinx_tdbcur.lowrank.selection import locate

Values = dict[fem.Function, np.ndarray]
"""The values of functions on a patch: (slots, samples) or, if shared, (slots,)."""

_KINDS = 8  # More than a cell and its facets.


class Slots:
    """The values of one space on some cells. A cell of -1, which its mesh lacks, has zeros.

    Attributes:
        dofs: The local DOFs of the cells, ascending.
        of_cell: The slots of each cell, (cells, element DOFs).
        transform: The sparse map from `dofs` to slots, or None if the slots are the DOFs.
    """

    def __init__(self, V: fem.FunctionSpace, cells: np.ndarray) -> None:
        present = cells >= 0
        table = cell_dofs(V, cells[present])
        self.dofs, inverse = np.unique(table, return_inverse=True)
        self.of_cell: np.ndarray = inverse.reshape(table.shape).astype(np.int32)
        self.count = len(self.dofs)
        self.transform = None
        if V.element.needs_dof_transformations:
            V.mesh.topology.create_entity_permutations()
            matrices = cell_transformations(V, cells[present], "Tt_apply")
            cell, slot, dof = np.nonzero(matrices)
            where = (cell * table.shape[1] + slot, self.of_cell[cell, dof])
            self.transform = scipy.sparse.csr_matrix(
                (matrices[cell, slot, dof], where), shape=(table.size, self.count)
            )
            self.of_cell = np.arange(table.size, dtype=np.int32).reshape(table.shape)
            self.count = table.size
        if not present.all():  # A last slot holds zero.
            of_cell = np.full((len(cells), table.shape[1]), self.count, dtype=np.int32)
            of_cell[present], self.of_cell = self.of_cell, of_cell
            padding = scipy.sparse.eye(self.count + 1, self.count, format="csr")
            self.transform = padding if self.transform is None else padding @ self.transform
            self.count += 1

    def take(self, values: np.ndarray) -> np.ndarray:
        """Return the slots' values from an array over the local DOFs."""
        # A basis is too large to copy.
        is_whole = values.ndim > 1 and len(values) == len(self.dofs)
        return self.of_dofs(values if is_whole else values[self.dofs])

    def of_dofs(self, picked: np.ndarray) -> np.ndarray:
        """Return the slots' values from an array over `dofs`."""
        return picked if self.transform is None else self.transform @ picked

    def rows(self, of_dofs: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
        """Return the map from slots to some rows, given that from the local DOFs."""
        found, where = locate(self.dofs, of_dofs.indices)
        starts = np.append(0, found.cumsum())[of_dofs.indptr]
        shape = of_dofs.shape[0], len(self.dofs)
        pick = scipy.sparse.csr_matrix((of_dofs.data[found], where, starts), shape=shape)
        return pick if self.transform is None else (pick @ self.transform.T).tocsr()


class Cells:
    """The cells of some kernels' entities, with the slots of any space on them.

    Where a space lives on facets, a cell counts once for each of its facets among the entities.

    Args:
        program: The kernels.
        domains: For each kernel, this rank's entities.
        arguments: The spaces of the test and trial functions.

    Attributes:
        cells: The cells, ascending.
        members: For each kernel, the places of its entities' cells among those.
    """

    def __init__(
        self, program: Program, domains: list[Entities], arguments: Sequence[fem.FunctionSpace] = ()
    ) -> None:
        self.program, self.domains, self._slots = program, domains, dict[int, Slots]()
        spaces = [*arguments, *(f.function_space for f in program.coefficients)]
        by_facet = any(V.mesh.topology.dim < program.mesh.topology.dim for V in spaces)
        keys = [
            _KINDS * d.cells.astype(np.int64)
            + (1 + d.facets[:, : d.cells.shape[1]] if by_facet and d.on_facets else 0)
            for d in domains
        ]
        ordered = np.sort(np.concatenate([np.zeros(0, np.int64), *map(np.ravel, keys)]))
        distinct = ordered[np.diff(ordered, prepend=-1) > 0]  # np.unique hashes, far more slowly.
        self.cells, self._facets = distinct // _KINDS, distinct % _KINDS - 1
        self.members = [np.searchsorted(distinct, own) for own in keys]

    def on(self, V: fem.FunctionSpace) -> np.ndarray:
        """Return those of a space's own mesh, or -1 where it has none."""
        return self.program.meshes.cells(self.program.mesh, V.mesh, self.cells, self._facets)

    def slots(self, V: fem.FunctionSpace) -> Slots:
        """Return the slots of a space."""
        if id(V) not in self._slots:
            self._slots[id(V)] = Slots(V, self.on(V))
        return self._slots[id(V)]


@dataclass(frozen=True)
class Outputs:
    """Where the entries of a cell's vector go.

    Attributes:
        of_cell: The output slots of each cell, (cells, entries).
        combine: The sparse map from output slots to rows.
    """

    of_cell: np.ndarray
    combine: scipy.sparse.csr_matrix


def _shifted(comm: MPI.Comm, indices: np.ndarray, count: int) -> np.ndarray:
    """Stack the ranks' indices into their own `count` items as indices into the stacked items."""
    if comm.size == 1:
        return indices
    return stack(comm, (indices + sum(comm.allgather(count)[: comm.rank])).astype(np.int32))


class Patch:
    """Kernels on a few cells. Every rank of `comm` gives its part, and then holds the whole.

    Args:
        comm: The ranks that share the patch. With COMM_SELF, each keeps its own part.
        cells: This rank's part.
        outputs: Where the kernels' rows go.
        trial: For a bilinear form, the space of its columns.

    Attributes:
        combine: The sparse map from what `assemble` returns to the rows.
        columns: For a bilinear form, the slot of the trial space of each assembled entry.
        slots: The number of slots of the space that has most.
    """

    def __init__(
        self, comm: MPI.Comm, cells: Cells, outputs: Outputs, trial: fem.FunctionSpace | None = None
    ) -> None:
        program, domains, count = cells.program, cells.domains, len(cells.cells)
        self.comm, self.program = comm, program
        spaces = [f.function_space for f in program.coefficients] + [trial] * (trial is not None)
        self._slots = {id(V): cells.slots(V) for V in spaces}
        tables = {key: _shifted(comm, s.of_cell, s.count) for key, s in self._slots.items()}
        self.slots = 1 + max((int(table.max(initial=0)) for table in tables.values()), default=0)

        combine = outputs.combine
        written = _shifted(comm, outputs.of_cell, combine.shape[1])
        if comm.size > 1:
            combine = scipy.sparse.hstack(comm.allgather(combine), format="csr")
        used, compact = np.unique(combine.indices, return_inverse=True)
        position = np.full(combine.shape[1], -1, dtype=np.int32)
        position[used] = np.arange(len(used))
        written = position[written]
        self.combine = scipy.sparse.csr_matrix(
            (combine.data, compact, combine.indptr), shape=(combine.shape[0], len(used))
        )

        members = [_shifted(comm, own, count) for own in cells.members]
        scatters = [_by_entity(written, m) for m in members]
        if trial is not None:
            scatters = self._pair(scatters, [_by_entity(tables[id(trial)], m) for m in members])

        geometry = program.mesh.geometry
        nodes = geometry.x[compat.geometry_dofmap(program.mesh)[cells.cells]]
        coordinates = stack(comm, nodes.reshape(count, 3 * nodes.shape[1]))
        self.jobs = []
        for kernel, domain, member, scatter in zip(
            program.kernels, domains, members, scatters, strict=True
        ):
            reads = [_by_entity(tables[id(f.function_space)], member) for f in program.coefficients]
            source = np.repeat(np.arange(len(reads)), [read.shape[1] for read in reads])
            shape = (
                _by_entity(coordinates, member),
                stack(comm, domain.facets),
                stack(comm, domain.reflections),
            )
            gather = np.hstack([member[:, :0], *reads])
            self.jobs.append(native.Job(kernel, shape, source, gather, scatter))

    @property
    def work(self) -> float:
        """The nanoseconds that `assemble` takes for each of many samples; see kernels/work.py."""
        return sum(job.work for job in self.jobs)

    def _pair(self, rows: list[np.ndarray], columns: list[np.ndarray]) -> list[np.ndarray]:
        """Number the (row, column) pairs of a matrix, and make `combine` act on those."""
        height, width = self.combine.shape[1], 1 + max(int(c.max(initial=0)) for c in columns)
        pattern = scipy.sparse.csr_matrix((height, width), dtype=bool)
        for r, c in zip(rows, columns, strict=True):
            pattern += _incidence(r, height).T.tocsr() @ _incidence(c, width)
        pattern.sort_indices()
        self.columns = pattern.indices.astype(np.int64)
        row_of = np.repeat(np.arange(height), np.diff(pattern.indptr))
        self.combine = self.combine[:, row_of].tocsr()
        pairs, numbered = row_of * width + self.columns, []
        for r, c in zip(rows, columns, strict=True):
            own = np.empty((*r.shape, c.shape[1]), dtype=np.int32)
            for k, row in enumerate(r.T[:, :, None].astype(np.int64)):  # To bound the memory.
                own[:, k] = np.where(row >= 0, np.searchsorted(pairs, row * width + c), -1)
            numbered.append(own.reshape(len(r), r.shape[1] * c.shape[1]))
        return numbered

    def take(self, V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
        """Return the patch's slots of an array over the local DOFs of `V`. Collective."""
        return stack(self.comm, self._slots[id(V)].take(values))

    def take_picked(self, V: fem.FunctionSpace, picked: np.ndarray) -> np.ndarray:
        """As `take`, from an array over `dofs(V)` alone."""
        return stack(self.comm, self._slots[id(V)].of_dofs(picked))

    def take_each(self, V: fem.FunctionSpace, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """As `take`, but only once for a run of arrays that are one object on every rank."""
        new = np.array([i == 0 or array is not arrays[i - 1] for i, array in enumerate(arrays)])
        if len(arrays) > 1:
            new = total(self.comm, new.astype(float)) > 0
        taken = [self.take(V, arrays[i]) for i in np.flatnonzero(new)]
        return [taken[i - 1] for i in new.cumsum()]

    def dofs(self, V: fem.FunctionSpace) -> np.ndarray:
        """Return the local DOFs of `V` in this rank's part."""
        return self._slots[id(V)].dofs

    def is_direct(self, V: fem.FunctionSpace) -> bool:
        """Tell whether the slots of `V` are just `dofs(V)`."""
        return self._slots[id(V)].transform is None

    def assemble(self, values: list[np.ndarray], constants: np.ndarray) -> np.ndarray:
        """Run the kernels on the inputs that `PatchData.pack_rows` made."""
        return native.assemble(self.jobs, values, constants, self.combine.shape[1])


def _incidence(table: np.ndarray, count: int) -> scipy.sparse.csr_matrix:
    """Return which of some slots each entity has, from their table. -1 stands for none."""
    present = table >= 0
    starts = np.append(0, present.sum(axis=1).cumsum())
    entries = np.ones(starts[-1], dtype=bool), table[present], starts
    return scipy.sparse.csr_matrix(entries, shape=(len(table), count))


def _by_entity(table: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Lay the rows of each entity's cells side by side."""
    return table[members].reshape(len(members), members.shape[1] * table.shape[1])


class PatchData:
    """Random inputs, and data at some times, on a patch. Making it is collective, using it not."""

    def __init__(
        self, patch: Patch, random: Mapping[fem.Function | fem.Constant, RandomInput], *stages: Data
    ) -> None:
        self.patch, self._random = patch, random
        clocks = [random[c].clock for c in patch.program.constants if c in random]
        read = [*patch.program.constants, *clocks]
        self._constants = [{c: data[c] for c in read if c in data} for data in stages]
        self._derived: dict[fem.Function, Callable[[np.ndarray], np.ndarray]] = {}
        self._shared: dict[fem.Function, list[np.ndarray]] = {}
        self._fields: dict[fem.Function, tuple[np.ndarray, np.ndarray]] = {}
        for function in patch.program.coefficients:
            V, whole = function.function_space, whole_of(function)
            entry = random.get(whole)
            if entry is not None and entry.derived:
                self._derived[function] = entry.derived(patch.comm, patch.dofs(V))
            elif entry is not None:
                assert entry.mean is not None and entry.modes is not None
                self._fields[function] = patch.take(V, entry.mean), patch.take(V, entry.modes)
            elif stages and whole in stages[0]:
                self._shared[function] = patch.take_each(V, [data[whole] for data in stages])

    def pack_rows(self, table: np.ndarray, stage: int = 0) -> tuple[Values, np.ndarray]:
        """Return the functions' values and the constants, for parameters (whole lanes, d)."""
        parameters, data = table.T, self._constants[stage]
        values = {function: arrays[stage] for function, arrays in self._shared.items()}
        for function, (mean, modes) in self._fields.items():
            own = parameters[self._random[whole_of(function)].columns]
            values[function] = native.product(modes, own)
            values[function] += mean[:, None]
        values |= {function: derive(table) for function, derive in self._derived.items()}
        constants = [np.zeros((0, len(table)))]
        for constant in self.patch.program.constants:
            if constant in self._random:
                constants.append(self._random[constant].values(table, data))
            else:
                constants.append(np.repeat(data[constant][:, None], len(table), axis=1))
        return values, np.concatenate(constants)

    def assemble(self, values: Values, constants: np.ndarray) -> np.ndarray:
        """Run the kernels, given the value of every function that they read."""
        ordered = [values[function] for function in self.patch.program.coefficients]
        return self.patch.assemble(ordered, constants)


class PatchInputs(PatchData):
    """As `PatchData`, for the samples of a problem."""

    def __init__(self, patch: Patch, inputs: Inputs, *stages: Data) -> None:
        super().__init__(patch, inputs.random, *stages)
        self._inputs = inputs

    def pack(self, samples: np.ndarray, stage: int = 0) -> tuple[Values, np.ndarray]:
        """As `pack_rows`, by the samples' numbers."""
        return self.pack_rows(self._inputs.parameters[samples], stage)

    def evaluate(self, samples: np.ndarray) -> np.ndarray:
        """Return the rows, (rows, samples), of kernels that do not read the unknown."""
        out = self.assemble(*self.pack(native.padded(samples)))
        return (self.patch.combine @ out)[:, : len(samples)]
