"""Carries a basis from the unknown's space to its parts, and to spaces of point values."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator, Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.blocks import cell_dofs, owned_size

# A space holds MPI communicators, which are scarce, so all states of a run share these.
_collapsed: dict[int, dict[int, tuple[fem.FunctionSpace, np.ndarray]]] = {}


def leaves(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the subspaces that have none of their own."""
    if not V.num_sub_spaces:
        yield V
    for i in range(V.num_sub_spaces):
        yield from leaves(V.sub(i))


def has_point_values(element: ufl.AbstractFiniteElement) -> bool:
    """Tell whether every DOF of an element is the value of one component at a point."""
    if element.sub_elements:
        return all(has_point_values(sub) for sub in element.sub_elements)
    if element.is_quadrature or element.embedded_superdegree == 0:
        return element.is_quadrature or np.allclose(element.basix_element.interpolation_matrix, 1)
    inner = element.basix_element
    return bool(inner.interpolation_is_identity) and inner.map_type == basix.MapType.identity


def is_quadrature(V: fem.FunctionSpace) -> bool:
    """Tell whether all of a space is on quadrature elements."""
    return all(leaf.ufl_element().is_quadrature for leaf in leaves(V))


def stored_components(V: fem.FunctionSpace) -> np.ndarray:
    """Return the place in a block of DOFs of each component of a value."""
    if not is_packed(V):
        return np.arange(V.dofmap.bs)
    low, high = np.sort(np.indices(V.value_shape).reshape(2, -1), axis=0)
    return np.asarray(high * (high + 1) // 2 + low)


def require_unmapped(given: Iterable[fem.FunctionSpace]) -> None:
    """Refuse the point values of fields whose DOFs mean other values on each sample's mesh."""
    if not all(leaf.ufl_element().pullback.is_identity for V in given for leaf in leaves(V)):
        raise ValueError(
            "With displacement=, the values of a Raviart-Thomas or Nedelec field depend on each "
            "sample's mesh. Take them by an expression: state.interpolate(W, u) with a DG space W, "
            "or a form or a Max as an output. Other fields are taken by state[f] or state.sub(i)."
        )


def require_evaluable(V: fem.FunctionSpace) -> None:
    """Refuse a space whose functions have no values between their DOFs."""
    if any(leaf.ufl_element().is_quadrature for leaf in leaves(V)):
        raise ValueError(
            "A field on a quadrature element has values only at its own points. Choose another "
            "field with state.sub(i), or integrate this one with state.functional."
        )


def each_column(V: fem.FunctionSpace, basis: np.ndarray) -> Iterator[fem.Function]:
    """Yield one function, which holds each column of `basis` (owned, r) in turn. Collective."""
    if V.element.needs_dof_transformations:
        # This is collective. `eval` would do it, but only on the ranks that have a point.
        V.mesh.topology.create_entity_permutations()
    function = fem.Function(V)
    for column in basis.T:
        function.x.array[: len(column)] = column
        function.x.scatter_forward()
        yield function


def picked(V: fem.FunctionSpace, basis: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """Return the rows of a basis at local DOFs, which may be ghosts. Collective."""
    if V.mesh.comm.size == 1:
        return basis[dofs]
    result = np.empty((len(dofs), basis.shape[1]))
    for k, function in enumerate(each_column(V, basis)):
        result[:, k] = function.x.array[dofs]
    return result


def restricted(
    V: fem.FunctionSpace, basis: np.ndarray, i: int
) -> tuple[fem.FunctionSpace, np.ndarray]:
    """Return the collapsed subspace of the sub-element number `i`, and the basis on it."""
    if id(V) not in _collapsed:
        _collapsed[id(V)] = {}
        weakref.finalize(V, _collapsed.pop, id(V)).atexit = False
    known = _collapsed[id(V)]
    if i not in known:
        if V.num_sub_spaces:
            W, dofs = V.sub(i).collapse()[0], cell_dofs(V.sub(i))
        else:  # DOLFINx has no subspace for a lone component, nor for any on quadrature points.
            parts = V.ufl_element().sub_elements
            W, dofs = fem.functionspace(V.mesh, parts[i]), cell_dofs(V)[:, i :: len(parts)]
        table = cell_dofs(W)
        parents = np.zeros(table.max(initial=-1) + 1, dtype=np.int32)
        parents[table] = dofs
        known[i] = W, parents[: owned_size(W)]
    W, parents = known[i]
    return W, picked(V, basis, parents)


def is_packed(V: fem.FunctionSpace) -> bool:
    """Tell whether a space stores only one triangle of a symmetric tensor."""
    return bool(V.ufl_element().is_symmetric and V.ufl_element().num_sub_elements > 1)


def _unpacked(V: fem.FunctionSpace, basis: np.ndarray) -> tuple[fem.FunctionSpace, np.ndarray]:
    """Return the space of full tensors, and the basis on it; DOLFINx cannot go between the two."""
    shape = tuple(V.value_shape)
    W = fem.functionspace(V.mesh, basix.ufl.blocked_element(V.ufl_element().sub_elements[0], shape))
    nodes = np.zeros(W.dofmap.list.max(initial=-1) + 1, dtype=np.int32)
    nodes[W.dofmap.list] = V.dofmap.list
    parents = nodes[:, None] * V.dofmap.bs + stored_components(V)
    return W, picked(V, basis, parents.ravel()[: owned_size(W)])


def interpolated(V: fem.FunctionSpace, basis: np.ndarray, W: fem.FunctionSpace) -> np.ndarray:
    """Return the basis interpolated into `W`, on the same mesh."""
    if is_packed(V) and not is_packed(W):
        V, basis = _unpacked(V, basis)
    target, result = fem.Function(W), np.empty((owned_size(W), basis.shape[1]))
    for k, function in enumerate(each_column(V, basis)):
        target.interpolate(function)
        result[:, k] = target.x.array[: len(result)]
    return result


def has_seam(msh: mesh.Mesh) -> bool:
    """Tell whether some vertex lies at several places, as on a periodic mesh."""
    count = len(basix.geometry(msh.basix_cell()))
    vertices = msh.topology.connectivity(msh.topology.dim, 0).array
    nodes = compat.geometry_dofmap(msh)[:, :count].ravel()
    node_of = np.zeros(vertices.max(initial=-1) + 1, dtype=nodes.dtype)
    node_of[vertices] = nodes
    return bool(msh.comm.allreduce(bool((node_of[vertices] != nodes).any()), MPI.LOR))


def degree_of(V: fem.FunctionSpace) -> int:
    """Return the degree of a Lagrange space that holds the functions of `V`, and its cells."""
    geometry = V.mesh.ufl_domain().ufl_coordinate_element()
    elements = [geometry, *(leaf.ufl_element() for leaf in leaves(V))]
    return max(element.embedded_superdegree for element in elements if not element.is_quadrature)


def is_continuous(V: fem.FunctionSpace) -> bool:
    """Tell whether each node of a continuous space has one place and one value of `V`."""
    smooth = all(leaf.ufl_element() in ufl.H1 for leaf in leaves(V))
    return smooth and not has_seam(V.mesh)


def nodal_element(
    msh: mesh.Mesh, degree: int, shape: Sequence[int] = (), *, continuous: bool = False
) -> ufl.AbstractFiniteElement:
    """Return a Lagrange element with evenly spaced nodes, which is what viewers assume."""
    return basix.ufl.element(
        "Lagrange", msh.basix_cell(), degree, basix.LagrangeVariant.equispaced,
        discontinuous=not continuous, shape=tuple(shape) or None,
    )  # fmt: skip
