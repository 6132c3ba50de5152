"""The norm of the error control: by mass, by field and by sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.factors import Factors, extend, orthonormalise, project, right_singular
from dolfinx_tdbcur.lowrank.layout import Layout, portion, stack, total

_ABSENT = 1e-100
"""The size given to a field that is zero, so that any value in it counts as large."""


def importance(weights: np.ndarray) -> np.ndarray:
    """Return each sample's share of the squared error: its weight, or an equal one if more."""
    shares = np.maximum(np.abs(weights) / np.abs(weights).sum(), 1 / len(weights))
    return shares / shares.sum()


def field_sizes(space: Space, columns: np.ndarray) -> np.ndarray:
    """Return the root mean square of each field's norm over columns (owned, k)."""
    squares = np.einsum("ij,ij->i", columns, columns) / max(columns.shape[1], 1)
    return np.sqrt(space.field_sums(space.mass * squares))


@dataclass(frozen=True)
class Spectrum:
    """A state in singular form, before truncation.

    Attributes:
        factors: All its modes.
        values: Their singular values.
        energies: (fields, modes), the squared norm that each mode adds to each field.
        sizes: The norm of each field.
        noise: The norm of the round-off in each field, which does not count as error.
        spreads: The norm of each field's deviation from its mean.
    """

    factors: Factors
    values: np.ndarray
    energies: np.ndarray
    sizes: np.ndarray
    noise: np.ndarray
    spreads: np.ndarray

    def errors(self) -> np.ndarray:
        """Return (fields, modes + 1): each field's relative error if truncated to each rank."""
        tails = np.cumsum(np.pad(self.energies, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]
        return np.maximum(np.sqrt(tails) - self.noise[:, None], 0) / self.sizes[:, None]

    def rank_for(self, tol: float | np.ndarray) -> int:
        """Return the least rank that meets a relative error, or one for each field."""
        return int((self.errors() > np.reshape(tol, (-1, 1))).any(axis=0).sum())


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
        self._space, self._layout = space, layout
        self.weights = np.sqrt(space.mass) / np.maximum(sizes, _ABSENT)[space.field]
        self.rows = layout.rows(space.owned)
        self.labels = space.labels[: space.owned][self.rows]
        self.part = np.zeros((len(self.labels), 0))

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.part.shape[1]

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[self.rows] * self.weights[self.rows, None]

    def span(self, vectors: np.ndarray) -> None:
        """Become a basis of all the directions of vectors (owned, k)."""
        self.part = orthonormalise(self._layout.comm, self._weighted(vectors))

    def extend(self, vectors: np.ndarray, threshold: float) -> None:
        """Add the directions of vectors (owned, k) whose singular value exceeds a threshold."""
        self.part = extend(self._layout.comm, self.part, self._weighted(vectors), threshold)

    def vectors(self, combinations: np.ndarray | None = None) -> np.ndarray:
        """Return the basis, or combinations of it, unweighted and at all owned DOFs."""
        part = self.part if combinations is None else self.part @ combinations
        return self._layout.join(part / self.weights[self.rows, None])

    def coefficients(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients (m, k) of the projection of vectors (owned, k)."""
        return project(self._layout.comm, self.part, self._weighted(vectors))

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """Return the norms of vectors (owned, k)."""
        weighted = self._weighted(vectors)
        return np.sqrt(total(self._layout.comm, np.einsum("ij,ij->j", weighted, weighted)))

    def spectrum(
        self, coefficients: np.ndarray, shares: np.ndarray, noise: np.ndarray, limit: int
    ) -> Spectrum:
        """Return the singular form of a state.

        Args:
            coefficients: This rank's portion of the samples, (m, k).
            shares: The importance of all the samples.
            noise: The norm of the round-off in each field.
            limit: The most modes that the factors need. The energies cover all.
        """
        comm, space = self._layout.comm, self._space
        mine = shares[portion(comm, len(shares))]
        values, directions = right_singular(comm, (coefficients * np.sqrt(mine)).T)
        modes = self.vectors(directions)
        reduced = directions[:, :limit].T @ coefficients
        whole = reduced if comm.size == 1 else np.ascontiguousarray(stack(comm, reduced.T).T)
        energies = space.field_sums(space.mass[:, None] * np.square(modes)) * values**2
        mean = modes @ (directions.T @ total(comm, coefficients @ mine))
        squares = energies.sum(axis=1)
        spreads = np.sqrt(np.maximum(squares - space.field_norms(mean) ** 2, 0))
        sizes = np.maximum(np.sqrt(squares), _ABSENT)
        # Every group must take the same decisions, to the last bit.
        energies, sizes, spreads = comm.bcast((energies, sizes, spreads))
        return Spectrum(Factors(modes[:, :limit], whole), values, energies, sizes, noise, spreads)
