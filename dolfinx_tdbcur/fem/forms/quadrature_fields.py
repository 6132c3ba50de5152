"""Keeps a quadrature element from the integrals of other fields.

FFCx gives the element's points and weights to every integral that holds it. In a mixed space that
is every integral of any field, so those that need other points are written on subspaces.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_elements, extract_type
from ufl.classes import FormArgument

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.data import View
from dolfinx_tdbcur.fem.forms.splitting import by_part, simplified

_MEASURES = {"exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
_REMEDY = (
    'Use a "DG" element in place of the quadrature element: of degree 0 for one point in a cell, '
    "and else of a higher one."
)

_Maker = Callable[[FormArgument, fem.FunctionSpace, int], FormArgument]
"""Gives what stands for a function on one of its subspaces, which has a number."""


def check(form: ufl.Form, name: str) -> None:
    """Refuse the integrals that FFCx cannot compile, and warn of those that it gets wrong."""
    staying = [i for i in form.integrals() if not _is_spoilt(i) or _apart(i, _symbol) is None]
    for text in dict.fromkeys(_doubt(integral, name) for integral in staying):
        if text and staying[0].ufl_domain().ufl_cargo().comm.rank == 0:
            warnings.warn(f"{text} {_REMEDY}", stacklevel=caller_level())


def separated(form: ufl.Form) -> list[ufl.Form]:
    """Return forms whose sum is the given one, and whose integrals each have their own points."""
    made: dict[tuple[FormArgument, int], FormArgument] = {}

    def make(whole: FormArgument, V: fem.FunctionSpace, number: int) -> FormArgument:
        is_argument = isinstance(whole, ufl.Argument)
        part = ufl.Argument(V, whole.number(), number) if is_argument else View(whole, V)
        return made.setdefault((whole, number), part)

    staying, moved = [], []
    for integral in form.integrals():
        if _is_spoilt(integral) and (apart := _apart(integral, make)) is not None:
            moved += apart.integrals()
        else:
            staying.append(integral)
            _doubt(integral, "A form")
    if len(staying) == len(form.integrals()):
        return [form]
    forms = [ufl.Form(moved)]
    for number in range(len(form.arguments())):
        forms = [part for whole in forms for part in by_part(whole, number).values()]
    return [part for part in (ufl.Form(staying), *forms) if not part.empty()]


def _symbol(whole: FormArgument, V: fem.FunctionSpace, number: int) -> FormArgument:
    return ufl.Coefficient(V)


def _rules(item: ufl.Integral | ufl.Form) -> list[Any]:
    return [element for element in extract_elements(item) if element.has_custom_quadrature]


def _is_spoilt(integral: ufl.Integral) -> bool:
    """Tell whether the integral of a mixed space would get points that are not its own."""
    mixed = [element for element in _rules(integral) if element.is_mixed]
    in_cells = integral.integral_type() == "cell"
    return bool(mixed) and (not in_cells or _states_another_rule(integral, mixed[0]))


def _subspaces(V: fem.FunctionSpace) -> Iterator[tuple[fem.FunctionSpace | None, int]]:
    """Yield the parts of a mixed space, or None for a quadrature field, with their components."""
    for i, element in enumerate(V.ufl_element().sub_elements):
        if element.is_mixed and element.has_custom_quadrature:
            yield from _subspaces(V.sub(i))
        else:
            count = math.prod(ufl.FunctionSpace(V.ufl_domain(), element).value_shape)
            yield None if element.has_custom_quadrature else V.sub(i), count


def _apart(integral: ufl.Integral, make: _Maker) -> ufl.Form | None:
    """Return an integral on subspaces, or None if it does hold a quadrature field."""
    replacements = {}
    for whole in extract_type(integral.integrand(), FormArgument):
        if whole.ufl_element().is_mixed and whole.ufl_element().has_custom_quadrature:
            entries: list[Any] = []
            for number, (V, count) in enumerate(_subspaces(whole.ufl_function_space())):
                if V is None:
                    entries += [whole[len(entries) + k] for k in range(count)]
                else:
                    part = make(whole, V, number)
                    entries += [part[index] for index in np.ndindex(part.ufl_shape)]
            replacements[whole] = ufl.as_vector(entries)
    form = simplified(expand_derivatives(ufl.replace(ufl.Form([integral]), replacements)))
    return None if _rules(form) else form


def _doubt(integral: ufl.Integral, name: str) -> str | None:
    """Return the warning for an integral that holds a quadrature field, or raise its error."""
    kind, elements = integral.integral_type(), _rules(integral)
    if not elements:
        return None
    if kind == "vertex" and integral.ufl_domain().ufl_cargo().topology.dim == 3:
        share = elements[0].custom_quadrature()[1].sum()  # Only in 3D does FFCx take the points.
        return None if np.isclose(share, 1) else (
            f"{name} has a dP integral of a field on a quadrature element, whose weights FFCx "
            f"uses there too. So it comes out at {share:.3g} times its value."
        )  # fmt: skip
    if kind in _MEASURES:
        raise ValueError(
            f"{name} has a {_MEASURES[kind]} integral of a field on a quadrature element, which "
            f"has values inside the cells only. {_REMEDY}"
        )
    if _is_spoilt(integral):
        return (
            f"{name} has an integral with a quadrature degree or rule of its own, which is "
            "ignored, since it holds a field on a quadrature element. Move the terms without "
            "that field into an integral of their own."
        )
    return None


def _states_another_rule(integral: ufl.Integral, element: Any) -> bool:
    metadata, points, cell = integral.metadata(), element.custom_quadrature()[0], element.cell_type
    rule, degree = metadata.get("quadrature_rule", "default"), metadata.get("quadrature_degree", -1)
    if rule == "custom":
        stated = np.asarray(metadata["quadrature_points"])
    elif rule == "vertex":
        stated = basix.geometry(cell)
    elif degree >= 0:
        stated = basix.make_quadrature(cell, degree, basix.quadrature.string_to_type(rule))[0]
    else:
        return False
    return np.shape(stated) != points.shape or not np.allclose(stated, points)
