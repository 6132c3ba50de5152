"""What stays the same in all the steps of a run."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.method.control import Control, RankBand, control_for
from dolfinx_tdbcur.method.norm import importance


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
class LowRankOptions:
    """The checked arguments of `solve` that steer the method."""

    rank: int | RankBand | None
    tol: float | None
    max_rank: int | None
    witnesses: int
    screen: int | None
    seed: int
    algorithm: str
    oversampling: int


@dataclass(frozen=True)
class Setting:
    """The problem and the options of a run.

    Attributes:
        model: The PDE.
        options: The user's options.
        control: Sets the rank and the targets.
        weights: The weights of the samples.
        shares: The importance of each sample in the norm.
        standardised: The parameters (s, d), each with mean 0 and variance 1.
        watchlist: The samples to screen.
        keep: The number of states that the scheme reads.
    """

    model: Model
    options: LowRankOptions
    control: Control
    weights: np.ndarray
    shares: np.ndarray
    standardised: np.ndarray
    watchlist: Watchlist
    keep: int

    @property
    def limit(self) -> int:
        """The highest rank."""
        return self.control.limit

    @property
    def strict(self) -> bool:
        """Whether to stop as soon as that proves too low, rather than go on at it."""
        return self.options.max_rank is None and not isinstance(self.options.rank, int)

    @property
    def most_columns(self) -> int:
        """The most columns that an audit may lead to."""
        return int(1.5 * self.limit) + 8


def setting_for(
    model: Model, weights: np.ndarray, options: LowRankOptions, steps: int, keep: int
) -> Setting:
    """Return the setting of a run of some steps."""
    standardised = model.parameters - model.parameters.mean(axis=0)
    deviation = standardised.std(axis=0)
    standardised /= np.where(deviation > 0, deviation, 1)
    control = control_for(options.tol, options.rank, options.max_rank, steps)
    watchlist = Watchlist(model.parameters, options.screen, options.seed)
    return Setting(
        model, options, control, weights, importance(weights), standardised, watchlist, keep
    )


class Clock:
    """Wall time by part."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, part: str) -> Iterator[None]:
        """Add the time of a block to a part."""
        start = time.perf_counter()
        yield
        self.seconds[part] += time.perf_counter() - start
