"""The outputs of samples that are given by their coefficients in one basis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.lowrank.layout import stack
from dolfinx_tdbcur.results.files.shares import items_before
from dolfinx_tdbcur.results.reading import Evaluator, Levels


@dataclass(frozen=True)
class Bound:
    """One output in a basis.

    Attributes:
        columns: Its place in a table.
        evaluate: Gives its values.
        collective: That sums over the ranks of the mesh, which must all give the same samples.
    """

    columns: slice
    evaluate: Evaluator
    collective: bool


@dataclass(frozen=True)
class Tabulator:
    """Gives a *table* of all outputs side by side, (samples, components).

    Attributes:
        comm: The ranks of the mesh.
        outputs: The outputs.
        slots: Those of the known functions of a stage that they read.
        size: The number of vectors in the basis.
        times: The number of times whose data it has.
        width: The number of components.
    """

    comm: MPI.Comm
    outputs: Sequence[Bound]
    slots: Sequence[str]
    size: int
    times: int
    width: int

    def __call__(
        self, time: int, state: np.ndarray, parameters: np.ndarray, past: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the table of samples that all the ranks give alike. Collective.

        Args:
            time: The number of a time.
            state: Coefficients in the leading vectors, (., samples).
            parameters: (samples, d).
            past: The coefficients of the known functions, (slots, ., samples). Without those, the
                state stands for each.
        """
        table = np.empty((len(parameters), self.width))
        _fill(table, self.outputs, time, self.levels(state, past), parameters)
        return table

    def levels(self, state: np.ndarray, past: np.ndarray | None) -> Levels:
        """Name the coefficients of a state and of its known functions."""
        known = [state] * len(self.slots) if past is None else past
        return {"": state, **dict(zip(self.slots, known, strict=True))}


class OwnTables:
    """The tables, at all times, of samples that are divided among the ranks.

    A rank puts its samples in at its own pace. A collective output has to wait for all of them, so
    their coefficients are kept until `completed`. There each rank integrates over its own cells,
    for the samples of all the ranks of its mesh.

    Args:
        tabulator: The outputs.
        parameters: Those of this rank's samples, (k, d).
    """

    def __init__(self, tabulator: Tabulator, parameters: np.ndarray) -> None:
        self._tabulator, self._parameters = tabulator, parameters
        self._at_once = [output for output in tabulator.outputs if not output.collective]
        self._waiting = [output for output in tabulator.outputs if output.collective]
        self._tables = np.empty((len(parameters), tabulator.times, tabulator.width))
        levels = 1 + len(tabulator.slots) if self._waiting else 0
        self._kept = np.zeros((tabulator.times, len(parameters), levels, tabulator.size))

    def put(
        self, time: int, block: slice, state: np.ndarray, past: np.ndarray | None = None
    ) -> None:
        """Take a block of the samples at one time; see `Tabulator`. Not collective."""
        levels = self._tabulator.levels(state, past)
        _fill(self._tables[block, time], self._at_once, time, levels, self._parameters[block])
        if self._waiting:
            for k, coefficients in enumerate(levels.values()):
                self._kept[time, block, k, : len(coefficients)] = coefficients.T

    def completed(self) -> np.ndarray:
        """Return the tables of this rank's samples, (k, times, components). Collective."""
        if not self._waiting:
            return self._tables
        tabulator, comm, count = self._tabulator, self._tabulator.comm, len(self._parameters)
        first, parameters = items_before(comm, count), stack(comm, self._parameters)
        for time, kept in enumerate(self._kept):
            known = stack(comm, kept).transpose(1, 2, 0)
            levels = tabulator.levels(known[0], known[1:])
            for output in self._waiting:
                with np.errstate(all="ignore"):  # A sample that has failed may hold anything.
                    values = output.evaluate(time, levels, parameters)
                self._tables[:, time, output.columns] = values[first : first + count, None]
        return self._tables


def _fill(
    table: np.ndarray, outputs: Iterable[Bound], time: int, levels: Levels, parameters: np.ndarray
) -> None:
    for output in outputs:
        own = table[:, output.columns]
        own[:] = output.evaluate(time, levels, parameters).reshape(own.shape)
