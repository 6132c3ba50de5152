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

    def decide(self, spectrum: Spectrum, before: Targets | None, demand: int = 0) -> Decision:
        """Truncate a state, given the step's targets (None at first) and its need of columns."""
        return self._decision(spectrum, self.limit, self.limit)


class Band(FixedRank):
    """Moves the rank by one in a step, to keep the last singular value within a band."""

    def __init__(self, band: RankBand, limit: int) -> None:
        super().__init__(limit)
        self._band = band

    def decide(self, spectrum: Spectrum, before: Targets | None, demand: int = 0) -> Decision:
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
    """Shares a tolerance among the steps of a run.

    A mode that grows slowly from nothing loses a little in every truncation, and those losses add
    up in step. So each step may lose only `tol / steps`, and carries guard modes to achieve that.
    The state that users see drops the guard modes; that error is made once, and known exactly.
    """

    TRUNCATION, AUDIT, SOLVER, SHOWN, OF_SPREAD = 0.2, 0.5, 0.005, 0.2, 0.03

    def __init__(self, tol: float, steps: int, limit: int) -> None:
        self.tol, self.limit = tol, limit
        self._share = tol / max(steps, 4)

    def initial_error(self) -> float:
        """See `FixedRank.initial_error`."""
        return max(0.1 * self.TRUNCATION * self._share, TIGHTEST)

    def decide(self, spectrum: Spectrum, before: Targets | None, demand: int = 0) -> Decision:
        """See `FixedRank.decide`."""
        loss = self.initial_error() if before is None else self.TRUNCATION * self._share
        kept = min(spectrum.rank_for(max(loss, TIGHTEST)), self.limit)
        needed = spectrum.rank_for(self.SHOWN * self.tol)
        # Guard modes that keep the variance right cost nothing to show.
        for_spread = spectrum.rank_for(self.OF_SPREAD * spectrum.spreads)
        shown = min(max(needed, for_spread), kept)
        capped = needed > self.limit
        columns = min(max(shown, demand, 1), math.ceil(1.5 * self.limit))
        solver = float(np.clip(self.SOLVER * self._share, TIGHTEST, LOOSEST))
        audit = None if capped else max(self.AUDIT * self._share, 30 * TIGHTEST)
        flat = 2 * for_spread > needed
        return Decision(kept, shown, Targets(columns, solver, audit), capped, flat)


Control = FixedRank | Tolerance


def control_for(
    tol: float | None, rank: int | RankBand | None, max_rank: int | None, steps: int
) -> Control:
    """Return the control that the user's options ask for."""
    if isinstance(rank, int):
        return FixedRank(rank)
    limit = DEFAULT_MAX_RANK if max_rank is None else max_rank
    return Tolerance(tol or TIGHTEST, steps, limit) if rank is None else Band(rank, limit)
