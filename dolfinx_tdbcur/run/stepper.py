"""The low-rank time loop, one step at a time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import EllipsisType

from mpi4py import MPI

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.error.rank import RankBand
from dolfinx_tdbcur.method.setting import LowRankOptions
from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.problem.time_terms import warn_of_own_step
from dolfinx_tdbcur.results.solution import Solution
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.run.opening import open_loop
from dolfinx_tdbcur.run.options import Arguments
from dolfinx_tdbcur.run.parallel import require_same
from dolfinx_tdbcur.run.solve import low_rank
from dolfinx_tdbcur.schemes.grid import Grid, steadied, step_size
from dolfinx_tdbcur.schemes.tableaus import SchemeLike


class Stepper:
    """What `solve` loops over, for users who own the time loop.

    Deterministic functions and constants may be changed between steps. The arguments are those
    of `solve`.

    Example:
        >>> stepper = Stepper(problem, (0.0, 1.0), dt=0.02)
        >>> while not stepper.done:
        ...     state = stepper.advance()
    """

    def __init__(
        self,
        problem: RandomProblem,
        t_span: Iterable[float] | None = None,
        dt: float | EllipsisType | None = ...,
        *,
        scheme: SchemeLike | None = None,
        time_tol: float | None = None,
        max_dt: float | None = None,
        tol: float | None = None,
        output_tol: float | None = None,
        rank: int | RankBand | None = None,
        max_rank: int | None = None,
        witnesses: int = 4,
        screen: int | None = None,
        seed: int = 0,
        algorithm: str = "default",
        oversampling: int = 15,
        save_every: int | None = None,
        outputs: Mapping[str, object] | None = None,
        keep_model: bool = False,
        comm: MPI.Intracomm | None = None,
        memory: float | None = None,
    ) -> None:
        given = Arguments(
            t_span=t_span,
            dt=dt,
            scheme=scheme,
            time_tol=time_tol,
            max_dt=max_dt,
            save_every=save_every,
            outputs=outputs,
            comm=comm,
            low_rank=LowRankOptions(
                rank=rank,
                tol=tol,
                output_tol=output_tol,
                max_rank=max_rank,
                witnesses=witnesses,
                screen=screen,
                seed=seed,
                algorithm=algorithm,
                oversampling=oversampling,
            ),
            keep_model=keep_model,
            memory=memory,
        )
        self._loop = open_loop(problem, given, low_rank, watched=True)
        self._dt: float | None = None

    def advance(self) -> State:
        """Take one step, and return the new state. After a `SampleError`, no step was taken."""
        self._loop.step()
        return self.state

    @property
    def t(self) -> float:
        """The present time."""
        return self._loop.run.t

    @property
    def steps(self) -> int:
        """The number of steps in the span. Under `time_tol` it is an estimate, until the end."""
        course, run = self._loop.feed.course, self._loop.run
        if isinstance(course, Grid):
            return course.steps
        left = 0 if self.done else 1 + course.controller.stride(run.position, self.dt).remaining
        return run.steps + left

    @property
    def dt(self) -> float:
        """The time step, shrunk to divide the span; under `time_tol`, the next one to be tried.

        Set it to make the next steps that long. One that would pass a listed time is cut.
        """
        course, run = self._loop.feed.course, self._loop.run
        if isinstance(course, Grid):
            return self._dt or course.stride(run.position).size
        assert run.steering is not None
        return min(run.steering.size, course.controller.longest)

    @dt.setter
    def dt(self, step: float) -> None:
        loop, run, course = self._loop, self._loop.run, self._loop.feed.course
        with together(loop.comm):
            step = step_size(step)
        require_same(loop.comm, {"dt": step})
        if self.done or step == (self._dt if isinstance(course, Grid) else self.dt):
            return
        if isinstance(course, Grid):
            sizes, course = [self.dt], Grid(course.times, step, run.position)
            if not (problem := loop.statement).order:
                sizes += [steadied(size, sizes[0]) for size in course.sizes]
                with together(loop.comm):
                    warn_of_own_step(problem, sizes, asked=True)
        loop.feed.divert(course, run.position)
        steering = run.steering and replace(run.steering, size=step)
        loop.run, self._dt = replace(run, steering=steering), step

    @property
    def done(self) -> bool:
        """Whether the end of the span is reached."""
        return self._loop.done

    @property
    def state(self) -> State:
        """The present state."""
        return self._loop.state_of(self._loop.run)

    @property
    def solution(self) -> Solution:
        """The solution so far."""
        solution, timing = self._loop.solution(), self._loop.options.timing
        record_of(solution).repeat_states(timing.listed, timing.times)
        return solution
