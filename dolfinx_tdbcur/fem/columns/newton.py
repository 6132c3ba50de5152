"""One SNES, with the callbacks that decide when to assemble and when to stop."""

from __future__ import annotations

import gc
from typing import Literal

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.columns import round_off
from dolfinx_tdbcur.fem.columns.convergence import Convergence
from dolfinx_tdbcur.fem.columns.linear import work as linear_work
from dolfinx_tdbcur.fem.columns.linear.defaults import Usage
from dolfinx_tdbcur.fem.columns.linear.updates import UpdateSolver
from dolfinx_tdbcur.fem.columns.strategies import Prefix, Strategy, describe
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.lowrank.layout import total

Matrix = Literal["current", "old", "none"]
"""What the system's matrix is when a solve starts: the Jacobian at the first iterate, a Jacobian
of the same stage or sample, or of no use."""

_REASON = PETSc.SNES.ConvergedReason
_SLOW = 0.03  # An old Jacobian that shrinks the error less than this in an iteration is renewed.
_LAGGING = 3e-3  # The linear tolerance with an old Jacobian, which itself gains about two digits.
# That of plain Newton: a multiple of its own, within bounds. Looser steps may leave its branch.
_PLAIN, _TIGHT, _LOOSE = 100.0, 1e-6, 1e-4
_MARGIN = 0.1  # The last step need only leave this share of the tolerance,
_LOOSEST = 0.03  # but a Krylov residual that falls by less says nothing of the error.
_PATIENCE = 3  # Iterations before a stall is first put down to round-off; then twice as many.
_NO_DIGIT = 0.1  # With so much round-off in the factors, a stall does not pass.
_NUMERICAL_ERRORS = (71, 72, 76, 81, 82, 91)  # PETSc's codes for zero pivots, NaNs and the like.


