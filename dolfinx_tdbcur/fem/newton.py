"""One SNES, with the callbacks that decide when to assemble and when to stop."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.solver_options import Prefix, Strategy
from dolfinx_tdbcur.fem.system import System

Matrix = Literal["current", "borrowed", "none"]
"""What the system's matrix is when a solve starts: the Jacobian at the first guess, another
sample's at the same stage, or of no use."""

_REASON = PETSc.SNES.ConvergedReason
_SLOW = 0.03  # A Jacobian that shrinks the error less than this in an iteration is renewed.
_STALE = 10  # GMRES iterations after which an LU factorisation is renewed.
_UNLIKE = 30  # So is one whose diagonal is anywhere this many times the Jacobian's.
_STAGNANT = 1e-8  # Updates this small that stop shrinking are round-off.
_FORCING, _SPREAD = 1e-3, 0.2
_NUMERICAL_ERRORS = (71, 72, 76, 81, 82, 91)  # PETSc's codes for zero pivots, NaNs and the like.
_TINY = 1e-290


class Newton:
    """A SNES on a system, set up by a strategy.

    Attributes:
        stale: The factorisation that preconditions GMRES must be renewed.
        assembled: The last solve assembled a Jacobian.
        misled: Another sample's Jacobian slowed the last solve.
        broken: An error unwound through the SNES, which cannot be used again.
    """

    def __init__(self, system: System, strategy: Strategy) -> None:
        self._system, self._strategy = system, strategy
        self.stale, self.assembled, self.misled, self.broken = True, False, False, False
        self._renew = self._given = self._own = self._fresh = False
        self._tol = self._inexactness = 0.0
        self._by_field = np.zeros(system.space.fields)
        self._interruption: BaseException | None = None

        self._diagonal = np.zeros(system.space.owned)  # Of the factorised matrix.

        self._x, self._f = system.matrix.createVecs()
        self._factored = system.matrix.duplicate(copy=True) if strategy.lag_factors else None
        self._prefix = Prefix(strategy.options)
        self.snes = PETSc.SNES().create(system.matrix.getComm())
        self._ksp = self.snes.getKSP()
        self.snes.setOptionsPrefix(self._prefix.name)
        self.snes.setFunction(functools.partial(self._guard, self._residual), self._f)
        jacobian = functools.partial(self._guard, self._jacobian)
        self.snes.setJacobian(jacobian, system.matrix, self._factored or system.matrix)
        try:
            self.snes.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise ValueError(f"PETSc refuses the petsc_options. Correct them:\n{error}") from None
        if strategy.own_test:
            self.snes.setConvergenceTest(functools.partial(self._guard, self._test))

    @property
    def vouched(self) -> bool:
        """Whether the last solve converged by another sample's Jacobian alone."""
        return not (self.assembled or self._own) and self.snes.getIterationNumber() > 0

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._prefix.clear()
        for item in (self._ksp, self.snes, self._x, self._f, self._factored):
            if item is not None:
                item.destroy()

    def _guard(self, callback: Callable[..., Any], _: PETSc.SNES, *arguments: Any) -> Any:
        # An exception, such as Ctrl-C, that unwinds through PETSc would leave its vectors locked.
        try:
            if self._interruption is None:
                return callback(*arguments)
        except BaseException as error:
            self._interruption = error
        return _REASON.DIVERGED_FUNCTION_DOMAIN

    def _residual(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._system.residual(x.array_r * self._system.unit)

    def _jacobian(self, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        """Assemble if that is due. PETSc factorises only a matrix that has changed."""
        system = self._system
        if self._renew:
            system.jacobian(x.array_r * system.unit)
            self.assembled = True
        self._fresh = self._renew or self._given
        self._given, self._renew = False, not self._strategy.lag_jacobian
        if self._factored is not None and self._fresh:
            # GMRES would not see the error where its preconditioner is far too stiff.
            diagonal = np.abs(system.diagonal())
            unlike = (self._diagonal > _UNLIKE * diagonal).any()
            if system.space.comm.allreduce(bool(self.stale or unlike), MPI.LOR):
                system.matrix.copy(self._factored, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                self.stale, self._diagonal = False, diagonal

    def _test(self, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when the error left in every field, judged from the updates, is small enough."""
        system, residual = self._system, norms[2]
        if not np.isfinite(residual):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        if residual == 0:
            return _REASON.CONVERGED_FNORM_ABS
        u = self._x.array_r * system.unit
        if iteration == 0:
            self._first, self._last = residual, (u, residual, np.inf)
            self._slowest_field(0)
            return _REASON.ITERATING
        before, residual_before, update_before = self._last
        sizes = np.maximum(system.space.field_norms(u), system.noise / self._tol + _TINY)
        update = float((system.space.field_norms(u - before) / sizes).max())
        self._last = u, residual, update
        measured = max(residual / residual_before, update / (update_before + _TINY))
        if not self._fresh:
            measured = max(measured, self._slowest_field(iteration))
        self.stale |= self._ksp.getIterationNumber() > _STALE
        if self._converged(iteration, update, measured):
            return _REASON.CONVERGED_SNORM_RELATIVE
        if measured > _SLOW:
            self._renew = True
            self.misled |= not (self.assembled or self._own) and update > 100 * self._tol
        if residual > 1e12 * self._first:
            return _REASON.DIVERGED_DTOL
        return _REASON.DIVERGED_MAX_IT if iteration >= self.snes.max_it else _REASON.ITERATING

    def _slowest_field(self, iteration: int) -> float:
        """Return the worst mean rate at which the residual of a field has fallen.

        The scales come from another sample, and may hide a field that is far less stiff in this.
        """
        if self._system.space.fields == 1:
            return 0.0
        now = self._system.rms(self._f.array_r)
        if iteration == 0:
            self._by_field = now * ~self._system.constraints
        ratio = np.max(now / (self._by_field + _TINY), where=self._by_field > 0, initial=0)
        return float(ratio ** (1 / max(iteration, 1)))

    def _converged(self, iteration: int, update: float, measured: float) -> bool:
        equation = self._system.equation
        newton = self._fresh and equation.exact
        # The Jacobian of a far stiffer sample makes any update short, so it must show progress.
        if update <= self._tol * (1 if newton else 0.01) and (self._fresh or measured < 0.5):
            return True
        if self._fresh and iteration > 2 and measured > (0.5 if newton else 0.99):
            return update < _STAGNANT
        rate = max(measured, self._inexactness)
        if iteration == 1 and not (equation.linear and (equation.exact or measured < 1e-9)):
            # One ratio of residuals says little of the smooth part of the error.
            rate = max(rate, update if newton else 0.3)
        return rate < 0.99 and update * rate / (1 - rate) <= self._tol

    def solve(self, guess: np.ndarray, tol: float, matrix: Matrix) -> np.ndarray | None:
        """Return the solution to a relative error `tol` in each field, or None."""
        system, self._tol = self._system, tol
        lagging = self._strategy.lag_jacobian and not system.equation.linear
        self._given = matrix == "current"
        self._renew = not (self._given or (lagging and matrix != "none"))
        self._own, self.assembled, self.misled = self._given, False, False
        if self._strategy.tune_ksp:
            self._ksp.setTolerances(rtol=_FORCING if lagging else max(0.1 * tol, 1e-13))
        self._inexactness = 0.0 if self._ksp.getType() == "preonly" else self._ksp.rtol
        self._x.array_w[:] = system.start_from(guess) / system.unit
        try:
            with np.errstate(all="ignore"):
                self.snes.solve(None, self._x)
        except PETSc.Error as error:
            self.broken = True
            if error.ierr not in _NUMERICAL_ERRORS:
                raise ValueError(f"PETSc cannot use the petsc_options:\n{error}") from None
            self.snes.setConvergedReason(_REASON.DIVERGED_LINEAR_SOLVE)
        if self._interruption is not None:
            interruption, self._interruption = self._interruption, None
            raise interruption
        good = self.snes.getConvergedReason() > 0 and np.isfinite(self.snes.getFunctionNorm())
        return self._x.array_r * system.unit if good else None

    def bend(self, u: np.ndarray, safe: np.ndarray) -> float:
        """Return how far from linear the equation is between the last solution and another state.

        A Newton step from `safe`, with the Jacobian at `u`, misses `u` by this share of the way.
        Above one half, the Jacobian may change sign in between, and `u` lie on another branch.
        """
        system, space = self._system, self._system.space
        way = np.where(system.free, safe - u, 0.0)
        if self.snes.getIterationNumber() == 0:
            return np.inf if system.rms(way).any() else 0.0
        self._x.array_w[:] = way / system.unit
        system.matrix.mult(self._x, self._f)
        with np.errstate(all="ignore"):
            self._f.array[:] -= system.residual(u + way)
            if self._ksp.getPC().getType() in ("lu", "cholesky"):
                self._ksp.getPC().apply(self._f, self._x)
            else:
                rtol, self._ksp.rtol = self._ksp.rtol, 0.05
                self._ksp.solve(self._f, self._x)
                self._ksp.rtol = rtol
            # DOF by DOF, since a few may change branch alone; but the miss spreads beyond them.
            least = _SPREAD * space.field_maxima(np.abs(way)) + 100 * self._tol * system.field_units
            shares = np.abs(self._x.array_r) * system.unit / (np.abs(way) + least[space.field])
        return float(space.field_maxima(np.nan_to_num(shares, nan=np.inf)).max())

    def cause(self) -> str:
        """Say why the last solve failed."""
        reason = self.snes.getConvergedReason()
        name = next((k for k, value in vars(_REASON).items() if value == reason), str(reason))
        if "NAN" in name or "DOMAIN" in name or reason > 0:
            return "its residual is not finite"
        if "LINEAR_SOLVE" in name:
            return (
                f"its Jacobian is singular, as with a pressure that is not pinned, or the "
                f"linear solver failed ({name})"
            )
        return f"Newton's method did not converge ({name})"
