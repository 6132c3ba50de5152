"""What a form of the samples reads, and how its kernels get that."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_tdbcur.fem.blocks import Blocks, same_space
from dolfinx_tdbcur.fem.data import Data, Inputs, Level, RandomInput, holding, values_of, whole_of
from dolfinx_tdbcur.fem.forms import measures
from dolfinx_tdbcur.fem.forms.shape import Shape
from dolfinx_tdbcur.fem.forms.submeshes import Meshes, by_mesh, mesh_of, spaces_in
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.kernels.programs import INTEGRAL_KINDS
from dolfinx_tdbcur.fem.rows.patch import Patch, PatchData
from dolfinx_tdbcur.lowrank.layout import together, total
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


def is_affine(form: ufl.Form | classes.Expr, unknowns: Iterable[Terminal]) -> bool:
    """Tell from its expression whether a form is affine in some coefficients.

    A vanishing second derivative would not do: UFL's is zero for `abs` and for a conditional.
    """
    degree: dict[classes.Expr, float] = dict.fromkeys(unknowns, 1)
    form = expand_derivatives(form)
    integrands = [i.integrand() for i in form.integrals()] if isinstance(form, ufl.Form) else [form]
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


class Reading:
    """A form without test functions, checked, and what it reads. Making it is collective.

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
        slots: The slot of each known function that it reads.
        data: The other terminals.
        shape: The map to each sample's mesh, if the problem has a displacement.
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
        self.blocks, unknowns = Blocks.of(V), list(u) if isinstance(u, (list, tuple)) else [u]
        comm, meshes = self.blocks.comm, inputs.unknowns.meshes if inputs else Meshes()
        with together(comm):
            terminals = _check(self.blocks, form, unknowns, meshes)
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
                "the sample. A state holds only the functions in keep=, if the problem has that."
            )
        others = [item for item in terminals if item not in {*self._levels, *fixed}]
        self._random: dict[Terminal, RandomInput] = {}
        if inputs:
            _refuse_other_unknowns(comm, others, inputs)
            for item, entry in inputs.users_random.items():
                for view in views(comm, others, item):
                    self.owners[view], self._random[view] = item, entry
        self.meshes, self.shape = meshes, None
        if inputs and inputs.displacement:
            d = inputs.displacement.function
            self.shape, self._random[d] = Shape(d), inputs.users_varying[d]
        terminals += {entry.clock for entry in self._random.values()} - {None, *terminals}
        self.data = [item for item in terminals if item not in {*self.owners, *self.slots}]

    def is_affine(self, item: ufl.Form | classes.Expr) -> bool:
        """Tell whether what is computed of the form is affine in the states, and not random."""
        read = [*ufl.algorithms.extract_coefficients(item), *extract_constants(item)]
        random = any(whole_of(terminal) in self._random for terminal in read)
        return not random and is_affine(item, [f for f in read if whole_of(f) in self._levels])

    def on_patch(self, patch: Patch, basis: np.ndarray, times: list[Data]) -> OnPatch:
        """Return some of its kernels for a basis (owned, m), given `data` at some times.

        Collective. Each rank keeps the basis on its own cells of the patch, and on no others.
        """
        bases = {}
        for f in patch.program.coefficients:
            if level := self._levels.get(whole_of(f)):
                V, rows = self.blocks.spaces[level[1]], self.blocks.rows[level[1]]
                own = picked(V, basis[rows], patch.dofs(f.function_space))
                bases[f] = level[0], patch.take_picked(f.function_space, own)
        return OnPatch(PatchData(patch, self._random, *times), bases, basis.shape[1])

    def data_at(self, t: float, inputs: Inputs | None, fixed: Collection[Terminal]) -> Data:
        """Return its `data` as they are at a time, and leave the user's as they were."""
        data = {item: values_of(item).copy() for item in self.data}
        moving = [item for item in data if item not in set(fixed)]
        if moving and inputs is None:
            raise ValueError(
                f"The functional holds {', '.join(map(str, moving))}, and this state does not know "
                "its problem, so cannot tell what is random or depends on time. Pass problem=, or "
                "list in fixed=[...] those whose present values hold for all samples."
            )
        if moving and inputs:
            present = {item: values_of(item).copy() for item in [*self.owners, *inputs.copies]}
            with together(self.blocks.comm), holding(present | data):
                read = inputs.read(t, lambda: {item: values_of(item) for item in moving})
            data |= {item: read[item] for item in moving}
        return data


@dataclass(frozen=True)
class OnPatch:
    """Kernels with a basis on their patch. Nothing here is collective.

    Attributes:
        known: Their data.
        bases: For each function that differs by sample, its slot, and the basis there.
        size: The number of its vectors.
    """

    known: PatchData
    bases: dict[fem.Function, tuple[str, np.ndarray]]
    size: int

    @property
    def slots(self) -> list[str]:
        """Those that the kernels read, sorted."""
        return sorted({slot for slot, _ in self.bases.values()})

    def blocks(
        self, time: int, levels: Levels, parameters: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield blocks of samples, each with the patch's rows for them, (rows, k)."""
        patch = self.known.patch
        # Odd multiples of the lanes keep the rows of an array off each other's cache sets.
        groups = _BLOCK // (native.LANES * max(patch.slots, parameters.shape[1]))
        width = native.LANES * (max(groups, _FEWEST_GROUPS) | 1)
        for start in range(0, len(parameters), width):
            own = parameters[block := slice(start, start + width)]
            values, constants = self.known.pack_rows(native.padded(own.T).T, time)
            for f, (slot, basis) in self.bases.items():
                values[f] = native.padded(basis[:, : len(levels[slot])] @ levels[slot][:, block])
            yield block, (patch.combine @ self.known.assemble(values, constants))[:, : len(own)]

    def affine(self, time: int) -> np.ndarray:
        """Return the rows of affine kernels at zero, and then their slope by each slot's modes."""
        count = 1 + len(self.slots) * self.size
        probes = np.split(_HUGE * np.eye(count)[1:], max(len(self.slots), 1))
        table = np.empty((self.known.patch.combine.shape[0], count))
        for block, rows in self.blocks(
            time, dict(zip(self.slots, probes, strict=False)), table.T[:, :0]
        ):
            table[:, block] = rows
        table[:, 1:] -= table[:, :1]
        table[:, 1:] /= _HUGE
        return table

    def stacked(self, levels: Levels, count: int) -> np.ndarray:
        """Return what the table of `affine` is multiplied by, for so many samples."""
        own = (levels[slot] for slot in self.slots)
        padded = (np.pad(part, ((0, self.size - len(part)), (0, 0))) for part in own)
        return np.vstack([np.ones(count), *padded])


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
