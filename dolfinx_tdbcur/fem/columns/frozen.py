"""One sample's Jacobian with a linear solver of its own, which serve all samples of a window."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.columns.strategies import EXACT, Prefix, Strategy
from dolfinx_tdbcur.fem.columns.system import System

_ROUGHLY = {"duals": 0.01, "corrections": 0.1}  # The Jacobians of other samples differ by more.


class FrozenJacobian:
    """A copy of a calibrated system's matrix A. Later full solves do not change it.

    Attributes:
        work: The nanoseconds of one rough solve, estimated from counts.
    """

    def __init__(self, system: System, strategy: Strategy) -> None:
        self._matrix, self._comm = system.matrix.copy(), system.space.comm
        self._unit, self._gain = system.unit, system.gain
        self._prefix = Prefix(strategy.options)
        self._ksp = PETSc.KSP().create(self._matrix.getComm())
        self._ksp.setOptionsPrefix(self._prefix.name)
        self._ksp.setOperators(self._matrix)
        self._ksp.setFromOptions()
        self._exact = self._ksp.getPC().getType() in EXACT
        self.work = 20 * system.entries

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._prefix.clear()
        self._ksp.destroy()
        self._matrix.destroy()

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """Return roughly `inv(A) @ r` for each row r of residuals (k, owned)."""
        return self._solved(residuals * self._gain, "corrections") * self._unit

    def duals(self, loads: np.ndarray) -> np.ndarray:
        """Return roughly `loads @ inv(A)`, (k, owned)."""
        return self._solved(loads * self._unit, "duals") * self._gain

    def _solved(self, loads: np.ndarray, kind: str) -> np.ndarray:
        """Solve the scaled system. If that fails, the identity must stand for it."""
        ksp, pc, found = self._ksp, self._ksp.getPC(), np.empty_like(loads)
        ksp.setTolerances(_ROUGHLY[kind])
        solves = (pc.apply, pc.applyTranspose) if self._exact else (ksp.solve, ksp.solveTranspose)
        answer, load = self._matrix.createVecs()
        try:
            for given, result in zip(loads, found, strict=True):
                load.array_w[:] = given
                solves[kind == "duals"](load, answer)
                result[:] = answer.array_r
        except PETSc.Error:
            return loads
        finally:
            answer.destroy()
            load.destroy()
        return found if self._comm.allreduce(np.isfinite(found).all(), MPI.LAND) else loads
