"""A UFL expression of the samples at its interpolation points: as a field, or by its maximum."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from ufl import classes
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
    extract_type,
)

from dolfinx_tdbcur._facade import Facade
from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.blocks import Blocks, cell_dofs, owned_size
from dolfinx_tdbcur.fem.data import Data, Inputs
from dolfinx_tdbcur.fem.forms.submeshes import mesh_of
from dolfinx_tdbcur.fem.interpolation import Interpolant, quadrature_of
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.lowrank.factors import Factors, extend
from dolfinx_tdbcur.lowrank.layout import together, total
from dolfinx_tdbcur.results import spaces
from dolfinx_tdbcur.results.reading import Evaluator, Levels, Reading, Terminal

_CLUSTER = 32  # Neighbouring points with one bound. Fewer would cost more, more would bound less.
_VALUES = 2**21  # Of points by samples, at once.
_AT_ONCE = 64  # Samples that join a field's basis together.
# A derived field keeps each sample to round-off while all would fit in so many numbers. A larger
# one, whose rank may fall slowly, keeps it to a share that is below the error of such a run.
_FITTING, _EXACT, _CLOSE = 2**25, 1e-12, 1e-5


def _domain_of(expression: Any, what: str) -> ufl.Mesh:
    """Return the one mesh of the functions in an expression."""
    if not isinstance(expression, classes.Expr) or extract_type(expression, ufl.Argument):
        raise TypeError(f"{what} must be a UFL expression with no measure or test function.")
    if any(
        extract_type(expression, k) for k in (classes.GeometricFacetQuantity, classes.Restricted)
    ):
        raise ValueError(f"{what} holds a quantity of facets, which has no value inside a cell.")
    domains = {f.ufl_function_space().ufl_domain() for f in extract_coefficients(expression)}
    if len(domains) != 1:
        raise ValueError(f"{what} must hold the unknown, and functions on its mesh alone.")
    return domains.pop()


def as_integral(expression: Any, W: fem.FunctionSpace) -> ufl.Form:
    """Check an expression for a space, and return a form that reads what it does."""
    domain = _domain_of(expression, "The expression")
    if not isinstance(W, fem.FunctionSpace) or W.ufl_domain() != domain or len(W.component()):
        raise ValueError("W must be a function space on the expression's mesh, and no subspace.")
    if expression.ufl_shape != tuple(W.value_shape):
        raise ValueError(
            f"The expression has the shape {expression.ufl_shape}, but W has "
            f"{tuple(W.value_shape)}. Make W with that shape."
        )
    quadrature_of(expression, W)
    return ufl.inner(expression, expression) * ufl.dx(domain)


class Max(Facade[ufl.Form]):
    """An output: the largest value of a scalar expression, for each sample at each step.

    It is taken at the nodes of the element of highest degree in the expression; at the quadrature
    points, if it holds a field on those; or once in a cell, if it is constant there.

    Args:
        expr: A UFL expression in the unknowns, as an output may hold. For a least value, negate it.
        cells: The local indices of the cells to look in, as from `tags.find(1)`; by default all.
    """

    def __init__(self, expr: classes.Expr, cells: ArrayLike | None = None) -> None:
        domain = _domain_of(expr, "The expression of a Max")
        if expr.ufl_shape or expr.ufl_free_indices:
            raise ValueError(
                f"The expression of a Max has the shape {expr.ufl_shape}, but must be a scalar. "
                "Take a component, or a length such as ufl.sqrt(ufl.inner(w, w))."
            )
        measure = ufl.dx(domain)
        if cells is not None:
            topology, listed = mesh_of(domain).topology, np.unique(cells)
            known = topology.index_map(topology.dim)
            valid = np.arange(known.size_local + known.num_ghosts)
            if listed.size and (listed.dtype.kind not in "iu" or not np.isin(listed, valid).all()):
                raise ValueError("The cells of a Max must be local indices, as from tags.find(1).")
            owned = listed[listed < known.size_local].astype(np.int32)
            measure = ufl.dx(1, domain=domain, subdomain_data=[(1, owned)])
        self._record = expr * measure


def max_of(form: ufl.Form) -> Max:
    """Return the `Max` of a form's one integrand, over its cells."""
    (integral,) = form.integrals()
    tags = integral.subdomain_data()
    return Max(integral.integrand(), tags[0][1] if tags else None)


