"""Which samples have their whole residual checked, and at which steps.

Some are drawn by chance, and stand for all. The others, the *candidates*, are checked because they
stand out in some way, and stand for themselves.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.lowrank.selection import spread_out

CANDIDATES = 8
"""Those of each kind in the first round of a check. Each further round has twice as many."""

BY_CHANCE = 256
"""The most samples that are drawn for a step. Of up to twice as many, all are checked."""

_FEWEST = 16  # The fewest in a step of a long window; twice as many in a short one.
_SHARE = 0.1  # Of the other work, what those beyond the fewest may take.
_LOOKS = 4  # The steps of a window at which a candidate is checked, besides its own.


def standardise(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return parameters with mean 0 and variance 1, and their means above their deviations."""
    deviation = parameters.std(axis=0)
    scale = np.array([parameters.mean(axis=0), np.where(deviation > 0, deviation, 1)])
    return (parameters - scale[0]) / scale[1], scale


class Schedule:
    """The samples to check in each step: the extremes of the parameters, and others in turn.

    Args:
        parameters: (s, d), standardised.
        count: How many to check in a step. None leaves it to the cost.
        seed: The seed of their order.
    """

    def __init__(self, parameters: np.ndarray, count: int | None, seed: int) -> None:
        samples = len(parameters)
        if count is None and samples <= 2 * BY_CHANCE:
            count = samples
        self._given = count is not None
        self.count = min(samples, BY_CHANCE if count is None else count)
        self._order = np.random.default_rng([seed, 0]).permutation(samples)
        ends = [parameters.argmin(axis=0), parameters.argmax(axis=0)]
        if samples > self.count and parameters.shape[1] > 1:  # Far out in several at once.
            ends.append(spread_out(parameters, np.zeros(0, dtype=int), CANDIDATES))
        self.extremes = np.unique(np.concatenate(ends))

    def affordable(self, count: float, steps: int) -> int:
        """Return how many to check in each of some steps, if `count` would double their work."""
        fewest = np.clip(BY_CHANCE / steps, _FEWEST, 2 * _FEWEST)
        return self.count if self._given else int(np.clip(_SHARE * count, fewest, self.count))

    def at(self, turn: int, count: int | None = None) -> np.ndarray:
        """Return the samples of a turn, ascending: at most `count`."""
        count = min(count or self.count, self.count)
        extremes = min(len(self.extremes), count // 2)
        others = count if count == len(self._order) else count - extremes
        parts = [
            pool.take(np.arange(turn * size, (turn + 1) * size), mode="wrap")
            for pool, size in ((self.extremes, extremes), (self._order, others))
        ]
        return np.union1d(*parts)


@dataclass(frozen=True)
class Ranking:
    """How far each sample stands out in one way, and the step at which it does so most."""

    scores: np.ndarray
    steps: np.ndarray | None = None


def events(
    factors: Iterable[Callable[[int], np.ndarray]], step_of: np.ndarray, count: int
) -> Ranking:
    """Rank samples by the form's factors that depend on neither the place nor the unknown.

    The score is the largest of d^2 / mean(d^2), over the factors and the stages, where d is a
    factor's distance from its mean, or its change since the stage before. So a switch that is on
    in a share q of the samples and stages scores 1 / q, whatever the parameters that decide it.

    Args:
        factors: Each gives its values for all samples, from the number of a stage.
        step_of: The step of each stage.
        count: The number of samples.
    """
    scores, steps = np.zeros(count), np.zeros(count, dtype=int)
    for factor in factors:
        peaks, when = np.zeros((2, count)), np.zeros((2, count), dtype=int)
        means, before = np.zeros(2), None
        for stage, step in enumerate(step_of):
            values = factor(stage)
            if values is not before:  # Else it does not depend on time.
                change = values - (values if before is None else before)
                squares = np.square([values - values.mean(), change])
                when[squares > peaks] = step
                np.maximum(peaks, squares, out=peaks)
                latest, before = squares.mean(axis=1), values
            means += latest
        for peak, step, mean in zip(peaks, when, means / len(step_of), strict=True):
            higher = peak > scores * mean
            scores[higher], steps[higher] = peak[higher] / mean, step[higher]
    return Ranking(scores, steps)


def looks(steps: int) -> int:
    """Return the number of a window's steps at which a candidate is checked."""
    return min(math.ceil(steps / 2), _LOOKS)


def candidates(
    rankings: Sequence[Ranking], count: int, known: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Return the first samples of each ranking that are not `known`, and each with its own steps.

    A pulse ends one step after its last, so the step before the one that stands out is one too.
    """
    samples, own = [np.zeros(0, dtype=int)], list[tuple[int, int]]()
    for ranking in rankings:
        scores = np.nan_to_num(ranking.scores, nan=0.0)
        scores[known] = 0
        best = np.argsort(-scores, kind="stable")[: min(count, np.count_nonzero(scores))]
        samples.append(best)
        for back in (0, 1) if ranking.steps is not None else ():
            own += zip(best.tolist(), (ranking.steps[best] - back).tolist(), strict=True)  # type: ignore[index]
    return np.unique(np.concatenate(samples)), own


def by_step(samples: np.ndarray, own: list[tuple[int, int]], steps: int) -> list[np.ndarray]:
    """Return the samples to check at each step: the given ones at a few, and each at its own."""
    looked = set(np.linspace(steps - 1, 0, looks(steps)).round().tolist())
    grouped = itertools.groupby(sorted(own, key=lambda pair: pair[1]), lambda pair: pair[1])
    listed = {step: np.unique([sample for sample, _ in pairs]) for step, pairs in grouped}
    found = [listed.get(step, samples[:0]) for step in range(steps)]
    return [np.union1d(samples, own) if step in looked else own for step, own in enumerate(found)]
