"""The meshes of a problem, and the maps between them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_tdbcur.fem import compat


def mesh_of(domain: ufl.Mesh) -> mesh.Mesh:
    """Return the mesh behind a UFL domain."""
    return mesh.Mesh(domain.ufl_cargo(), domain)


def spaces_in(item: ufl.Form | ufl.core.expr.Expr) -> list[fem.FunctionSpace]:
    """Return the spaces of the functions, test and trial functions in a form or an expression."""
    found = ufl.algorithms.extract_type(item, ufl.classes.FormArgument)
    spaces = (terminal.ufl_function_space() for terminal in found)
    return [V for V in spaces if isinstance(V, fem.FunctionSpace)]


def on_mesh(expression: ufl.core.expr.Expr, msh: mesh.Mesh) -> ufl.core.expr.Expr:
    """Return an expression with the position on one mesh in place of that on any other."""
    positions = ufl.algorithms.extract_type(expression, ufl.SpatialCoordinate)
    return ufl.replace(expression, dict.fromkeys(positions, ufl.SpatialCoordinate(msh)))


def by_mesh(form: ufl.Form) -> list[ufl.Form]:
    """Split a form by the mesh of its integrals. DOLFINx compiles one at a time."""
    groups: dict[ufl.Mesh, list[ufl.Integral]] = {}
    for integral in form.integrals():
        groups.setdefault(integral.ufl_domain(), []).append(integral)
    return [form] if len(groups) == 1 else [ufl.Form(integrals) for integrals in groups.values()]


class Meshes:
    """Leads from the entities of an integral to the cells of a function on another mesh.

    Args:
        maps: The user's `entity_maps`, of each solve that has some.
        domains: Those of the unknowns, and then those of the integrals.

    Attributes:
        domains: Likewise, each once. Files know a mesh by its place there.
    """

    def __init__(self, maps: Iterable[Any] = (), domains: Iterable[ufl.Mesh] = ()) -> None:
        self._maps = compat.joined_entity_maps(maps)
        self.domains = list(dict.fromkeys(domains))

    def require(self, msh: mesh.Mesh, spaces: Iterable[fem.FunctionSpace], name: str) -> None:
        """Refuse functions that an integral over a mesh cannot reach."""
        for other in _others(msh, spaces):
            if msh.topology.dim - other.topology.dim not in (0, 1):
                raise ValueError(
                    f"{name} has an integral over a mesh of dimension {msh.topology.dim}, of a "
                    f"function on one of dimension {other.topology.dim}. Integrate over the "
                    "parent mesh: by dx for a submesh of cells, and by ds or dS for one of facets."
                )
            if compat.entity_map(self._maps, msh, other) is None:
                raise ValueError(
                    f"{name} involves more than one mesh, and no entity map leads from that of "
                    "its integral to that of a function. For a submesh, pass the map that "
                    f"create_submesh gave, as {compat.ENTITY_MAPS}; between two submeshes, "
                    "integrate over their parent. Interpolate any other mesh's data first."
                )

    def for_dolfinx(self, form: ufl.Form) -> Any:
        """Return the `entity_maps` with which DOLFINx compiles a form on one mesh, or None."""
        msh = mesh_of(form.ufl_domains()[0])
        others = _others(msh, spaces_in(form))
        if any(other.topology.dim < msh.topology.dim for other in others):
            msh.topology.create_connectivity(msh.topology.dim, msh.topology.dim - 1)
        return compat.entity_maps_to(self._maps, msh, others) if others else None

    def cells(
        self, msh: mesh.Mesh, other: mesh.Mesh, cells: np.ndarray, facets: np.ndarray
    ) -> np.ndarray:
        """Return the cells of another mesh at some of a mesh, or -1 where it has none.

        Args:
            msh: The mesh of the integral.
            other: That of a function.
            cells: The cells.
            facets: The facet of each, by its number in the cell; -1 for the cell itself.
        """
        if other.ufl_domain() == msh.ufl_domain():
            return cells
        dim, follow = msh.topology.dim, compat.entity_map(self._maps, msh, other)
        assert follow is not None
        if other.topology.dim == dim:
            return follow(cells)
        msh.topology.create_connectivity(dim, dim - 1)
        links = msh.topology.connectivity(dim, dim - 1)
        entities = links.array[links.offsets[cells] + np.maximum(facets, 0)]
        return np.where(facets >= 0, follow(entities), -1)


def _others(msh: mesh.Mesh, spaces: Iterable[fem.FunctionSpace]) -> list[mesh.Mesh]:
    found = {V.mesh.ufl_domain(): V.mesh for V in spaces}
    return [other for domain, other in found.items() if domain != msh.ufl_domain()]
