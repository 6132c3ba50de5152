"""Arrays of the mesh's size in an order of their own, with a consecutive share on each rank."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from dolfinx_tdbcur.lowrank.layout import together, total


@dataclass(frozen=True)
class Divided:
    """An array on its way to a file, of which no rank holds more than a share.

    Attributes:
        shape: That of the whole.
        shares: This rank's share of each consecutive stretch, such as a row.
    """

    shape: tuple[int, ...]
    shares: Sequence[np.ndarray]


def items_before(comm: MPI.Comm, count: int) -> int:
    """Return how many items the ranks before this one have, given its own count. Collective."""
    return MPI.Intracomm(comm).exscan(count) or 0


class Route:
    """Takes each of a rank's items to some rank, and answers back. All of it is collective.

    Items arrive in the order of their senders, and those of one sender keep their order.

    Args:
        comm: The ranks.
        destinations: The rank for each item.
    """

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size).tolist()
        self._received = comm.alltoall(self._sent)

    def send(self, values: np.ndarray) -> np.ndarray:
        """Return the values, or the rows, of the items that come to this rank."""
        if self._comm.size == 1:
            return values
        return self._exchange(values[self._order], self._sent, self._received)

    def back(self, answers: np.ndarray) -> np.ndarray:
        """Return the answer to each item that this rank sent, given one to each that it got."""
        if self._comm.size == 1:
            return answers
        found = self._exchange(answers, self._received, self._sent)
        result = np.empty_like(found)
        result[self._order] = found
        return result

    def _exchange(self, values: np.ndarray, sent: list[int], received: list[int]) -> np.ndarray:
        if values.ndim == 2:  # By columns the counts fit 32 bits, as DOLFINx's local indices do.
            return np.column_stack([self._exchange(one, sent, received) for one in values.T])
        result = np.empty(sum(received), dtype=values.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(values), sent], [result, received])
        return result


class Sorting:
    """Sorts the items of all ranks into shares of about their own counts.

    All but `places` and `holders` is collective.

    Args:
        comm: The ranks.
        keys: An integer for each item, not negative. Items with equal keys stay on one rank,
        ties: in the order of these.

    Attributes:
        share: The places of the sorted items that this rank holds.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray, ties: np.ndarray | None = None) -> None:
        self._route = route = Route(comm, np.searchsorted(_splitters(comm, keys), keys))
        self._order = np.lexsort([route.send(x) for x in (ties, keys) if x is not None])
        self._ends = np.cumsum(comm.allgather(len(self._order)))
        end = int(self._ends[comm.rank])
        self.share = slice(end - len(self._order), end)

    @property
    def places(self) -> np.ndarray:
        """The share, as an array."""
        return np.arange(self.share.start, self.share.stop)

    def sort(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's share of the sorted items' values, given those of its own items."""
        return self._route.send(values)[self._order]

    def unsort(self, share: np.ndarray) -> np.ndarray:
        """The inverse of `sort`."""
        arrived = np.empty_like(share)
        arrived[self._order] = share
        return self._route.back(arrived)

    def holders(self, places: np.ndarray) -> np.ndarray:
        """Return the rank whose share has each of some places."""
        return np.searchsorted(self._ends, places, side="right")


def _splitters(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """Return the largest key of each share but the last, by bisection on the counts below it."""
    if comm.size == 1:
        return keys[:0]
    ascending = np.sort(keys)
    wanted = np.cumsum(comm.allgather(len(keys)))[:-1]
    low = np.zeros(len(wanted), dtype=np.int64)
    high = low + comm.allreduce(int(keys.max(initial=0)), MPI.MAX)
    while (low < high).any():
        middle = low + (high - low) // 2
        enough = total(comm, np.searchsorted(ascending, middle, side="right")) >= wanted
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return high


def deal(comm: MPI.Comm, pieces: Iterator[np.ndarray]) -> np.ndarray:
    """Return this rank's of the first rank's next pieces, which that holds one at a time.

    Collective. An error in making a piece is raised on all ranks.
    """
    if comm.size == 1:
        return next(pieces)
    channel, served = pkl5.Intracomm(comm), 1
    with together(comm):
        if comm.rank:
            return channel.recv(source=0)
        try:
            own = next(pieces)
            while served < comm.size:
                channel.send(next(pieces), served)
                served += 1
            return own
        finally:
            for waiting in range(served, comm.size):
                channel.send(None, waiting)
