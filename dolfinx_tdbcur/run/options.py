"""The options of a run, checked once, in one record."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_tdbcur.method.control import TIGHTEST, RankBand
from dolfinx_tdbcur.method.setting import LowRankOptions
from dolfinx_tdbcur.results.files.archive import as_path
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.schemes.grid import Grid
from dolfinx_tdbcur.schemes.tableaus import Scheme, find_scheme

DEFAULT_TOL = 1e-4


@dataclass(frozen=True)
class Options:
    """The arguments of `solve`, `solve_full` or `Stepper`, which document them.

    Attributes:
        low_rank: Those of the method, or None if every sample is solved in full.
    """

    grid: Grid
    scheme: Scheme
    save_every: int | None
    callback: Callable[[State], object] | None
    progress: bool | None
    checkpoint: Path | None
    checkpoint_every: int | None
    low_rank: LowRankOptions | None
    samples: np.ndarray
    newton_tol: float

    def identity(self) -> dict[str, object]:
        """Return all that decides the result, as a checkpoint holds it."""
        method = vars(self.low_rank) if self.low_rank else {"samples": self.samples}
        if isinstance(band := method.get("rank"), RankBand):
            method = method | {
                "rank": f"RankBand({float(band.lower):.14g}, {float(band.upper):.14g})"
            }
        span = f"({self.grid.start:.14g}, {self.grid.end:.14g})"
        common = {"scheme": self.scheme.name, "t_span": span, "dt": self.grid.dt}
        return common | method | {"save_every": self.save_every}


def checked(given: Mapping[str, object], count: int) -> Options:
    """Check the arguments of an entry point, by their names, for a problem of `count` samples."""
    callback, path, tol = (
        given.get("callback"),
        given.get("checkpoint"),
        given.get("newton_tol", 0.5),
    )
    if callback is not None and not callable(callback):
        raise TypeError("callback must be a function of the state, callback(state).")
    if path is None and given.get("checkpoint_every") is not None:
        raise ValueError("checkpoint_every needs a file to write. Give checkpoint=path too.")
    if not (isinstance(tol, numbers.Real) and 0 < float(tol) < 1):
        raise ValueError(f"newton_tol is a relative error, between 0 and 1, not {tol!r}.")
    return Options(
        grid=Grid(given["t_span"], given["dt"]),
        scheme=find_scheme(given["scheme"]),
        save_every=_optional(given, "save_every", 1),
        callback=callback,
        progress=None if given.get("progress") is None else bool(given["progress"]),
        checkpoint=None if path is None else as_path(path, "checkpoint"),
        checkpoint_every=_optional(given, "checkpoint_every", 1),
        low_rank=_low_rank(given) if "rank" in given else None,
        samples=_listed(given.get("samples"), count),
        newton_tol=float(tol),
    )


def _whole(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def _optional(given: Mapping[str, object], name: str, least: int) -> int | None:
    return None if given.get(name) is None else _whole(given[name], name, least)


def _low_rank(given: Mapping[str, object]) -> LowRankOptions:
    tol, rank, algorithm = given["tol"], given["rank"], given["algorithm"]
    max_rank = _optional(given, "max_rank", 1)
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
    counts = {name: _whole(given[name], name, 0) for name in ("witnesses", "seed", "oversampling")}
    return LowRankOptions(
        rank=rank, tol=None if tol is None else float(tol), max_rank=max_rank,
        screen=_optional(given, "screen", 0), algorithm=str(algorithm), **counts,
    )  # fmt: skip


def _listed(samples: object, count: int) -> np.ndarray:
    chosen = np.arange(count) if samples is None else np.asarray(samples)
    if chosen.ndim != 1 or not len(chosen) or chosen.dtype.kind not in "iu":
        raise ValueError("samples must be a list of sample numbers, such as [0, 5] or range(8).")
    if chosen.min() < -count or chosen.max() >= count:
        raise ValueError(f"samples must be numbers from 0 to {count - 1}, the rows of the inputs.")
    return chosen.astype(int) % count
