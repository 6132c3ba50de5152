"""Functionals as JSON and arrays, in terms that depend on neither the process nor the partition.

An integrand is a list of nodes, each after its operands, and the last is the whole. A node is the
name of a UFL class, and then the numbers of its operands or, for a leaf, its value. Reading calls
only the constructors that are listed here.
"""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_tdbcur.fem.blocks import Blocks
from dolfinx_tdbcur.fem.data import Inputs, View, values_of, whole_of
from dolfinx_tdbcur.fem.forms import measures
from dolfinx_tdbcur.fem.forms.submeshes import mesh_of
from dolfinx_tdbcur.fem.kernels.integrands import settled
from dolfinx_tdbcur.fem.kernels.programs import integrals_of
from dolfinx_tdbcur.lowrank.layout import portion, total
from dolfinx_tdbcur.results.files import elements, storage
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.cell_order import CellOrder
from dolfinx_tdbcur.results.files.dof_order import DofOrder
from dolfinx_tdbcur.results.files.shares import Divided
from dolfinx_tdbcur.results.functional import Functional
from dolfinx_tdbcur.results.pointwise import Peak
from dolfinx_tdbcur.results.reading import Terminal

Node = list[Any]

FOLDER = "model/outputs/"
"""What stands before the name of each array in a file."""


def _by_name(*bases: type) -> dict[str, type]:
    return {c.__name__: c for c in classes.all_ufl_classes if issubclass(c, bases)}


# What is left of a form once `settled` has expanded its tensor algebra and its derivatives.
_OPERATORS = _by_name(
    classes.Sum, classes.Product, classes.Division, classes.Power, classes.Abs, classes.Conj,
    classes.Real, classes.Imag, classes.MathFunction, classes.Atan2, classes.BesselFunction,
    classes.MinValue, classes.MaxValue, classes.Condition, classes.Conditional, classes.Indexed,
    classes.IndexSum, classes.ComponentTensor, classes.ListTensor, classes.Grad, classes.Restricted,
)  # fmt: skip
_GEOMETRY = _by_name(classes.GeometricQuantity)
_COLUMNS = {"cell": 1, "interior_facet": 4}  # Of DOLFINx's entities; the other kinds have two.


def _quadrature(metadata: Mapping[str, Any]) -> Header:
    def numbers(values: Any) -> list[Any]:
        return np.asarray(values, dtype=float).tolist()

    types: dict[str, Callable[[Any], object]] = {
        "degree": int,
        "rule": str,
        "points": numbers,
        "weights": numbers,
    }
    keys = {f"quadrature_{name}": kind for name, kind in types.items()}
    return {key: kind(metadata[key]) for key, kind in keys.items() if key in metadata}


def _listed(inputs: Inputs) -> list[Terminal]:
    """Return the problem's inputs: first those that keep their place in any script."""
    time = [] if inputs.time is None else [inputs.time]
    return list(
        dict.fromkeys([*inputs.unknowns.functions, *inputs.users_random, *time, *inputs.copies])
    )


def _domains(blocks: Blocks, inputs: Inputs) -> list[ufl.Mesh]:
    """Return the problem's meshes, which a file knows by their place."""
    return inputs.unknowns.meshes.domains or [blocks.spaces[0].ufl_domain()]


def _kind_of(item: Terminal) -> list[int]:
    """Return the shape of a function or a constant, after the DOFs that it has in a cell."""
    dofs = item.function_space.element.space_dimension if isinstance(item, fem.Function) else 0
    return [int(length) for length in (dofs, *item.ufl_shape)]


def _part(whole: Any, path: list[int]) -> Any:
    """Return the part of a function on a subspace, given that one's numbers."""
    if not path:
        return whole
    return View(whole, functools.reduce(lambda V, i: V.sub(i), path, whole.function_space))


