"""Compiled forms and expressions, as kernels with the entities that they run on."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.forms.submeshes import Meshes, mesh_of, on_mesh
from dolfinx_tdbcur.fem.kernels import jit, native, work
from dolfinx_tdbcur.fem.kernels.integrands import in_reals, settled
from dolfinx_tdbcur.fem.kernels.native import Kernel
from dolfinx_tdbcur.fem.kernels.vectorise import (
    UnknownCodeError,
    kernel_bodies,
    lines_of,
    vectorise,
)
from dolfinx_tdbcur.lowrank.layout import together

INTEGRAL_KINDS = ("cell", "exterior_facet", "interior_facet", "vertex", "ridge")  # In UFCx's order.


@dataclass(frozen=True)
class Entities:
    """Cells, facets or vertices, each seen from one cell or, an interior facet, from two.

    Attributes:
        cells: (entities, sides).
        facets: (entities, 2), the entity's number within each cell.
        reflections: (entities, 2), its quadrature permutation there.
        on_facets: They are facets.
    """

    cells: np.ndarray
    facets: np.ndarray
    reflections: np.ndarray
    on_facets: bool = False

    @classmethod
    def of_cells(cls, cells: np.ndarray) -> Entities:
        """Return whole cells."""
        zeros = np.zeros((len(cells), 2), dtype=np.uint8)
        return cls(cells.reshape(-1, 1), zeros, zeros)

    def __getitem__(self, index: np.ndarray) -> Entities:
        parts = self.cells[index], self.facets[index], self.reflections[index]
        return Entities(*parts, self.on_facets)


@dataclass(frozen=True)
class Program:
    """Kernels that share their inputs."""

    mesh: mesh.Mesh
    kernels: list[Kernel]
    coefficients: list[fem.Function]
    constants: list[fem.Constant]
    module: Any  # Keeps the stock kernels loaded.
    meshes: Meshes = field(default_factory=Meshes)

    @property
    def inputs(self) -> int:
        """The number of coefficients' values that the kernels read on a cell."""
        return sum(f.function_space.element.space_dimension for f in self.coefficients)


def _agrees(kernel: Kernel, program: Program, sides: int, outputs: int) -> bool:
    """Compare the rewritings of a kernel with the stock one, on made-up data.

    Those reach few branches and no ties. The rewriting must get these right by construction.
    """
    random, lanes = np.random.default_rng(0), native.LANES
    nodes = sides * compat.geometry_dofmap(program.mesh).shape[1]
    inputs = sides * program.inputs
    count = sum(np.size(constant.value) for constant in program.constants)
    values, constants = (random.uniform(0, 1, (n, 2 * lanes)) for n in (lanes * inputs, count))
    values[:, lanes:] -= 0.5
    facets = np.tile([0, 1], (lanes, 1))
    geometry = (random.uniform(0, 1, (lanes, 3 * nodes)), facets, 0 * facets)
    gather, scatter = (np.arange(lanes * n).reshape(lanes, n) for n in (inputs, outputs))

    def results(kernel: Kernel) -> np.ndarray:
        jobs = [native.Job(kernel, geometry, np.zeros(inputs), gather, scatter)]
        one = native.OneSample(jobs, [values[:, 0].copy()], constants[:, 0].copy(), scatter.size)
        many = native.assemble(jobs, [values], constants, scatter.size)
        return np.column_stack([one(), many]).reshape(lanes, outputs, -1)

    ours, stock = results(kernel), results(Kernel(kernel.stock))
    finite = np.isfinite(stock)
    margin = 1e-7 * np.where(finite, np.abs(stock), 0).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return bool(np.where(finite, np.abs(ours - stock) <= margin, ~np.isfinite(ours)).all())


def _listed(source: str) -> list[str]:
    """Return the names of a form's integrals in UFCx's order; none for an expression."""
    listing = re.search(r"form_integrals_form_\w+\[\d+\] = \{(.*?)\}", source, re.DOTALL)
    return re.findall(r"&(\w+)", listing.group(1)) if listing else []


def _stock_work(program: Program, count: int) -> list[float]:
    """Return the arithmetic of FFCx's own kernels, or zeros if their source cannot be read."""
    with contextlib.suppress(OSError, KeyError):
        source = jit.generated_source(program.module)
        bodies = kernel_bodies(source)
        found = [work.arithmetic(lines_of(bodies[name])) for name in _listed(source) or bodies]
        if len(found) == count:
            return found
    return [0.0] * count


@functools.lru_cache(maxsize=256)
def _vectorised(source: str, unknown: int | None) -> list[Kernel]:
    """Return the rewritings of each kernel of a module, in UFCx's order."""
    bodies, listed = kernel_bodies(source), _listed(source)
    pieces = {
        name: vectorise(body, name, cells=bool(listed), unknown=unknown)
        for name, body in bodies.items()
    }
    library = jit.compile_library("".join(piece.code for piece in pieces.values()))

    def kernel(name: str) -> Kernel:
        piece = pieces[name]
        prepare, vector, cells = (
            ctypes.cast(getattr(library, f"{kind}_{name}", 0), ctypes.c_void_p).value or 0
            for kind in ("prepare", "vector", "cells")
        )
        facts = piece.tape, piece.notes, piece.reads_coordinates, piece.work
        return Kernel(0, prepare, vector, cells, *facts)

    return [kernel(name) for name in listed or bodies]


