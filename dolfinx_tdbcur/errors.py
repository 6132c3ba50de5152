"""The errors and warnings of the package."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np


class AccuracyWarning(UserWarning):
    """The result misses, or may miss, the accuracy that was asked for."""


class SampleError(RuntimeError):
    """A sample could not be solved.

    Attributes:
        index: The sample's row in the arrays of `samples`.
        parameters: Its random inputs, flattened, in the order of `samples`.
        time: The time of the stage that failed.
        solution: The solution up to the last good step, or None if there is none.
    """

    def __init__(self, index: int, parameters: np.ndarray, time: float, cause: str) -> None:
        super().__init__(index, parameters, time, cause)
        self.index = index
        self.parameters = parameters
        self.time = time
        self.solution: Any = None

    def __str__(self) -> str:
        values = np.array2string(self.parameters, threshold=12, separator=", ")
        return (
            f"Sample {self.index}, with parameters {values}, could not be solved at "
            f"t = {self.time:.6g}: {self.args[3]}. Check that the PDE is well posed for these "
            "values, then try a smaller dt or other petsc_options; "
            f"solve_full(..., samples=[{self.index}]) runs this sample alone."
        )


def caller_level() -> int:
    """Return the `stacklevel` that lays a warning at the user's line, outside the package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith(__package__):
        frame, level = frame.f_back, level + 1
    return level
