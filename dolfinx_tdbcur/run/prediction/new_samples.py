"""The user's samples for a prediction, as rows like those of the problem's table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_tdbcur.fem.data import RandomInput
from dolfinx_tdbcur.inputs.random_field import RandomField, field_on, sample_table
from dolfinx_tdbcur.inputs.samples import joined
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


def table_of(samples: object, problem: Statement) -> np.ndarray:
    """Check the argument of `predict`, and return the parameters (s, d)."""
    inputs: dict[Any, RandomInput] = {
        problem.keys.get(item, item): entry for item, entry in problem.inputs.users_random.items()
    }
    starts = zip(_STARTS, start_inputs(problem), strict=False)
    inputs |= {name: entry for name, entry in starts if entry.modes is not None}
    if not isinstance(samples, Mapping):
        raise TypeError("samples must map each random input to its new values, as in {xi: array}.")
    missing, foreign = (
        [str(x) for x in a if x not in b] for a, b in ((inputs, samples), (samples, inputs))
    )
    if missing or foreign:
        raise ValueError(
            f"samples {f'lacks {missing[0]}' if missing else f'holds {foreign[0]}'}, but must "
            f"have just the problem's random inputs as its keys: {', '.join(map(str, inputs))}."
        )
    tables = []
    for item, entry in inputs.items():
        values, what = samples[item], f"the random input {item}"
        if isinstance(item, fem.Constant):
            tables.append(sample_table(values, item.ufl_shape, what))
        elif isinstance(values, RandomField):
            field = field_on(_space_of(item, problem), values, what)
            if not (_same(field.mean, entry.mean) and _same(field.modes, entry.modes)):
                raise ValueError(
                    f"The field given for {what} has another mean or other modes than the run's. "
                    "A model can vary only the coordinates: keep the rest, or solve anew."
                )
            tables.append(field.coordinates)
        else:
            tables.append(sample_table(values, (entry.columns.stop - entry.columns.start,), what))
    return joined(tables)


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
