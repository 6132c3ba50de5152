"""Finds where a rare event occurs, by the multilevel cross-entropy method.

Each round takes the samples with the largest margins as an easier event, fits a density to those,
and draws from it, until enough samples pass the limit itself. The samples of all rounds count, with
their likelihood ratios to the mixture of all the rounds' densities.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dolfinx_tdbcur.answers.event import nearest
from dolfinx_tdbcur.answers.rare.mixture import Mixture, fit
from dolfinx_tdbcur.answers.study import SAFETY

Margins = Callable[[np.ndarray], np.ndarray]
"""From independent normals (s, d) to their margins to each limit, (limits, s)."""

NEGLIGIBLE = 1e-9
"""A probability below this is bounded, and not pursued."""

_ROUNDS = 12  # Each lowers the probability some ten times, so these reach NEGLIGIBLE.
_STALLS = 3  # Rounds without a higher level, after which the margin is taken to be flat.
_LEAST, _MOST = 50, 300  # The effective samples of a level: two a dimension, within these bounds.
_ROUND = 10  # The samples of a round, over those.
_ON_AXIS = 6  # The samples with which the first round looks at each tail of each input.
_CHECKED = 16  # The samples with the largest residuals that are solved in full,
_MATTERS = 1e-3  # among those that have at least this share of the probability.
_KEPT = 4000  # Of each limit, the samples at hand that are nearest; the rest cannot be in a level.
_WIDE = 0.2  # The share of a round that looks in all directions, for causes not yet known,
_WIDE_AT_END = 0.1  # and that share in the final density.


class Search:
    """The samples that have been evaluated so far. It begins with a round in all directions.

    Args:
        normals: The samples at hand, (s, d), which have the inputs' own law,
        margins: and their margins.
        evaluate: Gives those of new samples through the model, and the residuals that it leaves.
        random: The generator.
    """

    def __init__(
        self,
        normals: np.ndarray,
        margins: np.ndarray,
        evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        random: np.random.Generator,
    ) -> None:
        self._evaluate, self._random, dimension = evaluate, random, normals.shape[1]
        kept = np.unique(np.argsort(-margins, axis=1)[:, :_KEPT])
        self._points, self._margins = normals[kept], margins[:, kept]
        self._residuals, self._missed = np.zeros(len(kept)), kept[:0]
        self._densities, self._counts = [Mixture.standard(dimension)], [len(normals)]
        self._on_axes = Mixture.on_axes(dimension)
        self._wide = Mixture.blend([Mixture.wide(dimension), self._on_axes], [1, 1])
        self._enough = int(np.clip(2 * dimension, _LEAST, _MOST))
        self._draw(self._wide, max(_ROUND * _LEAST, 4 * _ON_AXIS * dimension))

    def _draw(self, density: Mixture, count: int) -> None:
        points = density.draw(count, self._random)
        self.add(density, points, *self._evaluate(points))

    def add(
        self, density: Mixture, points: np.ndarray, margins: np.ndarray, residuals: np.ndarray
    ) -> None:
        """Take in the samples of a density."""
        self._densities.append(density)
        self._counts.append(len(points))
        self._points = np.vstack([self._points, points])
        self._margins = np.hstack([self._margins, margins])
        self._residuals = np.append(self._residuals, residuals)

    def _weights(self) -> np.ndarray:
        """Return each sample's part in a probability."""
        pooled = Mixture.blend(self._densities, self._counts)
        return np.maximum(pooled.ratios(self._points) / sum(self._counts), 1e-150)

    def _level(self, margins: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the samples of the highest level, up to the limit, that has enough of them."""
        known = np.flatnonzero(~np.isnan(margins))
        order = known[np.argsort(-margins[known], kind="stable")]
        ranked, own = margins[order], weights[order]
        worth = np.square(np.cumsum(own)) / np.cumsum(np.square(own))
        # A level ends between two different margins, and holds all the samples that pass.
        ends = np.flatnonzero((ranked[:-1] > ranked[1:]) & (ranked[1:] <= 0))
        if not len(ends):
            return order[ranked > 0]
        sound = ends[worth[ends] >= self._enough]
        return order[: 1 + (sound[0] if len(sound) else ends[worth[ends].argmax()])]

    def climb(self) -> None:
        """Draw rounds of samples, until each limit is reached or proves out of reach."""
        for limit in range(len(self._margins)):
            highest, stalls = -np.inf, 0
            for _ in range(_ROUNDS):
                weights, margins = self._weights(), self._margins[limit]
                level = self._level(margins, weights)
                height = margins[level].min() if len(level) else -np.inf
                stalls, highest = 0 if height > highest else stalls + 1, max(height, highest)
                settled = len(level) >= self._enough and (
                    height > 0 or weights[level].sum() < NEGLIGIBLE
                )
                if settled or stalls >= _STALLS:
                    break
                parts = [self._fit(level, weights)] if len(level) else [self._wide]
                # A cause that shows only near the limit has no weight in a lower level.
                passing = np.flatnonzero(margins > 0)
                if 0 < len(passing) < len(level):
                    parts.append(self._fit(passing, weights))
                found = Mixture.blend(parts, [2, 1][: len(parts)])
                self._draw(
                    Mixture.blend([found, self._wide], [1 - _WIDE, _WIDE]), _ROUND * self._enough
                )

    def _fit(self, samples: np.ndarray, weights: np.ndarray) -> Mixture:
        return fit(self._points[samples], weights[samples], self._on_axes, self._random)

    def check(self, exact: Margins) -> float:
        """Solve in full the samples that the model serves worst, as it may be blind to a cause.

        Returns:
            The distance from the limit within which the model has proved unfit to decide.
        """
        weights, before = self._weights(), nearest(self._margins)
        least = _MATTERS * max(weights[before > 0].sum(), NEGLIGIBLE)
        candidates = np.flatnonzero((weights >= least) & (self._residuals > 0) & ~np.isnan(before))
        if not len(worst := candidates[np.argsort(-self._residuals[candidates])[:_CHECKED]]):
            return 0.0
        self._margins[:, worst] = exact(self._points[worst])
        before, after = before[worst], nearest(self._margins[:, worst])
        wrong = ((before > 0) != (after > 0)) & np.isfinite(after)
        self._missed = worst[wrong & (after > 0)]
        return SAFETY * float(np.abs(before[wrong]).max(initial=0))

    def density(self) -> Mixture:
        """Return the density from which to estimate the probability."""
        weights = self._weights()
        levels = [self._level(margins, weights) for margins in self._margins]
        # Samples that the model cannot solve may turn out to pass, as those did that it missed.
        levels += [np.flatnonzero(np.isnan(self._margins).any(axis=0)), self._missed]
        if not (levels := [level for level in levels if len(level)]):
            return self._wide
        fits = [self._fit(level, weights) for level in levels]
        # The roots give a lesser limit more than its share, as `fit` does a lesser cause.
        amounts = np.sqrt([weights[level].sum() for level in levels])
        found = Mixture.blend(fits, list(amounts))
        return Mixture.blend([found, self._wide], [1 - _WIDE_AT_END, _WIDE_AT_END])
