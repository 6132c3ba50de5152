"""A run's reduced equations, which give the solution for new samples."""

from __future__ import annotations

import contextlib
import functools
import itertools
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.error.spectrum import Fixed
from dolfinx_tdbcur.method.prediction import Survey, Tolerances, Verification
from dolfinx_tdbcur.method.reduced.model import KeptWindow
from dolfinx_tdbcur.method.reduced.surrogate import Passage, Start, Surrogate
from dolfinx_tdbcur.problem.displacement import require_no_inversion
from dolfinx_tdbcur.results.files.storage import Contents
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.provenance import Provenance
from dolfinx_tdbcur.results.solution import Solution, StepRecord
from dolfinx_tdbcur.run import parallel
from dolfinx_tdbcur.run.files import model_file
from dolfinx_tdbcur.run.foundation import Foundation
from dolfinx_tdbcur.run.prediction.changes import Changes
from dolfinx_tdbcur.run.prediction.gathering import Gathered, with_fixed
from dolfinx_tdbcur.run.prediction.new_samples import NewSamples, Range, new_samples, start_inputs
from dolfinx_tdbcur.run.prediction.output_solver import OutputSolver
from dolfinx_tdbcur.run.progress import progress_bar

_FEW = 256  # So many samples may be an optimiser's differences, and converge far.
_REACH = 1.1  # Another draw from the run's distribution often passes its range by less than this.
_RESCUED, _RESCUED_SHARE = 256, 0.05  # The most samples that a check has solved in full.
_HELD = 1e-3  # Of tol, the error with which those are held,
_HELD_AT_RANK = 1e-9  # or this at a fixed rank.
_ANEW = "Make a run whose samples cover them"


@dataclass(frozen=True)
class _Kept:
    """A kept state: its time, each entry's basis and vectors, and its common Dirichlet data."""

    t: float
    bases: list[tuple[Basis, np.ndarray]]
    fixed: Fixed
    pinned: np.ndarray | None


