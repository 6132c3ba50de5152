"""The time derivative `Dt`, as a symbol."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

Item = TypeVar("Item", Expr, ufl.Form)


class TimeDerivative(ufl.Coefficient):
    """A placeholder for the rate of `operand`.

    It is a coefficient, not a new UFL operator: UFL's algorithms cache their tables of types, and
    would not know an operator that is defined after a form was compiled.
    """

    def __init__(self, space: ufl.FunctionSpace, operand: Expr) -> None:
        super().__init__(space)
        self.operand = operand

    def __str__(self) -> str:
        return f"Dt({self.operand})"


def Dt(expr: Expr | float, order: int = 1) -> Expr:
    """Return the first or second time derivative of the unknown, or of an expression of it.

    A nonlinear expression H(u) is differenced as a whole, so that the scheme conserves its
    integral. It may hold the time constant `t` of the problem. In a Jacobian of your own, write
    `Dt(du)` for the trial function.
    """
    if not isinstance(order, numbers.Integral) or order not in (1, 2):
        raise ValueError(
            f"Dt takes the order 1 or 2, not {order!r}. For a higher one, write a system on a "
            "mixed space, with Dt(u) = w as its first equation."
        )
    expr = ufl.as_ufl(expr) if order == 1 else Dt(expr)
    if expr.ufl_free_indices:
        raise ValueError("Dt cannot take a free index. Write Dt(u)[i] in place of Dt(u[i]).")
    if isinstance(expr, (ufl.Coefficient, ufl.Argument)):
        return TimeDerivative(expr.ufl_function_space(), expr)
    domains = ufl.domain.extract_domains(expr)
    if not domains:
        return ufl.zero(*expr.ufl_shape)
    cell = domains[0].ufl_coordinate_element().cell_type
    element = basix.ufl.element("Lagrange", cell, 1, shape=expr.ufl_shape or None)
    return TimeDerivative(ufl.FunctionSpace(domains[0], element), expr)


def markers_in(item: Expr | ufl.Form) -> list[TimeDerivative]:
    """Return the outermost time derivatives in a form or an expression."""
    return [f for f in extract_coefficients(item) if isinstance(f, TimeDerivative)]


def terminals_in(item: Expr | ufl.Form) -> list[fem.Function | fem.Constant]:
    """Return the functions and constants that a form or an expression reads, inside Dt too."""
    found = []
    for terminal in (*extract_coefficients(item), *extract_constants(item)):
        found += (
            terminals_in(terminal.operand) if isinstance(terminal, TimeDerivative) else [terminal]
        )
    return found


def arguments_in(item: Expr | ufl.Form) -> set[ufl.Argument]:
    """Return the test and trial functions of a form or an expression, inside Dt too."""
    inner = (arguments_in(marker.operand) for marker in markers_in(item))
    return set(extract_type(item, ufl.Argument)).union(*inner)


def substituted(item: Item, mapping: Mapping[Any, Any]) -> Item:
    """Replace terminals in a form or an expression, inside Dt too."""
    inner = {marker: Dt(substituted(marker.operand, mapping)) for marker in markers_in(item)}
    return ufl.replace(item, {**inner, **mapping})


def order_in(item: Expr | ufl.Form, unknowns: Collection[fem.Function]) -> int:
    """Return the highest time derivative of some unknowns in a form or an expression."""
    operands = [marker.operand for marker in markers_in(item)]
    moving = [e for e in operands if not set(unknowns).isdisjoint(terminals_in(e))]
    return max((1 + order_in(e, unknowns) for e in moving), default=0)
