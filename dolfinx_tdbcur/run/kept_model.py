"""A run's reduced equations, which give the solution for new samples."""

from __future__ import annotations

import functools
import itertools
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.gathering import Gathered, with_fixed
from dolfinx_tdbcur.method.norm import Basis
from dolfinx_tdbcur.method.prediction import Chain, Outcome, Start
from dolfinx_tdbcur.method.reduced import KeptWindow
from dolfinx_tdbcur.method.spectrum import Fixed
from dolfinx_tdbcur.method.vetting import Vetting, vet
from dolfinx_tdbcur.results.files.storage import Contents
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.solution import Solution, StepRecord
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.run import model_file, parallel
from dolfinx_tdbcur.run.changes import Changes
from dolfinx_tdbcur.run.foundation import Foundation
from dolfinx_tdbcur.run.new_samples import Range, start_inputs, table_of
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
    def chain(self) -> Chain:
        """The windows, ready for samples."""
        base, problem = self.foundation, self.foundation.statement
        model, sizes, starts = base.model, self.windows[0].frame.sizes, []
        for matrix, vectors, entry in zip(
            base.initial, base.starts, start_inputs(problem), strict=True
        ):
            empty = Basis(model.space, model.layout, sizes)
            starts.append(Start(matrix, vectors, entry.columns, empty, model, base.recipe.span[0]))
        return Chain(model, self.windows, starts, base.data, base.outputs, base.scheme.keep)

    @functools.cached_property
    def kept(self) -> dict[int, _Kept]:
        """The kept states, by their number of steps."""
        chain, model = self.chain, self.foundation.model
        bases = [(start.basis, start.vectors) for start in chain.starts]
        found = {0: _Kept(self.foundation.recipe.span[0], bases, Fixed.none(), None)}
        for leg in chain.legs:
            fixed, pinned = Fixed.none(), None
            for step, plan in zip(leg.steps, leg.plans, strict=True):
                if not plan.saved and step < chain.legs[-1].steps[-1]:
                    continue
                now = (
                    Fixed(*model.fixed_values(plan.data[-1]))
                    if plan.formula.ends_on_stage
                    else fixed
                )
                if self.comm.allreduce(int(not np.array_equal(now.values, fixed.values))):
                    fixed, pinned = now, with_fixed(leg.vectors, now)
                found[step] = _Kept(
                    plan.end, [(leg.basis, leg.vectors)] * chain.width, fixed, pinned
                )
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
            if all(window.reduced for window in self.windows):
                self.chain.run(np.zeros(self.comm.size, dtype=int), wanted, smooth=True)

    def predict(self, samples: object, check: bool, progress: bool | None) -> Solution:
        """See `Solution.predict`."""
        with together(self.comm):
            table = table_of(samples, self.foundation.statement)
        parallel.require_same_samples(self.comm, table)
        parallel.require_same(self.comm, {"check": check})
        self._changes.warn(thorough=check)
        reach, smooth = self._range.reach(table), len(table) <= _FEW
        with parallel.one_thread():
            result, inputs = _Result(self, table), self.foundation.model.inputs
            own = inputs.parameters
            try:  # All runs of the problem share these, and an interrupt can skip a `with`'s exit.
                inputs.parameters = table
                result.advance(np.arange(len(table)), progress, smooth=smooth)
                unserved, found = np.flatnonzero(np.isnan(result.leftover)), None
                if check:
                    found = self._vet([result.leftover, reach], smooth)
                    most = max(_RESCUED, int(_RESCUED_SHARE * len(table)))
                    rescued, unserved = np.split(np.append(unserved, found.unserved), [most])
                    result.advance(np.sort(rescued), progress, in_full=True)
            finally:
                inputs.parameters = own
            solution = result.solution(found)
        with together(self.comm):
            said = [*_doubts(reach, unserved, check), *result.complaints]
            for text in said if self.comm.rank == 0 else ():
                warnings.warn(text, AccuracyWarning, stacklevel=caller_level())
        return solution

    def _vet(self, suspicion: list[np.ndarray], smooth: bool) -> Vetting:
        base, recipe = self.foundation, self.foundation.recipe
        # Outputs come from all steps, and an error is at its worst at a window's end.
        steps = set(self.kept) - {0} | {leg.steps[-1] for leg in self.chain.legs if base.outputs}
        given = recipe.tol, recipe.witnesses, recipe.seed
        return vet(self.chain, steps, suspicion, *given, smooth=smooth)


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

    def __init__(self, model: KeptModel, table: np.ndarray) -> None:
        self._model, self._table, self._clock = model, table, time.perf_counter()
        tol, count = model.foundation.recipe.tol, len(table)
        error = _HELD * tol if tol else _HELD_AT_RANK
        self._states = {
            step: [Gathered(*pair, count, error) for pair in kept.bases]
            for step, kept in model.kept.items()
        }
        self._outputs: dict[str, np.ndarray] = {}
        self.leftover, self._solves = np.zeros(count), 0
        self.complaints: dict[str, None] = {}

    def advance(
        self,
        samples: np.ndarray,
        progress: bool | None,
        *,
        in_full: bool = False,
        smooth: bool = False,
    ) -> None:
        """Solve some samples, block by block."""
        chain, wanted = self._model.chain, set(self._states)
        size = chain.block(wanted, in_full=in_full)
        shown = False if not len(samples) or (len(samples) <= size and not progress) else progress
        with progress_bar(shown, self._model.comm.rank, len(samples), "sample") as bar:
            for start in range(0, len(samples), size):
                block = samples[start : start + size]
                self._put(block, chain.run(block, wanted, in_full=in_full, smooth=smooth))
                bar.update(len(block))

    def _put(self, samples: np.ndarray, outcome: Outcome) -> None:
        for step, entries in self._states.items():
            for gathered, factors in zip(entries, outcome.states[step], strict=True):
                gathered.put(samples, factors)
        for name, first in outcome.outputs[0].items():
            if name not in self._outputs:
                shape = len(outcome.outputs), len(self._table), *first.shape[1:]
                self._outputs[name] = np.empty(shape)
            self._outputs[name][:, samples] = [values[name] for values in outcome.outputs]
        self.leftover[samples], self._solves = outcome.leftover, self._solves + outcome.solves
        self.complaints |= dict.fromkeys(complaint.text for complaint in outcome.complaints)

    def solution(self, found: Vetting | None) -> Solution:
        """Return all samples, with what a check has found."""
        base, count, failed = self._model.foundation, len(self._table), np.isnan(self.leftover)
        weights, origin = np.full(count, 1 / count), Origin(base.model.inputs, table=self._table)
        states = []
        for step, kept in self._model.kept.items():
            state, *rate = self._states[step]
            entries = [
                state.factors(kept.fixed, kept.pinned),
                *(r.factors(kept.fixed, None) for r in rate),
            ]
            for factors in entries if step else ():
                factors.coefficients[:, failed] = np.nan
            states.append(
                State(base.statement.V, kept.t, entries[0], weights, origin, *entries[1:])
            )
        for values in self._outputs.values():
            values[1:, failed] = np.nan
        legs, unknown = self._model.chain.legs, np.full(base.model.space.fields, np.nan)
        estimates, seconds = found.estimates if found else {}, time.perf_counter() - self._clock
        history = [
            StepRecord(
                t=plan.end, rank=leg.basis.size, basis_size=leg.basis.size, column_iterations=0.0,
                error_estimate=tuple(estimates.get(step, unknown).tolist()),
                columns=0 if leg.window.reduced else count,
                rows=len(leg.window.reduced.points) if leg.window.reduced else 0,
                seconds={"rows": seconds / legs[-1].steps[-1]},
            )
            for leg in legs
            for step, plan in zip(leg.steps, leg.plans, strict=True)
        ]  # fmt: skip
        solves = self._solves + (found.solves if found else 0)
        return Solution(
            states, history, solves, np.zeros(0, dtype=int), self._model.comm, self._outputs
        )
