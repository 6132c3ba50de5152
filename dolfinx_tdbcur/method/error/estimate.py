"""The error estimate, as pure functions of an indicator and of a few true errors.

All errors are relative to what is allowed. The run, a prediction and the initial data share this.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from dolfinx_tdbcur.method.error.budget import POD, WORST
from dolfinx_tdbcur.method.error.norms import ABSENT, rms

DUALS = 24
"""Random dual solutions. They give a norm to about 15%, and can tell as many errors apart."""

DOUBT = 2.0
"""How far a few samples may plausibly misstate the error of all."""

_NEGLIGIBLE = 0.03  # Errors this small may be those of the solvers, and calibrate nothing.


def bounded(errors: np.ndarray) -> np.ndarray:
    """Return errors with a huge one for each that is not finite."""
    return np.fmin(errors, 1 / ABSENT)


@dataclass(frozen=True)
class Indicator:
    """The errors of some samples, up to a common factor.

    Attributes:
        samples: The samples, ascending.
        values: The indicator of each.
        gains: The factor by which its own Jacobian has raised that.
        sketch: Random combinations of its error, (., samples).
        round: The round of the check in which it stood out, or 0 if it was drawn by chance.
    """

    samples: np.ndarray
    values: np.ndarray
    gains: np.ndarray
    sketch: np.ndarray
    round: np.ndarray

    @classmethod
    def of(
        cls,
        samples: np.ndarray,
        values: np.ndarray,
        gains: np.ndarray | None = None,
        sketch: np.ndarray | None = None,
    ) -> Indicator:
        """Return the indicator of samples that were drawn by chance."""
        none = np.zeros(len(samples), dtype=int)
        values = bounded(values)
        sketch = np.zeros((0, len(samples))) if sketch is None else sketch
        sketch = np.where(values < 1 / ABSENT, sketch, 0)
        return cls(samples, values, none + 1.0 if gains is None else gains, sketch, none)

    def marked(self, candidates: np.ndarray, number: int) -> Indicator:
        """Return it with some samples as the candidates of a round."""
        return replace(self, round=np.where(np.isin(self.samples, candidates), number, self.round))

    def joined(self, other: Indicator) -> Indicator:
        """Return the samples of both. One that is in both keeps its larger value."""
        rows = max(len(self.sketch), len(other.sketch))
        both = [
            replace(one, sketch=np.pad(one.sketch, ((0, rows - len(one.sketch)), (0, 0))))
            for one in (self, other)
        ]
        parts = [np.hstack(pair) for pair in zip(*(vars(x).values() for x in both), strict=True)]
        order = np.argsort(-parts[1], kind="stable")
        kept = order[np.unique(parts[0][order], return_index=True)[1]]
        return Indicator(*(part[..., kept] for part in parts))

    def picks(self, random: np.random.Generator, worst: int, others: int) -> tuple[np.ndarray, ...]:
        """Return the samples to calibrate on: the worst ones, and some of those drawn by chance."""
        (finite,) = np.nonzero(self.values < 1 / ABSENT)
        top, rest = np.split(finite[np.argsort(-self.values[finite], kind="stable")], [worst])
        rest = random.permutation(np.sort(rest))
        rest = rest[np.argsort(self.round[rest] > 0, kind="stable")]
        return self.samples[top], self.samples[rest[:others]]


@dataclass(frozen=True)
class Calibration:
    """Samples that were solved both by the model and in full.

    Attributes:
        samples: The samples.
        values: Their indicators,
        gains: and the factors of their own Jacobians in those.
        by_chance: Whether each was drawn by chance.
        parts: Their true errors, (., samples), in each field and output at each step.
        earlier: The effectivity of the model before, which stands until there are samples.
    """

    samples: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    gains: np.ndarray = field(default_factory=lambda: np.zeros(0))
    by_chance: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    parts: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))
    earlier: float = 1.0

    def added(
        self, indicator: Indicator, worst: np.ndarray, others: np.ndarray, parts: np.ndarray
    ) -> Calibration:
        """Return it with some `picks` of an indicator, given their errors."""
        samples = np.append(worst, others)
        places = np.searchsorted(indicator.samples, samples)
        return Calibration(
            np.append(self.samples, samples),
            np.append(self.values, indicator.values[places]),
            np.append(self.gains, indicator.gains[places]),
            np.append(self.by_chance, np.isin(samples, others)),
            np.hstack([self.parts.reshape(len(parts), len(self.samples)), bounded(parts)]),
        )

    @property
    def errors(self) -> np.ndarray:
        """The worst error of each sample."""
        return self.parts.max(axis=0)

    @property
    def effectivity(self) -> float:
        """The error for an indicator of one. It is one, unless the samples show otherwise."""
        if not len(self.samples):
            return self.earlier
        # No sample is to decide it alone, and a gain is sharp in one and far too high in the next.
        weights = 1 / np.maximum(self.values / WORST, 1) / self.gains**2
        errors, values = (np.linalg.norm(a * weights) for a in (self.errors, self.values))
        return float((errors + _NEGLIGIBLE) / (values + _NEGLIGIBLE))

    @property
    def profile(self) -> np.ndarray:
        """The share that each part has of the worst error."""
        weights = 1 / np.maximum(self.errors / WORST, 1)
        return rms(self.parts * weights) / (rms(self.errors * weights) + ABSENT)


@dataclass(frozen=True)
class Estimate:
    """The estimated errors of some samples, which stand for all.

    Attributes:
        samples: The samples.
        errors: The error of each.
        counts: The number of samples that each stands for, itself included.
        solved: Whether its error is the true one.
        round: See `Indicator`.
        sketch: Likewise.
        population: The number of all samples.
    """

    samples: np.ndarray
    errors: np.ndarray
    counts: np.ndarray
    solved: np.ndarray
    round: np.ndarray
    sketch: np.ndarray
    population: int

    def mean(self, without: np.ndarray | None = None) -> float:
        """Return the root mean square over all samples, if some of these are solved in full."""
        counts = self.counts - (0 if without is None else np.isin(self.samples, without))
        return float(np.sqrt(counts @ self.errors**2 / self.population))

    @property
    def excess(self) -> float:
        """The error over what is allowed: in the mean square, or in the worst sample."""
        return max(self.mean(), float(self.errors.max(initial=0)) / WORST)

    def outliers(self, limit: float) -> np.ndarray | None:
        """Return the fewest samples, the worst first, without which the mean is within a limit.

        There may be no such set, if they stand for others that were not checked.
        """
        order = np.argsort(-self.errors, kind="stable")
        squares, counts = self.errors[order] ** 2, self.counts[order]
        rest = np.append(np.cumsum((counts * squares)[::-1])[::-1], 0)
        rest[1:] += np.cumsum((counts - 1) * squares)
        enough = rest <= limit**2 * self.population
        enough[: np.count_nonzero(self.errors > WORST)] = False
        return self.samples[order[: enough.argmax()]] if enough.any() else None

    def enrichment(self, more: int, least: int, most: int, groups: int) -> np.ndarray:
        """Return the samples that are to join the basis, in whole rounds for some groups of ranks.

        They are the pivots of a QR factorisation of the sketch: the fewest whose errors explain
        those of the others, as far as is needed. Then come `more` of the worst, or enough to be
        `least` in all.
        """
        worst = np.argsort(-self.errors, kind="stable")
        chosen = worst[self.errors[worst] >= 1 / ABSENT] if self.sketch.any() else worst
        if not len(chosen):
            sketch = self.sketch / np.abs(self.sketch).max()
            span = np.linalg.qr(sketch[:, self.solved & sketch.any(axis=0)])[0]
            rest = sketch - span @ (span.T @ sketch)
            triangle, order = scipy.linalg.qr(rest, mode="r", pivoting=True)
            left = np.sqrt(np.cumsum(np.sum(triangle**2, axis=1)[::-1]))
            chosen = order[
                : np.count_nonzero(left > 2 * POD / self.excess * np.linalg.norm(sketch))
            ]
        count = max(int(np.count_nonzero(~self.solved[chosen])) + more, least)
        chosen = np.append(chosen, worst[~np.isin(worst, chosen)])
        count = min(count + -count % groups, most - most % groups or most)
        return self.samples[chosen[~self.solved[chosen]][:count]]


def estimate(
    indicator: Indicator, calibration: Calibration, population: int, exact: int = 0
) -> Estimate:
    """Return the errors `effectivity * indicator`, or the true ones where those are known.

    Args:
        indicator: The indicator.
        calibration: The samples that were solved in full to find the effectivity.
        population: The number of all samples,
        exact: and of those that are neither approximated nor among the others.
    """
    indicator = indicator.joined(Indicator.of(calibration.samples, 0 * calibration.values))
    effectivity, true = calibration.effectivity, calibration.errors
    errors = effectivity * indicator.values
    # A sample that was drawn by chance may show an error that no residual did.
    unseen = true * (true > DOUBT * effectivity * calibration.values)
    errors = np.maximum(errors, rms(unseen[calibration.by_chance]) / DOUBT)
    errors[np.searchsorted(indicator.samples, calibration.samples)] = true
    drawn = (indicator.round == 0) | indicator.round.all()
    unchecked = max(population - exact - len(errors), 0)
    return Estimate(
        samples=indicator.samples,
        errors=bounded(errors),
        counts=1 + drawn * unchecked / max(drawn.sum(), 1),
        solved=np.isin(indicator.samples, calibration.samples),
        round=indicator.round,
        sketch=indicator.sketch,
        population=population,
    )
