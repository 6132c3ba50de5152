"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that the package meets."""

from __future__ import annotations

from collections.abc import Callable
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
    matrix: PETSc.Mat, starts: np.ndarray, columns: np.ndarray, labels: np.ndarray
) -> Callable[[np.ndarray], None]:
    """Return the function that overwrites a matrix with the sum of the ranks' local CSR values."""
    if hasattr(matrix, "setValuesCOO"):  # Ten times faster, but absent from DOLFINx 0.9's petsc4py.
        pairs = np.repeat(labels, np.diff(starts)), labels[columns]
        matrix.setPreallocationCOO(*(indices.astype(PETSc.IntType) for indices in pairs))
        return lambda values: matrix.setValuesCOO(values, PETSc.InsertMode.INSERT_VALUES)
    pattern = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType)

    def fill(values: np.ndarray) -> None:
        matrix.zeroEntries()
        matrix.setValuesLocalCSR(*pattern, values, addv=True)
        matrix.assemble()

    return fill


def block_solver(ksp: PETSc.KSP, transposed: bool) -> Callable[[PETSc.Mat, PETSc.Mat], None] | None:
    """Return the method that solves for a dense block of loads, if this petsc4py has it."""
    return getattr(ksp, "matSolveTranspose" if transposed else "matSolve", None)
