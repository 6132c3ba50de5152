"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that the package meets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import cpp, fem, mesh
from petsc4py import PETSc

from dolfinx_tdbcur._environment import DOLFINX_VERSION


def geometry_dofmap(msh: mesh.Mesh) -> np.ndarray:
    """Return the geometry nodes of each cell."""
    geometry: Any = msh.geometry
    return geometry.dofmaps[0] if DOLFINX_VERSION >= (0, 11) else geometry.dofmap


def metadata_for(subdomain: Any, metadata: dict[str, Any]) -> dict[str, Any]:
    """Return the metadata for an integral on one subdomain.

    UFL merges equal integrals on several subdomains, so a subdomain may get several kernels.
    DOLFINx 0.9 would assemble only one of them. Metadata that differ keep the integrals apart.
    """
    if DOLFINX_VERSION < (0, 10) and not isinstance(subdomain, str):
        return {**metadata, "subdomain": int(subdomain)}
    return metadata


def require_vertex_integrals() -> None:
    """Refuse `dP` where DOLFINx cannot assemble it."""
    if DOLFINX_VERSION < (0, 10):
        raise ValueError(
            "Integrals at vertices, dP, need DOLFINx 0.10 or newer. Upgrade, or spread the point "
            "source over the cells around it."
        )


def integration_entities(form: fem.Form, kind: str, ids: list[int], tags: Any) -> list[np.ndarray]:
    """Return the entities of each integral of one kind, given their subdomain ids in order."""
    which = getattr(fem.IntegralType, kind)
    if kind not in ("vertex", "ridge"):
        keys: Any = ids if DOLFINX_VERSION < (0, 10) else range(len(ids))
        return [np.array(form._cpp_object.domains(which, k)) for k in keys]
    # A form does not give these out, so they are found as it found them.
    found = dict(fem.forms.get_integration_domains(which, tags, sorted(set(ids) - {-1})))
    if -1 in ids:
        topology = form._cpp_object.mesh.topology
        count = topology.index_map(0 if kind == "vertex" else topology.dim - 2).size_local
        every = np.arange(count, dtype=np.int32)
        found[-1] = cpp.fem.compute_integration_domains(which, topology, every)
    return [np.array(found[k], dtype=np.int32) for k in ids]


def facet_entities(topology: mesh.Topology, kind: str, facets: np.ndarray) -> np.ndarray:
    """Return the cells of some facets, each followed by the facet's number in it."""
    more = (topology.dim - 1,) if DOLFINX_VERSION < (0, 10) else ()
    own = getattr(topology, "_cpp_object", topology)
    which = getattr(fem.IntegralType, kind)
    return np.array(cpp.fem.compute_integration_domains(which, own, facets, *more), dtype=np.int32)


def require_writable_cells(msh: mesh.Mesh, nodes: int) -> None:
    """Refuse cells, with so many nodes each, that DOLFINx's writers for ParaView do not know."""
    kind = msh.topology.cell_type
    try:
        cpp.io.get_vtk_cell_type(kind, msh.topology.dim)
        cpp.io.perm_vtk(kind, nodes)
    except (RuntimeError, ValueError):
        remedy = (
            "Solution.save keeps the results, and DOLFINx 0.11 writes such cells up to degree 2."
            if DOLFINX_VERSION < (0, 11)
            else "Solve with a lower degree, or on tetrahedra or hexahedra."
        )
        raise ValueError(
            f"DOLFINx {'.'.join(map(str, DOLFINX_VERSION))} cannot write {kind.name}s with {nodes} "
            f"nodes for ParaView. {remedy}"
        ) from None


def rewired_topology(msh: mesh.Mesh, cells: np.ndarray) -> cpp.mesh.Topology:
    """Return the topology of `msh` with other vertices for its cells."""
    old = msh.topology
    try:
        original = np.array(old.original_cell_index, dtype=np.int64)
    except (RuntimeError, IndexError):  # A submesh has no input file to number its cells by.
        original = np.arange(len(cells), dtype=np.int64)
    if DOLFINX_VERSION < (0, 10):
        # DOLFINx 0.9 has no constructor that takes the cells.
        lists = [cells.ravel().tolist()], [original.tolist()]
        return cpp.mesh.create_topology(msh.comm, [old.cell_type], *lists, [[]], [])
    maps = cpp.common.IndexMap(msh.comm, int(cells.max()) + 1), old.index_map(old.dim)
    return cpp.mesh.Topology(old.cell_type, *maps, cpp.graph.AdjacencyList_int32(cells), original)


