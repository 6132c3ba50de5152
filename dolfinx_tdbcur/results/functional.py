"""The value of a UFL functional for every sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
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

from dolfinx_tdbcur.fem import measures
from dolfinx_tdbcur.fem.data import Data, Inputs, RandomInput, holding, values_of
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.fem.kernels.programs import INTEGRAL_KINDS, form_program
from dolfinx_tdbcur.fem.rows.patch import Outputs, Patch, PatchData
from dolfinx_tdbcur.fem.space import same_space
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


def _check(V: fem.FunctionSpace, form: ufl.Form, u: fem.Function) -> list[Terminal]:
    """Return the functions and constants of a sound functional."""
    if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
        raise TypeError(
            "The functional must be a UFL form with no test or trial function, such as "
            "u * ufl.dx, and not yet compiled by fem.form."
        )
    if not isinstance(u, fem.Function) or not same_space(u.function_space, V):
        raise ValueError("u must be the fem.Function, on the state's space, that the form holds.")
    terminals = [*form.coefficients(), *form.constants()]
    for item in terminals:
        if not isinstance(item, (fem.Function, fem.Constant)):
            raise ValueError(
                f"The functional holds {item}, which has no values in a state. Record it by "
                "solve(..., outputs=), or use state.rate() if the problem has Dt(u, 2)."
            )
        if item.dtype != np.float64:
            raise TypeError(f"The functional holds {item.dtype} data. Make them real float64.")
    domains = [*form.ufl_domains(), *(f.function_space.ufl_domain() for f in form.coefficients())]
    if any(domain != V.mesh.ufl_domain() for domain in domains):
        raise ValueError("The functional must be an integral over the state's mesh, of data on it.")
    measures.check_kinds(form, V.mesh, "The functional", INTEGRAL_KINDS)
    return terminals


class Functional:
    """A scalar form, checked and compiled for many samples. Making it is collective.

    Args:
        V: The samples' space.
        form: The user's form.
        u: The function in it that stands for the sample.
        inputs: The problem's, if they are known.
        fixed: Functions and constants that are data, whatever the problem says.
        staged: It may read the known functions of a stage, such as `previous`.

    Attributes:
        owners: For each terminal that differs by sample, `u` or the random input that it is, or
            is a part of.
        slots: The slot of each known function that it reads.
        data: The other terminals.
        entities: The number of cells, facets and vertices that the integrals cover.
        collective: Whether what `on` returns is. It is if the mesh is split, unless the form is
            affine, and so becomes m + 1 numbers.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        form: ufl.Form,
        u: fem.Function,
        inputs: Inputs | None,
        fixed: Iterable[Terminal] = (),
        *,
        staged: bool = False,
    ) -> None:
        self._V, comm = V, V.mesh.comm
        with together(comm):
            terminals = _check(V, form, u)
            (self.form,) = measures.with_common_tags([form])
        measures.warn_of_empty_tags(self.form, V.mesh, "The functional")
        if form.integrals_by_type("interior_facet"):
            measures.require_ghost_cells(V.mesh)
        unknowns = views(comm, terminals, u)
        known = inputs.known_functions() if inputs and staged else {}
        self.slots = {item: known[item] for item in terminals if item in known}
        if not (unknowns or self.slots):
            raise ValueError(
                "The functional does not hold u. Write it in the very function that stands for "
                "the sample."
            )
        others = [item for item in terminals if item not in {*unknowns, *fixed, *self.slots}]
        if inputs and views(comm, others, inputs.unknown):
            raise ValueError(
                "The functional holds the problem's unknown, but u is another function. Write it "
                "in u alone, or pass the unknown as u to the state of all fields."
            )
        self.owners = dict.fromkeys(unknowns, u)
        self._random: dict[Terminal, RandomInput] = {}
        for item, entry in inputs.users_random.items() if inputs else ():
            for view in views(comm, others, item):
                self.owners[view], self._random[view] = item, entry
        self.data = [item for item in terminals if item not in {*self.owners, *self.slots}]
        lost = set(inputs.copies).difference(inputs.deterministic, fixed) if inputs else set()
        if held := [item for item in self.data if item in lost]:
            raise ValueError(
                f"The functional holds {held[0]}, which differs by sample but has no values in a "
                "state. Record it by solve(..., outputs=)."
            )
        self._affine = not self._random and is_affine(form, [*unknowns, *self.slots])

        self.compiled = compile_form(self.form)
        program, domains = form_program(self.form, self.compiled, V.mesh)
        levels = dict.fromkeys(unknowns, "") | self.slots
        self._levels = {f: levels[f] for f in program.coefficients if f in levels}
        self.entities = comm.allreduce(sum(len(domain.cells) for domain in domains))
        cells = np.unique(np.hstack([np.zeros(0, np.int32), *(d.cells.ravel() for d in domains)]))
        self.collective = comm.size > 1 and not self._affine
        one_row = Outputs(np.zeros((len(cells), 1), np.int32), scipy.sparse.csr_matrix([[1.0]]))
        self._patch = Patch(MPI.COMM_SELF, program, domains, cells, one_row, {})

    def on(self, basis: np.ndarray, times: list[Data]) -> Evaluator:
        """Return the functional of samples in a basis (owned, m), given `data` at some times.

        Collective. Each rank keeps the basis on its own cells of the form, and on no others.
        """
        patch, bases, comm = self._patch, {}, self._V.mesh.comm
        for f in self._levels:
            rows = picked(self._V, basis, patch.dofs(f.function_space))
            bases[f] = patch.take_picked(f.function_space, rows)
        known = PatchData(patch, self._random, *times)

        def assembled(k: int, levels: Levels, parameters: np.ndarray) -> np.ndarray:
            def values(f: fem.Function, block: slice) -> np.ndarray:
                own = levels[self._levels[f]]
                return bases[f][:, : len(own)] @ own[:, block]

            return total(comm, _assemble(known, k, self._levels, values, parameters))

        if not self._affine:
            return assembled
        # The value at zero, and then at each mode in each level.
        names, size = sorted(set(self._levels.values())), basis.shape[1]
        table = np.empty((len(times), 1 + len(names) * size))
        starts = {f: 1 + size * names.index(name) for f, name in self._levels.items()}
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
    V: fem.FunctionSpace,
    t: float,
    factors: Factors,
    form: ufl.Form,
    u: fem.Function,
    origin: Origin | None,
    fixed: list[Terminal],
) -> np.ndarray:
    """Return the functional of each sample; see `State.functional`. Collective."""
    inputs = origin.inputs if origin else None
    functional = Functional(V, form, u, inputs, fixed)
    data = {item: values_of(item).copy() for item in functional.data}
    moving = [item for item in data if item not in set(fixed)]
    if moving and inputs is None:
        raise ValueError(
            f"The functional holds {', '.join(map(str, moving))}, and this state does not know "
            "its problem, so cannot tell what is random or depends on time. Pass problem=, or "
            "list in fixed=[...] those whose present values hold for all samples."
        )
    if moving and inputs:
        present = {item: values_of(item).copy() for item in [u, *inputs.copies]}
        with together(V.mesh.comm), holding(present | data):
            read = inputs.read(t, lambda: {item: values_of(item) for item in moving})
        data |= {item: read[item] for item in moving}
    parameters = origin.parameters if origin else factors.coefficients.T[:, :0]
    return functional.on(factors.basis, [data])(0, {"": factors.coefficients}, parameters)
