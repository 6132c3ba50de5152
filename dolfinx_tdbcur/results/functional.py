"""The value of a UFL functional for every sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_tdbcur.fem.blocks import Blocks, same_space
from dolfinx_tdbcur.fem.data import Data, Inputs, Level, RandomInput, holding, values_of, whole_of
from dolfinx_tdbcur.fem.forms import measures, quadrature_fields
from dolfinx_tdbcur.fem.forms.submeshes import Meshes, by_mesh, mesh_of, spaces_in
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.fem.kernels.programs import INTEGRAL_KINDS, form_program
from dolfinx_tdbcur.fem.rows.patch import Cells, Outputs, Patch, PatchData
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import together, total
from dolfinx_tdbcur.results.files.figures import figure
from dolfinx_tdbcur.results.spaces import picked

Terminal: TypeAlias = fem.Function | fem.Constant
Levels = dict[str, np.ndarray]
"""Coefficients (., samples) in the leading vectors of a basis: of the state, under the key "", and
of the known functions of a stage, by their slot."""
Evaluator = Callable[[int, Levels, np.ndarray], np.ndarray]
"""From the number of a time, coefficients, and parameters (samples, d) to values."""

_BLOCK = 2**16  # Values of a function on the patch that exist at once; so many stay in cache.
_FEWEST_GROUPS = 3  # Of lanes in a block. With fewer, fetching the geometry would take the time.
_HUGE = 2.0**300  # A mode of this size is not lost beside the constant term of an affine form.
_LINEAR = (
    classes.Sum, classes.ListTensor, classes.Indexed, classes.IndexSum, classes.ComponentTensor,
    classes.Grad, classes.Restricted, classes.Variable, classes.Conj, classes.Real,
    classes.Conditional,
)  # fmt: skip


class Stated(Protocol):
    """What results read of a problem's record."""

    @property
    def inputs(self) -> Inputs: ...  # noqa: D102
    @property
    def weights(self) -> np.ndarray: ...  # noqa: D102


@dataclass(frozen=True)
class SampleFigures:
    """A figure of each random parameter over the samples.

    Attributes:
        ordered: They come as UFL lists the inputs, whatever the order of the keys of `samples`.
    """

    columns: list[list[float]]
    ordered: bool


@dataclass(frozen=True)
class Origin:
    """What a state knows of its problem.

    Attributes:
        inputs: The problem's inputs.
        samples: The rows of its parameters that the state holds.
        table: The parameters, if they are not the problem's own.
    """

    inputs: Inputs
    samples: np.ndarray | slice | None = None
    table: np.ndarray | None = None

    @property
    def parameters(self) -> np.ndarray:
        """The random inputs of the state's samples, (s, d)."""
        table = self.inputs.parameters if self.table is None else self.table
        return table[slice(None) if self.samples is None else self.samples]

    @property
    def figures(self) -> SampleFigures:
        """What identifies those."""
        random, table = self.inputs.users_random, self.parameters
        every = range(table.shape[1])
        listed = [k for x in self.inputs.copies if x in random for k in every[random[x].columns]]
        listed += every[len(listed) :]  # Those of random initial data come last.
        return SampleFigures([figure(table[:, k]) for k in listed], ordered=True)


def is_affine(form: ufl.Form, unknowns: Iterable[Terminal]) -> bool:
    """Tell from its expression whether a form is affine in some coefficients.

    A vanishing second derivative would not do: UFL's is zero for `abs` and for a conditional.
    """
    degree: dict[classes.Expr, float] = dict.fromkeys(unknowns, 1)
    integrands = [integral.integrand() for integral in expand_derivatives(form).integrals()]
    for node in (node for root in integrands for node in unique_post_traversal(root)):
        parts = [degree[operand] for operand in node.ufl_operands]
        if not any(parts):
            degree.setdefault(node, 0)
        elif isinstance(node, classes.Product):
            degree[node] = sum(parts)
        elif isinstance(node, _LINEAR) or (isinstance(node, classes.Division) and not parts[1]):
            degree[node] = max(parts)
        else:
            degree[node] = math.inf
    return all(degree[root] <= 1 for root in integrands)


def views(comm: MPI.Comm, terminals: list[Terminal], owner: Terminal) -> list[Terminal]:
    """Return the terminals that are `owner`, or parts of it as `Function.sub` makes them."""
    shared = [x is owner or np.may_share_memory(values_of(x), values_of(owner)) for x in terminals]
    anywhere = total(comm, np.array(shared, dtype=int))
    return [item for item, count in zip(terminals, anywhere, strict=True) if count]


