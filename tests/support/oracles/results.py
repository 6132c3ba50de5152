"""States whose samples are known in closed form, and a reader for ParaView's text files."""

import xml.etree.ElementTree as ET

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, mesh

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.results.state import State

COUNT = 40
COEFFICIENTS = np.random.default_rng(0).standard_normal((3, COUNT))
EQUAL = np.full(COUNT, 1 / COUNT)


def interpolate(function, field):
    """Interpolate a callable, or a list of them into the fields of a mixed space."""
    if callable(field):
        return function.interpolate(field)
    for i, part in enumerate(field):
        interpolate(function.sub(i), part)


def state_of(V, fields, coefficients=COEFFICIENTS, weights=EQUAL, t=0.0):
    """Return the state whose samples are these combinations of the fields."""
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    basis, function = np.zeros((owned, len(fields))), fem.Function(V)
    for k, field in enumerate(fields):
        interpolate(function, field)
        basis[:, k] = function.x.array[:owned]
    return State(V, t, Factors(basis, coefficients), weights)


def random_state(V):
    """Return a state with arbitrary values, on a space that need not allow interpolation."""
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    basis = np.random.default_rng(V.mesh.comm.rank).standard_normal((owned, 3))
    return State(V, 0.0, Factors(basis, COEFFICIENTS), EQUAL)


def mesh_of(comm, cell, cells, nodes):
    """Return the mesh of some straight cells."""
    domain = ufl.Mesh(element("P", cell, 1, shape=(len(nodes[0]),)))
    cells, nodes = np.array(cells, dtype=np.int64), np.array(nodes, dtype=float)
    if comm.rank:
        cells, nodes = cells[:0], nodes[:0]
    return mesh.create_mesh(comm, cells=cells, x=nodes, e=domain)


def polynomials(degree, size=None):
    """Return three unlike polynomial fields, scalar or with `size` components."""

    def field(k):
        def values(x):
            rows = [
                (0.3 * j + np.cos(k + j) * x[0] + np.sin(2 * k - j) * x[1] + 0.2 * x[2] + 0.5)
                ** degree
                * (k + 1 + j)
                for j in range(size or 1)
            ]
            return np.array(rows if size else rows[0])

        return values

    return [field(k) for k in range(3)]


def exact(fields, points, coefficients=COEFFICIENTS):
    """Return all samples at points (k, 3), as (s, k) or (s, k, components)."""
    return np.tensordot(coefficients, np.array([f(points.T).T for f in fields]), (0, 0))


def read_series(path):
    """Return (time, pieces) for each frame. A piece has points, cells and arrays by name."""
    frames = []
    for entry in ET.parse(path).iter("DataSet"):
        sources = [p.get("Source") for p in ET.parse(path.parent / entry.get("file")).iter("Piece")]
        frames.append((float(entry.get("timestep")), [_piece(path.parent / s) for s in sources]))
    return frames


def _piece(path):
    def numbers(node):
        values = np.array((node.text or "").split(), dtype=float)
        width = int(node.get("NumberOfComponents", 1))
        return values.reshape(-1, width) if width > 1 else values

    root = ET.parse(path)
    piece = {node.get("Name"): numbers(node) for node in root.find(".//PointData")}
    cells = {node.get("Name"): numbers(node).astype(int) for node in root.find(".//Cells")}
    piece["points"] = numbers(root.find(".//Points/DataArray"))
    piece["cells"] = cells["connectivity"].reshape(-1, cells["offsets"].min(initial=999))
    return piece
