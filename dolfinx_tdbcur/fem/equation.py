"""The compiled equations of a stage: find u with F(t, u, sigma (u - z)) = 0, or the like.

A stage is a list of solves and assignments. Each gives the values of some blocks of u, from those
of earlier ones and the known functions. Together they are one system, block lower triangular.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_tdbcur.fem import interpolation
from dolfinx_tdbcur.fem.data import Data, Inputs, Level, View, whole_of
from dolfinx_tdbcur.fem.forms.splitting import simplified
from dolfinx_tdbcur.fem.forms.terms import Splitter, Target, Term
from dolfinx_tdbcur.fem.kernels.integrands import (
    Rules,
    quadrature_rules,
    rules_interfere,
    with_rules,
)
from dolfinx_tdbcur.fem.space import Space

Table = Mapping[tuple[int, int], ufl.Form]
"""Bilinear forms, by the blocks of their test and trial function."""


@dataclass(frozen=True, eq=False)
class Solving:
    """A solve for some blocks.

    Attributes:
        blocks: Those blocks.
        residual: Linear forms, each with the block whose equations it adds to.
        jacobian: The user's Jacobian, if any,
        preconditioner: and their form for the preconditioner.
        options: Their PETSc options.
        guesses: For some blocks, the level at which Newton's method finds their first iterate: ""
            for an earlier solve's result. Otherwise it is the block's own value before the stage.
    """

    blocks: range
    residual: list[tuple[int, ufl.Form]]
    jacobian: Table | None = None
    preconditioner: Table | None = None
    options: Mapping[str, object] = field(default_factory=dict)
    guesses: Mapping[int, Level] = field(default_factory=dict)

    @property
    def forms(self) -> list[ufl.Form]:
        """Those of the residual."""
        return [form for _, form in self.residual]

    @property
    def every_form(self) -> list[ufl.Form]:
        """Those, and the bilinear ones."""
        tables = (table or {} for table in (self.jacobian, self.preconditioner))
        return [*self.forms, *(form for table in tables for form in table.values())]

    def mapped(self, change: Callable[[ufl.Form], ufl.Form], shift: int = 0) -> Solving:
        """Return it with each form changed, and with its blocks further on by `shift`."""
        jacobian, preconditioner = (
            table and {(i + shift, j + shift): change(form) for (i, j), form in table.items()}
            for table in (self.jacobian, self.preconditioner)
        )
        return replace(
            self,
            blocks=range(self.blocks.start + shift, self.blocks.stop + shift),
            residual=[(i + shift, change(form)) for i, form in self.residual],
            jacobian=jacobian,
            preconditioner=preconditioner,
        )


@dataclass(frozen=True, eq=False)
class Assigning:
    """An assignment to a block: of an expression's interpolant, or a `copy` of another's values."""

    block: int
    value: ufl.core.expr.Expr
    copy: bool = False

    @property
    def blocks(self) -> range:
        """Its block alone."""
        return range(self.block, self.block + 1)


@dataclass(frozen=True, eq=False)
class _Piece:
    """A form that can be compiled, with its quadrature and its derivative by each state."""

    target: Target
    form: ufl.Form
    rules: Rules
    derived: dict[fem.Function, ufl.Form]


@dataclass(frozen=True)
class Dependence:
    """What the Jacobian of some equations depends on.

    Attributes:
        reads: Its functions and constants.
        linear: The equations are affine in their unknowns.
        lagged: It reads some state, known function or sample's own history.
        uniform: They are linear, and it is the same for all samples.
    """

    reads: frozenset[object]
    linear: bool
    lagged: bool
    uniform: bool

    @classmethod
    def of(cls, terms: Iterable[Term], inputs: Inputs, *, linear: bool) -> Dependence:
        """Return that of a Jacobian's terms."""
        reads = frozenset(x for term in terms for x in _read_by(term.form))
        histories = (item for item, entry in inputs.random.items() if entry.series)
        lagged = not reads.isdisjoint([*inputs.levels(), *histories])
        return cls(reads, linear, lagged, linear and not lagged and reads.isdisjoint(inputs.random))

    def same(self, comm: MPI.Comm, data: Data, other: Data) -> bool:
        """Tell whether a sample of a linear problem has one Jacobian at two stages."""
        same = not self.lagged and all(
            data[key] is other[key] or np.array_equal(data[key], other[key])
            for key in self.reads
            if key in data
        )
        return same if comm.size == 1 else comm.allreduce(same, MPI.LAND)