def matrix_filler(
    matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray
) -> Callable[[np.ndarray], None]:
    """Give a matrix its pattern, and return the function that overwrites it with values there.

    The indices are global. Values that meet at one place are summed, also across ranks.
    """
    rows, columns = (indices.astype(PETSc.IntType, copy=False) for indices in (rows, columns))
    if hasattr(matrix, "setValuesCOO"):  # Ten times faster, but absent from DOLFINx 0.9's petsc4py.
        matrix.setPreallocationCOO(rows, columns)
        return lambda values: matrix.setValuesCOO(values, PETSc.InsertMode.INSERT_VALUES)
    starts = np.flatnonzero(np.diff(rows, prepend=-1, append=-1)).astype(PETSc.IntType)
    starts, rows = starts if len(rows) else np.zeros(1, PETSc.IntType), rows[starts[:-1]]

    def fill(values: np.ndarray) -> None:
        matrix.zeroEntries()
        matrix.setValuesIJV(starts, columns, values, addv=True, rowmap=rows)
        matrix.assemble()

    matrix.setUp()
    fill(np.zeros(len(columns)))
    return fill


def block_solver(ksp: PETSc.KSP, transposed: bool) -> Callable[[PETSc.Mat, PETSc.Mat], None] | None:
    """Return the method that solves for a dense block of loads, if this petsc4py has it."""
    return getattr(ksp, "matSolveTranspose" if transposed else "matSolve", None)


ENTITY_MAPS = (
    "entity_maps=[entity_map]"
    if DOLFINX_VERSION >= (0, 10)
    else "entity_maps={submesh: its cell for each entity of the integral's mesh}"
)
"""How the user passes an entity map."""


def joined_entity_maps(given: Iterable[Any]) -> list[Any]:
    """Check the `entity_maps` of some solves, and list them all; for 0.9, as pairs of a dict."""
    listed: list[Any] = []
    for maps in (maps for maps in given if maps is not None):
        if DOLFINX_VERSION < (0, 10):
            sound = isinstance(maps, Mapping)
            listed += maps.items() if sound else ()
            hint = " DOLFINx takes a list of them from version 0.10 on."
        else:
            maps, hint = [maps] if isinstance(maps, mesh.EntityMap) else maps, ""
            sound = isinstance(maps, Sequence) and all(isinstance(m, mesh.EntityMap) for m in maps)
            listed += maps if sound else ()
        if not sound:
            raise TypeError(f"With this DOLFINx, pass the maps as {ENTITY_MAPS}.{hint}")
    return listed


def _entity_map(maps: list[Any], msh: mesh.Mesh, other: mesh.Mesh) -> Any:
    """Return the entry that links two meshes, or None."""
    if DOLFINX_VERSION < (0, 10):
        own = (
            pair for pair in maps if getattr(pair[0], "_cpp_object", pair[0]) is other._cpp_object
        )
        return next(own, None)
    ends = msh._cpp_object.topology, other._cpp_object.topology
    for entry in maps:
        linked = entry._cpp_object.topology, entry._cpp_object.sub_topology
        if set(map(id, linked)) == set(map(id, ends)):
            return entry
    return None


def entity_map(
    maps: list[Any], msh: mesh.Mesh, other: mesh.Mesh
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return the function from a mesh's entities to another's cells, or to -1; None if unknown."""
    if (entry := _entity_map(maps, msh, other)) is None:
        return None
    if DOLFINX_VERSION < (0, 10):
        return lambda entities: np.maximum(np.asarray(entry[1])[entities], -1)
    inverse = entry._cpp_object.sub_topology is other._cpp_object.topology
    return lambda entities: entry.sub_topology_to_topology(entities.astype(np.int32), inverse)


def entity_maps_to(maps: list[Any], msh: mesh.Mesh, others: list[mesh.Mesh]) -> Any:
    """Return the argument of `fem.form` for an integral of functions on other meshes."""
    entries = [_entity_map(maps, msh, other) for other in others]
    if DOLFINX_VERSION >= (0, 10):
        return entries
    pairs = zip(others, entries, strict=True)
    return {other: np.asarray(entry[1], dtype=np.int32) for other, entry in pairs}


def require_real_unknowns() -> None:
    """Refuse an unknown with one value for the whole mesh, where DOLFINx has no such space."""
    if DOLFINX_VERSION < (0, 11):
        raise ValueError("An unknown on a real element needs DOLFINx 0.11 or newer. Upgrade.")
