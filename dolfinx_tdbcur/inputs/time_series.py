"""Histories of a constant that differ by sample, such as rainfall or ground motion."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_tdbcur._facade import Facade, record_of
from dolfinx_tdbcur.fem.series import Records


@dataclass(frozen=True)
class _Given:
    records: Records
    shape: tuple[int, ...]


class TimeSeries(Facade[_Given]):
    """Each sample's own history of a `fem.Constant`, as an entry of `samples`.

    Args:
        times: The times of the records, ascending.
        values: (s, len(times), *shape of the constant), one sample a row.
        hold: A value holds from its time until the next. By default the history is linear between.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, *, hold: bool = False) -> None:
        try:
            if np.iscomplexobj(values):
                raise TypeError("they are complex")
            at, table = np.array(times, dtype=float), np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"A TimeSeries takes arrays of real numbers: {error}.") from None
        if at.ndim != 1 or not len(at) or not np.isfinite(at).all() or (np.diff(at) <= 0).any():
            raise ValueError(
                "The times of a TimeSeries must be one list of finite numbers that rise. For a "
                "jump, pass hold=True, and list each time once."
            )
        if table.ndim < 2 or table.shape[1] != len(at) or not table.size:
            hint = " Its transpose would fit." * (table.ndim == 2 and len(table) == len(at))
            raise ValueError(
                f"The values of a TimeSeries have the shape {table.shape}, but must have "
                f"(s, {len(at)}, ...), with one sample a row.{hint}"
            )
        flat = table.reshape(len(table), len(at), -1)
        if len(bad := np.flatnonzero(~np.isfinite(flat.sum(axis=(1, 2))))):
            raise ValueError(
                f"The values of a TimeSeries hold NaN or infinity in row {bad[0]}, counted from 0. "
                "Fill the gaps of that record, or remove it."
            )
        self._record = _Given(Records.of(at, flat, hold=bool(hold)), table.shape[2:])


def records_for(series: TimeSeries, shape: tuple[int, ...], what: str) -> Records:
    """Return the records of a constant of some shape."""
    given = record_of(series)
    if given.shape != tuple(shape) and not math.prod(given.shape) == math.prod(shape) == 1:
        raise ValueError(
            f"The TimeSeries of {what} has values of the shape {given.shape} at each time, but the "
            f"constant has {tuple(shape)}. Give values as (s, len(times), *shape)."
        )
    return given.records