class Equation:
    """The residual and the Jacobian of one solve or assignment, for every stage, step and sample.

    The equation of an assignment is u - value = 0, and its terms are those of -value.

    Args:
        action: It, in the private copies of the inputs.
        space: All the blocks.
        inputs: What the forms read.

    Attributes:
        residual: Its terms.
        jacobian: Those of its derivative by its own blocks,
        coupling: and by earlier ones.
        preconditioner: Those of the user's form for the preconditioner, if any.
        exact: The Jacobian is the derivative of the residual.
        dependence: That of `jacobian`.
        affine: The residual is affine in all the blocks together.
    """

    def __init__(self, action: Solving | Assigning, space: Space, inputs: Inputs) -> None:
        self.action, self.blocks, self._inputs = action, action.blocks, inputs
        self._block_of = {state: block for block, state in enumerate(inputs.states)}
        self._split = Splitter()
        self._pieces = [self._piece(*pair) for pair in self._forms(space)]
        self.residual = [self._term(piece.form, piece.target) for piece in self._pieces]
        own = {inputs.states[block] for block in self.blocks}
        derived = [
            (piece, state, with_rules(form, piece.rules))
            for piece in self._pieces
            for state, form in piece.derived.items()
        ]
        self._derived = [entry for entry in derived if whole_of(entry[1]) in own]
        self.coupling = self._terms(entry for entry in derived if whole_of(entry[1]) not in own)
        given, self.preconditioner = None, None
        if isinstance(action, Solving):
            given, self.preconditioner = map(self._given, (action.jacobian, action.preconditioner))
        self.jacobian = self._terms(self._derived) if given is None else given
        if self.preconditioner is not None:
            self._require_all_rows(self.preconditioner, space)
        self.exact = given is None and not any(rules_interfere(p.form) for p in self._pieces)

        switched = {whole_of(f) for piece in self._pieces for f in switched_by(piece.form)}
        varying = switched.union(*(_read_by(form) for *_, form in self._derived))
        self.dependence = Dependence.of(self.jacobian, inputs, linear=varying.isdisjoint(own))
        self.affine = varying.union(*(_read_by(t.form) for t in self.coupling)).isdisjoint(
            inputs.states
        )

    def _forms(self, space: Space) -> Iterator[tuple[Target, ufl.Form]]:
        action = self.action
        if isinstance(action, Solving):
            yield from (pair for entry in action.residual for pair in self._split(*entry))
        elif not action.copy:
            form, weights = interpolation.as_form(-action.value, space.blocks[action.block].V)
            if not expand_derivatives(form).empty():
                yield Target(action.block, weights), form

    def _piece(self, target: Target, form: ufl.Form) -> _Piece:
        # By rules of its own, a Jacobian would not be the derivative of the assembled residual.
        rules, shape = quadrature_rules(form), self._inputs.shape
        if shape and isinstance(self.action, Solving):
            form = shape.form(form, rules)
        derived = {
            f: expand_derivatives(ufl.derivative(form, f, ufl.TrialFunction(f.function_space)))
            for f in form.coefficients()
            if whole_of(f) in self._block_of
        }
        return _Piece(target, form, rules, {f: d for f, d in derived.items() if not d.empty()})

    def _term(self, form: ufl.Form, target: Target, trial: int | None = None) -> Term:
        unknown = self._inputs.states[target.block]
        return Term(form, target, self._inputs.unknowns.meshes, unknown, trial)

    def _terms(self, derived: Iterable[tuple[_Piece, fem.Function, ufl.Form]]) -> list[Term]:
        return [
            self._term(form, piece.target, self._block_of[whole_of(state)])
            for piece, state, form in derived
        ]

    def _given(self, table: Table | None) -> list[Term] | None:
        """Compile the user's forms. Each integral takes the rule of its like in the residual."""
        if table is None:
            return None
        terms, shape = [], self._inputs.shape
        for (row, column), whole in table.items():
            whole = expand_derivatives(whole)
            for target, form in () if whole.empty() else self._split(row, whole):
                for piece in self._pieces:
                    if piece.target.block == row and piece.form.ufl_domains() == form.ufl_domains():
                        form = with_rules(form, piece.rules)
                form = shape.form(form) if shape else form
                terms.append(self._term(form, target, column))
        return terms

    def _require_all_rows(self, terms: list[Term], space: Space) -> None:
        for number in self.blocks:
            block = space.blocks[number]
            reached = [term.reach() for term in terms if term.target.block == number]
            counts = block.accumulate(np.sum([np.zeros(block.local), *reached], axis=0)[:, None])
            if not space.comm.allreduce(bool(counts.all()), MPI.LAND):
                raise ValueError(
                    "P has no integral on some cells, so its matrix lacks their rows. Give it a "
                    "term on all of dx: it stands for the whole Jacobian, and is not added to it."
                )

    @property
    def reads(self) -> set[object]:
        """The functions and constants of all its forms."""
        terms = [*self.residual, *self.jacobian, *(self.preconditioner or ())]
        return {x for term in terms for x in _read_by(term.form)}

    @functools.cached_property
    def load(self) -> list[Term]:
        """An affine residual at zero, which lacks the costly terms."""
        forms = [(p, with_rules(_without(p.form, p.derived), p.rules)) for p in self._pieces]
        return [self._term(form, piece.target) for piece, form in forms if not form.empty()]

    @functools.cached_property
    def reaction(self) -> tuple[list[Term], dict[int, fem.Function]]:
        """The Jacobian's terms without derivatives, acting on a function for each block.

        They are its mass, reaction and Robin terms: all that is left between two constants.
        """
        functions = {k: fem.Function(self._inputs.states[k].function_space) for k in self.blocks}
        terms = []
        for piece, state, derived in self._derived:
            if not (form := _without_gradients(derived)).empty():
                function = functions[self._block_of[whole_of(state)]]
                if isinstance(state, View):
                    function = View(function, state.function_space)
                form = ufl.replace(form, {form.arguments()[1]: function})
                terms.append(self._term(form, piece.target))
        return terms, functions


