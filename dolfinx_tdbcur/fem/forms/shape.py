"""Writes a form on the moved mesh, x + d, as one on the mesh that there is.

With F = I + grad d and J = det F, a gradient becomes grad(f) inv(F), dx becomes J dx, and by
Nanson's formula n ds becomes J inv(F)^T n ds. Where d is on the mesh's own element, this is what
DOLFINx assembles once the nodes have moved.
"""

from __future__ import annotations

import math
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_tdbcur.fem.kernels.integrands import Rules, quadrature_rules, with_rules

_EDGES = (classes.CellEdgeVectors, classes.FacetEdgeVectors)
_OF_THE_CELL = (
    classes.CellVolume, classes.FacetArea, classes.Circumradius, classes.CellDiameter,
    classes.MinCellEdgeLength, classes.MaxCellEdgeLength, classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength, classes.JacobianDeterminant, classes.JacobianInverse,
)  # fmt: skip


def _is_unmapped(element: Any) -> bool:
    pullback = element.pullback
    return bool(pullback.is_identity or isinstance(pullback, ufl.pullback.SymmetricPullback))


def _immovable(element: Any) -> ValueError:
    return ValueError(
        f"displacement= cannot move a function on {element}. Use Lagrange, Nedelec or "
        "Raviart-Thomas elements, or write the map into the form."
    )


class Shape:
    """The map x + d, for a function d on the element of its mesh."""

    def __init__(self, d: ufl.Coefficient) -> None:
        self.displacement, self._domain = d, d.ufl_function_space().ufl_domain()
        self._F = ufl.Identity(len(d)) + ufl.grad(d)
        self._inverse, self.volume = ufl.inv(self._F), ufl.det(self._F)

    def _area(self) -> classes.Expr:
        return self.volume * self._inverse.T * ufl.FacetNormal(self._domain)

    def _piola(self, element: Any, value: classes.Expr, *, back: bool = False) -> classes.Expr:
        """Map an element's value from this mesh to the moved one, or `back`, for equal DOFs."""
        pullback = element.pullback
        if _is_unmapped(element):
            return value
        if element.is_mixed:
            entries: list[classes.Expr] = []
            for part in element.sub_elements:
                shape = ufl.FunctionSpace(self._domain, part).value_shape
                own = [value[len(entries) + k] for k in range(math.prod(shape))]
                if len(shape) == 1:
                    own = list(self._piola(part, ufl.as_vector(own), back=back))
                elif not _is_unmapped(part):
                    raise _immovable(part)
                entries += own
            return ufl.as_vector(entries)
        F, inverse = (self._inverse, self._F) if back else (self._F, self._inverse)
        if isinstance(pullback, ufl.pullback.CovariantPiola):
            return ufl.dot(value, inverse)
        if isinstance(pullback, ufl.pullback.ContravariantPiola):
            return ufl.dot(value, F.T) / ufl.det(F)
        raise _immovable(element)

    def _geometry(self, node: classes.GeometricQuantity) -> classes.Expr:
        if isinstance(node, classes.SpatialCoordinate):
            return node + self.displacement
        if isinstance(node, classes.FacetNormal):
            return self._area() / ufl.sqrt(ufl.dot(self._area(), self._area()))
        if isinstance(node, classes.Jacobian):
            return self._F * node
        simple = self._domain.is_piecewise_linear_simplex_domain()
        if isinstance(node, _EDGES) and simple:
            return node * self._F.T
        if isinstance(node, _OF_THE_CELL) and simple:
            return self.value(apply_geometry_lowering(node, (classes.Jacobian, *_EDGES)))
        if type(node).__name__.startswith(("Reference", "CellFacet", "FacetOrientation")):
            return node
        raise ValueError(
            f"displacement= cannot give the {type(node).__name__} of a moved cell of this kind. "
            "Use straight triangles or tetrahedra, or give that length by a function."
        )

    def _node(self, node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
        if isinstance(node, classes.GeometricQuantity):
            return self._geometry(node)
        if isinstance(node, classes.FormArgument):
            return self._piola(node.ufl_element(), node)
        if isinstance(node, classes.Grad):
            return ufl.dot(ufl.grad(operands[0]), self._inverse)
        same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        return node if same else node._ufl_expr_reconstruct_(*operands)

    def value(self, expression: classes.Expr, element: Any = None) -> classes.Expr:
        """Return an expression's values on the moved mesh, or what gives its DOFs in an element."""
        moved = map_expr_dag(self._node, expand_derivatives(expression))
        return expand_derivatives(self._piola(element, moved, back=True) if element else moved)

    def form(self, form: ufl.Form, rules: Rules | None = None) -> ufl.Form:
        """Return a form's integrals over the moved mesh, by some rules or else by their own."""
        fixed = expand_derivatives(with_rules(form, rules or quadrature_rules(form)))
        return expand_derivatives(
            ufl.Form([
                i.reconstruct(self.value(i.integrand()) * self._scale(i.integral_type()))
                for i in fixed.integrals()
            ])
        )  # fmt: skip

    def _scale(self, kind: str) -> classes.Expr | float:
        if kind in ("cell", "vertex"):
            return self.volume if kind == "cell" else 1.0
        area = ufl.sqrt(ufl.dot(self._area(), self._area()))
        return area("+") if kind == "interior_facet" else area
