"""The common covariance functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
Profile = Callable[[np.ndarray], np.ndarray]


class Covariance:
    """Ready covariance functions for `karhunen_loeve`.

    Each is a function of r, the Euclidean norm of `(x - y) / length`. `length` is a number, or one
    for each axis; along an axis of infinite length the field is constant. `std` is the field's
    standard deviation at every point.
    """

    @staticmethod
    def squared_exponential(length: float | Sequence[float], *, std: float = 1.0) -> Kernel:
        """Return `std**2 * exp(-r**2 / 2)`, for smooth fields."""
        return _stationary(lambda squared: np.exp(-0.5 * squared), length, std)

    @staticmethod
    def exponential(length: float | Sequence[float], *, std: float = 1.0) -> Kernel:
        """Return `std**2 * exp(-r)`, for rough fields."""
        return _stationary(lambda squared: np.exp(-np.sqrt(squared)), length, std)

    @staticmethod
    def matern(length: float | Sequence[float], *, nu: float, std: float = 1.0) -> Kernel:
        """Return `std**2 * 2**(1 - nu) / gamma(nu) * z**nu * K_nu(z)`, with `z = sqrt(2 nu) r`."""
        if not 0 < nu <= 30:
            raise ValueError(
                f"nu must be above 0 and at most 30, not {nu}. For smoother fields use "
                "Covariance.squared_exponential."
            )
        closed: dict[float, Profile] = {
            0.5: lambda z: np.exp(-z),
            1.5: lambda z: (1 + z) * np.exp(-z),
            2.5: lambda z: (1 + z + z * z / 3) * np.exp(-z),
        }
        profile = closed.get(nu) or _tabulated_matern(nu)
        return _stationary(lambda squared: profile(np.sqrt(2 * nu * squared)), length, std)


def _tabulated_matern(nu: float) -> Profile:
    """Return a spline in log z, as the Bessel function is too slow for 1e9 pairs of points."""
    # Imported here, since few runs need them and they are slow to load.
    from scipy.interpolate import CubicSpline
    from scipy.special import kve

    low, high = 1e-20, 300.0
    logs = np.linspace(math.log(low), math.log(high), 2**15)
    z = np.exp(logs)
    exponent = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * logs - z + np.log(kve(nu, z))
    spline = CubicSpline(logs, np.exp(np.minimum(exponent, 0)))
    return lambda z: np.where(z > 0, spline(np.log(np.clip(z, low, high))), 1.0)


def _stationary(profile: Profile, length: float | Sequence[float], std: float) -> Kernel:
    """Return the covariance whose correlation is `profile(r**2)`."""
    lengths = np.array(length, dtype=float)
    if lengths.ndim > 1 or not 1 <= lengths.size <= 3 or not (lengths > 0).all():
        raise ValueError(f"length must be a positive number, or one for each axis, not {length}.")
    if not 0 < std < math.inf:
        raise ValueError(f"std must be a positive number, not {std}.")

    def covariance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        squared = np.zeros(np.broadcast_shapes(np.shape(x[0]), np.shape(y[0])))
        for axis, (a, b) in enumerate(zip(x, y, strict=True)):
            if np.min(a) == np.max(a) == np.min(b) == np.max(b):
                continue
            if lengths.ndim and axis >= len(lengths):
                raise ValueError(
                    f"length has {len(lengths)} entries, but the points differ along axis {axis}, "
                    "counted from 0. Give a length for each axis of the mesh, or one number."
                )
            scale = lengths[axis] if lengths.ndim else lengths
            squared += np.square(a / scale - b / scale)
        return std**2 * profile(squared)

    return covariance
