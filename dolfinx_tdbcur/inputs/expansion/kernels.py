"""The common covariance functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
Profile = Callable[[np.ndarray], np.ndarray]
_MAX_NU = 30  # Beyond, the field is all but as smooth as a squared exponential one.
_TABLE = 1e-20, 300.0, 2**15  # The range of z in which Matern's profile varies, and its knots.


class Covariance:
    """Ready covariance functions for `karhunen_loeve`.

    Each is a function of r, the Euclidean norm of `(x - y) / length`. `length` is a number, or one
    for each axis; along an axis of infinite length the field is constant. `std` is the field's
    standard deviation at every point.
    """

    @staticmethod
    def squared_exponential(length: float | Sequence[float], *, std: float = 1.0) -> Kernel:
        """Return `std**2 * exp(-r**2 / 2)`, for smooth fields."""
        return _Stationary(lambda squared: np.exp(-0.5 * squared), np.array(length, float), std)

    @staticmethod
    def exponential(length: float | Sequence[float], *, std: float = 1.0) -> Kernel:
        """Return `std**2 * exp(-r)`, for rough fields."""
        return _Stationary(lambda squared: np.exp(-np.sqrt(squared)), np.array(length, float), std)

    @staticmethod
    def matern(length: float | Sequence[float], *, nu: float, std: float = 1.0) -> Kernel:
        """Return `std**2 * 2**(1 - nu) / gamma(nu) * z**nu * K_nu(z)`, with `z = sqrt(2 nu) r`."""
        if not 0 < nu <= _MAX_NU:
            raise ValueError(
                f"nu must be above 0 and at most {_MAX_NU}, not {nu}. For smoother fields use "
                "Covariance.squared_exponential."
            )
        closed: dict[float, Profile] = {
            0.5: lambda z: np.exp(-z),
            1.5: lambda z: (1 + z) * np.exp(-z),
            2.5: lambda z: (1 + z + z * z / 3) * np.exp(-z),
        }
        profile = closed.get(nu) or _tabulated_matern(nu)
        return _Stationary(lambda r2: profile(np.sqrt(2 * nu * r2)), np.array(length, float), std)


def _tabulated_matern(nu: float) -> Profile:
    """Return a spline in log z, as the Bessel function is too slow for 1e9 pairs of points."""
    # Imported here, since few runs need them and they are slow to load.
    from scipy.interpolate import CubicSpline
    from scipy.special import kve

    low, high, knots = _TABLE
    logs = np.linspace(math.log(low), math.log(high), knots)
    z = np.exp(logs)
    exponent = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * logs - z + np.log(kve(nu, z))
    spline = CubicSpline(logs, np.exp(np.minimum(exponent, 0)))
    return lambda z: np.where(z > 0, spline(np.log(np.clip(z, low, high))), 1.0)


@dataclass(frozen=True, eq=False)
class _Stationary:
    """The covariance whose correlation is `profile(r**2)`."""

    profile: Profile
    lengths: np.ndarray
    std: float

    def __post_init__(self) -> None:
        if (given := self.lengths).ndim > 1 or not 1 <= given.size <= 3 or not (given > 0).all():
            raise ValueError(f"length must be a positive number, or one for each axis: {given}.")
        if not 0 < self.std < math.inf:
            raise ValueError(f"std must be a positive number, not {self.std}.")

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        lengths = self.lengths if self.lengths.ndim else np.full(len(x), self.lengths)
        squared = np.zeros(np.broadcast_shapes(np.shape(x[0]), np.shape(y[0])))
        for axis, (a, b) in enumerate(zip(x, y, strict=True)):
            if np.min(a) == np.max(a) == np.min(b) == np.max(b):
                continue
            if axis >= len(lengths):
                raise ValueError(
                    f"length has {len(lengths)} entries, but the points differ along axis {axis}, "
                    "counted from 0. Give a length for each axis of the mesh, or one number."
                )
            squared += np.square(a / lengths[axis] - b / lengths[axis])
        return self.std**2 * self.profile(squared)