def _read_by(form: ufl.Form) -> set[object]:
    return {*map(whole_of, form.coefficients()), *form.constants()}


def switched_by(item: ufl.Form | ufl.core.expr.Expr) -> set[ufl.Coefficient]:
    """Return the functions that conditions test. A switch has no derivative, yet is not linear."""
    switches = ufl.algorithms.extract_type(item, ufl.classes.Condition)
    return {f for switch in switches for f in ufl.algorithms.extract_coefficients(switch)}


def _without_gradients(form: ufl.Form) -> ufl.Form:
    """Return an expanded form with the gradients of its test and trial functions at zero."""
    gradients = ufl.algorithms.extract_type(form, ufl.classes.Grad)
    parts = [g for g in gradients if ufl.algorithms.extract_arguments(g)]
    return simplified(ufl.replace(form, {part: ufl.zero(*part.ufl_shape) for part in parts}))


def _without(form: ufl.Form, functions: Iterable[ufl.Coefficient]) -> ufl.Form:
    """Return a form with some functions at 0, and their gradients: UFL cannot take those."""
    form, gone = expand_derivatives(form), set(functions)
    gradients = ufl.algorithms.extract_type(form, ufl.classes.Grad)
    parts = [*gone, *(g for g in gradients if gone & set(ufl.algorithms.extract_coefficients(g)))]
    return simplified(ufl.replace(form, {part: ufl.zero(*part.ufl_shape) for part in parts}))
