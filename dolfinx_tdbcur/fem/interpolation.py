"""Interpolation of a UFL expression at some DOFs, for many samples at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.blocks import cell_dofs, cell_transformations, local_size, owned_size
from dolfinx_tdbcur.fem.data import RandomInput, values_of
from dolfinx_tdbcur.fem.forms.submeshes import on_mesh
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.kernels.programs import Entities, expression_program
from dolfinx_tdbcur.fem.rows.patch import Cells, Outputs, Patch, PatchData


def _components(expression: Any) -> list[Any]:
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def _pull_back(element: Any, values: list[Any], domain: ufl.Mesh) -> list[Any]:
    """Map the physical components of a value to the reference cell."""
    kind, maps = element.basix_element.map_type, basix.MapType
    if kind == maps.identity:
        return values
    J, K, det = ufl.Jacobian(domain), ufl.JacobianInverse(domain), ufl.JacobianDeterminant(domain)
    if kind == maps.L2Piola:
        return [det * value for value in values]
    left = J.T if kind in (maps.covariantPiola, maps.doubleCovariantPiola) else det * K
    if kind in (maps.covariantPiola, maps.contravariantPiola):
        return _components(left * ufl.as_vector(values))
    size = J.ufl_shape[0]
    matrix = ufl.as_matrix([values[i * size : (i + 1) * size] for i in range(size)])
    return _components(left * matrix * left.T)


def _functionals(
    element: Any, values: list[Any], domain: ufl.Mesh
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """Return reference components, points, and the (DOFs, points, components) weights on them."""
    if element.is_mixed:
        parts, start = [], 0
        for sub in element.sub_elements:
            size = math.prod(ufl.FunctionSpace(domain, sub).value_shape)
            parts.append(_functionals(sub, values[start : start + size], domain))
            start += size
        weights = np.zeros([sum(part[2].shape[axis] for part in parts) for axis in range(3)])
        corner = np.zeros(3, dtype=int)
        for *_, block in parts:
            weights[tuple(slice(a, a + n) for a, n in zip(corner, block.shape, strict=True))] = (
                block
            )
            corner += block.shape
        return [c for part in parts for c in part[0]], np.vstack([p[1] for p in parts]), weights
    if element.sub_elements:
        if element.is_symmetric:
            size = math.isqrt(len(values))
            values = [values[i * size + j] for i in range(size) for j in range(i + 1)]
        parts = [_functionals(element.sub_elements[0], [value], domain) for value in values]
        _, points, scalar = parts[0]
        weights = np.einsum("dp,ab->dapb", scalar[:, :, 0], np.eye(len(values)))
        return [p[0][0] for p in parts], points, weights.reshape(-1, len(points), len(values))
    if element.is_quadrature:
        points = element.custom_quadrature()[0]
        return values, points, np.eye(len(points))[:, :, None]
    if element.basix_element.interpolation_nderivs:
        raise ValueError(
            "An expression cannot be interpolated into an element whose DOFs are derivatives. "
            "Give the data as a fem.Function on that space."
        )
    points, matrix = element.basix_element.points, element.basix_element.interpolation_matrix
    weights = matrix.reshape(len(matrix), -1, len(points)).transpose(0, 2, 1)
    return _pull_back(element, values, domain), points, weights


class _Dofs:
    """The DOFs of a space, as combinations of values at the points of one cell each.

    Args:
        V: The space.
        weights: Those of the element's DOFs, (DOFs, values).
        cells: The number of cells to choose from. The last at a DOF wins, as in DOLFINx.
    """

    def __init__(self, V: fem.FunctionSpace, weights: np.ndarray, cells: int | None = None) -> None:
        self._V, self._weights = V, weights
        if V.element.needs_dof_transformations:
            V.mesh.topology.create_entity_permutations()
        table = cell_dofs(V, slice(cells))
        self._place = np.full(table.max(initial=-1) + 1, -1)
        self._place[table.ravel()] = np.arange(table.size)

    def of(self, dofs: np.ndarray) -> tuple[np.ndarray, scipy.sparse.coo_matrix]:
        """Return the cell of each of some local DOFs, and its weights there, (DOFs, values)."""
        cell, local = np.divmod(self._place[dofs], len(self._weights))
        if not self._V.element.needs_dof_transformations:
            return cell, scipy.sparse.csr_matrix(self._weights)[local].tocoo()
        cells, member = np.unique(cell, return_inverse=True)
        matrices = cell_transformations(self._V, cells, "Tt_inv_apply")
        return cell, scipy.sparse.coo_matrix(matrices[member, local] @ self._weights)


class Interpolant:
    """An expression's DOFs in a space or a subspace, as `Function.interpolate` gives them.

    Args:
        expression: A UFL expression of the private copies of the inputs.
        V: The space. A subspace numbers its DOFs as the whole space does.
    """

    def __init__(self, expression: Any, V: fem.FunctionSpace) -> None:
        self.expression, self._size, domain = expression, local_size(V), V.mesh.ufl_domain()
        components, points, weights = _functionals(V.ufl_element(), _components(expression), domain)
        # A coordinate as a last, unused component ties even a plain number to the mesh.
        vector = ufl.as_vector([*components, ufl.SpatialCoordinate(domain)[0]])
        self.program = expression_program(V.mesh, vector, np.ascontiguousarray(points))
        self._dofs = _Dofs(V, np.pad(weights, ((0, 0), (0, 0), (0, 1))).reshape(len(weights), -1))

    def patch(self, comm: MPI.Comm, dofs: np.ndarray, rows: np.ndarray, count: int) -> Patch:
        """Return a patch of `count` rows, to which this rank gives local `dofs` as `rows`."""
        cell, weights = self._dofs.of(dofs)
        (cells, member), entries = np.unique(cell, return_inverse=True), weights.shape[1]
        combine = scipy.sparse.csr_matrix(
            (weights.data, (rows[weights.row], member[weights.row] * entries + weights.col)),
            shape=(count, len(cells) * entries),
        )
        slots = np.arange(len(cells) * entries).reshape(len(cells), entries)
        return Patch(comm, Cells(self.program, [Entities.of_cells(cells)]), Outputs(slots, combine))

    def of_inputs(
        self, random: Mapping[Any, RandomInput], comm: MPI.Comm, dofs: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from parameters (k, d) to values at all ranks' local DOFs in a row.

        The expression is in the user's objects, and those that are not `random` count as they are.
        """
        counts, program = comm.allgather(len(dofs)), self.program
        if comm.size == 1 and len(dofs) == self._size:
            patch = self._everywhere
        else:
            rows = sum(counts[: comm.rank]) + np.arange(len(dofs))
            patch = self.patch(comm, dofs, rows, sum(counts))
        read = (*program.coefficients, *program.constants)
        known = PatchData(patch, random, {x: values_of(x).copy() for x in read if x not in random})

        def values(table: np.ndarray) -> np.ndarray:
            found = known.assemble(*known.pack_rows(native.padded(table.T).T))
            return np.ascontiguousarray((patch.combine @ found)[:, : len(table)])

        return values

    @functools.cached_property
    def _everywhere(self) -> Patch:
        every = np.arange(self._size)
        return self.patch(MPI.COMM_SELF, every, every, len(every))


