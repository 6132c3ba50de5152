"""Turns the body of a loop into a step in which each block is written once.

Each solve, and each assignment that is more than a copy, gives its result a block of its own. A
copy only gives a block a further name. Whatever is read before it is written is a known function:
the value that its block had after the step before.
"""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import ufl
from dolfinx import fem

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.blocks import Blocks, same_space
from dolfinx_tdbcur.fem.boundary import Condition, ExpressionCondition, random_source
from dolfinx_tdbcur.fem.data import Unknowns
from dolfinx_tdbcur.fem.equation import Assigning, Solving
from dolfinx_tdbcur.fem.forms.submeshes import Meshes, spaces_in
from dolfinx_tdbcur.problem import checks
from dolfinx_tdbcur.problem.actions import Assign, Solve, StatedAssignment, StatedSolve
from dolfinx_tdbcur.problem.derivative import substituted, terminals_in
from dolfinx_tdbcur.results.state import State

Action = StatedSolve | StatedAssignment
Value: TypeAlias = int | fem.Function
"""What a function holds at some point of the body: a block, or a function's value at the start."""


@dataclass(frozen=True, eq=False)
class Step:
    """What a step does, in the functions of `unknowns`.

    Attributes:
        actions: Its solves and assignments.
        conditions: Their Dirichlet conditions.
        unknowns: The functions that they write and read.
        blocks: Their spaces, and which of them the user's states hold.
        unstated: The user's functions that start as they were, each with a copy of that.
    """

    actions: list[Solving | Assigning]
    conditions: list[Condition]
    unknowns: Unknowns
    blocks: Blocks
    unstated: Sequence[tuple[fem.Function, fem.Function]] = ()

    @property
    def forms(self) -> list[ufl.Form]:
        """The residuals of its solves."""
        return [form for a in self.actions if isinstance(a, Solving) for form in a.forms]

    @property
    def expressions(self) -> list[ufl.core.expr.Expr]:
        """The values of its assignments, and those of its Dirichlet conditions that are UFL."""
        values = [
            c.given.value for c in self.conditions if isinstance(c.given, ExpressionCondition)
        ]
        return [a.value for a in self.actions if isinstance(a, Assigning)] + values


def _meshes(actions: Sequence[Action]) -> Meshes:
    solves = [action for action in actions if isinstance(action, StatedSolve)]
    domains = [f.function_space.ufl_domain() for action in actions for f in _targets(action)]
    domains += [d for solve in solves for form in solve.solving.forms for d in form.ufl_domains()]
    return Meshes([solve.entity_maps for solve in solves], domains)


def _placed(solve: StatedSolve, first: int, mapping: Mapping[Any, Any]) -> Solving:
    """Return a solve for the blocks from `first` on, with other functions in its forms."""
    mapping = {old: new for old, new in mapping.items() if old is not new}
    return solve.solving.mapped(lambda form: substituted(form, mapping) if mapping else form, first)


def of_one_solve(solve: StatedSolve, previous: Mapping[int, fem.Function], *, listed: bool) -> Step:
    """Return the step of one solve, after which `previous` takes a copy of its result."""
    functions, previous = solve.functions, dict(previous)
    read = {x for form in solve.solving.every_form for x in terminals_in(form)}
    mapping = dict(zip(solve.symbols, functions, strict=True))
    for k, function in enumerate(functions):
        if function not in mapping and (function in read or previous.get(k) is function):
            if previous.get(k, function) is function:  # Beside a trial function, it is the old one.
                previous[k] = fem.Function(function.function_space, name=function.name)
            mapping[function] = previous[k]
    spaces = [function.function_space for function in functions]
    return Step(
        actions=[_placed(solve, 0, mapping)],
        conditions=solve.conditions,
        unknowns=Unknowns(functions, previous, meshes=_meshes([solve])),
        blocks=Blocks(spaces, functions=functions, listed=listed),
    )


def _targets(action: Action) -> list[fem.Function]:
    return action.functions if isinstance(action, StatedSolve) else [action.function]


def _reads(action: Action, written: Sequence[fem.Function]) -> list[fem.Function]:
    """Return the written functions whose values an action finds."""
    if isinstance(action, StatedAssignment):
        found = set(terminals_in(action.value))
    else:
        found = {x for form in action.solving.every_form for x in terminals_in(form)}
        found = found.difference(action.symbols) | {_source(c, written) for c in action.conditions}
    return [function for function in written if function in found]


