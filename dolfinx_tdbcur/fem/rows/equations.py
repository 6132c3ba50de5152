"""Rows of a stage's residual and Jacobian for many samples, whose states lie in a basis."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse

from dolfinx_tdbcur.fem.blocks import owned_size
from dolfinx_tdbcur.fem.boundary import BoundaryRows
from dolfinx_tdbcur.fem.data import Data, whole_of
from dolfinx_tdbcur.fem.forms.terms import CellSum, Term
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.rows.patch import Patch, PatchInputs
from dolfinx_tdbcur.fem.step.discretisation import Discretisation
from dolfinx_tdbcur.lowrank.layout import total
from dolfinx_tdbcur.lowrank.selection import locate

Map = Callable[[np.ndarray], np.ndarray]

Quadrature = Sequence[tuple[np.ndarray, np.ndarray]]
"""For each of `Discretisation.sums`, a few cells by their nodes' global numbers, and weights."""


class _Frame:
    """The vectors in which states lie, and the data of the stages. See `ChosenRows`."""

    def __init__(
        self, parts: Discretisation, vectors: np.ndarray, size: int, stages: list[Data]
    ) -> None:
        self.parts, self.vectors, self.size, self.stages = parts, vectors, size, stages
        self.local = {k: block.with_ghosts(vectors) for k, block in parts.space.blocks.items()}


class _OnPatch:
    """A term's patch with a frame on it, and its inputs at each stage.

    Attributes:
        basis: For a bilinear form, the basis at the slots of its trial function.
        slots: The number of values of the frame that it holds.
    """

    def __init__(self, term: Term, patch: Patch, frame: _Frame) -> None:
        self.term, self.patch, parts = term, patch, frame.parts
        taken: dict[tuple[int, int], np.ndarray] = {}

        def on_slots(V: object, block: int) -> np.ndarray:
            if (id(V), block) not in taken:
                taken[id(V), block] = patch.take(V, frame.local[block])
            return taken[id(V), block]

        levels, self._states, self._pasts = parts.inputs.levels(), [], []
        for function in patch.program.coefficients:
            if level := levels.get(whole_of(function)):
                vectors = on_slots(function.function_space, level[1])
                if level[0]:
                    self._pasts.append((function, vectors, parts.slots.index(level[0])))
                else:
                    self._states.append((function, vectors[:, : frame.size]))
        if term.trial is not None:
            self.basis = on_slots(term.spaces[1], term.trial)[:, : frame.size]
        self.slots = sum(map(len, taken.values()))
        self._stages = PatchInputs(patch, parts.inputs, *frame.stages)

    def bind(self, stage: int, samples: np.ndarray, past: np.ndarray) -> Map:
        """Return the function from coefficients to the kernels' output, in whole lanes."""
        values, constants = self._stages.pack(native.padded(samples), stage)
        for function, vectors, k in self._pasts:
            values[function] = native.product(vectors[:, : past.shape[1]], past[k])

        def assemble(coefficients: np.ndarray) -> np.ndarray:
            for function, basis in self._states:
                values[function] = native.product(basis, coefficients)
            return self._stages.assemble(values, constants)

        return assemble


class _DirectRows:
    """What some direct rows hold beside their terms. Making it is collective over the mesh.

    Args:
        frame: The vectors.
        comm: The ranks that share the rows.
        dofs: For each row, its DOF if this rank owns it, else -1.

    Attributes:
        basis: The rows' derivative by the coefficients of the state.
    """

    def __init__(self, frame: _Frame, comm: MPI.Comm, dofs: np.ndarray) -> None:
        parts, mine = frame.parts, np.flatnonzero(dofs >= 0)
        mine = mine[np.argsort(dofs[mine])]

        def shared(own: np.ndarray) -> np.ndarray:
            result = np.zeros((len(dofs), own.shape[1]))
            result[mine] = own
            return total(comm, result)

        state, *pasts = (parts.linked(frame.vectors, dofs[mine], s) for s in ("", *parts.slots))
        own = frame.vectors[dofs[mine], : frame.size]
        self.basis = shared(own if state is None else own - state[:, : frame.size])
        self._pasts = [(k, shared(past)) for k, past in enumerate(pasts) if past is not None]

    def linked(self, past: np.ndarray) -> np.ndarray | float:
        """Return the known functions' values that the rows must equal."""
        return sum((vectors[:, : past.shape[1]] @ past[k] for k, vectors in self._pasts), 0.0)


