"""Splits a form on several spaces by its test or trial functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import ufl
from ufl import classes
from ufl.algorithms import extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

Substitution = Callable[[ufl.Form, Mapping[classes.Expr, classes.Expr]], ufl.Form]


def _simplified(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
    """Drop the zeros, and pick the entries of lists, that some versions of UFL leave standing."""
    branches = operands[1:] if isinstance(node, classes.Conditional) else operands[:1]
    passes = isinstance(node, (classes.Restricted, classes.Conditional, classes.Conj))
    if passes and all(isinstance(branch, classes.Zero) for branch in branches):
        return branches[0]
    if isinstance(node, classes.Indexed) and isinstance(operands[0], classes.ListTensor):
        first, *rest = operands[1]
        if isinstance(first, classes.FixedIndex):
            entry = operands[0].ufl_operands[int(first)]
            if rest:
                entry = classes.Indexed(entry, classes.MultiIndex(tuple(rest)))
            return _simplified(entry, *entry.ufl_operands)
    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)


def simplified(form: ufl.Form) -> ufl.Form:
    """Return a form without the parts that a substitution has made zero."""
    return map_integrands(lambda integrand: map_expr_dag(_simplified, integrand), form)


def by_part(
    form: ufl.Form,
    number: int,
    arguments: set[ufl.Argument] | None = None,
    substitute: Substitution = ufl.replace,
) -> dict[int, ufl.Form]:
    """Return the form of each part of the test (0) or trial (1) function, as of a space alone.

    Args:
        form: A form on a `ufl.MixedFunctionSpace`. Terms without such a function stay in each.
        number: Which function.
        arguments: All that it holds, if `substitute` reaches some that UFL does not see.
        substitute: Replaces them.
    """
    found = extract_type(form, ufl.Argument) if arguments is None else arguments
    parts = sorted((a for a in found if a.number() == number), key=lambda a: a.part() or 0)
    assert len({argument.part() for argument in parts}) == len(parts)
    zeros = {argument: ufl.zero(*argument.ufl_shape) for argument in parts}
    forms = {
        a.part() or 0: substitute(form, zeros | {a: ufl.Argument(a.ufl_function_space(), number)})
        for a in parts
    }
    return {part: own for part, whole in forms.items() if not (own := simplified(whole)).empty()}
