"""Decides, pass by pass, how a window goes on: with what basis, rows and samples, or not at all."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method.columns import Job
from dolfinx_tdbcur.method.control import UNCONTROLLED, Targets
from dolfinx_tdbcur.method.costs import WINDOW_BYTES
from dolfinx_tdbcur.method.frame import Frame
from dolfinx_tdbcur.method.growth import Growth
from dolfinx_tdbcur.method.library import Library
from dolfinx_tdbcur.method.norm import Basis
from dolfinx_tdbcur.method.rows import Rows
from dolfinx_tdbcur.method.setting import Clock, Setting
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.method.sweep import Sweep

_BEYOND = 64  # A library this far above three times the limit on the rank shows too high a one.
_BLURRED = 10.0  # Times tol, the error that a field which should be zero may have.
_RETRIES = 2  # Passes in which samples that fail at the rows join the basis, in case that helps.


@dataclass(frozen=True)
class Pace:
    """What one window has learnt for the next.

    Attributes:
        steps: Its length, or 0 if none is known.
        cut: The error that the basis may leave in the columns, as a share of the window's.
        spare: Rows beyond the size of the basis, for each of its vectors.
        kind: The equations that do best, if that is known; see `KINDS`.
        split: The basis needs vectors of its own for each field.
        full: The windows in a row in which full solves were cheaper than the rows.
        growth: How errors grow.
        idle: The last of `Library.idle`.
        counts: The residuals and the Jacobians that a stage takes at the rows, if it is nonlinear.
        caution: The factor on its share of the error.
        doubted: The witnesses see too large an error already, so taking it again would not help.
    """

    steps: int = 0
    cut: float = 0.3
    spare: float = 1.0
    kind: str = ""
    split: bool = False
    full: int = 0
    growth: Growth = field(default_factory=Growth)
    idle: tuple[float, ...] = ()
    counts: tuple[float, float] = (2.5, 0.2)
    caution: float = 1.0
    doubted: bool = False

    def share(self, plans: Sequence[Plan]) -> float:
        """Return the share of the error at the end that some steps may cause."""
        return self.caution * self.growth.share(plans)


Pass = tuple[Rows, np.ndarray, list[np.ndarray]]
"""The rows and the samples of a sweep, and those to screen at each step."""


class RankLimit(Exception):
    """The step cannot meet its target within the limit on the rank."""


class Restart(Exception):
    """The window is to be begun again, at another pace, with the columns so far."""

    def __init__(self, pace: Pace, samples: np.ndarray) -> None:
        self.pace, self.samples = pace, samples


class Supervisor:
    """Lets one pass stand unless samples fail in it, as the paper does. `Auditor` checks more.

    Args:
        setting: The run.
        plans: The steps.
        history: The earlier states, the latest first.
        targets: The accuracy to aim at.
        pace: What earlier windows have learnt.
        clock: Takes the time of the parts.

    Attributes:
        library: The columns.
        setbacks: The passes that did not stand.
        exhausted: The window reached the limit on the rank before it met its target.
        unserved: Samples that are to be solved in full, though they passed the rows.
        duals: What screening turns residuals into errors by, once it has run.
        direction: That of the next probe of growth.
    """

    def __init__(
        self,
        setting: Setting,
        plans: Sequence[Plan],
        history: Sequence[Factors],
        targets: Targets,
        pace: Pace,
        clock: Clock,
    ) -> None:
        self.setting, self.targets, self.pace, self.clock = setting, targets, pace, clock
        zero = np.array(pace.idle or 0.0) * _BLURRED * (setting.options.tol or UNCONTROLLED)
        self.library = Library(
            setting, plans, history, targets.solver, self._threshold(), zero, clock
        )
        self.random = np.random.default_rng([setting.options.seed, 1, plans[0].number])
        self.count, self.setbacks, self.exhausted = len(setting.weights), 0, False
        self.direction: np.ndarray | None = None
        self.duals: np.ndarray | None = None
        self.unserved, self._first_pace = np.zeros(0, dtype=int), pace

    def _threshold(self) -> float:
        return self.targets.solver

    def begin(self, samples: np.ndarray, more: Sequence[Job]) -> np.ndarray:
        """Solve the first columns, and return the stage values of further jobs."""
        return self.library.add(samples, more)

    def basis(self) -> Basis | None:
        """Return U_delta; or None, if all samples are to be solved in full."""
        return self.library.basis.copy() if len(self.library) < self.count else None

    def extra_rows(self, frame: Frame) -> int:
        """Return the number of rows beyond the size of the basis."""
        return self.setting.options.oversampling + self.setbacks * frame.size // 8

    def passes(self, rows: Rows) -> Iterator[Pass]:
        """Yield the sweeps that are to be made. The last has all samples."""
        yield rows, np.arange(self.count), []

    def accepts(self, rows: Rows, swept: Sweep) -> bool:
        """Tell whether a sweep stands. If not, prepare a better one."""
        failed = np.setdiff1d(swept.failed, self.library.samples)
        if not len(failed) or self.setbacks >= _RETRIES:
            return True
        self.library.add(self.random.permutation(failed)[: max(4, len(self.library))])
        self.setbacks += 1
        return False

    def check_size(self) -> None:
        """Keep the library within its bounds, while samples are solved in full for good."""
        library, steps = self.library, len(self.library.plans)
        wide = library.basis.size > 3 * self.setting.limit + _BEYOND
        held = 16 * steps * library.width * library.basis.size * len(library)
        if steps > 1 and (wide or held > WINDOW_BYTES):
            self.shorten(steps * min(len(library) / self.count, 0.5))
        if wide and self.setting.strict:
            raise RankLimit
        self.exhausted |= wide
        library.closed = wide

    def learnt(self) -> tuple[Targets, Pace]:
        """Return what the next window starts from."""
        return self.targets, self.pace

    def shorten(self, steps: float) -> None:
        """Begin again with fewer steps, which may not need the remedies that these did."""
        pace = replace(self._first_pace, steps=math.ceil(steps), growth=self.pace.growth)
        raise Restart(pace, self.library.samples)