def _check(
    blocks: Blocks, form: ufl.Form, unknowns: list[fem.Function], meshes: Meshes
) -> list[Terminal]:
    """Return the functions and constants of a sound functional."""
    if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
        raise TypeError(
            "The functional must be a UFL form with no test or trial function, such as "
            "u * ufl.dx, and not yet compiled by fem.form."
        )
    spaces = [u.function_space for u in unknowns if isinstance(u, fem.Function)]
    if not (
        len(spaces) == len(unknowns) == len(blocks) and all(map(same_space, spaces, blocks.spaces))
    ):
        raise ValueError(
            "u must be the fem.Function, on the state's space, that the form holds; or a list "
            "with one for each of the state's functions."
        )
    terminals = list(dict.fromkeys(map(whole_of, (*form.coefficients(), *form.constants()))))
    for item in terminals:
        if not isinstance(item, (fem.Function, fem.Constant)):
            raise ValueError(
                f"The functional holds {item}, which has no values in a state. Record it by "
                "solve(..., outputs=), or use state.rate() if the problem has Dt(u, 2)."
            )
        if item.dtype != np.float64:
            raise TypeError(f"The functional holds {item.dtype} data. Make them real float64.")
    for part in by_mesh(form):
        try:
            meshes.require(mesh_of(part.ufl_domains()[0]), spaces_in(part), "The functional")
        except ValueError as error:
            raise ValueError(
                "The functional must be an integral over the state's mesh, of data on it, or on "
                f"meshes that the problem's entity_maps link. {error}"
            ) from None
    measures.check_kinds(form, "The functional", INTEGRAL_KINDS)
    return terminals


