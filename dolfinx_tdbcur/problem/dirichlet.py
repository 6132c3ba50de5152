"""Dirichlet data given as a UFL expression."""

from __future__ import annotations

import warnings
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.boundary import ExpressionCondition, dofs_of, same_values
from dolfinx_tdbcur.fem.space import cell_dofs, unroll
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem import checks
from dolfinx_tdbcur.problem.derivative import markers_in, terminals_in


def as_expression(value: Any, shape: tuple[int, ...], what: str) -> Any:
    """Return a number, an array or a UFL expression as a UFL expression of the given shape."""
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
        V: The unknown's space (the default), or a subspace of it.
    """

    def __init__(self, value: Any, dofs: Any, V: fem.FunctionSpace | None = None) -> None:
        self.value, self.dofs, self.V = value, dofs, V


def conditions(bcs: Any, u: fem.Function) -> list[fem.DirichletBC | ExpressionCondition]:
    """Check the user's `bcs`: one condition, or a list."""
    single = isinstance(bcs, (fem.DirichletBC, DirichletBC))
    return [_checked(bc, u) for bc in ([bcs] if single else bcs or ())]


def warn_of_empty(checked: list[fem.DirichletBC | ExpressionCondition], comm: MPI.Comm) -> None:
    """Warn of the conditions that have no DOFs on any rank. Collective."""
    # A rank may leave out a condition that is empty there.
    ranks = comm.allgather([len(dofs_of(condition)) for condition in checked])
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


def _checked(bc: object, u: fem.Function) -> fem.DirichletBC | ExpressionCondition:
    if isinstance(bc, fem.DirichletBC):
        _require_subspace(bc._cpp_object.function_space, u.function_space)
        if same_values(bc._cpp_object.value, u):
            raise ValueError(
                "The value of a Dirichlet condition is the unknown itself. Give it a function of "
                "its own, such as u.copy()."
            )
        return bc
    if not isinstance(bc, DirichletBC):
        raise TypeError(f"bcs holds a {type(bc).__name__}; use fem.dirichletbc or DirichletBC.")
    condition = _resolve(bc, u.function_space)
    checks.check_pointwise(condition.value, u.function_space.mesh, "A DirichletBC")
    if u in set(terminals_in(condition.value)) or markers_in(condition.value):
        raise ValueError("A DirichletBC cannot hold the unknown or Dt. Impose it weakly, by ds.")
    return condition


def _resolve(condition: DirichletBC, whole: fem.FunctionSpace) -> ExpressionCondition:
    """Check a condition against the unknown's space, and number its DOFs as that space does."""
    V = whole if condition.V is None else condition.V
    _require_subspace(V._cpp_object, whole)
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


def _require_subspace(space: Any, whole: fem.FunctionSpace) -> None:
    """Refuse a condition on a C++ space that is not part of the unknown's."""
    if not whole._cpp_object.contains(space):
        raise ValueError(
            "A Dirichlet condition is on another space than the unknown's, such as a collapsed "
            "one. Use u.function_space or one of its subspaces, V.sub(i)."
        )
