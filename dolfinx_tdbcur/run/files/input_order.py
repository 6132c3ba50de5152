"""Gives a problem's random inputs the order that they have in a file.

A stored predictor, the stored outputs and a run's random choices read the table of parameters by
column. So a problem whose `samples` has its keys in another order takes the file's.
"""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.figures import figure
from dolfinx_tdbcur.results.reading import Terminal
from dolfinx_tdbcur.run.files.fingerprint import difference
from dolfinx_tdbcur.run.foundation import Foundation


def ranks(problem: Statement) -> list[int]:
    """Return the place of each random input as UFL lists them, which `samples` does not change."""
    random = problem.inputs.users_random
    listed = [item for item in problem.inputs.copies if item in random]
    places = {item: place for place, item in enumerate(listed)}
    return [places[item] for item in random]


def as_stored(problem: Statement, header: Header) -> Statement:
    """Return the problem in the order of a checkpoint or a model, if it has their samples."""
    if "problem" not in header:
        return problem
    inputs, stored = problem.inputs, header["problem"]["samples"][1:]
    left = {
        item: [figure(column) for column in inputs.parameters[:, entry.columns].T]
        for item, entry in inputs.users_random.items()
    }
    rank_of = dict(zip(left, ranks(problem), strict=True))
    wanted = header.get("inputs", [])

    def orders(done: list[Terminal], start: int) -> Iterator[list[Terminal]]:
        rest = [item for item in left if item not in set(done)]
        if not rest:
            yield done
        # Inputs with equal values are told apart by their ranks.
        rest.sort(key=lambda item: [rank_of[item]] != wanted[len(done) : len(done) + 1])
        tried = []
        for item in rest:
            own, stop = left[item], start + len(left[item])
            if len(own) in tried or difference({"samples": stored[start:stop]}, {"samples": own}):
                continue
            tried.append(len(own))
            yield from orders([*done, item], stop)

    return problem.reordered(next(orders([], 0), list(left)))


def warn_of_swaps(base: Foundation, header: Header, path: Path) -> None:
    """Warn if nothing tells keys in another order from inputs with swapped values. Collective."""
    problem, comm = base.statement, base.model.layout.comm
    if not problem.moved or header.get("inputs") == ranks(problem):
        return
    pairs = itertools.combinations(problem.moved, 2)
    alike = next((pair for pair in pairs if comm.bcast(_swap_is_unseen(base, *pair))), None)
    with together(comm):
        if alike and comm.rank == 0:
            warnings.warn(
                f"{path} has the samples in another order, and nothing in it tells {alike[0]} from "
                f"{alike[1]}. If these two have swapped values, the result is another problem's. "
                "To be sure, list the keys of samples as that run did.",
                AccuracyWarning,
                stacklevel=caller_level(),
            )


def _swap_is_unseen(base: Foundation, first: Terminal, second: Terminal) -> bool:
    """Tell whether a problem has the same figures if two inputs swap values. Collective."""
    inputs = base.statement.inputs
    own, (one, other) = inputs.parameters, (inputs.users_random[x].columns for x in (first, second))
    if own[:, one].shape != own[:, other].shape:
        return False
    swapped = np.array(own)
    swapped[:, one], swapped[:, other] = own[:, other], own[:, one]
    try:
        inputs.parameters = swapped
        figures = copy.copy(base.printer).of_problem(base.data, base.initial, *base.recipe.span)
    finally:
        inputs.parameters = own
    del figures["samples"]
    on_first = base.printer.order.comm.bcast(not difference(figures, base.figures))
    return bool(on_first)
