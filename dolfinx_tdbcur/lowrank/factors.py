"""Low-rank factors, and the tall-skinny algebra that makes them.

Tall matrices are divided by rows among the ranks of a communicator. Small factorisations are done
on one rank and broadcast, so that all ranks take the same decisions.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_tdbcur.lowrank.layout import decided, total

ROUND_OFF = 1e-14
"""Directions smaller than this, relative to the data, are noise."""

_ONE_SWEEP = 1e-10  # Directions above this share stand out from the round-off of one projection,
_BY_GRAM = 1e-6  # and from that of a Gram matrix, which is faster than QR.
_BLOCK = 2**19  # Entries of a temporary array, enough for products at full speed.
_CHUNK = 65536  # Entries of a block that is factorised in cache.


@dataclass(frozen=True)
class Factors:
    """The DOFs-by-samples matrix `basis @ coefficients`.

    Attributes:
        basis: The paper's U, (owned DOFs, r), the most important mode first.
        coefficients: The paper's Sigma Y^T, (r, s), whole on every rank.
    """

    basis: np.ndarray
    coefficients: np.ndarray

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self.basis.shape[1]

    def columns(self, samples: np.ndarray | int) -> np.ndarray:
        """Return some samples in full, (owned DOFs, k)."""
        return self.basis @ self.coefficients[:, samples]

    def leading(self, rank: int) -> Factors:
        """Return a copy of the first modes."""
        return Factors(self.basis[:, :rank].copy(), self.coefficients[:rank].copy())


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """Return the R of a matrix's QR factorisation, on this rank alone."""
    rows, width = matrix.shape
    if matrix.size == 0:
        return np.zeros((0, width))
    height = max(8 * width, _CHUNK // width)
    if rows > 2 * height:
        parts = [triangle_of(matrix[i : i + height]) for i in range(0, rows, height)]
        return triangle_of(np.vstack(parts))
    packed, _, _ = scipy.linalg.lapack.dgeqrt(min(16, rows, width), matrix)
    return np.triu(packed[:width])


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # Divide and conquer is far faster, but fails now and then.
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def right_singular(comm: MPI.Comm, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values and right singular vectors (as columns), by tall-skinny QR."""

    def combine(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        triangle = np.vstack(parts)
        if triangle.size == 0:
            return np.zeros(0), np.zeros((matrix.shape[1], 0))
        _, values, vectors = _svd(triangle)
        return values, np.ascontiguousarray(vectors.T)

    return decided(comm, triangle_of(matrix), combine)


def _by_gram(comm: MPI.Comm, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `right_singular`, but faster, and right only down to `_BY_GRAM` of the largest value."""
    squares, vectors = comm.bcast(np.linalg.eigh(project(comm, matrix, matrix)))
    return np.sqrt(np.abs(squares[::-1])), vectors[:, ::-1]


def roughly_singular(comm: MPI.Comm, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `right_singular`, but each value has only some digits right."""
    values, vectors = _by_gram(comm, matrix)
    if len(values) and values.min() > _BY_GRAM * values[0]:
        return values, vectors
    return right_singular(comm, matrix)


def project(
    comm: MPI.Comm, basis: np.ndarray, matrix: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return `basis.T @ matrix`, with each row of the matrix times its weight if there are any."""
    if weights is None:
        return total(comm, basis.T @ matrix)
    product = np.zeros((basis.shape[1], matrix.shape[1]))
    for rows in row_blocks(matrix):
        product += basis[rows].T @ (matrix[rows] * weights[rows, None])
    return total(comm, product)


def row_blocks(matrix: np.ndarray) -> list[slice]:
    """Return blocks of rows, at least one, whose copies are small beside a tall matrix."""
    height = max(_BLOCK // max(matrix.shape[1], 1), 1)
    return [slice(start, start + height) for start in range(0, max(len(matrix), 1), height)]


def extend(
    comm: MPI.Comm, basis: np.ndarray, matrix: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis with the `new_directions` of a matrix appended, and its coefficients."""
    new, coefficients = new_directions(comm, basis, matrix, threshold)
    return np.hstack([basis, new]) if new.shape[1] else basis, coefficients


def new_directions(
    comm: MPI.Comm,
    basis: np.ndarray,
    matrix: np.ndarray,
    threshold: float,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the directions of `matrix` that an orthonormal basis lacks.

    Directions with a singular value up to `threshold`, or lost in round-off, are left out. The
    new vectors are combinations of the given ones, so a row of zeros stays exactly zero. With
    `weights`, the norm of a vector v is that of `weights * v`.

    Returns:
        The new vectors, and the coefficients of `matrix` in the basis and in those.
    """
    scale = np.ones((len(basis), 1)) if weights is None else weights[:, None]

    def norm(array: np.ndarray) -> float:
        return float(np.sqrt(comm.allreduce(np.einsum("ij,ij->", array, array))))

    def sweep(weighted: np.ndarray) -> np.ndarray:
        """Take the part within the basis out of weighted vectors, and return its coefficients."""
        along = project(comm, basis, weighted, weights)
        for rows in row_blocks(weighted):
            weighted[rows] -= scale[rows] * (basis[rows] @ along)
        return along

    rest = np.multiply(matrix, scale, order="C")
    size, coefficients = norm(rest), sweep(rest)
    threshold = max(threshold, 0.2 * ROUND_OFF * size)
    if threshold < _ONE_SWEEP * size:
        sweep(rest)
    if norm(rest) <= threshold:
        return basis[:, :0], coefficients
    singular = _by_gram if threshold > _BY_GRAM * norm(rest) else right_singular
    values, vectors = singular(comm, rest)
    keep = values > threshold
    if not keep.any():
        return basis[:, :0], coefficients
    new = rest @ (vectors[:, keep] / values[keep])
    sweep(new)  # The division magnified round-off; one more sweep restores orthonormality.
    new = new @ comm.bcast(_gram_schmidt(project(comm, new, new)))
    coefficients = np.vstack([coefficients, project(comm, new, matrix, weights)])
    return new / scale, coefficients


def _gram_schmidt(gram: np.ndarray) -> np.ndarray:
    """Return orthonormal combinations of vectors of about length one, given their Gram matrix.

    A vector that lies mostly within those before it is round-off, and is left out. To leave out an
    eigenvector of the Gram matrix instead would take a part of the first vectors with it.
    """
    found, count = np.zeros(gram.shape), 0
    for k, unit in enumerate(np.eye(len(gram))):
        rest = unit - found[:, :count] @ (gram[k] @ found[:, :count])
        if (square := rest @ gram @ rest) > 0.25:
            found[:, count], count = rest / np.sqrt(square), count + 1
    return found[:, :count]


def orthonormalise(comm: MPI.Comm, matrix: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns, however their lengths differ."""
    gram = project(comm, matrix, matrix)
    lengths = np.sqrt(np.diag(gram))
    scale = 1 / np.where(lengths > 0, lengths, 1)
    values, vectors = comm.bcast(np.linalg.eigh(gram * np.outer(scale, scale)))
    if len(values) and values[0] > 0.1:  # Nearly orthogonal: the Gram matrix loses nothing.
        return matrix @ (scale[:, None] * vectors / np.sqrt(values))
    return extend(comm, matrix[:, :0], matrix * scale, 0.0)[0]


def numerical_rank(values: np.ndarray) -> int:
    """Return the number of singular values above round-off."""
    return int(np.count_nonzero(values > 0.1 * ROUND_OFF * values.max(initial=0)))