class KeptModel:
    """See `Predicting`."""

    def __init__(self, foundation: Foundation, windows: Sequence[KeptWindow]) -> None:
        self.foundation, self.windows = foundation, windows
        self.comm = foundation.model.layout.comm
        self._changes = Changes(foundation, [plan for window in windows for plan in window.plans])

    @classmethod
    def of_steps(cls, foundation: Foundation, windows: Sequence[KeptWindow]) -> KeptModel:
        """Return the model, given the window of each step that was taken."""
        return cls(
            foundation, [w.first(len(list(steps))) for w, steps in itertools.groupby(windows)]
        )

    def add_to(self, contents: Contents) -> None:
        """See `Predicting`."""
        model_file.add(contents, self.foundation, self.windows)

    @functools.cached_property
    def surrogate(self) -> Surrogate:
        """The windows, ready for samples."""
        base, problem = self.foundation, self.foundation.statement
        model, sizes, starts = base.model, self.windows[0].sizes, []
        for matrix, vectors, entry in zip(
            base.initial, base.starts, start_inputs(problem), strict=True
        ):
            empty = Basis(model.space, model.layout, sizes)
            starts.append(Start(matrix, vectors, entry.columns, empty, model, base.recipe.span[0]))
        return Surrogate(model, self.windows, starts, base.data, base.outputs, base.scheme.keep)

    @functools.cached_property
    def kept(self) -> dict[int, _Kept]:
        """The kept states, by their number of steps."""
        surrogate, model = self.surrogate, self.foundation.model
        bases = [(start.basis, start.vectors) for start in surrogate.starts]
        found = {0: _Kept(self.foundation.recipe.span[0], bases, Fixed.none(), None)}
        for window, vectors in zip(self.windows, surrogate.vectors, strict=True):
            empty = Basis(model.space, model.layout, window.sizes)
            bases = [(window.model.basis if window.model else empty, vectors)] * surrogate.width
            fixed, pinned = Fixed.none(), None
            for plan in window.plans:
                if not plan.saved and plan.number + 1 < surrogate.steps:
                    continue
                if plan.formula.ends_on_stage:
                    now = Fixed(*model.fixed_values(plan.data[-1]))
                    if self.comm.allreduce(int(not np.array_equal(now.values, fixed.values))):
                        fixed, pinned = now, with_fixed(vectors, now)
                found[plan.number + 1] = _Kept(plan.end, bases, fixed, pinned)
        return found

    @functools.cached_property
    def _range(self) -> Range:
        parameters = self.foundation.statement.inputs.parameters
        return Range(parameters.min(axis=0), parameters.max(axis=0))

    def prepare(self) -> None:
        """See `Predicting`."""
        self._changes.accept()
        with parallel.one_thread():
            _, wanted = self._range, set(self.kept)
            if all(window.model for window in self.windows):
                list(self.surrogate.passages(np.zeros(1, dtype=int), wanted, smooth=True))

    def predict(self, samples: object, check: bool, progress: bool | None) -> Solution:
        """See `Solution.predict`."""
        with together(self.comm):
            new = new_samples(samples, self.foundation.statement)
            span = self.foundation.recipe.span[0], self.windows[-1].plans[-1].end
            self.foundation.statement.warn_of_short_records(*span, new.records)
        table = new.table
        parallel.require_same_samples(self.comm, table)
        parallel.require_same(self.comm, {"check": check})
        require_no_inversion(self.foundation.statement.inputs, table)
        self._changes.warn(thorough=check)
        reach, smooth = self._range.reach(table), len(table) <= _FEW
        with parallel.one_thread():
            result, inputs = _Result(self, new), self.foundation.model.inputs
            own = inputs.parameters
            try:  # All runs of the problem share these, and an interrupt can skip a `with`'s exit.
                inputs.parameters = table
                result.advance(np.arange(len(table)), progress, smooth=smooth, measured=check)
                unserved = np.flatnonzero(result.failed)
                if check:
                    unserved = result.verify(reach, progress, smooth=smooth)
            finally:
                inputs.parameters = own
            solution = result.solution()
        self._say([*_doubts(reach, unserved, check), *result.complaints])
        return solution

    @contextlib.contextmanager
    def solver(self, name: str, row: np.ndarray) -> Iterator[OutputSolver]:
        """See `Solving`."""
        self._changes.warn(thorough=True)
        inputs = self.foundation.model.inputs
        own = inputs.parameters
        with parallel.one_thread(), progress_bar(None, self.comm.rank, 0, "sample") as bar:
            try:  # As in `predict`: an interrupt can skip the solver's own restoring.
                yield (solver := OutputSolver(self.surrogate, name, row, bar))
            finally:
                inputs.parameters = own
        self._say(list(solver.complaints.values()))

    def _say(self, texts: list[str]) -> None:
        with together(self.comm):
            for text in texts if self.comm.rank == 0 else ():
                warnings.warn(text, AccuracyWarning, stacklevel=caller_level())


def _doubts(reach: np.ndarray, unserved: np.ndarray, checked: bool) -> Iterator[str]:
    """Yield the warnings that are due."""
    if not checked and len(outside := np.flatnonzero(reach > _REACH)):
        yield (
            f"{_some(outside, len(reach))} outside the range of the run's, where the model may be "
            f"far off. {_ANEW}, or pass check=True."
        )
    if len(unserved):
        remedy = "give them to solve_full" if checked else "pass check=True"
        yield (
            f"{_some(unserved, len(reach))} beyond what the model can serve, and may be far off; "
            f"where its equations failed, the values are NaN. {_ANEW}, or {remedy}."
        )


def _some(samples: np.ndarray, count: int) -> str:
    return f"{len(samples)} of the {count} new samples, such as number {samples[0]}, are"


