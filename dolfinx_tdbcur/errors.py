"""The errors and warnings of the package."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

_REMEDY = (
    "Check that the PDE is well posed for these values, then try a smaller dt, time_tol= to cut "
    "failing steps, or other petsc_options"
)


class AccuracyWarning(UserWarning):
    """The result misses, or may miss, the accuracy that was asked for."""


class SampleError(RuntimeError):
    """A sample could not be solved.

    Attributes:
        index: The sample's row in the arrays of `samples`.
        parameters: Its random inputs, flattened, in the order of `samples`.
        time: The time of the stage that failed.
        solution: The solution up to the last good step, or None if there is none. It lives on
            the mesh, so a copy of the error in another process has None.
    """

    def __init__(
        self, index: int, parameters: np.ndarray, time: float, cause: str, remedy: str = _REMEDY
    ) -> None:
        super().__init__(index, parameters, time, cause, remedy)
        self.index = index
        self.parameters = parameters
        self.time = time
        self.solution: Any = None

    def with_remedy(self, remedy: str) -> SampleError:
        """Give the error another remedy, unless its cause has one of its own."""
        own = self.args[4] != _REMEDY
        self.args = self.args if own else (*self.args[:4], remedy)
        return self

    def __str__(self) -> str:
        values = np.array2string(self.parameters, threshold=12, separator=", ")
        return (
            f"Sample {self.index}, with parameters {values}, could not be solved at "
            f"t = {self.time:.6g}: {self.args[3]}. {self.args[4]}; "
            f"solve_full(..., samples=[{self.index}]) runs this sample alone."
        )


def attach(error: BaseException, *, solution: object) -> None:
    """Give an error the solution so far, in a way that leaves it fit to be pickled."""

    def reduce(_: int) -> object:
        state = {name: value for name, value in vars(error).items() if name != "__reduce_ex__"}
        return *error.__reduce__()[:2], state | {"solution": None}

    vars(error).update(solution=solution, __reduce_ex__=reduce)


def caller_level() -> int:
    """Return the `stacklevel` that lays a warning at the user's line, outside the package."""
    frame, level, inside = inspect.currentframe(), 0, (__package__, "contextlib")
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    return level
