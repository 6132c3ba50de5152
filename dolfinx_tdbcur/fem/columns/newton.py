"""One SNES, with the callbacks that decide when to assemble and when to stop."""

from __future__ import annotations

import gc
from typing import Literal

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.columns import round_off
from dolfinx_tdbcur.fem.columns.convergence import Convergence
from dolfinx_tdbcur.fem.columns.strategies import EXACT, Prefix, Strategy
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.lowrank.layout import total

Matrix = Literal["current", "old", "none"]
"""What the system's matrix is when a solve starts: the Jacobian at the first iterate, a Jacobian
of the same stage or sample, or of no use."""

_REASON = PETSc.SNES.ConvergedReason
_SLOW = 0.03  # An old Jacobian that shrinks the error less than this in an iteration is renewed.
_STALE = 10  # GMRES iterations after which a new LU factorisation is cheaper than going on.
# GMRES does not see the error where its preconditioner is far too stiff. So that is renewed if its
# diagonal is anywhere this many times the Jacobian's: when lagging, and to follow plain Newton.
_UNLIKE = {True: 30.0, False: 3.0}
_FORCING = {True: 1e-3, False: 1e-6}  # The linear tolerance, likewise.
# Without a whole factorisation, an error in the weak terms hardly shows in a Krylov residual.
_EVEN = 1e4  # From this contrast on, the linear tolerance is divided by it,
_FINEST = 1e-10  # down to what such methods reach.
_FACTORISING = 0.45  # Nanoseconds for the square of the factors' entries over their rows.
_DISSECTED = 0.65  # The fill of nested dissection over entries times log2(rows), if PETSc hides it.
_ROUGHLY = 0.05  # The linear tolerance where only the size of a solution matters.
_PATIENCE = 3  # Iterations before a stall is first put down to round-off; then twice as many.
_NO_DIGIT = 0.1  # With so much round-off in the factors, a stall does not pass.
_NUMERICAL_ERRORS = (71, 72, 76, 81, 82, 91)  # PETSc's codes for zero pivots, NaNs and the like.


