"""The covariance between all pairs of points, as a matrix that is applied but never stored."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_tdbcur.inputs.expansion.kernels import Kernel

_KEPT = 10**8  # Entries of near blocks that are kept between products, in single precision.
_LEAF = 240  # Points in a cluster. A block between two of them stays in the CPU's cache.
_PROBES = 360  # Distant points from which a cluster's skeleton is found.
_GAP = 0.3  # Clusters are near if they are closer than this share of the larger one's diameter.
ROUNDING = 1e-6  # Asymmetry and negative eigenvalues up to this share are put down to rounding.
FLAT = 1e-9  # An extent below this share of the whole is the rounding of coordinates.
_SINGLE = 1e-8  # Blocks kept in single precision would spoil a tighter compression.
_CHECKED = 500  # Points whose dense spectrum takes a small fraction of a second.


def require_definite(spectrum: np.ndarray, slack: float = 0.0) -> None:
    """Refuse ascending eigenvalues whose first is negative, beyond rounding and a share `slack`."""
    if spectrum[0] < -max(ROUNDING, slack) * spectrum[-1]:
        raise ValueError(
            "The covariance is not positive semi-definite: it has eigenvalues from "
            f"{spectrum[0]:.3g} to {spectrum[-1]:.3g}, and no random field has a negative one. "
            "Check its formula, and that it is valid in the mesh's dimension."
        )


def _clusters(cells: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Bisect points, given on an integer grid, into compact clusters of about equal size."""
    count = -(-len(members) // _LEAF)
    if count == 1:
        return [members]
    own = cells[members]
    members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    cut = len(members) * (count // 2) // count
    return _clusters(cells, members[:cut]) + _clusters(cells, members[cut:])


def cluster_order(points: np.ndarray) -> tuple[np.ndarray, list[slice]]:
    """Return an order of the points that ignores how they were numbered, and its clusters."""
    shifted = points - points.min(axis=0)
    # The grid hides rounding errors; its odd offset keeps regular meshes off its edges.
    cells = np.floor(shifted / (shifted.max() or 1.0) * 2**30 + 0.2718).astype(np.int64)
    clusters = _clusters(cells, np.lexsort(cells.T))
    ends = np.cumsum([0, *map(len, clusters)])
    return np.concatenate(clusters), [slice(a, b) for a, b in pairwise(ends)]


class CovarianceMatrix:
    """The matrix C of `covariance` at points (n, 3) that are in the order of `cluster_order`.

    Seen from afar, a cluster acts like a few of its points, its skeleton. After `compress`, a
    product evaluates all pairs of points only between near clusters, and else pairs of skeletons.

    Attributes:
        aligned: `compress` also takes clusters as near if they overlap along an axis, where a
            product of rough kernels in each coordinate has its kinks.
    """

    def __init__(self, covariance: Kernel, points: np.ndarray, clusters: list[slice]) -> None:
        self._covariance, self.points, self._clusters = covariance, points, clusters
        self._near = np.ones((len(clusters),) * 2, dtype=bool)
        self._skeletons: list[tuple[np.ndarray, np.ndarray]] = []
        self._kept: dict[tuple[int, int], tuple[np.ndarray, float]] = {}
        self._room, self.aligned = _KEPT, False

    def block(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> np.ndarray:
        """Evaluate a block of the matrix."""
        x, y = self.points[rows].T.copy()[:, :, None], self.points[columns].T.copy()[:, None, :]
        values, shape = np.asarray(self._covariance(x, y)), (x.shape[1], y.shape[2])
        if values.shape != shape or values.dtype.kind not in "biuf":
            raise ValueError(
                f"For x of shape {x.shape} and y of shape {y.shape}, the covariance must return "
                f"real numbers of shape {shape}, not {values.dtype} of shape {values.shape}. "
                "x[0] is the first coordinate; take a distance as np.linalg.norm(x - y, axis=0)."
            )
        if not np.isfinite(values).all():
            i, j = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"The covariance is {values[i, j]} at x = {x[:, i, 0]}, y = {y[:, 0, j]}. It must "
                "be finite everywhere, also where x = y."
            )
        return values.astype(float, copy=False)

    def check(self) -> None:
        """Refuse a covariance that is unsymmetric or indefinite, over the domain or close up."""
        self.block(slice(2), slice(5))
        spread = np.random.default_rng(0).permutation(len(self.points))[:_CHECKED]
        close = (np.r_[cluster] for cluster in self._clusters[:: 1 + len(self._clusters) // 4])
        for part in (spread, *close):
            values = self.block(part, part)
            skew = np.abs(values - values.T)
            if skew.max() > ROUNDING * np.abs(values).max():
                i, j = np.unravel_index(skew.argmax(), skew.shape)
                x, y = self.points[part][[i, j]]
                raise ValueError(
                    f"The covariance is not symmetric: it is {values[i, j]:.6g} at x = {x}, "
                    f"y = {y}, and {values[j, i]:.6g} with the two swapped. Check its formula."
                )
            require_definite(np.linalg.eigvalsh(values))

    def variances(self, mass: scipy.sparse.csr_matrix) -> tuple[float, float]:
        """Return the integrated variance of the field's interpolant, and of the field itself."""
        held = whole = 0.0
        for cluster in self._clusters:
            rows = mass[cluster]
            columns = np.unique(rows.indices)
            values = self.block(cluster, columns)
            own = np.searchsorted(columns, np.arange(cluster.start, cluster.stop))
            held += rows[:, columns].multiply(values).sum()
            whole += (rows.T @ values[np.arange(len(own)), own]).sum()
        return held, whole

    def compress(self, tolerance: float) -> None:
        """Make products faster, at a relative error in far blocks; zero makes them exact."""
        if tolerance < _SINGLE:
            self._kept, self._room = {}, 0
        self._skeletons = []
        if tolerance == 0:
            self._near[:] = True
            return
        low = np.array([self.points[c].min(axis=0) for c in self._clusters])
        high = np.array([self.points[c].max(axis=0) for c in self._clusters])
        starts, stops = np.array([(c.start, c.stop) for c in self._clusters]).T
        diameters, rng = np.linalg.norm(high - low, axis=1), np.random.default_rng(0)
        for i, cluster in enumerate(self._clusters):
            gaps = np.linalg.norm(np.maximum(0, np.maximum(low - high[i], low[i] - high)), axis=1)
            # In single precision, so that rounding in the coordinates does not decide ties.
            gaps = gaps.astype(np.float32)
            self._near[i] = gaps <= np.float32(_GAP) * np.maximum(diameters, diameters[i])
            if self.aligned:
                overlaps = np.minimum(high, high[i]) - np.maximum(low, low[i])
                self._near[i] |= (overlaps > FLAT * diameters[i]).any(axis=1)
            order = np.argsort(gaps, kind="stable")
            far = order[~self._near[i, order]] if not self._near[i].all() else order
            # The closest of the far clusters see the most detail.
            odds = 1 / (4 + np.arange(len(far)))
            picks = rng.choice(far, _PROBES, p=odds / odds.sum())
            seen = self.block(rng.integers(starts[picks], stops[picks]), cluster)
            skeleton, weights = _interpolative(seen, tolerance)
            self._skeletons.append((cluster.start + skeleton, weights))

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        result = np.zeros_like(vectors)
        for i, j in np.argwhere(np.triu(self._near)):
            rows, columns = self._clusters[i], self._clusters[j]
            values = self._near_block(i, j)
            if i == j:
                result[rows] += (values + values.T) @ vectors[rows] / 2
            else:
                result[rows] += values @ vectors[columns]
                result[columns] += values.T @ vectors[rows]
        if self._skeletons:
            self._add_far(vectors, result)
        return result

    def _near_block(self, i: int, j: int) -> np.ndarray:
        if (i, j) not in self._kept:
            values = self.block(self._clusters[i], self._clusters[j])
            if values.size > self._room:
                return values
            scale = np.abs(values).max() or 1.0
            self._kept[i, j] = (values / scale).astype(np.float32), scale
            self._room -= values.size
        return np.multiply(*self._kept[i, j], dtype=float)

    def _add_far(self, vectors: np.ndarray, result: np.ndarray) -> None:
        skeletons, weights = zip(*self._skeletons, strict=True)
        points = np.concatenate(skeletons)
        owner = np.repeat(np.arange(len(skeletons)), [len(s) for s in skeletons])
        sources = np.vstack([w @ vectors[c] for w, c in zip(weights, self._clusters, strict=True)])
        sums = np.zeros_like(sources)
        for i, skeleton in enumerate(skeletons):
            own = np.flatnonzero(owner == i)
            far = np.flatnonzero((owner > i) & ~self._near[i, owner])
            step = _LEAF**2 // len(own)
            for start in range(0, len(far), step):
                part = far[start : start + step]
                values = self.block(skeleton, points[part])
                sums[own] += values @ sources[part]
                sums[part] += values.T @ sources[own]
            result[self._clusters[i]] += weights[i].T @ sums[own]

    def exact_rows(self, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return some rows of the product with `vectors`, without compression."""
        return np.asarray(sum(self.block(rows, part) @ vectors[part] for part in self._clusters))


def _interpolative(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return columns and weights such that `matrix[:, columns] @ weights` is near `matrix`."""
    triangle, order = scipy.linalg.qr(matrix / (np.abs(matrix).max() or 1), mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    rank = int(np.count_nonzero(pivots > tolerance * pivots[0]))
    weights = np.zeros((max(rank, 1), len(order)))
    if rank:
        weights[:, order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[: len(weights)], weights
