"""What stays the same in all the steps of a run."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.model import Model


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
class Setting:
    """The problem and the options of a run.

    Attributes:
        model: The PDE.
        weights: The weights of the samples.
        shares: The importance of each sample in the norm.
        standardised: The parameters (s, d), each with mean 0 and variance 1.
        watchlist: The samples to screen.
        published: Follow the paper's Algorithm 1, with none of the refinements.
        oversampling: The paper's e.
        limit: The highest rank.
        strict: Stop as soon as that proves too low, rather than go on at it.
    """

    model: Model
    weights: np.ndarray
    shares: np.ndarray
    standardised: np.ndarray
    watchlist: Watchlist
    published: bool
    oversampling: int
    limit: int
    strict: bool

    @property
    def most_columns(self) -> int:
        """The most columns that an audit may lead to."""
        return int(1.5 * self.limit) + 8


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
