"""Finds points in a mesh, and evaluates a basis there."""

from __future__ import annotations

import math

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from numpy.typing import ArrayLike

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.blocks import Blocks
from dolfinx_tdbcur.lowrank.layout import together, total
from dolfinx_tdbcur.results import spaces
from dolfinx_tdbcur.results.files.dof_order import cell_keys

_REACH = 1e-8  # How far outside a cell, relative to its size, a point still belongs to it.
# How far off a cell, relative to its diameter, a point is still moved onto it. A circle strays
# almost that far from a polygon of eight sides.
_NEAR = 0.1
_BULGE = 0.25  # How far a curved cell may reach beyond the box of its nodes, relative to that box.
_PLACED = 1e-14  # The round-off of a point's place, relative to its coordinates.
_NOWHERE = np.iinfo(np.int64).max
Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # Numbers of points, cells, and places in those.


def as_points(msh: mesh.Mesh, points: ArrayLike) -> tuple[np.ndarray, bool]:
    """Return points as (k, 3), and whether a single one was given without a list around it."""
    dimension = msh.geometry.dim
    with together(msh.comm):
        given = np.asarray(points, dtype=float)
        single = given.ndim == (0 if dimension == 1 else 1)
        table = given.reshape(-1, 1) if dimension == 1 and given.ndim < 2 else np.atleast_2d(given)
        if table.ndim != 2 or table.shape[1] not in (dimension, 3):
            raise ValueError(
                f"Points have the shape (k, {dimension}) or (k, 3), one a row, not {given.shape}."
            )
        if not np.isfinite(table).all():
            raise ValueError("A point has a coordinate that is not finite.")
    table = np.ascontiguousarray(np.pad(table, ((0, 0), (0, 3 - table.shape[1]))))
    if msh.comm.allreduce(not np.array_equal(table, msh.comm.bcast(table)), MPI.LOR):
        raise ValueError("The points differ between MPI ranks. Give all of them on every rank.")
    return table, single


