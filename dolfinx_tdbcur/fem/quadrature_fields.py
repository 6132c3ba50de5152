"""Finds the integrals that a quadrature element spoils.

FFCx gives the element's points and weights to every integral that holds it. In a mixed space that
is every integral of any field.
"""

from __future__ import annotations

import warnings
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import mesh
from ufl.algorithms import extract_elements

from dolfinx_tdbcur.errors import caller_level

_MEASURES = {"exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
_REMEDY = (
    'Use a "DG" element in place of the quadrature element: of degree 0 for one point in a cell, '
    "and else of a higher one."
)


def check(form: ufl.Form, msh: mesh.Mesh, name: str) -> None:
    """Refuse the integrals that FFCx cannot compile, and warn of those that it gets wrong."""
    doubts: dict[str | None, None] = {}
    for integral in form.integrals():
        for element in extract_elements(integral):
            if element.has_custom_quadrature:
                doubts[_doubt(integral, element, msh, name)] = None
    for text in doubts:
        if text and msh.comm.rank == 0:
            warnings.warn(f"{text} {_REMEDY}", stacklevel=caller_level())


def _doubt(integral: ufl.Integral, element: Any, msh: mesh.Mesh, name: str) -> str | None:
    kind, (points, weights) = integral.integral_type(), element.custom_quadrature()
    if kind == "vertex" and msh.topology.dim == 3:  # Only there does FFCx take the points.
        if np.isclose(weights.sum(), 1):
            return None
        return (
            f"{name} has a dP integral on a space with a quadrature element, whose weights FFCx "
            f"uses there too. So it comes out at {weights.sum():.3g} times its value."
        )
    if kind in _MEASURES:
        raise ValueError(
            f"{name} has a {_MEASURES[kind]} integral on a space with a quadrature element, which "
            "has values inside the cells only. FFCx cannot compile that, even for another field "
            f"of a mixed space. {_REMEDY}"
        )
    if kind == "cell" and element.is_mixed and _states_another_rule(integral, points, msh):
        return (
            f"{name} has an integral with a quadrature degree or rule of its own, which is "
            "ignored: the quadrature element in the mixed space gives its points to the integrals "
            "of all fields."
        )
    return None


def _states_another_rule(integral: ufl.Integral, points: np.ndarray, msh: mesh.Mesh) -> bool:
    metadata = integral.metadata()
    rule, degree = metadata.get("quadrature_rule", "default"), metadata.get("quadrature_degree", -1)
    if rule == "custom":
        stated = np.asarray(metadata["quadrature_points"])
    elif rule == "vertex":
        stated = basix.geometry(msh.basix_cell())
    elif degree >= 0:
        family = basix.quadrature.string_to_type(rule)
        stated = basix.make_quadrature(msh.basix_cell(), degree, family)[0]
    else:
        return False
    return np.shape(stated) != points.shape or not np.allclose(stated, points)
