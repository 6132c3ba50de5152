"""A spatial basis, divided among the ranks."""

from __future__ import annotations

import copy

import numpy as np

from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.factors import extend, orthonormalise, project, right_singular
from dolfinx_tdbcur.lowrank.layout import Layout, total
from dolfinx_tdbcur.method.error.norms import ABSENT, lengths


def padded(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Return coefficients for a basis that has grown to a size."""
    if array.shape[axis] == size:
        return array
    result = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]))
    result[tuple(map(slice, array.shape))] = array
    return result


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
        self.space, self.layout = space, layout
        self.sizes = np.maximum(sizes, ABSENT)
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

    def leading(self, size: int) -> Basis:
        """Return the basis of the first vectors. It does not grow with this one."""
        result = copy.copy(self)
        result.part = self.part if size == self.size else self.part[:, :size]
        return result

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

    def field_sizes(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the norm of each field, (fields, k), after a collective call of `field_maps`."""
        if self.space.fields == 1:
            return self.sizes[0] * lengths(coefficients)[None]
        return np.array([lengths(R @ coefficients) for R in self.field_maps()])
