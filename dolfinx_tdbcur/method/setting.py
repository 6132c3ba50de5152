"""What stays the same in all the steps of a run."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.selection import spread_out
from dolfinx_tdbcur.method.control import Control, RankBand, control_for
from dolfinx_tdbcur.method.norm import importance

_ALL = 512  # Up to so many samples, all are screened in each step.
_USUAL = 256  # Of more, up to so many,
_SHARE = 0.1  # as far as this share of the other work allows;
_LEAST = (16, 32)  # but so many in any case, in a long window and in a short one.
_KIN = 4  # The samples that an extreme stands for.
_CORNERS = 12  # Samples that are far out in several parameters at once, and count as extremes.


class Watchlist:
    """Which samples to screen in each step: the extremes of each parameter, and others in turn.

    Args:
        parameters: (s, d), standardised.
        count: How many to screen in a step. None leaves it to the cost.
        seed: The seed of their order.
    """

    def __init__(self, parameters: np.ndarray, count: int | None, seed: int) -> None:
        self._given, samples = count is not None or len(parameters) <= _ALL, len(parameters)
        self.count = min(samples, (samples if self._given else _USUAL) if count is None else count)
        self._order = np.random.default_rng([seed, 0]).permutation(samples)
        ends = [parameters.argmin(axis=0), parameters.argmax(axis=0)]
        if samples > self.count and parameters.shape[1] > 1:
            ends.append(spread_out(parameters, np.zeros(0, dtype=int), _CORNERS))
        self._extremes = np.unique(np.concatenate(ends))

    def affordable(self, count: float, steps: int) -> int:
        """Return how many to screen in each of some steps, if `count` would double their work."""
        least = np.clip(_USUAL / steps, *_LEAST)
        return self.count if self._given else int(np.clip(_SHARE * count, least, self.count))

    def shares(self, samples: np.ndarray) -> np.ndarray:
        """Return the share of all samples that each screened one stands for.

        An extreme was not drawn by chance, and stands for a few like it.
        """
        even = np.full(len(samples), 1 / max(len(samples), 1))
        shares = np.where(
            np.isin(samples, self._extremes), np.minimum(even, _KIN / len(self._order)), even
        )
        return shares / (shares.sum() or 1)

    def at(self, turn: int, count: int | None = None) -> np.ndarray:
        """Return whether each sample is screened at a turn, if at most `count` are."""
        watch, count = np.zeros(len(self._order), dtype=bool), min(count or self.count, self.count)
        extremes = min(len(self._extremes), count // 2)
        others = count if count == len(watch) else count - extremes
        for pool, size in ((self._extremes, extremes), (self._order, others)):
            watch[pool.take(np.arange(turn * size, (turn + 1) * size), mode="wrap")] = True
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
        standardised: The parameters (s, d), each with mean 0 and variance 1,
        scale: after subtracting the first row of this, and dividing by the second.
        watchlist: The samples to screen.
        keep: The number of states that the scheme reads.
        width: The entries of the history for each: 2 with a rate, else 1.
    """

    model: Model
    options: LowRankOptions
    control: Control
    weights: np.ndarray
    shares: np.ndarray
    standardised: np.ndarray
    scale: np.ndarray
    watchlist: Watchlist
    keep: int
    width: int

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


def standard_scale(parameters: np.ndarray) -> np.ndarray:
    """Return the mean and the deviation of each parameter; the latter is 1 for a constant one."""
    deviation = parameters.std(axis=0)
    return np.array([parameters.mean(axis=0), np.where(deviation > 0, deviation, 1)])


def setting_for(
    model: Model, weights: np.ndarray, options: LowRankOptions, steps: int, keep: int, width: int
) -> Setting:
    """Return the setting of a run of about so many steps."""
    scale = standard_scale(model.parameters)
    standardised = (model.parameters - scale[0]) / scale[1]
    control = control_for(options.tol, options.rank, options.max_rank, steps, width > 1)
    watchlist = Watchlist(standardised, options.screen, options.seed)
    shares = importance(weights)
    return Setting(
        model, options, control, weights, shares, standardised, scale, watchlist, keep, width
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
