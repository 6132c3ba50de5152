"""The work of a window, in nanoseconds on a typical core, from counts alone so that runs repeat."""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.method.screening import SKETCH

WINDOW_BYTES = 2**28
"""The most memory that the states of a window may take on a rank, unless it is one step long."""

_PRODUCT = 0.06  # A multiply-add in a product of matrices,
_BY_SAMPLE = 0.3  # and in a sample's own factorisation or solve.
_CALL = 2e5  # A stage of a block of samples, in Python.
_BLOCK = 150  # Samples in a block, roughly.
_SET_UP = 5e6  # The patch of a pass, and its other fixed work.
_SUNK = 0.15  # Of the work of solving all in full, what failed passes may take,
_CLOSE = 2.0  # or twice that if the next is expected within this factor of its target.


def pays(work: float, sunk: float, full: float, failures: int, excess: float) -> bool:
    """Tell whether another pass over the rows is better than solving the rest in full.

    Args:
        work: That of the pass.
        sunk: That of the passes so far.
        full: That of the full solves.
        failures: The windows in a row in which the rows did not pay.
        excess: The error that is expected of the pass, over its target.
    """
    patience = _SUNK * (2 if excess < _CLOSE else 1)
    return work * (1 + _SUNK * bool(failures)) < full and sunk < patience * full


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

    def sweep(self, samples: int, stages: int) -> float:
        """Return the work of the rows."""
        m, p, work = self.size, self.rows, self.model.work
        share = min(p * work.reach / self.model.space.size, 1)
        values = min(p * work.neighbours, self.model.space.size)
        residual = share * work.residual + _PRODUCT * (values + 2 * p) * m + _BY_SAMPLE * m * m
        jacobian = share * work.jacobian + _BY_SAMPLE * m * (p * (m + work.neighbours) + m * m)
        each = self.evaluations * residual + self.linearisations * jacobian + _PRODUCT * values * m
        return stages * (samples * each + (1 + samples // _BLOCK) * _CALL * self.evaluations)

    def screening(self, residuals: float) -> float:
        """Return the work of whole residuals."""
        products = _PRODUCT * self.model.space.size * (2 * self.size + SKETCH)
        return residuals * (self.model.work.residual + products)

    def choice(self) -> float:
        """Return the work of choosing the rows."""
        sampled = 2.25 * self.rows + self.size
        dense = _PRODUCT * sampled * self.rows * (4 * self.model.space.size + 40 * sampled)
        return _SET_UP + self.model.work.jacobian + self.screening(2.25 * self.rows) + dense
