"""All that the answers know of a solution: one output, how it was sampled, and its model."""

from __future__ import annotations

import functools
import numbers
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.answers.estimate import effective_count
from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.inputs.laws.draws import Sampling
from dolfinx_tdbcur.lowrank.layout import together

SAFETY = 2.0
"""The factor on a model's error, which is only ever estimated from a few samples."""

_AT_ONCE = 2**22  # Values of new samples that are held together.
_SAME_TIME = 1e-6  # Of the shortest step; a time that is so near a step's is that one.
# A few weights dominate if the samples are worth under a tenth of their number, or under half of it
# and too few for Student's interval.
_SMALL_SHARE, _FEW = 0.1, 30


class Solver(Protocol):
    """Gives an output for new values of the drawn inputs. All its methods are collective."""

    def __call__(
        self, values: dict[Any, np.ndarray], *, in_full: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the output (steps + 1, s, ...), and the residual that the model leaves in each.

        A sample that cannot be solved has NaN for its output.
        """

    def resolution(self) -> np.ndarray:
        """Return the least change of the output that is more than the noise of the solvers."""


@dataclass(frozen=True, eq=False)
class Study:
    """One output of a solution.

    Attributes:
        name: The output's.
        values: (steps + 1, s, ...).
        times: Those of the steps.
        weights: The samples', which sum to one.
        error: The model's estimated error, as the root mean square over the samples at the worst
            step, in the shape of one value; NaN if unknown.
        guessed: The first step holds a steady problem's guess, and no solution.
        scramblings: The number of samples in each, if all inputs were drawn so.
        sampling: How they were drawn, if all inputs have laws or are the same for all samples.
        solver: Opens the kept model, if there is one.
        lacking: What the user must do to have both of these.
        comm: The ranks that ask together.
    """

    name: str
    values: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    error: np.ndarray
    guessed: bool
    scramblings: tuple[int, ...] | None
    sampling: Sampling | None
    solver: Callable[[], AbstractContextManager[Solver]] | None
    lacking: str
    comm: MPI.Comm

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one value."""
        return self.values.shape[2:]

    @property
    def at_once(self) -> int:
        """The number of new samples to ask for in one call."""
        return max(_AT_ONCE // max(self.values[:, 0].size, 1), 1)

    @functools.cached_property
    def worth(self) -> float:
        """The number of equally weighted samples that these are worth."""
        equal = self.weights.min() == self.weights.max()
        return len(self.weights) if equal else effective_count(self.weights)

    @property
    def dominated(self) -> bool:
        """Whether a few weights dominate."""
        count = np.count_nonzero(self.weights)
        return self.worth < max(_SMALL_SHARE * count, min(_FEW, count / 2))

    def bias(self, share: float = 1.0) -> np.ndarray:
        """Return a bound on the model's mean error in any share of the samples' weight.

        By the Cauchy-Schwarz inequality, it is the root mean square error times
        `sqrt(s max |w| / share)`, and at the most that of one sample that has all of the error.
        """
        count = len(self.weights)
        factor = min(count * np.abs(self.weights).max() / max(share, 1e-300), count)
        return SAFETY * np.nan_to_num(self.error) * np.sqrt(factor)

    def doubts(self) -> list[str]:
        """Return the warnings that are due to any answer from the samples at hand."""
        found = []
        if np.isnan(self.error).any():
            found.append(
                f"The model's error in {self.name!r} is unknown, so the intervals hold only that "
                "of sampling. Solve with witnesses=1 or more, and predict with check=True."
            )
        if self.weights.min() >= 0 and self.dominated:
            found.append(
                f"A few weights dominate: the {len(self.weights):,} samples are worth about "
                f"{self.worth:,.0f} of equal weight, and even the intervals are uncertain. Use "
                "more samples where the weights are large. Note that weights are scaled to sum to "
                "one, which spoils likelihood ratios."
            )
        return found

    def random(self, purpose: int) -> np.random.Generator:
        """Return a generator that follows from the seed of the draw, and is independent of it."""
        assert self.sampling is not None
        seeds = [k for seed in sorted(set(self.sampling.seeds.values())) for k in seed]
        return np.random.default_rng([*seeds, purpose])

    def warn(self, texts: Iterable[str]) -> None:
        """Warn on one rank. If warnings are errors, all raise."""
        with together(self.comm):
            for text in texts if self.comm.rank == 0 else ():
                warnings.warn(text, AccuracyWarning, stacklevel=caller_level())

    def require_same(self, **arguments: object) -> None:
        """Refuse arguments that differ between ranks, which would then solve different samples."""
        first, *others = self.comm.allgather({"name": self.name, **arguments})
        for name, value in first.items():
            if not all(np.array_equal(other[name], value) for other in others):
                raise ValueError(f"{name} differs between MPI ranks. Give all the same value.")


def step_at(times: np.ndarray, at: object) -> int:
    """Return the number of the step that ends at a time."""
    if isinstance(at, bool) or not isinstance(at, numbers.Real):
        raise TypeError(f"at must be a time, one of the solution's step_times, not {at!r}.")
    step = int(np.abs(times - float(at)).argmin())
    if not abs(times[step] - float(at)) <= _SAME_TIME * np.diff(times).min(initial=np.ptp(times)):
        raise ValueError(
            f"No step ends at t = {float(at):.9g}; the nearest ends at {times[step]:.9g}. Choose "
            "one of step_times, or list that time in the t_span of solve."
        )
    return step


def components(name: str, shape: tuple[int, ...], component: object) -> np.ndarray:
    """Return the flat numbers of the values of an output that an index chooses, in their shape."""
    try:
        return np.arange(int(np.prod(shape))).reshape(shape)[component]  # type: ignore[call-overload]
    except IndexError:
        has = f"values of the shape {shape}" if shape else "one value"
        raise ValueError(
            f"The output {name!r} has {has} for each sample, so component={component!r} is no "
            "index into it."
        ) from None


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the name of each value of an output."""
    return [f"{name}{list(index)}" if shape else name for index in np.ndindex(shape)]
