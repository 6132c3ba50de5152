"""The mean, the deviation and quantiles of an output, from the samples at hand."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from dolfinx_tdbcur.answers.estimate import TAIL, Estimate, sides, some_rows, table
from dolfinx_tdbcur.answers.study import Study, labels

_AT_ONCE = 2**20  # Values whose temporary arrays exist together.
# With fewer samples than this beyond a quantile in each scrambling, their counts are far from
# normal, and hardly more even than those of independent samples.
_BEYOND = 2
_ALIKE = 1e-3  # Scramblings whose sums differ by less than this share of one sample's term agree.
_EXTREMES = 8  # The samples at each end that show how long the tail is.
_UNSEEN = 3.7  # The upper end of Poisson's interval for a count of zero.


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The statistics of an output. Each is an estimate of the shape (steps + 1, ...).

    Attributes:
        name: The output's.
        times: The solution's `step_times`.
        mean: The mean.
        std: The standard deviation, with no `s - 1` correction.
        quantiles: For each share, the least value that has it at or below.
        notes: What the intervals assume, and any warnings.
    """

    name: str
    times: np.ndarray
    mean: Estimate
    std: Estimate
    quantiles: dict[float, Estimate]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        columns = {"mean": self.mean, "std": self.std}
        columns |= {f"{100 * q:.10g}%": found for q, found in self.quantiles.items()}
        shape, lines = self.mean.value.shape[1:], []
        for label, index in zip(labels(self.name, shape), np.ndindex(shape), strict=True):
            rows = [
                [f"{self.times[k]:.6g}", *(own[(k, *index)].brief() for own in columns.values())]
                for k in some_rows(len(self.times))
            ]
            lines += [f"{label}, with 95% intervals", *table([["t", *columns], *rows])]
        return "\n".join([*lines, *self.notes])