def _add_kernels(
    program: Program, ufcx: list[Any], shapes: list[tuple[int, int]], unknown: int | None = None
) -> None:
    """Fill in the kernels: vectorised if that works, else the stock ones.

    The compiler may fail, or the warning be an error, on one rank alone.

    Args:
        program: The program to fill.
        ufcx: The UFCx integrals or expression.
        shapes: The sides of an entity, and the size of the element tensor, for each.
        unknown: See `vectorise`.
    """
    cast = program.module.ffi.cast
    stock = [int(cast("uintptr_t", item.tabulate_tensor_float64)) for item in ufcx]
    native.library()
    try:
        rewritten = _vectorised(jit.generated_source(program.module), unknown)
        kernels = [replace(k, stock=address) for address, k in zip(stock, rewritten, strict=True)]
        if not all(_agrees(k, program, *shape) for k, shape in zip(kernels, shapes, strict=True)):
            raise UnknownCodeError("its values differ from FFCx's")
    except (UnknownCodeError, jit.CompileError, OSError, ValueError, KeyError) as error:
        warnings.warn(
            f"A kernel could not be vectorised across samples ({str(error)[:300]}). FFCx's "
            "own is used instead: the result is the same, but slower.",
            RuntimeWarning,
            stacklevel=2,
        )
        counts = _stock_work(program, len(stock))
        kernels = [Kernel(address, work=n) for address, n in zip(stock, counts, strict=True)]
    program.kernels.extend(kernels)


def _facet_entities(msh: mesh.Mesh, pairs: np.ndarray, sides: int, permute: bool) -> Entities:
    cells, local = pairs.reshape(-1, sides, 2).transpose(2, 0, 1)
    facets, reflections = np.zeros((2, len(cells), 2), dtype=np.uint8)
    facets[:, :sides] = local
    if permute:
        msh.topology.create_entity_permutations()
        per_cell = len(basix.topology(msh.basix_cell())[-2])
        reflections[:, :sides] = msh.topology.get_facet_permutations()[cells * per_cell + local]
    return Entities(cells, facets, reflections)


def integrals_of(form: ufl.Form, compiled: fem.Form) -> Iterator[tuple[str, int, Any, np.ndarray]]:
    """Yield each kernel's kind, subdomain (-1 for all), UFCx integral and DOLFINx's entities."""
    ufcx = compiled.ufcx_form
    for number, kind in enumerate(INTEGRAL_KINDS):
        if given := form.integrals_by_type(kind):  # An older UFCx has no offsets for some kinds.
            span = range(ufcx.form_integral_offsets[number], ufcx.form_integral_offsets[number + 1])
            ids = [ufcx.form_integral_ids[i] for i in span]
            found = compat.integration_entities(compiled, kind, ids, given[0].subdomain_data())
            for i, k, entities in zip(span, ids, found, strict=True):
                yield kind, k, ufcx.form_integrals[i], entities


def form_program(
    form: ufl.Form,
    compiled: fem.Form,
    meshes: Meshes,
    unknown: fem.Function | None = None,
) -> tuple[Program, list[Entities]]:
    """Return the kernels of a form's integrals, and the entities of each on this rank.

    A form that is assembled over and over is faster if it names the `unknown`, the function that
    then changes.
    """
    form = settled(form)  # It may read fewer inputs.
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    msh, ufcx = mesh_of(form.ufl_domains()[0]), compiled.ufcx_form
    positions = [ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients)]
    coefficients = [form.coefficients()[i] for i in positions]
    program = Program(msh, [], coefficients, list(form.constants()), compiled.module, meshes)
    integrals, domains, shapes = [], [], []
    for kind, _, integral, found in integrals_of(form, compiled):
        sides = 2 if kind == "interior_facet" else 1
        integrals.append(integral)
        shapes.append((sides, math.prod(sides * V.element.space_dimension for V in spaces)))
        if kind == "cell":
            domains.append(Entities.of_cells(found))
        else:
            permute = kind.endswith("facet") and compiled._cpp_object.needs_facet_permutations
            entities = _facet_entities(msh, found, sides, permute)
            domains.append(replace(entities, on_facets=kind.endswith("facet")))
    number = next((k for k, f in enumerate(coefficients) if f is unknown), len(coefficients))
    with together(msh.comm):
        _add_kernels(program, integrals, shapes, None if unknown is None else number)
    return program, domains


def expression_program(msh: mesh.Mesh, expression: Any, points: np.ndarray) -> Program:
    """Return the kernel that evaluates a vector expression at reference points of a cell."""
    expression = in_reals(expression)  # It may read fewer inputs.
    # FFCx takes the expression of one mesh, and a constant may have been made on another.
    constants, domain = ufl.algorithms.analysis.extract_constants(expression), msh.ufl_domain()
    twins = {constant: ufl.Constant(domain, constant.ufl_shape) for constant in constants}
    expression = ufl.replace(on_mesh(expression, msh), twins)
    ufcx, module = jit.compile_expression(msh.comm, expression, points)
    functions = ufl.algorithms.extract_coefficients(expression)
    used = [functions[ufcx.original_coefficient_positions[i]] for i in range(ufcx.num_coefficients)]
    program = Program(msh, [], used, constants, module)
    with together(msh.comm):
        _add_kernels(program, [ufcx], [(1, len(points) * expression.ufl_shape[0])])
    return program
