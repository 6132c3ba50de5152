"""A value with its 95% interval, and the intervals of sampling."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

TAIL = 0.025
"""The chance that the truth lies beyond one end of an interval."""

_ROWS = 11  # Of a printed table.


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A number or an array, and its 95% interval. `estimate[-1]` is that of the last step.

    Attributes:
        value: The estimate.
        low: The interval's lower end,
        high: and its upper one. They hold the errors of sampling and of the reduced model.
    """

    value: Any
    low: Any
    high: Any

    def __getitem__(self, index: Any) -> Estimate:
        return Estimate(self.value[index], self.low[index], self.high[index])

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        if np.ndim(self.value):
            return str(self)
        spec = spec or f".{self._digits()}g"
        return f"{self.value:{spec}} (95%: {self.low:{spec}} to {self.high:{spec}})"

    def __repr__(self) -> str:
        if not np.ndim(self.value):
            return format(self)
        shape = np.shape(self.value)
        places = list(np.ndindex(shape))
        return "\n".join(f"{list(places[k])}  {self[places[k]]}" for k in some_rows(len(places)))

    def _digits(self) -> int:
        """Return how many digits show two of the interval's half-width."""
        half, size = (self.high - self.low) / 2, abs(self.value)
        if not (0 < half < math.inf and size > 0):
            return 4
        return min(max(math.floor(math.log10(size)) - math.floor(math.log10(half)) + 2, 2), 12)

    def brief(self) -> str:
        """Return a single value with the longer side of its interval."""
        if not np.isfinite(self.value):
            return "nan"
        side = max(self.high - self.value, self.value - self.low)
        return f"{self.value:.{self._digits()}g} +- {side:.2g}"


def some_rows(count: int) -> list[int]:
    """Return the rows to print of a long table: evenly spaced ones, and the last."""
    return sorted({*range(0, count, max(math.ceil((count - 1) / (_ROWS - 1)), 1)), count - 1})


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return lines of aligned cells."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def effective_count(weights: np.ndarray) -> float:
    """Return Kish's number of equal weights that are worth as much, `(sum w)^2 / sum w^2`."""
    largest = np.abs(weights).max(initial=0)
    return (
        float((weights / largest).sum() ** 2 / np.square(weights / largest).sum())
        if largest
        else 0.0
    )


def sides(terms: np.ndarray, count: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the interval of an estimate reaches below and above it.

    It is Student's interval. A sum of skewed terms most often falls short when it also looks least
    uncertain, so the side of the skew is lengthened by the first term of the Cornish-Fisher
    expansion of the studentised sum, `skewness (2 t^2 + 1) / 6`.

    Args:
        terms: The independent parts of the estimate's error along the last axis, which sum to zero.
        count: Their effective number, if they are unequally weighted.
    """
    count = terms.shape[-1] if count is None else count
    if count < 2:
        unknown = np.full(terms.shape[:-1], np.inf)
        return unknown, unknown
    length = np.sqrt(np.square(terms).sum(axis=-1))
    unit = terms / np.where(length > 0, length, 1)[..., None]
    student = special.stdtrit(count - 1, 1 - TAIL)
    skew = (unit * unit * unit).sum(axis=-1) * (2 * student**2 + 1) / 6
    error = length * math.sqrt(count / (count - 1))
    return error * (student - np.minimum(skew, 0)), error * (student + np.maximum(skew, 0))


def binomial(share: float, count: float) -> tuple[float, float]:
    """Return Clopper and Pearson's interval for a share of a count, which need not be whole."""
    hits = min(max(share, 0.0), 1.0) * count
    low = special.betaincinv(hits, count - hits + 1, TAIL) if hits > 0 else 0.0
    high = special.betaincinv(hits + 1, count - hits, 1 - TAIL) if hits < count else 1.0
    return float(low), float(high)