def summarise(study: Study, quantiles: Iterable[float]) -> Summary:
    """See `Solution.summary`."""
    shares, (steps, count) = _shares(quantiles), study.values.shape[:2]
    values = study.values.reshape(steps, count, -1)
    size, counted = values.shape[2], study.weights != 0
    found = np.full((2 + len(shares), 3, steps * size), np.nan)
    missing = np.zeros(steps * size, dtype=int)
    height = max(_AT_ONCE // count, 1)
    for start in range(0, steps * size, height):
        places = np.arange(start, min(start + height, steps * size))
        rows = np.where(counted, values[places // size, :, places % size], 0)
        missing[places] = (~np.isfinite(rows)).sum(axis=1)
        rows, places = rows[missing[places] == 0], places[missing[places] == 0]
        found[:2, :, places] = _moments(study, rows, places % size)
        if shares and study.weights.min() >= 0:
            found[2:, :, places] = _quantiles(study, rows, places % size, shares)
    mean, std, *rest = (Estimate(*own.reshape(3, steps, *study.shape)) for own in found)
    by_share, missing = dict(zip(shares, rest, strict=True)), missing.reshape(steps, size)
    notes = [_assumption(study)]
    if (missing[0] == counted.sum()).any():
        notes.append("The output has no value at the start.")
        missing = missing[1:]
    elif study.guessed:
        notes.append("The first row is that of the steady problem's guess.")
    doubts = [*study.doubts(), *_doubts(study, std, by_share, int(missing.max(initial=0)))]
    study.warn(doubts)
    return Summary(study.name, study.times, mean, std, by_share, (*notes, *doubts))


def _shares(quantiles: Iterable[float]) -> list[float]:
    listed = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    for q in listed:
        if not (isinstance(q, numbers.Real) and 0 < float(q) < 1):
            raise ValueError(f"A quantile is a share between 0 and 1, such as 0.95, not {q!r}.")
    return list(dict.fromkeys(map(float, listed)))


def _sides(study: Study, influences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sides of the intervals of estimates that err by the mean of (rows, s) values."""
    terms = influences * study.weights
    if study.weights.min() < 0:  # A quadrature rule, of whose error its points tell nothing.
        return np.zeros(len(terms)), np.zeros(len(terms))
    if not study.scramblings:
        return sides(terms, study.worth)
    sums = np.add.reduceat(terms, np.cumsum([0, *study.scramblings[:-1]]), axis=1)
    below, above = np.add(sides(sums), _unseen(terms))
    # If an output takes few values, all scramblings may miss the mean by the same.
    alike = np.ptp(sums, axis=1) <= _ALIKE * np.abs(terms).max(axis=1)
    least = _UNSEEN * alike * np.ptp(terms, axis=1)
    return np.maximum(below, least), np.maximum(above, least)


def _unseen(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what each tail beyond the samples may add to their sum.

    Scramblings fill the bulk so evenly that a long tail makes most of their error, and they agree
    best when all have missed it. So a few more samples are allowed for, which pass the extreme ones
    by as much as those pass the rest.
    """
    if (count := min(_EXTREMES, terms.shape[1] // 4)) == 0:
        return np.zeros(len(terms)), np.zeros(len(terms))
    ranked = np.partition(terms, [count, -count - 1], axis=1)
    below = ranked[:, count] - ranked[:, :count].mean(axis=1)
    above = ranked[:, -count:].mean(axis=1) - ranked[:, -count - 1]
    return _UNSEEN * np.maximum(below, 0), _UNSEEN * np.maximum(above, 0)


def _moments(study: Study, rows: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Return the mean and the deviation, each with its ends, of rows of some components."""
    weights, bias = study.weights, study.bias().reshape(-1)[parts]
    mean = rows @ weights
    centred = rows - mean[:, None]
    # The second pass removes what round-off left of a mean that dwarfs the spread.
    centred -= (centred @ weights)[:, None]
    below, above = _sides(study, centred)
    shift = bias * math.sqrt(np.abs(weights).sum())
    means = mean, mean - below - shift, mean + above + shift

    squares = np.square(centred)
    variance = squares @ weights
    if weights.min() < 0:
        slack = bias * (2 * np.sqrt(squares @ np.abs(weights)) + bias)
        ends = np.sqrt(np.maximum([variance, variance - slack, variance + slack], 0))
        return np.array([means, np.where(variance + slack < 0, np.nan, ends)])
    # The variance about the samples' own mean lacks that mean's squared error.
    lacking = np.square(np.minimum(below, above) / special.ndtri(TAIL))
    below, above = _sides(study, squares - variance[:, None])
    # A variance errs by a factor rather than by an amount, so its upper end is taken in logarithms.
    growth = np.minimum(above / np.where(variance > 0, variance, 1), 1)
    above = above * np.where(growth > 0, np.expm1(growth) / np.where(growth > 0, growth, 1), 1)
    low, high = np.sqrt(np.maximum(variance - below, 0)), np.sqrt(variance + above + lacking)
    return np.array([means, (np.sqrt(variance), np.maximum(low - bias, 0), high + bias)])


def _quantiles(
    study: Study, rows: np.ndarray, parts: np.ndarray, shares: list[float]
) -> np.ndarray:
    """Return quantiles with their ends, by Woodruff's method.

    The share of the samples below the true quantile has an interval, and the quantiles at its ends
    bound the true one. For independent samples that share is binomial, whatever the law.
    """
    weights, count = study.weights, len(study.weights)
    order, each = np.argsort(rows, axis=1), np.arange(len(rows))
    reached = np.cumsum(weights[order], axis=1)

    def at(share: np.ndarray | float) -> np.ndarray:
        # Without the slack, round-off in a sum of weights would decide at a share of k / s.
        level = np.broadcast_to(share * (1 - 4 * np.finfo(float).eps * count), len(rows))
        value = rows[each, order[each, (reached[:, :-1] < level[:, None]).sum(axis=1)]]
        return np.where(level <= 0, -np.inf, np.where(level > 1, np.inf, value))

    found = []
    for q in shares:
        value, tail = at(q), min(q, 1 - q)
        under = rows <= value[:, None]
        half = np.maximum(*_sides(study, under - (under @ weights)[:, None]))
        low, high = _binomial_shares(q, study.worth)
        if study.scramblings and tail * min(study.scramblings) >= _BEYOND:
            # Scramblings may agree to the last sample, though each is uncertain by about one.
            half = np.maximum(half, math.sqrt(len(study.scramblings)) / count)
            ends = at(np.maximum(q - half, 1 / count)), at(np.minimum(q + half + 1 / count, 1))
        elif study.worth == count:
            ends = at(low), at(high)
        else:
            ends = at(np.minimum(low, q - half)), at(np.maximum(high, q + half))
        bias = study.bias(tail).reshape(-1)[parts]
        found.append((value, ends[0] - bias, ends[1] + bias))
    return np.array(found)


def _binomial_shares(q: float, worth: float) -> tuple[float, float]:
    """Return the shares at the order statistics that bound a quantile of independent samples."""
    from scipy.stats import binom  # It takes longer to import than this whole package.

    count = round(worth)
    first, last = binom.ppf([TAIL, 1 - TAIL], count, q)
    return first / count, (last + 1) / count


def _assumption(study: Study) -> str:
    count = f"{len(study.weights):,} samples"
    if study.weights.min() < 0:
        return f"From a quadrature rule of {count}."
    if study.scramblings:
        return f"From {count} in {len(study.scramblings)} independent scramblings."
    return f"From {count}, which are assumed to be independent draws."


def _doubts(
    study: Study, std: Estimate, quantiles: dict[float, Estimate], missing: int
) -> list[str]:
    found = []
    if missing:
        found.append(
            f"The output {study.name!r} is NaN or infinite in {missing:,} of the samples, so its "
            "statistics are NaN at those steps. Check its form, and predict with check=True."
        )
    if study.weights.min() < 0:
        found.append(
            "Some weights are negative, as in a sparse grid. Such a rule gives no quantiles, and "
            "its own error is unknown: the intervals hold only the model's. Compare with a finer "
            "rule, or draw the samples with Inputs."
        )
    elif np.isinf(std.high).any():
        found.append("One sample gives no interval. Solve more.")
    for q, own in quantiles.items():
        if np.isinf(own.low).any() or np.isinf(own.high).any():
            needed = math.ceil(math.log(TAIL) / math.log1p(-min(q, 1 - q)))
            found.append(
                f"There are too few samples for the quantile {q:g} of {study.name!r}, so its "
                f"interval is open at one end. That takes at least {needed:,} of equal weight: "
                "solve or predict more, or ask probability for the chance of passing a limit."
            )
    return found
