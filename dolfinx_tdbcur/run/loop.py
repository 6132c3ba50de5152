"""The time loop: the function that advances a run, and what the user gets of it."""

from __future__ import annotations

import contextlib
import functools
import logging
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Generic

import numpy as np

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.errors import AccuracyWarning, SampleError, attach, caller_level
from dolfinx_tdbcur.inputs.laws.draws import sampling_of
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.lowrank.selection import locate
from dolfinx_tdbcur.method.completion import Compressed
from dolfinx_tdbcur.method.control.step_size import Steering, at_floor
from dolfinx_tdbcur.method.steps import Carried, Complaint, Method, Step
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.results.provenance import Provenance
from dolfinx_tdbcur.results.solution import Solution
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.run import rerun
from dolfinx_tdbcur.run.feed import Feed
from dolfinx_tdbcur.run.foundation import Foundation
from dolfinx_tdbcur.run.options import Options
from dolfinx_tdbcur.run.parallel import one_thread
from dolfinx_tdbcur.run.prediction.kept_model import KeptModel
from dolfinx_tdbcur.run.value import Logged, Run
from dolfinx_tdbcur.schemes.controller import CUT
from dolfinx_tdbcur.schemes.grid import Position

Part = contextlib.AbstractContextManager[Callable[[], None]]
"""Something that goes along with the steps. It gives the function to call after each."""

Beginning = Callable[[tuple[Carried, float]], tuple[Carried, np.ndarray, list[Complaint]]]
"""`Method.start`, but for its last argument."""


