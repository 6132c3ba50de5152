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


def integration_entities(form: fem.Form, kind: str, ids: list[int]) -> list[np.ndarray]:
    """Return the entities of each integral of one kind, given their subdomain ids in order."""
    keys: Any = range(len(ids))
    if DOLFINX_VERSION < (0, 10):
        if len(set(ids)) < len(ids):
            raise ValueError(
                "DOLFINx 0.9 assembles only one of several integrals that share a subdomain id "
                "with different lists of ids. Write each measure with one id, as in "
                "f * dx(1) + f * dx(2) with equal quadrature, or use DOLFINx 0.10 or newer."
            )
        keys = ids
    return [np.array(form._cpp_object.domains(getattr(fem.IntegralType, kind), k)) for k in keys]
