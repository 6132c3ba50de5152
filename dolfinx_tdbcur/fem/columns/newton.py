"""One SNES, with the callbacks that decide when to assemble and when to stop."""

from __future__ import annotations

import gc
import math
from typing import Literal

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.columns import linear_work, round_off
from dolfinx_tdbcur.fem.columns.convergence import Convergence
from dolfinx_tdbcur.fem.columns.guesses import Recycled
from dolfinx_tdbcur.fem.columns.linear_solvers import Usage
from dolfinx_tdbcur.fem.columns.strategies import EXACT, Prefix, Strategy, describe
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.lowrank.layout import total

Matrix = Literal["current", "old", "none"]
"""What the system's matrix is when a solve starts: the Jacobian at the first iterate, a Jacobian
of the same stage or sample, or of no use."""

_REASON = PETSc.SNES.ConvergedReason
_INDEFINITE = (
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT,
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC,
)
_SLOW = 0.03  # An old Jacobian that shrinks the error less than this in an iteration is renewed.
# Old factors are renewed once GMRES has spent the work of a factorisation on iterations beyond so
# many in a solve, which even recent factors take for a new Jacobian.
_USUAL = 2
_SAVED = 3  # A Jacobian at the guess saves a Newton step, with at least so many of GMRES.
# GMRES does not see the error where its preconditioner is far too stiff. So that is renewed if its
# diagonal is anywhere this many times the Jacobian's: when lagging, and to follow plain Newton.
_UNLIKE = {True: 30.0, False: 3.0}
_LAGGING = 3e-3  # The linear tolerance with an old Jacobian, which itself gains about two digits.
# That of plain Newton: a multiple of its own, within bounds. Looser steps may leave its branch.
_PLAIN, _TIGHT, _LOOSE = 100.0, 1e-6, 1e-4
_MARGIN = 0.1  # The last step need only leave this share of the tolerance,
_LOOSEST = 0.03  # but a Krylov residual that falls by less says nothing of the error.
# Without a whole factorisation, an error in the weak terms hardly shows in a Krylov residual.
_EVEN = 1e4  # From this contrast on, the linear tolerance is divided by it,
_FINEST = 1e-10  # down to what such methods reach.
_ROUGHLY = 0.05  # The linear tolerance where only the size of a solution matters.
_CALLBACKS = 4e4  # Nanoseconds in Python around a linear solve, whatever its size.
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
        failed_linearly: It was the linear solver that ended the last solve.
        unsymmetric: A default solver for symmetric and positive matrices met another.
        usage: What the last solve asked of the linear solver.
        has_hierarchy: Its preconditioner is multigrid.
        broken: It must not be used again, as after an error that unwound through the SNES.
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
        source = self._factored or system.matrices[-1 if strategy.preconditioned else 0]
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
        kind = self._ksp.getPC().getType()
        self.factorises = strategy.newton and kind in EXACT and not strategy.preconditioned
        self._nested = kind == "fieldsplit"  # Its work depends on the inner iterations.
        self.has_hierarchy = kind in linear_work.MULTIGRID
        self._direct = self.factorises and self._ksp.getType() == "preonly"
        self._symmetric = strategy.default is not None and strategy.default.symmetric
        self._factored_version = self._proven = -1  # Of the system's matrix.
        self._work: linear_work.LinearWork | None = None
        self._contrast, self._excess, self._set_ups = 1.0, 0.0, 0
        self.unsymmetric, self.failed_linearly, self.usage = False, False, Usage()
        # Forecasts from the last solves: the first update from a guess, and plain Newton's second
        # update over the square of its first.
        self._first_update, self._curvature = np.inf, 1.0
        recycles = system.linear and strategy.tune_ksp and not self.factorises
        self._recycled = Recycled(system.space) if recycles and strategy.scaled else None

    @property
    def factorisation(self) -> float:
        """The work of setting the preconditioner up for a new matrix, once that is known."""
        return self._work.set_up if self._work else 0.0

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
        system, linear = self._system, self._system.linear
        self._tol, self._lag, self._given = tol, lag, matrix == "current"
        self._borrowed = lag and matrix == "old" and not self._assembly_pays()
        if self._given:
            self._first_update, self._curvature = np.inf, 1.0
        self._renew = not (self._given or self._borrowed)
        self.accurate = self.misled = self._fresh = self._stated = self._final = False
        self._in_doubt, self.noise, self._patience = False, None, _PATIENCE
        self._forcing = _LAGGING if lag else min(max(_PLAIN * tol, _TIGHT), _LOOSE)
        if linear:
            self._forcing = max(_MARGIN * tol, 1e-13)
        self.usage, self._iteration = Usage(), -1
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
            self.unsymmetric |= self._symmetric and self._ksp.getConvergedReason() in _INDEFINITE
            system.work += self._ksp.getIterationNumber() * 2 * system.size.product
        elif not self.strategy.newton:  # It has not counted its own linear solves.
            iterations = self.snes.getLinearSolveIterations()
            system.work += iterations * linear_work.expected_fill(system.space, system.size)
        if reason <= 0 or not np.isfinite(self._x.sum()):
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
            self._proven = -1 if self.strategy.stated else system.version
        exact = linear and system.equation.exact and not system.round_off
        self.accurate |= exact and self._direct and self._fresh
        return u

    def _assembly_pays(self) -> bool:
        """Tell whether a new Jacobian under old factors is cheaper than a further iteration."""
        if self._factored is None or self._work is None or self._first_update < 2 * self._tol:
            return False  # So near a guess needs one iteration, with any Jacobian.
        system = self._system
        saved = system.residual_work + _SAVED * (self._work.apply + system.size.product)
        return system.assembly_work < saved

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        system = self._system
        if self._final and not self._direct:  # The matrix gives the residual of a linear stage.
            system.matrix.mult(self.snes.getSolutionUpdate(), self._answer)
            f.array_w[:] = self._load.array_r - self._answer.array_r
            system.work += system.size.product
            return
        u = x.array_r * system.unit
        ends = self._lag and self._iteration > 0 and self._course.ends_at(u, self._inexactness())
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
            if self._symmetric and not system.is_symmetric():
                self.unsymmetric = True
                self._ksp.setTolerances(max_it=1)
        if matrices[0].handle != system.matrix.handle:
            matrices[0].assemble()  # A matrix-free operator takes the new iterate so.
        self._fresh = self._renew or self._given
        self._given, self._renew = False, not self._lag
        if self._factored is None:
            new = system.version != self._factored_version
        else:
            new = self._renew_factors()
        if new:
            self._factored_version, self._excess = system.version, 0.0
            self._set_ups += 1
            contrast = 1.0 if self.factorises else system.contrast()
            self._contrast = contrast if contrast > _EVEN else 1.0
            if self._recycled is not None:
                self._recycled.clear()
        if self.strategy.tune_ksp and not self._direct:
            self._prepare_krylov()
        # This matrix has solved a linear stage in one step before.
        self._final = self._proven == system.version and not system.round_off
        if self._final and not self._direct:
            self._final = not self._iteration and self._contrast == 1
            self._f.copy(self._load)

    def _prepare_krylov(self) -> None:
        """Set the linear solver's first guess, and a tolerance that fits the likely update."""
        update, forcing, recycled = np.inf, self._forcing, self._recycled
        if self._iteration > 0:
            update = self._course.update * self._contraction()
        elif self._lag:
            update = self._first_update
            if self._fresh and update**2 < self._tol:  # One step of Newton's method will do.
                forcing = 0.0
        if recycled is not None:
            guess = recycled.guess(self._f.array_r)
            self.snes.getSolutionUpdate().array_w[:] = guess
            self._ksp.setInitialGuessNonzero(len(recycled) > 0)
            if len(recycled) and not self._iteration:
                update = self._course.relative(-guess * self._system.unit) or np.inf
        if update > 0 and not (self.strategy.binding or self._system.round_off):
            forcing = max(forcing, min(_MARGIN * self._tol / update, _LOOSEST))
        forcing = (forcing or self._forcing) / self._contrast
        self._ksp.setTolerances(rtol=max(forcing, min(self._forcing, _FINEST)))

    def _contraction(self) -> float:
        """Return the factor by which the next update is likely to be shorter than the last."""
        rate = max(self._course.rate, self._inexactness())
        if self._iteration == 1 and not self._system.linear:
            # The stiff terms make the first residual, so its fall says little of the error.
            return max(rate, self._curvature * self._course.update)
        return rate

    def _inexactness(self) -> float:
        """Return the relative error that the linear solver may leave in an update."""
        rtol = 0.0 if self._direct else float(self._ksp.rtol)
        if self._contrast > 1:  # At one half, the error is taken to be as large as the update.
            return max(rtol, min(rtol * self._contrast, 0.5))
        return rtol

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

    def _count(self, iterations: int, rtol: float) -> float:
        """Add the work of a linear solve and of its set-up, and return that of an iteration."""
        system, first = self._system, self._work is None
        if self._work is None or self._nested:
            self._work = linear_work.measured(self._ksp.getPC(), system.space, system.size)
        own, set_ups, self._set_ups = self._work, self._set_ups, 0
        each = own.apply + system.size.product
        work = first * (own.first - own.set_up) + set_ups * own.set_up
        work += own.apply + iterations * each
        self.usage.add(Usage(first, set_ups, 1, -math.log10(max(rtol, _FINEST)), work))
        system.work += work + _CALLBACKS
        return each

    def _after_solve(self) -> None:
        """Count a step's linear solve, keep its solution, and have old factors renewed if due."""
        system, recycled = self._system, self._recycled
        if self._direct:
            self._count(0, _FINEST)
            return
        iterations = self._ksp.getIterationNumber()
        each = self._count(iterations, self._ksp.rtol)
        self._excess += max(iterations - _USUAL * self._fresh, 0) * each
        self.stale |= self._excess > self.factorisation
        if recycled is not None:
            update = self.snes.getSolutionUpdate().array_r
            recycled.add(update, system.matrix, symmetric=self._symmetric)
            self._ksp.setInitialGuessNonzero(False)
            system.work += recycled.work + system.size.product

    def _test(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when every field is accurate, and the user's tolerances are met too."""
        system, strategy, norm = self._system, self.strategy, norms[2]
        self._iteration = iteration
        if self.unsymmetric:
            return _REASON.DIVERGED_LINEAR_SOLVE
        if iteration:
            self._after_solve()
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
        inexactness, last = self._inexactness(), course.update
        self.accurate |= course.reached(u, residual, inexactness, fresh=self._fresh, sure=sure)
        if self._lag and iteration == 1:
            self._first_update = course.update
        elif not self._lag and iteration == 2 and last**2 > 0:
            self._curvature = course.update / last**2
        self._in_doubt = self.accurate and self._fresh and course.stalled
        if not self.accurate and course.vanished.any():
            self.accurate = self._try_zero(u, course.vanished)
        elif not self.accurate and self._fresh and course.stalled and iteration >= self._patience:
            step, self._patience = self.inverse(self._f.array_r), 2 * iteration
            self.noise = round_off.beneath(system, self.missed, u, step, course.unsettled)
            self.accurate = self.noise is not None
        # If the next step is short and the last, a new Jacobian would not change where it ends.
        if self._fresh and strategy.tune_ksp and not (self._direct or strategy.binding):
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
        if self._work:
            self._count(0 if self.factorises else self._ksp.getIterationNumber(), _ROUGHLY)
        return self._answer.array_r * self._system.unit

    def missed(self, change: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return by how much a step of Newton's method for a residual misses a change."""
        system = self._system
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
