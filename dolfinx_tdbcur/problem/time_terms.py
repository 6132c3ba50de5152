"""Checks how a form steps: by `Dt`, from a `previous` state, or not at all."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.blocks import same_space
from dolfinx_tdbcur.fem.boundary import random_source
from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import Assigning, Solving
from dolfinx_tdbcur.problem.actions import StatedSolve
from dolfinx_tdbcur.problem.body import Step
from dolfinx_tdbcur.problem.derivative import markers_in, order_in, terminals_in
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.problem.step_length import other_length

Terminal: TypeAlias = fem.Function | fem.Constant


def checked_order(step: Step, steady: bool, initial_rate: object, *, stated: bool) -> int:
    """Return the order in time, 0 without `Dt`. The user may have `stated` a `previous`."""
    order = max(order_in(form, step.unknowns.functions) for form in step.forms)
    if steady and step.unknowns.previous and not stated:
        raise ValueError(
            "F has a trial function, and holds the unknown too, so one solve would be one step of "
            "Picard's iteration. Write the unknown in place of the trial function."
        )
    if order > 2:
        raise ValueError(
            "F has a third time derivative, which is not supported. Write a system on a mixed "
            "space, with Dt(u) = w as its first equation."
        )
    if not (order or step.unknowns.previous or steady):
        raise ValueError(
            "F has no time derivative of the unknown. Write it as Dt(u) * v * dx, and choose the "
            "scheme in solve; or keep your own difference, such as (u - u_old) / dt, and pass "
            "previous=u_old; or pass steady=True, if the problem has none."
        )
    if order and steady:
        raise ValueError("F has a time derivative, but steady=True. Remove the one or the other.")
    if order == 2 and initial_rate is None:
        raise ValueError(
            "F has a second time derivative, so it needs the rate at the start. Pass "
            "initial_rate=, in any of the ways of initial; 0.0 starts from rest."
        )
    if order < 2 and initial_rate is not None:
        raise ValueError("initial_rate is for a form with Dt(u, 2), and F has none. Leave it out.")
    return order


def previous_functions(
    previous: Any, solve: StatedSolve, *, listed: bool
) -> dict[int, fem.Function]:
    """Check `previous`, and return its functions by their unknowns."""
    if previous is None:
        return {}
    count = len(solve.functions)
    if listed and not (isinstance(previous, (list, tuple)) and len(previous) == count):
        raise ValueError(
            f"previous must be a list of {count}, with a function for each unknown in their order, "
            "or None for one whose last state F does not read."
        )
    found = {k: f for k, f in enumerate(previous if listed else [previous]) if f is not None}
    for k, function in found.items():
        if not isinstance(function, fem.Function):
            raise TypeError(
                "previous must be the fem.Function that F reads the last state from. For several "
                "earlier states, write the loop's body for RandomProblem.from_step."
            )
        others = [f for j, f in (*enumerate(solve.functions), *found.items()) if j != k]
        if function in {*solve.symbols, *others}:
            raise ValueError("previous must be a function of its own, not u or a random input.")
        if not same_space(function.function_space, solve.functions[k].function_space):
            raise ValueError(
                "previous must be on the unknown's space. For internal variables, or for several "
                "earlier states, write the loop's body for RandomProblem.from_step."
            )
    if {x for F in solve.solving.forms for x in terminals_in(F)}.isdisjoint(found.values()):
        raise ValueError(
            "F does not read the function passed as previous. Use that very object in F, or leave "
            "previous= out."
        )
    return found


def warn_of_no_past(step: Step, dt: object) -> None:
    """Warn of a body that has the length of a step, and hands nothing on to the next."""
    if dt is not None and not step.unknowns.previous and step.blocks.comm.rank == 0:
        warnings.warn(
            "The body has dt=, but reads nothing that the step before wrote, so all steps start "
            "alike. If it reads an earlier state, end it with Assign(u_old, u), the target first.",
            stacklevel=caller_level(),
        )


def check_previous(problem: Statement) -> None:
    """Refuse `previous` anywhere but in the form."""
    step, previous = problem.step, problem.step.unknowns.previous.values()
    inside = [marker.operand for form in step.forms for marker in markers_in(form)]
    values = [*step.expressions, *(x for start in problem.initial for x in start.expressions)]
    read = [x for part in (*values, *inside) for x in terminals_in(part)]
    plain = [c.given for c in step.conditions if isinstance(c.given, fem.DirichletBC)]
    if not {*read, *(random_source(bc, previous) for bc in plain)}.isdisjoint(previous):
        raise ValueError(
            "previous may stand in F alone, and outside Dt: not in bcs or in an initial "
            "expression. Use a copy for initial data, and from_step for such a condition."
        )


def check_step(dt: object, others: Sequence[Terminal], read: list[Terminal] | None) -> None:
    """Check the constant for the length of the step, and that it is among those `read`."""
    if not (isinstance(dt, fem.Constant) and not dt.ufl_shape):
        raise TypeError(
            "The dt of a RandomProblem is the scalar fem.Constant that F reads the step's length "
            "from. The length itself goes to solve."
        )
    if dt in set(others):
        raise ValueError("dt must be a constant of its own, not t or a random input.")
    if read is not None and dt not in set(read):
        warnings.warn(
            "Nothing reads the constant passed as dt. If F should, use this very object there, not "
            "its value. If not, leave dt= out.",
            stacklevel=caller_level(),
        )


def warn_of_levels(problem: Statement) -> None:
    """Warn that steps of unequal length may not suit a body that reads several earlier states."""
    step, earlier = problem.step, problem.step.unknowns.previous
    copies = [a for a in step.actions if isinstance(a, Assigning) and a.copy]
    levels = any(a.block in earlier and a.value in set(earlier.values()) for a in copies)
    if levels and step.blocks.comm.rank == 0:
        warnings.warn(
            "The body reads the states of several earlier steps, and the steps are not all of one "
            "length. If its formula takes them to be, it loses its order, or is wrong. Choose a dt "
            "that divides the span, without time_tol.",
            stacklevel=caller_level(),
        )


def warn_of_own_step(problem: Statement, sizes: Sequence[float], *, asked: bool) -> None:
    """Warn if forms that have no Dt may hold a length of their own that is not that of the steps.

    Args:
        problem: The problem.
        sizes: The lengths that steps have, or that the user asked for.
        asked: The user gave a length, and gets another.
    """
    step, inputs = problem.step, problem.inputs
    if not step.unknowns.previous or inputs.step is not None or step.blocks.comm.rank:
        return
    shortest, longest = min(sizes), max(sizes)
    remedy = "make that a fem.Constant, and give the problem dt=constant."
    if shortest < longest and (asked or _may_hold_one(step, inputs, sizes)):
        warnings.warn(
            f"The steps are {shortest:.6g} to {longest:.6g} long, or were asked to be, but F is "
            f"not told their length. If it holds one, the result is wrong: {remedy}",
            stacklevel=caller_level(),
        )
        return
    solves = [action for action in step.actions if isinstance(action, Solving)]
    for size in {shortest, longest}:
        if (length := other_length(solves, inputs, size)) is not None:
            warnings.warn(
                f"F seems to hold a step of length {length:.6g}, but solve steps by dt = "
                f"{size:.6g}, and F is not told so. If that number stands for the step, the "
                f"result is wrong: {remedy}",
                stacklevel=caller_level(),
            )
            return


def _may_hold_one(step: Step, inputs: Inputs, sizes: Sequence[float]) -> bool:
    # Load steps of a rate-independent law may have any length.
    if inputs.time is None and inputs.update is None:
        return True
    parts = [*step.forms, *(a.value for a in step.actions if isinstance(a, Assigning))]
    held = [float(x) for F in parts for x in ufl.algorithms.extract_type(F, ufl.classes.RealValue)]
    constants = (c for F in parts for c in terminals_in(F) if isinstance(c, fem.Constant))
    held += [float(c.value) for c in constants if not c.ufl_shape and c is not inputs.time]
    lengths = np.array([*set(sizes)])
    return any(np.isclose(x, [lengths, 1 / lengths], atol=0).any() for x in held if x != 1)
