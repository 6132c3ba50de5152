"""The memory that arrays of the mesh's size take, counted in vectors over a rank's DOFs."""

from __future__ import annotations

from dolfinx_tdbcur.fem.space import Space

_TEMPORARY = 2**25  # Bytes in a block of vectors. More would make no product faster,
_BLOCKS = (16, 96)  # but fewer vectors would make it slower, and a QR costs the square of theirs.


def vector_bytes(space: Space) -> int:
    """Return the bytes of a vector on a rank, on average."""
    return 8 * max(space.size // space.comm.size, 1)


def at_once(space: Space) -> int:
    """Return how many vectors to work on at once."""
    return min(max(_TEMPORARY // vector_bytes(space), _BLOCKS[0]), _BLOCKS[1])
