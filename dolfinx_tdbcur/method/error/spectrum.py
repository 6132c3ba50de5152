"""The singular form of a state, and the error of each truncation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.lowrank.factors import ROUND_OFF, Factors, right_singular, triangle_of
from dolfinx_tdbcur.lowrank.layout import portion, stack, total
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.control.costs import AT_ONCE
from dolfinx_tdbcur.method.error.norms import ABSENT, Norm, svd_weights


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
        norm: What the errors are relative to.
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
    norm: Norm
    noise: np.ndarray
    spreads: np.ndarray

    def rank_for(self, tol: float | np.ndarray) -> int:
        """Return the least rank that meets a relative error, or one for each field."""
        above = (self.errors > np.reshape(tol, (-1, 1))).any(axis=0)
        return int(np.flatnonzero(above).max(initial=-1) + 1)

    def factors(self, rank: int) -> Factors:
        """Return the first modes."""
        modes = np.hstack([self.centre, self.directions])[:, :rank]
        reduced = modes.T @ self.coefficients
        reduced -= modes.T @ self.centre.sum(axis=1, keepdims=True)
        reduced[: self.centre.shape[1]] = 1
        vectors, comm = self.basis.vectors(modes), self.basis.layout.comm
        vectors[self.fixed.dofs] = 0
        vectors[self.fixed.dofs, :1] = self.fixed.values[:, None]
        return Factors(
            vectors, reduced if comm.size == 1 else np.ascontiguousarray(stack(comm, reduced.T).T)
        )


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
        weights: The `norm_weights` of all the samples.
        noise: The norm of the round-off in each field.
        fixed: Values that every truncation must keep. Unless they are zero, the first mode is the
            samples' mean, and holds them alone.
        least: The size below which a field's error is relative to that size.
    """
    comm, maps = basis.layout.comm, basis.field_maps()
    count = weights.shape[1]
    mine, shares = portion(comm, count), weights[1] / count
    blocks = [slice(i, i + AT_ONCE) for i in range(0, coefficients.shape[1] + 1, AT_ONCE)]
    sizes = np.hstack([basis.field_sizes(coefficients[:, block]) for block in blocks])
    sizes = stack(comm, sizes.T).T
    norm = Norm.of(sizes, weights, np.maximum(noise, least))
    factors = svd_weights(shares, sizes, norm.sizes)
    relative = norm.factors(sizes[:, mine], weights[:, mine]) * basis.sizes[:, None] / count**0.5

    def singular(offset: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        parts = [triangle_of(((coefficients[:, b] - offset) * factors[mine][b]).T) for b in blocks]
        return right_singular(comm, np.vstack(parts))

    values, directions = singular(0.0)
    centre = np.zeros((len(coefficients), 0))
    if comm.allreduce(int(fixed.values.any())):
        centre = total(comm, coefficients @ np.square(factors[mine]))[:, None] / (factors @ factors)
        directions = singular(centre)[1]

    mean = total(comm, coefficients @ shares[mine])[:, None]
    offset = centre.sum(axis=1, keepdims=True)
    moments = np.zeros((len(maps), directions.shape[1], directions.shape[1]))
    scatter = np.zeros(len(maps))
    for block in blocks:
        turned = directions.T @ (coefficients[:, block] - offset)
        scatter += basis.field_sizes(coefficients[:, block] - mean) ** 2 @ shares[mine][block]
        for field, own in enumerate(relative[:, block]):
            weighted = turned * own
            moments[field] += weighted @ weighted.T
    # The modes are orthogonal in neither a field's norm nor its factors, so all pairs count.
    images = [R @ directions / size for R, size in zip(maps, basis.sizes, strict=True)]
    pairs = (total(comm, moments) * np.array([image.T @ image for image in images]))[:, ::-1, ::-1]
    tails = pairs.cumsum(axis=1).cumsum(axis=2).diagonal(axis1=1, axis2=2)[:, ::-1]
    noise = (noise + ROUND_OFF * ABSENT) / norm.sizes
    errors = np.maximum(np.sqrt(np.maximum(np.pad(tails, ((0, 0), (0, 1))), 0)) - noise[:, None], 0)
    errors = np.hstack([np.ones((len(maps), centre.shape[1])), errors])
    spreads = np.sqrt(total(comm, scatter)) / np.maximum(np.sqrt(sizes**2 @ shares), ABSENT)
    spreads[~basis.space.covered] = 1  # No variance of these is asked for.
    # Every group must take the same decisions, to the last bit.
    errors, spreads = comm.bcast((errors, spreads))
    return Spectrum(
        basis, coefficients, centre, directions, fixed, values, errors, norm, noise, spreads
    )
