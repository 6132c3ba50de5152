"""Every sample in full, with no shortcut: the reference, and the tool for high ranks."""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.columns.findings import Findings
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import stack
from dolfinx_tdbcur.method.control import step_size
from dolfinx_tdbcur.method.control.memory import Memory
from dolfinx_tdbcur.method.error.norms import field_sizes
from dolfinx_tdbcur.method.full.columns import Trajectories, deal, entries_of, outputs_of
from dolfinx_tdbcur.method.initial import trajectories
from dolfinx_tdbcur.method.steps import Complaint, Plan, Step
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
        adaptive: The steps are chosen, so how far samples swerve is of interest.
    """

    memory: Memory
    weights: np.ndarray
    samples: np.ndarray | None
    tol: float
    keep: int
    width: int
    outputs: Outputs
    adaptive: bool = False

    @property
    def model(self) -> Model:
        """The PDE."""
        return self.memory.model

    def require_memory(self, saved: int) -> None:
        """Refuse more samples than fit."""
        assert self.samples is not None
        vectors = len(self.samples) * self.width * max(saved, self.keep + 1)
        what = f"solve_full, with {len(self.samples)} samples in {saved} saved states,"
        self.memory.require(vectors, what, "Solve fewer samples at a time, with samples=")

    def start(
        self, initial: Sequence[InitialMatrix], t: float, data: Data, again: object = None
    ) -> tuple[Trajectories, np.ndarray, list[Complaint]]:
        """Evaluate the samples' initial data."""
        assert self.samples is not None
        start = trajectories(initial, self.samples, self.model, t)
        parameters = self.model.parameters[self.samples]
        return start, self.outputs.at_start(self.shown(start), data, parameters), []

    def horizon(self, carried: Trajectories, remaining: int) -> int:
        """Return the most steps that it takes at once."""
        return _LONGEST[self.model.linear and not self.adaptive]

    def advance(self, carried: Trajectories, plans: Sequence[Plan]) -> list[Step[Trajectories]]:
        """Take one sample after another through the steps, and hold the states that are needed."""
        model, count, width = self.model, len(carried.samples), self.width
        clock, every = time.perf_counter(), bool(self.outputs) or self.adaptive
        room = self.memory.ahead // (width * self.memory.vector)
        needed = np.cumsum([count * p.watched + every * (1 + len(p.data)) for p in plans])
        plans = plans[: max(int(np.searchsorted(needed, room, side="right")), 1)]
        last = range(max(len(plans) - self.keep, 0), len(plans))
        held = sorted({*last, *(j for j, plan in enumerate(plans) if plan.watched or plan.saved)})
        wanted = list(range(len(plans))) if every else held
        jobs = carried.jobs(self.tol, findings := Findings())
        states = {j: np.empty((width, count, model.space.owned)) for j in held}
        start, bends = 0, np.zeros(len(plans))
        outputs = np.empty((len(plans), count, self.outputs.width))
        for part in deal(model, plans, jobs, None if every else held):
            batch, start = slice(start, start + len(part)), start + len(part)
            entries, before = part.transpose(1, 0, 2), [state[batch] for state in carried.states]
            if every:
                parameters = model.parameters[carried.samples[batch]]
                outputs[:, batch] = outputs_of(self.outputs, plans, before, entries, parameters)
                entries = entries_of(plans, before, entries)
            entries = entries.reshape(len(wanted), width, len(part), model.space.owned)
            for j in held:
                states[j][:, batch] = entries[wanted.index(j)]
            if self.adaptive:
                own = self._swerves(plans, entries[:, 0], before[::width], findings)
                bends = np.maximum(bends, own)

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
            error_estimate=(0.0,) * len(model.space.shown),
            column_iterations=summary.iterations / summary.stages,
        )  # fmt: skip
        return [
            Step(
                plan=plan,
                record=record(t=plan.end, seconds={"columns": seconds}),
                carried=functools.partial(after, j),
                shown=functools.partial(shown, j),
                solves=count,
                points=carried.samples[:0],
                outputs=outputs[j],
                output_errors=dict.fromkeys(self.outputs.names, 0.0),
                complaints=complaints,
                swerve=bends[j],
            )
            for j, plan in enumerate(plans)
        ]

    def _swerves(
        self, plans: Sequence[Plan], new: np.ndarray, older: list[np.ndarray], findings: Findings
    ) -> np.ndarray:
        least, bends = step_size.least_sizes(self.model.summary(findings)), []
        norms = functools.partial(field_sizes, self.model.space)
        states = [state.T for state in older]
        for plan, state in zip(plans, new, strict=True):
            states = [state.T, *states[:2]]
            bends.append(step_size.swerve(norms, states, plan.stride, least))
        return self.model.layout.comm.bcast(np.array(bends))

    def shown(self, carried: Trajectories) -> list[Factors]:
        """Return the samples as factors of which one is the identity, so that none is rounded."""
        return [self._factors(np.ascontiguousarray(s.T)) for s in carried.states[: self.width]]

    def _factors(self, columns: np.ndarray) -> Factors:
        space = self.model.space
        if columns.shape[1] <= space.size:
            return Factors(columns, np.eye(columns.shape[1]))
        unit = np.zeros((space.owned, space.size))
        unit[np.arange(space.owned), space.labels] = 1
        return Factors(unit, stack(space.comm, columns))
