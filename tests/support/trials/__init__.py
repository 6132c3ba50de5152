"""Small problems that are hard in one way each."""

from trials import predictions, sizes, steps, windows
from trials.harness import TRIALS, changed, on_line, outcome

__all__ = ["TRIALS", "changed", "on_line", "outcome", "predictions", "sizes", "steps", "windows"]