class Newton:
    """A SNES on a system, set up by a strategy.

    Attributes:
        stale: The factorisation that preconditions GMRES must be renewed.
        accurate: The last solve met the package's tolerance, not only the user's.
        noise: The norm of each field's round-off, if that is what ended it.
        misled: The Jacobian that the last solve was given slowed it.
        factorisation: The work of one, in the units of the system's.
        broken: An error unwound through the SNES, which cannot be used again.
    """

    def __init__(self, system: System, strategy: Strategy) -> None:
        self._system, self.strategy = system, strategy
        self.stale, self.accurate, self.misled, self.broken = True, False, False, False
        self.noise: np.ndarray | None = None
        self._diagonal = np.zeros(system.space.owned)  # Of the factorised matrix.
        self._before = self._diagonal  # The last iterate.
        self._x, self._f = system.matrix.createVecs()
        self._answer, self._load = system.matrix.createVecs()  # For solves beside those of SNES.
        self._factored = system.matrix.duplicate(copy=True) if strategy.lag_factors else None
        self._prefix = Prefix(strategy.options)
        self.snes = PETSc.SNES().create(system.matrix.getComm())
        self._ksp = self.snes.getKSP()
        self.snes.setOptionsPrefix(self._prefix.name)
        self.snes.setFunction(self._residual, self._f)
        self.snes.setJacobian(self._jacobian, system.matrix, self._factored or system.matrix)
        try:
            self.snes.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise ValueError(f"PETSc refuses the petsc_options. Correct them:\n{error}") from None
        if strategy.newton:
            self.snes.setConvergenceTest(self._test)
        self.factorises = strategy.newton and self._ksp.getPC().getType() in EXACT
        self._direct = self.factorises and self._ksp.getType() == "preonly"
        self._factored_version = self._proven = -1  # Of the system's matrix.
        self._fill = self.factorisation = 0.0
        self._contrast = 1.0

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._prefix.clear()
        for item in (
            self._ksp,
            self.snes,
            self._x,
            self._f,
            self._answer,
            self._load,
            self._factored,
        ):
            if item is not None:
                item.destroy()

    def solve(
        self, start: np.ndarray, tol: float, matrix: Matrix, *, lag: bool
    ) -> np.ndarray | None:
        """Return the solution to a relative error `tol` in each field, or None.

        With `lag`, a Jacobian serves until the iteration slows. Without, the iterates are those of
        plain Newton.
        """
        system, linear = self._system, self._system.equation.linear
        self._tol, self._lag, self._given = tol, lag, matrix == "current"
        self._borrowed = lag and matrix == "old"
        self._renew = not (self._given or self._borrowed)
        self.accurate = self.misled = self._fresh = self._stated = self._final = False
        self._in_doubt, self.noise, self._patience = False, None, _PATIENCE
        self._forcing = max(0.1 * tol, 1e-13) if linear else _FORCING[lag]
        self._x.array_w[:] = system.start_from(start) / system.unit
        collecting = gc.isenabled()
        try:
            # A collection within petsc4py's error handler drops a callback's error, and crashes.
            gc.disable()
            self.broken = True
            with np.errstate(all="ignore"):
                self.snes.solve(None, self._x)
            self.broken = False
        except PETSc.Error as error:
            if error.__cause__ is not None:  # Such as Ctrl-C, within a callback.
                raise error.__cause__ from None
            if error.ierr not in _NUMERICAL_ERRORS:
                raise ValueError(f"PETSc cannot use the petsc_options:\n{error}") from None
            self.snes.setConvergedReason(_REASON.DIVERGED_LINEAR_SOLVE)
        finally:
            if collecting:
                gc.enable()
        if self.snes.getConvergedReason() <= 0 or not np.isfinite(self._x.sum()):
            return None
        u = self._x.array_r * system.unit
        # A line search also takes short steps near a least residual that is no root.
        if self._in_doubt and not self._course.confirmed_by(self.inverse(self._f.array_r)):
            self.accurate = False
            self.snes.setConvergedReason(_REASON.DIVERGED_LOCAL_MIN)
            return u if self._stated else None
        if (
            self.accurate
            and self.snes.getIterationNumber() == 1
            and linear
            and system.equation.exact
        ):
            self._proven = system.version if self._direct and not self.strategy.stated else -1
        exact = linear and system.equation.exact and not system.round_off
        self.accurate |= exact and self._direct and self._fresh
        return u

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        if self._final:  # These factors have solved a linear stage in one step before.
            f.zeroEntries()
        else:
            f.array_w[:] = self._system.residual(x.array_r * self._system.unit)

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """Assemble if that is due. PETSc factorises only a matrix that has changed."""
        system = self._system
        if self._renew:
            system.jacobian(x.array_r * system.unit)
            self._borrowed = False
        if matrices[0].handle != system.matrix.handle:
            matrices[0].assemble()  # A matrix-free operator takes the new iterate so.
        self._fresh = self._renew or self._given
        self._given, self._renew = False, not self._lag
        if self._factored is None:
            new = system.version != self._factored_version
        else:
            new = self._renew_factors()
        if new:
            self._factored_version, system.work = system.version, system.work + self.factorisation
            contrast = 1.0 if self.factorises else system.contrast()
            self._contrast = contrast if contrast > _EVEN else 1.0
        if self.strategy.tune_ksp:
            least = min(self._forcing, _FINEST)
            self._ksp.setTolerances(rtol=max(self._forcing / self._contrast, least))
        self._final = self._direct and self._proven == system.version and not system.round_off

    def _renew_factors(self) -> bool:
        """Give the preconditioner the matrix if that is due, and use GMRES if they differ."""
        system, due = self._system, False
        if system.version != self._factored_version and (self._fresh or self.stale):
            diagonal = np.abs(system.diagonal())
            unlike = (self._diagonal > _UNLIKE[self._lag] * diagonal).any()
            # Nor does the diagonal show the weak terms that decide a nearly singular system.
            due = bool(self.stale or unlike or system.round_off)
            if due := system.space.comm.allreduce(due, MPI.LOR):
                system.matrix.copy(self._factored, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                self.stale, self._diagonal = False, diagonal
        same = due or system.version == self._factored_version
        if same != self._direct:
            self._direct = same
            self._ksp.setType("preonly" if same else "gmres")
        return due

    def _count_solves(self) -> None:
        """Add the work of a linear solve, and have factors renewed that no longer serve."""
        system, iterations = self._system, self._ksp.getIterationNumber()
        if not self._fill:
            pc, self._fill = self._ksp.getPC(), 2 * system.entries
            if pc.getType() in ("lu", "cholesky"):
                self._fill = max(
                    pc.getFactorMatrix().getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"],
                    system.entries,
                )
            elif self.factorises and system.space.V.mesh.topology.dim > 1:
                self._fill = _DISSECTED * system.entries * np.log2(system.space.size)
            self.factorisation = _FACTORISING * self._fill**2 / system.space.size
            system.work += self.factorisation
        work = self._fill if self._direct else (iterations + 1) * (self._fill + system.entries)
        system.work += work
        self.stale |= iterations > _STALE

    def _test(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when every field is accurate, and the user's tolerances are met too."""
        system, strategy, norm = self._system, self.strategy, norms[2]
        if iteration:
            self._count_solves()
        if not np.isfinite(norm):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        if norm == 0:
            self.accurate = True
            return _REASON.CONVERGED_FNORM_ABS
        u = self._x.array_r * system.unit
        residual = self._f.array_r if strategy.scaled else system.balanced(self._f.array_r)
        if strategy.stated:
            self._stated |= self._meets_options(iteration, u)
        if iteration == 0:
            self._course = Convergence(system, self._tol, u, residual)
            return _REASON.ITERATING
        course, sure = self._course, strategy.scaled or self._direct
        inexactness = 0.0 if self._direct else self._ksp.rtol
        if self._contrast > 1:  # At one half, the error is taken to be as large as the update.
            inexactness = max(inexactness, min(inexactness * self._contrast, 0.5))
        self.accurate |= course.reached(u, residual, inexactness, fresh=self._fresh, sure=sure)
        self._in_doubt = self.accurate and self._fresh and course.stalled
        if not self.accurate and course.vanished.any():
            self.accurate = self._try_zero(u, course.vanished)
        elif not self.accurate and self._fresh and course.stalled and iteration >= self._patience:
            step, self._patience = self.inverse(self._f.array_r), 2 * iteration
            self.noise = round_off.beneath(system, self.missed, u, step, course.unsettled)
            self.accurate = self.noise is not None
        self._fresh = False
        if self.accurate and (self._stated or not strategy.binding):
            return _REASON.CONVERGED_SNORM_RELATIVE
        if course.rate > _SLOW:
            self._renew = True
            self.misled |= self._borrowed and course.update > 100 * self._tol
        hopeless = course.stalled and system.round_off > _NO_DIGIT and iteration >= 4 * _PATIENCE
        last = hopeless or iteration >= self.snes.max_it
        if self._stated and (last or (course.stalled and not sure)):
            return _REASON.CONVERGED_ITS
        return _REASON.DIVERGED_MAX_IT if last else _REASON.ITERATING

    def _try_zero(self, u: np.ndarray, fields: np.ndarray) -> bool:
        """Put fields at zero if that meets their equations, and tell whether it meets all.

        No iterate is accurate relative to a zero, so Newton's method would go on to underflow.
        """
        system = self._system
        u = np.where(fields[system.space.field] & system.free, 0.0, u)
        residual = system.residual(u)
        met = system.space.field_sums(np.abs(residual)) == 0
        if met[fields].all():
            self._x.array_w[:], self._f.array_w[:] = u / system.unit, residual
        return bool(met.all())

    def _meets_options(self, iteration: int, u: np.ndarray) -> bool:
        """Apply PETSc's stopping test to the norms that it would see in `NonlinearProblem`."""
        rtol, atol, stol, most = self.snes.getTolerances()
        if self.strategy.options.get("snes_convergence_test") == "skip":
            return bool(iteration >= most)
        parts = (self._f.array_r / self._system.gain, u, u - self._before if iteration else u)
        squares = np.array([part @ part for part in parts])
        norm, size, step = np.sqrt(total(self._system.space.comm, squares))
        self._before = u
        if iteration == 0:
            self._goal = rtol * norm
            return bool(norm < atol)
        return bool(norm < atol or norm <= self._goal or step < stol * size)

    def factorise(self) -> bool:
        """Set the linear solver up for the system's matrix, and tell whether that worked."""
        self._ksp.setOperators(self._system.matrix)
        try:
            self._ksp.setUp()
        except PETSc.Error:
            return False
        return not self._ksp.getPC().getFailedReason()

    def inverse(self, vector: np.ndarray) -> np.ndarray:
        """Solve roughly with the last Jacobian, from scaled equations to the fields' own units."""
        self._load.array_w[:] = vector
        if self.factorises:
            self._ksp.getPC().apply(self._load, self._answer)
        else:
            rtol, atol, *_ = self._ksp.getTolerances()
            self._ksp.setTolerances(_ROUGHLY, 0.0)
            self._ksp.solve(self._load, self._answer)
            self._ksp.setTolerances(rtol, atol)
        return self._answer.array_r * self._system.unit

    def missed(self, change: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return by how much a step of Newton's method for a residual misses a change."""
        system = self._system
        system.work += self._fill
        if self._direct:
            return change - self.inverse(residual)
        self._answer.array_w[:] = change / system.unit
        system.matrix.mult(self._answer, self._load)
        return self.inverse(self._load.array_r - residual)

    def cause(self) -> str:
        """Say why the last solve failed."""
        reason = self.snes.getConvergedReason()
        name = next((k for k, value in vars(_REASON).items() if value == reason), str(reason))
        if "NAN" in name or "DOMAIN" in name or reason > 0:
            return "its residual is not finite"
        if "LINEAR_SOLVE" in name:
            return f"the linear solver failed ({name})"
        return f"Newton's method did not converge ({name})"
