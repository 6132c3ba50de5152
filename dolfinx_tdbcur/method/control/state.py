"""What the controllers carry from one window to the next."""

from __future__ import annotations

from dataclasses import dataclass, field

from dolfinx_tdbcur.method.error.amplification import Amplification
from dolfinx_tdbcur.method.reduced.stability import Reduction


@dataclass(frozen=True)
class ControllerState:
    """What the last window has learnt.

    Attributes:
        steps: The length of the next, or 0 if none is known.
        reduction: How to build its model.
        full: The windows in a row in which full solves were cheaper than a model.
        amplification: How errors grow.
        floors: The last of `Snapshots.floors`.
        inherited: The relative error that the windows so far have left in each field.
        unspent: The steps' worth of `tol` that they did not need.
        counts: The residuals and the Jacobians that a stage takes at the rows, if it is nonlinear.
        for_outputs: The factor on the error of the fields that the outputs call for,
        caution: that which the validation samples call for in this window,
        rerun: and that of the whole run, if it is taken again.
        doubted: The validation samples see too large an error already, so caution would not help.
        capped: The rank has been at its limit, so no tighter budget would.
        stored: The vectors in the saved states and the kept models so far.
    """

    steps: int = 0
    reduction: Reduction = field(default_factory=Reduction)
    full: int = 0
    amplification: Amplification = field(default_factory=Amplification)
    floors: tuple[float, ...] = ()
    inherited: tuple[float, ...] = (0.0,)
    unspent: float = 0.0
    counts: tuple[float, float] = (2.5, 0.2)
    for_outputs: float = 1.0
    caution: float = 1.0
    rerun: float = 1.0
    doubted: bool = False
    capped: bool = False
    stored: int = 0
