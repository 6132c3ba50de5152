"""What the body of a time loop does: solves and assignments, as the user states them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_tdbcur._facade import Facade
from dolfinx_tdbcur.fem import interpolation
from dolfinx_tdbcur.fem.boundary import Condition
from dolfinx_tdbcur.fem.equation import Solving
from dolfinx_tdbcur.fem.forms import measures
from dolfinx_tdbcur.fem.forms.submeshes import Meshes
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem import blocked, checks, dirichlet
from dolfinx_tdbcur.problem.derivative import markers_in, terminals_in


@dataclass(frozen=True, eq=False)
class StatedSolve:
    """A checked solve.

    Attributes:
        functions: The user's unknowns.
        symbols: What stands for their new values in the forms. It is they themselves, unless the
            forms had trial functions: there they mean their values before the solve.
        solving: The forms, with the unknowns numbered from zero.
        conditions: The Dirichlet conditions, likewise.
        entity_maps: As the user gave them.
    """

    functions: list[fem.Function]
    symbols: list[ufl.Coefficient]
    solving: Solving
    conditions: list[Condition]
    entity_maps: Any


def stated_solve(
    F: Any, u: Any, *, L: Any, bcs: Any, J: Any, P: Any, entity_maps: Any, petsc_options: Any
) -> StatedSolve:
    """Check the arguments of a solve. Collective."""
    functions = checks.unknowns_in(u)
    spaces = [function.function_space for function in functions]
    with together(spaces[0].mesh.comm):
        meshes = Meshes([entity_maps])
        named = {"F": blocked.equations(F, L, spaces)}
        for name, given in (("J", J), ("P", P)):
            if given is not None:
                named[name] = blocked.rows_of(given, spaces, name, "J")
        for name, rows in named.items():
            for _, form in rows:
                checks.check_form(form, meshes, name)
        named = _with_common_tags(named)
        conditions = dirichlet.conditions(bcs, functions)
        symbols, residual = functions, blocked.summed(named["F"])
        if blocked.has_trial(residual):
            inside = [m.operand for _, form in residual for m in markers_in(form)]
            if not set(functions).isdisjoint(x for part in inside for x in terminals_in(part)):
                raise ValueError(
                    "F has a trial function, and a Dt of the unknown. Take Dt of the trial "
                    "function, or write the unknown in all its places."
                )
            symbols = [ufl.Coefficient(V) for V in spaces]
            residual = blocked.as_residual(residual, symbols)
        if not (petsc_options is None or isinstance(petsc_options, Mapping)):
            raise TypeError('petsc_options must be a dict, such as {"pc_type": "lu"}.')
    for _, form in blocked.summed(named["F"]):
        measures.check_entities(form, meshes, "F")
    dirichlet.warn_of_empty(conditions, spaces[0].mesh.comm)
    J, P = (blocked.table_of(named[name]) if name in named else None for name in "JP")
    solving = Solving(range(len(spaces)), residual, J, P, dict(petsc_options or {}))
    return StatedSolve(functions, symbols, solving, conditions, entity_maps)


def _with_common_tags(named: dict[str, blocked.Rows]) -> dict[str, blocked.Rows]:
    """Give the forms of each equation one set of tags."""
    every = [(name, i, form) for name, rows in named.items() for i, form in rows]
    result: dict[str, blocked.Rows] = {name: [] for name in named}
    for row in sorted({i for _, i, _ in every}):
        own = [(name, form) for name, i, form in every if i == row]
        forms = measures.with_common_tags([form for _, form in own], [form for *_, form in every])
        for (name, _), form in zip(own, forms, strict=True):
            result[name].append((row, form))
    return result


class Solve(Facade[StatedSolve]):
    """One solve in the body of a time loop; see `RandomProblem.from_step`.

    Args:
        F: The equations, in any of the ways of `RandomProblem`, but with no `Dt`.
        u: The function that takes the solution, or a list of them.
        L: The right side, if `F` is the left one.
        bcs: The Dirichlet conditions. A value may be a function that the body writes.
        J: A Jacobian to use in place of the derived one.
        P: A bilinear form from which the preconditioner is built.
        entity_maps: As for `fem.form`, if the forms hold functions on submeshes.
        petsc_options: Options for this solve's own SNES, without a prefix.
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        *,
        L: Any = None,
        bcs: Sequence[Any] = (),
        J: Any = None,
        P: Any = None,
        entity_maps: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._record = stated = stated_solve(
            F, u, L=L, bcs=bcs, J=J, P=P, entity_maps=entity_maps, petsc_options=petsc_options
        )
        if any(markers_in(form) for form in stated.solving.every_form):
            raise ValueError(
                "A Solve cannot hold Dt: the body of a loop is its own scheme. Write the "
                "difference, such as (u - u_old) / dt, and add Assign(u_old, u) to the body."
            )
        checks.check_solved_for(stated.solving.forms, stated.symbols)


@dataclass(frozen=True, eq=False)
class StatedAssignment:
    """A checked assignment."""

    function: fem.Function
    value: ufl.core.expr.Expr


class Assign(Facade[StatedAssignment]):
    """One assignment in the body of a time loop; see `RandomProblem.from_step`.

    Args:
        function: The function that takes the value.
        value: A function, which is copied, or a UFL expression, which is interpolated. It may read
            `function`, and then finds the values before the assignment.
    """

    def __init__(self, function: fem.Function, value: Any) -> None:
        if not isinstance(function, fem.Function):
            raise TypeError(
                f"Assign writes to a fem.Function, not to a {type(function).__name__}. For a "
                "constant that changes in time, pass t= or update= to from_step."
            )
        checks.check_unknown(function, "The function of an Assign")
        V, name = function.function_space, "The value of an Assign"
        value = dirichlet.as_expression(value, V.value_shape, name)
        if markers_in(value):
            raise ValueError(f"{name} cannot hold Dt. Write the difference, as (u - u_old) / dt.")
        checks.check_pointwise(value, name)
        if not (isinstance(value, fem.Function) and value.ufl_element() == V.ufl_element()):
            interpolation.quadrature_of(value, V)
        checks.check_no_aliases(terminals_in(value), [function])
        self._record = StatedAssignment(function, value)
