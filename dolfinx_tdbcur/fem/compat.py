"""Every difference between DOLFINx 0.9, 0.10 and 0.11 that the package meets."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem, mesh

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


def integration_entities(form: fem.Form, kind: str, ids: list[int]) -> list[np.ndarray]:
    """Return the entities of each integral of one kind, given their subdomain ids in order."""
    keys: Any = ids if DOLFINX_VERSION < (0, 10) else range(len(ids))
    return [np.array(form._cpp_object.domains(getattr(fem.IntegralType, kind), k)) for k in keys]
