"""What the greedy loop measures, and what it can decide. All are plain values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dolfinx_tdbcur.method.error.estimate import Estimate
from dolfinx_tdbcur.method.reduced.stability import Causes, Reduction, Reproduction


@dataclass(frozen=True)
class Limits:
    """What bounds a greedy loop.

    Attributes:
        population: The number of samples.
        columns: The most that may be solved to enrich the basis; 0 if it is fixed.
        patience: The columns before which the fall of the error says nothing.
        steps: The length of the window,
        windows: and that of the run over it.
        groups: The groups of ranks that solve columns side by side.
        strict: Too high a rank is an error.
        full: The windows in a row in which no model paid.
    """

    population: int
    columns: int
    patience: float = np.inf
    steps: int = 1
    windows: float = 1.0
    groups: int = 1
    strict: bool = False
    full: int = 0


@dataclass(frozen=True)
class Forecast:
    """The work that a new basis would take; see `Costs`.

    Attributes:
        columns: The samples that have been solved in full.
        column: The work of one,
        choice: of choosing the rows,
        training: of solving and checking the training subset, or 0 if that would not pay,
        whole: and of all samples.
        stale: The factor by which the allowed error has shrunk since the columns were solved.
        fits: It fits in memory.
        halved: The work of a step in half the window, over that in the whole.
        repays: What that saves is more than the columns so far.
        tighter: The factor by which half the window would have to be more accurate.
    """

    columns: int
    column: float
    choice: float
    training: float
    whole: float
    stale: float
    fits: bool = True
    halved: float = np.inf
    repays: bool = False
    tighter: float = 1.0


@dataclass(frozen=True)
class Solves:
    """A reduced solve.

    Attributes:
        whole: It was of all samples, and not of the training subset.
        failed: The samples, other than columns, for which it failed, in a random order.
        columns: The samples that have been solved in full.
        reproduction: Measured on the first solve of a model.
        tightest: The allowed error can shrink no further.
    """

    whole: bool
    failed: np.ndarray
    columns: int
    reproduction: Reproduction | None
    tightest: bool


@dataclass(frozen=True)
class Assessment:
    """The error of a reduced solve.

    Attributes:
        estimate: The estimate.
        calibrated: When its effectivity was measured; "sharply" is now, and on many samples.
        columns: The samples that have been solved in full.
        whole: The solve was of all samples.
        unchecked: A further round of the check would have samples.
        round: The rounds so far.
        affordable: The most samples that are better solved in full than served by a new basis.
        causes: The error's parts in the samples of a calibration, if it was just made.
        dear: The basis was made for dear columns, as on a large mesh, and is not compressed.
        cheap: Columns for the basis cost far less than those for a calibration.
        per_pass: So many of them cost as much as building and trying a model.
        compressible: A POD of many reduced solutions would repay itself, by a smaller basis.
        doubted: The factor by which the validation samples see too large an error, or else 0.
    """

    estimate: Estimate
    calibrated: Literal["never", "earlier", "now", "sharply"]
    columns: int
    whole: bool = True
    unchecked: bool = False
    round: int = 1
    affordable: float = 0.0
    causes: Causes | None = None
    dear: bool = False
    cheap: bool = False
    per_pass: float = 0.0
    compressible: bool = False
    doubted: float = 0.0


@dataclass(frozen=True)
class Enrich:
    """Solve samples in full, and build a new basis.

    Attributes:
        samples: The samples.
        drawn: The most random ones that follow them, while the basis misses the latest.
        reduction: How to build the model, if not as before.
    """

    samples: np.ndarray
    drawn: int = 0
    reduction: Reduction | None = None


@dataclass(frozen=True)
class Compress:
    """Build a smaller basis from many reduced solutions, which may add a share of the error."""

    room: float


@dataclass(frozen=True)
class Stabilise:
    """Build the model in another way."""

    reduction: Reduction


@dataclass(frozen=True)
class Tighten:
    """Build it for a smaller error, by a factor for the outputs' sake or one of caution."""

    for_outputs: float = 1.0
    caution: float = 1.0


@dataclass(frozen=True)
class Solve:
    """Solve the model for all samples, or for the training subset."""

    whole: bool


@dataclass(frozen=True)
class Check:
    """Evaluate the residual indicator, for more samples if that has been done."""


@dataclass(frozen=True)
class Calibrate:
    """Solve the worst samples and random ones in full, to find the indicator's effectivity."""


@dataclass(frozen=True)
class Accept:
    """Take the model's solutions, but solve these outliers in full.

    If the columns are `exhausted`, the error is above what is allowed.
    """

    outliers: np.ndarray
    exhausted: bool = False


@dataclass(frozen=True)
class FullOrder:
    """Solve all samples in full."""


@dataclass(frozen=True)
class Restart:
    """Begin the window again, with so many steps."""

    steps: int


@dataclass(frozen=True)
class Refuse:
    """Stop, since the rank is too high."""


Record = Forecast | Solves | Assessment
Action = Enrich | Compress | Stabilise | Tighten | Solve | Check | Calibrate
Outcome = Accept | FullOrder | Restart | Refuse
