"""Compiled forms and expressions, as kernels with the entities that they run on."""

from __future__ import annotations

import ctypes
import functools
import re
import warnings
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_tdbcur.fem import compat, jit, native
from dolfinx_tdbcur.fem.native import Kernel
from dolfinx_tdbcur.fem.vectorise import UnknownCodeError, kernel_bodies, vectorise

INTEGRAL_KINDS = ("cell", "exterior_facet", "interior_facet")  # In UFCx's order.


@dataclass(frozen=True)
class Entities:
    """Cells or facets, each seen from one cell or, an interior facet, from two.

    Attributes:
        cells: (entities, sides).
        facets: (entities, 2), the facet's number within each cell.
        reflections: (entities, 2), its quadrature permutation there.
    """

    cells: np.ndarray
    facets: np.ndarray
    reflections: np.ndarray

    @classmethod
    def of_cells(cls, cells: np.ndarray) -> Entities:
        """Return whole cells."""
        zeros = np.zeros((len(cells), 2), dtype=np.uint8)
        return cls(cells.reshape(-1, 1), zeros, zeros)

    def __getitem__(self, index: np.ndarray) -> Entities:
        return Entities(self.cells[index], self.facets[index], self.reflections[index])


@dataclass(frozen=True)
class Program:
    """Kernels that share their inputs."""

    mesh: mesh.Mesh
    kernels: list[Kernel]
    coefficients: list[fem.Function]
    constants: list[fem.Constant]
    module: Any  # Keeps the stock kernels loaded.


def _agrees(kernel: Kernel, program: Program, sides: int, outputs: int) -> bool:
    """Compare a vectorised kernel with the stock one, on made-up data."""
    random = np.random.default_rng(0)
    nodes = sides * compat.geometry_dofmap(program.mesh).shape[1]
    inputs = sides * sum(f.function_space.element.space_dimension for f in program.coefficients)
    count = sum(np.size(constant.value) for constant in program.constants)
    values, constants = (random.uniform(0, 1, (n, 2 * native.LANES)) for n in (inputs, count))
    values[:, native.LANES :] -= 0.5
    geometry = (random.uniform(0, 1, (1, 3 * nodes)), np.array([[0, 1]]), np.zeros((1, 2)))
    maps = (np.zeros(inputs), np.arange(inputs)[None], np.arange(outputs)[None])
    ours, stock = (
        native.assemble([native.Job(k, geometry, *maps)], [values], constants, outputs)
        for k in (kernel, Kernel(kernel.stock))
    )
    finite = np.isfinite(stock)
    scale = np.where(finite, np.abs(stock), 0).max(axis=0)
    with np.errstate(invalid="ignore"):
        return bool(
            np.where(finite, np.abs(ours - stock) <= 1e-7 * scale, ~np.isfinite(ours)).all()
        )


@functools.lru_cache(maxsize=256)
def _vectorised(source: str) -> list[tuple[int, int, int]]:
    """Return (prepare, vector, tape) for each kernel of a module, in UFCx's order."""
    bodies = kernel_bodies(source)
    listing = re.search(r"form_integrals_form_\w+\[\d+\] = \{(.*?)\}", source, re.DOTALL)
    names = re.findall(r"&(\w+)", listing.group(1)) if listing else list(bodies)
    pieces = {name: vectorise(body, name) for name, body in bodies.items()}
    library = jit.compile_library("".join(code for code, _ in pieces.values()))

    def address(symbol: str) -> int:
        return ctypes.cast(getattr(library, symbol), ctypes.c_void_p).value or 0

    return [(address(f"prepare_{n}"), address(f"vector_{n}"), pieces[n][1]) for n in names]


def _add_kernels(program: Program, ufcx: list[Any], shapes: list[tuple[int, int]]) -> None:
    """Fill in the kernels: vectorised if that works, else the stock ones.

    Args:
        program: The program to fill.
        ufcx: The UFCx integrals or expression.
        shapes: The sides of an entity, and the size of the element tensor, for each.
    """
    cast = program.module.ffi.cast
    stock = [int(cast("uintptr_t", item.tabulate_tensor_float64)) for item in ufcx]
    native.library()
    try:
        halves = _vectorised(jit.generated_source(program.module))
        kernels = [Kernel(address, *half) for address, half in zip(stock, halves, strict=True)]
        if not all(_agrees(k, program, *shape) for k, shape in zip(kernels, shapes, strict=True)):
            raise UnknownCodeError("its values differ from FFCx's")
    except (UnknownCodeError, jit.CompileError, OSError, ValueError, KeyError) as error:
        if program.mesh.comm.rank == 0:
            warnings.warn(
                f"A kernel could not be vectorised across samples ({str(error)[:300]}). FFCx's "
                "own is used instead: the result is the same, but the rows are slower.",
                RuntimeWarning,
                stacklevel=2,
            )
        kernels = [Kernel(address) for address in stock]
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


def form_program(form: ufl.Form, compiled: fem.Form) -> tuple[Program, list[Entities]]:
    """Return the kernels of a form's integrals, and the entities of each on this rank."""
    space = form.arguments()[0].ufl_function_space()
    ufcx = compiled.ufcx_form
    positions = [ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients)]
    coefficients = [form.coefficients()[i] for i in positions]
    program = Program(space.mesh, [], coefficients, list(form.constants()), compiled.module)
    integrals, domains, shapes = [], [], []
    for number, kind in enumerate(INTEGRAL_KINDS):
        span = range(ufcx.form_integral_offsets[number], ufcx.form_integral_offsets[number + 1])
        ids = [ufcx.form_integral_ids[i] for i in span]
        sides = 2 if kind == "interior_facet" else 1
        for i, found in zip(span, compat.integration_entities(compiled, kind, ids), strict=True):
            integrals.append(ufcx.form_integrals[i])
            shapes.append((sides, (sides * space.element.space_dimension) ** compiled.rank))
            if kind == "cell":
                domains.append(Entities.of_cells(found))
            else:
                permute = compiled._cpp_object.needs_facet_permutations
                domains.append(_facet_entities(space.mesh, found, sides, permute))
    _add_kernels(program, integrals, shapes)
    return program, domains


def expression_program(msh: mesh.Mesh, expression: Any, points: np.ndarray) -> Program:
    """Return the kernel that evaluates a vector expression at reference points of a cell."""
    # FFCx versions disagree on how to number constants that differentiation removes.
    expression = ufl.algorithms.expand_derivatives(expression)
    ufcx, module = jit.compile_expression(msh.comm, expression, points)
    functions = ufl.algorithms.extract_coefficients(expression)
    used = [functions[ufcx.original_coefficient_positions[i]] for i in range(ufcx.num_coefficients)]
    program = Program(msh, [], used, ufl.algorithms.analysis.extract_constants(expression), module)
    _add_kernels(program, [ufcx], [(1, len(points) * expression.ufl_shape[0])])
    return program
