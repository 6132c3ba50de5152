"""Algorithm 1 of Naderi, Akhavan and Babaee, over a window of steps. The paper's has one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.cur import stable_cur
from dolfinx_tdbcur.lowrank.layout import portion
from dolfinx_tdbcur.method import rows as row_choice
from dolfinx_tdbcur.method.columns import Job
from dolfinx_tdbcur.method.frame import Frame
from dolfinx_tdbcur.method.library import Library
from dolfinx_tdbcur.method.norm import Basis, lengths, tamed, typical
from dolfinx_tdbcur.method.rows import Rows
from dolfinx_tdbcur.method.supervision import Supervisor
from dolfinx_tdbcur.method.sweep import Sweep, sweep

Pivots = Callable[[MPI.Comm, np.ndarray, np.ndarray], np.ndarray]

_NEW = 1e-7  # The least part of a vector that counts as a new direction.
_RESCUE_BLOCK = 64  # Samples solved in full between two looks at the size of the basis.


@dataclass(frozen=True)
class Algorithm:
    """The parts in which the published algorithm and the default differ.

    Attributes:
        pivots: Chooses columns, from the samples' modes.
        choose_rows: Chooses the rows of a frame, with so many beyond its size.
        solve_rows: Advances samples at the rows, and keeps the stages of some.
        fit: Returns the coefficients of all samples from those at the rows and of the columns.
    """

    pivots: Pivots
    choose_rows: Callable[[Frame, int], Rows]
    solve_rows: Callable[[Rows, np.ndarray, Sequence[np.ndarray]], Sweep]
    fit: Callable[[Rows, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Window:
    """All samples after each step of a window.

    Attributes:
        basis: Their basis.
        states: The coefficients of their entries, (entries, m, k), for this rank's samples.
        rows: The last rows, and
        swept: their sweep, unless all samples were solved in full.
        others: The stage values of the jobs that went along with the first columns.
    """

    basis: Basis
    states: np.ndarray
    rows: Rows | None
    swept: Sweep | None
    others: np.ndarray


def advance(
    algorithm: Algorithm, supervisor: Supervisor, known: np.ndarray, more: Sequence[Job]
) -> Window:
    """Advance all samples through the steps of a supervisor's window.

    Args:
        algorithm: The parts.
        supervisor: Holds the columns, and judges each pass over the rows.
        known: Samples that are to be among the columns.
        more: Other full solves, which can share their rounds.
    """
    library, clock = supervisor.library, supervisor.clock
    with clock("selection"):
        chosen = choose_columns(algorithm.pivots, library, supervisor.targets.columns, known)
    others = supervisor.begin(chosen, more)
    while True:
        with clock("basis"):
            basis = supervisor.basis()
        if basis is None:
            return Window(*in_full(supervisor), None, None, others)
        with clock("selection"):
            frame = Frame(library, basis)
            chosen_rows = algorithm.choose_rows(frame, supervisor.extra_rows(frame))
        for rows, samples, screened in supervisor.passes(chosen_rows):
            with clock("rows"):
                swept = algorithm.solve_rows(rows, samples, screened)
            if not supervisor.accepts(rows, swept):
                break
        else:
            return Window(*complete(algorithm, supervisor, rows, swept), rows, swept, others)


def choose_columns(pivots: Pivots, library: Library, count: int, known: np.ndarray) -> np.ndarray:
    """Choose by pivots of Y; where it has too few modes, add samples far from those."""
    setting, coefficients = library.setting, library.history[0].coefficients
    comm, total = setting.model.layout.comm, len(setting.weights)
    if count >= total:
        return np.arange(total)
    if not len(known):
        sizes, mine = lengths(coefficients)[None], portion(comm, total)
        weighted = coefficients[:count] * tamed(setting.shares, sizes, typical(sizes))
        weighted /= lengths(weighted.T)[:, None] + 1e-300
        known = pivots(comm, weighted[:, mine].T, np.arange(mine.start, mine.stop))
    return comm.bcast(selection.spread_out(setting.standardised, known, count))


def _solve_rest(supervisor: Supervisor, samples: np.ndarray) -> None:
    library = supervisor.library
    samples = np.setdiff1d(samples, library.samples)
    for start in range(0, len(samples), _RESCUE_BLOCK):
        library.add(samples[start : start + _RESCUE_BLOCK], stages=False)
        supervisor.check_size()


def _place(
    states: np.ndarray, comm: MPI.Comm, count: int, samples: np.ndarray, values: np.ndarray
) -> None:
    mine = portion(comm, count)
    here = (mine.start <= samples) & (samples < mine.stop)
    states[:, :, samples[here] - mine.start] = values[:, :, here]


def in_full(supervisor: Supervisor) -> tuple[Basis, np.ndarray]:
    """Solve all samples as columns."""
    _solve_rest(supervisor, np.arange(supervisor.count))
    library = supervisor.library
    mine = np.argsort(library.samples)[portion(library.basis.layout.comm, supervisor.count)]
    return library.basis, library.ends()[:, :, mine]


def complete(
    algorithm: Algorithm, supervisor: Supervisor, rows: Rows, swept: Sweep
) -> tuple[Basis, np.ndarray]:
    """Put the columns in place of their rows, and solve in full the samples that failed there."""
    library, frame, comm = supervisor.library, rows.frame, rows.frame.basis.layout.comm
    unserved = np.union1d(swept.failed, supervisor.unserved)
    _solve_rest(supervisor, unserved)
    with supervisor.clock("compression"):
        ends, basis = library.ends(), frame.basis.copy()
        exact = frame.from_library(ends[:, :, : len(frame.columns)])
        _place(swept.states, comm, supervisor.count, frame.columns, exact)
        states = algorithm.fit(rows, swept.states, exact)
        rescued = np.isin(library.samples, unserved)
        if rescued.any():
            vectors = library.basis.vectors()
            basis.absorb(vectors, basis.norms(vectors), _NEW)
            states = np.pad(states, ((0, 0), (0, basis.size - frame.size), (0, 0)))
            _place(
                states,
                comm,
                supervisor.count,
                library.samples[rescued],
                basis.overlap(library.basis) @ ends[:, :, rescued],
            )
    return basis, states


def _by_cur(rows: Rows, states: np.ndarray, columns: np.ndarray) -> np.ndarray:
    basis = rows.frame.basis
    sampled = selection.take_rows(basis.layout.comm, basis.part, basis.labels, rows.points)
    return np.array(
        [stable_cur(c, sampled, sampled @ s) for c, s in zip(columns, states, strict=True)]
    )


def _as_solved(rows: Rows, states: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return states  # That is more accurate than CUR, and lets the rank jump.


PUBLISHED = Algorithm(
    selection.deim, row_choice.on_basis, lambda *given: sweep(*given, lag=False), _by_cur
)
UNAUDITED = Algorithm(selection.qdeim, row_choice.on_image, sweep, _as_solved)
AUDITED = Algorithm(selection.qdeim, row_choice.galerkin, sweep, _as_solved)
