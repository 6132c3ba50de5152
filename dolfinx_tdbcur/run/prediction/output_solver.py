"""Gives one output of new samples, and keeps nothing else of them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import tqdm

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.lowrank.layout import broadcast
from dolfinx_tdbcur.method.error.outputs import NOISE
from dolfinx_tdbcur.method.reduced.surrogate import Surrogate
from dolfinx_tdbcur.problem.displacement import Volumes

_AT_ONCE = 2**22  # Values of all outputs, at all steps, that are held together.


class OutputSolver:
    """See `answers.study.Solver`.

    Args:
        surrogate: The kept model.
        name: The output's.
        row: The parameters of a sample, for the inputs that get no new values.
        bar: Counts the samples.

    Attributes:
        complaints: Those of the solves in full that were asked for.
    """

    def __init__(self, surrogate: Surrogate, name: str, row: np.ndarray, bar: tqdm.tqdm) -> None:
        self._surrogate, self._name, self._row, self._bar = surrogate, name, row, bar
        self._inputs, self._comm = surrogate.model.inputs, surrogate.model.layout.comm
        self._volumes = Volumes(self._inputs) if self._inputs.displacement else None
        self.complaints: dict[str, str] = {}

    @contextlib.contextmanager
    def _holding(self, table: np.ndarray) -> Iterator[None]:
        own = self._inputs.parameters
        try:
            self._inputs.parameters = table
            yield
        finally:
            self._inputs.parameters = own

    def __call__(
        self, values: dict[Any, np.ndarray], *, in_full: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `Solver`."""
        surrogate, count = self._surrogate, len(next(iter(values.values())))
        table = np.tile(self._row, (count, 1))
        for item, own in values.items():
            table[:, self._inputs.users_random[item].columns] = own
        each = (surrogate.steps + 1) * surrogate.outputs.width
        size = min(surrogate.block(in_full=in_full), max(_AT_ONCE // each, self._comm.size))
        # What is decided from the result must be the same on all ranks, to the last bit.
        with self._holding(broadcast(self._comm, table)):
            blocks = np.split(np.arange(count), range(size, count, size))
            found, residuals = zip(*(self._block(own, in_full) for own in blocks), strict=True)
        return broadcast(self._comm, (np.concatenate(found, axis=1), np.concatenate(residuals)))

    def _block(self, samples: np.ndarray, in_full: bool) -> tuple[np.ndarray, np.ndarray]:
        surrogate = self._surrogate
        table = np.full((surrogate.steps + 1, len(samples), surrogate.outputs.width), np.nan)
        residuals, pending = np.zeros(len(samples)), [np.arange(len(samples))]
        if self._volumes:  # A sample with an inverted cell has no solution.
            pending = [np.flatnonzero(self._volumes.least(self._inputs.parameters[samples]) > 0)]
        while pending:
            if not len(places := pending.pop()):
                continue
            try:
                table[:, places], residuals[places] = self._solved(samples[places], in_full)
            except SampleError as error:
                # Ranks may have met different samples that fail, and must go on with the same.
                others = places[samples[places] != min(self._comm.allgather(error.index))]
                if len(others) == len(places):
                    raise
                # In two parts, so that a further failure repeats less work.
                pending += np.array_split(others, 2)
        self._bar.update(len(samples))
        return surrogate.outputs.named(table)[self._name].copy(), residuals

    def _solved(self, samples: np.ndarray, in_full: bool) -> tuple[np.ndarray, np.ndarray]:
        tables, residuals = [], np.zeros(len(samples))
        for passage in self._surrogate.passages(samples, (), in_full=in_full):
            tables.append(passage.outputs)
            if passage.solved:
                residuals = np.maximum(residuals, passage.solved.leftover)
            if in_full:
                self.complaints |= passage.complaints
        table = np.concatenate(tables)
        table[1:, np.isnan(residuals)] = np.nan
        return table, residuals

    def resolution(self) -> np.ndarray:
        """See `Solver`. It is a share of the size of the terms of which the output is the sum."""
        surrogate, outputs = self._surrogate, self._surrogate.outputs
        ends = [window.plans[-1] for window in surrogate.windows]
        plans = {plan.number + 1: plan for plan in (surrogate.windows[0].plans[0], *ends)}
        terms = np.zeros(len(outputs.part_names))
        with self._holding(self._row[None]):
            for passage in surrogate.passages(np.zeros(1, dtype=int), plans):
                for step in sorted(plans.keys() & passage.states.keys()):
                    state = passage.states[step][0].columns(np.zeros(1, dtype=int))[:, 0]
                    terms = np.fmax(terms, outputs.terms(plans[step].final, state, self._row))
        return broadcast(
            self._comm, NOISE * outputs.named(terms[None, outputs.owners])[self._name][0]
        )