class Loop(Generic[Carried]):
    """Advances a run by a method.

    Args:
        statement: The problem.
        options: The options.
        feed: What plans the steps.
        method: What takes them.
        outputs: What is recorded after each.
        foundation: The start, if a checkpoint or the model is kept.

    Attributes:
        run: The run so far. Nothing else changes, so a step is taken whole or not at all.
    """

    run: Run[Carried]

    def __init__(
        self,
        statement: Statement,
        options: Options,
        feed: Feed,
        method: Method[Carried],
        outputs: Outputs,
        foundation: Foundation | None,
    ) -> None:
        self.statement, self.options, self.feed = statement, options, feed
        self.method, self.outputs, self.model = method, outputs, feed.planner.model
        self.comm, self.watched = self.model.layout.comm, feed.planner.watched
        self.origin, self.foundation = Origin(statement.inputs, method.samples), foundation
        self._shown: tuple[object, State] | None = None

    def begin(
        self,
        carried: Carried,
        outputs: np.ndarray,
        steering: Steering | None,
        complaints: list[Complaint],
        *,
        again: Beginning[Carried],
    ) -> None:
        """Set the run to its start, given what the method and the choice of steps have there."""
        self._steering, self._again = steering, again
        self._checksums = rerun.Checksums(self.feed.planner)
        self.run = self._at_start(carried, outputs)
        self._refuse(complaints)
        self.say(complaints)

    def _at_start(self, carried: Carried, outputs: np.ndarray) -> Run[Carried]:
        start = Position(0, float(self.options.timing.times[0]))
        shown = functools.partial(self.method.shown, carried)
        run = Run(start, lambda: carried, shown, self._steering, first_outputs=outputs)
        return replace(run, saved=((0, self.state_of(run)),))

    @property
    def done(self) -> bool:
        """Whether the end of the span is reached."""
        return self.run.steps > 0 and self.run.t == self.options.timing.times[-1]

    def step(self) -> None:
        """Take a step."""
        run = self.run
        if self.done:
            raise RuntimeError(
                f"The run has reached its end, t = {run.t:.6g}. Loop with `while not "
                "stepper.done`, or start a new run from its state."
            )
        with one_thread():
            try:
                plan, ahead = self.feed.go_to(run.position, run.steering), run.ahead
                if not ahead or ahead[0].plan is not plan:
                    ahead = self.look_ahead(run.carried())
            except SampleError as error:
                attach(error, solution=self.solution())
                raise
            step, plan = ahead[0], ahead[0].plan
            self._refuse(step.complaints)
            run = run.after(ahead, self.feed.current.after)
        # A view would keep the buffers of the message that it came in.
        run.log[run.steps - 1 :] = [Logged(step.record, step.outputs.copy(), step.window)]
        if plan.saved:
            run = replace(run, saved=(*run.saved, (run.steps, self.state_of(run))))
        if self.watched:
            self.run = run
            self.say(step.complaints, again=self.done)
        else:  # The user has seen no state yet, so the run can still be taken again.
            self._checksums.add(plan)
            curable = [complaint for complaint in step.complaints if complaint.factor]
            self.run = replace(run, pending=rerun.with_worst(run.pending, curable))
            self.say([c for c in step.complaints if not c.factor], again=self.done)
        self.say(self.feed.current.complaints)
        if self.done and not (self.options.keep_model or self.run.pending):
            self.model.close()

    def _go_back(self) -> bool:
        """Set a finished run to its start, with a tighter budget, if that should mend it."""
        old = self.run
        factor = None if self.watched else rerun.factor_for(old.pending, old.reruns)
        if factor is None or not self._checksums.repeat():
            return False
        with one_thread():
            carried, outputs, complaints = self._again((old.carried(), factor))
        if self.foundation and isinstance(carried, Compressed):
            self.foundation.starts = [factors.basis for factors in carried.history]
        self.feed.rewind(self._checksums.start)
        run = self._at_start(carried, outputs)
        reruns = (*old.reruns, factor)
        self.run = replace(run, column_solves=old.column_solves, said=old.said, reruns=reruns)
        self.say(complaints)
        return True

    def look_ahead(self, carried: Carried) -> tuple[Step[Carried], ...]:
        """Compute the feed's present step, or a shorter one, and more if the method likes."""
        feed = self.feed
        count = self.method.horizon(carried, feed.current.plan.stride.remaining + 1)
        while True:
            plans = feed.ahead(count)
            try:
                steps = self.method.advance(carried, plans)
            except SampleError as error:
                sound = int(np.argmax([error.time in plan.times for plan in plans]))
                if not sound and not feed.cut(plans[0], CUT):
                    raise (at_floor(error) if feed.current.after else error) from None
                count = max(sound, 1)
                continue
            vetoed = (k for k, step in enumerate(steps) if feed.vetoes(step.plan, step.swerve))
            if sound := next(vetoed, len(steps)):
                return tuple(steps[:sound])
            count = 1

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
        if run.saved and run.saved[-1][0] == run.steps:
            return run.saved[-1][1]
        if self._shown is None or self._shown[0] is not run.shown:
            with one_thread():
                state = self.statement.state(run.t, run.shown(), self.method.weights, self.origin)
                self._shown = run.shown, state
        return self._shown[1]

    def solution(self, run: Run[Carried] | None = None, *, collective: bool = True) -> Solution:
        """Return the solution so far; without a word to other ranks, perhaps only a part of it."""
        run, space = run or self.run, self.model.space
        states = dict(run.saved)
        if collective or (self._shown is not None and self._shown[0] is run.shown):
            states[run.steps] = self.state_of(run)
        log, labels = run.log[: max(states)], self.statement.blocks.kept_rows(space.labels)
        order = np.argsort(labels, kind="stable")
        dofs = order[locate(labels[order], run.points)[1]]
        outputs = self.outputs.named(np.array([run.first_outputs, *(e.outputs for e in log)]))
        solution = Solution(
            list(states.values()), [entry.record for entry in log], run.column_solves,
            dofs, self.comm, outputs, run.output_errors,
        )  # fmt: skip
        record, sampling = record_of(solution), sampling_of(self.statement.samples)
        record.provenance = Provenance.of(
            sampling, self.origin, self.method.weights, self.outputs, steady=self.statement.steady
        )
        if self.foundation and self.options.keep_model and log:
            windows = [entry.window for entry in log if entry.window]
            record.model = model = KeptModel.of_steps(self.foundation, windows)
            record.provenance = replace(record.provenance, model=model)
        return solution

    def in_step(self, error: BaseException) -> bool:
        """Tell whether all ranks have an error. An interrupt may find them at different points."""
        return self.comm.size == 1 or hasattr(error, "on_all_ranks")

    def finish(self, parts: Iterable[Part]) -> Solution:
        """Take the remaining steps. Whatever stops them carries the solution so far."""
        with contextlib.ExitStack() as entered:
            after_step = [entered.enter_context(part) for part in parts]
            try:
                while not self.done or self._go_back():
                    self.step()
                    for call in after_step:
                        call()
                if self.run.pending and not self.options.keep_model:
                    self.model.close()
                self.say(self.run.pending.values())
                return self.solution()
            except (KeyboardInterrupt, Exception) as error:
                attach(error, solution=self.solution(collective=self.in_step(error)))
                with contextlib.suppress(AccuracyWarning):  # It must not hide the error.
                    self.say(self.run.pending.values() if self.in_step(error) else ())
                raise
