"""The work of a window, in nanoseconds on a typical core, from counts alone so that runs repeat."""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_tdbcur.fem.kernels.work import BY_SAMPLE, IN_PYTHON, PRODUCT
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.method.error.estimate import DOUBT, DUALS

AT_ONCE = 8192
"""Samples whose temporary arrays a rank holds at once. More would gain nothing."""

_BLOCK = 150  # Samples in a block, roughly.
_BY_DOF = 30.0  # The operations on vectors in an iteration of the chord method.
_SET_UP = 25 * IN_PYTHON  # The patch of a model, and its other fixed work.
_SUNK = 0.15  # Of the work of solving all in full, what failed models may take.
# What they teach serves the other windows too. So half of those lend their share, up to so many.
_LENT = 3


def pays(
    work: float, sunk: float, full: float, failures: int, excess: float, windows: float
) -> bool:
    """Tell whether another reduced model is better than solving the rest in full.

    Args:
        work: That of the model, and of its solve.
        sunk: That of the models so far.
        full: That of the full solves.
        failures: The windows in a row in which no model paid.
        excess: The error that is expected of the model, over what is allowed.
        windows: The length of the run, over that of this window.
    """
    lent = 0 if failures else min((windows - 1) / 2, _LENT)
    patience = _SUNK * ((2 if excess < DOUBT else 1) + lent)
    return work * (1 + _SUNK * bool(failures)) < full and sunk < patience * full


def chord(model: Model, solve: float, block: int) -> float:
    """Return the work of a sample's iteration in a block, given that of a rough linear solve."""
    return model.work.residual + solve + _BY_DOF * model.space.size + 3 * IN_PYTHON / block


@dataclass(frozen=True)
class Costs:
    """The work of the parts of a window.

    Attributes:
        model: The PDE.
        size: The number of vectors in the basis.
        rows: The number of rows.
        evaluations: Residuals at the rows in a stage, on average.
        linearisations: Jacobians, likewise.
    """

    model: Model
    size: int
    rows: int
    evaluations: float
    linearisations: float

    def solve(self, samples: int, stages: int) -> float:
        """Return the work of a reduced solve."""
        m, p, work = self.size, self.rows, self.model.work
        nodes = p / self.model.space.block
        share = min(nodes * work.reach / self.model.space.size, 1)
        values = min(nodes * work.neighbours, self.model.space.size)
        residual = share * work.residual + PRODUCT * (values + 2 * p) * m + BY_SAMPLE * m * m
        jacobian = share * work.jacobian + BY_SAMPLE * m * (p * (m + work.neighbours) + m * m)
        each = self.evaluations * residual + self.linearisations * jacobian + PRODUCT * values * m
        return stages * (samples * each + (1 + samples // _BLOCK) * IN_PYTHON * self.evaluations)

    def check(self, residuals: float) -> float:
        """Return the work of whole residuals."""
        products = PRODUCT * self.model.space.size * (2 * self.size + DUALS)
        return residuals * (self.model.work.residual + products)

    def choice(self) -> float:
        """Return the work of choosing the rows."""
        residuals = 2.25 * self.rows
        sampled = residuals + self.size
        dense = PRODUCT * sampled * self.rows * (4 * self.model.space.size + 40 * sampled)
        return _SET_UP + self.model.work.jacobian + self.check(residuals) + dense
