"""The initial data of all the blocks of a problem, as one matrix."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.data import Data, Inputs, Unknowns
from dolfinx_tdbcur.fem.space import Block, Space
from dolfinx_tdbcur.inputs.random_field import RandomField
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.selection import take_rows
from dolfinx_tdbcur.problem.initial import Entries, InitialData, InitialMatrix, of_block
from dolfinx_tdbcur.results.state import State


def by_block(given: Any, unknowns: list[fem.Function], name: str, *, listed: bool) -> list[Any]:
    """Return the user's data for each unknown. None stands for its present values."""
    entries = [given] * len(unknowns)
    if listed and isinstance(given, State) and record_of(given).blocks.listed:
        entries = [given.sub(k) for k in range(len(record_of(given).blocks))]
    elif listed and not (given is None or isinstance(given, numbers.Real)):
        entries = list(given) if isinstance(given, (list, tuple)) else [given]
    if len(entries) != len(unknowns):
        raise ValueError(
            f"{name} has {len(entries)} entries for {len(unknowns)} unknowns. Give a list with "
            "the data of each, in their order."
        )
    return [u.copy() if data is None else data for u, data in zip(unknowns, entries, strict=True)]


def with_fields_as_inputs(
    starts: list[list[Any]], unknowns: list[fem.Function]
) -> tuple[list[list[Any]], dict[fem.Function, RandomField], dict[fem.Function, object]]:
    """Make a random input of each `RandomField` among the data of several blocks.

    Returns:
        The data with those inputs in their place; the field of each input; and its key in a
        prediction's samples, which is its unknown, or that paired with "initial_rate".
    """
    made: dict[int, fem.Function] = {}
    fields, keys, starts = {}, dict[fem.Function, object](), [list(start) for start in starts]
    for rate, start in enumerate(starts if len(unknowns) > 1 else ()):
        for k, (u, data) in enumerate(zip(unknowns, start, strict=True)):
            if isinstance(data, RandomField):
                if id(data) not in made:
                    made[id(data)] = function = fem.Function(u.function_space, name=u.name)
                    fields[function], keys[function] = data, (u, "initial_rate") if rate else u
                start[k] = made[id(data)]
    return starts, fields, keys


def checked(
    starts: list[list[Any]], unknowns: Unknowns, t: fem.Constant | None, random: dict[Any, Any]
) -> list[InitialData[Space]]:
    """Check the data of each block: for the state, and for its rate if it has one."""
    spaces, found = [u.function_space for u in unknowns.functions], list[InitialData[Space]]()
    written = {*unknowns.functions, *unknowns.aliases}
    for start in starts:
        try:
            pairs = zip(start, spaces, strict=True)
            found.append(_stacked([of_block(*pair, written, t, random) for pair in pairs]))
        except (TypeError, ValueError) as error:
            if not found:
                raise
            text = f"initial_rate is given as initial is, and is unsound: {error}"
            raise type(error)(text) from None
    return found


def _stacked(parts: list[InitialData[Block]]) -> InitialData[Space]:
    counts = {part.count for part in parts} - {None}
    if len(counts) > 1:
        raise ValueError("The initial data hold unequal numbers of samples. Give all as many.")

    def build(space: Space, inputs: Inputs, data: Data) -> InitialMatrix:
        matrices = [part.build(space.blocks[k], inputs, data) for k, part in enumerate(parts)]
        return matrices[0] if len(matrices) == 1 else _joined(matrices, space, data)

    return InitialData(
        build=build,
        count=next(iter(counts), None),
        expressions=tuple(x for part in parts for x in part.expressions),
        field=parts[0].field,
        sources=tuple(x for part in parts for x in part.sources),
    )


def _joined(matrices: list[InitialMatrix], space: Space, data: Data) -> InitialMatrix:
    """Return the matrices of all blocks, one above the other."""
    pairs = list(zip(matrices, space.blocks.values(), strict=True))
    if all(matrix.factors for matrix in matrices):
        groups: list[Factors] = []  # Blocks with the same coefficients share their modes.
        for own, block in ((m.factors, block) for m, block in pairs if m.factors):
            same = (g for g in groups if np.array_equal(g.coefficients, own.coefficients))
            if (group := next(same, None)) is None:
                groups.append(group := Factors(np.zeros((space.owned, own.rank)), own.coefficients))
            group.basis[block.rows] = own.basis
        basis = np.hstack([group.basis for group in groups])
        return InitialMatrix.of_factors(Factors(basis, np.vstack([g.coefficients for g in groups])))

    def rows_of(matrix: InitialMatrix, block: Block, points: np.ndarray) -> Entries:
        if matrix.factors is None:
            assert matrix.rows is not None
            return matrix.rows(points)
        taken = take_rows(space.comm, matrix.factors.basis, space.labels[block.rows], points)
        if matrix.factors.rank == 1 and (matrix.factors.coefficients == 1).all():
            return lambda samples: taken.repeat(len(samples), axis=1)  # New samples too.
        return Factors(taken, matrix.factors.coefficients).columns

    def rows(points: np.ndarray) -> Entries:
        parts = [rows_of(*pair, points) for pair in pairs]
        return lambda samples: np.sum([part(samples) for part in parts], axis=0)

    return InitialMatrix(
        columns=lambda samples: np.vstack([matrix.columns(samples) for matrix in matrices]),
        rows=rows if all(matrix.rows or matrix.factors for matrix in matrices) else None,
        expressions=tuple(x for matrix in matrices for x in matrix.expressions),
        data=data,
    )
