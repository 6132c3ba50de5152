"""The low-rank time loop, one step at a time."""

from __future__ import annotations

from mpi4py import MPI

from dolfinx_tdbcur.method.control import RankBand
from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.results.solution import Solution
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.run.opening import open_loop
from dolfinx_tdbcur.run.solve import low_rank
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
        t_span: tuple[float, float],
        dt: float,
        *,
        scheme: SchemeLike = "dirk2",
        tol: float | None = None,
        rank: int | RankBand | None = None,
        max_rank: int | None = None,
        witnesses: int = 4,
        screen: int | None = None,
        seed: int = 0,
        algorithm: str = "default",
        oversampling: int = 15,
        save_every: int | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self._loop = open_loop(locals(), low_rank, watched=True)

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
        """The number of steps in the span."""
        return self._loop.options.grid.steps

    @property
    def dt(self) -> float:
        """The time step, shrunk to divide the span."""
        return self._loop.options.grid.dt

    @dt.setter
    def dt(self, step: float) -> None:
        if step != self.dt:
            raise AttributeError("A run's dt is fixed. Start a new run with initial=stepper.state.")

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
        return self._loop.solution()
