"""The samples of all random inputs as one table, and their weights."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.classes import Terminal

from dolfinx_tdbcur.fem.data import RandomInput
from dolfinx_tdbcur.fem.series import Series
from dolfinx_tdbcur.inputs.random_field import RandomField, field_on, sample_table
from dolfinx_tdbcur.inputs.time_series import TimeSeries, records_for

_CANCELLED = 1e-12  # Weights whose sum is this small a share of their sizes sum to rounding errors.


def parameter_table(
    samples: Mapping[Terminal, ArrayLike | RandomField],
    more: Mapping[Terminal, RandomField],
    unknowns: Collection[fem.Function],
    t: fem.Constant | None,
) -> tuple[dict[Terminal, RandomInput], np.ndarray | None]:
    """Return each random input's place in the table (s, d), and the table if there is one.

    The user's `samples` are followed by `more`.
    """
    if not isinstance(samples, Mapping):
        raise TypeError(
            "samples must map each random fem.Constant to its values, as in samples={xi: array}."
        )
    random, tables, start = {}, [], 0
    for position, (item, values) in enumerate({**samples, **more}.items()):
        what = f"the random input number {position} ({item})"
        if item in {*unknowns, t}:
            raise ValueError(
                "Neither the unknown, previous, another function that a step writes, nor t can be "
                "in samples. Use initial= for a random start."
            )
        series = None
        if isinstance(item, fem.Constant) and isinstance(values, TimeSeries):
            series = Series(records_for(values, item.ufl_shape, what))
            table, modes, mean = series.own.summary, None, None
        elif isinstance(item, fem.Constant) and not isinstance(values, RandomField):
            table, modes, mean = sample_table(values, item.ufl_shape, what), None, None
        elif isinstance(item, fem.Function) and isinstance(values, RandomField):
            _, mean, modes, table = field_on(item.function_space, values, what)
        else:
            raise TypeError(
                f"samples maps a {type(item).__name__} to a {type(values).__name__}. Map a "
                "fem.Constant to an array or a TimeSeries, or a fem.Function to a RandomField."
            )
        columns = slice(start, start + table.shape[1])
        random[item] = RandomInput(columns, modes, mean, series, t if series else None)
        tables.append(table)
        start += table.shape[1]
    return random, joined(tables) if tables else None


def joined(tables: list[np.ndarray]) -> np.ndarray:
    """Return the tables of all random inputs side by side."""
    lengths = [len(table) for table in tables]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"The random inputs have unequal numbers of samples, {lengths}. Row i of every array "
            "belongs to sample i, so give all the same length."
        )
    return np.hstack(tables)


def normalised_weights(weights: ArrayLike | None, count: int) -> np.ndarray:
    """Return the samples' weights, scaled to sum to one."""
    if weights is None:
        return np.full(count, 1 / count)
    values = sample_table(weights, (), "weights")[:, 0]
    if len(values) != count:
        raise ValueError(f"There are {len(values)} weights for {count} samples. Give one for each.")
    if not values.sum() > _CANCELLED * np.abs(values).sum():
        raise ValueError("The weights must have a positive sum. Check their signs.")
    return values / values.sum()
