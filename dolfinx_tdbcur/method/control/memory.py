"""The budget of memory for arrays of the mesh's size, counted in vectors over a rank's DOFs."""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.error.estimate import DUALS

SMALL = 2**28
"""Bytes that arrays over the steps of a window may take, however small the mesh is."""

_TEMPORARY = 2**25  # Bytes in a block of vectors. More would make no product faster,
_BLOCKS = (16, 96)  # but fewer vectors would make it slower, and a QR costs the square of theirs.
_MATRICES = 4.5  # Vectors for each entry in a row: a Jacobian, its copy and a preconditioner.
_AHEAD = 512  # Vectors that it is worth holding only to save the work of starting a window anew.


def _vector_bytes(space: Space) -> int:
    return 8 * max(space.size // space.comm.size, 1)


def temporary(space: Space) -> int:
    """Return how many vectors fit in a temporary array."""
    return _TEMPORARY // _vector_bytes(space)


def at_once(space: Space, copies: int = 1) -> int:
    """Return how many vectors to work on at once, if each is held so many times."""
    return min(max(temporary(space) // copies, _BLOCKS[0]), _BLOCKS[1])


def _size(count: float) -> str:
    return f"{count / 2**30:.3g} GiB" if count >= 2**29 else f"{count / 2**20:.3g} MiB"


@dataclass(frozen=True)
class Memory:
    """What a rank may hold.

    Attributes:
        model: The PDE.
        budget: The bytes.
    """

    model: Model
    budget: int

    @property
    def vector(self) -> int:
        """The bytes of a vector on a rank, on average."""
        return _vector_bytes(self.model.space)

    @property
    def room(self) -> float:
        """The vectors that fit beside the matrices."""
        return self.budget / self.vector - _MATRICES * self.model.work.neighbours

    @property
    def ahead(self) -> int:
        """The bytes that states or data of later steps may take."""
        return int(min(max(SMALL, _AHEAD * self.vector), self.budget / 4))

    def for_window(self, *, size: int, stages: int, entries: int, validation: int) -> int:
        """Return the vectors that a window holds at its peak.

        Args:
            size: That of its basis. The snapshots' and the image of the basis are as large.
            stages: Its stages. A column has a few copies of them while it is solved and added.
            entries: The states and rates after its steps.
            validation: The validation samples.
        """
        blocks = 3 * min(at_once(self.model.space), size)
        return 3 * size + DUALS + blocks + 3 * stages + (validation + 1) * entries

    def require(self, vectors: float, what: str, remedy: str) -> None:
        """Raise on all ranks, unless some vectors fit."""
        if vectors > self.room:
            with together(self.model.layout.comm):
                raise MemoryError(self.shortage(vectors, what, remedy))

    def shortage(self, vectors: float, what: str, remedy: str) -> str:
        """Return the message for vectors that do not fit."""
        needed = self.budget + (vectors - self.room) * self.vector
        return (
            f"{what} needs {_size(needed)} on each rank in arrays of the mesh's size, and "
            f"{_size(self.budget)} are allowed. {remedy}, or split the mesh over more nodes."
        )
