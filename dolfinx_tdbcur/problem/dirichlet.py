"""Dirichlet data given as a UFL expression."""

from __future__ import annotations

import warnings
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.blocks import cell_dofs, unroll
from dolfinx_tdbcur.fem.boundary import Condition, ExpressionCondition, same_values
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem import checks
from dolfinx_tdbcur.problem.derivative import markers_in, terminals_in


def as_expression(value: Any, shape: tuple[int, ...], what: str) -> Any:
    """Return a number, an array or a UFL expression as a UFL expression of the given shape."""
    if isinstance(value, fem.Expression):
        raise TypeError(f"{what} is a compiled fem.Expression. Pass the UFL that it was made of.")
    try:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        value = ufl.as_tensor(value) if isinstance(value, (list, tuple)) else ufl.as_ufl(value)
    except (ValueError, TypeError, AttributeError) as error:
        raise TypeError(
            f"{what} must be a number or a UFL expression, not {type(value).__name__}. Build it "
            "from ufl.SpatialCoordinate, the time constant and the random constants."
        ) from error
    if not isinstance(value, ufl.core.expr.Expr) or ufl.algorithms.extract_arguments(value):
        raise ValueError(f"{what} must be an expression with no measure, test or trial function.")
    if value.ufl_shape != tuple(shape):
        raise ValueError(
            f"{what} has the shape {value.ufl_shape}, but its space has {tuple(shape)}. Give one "
            "value for each component, with ufl.as_vector."
        )
    return value


class DirichletBC:
    """A Dirichlet condition whose value may depend on position, time and the random inputs.

    Args:
        value: A UFL expression of `x`, the time constant and the random inputs.
        dofs: The DOFs, as `fem.locate_dofs_topological` or `fem.locate_dofs_geometrical` give
            them for `V`, or for the pair of `V` and its collapsed space.
        V: The space of an unknown, or a subspace of it. With one unknown, that is the default.
    """

    def __init__(self, value: Any, dofs: Any, V: fem.FunctionSpace | None = None) -> None:
        self.value, self.dofs, self.V = value, dofs, V


def conditions(bcs: Any, unknowns: list[fem.Function]) -> list[Condition]:
    """Check the user's `bcs`: one condition, or a list."""
    single = isinstance(bcs, (fem.DirichletBC, DirichletBC))
    return [_checked(bc, unknowns) for bc in ([bcs] if single else bcs or ())]


def warn_of_empty(checked: list[Condition], comm: MPI.Comm) -> None:
    """Warn of the conditions that have no DOFs on any rank. Collective."""
    # A rank may leave out a condition that is empty there.
    ranks = comm.allgather([len(condition.dofs) for condition in checked])
    with together(comm):
        if comm.rank or len({len(counts) for counts in ranks}) > 1:
            return
        for position in np.flatnonzero(np.sum(ranks, axis=0) == 0):
            warnings.warn(
                f"The Dirichlet condition at index {position} of bcs has no DOFs, so it does "
                "nothing. Check the tag or the marker that located them. In a DG space, facets "
                "have none: impose the condition weakly, by ds.",
                stacklevel=caller_level(),
            )


def _checked(bc: object, unknowns: list[fem.Function]) -> Condition:
    if isinstance(bc, fem.DirichletBC):
        if any(same_values(bc._cpp_object.value, u) for u in unknowns):
            raise ValueError(
                "The value of a Dirichlet condition is the unknown itself. Give it a function of "
                "its own, such as u.copy()."
            )
        return Condition(_block_of(bc._cpp_object.function_space, unknowns), bc)
    if not isinstance(bc, DirichletBC):
        raise TypeError(f"bcs holds a {type(bc).__name__}; use fem.dirichletbc or DirichletBC.")
    if bc.V is None and len(unknowns) > 1:
        raise ValueError("With several unknowns, a DirichletBC needs its space. Pass it as V.")
    V = unknowns[0].function_space if bc.V is None else bc.V
    block, condition = _block_of(V._cpp_object, unknowns), _resolve(bc, V)
    checks.check_pointwise(condition.value, "A DirichletBC", V.mesh)
    if not set(unknowns).isdisjoint(terminals_in(condition.value)) or markers_in(condition.value):
        raise ValueError("A DirichletBC cannot hold the unknown or Dt. Impose it weakly, by ds.")
    return Condition(block, condition)


def _resolve(condition: DirichletBC, V: fem.FunctionSpace) -> ExpressionCondition:
    """Check a condition against its space, and number its DOFs as the whole space does."""
    value = as_expression(condition.value, V.value_shape, "The value of a DirichletBC")
    dofs = np.atleast_1d(condition.dofs)
    if (dofs.size and dofs.dtype.kind not in "iu") or dofs.shape[:-1] not in ((), (2,)):
        raise TypeError(
            "The dofs of a DirichletBC must be an array of integers, or a pair of them, from "
            "fem.locate_dofs_*."
        )
    dofs = dofs.astype(np.int32)
    dofs = dofs[0] if dofs.ndim == 2 else unroll(dofs, V.dofmap.bs)
    if not np.isin(dofs, cell_dofs(V)).all():
        raise ValueError(
            "Some dofs of a DirichletBC do not belong to its space. Locate them with the same "
            "space or subspace that you pass as V."
        )
    return ExpressionCondition(value, dofs, V)


def _block_of(space: Any, unknowns: list[fem.Function]) -> int:
    """Return the unknown of whose space a C++ space is a part."""
    found = [k for k, u in enumerate(unknowns) if u.function_space._cpp_object.contains(space)]
    if not found:
        raise ValueError(
            "A Dirichlet condition is on another space than the unknown's, such as a collapsed "
            "one. Use u.function_space or one of its subspaces, V.sub(i)."
        )
    if len(found) > 1:
        raise ValueError(
            "A Dirichlet condition is on a space that several unknowns share, so it could mean "
            "any of them. Give each a space of its own, by V.clone()."
        )
    return found[0]
