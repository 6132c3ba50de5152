"""The arrays behind the plots, cell by cell, and gathered on every rank of the mesh."""

from __future__ import annotations

import basix
import numpy as np
import scipy.spatial
from dolfinx import fem, mesh

from dolfinx_tdbcur.fem.blocks import cell_dofs
from dolfinx_tdbcur.lowrank.layout import stack
from dolfinx_tdbcur.results import spaces
from dolfinx_tdbcur.results.points import push_forward


def fine_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return a discontinuous space with enough nodes to draw `V` by straight lines."""
    spaces.require_evaluable(V)
    degree = spaces.degree_of(V)
    if V.mesh.topology.dim == 1:
        degree *= 4
    elif degree > 1 or V.mesh.basix_cell() != basix.CellType.triangle:
        degree *= 2
    return fem.functionspace(V.mesh, spaces.nodal_element(V.mesh, min(degree, 12), V.value_shape))


def by_cell(W: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Arrange an array over the nodes of a fine space as (all cells, nodes, columns)."""
    owned = W.mesh.topology.index_map(W.mesh.topology.dim).size_local
    return stack(W.mesh.comm, values[W.dofmap.list[:owned]])


def triangles(W: fem.FunctionSpace, cells: int) -> np.ndarray:
    """Return triangles on the nodes of `by_cell`, none of which leaves its cell."""
    nodes = W.ufl_element().basix_element.points
    pattern = scipy.spatial.Delaunay(nodes).simplices
    # Round-off makes slivers of the nodes along a slanted edge.
    areas = np.abs(np.linalg.det(nodes[pattern[:, 1:]] - nodes[pattern[:, :1]]))
    return (pattern[areas > 1e-8] + len(nodes) * np.arange(cells)[:, None, None]).reshape(-1, 3)


def _reference_places(V: fem.FunctionSpace) -> np.ndarray:
    """Return each DOF's point in the reference cell, or the middle of its edge or face."""
    element, kind = V.ufl_element(), V.mesh.basix_cell()
    if element.is_quadrature:
        return element.custom_quadrature()[0]
    if spaces.has_point_values(element):
        return element.basix_element.points
    corners = basix.geometry(kind)
    places = np.empty((element.dim, corners.shape[1]))
    for entities, dofs in zip(basix.topology(kind), element.entity_dofs, strict=True):
        for vertices, own in zip(entities, dofs, strict=True):
            places[own] = corners[vertices].mean(axis=0)
    return places


def dof_places(V: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """Return the places, (k, 3), of the DOFs that the ranks list."""
    parts = [np.zeros((0, 3))]
    for leaf in spaces.leaves(V):
        table = cell_dofs(leaf)
        cells, local = np.nonzero(np.isin(table, dofs))
        _, first = np.unique(table[cells, local], return_index=True)
        if len(first):
            reference = _reference_places(leaf)[local[first] // leaf.ufl_element().block_size]
            parts.append(push_forward(V.mesh, cells[first], reference)[0])
    return stack(V.mesh.comm, np.vstack(parts))


def outlines(msh: mesh.Mesh) -> np.ndarray:
    """Return the polygon around each cell of a plane mesh, (all cells, corners, 2)."""
    corners = basix.geometry(msh.basix_cell())
    corners = corners[[0, 1, 3, 2]] if len(corners) == 4 else corners
    curved = msh.ufl_domain().ufl_coordinate_element().embedded_superdegree > 1
    ends = zip(corners, np.roll(corners, -1, axis=0), strict=True)
    path = np.vstack([np.linspace(a, b, 6 if curved else 1, endpoint=False) for a, b in ends])
    count = msh.topology.index_map(2).size_local
    cells, reference = np.repeat(np.arange(count), len(path)), np.tile(path, (count, 1))
    places = push_forward(msh, cells, reference)[0] if count else np.zeros((0, 3))
    return stack(msh.comm, places[:, :2].reshape(count, len(path), 2))
