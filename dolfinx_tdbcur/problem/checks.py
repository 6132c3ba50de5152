"""Refuses forms that the package cannot solve rightly, with the way to rewrite them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_type

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem import measures
from dolfinx_tdbcur.fem.boundary import same_values
from dolfinx_tdbcur.fem.kernels.programs import INTEGRAL_KINDS
from dolfinx_tdbcur.fem.space import same_space
from dolfinx_tdbcur.problem.derivative import markers_in, terminals_in

_BLOCKED = (
    "Blocked forms are not supported. Put the fields into one space with "
    "basix.ufl.mixed_element, use ufl.split(u), and add the forms."
)


def check_unknown(u: Any) -> None:
    """Check that the unknown is one real function on a whole space."""
    if isinstance(u, (list, tuple)):
        raise TypeError(_BLOCKED)
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"The unknown must be a fem.Function, not {type(u).__name__}. Write F with a "
            "fem.Function in place of a trial function, even if the PDE is linear."
        )
    V = u.function_space
    if len(V.component()):
        raise ValueError("The unknown is a view, u.sub(i). Pass the whole function.")
    if u.dtype != np.float64 or V.mesh.geometry.x.dtype != np.float64:
        raise TypeError("The unknown and its mesh must be real float64. Remove their dtype=.")


def check_form(form: Any, u: fem.Function, name: str) -> None:
    """Check the residual, F, or a bilinear form such as J."""
    arity, V = 1 if name == "F" else 2, u.function_space
    if isinstance(form, (list, tuple)):
        raise TypeError(_BLOCKED)
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, not {type(form).__name__}. Pass the integrand times a "
            "measure, without fem.form(...) or `== 0`."
        )
    terms = [_arguments(integral.integrand()) for integral in form.integrals()]
    arguments = set().union(*terms)
    if any(argument.part() is not None for argument in arguments):
        raise TypeError(_BLOCKED)
    if not terms or any({a.number() for a in term} != set(range(arity)) for term in terms):
        needs = (
            "a test function and no trial function. In F, write the unknown as a fem.Function, and "
            "multiply every term by the test function",
            "a test and a trial function in every term. Write it with ufl.TrialFunction, or by "
            "ufl.derivative",
        )
        raise ValueError(f"{name} has the wrong arity: it must hold {needs[arity - 1]}.")
    if not all(same_space(argument.ufl_function_space(), V) for argument in arguments):
        raise ValueError(f"The test and trial functions of {name} must be on u.function_space.")
    check_terminals(form, V.mesh, name)
    measures.check_kinds(form, V.mesh, name, set(INTEGRAL_KINDS) - {"ridge"})


def _arguments(integrand: Any) -> set[Any]:
    parts = [integrand, *(marker.operand for marker in markers_in(integrand))]
    return {argument for part in parts for argument in extract_type(part, ufl.Argument)}


def check_pointwise(expression: Any, msh: mesh.Mesh, name: str) -> None:
    """Check an expression that is to be interpolated."""
    check_terminals(expression, msh, name)
    on_facets = (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)
    if any(extract_type(expression, kind) for kind in on_facets):
        raise ValueError(
            f"{name} holds a quantity of facets, such as FacetNormal, which has no value at a "
            "DOF. Write it in terms of x, or put it into a fem.Function."
        )


def check_time(t: object, update: object) -> None:
    """Check the time constant, and the function that sets data for a time."""
    if t is not None and not (isinstance(t, fem.Constant) and not t.ufl_shape):
        raise TypeError("t must be a scalar fem.Constant, such as fem.Constant(msh, 0.0).")
    if update is not None and not callable(update):
        raise TypeError("update must be a function of the time, update(t).")


def check_all_used(read: list[Any], random: Iterable[Any], t: fem.Constant | None) -> None:
    """Refuse a random input that nothing reads, and warn of such a time."""
    for position, item in enumerate(random):
        if item not in set(read):
            raise ValueError(
                f"Nothing uses the key of samples at index {position} ({item}): it is not in F, "
                "bcs or initial. Use the very same object there, in UFL and not in a Python "
                "function, or remove it from samples."
            )
    if t is not None and t not in set(read):
        warnings.warn(
            "Nothing reads the constant passed as t: it is not in F, bcs or initial, so no data "
            "change in time. If some should, use this very object there, not its value or an "
            "earlier one of that name. If not, leave t= out.",
            stacklevel=caller_level(),
        )


def check_no_aliases(terminals: list[Any], per_sample: list[Any]) -> None:
    """Refuse a second function on the array of one whose values differ by sample."""
    functions = [item for item in per_sample if isinstance(item, fem.Function)]
    for terminal in dict.fromkeys(terminals):
        if any(f is not terminal and same_values(terminal._cpp_object, f) for f in functions):
            raise ValueError(
                f"The function {terminal} shares its array with the unknown or a random function, "
                "but UFL takes it for unrelated data. Use that function itself, or a copy()."
            )


def check_terminals(item: Any, msh: mesh.Mesh, name: str) -> None:
    """Check that a form or an expression reads DOLFINx objects on one mesh."""
    terminals = terminals_in(item)
    if not all(isinstance(terminal, (fem.Function, fem.Constant)) for terminal in terminals):
        raise TypeError(f"{name} holds a symbol with no value. Use fem.Function and fem.Constant.")
    domains = list(ufl.domain.extract_domains(item)) if not isinstance(item, ufl.Form) else []
    if isinstance(item, ufl.Form):
        for integral in item.integrals():
            domains += [integral.ufl_domain(), *ufl.domain.extract_domains(integral.integrand())]
    domains += [
        f.function_space.mesh.ufl_domain() for f in terminals if isinstance(f, fem.Function)
    ]
    if any(domain != msh.ufl_domain() for domain in domains):
        raise ValueError(
            f"{name} involves more than one mesh, which is not supported. Interpolate the other "
            "mesh's data onto the unknown's mesh, and use tagged subdomains in place of submeshes."
        )
    for terminal in terminals:
        if terminal.dtype != np.float64:
            raise TypeError(f"{name} holds {terminal.dtype} data. Make them real float64.")
        if isinstance(terminal, fem.Function) and len(terminal.function_space.component()):
            raise ValueError(
                f"{name} holds a view such as u.sub(i) or u.split(), which UFL takes for an "
                "unrelated function. Use ufl.split(u) or u[i]; collapse() a view of other data."
            )
