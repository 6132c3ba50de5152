"""Collects the blocks of a prediction into one set of factors for each kept state."""

from __future__ import annotations

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method.basis import Basis, padded
from dolfinx_tdbcur.method.error.norms import ABSENT
from dolfinx_tdbcur.method.error.spectrum import Fixed


class Gathered:
    """One entry of all samples.

    Args:
        basis: The model's basis for it,
        vectors: and its vectors, which most blocks are given in.
        count: The number of samples.
        error: The relative error with which other blocks are held.
    """

    def __init__(self, basis: Basis, vectors: np.ndarray, count: int, error: float) -> None:
        self._basis, self._vectors, self._error = basis.leading(basis.size), vectors, error
        # The last row is for the Dirichlet data.
        self._coefficients = np.zeros((basis.size + 1, count))

    def put(self, samples: np.ndarray, block: Factors) -> None:
        """Set some samples. Collective, unless they are in the model's basis."""
        found = block.coefficients
        if block.basis is not self._vectors:
            columns = block.basis @ found
            scales = np.maximum(self._basis.norms(columns), ABSENT)
            found = self._basis.absorb(columns, scales, self._error)
            self._coefficients = padded(self._coefficients, self._basis.size + 1)
        self._coefficients[:-1, samples] = padded(found, self._basis.size)

    def factors(self, fixed: Fixed, pinned: np.ndarray | None) -> Factors:
        """Return all samples, given `with_fixed` of the model's basis if some DOFs are fixed."""
        grown = self._basis.size > self._vectors.shape[1]
        vectors = self._basis.vectors() if grown else self._vectors
        if pinned is None:
            return Factors(vectors, self._coefficients[:-1])
        self._coefficients[-1] = 1
        return Factors(with_fixed(vectors, fixed) if grown else pinned, self._coefficients)


def with_fixed(vectors: np.ndarray, fixed: Fixed) -> np.ndarray:
    """Return vectors that are zero at some DOFs, and a last one that holds the values there."""
    result = np.pad(vectors, ((0, 0), (0, 1)))
    result[fixed.dofs] = 0
    result[fixed.dofs, -1] = fixed.values
    return result
