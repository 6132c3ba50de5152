"""The stable CUR algorithm of Naderi, Akhavan and Babaee, in the coordinates of a basis."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.lowrank.factors import orthonormalise


def stable_cur(columns: np.ndarray, sampled_basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Fit every sample's rows with the span of a few columns.

    Args:
        columns: The solved columns V(:, s), as coefficients (m, r) in an orthonormal basis.
        sampled_basis: The rows p of that basis, (p, m).
        rows: V(p, :), (p, samples).

    Returns:
        The paper's Q Z, as coefficients (m, samples) in the same basis.
    """
    span = orthonormalise(MPI.COMM_SELF, columns)
    return span @ (np.linalg.pinv(sampled_basis @ span) @ rows)