class Writer:
    """Describes functionals. Collective; errors come alike on every rank.

    Args:
        blocks: The unknowns' spaces.
        inputs: The problem's, which are stored by their place.
        values: For each other function and constant, its values at some times.

    Attributes:
        own: The description of those that the forms so far hold.
        arrays: The arrays that the descriptions name, by their names in a file.
    """

    def __init__(
        self, blocks: Blocks, inputs: Inputs, values: Mapping[Terminal, list[np.ndarray]]
    ) -> None:
        self._V, self._comm, self._values = blocks.spaces[0], blocks.comm, values
        self._domains = _domains(blocks, inputs)
        self._inputs = {item: number for number, item in enumerate(_listed(inputs))}
        self._staged: dict[Terminal, Node] = {
            **{function: ["known", *level] for function, level in inputs.known_functions().items()},
            **{constant: ["stage", *place] for constant, place in inputs.stage_constants().items()},
        }
        self._stored: dict[Terminal, int] = {}
        self.own: list[Header] = []
        self.arrays: dict[str, np.ndarray | Divided] = {}

    def add(self, array: np.ndarray | Divided) -> str:
        """Keep an array, and return its name."""
        name = f"output_forms/{len(self.arrays)}"
        self.arrays[FOLDER + name] = array
        return name

    def form(self, functional: Functional | Peak) -> Header:
        """Describe a functional, with the entities of its subdomains."""
        parts = [self._on_one_mesh(*pair, functional.owners) for pair in functional.parts]
        return parts[0] if len(parts) == 1 else {"parts": parts}

    def _number_of(self, domain: ufl.Mesh) -> int:
        if domain not in self._domains:
            raise ValueError(
                "it reads a mesh that the problem has neither an unknown nor an integral on. Write "
                "it over one of those."
            )
        return self._domains.index(domain)

    def _on_one_mesh(
        self, form: ufl.Form, compiled: fem.Form, owners: Mapping[Terminal, Terminal]
    ) -> Header:
        form, domain = settled(form), form.ufl_domains()[0]
        integrals = [
            [
                i.integral_type(),
                None if isinstance(i.subdomain_id(), str) else int(i.subdomain_id()),
                _quadrature(i.metadata()),
                self._nodes(i.integrand(), owners),
            ]
            for i in form.integrals()
        ]
        tagged = {(kind, k): found for kind, k, _, found in integrals_of(form, compiled)}
        numbers, subdomains = CellOrder(mesh_of(domain)).numbers, []
        for (kind, k), found in tagged.items():
            if k >= 0:
                table = found.reshape(-1, _COLUMNS.get(kind, 2)).astype(float)
                table[:, ::2] = numbers[table[:, ::2].astype(int)]
                shape = self._comm.allreduce(len(table)), table.shape[1]
                subdomains.append([kind, k, self.add(Divided(shape, [table]))])
        return {"integrals": integrals, "subdomains": subdomains, "mesh": self._number_of(domain)}

    def _nodes(self, integrand: classes.Expr, owners: Mapping[Terminal, Terminal]) -> list[Node]:
        numbers: dict[classes.Expr, int] = {}
        nodes: list[Node] = []
        for node in unique_post_traversal(integrand):
            name = node._ufl_class_.__name__
            if isinstance(node, classes.Variable):  # Only derivatives need its label.
                numbers[node] = numbers[node.ufl_operands[0]]
            elif not isinstance(node, classes.Label):
                numbers[node] = len(nodes)
                operands = [numbers[operand] for operand in node.ufl_operands]
                known = name in _OPERATORS or name in _GEOMETRY
                nodes.append([name, *operands] if known else self._leaf(node, owners))
        return nodes

    def _leaf(self, node: Any, owners: Mapping[Terminal, Terminal]) -> Node:
        if isinstance(node, classes.RealValue):
            return ["FloatValue", float(node)]
        if isinstance(node, classes.Zero):
            parts = node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions
            return ["Zero", *([int(n) for n in part] for part in parts)]
        if isinstance(node, classes.MultiIndex):  # A free index is its number, in a list.
            fixed = classes.FixedIndex
            return ["MultiIndex", *(int(i) if isinstance(i, fixed) else [i.count()] for i in node)]
        if isinstance(node, (classes.Identity, classes.PermutationSymbol)):
            return [node._ufl_class_.__name__, int(node.ufl_shape[0])]
        if not isinstance(node, (fem.Function, fem.Constant)):
            raise ValueError(f"it holds UFL's {type(node).__name__}. Write the form without that.")
        whole, is_function = whole_of(node), isinstance(node, fem.Function)
        path = [int(i) for i in node.function_space.component()] if is_function else []
        if whole in self._staged:
            return [*self._staged[whole], *path]
        if (owner := owners.get(whole, whole)) in self._inputs:
            return ["input", self._inputs[owner], _kind_of(owner), path]
        if path:
            raise ValueError(f"it holds the view {node}. Use collapse() on it, or ufl.split.")
        if node not in self._stored:
            self.own.append(self._by_value(node))
            self._stored[node] = len(self._stored)
        return ["own", self._stored[node]]

    def _by_value(self, item: Terminal) -> Header:
        """Describe data, with one row of values for each run of times at which they are equal."""
        values, comm = self._values[item], self._comm
        new = [k == 0 or not np.array_equal(row, values[k - 1]) for k, row in enumerate(values)]
        starts = total(comm, np.array(new, dtype=int)) > 0
        rows, header = [values[k] for k in np.flatnonzero(starts)], dict[str, Any]()
        if isinstance(item, fem.Constant):
            header["shape"], name = list(item.ufl_shape), self.add(np.array(rows))
        else:
            header["element"], order = self._space(item), DofOrder(item.function_space)
            header["mesh"] = self._number_of(item.function_space.ufl_domain())
            shares = [order.on_reference_cells(row[: order.owned]) for row in rows]
            name = self.add(Divided((len(rows), int(order.size)), shares))
        return {**header, "values": name, "rows": (starts.cumsum() - 1).tolist()}

    def _space(self, function: fem.Function) -> Node:
        element = function.ufl_element()
        if element == self._V.ufl_element() and function.function_space.mesh is self._V.mesh:
            return ["unknown"]
        with contextlib.suppress(RuntimeError, ValueError):
            node = elements.described(element)
            if elements.made(function.function_space.mesh.basix_cell(), *node) == element:
                return node
        raise ValueError(
            f"it holds {function}, on an element that Basix cannot make by name. Interpolate it "
            "into a Lagrange space."
        )


