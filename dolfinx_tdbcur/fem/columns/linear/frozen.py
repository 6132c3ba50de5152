"""One sample's Jacobian with a linear solver of its own, which serve all samples of a window."""

from __future__ import annotations

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.columns import scaling
from dolfinx_tdbcur.fem.columns.linear import work as linear_work
from dolfinx_tdbcur.fem.columns.linear.defaults import Choice, Options, Usage
from dolfinx_tdbcur.fem.columns.strategies import EXACT, Prefix, describe, rough_options
from dolfinx_tdbcur.fem.columns.system import System

_ERROR = 0.2  # The relative error of a rough solve. The Jacobians of other samples differ by more.
# A residual bounds the error only through the condition number. So the linear tolerance is the
# first of these with which a known solution is found.
_TOLERANCES = (0.3, 0.2, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6, 1e-8, 1e-11)
# A dual load is rough and its solution smooth. Only multigrid reduces all parts of that alike, so
# with any other preconditioner the tolerance is multiplied by this.
_DUALS = 0.03
_LOADS = 100  # About so many are solved for in a window.
_BLOCK = 32  # Loads in one back-substitution. More take memory, and gain nothing.


class _RoughSolver:
    """A KSP for a matrix and that of its preconditioner, tried on a known solution.

    Attributes:
        sound: It found that solution to within `_ERROR`.
        usage: What `_LOADS` loads like that would take.
        work: The nanoseconds of one.
    """

    def __init__(
        self, system: System, matrices: list[PETSc.Mat], options: Options, known: np.ndarray
    ) -> None:
        self._comm, self._matrices = system.space.comm, matrices
        self._prefix = Prefix(options)
        self._ksp = PETSc.KSP().create(matrices[0].getComm())
        self._answer, self._load = matrices[0].createVecs()
        self._ksp.setOptionsPrefix(self._prefix.name)
        self._ksp.setOperators(*matrices)
        self._ksp.setFromOptions()
        pc, size = self._ksp.getPC(), system.size
        describe(pc, system.space, options)
        self.exact = pc.getType() in EXACT and len(matrices) == 1
        if self.exact:
            self._ksp.setType("preonly")
        elif self._ksp.getType() == "preonly":
            self._ksp.setType("fgmres")
        self._tightening = 1.0 if pc.getType() in linear_work.MULTIGRID else _DUALS
        self._whole = self.exact and "mat_mumps_icntl_35" not in options
        # Only the packages with dense blocks gain by many loads at once.
        self._blocked = self.exact and options.get("pc_factor_mat_solver_type", "petsc") != "petsc"
        self.sound = self._calibrate(known)
        self.work, self.usage = size.product, Usage()
        if self.sound:
            own = linear_work.measured(pc, system.space, size)
            self.work = own.apply + self._ksp.getIterationNumber() * (own.apply + size.product)
            self.work = own.blocked if self.exact else self.work
            self.usage = Usage(1, 1, _LOADS, -_LOADS * math.log10(_ERROR), _LOADS * self.work)

    def _calibrate(self, known: np.ndarray) -> bool:
        load = scaling.multiply(self._matrices[0], known[:, None]).T
        for rtol in _TOLERANCES[: 1 if self.exact else None]:
            self._rtol = rtol
            if (found := self.solve(load)) is None:
                return False
            error, size = self._comm.allreduce(np.square([found[0] - known, known]).sum(axis=1))
            if error <= _ERROR**2 * size:
                return True
        # Whole factors miss it only by round-off in a nearly singular matrix. None does better.
        return self._whole

    def destroy(self) -> None:
        """Free the PETSc objects, but for the matrices."""
        self._prefix.clear()
        for item in (self._ksp, self._answer, self._load):
            item.destroy()

    def solve(
        self, loads: np.ndarray, *, dual: bool = False, transposed: bool = False
    ) -> np.ndarray | None:
        """Return the solutions for loads (k, owned), or None if any fails."""
        self._ksp.setTolerances(rtol=self._rtol * (self._tightening if dual else 1), atol=0.0)
        found, together = np.empty(loads.shape), compat.block_solver(self._ksp, transposed)
        try:
            if together and self._blocked and len(loads) > 1:
                self._substitute(together, loads, found)
            elif not all(self._one(*pair, transposed) for pair in zip(loads, found, strict=True)):
                return None
        except PETSc.Error:  # Such as a zero pivot, or factors that cannot be transposed.
            return None
        return found if self._comm.allreduce(bool(np.isfinite(found).all()), MPI.LAND) else None

    def _one(self, load: np.ndarray, result: np.ndarray, transposed: bool) -> bool:
        self._load.array_w[:] = load
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._load, self._answer)
        result[:] = self._answer.array_r
        return bool(self._ksp.getConvergedReason() > 0)

    def _substitute(
        self, solve: Callable[[PETSc.Mat, PETSc.Mat], None], loads: np.ndarray, found: np.ndarray
    ) -> None:
        for start in range(0, len(loads), _BLOCK):
            part = slice(start, start + _BLOCK)
            with scaling.dense(self._matrices[0], loads[part], found[part]) as (given, answers):
                solve(given, answers)


