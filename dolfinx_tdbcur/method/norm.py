"""The norm of the error control: by mass, by field and by sample."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.factors import extend, orthonormalise, project, right_singular
from dolfinx_tdbcur.lowrank.layout import Layout, total

ABSENT = 1e-100
"""The least size of a field. Values below count as zero, so that their squares stay in range."""

_OUTLIER = 3.0  # A larger sample counts as this many times the median, or it would be all modes.
_APART = 1e6  # The most by which a field may be further above its usual size than another.
_MANY = 0.25  # Of some extreme samples; more than half of all may then be like them.
_OF_ACTIVE = 0.05  # Low enough for the median, in case fewer are.


def importance(weights: np.ndarray) -> np.ndarray:
    """Return each sample's share of the squared error: its weight, or an equal one if more."""
    shares = np.maximum(np.abs(weights) / np.abs(weights).sum(), 1 / len(weights))
    return shares / shares.sum()


def field_sizes(space: Space, columns: np.ndarray) -> np.ndarray:
    """Return the norm of each field in each of some columns (owned, k), as (fields, k)."""
    return np.sqrt(space.field_sums(space.mass[:, None] * np.square(columns)))


def typical(sizes: np.ndarray) -> np.ndarray:
    """Return each field's median among sizes (fields, k), leaving out samples where it is zero.

    Fields share their modes. So none counts as so small that, in the sample where it is largest,
    its round-off would drown another field.
    """
    present = [row[row > ABSENT] for row in sizes]
    middles = np.array(
        [np.partition(row, k := (len(row) - 1) // 2)[k] if len(row) else ABSENT for row in present]
    )
    if len(sizes) == 1:
        return middles
    relative = np.where(sizes > ABSENT, sizes / middles[:, None], np.inf)
    common = np.maximum(relative.min(axis=0), 1)
    return np.maximum(middles, (sizes / common).max(axis=1, initial=0) / _APART)


def idle_sizes(sizes: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Return sizes for the errors of fields that are zero in many samples, as a plastic strain is.

    Their median is no measure, so a share of their size in the others takes its place.

    Args:
        sizes: Those of the fields, (times, fields, k).
        zero: (times, fields), the sizes that count as zero.
    """
    active = np.where(sizes > zero[:, :, None], sizes, 0)
    now, ever = np.array([typical(entry) for entry in active]), typical(np.hstack(list(active)))
    many = np.mean(active == 0, axis=2) >= _MANY
    return many * _OF_ACTIVE * np.where(now > ABSENT, now, ever)


def tamed(shares: np.ndarray, sizes: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return the samples' factors in an SVD, given their sizes (fields, s) and the usual ones."""
    return np.sqrt(shares) / np.maximum((sizes / usual[:, None]).max(axis=0) / _OUTLIER, 1)


def lengths(array: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each column."""
    return np.sqrt(np.einsum("ij,ij->j", array, array))


@dataclass(frozen=True)
class Measure:
    """Turns the norms of the samples' errors into the relative error of each field.

    It bounds three at once: the error over all samples relative to the norm of all, by their
    importance and by their bare weights, and the root mean square of each sample's error relative
    to the larger of its own size and the median.

    Attributes:
        emphasis: (fields, s). The error is the Euclidean norm of the errors times these.
        sizes: The least of the norms that the errors of a field are relative to.
    """

    emphasis: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, weights: np.ndarray, least: np.ndarray) -> Measure:
        """Return the measure for samples of given sizes (fields, s), none counted below `least`."""
        bare = np.abs(weights) / (np.abs(weights).sum() or 1.0)
        medians = np.maximum(typical(sizes), least)
        emphasis = np.sqrt(np.maximum(bare, 1 / len(bare))) / np.maximum(sizes, medians[:, None])
        for shares in (importance(weights), bare) if bare.any() else ():
            norms = np.maximum(np.sqrt(np.square(sizes) @ shares), least)
            np.maximum(emphasis, np.sqrt(shares) / norms[:, None], out=emphasis)
            medians = np.minimum(medians, norms)
        return cls(emphasis, medians)


class Basis:
    """A spatial basis, orthonormal in a norm in which every field has about size one.

    Args:
        space: The DOFs.
        layout: The ranks.
        sizes: The size of each field.

    Attributes:
        weights: The norm of a vector v at the owned DOFs is that of `weights * v`.
        part: This rank's rows of the weighted basis, which is orthonormal.
        labels: The global DOF of each of those rows.
    """

    def __init__(self, space: Space, layout: Layout, sizes: np.ndarray) -> None:
        self.space, self.layout, self.sizes = space, layout, np.maximum(sizes, ABSENT)
        self.weights = np.sqrt(space.mass) / self.sizes[space.field]
        self.rows = layout.rows(space.owned)
        self.labels = space.labels[: space.owned][self.rows]
        self.part = np.zeros((len(self.labels), 0))
        self._maps: tuple[np.ndarray, list[np.ndarray]] | None = None

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.part.shape[1]

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[self.rows] * self.weights[self.rows, None]

    def span(self, vectors: np.ndarray) -> None:
        """Become a basis of all the directions of vectors (owned, k)."""
        self.part = orthonormalise(self.layout.comm, self._weighted(vectors))

    def become(self, vectors: np.ndarray) -> None:
        """Become the basis whose `vectors` these were."""
        self.part = self._weighted(vectors)

    def absorb(
        self, vectors: np.ndarray, scales: np.ndarray | float, threshold: float
    ) -> np.ndarray:
        """Add the directions of `vectors / scales` whose singular value exceeds a threshold.

        Returns:
            The coefficients (m, k) of the vectors (owned, k).
        """
        scaled = self._weighted(vectors)
        scaled /= scales
        self.part, coefficients = extend(self.layout.comm, self.part, scaled, threshold)
        return coefficients * scales

    def copy(self) -> Basis:
        """Return a basis that does not grow with this one."""
        return copy.copy(self)

    def overlap(self, other: Basis) -> np.ndarray:
        """Return the coefficients (m, .) of the vectors of another basis."""
        same = other.weights is self.weights
        part = other.part if same else other.part * (self.weights / other.weights)[self.rows, None]
        return project(self.layout.comm, self.part, part)

    def vectors(self, combinations: np.ndarray | None = None) -> np.ndarray:
        """Return the basis, or combinations of it, unweighted and at all owned DOFs."""
        part = self.part if combinations is None else self.part @ combinations
        return self.layout.join(part / self.weights[self.rows, None])

    def coefficients(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients (m, k) of the projection of vectors (owned, k)."""
        return project(self.layout.comm, self.part, self._weighted(vectors))

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """Return the norms of vectors (owned, k)."""
        weighted = self._weighted(vectors)
        return np.sqrt(total(self.layout.comm, np.einsum("ij,ij->j", weighted, weighted)))

    def field_maps(self) -> list[np.ndarray]:
        """Return for each field a matrix R, such that `R @ c` has the field's norm."""
        if self.space.fields == 1:
            return [self.sizes[0] * np.eye(self.size)]
        if self._maps is None or self._maps[0] is not self.part:
            field, maps = self.space.field[self.rows], []
            for number, size in enumerate(self.sizes):
                values, vectors = right_singular(self.layout.comm, self.part[field == number])
                maps.append(size * (vectors * values).T)
            self._maps = self.part, maps
        return self._maps[1]
