"""The main entry point."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.results.archive import as_path
from dolfinx_tdbcur.results.solution import Solution
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.stepping.checkpoint import CheckpointedRun
from dolfinx_tdbcur.stepping.control import RankBand
from dolfinx_tdbcur.stepping.run import check_callback, whole_number
from dolfinx_tdbcur.stepping.stepper import Stepper


def solve(
    problem: RandomProblem,
    t_span: tuple[float, float],
    dt: float,
    *,
    scheme: Any = "dirk2",
    tol: float | None = None,
    rank: int | RankBand | None = None,
    max_rank: int | None = None,
    witnesses: int = 4,
    screen: int | None = None,
    seed: int = 0,
    algorithm: str = "default",
    oversampling: int = 15,
    save_every: int | None = None,
    callback: Callable[[State], object] | None = None,
    comm: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem for all its samples, by implicit TDB-CUR.

    Args:
        problem: The PDE and its samples.
        t_span: The first and the last time.
        dt: The time step; it shrinks to divide the span.
        scheme: "be", "am2", "bdf2", "bdf3", "bdf4", "dirk2", "dirk3", "dirk4", or a DIRK tableau:
            `(A, b)`, `(A, b, c)`, or an object with those attributes.
        tol: The L2 error over space and samples, relative to each field's norm, against the same
            scheme on every sample. The default is 1e-4. Where it is missed, a warning says so.
        rank: A fixed rank or a `RankBand`, in place of `tol`. Neither controls the error.
        max_rank: The highest rank; a run that needs more warns, and goes on at it. By default, a
            run that needs more than 300 stops with an error.
        witnesses: The number of random samples that are advanced in full to estimate the error.
        screen: Under `tol`, the number of samples whose whole residual is checked in each step.
            The default is all of up to 512 samples, else 256.
        seed: The seed of all random choices.
        algorithm: "default", or "published" for the paper's Algorithm 1, which needs `rank`.
        oversampling: The number of rows beyond the interpolation points, the paper's e.
        save_every: Keep the state after every so many steps. The first and last are always kept.
        callback: `callback(state)` is called after each step.
        comm: All the ranks that work together. The default is the mesh's communicator.
        checkpoint: A file that the run keeps up to date. If it exists, the run resumes from it; if
            it belongs to another run, it is refused and left as it is.
        checkpoint_every: Write the checkpoint after every so many steps, not every three minutes.
            It is also written at the end.
        progress: Show a progress bar. By default it shows on a terminal only.

    Raises:
        SampleError: A sample could not be solved. This error, and any other that stops the steps
            (Ctrl-C included), has the solution so far as its attribute `solution`.
    """
    check_callback(callback)
    options: dict[str, Any] = {
        "scheme": scheme, "tol": tol, "rank": rank, "max_rank": max_rank, "witnesses": witnesses,
        "screen": screen, "seed": seed, "algorithm": algorithm, "oversampling": oversampling,
        "save_every": save_every, "comm": comm,
    }  # fmt: skip
    if checkpoint is None:
        if checkpoint_every is not None:
            raise ValueError("checkpoint_every needs a file to write. Give checkpoint=path too.")
        return Stepper(problem, t_span, dt, **options)._finish(callback, progress)
    path = as_path(checkpoint, "checkpoint")
    if checkpoint_every is not None:
        checkpoint_every = whole_number(checkpoint_every, "checkpoint_every", 1)
    run = CheckpointedRun(problem, t_span, dt, **options)
    return run.run(path, checkpoint_every, callback, progress)
