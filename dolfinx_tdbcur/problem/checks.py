"""Refuses forms that the package cannot solve rightly, with the way to rewrite them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_type

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.blocks import is_real
from dolfinx_tdbcur.fem.boundary import same_values
from dolfinx_tdbcur.fem.forms import measures
from dolfinx_tdbcur.fem.forms.submeshes import Meshes, mesh_of, spaces_in
from dolfinx_tdbcur.fem.kernels.programs import INTEGRAL_KINDS
from dolfinx_tdbcur.problem.derivative import terminals_in


def unknowns_in(u: Any) -> list[fem.Function]:
    """Check the unknown, or a list of them."""
    functions = list(u) if isinstance(u, (list, tuple)) and u else [u]
    for function in functions:
        check_unknown(function, "The unknown")
    if len(set(functions)) < len(functions):
        raise ValueError("A function stands twice among the unknowns. Give each field its own.")
    return functions


def check_unknown(u: Any, name: str) -> None:
    """Check that a function which a step writes is real, and on a whole space."""
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"{name} must be a fem.Function, not {type(u).__name__}. If F has a trial function, "
            "pass the fem.Function that takes the solution."
        )
    V = u.function_space
    if len(V.component()):
        raise ValueError(f"{name} is a view, u.sub(i). Pass the whole function.")
    if u.dtype != np.float64 or V.mesh.geometry.x.dtype != np.float64:
        raise TypeError(f"{name} and its mesh must be real float64. Remove their dtype=.")
    if is_real(V):
        compat.require_real_unknowns()


def check_form(form: ufl.Form, meshes: Meshes, name: str) -> None:
    """Check what a form reads, and where it integrates."""
    check_terminals(form, name)
    for integral in form.integrals():
        inner = [V for x in terminals_in(integral.integrand()) for V in spaces_in(x)]
        spaces = [*inner, *spaces_in(integral.integrand())]
        meshes.require(mesh_of(integral.ufl_domain()), spaces, name)
    measures.check_kinds(form, name, set(INTEGRAL_KINDS) - {"ridge"})


def check_solved_for(forms: Iterable[ufl.Form], unknowns: Sequence[ufl.Coefficient]) -> None:
    """Refuse an unknown that no equation holds."""
    read = {x for form in forms for x in terminals_in(form)}
    for position, u in enumerate(unknowns):
        if u not in read:
            which = "the unknown" if len(unknowns) == 1 else f"the unknown at index {position}"
            raise ValueError(
                f"F does not hold {which}, nor a trial function for it. Write F in that very "
                "function, or pass the one that it is written in."
            )


def check_pointwise(expression: Any, name: str, msh: mesh.Mesh | None = None) -> None:
    """Check an expression that is to be interpolated, perhaps from functions on one mesh alone."""
    check_terminals(expression, name)
    if msh and any(V.ufl_domain() != msh.ufl_domain() for V in spaces_in(expression)):
        raise ValueError(
            f"{name} involves more than one mesh, which is not supported. Interpolate the other "
            "mesh's data onto the unknown's mesh."
        )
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


def check_terminals(item: Any, name: str) -> None:
    """Check that a form or an expression reads DOLFINx's real, whole functions and constants."""
    terminals = terminals_in(item)
    if not all(isinstance(terminal, (fem.Function, fem.Constant)) for terminal in terminals):
        raise TypeError(f"{name} holds a symbol with no value. Use fem.Function and fem.Constant.")
    for terminal in terminals:
        if terminal.dtype != np.float64:
            raise TypeError(f"{name} holds {terminal.dtype} data. Make them real float64.")
        if isinstance(terminal, fem.Function) and len(terminal.function_space.component()):
            raise ValueError(
                f"{name} holds a view such as u.sub(i) or u.split(), which UFL takes for an "
                "unrelated function. Use ufl.split(u) or u[i]; collapse() a view of other data."
            )
