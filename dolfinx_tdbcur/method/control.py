"""Rank control: by a tolerance, by a fixed rank, or by the paper's band."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.lowrank.factors import numerical_rank
from dolfinx_tdbcur.method.spectrum import Spectrum

DEFAULT_MAX_RANK = 300
TIGHTEST, LOOSEST = 1e-13, 1e-6
"""The range of the relative tolerances that are asked of the solvers."""

UNCONTROLLED = 1e-2
"""The error that is assumed of a state at a fixed rank."""

TIGHTER = 30.0
"""The most by which a small spread between samples tightens an error, for the variance's sake."""

_LOOSEST_AUDITED = 1e-5  # An audit would show what a solver left.
_SPENT = 0.4  # Of tol, for all windows, which seldom all use their share,
_AT_ONCE = 0.28  # and for any one. The witnesses must not see half of tol by chance.
_SHOWN = 0.2  # Of tol, for the guard modes that the user's state drops.
_INITIAL = 0.002  # Of one step's equal share of tol, for the initial data, whose errors grow most.
_LOSS = 0.45  # Of a window's error, for its truncation,
_SOLVER = 0.3  # and for Newton's method in all its steps, which seldom leaves a third of that.
# An error that a step adds to a state acts on its rate as if divided by the step. So with a rate,
# truncation and Newton's method must keep this share of the error that they else may leave.
_WITH_RATE = 0.03
_OF_SPREAD = 0.03  # Of the samples' deviation, the truncation that leaves the variance right.


@dataclass(frozen=True)
class RankBand:
    """The rank rule of Naderi, Akhavan and Babaee. It does not control the error, as `tol` does.

    After each step the rank rises by one if the last singular value, relative to the norm of all,
    is above `upper`, and falls by one if it is below `lower`.
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        numeric = all(isinstance(bound, numbers.Real) for bound in (self.lower, self.upper))
        if not (numeric and 0 < self.lower < self.upper < 1):
            raise ValueError(f"{self} needs 0 < lower < upper < 1, as in RankBand(1e-7, 1e-6).")


@dataclass(frozen=True)
class Targets:
    """What the next step aims at. Errors are relative, for each field.

    Attributes:
        columns: The number of samples to solve in full at first.
        solver: The error of Newton's method, and the least direction that enters the basis.
        audit: The error that the rows may leave, or None for no audit.
    """

    columns: int
    solver: float
    audit: float | None = None


@dataclass(frozen=True)
class Decision:
    """How to truncate a state, and what to aim at next.

    Attributes:
        kept: The modes that are carried to the next step.
        shown: The leading ones among them that make up the user's state.
        capped: The state needs more modes than the limit allows.
        flat: The singular values hardly fall, so no tolerance would give a low rank.
    """

    kept: int
    shown: int
    targets: Targets
    capped: bool = False
    flat: bool = False


class FixedRank:
    """Keeps `rank` modes, or as many as the data have."""

    def __init__(self, rank: int) -> None:
        self.limit = rank

    def initial_error(self) -> float:
        """Return the accuracy to which the initial data are sought."""
        return TIGHTEST

    def _decision(self, spectrum: Spectrum, rank: int, columns: int) -> Decision:
        kept = min(rank, numerical_rank(spectrum.values))
        last = spectrum.values[rank - 1] / np.linalg.norm(spectrum.values) if kept == rank else 0.0
        # The solvers need only stay well below what each truncation loses.
        solver = max(1e-3 * last, 0.1 * spectrum.errors[:, kept].max())
        return Decision(kept, kept, Targets(columns, float(np.clip(solver, TIGHTEST, LOOSEST))))

    def decide(self, spectrum: Spectrum, before: Targets | None) -> Decision:
        """Truncate a state, given the step's targets, which are None at first."""
        return self._decision(spectrum, self.limit, self.limit)


class Band(FixedRank):
    """Moves the rank by one in a step, to keep the last singular value within a band."""

    def __init__(self, band: RankBand, limit: int) -> None:
        super().__init__(limit)
        self._band = band

    def decide(self, spectrum: Spectrum, before: Targets | None) -> Decision:
        """See `FixedRank.decide`."""
        values = np.append(spectrum.values, 0.0)
        proxies = values / np.maximum(np.sqrt(np.cumsum(values**2)), np.finfo(float).tiny)
        if before is None:
            wanted = int(np.argmax(proxies <= self._band.upper)) + 1
            rank = min(wanted, self.limit)
        else:
            rank = before.columns
            proxy = proxies[min(rank, len(values)) - 1]
            wanted = rank + int(proxy > self._band.upper) - int(proxy < self._band.lower)
        decision = self._decision(spectrum, rank, int(np.clip(wanted, 1, self.limit)))
        return replace(decision, capped=wanted > self.limit)


class Tolerance:
    """Truncates to a share of what the window may spend.

    A mode that grows slowly from nothing loses a little in every truncation, and those losses add
    up. So the state carries guard modes. The one that users see drops them; that error is made
    once, and known exactly.
    """

    def __init__(self, tol: float, steps: int, limit: int, with_rate: bool = False) -> None:
        self.tol, self.limit, self._care = tol, limit, _WITH_RATE if with_rate else 1.0
        self._share = tol / max(steps, 4)

    def window(self, share: float, steps: int, columns: int) -> Targets:
        """Return the targets of a window that may cause some share of the error."""
        allowed = max(min(_SPENT * share, _AT_ONCE) * self.tol, 30 * TIGHTEST)
        solver = np.clip(_SOLVER * self._care * allowed / steps, TIGHTEST, _LOOSEST_AUDITED)
        return Targets(columns, float(solver), allowed)

    def initial_error(self) -> float:
        """See `FixedRank.initial_error`. Nothing is known yet of how errors grow."""
        return max(_INITIAL * self._care * self._share, TIGHTEST)

    def decide(self, spectrum: Spectrum, before: Targets | None) -> Decision:
        """See `FixedRank.decide`."""
        usual = self.window(self._share / self.tol, 1, 0)
        targets = before or usual
        allowed = targets.audit or usual.audit or 0.0
        loss = _LOSS * self._care * allowed if before else self.initial_error()
        # Guard modes that keep the variance right cost nothing to show.
        for_spread = spectrum.rank_for(np.maximum(_OF_SPREAD * spectrum.spreads, loss / TIGHTER))
        needed = spectrum.rank_for(_SHOWN * self.tol)
        kept = min(max(spectrum.rank_for(max(loss, TIGHTEST)), for_spread), self.limit)
        shown, capped = min(max(needed, for_spread), kept), needed > self.limit
        columns = min(max(shown, targets.columns, 1), math.ceil(1.5 * self.limit))
        targets = Targets(columns, targets.solver, None if capped else allowed)
        return Decision(kept, shown, targets, capped, flat=2 * for_spread > needed)


Control = FixedRank | Tolerance


def control_for(
    tol: float | None,
    rank: int | RankBand | None,
    max_rank: int | None,
    steps: int,
    with_rate: bool,
) -> Control:
    """Return the control that the user's options ask for."""
    if isinstance(rank, int):
        return FixedRank(rank)
    limit = DEFAULT_MAX_RANK if max_rank is None else max_rank
    return (
        Tolerance(tol or TIGHTEST, steps, limit, with_rate) if rank is None else Band(rank, limit)
    )
