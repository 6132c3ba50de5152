"""Random fields that are linear in their random coordinates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_tdbcur._facade import Facade, record_of
from dolfinx_tdbcur.fem.blocks import same_space
from dolfinx_tdbcur.lowrank.layout import together

Mean: TypeAlias = float | fem.Function | Callable[[np.ndarray], np.ndarray]


def sample_table(values: ArrayLike, shape: tuple[int, ...], what: str) -> np.ndarray:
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
    if len(bad := np.flatnonzero(~np.isfinite(table).all(axis=1))):
        others = f" (and {len(bad) - 1} more)" if len(bad) > 1 else ""
        raise ValueError(
            f"The samples of {what} hold NaN or infinity in row {bad[0]}{others}, counted from 0. "
            "Mend or remove such rows."
        )
    return table


class LinearField(NamedTuple):
    """What a `RandomField` holds. The DOFs are the local ones, with ghosts."""

    V: fem.FunctionSpace
    mean: np.ndarray  # (DOFs,)
    modes: np.ndarray  # (DOFs, k)
    coordinates: np.ndarray  # (s, k)


class RandomField(Facade[LinearField]):
    """The field `mean + sum_k coordinates[i, k] * modes[k]` for each sample i.

    It serves as the value of a random `fem.Function` in `samples`, and as `initial`.

    Args:
        modes: Functions on one space.
        coordinates: (s, len(modes)), one sample a row.
        mean: A number, a function, or a callable as for `interpolate`.
    """

    def __init__(
        self, modes: Sequence[fem.Function], coordinates: ArrayLike, mean: Mean = 0.0
    ) -> None:
        # One at a time, since an expansion may hold more modes than MPI allows functions at once.
        parts = [
            (mode.function_space, mode.x.array.copy()) if isinstance(mode, fem.Function) else ()
            for mode in modes
        ]
        if not parts or not all(parts):
            raise TypeError("The modes of a RandomField must be a list of fem.Function.")
        (V, *others), columns = zip(*parts, strict=True)
        with together(V.mesh.comm):
            if not all(same_space(other, V) for other in others):
                raise ValueError("The modes of a RandomField must share one function space.")
            table = sample_table(coordinates, (len(columns),), "a RandomField")
        scratch = _as_function(mean, V)
        centre = scratch.x.array.copy()
        for values in (centre, *columns):
            scratch.x.array[:] = values
            scratch.x.scatter_forward()
            values[:] = scratch.x.array
        with together(V.mesh.comm):
            if not all(np.isfinite(values).all() for values in (centre, *columns)):
                raise ValueError("The mean or a mode of a RandomField holds NaN or infinity.")
        self._record = LinearField(V, centre, np.column_stack(columns), table)


def _as_function(mean: Mean, V: fem.FunctionSpace) -> fem.Function:
    function, comm = fem.Function(V), V.mesh.comm
    alike = isinstance(mean, fem.Function) and same_space(mean.function_space, V)
    alike = comm.allreduce(alike, MPI.LAND)
    with together(comm):
        if isinstance(mean, fem.Function) and alike:
            function.x.array[:] = mean.x.array
        elif callable(mean):
            function.interpolate(mean)
        elif V.ufl_element().is_mixed:
            function.x.array[:] = mean
        elif mean != 0:
            size = int(np.prod(V.value_shape))
            function.interpolate(lambda x: np.full((size, x.shape[1]), float(mean)))
    return function


def field_on(V: fem.FunctionSpace, field: RandomField, what: str) -> LinearField:
    """Return the record of a random field, and refuse one on another space than `V`."""
    if not same_space(record_of(field).V, V):
        raise ValueError(
            f"The random field given for {what} has its modes on another function space. Build "
            "the modes on the same space."
        )
    return record_of(field)
