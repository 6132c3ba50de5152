"""What a run returns: its states, and a record of every step."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_tdbcur._facade import Facade, Recorded, record_of
from dolfinx_tdbcur.answers.probability import Probability, probability
from dolfinx_tdbcur.answers.sensitivity import Indices, sobol
from dolfinx_tdbcur.answers.study import Study
from dolfinx_tdbcur.answers.summary import Summary, summarise
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.results.files import storage
from dolfinx_tdbcur.results.files.archive import as_path
from dolfinx_tdbcur.results.files.dof_order import DofOrder
from dolfinx_tdbcur.results.files.paraview import write_series
from dolfinx_tdbcur.results.provenance import Provenance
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
        columns: Samples solved in full, for the basis or for the estimate; witnesses aside.
        basis_size: The size of the basis for the rows, the paper's r_delta.
        rows: The number of DOFs at which all samples were advanced.
        passes: The reduced models that its window built, each on more columns than the last.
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


class Predicting(Protocol):
    """A kept model. All methods are collective."""

    def prepare(self) -> None:
        """Do the work that all predictions share, which else the first does."""

    def predict(self, samples: object, check: bool, progress: bool | None) -> Solution:
        """See `Solution.predict`."""

    def add_to(self, contents: storage.Contents) -> None:
        """Add the model to a file."""


@dataclass(eq=False)
class Outcome:
    """What a `Solution` holds. `comm` is all the ranks of the run."""

    states: list[State]
    history: list[StepRecord]
    column_solves: int
    chosen_dofs: np.ndarray
    comm: MPI.Comm
    outputs: dict[str, np.ndarray]
    output_errors: dict[str, float]
    model: Predicting | None = None
    provenance: Provenance = field(default_factory=Provenance)

    def output(self, name: str) -> np.ndarray:
        """Return the values of an output, or refuse its name."""
        if not isinstance(name, str) or name not in self.outputs:
            raise ValueError(
                f"The solution has no output {name!r}; it has {list(self.outputs) or 'none'}. "
                "Ask for it with solve(..., outputs={name: form or point})."
            )
        return self.outputs[name]

    def repeat_states(self, listed: np.ndarray, distinct: np.ndarray) -> None:
        """Give a listed time the state of a distinct one from which it differs by round-off."""
        states = {state.t: state for state in self.states}
        for t in np.setdiff1d(listed, distinct).tolist():
            if (state := states.get(distinct[np.abs(distinct - t).argmin()])) is not None:
                held = record_of(state)
                states[t] = State(
                    held.blocks, t, held.factors, held.weights, held.origin, held.rate
                )
        if len(states) > len(self.states):
            self.states = [states[t] for t in sorted(states)]

    def contents(self, order: DofOrder) -> storage.Contents:
        """Return what a file holds of it. Collective."""
        states = [record_of(state) for state in self.states]
        contents = storage.Contents.of_results(
            order, states, self.history, self.column_solves, self.chosen_dofs, self.outputs
        )
        contents.header["output_errors"] = list(self.output_errors.values())
        contents.header |= self.provenance.header()
        if self.model:
            self.model.add_to(contents)
        return contents


class Solution(Facade[Outcome]):
    """The result of a run. Solvers make solutions; users read them.

    Attributes:
        states: Those at the listed times, and those that `save_every` asked for.
        history: A `StepRecord` for each step.
        column_solves: Full solves of one sample over one step, witnesses included.
        chosen_dofs: The DOFs of the last step's rows that this rank owns.
        outputs: For each name in `solve(..., outputs=)`, its values (steps + 1, s, ...) at
            `step_times`, on every rank.
        output_errors: The estimated error of each output: the root mean square over the samples at
            its worst step, over the output's largest root mean square. NaN if unknown.
    """

    states = Recorded[list[State]]()
    history = Recorded[list[StepRecord]]()
    column_solves = Recorded[int]()
    chosen_dofs = Recorded[np.ndarray]()
    outputs = Recorded[dict[str, np.ndarray]]()
    output_errors = Recorded[dict[str, float]]()

    def __init__(
        self,
        states: list[State],
        history: list[StepRecord],
        column_solves: int,
        chosen_dofs: np.ndarray,
        comm: MPI.Comm | None = None,
        outputs: dict[str, np.ndarray] | None = None,
        output_errors: Mapping[str, float] | None = None,
    ) -> None:
        comm = record_of(states[0]).blocks.comm if comm is None else comm
        outputs = outputs or {}
        errors = {name: (output_errors or {}).get(name, float("nan")) for name in outputs}
        self._record = Outcome(states, history, column_solves, chosen_dofs, comm, outputs, errors)

    @property
    def final(self) -> State:
        """The last state."""
        return self.states[-1]

    @property
    def times(self) -> np.ndarray:
        """The time of each of `states`."""
        return np.array([state.t for state in self.states])

    @property
    def step_times(self) -> np.ndarray:
        """The time at the start, and at the end of each step."""
        return np.array([self.states[0].t, *(record.t for record in self.history)])

    @property
    def error_estimate(self) -> float:
        """The estimated relative L2 error of `final`, in its worst field; NaN if unknown."""
        return float(np.max(self.history[-1].error_estimate)) if self.history else float("nan")

    def predict(
        self, samples: Mapping[Any, Any], *, check: bool = True, progress: bool | None = None
    ) -> Solution:
        """Solve new samples by the run's reduced equations. All ranks of the run call it.

        Args:
            samples: New values for some or all of the problem's `samples`: an array with one sample
                a row, or one value for all. Inputs that are left out keep the run's samples. A
                random field takes a `RandomField` with the same modes, or its coordinates. If the
                initial data are one, its key is "initial" or "initial_rate".
            check: Estimate the error, so that `tol` and `output_tol` hold. Samples that the model
                cannot serve are solved in full, or warned of. Without, only samples outside the
                range of the run's are warned of.
            progress: Show a progress bar. By default it shows for many samples, on a terminal.

        Returns:
            A solution with the same kept times and outputs. Its weights are equal, unless it keeps
            some of the run's samples, and so their weights.
        """
        if self._record.model is None:
            raise ValueError(
                "This solution holds no model. Pass keep_model=True to solve, and take a step. "
                "Open such a run's file by load(path, V, problem=problem)."
            )
        prediction = self._record.model.predict(samples, bool(check), progress)
        record_of(prediction).repeat_states(self.times, self.step_times)
        return prediction

    def _study(self, name: str) -> Study:
        record, final = self._record, record_of(self.final)
        with together(record.comm):
            values = record.output(name)
        return record.provenance.study(
            name, values, record.output_errors[name],
            times=self.step_times, weights=final.weights, origin=final.origin, comm=record.comm,
        )  # fmt: skip

    def summary(self, name: str, quantiles: Iterable[float] = (0.05, 0.5, 0.95)) -> Summary:
        """Return the statistics of an output at every step. All ranks of the run call it.

        Args:
            name: The output's.
            quantiles: Shares between 0 and 1.

        Returns:
            `mean`, `std` and `quantiles[q]`, each with `value`, `low` and `high` over `step_times`.
            These 95% intervals hold the errors of sampling and of the model. It prints as a table.
        """
        return summarise(self._study(name), quantiles)

    def probability(
        self,
        name: str,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
        at: float | Sequence[float] | None = None,
        rtol: float = 0.1,
        component: int | tuple[int, ...] = (),
    ) -> Probability:
        """Return the chance that an output passes a limit. All ranks of the run call it.

        With samples from `Inputs.draw` and a kept model, it draws new samples where the event
        occurs, and solves in full those that are too near the limit for the model's error.
        Otherwise it counts the samples at hand. A warning says if `rtol` is missed.

        Args:
            name: The output's. Each of several values gets its own probability.
            above: The event is that the output is above this,
            below: or below this. With both, it is that the output leaves the band between them.
            at: One or several of `step_times`, at which it may occur. By default these are all.
            rtol: How far the 95% interval may reach from the value, relative to it.
            component: An index into the values of one sample, such as the number of a point.

        Returns:
            `value`, and `low` and `high` of its 95% interval.
        """
        study = self._study(name)
        return probability(study, above=above, below=below, at=at, rtol=rtol, component=component)

    def sobol(self, name: str, count: int = 4096) -> Indices:
        """Return each input's share in the variance of an output. All ranks of the run call it.

        It needs a kept model, and samples from `Inputs.draw` with no correlations.

        Args:
            name: The output's.
            count: The model solves so many samples for each input, and twice as many besides.

        Returns:
            `first[k]` and `total[k]` for each input `k`, with `value`, `low` and `high` over
            `step_times`. They are NaN where the variance is within the model's error.
        """
        return sobol(self._study(name), count)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the solution to one file, all or nothing, for `load`. All ranks of the run call it.

        Args:
            path: The file, in a folder that exists. Earlier results there are replaced.
            overwrite: Replace any other file too, such as a checkpoint.

        Raises:
            FileExistsError: There is a file that `save` did not write, or that cannot be read.
        """
        target, order = as_path(path, "path"), DofOrder(self.final.function_space)
        contents = self._record.contents(order)

        def guard() -> None:
            if not overwrite:
                storage.require_results(target)

        storage.write(target, self._record.comm, order, contents, guard)

    def write(
        self, path: str | os.PathLike[str], *, modes: int = 3, samples: Iterable[int] = ()
    ) -> None:
        """Write the mean, the deviation, modes and samples of `states` as a series for ParaView.

        All ranks of the run call it.

        Args:
            path: A name that ends in .pvd (VTK's text files) or .bp (VTX, binary, by ADIOS2).
            modes: The number of modes. Those beyond a state's rank are zero.
            samples: The numbers of the samples to write.
        """
        write_series(self.states, path, modes=modes, samples=samples, comm=self._record.comm)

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
        if self.outputs:
            lines.append(f"  outputs         {', '.join(self.outputs)}")
        return "\n".join(lines)
