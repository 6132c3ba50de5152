"""The norms in which errors are controlled: by mass, by field and by sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.space import Space

ABSENT = 1e-100
"""The least size of a field. Values below count as zero, so that their squares stay in range."""

APART = 1e6
"""The most by which one field may outweigh another in a vector, lest its round-off drown it."""

OUTLIER = 3.0
"""A sample that is this many times as large as the usual one is no longer ordinary."""

_MANY = 0.25  # Of some extreme samples; more than half of all may then be like them.
_OF_NONZERO = 0.05  # Low enough to stand for the median, in case fewer are.


def lengths(array: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each column."""
    return np.sqrt(np.einsum("ij,ij->j", array, array))


def rms(values: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis; zero if that is empty."""
    return np.sqrt(np.square(values).sum(axis=-1) / max(values.shape[-1], 1))


def field_sizes(space: Space, columns: np.ndarray) -> np.ndarray:
    """Return the norm of each field in each of some columns (owned, k), as (fields, k)."""
    return np.sqrt(space.field_sums(space.mass[:, None] * np.square(columns)))


def norm_weights(weights: np.ndarray) -> np.ndarray:
    """Return the samples' weights in the three norms of `Norm`, (3, s). Equal weights give ones."""
    bare = np.abs(weights) / np.abs(weights).mean() if weights.any() else np.ones(len(weights))
    raised = np.maximum(bare, 1)
    return np.array([raised, raised / raised.mean(), bare])


def median_sizes(sizes: np.ndarray) -> np.ndarray:
    """Return each field's median among sizes (fields, k), leaving out samples where it is zero.

    Fields share their modes. So none counts as so small that, in the sample where it is largest,
    its round-off would drown another field.
    """
    medians = np.full(len(sizes), ABSENT)
    for field, row in enumerate(sizes):
        if len(present := row[row > ABSENT]):
            middle = (len(present) - 1) // 2
            medians[field] = np.partition(present, middle)[middle]
    if len(sizes) == 1:
        return medians
    relative = np.where(sizes > ABSENT, sizes / medians[:, None], np.inf)
    common = np.maximum(relative.min(axis=0), 1)
    return np.maximum(medians, (sizes / common).max(axis=1, initial=0) / APART)


def zero_floors(sizes: np.ndarray, zero: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Return the scales, (times, fields), of fields that are zero in many samples; else zeros.

    A plastic strain is such a field, and so is a displacement after unloading. Its median is no
    scale, so a share of its size where it is not zero takes that place: in other samples, or else
    at other times.

    Args:
        sizes: Those of the fields, (times, fields, k).
        zero: (times, fields), the sizes that count as zero.
        earlier: The result for the time before these.
    """
    nonzero = np.where(sizes > zero[:, :, None], sizes, 0)
    now = _OF_NONZERO * np.array([median_sizes(entry) for entry in nonzero])
    ever = _OF_NONZERO * median_sizes(np.hstack(list(nonzero)))
    floors = np.where(now > ABSENT, now, np.where(ever > ABSENT, ever, earlier))
    return floors * (np.mean(nonzero == 0, axis=2) >= _MANY)


def svd_weights(shares: np.ndarray, sizes: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return the samples' factors in an SVD, given their sizes (fields, s) and the usual ones.

    A huge sample is scaled down, or it would take all the modes.
    """
    return np.sqrt(shares) / np.maximum((sizes / usual[:, None]).max(axis=0) / OUTLIER, 1)


@dataclass(frozen=True)
class Norm:
    """What the errors of the fields are relative to, at one time.

    With e_i and u_i the L2 norms of a field's error and value in sample i, and a, b, c the rows of
    `norm_weights`, the promise is that each of these is at most tol^2:

        mean(a e^2 / max(u, median u)^2),  mean(b e^2) / mean(b u^2),  mean(c e^2) / mean(c u^2).

    Attributes:
        scales: (3, fields), the median of u and its two root mean squares.
    """

    scales: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, weights: np.ndarray, least: np.ndarray | float) -> Norm:
        """Return the norm for sizes (fields, s) and `norm_weights`. No scale is below `least`."""
        means = np.sqrt(weights[1:] @ np.square(sizes).T / sizes.shape[1])
        return cls(np.maximum(np.vstack([median_sizes(sizes), means]), least))

    @property
    def sizes(self) -> np.ndarray:
        """The least of the scales of each field."""
        return self.scales.min(axis=0)

    def factors(self, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return f, (fields, k), for some samples, such that mean(f^2 e^2) bounds all three."""
        roots = np.sqrt(weights)
        factors = roots[0] / np.maximum(sizes, self.scales[0][:, None])
        for root, scale in zip(roots[1:], self.scales[1:], strict=True):
            np.maximum(factors, root / scale[:, None], out=factors)
        return factors
