"""Settles what FFCx would otherwise guess: each integral's quadrature, and each number's type."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import cutoff_unique_post_traversal
from ufl.utils.sorting import canonicalize_metadata

Rules = Mapping[Hashable, Mapping[str, object]]
"""The metadata that fix the quadrature, for each measure."""

_LOGICAL = (classes.AndCondition, classes.OrCondition, classes.NotCondition)
_FIELDS = (classes.Grad, classes.Coefficient, classes.SpatialCoordinate)


def _measure(integral: ufl.Integral) -> Hashable:
    """Return what the integrals have in common that UFL sums, and so integrates by one rule."""
    metadata = canonicalize_metadata(integral.metadata())
    return integral.integral_type(), integral.subdomain_id(), metadata


def _rule(integrals: list[ufl.Integral]) -> Mapping[str, object]:
    for element in (e for integral in integrals for e in extract_elements(integral)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            return {
                "quadrature_rule": "custom",
                "quadrature_points": points.tolist(),
                "quadrature_weights": weights.tolist(),
            }
    if integrals[0].metadata().get("quadrature_degree", -1) >= 0:
        return {}
    degree = max(np.max(estimate_total_polynomial_degree(i.integrand())) for i in integrals)
    geometry = np.max(compute_integrand_scaling_factor(integrals[0])[1])
    # The second entry keeps UFL from summing these with integrals that state the same degree.
    return {"quadrature_degree": int(degree + geometry), "estimated": True}


def quadrature_rules(form: ufl.Form) -> Rules:
    """Return the rules that FFCx would choose for a form."""
    groups: dict[Hashable, list[ufl.Integral]] = {}
    for integral in preprocess_form(form, False).integrals():
        groups.setdefault(_measure(integral), []).append(integral)
    return {measure: _rule(integrals) for measure, integrals in groups.items()}


def with_rules(form: ufl.Form, rules: Rules) -> ufl.Form:
    """Fix the quadrature of the integrals whose measure has a rule."""
    return ufl.Form([
        i.reconstruct(metadata={**i.metadata(), **rules.get(_measure(i), {})})
        for i in form.integrals()
    ])  # fmt: skip


def _is_one_point(integral: ufl.Integral) -> bool:
    metadata = integral.metadata()
    rule = metadata.get("quadrature_rule", "default")
    if rule == "custom":
        return len(metadata["quadrature_weights"]) == 1
    return rule != "vertex" and metadata["quadrature_degree"] <= 1


def _varying(integral: ufl.Integral) -> set[Hashable]:
    """Return the functions, gradients and geometry in an integral that vary within a cell."""
    found: set[Hashable] = {"geometry"} if compute_integrand_scaling_factor(integral)[1] else set()
    stops = [kind is classes.Grad for kind in classes.Expr._ufl_all_classes_]
    for node in cutoff_unique_post_traversal(integral.integrand(), stops):
        given = isinstance(node, _FIELDS) and not ufl.algorithms.extract_arguments(node)
        if given and estimate_total_polynomial_degree(node):
            found.add(node)
    return found


def rules_interfere(form: ufl.Form) -> bool:
    """Tell whether FFCx may use values from the point of a one-point rule in another rule.

    It takes them for constant in the cell, and shares them among the rules of a subdomain.
    """
    shared: dict[Hashable, tuple[set[Hashable], set[Hashable]]] = {}
    for i in settled(form).integrals():
        sides = shared.setdefault((i.integral_type(), i.subdomain_id()), (set(), set()))
        sides[_is_one_point(i)].update(_varying(i))
    return any(many & one for many, one in shared.values())


def _real_node(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
    if isinstance(node, classes.IntValue):
        return classes.FloatValue(float(node))
    if isinstance(node, classes.Identity):
        return ufl.as_matrix(np.eye(node.ufl_shape[0]).tolist())
    truths = 2 if isinstance(node, _LOGICAL) else int(isinstance(node, classes.Conditional))
    operands = operands[:truths] + tuple(
        ufl.conditional(x, 1.0, 0.0) if isinstance(x, classes.Condition) else x
        for x in operands[truths:]
    )
    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)


def in_reals(expression: classes.Expr) -> classes.Expr:
    """Expand derivatives, and turn integers, and truth values that stand for numbers, into reals.

    FFCx gives what it computes from those the type `int` or `bool`. In its C,
    `conditional(c, 3, 2) / 2` would be 1, and so would the root of that conditional.
    """
    return map_expr_dag(_real_node, ufl.algorithms.expand_derivatives(expression))


def settled(form: ufl.Form) -> ufl.Form:
    """Return a form in real numbers, with the quadrature that the given one has."""
    real = map_integrands(in_reals, with_rules(form, quadrature_rules(form)))
    return form if real.empty() else real  # An empty form has lost its mesh.
