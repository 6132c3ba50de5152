"""All samples at one time, held as low-rank factors."""

from __future__ import annotations

import operator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_tdbcur.fem.space import same_space
from dolfinx_tdbcur.lowrank.factors import Factors, right_singular


class State:
    """All samples at one time. Solvers make states; users read them.

    Methods that return a function are collective over the mesh. Each makes a new function unless
    `out` is given; on a distributed mesh, MPI allows only about a thousand of those at once.

    Attributes:
        t: The time.
        singular_values: Those of `to_dense()`, descending.
    """

    def __init__(
        self, V: fem.FunctionSpace, t: float, factors: Factors, weights: np.ndarray
    ) -> None:
        self._V, self._factors, self._weights = V, factors, weights
        self.t = float(t)
        self.singular_values, self._modes = _singular(V, factors)

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self._factors.rank

    @property
    def num_samples(self) -> int:
        """The number of samples."""
        return len(self._weights)

    def _function(self, values: np.ndarray, name: str, out: fem.Function | None) -> fem.Function:
        if out is None:
            out = fem.Function(self._V, name=name)
        elif not same_space(out.function_space, self._V):
            raise ValueError("out must be a function on the space of the unknown.")
        out.x.array[: len(values)] = values
        out.x.scatter_forward()
        return out

    def sample(self, i: int, *, out: fem.Function | None = None) -> fem.Function:
        """Return one sample, counted as the rows of `samples` are."""
        column = self._factors.coefficients[:, _index(i, self.num_samples, "sample")]
        return self._function(self._factors.basis @ column, f"sample_{i}", out)

    def mode(self, k: int, *, out: fem.Function | None = None) -> fem.Function:
        """Return a left singular vector of `to_dense()`; the first is number 0."""
        column = self._modes[:, _index(k, self.rank, "mode")]
        return self._function(self._factors.basis @ column, f"mode_{k}", out)

    def mean(self, *, out: fem.Function | None = None) -> fem.Function:
        """Return the weighted mean."""
        mean = self._factors.basis @ (self._factors.coefficients @ self._weights)
        return self._function(mean, "mean", out)

    def variance(self, *, out: fem.Function | None = None) -> fem.Function:
        """Return the weighted second central moment of each DOF."""
        return self._function(self._variance(), "variance", out)

    def std(self, *, out: fem.Function | None = None) -> fem.Function:
        """Return the square root of the variance."""
        return self._function(np.sqrt(np.maximum(self._variance(), 0)), "std", out)

    def _variance(self) -> np.ndarray:
        coefficients = self._factors.coefficients
        # Centring and QR, rather than a covariance matrix, keep a small spread accurate.
        centred = coefficients - (coefficients @ self._weights)[:, None]
        orthonormal, triangle = np.linalg.qr((centred * np.sqrt(np.abs(self._weights))).T)
        spread = self._factors.basis @ triangle.T
        signs = orthonormal.T @ (orthonormal * np.sign(self._weights)[:, None])
        return np.einsum("ij,ij->i", spread @ signs, spread)

    def to_dense(self) -> np.ndarray:
        """Return all samples, (n, s), at the DOFs that this rank owns."""
        return self._factors.basis @ self._factors.coefficients

    def __repr__(self) -> str:
        return f"<State at t = {self.t:.6g}: {self.num_samples} samples, rank {self.rank}>"


def _singular(V: fem.FunctionSpace, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values, and the left singular vectors as combinations of the basis."""
    lengths, directions = right_singular(MPI.COMM_SELF, factors.coefficients.T)
    scaled = directions * lengths
    values, vectors = right_singular(V.mesh.comm, factors.basis @ scaled)
    missing = factors.rank - len(values)
    modes = scaled @ vectors / np.where(values > 0, values, 1)
    return np.pad(values, (0, missing)), np.pad(modes, ((0, 0), (0, missing)))


def _index(index: int, count: int, what: str) -> int:
    if not -count <= operator.index(index) < count:
        raise IndexError(f"There is no {what} {index}: the state has {count}, counted from 0.")
    return index