class ChosenRows:
    """The equations at a few DOFs. Making it is collective over the mesh, using it is not.

    Args:
        parts: The discretisation.
        points: The paper's p, as global DOFs.
        gains: The factor on each row.
        frame: (owned, k). A stage's known functions are its leading columns times `past`,
            (slots, columns, samples), and its state lies in the first columns.
        size: The number of those columns, the paper's r_delta.
        stages: The data of each stage.
        quadrature: Stands for the integrals over all cells in the equations of real unknowns.

    Attributes:
        block: A good number of samples to work on at once.
    """

    def __init__(
        self,
        parts: Discretisation,
        points: np.ndarray,
        gains: np.ndarray,
        frame: np.ndarray,
        size: int,
        stages: list[Data],
        quadrature: Quadrature = (),
    ) -> None:
        space, boundary, self._count = parts.space, parts.boundary, len(points)
        self._frame, self._rows = _Frame(parts, frame, size, stages), {}
        for number, block in space.blocks.items():
            dofs, rows = block.local_dofs(points)
            free = ~locate(boundary.local_dofs[number], dofs)[0]
            entries = gains[rows[free]], (rows[free], dofs[free])
            self._rows[number] = scipy.sparse.csr_matrix(entries, shape=(len(points), block.local))
        self._weights: dict[CellSum | None, scipy.sparse.csr_matrix] = {}
        for sums, (nodes, weights) in zip(parts.sums, quadrature, strict=False):
            first, end = sums.cells.dofmap.index_map.local_range
            mine = (first <= nodes) & (nodes < end)
            self._weights[sums] = sums.weighted(nodes[mine] - first, weights[mine])

        self._residual = self._on_patches(parts.residual)
        if space.comm.size > 1:  # They may never be needed, but ranks cannot make them one by one.
            _ = self._jacobian, parts.dependence.linear and self._load

        owned = np.full(len(points), -1)
        found, where = locate(space.labels, points)
        owned[found] = where
        self._direct_rows = np.flatnonzero(total(space.comm, 1 * np.isin(owned, parts.direct)))
        self._direct_gains = gains[self._direct_rows, None]
        self._direct = _DirectRows(self._frame, space.comm, owned[self._direct_rows])
        self._dirichlet = []
        if len(self._direct_rows):
            values = BoundaryRows(boundary, space.comm, owned[self._direct_rows])
            self._dirichlet = [values.at(data) for data in stages]

        # Odd multiples of the lanes keep the rows of an array off each other's cache sets.
        slots = max((patch.slots for patch in self._residual), default=0)
        self.block = native.LANES * (max(100_000 // (native.LANES * max(slots, 50)), 4) | 1)
        self._reduction: tuple[np.ndarray, native.Reduction] | None = None

    @functools.cached_property
    def _jacobian(self) -> list[_OnPatch]:
        return self._on_patches(self._frame.parts.jacobian)

    @functools.cached_property
    def _load(self) -> list[_OnPatch]:
        return self._on_patches(self._frame.parts.load)

    def _on_patches(self, terms: Iterable[Term]) -> list[_OnPatch]:
        patches = [
            (term, term.patch(self._rows[term.target.block], self._weights.get(term.target.sums)))
            for term in terms
        ]
        return [_OnPatch(term, patch, self._frame) for term, patch in patches if patch.combine.nnz]

    def residual(self, stage: int, samples: np.ndarray, past: np.ndarray) -> Map:
        """Return the function from coefficients (m, samples) to residual rows (p, samples)."""
        return self._summed(self._residual, stage, samples, past)

    def at_zero(self, stage: int, samples: np.ndarray, past: np.ndarray) -> np.ndarray:
        """Return a linear problem's residual rows at the state zero, by cheaper kernels."""
        zero = np.zeros((self._frame.size, len(samples)))
        return self._summed(self._load, stage, samples, past)(zero)

    def _summed(
        self, terms: list[_OnPatch], stage: int, samples: np.ndarray, past: np.ndarray
    ) -> Map:
        bound = [(term.patch.combine, term.bind(stage, samples, past)) for term in terms]
        given = None
        if self._dirichlet:
            given = self._dirichlet[stage](samples) + self._direct.linked(past)

        def rows(coefficients: np.ndarray) -> np.ndarray:
            parts = [combine @ assemble(coefficients) for combine, assemble in bound]
            result = functools.reduce(np.add, parts or [np.zeros((self._count, len(samples)))])
            result = result[:, : len(samples)]
            if given is not None:
                gap = self._direct.basis @ coefficients - given
                result[self._direct_rows] += self._direct_gains * gap
            return result

        return rows

    def linearise(
        self,
        stage: int,
        samples: np.ndarray,
        past: np.ndarray,
        at: np.ndarray,
        change: np.ndarray,
        tests: np.ndarray | None = None,
    ) -> Map:
        """Return each sample's solver, from residual rows to coefficients; NaN if it is singular.

        Args:
            stage: The stage.
            samples: The samples.
            past: The coefficients of their known functions.
            at: The coefficients of the states to linearise at.
            change: (m, m), a change of basis that leaves the reduced Jacobians well conditioned.
            tests: (m, p). Solve `tests @ G x = tests @ r`, and not `G x = r` by least squares.
        """
        if self._reduction is None or self._reduction[0] is not change:
            self._reduction = change, self._reduced(change)
        found = [term.bind(stage, samples, past)(at) for term in self._jacobian]
        none = native.padded(np.zeros((0, len(samples))))
        entries = found[0] if len(found) == 1 else np.vstack([none, *found])
        factors = (
            native.LeastSquares(self._reduction[1], entries)
            if tests is None
            else native.Square(self._reduction[1], entries, tests)
        )
        return lambda residual: change @ factors.solve(residual)

    def _reduced(self, change: np.ndarray) -> native.Reduction:
        """Return the map from the entries of all the Jacobian's terms to the reduced Jacobian."""
        terms, common = self._jacobian, np.zeros((self._count, len(change)))
        common[self._direct_rows] = self._direct_gains * self._direct.basis @ change
        starts = np.cumsum([0, *(len(term.basis) for term in terms)])
        columns = [term.patch.columns + start for term, start in zip(terms, starts, strict=False)]
        none = scipy.sparse.csr_matrix((self._count, 0))
        return native.Reduction(
            scipy.sparse.hstack([none, *(term.patch.combine for term in terms)], format="csr"),
            np.concatenate([starts[:0], *columns]),
            np.vstack([change[:0], *(term.basis @ change for term in terms)]),
            common,
        )


class AllRows:
    """The whole residual of some samples. Arguments as for `ChosenRows`; all is collective."""

    def __init__(
        self, parts: Discretisation, frame: np.ndarray, size: int, stages: list[Data]
    ) -> None:
        self._parts, self._frame = parts, _Frame(parts, frame, size, stages)
        self._terms = [_OnPatch(term, term.whole, self._frame) for term in parts.residual]
        self._direct = _DirectRows(self._frame, MPI.COMM_SELF, parts.direct)
        self._dirichlet = functools.lru_cache(1)(lambda i: parts.boundary.everywhere.at(stages[i]))
        per_rank = parts.space.size // parts.space.comm.size + 1
        self._lanes = int(np.clip(250_000 // per_rank, 1, 8)) | 1

    def blocks(self, samples: slice) -> list[slice]:
        """Return the blocks in which to work on a range of samples."""
        size, (start, stop) = native.LANES * self._lanes, (samples.start, samples.stop)
        return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]

    def residual(
        self, stage: int, samples: np.ndarray, past: np.ndarray, coefficients: np.ndarray
    ) -> np.ndarray:
        """Return the residual at the owned DOFs, (owned, samples)."""
        found = ((on.term, on.bind(stage, samples, past)(coefficients)) for on in self._terms)
        direct = self._direct.basis @ coefficients - self._direct.linked(past)
        return _completed(self._parts, found, direct, self._dirichlet(stage)(samples))

    @functools.cached_property
    def _by_cell(self) -> list[_OnPatch]:
        terms = [term for term in self._parts.residual if term.target.sums]
        return [_OnPatch(term, term.unweighted, self._frame) for term in terms]

    def cell_integrals(
        self, number: int, stage: int, samples: np.ndarray, past: np.ndarray, at: np.ndarray
    ) -> np.ndarray:
        """Return what one of `Discretisation.sums` adds up, (its owned DOFs, samples)."""
        sums = self._parts.sums[number]
        own = (on for on in self._by_cell if on.term.target.sums is sums)
        found = sum(on.patch.combine @ on.bind(stage, samples, past)(at) for on in own)
        return np.asarray(found)[: owned_size(sums.cells), : len(samples)]


def _completed(
    parts: Discretisation,
    found: Iterable[tuple[Term, np.ndarray]],
    direct: np.ndarray,
    dirichlet: np.ndarray,
) -> np.ndarray:
    """Return the residual from its terms' kernels, its direct rows, and the Dirichlet data."""
    count, local = direct.shape[1], dict[int, np.ndarray]()
    for term, values in found:
        own, block = (term.whole.combine @ values)[:, :count], term.target.block
        local[block] = local[block] + own if block in local else own
    blocks = [
        block.accumulate(local[k]) if k in local else np.zeros((block.owned, count))
        for k, block in parts.space.blocks.items()
    ]
    result = blocks[0] if len(blocks) == 1 else np.vstack(blocks)
    result[parts.boundary.dofs] = -dirichlet
    result[parts.direct] += direct
    return result


def whole_residuals(
    parts: Discretisation, data: Data, samples: np.ndarray, past: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Return the residuals (k, owned) of states that lie in no basis. Collective."""
    levels, blocks = parts.inputs.levels(), parts.space.blocks
    vectors = {slot: own.T for slot, own in zip(("", *parts.slots), (states, *past), strict=True)}

    def assembled(term: Term) -> tuple[Term, np.ndarray]:
        inputs = PatchInputs(term.whole, parts.inputs, data)
        values, constants = inputs.pack(native.padded(samples))
        for function in term.whole.program.coefficients:
            if level := levels.get(whole_of(function)):
                local = blocks[level[1]].with_ghosts(vectors[level[0]])
                values[function] = native.padded(term.whole.take(function.function_space, local))
        return term, inputs.assemble(values, constants)

    direct = states.T[parts.direct]
    for slot, own in vectors.items():
        if (linked := parts.linked(own, parts.direct, slot)) is not None:
            direct -= linked
    dirichlet = parts.boundary.everywhere.at(data)(samples)
    return np.ascontiguousarray(
        _completed(parts, map(assembled, parts.residual), direct, dirichlet).T
    )
