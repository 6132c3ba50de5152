"""Checks a row solve against the whole equations, and names the samples that the basis lacks.

A whole residual costs far less than a full solve, so many samples are screened by theirs. Two of
them, the worst and a random one, are solved in full. That gives the error for a size of residual.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import portion, stack, total
from dolfinx_tdbcur.stepping.sweep import Frame, Sweep
from dolfinx_tdbcur.stepping.timeline import Plan

_SKETCH = 96


class Watchlist:
    """Which samples to screen in each step: the extremes of each parameter, and others in turn.

    Args:
        parameters: (s, d).
        count: How many to screen in a step. None screens all of up to 512 samples, else 256.
        seed: The seed of their order.
    """

    def __init__(self, parameters: np.ndarray, count: int | None, seed: int) -> None:
        samples = len(parameters)
        self.count = min(samples, (samples if samples <= 512 else 256) if count is None else count)
        self._order = np.random.default_rng([seed, 0]).permutation(samples)
        ends = [parameters.argmin(axis=0), parameters.argmax(axis=0)]
        self._extremes = np.unique(np.concatenate(ends))

    def at(self, turn: int) -> np.ndarray:
        """Return whether each sample is screened at a turn."""
        watch = np.zeros(len(self._order), dtype=bool)
        extremes = min(len(self._extremes), self.count // 2)
        others = self.count if self.count == len(watch) else self.count - extremes
        for pool, count in ((self._extremes, extremes), (self._order, others)):
            watch[pool.take(np.arange(turn * count, (turn + 1) * count), mode="wrap")] = True
        return watch


@dataclass(frozen=True)
class Screening:
    """The scaled, whole residuals of some samples, summed over the stages.

    Attributes:
        norms: Their norms.
        sketch: A few random combinations of their entries, (_SKETCH, samples).
    """

    norms: np.ndarray
    sketch: np.ndarray

    def lacking(self, known: np.ndarray, reduction: float, most: int) -> np.ndarray:
        """Return the fewest samples whose residuals explain the others', up to `reduction`.

        Args:
            known: The positions of the samples that are already solved.
            reduction: The share of the residuals' norm that may be left.
            most: The most samples to return.
        """
        span = scipy.linalg.orth(self.sketch[:, known])
        rest = self.sketch - span @ (span.T @ self.sketch)
        triangle, order = scipy.linalg.qr(rest, mode="r", pivoting=True)
        left = np.sqrt(np.cumsum(np.sum(triangle**2, axis=1)[::-1]))
        count = np.count_nonzero(left > reduction * np.linalg.norm(self.sketch))
        return np.setdiff1d(order[: min(count, most)], known)


def screen(model: Model, plan: Plan, frame: Frame, gains: np.ndarray, swept: Sweep) -> Screening:
    """Assemble the whole residual of the samples that a sweep watched."""
    layout, space = model.layout, model.space
    rows = model.all_rows(frame.vectors, frame.size, plan.data)
    mine = np.arange(len(swept.watched))[portion(layout.across, len(swept.watched))]
    random = np.random.default_rng(layout.within.rank)
    found = np.zeros((len(mine), 1 + _SKETCH))
    for number, stage in enumerate(plan.method.stages):
        # Each DOF goes, with a random sign, into one random entry of the sketch.
        signed = gains * random.choice([-1.0, 1.0], space.owned)
        entries = (signed, random.integers(_SKETCH, size=space.owned), np.arange(space.owned + 1))
        sketcher = scipy.sparse.csc_matrix(entries, shape=(_SKETCH, space.owned))
        for start in range(0, len(mine), rows.block):
            block = slice(start, start + rows.block)
            samples, stages = swept.watched[mine[block]], swept.stages[:, :, mine[block]]
            past = frame.past(stage, samples, frame.states(samples)[0], list(stages))
            with np.errstate(all="ignore"):
                residual = rows.residual(number, samples, past, stages[number])
                found[block, 1:] += (sketcher @ residual).T
                found[block, 0] += gains**2 @ np.square(residual, out=residual)
    found = stack(layout.across, total(layout.within, found))
    return Screening(np.sqrt(found[:, 0]), np.ascontiguousarray(found[:, 1:].T))
