"""Counts the samples that pass a limit, so that the model's error cannot bias the count.

This is the hybrid method of Li and Xiu (2010): the model decides the samples that are far from the
limit, and full solves decide those within a band around it. The band is not taken from the run's
tolerance, which says little about a far tail. It is a multiple of the largest error that the full
solves show there, and so it widens until they show no larger one.
"""

from __future__ import annotations

import numpy as np

from dolfinx_tdbcur.answers.estimate import Estimate, binomial, effective_count, sides
from dolfinx_tdbcur.answers.event import nearest
from dolfinx_tdbcur.answers.rare.search import NEGLIGIBLE, Margins
from dolfinx_tdbcur.answers.study import SAFETY

_PROBES = 16  # So many samples nearest to the limit are solved in full, and so many by chance.
_AT_ONCE = 32  # Full solves between two looks at the band and at the budget.
_LIGHT = 0.02  # Of the error that is allowed, the weight of the samples that are left undecided.
_TOP = 0.1  # Where hardly any sample passes, this share with the largest margins bounds the event.
_FEW_HITS = 10  # Student's interval needs at least so many effective samples that pass.


class Tally:
    """Independent samples of one density, in the order in which they were drawn.

    Args:
        exact: Gives margins by full solves.
        rtol: The relative error that is allowed.
        random: The generator.
        band: The least band.

    Attributes:
        points: The samples, (s, d).
        ratios: Their likelihood ratios.
        margins: Their margins, (limits, s): by a full solve if there was one, else by the model.
        band: The distance from the limit within which the model is not believed.
        exhausted: The budget of full solves has cut the samples short.
    """

    def __init__(
        self, exact: Margins, rtol: float, random: np.random.Generator, band: float = 0.0
    ) -> None:
        self._exact, self._rtol, self._random = exact, rtol, random
        self.points, self.margins, self.ratios = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0)
        self._solved = np.zeros(0, dtype=bool)
        self.band, self.exhausted = band, False

    def __len__(self) -> int:
        return len(self.ratios)

    def add(self, points: np.ndarray, ratios: np.ndarray, margins: np.ndarray, budget: int) -> None:
        """Take in more samples, and decide those in the band by about `budget` full solves."""
        first, reached = not len(self), max(len(self), 2)
        self.points = points if first else np.vstack([self.points, points])
        self.margins = margins.copy() if first else np.hstack([self.margins, margins])
        self.ratios = np.append(self.ratios, ratios)
        self._solved = np.append(self._solved, np.zeros(len(points), dtype=bool))
        if first:
            budget -= self._probe()
        while len(due := np.flatnonzero(self._in_band() & ~self._light())):
            if budget <= 0:  # The samples up to the last one that was decided are a fair draw too.
                self._keep(max(reached, due[0]))
                return
            budget -= self._solve(due := due[:_AT_ONCE])
            reached = max(reached, due[-1] + 1)

    def _keep(self, count: int) -> None:
        self.points, self.margins = self.points[:count], self.margins[:, :count]
        self.ratios, self._solved, self.exhausted = self.ratios[:count], self._solved[:count], True

    def _in_band(self) -> np.ndarray:
        return ~self._solved & ~(np.abs(nearest(self.margins)) >= self.band)

    def _light(self) -> np.ndarray:
        """Tell which samples weigh too little to matter, as those do that lie farthest out."""
        allowed = _LIGHT * self._rtol * max(self.value, NEGLIGIBLE) * len(self)
        ranked = np.sort(self.ratios)
        count = int(np.searchsorted(np.cumsum(ranked), allowed))
        return self.ratios < ranked[min(count, len(self) - 1)]

    def _probe(self) -> int:
        """Measure the model's error at the limit, and elsewhere. Return the number of solves."""
        candidates = np.flatnonzero(~self._light())
        ranked = candidates[np.argsort(np.abs(nearest(self.margins))[candidates], kind="stable")]
        near, others = ranked[:_PROBES], self._random.permutation(ranked[_PROBES:])[:_PROBES]
        return self._solve(near) + self._solve(others, far=True)

    def _solve(self, samples: np.ndarray, *, far: bool = False) -> int:
        """Decide samples in full, and widen the band to their errors. Return their number."""
        if not len(samples):
            return 0
        before = nearest(self.margins[:, samples])
        self.margins[:, samples], self._solved[samples] = self._exact(self.points[samples]), True
        with np.errstate(invalid="ignore"):
            reach = SAFETY * np.abs(nearest(self.margins[:, samples]) - before)
        # Far from the limit, an error matters only if it comes near to changing the side.
        counted = np.isfinite(reach) & (reach > far * np.abs(np.nan_to_num(before)))
        self.band = max(self.band, reach[counted].max(initial=0))
        return len(samples)

    @property
    def hits(self) -> np.ndarray:
        """Whether each sample passes a limit."""
        return nearest(self.margins) > 0

    @property
    def value(self) -> float:
        """The estimate, `mean(ratio * hit)`. The ratios are not scaled to sum to one."""
        return min(float(np.mean(self.ratios * self.hits)), 1.0)

    @property
    def unsolvable(self) -> np.ndarray:
        """Whether each sample's full solve has failed."""
        return self._solved & np.isnan(nearest(self.margins))

    def ends(self, chosen: np.ndarray) -> tuple[float, float]:
        """Return the interval of sampling for the probability of some of the samples."""
        if (self.ratios == 1).all():
            return binomial(float(chosen.mean()), len(self))
        terms = self.ratios * chosen / len(self)
        below, above = sides(terms - terms.mean())
        return max(float(terms.sum() - below), 0.0), min(float(terms.sum() + above), 1.0)

    def estimate(self) -> Estimate:
        """Return the probability. Undecided samples count for one end, and not for the other."""
        hits, margins = self.hits, nearest(self.margins)
        undecided = self._in_band() | self.unsolvable | (self._light() & ~self._solved)
        low, high = self.ends(hits & ~undecided)[0], self.ends(hits | undecided)[1]
        if effective_count(self.ratios[hits]) < _FEW_HITS and not (self.ratios == 1).all():
            ranked = np.sort(np.where(np.isnan(margins), -np.inf, margins))
            top = margins >= ranked[int((1 - _TOP) * len(ranked))] - self.band
            high = max(high, self.ends(hits | undecided | top)[1])
        return Estimate(self.value, min(low, self.value), max(high, self.value))