class Reader:
    """Makes forms from what a `Writer` gave. Collective.

    Attributes:
        own: The functions and constants that it made, with their values at each time.
    """

    def __init__(
        self, blocks: Blocks, inputs: Inputs, own: list[Header], file: storage.Reader
    ) -> None:
        V, self._inputs, self._file = blocks.spaces[0], _listed(inputs), file
        self._problem, self._meshes = inputs, list(map(mesh_of, _domains(blocks, inputs)))
        self._indices: dict[int, classes.Index] = collections.defaultdict(classes.Index)
        self.own: dict[Terminal, list[np.ndarray]] = {}
        for entry in own:
            if "shape" in entry:
                item = fem.Constant(V.mesh, np.zeros(entry["shape"]))
                rows = [*self.array(entry["values"])]
            else:
                item, rows = self._function(V, entry)
            self.own[item] = [rows[k] for k in entry["rows"]]
            values_of(item)[:] = rows[0]

    def array(self, name: str) -> np.ndarray:
        """Return a small array that the `Writer` was given."""
        return self._file.array(FOLDER + name)

    def _function(
        self, V: fem.FunctionSpace, entry: Header
    ) -> tuple[fem.Function, list[np.ndarray]]:
        name, msh = FOLDER + entry["values"], self._meshes[entry.get("mesh", 0)]
        if entry["element"] != ["unknown"]:
            V = fem.functionspace(msh, elements.made(msh.basix_cell(), *entry["element"]))
        function, order, rows = fem.Function(V), DofOrder(V), []
        count, size = self._file.header["arrays"][name]
        if size != order.size:
            raise ValueError(f"{name} has {size} DOFs, not {order.size}")
        for share in self._file.shares(name, len(order.orientations), count):
            function.x.array[: order.owned] = order.from_reference_cells(share)
            function.x.scatter_forward()
            rows.append(function.x.array.copy())
        return function, rows

    def form(self, header: Header) -> ufl.Form:
        """Return a functional. Each entity goes to the rank that owns its first cell."""
        integrals = [i for part in header.get("parts", [header]) for i in self._integrals(part)]
        return ufl.Form(integrals)

    def _integrals(self, header: Header) -> list[ufl.Integral]:
        self._mesh = msh = self._meshes[header.get("mesh", 0)]
        cells, tags = CellOrder(msh), collections.defaultdict(list)
        for kind, k, name in header["subdomains"]:
            if kind == "interior_facet":
                measures.require_ghost_cells(msh)
            count, width = self._file.header["arrays"][FOLDER + name]
            mine = portion(msh.comm, count)
            (share,) = self._file.shares(FOLDER + name, (mine.stop - mine.start) * width)
            table = share.astype(np.int64).reshape(-1, width)
            tags[kind].append((int(k), cells.own_entities(table).ravel()))
        integrals = []
        for kind, k, metadata, nodes in header["integrals"]:
            made: list[classes.Expr] = []
            for name, *parts in nodes:
                made.append(self._node(name, parts, made))
            where = "everywhere" if k is None else int(k)
            integrals.append(
                ufl.Integral(
                    made[-1], kind, msh.ufl_domain(), where, _quadrature(metadata), tags[kind]
                )
            )
        return integrals

    def _node(self, name: str, parts: Node, made: list[classes.Expr]) -> classes.Expr:
        if name in _OPERATORS:
            return _OPERATORS[name](*(made[number] for number in parts))
        if name in _GEOMETRY:
            return _GEOMETRY[name](self._mesh.ufl_domain())
        if name == "input":
            number, kind, path = parts
            if _kind_of(self._inputs[number]) != kind:
                raise ValueError(f"input {number} has another shape or element")
            return _part(self._inputs[number], path)
        if name == "known":
            slot, block, *path = (*parts, 0) if len(parts) == 1 else parts
            previous = self._problem.unknowns.previous.get(block) if slot == "0" else None
            whole = self._problem.past(str(slot), block) if previous is None else previous
            return _part(whole, path)
        if name == "stage":
            kind, k = parts
            if kind == "sigma":
                return self._problem.sigma
            return self._problem.single(k)[kind == "times"]
        if name == "own":
            return list(self.own)[parts[0]]
        if name == "MultiIndex":
            indices = [
                self._indices[i[0]] if isinstance(i, list) else classes.FixedIndex(i) for i in parts
            ]
            return classes.MultiIndex(tuple(indices))
        if name == "Zero":
            shape, free, lengths = parts
            pairs = sorted(
                (self._indices[i].count(), n) for i, n in zip(free, lengths, strict=True)
            )
            return classes.Zero(tuple(shape), *zip(*pairs, strict=True))
        if name == "FloatValue":
            return classes.FloatValue(float(parts[0]))
        tensors = {"Identity": classes.Identity, "PermutationSymbol": classes.PermutationSymbol}
        return tensors[name](int(parts[0]))
