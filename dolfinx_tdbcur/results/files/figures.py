"""A few numbers that tell whether large data are the same, up to round-off.

A figure is a pair: a sum of the data with scattered weights, and the size that its round-off is
relative to. Files hold figures, so the weights must never change.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_tdbcur.results.files.shares import items_before


def scramble(*keys: ArrayLike) -> np.ndarray:
    """Hash arrays of integers, entry by entry. NumPy's generators may change with its version."""
    state = np.zeros(1, dtype=np.uint64)
    for key in keys:  # The mixing function of SplitMix64.
        state = state + np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state = state ^ (state >> np.uint64(31))
    return state


def scattered(*keys: ArrayLike) -> np.ndarray:
    """Return a weight for each key, of either sign, and from 0.5 to 1.5 in size."""
    uniform = (scramble(*keys) >> np.uint64(11)) * 2.0**-52 - 1
    return uniform + np.copysign(0.5, uniform)


def figure(values: np.ndarray, comm: MPI.Comm | None = None) -> list[float]:
    """Return the figure of an array. Entries that are not finite count as zero.

    With `comm` the call is collective, and the array is the ranks' values, one after another.
    """
    flat = np.nan_to_num(np.ravel(values), posinf=0, neginf=0)
    first, largest = 0, float(np.abs(flat).max(initial=0))
    if comm is not None:
        first, largest = items_before(comm, len(flat)), comm.allreduce(largest, MPI.MAX)
    scaled = flat / (largest or 1.0)
    sums = np.array([np.sum(flat * scattered(first + np.arange(len(flat)))), scaled @ scaled])
    weighted, squares = sums if comm is None else comm.allreduce(sums)
    return [float(weighted), largest * float(np.sqrt(squares))]


def agree(first: ArrayLike, second: ArrayLike, margin: float) -> bool:
    """Tell whether two lists of figures are equal, one by one."""
    a, b = np.reshape(first, (-1, 2)), np.reshape(second, (-1, 2))
    return a.shape == b.shape and bool(_close(a, b, margin).all())


def agree_in_any_order(first: list[list[float]], second: list[list[float]], margin: float) -> bool:
    """Tell whether two lists of figures are equal once they are sorted."""
    return agree(sorted(first), sorted(second), margin)


def agree_as_sets(first: ArrayLike, second: ArrayLike, margin: float) -> bool:
    """Tell whether each figure in either list has its equal in the other."""
    a, b = np.reshape(first, (-1, 2)), np.reshape(second, (-1, 2))
    return all(_close(one, others, margin).any() for own, others in ((a, b), (b, a)) for one in own)


def _close(a: np.ndarray, b: np.ndarray, margin: float) -> np.ndarray:
    return np.abs(a[..., 0] - b[..., 0]) <= margin * np.maximum(a[..., 1], b[..., 1])