class Functional:
    """A scalar form, checked and compiled for many samples. Making it is collective.

    Args:
        V: The samples' space, or their blocks.
        form: The user's form.
        u: The function in it that stands for the sample, or one for each block.
        inputs: The problem's, if they are known.
        fixed: Functions and constants that are data, whatever the problem says.
        staged: It may read the known functions of a stage, such as `previous`.

    Attributes:
        owners: For each terminal that differs by sample, `u` or the random input that it is, or
            is a part of.
        parts: The forms that add up to it, each on one mesh, and compiled.
        slots: The slot of each known function that it reads.
        data: The other terminals.
        entities: The number of cells, facets and vertices that the integrals cover.
        collective: Whether what `on` returns is. It is if the mesh is split, unless the form is
            affine, and so becomes m + 1 numbers.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | Blocks,
        form: ufl.Form,
        u: fem.Function | Sequence[fem.Function],
        inputs: Inputs | None,
        fixed: Iterable[Terminal] = (),
        *,
        staged: bool = False,
    ) -> None:
        self._blocks, unknowns = Blocks.of(V), list(u) if isinstance(u, (list, tuple)) else [u]
        comm, meshes = self._blocks.comm, inputs.unknowns.meshes if inputs else Meshes()
        with together(comm):
            terminals = _check(self._blocks, form, unknowns, meshes)
            (self.form,) = measures.with_common_tags([form])
        measures.check_entities(self.form, meshes, "The functional")
        self._levels: dict[Terminal, Level] = {
            view: ("", block)
            for block, f in enumerate(unknowns)
            for view in views(comm, terminals, f)
        }
        self.owners = {view: unknowns[block] for view, (_, block) in self._levels.items()}
        known = inputs.known_functions() if inputs and staged else {}
        self.slots = {item: known[item][0] for item in terminals if item in known}
        self._levels |= {item: known[item] for item in self.slots}
        if not self._levels:
            raise ValueError(
                "The functional does not hold u. Write it in the very function that stands for "
                "the sample."
            )
        others = [item for item in terminals if item not in {*self._levels, *fixed}]
        self._random: dict[Terminal, RandomInput] = {}
        if inputs:
            _refuse_other_unknowns(comm, others, inputs)
            for item, entry in inputs.users_random.items():
                for view in views(comm, others, item):
                    self.owners[view], self._random[view] = item, entry
        self.data = [item for item in terminals if item not in {*self.owners, *self.slots}]
        self._affine = not self._random and is_affine(
            form, [f for f in form.coefficients() if whole_of(f) in self._levels]
        )
        self.collective = comm.size > 1 and not self._affine

        forms = [own for part in by_mesh(self.form) for own in quadrature_fields.separated(part)]
        self.parts = [(own, compile_form(own, meshes.for_dolfinx(own))) for own in forms]
        self._patches, self.entities = [], 0
        for own, compiled in self.parts:
            cells = Cells(*form_program(own, compiled, meshes))
            self.entities += comm.allreduce(sum(len(domain.cells) for domain in cells.domains))
            one = Outputs(
                np.zeros((len(cells.cells), 1), np.int32), scipy.sparse.csr_matrix([[1.0]])
            )
            self._patches.append(Patch(MPI.COMM_SELF, cells, one))

    def on(self, basis: np.ndarray, times: list[Data]) -> Evaluator:
        """Return the functional of samples in a basis (owned, m), given `data` at some times.

        Collective. Each rank keeps the basis on its own cells of the form, and on no others.
        """
        parts = [self._on(patch, basis, times) for patch in self._patches]
        return parts[0] if len(parts) == 1 else lambda *at: np.sum([f(*at) for f in parts], axis=0)

    def _on(self, patch: Patch, basis: np.ndarray, times: list[Data]) -> Evaluator:
        blocks, comm, bases, slots = self._blocks, self._blocks.comm, {}, {}
        for f in patch.program.coefficients:
            if level := self._levels.get(whole_of(f)):
                slots[f], block = level
                dofs = patch.dofs(f.function_space)
                rows = picked(blocks.spaces[block], basis[blocks.rows[block]], dofs)
                bases[f] = patch.take_picked(f.function_space, rows)
        known = PatchData(patch, self._random, *times)

        def assembled(k: int, levels: Levels, parameters: np.ndarray) -> np.ndarray:
            def values(f: fem.Function, block: slice) -> np.ndarray:
                own = levels[slots[f]]
                return bases[f][:, : len(own)] @ own[:, block]

            return total(comm, _assemble(known, k, slots, values, parameters))

        if not self._affine:
            return assembled
        # The value at zero, and then at each mode in each level.
        names, size = sorted(set(slots.values())), basis.shape[1]
        table = np.empty((len(times), 1 + len(names) * size))
        starts = {f: 1 + size * names.index(name) for f, name in slots.items()}
        probes = {
            f: np.pad(_HUGE * bases[f], ((0, 0), (start, table.shape[1] - start - size)))
            for f, start in starts.items()
        }
        for k, data in enumerate(times):
            if k and all(data[item] is times[k - 1][item] for item in self.data):
                table[k] = table[k - 1]
            else:
                table[k] = _assemble(known, k, probes, lambda f, b: probes[f][:, b], table.T[:, :0])
        table = total(comm, table)
        offsets = table[:, 0]
        slopes = ((table[:, 1:] - table[:, :1]) / _HUGE).reshape(len(times), len(names), size)

        def affine(k: int, levels: Levels, parameters: np.ndarray) -> np.ndarray:
            result = np.full(len(parameters), offsets[k])
            for slope, name in zip(slopes[k], names, strict=True):
                result += slope[: len(levels[name])] @ levels[name]
            return result

        return affine


def _refuse_other_unknowns(comm: MPI.Comm, terminals: list[Terminal], inputs: Inputs) -> None:
    """Refuse what a step computes among terminals that would pass for data."""
    unknowns = inputs.unknowns
    for function in unknowns.every:
        if not (held := views(comm, terminals, function)):
            continue
        if function in set(unknowns.previous.values()):
            raise ValueError(
                f"The functional holds {held[0]}, which differs by sample but has no values in a "
                "state. Record it by solve(..., outputs=)."
            )
        raise ValueError(
            f"The functional holds the problem's unknown {held[0]}, but u is another function. "
            "Write it in u alone, or pass all the unknowns as u to the state of all fields."
        )


def _assemble(
    known: PatchData,
    time: int,
    functions: Iterable[fem.Function],
    values_of_block: Callable[[fem.Function, slice], np.ndarray],
    parameters: np.ndarray,
) -> np.ndarray:
    """Run a functional's kernels by blocks, given the functions that differ by sample."""
    result = np.empty(len(parameters))
    # Odd multiples of the lanes keep the rows of an array off each other's cache sets.
    groups = _BLOCK // (native.LANES * max(known.patch.slots, parameters.shape[1]))
    width = native.LANES * (max(groups, _FEWEST_GROUPS) | 1)
    for start in range(0, len(result), width):
        block = slice(start, start + width)
        values, constants = known.pack_rows(native.padded(parameters[block].T).T, time)
        for f in functions:
            values[f] = native.padded(values_of_block(f, block))
        result[block] = known.assemble(values, constants).sum(axis=0)[: len(result[block])]
    return result


def evaluate(
    blocks: Blocks,
    t: float,
    factors: Factors,
    form: ufl.Form,
    u: fem.Function | Sequence[fem.Function],
    origin: Origin | None,
    fixed: list[Terminal],
) -> np.ndarray:
    """Return the functional of each sample; see `State.functional`. Collective."""
    inputs = origin.inputs if origin else None
    functional = Functional(blocks, form, u, inputs, fixed)
    data = {item: values_of(item).copy() for item in functional.data}
    moving = [item for item in data if item not in set(fixed)]
    if moving and inputs is None:
        raise ValueError(
            f"The functional holds {', '.join(map(str, moving))}, and this state does not know "
            "its problem, so cannot tell what is random or depends on time. Pass problem=, or "
            "list in fixed=[...] those whose present values hold for all samples."
        )
    if moving and inputs:
        present = {item: values_of(item).copy() for item in [*functional.owners, *inputs.copies]}
        with together(blocks.comm), holding(present | data):
            read = inputs.read(t, lambda: {item: values_of(item) for item in moving})
        data |= {item: read[item] for item in moving}
    parameters = origin.parameters if origin else factors.coefficients.T[:, :0]
    return functional.on(factors.basis, [data])(0, {"": factors.coefficients}, parameters)