class FrozenJacobian:
    """A copy of a calibrated system's matrix A. Later full solves do not change it.

    Args:
        system: The system, whose matrix is not scaled yet.
        user: The user's options.
        choice: The default solvers, or None if those options name one.
        complain: Is called if no solver serves, so that the diagonal must stand for the matrix.

    Attributes:
        work: The nanoseconds of one rough solve, estimated from counts.
        sound: Some solver has found a known solution.
        compressed: See `Choice.compressed`.
    """

    def __init__(
        self, system: System, user: Options, choice: Choice | None, complain: Callable[[], None]
    ) -> None:
        self._system, self._user, self._choice, self._complain = system, user, choice, complain
        self._held, self._edges = system.held, system.edges()
        self._matrices: dict[bool, list[PETSc.Mat]] = {}  # By whether they are transposed.
        self._solvers: dict[bool, _RoughSolver] = {}

    def freeze(self) -> None:
        """Copy the system's matrix, now that it is scaled, and set a solver up for it."""
        system = self._system
        self._unit, self._gain, self._symmetric = system.unit, system.gain, system.symmetric
        self._matrices[False] = [scaling.finite_copy(matrix) for matrix in system.matrices]
        diagonal = np.nan_to_num(system.diagonal(), posinf=0, neginf=0)
        self._diagonal = np.where(diagonal == 0, 1, diagonal)
        # Its noise makes most of the residual, and its mean is the part that converges last.
        noise = np.random.default_rng(system.space.comm.rank).uniform(size=len(diagonal))
        self._known = noise * ~self._held * system.scales.by_dof / system.unit
        self._known /= system.space.field_maxima(self._known).max() or 1
        solver = self._solver(transposed=False)
        self.work, self.sound = solver.work, solver.sound
        choice = self._choice
        self.compressed = choice.compressed(symmetric=self._symmetric) if choice else None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        matrices = [matrix for both in self._matrices.values() for matrix in both]
        for item in (*self._solvers.values(), *matrices, *self._edges):
            item.destroy()

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """Return `A @ vectors`, (owned, k), for A with no condition or pin imposed."""
        held, (columns, rows) = self._held, self._edges
        inner = vectors * (~held / self._unit)[:, None]
        product = scaling.multiply(self._matrices[False][0], inner)
        product /= self._gain[:, None]
        if columns.getSize()[1]:
            product += scaling.multiply(columns, vectors[held])
            product[held] = scaling.multiply(rows, vectors)
        return product

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """Return roughly `inv(A) @ r` for each row r of residuals (k, owned)."""
        found = self._solved(residuals * self._gain, dual=False)
        found *= self._unit
        return found

    def duals(self, loads: np.ndarray) -> np.ndarray:
        """Return roughly `loads @ inv(A)`, (k, owned)."""
        found = self._solved(loads * self._unit, dual=True)
        found *= self._gain
        return found

    def _solver(self, *, transposed: bool) -> _RoughSolver:
        """Return the first solver that is sound, unless a later one would be cheaper."""
        system, choice = self._system, self._choice
        if transposed not in self._matrices:  # Many preconditioners have no transpose of their own.
            self._matrices[True] = [matrix.copy().transpose() for matrix in self._matrices[False]]
        left = choice.left if choice else []
        while transposed not in self._solvers:
            default = choice.solver(symmetric=self._symmetric) if choice else None
            options = rough_options(system.space, self._user, default)
            matrices = self._matrices[transposed]
            if choice and choice.left[0] in ("compressed", "direct", "pivoting"):
                matrices = matrices[:1]
            system.suggest_rigid_motions(matrices[-1], options, self._unit)
            solver = _RoughSolver(system, matrices, options, self._known)
            if choice and (choice.weigh(solver.usage) if solver.sound else choice.drop()):
                solver.destroy()
            else:
                self._solvers[transposed] = solver
        if choice and not self._solvers[transposed].sound:
            choice.left = left  # If all fail, the matrix is at fault.
        return self._solvers[transposed]

    def _solved(self, loads: np.ndarray, *, dual: bool) -> np.ndarray:
        """Solve the scaled system, by the next solver if one fails."""
        # A load that is not finite is no fault of the solver's.
        lost = ~np.isfinite(self._system.space.comm.allreduce(loads.sum(axis=1)))
        loads[lost] = 0
        transposed, found = dual and not self._symmetric, None
        if transposed and (factors := self._solver(transposed=False)).exact and factors.sound:
            found = factors.solve(loads, transposed=True)
        while found is None:
            solver = self._solver(transposed=transposed)
            found = solver.solve(loads, dual=dual) if solver.sound else None
            if found is None and solver.sound and self._choice and self._choice.drop():
                self._solvers.pop(transposed).destroy()
            elif found is None:
                self._complain()
                found = loads / self._diagonal
        found[lost] = np.nan
        return found
