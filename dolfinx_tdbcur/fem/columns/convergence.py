"""Judges from Newton's updates how much error is left in each field."""

from __future__ import annotations

import numpy as np

from dolfinx_tdbcur.fem.columns.scaling import HARMLESS, NOISE
from dolfinx_tdbcur.fem.columns.system import System

_PROGRESS = 0.5  # Only an iteration that halves the residual has an update that tells the error.
_PLUNGE = 1e-3  # A fall by this factor in one iteration is not the halving towards close roots.
_FIRST_RATE = 0.3  # One ratio of residuals says little of the smooth part of the error.
_ROUGHLY = 10.0  # An undamped step up to this many times the tolerance confirms a solution.
_TINY = 1e-290
_BRISK = 0.1  # An iteration that contracts so fast needs no residual to confirm its last update.


class Convergence:
    """The course of one solve.

    Args:
        system: The equation.
        tol: The error to reach, relative to each field.
        state: The first iterate.
        residual: Its residual, with every equation at size one.

    Attributes:
        update: The last update, relative to the field in which it is largest.
        rate: The factor by which the last iteration shrank the error, at the worst.
        unsettled: The fields whose last update was neither within the tolerance nor harmless.
        vanished: Those that it took down to the round-off of the first iterate.
    """

    def __init__(
        self,
        system: System,
        tol: float,
        state: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        self._system, self._tol = system, tol
        self._state, self._iteration = state / system.scales.by_dof, 0
        self._first = self._last = system.space.field_sums(residual * residual)
        self.update, self.rate = np.inf, 1.0
        self.unsettled = self.vanished = np.zeros(system.space.fields, dtype=bool)
        self._start = self._norms = system.space.field_norms(self._state)

    def reached(
        self,
        state: np.ndarray,
        residual: np.ndarray,
        inexactness: float,
        *,
        fresh: bool,
        sure: bool,
    ) -> bool:
        """Take in an iterate, and tell whether its error is small enough.

        Args:
            state: The iterate.
            residual: As for the first.
            inexactness: The relative tolerance of the linear solver.
            fresh: The Jacobian was assembled at the iterate before.
            sure: The linear solver can be relied on to have served every field.
        """
        space, scales, equation = self._system.space, self._system.scales, self._system.equation
        state, squares = state / scales.by_dof, space.field_sums(residual * residual)
        norms = space.field_norms(state)
        self._sizes = sizes = np.maximum(norms, scales.noise / scales.units / self._tol + _TINY)
        moves = space.field_norms(state - self._state)
        update = float((moves / sizes).max())
        self.unsettled = moves > max(self._tol, HARMLESS) * sizes
        self.vanished = self.unsettled & (
            norms < np.minimum(NOISE * self._start, _PLUNGE * self._norms)
        )
        self._norms = norms
        rate = max(np.sqrt(squares.sum() / self._last.sum()), update / (self.update + _TINY))
        self._iteration += 1
        if not (fresh and sure):
            # The scales may be another sample's, and hide a field that is far less stiff in this.
            judged = (self._first > 0) & ~scales.constraints
            ratio = np.max(squares / (self._first + _TINY), where=judged, initial=0)
            rate = max(rate, ratio ** (0.5 / self._iteration))
        self._state, self._last, self.update, self.rate = state, squares, update, rate

        newton = fresh and sure and equation.exact
        if update <= self._tol * (1 if newton else 0.01) and ((fresh and sure) or rate < _PROGRESS):
            return True
        if fresh and sure and self._iteration > 2 and rate > (_PROGRESS if newton else 0.99):
            # A state that passes through zero has the round-off of the state before.
            self._sizes = np.maximum(sizes, self._system.past_noise() / scales.units / HARMLESS)
            return bool((moves / self._sizes).max() < HARMLESS)
        if self._iteration == 1 and not (self._system.linear and (newton or rate < 1e-9)):
            rate = max(rate, update if newton else _FIRST_RATE)
        rate = max(rate, inexactness, self._system.round_off)
        return rate < 1 and update * rate / (1 - rate) <= self._tol

    def relative(self, step: np.ndarray) -> float:
        """Return a step's length, relative to the field in which it is largest once it is taken."""
        space, step = self._system.space, step / self._system.scales.by_dof
        return float(
            (space.field_norms(step) / (space.field_norms(self._state + step) + _TINY)).max()
        )

    def ends_at(self, state: np.ndarray, inexactness: float) -> bool:
        """Tell by the rate so far whether the next iterate is accurate, before its residual."""
        if not self._iteration or self.rate > _BRISK:
            return False
        moves = self._system.space.field_norms(state / self._system.scales.by_dof - self._state)
        update = float((moves / self._sizes).max())
        rate = max(self.rate, update / (self.update + _TINY), inexactness, self._system.round_off)
        return rate <= _BRISK and update * rate / (1 - rate) <= self._tol

    def confirmed_by(self, step: np.ndarray) -> bool:
        """Tell whether an undamped step of Newton's method from the last iterate is short too."""
        lengths = self._system.space.field_norms(step / self._system.scales.by_dof)
        return bool((lengths / self._sizes).max() <= _ROUGHLY * max(self._tol, HARMLESS))

    @property
    def stalled(self) -> bool:
        """Whether the last iteration made no progress to speak of."""
        return self.rate > _PROGRESS
