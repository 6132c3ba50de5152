"""Periodic meshes: opposite sides share their vertices, and every cell keeps its coordinates."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial
import ufl
from dolfinx import mesh

from dolfinx_tdbcur.fem import compat

_REMEDY = (
    "Mesh opposite sides alike, as create_rectangle and create_box do, or with Gmsh's setPeriodic."
)


def periodic_mesh(msh: mesh.Mesh, axes: int | Iterable[int]) -> mesh.Mesh:
    """Return a mesh of a box whose opposite sides are joined, so that every space is periodic.

    The seam's facets are interior: `dS` includes them, and `ds` covers the sides that are left.

    The geometry and the order of cells are those of `msh`, which is left as it was. So a function
    goes from one mesh to the other cell by cell, and cell numbers hold for both. Vertices, edges
    and faces are numbered anew: locate them on the new mesh. A point of the seam has the
    coordinates of either side, so markers and interpolated data must be periodic too.

    Args:
        msh: A mesh on one rank, with at least three cells along each of the axes. The box may
            have holes.
        axes: The periodic directions, such as `(0, 1)` for x and y.

    Raises:
        ValueError: The sides do not match, there are too few cells, or `msh` is distributed.
    """
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"periodic_mesh takes a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    chosen = _checked_axes(axes, msh.geometry.dim)
    if msh.comm.size > 1:
        raise ValueError(
            "periodic_mesh cannot join a mesh that is distributed over several ranks. Build it on "
            "MPI.COMM_SELF, and pass comm=MPI.COMM_WORLD to solve: the ranks then share the work."
        )
    element = msh.ufl_domain().ufl_coordinate_element()
    dimension, nodes = msh.topology.dim, compat.geometry_dofmap(msh)
    vertices = msh.topology.connectivity(dimension, 0).array.reshape(len(nodes), -1)
    corners = nodes[:, : vertices.shape[1]]
    points = msh.geometry.x
    tolerance = _tolerance(points[corners])

    # One graph holds vertices and nodes, so that corners follow, and joins that `msh` has are kept.
    count = msh.topology.index_map(0).size_local
    links = [np.stack([vertices.ravel(), count + corners.ravel()])]
    facets = [nodes[:, local] for local in element.basix_element.entity_closure_dofs[dimension - 1]]
    sizes = [len(local) for local in element.reference_topology[dimension - 1]]
    links += [count + _pairs(points, facets, sizes, axis, tolerance) for axis in chosen]
    first, second = np.hstack(links)
    shape = (count + len(points),) * 2
    graph = scipy.sparse.coo_matrix((np.ones(len(first)), (first, second)), shape=shape)
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    cells = np.unique(labels[:count], return_inverse=True)[1][vertices].astype(np.int32)
    _require_enough_cells(cells, points[corners], tolerance)

    joined = type(msh._cpp_object)(
        msh.comm, compat.rewired_topology(msh, cells), msh._cpp_object.geometry
    )
    joined.name = msh.name
    return mesh.Mesh(joined, ufl.Mesh(element))


def _checked_axes(axes: int | Iterable[int], dimension: int) -> list[int]:
    given = list(axes) if np.iterable(axes) else [axes]  # type: ignore[arg-type]
    valid = [
        int(axis)
        for axis in given
        if isinstance(axis, numbers.Integral) and not isinstance(axis, bool)
        if 0 <= int(axis) < dimension
    ]
    if not given or len(set(valid)) < len(given):
        raise ValueError(
            f"axes must list one or more distinct directions by number, from 0 to {dimension - 1} "
            f"for this mesh, as in axes={tuple(range(dimension))}; it is {axes!r}."
        )
    return valid


def _tolerance(corners: np.ndarray) -> float:
    """Return the distance within which points coincide, given (cells, vertices, 3)."""
    pairs = itertools.combinations(range(corners.shape[1]), 2)
    shortest = min(np.linalg.norm(corners[:, i] - corners[:, j], axis=1).min() for i, j in pairs)
    return float(1e-5 * shortest + 8 * np.finfo(corners.dtype).eps * np.abs(corners).max())


def _pairs(
    points: np.ndarray, facets: list[np.ndarray], sizes: list[int], axis: int, tolerance: float
) -> np.ndarray:
    """Return the nodes of the lower side and their images on the upper one, as (2, nodes).

    Args:
        points: The coordinates of the nodes.
        facets: For each facet of the reference cell, its nodes in every cell, vertices first.
        sizes: The number of vertices of each of those facets.
        axis: The direction in which the sides face each other.
        tolerance: The distance within which points coincide.
    """
    height, name = points[:, axis], "xyz"[axis]
    ends = height.min(), height.max()
    where = f"The sides {name} = {ends[0]:g} and {name} = {ends[1]:g}"
    sides = []
    for end in ends:
        on_side = np.abs(height - end) <= tolerance
        found = (f[on_side[f[:, :size]].all(axis=1)] for f, size in zip(facets, sizes, strict=True))
        sides.append({frozenset(facet) for part in found for facet in part.tolist()})
    if not all(sides) or ends[1] - ends[0] <= tolerance:
        raise ValueError(
            f"{where} are not two flat sides of the mesh. periodic_mesh needs a box whose sides "
            "are normal to the axes."
        )

    lower, upper = (np.array(sorted(set().union(*side))) for side in sides)
    if len(lower) != len(upper):
        raise ValueError(
            f"{where} do not match: they have {len(lower)} and {len(upper)} nodes. {_REMEDY}"
        )
    moved = points[lower] + (ends[1] - ends[0]) * np.eye(3)[axis]
    distances, nearest = scipy.spatial.KDTree(points[upper]).query(moved)
    if distances.max() > tolerance:
        lone = ", ".join(f"{value:g}" for value in points[lower[distances.argmax()]])
        raise ValueError(
            f"{where} do not match: the node at ({lone}) misses the nearest one opposite by "
            f"{distances.max():.1e}. {_REMEDY}"
        )
    image = dict(zip(lower.tolist(), upper[nearest].tolist(), strict=True))
    if {frozenset(image[node] for node in facet) for facet in sides[0]} != sides[1]:
        raise ValueError(
            f"{where} do not match: they have the same nodes but other facets, as when faces are "
            f"cut along different diagonals. {_REMEDY}"
        )
    return np.stack([lower, upper[nearest]])


def _require_enough_cells(cells: np.ndarray, corners: np.ndarray, tolerance: float) -> None:
    """Refuse two vertices that are neighbours both ways round: DOLFINx would see one edge."""
    i, j = np.triu_indices(cells.shape[1], 1)
    start, end = cells[:, i].ravel().astype(np.int64), cells[:, j].ravel().astype(np.int64)
    spans = (corners[:, j] - corners[:, i]).reshape(-1, 3)
    directed = spans * np.sign(end - start)[:, None]
    keys = np.minimum(start, end) * (int(cells.max()) + 1) + np.maximum(start, end)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    gaps = np.where((start == end)[:, None], spans, directed - directed[first][inverse])
    # A gap is either a whole period or the sides' mismatch, which may add up at a corner.
    short = np.flatnonzero(np.abs(gaps).max(axis=0) > 8 * tolerance)
    if len(short):
        names = " and ".join("xyz"[axis] for axis in short)
        raise ValueError(
            f"A periodic mesh needs at least three cells along {names}, or some cells would meet "
            "on both sides. Refine the mesh."
        )
