"""The leading eigenpairs of `C M phi = lambda phi`, for a covariance C and a mass matrix M."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_tdbcur.inputs.expansion.matrix import FLAT, CovarianceMatrix, require_definite

TOLERANCE = 1e-4  # The residual that is accepted, relative to each eigenvalue.
_NOISE = 1e-13  # Relative to the first eigenvalue, what rounding leaves of a residual.
_REPEATED = 1e-7  # Eigenvalues that are relatively closer than this count as one.
_DENSE, _EXACT = 800, 5000  # The most points for a dense solve, and for uncompressed products.
_MAX_ENTRIES = 2**27  # Of the modes that a share of the variance may ask for.
_PASSES = 60  # Many times what a covariance needs; the residual tells if they did not do.
_LOOSEST, _TIGHTEST = TOLERANCE / 10, 1e-14  # Compression starts, and meets rounding, at these.
_TIGHTEN = 0.03  # A new compression aims this far below TOLERANCE, as each try is a whole solve.
_GROSS = 30  # A product that misses its compression by this factor has kinks in its far blocks.
_GOAL, _EXACT_GOAL = TOLERANCE / 10, 1e-9  # Residuals to iterate to; exact products allow more.
_FLOOR, _SLACK = 1e-3, 100  # Times the compression: the least residual, the most negative value.
_ROWS = 512  # Exact rows that estimate a residual's norm well within a factor of two.
_NEGLIGIBLE = 1e-12  # A share of a sum of squares that rounding alone may gain or lose.


class Eigensolver:
    """A block Krylov method, which also finds every copy of a repeated eigenvalue.

    Attributes:
        values: The eigenvalues so far, descending, with some beyond those that were asked for.
        error: The largest residual of the pairs that were asked for, relative to its eigenvalue.
    """

    def __init__(self, matrix: CovarianceMatrix, mass: scipy.sparse.csr_matrix) -> None:
        self._matrix, self._mass, self._size = matrix, mass, mass.shape[0]
        self._rng = np.random.default_rng(0)
        self.values, self._vectors, self.error = np.empty(0), np.empty((self._size, 0)), 0.0
        self._compression = _LOOSEST if self._size > _EXACT else 0.0
        matrix.compress(self._compression)

    def solve(self, count: int) -> None:
        """Find `count` pairs, with less compression until the uncompressed matrix agrees."""
        if len(self.values) == self._size:
            return
        if self._size <= max(_DENSE, 5 * count):  # The Krylov space would be all but the whole.
            return self._solve_dense()
        if self._compression and not self._compresses_well() and not self._matrix.aligned:
            self._matrix.aligned = True
            self._matrix.compress(self._compression)
        while True:
            self.error = self._iterate(count)
            if self._compression == 0:
                return
            self.error = self._sampled_error(count)
            # The margin is for the scatter of a sampled norm.
            if self.error <= TOLERANCE / 2:
                return
            tighter = max(self._compression * _TIGHTEN * TOLERANCE / self.error, _TIGHTEST)
            self._compression = tighter if self._compression > _TIGHTEST else 0.0
            self._matrix.compress(self._compression)

    def _compresses_well(self) -> bool:
        """Compare one product with exact rows. A failure here is too gross for tightening."""
        probe = self._rng.standard_normal((self._size, 1))
        rows = self._rng.choice(self._size, _ROWS // 2)
        exact = self._matrix.exact_rows(rows, probe)
        miss = np.linalg.norm((self._matrix @ probe)[rows] - exact)
        return bool(miss <= _GROSS * self._compression * np.linalg.norm(exact))

    def solve_for_sum(self, target: float) -> int:
        """Find the fewest pairs whose eigenvalues sum to `target`, and return their number."""
        count = min(16, self._size)
        while True:
            self.solve(count)
            values = self.values if len(self.values) == self._size else self.values[:count]
            sums = np.cumsum(values)
            spent = values <= _NOISE * values[0]
            enough = np.flatnonzero(
                (sums >= target * (1 - _NEGLIGIBLE)) | np.append(spent[1:], False)
            )
            if len(enough) or len(values) == self._size:
                return int(enough[0]) + 1 if len(enough) else self._size
            at_least = count + int((target - sums[-1]) / values[-1])
            if at_least * self._size > _MAX_ENTRIES:
                raise ValueError(
                    f"This share of the variance needs more than {at_least} modes, over 1 GiB. "
                    "Ask for a smaller share, or for a number of modes."
                )
            count = min(max(2 * count, at_least), self._size)

    def modes(self, count: int) -> np.ndarray:
        """Return eigenvectors (n, count), with signs and rotations fixed by the geometry alone."""
        points = self._matrix.points - self._matrix.points.min(axis=0)
        points /= np.where(points.max(axis=0) > FLAT * points.max(), points.max(axis=0), np.inf)
        edges = self._groups(count)
        result = self._vectors[:, : edges[-1]].copy()
        centres = np.random.default_rng(0).random((max(np.diff(edges)), 3)) * points.max(axis=0)
        # A cusp at a point of no symmetry has a part in every mode.
        cusps = [np.exp(-4 * np.linalg.norm(points - centre, axis=1)) for centre in centres]
        overlaps = result.T @ (self._mass @ np.column_stack(cusps))
        for a, b in pairwise(edges):
            rotation, triangle = np.linalg.qr(overlaps[a:b, : b - a])
            result[:, a:b] = result[:, a:b] @ (rotation * np.where(np.diag(triangle) < 0, -1, 1))
        return result[:, :count]

    def _groups(self, count: int) -> list[int]:
        """Return the edges of the groups of equal eigenvalues that hold the first `count`."""
        values = self.values
        apart = (-np.diff(values) > _REPEATED * values[1:]) | (values[1:] < _NOISE * values[0])
        edges = np.flatnonzero(np.concatenate([[True], apart, [True]]))
        return edges[: np.searchsorted(edges, count) + 1].tolist()

    def _solve_dense(self) -> None:
        lower = np.linalg.cholesky(self._mass.toarray())
        self._matrix.compress(0.0)
        values, vectors = np.linalg.eigh(lower.T @ (self._matrix @ lower))
        require_definite(values)
        self.values, self.error = values[::-1], 0.0
        self._vectors = scipy.linalg.solve_triangular(lower.T, vectors[:, ::-1])

    def _iterate(self, count: int) -> float:
        """Converge on the matrix as it is compressed; return the relative residual."""
        mass, width = self._mass, count + max(12, count // 2)
        fresh = self._rng.standard_normal((self._size, width - len(self.values)))
        new = np.hstack([self._vectors, fresh / np.sqrt(mass.diagonal())[:, None]])
        basis = images = np.empty((self._size, 0))
        projected = np.empty((0, 0))
        goal = _GOAL if self._compression else _EXACT_GOAL
        floor = max(_NOISE, _FLOOR * self._compression)
        for _ in range(_PASSES):
            new = self._orthonormal(new, basis)
            basis = np.hstack([basis, new])
            new = self._matrix @ (mass @ new)
            images = np.hstack([images, new])
            old, projected = len(projected), np.pad(projected, (0, new.shape[1]))
            projected[:, old:] = basis.T @ (mass @ new)
            values, rotation = np.linalg.eigh(projected, UPLO="U")
            require_definite(values, _SLACK * self._compression)
            values, rotation = values[::-1], rotation[:, ::-1]
            self.values, self._vectors = values[:width], basis @ rotation[:, :width]
            new = images @ rotation[:, :width] - self._vectors * self.values
            norms = self._norms(new)
            unsettled = norms > goal * np.abs(self.values) + floor * values[0]
            if not unsettled[: self._groups(count)[-1]].any():
                break
            new = new[:, unsettled]
            if len(values) + new.shape[1] > 4 * width:
                kept = rotation[:, : 2 * width]
                basis, images, projected = basis @ kept, images @ kept, np.diag(values[: 2 * width])
        return self._relative(norms[:count])

    def _norms(self, vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("ij,ij->j", vectors, self._mass @ vectors))

    def _orthonormal(self, vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return mass-orthonormal vectors for what `vectors` add to `basis`."""
        vectors = vectors / self._norms(vectors)
        for _ in range(2):
            vectors -= basis @ (basis.T @ (self._mass @ vectors))
            squares, directions = np.linalg.eigh(vectors.T @ (self._mass @ vectors))
            keep = squares > _NEGLIGIBLE
            vectors = vectors @ (directions[:, keep] / np.sqrt(squares[keep]))
        return vectors

    def _sampled_error(self, count: int) -> float:
        """Estimate the residuals' norms from random rows of the uncompressed matrix."""
        vectors, volumes = self._vectors[:, :count], self._mass.diagonal()
        volumes = volumes * self._mass.sum() / volumes.sum()
        # Drawn by volume and by size of the modes, so that neither large cells nor a small
        # region that carries the variance is missed.
        density = volumes * np.einsum("ij,ij->i", vectors, vectors)
        odds = (volumes / volumes.sum() + density / density.sum()) / 2
        rows = self._rng.choice(self._size, _ROWS, p=odds)
        residuals = self._matrix.exact_rows(rows, self._mass @ vectors)
        residuals -= vectors[rows] * self.values[:count]
        return self._relative(np.sqrt((volumes / odds)[rows] @ residuals**2 / len(rows)))

    def _relative(self, norms: np.ndarray) -> float:
        smallest = 10 * _NOISE / TOLERANCE * self.values[0]
        return float(np.max(norms / np.maximum(self.values[: len(norms)], smallest)))
