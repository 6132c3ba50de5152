"""Brings the ways to write a solve to one: a residual for each unknown, and tables of Jacobians."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_elements
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_tdbcur.fem.blocks import same_space
from dolfinx_tdbcur.fem.forms.splitting import by_part, simplified
from dolfinx_tdbcur.fem.forms.submeshes import by_mesh
from dolfinx_tdbcur.fem.kernels.integrands import quadrature_rules, rules_interfere, with_rules
from dolfinx_tdbcur.problem.derivative import arguments_in, markers_in, substituted

Spaces = Sequence[fem.FunctionSpace]
Rows = list[tuple[int, ufl.Form]]
"""Forms, each with the unknown whose equation it adds to. Trial functions have theirs as `part`."""

_ARITY = {
    "F": "a test function in every term. Multiply each by it",
    "L": "a test function in every term, and no trial function",
    "J": "a test and a trial function in every term. Write it with ufl.TrialFunction, or by "
    "ufl.derivative",
}


def _is_nothing(item: object) -> bool:
    """Tell whether an entry of a list stands for no form."""
    if isinstance(item, ufl.Form):
        return bool(item.empty())
    return item is None or isinstance(item, ufl.ZeroBaseForm) or (type(item) is int and item == 0)


def _listed(given: Sequence[Any], count: int, name: str) -> Iterator[tuple[int, Any]]:
    # `ufl.extract_blocks` ends its tuple with the last block that is not zero.
    forms = [item for item in given if isinstance(item, ufl.Form)] * isinstance(given, tuple)
    extracted = any(a.part() is not None for form in forms for a in arguments_in(form))
    if len(given) > count or (len(given) < count and not extracted):
        raise ValueError(
            f"{name} has {len(given)} entries for {count} unknown{'s' * (count > 1)}. Give one "
            "for each, in their order; None stands for a block that is zero."
        )
    return ((k, item) for k, item in enumerate(given) if not _is_nothing(item))


def _entries(given: Any, count: int, name: str) -> Iterator[tuple[int | None, int | None, Any]]:
    """Yield the forms of a form, a list or a table, each with its row and column if it has one."""
    if not isinstance(given, (list, tuple)):
        yield None, None, given
        return
    for i, row in _listed(given, count, name):
        if isinstance(row, (list, tuple)):
            yield from ((i, j, form) for j, form in _listed(row, count, f"Row {i} of {name}"))
        else:
            yield i, None, row


def _check(form: Any, name: str, kind: str) -> None:
    if isinstance(form, fem.Form):
        raise TypeError(
            f"{name} holds a compiled form, from which no rows or derivative can be taken. Pass "
            "the UFL form itself, without fem.form(...)."
        )
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, or a list of them, not {type(form).__name__}. Pass the "
            "integrand times a measure."
        )
    allowed = {"F": ({0}, {0, 1}), "L": ({0},), "J": ({0, 1},)}[kind]
    terms = [{a.number() for a in arguments_in(i.integrand())} for i in form.integrals()]
    if not terms or any(numbers not in allowed for numbers in terms):
        raise ValueError(f"{name} has the wrong arity: it must hold {_ARITY[kind]}.")
    if any(a.number() == 0 for marker in markers_in(form) for a in arguments_in(marker)):
        raise ValueError("Dt holds the test function. Write Dt(u) * v, not Dt(u * v).")


def _unknown_of(argument: ufl.Argument, place: int | None, spaces: Spaces, name: str) -> int:
    """Return the unknown of a test or trial function, given its place in a list if it has one."""
    V = argument.ufl_function_space()
    fitting = [k for k, W in enumerate(spaces) if isinstance(V, type(W)) and same_space(V, W)]
    if place is None and len(spaces) > 1:
        place = argument.part()
    if place is None:
        fitting = [k for k in fitting if V is spaces[k]] or fitting
    if place in fitting or (place is None and len(fitting) == 1):
        return fitting[0] if place is None else place
    if len(spaces) == 1 and argument.part() is None:
        raise ValueError(f"The test and trial functions of {name} must be on u.function_space.")
    raise ValueError(
        f"A {('test', 'trial')[argument.number()]} function of {name} is not on the space of its "
        "unknown. Pass a list of all the unknowns, in the order of the forms or of the "
        "ufl.MixedFunctionSpace."
    )


def rows_of(given: Any, spaces: Spaces, name: str, kind: str) -> Rows:
    """Check a form, a list or a table, of the kind "F", "L" or "J", and split it by its rows."""
    rows: Rows = []
    for row, column, form in _entries(given, len(spaces), name):
        _check(form, name, kind)
        own = {
            a: _unknown_of(a, (row, column)[a.number()], spaces, name) for a in arguments_in(form)
        }
        parts = {(a.number(), k, a.part()) for a, k in own.items() if a.part() is not None}
        if len(parts) > len({key[:2] for key in parts}):
            raise ValueError(
                f"{name} holds several test or trial functions of a ufl.MixedFunctionSpace for one "
                "unknown. Pass a list of all the unknowns, and one form for all or one for each."
            )
        if len(spaces) == 1:
            mapping = {a: ufl.Argument(spaces[0], a.number()) for a in own}
            same = all(a.ufl_function_space() is spaces[0] and a.part() is None for a in own)
            rows.append((0, form if same else substituted(form, mapping)))
        else:
            mapping = {a: ufl.Argument(spaces[k], a.number(), k) for a, k in own.items()}
            rows += _split(substituted(form, mapping), 0).items()
    return rows


def _split(form: ufl.Form, number: int) -> dict[int, ufl.Form]:
    found = arguments_in(form)
    if all(argument.part() is None for argument in found):
        return {0: form} if any(argument.number() == number for argument in found) else {}
    return by_part(form, number, found, substituted)


def table_of(rows: Rows) -> dict[tuple[int, int], ufl.Form]:
    """Return bilinear forms by their row and column."""
    table: dict[tuple[int, int], ufl.Form] = {}
    for i, row in rows:
        for j, form in _split(row, 1).items():
            table[i, j] = table[i, j] + form if (i, j) in table else form
    return table


def equations(F: Any, L: Any, spaces: Spaces) -> Rows:
    """Return the rows of `F`, of `F == 0`, of `a == L`, or of `a` with `L`."""
    if isinstance(F, ufl.equation.Equation):
        if L is not None:
            raise ValueError("The right side is given twice. Pass a == L, or a with L=L.")
        F, L = F.lhs, F.rhs
    elif isinstance(F, bool):
        raise TypeError("Python compares lists by ==. Pass the table a as F, and the list as L=.")
    rows = rows_of(F, spaces, "F", "F")
    if L is not None and not _is_nothing(L):
        rows += [(i, -form) for i, form in rows_of(L, spaces, "L", "L")]
    if missing := sorted(set(range(len(spaces))) - {i for i, _ in rows}):
        raise ValueError(
            f"F has no equation for the unknown at index {missing[0]}: no term holds its test "
            "function. Add one, or leave that function out of the unknowns."
        )
    return rows


def has_trial(rows: Rows) -> bool:
    """Tell whether some form holds a trial function."""
    return any(a.number() == 1 for _, form in rows for a in arguments_in(form))


def summed(rows: Rows) -> Rows:
    """Return one form for each row."""
    numbers = sorted({i for i, _ in rows})
    own = ([form for k, form in rows if k == i] for i in numbers)
    return [(i, sum(forms[1:], forms[0])) for i, forms in zip(numbers, own, strict=True)]


def as_residual(rows: Rows, unknowns: Sequence[ufl.Coefficient]) -> Rows:
    """Put unknowns in the place of the trial functions.

    Each block of `a`, and `L`, keeps the quadrature that it has when it is assembled alone.
    """
    result: Rows = []
    for i, form in summed(rows):
        trials = [argument for argument in arguments_in(form) if argument.number() == 1]
        if markers_in(form):
            result.append((i, substituted(form, {a: unknowns[a.part() or 0] for a in trials})))
            continue
        form = expand_derivatives(form)
        sides = [
            ufl.replace(_bilinear(part), {ufl.TrialFunction(u.ufl_function_space()): u})
            for part, u in ((part, unknowns[j]) for j, part in _split(form, 1).items())
        ]
        load = simplified(ufl.replace(form, {a: ufl.zero(*a.ufl_shape) for a in trials}))
        sides = [_with_own_rules(side) for side in (*sides, load) if not side.empty()]
        # FFCx may mix a one-point rule up with another in the same form.
        apart = any(map(rules_interfere, by_mesh(whole := sum(sides[1:], sides[0]))))
        result += [(i, side) for side in (sides if apart else [whole])]
    return result


def _bilinear(form: ufl.Form) -> ufl.Form:
    try:
        part = ufl.lhs(form)
        check_form_arity(remove_complex_nodes(part), part.arguments())
    except (ArityMismatch, ValueError) as error:
        raise ValueError(
            "F is not linear in its trial function. For a nonlinear equation, write the unknown "
            "as a fem.Function in every term."
        ) from error
    return part


def _with_own_rules(form: ufl.Form) -> ufl.Form:
    if any(element.has_custom_quadrature for element in extract_elements(form)):
        return form
    parts = [with_rules(part, quadrature_rules(part)) for part in by_mesh(form)]
    return sum(parts[1:], parts[0])
