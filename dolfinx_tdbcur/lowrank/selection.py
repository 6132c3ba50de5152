"""Choice of interpolation points: DEIM and QDEIM, and two ways to add to those.

A basis is divided by rows among the ranks; `labels` names each local row, and every rank gets the
labels of all the chosen rows. Pivots are chosen by a tournament: each rank nominates its own, and
one rank chooses among the nominees.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_tdbcur.lowrank.layout import decided, total

Pivots = Callable[[np.ndarray], np.ndarray]

DEPENDENT = 1e-7
"""The share of a row's length below which its part beyond other rows is lost in round-off."""

_SKETCH = 16  # Random combinations of the columns, which give a row's length to a fifth.
_ROUND = 16  # Points that `for_goal` adds between two looks at all the rows,
_NOMINEES = 512  # from so many rows of each rank: the best ones lie in clusters.


def _lu_pivots(matrix: np.ndarray) -> np.ndarray:
    _, swaps, _ = scipy.linalg.lapack.dgetrf(matrix)
    order = np.arange(len(matrix))
    for row, other in enumerate(swaps):
        order[row], order[other] = order[other], order[row]
    return order[: len(swaps)]


def _qr_pivots(matrix: np.ndarray) -> np.ndarray:
    _, order, *_ = scipy.linalg.lapack.dgeqp3(matrix.T)
    return order[: min(matrix.shape)] - 1


