"""Finite elements as JSON."""

from __future__ import annotations

import math
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl


def described(element: Any) -> list[Any]:
    """Return the kind of an element, followed by what it is made of."""
    if element.is_mixed:
        return ["mixed", *map(described, element.sub_elements)]
    if element.sub_elements:
        shape = list(element.reference_value_shape)
        if isinstance(element.pullback, ufl.pullback.SymmetricPullback):
            shape = [math.isqrt(2 * element.block_size)] * 2  # Some versions count its entries.
        return ["blocked", described(element.sub_elements[0]), shape, element.is_symmetric]
    if element.is_quadrature:
        return ["quadrature", *(part.tolist() for part in element.custom_quadrature())]
    inner = element.basix_element
    kinds = inner.family, inner.lagrange_variant, inner.dpc_variant
    return ["basix", *(kind.name for kind in kinds), inner.degree, inner.discontinuous]


def made(cell: basix.CellType, name: str, *parts: Any) -> Any:
    """Return the element on a cell, from what `described` gave."""
    if name == "mixed":
        return basix.ufl.mixed_element([made(cell, *part) for part in parts])
    if name == "blocked":
        inner, shape, symmetric = parts
        symmetry = True if symmetric and len(shape) == 2 else None
        return basix.ufl.blocked_element(made(cell, *inner), tuple(shape), symmetry)
    if name == "quadrature":
        points, weights = (np.array(part, dtype=float) for part in parts)
        return basix.ufl.quadrature_element(cell, points=points, weights=weights)
    family, lagrange, dpc, degree, discontinuous = parts
    variants = basix.LagrangeVariant[lagrange], basix.DPCVariant[dpc]
    family = basix.ElementFamily[family]
    return basix.ufl.element(family, cell, int(degree), *variants, bool(discontinuous))
