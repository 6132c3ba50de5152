"""A spatial basis, divided among the ranks."""

from __future__ import annotations

import copy
import functools
import weakref

import numpy as np
import scipy.sparse

from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.factors import (
    new_directions,
    orthonormalise,
    project,
    right_singular,
    row_blocks,
)
from dolfinx_tdbcur.lowrank.layout import Layout, total
from dolfinx_tdbcur.method.control import memory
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
        part: This rank's `rows` of the basis.
        labels: The global DOF of each of those rows.
    """

    def __init__(self, space: Space, layout: Layout, sizes: np.ndarray) -> None:
        self.space, self.layout = space, layout
        self.sizes = np.maximum(sizes, ABSENT)
        self.weights = np.sqrt(space.mass) / self.sizes[space.field]
        self.rows = layout.rows(space.owned)
        self.labels = space.labels[self.rows]
        self.part = np.zeros((len(self.labels), 0))
        self._own: np.ndarray | None = None  # The transpose of `part`, if `_grow` made it.
        self._maps: tuple[weakref.ref[np.ndarray], list[np.ndarray]] | None = None

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.part.shape[1]

    def weighted(self) -> np.ndarray:
        """Return a copy of `part` that is orthonormal in the Euclidean norm."""
        return self.part * self.weights[self.rows, None]

    def span(self, vectors: np.ndarray) -> None:
        """Become a basis of all the directions of vectors (owned, k)."""
        weights = self.weights[self.rows, None]
        self._own = None
        self.part = orthonormalise(self.layout.comm, vectors[self.rows] * weights)
        self.part /= weights

    def become(self, vectors: np.ndarray) -> None:
        """Become the basis whose `vectors` these are. It shares their memory."""
        self.part, self._own = vectors[self.rows], None

    def leading(self, size: int) -> Basis:
        """Return the basis of the first vectors. It does not grow with this one."""
        result = copy.copy(self)
        result._own = None
        result.part = self.part if size == self.size else self.part[:, :size]
        return result

    def absorb(
        self, vectors: np.ndarray, scales: np.ndarray | float, threshold: float
    ) -> np.ndarray:
        """Add the directions of `vectors / scales` whose singular value exceeds a threshold.

        Returns:
            The coefficients (m, k) of the vectors (owned, k).
        """
        scales, found = np.broadcast_to(scales, vectors.shape[1]), [np.zeros((0, 0))]
        for block in self.blocks(vectors.shape[1]):
            scaled = vectors[self.rows, block] / scales[block]
            new, coefficients = new_directions(
                self.layout.comm, self.part, scaled, threshold, self.weights[self.rows]
            )
            self._append(new)
            found.append(coefficients)
        return np.hstack([padded(part, self.size) for part in found]) * scales

    def _append(self, new: np.ndarray) -> None:
        if count := new.shape[1]:
            self._grow(self.size + count)
            self.part[:, -count:] = new

    def _grow(self, size: int) -> None:
        """Make room for vectors; in place if it can, since a copy would hold the basis twice."""
        shape = size, len(self.labels)
        if self._own is not None:
            del self.part
            try:
                self._own.resize(shape)
                return
            except ValueError:  # NumPy refuses while a view is in use.
                pass
            finally:
                self.part = self._own.T
        own = np.empty(shape)
        own[: self.size] = self.part.T
        self._own, self.part = own, own.T

    def blocks(self, count: int, copies: int = 1) -> list[slice]:
        """Return the blocks in which to work on some vectors, if each is held so many times."""
        size = memory.at_once(self.space, copies)
        return [slice(start, start + size) for start in range(0, count, size)]

    def length_factors(self, factors: np.ndarray) -> np.ndarray:
        """Return factors on a vector's length that bound those (., fields, k) on its fields."""
        return (factors * self.sizes[:, None]).max(axis=1)

    def overlap(self, other: Basis) -> np.ndarray:
        """Return the coefficients (m, .) of the vectors of another basis."""
        return project(self.layout.comm, self.part, other.part, self.weights[self.rows] ** 2)

    def vectors(self, combinations: np.ndarray | None = None) -> np.ndarray:
        """Return combinations of the basis at all owned DOFs; or itself, which must not change."""
        return self.layout.join(self.part if combinations is None else self.part @ combinations)

    def coefficients(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients (m, k) of the projection of vectors (owned, k)."""
        squares = self.weights[self.rows] ** 2
        return project(self.layout.comm, self.part, vectors[self.rows], squares)

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """Return the norms of vectors (owned, k)."""
        own, weights = vectors[self.rows], self.weights[self.rows, None]
        squares = [lengths(own[rows] * weights[rows]) ** 2 for rows in row_blocks(own)]
        return np.sqrt(total(self.layout.comm, np.sum(squares, axis=0)))

    def field_norms(self, part: np.ndarray) -> np.ndarray:
        """Return the norm of each field, (fields, k), of vectors that are given at `rows`."""
        return np.sqrt(total(self.layout.comm, self._masses @ np.square(part)))

    @functools.cached_property
    def _masses(self) -> scipy.sparse.csc_matrix:
        """The mass of each of `rows`, in the row of its field."""
        count = len(self.labels)
        entries = self.space.mass[self.rows], self.space.field[self.rows], np.arange(count + 1)
        return scipy.sparse.csc_matrix(entries, shape=(self.space.fields, count))

    def field_maps(self) -> list[np.ndarray]:
        """Return for each field a matrix R, such that `R @ c` has the field's norm."""
        if self.space.fields == 1:
            return [self.sizes[0] * np.eye(self.size)]
        if self._maps is None or self._maps[0]() is not self.part:
            field, weights, maps = self.space.field[self.rows], self.weights[self.rows, None], []
            for number, size in enumerate(self.sizes):
                own = self.part[field == number]
                own *= weights[field == number]
                values, vectors = right_singular(self.layout.comm, own)
                maps.append(size * (vectors * values).T)
            self._maps = weakref.ref(self.part), maps
        return self._maps[1]

    def field_sizes(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the norm of each field, (fields, k), after a collective call of `field_maps`."""
        if self.space.fields == 1:
            return self.sizes[0] * lengths(coefficients)[None]
        return np.array([lengths(R @ coefficients) for R in self.field_maps()])
