"""A surrogate: the reduced models of a run's windows, which take new samples through its steps."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dolfinx_tdbcur.fem.columns.findings import Findings
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import stack, together
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.control.costs import AT_ONCE
from dolfinx_tdbcur.method.control.memory import SMALL
from dolfinx_tdbcur.method.error.norms import field_sizes
from dolfinx_tdbcur.method.full.columns import (
    BATCH,
    Trajectories,
    deal,
    entries_of,
    latest,
    outputs_of,
)  # fmt: skip
from dolfinx_tdbcur.method.initial import finite_columns, fitting
from dolfinx_tdbcur.method.reduced.model import KeptWindow, ReducedModel, Solved, coordinates
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.results.outputs import Outputs

_NEWTON = 1e-9  # The tolerance of full solves, unless the window's own was tighter.


@dataclass(frozen=True)
class Passage:
    """Some samples through one window, or at the start.

    Attributes:
        first: The number of steps at its first state.
        states: The entries that were asked for, by their number of steps.
        outputs: (steps, k, components).
        sizes: The norms of the fields in its entries, (entries, fields, k), if they were asked for.
        solved: The reduced solve, if there was one.
        complaints: Those of the full solves, if there were any.
    """

    first: int
    states: dict[int, list[Factors]]
    outputs: np.ndarray
    sizes: np.ndarray | None = None
    solved: Solved | None = None
    complaints: dict[str, str] = field(default_factory=dict)


class Start:
    """Gives new samples' initial data in a basis.

    Args:
        matrix: The data, which follow the model's parameters.
        vectors: Span those of the run.
        columns: If the data are linear in some parameters, or in none, their columns.
        basis: An empty basis.
        model: The PDE.
        t: The time.

    Attributes:
        approximate: New samples may lie outside the basis.
    """

    def __init__(
        self,
        matrix: InitialMatrix,
        vectors: np.ndarray,
        columns: slice,
        basis: Basis,
        model: Model,
        t: float,
    ) -> None:
        self.basis, self._model, self._t = basis, model, t
        self.approximate = matrix.factors is None
        if matrix.factors is None:
            basis.span(vectors)
            self.matrix, self._fit = matrix, fitting(matrix, basis, model, t)
        else:
            basis.span(modes := matrix.factors.basis)
            into = basis.coefficients(modes)

            def linear(samples: np.ndarray) -> np.ndarray:
                return np.vstack([np.ones(len(samples)), model.parameters[samples, columns].T])

            self.matrix = InitialMatrix(lambda samples: modes @ linear(samples))
            self._fit = lambda samples: (into @ linear(samples), np.zeros(len(samples)))
        self.vectors = basis.vectors()

    def fitted(self, samples: np.ndarray) -> Factors:
        """Return samples from a few DOFs."""
        return Factors(self.vectors, self._fit(samples)[0])

    def exact(self, samples: np.ndarray) -> Factors:
        """Return samples in full. Collective."""
        columns = finite_columns(self.matrix, samples, self._model, self._t)
        return Factors(columns, np.eye(len(samples)))


class Surrogate:
    """The windows of a run. The samples' numbers are those of the model's present parameters.

    Args:
        model: The PDE.
        windows: The windows, as far as they were taken.
        starts: The initial data of each entry.
        data: The data at the start.
        outputs: What is recorded.
        keep: The number of states that the scheme reads.

    Attributes:
        vectors: The basis of each window's states, (owned, m).
        steps: The number of all steps.
    """

    def __init__(
        self,
        model: Model,
        windows: Sequence[KeptWindow],
        starts: Sequence[Start],
        data: Data,
        outputs: Outputs,
        keep: int,
    ) -> None:
        self.model, self.windows, self.starts, self.outputs = model, windows, starts, outputs
        self.width, self._keep, self._data = len(starts), keep, data
        self.steps = windows[-1].plans[-1].number + 1
        none = np.zeros((model.space.owned, 0))
        self.vectors = [w.model.vectors[:, : w.model.size] if w.model else none for w in windows]
        # The maps into each frame, from the bases that the states before it may be in.
        self._maps: dict[tuple[int, int], np.ndarray] = {}
        history = [start.vectors for start in starts]
        for window, vectors in zip(windows, self.vectors, strict=True):
            if window.model:
                for key, source in {id(source): source for source in history}.items():
                    self._maps[id(window.model), key] = window.model.frame.coefficients(source)
            history = ([vectors] * self.width * len(window.plans) + history)[: keep * self.width]
        self._at_start = outputs.starting([start.vectors for start in starts], data)

    def passages(
        self,
        samples: np.ndarray,
        wanted: Collection[int],
        *,
        in_full: bool = False,
        smooth: bool = False,
        measured: bool = False,
        checked: Sequence[np.ndarray] = (),
    ) -> Iterator[Passage]:
        """Yield ascending samples at the start, and then through each window. Collective.

        Args:
            samples: The samples.
            wanted: The numbers of steps after which to give their states.
            in_full: Solve all windows in full.
            smooth: See `ReducedModel.solve`.
            measured: Likewise.
            checked: Likewise, for each step of the run.
        """
        comm, parameters = self.model.layout.comm, self.model.parameters[samples]
        with together(comm):
            history = [(start.exact if in_full else start.fitted)(samples) for start in self.starts]
        if in_full:
            first = self.outputs.at_start(history, self._data, parameters)
        else:
            first = self._at_start([entry.coefficients for entry in history], parameters)
        yield Passage(0, {0: history}, first[None])
        for window, vectors in zip(self.windows, self.vectors, strict=True):
            plans, model, before = window.plans, window.model, window.plans[0].number
            held = [
                j
                for j in range(len(plans))
                if before + j + 1 in wanted or j + self._keep >= len(plans)
            ]
            if in_full or model is None:
                passage = self._in_full(window, samples, history, held)
            else:
                solved = model.solve(
                    samples,
                    self._coordinates(model, history),
                    checked=checked[before : before + len(plans)],
                    held=held,
                    measured=measured,
                    smooth=smooth,
                )
                entries = stack(comm, solved.entries.transpose(2, 0, 1)).transpose(1, 2, 0)
                states = self._by_step(before, held, [Factors(vectors, own) for own in entries])
                passage = Passage(before + 1, states, solved.outputs, solved.sizes, solved)
            new = (entry for entries in passage.states.values() for entry in entries)
            history = latest(new, history, self.width, self._keep)
            yield passage

    def _by_step(
        self, before: int, held: list[int], entries: list[Factors]
    ) -> dict[int, list[Factors]]:
        width = self.width
        return {before + j + 1: entries[width * k : width * (k + 1)] for k, j in enumerate(held)}

    def _coordinates(self, model: ReducedModel, history: list[Factors]) -> list[Factors]:
        maps = [self._maps.get((id(model), id(state.basis))) for state in history]
        found = [
            model.frame.coefficients(state.basis) if into is None else into
            for into, state in zip(maps, history, strict=True)
        ]
        return coordinates(found, history, model.plans, model.size)

    def _in_full(
        self, window: KeptWindow, samples: np.ndarray, history: list[Factors], held: list[int]
    ) -> Passage:
        model, plans, findings = self.model, window.plans, Findings()
        start = Trajectories(samples, [state.coefficients.T @ state.basis.T for state in history])
        jobs = start.jobs(min(_NEWTON, window.model.tol if window.model else 1), findings)
        stages = np.concatenate([*deal(model, plans, jobs)]).transpose(1, 0, 2)
        outputs = outputs_of(self.outputs, plans, start.states, stages, model.parameters[samples])
        entries = entries_of(plans, start.states, stages)
        sizes = np.array([field_sizes(model.space, entry.T) for entry in entries])
        own = [entries[self.width * j + k].copy() for j in held for k in range(self.width)]
        states = self._by_step(plans[0].number, held, Trajectories(samples, own).factors())
        complaints = model.summary(findings).complaints
        return Passage(plans[0].number + 1, states, outputs, sizes, complaints=complaints)

    def block(self, *, in_full: bool) -> int:
        """Return how many samples to advance at once, within the bound on memory."""
        layout = self.model.layout
        if not (in_full or any(window.model is None for window in self.windows)):
            return AT_ONCE * layout.comm.size
        vectors = max(sum(len(plan.data) + 2 for plan in window.plans) for window in self.windows)
        room = SMALL * layout.within.size // (8 * vectors * self.model.space.size)
        return int(np.clip(room, layout.across.size, max(2 * BATCH, layout.across.size)))
