"""What all time loops share: checked arguments, the ranks, threads, and the progress bar."""

from __future__ import annotations

import functools
import numbers
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import threadpoolctl
import tqdm

from dolfinx_tdbcur.errors import AccuracyWarning, SampleError, attach, caller_level
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.results.solution import Solution, StepRecord
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.stepping.ranks import arrange, require_same_data, require_same_options
from dolfinx_tdbcur.stepping.schemes import find_scheme
from dolfinx_tdbcur.stepping.start import finite_columns
from dolfinx_tdbcur.stepping.timeline import Timeline


def whole_number(value: Any, name: str, least: int) -> int:
    """Check an integer argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_callback(callback: Any) -> None:
    """Check the argument `callback`."""
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function of the state, callback(state).")


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread, unless the user chose a number.

    The blocks are too small to gain from threads, and under MPI each rank has one core.
    """
    if any(
        name in os.environ
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    ):
        return nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


class Run:
    """A time loop. Subclasses take the steps."""

    _saved: list[State]

    def __init__(
        self,
        problem: RandomProblem,
        t_span: Any,
        dt: float,
        scheme: Any,
        save_every: int | None,
        comm: Any,
    ) -> None:
        if not isinstance(problem, RandomProblem):
            raise TypeError(f"The problem must be a RandomProblem, not {type(problem).__name__}.")
        self._problem, self._timeline = problem, Timeline(t_span, dt, find_scheme(scheme))
        self._save_every = None if save_every is None else whole_number(save_every, "save_every", 1)
        self._records: list[StepRecord] = []
        self._column_solves, self._points = 0, np.zeros(0, dtype=int)
        self._state: State | None = None
        self._warned: set[str] = set()
        self._layout = arrange(problem, comm)
        timeline = self._timeline
        require_same_options(
            self._layout.comm, t_span=(timeline.start, timeline.end), dt=self.dt,
            scheme=timeline.scheme.name, save_every=save_every,
        )  # fmt: skip

    def _open(self) -> Any:
        """Compile the problem and build its solvers. Return the initial matrix."""
        problem, scheme, start = self._problem, self._timeline.scheme, self._timeline.start
        with together(self._layout.comm):
            parts = problem._discretise(scheme.trapezoidal)
            self._model = model = Model(
                parts, self._layout, problem._petsc_options, problem._frozen
            )
        self._start_data = data = model.data_at(start)
        with together(self._layout.comm):
            matrix = problem._initial.build(parts.space, parts.inputs, data)
        require_same_data(model, data, matrix)
        if not scheme.takes_constraints:
            stage = model.stage_data(data, 1.0, data if scheme.trapezoidal else None)
            first = finite_columns(matrix, np.array([0]), model, start)[:, 0]
            if model.has_constraints(stage, first):
                raise ValueError(
                    f"Part of this system has no time derivative, and the scheme {scheme.name} "
                    "would let its constraint drift or oscillate. Use a stiffly accurate scheme, "
                    "such as 'dirk2' or 'bdf2'."
                )
            if not scheme.trapezoidal and model.misses_dirichlet_data(data, first):
                self._warn(
                    "boundary",
                    "The initial data differ from the Dirichlet data, and a tableau that is not "
                    "stiffly accurate carries that gap along, with changing sign. Make them "
                    "agree, or use a scheme such as 'dirk2'.",
                )
        return matrix

    @property
    def steps(self) -> int:
        """The number of steps in the span."""
        return self._timeline.steps

    @property
    def dt(self) -> float:
        """The time step, shrunk to divide the span."""
        return self._timeline.dt

    @dt.setter
    def dt(self, step: float) -> None:
        if step != self.dt:
            raise AttributeError("A run's dt is fixed. Start a new run with initial=stepper.state.")

    @property
    def t(self) -> float:
        """The present time."""
        return self._timeline.time(len(self._records))

    @property
    def done(self) -> bool:
        """Whether the end of the span is reached."""
        return len(self._records) == self.steps

    @property
    def state(self) -> State:
        """The present state. Collective."""
        if self._state is None:
            with one_thread():
                self._state = self._present()
        return self._state

    @property
    def solution(self) -> Solution:
        """The solution so far. Collective."""
        states = [*self._saved, *([self.state] if self._saved[-1].t != self.t else [])]
        space = self._model.space
        dofs = space.local_dofs(self._points)[0]
        owned = dofs[dofs < space.owned]
        return Solution(states, list(self._records), self._column_solves, owned, self._layout.comm)

    def _kept(self) -> Solution:
        """Return the solution up to the last saved state, without a word to other ranks."""
        records = [record for record in self._records if record.t <= self._saved[-1].t]
        saved, comm = list(self._saved), self._layout.comm
        return Solution(saved, records, self._column_solves, self._points[:0], comm)

    def _saves(self, step: int) -> bool:
        return step == self.steps or (self._save_every is not None and step % self._save_every == 0)

    def _present(self) -> State:
        raise NotImplementedError

    def _step(self, *, seen: bool) -> None:
        """Take a step, all or nothing. `seen` says whether the user gets its state."""
        raise NotImplementedError

    def _advance(self, *, seen: bool) -> None:
        if self.done:
            raise RuntimeError(
                f"The run has reached its end, t = {self.t:.6g}. Loop with `while not "
                "stepper.done`, or start a new run from its state."
            )
        try:
            with one_thread():
                self._step(seen=seen or self._saves(len(self._records) + 1))
        except SampleError as error:
            attach(error, solution=self.solution)
            raise
        if self.done:
            self._model.close()

    def _warn(self, kind: str, text: str, *, again: bool = False) -> None:
        """Warn once of each kind. All ranks raise if warnings are errors; only one prints."""
        if kind in self._warned and not again:
            return
        with together(self._layout.comm):
            if self._layout.comm.rank == 0:
                warnings.warn(text, AccuracyWarning, stacklevel=caller_level())
        self._warned.add(kind)

    def _keep_if_due(self) -> None:
        if self._saves(len(self._records)):
            self._saved.append(self.state)

    def _finish(
        self,
        callback: Callable[[State], object] | None,
        progress: bool | None,
        after_step: Callable[[], None] = lambda: None,
    ) -> Solution:
        """Take the remaining steps. Whatever stops them carries the solution so far."""
        terminal = sys.stderr is not None and sys.stderr.isatty()
        shown = (terminal if progress is None else progress) and self._layout.comm.rank == 0
        bar = tqdm.tqdm(
            total=self.steps, initial=len(self._records), unit="step", disable=not shown,
            mininterval=0.1 if terminal else 30.0,
        )  # fmt: skip
        try:
            with bar:
                while not self.done:
                    self._advance(seen=callback is not None)
                    last = self._records[-1]
                    error = np.max(last.error_estimate)
                    note = (
                        f"t={last.t:.4g}, rank={last.rank}"
                        + f", error={error:.1e}" * (error > 0).item()
                    )
                    bar.set_postfix_str(note, refresh=False)
                    bar.update()
                    if callback is not None:
                        state = self.state
                        with together(self._layout.comm):
                            callback(state)
                    after_step()
            return self.solution
        except (KeyboardInterrupt, Exception) as error:
            # Under MPI, an interrupt may find the ranks at different points.
            in_step = self._layout.comm.size == 1 or hasattr(error, "on_all_ranks")
            known = in_step or self._state is not None
            attach(error, solution=self.solution if known else self._kept())
            raise