class Pointwise(Reading):
    """An expression, compiled at some DOFs of a space. `Reading` describes the first arguments.

    Args:
        field: The expression, which reads what the form does, and the space.
        dofs: The local DOFs; by default the owned ones.
    """

    def __init__(
        self,
        V: Blocks,
        form: ufl.Form,
        u: Sequence[fem.Function],
        inputs: Inputs | None,
        fixed: Iterable[Terminal] = (),
        *,
        field: tuple[classes.Expr, fem.FunctionSpace],
        dofs: np.ndarray | None = None,
        staged: bool = False,
    ) -> None:
        super().__init__(V, form, u, inputs, fixed, staged=staged)
        value, self._W = field
        value = self.shape.value(value, self._W.ufl_element()) if self.shape else value
        dofs = np.arange(owned_size(self._W)) if dofs is None else dofs
        rows, self._affine = np.arange(len(dofs)), self.is_affine(value)
        self._patch = Interpolant(value, self._W).patch(MPI.COMM_SELF, dofs, rows, len(rows))

    def factors(self, state: Factors, data: Data, parameters: np.ndarray) -> Factors:
        """Return the field of all samples. Collective."""
        comm, levels = self.blocks.comm, {"": state.coefficients}
        kernels = self.on_patch(self._patch, state.basis, [data])
        if self._affine:
            return Factors(kernels.affine(0), kernels.stacked(levels, len(parameters)))
        basis, found = np.zeros((self._patch.combine.shape[0], 0)), []
        share = _EXACT if comm.allreduce(len(basis)) * len(parameters) <= _FITTING else _CLOSE
        for start in range(0, len(parameters), _AT_ONCE):
            own = slice(start, start + _AT_ONCE)
            blocks = kernels.blocks(0, {"": state.coefficients[:, own]}, parameters[own])
            values = np.hstack([rows for _, rows in blocks])
            sizes = np.sqrt(total(comm, np.einsum("ij,ij->j", values, values)))
            with together(comm):
                if len(bad := np.flatnonzero(~np.isfinite(sizes))):
                    raise ValueError(
                        f"The expression is not finite in sample {start + bad[0]}. Guard its "
                        "roots and quotients, as in ufl.sqrt(ufl.max_value(e, 0))."
                    )
            sizes[sizes == 0] = 1
            basis, coefficients = extend(comm, basis, values / sizes, share)
            found.append(coefficients * sizes)
        basis = basis if basis.shape[1] else np.zeros((len(basis), 1))
        found = [np.pad(part, ((0, basis.shape[1] - len(part)), (0, 0))) for part in found]
        return Factors(basis, np.hstack(found))


def _element_for(expression: classes.Expr, msh: mesh.Mesh) -> Any:
    """Return the scalar element at whose DOFs an expression's maximum is taken."""
    expanded, cell = expand_derivatives(expression), msh.basix_cell()
    elements = [f.ufl_element() for f in extract_coefficients(expanded)]
    for element in (element for element in elements if element.has_custom_quadrature):
        points, weights = element.custom_quadrature()
        return basix.ufl.quadrature_element(cell, points=points, weights=weights)
    degree = max((element.embedded_superdegree for element in elements), default=1)
    if not np.max(estimate_total_polynomial_degree(expanded)):
        return basix.ufl.element("DG", cell, 0)
    # Where it has one value at a node, that is computed once.
    geometry = extract_type(expanded, classes.GeometricQuantity)
    smooth = all(isinstance(quantity, ufl.SpatialCoordinate) for quantity in geometry)
    smooth &= not extract_type(expanded, classes.Grad) and all(e in ufl.H1 for e in elements)
    smooth &= not geometry or not spaces.has_seam(msh)
    return basix.ufl.element("Lagrange", cell, max(degree, 1), discontinuous=not smooth)


