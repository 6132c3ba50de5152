"""Gives all integrals of a kind their tags, so that DOLFINx loses none of them."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem import compat, quadrature_fields
from dolfinx_tdbcur.lowrank.layout import together, total

_ENTITIES = {
    "cell": ("dx", "cell"),
    "exterior_facet": ("ds", "facet on the boundary"),
    "interior_facet": ("dS", "interior facet"),
    "vertex": ("dP", "vertex"),
    "ridge": ("dr", "ridge"),
}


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
    quadrature_fields.check(form, msh, name)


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


def warn_of_empty_tags(form: ufl.Form, msh: mesh.Mesh, name: str) -> None:
    """Warn of the integrals, from `with_common_tags`, that are empty on all ranks. Collective."""
    tagged = {
        (integral.integral_type(), integral.subdomain_id()): integral.subdomain_data()
        for integral in form.integrals()
        if not isinstance(integral.subdomain_id(), str)
    }
    if not tagged:
        return
    keys = sorted(tagged)
    counts = total(msh.comm, np.array([_covered(msh, *key, tagged[key]) for key in keys]))
    with together(msh.comm):
        for (kind, tag), count in zip(keys, counts, strict=True):
            if not count and msh.comm.rank == 0:
                measure, entity = _ENTITIES[kind]
                hint = " ds is for the boundary, and dS for the interior." * ("facet" in kind)
                warnings.warn(
                    f"{name} has an integral over {measure}({tag}), but no {entity} has the tag "
                    f"{tag}, so it is zero. Check the number, and that what you located lies on "
                    f"the mesh.{hint}",
                    stacklevel=caller_level(),
                )


def _covered(msh: mesh.Mesh, kind: str, tag: int, tags: Any) -> int:
    """Return a number that is zero if this rank integrates over nothing with a tag."""
    if isinstance(tags, list):
        return sum(np.size(entities) for k, entities in tags if k == tag)
    topology, entities = msh.topology, tags.find(tag)
    topology.create_connectivity(tags.dim, topology.dim)
    entities = entities[entities < topology.index_map(tags.dim).size_local]
    if "facet" not in kind:
        return len(entities)
    outside = np.isin(entities, mesh.exterior_facet_indices(topology))
    return int(np.sum(outside if kind == "exterior_facet" else ~outside))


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