def _source(condition: Condition, written: Sequence[fem.Function]) -> fem.Function | None:
    """Return the written function that is a Dirichlet condition's value, if there is one."""
    if isinstance(given := condition.given, fem.DirichletBC):
        return random_source(given, written)
    if set(written).isdisjoint(terminals_in(given.value)):
        return None
    raise ValueError(
        "The expression of a DirichletBC holds a function that the body writes. Assign that "
        "expression to a function, and make it the value of a fem.dirichletbc."
    )


def _same_start(first: Any, second: Any) -> bool:
    plain = isinstance(first, numbers.Real) and isinstance(second, numbers.Real)
    return first is second or bool(plain and first == second)


class _Trace:
    """The value of each written function, action by action.

    Attributes:
        written: The functions, in the order in which they are first written.
        actions: Those that make blocks, each with its first block and the values before it.
        spaces: The space of each block.
        final: The values after the body.
        carried: The functions whose values at the start are read.
    """

    def __init__(self, actions: Sequence[Action]) -> None:
        self.written = list(dict.fromkeys(f for action in actions for f in _targets(action)))
        self.final: dict[fem.Function, Value] = {f: f for f in self.written}
        self.actions: list[tuple[Action, int, dict[fem.Function, Value]]] = []
        self.spaces: list[fem.FunctionSpace] = []
        self.carried: dict[fem.Function, None] = {}
        for action in actions:
            if self._is_copy(action):
                assert isinstance(action, StatedAssignment)
                self.final[action.function] = self.final[action.value]
                continue
            self._carry(self.final[f] for f in _reads(action, self.written))
            self.actions.append((action, len(self.spaces), dict(self.final)))
            for function in _targets(action):
                self.final[function] = len(self.spaces)
                self.spaces.append(function.function_space)
        self._carry(list(self.final.values()))

    def _is_copy(self, action: Action) -> bool:
        if not (isinstance(action, StatedAssignment) and action.value in self.final):
            return False
        V, W = action.function.function_space, action.value.function_space
        return all(V.mesh.comm.allgather(same_space(V, W)))

    def _carry(self, values: Iterable[Value]) -> None:
        self.carried |= dict.fromkeys(value for value in values if not isinstance(value, int))


class _Blocks:
    """Gives each function that is carried or kept a block, which holds it after a step.

    Functions that end with one value share its block, unless they must start differently.

    Attributes:
        unknowns: The function of each block,
        initial: and its initial data.
        copies: The value that each of the last blocks is a copy of.
        block_of: The block of each function.
    """

    def __init__(
        self, trace: _Trace, initial: Mapping[fem.Function, Any], kept: Sequence[fem.Function]
    ) -> None:
        self.unknowns: list[Any] = [None] * len(trace.spaces)
        self.initial: list[Any] = [0.0] * len(trace.spaces)
        self.copies: list[Value] = []
        self.block_of: dict[fem.Function, int] = {}
        self.unstated: list[tuple[fem.Function, fem.Function]] = []
        for f in dict.fromkeys([*trace.carried, *initial, *kept, *trace.written]):
            value, own = trace.final[f], f in trace.carried or f in initial
            taken = not isinstance(value, int) or self.unknowns[value] is not None
            if isinstance(value, int) and taken:
                if not own or (f in initial and _same_start(initial[f], self.initial[value])):
                    self.block_of[f] = value
                    continue
            elif taken and not (own or f in set(kept)):
                continue
            block = len(self.unknowns) if taken else value
            assert isinstance(block, int)
            if taken:
                self.unknowns, self.initial = [*self.unknowns, None], [*self.initial, None]
                self.copies.append(value)
            self.block_of[f], self.unknowns[block] = block, f
            self.initial[block] = initial[f] if f in initial else f.copy()
            if f in trace.carried and f not in initial:
                self.unstated.append((f, self.initial[block]))
        for block, V in enumerate(trace.spaces):
            if self.unknowns[block] is None:
                self.unknowns[block] = fem.Function(V)
        self.previous = {
            self.block_of[f]: fem.Function(f.function_space, name=f.name) for f in trace.carried
        }

    def function(self, value: Value) -> fem.Function:
        """Return what stands for a value in the forms."""
        return (
            self.unknowns[value] if isinstance(value, int) else self.previous[self.block_of[value]]
        )


