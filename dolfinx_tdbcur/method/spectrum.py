"""The singular form of a state, and the error of each truncation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.lowrank.factors import ROUND_OFF, Factors, right_singular
from dolfinx_tdbcur.lowrank.layout import portion, stack, total
from dolfinx_tdbcur.method.norm import ABSENT, Basis, Measure, importance, lengths, tamed

_BLOCK = 16384  # Samples whose temporary arrays exist at once.


@dataclass(frozen=True)
class Fixed:
    """Owned DOFs at which all samples have the same values."""

    dofs: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Spectrum:
    """A state in singular form, before truncation.

    Attributes:
        factors: Its modes, up to the limit on the rank.
        values: Its singular values.
        errors: (fields, modes + 1), each field's relative error if truncated to each rank.
        measure: What the errors are relative to.
        noise: The round-off in each field, as a relative error. It does not count.
        spreads: Each field's deviation from its mean, relative to its norm.
    """

    factors: Factors
    values: np.ndarray
    errors: np.ndarray
    measure: Measure
    noise: np.ndarray
    spreads: np.ndarray

    def rank_for(self, tol: float | np.ndarray) -> int:
        """Return the least rank that meets a relative error, or one for each field."""
        above = (self.errors > np.reshape(tol, (-1, 1))).any(axis=0)
        return int(np.flatnonzero(above).max(initial=-1) + 1)


def spectrum_of(
    basis: Basis,
    coefficients: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    limit: int,
    fixed: Fixed,
) -> Spectrum:
    """Return the singular form of a state.

    Args:
        basis: Its basis.
        coefficients: This rank's portion of the samples, (m, k).
        weights: The weights of all the samples.
        noise: The norm of the round-off in each field.
        limit: The most modes that the factors need. The errors cover all.
        fixed: Values that every truncation must keep. Unless they are zero, the first mode is the
            samples' mean, and holds them alone.
    """
    comm, maps = basis.layout.comm, basis.field_maps()
    mine = portion(comm, len(weights))
    blocks = [slice(i, i + _BLOCK) for i in range(0, coefficients.shape[1] + 1, _BLOCK)]
    sizes = np.hstack([[lengths(R @ coefficients[:, block]) for R in maps] for block in blocks])
    sizes = stack(comm, sizes.T).T
    measure = Measure.of(sizes, weights, np.maximum(noise, ABSENT))
    shares = importance(weights)
    common = tamed(shares, sizes, measure.sizes)
    values, directions = right_singular(comm, (coefficients * common[mine]).T)
    centred = comm.allreduce(int(fixed.values.any())) > 0
    centre = total(comm, coefficients @ np.square(common[mine])) / (common @ common) * centred
    if centred:
        directions = right_singular(comm, ((coefficients - centre[:, None]) * common[mine]).T)[1]

    mean = total(comm, coefficients @ shares[mine])
    moments = np.zeros((len(maps), directions.shape[1], directions.shape[1]))
    scatter = np.zeros(len(maps))
    reduced = np.ones((min(directions.shape[1] + centred, limit), coefficients.shape[1]))
    for block in blocks:
        turned = directions.T @ (coefficients[:, block] - centre[:, None])
        reduced[centred:, block] = turned[: limit - centred]
        for f, R in enumerate(maps):
            stressed = turned * (measure.emphasis[f, mine][block] * basis.sizes[f])
            moments[f] += stressed @ stressed.T
            scatter[f] += (
                lengths(R @ (coefficients[:, block] - mean[:, None])) ** 2 @ shares[mine][block]
            )
    images = [R @ directions / size for R, size in zip(maps, basis.sizes, strict=True)]
    products = total(comm, moments) * np.array([image.T @ image for image in images])
    tails = (
        products[:, ::-1, ::-1].cumsum(axis=1).cumsum(axis=2).diagonal(axis1=1, axis2=2)[:, ::-1]
    )
    noise = (noise + ROUND_OFF * ABSENT) / measure.sizes
    errors = np.sqrt(np.maximum(np.pad(tails, ((0, 0), (0, 1))), 0))
    errors = np.pad(
        np.maximum(errors - noise[:, None], 0), ((0, 0), (int(centred), 0)), constant_values=1
    )
    spreads = np.sqrt(total(comm, scatter)) / np.maximum(np.sqrt(sizes**2 @ shares), ABSENT)

    modes = basis.vectors(np.column_stack([*[centre] * centred, directions])[:, :limit])
    modes[fixed.dofs] = 0
    modes[fixed.dofs, :1] = fixed.values[:, None]
    whole = reduced if comm.size == 1 else np.ascontiguousarray(stack(comm, reduced.T).T)
    # Every group must take the same decisions, to the last bit.
    errors, spreads = comm.bcast((errors, spreads))
    return Spectrum(Factors(modes, whole), values, errors, measure, noise, spreads)
