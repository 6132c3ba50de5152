"""Takes new samples through the kept windows of a run."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import portion, stack, together
from dolfinx_tdbcur.method.columns import Trajectories, latest
from dolfinx_tdbcur.method.costs import WINDOW_BYTES
from dolfinx_tdbcur.method.gauss_newton import Habits
from dolfinx_tdbcur.method.norm import Basis
from dolfinx_tdbcur.method.reduced import Course, KeptWindow, Taken
from dolfinx_tdbcur.method.reference import Reference
from dolfinx_tdbcur.method.start import finite_columns, fitting
from dolfinx_tdbcur.method.steps import Complaint, Values
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.results.outputs import Outputs

_AT_ROWS, _IN_FULL = 8192, 64  # Samples in a block. More would gain nothing.
_NEWTON = 1e-9  # For full solves, as for the witnesses.
_SMOOTH = 1e-5  # The factor on the rows' tolerance, so that differences see no iteration end,
_TIGHTEST = 1e-13  # down to this.


@dataclass
class Outcome:
    """Some samples after all steps.

    Attributes:
        states: The entries after the steps that were asked for, by their number of steps.
        outputs: The values at the start, and after each step.
        leftover: The residual that is left at the rows; NaN where they could not be solved.
        complaints: Those of the full solves.
        solves: Full solves of one sample over one step.
    """

    leftover: np.ndarray
    states: dict[int, list[Factors]] = field(default_factory=dict)
    outputs: list[Values] = field(default_factory=list)
    complaints: list[Complaint] = field(default_factory=list)
    solves: int = 0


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
        self, matrix: InitialMatrix, vectors: np.ndarray, columns: slice, basis: Basis,
        model: Model, t: float,
    ) -> None:  # fmt: skip
        self.basis, self._model, self._t = basis, model, t
        self.approximate = matrix.factors is None
        if matrix.factors is None:
            basis.span(vectors)
            self._matrix, self._fit = matrix, fitting(matrix, basis, model, t)
        else:
            basis.span(modes := matrix.factors.basis)
            into = basis.coefficients(modes)

            def linear(samples: np.ndarray) -> np.ndarray:
                return np.vstack([np.ones(len(samples)), model.parameters[samples, columns].T])

            self._matrix = InitialMatrix(lambda samples: modes @ linear(samples))
            self._fit = lambda samples: (into @ linear(samples), np.zeros(len(samples)))
        self.vectors = basis.vectors()

    def fitted(self, samples: np.ndarray) -> Factors:
        """Return samples from a few DOFs."""
        return Factors(self.vectors, self._fit(samples)[0])

    def exact(self, samples: np.ndarray) -> Factors:
        """Return samples in full. Collective."""
        columns = finite_columns(self._matrix, samples, self._model, self._t)
        return Factors(columns, np.eye(len(samples)))


class Leg:
    """A kept window, ready for samples. Making it is collective.

    Attributes:
        vectors: The basis of its states, (owned, m).
        steps: The number of steps at the end of each of its own.
    """

    def __init__(self, window: KeptWindow, model: Model, outputs: Outputs) -> None:
        self.window, self.plans, reduced = window, window.plans, window.reduced
        self.steps = [plan.number + 1 for plan in self.plans]
        self.basis = window.frame.copy()
        self.basis.part = self.basis.part[:, : reduced.size if reduced else 0]
        self.vectors = reduced.vectors[:, : reduced.size] if reduced else self.basis.vectors()
        self.reach = max(plan.formula.reach for plan in self.plans)
        if reduced:
            self.solver = reduced.solver(reduced.equations(model))
            self.outputs = outputs.on(self.vectors, [plan.final for plan in self.plans])


Watcher = Callable[[Leg, int, np.ndarray, Taken], None]
"""Gets a window, the number of a step in it, the samples of a block, and that step of theirs."""


class Chain:
    """The windows of a run. The samples' numbers are those of the model's present parameters.

    Args:
        model: The PDE.
        windows: The windows, as far as they were taken.
        starts: The initial data of each entry.
        data: The data at the start.
        outputs: What is recorded.
        keep: The number of states that the scheme reads.
    """

    def __init__(
        self, model: Model, windows: Sequence[KeptWindow], starts: Sequence[Start], data: Data,
        outputs: Outputs, keep: int,
    ) -> None:  # fmt: skip
        self.model, self.starts, self.width, self.keep = model, starts, len(starts), keep
        self.legs = [Leg(window, model, outputs) for window in windows]
        self._data, self._outputs = data, outputs
        self._first = outputs.on(starts[0].vectors, [data])
        self._full = Reference(model, np.zeros(0), None, _NEWTON, keep, self.width, outputs)
        # The maps into each frame, from the bases that the states before it may be in.
        self._maps: list[dict[int, np.ndarray]] = []
        history = [start.vectors for start in starts]
        for leg in self.legs:
            sources = {id(vectors): vectors for vectors in history}
            self._maps.append({key: leg.window.frame.coefficients(v) for key, v in sources.items()})
            history = ([leg.vectors] * self.width * len(leg.plans) + history)[: keep * self.width]

    def run(
        self, samples: np.ndarray, wanted: set[int], *, in_full: bool = False, smooth: bool = False,
        watcher: Watcher | None = None,
    ) -> Outcome:  # fmt: skip
        """Advance samples, and keep their states after some numbers of steps. Collective.

        Args:
            samples: The samples.
            wanted: Those numbers.
            in_full: Solve all windows in full.
            smooth: Converge so far that the result is smooth in the parameters.
            watcher: Sees each step at the rows, on all ranks of a mesh at once.
        """
        with together(self.model.layout.comm):
            history = [(s.exact if in_full else s.fitted)(samples) for s in self.starts]
        first = self._outputs.on(history[0].basis, [self._data]) if in_full else self._first
        outputs = first(0, history[0].coefficients, self.model.parameters[samples])
        outcome = Outcome(np.zeros(len(samples)), {0: history}, [outputs])
        for leg, maps in zip(self.legs, self._maps, strict=True):
            if in_full or leg.window.reduced is None:
                history = self._in_full(leg, samples, history, wanted, outcome)
                continue
            start = []
            for k, state in enumerate(history):
                into = maps.get(id(state.basis))
                into = leg.window.frame.coefficients(state.basis) if into is None else into
                size = None if self.width <= k < leg.reach else leg.basis.size
                start.append(into[:size] @ state.coefficients)
            new = self._at_rows(leg, samples, start, wanted, outcome, smooth, watcher)
            history = latest(new, history, self.width, self.keep)
        return outcome

    def _at_rows(
        self, leg: Leg, samples: np.ndarray, start: list[np.ndarray], wanted: set[int],
        outcome: Outcome, smooth: bool, watcher: Watcher | None,
    ) -> Iterator[Factors]:  # fmt: skip
        """Add a window to an outcome, and return the entries of its last steps."""
        reduced, solver, layout = leg.window.reduced, leg.solver, self.model.layout
        assert reduced is not None and leg.window.habits is not None
        solver.tol = max(_SMOOTH * reduced.tol, _TIGHTEST) if smooth else reduced.tol
        solver.habits = Habits(sharing=False) if smooth else copy.deepcopy(leg.window.habits)
        comm = layout.across if watcher else layout.comm
        mine, last = np.arange(len(samples))[portion(comm, len(samples))], leg.steps[-self.keep :]
        shape = len(mine), self.width, reduced.size
        held = {step: np.empty(shape) for step in leg.steps if step in wanted or step in last}
        empty = leg.outputs(0, np.zeros((reduced.size, 0)), self.model.parameters[:0])
        values = {
            name: np.empty((len(mine), len(leg.steps), *v.shape[1:])) for name, v in empty.items()
        }
        left = np.zeros(len(mine))
        with together(layout.comm):
            for first in range(0, len(mine), solver.rows.block):
                block = slice(first, first + solver.rows.block)
                own, course = (
                    samples[mine[block]],
                    Course([s[:, mine[block]] for s in start], reduced.size),
                )
                parameters = self.model.parameters[own]
                for j, taken in enumerate(reduced.march(solver, own, parameters, course)):
                    left[block] += taken.leftover
                    if leg.steps[j] in held:
                        held[leg.steps[j]][block] = np.transpose(
                            course.states[: self.width], (2, 0, 1)
                        )
                    for name, part in leg.outputs(j, course.states[0], parameters).items():
                        values[name][block, j] = part
                    if watcher:
                        watcher(leg, j, own, taken)
        outcome.leftover += stack(comm, left)
        values = {name: stack(comm, part) for name, part in values.items()}
        outcome.outputs += [{n: v[:, j] for n, v in values.items()} for j in range(len(leg.steps))]
        entries = {
            step: [Factors(leg.vectors, entry) for entry in stack(comm, part).transpose(1, 2, 0)]
            for step, part in held.items()
        }
        outcome.states |= {step: parts for step, parts in entries.items() if step in wanted}
        return (entry for step in last for entry in entries[step])

    def _in_full(
        self,
        leg: Leg,
        samples: np.ndarray,
        history: list[Factors],
        wanted: set[int],
        outcome: Outcome,
    ) -> list[Factors]:
        """Add a window to an outcome, and return the history after it."""
        unit, plans = (
            np.eye(len(samples)),
            [replace(p, saved=p.number + 1 in wanted) for p in leg.plans],
        )
        carried = Trajectories(samples, [state.coefficients.T @ state.basis.T for state in history])
        while plans:
            steps = self._full.advance(carried, plans)
            for step in steps:
                outcome.outputs.append(step.outputs or {})
                if step.plan.saved:
                    outcome.states[step.plan.number + 1] = step.shown()
            outcome.complaints += steps[0].complaints
            outcome.solves += len(samples) * len(steps)
            carried, plans = steps[-1].carried(), plans[len(steps) :]
        return [Factors(state.T, unit) for state in carried.states]

    def block(self, wanted: set[int], *, in_full: bool) -> int:
        """Return how many samples to advance at once, within the bound on memory."""
        layout, entries = self.model.layout, self.width * (len(wanted) + 2 * self.keep)
        if in_full or any(leg.window.reduced is None for leg in self.legs):
            room = WINDOW_BYTES * layout.within.size // (8 * entries * self.model.space.size)
            return int(np.clip(room, 1, _IN_FULL))
        return _AT_ROWS * layout.comm.size
