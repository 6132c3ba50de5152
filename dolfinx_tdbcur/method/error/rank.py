"""The rank of a state: by a tolerance, fixed, or by the paper's band."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.lowrank.factors import numerical_rank
from dolfinx_tdbcur.method.error.budget import LOOSEST, SHOWN, TIGHTEST, Budget, for_variance
from dolfinx_tdbcur.method.error.spectrum import Spectrum

_DEFAULT_MAX_RANK = 300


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
    """What a window aims at. Errors are relative, for each field.

    Attributes:
        columns: The number of samples to solve in full at first.
        solver: The error of Newton's method.
        allowed: The error that the window may make, or None if that is not controlled.
    """

    columns: int
    solver: float
    allowed: float | None = None


@dataclass(frozen=True)
class Ranks:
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
    """Keeps `limit` modes, or as many as the data have."""

    def __init__(self, limit: int) -> None:
        self.limit = limit

    def _ranks(self, spectrum: Spectrum, rank: int, columns: int) -> Ranks:
        kept = min(rank, numerical_rank(spectrum.values))
        last = spectrum.values[rank - 1] / np.linalg.norm(spectrum.values) if kept == rank else 0.0
        # The solvers need only stay well below what each truncation loses.
        solver = max(1e-3 * last, 0.1 * spectrum.errors[:, kept].max())
        return Ranks(kept, kept, Targets(columns, float(np.clip(solver, TIGHTEST, LOOSEST))))

    def ranks(self, spectrum: Spectrum, targets: Targets | None) -> Ranks:
        """Truncate a state, given its window's targets. The initial data have none."""
        return self._ranks(spectrum, self.limit, self.limit)


class Band(FixedRank):
    """Moves the rank by one in a step, to keep the last singular value within a band."""

    def __init__(self, band: RankBand, limit: int) -> None:
        super().__init__(limit)
        self._band = band

    def ranks(self, spectrum: Spectrum, targets: Targets | None) -> Ranks:
        """See `FixedRank.ranks`."""
        values = np.append(spectrum.values, 0.0)
        proxies = values / np.maximum(np.sqrt(np.cumsum(values**2)), np.finfo(float).tiny)
        if targets is None:
            wanted = int(np.argmax(proxies <= self._band.upper)) + 1
            rank = min(wanted, self.limit)
        else:
            rank = targets.columns
            proxy = proxies[min(rank, len(values)) - 1]
            wanted = rank + int(proxy > self._band.upper) - int(proxy < self._band.lower)
        ranks = self._ranks(spectrum, rank, int(np.clip(wanted, 1, self.limit)))
        return replace(ranks, capped=wanted > self.limit)


@dataclass(frozen=True)
class Tolerance:
    """Truncates to a share of what the window may spend.

    A mode that grows slowly from nothing loses a little in every truncation, and those losses add
    up. So the state carries guard modes. The one that users see drops them; that error is made
    once, and known exactly.

    Attributes:
        factor: That on the error of the initial data, in a run that is taken again.
    """

    budget: Budget
    limit: int
    factor: float = 1.0

    @property
    def initial(self) -> float:
        """The error of the initial data."""
        return max(self.factor * self.budget.initial, TIGHTEST)

    def ranks(self, spectrum: Spectrum, targets: Targets | None) -> Ranks:
        """See `FixedRank.ranks`."""
        budget = self.budget
        allowed = (targets and targets.allowed) or budget.window(1 / max(budget.steps, 4))
        loss = budget.truncation(allowed) if targets else self.initial
        targets = targets or Targets(0, budget.solver(allowed, 1))
        # Guard modes that keep the variance right cost nothing to show.
        for_spread = spectrum.rank_for(for_variance(loss, spectrum.spreads))
        needed = spectrum.rank_for(SHOWN * budget.tol)
        kept = min(max(spectrum.rank_for(loss), for_spread), self.limit)
        shown = min(max(needed, for_spread), kept)
        capped = needed > self.limit
        columns = min(max(shown, targets.columns, 1), math.ceil(1.5 * self.limit))
        targets = Targets(columns, targets.solver, None if capped else allowed)
        return Ranks(kept, shown, targets, capped, flat=2 * for_spread > needed)


def rule_for(
    tol: float | None,
    rank: int | RankBand | None,
    max_rank: int | None,
    steps: int,
    with_rate: bool,
) -> FixedRank | Tolerance:
    """Return the rule that the user's options ask for."""
    if isinstance(rank, int):
        return FixedRank(rank)
    limit = _DEFAULT_MAX_RANK if max_rank is None else max_rank
    if rank is None:
        return Tolerance(Budget(tol or TIGHTEST, steps, with_rate), limit)
    return Band(rank, limit)
