"""The joint law of several inputs: their own laws, tied by a Gaussian copula.

With `C = L L^T` the matrix of correlations and `z` independent standard normals, parameter j is
`F_j^-1(Phi((L z)_j))`. All answers work on `z`.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from dolfinx_tdbcur.inputs.laws.marginals import Marginal

_SINGULAR = 1e-10  # A matrix of correlations whose least eigenvalue is below this has no inverse.


@dataclass(frozen=True, eq=False)
class JointLaw:
    """What an `Inputs` holds.

    Attributes:
        marginals: The law of each of the user's constants and functions.
        correlation: That of the underlying normals of all their parameters, (d, d).
    """

    marginals: dict[Any, Marginal]
    correlation: np.ndarray

    @property
    def dimension(self) -> int:
        """The number of parameters, d."""
        return len(self.correlation)

    @functools.cached_property
    def columns(self) -> dict[Any, np.ndarray]:
        """The numbers of each input's parameters."""
        sizes = [len(marginal.parts) for marginal in self.marginals.values()]
        ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
        return {item: np.arange(*pair) for item, pair in zip(self.marginals, ends, strict=True)}

    @functools.cached_property
    def tied(self) -> np.ndarray:
        """The numbers of the parameters that are correlated with another."""
        return np.flatnonzero(np.count_nonzero(self.correlation, axis=1) > 1)

    @functools.cached_property
    def _factor(self) -> np.ndarray:
        return np.linalg.cholesky(self.correlation[np.ix_(self.tied, self.tied)])

    def names(self, columns: Collection[int]) -> str:
        """Return the names of some parameters, as a phrase."""
        parts = [part for marginal in self.marginals.values() for part in marginal.parts]
        *others, last = (parts[k] for k in columns)
        return f"{', '.join(others)} and {last}" if others else last

    def require_positive(self) -> None:
        """Refuse correlations that no random variables have, and name a least set of culprits."""

        def unsound(columns: list[int]) -> bool:
            block = self.correlation[np.ix_(columns, columns)]
            return bool(columns) and np.linalg.eigvalsh(block)[0] < _SINGULAR

        if not unsound(culprits := self.tied.tolist()):
            return
        for column in self.tied:
            if unsound(rest := [k for k in culprits if k != column]):
                culprits = rest
        raise ValueError(
            f"The correlations of {self.names(culprits)} contradict each other: their matrix is "
            "not positive definite. Weaken them, and note that a pair that is not listed has 0."
        )

    def correlated(self, normals: np.ndarray) -> np.ndarray:
        """Return `L z` for independent normals (s, d)."""
        result = normals.copy()
        if len(self.tied):
            result[:, self.tied] = normals[:, self.tied] @ self._factor.T
        return result

    def independent(self, correlated: np.ndarray) -> np.ndarray:
        """Undo `correlated`."""
        result = correlated.copy()
        if len(self.tied):
            result[:, self.tied] = np.linalg.solve(self._factor, correlated[:, self.tied].T).T
        return result

    def values(self, normals: np.ndarray) -> dict[Any, np.ndarray]:
        """Return each input's parameters, (s, its size), for independent normals (s, d)."""
        correlated = self.correlated(normals)
        return {
            item: marginal.transform(correlated[:, self.columns[item]])
            for item, marginal in self.marginals.items()
        }

    def described(self, normals: np.ndarray) -> str:
        """Return the values of one sample, (1, d), as a phrase."""
        return ", ".join(
            f"{self.marginals[item].name} = "
            + np.array2string(values.squeeze(), precision=6, threshold=6, separator=", ")
            for item, values in self.values(normals).items()
        )

    def without(self, items: Collection[Any]) -> JointLaw:
        """Return the law of the other inputs."""
        left = {item: law for item, law in self.marginals.items() if item not in items}
        columns = [k for item in left for k in self.columns[item]]
        return JointLaw(left, self.correlation[np.ix_(columns, columns)])

    def beside(self, other: JointLaw) -> JointLaw:
        """Return the law of these inputs and of others, which are independent of them."""
        correlation = scipy.linalg.block_diag(self.correlation, other.correlation)
        return JointLaw(self.marginals | other.marginals, correlation)