def _among(pivots: Pivots, comm: MPI.Comm, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the labels of the pivots of all the ranks' nominees."""

    def choose(nominees: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        rows, names = (np.concatenate(parts) for parts in zip(*nominees, strict=True))
        return names[pivots(rows)]

    return decided(comm, (rows, labels), choose)


def _tournament(
    pivots: Pivots, comm: MPI.Comm, basis: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    local = pivots(basis) if basis.size else np.zeros(0, dtype=int)
    if comm.size == 1 or basis.shape[1] == 0:
        return labels[local]
    return _among(pivots, comm, basis[local], labels[local])


def deim(comm: MPI.Comm, basis: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the DEIM points of Chaturantabut and Sorensen, which are the pivots of LU."""
    return _tournament(_lu_pivots, comm, basis, labels)


def qdeim(comm: MPI.Comm, basis: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the QDEIM points of Drmac and Gugercin, the pivots of QR on the transpose."""
    return _tournament(_qr_pivots, comm, basis, labels)


def take_rows(
    comm: MPI.Comm, matrix: np.ndarray, labels: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the rows named by `points` on every rank. `labels` must ascend."""
    rows = np.zeros((len(points), *matrix.shape[1:]))
    found, where = locate(labels, points)
    rows[found] = matrix[where]
    return total(comm, rows)


def locate(labels: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which points are among the ascending labels, and the positions of those."""
    where = np.searchsorted(labels, points)
    found = where < len(labels)
    found[found] = labels[where[found]] == points[found]
    return found, where[found]


def oversample(
    comm: MPI.Comm, basis: np.ndarray, labels: np.ndarray, points: np.ndarray, count: int
) -> np.ndarray:
    """Append up to `count` points by GappyPOD+E (Peherstorfer, Drmac and Gugercin).

    Each point maximises a lower bound on the rise of the least singular value of the sampled
    basis. The bound needs only the row norms and the last singular vector: O(n r) a point.
    """
    if basis.shape[1] == 0:
        return points
    rows = take_rows(comm, basis, labels, points)
    gram = rows.T @ rows
    norms = np.einsum("ij,ij->i", basis, basis)
    taken = locate(labels, points)[1].tolist()
    chosen = points.tolist()
    for _ in range(count):
        values, vectors, *_ = scipy.linalg.lapack.dsyevr(gram, range="I", iu=min(2, len(gram)))
        gain = np.square(basis @ vectors[:, 0])
        if len(gram) > 1:
            gap = values[1] - values[0]
            both = norms + gap
            root = np.sqrt(np.maximum(both * both - 4 * gap * gain, 0))
            gain /= both + root + np.finfo(float).tiny
        gain[taken] = -1
        best = int(gain.argmax()) if len(gain) else -1
        offer = (gain[best], labels[best], basis[best]) if best >= 0 else (-1.0, -1, gram[0])
        offers = comm.allgather(offer) if comm.size > 1 else [offer]
        score, label, row = max(offers, key=lambda entry: entry[0])
        if score < 0:
            break
        if label == offer[1]:
            taken.append(best)
        chosen.append(label)
        gram += np.outer(row, row)
    return np.array(chosen, dtype=labels.dtype)


def nominate(comm: MPI.Comm, matrix: np.ndarray, change: np.ndarray, count: int) -> np.ndarray:
    """Draw about `count` rows of the orthonormal `matrix @ change`, and tell which they are.

    Half are drawn by their leverage, the square of their length, so that together they span all
    the columns well (Drineas, Mahoney and Muthukrishnan, 2006). The others are drawn evenly.
    """
    rows = comm.allreduce(len(matrix))
    if rows <= 2 * count:
        return np.ones(len(matrix), dtype=bool)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(change), _SKETCH))
    leverage = np.square(matrix @ (change @ signs)).mean(axis=1) / len(change)
    return np.random.default_rng(comm.rank).random(len(matrix)) < count * (leverage + 1 / rows) / 2


def whole_blocks(points: np.ndarray, block: int) -> np.ndarray:
    """Return all the labels in the blocks of some points, in the order of those."""
    first = np.sort(np.unique(points // block, return_index=True)[1])
    return (points[first, None] // block * block + np.arange(block)).ravel()


def _greedy(rows: np.ndarray, span: np.ndarray, rest: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of rows that in turn shrink `rest` most."""
    least = DEPENDENT**2 * np.einsum("ij,ij->i", rows, rows)
    rows = rows - rows @ span.T @ span
    along, new, chosen = rows @ rest.T, np.einsum("ij,ij->i", rows, rows), list[int]()
    units = np.zeros((0, rows.shape[1]))
    while len(chosen) < count and (new > least).any():
        gains = np.divide(np.einsum("ij,ij->i", along, along), new, 0 * new - 1, where=new > least)
        chosen.append(best := int(gains.argmax()))
        unit = rows[best] - units @ rows[best] @ units
        units = np.vstack([units, unit / np.linalg.norm(unit)])
        parts = rows @ units[-1]
        along -= np.outer(parts, rest @ units[-1])
        new -= parts**2
        new[best] = 0
    return np.array(chosen, dtype=int)


def for_goal(
    comm: MPI.Comm,
    matrix: np.ndarray,
    labels: np.ndarray,
    points: np.ndarray,
    goal: np.ndarray,
    count: int,
    block: int = 1,
) -> np.ndarray:
    """Add points, up to `count` in all, so that combinations of their rows fit those of `goal`.

    This is orthogonal least squares (Chen, Billings and Luo). It ends early if the rows of the
    points span all others. The labels come in blocks, of which all are taken or none.
    """
    points = whole_blocks(points, block)
    beyond, done = np.einsum("ij,ij->i", matrix, matrix), 0
    least = DEPENDENT**2 * beyond
    while len(points) < count:
        span = comm.bcast(np.linalg.qr(take_rows(comm, matrix, labels, points).T)[0].T)
        rest = goal - goal @ span.T @ span
        leading = np.linalg.eigh(rest @ rest.T)[1][:, -_ROUND:].T @ rest
        known, along = np.hsplit(matrix @ np.vstack([span[done:], leading]).T, [len(span) - done])
        beyond, done = beyond - np.einsum("ij,ij->i", known, known), len(span)
        gains = np.divide(
            np.einsum("ij,ij->i", along, along), beyond, 0 * least, where=beyond > least
        )
        gains[locate(labels, points)[1]] = 0
        best = np.argsort(-gains, kind="stable")[: min(_NOMINEES, np.count_nonzero(gains))]
        wanted = min(_ROUND, -((len(points) - count) // block))
        pivots = functools.partial(_greedy, span=span, rest=rest, count=wanted)
        if not len(new := _among(pivots, comm, matrix[best], labels[best])):
            break
        points = np.append(points, whole_blocks(new, block))
    return points


def spread_out(points: np.ndarray, chosen: np.ndarray, count: int) -> np.ndarray:
    """Add to `chosen`, up to `count` in all, the rows of `points` farthest from those taken."""
    result = chosen.tolist()
    count = min(count, len(points))
    if len(result) >= count:
        return chosen
    norms = np.einsum("ij,ij->i", points, points)
    distance = np.full(len(points), np.inf) if result else norms.copy()
    for position in range(count):
        if position == len(result):
            result.append(int(distance.argmax()))
        last = result[position]
        np.minimum(distance, norms - 2 * points @ points[last] + norms[last], out=distance)
        distance[result] = -np.inf
    return np.array(result, dtype=int)
