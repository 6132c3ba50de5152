"""The singular form of a state, and the error of each truncation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.lowrank.factors import ROUND_OFF, Factors, right_singular, triangle_of
from dolfinx_tdbcur.lowrank.layout import portion, stack, total
from dolfinx_tdbcur.lowrank.selection import take_rows
from dolfinx_tdbcur.method.norm import ABSENT, Basis, Measure, importance, lengths, tamed

_BLOCK = 16384  # Samples whose temporary arrays exist at once.


@dataclass(frozen=True)
class Fixed:
    """Owned DOFs at which all samples have the same values."""

    dofs: np.ndarray
    values: np.ndarray

    @classmethod
    def none(cls) -> Fixed:
        """Return no DOFs."""
        return cls(np.zeros(0, dtype=int), np.zeros(0))


@dataclass(frozen=True)
class Spectrum:
    """A state in singular form, before truncation.

    Attributes:
        basis: Its basis.
        coefficients: This rank's portion of the samples, (m, k).
        centre: (m, 1), the samples' mean if that is the first mode; else (m, 0).
        directions: The other modes, (m, .).
        fixed: Values that every truncation keeps.
        values: The singular values.
        errors: (fields, modes + 1), each field's relative error if truncated to each rank.
        measure: What the errors are relative to.
        noise: The round-off in each field, as a relative error. It does not count.
        spreads: Each field's deviation from its mean, relative to its norm.
    """

    basis: Basis
    coefficients: np.ndarray
    centre: np.ndarray
    directions: np.ndarray
    fixed: Fixed
    values: np.ndarray
    errors: np.ndarray
    measure: Measure
    noise: np.ndarray
    spreads: np.ndarray

    def rank_for(self, tol: float | np.ndarray) -> int:
        """Return the least rank that meets a relative error, or one for each field."""
        above = (self.errors > np.reshape(tol, (-1, 1))).any(axis=0)
        return int(np.flatnonzero(above).max(initial=-1) + 1)

    def _truncated(self, coefficients: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
        modes, first = np.hstack([self.centre, self.directions])[:, :rank], self.centre.shape[1]
        reduced = modes.T @ coefficients
        reduced -= modes.T @ self.centre.sum(axis=1, keepdims=True)
        reduced[:first] = 1
        return modes, reduced

    def factors(self, rank: int) -> Factors:
        """Return the first modes."""
        modes, reduced = self._truncated(self.coefficients, rank)
        vectors, comm = self.basis.vectors(modes), self.basis.layout.comm
        vectors[self.fixed.dofs] = 0
        vectors[self.fixed.dofs, :1] = self.fixed.values[:, None]
        return Factors(
            vectors, reduced if comm.size == 1 else np.ascontiguousarray(stack(comm, reduced.T).T)
        )

    def columns(self, samples: np.ndarray, rank: int) -> np.ndarray:
        """Return some samples as the first modes give them, (owned, k)."""
        comm = self.basis.layout.comm
        mine = np.arange(self.measure.emphasis.shape[1])[
            portion(comm, self.measure.emphasis.shape[1])
        ]
        modes, reduced = self._truncated(
            take_rows(comm, self.coefficients.T, mine, samples).T, rank
        )
        vectors = self.basis.vectors(modes @ reduced)
        vectors[self.fixed.dofs] = self.fixed.values[:, None]
        return vectors


def spectrum_of(
    basis: Basis,
    coefficients: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    fixed: Fixed,
    least: np.ndarray | float = ABSENT,
) -> Spectrum:
    """Return the singular form of a state.

    Args:
        basis: Its basis.
        coefficients: This rank's portion of the samples, (m, k).
        weights: The weights of all the samples.
        noise: The norm of the round-off in each field.
        fixed: Values that every truncation must keep. Unless they are zero, the first mode is the
            samples' mean, and holds them alone.
        least: The size below which a field's error is relative to that size.
    """
    comm, maps = basis.layout.comm, basis.field_maps()
    mine, shares = portion(comm, len(weights)), importance(weights)
    blocks = [slice(i, i + _BLOCK) for i in range(0, coefficients.shape[1] + 1, _BLOCK)]
    sizes = np.hstack([[lengths(R @ coefficients[:, block]) for R in maps] for block in blocks])
    sizes = stack(comm, sizes.T).T
    measure = Measure.of(sizes, weights, np.maximum(noise, least))
    factors = tamed(shares, sizes, measure.sizes)

    def singular(offset: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        parts = [triangle_of(((coefficients[:, b] - offset) * factors[mine][b]).T) for b in blocks]
        return right_singular(comm, np.vstack(parts))

    (values, directions), centre = singular(0.0), np.zeros((len(coefficients), 0))
    if comm.allreduce(int(fixed.values.any())):
        centre = total(comm, coefficients @ np.square(factors[mine]))[:, None] / (factors @ factors)
        directions = singular(centre)[1]

    mean, offset = (
        total(comm, coefficients @ shares[mine])[:, None],
        centre.sum(axis=1, keepdims=True),
    )
    moments = np.zeros((len(maps), directions.shape[1], directions.shape[1]))
    scatter = np.zeros(len(maps))
    for block in blocks:
        turned, apart = (
            directions.T @ (coefficients[:, block] - offset),
            coefficients[:, block] - mean,
        )
        for f, R in enumerate(maps):
            stressed = turned * (measure.emphasis[f, mine][block] * basis.sizes[f])
            moments[f] += stressed @ stressed.T
            scatter[f] += lengths(R @ apart) ** 2 @ shares[mine][block]
    # The modes are orthogonal in neither a field's norm nor its emphasis, so all pairs count.
    images = [R @ directions / size for R, size in zip(maps, basis.sizes, strict=True)]
    pairs = (total(comm, moments) * np.array([image.T @ image for image in images]))[:, ::-1, ::-1]
    tails = pairs.cumsum(axis=1).cumsum(axis=2).diagonal(axis1=1, axis2=2)[:, ::-1]
    noise = (noise + ROUND_OFF * ABSENT) / measure.sizes
    errors = np.maximum(np.sqrt(np.maximum(np.pad(tails, ((0, 0), (0, 1))), 0)) - noise[:, None], 0)
    errors = np.hstack([np.ones((len(maps), centre.shape[1])), errors])
    spreads = np.sqrt(total(comm, scatter)) / np.maximum(np.sqrt(sizes**2 @ shares), ABSENT)
    # Every group must take the same decisions, to the last bit.
    errors, spreads = comm.bcast((errors, spreads))
    return Spectrum(
        basis, coefficients, centre, directions, fixed, values, errors, measure, noise, spreads
    )