def push_forward(
    msh: mesh.Mesh, cells: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the places (k, 3) and Jacobians (k, 3, tdim) of a reference point, or one a cell."""
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, np.ascontiguousarray(reference))[..., 0]
    nodes = msh.geometry.x[compat.geometry_dofmap(msh)[cells]]
    mapped = np.einsum("dkn,knx->kxd", table, nodes)
    return mapped[:, :, 0], mapped[:, :, 1:]


def _pull_back(
    msh: mesh.Mesh, cells: np.ndarray, points: np.ndarray, dim: int, vertices: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find, by Newton's method, each point's foot on its cell, or on one face, edge or vertex.

    Returns the feet, how far they lie outside the reference cell, and the Jacobians' norms.
    """
    kind = msh.basix_cell()
    corners = basix.geometry(kind)
    own = corners[vertices]
    axes = np.eye(dim) if dim == msh.topology.dim else (own[1 : dim + 1] - own[0]).T
    reference = np.tile(own.mean(axis=0), (len(cells), 1))
    for _ in range(20):
        places, jacobians = push_forward(msh, cells, reference)
        step = np.einsum("kdx,kx->kd", np.linalg.pinv(jacobians @ axes), points - places) @ axes.T
        reference, last = np.clip(reference + step, -0.5, 1.5), reference
        if np.abs(reference - last).max() < 0.01 * _REACH:
            break
    anchors = corners[[facet[0] for facet in basix.topology(kind)[-2]]]
    normals = basix.cell.facet_outward_normals(kind) if len(corners) > 2 else 2 * anchors - 1
    outside = (last @ normals.T - (anchors * normals).sum(axis=1)).max(axis=1)
    return places, outside, np.linalg.norm(jacobians, axis=(1, 2))


def _inside(msh: mesh.Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Tell for each pair whether the point is in the cell.

    DOLFINx's own test has an absolute tolerance, which fails on small meshes, and takes a curved
    cell for its convex hull.
    """
    (vertices,) = basix.topology(msh.basix_cell())[-1]
    places, outside, size = _pull_back(msh, cells, points, msh.topology.dim, vertices)
    reach = _REACH + _PLACED * np.abs(points).max(axis=1) / size
    return np.maximum(outside, np.linalg.norm(points - places, axis=1) / size) < reach


def _nearest(msh: mesh.Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return for each pair the place in the cell that is nearest to the point."""
    best = np.full_like(points, np.inf)
    for dim, entities in enumerate(basix.topology(msh.basix_cell())):
        for vertices in entities:
            places, outside, _ = _pull_back(msh, cells, points, dim, vertices)
            new, old = np.linalg.norm([places - points, best - points], axis=2)
            better = (outside < _REACH) & (new < old)
            best[better] = places[better]
    return best


def _candidates(msh: mesh.Mesh, points: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Pair the numbers of points with the owned cells that may be within `share` of their size."""
    dim = msh.topology.dim
    nodes = msh.geometry.x[compat.geometry_dofmap(msh)]
    curved = msh.ufl_domain().ufl_coordinate_element().embedded_superdegree > 1
    low, high = nodes.min(axis=1, initial=np.inf), nodes.max(axis=1, initial=-np.inf)
    padding = (share + _BULGE * curved) * np.linalg.norm(high - low, axis=1)
    tree = geometry.bb_tree(msh, dim, padding=padding.max(initial=0))
    near = geometry.compute_collisions_points(tree, points)
    numbers, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
    # The tree has one padding for all, which is far too wide for the small cells of a graded mesh.
    gaps = np.maximum(low[cells] - points[numbers], points[numbers] - high[cells]).max(axis=1)
    keep = (cells < msh.topology.index_map(dim).size_local) & (gaps <= padding[cells])
    return numbers[keep], cells[keep]


def _least(comm: MPI.Comm, count: int, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the least value that any rank has for each of `count` points, or `_NOWHERE`."""
    least = np.full(count, _NOWHERE, dtype=values.dtype)
    np.minimum.at(least, numbers, values)
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return least


def _moved_onto(msh: mesh.Mesh, points: np.ndarray) -> Found:
    """Pair points off the mesh with the nearest cells within `_NEAR`, and the places in those."""
    numbers, cells = _candidates(msh, points, _NEAR)
    with together(msh.comm):
        places = _nearest(msh, cells, points[numbers]) if len(cells) else points[:0]
    corners = len(basix.geometry(msh.basix_cell()))
    nodes = msh.geometry.x[compat.geometry_dofmap(msh)[cells, :corners]]
    sizes = np.linalg.norm(nodes[:, None] - nodes[:, :, None], axis=3).max(axis=(1, 2), initial=0)
    gaps = np.linalg.norm(points[numbers] - places, axis=1)
    close = gaps <= _NEAR * sizes
    least = _least(msh.comm, len(points), numbers[close], gaps[close])
    keep = close & (gaps <= least[numbers] + _REACH * sizes)
    return numbers[keep], cells[keep], places[keep]


def locate(msh: mesh.Mesh, points: np.ndarray, *, partly: bool = False) -> Found:
    """Return the numbers of the points that this rank evaluates, their cells and places in those.

    Collective. A point outside the mesh is an error, unless they need only be `partly` inside.
    """
    numbers, cells = _candidates(msh, points, 100 * _REACH)
    with together(msh.comm):
        if len(cells):
            keep = _inside(msh, cells, points[numbers])
            numbers, cells = numbers[keep], cells[keep]
    places = points[numbers]
    (off,) = np.nonzero(total(msh.comm, np.bincount(numbers, minlength=len(points))) == 0)
    if len(off):
        which, beside, moved = _moved_onto(msh, points[off])
        numbers, cells = np.append(numbers, off[which]), np.append(cells, beside)
        places = np.vstack([places, moved])
    # Of several cells, the first in the mesh's input wins, however the mesh is partitioned.
    labels = cell_keys(msh)[cells]
    first = _least(msh.comm, len(points), numbers, labels)
    if not partly:
        _require_inside(points, first != _NOWHERE)
    wins = labels == first[numbers]
    return numbers[wins], cells[wins], places[wins]


def _require_inside(points: np.ndarray, inside: np.ndarray) -> None:
    if len(lost := np.flatnonzero(~inside)):
        raise ValueError(
            f"Point {lost[0]}, {points[lost[0]].tolist()}, is outside the mesh, by more than "
            f"{_NEAR:.0%} of a cell's diameter ({len(lost)} of {len(points)} are). Give one point "
            "a row, in the mesh's units."
        )


def _nearest_dofs(V: fem.FunctionSpace, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the DOFs, (k, components), of each cell's quadrature point nearest to a place."""
    reference = next(spaces.leaves(V)).ufl_element().custom_quadrature()[0]
    gaps = [
        np.linalg.norm(push_forward(V.mesh, cells, np.tile(x, (len(cells), 1)))[0] - places, axis=1)
        for x in reference
    ]
    nodes = V.dofmap.list[cells, np.argmin(gaps, axis=0)]
    return nodes[:, None] * V.dofmap.bs + spaces.stored_components(V)


def evaluate(
    V: fem.FunctionSpace, basis: np.ndarray, points: np.ndarray, found: Found | None = None
) -> np.ndarray:
    """Return the basis at points, (r, k, components), on every rank. Collective.

    A field on a quadrature element takes its value at the cell's nearest quadrature point.
    """
    numbers, cells, places = found = found or locate(V.mesh, points)
    if V.ufl_element().is_mixed:
        parts = [spaces.restricted(V, basis, i) for i in range(V.num_sub_spaces)]
        return np.concatenate([evaluate(*part, points, found) for part in parts], axis=2)
    # DOLFINx 0.9's own `value_shape` is wrong for some parts of a mixed space.
    shape = ufl.FunctionSpace(V.ufl_domain(), V.ufl_element()).value_shape
    values = np.zeros((basis.shape[1], len(points), math.prod(shape)))
    own = _nearest_dofs(V, cells, places) if spaces.is_quadrature(V) else None
    for k, function in enumerate(spaces.each_column(V, basis)):
        with together(V.mesh.comm):  # DOLFINx's pull-back may fail in a distorted cell.
            if own is not None:
                values[k, numbers] = function.x.array[own]
            elif len(cells):
                values[k, numbers] = function.eval(places, cells).reshape(len(cells), -1)
    # Where a mesh has no input order, cells on several ranks may tie.
    claims = total(V.mesh.comm, np.bincount(numbers, minlength=len(points)).clip(max=1))
    return total(V.mesh.comm, values) / np.maximum(claims, 1)[:, None]


def _resolved(
    V: fem.FunctionSpace, basis: np.ndarray, points: np.ndarray, found: Found
) -> np.ndarray:
    """Return what `evaluate` does, with zero for what the round-off of a point's place explains.

    On a wall where u = 0, the shape functions of the DOFs inside are not quite zero. Their trace
    would be held to a relative tolerance, as if it were a small output.
    """
    numbers, cells, places = found
    middle = basix.geometry(V.mesh.basix_cell()).mean(axis=0, keepdims=True)
    centres, jacobians = push_forward(V.mesh, cells, middle)
    shares = np.zeros(len(points))  # The round-off, relative to the cell's size.
    sizes = np.linalg.norm(jacobians, axis=(1, 2))
    shares[numbers] = _PLACED * (1 + np.abs(places).max(axis=1) / sizes)
    V.mesh.comm.Allreduce(MPI.IN_PLACE, shares, MPI.MAX)
    values = evaluate(V, basis, points, found)
    inside = evaluate(V, basis, points, (numbers, cells, np.ascontiguousarray(centres)))
    return np.where(np.abs(values) < shares[:, None] * np.abs(inside), 0.0, values)


class Probes:
    """Points at which all the kept functions are evaluated. All is collective.

    Attributes:
        table: The points, (k, 3).
        single: One was given without a list around it.
        shape: That of a sample's values, as the user gets them.
        present: Whether the mesh of each component has each point, (k, components).
        parts: The function, or the part of a mixed space, that each component belongs to.
    """

    def __init__(self, blocks: Blocks, points: ArrayLike) -> None:
        self._blocks, kept = blocks, blocks.shown.spaces
        self.table, self.single = as_points(kept[0].mesh, points)
        meshes = {id(V.mesh): V.mesh for V in kept}
        self._found = {key: locate(msh, self.table, partly=True) for key, msh in meshes.items()}
        sizes, inside = [], []
        for V in kept:
            element, numbers = V.ufl_element(), self._found[id(V.mesh)][0]
            parts = element.sub_elements if element.is_mixed else [element]
            sizes += [math.prod(ufl.FunctionSpace(V.ufl_domain(), e).value_shape) for e in parts]
            claims = total(blocks.comm, np.bincount(numbers, minlength=len(self.table)))
            inside += [claims > 0] * len(parts)
        self.parts = np.repeat(np.arange(len(sizes)), sizes)
        self.present = np.transpose(inside)[:, self.parts]
        _require_inside(self.table, self.present.any(axis=1))
        value = tuple(kept[0].value_shape) if len(kept) == 1 else (len(self.parts),)
        self.shape = (*(() if self.single else (len(self.table),)), *value)

    def of(self, basis: np.ndarray) -> np.ndarray:
        """Return a basis of all blocks there, (r, k, components); zero where not `present`."""
        blocks, found = self._blocks, []
        for V, rows in ((blocks.spaces[k], blocks.rows[k]) for k in blocks.kept):
            found.append(_resolved(V, basis[rows], self.table, self._found[id(V.mesh)]))
        return np.concatenate(found, axis=2)
