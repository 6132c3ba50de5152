"""What a run returns: its states, and a record of every step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.results.state import State


@dataclass(frozen=True, kw_only=True)
class StepRecord:
    """What one step did.

    Attributes:
        t: The time at its end.
        rank: The rank of the state then.
        singular_values: The state's, in the norm of the error control, where the state has about
            length one in each field.
        error_estimate: The estimated relative L2 error of each field; NaN without witnesses.
        columns: Samples solved in full, audits included and witnesses not.
        basis_size: The size of the basis for the rows, the paper's r_delta.
        rows: The number of DOFs at which all samples were advanced.
        passes: How often the rows were solved.
        column_iterations: Newton iterations for each stage of a column, on average.
        row_iterations: The same for the rows.
        row_residuals: The root mean square of the scaled residual at the rows, by Newton
            iteration, for the first stage of the first samples.
        seconds: The wall time of each part of the step.
    """

    t: float
    rank: int
    singular_values: tuple[float, ...] = ()
    error_estimate: tuple[float, ...]
    columns: int
    basis_size: int = 0
    rows: int = 0
    passes: int = 0
    column_iterations: float
    row_iterations: float = 0.0
    row_residuals: tuple[float, ...] = ()
    seconds: dict[str, float]


class Solution:
    """The result of a run. Solvers make solutions; users read them.

    Attributes:
        states: The first state, those that `save_every` asked for, and the last.
        history: A `StepRecord` for each step.
        column_solves: Full solves of one sample over one step, witnesses included.
        chosen_dofs: The DOFs of the last step's rows that this rank owns.
    """

    def __init__(
        self,
        states: list[State],
        history: list[StepRecord],
        column_solves: int,
        chosen_dofs: np.ndarray,
    ) -> None:
        self.states, self.history = states, history
        self.column_solves, self.chosen_dofs = column_solves, chosen_dofs

    @property
    def final(self) -> State:
        """The last state."""
        return self.states[-1]

    @property
    def times(self) -> np.ndarray:
        """The time of each of `states`."""
        return np.array([state.t for state in self.states])

    @property
    def error_estimate(self) -> float:
        """The estimated relative L2 error of `final`, in its worst field; NaN if unknown."""
        return float(np.max(self.history[-1].error_estimate)) if self.history else float("nan")

    def __repr__(self) -> str:
        steps, samples = len(self.history), self.final.num_samples
        lines = [
            f"Solution: {samples} samples, {steps} steps from t = {self.states[0].t:.6g} "
            f"to {self.final.t:.6g}, {len(self.states)} states kept"
        ]
        if steps:
            estimate = self.error_estimate
            known = "unknown (no witnesses)" if np.isnan(estimate) else f"{estimate:.1e}"
            highest = max(record.rank for record in self.history)
            share = self.column_solves / (steps * samples)
            seconds = sum(sum(record.seconds.values()) for record in self.history)
            lines += [
                f"  rank            {self.final.rank} (at most {highest})",
                f"  error estimate  {known}",
                f"  full solves     {self.column_solves}, or {share:.2%} of a plain loop's",
                f"  time in steps   {seconds:.3g} s",
            ]
        return "\n".join(lines)
