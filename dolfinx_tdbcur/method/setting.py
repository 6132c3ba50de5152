"""What stays the same in all the steps of a run."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.method.control.memory import Memory
from dolfinx_tdbcur.method.error.candidates import Schedule, standardise
from dolfinx_tdbcur.method.error.norms import norm_weights
from dolfinx_tdbcur.method.error.rank import RankBand, rule_for
from dolfinx_tdbcur.results.outputs import Outputs


@dataclass(frozen=True)
class LowRankOptions:
    """The checked arguments of `solve` that steer the method."""

    rank: int | RankBand | None
    tol: float | None
    output_tol: float | None
    max_rank: int | None
    witnesses: int
    screen: int | None
    seed: int
    algorithm: str
    oversampling: int


class Setting:
    """The problem and the options of a run.

    Args:
        memory: The PDE, with the memory that it may take.
        outputs: What is recorded.
        weights: Those of the samples.
        options: The user's.
        steps: About the number of steps.
        stages: The most in a step.
        keep: The number of states that the scheme reads.
        width: The entries of the history for each: 2 with a rate, else 1.

    Attributes:
        rule: Sets the rank.
        count: The number of samples.
        norm_weights: Their weights in the norms of the error.
        standardised: The parameters (s, d), each with mean 0 and variance 1,
        scale: after subtracting the first row of this, and dividing by the second.
        schedule: The samples whose residuals are checked.
        strict: Stop as soon as the limit on the rank proves too low, rather than go on at it.
        frugal: Stop too if the columns run out. They may do so for the sake of outputs alone.
        most_columns: The most columns that enrichment may lead to.
    """

    def __init__(
        self,
        memory: Memory,
        outputs: Outputs,
        weights: np.ndarray,
        options: LowRankOptions,
        *,
        steps: int,
        stages: int,
        keep: int,
        width: int,
    ) -> None:
        self.memory, self.outputs, self.options = memory, outputs, options
        self.model = model = memory.model
        self.stages, self.keep, self.width = stages, keep, width
        self.comm = model.layout.comm
        self.rule = rule_for(options.tol, options.rank, options.max_rank, steps, width > 1)
        self.weights, self.count = weights, len(weights)
        self.norm_weights = norm_weights(weights)
        self.standardised, self.scale = standardise(model.parameters)
        self.schedule = Schedule(self.standardised, options.screen, options.seed)
        self.strict = options.max_rank is None and not isinstance(options.rank, int)
        self.frugal = self.strict and not outputs
        self.most_columns = int(1.5 * self.rule.limit) + 8

    def vectors(self, size: int, steps: int, stages: int) -> int:
        """Return the vectors that a window holds, given the size of its basis."""
        validation = min(self.options.witnesses, self.count)
        entries = self.width * (steps + self.keep)
        return self.memory.for_window(
            size=size, stages=stages, entries=entries, validation=validation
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
