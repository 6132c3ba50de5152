"""The law of one input, as a map from standard normal numbers to its values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import special

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.blocks import same_space
from dolfinx_tdbcur.inputs.expansion.karhunen_loeve import Expansion

Transform = Callable[[Any], np.ndarray]

_FARTHEST = 7.5  # Beyond lies a probability of 3e-14, too small for a law that inverts 1 - p.
_EXAMPLE = "such as scipy.stats.lognorm(0.2, scale=5.0)"


@dataclass(frozen=True)
class Marginal:
    """One input of an `Inputs`.

    Attributes:
        name: Its name in messages, tables and plots,
        parts: and that of each of its parameters.
        transform: From standard normals (s, parameters) to those parameters.
        expansion: Its modes, if it is a field.
        named_parts: The user named its components.
    """

    name: str
    parts: tuple[str, ...]
    transform: Transform
    expansion: Expansion | None = None
    named_parts: bool = False


def of_field(item: fem.Function, law: object, name: str) -> Marginal:
    """Check the law of a function."""
    if not isinstance(law, Expansion):
        raise TypeError(
            f"The input {name} is a fem.Function, so its law must be the result of "
            f"karhunen_loeve, not a {type(law).__name__}. For a value that is the same everywhere, "
            "use a fem.Constant."
        )
    if not same_space(record_of(law).V, item.function_space):
        raise ValueError(
            f"The expansion given for {name} has its modes on another function space. Pass that "
            "function's space to karhunen_loeve."
        )
    parts = tuple(f"{name}[{k}]" for k in range(len(law.modes)))
    return Marginal(name, parts, lambda normals: normals, law)


def of_constant(item: fem.Constant, law: object, name: str, parts: dict[int, str]) -> Marginal:
    """Check the law of a constant, given the names that the user gave to its components."""
    shape = item.ufl_shape
    labels = [name + (str(list(index)) if shape else "") for index in np.ndindex(shape)]
    labels = [parts.get(k, label) for k, label in enumerate(labels)]
    if not isinstance(law, (list, tuple, np.ndarray)):
        return Marginal(name, tuple(labels), _transform(law, shape, name), None, bool(parts))
    laws = np.array(law, dtype=object)
    if laws.shape != shape:
        _refuse_shape(name, shape, f"its list of laws has the shape {laws.shape}")
    each = [_transform(one, (), label) for one, label in zip(laws.flat, labels, strict=True)]

    def transform(normals: np.ndarray) -> np.ndarray:
        return np.hstack([one(normals[:, k : k + 1]) for k, one in enumerate(each)])

    return Marginal(name, tuple(labels), transform, None, bool(parts))


def _refuse_shape(name: str, shape: tuple[int, ...], but: str) -> None:
    remedy = "a list with one distribution for each component" if shape else "one distribution"
    kind = f"has the shape {shape}" if shape else "is a scalar"
    raise ValueError(f"The input {name} {kind}, but {but}. Give {remedy}.")


def _inverses(law: Any, name: str) -> tuple[Transform, Transform]:
    """Return the inverses of the probabilities below and above a value."""
    if isinstance(law, type):
        raise TypeError(f"The law of {name} is a class. Call it, as in {law.__name__}(...).")
    for below, above in (("ppf", "isf"), ("icdf", "iccdf")):  # SciPy's old kind, and its new one.
        if hasattr(law, below) and hasattr(law, above):
            return getattr(law, below), getattr(law, above)
    hint = ""
    if isinstance(law, Expansion):
        hint = " An expansion is the law of a fem.Function."
    elif hasattr(law, "rvs"):
        hint = " In place of a multivariate one, give a list of laws and correlation=."
    elif isinstance(law, (int, float, np.number)):
        hint = " Leave a constant that is not random out of Inputs, and give samples to samples=."
    raise TypeError(
        f"The law of {name} must be a SciPy distribution of one variable, {_EXAMPLE}, not a "
        f"{type(law).__name__}.{hint}"
    )


def _transform(law: object, shape: tuple[int, ...], name: str) -> Transform:
    """Return `x = F^-1(Phi(z))`, with each tail from its own inverse, to keep its digits."""
    below, above = _inverses(law, name)
    try:
        median = np.asarray(below(0.5), dtype=float)
    except TypeError as error:
        raise TypeError(
            f"The law of {name} lacks its parameters ({error}). Give one {_EXAMPLE}."
        ) from None
    if median.shape != shape and not median.size == math.prod(shape) == 1:
        has = f"has the shape {median.shape}" if median.shape else "is that of one number"
        _refuse_shape(name, shape, f"its law {has}")
    if not np.isfinite(median).all():
        raise ValueError(
            f"The law of {name} has no finite median, so SciPy rejects its parameters. Check them: "
            "a scale must be positive, for one."
        )

    def transform(normals: np.ndarray) -> np.ndarray:
        own = normals.reshape(len(normals), *median.shape)
        tails, upper = special.ndtr(-np.minimum(np.abs(own), _FARTHEST)), own > 0
        if median.shape:
            values = np.where(upper, above(tails), below(tails))
        else:  # Some laws search for each value, so none is computed twice.
            values = np.empty(len(own))
            for side, inverse in ((upper, above), (~upper, below)):
                values[side] = inverse(tails[side]) if side.any() else 0
        if not np.isfinite(values).all():
            raise ValueError(
                f"The law of {name} gives NaN or infinity in its tail, at a probability of "
                f"{tails[~np.isfinite(values)].max():.1e}. Check its parameters, or truncate it."
            )
        return values.reshape(normals.shape)

    return transform
