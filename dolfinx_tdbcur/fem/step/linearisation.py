"""One sample's Jacobian of a whole stage, which serves all the samples of a window."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse

from dolfinx_tdbcur.fem.columns import assembly
from dolfinx_tdbcur.fem.space import Block
from dolfinx_tdbcur.fem.step.discretisation import Discretisation
from dolfinx_tdbcur.fem.step.solver import StepSolver
from dolfinx_tdbcur.lowrank.layout import portion, stack


@dataclass(frozen=True)
class _Coupling:
    """The derivative of one block's equations by an earlier block, on this rank's entities."""

    rows: Block
    columns: Block
    matrix: scipy.sparse.csr_matrix

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Return the product with whole vectors (owned, k), at its own rows."""
        return self.rows.accumulate(self.matrix @ self.columns.with_ghosts(vectors))

    @property
    def transposed(self) -> _Coupling:
        return _Coupling(self.columns, self.rows, self.matrix.T)


def _couplings(parts: Discretisation) -> Iterator[tuple[int, _Coupling]]:
    """Yield each coupling at the unknowns' present values, with the block of its rows."""
    blocks = parts.space.blocks
    for term in (term for equation in parts.equations for term in equation.coupling):
        assert term.trial is not None
        row, column = term.target.block, term.trial
        rows, columns, values = assembly.entries(term)
        free = ~np.isin(rows, parts.boundary.local_dofs[row])
        entries = np.nan_to_num(values(), posinf=0, neginf=0)[free], (rows[free], columns[free])
        matrix = scipy.sparse.csr_matrix(entries, shape=(blocks[row].local, blocks[column].local))
        matrix.eliminate_zeros()
        yield row, _Coupling(blocks[row], blocks[column], matrix)
    for link in (link for link in parts.links if not link.level[0]):
        block, source = blocks[link.block], blocks[link.level[1]]
        entries = -np.ones(len(link.rows)), (link.rows - block.rows.start, link.dofs)
        matrix = scipy.sparse.csr_matrix(entries, shape=(block.local, source.local))
        yield link.block, _Coupling(block, source, matrix)


class Linearisation:
    """One sample's Jacobian A, with the identity's rows at Dirichlet DOFs, until the next is made.

    It is block lower triangular, so each solve of the stage lends its own rough solver.

    Args:
        solver: Has the sample's stage loaded.
        parts: The discretisation.
        across: The ranks that own the same DOFs, and share the work on many vectors.
        state: Where to linearise.
        weights: The norm of a state is that of these times it.
        compressed: Try block low-rank factors first.

    Attributes:
        gains: The factors that equilibrate its rows.
        sums: Their inverses, but for the rows as they are without Dirichlet conditions.
        free: Whether each row is not a Dirichlet row.
        constraints: Whether each field has zeros on its diagonal.
        work: The nanoseconds of one rough solve.
        compressed: The work and the bytes of block low-rank factors, if it could have those.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        solver: StepSolver,
        parts: Discretisation,
        across: MPI.Comm,
        state: np.ndarray,
        weights: np.ndarray,
        *,
        compressed: bool,
    ) -> None:
        self._across, self._fixed, self.free = across, parts.boundary.dofs, parts.boundary.free
        diagonals = solver.diagonals(state, weights, compressed=compressed)
        couplings = list(_couplings(parts))
        self._actions = [
            (action.rows, diagonal, [c for row, c in couplings if row in action.equation.blocks])
            for action, diagonal in zip(solver.actions, diagonals, strict=True)
        ]
        self._couplings = [coupling for _, coupling in couplings]

        sums = np.concatenate([diagonal.sums for diagonal in diagonals])
        for c in self._couplings:
            absolute = _Coupling(c.rows, c.columns, abs(c.matrix))
            sums[c.rows.rows] += absolute.times(1 / weights[:, None])[:, 0] * self.free[c.rows.rows]
        self.sums = np.nan_to_num(sums, copy=False, posinf=0)
        inverses = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
        self.gains = np.where(self.free, inverses, weights)
        self.constraints = np.concatenate([diagonal.constraints for diagonal in diagonals])
        self.work = max(across.allgather(sum(diagonal.work for diagonal in diagonals)))
        self.compressed = across.bcast(None if diagonals[1:] else diagonals[0].compressed)

    def _divided(self, apply: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        return stack(self._across, apply(rows[portion(self._across, len(rows))]))

    @np.errstate(all="ignore")
    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """Return `A @ vectors`, (owned, k), with the work divided among the groups of ranks."""
        product = self._divided(lambda mine: self._times(mine.T).T, vectors.T).T
        # A derivative such as that of sqrt(u) can be infinite where the residual is fine.
        return np.nan_to_num(product, copy=False, posinf=0, neginf=0)

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        parts = [diagonal.multiply(vectors[rows]) for rows, diagonal, _ in self._actions]
        product = parts[0] if len(parts) == 1 else np.vstack(parts)
        product[self._fixed] = vectors[self._fixed]
        for coupling in self._couplings:
            product[coupling.rows.rows] += coupling.times(vectors)
        return product

    @np.errstate(all="ignore")
    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """Return roughly `inv(A) @ r` for each row r of residuals (k, owned)."""
        if len(self._actions) == 1:
            return self._actions[0][1].solve(residuals)
        found = residuals.copy()
        for rows, diagonal, couplings in self._actions:
            for coupling in couplings:
                found[:, coupling.rows.rows] -= coupling.times(found.T).T
            found[:, rows] = diagonal.solve(found[:, rows])
        return found

    @np.errstate(all="ignore")
    def duals(self, loads: np.ndarray) -> np.ndarray:
        """Return roughly `loads @ inv(A)`, with the work divided among the groups of ranks."""
        lone = len(self._actions) == 1
        return self._divided(self._actions[0][1].duals if lone else self._backwards, loads)

    def _backwards(self, loads: np.ndarray) -> np.ndarray:
        found = loads.copy()
        for rows, diagonal, couplings in reversed(self._actions):
            found[:, rows] = diagonal.duals(found[:, rows])
            for coupling in couplings:
                found[:, coupling.columns.rows] -= coupling.transposed.times(found.T).T
        return found