def of_body(body: Any, initial: Any, keep: Any) -> tuple[Step, list[Any]]:
    """Check the arguments of `from_step`, and return the step and each block's initial data."""
    if not isinstance(body, (list, tuple)) or not body:
        raise TypeError("body must list the Solve and Assign of one step, in the loop's order.")
    if others := [item for item in body if not isinstance(item, (Solve, Assign))]:
        raise TypeError(
            f"body holds a {type(others[0]).__name__}. Write each part of the loop as a Solve or "
            "an Assign, and set deterministic data in update=."
        )
    stated: list[Action] = [record_of(item) for item in body]
    trace, meshes = _Trace(stated), _meshes(stated)
    if not trace.actions:
        raise ValueError("The body only copies functions. Add the Solve that computes one.")
    initial, kept = _named(initial, keep, trace.written)
    blocks = _Blocks(trace, initial, kept)
    _warn_of_lost_starts(trace, initial, blocks)

    actions: list[Solving | Assigning] = []
    conditions: list[Condition] = []
    for action, first, values in trace.actions:
        mapping = {f: blocks.function(values[f]) for f in _reads(action, trace.written)}
        if isinstance(action, StatedAssignment):
            checks.check_no_aliases(terminals_in(action.value), trace.written)
            msh = action.function.function_space.mesh
            meshes.require(msh, spaces_in(action.value), "The value of an Assign")
            actions.append(Assigning(first, ufl.replace(action.value, mapping)))
            continue
        own = dict(zip(action.symbols, blocks.unknowns[first:], strict=False))
        guesses = {
            first + k: ("", value) if isinstance(value, int) else ("0", blocks.block_of[value])
            for k, value in enumerate(values[f] for f in action.functions)
            if isinstance(value, int) or blocks.block_of.get(value, first + k) != first + k
        }
        actions.append(replace(_placed(action, first, mapping | own), guesses=guesses))
        for condition in action.conditions:
            source = _source(condition, trace.written)
            link = None if source is None else (source, mapping[source])
            conditions.append(Condition(first + condition.block, condition.given, link))
    for block, value in enumerate(blocks.copies, start=len(trace.spaces)):
        actions.append(Assigning(block, blocks.function(value), copy=True))

    names = {f: blocks.function(blocks.block_of.get(f, v)) for f, v in trace.final.items()}
    aliases = {f: name for f, name in names.items() if name is not f}
    spaces = [function.function_space for function in blocks.unknowns]
    step = Step(
        actions=actions,
        conditions=conditions,
        unknowns=Unknowns(blocks.unknowns, blocks.previous, aliases, meshes),
        blocks=Blocks(spaces, kept=[blocks.block_of[f] for f in kept], functions=kept),
        unstated=blocks.unstated,
    )
    return step, blocks.initial


def _named(
    initial: Any, keep: Any, written: list[fem.Function]
) -> tuple[dict[fem.Function, Any], list[fem.Function]]:
    """Check `initial` and `keep`."""
    if isinstance(initial, State):
        initial = {function: initial[function] for function in written if function in initial}
        if not initial:
            raise ValueError(
                "The initial state holds none of the functions that the body writes. Name its "
                "parts, as in initial={u_old: state.sub(0)}."
            )
    if not (initial is None or isinstance(initial, Mapping)):
        raise TypeError("initial must map functions to their data, as in initial={u_old: 0.0}.")
    kept = written if keep is None else [keep] if isinstance(keep, fem.Function) else keep
    if not isinstance(kept, (list, tuple)) or not kept:
        raise TypeError("keep must list one or more functions, as in keep=[u, p].")
    for name, functions in (("initial", initial or ()), ("keep", kept)):
        for function in functions:
            if not isinstance(function, fem.Function) or function not in set(written):
                raise ValueError(
                    f"{name} names {function}, which no Solve or Assign of the body writes. Use "
                    "the very function that the body does, or leave it out."
                )
    return dict(initial or {}), list(dict.fromkeys(kept))


def _warn_of_lost_starts(trace: _Trace, initial: Mapping[Any, Any], blocks: _Blocks) -> None:
    """Warn of initial data for a function whose copy is the one that the body reads."""
    for named in (function for function in initial if function not in trace.carried):
        for read, _ in blocks.unstated:
            ends = trace.final[named], trace.final[read]
            twins = ends[0] is read or (
                all(isinstance(end, int) for end in ends) and len({*ends}) < 2
            )
            if twins and named.function_space.mesh.comm.rank == 0:
                warnings.warn(
                    f"initial gives data for {named}, which the body overwrites. It reads its copy "
                    f"{read} first, and that starts as it is. Name that function in initial too.",
                    stacklevel=caller_level(),
                )
