"""Gives all integrals of a kind their tags, so that DOLFINx loses none of them."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_arguments, extract_coefficients, extract_type

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.forms import quadrature_fields
from dolfinx_tdbcur.fem.forms.submeshes import Meshes, by_mesh, mesh_of
from dolfinx_tdbcur.lowrank.layout import together, total

_ENTITIES = {
    "cell": ("dx", "cell"),
    "exterior_facet": ("ds", "facet on the boundary"),
    "interior_facet": ("dS", "interior facet"),
    "vertex": ("dP", "vertex"),
    "ridge": ("dr", "ridge"),
}


def check_kinds(form: ufl.Form, name: str, allowed: Collection[str]) -> None:
    """Refuse the kinds of integral that are not allowed, or that DOLFINx lacks on this mesh."""
    kinds = {integral.integral_type() for integral in form.integrals()}
    if others := kinds - set(allowed):
        raise ValueError(
            f"{name} has integrals of the type {sorted(others)}. Use dx, ds, dS or dP: spread a "
            "line source over the cells around it."
        )
    if "vertex" in kinds:
        compat.require_vertex_integrals()
    on_facets = {i.ufl_domain() for i in form.integrals() if "facet" in i.integral_type()}
    if any(mesh_of(domain).topology.cell_name() in ("prism", "pyramid") for domain in on_facets):
        raise ValueError(
            "Facet integrals on prisms and pyramids are not supported. Use tetrahedra."
        )
    quadrature_fields.check(form, name)


def _subdomains(integral: ufl.Integral) -> tuple[Any, ...]:
    ids = integral.subdomain_id()
    return ids if isinstance(ids, tuple) else (ids,)


def _tags_of(integrals: list[ufl.Integral], others: list[ufl.Integral], kind: str) -> Any:
    """Return the one set of tags that integrals of a kind use, if need be those of `others`."""
    tagged = [i for i in integrals if _subdomains(i)[0] not in ("everywhere", "otherwise")]
    if not tagged:
        return None
    for candidates in (tagged, integrals, others):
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


def check_entities(form: ufl.Form, meshes: Meshes, name: str) -> None:
    """Check that the meshes have what a form from `with_common_tags` integrates. Collective."""
    for part in by_mesh(form):
        msh = mesh_of(part.ufl_domains()[0])
        if part.integrals_by_type("interior_facet"):
            require_ghost_cells(msh)
        _warn_of_empty_tags(part, msh, name)
        for integral in part.integrals():
            _check_cover(integral, msh, meshes, name)


def _entities(integral: ufl.Integral, msh: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's cells (entities, sides) of an integral, and its facets in those or -1."""
    kind, tag, topology = integral.integral_type(), integral.subdomain_id(), msh.topology
    tags, dim = integral.subdomain_data(), topology.dim - (kind != "cell")
    if isinstance(tags, list) and not isinstance(tag, str):
        found = np.concatenate([np.ravel(own) for k, own in tags if k == tag]).astype(np.int32)
    else:
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        found = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        found = found if isinstance(tag, str) else np.intersect1d(found, tags.find(tag))
        if kind != "cell":
            outside = np.isin(found, mesh.exterior_facet_indices(topology))
            found = compat.facet_entities(topology, kind, found[outside == ("exterior" in kind)])
    if kind == "cell":
        return found[:, None], np.full((len(found), 1), -1)
    cells, facets = found.reshape(-1, 1 + (kind == "interior_facet"), 2).transpose(2, 0, 1)
    return cells, facets


def _sides(integrand: ufl.core.expr.Expr) -> dict[Any, set[int]]:
    """Return the sides of an interior facet on which an integrand reads each function."""
    sides: dict[Any, set[int]] = {}
    for restricted in extract_type(integrand, ufl.classes.Restricted):
        for function in extract_type(restricted, ufl.classes.FormArgument):
            sides.setdefault(function, set()).add("+-".index(restricted.side()))
    return sides


def _check_cover(integral: ufl.Integral, msh: mesh.Mesh, meshes: Meshes, name: str) -> None:
    """Object to an integral that reads a function where its submesh has no cell. Collective."""
    kind, integrand = integral.integral_type(), integral.integrand()
    functions = [
        f
        for f in (*extract_arguments(integrand), *extract_coefficients(integrand))
        if isinstance(V := f.ufl_function_space(), fem.FunctionSpace)
        and V.ufl_domain() != msh.ufl_domain()
    ]
    if not functions or not (kind == "cell" or "facet" in kind):
        return
    (cells, facets), sides, counts = _entities(integral, msh), _sides(integrand), []
    for f in functions:
        own = sorted(sides.get(f, {0}) if cells.shape[1] > 1 else {0})
        places = cells[:, own].ravel(), facets[:, own].ravel()
        there = meshes.cells(msh, f.ufl_function_space().mesh, *places).reshape(-1, len(own))
        counts.append(np.count_nonzero((there < 0).all(axis=1)))
    lacking = total(msh.comm, np.array(counts))
    with together(msh.comm):
        for f, count in zip(functions, lacking, strict=True):
            tag, measure = integral.subdomain_id(), _ENTITIES[kind][0]
            text = (
                f"{name} has an integral over {measure}{f'({tag})' * (not isinstance(tag, str))}, "
                f"but the submesh of {f if isinstance(f, fem.Function) else 'its test function'} "
                f"lacks {count} of its entities. Integrate over a tag of the submesh's own."
                + ' On an interface, order the cells so that "+" is in one submesh throughout.'
                * (kind == "interior_facet")
            )
            if count and isinstance(f, ufl.Argument):
                raise ValueError(text)
            if count and msh.comm.rank == 0:
                warnings.warn(f"{text} It counts as zero there.", stacklevel=caller_level())


def _warn_of_empty_tags(form: ufl.Form, msh: mesh.Mesh, name: str) -> None:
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


def with_common_tags(forms: Sequence[ufl.Form], others: Sequence[ufl.Form] = ()) -> list[ufl.Form]:
    """Check the measures of forms, and return equal forms with one subdomain to an integral.

    DOLFINx reads the tags from the first integral of a kind alone. If that has none, as in
    `f * ufl.ds(1) + g * ds(2)`, it drops the others without a word. Where the forms have no tags,
    those of `others` serve.
    """
    own, lent = _by_kind(forms), _by_kind(others)
    tags = {key: _tags_of(integrals, lent.get(key, []), key[0]) for key, integrals in own.items()}

    def parts(integral: ufl.Integral) -> list[ufl.Integral]:
        kind, metadata = integral.integral_type(), integral.metadata()
        common = integral.integrand(), kind, integral.ufl_domain()
        return [
            ufl.Integral(*common, k, compat.metadata_for(k, metadata), tags[common[1:]])
            for k in _subdomains(integral)
        ]

    return [ufl.Form([part for i in form.integrals() for part in parts(i)]) for form in forms]


def _by_kind(forms: Sequence[ufl.Form]) -> dict[tuple[str, ufl.Mesh], list[ufl.Integral]]:
    groups: dict[tuple[str, ufl.Mesh], list[ufl.Integral]] = {}
    for integral in (integral for form in forms for integral in form.integrals()):
        groups.setdefault((integral.integral_type(), integral.ufl_domain()), []).append(integral)
    return groups
