"""How DOFs, samples and columns are divided among MPI ranks.

Before version 4 of MPI, and so in Open MPI 5, counts and offsets have 32 bits. The communicator's
own methods then fail on a pickle of 2 GiB. The functions here take messages of any size, so they
carry whatever grows with the DOFs or the samples.
"""

from __future__ import annotations

import pickle
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

Part = TypeVar("Part")
Result = TypeVar("Result")

_MOST_ENTRIES = 2**27  # In one call. For doubles, even the count of bytes then fits 32 bits.


def broadcast(comm: MPI.Comm, value: Part) -> Part:
    """Return the first rank's value. On that rank, its arrays are not copied."""
    return value if comm.size == 1 else pkl5.Intracomm(comm).bcast(value)


def gather(comm: MPI.Comm, part: Part) -> list[Part]:
    """Return all ranks' parts on the first rank, and an empty list on the others."""
    return [part] if comm.size == 1 else pkl5.Intracomm(comm).gather(part) or []


def scatter(comm: MPI.Comm, parts: list[Any]) -> Any:
    """Return this rank's entry of the first rank's list."""
    return parts[0] if comm.size == 1 else pkl5.Intracomm(comm).scatter(parts)


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    """Return views that cover a C-ordered array, each small enough for one call."""
    flat = array.reshape(-1)
    return [flat[start : start + _MOST_ENTRIES] for start in range(0, flat.size, _MOST_ENTRIES)]


def total(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Sum an array over the ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, order="C")
    for piece in _pieces(result):
        comm.Allreduce(MPI.IN_PLACE, piece)
    return result


def stack(comm: MPI.Comm, part: np.ndarray) -> np.ndarray:
    """Concatenate every rank's array along the first axis, on every rank."""
    if comm.size == 1:
        return part
    rows = np.array(comm.allgather(len(part)))
    result = np.empty((rows.sum(), *part.shape[1:]), dtype=part.dtype)
    if result.size <= _MOST_ENTRIES:
        counts = rows * int(np.prod(part.shape[1:]))
        comm.Allgatherv(np.ascontiguousarray(part), [result, counts.tolist()])
        return result
    shares = np.split(result, rows.cumsum()[:-1])
    shares[comm.rank][:] = part
    for owner, share in enumerate(shares):
        for piece in _pieces(share):
            comm.Bcast(piece, root=owner)
    return result


def portion(comm: MPI.Comm, count: int) -> slice:
    """Return this rank's even share of `count` items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def portions(comm: MPI.Comm, counts: Sequence[int], unit: int) -> list[slice]:
    """Return this rank's part of each of some lists, which are divided as one, in whole units."""
    units = [-(-count // unit) for count in counts]
    mine, starts = portion(comm, sum(units)), np.cumsum([0, *units])[:-1]
    return [
        slice(
            *np.clip([unit * (mine.start - start), unit * (mine.stop - start)], 0, count).tolist()
        )
        for start, count in zip(starts, counts, strict=True)
    ]


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an error that the block raises on any.

    The error gets the attribute `on_all_ranks`. A rank that fails must not leave the others
    waiting inside the block, so the block does not communicate after a point that can fail.
    """
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        error.on_all_ranks = True  # type: ignore[attr-defined]
        comm.allgather(_portable(error))
        raise
    for other in comm.allgather(None):
        if other is not None:
            raise other


def decided(comm: MPI.Comm, part: Part, decide: Callable[[list[Part]], Result]) -> Result:
    """Apply a function to all ranks' parts on one rank, so that all get the same bits."""
    if comm.size == 1:
        return decide([part])
    parts = gather(comm, part)
    with together(comm):
        result: Any = decide(parts) if parts else None
    return broadcast(comm, result)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        stand_in = RuntimeError(f"Another rank raised {error!r}.")
        stand_in.on_all_ranks = True  # type: ignore[attr-defined]
        return stand_in


def group_comm(comm: MPI.Intracomm, *, groups: int) -> MPI.Comm:
    """Split ranks into equal groups, and return this rank's group, to build a mesh on.

    Each group then holds a copy of the mesh. Pass the whole `comm` to `solve`, which deals the
    full solves out among the groups. Neighbouring ranks, which often share a node, stay together.
    """
    if not isinstance(groups, int) or groups < 1 or comm.size % groups:
        raise ValueError(f"groups must be a divisor of the {comm.size} ranks, not {groups!r}.")
    return comm.Split(comm.rank // (comm.size // groups), comm.rank)


class Layout:
    """Ranks as a grid: groups that each hold a copy of the mesh, partitioned alike.

    Spatial arrays hold the DOFs that a rank owns in its copy of the mesh. Dense algebra on them
    is divided once more, among the groups, so that every rank of `comm` has rows of its own.

    Attributes:
        comm: All the ranks.
        within: The ranks that share one copy of the mesh.
        across: The ranks that own the same DOFs, one from each group.
    """

    def __init__(self, comm: MPI.Intracomm, within: MPI.Intracomm) -> None:
        self.comm, self.within = comm, within
        self.across: MPI.Comm
        if within.size == comm.size:
            self.across = MPI.COMM_SELF
        elif within.size == 1:
            self.across = comm
        else:
            self.across = comm.Split(within.rank, within.bcast(comm.rank))
            weakref.finalize(self, self.across.Free).atexit = False

    def rows(self, count: int) -> slice:
        """Return the share of a rank's `count` owned DOFs on which it does dense algebra."""
        return portion(self.across, count)

    def join(self, part: np.ndarray) -> np.ndarray:
        """Rebuild an array over the owned DOFs from the shares that `rows` made."""
        return stack(self.across, part)
