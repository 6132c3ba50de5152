"""Weighted statistics of each row of low-rank factors, a block of rows at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.lowrank.factors import ROUND_OFF, Factors
from dolfinx_tdbcur.lowrank.layout import together

_BLOCK = 2**18  # Entries of the DOFs-by-samples matrix that exist at once.
_NEGLIGIBLE = 1e-6  # A negative variance below this share of the field's largest is noise.


def _blocks(rows: int, width: int) -> Iterator[slice]:
    height = max(1, _BLOCK // max(width, 1))
    return (slice(start, start + height) for start in range(0, rows, height))


def centred(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract the weighted mean along the last axis."""
    # The second pass removes what round-off left of a mean that dwarfs the spread.
    values = values - (values @ weights)[..., None]
    return values - (values @ weights)[..., None]


def mean(factors: Factors, weights: np.ndarray) -> np.ndarray:
    """Return the mean of each row."""
    return factors.basis @ (factors.coefficients @ weights)


def variance(
    comm: MPI.Comm,
    factors: Factors,
    weights: np.ndarray,
    fields: Sequence[np.ndarray | slice] = (slice(None),),
) -> np.ndarray:
    """Return the variance of each row, and warn where it is clearly negative. Collective.

    `fields` are the groups of rows that share a unit.
    """
    # Centring and QR, rather than a covariance matrix, keep a small spread accurate.
    scaled = centred(factors.coefficients, weights) * np.sqrt(np.abs(weights))
    orthonormal, triangle = np.linalg.qr(scaled.T)
    signs = orthonormal.T @ (orthonormal * np.sign(weights)[:, None])
    result = np.empty(len(factors.basis))
    for rows in _blocks(*factors.basis.shape):
        spread = factors.basis[rows] @ triangle.T
        result[rows] = np.einsum("ij,ij->i", spread @ signs, spread)
    if weights.min() >= 0:
        return np.maximum(result, 0)
    round_off = (10 * ROUND_OFF * mean(factors, weights)) ** 2 * np.abs(weights).sum()
    noise = np.maximum(_NEGLIGIBLE * np.abs(result), round_off)
    for field in fields:
        floor, part = comm.allreduce(noise[field].max(initial=0), MPI.MAX), result[field]
        result[field] = np.where(part < -floor, part, np.maximum(part, 0))
    _warn_if_negative(comm, result)
    return result


def _warn_if_negative(comm: MPI.Comm, variances: np.ndarray) -> None:
    lowest = comm.allreduce(variances.min(initial=0), MPI.MIN)
    with together(comm):
        if lowest < 0 and comm.rank == 0:
            warnings.warn(
                f"The variance is negative in places, down to {lowest:.2g}, and the deviation is "
                "NaN there: the rule with negative weights does not resolve it. Use a finer rule, "
                "or one with positive weights.",
                AccuracyWarning,
                stacklevel=caller_level(),
            )


def deviation(variances: np.ndarray) -> np.ndarray:
    """Return the square roots; NaN for a negative variance."""
    return np.sqrt(np.where(variances < 0, np.nan, variances))


def _require_probabilities(weights: np.ndarray, what: str) -> None:
    if weights.min() < 0:
        raise ValueError(
            f"{what} needs weights that are probabilities, and some of these are negative. Such "
            "a rule gives only moments: use mean and variance, or solve with random samples."
        )


def quantile(factors: Factors, weights: np.ndarray, q: float) -> np.ndarray:
    """Return each row's least value that has at least the share `q` of the weight up to it."""
    if not 0 <= q <= 1:
        raise ValueError(f"A quantile is a share from 0 to 1, such as 0.95, not {q!r}.")
    _require_probabilities(weights, "A quantile")
    coefficients, weights = factors.coefficients[:, weights > 0], weights[weights > 0]
    count, equal = len(weights), weights.min() == weights.max()
    # Without the slack, round-off in a sum of weights would decide at q = k / s.
    share = q * (1 - 4 * np.finfo(float).eps * count)
    result = np.empty(len(factors.basis))
    for rows in _blocks(len(result), count):
        values = factors.basis[rows] @ coefficients
        if q == 1:
            result[rows] = values.max(axis=1)
        elif equal:
            place = max(int(np.ceil(share * count)) - 1, 0)
            result[rows] = np.partition(values, place, axis=1)[:, place]
        else:
            order, each = np.argsort(values, axis=1), np.arange(len(values))
            places = (np.cumsum(weights[order], axis=1)[:, :-1] < share).sum(axis=1)
            result[rows] = values[each, order[each, places]]
    return result


def exceedance(factors: Factors, weights: np.ndarray, threshold: float) -> np.ndarray:
    """Return the weight of the samples above `threshold` in each row."""
    if np.isnan(threshold):
        raise ValueError("The threshold is NaN. Give a number.")
    _require_probabilities(weights, "An exceedance probability")
    result = np.empty(len(factors.basis))
    for rows in _blocks(len(result), len(weights)):
        result[rows] = (factors.basis[rows] @ factors.coefficients > threshold) @ weights
    return np.minimum(result, 1)