class Newton:
    """A SNES on a system, set up by a strategy.

    Attributes:
        linear: Its linear solver.
        accurate: The last solve met the package's tolerance, not only the user's.
        noise: The norm of each field's round-off, if that is what ended it.
        misled: The Jacobian that the last solve was given slowed it.
        failed_linearly: It was the linear solver that ended the last solve.
        broken: It must not be used again, as after an error that unwound through the SNES.
    """

    def __init__(self, system: System, strategy: Strategy) -> None:
        self._system, self.strategy = system, strategy
        self.accurate = self.misled = self.broken = self.failed_linearly = False
        self.noise: np.ndarray | None = None
        self._before = np.zeros(system.space.owned)  # The last iterate.
        self._x, self._f = system.matrix.createVecs()
        factored = system.matrix.duplicate(copy=True) if strategy.lag_factors else None
        self._prefix = Prefix(strategy.options)
        self.snes = PETSc.SNES().create(system.matrix.getComm())
        self._ksp = self.snes.getKSP()
        self._owned = [self._ksp, self.snes, self._x, self._f, *([factored] if factored else [])]
        self.snes.setOptionsPrefix(self._prefix.name)
        self.snes.setFunction(self._residual, self._f)
        source = factored or system.matrices[-1 if strategy.preconditioned else 0]
        self.snes.setJacobian(self._jacobian, system.matrix, source)
        try:
            self.snes.setFromOptions()
            describe(self._ksp.getPC(), system.space, strategy.options)
        except ValueError:
            self.destroy()
            raise
        except PETSc.Error as error:
            self.destroy()
            raise ValueError(f"PETSc refuses the petsc_options. Correct them:\n{error}") from None
        if strategy.newton:
            self.snes.setConvergenceTest(self._test)
        system.suggest_rigid_motions(source, strategy.options, system.unit)
        self.linear = UpdateSolver(system, strategy, self._ksp, factored)
        self._owned.append(self.linear)
        self._proven = -1  # The version of the system's matrix that solved a stage in one step.
        # Forecasts from the last solves: the first update from a guess, and plain Newton's second
        # update over the square of its first.
        self._first_update, self._curvature = np.inf, 1.0

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._prefix.clear()
        for item in self._owned:
            item.destroy()

    def solve(
        self, start: np.ndarray, tol: float, matrix: Matrix, *, lag: bool
    ) -> np.ndarray | None:
        """Return the solution to a relative error `tol` in each field, or None.

        With `lag`, a Jacobian serves until the iteration slows. Without, the iterates are those of
        plain Newton.
        """
        system, linear = self._system, self._system.linear
        self._tol, self._lag, self._given = tol, lag, matrix == "current"
        # So near a guess needs one iteration, with any Jacobian.
        near = self._first_update < 2 * tol
        self._borrowed = lag and matrix == "old" and (near or not self.linear.assembly_pays)
        if self._given:
            self._first_update, self._curvature = np.inf, 1.0
        self._renew = not (self._given or self._borrowed)
        self.accurate = self.misled = self._fresh = self._stated = self._final = False
        self._in_doubt, self.noise, self._patience = False, None, _PATIENCE
        self._forcing = _LAGGING if lag else min(max(_PLAIN * tol, _TIGHT), _LOOSE)
        if linear:
            self._forcing = max(_MARGIN * tol, 1e-13)
        self.linear.usage, self._iteration = Usage(), -1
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
        reason = self.snes.getConvergedReason()
        self.failed_linearly = reason == _REASON.DIVERGED_LINEAR_SOLVE
        if self.failed_linearly:
            self.linear.failed()
        elif not self.strategy.newton:  # It has not counted its own linear solves.
            iterations = self.snes.getLinearSolveIterations()
            system.work += iterations * linear_work.expected_fill(system.space, system.size)
        if reason <= 0 or not np.isfinite(self._x.sum()):
            return None
        u = self._x.array_r * system.unit
        # A line search also takes short steps near a least residual that is no root.
        if self._in_doubt and not self._course.confirmed_by(self.linear.inverse(self._f.array_r)):
            self.accurate = False
            self.snes.setConvergedReason(_REASON.DIVERGED_LOCAL_MIN)
            return u if self._stated else None
        exact = linear and system.equation.exact
        if exact and self.accurate and self.snes.getIterationNumber() == 1:
            self._proven = -1 if self.strategy.stated else system.version
        self.accurate |= exact and not system.round_off and self.linear.direct and self._fresh
        return u

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        system = self._system
        if self._final and not self.linear.direct:
            # The matrix gives the residual of a linear stage.
            system.matrix.mult(self.snes.getSolutionUpdate(), f)
            f.array_w[:] = self._load - f.array_r
            system.work += system.size.product
            return
        u = x.array_r * system.unit
        going = self._lag and self._iteration > 0
        ends = going and self._course.ends_at(u, self.linear.inexactness)
        if self._final or (ends and not self.strategy.stated):
            f.zeroEntries()
        else:
            f.array_w[:] = system.residual(u)

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """Assemble if that is due. PETSc factorises only a matrix that has changed."""
        system = self._system
        if self._renew:
            system.jacobian(x.array_r * system.unit)
            self._borrowed = False
            self.linear.check_symmetry()
        if matrices[0].handle != system.matrix.handle:
            matrices[0].assemble()  # A matrix-free operator takes the new iterate so.
        self._fresh = self._renew or self._given
        self._given, self._renew = False, not self._lag
        self.linear.follow(fresh=self._fresh, lag=self._lag)
        if self.strategy.tune_ksp and not self.linear.direct:
            self._prepare_krylov()
        # This matrix has solved a linear stage in one step before.
        self._final = self._proven == system.version and not system.round_off
        if self._final and not self.linear.direct:
            self._final = not self._iteration and self.linear.contrast == 1
            self._load = self._f.array_r.copy()

    def _prepare_krylov(self) -> None:
        """Set the linear solver's first guess, and a tolerance that fits the likely update."""
        update, forcing = np.inf, self._forcing
        if self._iteration > 0:
            update = self._course.update * self._contraction()
        elif self._lag:
            update = self._first_update
            if self._fresh and update**2 < self._tol:  # One step of Newton's method will do.
                forcing = 0.0
        guess = self.linear.guess(self._f, self.snes.getSolutionUpdate())
        if guess is not None and not self._iteration:
            update = self._course.relative(-guess * self._system.unit) or np.inf
        if update > 0 and not (self.strategy.binding or self._system.round_off):
            forcing = max(forcing, min(_MARGIN * self._tol / update, _LOOSEST))
        self.linear.aim(forcing or self._forcing, self._forcing)

    def _contraction(self) -> float:
        """Return the factor by which the next update is likely to be shorter than the last."""
        rate = max(self._course.rate, self.linear.inexactness)
        if self._iteration == 1 and not self._system.linear:
            # The stiff terms make the first residual, so its fall says little of the error.
            return max(rate, self._curvature * self._course.update)
        return rate

    def _test(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when every field is accurate, and the user's tolerances are met too."""
        system, strategy, norm = self._system, self.strategy, norms[2]
        self._iteration = iteration
        if self.linear.unsymmetric:
            return _REASON.DIVERGED_LINEAR_SOLVE
        if iteration:
            self.linear.solved(self.snes.getSolutionUpdate(), fresh=self._fresh)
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
        course, sure = self._course, strategy.scaled or self.linear.direct
        inexactness, last = self.linear.inexactness, course.update
        self.accurate |= course.reached(u, residual, inexactness, fresh=self._fresh, sure=sure)
        if self._lag and iteration == 1:
            self._first_update = course.update
        elif not self._lag and iteration == 2 and last**2 > 0:
            self._curvature = course.update / last**2
        self._in_doubt = self.accurate and self._fresh and course.stalled
        if not self.accurate and course.vanished.any():
            self.accurate = self._try_zero(u, course.vanished)
        elif not self.accurate and self._fresh and course.stalled and iteration >= self._patience:
            step, self._patience = self.linear.inverse(self._f.array_r), 2 * iteration
            self.noise = round_off.beneath(system, self.linear.missed, u, step, course.unsettled)
            self.accurate = self.noise is not None
        # If the next step is short and the last, a new Jacobian would not change where it ends.
        if self._fresh and strategy.tune_ksp and not (self.linear.direct or strategy.binding):
            rate = self._contraction()
            self._renew &= not (rate < _SLOW and course.update * rate**2 < _MARGIN * self._tol)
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

    def cause(self) -> str:
        """Say why the last solve failed."""
        reason = self.snes.getConvergedReason()
        name = next((k for k, value in vars(_REASON).items() if value == reason), str(reason))
        if "NAN" in name or "DOMAIN" in name or reason > 0:
            return "its residual is not finite"
        if "LINEAR_SOLVE" in name:
            return f"the linear solver failed ({name})"
        return f"Newton's method did not converge ({name})"
