"""Every sample in full, with no shortcut: the reference, and the tool for high ranks."""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.columns.solver import Findings
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import stack
from dolfinx_tdbcur.method import pilots
from dolfinx_tdbcur.method.columns import Trajectories, deal
from dolfinx_tdbcur.method.costs import WINDOW_BYTES
from dolfinx_tdbcur.method.norm import field_sizes
from dolfinx_tdbcur.method.start import trajectories
from dolfinx_tdbcur.method.steps import Complaint, Plan, Step, Values
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.results.solution import StepRecord

# Steps that a sample takes with one factorisation, in a nonlinear and in a linear problem. Longer
# windows gain nothing, and an interrupt loses the one that it strikes.
_LONGEST = {False: 16, True: 1024}


@dataclass
class Reference:
    """The method of `solve_full`; see `Method`.

    Attributes:
        tol: The tolerance of Newton's method.
        keep: The number of states that the scheme reads.
        width: The entries of the history for each.
        adaptive: The steps are chosen by pilots, so how far other samples swerve is of interest.
    """

    model: Model
    weights: np.ndarray
    samples: np.ndarray | None
    tol: float
    keep: int
    width: int
    outputs: Outputs
    adaptive: bool = False

    def start(
        self, initial: Sequence[InitialMatrix], t: float, data: Data
    ) -> tuple[Trajectories, list[Complaint]]:
        """Evaluate the samples' initial data."""
        assert self.samples is not None
        return trajectories(initial, self.samples, self.model, t), []

    def horizon(self, carried: Trajectories, remaining: int) -> int:
        """Return the most steps that it takes at once."""
        return _LONGEST[self.model.linear and not self.adaptive]

    def advance(self, carried: Trajectories, plans: Sequence[Plan]) -> list[Step[Trajectories]]:
        """Take one sample after another through the steps, and hold the states that are needed."""
        model, count, width = self.model, len(carried.samples), self.width
        clock, every = time.perf_counter(), bool(self.outputs) or self.adaptive
        room = WINDOW_BYTES * model.layout.within.size // (8 * width * model.space.size)
        needed = np.cumsum([count * plan.watched + every for plan in plans])
        plans = plans[: max(int(np.searchsorted(needed, room, side="right")), 1)]
        last = range(max(len(plans) - self.keep, 0), len(plans))
        held = sorted({*last, *(j for j, plan in enumerate(plans) if plan.watched or plan.saved)})
        wanted = list(range(len(plans))) if every else held
        states = {j: np.empty((width, count, model.space.owned)) for j in held}
        findings, start, bends = Findings(), 0, np.zeros(len(plans))
        values = [list[Values]() for _ in plans]
        for part in deal(model, plans, carried.jobs(self.tol, findings), wanted):
            batch, start = slice(start, start + len(part)), start + len(part)
            entries = part.transpose(1, 0, 2).reshape(
                len(wanted), width, len(part), model.space.owned
            )
            for j in held:
                states[j][:, batch] = entries[wanted.index(j)]
            if self.adaptive:
                older = [state[batch] for state in carried.states[::width]]
                bends = np.maximum(bends, self._swerves(plans, entries[:, 0], older, findings))
            for j, plan in enumerate(plans if self.outputs else ()):
                evaluate = self.outputs.on(entries[j, 0].T, [plan.final])
                parameters = model.parameters[carried.samples[batch]]
                values[j].append(evaluate(0, np.eye(len(part)), parameters))

        def after(j: int) -> Trajectories:
            own = range(j, max(j - self.keep, -1), -1)
            if not all(k in states for k in own):  # Only an interrupt or a cut step asks for it.
                return self.advance(carried, plans[: j + 1])[-1].carried()
            history = [*(entry for k in own for entry in states[k]), *carried.states]
            return Trajectories(carried.samples, history[: self.keep * width])

        def shown(j: int) -> list[Factors]:
            entries = states[j] if j in states else after(j).states
            return self.shown(Trajectories(carried.samples, list(entries)))

        summary, seconds = model.summary(findings), (time.perf_counter() - clock) / len(plans)
        complaints = [Complaint(*item) for item in summary.complaints.items()]
        record = functools.partial(
            StepRecord, rank=min(count, model.space.size), columns=count,
            error_estimate=(0.0,) * model.space.fields,
            column_iterations=summary.iterations / summary.stages,
        )  # fmt: skip
        return [
            Step(
                plan, record(t=plan.end, seconds={"columns": seconds}),
                functools.partial(after, j), functools.partial(shown, j), count,
                carried.samples[:0], complaints, bends[j],
                {name: np.concatenate([v[name] for v in values[j]]) for name in values[j][0]}
                if self.outputs else {},
            )
            for j, plan in enumerate(plans)
        ]  # fmt: skip

    def _swerves(
        self, plans: Sequence[Plan], new: np.ndarray, older: list[np.ndarray], findings: Findings
    ) -> np.ndarray:
        least, bends = pilots.least_sizes(self.model.summary(findings)), []
        norms = functools.partial(field_sizes, self.model.space)
        states = [state.T for state in older]
        for plan, state in zip(plans, new, strict=True):
            states = [state.T, *states[:2]]
            bends.append(pilots.swerve(norms, states, plan.stride, least))
        return self.model.layout.comm.bcast(np.array(bends))

    def shown(self, carried: Trajectories) -> list[Factors]:
        """Return the samples as factors of which one is the identity, so that none is rounded."""
        return [self._factors(np.ascontiguousarray(s.T)) for s in carried.states[: self.width]]

    def _factors(self, columns: np.ndarray) -> Factors:
        space = self.model.space
        if columns.shape[1] <= space.size:
            return Factors(columns, np.eye(columns.shape[1]))
        unit = np.zeros((space.owned, space.size))
        unit[np.arange(space.owned), space.labels[: space.owned]] = 1
        return Factors(unit, stack(space.comm, columns))
