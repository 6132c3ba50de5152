"""The user's samples for a prediction, as rows like those of the problem's table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_tdbcur.fem.data import RandomInput
from dolfinx_tdbcur.fem.series import Records
from dolfinx_tdbcur.inputs.laws.draws import Sampling, replaced, sampling_of
from dolfinx_tdbcur.inputs.random_field import RandomField, field_on, sample_table
from dolfinx_tdbcur.inputs.samples import joined
from dolfinx_tdbcur.inputs.time_series import TimeSeries, records_for
from dolfinx_tdbcur.problem.statement import Statement

_SAME = 1e-9  # Modes that agree so well are the same, computed again.
_STARTS = ("initial", "initial_rate")


def start_inputs(problem: Statement) -> list[RandomInput]:
    """Return the place in the table of each part of the initial data, which may be empty."""
    first = max((entry.columns.stop for entry in problem.inputs.random.values()), default=0)
    found = []
    for start in problem.initial:
        field = start.field
        found.append(
            RandomInput(slice(first, first), None, None)
            if field is None
            else RandomInput(slice(first, first + field.modes.shape[1]), field.modes, field.mean)
        )
        first = found[-1].columns.stop
    return found


@dataclass(frozen=True, eq=False)
class NewSamples:
    """The samples of a prediction: their parameters (s, d), weights, draw and new histories."""

    table: np.ndarray
    weights: np.ndarray
    sampling: Sampling | None
    records: dict[Any, Records]


def new_samples(samples: object, problem: Statement) -> NewSamples:
    """Check the argument of `predict`, and complete it from the run's samples."""
    inputs: dict[Any, RandomInput] = {
        problem.keys.get(item, item): entry for item, entry in problem.inputs.users_random.items()
    }
    starts = zip(_STARTS, start_inputs(problem), strict=False)
    inputs |= {name: entry for name, entry in starts if entry.modes is not None}
    if not isinstance(samples, Mapping):
        raise TypeError("samples must map random inputs to their new values, as in {xi: array}.")
    if foreign := [item for item in samples if item not in inputs]:
        raise ValueError(
            f"samples holds {foreign[0]}, but its keys must be among the problem's random inputs: "
            f"{', '.join(map(str, inputs))}. To vary a value in predictions, give it samples in "
            "the run, over the range that you need."
        )
    own = problem.inputs.parameters
    given, records = {}, {}
    for x, entry in ((x, entry) for x, entry in inputs.items() if x in samples):
        if entry.series:
            records[x] = _records(x, entry, samples[x], problem).like(entry.series.own)
            summary = records[x].summary
            # One record serves all samples, unless it is all that is given of the only input.
            given[x] = summary[0] if len(summary) == 1 and len(inputs) > 1 else summary
        else:
            given[x] = _table(x, entry, samples[x], problem)
    varied = [table for table in given.values() if table.ndim == 2]
    count = len(joined([table[:, :0] for table in varied])) if varied else len(own)
    missing = [item for item in inputs if item not in given]
    if missing and count != len(own):
        raise ValueError(
            f"samples lacks {missing[0]}, which therefore keeps the run's {len(own):,} samples, "
            f"but it has {count:,} of other inputs. Give as many as the run had, or give "
            f"{missing[0]} too; one value serves for all samples."
        )
    table = own.copy() if missing else np.empty((count, own.shape[1]))
    for item, values in given.items():
        table[:, inputs[item].columns] = values
        if series := inputs[item].series:
            series.lend(records[item], table)
    weights = problem.weights if missing else np.full(count, 1 / count)
    return NewSamples(table, weights, replaced(sampling_of(problem.samples), samples), records)


def _records(item: Any, entry: RandomInput, values: Any, problem: Statement) -> Records:
    """Return new histories. Plain values hold at all times."""
    if not isinstance(values, TimeSeries):
        assert entry.series is not None
        plain = RandomInput(slice(0, item.value.size), None, None)
        table = np.atleast_2d(_table(item, plain, values, problem))
        return Records.of(entry.series.own.times[:1], table[:, None], hold=True)
    return records_for(values, item.ufl_shape, f"the random input {item}")


def _table(item: Any, entry: RandomInput, values: Any, problem: Statement) -> np.ndarray:
    """Return an input's parameters: (s, size), or (size,) if all samples have the same."""
    what = f"the random input {item}"
    if isinstance(values, TimeSeries):
        raise TypeError(
            f"{item} had no TimeSeries in the run, so the model knows no histories of it. Give it "
            "one value a sample, or solve anew."
        )
    if isinstance(values, RandomField) and not isinstance(item, fem.Constant):
        field = field_on(_space_of(item, problem), values, what)
        if not (_same(field.mean, entry.mean) and _same(field.modes, entry.modes)):
            raise ValueError(
                f"The field given for {what} has another mean or other modes than the run's. "
                "A model can vary only the coordinates: keep the rest, or solve anew."
            )
        return field.coordinates
    size = entry.columns.stop - entry.columns.start
    shape = item.ufl_shape if isinstance(item, fem.Constant) else (size,)
    try:
        given = np.shape(values)
    except ValueError:  # It is ragged, which `sample_table` says.
        return sample_table(values, shape, what)
    if not given and entry.modes is not None:
        raise ValueError(
            f"{item} is a random field, so one number does not give its values. Give the {size} "
            f"coordinates of its modes; np.zeros({size}) gives its mean."
        )
    if not given or (given == shape and size > 1):
        return sample_table([np.broadcast_to(values, shape)], shape, what)[0]
    return sample_table(values, shape, what)


def _space_of(key: Any, problem: Statement) -> fem.FunctionSpace:
    if isinstance(key, str):
        return problem.blocks.spaces[0]
    return (key[0] if isinstance(key, tuple) else key).function_space


def _same(new: np.ndarray, old: np.ndarray | None) -> bool:
    assert old is not None
    if new.shape != old.shape or np.array_equal(new, old):
        return new.shape == old.shape
    return bool(np.abs(new - old).max() <= _SAME * np.abs(old).max())


@dataclass(frozen=True)
class Range:
    """The least and the largest value of each parameter in a run."""

    lower: np.ndarray
    upper: np.ndarray

    def reach(self, table: np.ndarray) -> np.ndarray:
        """Return how far out each sample's farthest parameter is: 0 in the middle, 1 at an end."""
        middle, half = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2
        half = np.maximum(half, _SAME * np.abs(middle) + 1e-150)
        found = np.zeros(len(table))
        for k, column in enumerate(table.T):
            np.maximum(found, np.abs(column - middle[k]) / half[k], out=found)
        return found
