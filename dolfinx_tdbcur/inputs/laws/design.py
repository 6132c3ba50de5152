"""Standard normal points from independent scramblings of Sobol's sequence.

Each scrambling gives an unbiased mean, so their scatter measures the error of the whole, which a
single quasi-random sequence cannot.
"""

from __future__ import annotations

import numbers

import numpy as np
from scipy import special

SCRAMBLINGS = 16
"""More would each be less even. With fewer, their scatter would be known too roughly."""

_HALF_CELL = 2.0**-31  # SciPy's points are multiples of 2^-30, and may be 0.


def whole_number(value: object, what: str, least: int) -> int:
    """Check a count or a seed."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{what} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{what} must be at least {least}, not {value}.")
    return int(value)


def scrambling_sizes(count: int) -> tuple[int, ...]:
    """Divide samples among the scramblings, as evenly as can be."""
    parts = min(SCRAMBLINGS, count)
    return tuple(count // parts + (k < count % parts) for k in range(parts))


def scrambled_normals(count: int, dimension: int, random: np.random.Generator) -> np.ndarray:
    """Return one scrambling, (count, dimension).

    Its rows are shuffled. In the sequence's own order, two scramblings side by side would depend
    strongly on each other.
    """
    from scipy.stats import qmc  # It takes longer to import than this whole package.

    engine = qmc.Sobol(dimension, seed=int(random.integers(2**32)))
    unit = engine.random_base2((count - 1).bit_length())[:count]
    return special.ndtri(random.permutation(unit) + _HALF_CELL)
