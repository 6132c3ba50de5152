"""Estimates the probability of an event to a relative error, through the kept model."""

from __future__ import annotations

import math

import numpy as np

from dolfinx_tdbcur.answers.estimate import Estimate, binomial, effective_count
from dolfinx_tdbcur.answers.event import Event, nearest
from dolfinx_tdbcur.answers.rare.mixture import Mixture
from dolfinx_tdbcur.answers.rare.search import NEGLIGIBLE, Search
from dolfinx_tdbcur.answers.rare.tally import Tally
from dolfinx_tdbcur.answers.study import Solver, Study

BEYOND_REACH = 10 * NEGLIGIBLE
"""A probability that is surely below this is an answer, whatever its relative error."""

_FIRST = 1000  # Samples that show a density's variance well enough to plan the rest.
_GROWTH = 4  # The most by which the samples are multiplied at once.
# Of rtol, the part for sampling; the rest is for the samples that are left undecided.
_SAMPLING = 0.95
_HITS = 50  # Effective samples that pass, below which their variance is not believed.
# A half-space at 1e-6 needs about 20 / rtol^2 samples from a good density. The budgets are so many
# over rtol^2, for the model and for full solves,
_BUDGET, _FULL_BUDGET = 600, 10
_LOOSEST = 0.1  # and no less than at this rtol.
_POOR = 25  # A density whose samples have a relative variance above this is fitted again,
_REFITS = 3  # so many times at most.


class Sampler:
    """Importance sampling of one event. Collective.

    Attributes:
        reduced_solves: The samples that were taken through the model,
        full_solves: and those that were solved in full.
        causes: Why the error is larger than was asked for, with the remedy.
    """

    def __init__(self, study: Study, event: Event, solver: Solver, rtol: float) -> None:
        assert study.sampling is not None
        self._study, self._event, self._solver, self._rtol = study, event, solver, rtol
        self._sampling, self._random = study.sampling, study.random(1)
        self._budget, self._full_budget = (
            round(own / min(rtol, _LOOSEST) ** 2) for own in (_BUDGET, _FULL_BUDGET)
        )
        self.reduced_solves, self.full_solves, self.causes = 0, 0, list[str]()

    def _margins(self, normals: np.ndarray, *, in_full: bool) -> tuple[np.ndarray, np.ndarray]:
        margins, residuals = [], []
        for block in np.array_split(normals, math.ceil(len(normals) / self._study.at_once)):
            values, own = self._solver(self._sampling.law.values(block), in_full=in_full)
            margins.append(self._event.margins(values))
            residuals.append(own)
        return np.hstack(margins), np.hstack(residuals)

    def _reduced(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.reduced_solves += len(normals)
        return self._margins(normals, in_full=False)

    def _exact(self, normals: np.ndarray) -> np.ndarray:
        self.full_solves += len(normals)
        return self._margins(normals, in_full=True)[0]

    def _shortfall(self, tally: Tally) -> float:
        """Return the factor by which the samples should be more. Up to one, they are enough."""
        value, (low, high) = tally.value, tally.ends(tally.hits)
        if not value:
            return math.inf
        factor = (max(value - low, high - value) / (_SAMPLING * self._rtol * value)) ** 2
        return max(factor, _HITS / effective_count(tally.ratios[tally.hits]))

    def estimate(self) -> Estimate:
        """Return the probability."""
        normals = self._sampling.independent_normals()
        margins, count = self._event.margins(self._study.values), len(normals)
        share = float(np.mean(nearest(margins) > 0))
        if np.abs(np.subtract(binomial(share, count), share)).max() <= self._rtol * share:
            tally = Tally(self._exact, self._rtol, self._random)
            tally.add(normals, np.ones(count), margins, self._full_budget)
            if self._shortfall(tally) <= 1 or tally.exhausted:
                return self._result(tally)
            if len(tally) == count:
                margins = tally.margins
        if share > 0.5:  # The inputs' own law is then as good a density as any.
            return self._result(self._sample(Mixture.standard(normals.shape[1]), 0.0, refit=False))
        search = Search(normals, margins, self._reduced, self._random)
        search.climb()
        band = search.check(self._exact)
        for attempt in range(_REFITS + 1):
            density = search.density()
            tally = self._sample(density, band, refit=attempt < _REFITS)
            if self._finished(tally):
                break
            search.add(density, tally.points, tally.margins, np.zeros(len(tally)))
            search.climb()
        found = self._result(tally)
        if tally.hits.any():
            return found
        # The samples at hand bound it too, which tells more where the margin is flat.
        possible = ~(nearest(margins) < -tally.band)
        return Estimate(0.0, 0.0, min(found.high, binomial(float(possible.mean()), count)[1]))

    def _finished(self, tally: Tally) -> bool:
        return (
            self._shortfall(tally) <= 1
            or not tally.hits.any()
            or tally.estimate().high < BEYOND_REACH
            or tally.exhausted
            or self.reduced_solves >= self._budget
        )

    def _sample(self, density: Mixture, band: float, *, refit: bool) -> Tally:
        """Draw from a density until the work is finished, or until it proves worth a `refit`."""
        tally, count = Tally(self._exact, self._rtol, self._random, band), _FIRST
        while True:
            points = density.draw(count, self._random)
            ratios, margins = density.ratios(points), self._reduced(points)[0]
            tally.add(points, ratios, margins, self._full_budget - self.full_solves)
            if self._finished(tally):
                return tally
            if refit and len(tally) > _POOR * effective_count(tally.ratios[tally.hits]):
                return tally
            # A tenth more than seems needed saves most further rounds.
            count = math.ceil(len(tally) * (min(1.1 * self._shortfall(tally), _GROWTH) - 1))
            count = min(count, self._budget - self.reduced_solves)

    def _result(self, tally: Tally) -> Estimate:
        """Return the estimate, and note what may have kept it from its tolerance."""
        if len(failed := np.flatnonzero(tally.unsolvable)):
            likeliest = tally.points[failed[[tally.ratios[failed].argmax()]]]
            self.causes.append(
                f"{len(failed):,} samples could not be solved even in full, such as the one with "
                f"{self._sampling.law.described(likeliest)}. They count only for the interval's "
                "upper end. Check that the PDE is well posed in the laws' tails, or truncate those."
            )
        if tally.exhausted:
            self.causes.append(
                f"Near the limit the model errs so much that {self.full_solves:,} full solves did "
                "not settle enough samples. Solve with a smaller tol, or with samples that reach "
                "further into the tails."
            )
        elif self.reduced_solves >= self._budget:
            self.causes.append(
                f"{self.reduced_solves:,} samples did not suffice, as the event is scattered over "
                "the inputs. Ask for its causes one by one, or for one time by at=."
            )
        elif not tally.hits.any():
            self.causes.append(
                "No sample reached the limit, and the output gave no lead towards it. Use an "
                "output that varies gradually with the inputs, or predict more samples."
            )
        return tally.estimate()
