"""Choice of interpolation points: DEIM, QDEIM and GappyPOD+E.

A basis is divided by rows among the ranks; `labels` names each local row, and every rank gets the
labels of all the chosen rows. Pivots are chosen by a tournament: each rank nominates its own, and
one rank chooses among the nominees.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_tdbcur.lowrank.layout import decided, total


def _lu_pivots(matrix: np.ndarray) -> np.ndarray:
    _, swaps, _ = scipy.linalg.lapack.dgetrf(matrix)
    order = np.arange(len(matrix))
    for row, other in enumerate(swaps):
        order[row], order[other] = order[other], order[row]
    return order[: len(swaps)]


def _qr_pivots(matrix: np.ndarray) -> np.ndarray:
    _, order, *_ = scipy.linalg.lapack.dgeqp3(matrix.T)
    return order[: min(matrix.shape)] - 1


def _tournament(
    pivots: Callable[[np.ndarray], np.ndarray],
    comm: MPI.Comm,
    basis: np.ndarray,
    labels: np.ndarray,
) -> np.ndarray:
    local = pivots(basis) if basis.size else np.zeros(0, dtype=int)
    if comm.size == 1 or basis.shape[1] == 0:
        return labels[local]

    def choose(nominees: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        rows, names = (np.concatenate(parts) for parts in zip(*nominees, strict=True))
        return names[pivots(rows)]

    return decided(comm, (basis[local], labels[local]), choose)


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
