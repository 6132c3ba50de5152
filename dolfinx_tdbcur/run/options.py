"""The options of a run, checked once, in one record."""

from __future__ import annotations

import math
import numbers
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dolfinx_tdbcur.method.error.budget import TIGHTEST
from dolfinx_tdbcur.method.error.rank import RankBand
from dolfinx_tdbcur.method.setting import LowRankOptions
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.problem.time_terms import warn_of_levels, warn_of_own_step
from dolfinx_tdbcur.results.files.archive import as_path
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.schemes.grid import Grid, distinct_times, listed_times, steadied, step_size
from dolfinx_tdbcur.schemes.tableaus import Scheme, find_scheme

DEFAULT_TOL = 1e-4
_TIGHTEST_IN_TIME = 1e-10  # The solvers must stay well below time_tol.
_LEAST_MEMORY = 2**14  # A smaller number was surely meant in MB or GB.
_SPELT_OUT = 6  # Listed times that a message shows.


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The arguments of an entry point, as the user gave them."""

    t_span: object
    dt: object
    scheme: object
    time_tol: object
    max_dt: object
    save_every: object
    outputs: object
    comm: object
    low_rank: LowRankOptions | None = None
    keep_model: object = False
    callback: Callable[[State], object] | None = None
    checkpoint: object = None
    checkpoint_every: object = None
    progress: object = None
    samples: object = None
    newton_tol: object = 0.5
    memory: object = None


@dataclass(frozen=True)
class Timing:
    """The times of a run.

    Attributes:
        listed: Those that the user gave.
        times: The same, with one for all that differ by round-off.
        dt: The longest step; or, with `time_tol`, the first.
        grid: The steps, unless `time_tol` chooses them.
    """

    listed: np.ndarray
    times: np.ndarray
    dt: float | None
    time_tol: float | None
    max_dt: float | None
    grid: Grid | None

    @property
    def usual(self) -> float:
        """The length of the first step, as far as it is known."""
        if self.grid is None:
            return self.dt or float(self.times[1] - self.times[0])
        return self.grid.stride(self.grid.origin).size

    def identity(self) -> dict[str, object]:
        """See `Options.identity`."""
        words = [f"{t:.14g}" for t in self.listed]
        span = f"({', '.join(words)})"
        if len(words) > _SPELT_OUT:
            checksum = zlib.crc32(span.encode())
            span = f"({words[0]}, ..., {words[-1]}), {len(words)} times of checksum {checksum:x}"
        dt = self.usual if self.grid and len(words) == 2 else self.dt
        return {"t_span": span, "dt": dt, "time_tol": self.time_tol, "max_dt": self.max_dt}


@dataclass(frozen=True)
class Options:
    """The arguments of `solve`, `solve_full` or `Stepper`, which document them.

    Attributes:
        low_rank: Those of the method, or None if every sample is solved in full.
        memory: The bytes for a rank, once the default has been found.
        conservative: Dt(H(u)) is differenced as a whole wherever the scheme allows.
    """

    timing: Timing
    scheme: Scheme
    save_every: int | None
    callback: Callable[[State], object] | None
    progress: bool | None
    checkpoint: Path | None
    checkpoint_every: int | None
    low_rank: LowRankOptions | None
    samples: np.ndarray
    newton_tol: float
    keep_model: bool
    memory: int | None
    conservative: bool = True

    def identity(self) -> dict[str, object]:
        """Return all that decides the result, as a checkpoint holds it."""
        method = vars(self.low_rank) if self.low_rank else {"samples": self.samples}
        if isinstance(band := method.get("rank"), RankBand):
            method = method | {
                "rank": f"RankBand({float(band.lower):.14g}, {float(band.upper):.14g})"
            }
        kept = {"save_every": self.save_every, "keep_model": self.keep_model}
        return {"scheme": self.scheme.name} | self.timing.identity() | method | kept


def checked(given: Arguments, problem: Statement) -> Options:
    """Check the arguments of an entry point."""
    callback, path = given.callback, given.checkpoint
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function of the state, callback(state).")
    if path is None and given.checkpoint_every is not None:
        raise ValueError("checkpoint_every needs a file to write. Give checkpoint=path too.")
    if given.keep_model and any(start.by_sample for start in problem.initial):
        raise ValueError(
            "keep_model needs initial data for samples that it has not seen, and a state or an "
            "array has none. Give them as a UFL expression, a function or a RandomField."
        )
    return Options(
        timing=_timing(given, problem),
        scheme=_scheme(given.scheme, problem),
        save_every=_optional(given.save_every, "save_every", 1),
        callback=callback,
        progress=None if given.progress is None else bool(given.progress),
        checkpoint=None if path is None else as_path(path, "checkpoint"),
        checkpoint_every=_optional(given.checkpoint_every, "checkpoint_every", 1),
        low_rank=given.low_rank and _low_rank(given.low_rank),
        samples=_listed(given.samples, len(problem.weights)),
        newton_tol=_relative(given.newton_tol, "newton_tol", 0.0),
        keep_model=bool(given.keep_model),
        memory=_bytes(given.memory),
    )


def _scheme(scheme: object, problem: Statement) -> Scheme:
    if problem.order:
        return find_scheme("dirk2" if scheme is None else scheme)
    if scheme is not None:
        raise ValueError(
            "F has no Dt, so it is solved as it is written, and takes no scheme. Leave scheme= "
            "out, or write the time derivative as Dt(u)."
        )
    return find_scheme("be")


def _timing(given: Arguments, problem: Statement) -> Timing:
    span, dt, tol, longest = given.t_span, given.dt, given.time_tol, given.max_dt
    inputs = problem.inputs
    if span is None:
        if not problem.steady or any(x not in (None, ...) for x in (dt, tol, longest)):
            raise TypeError(
                "The run needs its times, as in solve(problem, (0.0, 1.0), 0.1). Only a steady "
                "problem can do without, and then takes no dt."
            )
        now = 0.0 if inputs.time is None else float(inputs.time.value)
        times = np.array([now, now + (inputs.time is None and inputs.update is None)])
        return Timing(times, times, None, None, None, Grid(times, None))
    listed = listed_times(span)
    times = distinct_times(listed, problem.order)
    if dt is ... and len(listed) == 2 and tol is None and not problem.steady:
        raise TypeError("The run needs dt, the time step; or time_tol=, to have the steps chosen.")
    size = None if dt is None or dt is ... else step_size(dt)
    if tol is None:
        if longest is not None:
            raise ValueError("max_dt is for time_tol. Without that, dt is the longest step.")
        grid = Grid(times, size)
        if not problem.order:
            sizes = grid.sizes + ([steadied(size, grid.sizes[0])] if size else [])
            warn_of_own_step(problem, sizes, asked=size is not None)
            if min(grid.sizes) < max(grid.sizes):
                warn_of_levels(problem)
        return Timing(listed, times, size, None, None, grid)
    if not (problem.order or problem.steady) and inputs.step is None:
        raise ValueError(
            "time_tol compares a step with two of half its length, so F must read that length "
            "from a fem.Constant. Pass it as RandomProblem(..., dt=constant)."
        )
    warn_of_levels(problem)
    most = None if longest is None or longest == math.inf else step_size(longest, "max_dt")
    return Timing(listed, times, size, _relative(tol, "time_tol", _TIGHTEST_IN_TIME), most, None)


def _relative(value: object, name: str, least: float) -> float:
    if not (isinstance(value, numbers.Real) and least <= float(value) < 1 and value):
        raise ValueError(f"{name} is a relative error, between {least:g} and 1, not {value!r}.")
    return float(value)


def _bytes(value: object) -> int | None:
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) and _LEAST_MEMORY <= float(value) < math.inf):
        raise ValueError(
            f"memory is the number of bytes for a rank, such as 8e9 or 8 * 2**30, not {value!r}."
        )
    return int(float(value))


def _whole(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def _optional(value: object, name: str, least: int) -> int | None:
    return None if value is None else _whole(value, name, least)


def _low_rank(given: LowRankOptions) -> LowRankOptions:
    tol, rank, algorithm = given.tol, given.rank, given.algorithm
    max_rank = _optional(given.max_rank, "max_rank", 1)
    if algorithm not in ("default", "published"):
        raise ValueError(f"algorithm must be 'default' or 'published', not {algorithm!r}.")
    if rank is None:
        tol = DEFAULT_TOL if tol is None else tol
        if not (isinstance(tol, numbers.Real) and TIGHTEST <= float(tol) < 1):
            raise ValueError(f"tol is a relative error, from 1e-13 to below 1, not {tol!r}.")
        if algorithm == "published":
            raise ValueError(
                "The published algorithm has no tol. Give rank=, an int or a RankBand."
            )
    elif tol is not None:
        raise ValueError("Give either tol or rank. To cap the rank under tol, use max_rank.")
    elif not isinstance(rank, RankBand):
        rank = _whole(rank, "rank, unless it is a RankBand,", 1)
        if max_rank is not None and rank > max_rank:
            raise ValueError(f"rank = {rank} is above max_rank = {max_rank}. Leave max_rank out.")
    output_tol = tol if given.output_tol is None else given.output_tol
    return replace(
        given,
        rank=rank,
        tol=None if tol is None else float(tol),
        output_tol=None if output_tol is None else _relative(output_tol, "output_tol", TIGHTEST),
        max_rank=max_rank,
        screen=_optional(given.screen, "screen", 0),
        witnesses=_whole(given.witnesses, "witnesses", 0),
        seed=_whole(given.seed, "seed", 0),
        oversampling=_whole(given.oversampling, "oversampling", 0),
    )


def _listed(samples: object, count: int) -> np.ndarray:
    chosen = np.arange(count) if samples is None else np.asarray(samples)
    if chosen.ndim != 1 or not len(chosen) or chosen.dtype.kind not in "iu":
        raise ValueError("samples must be a list of sample numbers, such as [0, 5] or range(8).")
    if chosen.min() < -count or chosen.max() >= count:
        raise ValueError(f"samples must be numbers from 0 to {count - 1}, the rows of the inputs.")
    return chosen.astype(int) % count
