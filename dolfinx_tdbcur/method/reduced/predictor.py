"""Samples on their way through a window, and the first guesses for their stages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.method.basis import padded
from dolfinx_tdbcur.method.error.norms import lengths
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.schemes.formulas import Stage

_WILD = 5.0  # Times the columns' reach, a move is wild, if it exceeds the sample's own size too.


class Trajectory:
    """The coefficients (m, k) of some samples.

    Args:
        history: Their earlier states, the latest first, in the frame.
        size: The number of its leading vectors that are the basis, m.

    Attributes:
        states: The history so far, projected on the basis.
        stages: The stage values of the step so far.
    """

    def __init__(self, history: Sequence[np.ndarray], size: int) -> None:
        self.states = [state[:size] for state in history]
        self.stages: list[np.ndarray] = []
        self._whole = list(history)

    @property
    def before(self) -> np.ndarray:
        """The last stage value, or the state."""
        return self.stages[-1] if self.stages else self.states[0]

    def past(self, stage: Stage) -> np.ndarray:
        """Return a stage's known functions, (slots, ., k), in the leading vectors of the frame."""
        read = self._whole[: max((len(past.states) for past in stage.pasts), default=1)]
        width = max(map(len, read), default=0)
        if width <= len(self.before):
            return stage.known(self.states, self.stages)
        states, stages = ([padded(a, width) for a in arrays] for arrays in (read, self.stages))
        return stage.known(states, stages)

    def close(self, plan: Plan) -> None:
        """Go on to the next step."""
        self.states = plan.formula.after(self.states, self.stages)
        self.stages = []
        new = self.states[: len(plan.formula.results)]
        self._whole = [*new, *self._whole][: len(self.states)]


@dataclass(frozen=True)
class Predictor:
    """First guesses: extrapolation in time, plus what that missed in the columns.

    The miss is a linear function of the value before, and of the parameters where that does not
    tell the samples apart.

    Attributes:
        corrections: That function at each stage, (stages, m, features).
        hints: The weight of the parameters among the features, at each stage.
        reach: The longest move from the value before, relative to it, that the columns vouch for.
        scale: What standardises the parameters.
    """

    corrections: np.ndarray
    hints: np.ndarray
    reach: np.ndarray
    scale: np.ndarray

    def features(self, number: int, parameters: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return the features at a stage, given its number in the window."""
        own = ((parameters - self.scale[0]) / self.scale[1])[:, : len(before)].T
        hint = self.hints[number]
        return np.vstack([before, np.full(len(parameters), hint), hint * own])

    def guess(
        self, number: int, stage: Stage, parameters: np.ndarray, way: Trajectory, usual: float
    ) -> np.ndarray:
        """Return the guess for a stage, at which states have a usual length."""
        guess = stage.guess.of(way.states, way.stages)
        guess += self.corrections[number] @ self.features(number, parameters, way.before)
        reach = self.reach[number] * np.maximum(lengths(way.before), usual)
        return np.where(lengths(guess - way.before) > reach, way.before, guess)

    def wild(self, number: int, value: np.ndarray, before: np.ndarray, usual: float) -> np.ndarray:
        """Tell which samples leapt as no column did. The rows have such roots, and the PDE not."""
        reach = max(_WILD * self.reach[number], 1) * np.maximum(lengths(before), usual)
        return lengths(value - before) > reach