def quadrature_of(expression: Any, V: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the points and weights of the quadrature fields in an expression, if it has any.

    Raises:
        ValueError: A space is interpolated at other points.
    """
    functions = ufl.algorithms.extract_coefficients(expression)
    elements = [f.ufl_element() for f in functions if f.ufl_element().has_custom_quadrature]
    if not elements:
        return None
    points = _functionals(V.ufl_element(), _components(expression), V.mesh.ufl_domain())[1]
    for element in elements:
        own = element.custom_quadrature()[0]
        if own.shape != points.shape or not np.allclose(own, points):
            raise ValueError(
                "The value holds a function on a quadrature element, which has no values at the "
                "points where the target is interpolated. Give both the same quadrature element, "
                "or project the value by a Solve."
            )
    return elements[0].custom_quadrature()


def as_form(expression: Any, V: fem.FunctionSpace) -> tuple[ufl.Form, scipy.sparse.csr_matrix]:
    """Return a linear form and a matrix, whose product is an expression's interpolant.

    The form's vector holds the values at the interpolation points of each cell. Unlike an
    expression, it has a Jacobian, and may read other meshes. The matrix has the owned DOFs' rows.
    """
    msh, domain = V.mesh, V.mesh.ufl_domain()
    expression = on_mesh(expression, msh)
    components, points, weights = _functionals(V.ufl_element(), _components(expression), domain)
    points, rule = quadrature_of(expression, V) or (points, np.ones(len(points)))
    shape = (len(components),) if len(components) > 1 else ()
    points = np.array(points)  # DOLFINx 0.9 takes no read-only array.
    element = basix.ufl.quadrature_element(msh.basix_cell(), shape, points=points, weights=rule)
    T = fem.functionspace(msh, element)
    value = ufl.as_vector(components) if shape else components[0]
    integrand = ufl.inner(value, ufl.TestFunction(T)) / abs(ufl.JacobianDeterminant(domain))

    cells = msh.topology.index_map(msh.topology.dim).size_local
    dofs = _Dofs(V, (weights / rule[:, None]).reshape(len(weights), -1), cells)
    cell, found = dofs.of(np.arange(owned_size(V)))
    where = found.row, cell_dofs(T)[cell[found.row], found.col]
    matrix = scipy.sparse.csr_matrix((found.data, where), shape=(local_size(V), local_size(T)))
    return integrand * ufl.dx(domain), matrix
