"""The value of a UFL functional for every sample."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_tdbcur.fem import measures
from dolfinx_tdbcur.fem.data import Inputs, holding, values_of
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.fem.space import same_space
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import together, total
from dolfinx_tdbcur.results.spaces import each_column

_LINEAR = (
    classes.Sum, classes.ListTensor, classes.Indexed, classes.IndexSum, classes.ComponentTensor,
    classes.Grad, classes.Restricted, classes.Variable, classes.Conj, classes.Real,
    classes.Conditional,
)  # fmt: skip


class Stated(Protocol):
    """What results read of a problem's record."""

    @property
    def inputs(self) -> Inputs: ...  # noqa: D102
    @property
    def weights(self) -> np.ndarray: ...  # noqa: D102


@dataclass(frozen=True)
class Origin:
    """What a state knows of its problem.

    Attributes:
        inputs: The problem's inputs.
        samples: The rows of its parameters that the state holds.
    """

    inputs: Inputs
    samples: np.ndarray | slice | None = None

    @property
    def parameters(self) -> np.ndarray:
        """The random inputs of the state's samples, (s, d)."""
        return self.inputs.parameters[slice(None) if self.samples is None else self.samples]


def is_affine(form: ufl.Form, unknowns: Iterable[Any]) -> bool:
    """Tell from its expression whether a form is affine in some coefficients.

    A vanishing second derivative would not do: UFL's is zero for `abs` and for a conditional.
    """
    degree: dict[Any, float] = dict.fromkeys(unknowns, 1)
    integrands = [integral.integrand() for integral in expand_derivatives(form).integrals()]
    for node in (node for root in integrands for node in unique_post_traversal(root)):
        parts = [degree[operand] for operand in node.ufl_operands]
        if not any(parts):
            degree.setdefault(node, 0)
        elif isinstance(node, classes.Product):
            degree[node] = sum(parts)
        elif isinstance(node, _LINEAR) or (isinstance(node, classes.Division) and not parts[1]):
            degree[node] = max(parts)
        else:
            degree[node] = math.inf
    return all(degree[root] <= 1 for root in integrands)


def _check(V: fem.FunctionSpace, form: Any, u: Any) -> list[Any]:
    """Return the functions and constants of a sound functional."""
    if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
        raise TypeError(
            "The functional must be a UFL form with no test or trial function, such as "
            "u * ufl.dx, and not yet compiled by fem.form."
        )
    if not isinstance(u, fem.Function) or not same_space(u.function_space, V):
        raise ValueError("u must be the fem.Function, on the state's space, that the form holds.")
    if any(domain != V.mesh.ufl_domain() for domain in form.ufl_domains()):
        raise ValueError("The functional must be an integral over the state's mesh.")
    terminals = [*form.coefficients(), *form.constants()]
    for item in terminals:
        if not isinstance(item, (fem.Function, fem.Constant)):
            raise ValueError(
                f"The functional holds {item}, which has no values in a state. For a rate, take "
                "differences of the functional between states."
            )
    return terminals


def _views(comm: MPI.Comm, terminals: list[Any], owner: Any) -> list[Any]:
    """Return the terminals that are `owner`, or parts of it as `Function.sub` makes them."""
    shared = [x is owner or np.may_share_memory(values_of(x), values_of(owner)) for x in terminals]
    anywhere = total(comm, np.array(shared, dtype=int))
    return [item for item, count in zip(terminals, anywhere, strict=True) if count]


def _data_at(comm: MPI.Comm, inputs: Inputs, items: list[Any], t: float) -> dict[Any, np.ndarray]:
    """Return deterministic inputs as they are at time `t`, by the user's `update`."""
    with together(comm):
        data = inputs.read(t, lambda: {item: values_of(item).copy() for item in items})
    return {item: data[item] for item in items}


def evaluate(
    V: fem.FunctionSpace,
    t: float,
    factors: Factors,
    form: ufl.Form,
    u: fem.Function,
    origin: Origin | None,
    fixed: list[Any],
) -> np.ndarray:
    """Return the functional of each sample; see `State.functional`. Collective."""
    comm = V.mesh.comm
    with together(comm):
        terminals = _check(V, form, u)
        (form,) = measures.with_common_tags([form])
    if form.integrals_by_type("interior_facet"):
        measures.require_ghost_cells(V.mesh)
    unknowns = _views(comm, terminals, u)
    if not unknowns:
        raise ValueError("The functional does not hold u. Pass the very function that it holds.")
    others = [item for item in terminals if item not in {*unknowns, *fixed}]
    random, data = {}, {}
    if origin is not None:
        inputs = origin.inputs
        unknown = next(item for item, copy in inputs.copies.items() if copy is inputs.state)
        if _views(comm, others, unknown):
            raise ValueError(
                "The functional holds the problem's unknown, but u is another function. Write it "
                "in u alone, or pass the unknown as u to the state of all fields."
            )
        for item, entry in inputs.users_random.items():
            if views := set(_views(comm, others, item)):
                random[item], others = entry, [x for x in others if x not in views]
        if others:
            with holding({item: values_of(item).copy() for item in [*inputs.copies, *terminals]}):
                data = _data_at(comm, inputs, others, t)
    elif others:
        raise ValueError(
            f"The functional holds {', '.join(map(str, others))}, and this state does not know "
            "its problem, so cannot tell what is random or depends on time. Pass problem=, or "
            "list in fixed=[...] those whose present values hold for all samples."
        )

    compiled, coefficients = compile_form(form), factors.coefficients
    basis = np.empty((factors.rank, len(u.x.array)))
    for k, function in enumerate(each_column(V, factors.basis)):
        basis[k] = function.x.array

    def assemble(values: Any) -> float:
        u.x.array[:] = values
        return float(fem.assemble_scalar(compiled))

    with holding(data | dict.fromkeys([u, *random], 0.0)):
        if not random and is_affine(form, unknowns):
            # At the size it has in the samples, a mode is not lost beside the constant term.
            sizes = np.abs(coefficients).max(axis=1)
            sizes[sizes == 0] = 1
            offset = assemble(0.0)
            slopes = [
                (assemble(a * mode) - offset) / a for a, mode in zip(sizes, basis, strict=True)
            ]
            sums = total(comm, np.array([offset, *slopes]))
            return sums[0] + sums[1:] @ coefficients
        result = np.empty(coefficients.shape[1])
        parameters = origin.parameters if origin else np.empty((len(result), 0))
        for i, row in enumerate(parameters):
            for item, entry in random.items():
                own = row[entry.columns]
                values_of(item)[:] = own if entry.modes is None else entry.mean + entry.modes @ own
            result[i] = assemble(coefficients[:, i] @ basis)
        return total(comm, result)