class _Clusters:
    """The largest entry of B a, for many a, without the rows that cannot hold it.

    In a cluster of rows, B a <= b a + d |a|, where b is the middle of their range in each column,
    and d is half that range. The clusters with the highest bounds are searched first, and then
    only those whose bound exceeds what was found there.
    """

    def __init__(self, table: np.ndarray) -> None:
        filled = np.pad(table, ((0, -len(table) % _CLUSTER), (0, 0)), mode="edge")
        self._rows = filled.reshape(-1, _CLUSTER, table.shape[1])
        highest, lowest = self._rows.max(axis=1), self._rows.min(axis=1)
        self._bounding = np.hstack([highest + lowest, highest - lowest]) / 2  # b and d.

    def largest(self, factors: np.ndarray) -> np.ndarray:
        """Return it for each column."""
        bounds = self._bounding @ np.vstack([factors, np.abs(factors)])
        first = np.unique(bounds.argmax(axis=0))
        found = self._search(first, factors)
        bounds[first] = -np.inf
        others = np.flatnonzero((bounds > found).any(axis=1))
        return np.maximum(found, self._search(others, factors))

    def _search(self, clusters: np.ndarray, factors: np.ndarray) -> np.ndarray:
        result = np.full(factors.shape[1], -np.inf)
        size = max(_VALUES // (_CLUSTER * factors.shape[1]), 1)
        for start in range(0, len(clusters), size):
            rows = self._rows[clusters[start : start + size]].reshape(-1, len(factors))
            np.maximum(result, (rows @ factors).max(axis=0), out=result)
        return result


class Peak(Pointwise):
    """A `Max`, compiled from its form. It has the attributes of a `Functional`."""

    def __init__(
        self, V: Blocks, form: ufl.Form, u: Sequence[fem.Function], inputs: Inputs, *, staged: bool
    ) -> None:
        (integral,) = form.integrals()
        msh, tags = mesh_of(integral.ufl_domain()), integral.subdomain_data()
        W = fem.functionspace(msh, _element_for(integral.integrand(), msh))
        cells = (
            tags[0][1] if tags else np.arange(msh.topology.index_map(msh.topology.dim).size_local)
        )
        self.entities, self.collective = msh.comm.allreduce(len(cells)), msh.comm.size > 1
        if not self.entities:
            raise ValueError("Its list of cells is empty. Check the tag, or leave cells= out.")
        table = cell_dofs(W, cells)
        dofs, first = np.unique(table, return_index=True)
        if len(dofs):  # Neighbours come together.
            nodes = compat.geometry_dofmap(msh)[cells[first // table.shape[1]], 0]
            dofs = dofs[scipy.spatial.cKDTree(msh.geometry.x[nodes], leafsize=_CLUSTER).indices]
        given = {"field": (integral.integrand(), W), "dofs": dofs}
        super().__init__(V, form, u, inputs, staged=staged, **given)  # type: ignore[arg-type]

    @functools.cached_property
    def parts(self) -> list[tuple[ufl.Form, fem.Form]]:
        """Its form, as a file stores it. Collective."""
        return [(self.form, compile_form(self.form))]

    def on(self, basis: np.ndarray, times: list[Data]) -> Evaluator:
        """Return the maximum for samples in a basis (owned, m), given `data` at some times."""
        kernels, comm = self.on_patch(self._patch, basis, times), self.blocks.comm
        steady = all(data[item] is times[0][item] for data in times for item in self.data)
        clusters: Callable[[], _Clusters] = functools.cache(lambda: _Clusters(kernels.affine(0)))

        def largest(k: int, levels: Levels, parameters: np.ndarray) -> np.ndarray:
            result = np.full(len(parameters), -np.inf)
            many = len(parameters) * len(times) > 2 * kernels.size * len(kernels.slots)
            if self._affine and steady and many and self._patch.combine.shape[0]:
                factors, size = kernels.stacked(levels, len(parameters)), 4 * _AT_ONCE
                for start in range(0, len(result), size):
                    result[start : start + size] = clusters().largest(
                        factors[:, start : start + size]
                    )
            else:
                for block, rows in kernels.blocks(k, levels, parameters):
                    result[block] = rows.max(axis=0, initial=-np.inf)
            return result if comm.size == 1 else np.max(comm.allgather(result), axis=0)

        return largest
