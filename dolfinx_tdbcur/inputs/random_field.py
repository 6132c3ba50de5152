"""Random fields that are linear in their random coordinates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_tdbcur.fem.space import same_space
from dolfinx_tdbcur.lowrank.layout import together


def sample_table(values: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    """Check an array (s, *shape) of samples, and return a copy of it as (s, size)."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        table = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"The samples of {what} must be real numbers: {error}.") from None
    size = int(np.prod(shape))
    lone = size == 1 and table.ndim in (1, 2) and table.size == len(table)
    if table.ndim == 0 or (table.shape[1:] != shape and not lone):
        expected = ", ".join(["s", *map(str, shape)]) + ("" if shape else ",")
        fits = table.ndim > 1 and (table.T.shape[1:] == shape or (size == 1 == len(table)))
        hint = " Its transpose would fit: pass array.T." if fits else ""
        raise ValueError(
            f"The samples of {what} have the shape {table.shape}, but must have ({expected}), "
            f"with one sample a row.{hint}"
        )
    if len(table) == 0:
        raise ValueError(f"There are no samples of {what}. Give at least one row.")
    table = table.reshape(len(table), size)
    bad = np.flatnonzero(~np.isfinite(table).all(axis=1))
    if len(bad):
        others = f" (and {len(bad) - 1} more)" if len(bad) > 1 else ""
        raise ValueError(
            f"The samples of {what} hold NaN or infinity in row {bad[0]}{others}, counted from 0. "
            "Mend or remove such rows."
        )
    return table


class RandomField:
    """The field `mean + sum_k coordinates[i, k] * modes[k]` for each sample i.

    It serves as the value of a random `fem.Function` in `samples`, and as `initial`.

    Args:
        modes: Functions on one space.
        coordinates: (s, len(modes)), one sample a row.
        mean: A number, a function, or a callable as for `interpolate`.
    """

    def __init__(
        self,
        modes: Sequence[fem.Function],
        coordinates: Any,
        mean: float | fem.Function | Callable[[np.ndarray], np.ndarray] = 0.0,
    ) -> None:
        modes = list(modes)
        if not modes or not all(isinstance(mode, fem.Function) for mode in modes):
            raise TypeError("The modes of a RandomField must be a list of fem.Function.")
        V = modes[0].function_space
        with together(V.mesh.comm):
            if not all(same_space(mode.function_space, V) for mode in modes):
                raise ValueError("The modes of a RandomField must share one function space.")
        self._set(V, np.column_stack([mode.x.array for mode in modes]), coordinates, mean)

    def _set(self, V: fem.FunctionSpace, modes: np.ndarray, coordinates: Any, mean: Any) -> None:
        self._V = V
        scratch, comm = fem.Function(V), V.mesh.comm
        alike = isinstance(mean, fem.Function) and same_space(mean.function_space, V)
        alike = comm.allreduce(alike, MPI.LAND)
        with together(comm):
            if alike:
                scratch.x.array[:] = mean.x.array
            elif callable(mean):
                scratch.interpolate(mean)
            elif V.ufl_element().is_mixed:
                scratch.x.array[:] = mean
            elif mean != 0:
                size = int(np.prod(V.value_shape))
                scratch.interpolate(lambda x: np.full((size, x.shape[1]), float(mean)))
            self._coordinates = sample_table(coordinates, (modes.shape[1],), "a RandomField")
        arrays = []
        for values in (scratch.x.array.copy(), *modes.T):
            scratch.x.array[:] = values
            scratch.x.scatter_forward()
            arrays.append(scratch.x.array.copy())
        self._mean, self._modes = arrays[0], np.column_stack(arrays[1:])
        with together(V.mesh.comm):
            if not (np.isfinite(self._mean).all() and np.isfinite(self._modes).all()):
                raise ValueError("The mean or a mode of a RandomField holds NaN or infinity.")


def field_from_arrays(
    V: fem.FunctionSpace, modes: np.ndarray, coordinates: Any, mean: Any
) -> RandomField:
    """Make a random field from modes (local DOFs, k), with no `fem.Function` for each."""
    field = RandomField.__new__(RandomField)
    field._set(V, modes, coordinates, mean)
    return field


def require_space(field: RandomField, V: fem.FunctionSpace, what: str) -> None:
    """Refuse a random field on another space than `V`."""
    if not same_space(field._V, V):
        raise ValueError(
            f"The random field given for {what} has its modes on another function space. Build "
            "the modes on the same space."
        )
