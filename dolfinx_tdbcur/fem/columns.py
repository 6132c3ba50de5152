"""Full solves of one sample's stage, and what they share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.fem.inputs import Data
from dolfinx_tdbcur.fem.newton import Matrix, Newton
from dolfinx_tdbcur.fem.solver_options import strategies
from dolfinx_tdbcur.fem.system import System

_BENT = 0.25


class StageFailure(Exception):
    """No strategy solved the stage."""


class ColumnSolver:
    """Solves stages in full, sharing Jacobians and factorisations among them where that works.

    A stiff, nonlinear stage has several solutions, and the right one is that which Newton's method
    finds from the state before. A better guess is faster, but may lead to another. So its result
    stands only if the equation is nearly linear between that and the state before, or if the
    Jacobian of a sample that stood has converged to it: on another branch it would diverge.

    Attributes:
        iterations: Newton iterations since `forget`.
        stages: Stages solved since then.
    """

    def __init__(self, system: System, options: Mapping[str, Any]) -> None:
        self.system, self._options = system, options
        self._solvers: dict[tuple[bool, int], Newton] = {}
        self._strategies = {s: strategies(system.space, options, saddle=s) for s in (False, True)}
        self.forget()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for solver in self._solvers.values():
            solver.destroy()
        self._solvers.clear()
        self.system.destroy()

    def forget(self) -> None:
        """Drop all that earlier solves left, so that the next do not depend on them."""
        self._calibrated, self._borrow = False, True
        self.system.noise = np.zeros(self.system.space.fields)
        self.iterations = self.stages = 0
        self._bent: list[Data] = []
        self.release_matrix()

    def release_matrix(self) -> None:
        """Note that the system's matrix was overwritten."""
        self._stage: Data | None = None  # That at which it is some sample's Jacobian.

    def _solver(self, attempt: int) -> Newton:
        key = (bool(self.system.constraints.any()), attempt)
        if key in self._solvers and self._solvers[key].broken:
            self._solvers.pop(key).destroy()
        if key not in self._solvers:
            self._solvers[key] = Newton(self.system, self._strategies[key[0]][attempt])
        return self._solvers[key]

    def _calibrate(self, u: np.ndarray) -> None:
        self.system.calibrate(u, symmetric=self._strategies[False][0].symmetric)
        self._calibrated = True
        for solver in self._solvers.values():
            solver.stale = True

    def _matrix_for(self, data: Data) -> Matrix:
        if self._stage is None:
            return "none"
        if self.system.equation.uniform:
            same = self.system.equation.same_jacobian(data, self._stage)
            return "current" if self.system.space.comm.allreduce(same, MPI.LAND) else "none"
        return "borrowed" if self._borrow and data is self._stage else "none"

    def solve(
        self,
        data: Data,
        sample: int,
        past: np.ndarray,
        guesses: tuple[np.ndarray, np.ndarray],
        tol: float,
    ) -> np.ndarray:
        """Solve one stage of one sample.

        Args:
            data: The stage's deterministic data.
            sample: The sample.
            past: Its z.
            guesses: The best guess, and a safe one: the state before.
            tol: The error to reach, relative to each field.

        Raises:
            StageFailure: Newton's method failed, whatever the strategy.
        """
        self.system.load(data, sample, past)
        self.stages += 1
        guess, safe = guesses
        if not self.is_bent(data):
            u = self._attempt(0, data, guess, tol, self._matrix_for(data))
            if u is not None and self._stands(u, safe, tol):
                return u
            self._bent.append(data)
        causes = []
        for attempt in range(3):
            u = self._attempt(attempt, data, safe, tol, "none")
            if u is not None:
                return u
            causes.append(self._last.cause())
        self._calibrated = False
        raise StageFailure(causes[1])  # Plain Newton tells most.

    def is_bent(self, data: Data) -> bool:
        """Tell whether a stage has proved too nonlinear to start from a guess."""
        return any(data is other for other in self._bent)

    def _stands(self, u: np.ndarray, safe: np.ndarray, tol: float) -> bool:
        if self.system.equation.linear or self._last.vouched:
            return True
        # A flip at small values hardly bends the equation, next to the changes elsewhere.
        high, low, new_high, new_low = map(self.system.space.field_maxima, (safe, -safe, u, -u))
        for side, other, new in ((high, low, new_low), (low, high, new_high)):
            if ((other < 0.01 * side) & (new > 3 * other + 100 * tol * side)).any():
                return False
        return self._last.bend(u, safe) < _BENT

    def _attempt(
        self, attempt: int, data: Data, guess: np.ndarray, tol: float, matrix: Matrix
    ) -> np.ndarray | None:
        if attempt or not self._calibrated:
            self._calibrate(guess)
            matrix = "current"
        u = self._run(attempt, guess, tol, matrix)
        if u is not None and self._outgrown(u):
            # A linear solver neglects a field that is far smaller than its unit.
            self._calibrate(u)
            u = self._run(attempt, u, tol, "current")
        self._stage = data if u is not None and (self._last.assembled or matrix != "none") else None
        return u

    def _run(
        self, attempt: int, guess: np.ndarray, tol: float, matrix: Matrix
    ) -> np.ndarray | None:
        self._last = solver = self._solver(attempt)
        u = solver.solve(guess, tol, matrix)
        self.iterations += solver.snes.getIterationNumber()
        self._borrow &= not solver.misled and u is not None
        return u

    def _outgrown(self, u: np.ndarray) -> bool:
        system = self.system
        if system.space.fields == 1:
            return False
        real = system.space.field_norms(u) > 1e3 * system.noise
        ratios = (system.rms(u) / system.field_units)[real]
        return len(ratios) > 1 and bool(ratios.max() > 1e3 * ratios.min())
