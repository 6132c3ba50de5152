"""Small problems that are hard in one way each."""

from trials import predictions, sizes, steps, windows
from trials.harness import TRIALS, on_line

__all__ = ["TRIALS", "on_line", "predictions", "sizes", "steps", "windows"]
