"""Finds points in a mesh, and evaluates a basis there."""

from __future__ import annotations

import math
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry, mesh

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.lowrank.layout import together, total
from dolfinx_tdbcur.results import spaces
from dolfinx_tdbcur.results.dof_order import cell_keys

_REACH = 1e-8  # How far outside a cell, relative to its size, a point still belongs to it.
_NOWHERE = np.iinfo(np.int64).max


def as_points(msh: mesh.Mesh, points: Any) -> tuple[np.ndarray, bool]:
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
    """Return the places (k, 3) and Jacobians (k, 3, tdim) of one reference point a cell."""
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, np.ascontiguousarray(reference))[..., 0]
    nodes = msh.geometry.x[compat.geometry_dofmap(msh)[cells]]
    mapped = np.einsum("dkn,knx->kxd", table, nodes)
    return mapped[:, :, 0], mapped[:, :, 1:]


def _inside(msh: mesh.Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Tell for each pair whether the point is in the cell.

    DOLFINx's own test has an absolute tolerance, which fails on small meshes, and takes a curved
    cell for its convex hull. So this one pulls the point back, by Newton's method.
    """
    kind = msh.basix_cell()
    corners = basix.geometry(kind)
    reference = np.tile(corners.mean(axis=0), (len(cells), 1))
    for _ in range(20):
        places, jacobians = push_forward(msh, cells, reference)
        step = np.einsum("kdx,kx->kd", np.linalg.pinv(jacobians), points - places)
        reference, last = np.clip(reference + step, -0.5, 1.5), reference
        if np.abs(reference - last).max() < 0.01 * _REACH:
            break
    anchors = corners[[facet[0] for facet in basix.topology(kind)[-2]]]
    normals = basix.cell.facet_outward_normals(kind) if len(corners) > 2 else 2 * anchors - 1
    outside = (reference @ normals.T - (anchors * normals).sum(axis=1)).max(axis=1)
    size = np.linalg.norm(jacobians, axis=(1, 2))
    reach = _REACH + 1e-14 * np.abs(points).max(axis=1) / size
    return np.maximum(outside, np.linalg.norm(points - places, axis=1) / size) < reach


def locate(msh: mesh.Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the points that this rank evaluates, and their cells. Collective."""
    dim = msh.topology.dim
    owned = msh.topology.index_map(dim).size_local
    nodes = msh.geometry.x[compat.geometry_dofmap(msh)]
    curved = msh.ufl_domain().ufl_coordinate_element().embedded_superdegree > 1
    padding = (0.25 if curved else 1e-6) * np.ptp(nodes, axis=1).max(initial=0)
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, dim, padding=padding), points)
    numbers, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
    keep = cells < owned
    if keep.any():
        keep[keep] = _inside(msh, cells[keep], points[numbers[keep]])
    numbers, cells = numbers[keep], cells[keep]
    # Of several cells, the first in the mesh's input wins, however the mesh is partitioned.
    labels = cell_keys(msh)[cells]
    first = np.full(len(points), _NOWHERE)
    np.minimum.at(first, numbers, labels)
    msh.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    if len(lost := np.flatnonzero(first == _NOWHERE)):
        raise ValueError(
            f"Point {lost[0]}, {points[lost[0]].tolist()}, is outside the mesh ({len(lost)} of "
            f"{len(points)} are). Give one point a row, and move those on a curved boundary "
            "slightly inwards."
        )
    wins = labels == first[numbers]
    return numbers[wins], cells[wins]


def evaluate(
    V: fem.FunctionSpace, basis: np.ndarray, points: np.ndarray, found: Any = None
) -> np.ndarray:
    """Return the basis at points, (r, k, components), on every rank. Collective."""
    spaces.require_evaluable(V)
    numbers, cells = found = found or locate(V.mesh, points)
    if V.ufl_element().is_mixed:
        parts = [spaces.restricted(V, basis, i) for i in range(V.num_sub_spaces)]
        return np.concatenate([evaluate(*part, points, found) for part in parts], axis=2)
    values = np.zeros((basis.shape[1], len(points), math.prod(V.value_shape)))
    for k, function in enumerate(spaces.each_column(V, basis)):
        if len(cells):
            values[k, numbers] = function.eval(points[numbers], cells).reshape(len(cells), -1)
    # Where a mesh has no input order, cells on several ranks may tie.
    claims = total(V.mesh.comm, np.bincount(numbers, minlength=len(points)).clip(max=1))
    return total(V.mesh.comm, values) / claims[:, None]
