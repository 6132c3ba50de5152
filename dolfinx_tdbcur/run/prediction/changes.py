"""Notices that a problem's data have changed since the run whose model is to predict."""

from __future__ import annotations

import contextlib
import functools
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.fem.boundary import Boundary
from dolfinx_tdbcur.fem.data import Data, holding, values_of
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.problem.initial import InitialData
from dolfinx_tdbcur.run.foundation import Foundation

_SAME = 1e-9  # Data that agree so well were computed again, as for the fingerprint of a problem.
# A prediction without a check must stay cheap. It calls `update` at so many times of each kind,
_MOST_TIMES = 6
_MOST_VALUES = 2**13  # and at fewer if that would set more values than this.


class _Reading(NamedTuple):
    """The data that a run read at a time, in a step of some size."""

    t: float
    size: float
    data: Data


def _differs(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Tell for each entry whether it differs beyond round-off."""
    unequal = values != known
    if not unequal.any():
        return unequal
    margin = _SAME * np.abs(known).max(initial=0, where=np.isfinite(known))
    return ~np.isclose(values, known, rtol=0, atol=margin)


class Changes:
    """Compares the user's data with those of a run's steps, and leaves them as they are.

    Args:
        base: The start of the run.
        plans: Its steps.
    """

    def __init__(self, base: Foundation, plans: Sequence[Plan]) -> None:
        self._base, self._plans, self._inputs = base, plans, base.statement.inputs
        self._comm = base.model.layout.comm
        self._left = {key: values.copy() for key, values in base.live().items()}
        self._left_sources = {source: values_of(source).copy() for source in base.sources}
        self._readings_then, self._accepted = self._inputs.readings, False
        # Code between the steps may have set what `update` reads, so that it cannot repeat the run.
        ended = plans[-1].end == base.recipe.span[1]
        if self._inputs.update and base.watched and ended and base.repeats is None:
            base.repeats = self._first_other(range(len(self._readings))) is None

    def accept(self) -> None:
        """Take the data as they were when this was made for the run's own: no user came between."""
        self._accepted = True

    @functools.cached_property
    def _readings(self) -> list[_Reading]:
        start, _, usual = self._base.recipe.span
        return [_Reading(start, usual, self._base.data)] + [
            _Reading(t, plan.stride.size, data)
            for plan in self._plans
            for t, data in zip(plan.times, plan.data, strict=True)
        ]

    @functools.cached_property
    def _keys(self) -> list[object]:
        """Those of the user's data. A loaded model has data of its own for its outputs."""
        return [key for key in self._left if key in self._readings[-1].data]

    def _moves(self) -> Iterator[tuple[int, object, np.ndarray]]:
        """Yield each reading and key whose data differ from those before, with the entries."""
        for k, (before, after) in enumerate(itertools.pairwise(self._readings), start=1):
            for key in self._keys:
                old, new = before.data[key], after.data[key]
                if new is not old and (entries := new != old).any():
                    yield k, key, entries

    @functools.cached_property
    def _varied(self) -> Data:
        """The entries that varied in the run."""
        varied = {key: np.zeros(len(self._left[key]), dtype=bool) for key in self._keys}
        for _, key, entries in self._moves():
            varied[key] |= entries
        return varied

    @functools.cached_property
    def _few_readings(self) -> list[int]:
        """Some that are spread over the run, some where data moved, and the last. Collective."""
        arrays = [*self._left.values(), *self._other_arrays]
        size = self._comm.allreduce(sum(array.size for array in arrays), MPI.MAX)
        count = int(np.clip(_MOST_VALUES // max(size, 1), 1, _MOST_TIMES))
        places = (np.arange(count) + 0.382) / count  # Not round, so as to miss the zeros of a wave.
        moved = sorted(set().union(*self._comm.allgather({k for k, _, _ in self._moves()})))
        every = range(len(self._readings))
        chosen = {kind[int(x * len(kind))] for kind in (every, moved) if kind for x in places}
        return sorted(chosen | {every[-1]})

    def warn(self, *, thorough: bool) -> None:
        """Warn of the first change that is found. Collective."""
        cause = self._cause(thorough)
        with together(self._comm):
            if cause and self._comm.rank == 0:
                warnings.warn(
                    f"{cause} since the run, but a model predicts with the data of its run. Undo "
                    "the change, or solve anew. To vary a value in predictions, make it a random "
                    "input.",
                    AccuracyWarning,
                    stacklevel=caller_level(),
                )

    def _cause(self, thorough: bool) -> str | None:
        if self._comm.allreduce(self._base.boundary.mesh_moved(), MPI.LOR):
            return "The mesh has moved"
        if name := self._changed_value() or self._changed_start(thorough):
            return f"{name} has changed"
        if not self._inputs.update or self._comm.allreduce(self._base.repeats is False, MPI.LOR):
            return None
        chosen = range(len(self._readings)) if thorough else self._few_readings
        found = [k for k in self._comm.allgather(self._first_other(chosen)) if k is not None]
        if found and self._is_repeatable(min(found)):
            return f"What update(t) sets for t = {self._readings[min(found)].t:.6g} has changed"
        return None

    def _changed_value(self) -> str | None:
        """Name a function, constant or boundary value that the user has set."""
        first, last, varied = self._readings[0], self._readings[-1], self._varied
        now, changed = self._base.live(), {}
        for key in self._keys:
            if not (entries := _differs(now[key], last.data[key])).any():
                continue
            # What varied in the run may stand as that found or left it, or as a later run did.
            own = (now[key] == self._left[key]) | (now[key] == first.data[key])
            own |= self._inputs.readings != self._readings_then
            entries &= ~(varied[key] & own)
            entries &= ~((now[key] == self._left[key]) & self._accepted)
            if entries.any():
                changed[key] = entries
        if self._inputs.update and self._comm.allreduce(bool(changed), MPI.LOR):
            with self._lent():  # A value that `update` overwrites is never read.
                self._update(last)
                now = self._base.live()
                for key, entries in changed.items():
                    entries &= _differs(now[key], last.data[key])
        names = [self._name(key) for key, entries in changed.items() if entries.any()]
        return next(itertools.chain(*self._comm.allgather(names)), None)

    def _name(self, key: object) -> str:
        for item, copy in self._inputs.copies.items():
            if copy is key:
                return f"The {'function' if isinstance(item, fem.Function) else 'constant'} {item}"
        if key is Boundary:
            return "The value of a Dirichlet condition"
        return "A constant or function in the outputs"

    def _changed_start(self, thorough: bool) -> str | None:
        """Name the initial data, if they are a function or a callable that now gives others."""
        base = self._base
        if base.statement.steady and not self._inputs.unknowns.previous:
            return None  # They are only a guess.
        for part, matrix in zip(base.statement.initial, base.initial, strict=True):
            functions = [source for source in part.sources if isinstance(source, fem.Function)]
            same = all(
                any(
                    np.array_equal(values_of(f), known[f])
                    for known in (base.sources, self._left_sources)
                )
                for f in functions
            )
            if self._comm.allreduce(same, MPI.LAND):
                cheap = thorough or base.model.space.size <= _MOST_VALUES
                if len(functions) == len(part.sources) or not (cheap and matrix.factors):
                    continue
            if matrix.factors is None:
                return "The initial function"
            now = self._start_of(part)
            if not self._comm.allreduce(_differs(now, matrix.factors.basis).any(), MPI.LOR):
                continue
            # A callable that draws random numbers never gives the same twice.
            if self._comm.allreduce(np.array_equal(now, self._start_of(part)), MPI.LAND):
                return "The initial function"
        return None

    def _start_of(self, part: InitialData[Space]) -> np.ndarray:
        """Return deterministic initial data as a new run would read them, or NaN."""
        base = self._base
        with self._lent(), contextlib.suppress(Exception):
            self._set(self._readings[0].data)
            self._update(self._readings[0])
            factors = part.build(base.model.space, self._inputs, base.data).factors
            assert factors is not None
            return factors.basis
        return np.full((base.model.space.owned, 1), np.nan)

    def _first_other(self, numbers: Sequence[int]) -> int | None:
        """Return the first of some readings at which `update` gives other data on this rank."""
        found = []
        with self._lent():
            for k in numbers:  # All of them, as `update` may be collective.
                now, known = self._again(k), self._readings[k].data
                if any((_differs(now[x], known[x]) & ~np.isnan(now[x])).any() for x in now):
                    found.append(k)
        return found[0] if found else None

    def _is_repeatable(self, number: int) -> bool:
        """Tell whether `update` gives the same twice. One that counts its calls tells nothing."""
        with self._lent():
            first = {key: values.copy() for key, values in self._again(number).items()}
            second = self._again(number)
            same = first.keys() == second.keys() and all(
                np.allclose(first[key], second[key], rtol=_SAME, atol=0, equal_nan=True)
                for key in first
            )
        return bool(self._comm.allreduce(same, MPI.LAND))

    def _again(self, number: int) -> Data:
        """Return what `update` makes of a reading now; NaN where that is unknown."""
        # It may set data at some times only, so it starts from those that it met in the run.
        for array in self._unknown_arrays:
            array[...] = np.nan
        self._set(self._readings[number if self._base.watched else max(number - 1, 0)].data)
        if not self._update(self._readings[number]):
            return {}
        now = self._base.live()
        return {key: now[key] for key in self._keys}

    def _set(self, data: Data) -> None:
        for item in self._base.printer.items:
            values_of(item)[:] = data[self._inputs.copies[item]]

    @functools.cached_property
    def _unknown_arrays(self) -> list[np.ndarray]:
        """Those that may have varied in the run, and that `_set` cannot take back."""
        in_forms = set(self._inputs.copies.values())
        varied = [key for key, entries in self._varied.items() if entries.any()]
        return self._other_arrays if not in_forms.issuperset(varied) else []

    @functools.cached_property
    def _other_arrays(self) -> list[np.ndarray]:
        """The user's arrays that Dirichlet conditions and outputs read."""
        return [*self._base.boundary.arrays(), *self._base.outputs.arrays()]

    def _update(self, reading: _Reading) -> bool:
        """Call `update`, and tell whether it returned. It may have used up what it reads."""
        inputs = self._inputs
        for clock, value in ((inputs.time, reading.t), (inputs.step, reading.size)):
            if clock is not None:
                values_of(clock)[:] = value
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            if inputs.update:
                inputs.update(reading.t)
            return True
        return False

    @contextlib.contextmanager
    def _lent(self) -> Iterator[None]:
        """Put all of the user's arrays back after a block."""
        items = [*self._inputs.copies, *self._base.sources]
        saved = [array.copy() for array in self._other_arrays]
        with holding({item: values_of(item) for item in items}):
            try:
                yield
            finally:
                for array, values in zip(self._other_arrays, saved, strict=True):
                    array[...] = values
