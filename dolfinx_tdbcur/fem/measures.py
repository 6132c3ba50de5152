"""Gives all integrals of a kind their tags, so that DOLFINx loses none of them."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_tdbcur.fem import compat


def check_kinds(form: ufl.Form, msh: mesh.Mesh, name: str, allowed: Collection[str]) -> None:
    """Refuse the kinds of integral that are not allowed, or that DOLFINx lacks on this mesh."""
    kinds = {integral.integral_type() for integral in form.integrals()}
    if others := kinds - set(allowed):
        raise ValueError(
            f"{name} has integrals of the type {sorted(others)}. Use dx, ds, dS or dP: spread a "
            "line source over the cells around it."
        )
    if "vertex" in kinds:
        compat.require_vertex_integrals()
    if any("facet" in kind for kind in kinds) and msh.topology.cell_name() in ("prism", "pyramid"):
        raise ValueError(
            "Facet integrals on prisms and pyramids are not supported. Use tetrahedra."
        )


def _subdomains(integral: ufl.Integral) -> tuple[Any, ...]:
    ids = integral.subdomain_id()
    return ids if isinstance(ids, tuple) else (ids,)


def _tags_of(integrals: list[ufl.Integral], kind: str) -> Any:
    """Return the one set of tags that integrals of a kind use, or None if they use none."""
    tagged = [i for i in integrals if _subdomains(i)[0] not in ("everywhere", "otherwise")]
    if not tagged:
        return None
    for candidates in (tagged, integrals):
        found = {id(data): data for i in candidates if (data := i.subdomain_data()) is not None}
        if found:
            break
    if not found:
        raise ValueError(
            f"One of the {kind} integrals is on the subdomain {_subdomains(tagged[0])[0]}, but "
            "none has tags, so it would be zero. Make a ufl.Measure(..., subdomain_data=tags), "
            "and use it in place of ufl.dx, ufl.ds, ufl.dS or ufl.dP."
        )
    if len(found) > 1:
        raise ValueError(
            f"The {kind} integrals on subdomains must share one set of tags. Make one "
            "ufl.Measure(..., subdomain_data=tags), and use it for all of them."
        )
    (tags,) = found.values()
    dim = tagged[0].ufl_domain().ufl_cargo().topology.dim
    needed = {"cell": dim, "ridge": dim - 2, "vertex": 0}.get(kind, dim - 1)
    if getattr(tags, "dim", needed) != needed:
        raise ValueError(
            f"The {kind} integrals have tags of dimension {tags.dim}, but need {needed}. Give the "
            "cell tags to dx, the facet tags to ds and dS, and the vertex tags to dP."
        )
    if isinstance(tags, list):  # DOLFINx leaves out an integral that the list lacks,
        missing = {k for i in tagged for k in _subdomains(i)} - {k for k, _ in tags}
        listed = tags + [(k, np.zeros(0, dtype=np.int32)) for k in missing]
        return sorted(listed, key=lambda pair: pair[0])  # or has out of order.
    return tags


def require_ghost_cells(msh: mesh.Mesh) -> None:
    """Refuse a partition on which dS would miss the facets between ranks. Collective."""
    if msh.comm.size == 1:
        return
    topology, dim = msh.topology, msh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    sides = np.diff(topology.connectivity(dim - 1, dim).offsets)
    if msh.comm.allreduce(bool((sides[topology.interprocess_facets()] < 2).any()), MPI.LOR):
        raise ValueError(
            "The form has dS terms, but the mesh has no ghost cells, so facets between ranks "
            "would be lost. Create it with ghost_mode=mesh.GhostMode.shared_facet."
        )


def with_common_tags(forms: list[ufl.Form]) -> list[ufl.Form]:
    """Check the measures of forms, and return equal forms with one subdomain to an integral.

    DOLFINx reads the tags from the first integral of a kind alone. If that has none, as in
    `f * ufl.ds(1) + g * ds(2)`, it drops the others without a word.
    """
    by_kind: dict[str, list[ufl.Integral]] = {}
    for form in forms:
        for integral in form.integrals():
            by_kind.setdefault(integral.integral_type(), []).append(integral)
    tags = {kind: _tags_of(integrals, kind) for kind, integrals in by_kind.items()}

    def parts(integral: ufl.Integral) -> list[ufl.Integral]:
        kind, metadata = integral.integral_type(), integral.metadata()
        common = integral.integrand(), kind, integral.ufl_domain()
        return [
            ufl.Integral(*common, k, compat.metadata_for(k, metadata), tags[kind])
            for k in _subdomains(integral)
        ]

    return [ufl.Form([part for i in form.integrals() for part in parts(i)]) for form in forms]
