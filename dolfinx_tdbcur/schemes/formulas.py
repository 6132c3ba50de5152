"""A step as linear combinations of earlier states and stages, in the shape that a form needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

Arrays = Sequence[np.ndarray] | np.ndarray

_STATES = 4  # The most earlier states that a formula reads.
_DEPTH = 2 * _STATES  # Each may have its rate.
_USUAL_WEIGHTS = 3.0  # The length of the weights in z is below this in DIRK2 and in BDF.


@dataclass(frozen=True)
class Combination:
    """Weights on the entries of the history, the latest first, and on the stages of this step."""

    states: tuple[float, ...]
    stages: tuple[float, ...] = ()

    def of(self, states: Arrays, stages: Arrays) -> np.ndarray:
        """Return the weighted sum."""
        pairs = (*zip(self.states, states, strict=False), *zip(self.stages, stages, strict=False))
        terms = [(weight, value) for weight, value in pairs if weight]
        result = terms[0][0] * terms[0][1]
        for weight, value in terms[1:]:
            result += weight * value
        return result


@dataclass(frozen=True)
class Stage:
    """A stage at the time `t + fraction dt`, in which `Dt(u)` is `sigma (u - z)`.

    Attributes:
        rate: The product of sigma and dt.
        pasts: The known functions that its equation reads. A scheme gives z alone.
        guess: An extrapolation to it.
        weights: Those of the single values of which z is the sum,
        offsets: and their times, like `fraction`.
    """

    fraction: float
    rate: float
    pasts: tuple[Combination, ...]
    guess: Combination
    weights: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()

    def known(self, states: Arrays, stages: Arrays) -> np.ndarray:
        """Return the values of `pasts`, along a new first axis."""
        if len(self.pasts) == 1:
            return self.pasts[0].of(states, stages)[None]
        values = [past.of(states, stages) for past in self.pasts]
        return np.reshape(values, (len(values), *states[0].shape))


@dataclass(frozen=True)
class Formula:
    """The stages of one step, and the new entries of the history: the state, and maybe its rate.

    Attributes:
        behind: The times of the earlier states, like a stage's `fraction`.
    """

    stages: tuple[Stage, ...]
    results: tuple[Combination, ...]
    behind: tuple[float, ...] = (0.0,)

    @property
    def gain(self) -> float:
        """The factor by which it magnifies errors in its stages more than usual: 15 for DIRK4."""
        return max(1.0, *(math.hypot(*stage.weights) / _USUAL_WEIGHTS for stage in self.stages))

    @property
    def ends_on_stage(self) -> bool:
        """Whether the new state is the last stage, and so meets the Dirichlet data."""
        return self.results[0].stages[-1] == 1 and not any(self.results[0].stages[:-1])

    @property
    def reach(self) -> int:
        """The number of entries of the history that the equations read."""
        return max((len(past.states) for s in self.stages for past in s.pasts), default=0)

    def after(self, states: Arrays, stages: Arrays) -> list[np.ndarray]:
        """Return the history after the step."""
        new = [result.of(states, stages) for result in self.results]
        return [*new, *states][: _STATES * len(new)]


def shaped(
    formula: Formula, slots: Sequence[str], step: float, *, second: bool, trapezoidal: bool
) -> Formula:
    """Return a scheme's formula for a form.

    Args:
        formula: The formula, with z alone.
        slots: The known functions that the form reads: "z"; "v", the z of the rate; and a number
            for each single value in z. "0" is always the state at the start of the step.
        step: The step's length.
        second: The form is of second order. The scheme then advances u' = v too, and the history
            has each state's rate after it.
        trapezoidal: That is done by the trapezoidal rule.
    """
    unit = np.eye(_DEPTH + len(formula.stages))
    states, stages = unit[: _DEPTH : 1 + second], unit[_DEPTH:]
    rates, stage_rates = unit[1:_DEPTH:2], list[np.ndarray]()
    fractions = [stage.fraction for stage in formula.stages]

    def combination(weights: np.ndarray) -> Combination:
        parts = np.trim_zeros(weights[:_DEPTH], "b"), weights[_DEPTH:]
        return Combination(*(tuple(part.tolist()) for part in parts))

    lifted = []
    for number, stage in enumerate(formula.stages):
        (z,) = stage.pasts
        singles = [*states[: len(z.states)], *stages[: len(z.stages)]]
        known = {"z": z.of(states, stages), "v": z.of(rates, stage_rates)}
        known |= {str(k): value for k, value in enumerate(singles)}
        slope = stage.rate / step * (stages[number] - known["z"])
        stage_rates.append(2 * slope - rates[0] if trapezoidal else slope)
        lifted.append(
            replace(
                stage,
                pasts=tuple(combination(known.get(slot, states[0])) for slot in slots),
                guess=combination(stage.guess.of(states, stages)),
                weights=(*z.states, *z.stages),
                offsets=(*formula.behind[: len(z.states)], *fractions[: len(z.stages)]),
            )
        )
    (result,) = formula.results
    results = [result.of(states, stages), result.of(rates, stage_rates)][: 1 + second]
    return Formula(tuple(lifted), tuple(map(combination, results)), formula.behind)
