"""A checked problem, as the other layers see it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.blocks import Blocks
from dolfinx_tdbcur.fem.boundary import Boundary
from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.series import Records
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.fem.step.discretisation import Discretisation
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem.body import Step
from dolfinx_tdbcur.problem.derivative import markers_in, order_in, substituted, terminals_in
from dolfinx_tdbcur.problem.differences import Differencing, is_whole, stage_functional, staged
from dolfinx_tdbcur.problem.initial import InitialData
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.outputs import Staged
from dolfinx_tdbcur.results.reading import views
from dolfinx_tdbcur.results.state import State

_SAME_TIME = 1e-9  # Times that differ by this share were computed in two ways.


@dataclass(frozen=True, eq=False)
class Statement:
    """What a `RandomProblem` holds.

    Attributes:
        step: Its solves and assignments.
        order: The order of the form in time, or 0 if it has no `Dt`.
        steady: It may be solved with no span of time.
        inputs: All that the problem reads, and the samples.
        initial: The initial data: of the state, and of its rate if the order is 2.
        weights: The samples' weights, which sum to one.
        frozen: The user's objects that stand inside a `Dt`, and must not change in time.
        samples: The user's argument.
        keys: The random inputs that are initial data, each with its key in a prediction's samples.
        moved: The random inputs that have another place in the table than the user gave them.
    """

    step: Step
    order: int
    steady: bool
    inputs: Inputs
    initial: list[InitialData[Space]]
    weights: np.ndarray
    frozen: list[fem.Function | fem.Constant]
    samples: Mapping[Any, Any]
    keys: Mapping[fem.Function, object]
    moved: tuple[fem.Function | fem.Constant, ...] = ()
    _compiled: dict[Differencing, Discretisation] = field(default_factory=dict)

    @property
    def blocks(self) -> Blocks:
        """The spaces of the unknowns."""
        return self.step.blocks

    @property
    def has_wholes(self) -> bool:
        """Whether some Dt is other than the chain rule gives it."""
        return any(
            is_whole(marker, self.inputs) for F in self.step.forms for marker in markers_in(F)
        )

    @property
    def switches_at_random(self) -> bool:
        """Whether a condition holds both the time and a random input, as `t > start` may."""
        inputs = self.inputs
        clocks = set(inputs.deterministic if inputs.update else [inputs.time])
        forms = self.step.forms
        parts = [*forms, *self.step.expressions, *(m.operand for F in forms for m in markers_in(F))]
        switches = [x for part in parts for x in extract_type(part, ufl.classes.Condition)]
        return any(
            not (read.isdisjoint(clocks) or read.isdisjoint(inputs.users_random))
            for read in (set(terminals_in(switch)) for switch in switches)
        )

    def reordered(self, order: list[fem.Function | fem.Constant]) -> Statement:
        """Return the same problem, as if the keys of `samples` had come in an order."""
        pairs = zip(order, self.inputs.users_random, strict=True)
        if not (moved := tuple(new for new, old in pairs if new is not old)):
            return self
        return replace(self, inputs=self.inputs.reordered(order), moved=moved, _compiled={})

    def functional(self, form: ufl.Form, how: Differencing, *, on_stage: bool) -> Staged:
        """Check the `Dt` in an output; see `stage_functional`. A step may end `on_stage`."""
        inputs, unknowns = self.inputs, self.inputs.unknowns
        read = [x for x in terminals_in(form) if isinstance(x, fem.Function)]
        names = {  # A part that `sub` made shares the values of the whole.
            x: name if x is alias else fem.Function(x.function_space, name.x)
            for alias, name in unknowns.aliases.items()
            for x in views(self.blocks.comm, read, alias)
        }
        form = substituted(form, names) if names else form
        order = order_in(form, unknowns.functions)
        if order > (self.order or bool(unknowns.previous)):
            raise ValueError("It holds a higher time derivative, Dt, than the problem has.")
        if order and not on_stage:
            raise ValueError(
                "It holds Dt, which is that of a step's last stage, but the tableau's steps do not "
                "end on one. Use a stiffly accurate scheme, such as 'dirk2'."
            )
        comm, own = self.blocks.comm, {*unknowns.functions, inputs.time}
        inside = [x for dt in markers_in(form) for x in terminals_in(dt.operand) if x not in own]
        if any(views(comm, inside, state) for state in unknowns.every):
            raise ValueError(
                "Its Dt holds previous, or a part that u.sub(i) made, and their rate is unknown. "
                "Write it in the unknown, with ufl.split(u) or u[i] for a part."
            )
        if any(inputs.users_random[x].series for x in inside if x in inputs.users_random):
            raise ValueError("Its Dt holds a constant with a TimeSeries, whose rate is unknown.")
        random = {x for item in inputs.users_random for x in views(comm, inside, item)}
        form, at_start = stage_functional(form, inputs, how, self.order)
        return Staged(form, at_start, [item for item in inside if item not in random])

    def discretise(self, how: Differencing) -> Discretisation:
        """Compile what a scheme needs: once, unless the mesh has moved since."""
        known = next(iter(self._compiled.values()), None)
        if known and not self.blocks.comm.allreduce(known.boundary.mesh_moved(), MPI.LOR):
            space, boundary = known.space, known.boundary
        else:
            self._compiled.clear()
            space = Space.of(self.blocks)
            boundary = Boundary(self.step.conditions, space, self.inputs)
        if how not in self._compiled:
            actions = [staged(action, self.inputs, how, self.order) for action in self.step.actions]
            self._compiled[how] = Discretisation(actions, space, self.inputs, boundary)
        return self._compiled[how]

    def state(
        self, t: float, entries: Sequence[Factors], weights: np.ndarray, origin: Origin
    ) -> State:
        """Return the user's state, given the factors of all blocks, and those of their rate."""
        bases = {id(entry.basis): self.blocks.kept_rows(entry.basis) for entry in entries}
        factors, *rate = (Factors(bases[id(entry.basis)], entry.coefficients) for entry in entries)
        return State(self.blocks.shown, t, factors, weights, origin, *rate)

    def warn_of_short_records(
        self, start: float, end: float, new: Mapping[Any, Records] | None = None
    ) -> None:
        """Warn of a `TimeSeries` that does not cover a span of time: its own, or new ones."""
        own = {x: entry.series.own for x, entry in self.inputs.users_random.items() if entry.series}
        given = own if new is None else new
        for item, records in given.items() if self.blocks.comm.rank == 0 else ():
            first, last = records.times[[0, -1]]
            slack = _SAME_TIME * max(abs(start), abs(end))
            if start < first - slack or (end > last + slack and not records.hold):
                warnings.warn(
                    f"The TimeSeries of {item} runs from t = {first:.6g} to {last:.6g}, and the "
                    f"run from {start:.6g} to {end:.6g}. Its first and last values hold beyond its "
                    "ends. If they should not, extend the records.",
                    stacklevel=caller_level(),
                )

    def warn_of_later_starts(self) -> None:
        """Warn if a function that starts as it was has been set since. Collective."""
        comm, pairs = self.blocks.comm, self.step.unstated
        same = [np.array_equal(now.x.array, then.x.array) for now, then in pairs]
        changed = [f for (f, _), own in zip(pairs, same, strict=True) if comm.allreduce(not own)]
        with together(comm):
            if changed and comm.rank == 0:
                warnings.warn(
                    f"The function {changed[0]} has changed since from_step, and the run starts "
                    "from the values that it had then. To start from its present ones, name it "
                    "in initial, as in initial={u_old: u_old}.",
                    stacklevel=caller_level(),
                )