class _Result:
    """The states and outputs of new samples, as their blocks come in."""

    def __init__(self, model: KeptModel, new: NewSamples) -> None:
        self._model, self._new, self._clock = model, new, time.perf_counter()
        tol, count = model.foundation.recipe.tol, len(new.table)
        error = _HELD * tol if tol else _HELD_AT_RANK
        self._states = {
            step: [Gathered(*pair, count, error) for pair in kept.bases]
            for step, kept in model.kept.items()
        }
        self._surrogate = surrogate = model.surrogate
        self._outputs = np.empty((surrogate.steps + 1, count, surrogate.outputs.width))
        self._survey, self._solves = Survey(surrogate, count), 0
        self._errors = np.full((surrogate.steps, surrogate.model.space.fields), np.nan)
        self._output_errors: dict[str, float] = {}
        self.complaints: dict[str, None] = {}

    @property
    def failed(self) -> np.ndarray:
        """Whether the rows could not be solved for each sample, which then has no values."""
        return np.isnan(self._survey.leftover)

    def advance(
        self,
        samples: np.ndarray,
        progress: bool | None,
        *,
        in_full: bool = False,
        smooth: bool = False,
        measured: bool = False,
    ) -> None:
        """Solve some ascending samples, block by block."""
        size = self._surrogate.block(in_full=in_full)
        shown = False if not len(samples) or (len(samples) <= size and not progress) else progress
        self._survey.leftover[samples] = 0
        with progress_bar(shown, self._model.comm.rank, len(samples), "sample") as bar:
            for start in range(0, len(samples), size):
                block = samples[start : start + size]
                for passage in self._surrogate.passages(
                    block, self._states, in_full=in_full, smooth=smooth, measured=measured
                ):
                    self._put(block, passage)
                bar.update(len(block))

    def _put(self, samples: np.ndarray, passage: Passage) -> None:
        for step in sorted(self._states.keys() & passage.states.keys()):
            for gathered, factors in zip(self._states[step], passage.states[step], strict=True):
                gathered.put(samples, factors)
        self._outputs[passage.first : passage.first + len(passage.outputs), samples] = (
            passage.outputs
        )
        self._survey.add(samples, passage)
        if passage.first and not passage.solved:
            self._solves += len(samples) * len(passage.outputs)
        self.complaints |= dict.fromkeys(passage.complaints.values())

    def verify(self, reach: np.ndarray, progress: bool | None, *, smooth: bool) -> np.ndarray:
        """Estimate the errors, and solve the worst samples in full. Return those still unserved."""
        recipe = self._model.foundation.recipe
        options = Tolerances(
            recipe.tol, recipe.output_tol or recipe.tol, recipe.witnesses, recipe.seed
        )
        check = Verification(
            self._surrogate, self._survey, self._outputs, reach, options, smooth=smooth
        )
        unserved = np.append(np.flatnonzero(self.failed), check.outliers())
        solved, unserved = np.split(unserved, [max(_RESCUED, int(_RESCUED_SHARE * len(reach)))])
        self._errors, self._output_errors = check.errors(solved)
        self._solves += check.solves
        self.advance(np.sort(solved), progress, in_full=True)
        if self.failed.any():
            self._errors[:], self._output_errors = np.nan, {}
        return unserved

    def solution(self) -> Solution:
        """Return all samples, with what a check has found."""
        base, count, failed = self._model.foundation, len(self._new.table), self.failed
        weights, origin = self._new.weights, Origin(base.model.inputs, table=self._new.table)
        states = []
        for step, kept in self._model.kept.items():
            state, *rate = self._states[step]
            entries = [
                state.factors(kept.fixed, kept.pinned),
                *(r.factors(kept.fixed, None) for r in rate),
            ]
            for factors in entries if step else ():
                factors.coefficients[:, failed] = np.nan
            states.append(base.statement.state(kept.t, entries, weights, origin))
        self._outputs[1:, failed] = np.nan
        seconds = (time.perf_counter() - self._clock) / self._surrogate.steps
        history = [
            StepRecord(
                t=plan.end,
                rank=vectors.shape[1],
                error_estimate=tuple(self._errors[plan.number, base.model.space.shown].tolist()),
                columns=0 if window.model else count,
                basis_size=vectors.shape[1],
                rows=len(window.model.points) if window.model else 0,
                column_iterations=0.0,
                seconds={"rows": seconds},
            )
            for window, vectors in zip(self._model.windows, self._surrogate.vectors, strict=True)
            for plan in window.plans
        ]
        outputs, none = base.outputs.named(self._outputs), np.zeros(0, dtype=int)
        solution = Solution(
            states, history, self._solves, none, self._model.comm, outputs, self._output_errors
        )
        steady = base.statement.steady
        found = Provenance.of(self._new.sampling, origin, weights, base.outputs, steady=steady)
        record_of(solution).provenance = replace(found, model=self._model)
        return solution
