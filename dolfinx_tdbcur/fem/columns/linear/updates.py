"""The KSP that gives Newton's updates: when it is set up anew, how far it goes, what it costs."""

from __future__ import annotations

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.columns.guesses import Recycled
from dolfinx_tdbcur.fem.columns.linear import work as linear_work
from dolfinx_tdbcur.fem.columns.linear.defaults import Usage
from dolfinx_tdbcur.fem.columns.strategies import EXACT, Strategy
from dolfinx_tdbcur.fem.columns.system import System

_INDEFINITE = (
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT,
    PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC,
)
# Old factors are renewed once GMRES has spent the work of a factorisation on iterations beyond so
# many in a solve, which even recent factors take for a new Jacobian.
_USUAL = 2
_SAVED = 3  # A Jacobian at the guess saves a Newton step, with at least so many of GMRES.
# GMRES does not see the error where its preconditioner is far too stiff. So that is renewed if its
# diagonal is anywhere this many times the Jacobian's: when lagging, and to follow plain Newton.
_UNLIKE = {True: 30.0, False: 3.0}
# Without a whole factorisation, an error in the weak terms hardly shows in a Krylov residual.
_EVEN = 1e4  # From this contrast on, the linear tolerance is divided by it,
_FINEST = 1e-10  # down to what such methods reach.
_ROUGHLY = 0.05  # The linear tolerance where only the size of a solution matters.
_CALLBACKS = 4e4  # Nanoseconds in Python around a linear solve, whatever its size.


class UpdateSolver:
    """The linear solver of a SNES.

    Args:
        system: The equation.
        strategy: What the KSP was set up by.
        ksp: The KSP.
        factored: A copy of the matrix for the preconditioner, if that may lag behind it.

    Attributes:
        factorises: Its preconditioner is a whole factorisation,
        direct: and is that of the present matrix.
        has_hierarchy: Its preconditioner is multigrid.
        stale: The factorisation that preconditions GMRES must be renewed.
        contrast: That of the matrix, if it is so high that the residual hides the error; else 1.
        unsymmetric: A default solver for symmetric and positive matrices met another.
        usage: What it was asked for, since that was last cleared.
    """

    def __init__(
        self, system: System, strategy: Strategy, ksp: PETSc.KSP, factored: PETSc.Mat | None
    ) -> None:
        self._system, self._ksp, self._factored = system, ksp, factored
        self._answer, self._load = system.matrix.createVecs()  # For solves beside those of SNES.
        kind = ksp.getPC().getType()
        self.factorises = strategy.newton and kind in EXACT and not strategy.preconditioned
        self.direct = self.factorises and ksp.getType() == "preonly"
        self.has_hierarchy = kind in linear_work.MULTIGRID
        self.stale, self.unsymmetric, self.contrast, self.usage = True, False, 1.0, Usage()
        self._nested = kind == "fieldsplit"  # Its work depends on the inner iterations.
        self._symmetric = strategy.default is not None and strategy.default.symmetric
        self._version = -1  # Of the matrix that the preconditioner was made of,
        self._diagonal = np.zeros(system.space.owned)  # and its diagonal.
        self._work: linear_work.LinearWork | None = None
        self._excess, self._set_ups = 0.0, 0
        recycles = system.linear and strategy.tune_ksp and strategy.scaled and not self.factorises
        self._recycled = Recycled(system.space) if recycles else None

    def destroy(self) -> None:
        """Free its own PETSc objects."""
        self._answer.destroy()
        self._load.destroy()

    @property
    def factorisation(self) -> float:
        """The work of setting the preconditioner up for a new matrix, once that is known."""
        return self._work.set_up if self._work else 0.0

    @property
    def assembly_pays(self) -> bool:
        """Whether a new Jacobian under old factors is cheaper than a further Newton step."""
        if self._factored is None or self._work is None:
            return False
        system = self._system
        saved = system.residual_work + _SAVED * (self._work.apply + system.size.product)
        return system.assembly_work < saved

    @property
    def inexactness(self) -> float:
        """The relative error that it may leave in an update."""
        rtol = 0.0 if self.direct else float(self._ksp.rtol)
        if self.contrast > 1:  # At one half, the error is taken to be as large as the update.
            return max(rtol, min(rtol * self.contrast, 0.5))
        return rtol

    def check_symmetry(self) -> None:
        """End the next solve at once, if it relies on a symmetry that the matrix lacks."""
        if self._symmetric and not self._system.is_symmetric():
            self.unsymmetric = True
            self._ksp.setTolerances(max_it=1)

    def follow(self, *, fresh: bool, lag: bool) -> None:
        """Take note of the system's matrix, which is `fresh` if it is the present Jacobian."""
        system = self._system
        if system.version != self._version if self._factored is None else self._renew(fresh, lag):
            self._version, self._excess = system.version, 0.0
            self._set_ups += 1
            contrast = 1.0 if self.factorises else system.contrast()
            self.contrast = contrast if contrast > _EVEN else 1.0
            if self._recycled is not None:
                self._recycled.clear()

    def _renew(self, fresh: bool, lag: bool) -> bool:
        """Give the preconditioner the matrix if that is due, and use GMRES if they differ."""
        system, due = self._system, False
        if system.version != self._version and (fresh or self.stale):
            diagonal = np.abs(system.diagonal())
            unlike = (self._diagonal > _UNLIKE[lag] * diagonal).any()
            # Nor does the diagonal show the weak terms that decide a nearly singular system.
            due = bool(self.stale or unlike or system.round_off)
            if due := system.space.comm.allreduce(due, MPI.LOR):
                system.matrix.copy(self._factored, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                self.stale, self._diagonal = False, diagonal
        same = due or system.version == self._version
        if same != self.direct:
            self.direct = same
            self._ksp.setType("preonly" if same else "gmres")
        return due

    def guess(self, residual: PETSc.Vec, update: PETSc.Vec) -> np.ndarray | None:
        """Start an update from the earlier ones for this matrix, and return that, if it has any."""
        if self._recycled is None:
            return None
        update.array_w[:] = guess = self._recycled.guess(residual.array_r)
        self._ksp.setInitialGuessNonzero(len(self._recycled) > 0)
        return guess if len(self._recycled) else None

    def aim(self, forcing: float, least: float) -> None:
        """Set the relative tolerance. A contrast may tighten it to `_FINEST`, or to `least`."""
        self._ksp.setTolerances(rtol=max(forcing / self.contrast, min(least, _FINEST)))

    def solved(self, update: PETSc.Vec, *, fresh: bool) -> None:
        """Count a step's solve, keep its solution, and have old factors renewed if that is due."""
        system, recycled = self._system, self._recycled
        if self.direct:
            self._count(0, _FINEST)
            return
        iterations = self._ksp.getIterationNumber()
        each = self._count(iterations, self._ksp.rtol)
        self._excess += max(iterations - _USUAL * fresh, 0) * each
        self.stale |= self._excess > self.factorisation
        if recycled is not None:
            recycled.add(update.array_r, system.matrix, symmetric=self._symmetric)
            self._ksp.setInitialGuessNonzero(False)
            system.work += recycled.work + system.size.product

    def failed(self) -> None:
        """Count a step's solve that failed."""
        self.unsymmetric |= self._symmetric and self._ksp.getConvergedReason() in _INDEFINITE
        self._system.work += self._ksp.getIterationNumber() * 2 * self._system.size.product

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
        if self.direct:
            return change - self.inverse(residual)
        self._answer.array_w[:] = change / system.unit
        system.matrix.mult(self._answer, self._load)
        return self.inverse(self._load.array_r - residual)
