"""The time loop: one value, the run between two steps, and the function that advances it."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from dolfinx_tdbcur.errors import AccuracyWarning, SampleError, attach, caller_level
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.steps import Carried, Complaint, Method, Step
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.solution import Solution, StepRecord
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.run.feed import Feed
from dolfinx_tdbcur.run.options import Options
from dolfinx_tdbcur.run.parallel import one_thread

Part = contextlib.AbstractContextManager[Callable[[], None]]
"""Something that goes along with the steps. It gives the function to call after each."""


@dataclass(frozen=True)
class Run(Generic[Carried]):
    """A run between two steps.

    Attributes:
        t: The time.
        carried: Gives the method's state. Collective.
        saved: The states that are kept.
        steps: The number of steps taken.
        log: Begins with their records. Later values of the run append to the same list.
        column_solves: Full solves of one sample over one step.
        points: The global DOFs of the last step's rows.
        said: The text of each kind of complaint that was made.
        ahead: Steps that are computed, but not taken yet.
        anchor: The run from which those were computed.
    """

    t: float
    carried: Callable[[], Carried]
    saved: tuple[State, ...] = ()
    steps: int = 0
    log: list[StepRecord] = field(default_factory=list)
    column_solves: int = 0
    points: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    said: Mapping[str, Complaint] = field(default_factory=dict)
    ahead: tuple[Step[Carried], ...] = ()
    anchor: Run[Carried] | None = None

    def after(self, ahead: tuple[Step[Carried], ...]) -> Run[Carried]:
        """Return the run after the first of some steps."""
        step, rest = ahead[0], ahead[1:]
        self.log[self.steps :] = [step.record]
        anchor = self.anchor if ahead is self.ahead else replace(self, ahead=(), anchor=None)
        return replace(
            self, t=step.plan.end, carried=step.carried, steps=self.steps + 1, points=step.points,
            column_solves=self.column_solves + step.solves, ahead=rest,
            anchor=anchor if rest else None,
        )  # fmt: skip


class Loop(Generic[Carried]):
    """Advances a run by a method.

    Args:
        statement: The problem.
        options: The options.
        model: The PDE, with its solvers.
        method: What takes the steps.
        watched: The user's code gets every state, and may change data between steps.

    Attributes:
        run: The run so far. Nothing else changes, so a step is taken whole or not at all.
    """

    run: Run[Carried]

    def __init__(
        self,
        statement: Statement,
        options: Options,
        model: Model,
        method: Method[Carried],
        *,
        watched: bool,
    ) -> None:
        self.statement, self.options, self.model, self.method = statement, options, model, method
        self.comm, self.watched = model.layout.comm, watched
        self.feed = Feed(model, options.grid, options.scheme, watched=watched)
        self.origin = Origin(statement.inputs, method.samples)
        self._shown: tuple[object, State] | None = None

    def begin(self, t: float, carried: Carried, complaints: list[Complaint]) -> None:
        """Set the run to its start."""
        run = Run(t, lambda: carried)
        self.run = replace(run, saved=(self.state_of(run),))
        self._refuse(complaints)
        self.say(complaints)

    @property
    def done(self) -> bool:
        """Whether the end of the span is reached."""
        return self.run.t == self.options.grid.end

    def step(self) -> None:
        """Take a step."""
        run, every = self.run, self.options.save_every
        if self.done:
            raise RuntimeError(
                f"The run has reached its end, t = {run.t:.6g}. Loop with `while not "
                "stepper.done`, or start a new run from its state."
            )
        try:
            with one_thread():
                plan, ahead = self.feed.present(run.steps), run.ahead
                if not ahead or ahead[0].plan is not plan:
                    ahead = self.look_ahead(run)
                self._refuse(ahead[0].complaints)
                run = run.after(ahead)
        except SampleError as error:
            attach(error, solution=self.solution())
            raise
        last = run.t == self.options.grid.end
        keep = last or (every is not None and run.steps % every == 0)
        self.run = replace(run, saved=(*run.saved, self.state_of(run))) if keep else run
        if last:
            self.model.close()
        seen = keep or self.watched
        self.say([c for c in ahead[0].complaints if seen or c.weight != "state"], again=last)

    def look_ahead(self, run: Run[Carried]) -> tuple[Step[Carried], ...]:
        """Compute the step that the feed has at present, and as many more as the method likes."""
        carried = run.carried()
        return tuple(self.method.advance(carried, self.feed.ahead(self.method.horizon(carried))))

    def _refuse(self, complaints: list[Complaint]) -> None:
        for complaint in complaints:
            if complaint.weight == "error":
                with together(self.comm):
                    raise RuntimeError(complaint.text)

    def say(self, complaints: Iterable[Complaint], *, again: bool = False) -> None:
        """Tell the user once of each kind. All ranks raise if warnings are errors; one prints."""
        for complaint in complaints:
            if complaint.kind in self.run.said and not (again and complaint.weight == "state"):
                continue
            self.run = replace(self.run, said={**self.run.said, complaint.kind: complaint})
            with together(self.comm):
                if self.comm.rank == 0 and complaint.weight == "note":
                    logging.getLogger("dolfinx_tdbcur").warning(complaint.text)
                elif self.comm.rank == 0:
                    warnings.warn(complaint.text, AccuracyWarning, stacklevel=caller_level())

    def state_of(self, run: Run[Carried]) -> State:
        """Return the state that the user gets. Collective, unless it was the last one asked for."""
        if run.saved and run.saved[-1].t == run.t:
            return run.saved[-1]
        if self._shown is None or self._shown[0] is not run.carried:
            with one_thread():
                factors, weights = self.method.shown(run.carried()), self.method.weights
                self._shown = (
                    run.carried,
                    State(self.statement.V, run.t, factors, weights, self.origin),
                )
        return self._shown[1]

    def solution(self, *, collective: bool = True) -> Solution:
        """Return the solution so far; without a word to other ranks, perhaps only a part of it."""
        run, states, space = self.run, list(self.run.saved), self.model.space
        at_hand = self._shown is not None and self._shown[0] is run.carried
        if states[-1].t != run.t and (collective or at_hand):
            states.append(self.state_of(run))
        records = [record for record in run.log[: run.steps] if record.t <= states[-1].t]
        dofs = space.local_dofs(run.points)[0]
        return Solution(states, records, run.column_solves, dofs[dofs < space.owned], self.comm)

    def in_step(self, error: BaseException) -> bool:
        """Tell whether all ranks have an error. An interrupt may find them at different points."""
        return self.comm.size == 1 or hasattr(error, "on_all_ranks")

    def finish(self, parts: Iterable[Part]) -> Solution:
        """Take the remaining steps. Whatever stops them carries the solution so far."""
        with contextlib.ExitStack() as entered:
            after_step = [entered.enter_context(part) for part in parts]
            try:
                while not self.done:
                    self.step()
                    for call in after_step:
                        call()
                return self.solution()
            except (KeyboardInterrupt, Exception) as error:
                attach(error, solution=self.solution(collective=self.in_step(error)))
                raise
