"""The entry points that run to the end."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from types import EllipsisType

from mpi4py import MPI

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.inputs.samples import normalised_weights
from dolfinx_tdbcur.method.control.memory import Memory
from dolfinx_tdbcur.method.error.rank import RankBand
from dolfinx_tdbcur.method.full.reference import Reference
from dolfinx_tdbcur.method.integrator import LowRank
from dolfinx_tdbcur.method.setting import LowRankOptions, Setting
from dolfinx_tdbcur.method.steps import Carried
from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.results.solution import Solution
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.run import observers
from dolfinx_tdbcur.run.files import checkpoint as checkpoints
from dolfinx_tdbcur.run.loop import Loop, Part
from dolfinx_tdbcur.run.opening import open_loop
from dolfinx_tdbcur.run.options import Arguments, Options
from dolfinx_tdbcur.schemes.controller import FORESEEN
from dolfinx_tdbcur.schemes.tableaus import SchemeLike


def solve(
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
    callback: Callable[[State], object] | None = None,
    comm: MPI.Intracomm | None = None,
    memory: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem for all its samples, by implicit TDB-CUR.

    Args:
        problem: The PDE and its samples.
        t_span: The first and the last time, or more. Each is hit exactly, and its state kept. A
            steady problem needs none.
        dt: The longest step, which shrinks to divide each interval; or None, for one step from
            each time to the next. With `time_tol` it is the first step, or None.
        scheme: "be", "am2", "bdf2", "bdf3", "bdf4", "dirk2" (the default), "dirk3", "dirk4", or a
            DIRK tableau: `(A, b)`, `(A, b, c)`, or an object with those attributes. A form without
            `Dt` takes none.
        time_tol: Choose the steps, the same for all samples, for this local error relative to each
            field. A step that fails is cut.
        max_dt: The longest step under `time_tol`.
        tol: The L2 error over space and samples, relative to each field's norm, against the same
            scheme and steps on every sample. The default is 1e-4. Where it is missed, a run
            without a callback is taken again with a tighter budget; else a warning says so.
        output_tol: Likewise for each output, by default `tol`: the root mean square of its error
            over the samples, at every step, relative to its largest root mean square in the run.
        rank: A fixed rank or a `RankBand`, in place of `tol`. Neither controls the error.
        max_rank: The highest rank; a run that needs more warns, and goes on at it. By default, a
            run that needs more than 300 stops with an error.
        witnesses: The number of random samples that are advanced in full to estimate the error.
        screen: Under `tol`, the number of samples whose whole residual is checked in each step.
            The default is all of up to 512 samples, else up to 256, and those that stand out.
        seed: The seed of all random choices.
        algorithm: "default", or "published" for the paper's Algorithm 1, which needs `rank`.
        oversampling: The number of rows beyond the interpolation points, the paper's e.
        save_every: Keep the state after every so many steps. The listed times are always kept.
        outputs: Names for scalar forms in `u`, or for points. `solution.outputs` holds their values
            for every sample at every step.
        keep_model: Keep the reduced equations, for `solution.predict`.
        callback: `callback(state)` is called after each step.
        comm: All the ranks that work together. The default is the mesh's communicator.
        memory: The bytes that a rank may hold in arrays of the mesh's size. The default is its
            share of the machine's memory, or of the job's; a resumed run keeps its own.
        checkpoint: A file that the run keeps up to date. If it exists, the run resumes from it; if
            it belongs to another run, it is refused and left as it is.
        checkpoint_every: Write the checkpoint after every so many steps, not every three minutes.
            It is also written at the end.
        progress: Show a progress bar. By default it shows on a terminal only.

    Raises:
        SampleError: A sample could not be solved. This error, and any other that stops the steps
            (Ctrl-C included), has the solution so far as its attribute `solution`.
        MemoryError: The run cannot fit in `memory`. The message has the size that it needs.
    """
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
        callback=callback,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        progress=progress,
    )
    loop = open_loop(problem, given, low_rank)
    path = loop.options.checkpoint
    solution = _finish(loop, [] if path is None else [checkpoints.checkpoint(loop, path)])
    if model := record_of(solution).model:
        model.prepare()
    return solution


def solve_full(
    problem: RandomProblem,
    t_span: Iterable[float] | None = None,
    dt: float | EllipsisType | None = ...,
    *,
    scheme: SchemeLike | None = None,
    time_tol: float | None = None,
    max_dt: float | None = None,
    samples: Iterable[int] | None = None,
    newton_tol: float = 1e-12,
    save_every: int | None = None,
    outputs: Mapping[str, object] | None = None,
    callback: Callable[[State], object] | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve every sample, or the listed ones, in full. It holds them all in memory.

    Args:
        problem: The PDE and its samples.
        t_span: As for `solve`.
        dt: As for `solve`.
        scheme: As for `solve`.
        time_tol: As for `solve`. The steps suit the listed samples.
        max_dt: As for `solve`.
        samples: The numbers of the samples to solve. The states hold those, in that order.
        newton_tol: The error, relative to each field, that Newton's method leaves in a stage.
        save_every: As for `solve`.
        outputs: As for `solve`.
        callback: As for `solve`.
        comm: As for `solve`.
        progress: As for `solve`.

    Raises:
        SampleError: A sample could not be solved.
        MemoryError: The samples do not fit in the machine's memory, or in the job's.
    """
    given = Arguments(
        t_span=t_span,
        dt=dt,
        scheme=scheme,
        time_tol=time_tol,
        max_dt=max_dt,
        save_every=save_every,
        outputs=outputs,
        comm=comm,
        callback=callback,
        progress=progress,
        samples=samples,
        newton_tol=newton_tol,
    )
    return _finish(open_loop(problem, given, _reference), [])


def low_rank(memory: Memory, statement: Statement, options: Options, outputs: Outputs) -> LowRank:
    """Return the method of `solve` and `Stepper`."""
    assert options.low_rank is not None
    grid = options.timing.grid
    setting = Setting(
        memory,
        outputs,
        statement.weights,
        options.low_rank,
        steps=FORESEEN if grid is None else grid.steps,
        stages=options.scheme.stages,
        keep=options.scheme.keep,
        width=len(statement.initial),
    )
    return LowRank(setting, adaptive=grid is None, keeping=options.keep_model)


def _reference(
    memory: Memory, statement: Statement, options: Options, outputs: Outputs
) -> Reference:
    samples, shape = options.samples, (options.scheme.keep, len(statement.initial))
    try:
        weights = normalised_weights(statement.weights[samples], len(samples))
    except ValueError:  # A part of a rule with negative weights is no rule.
        weights = normalised_weights(None, len(samples))
    adaptive = options.timing.grid is None
    return Reference(memory, weights, samples, options.newton_tol, *shape, outputs, adaptive)


def _finish(loop: Loop[Carried], last: list[Part]) -> Solution:
    watching = [observers.callback(loop)] if loop.watched else []
    solution = loop.finish([observers.progress(loop), *watching, *last])
    record_of(solution).repeat_states(loop.options.timing.listed, loop.options.timing.times)
    return solution
