"""Checks how a form steps: by `Dt`, from a `previous` state, or not at all."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.space import same_space
from dolfinx_tdbcur.problem.derivative import markers_in, order_in, terminals_in
from dolfinx_tdbcur.problem.differences import holds_argument
from dolfinx_tdbcur.problem.step_length import other_length

Terminal: TypeAlias = fem.Function | fem.Constant


def checked_order(
    forms: Sequence[ufl.Form], u: fem.Function, previous: object, steady: bool, initial_rate: object
) -> int:
    """Return the order in time of the first form, which is 0 if it has no `Dt` of the unknown."""
    order = order_in(forms[0], u)
    if any(holds_argument(marker, 0) for form in forms for marker in markers_in(form)):
        raise ValueError("Dt holds the test function. Write Dt(u) * v, not Dt(u * v).")
    if order > 2:
        raise ValueError(
            "F has a third time derivative, which is not supported. Write a system on a mixed "
            "space, with Dt(u) = w as its first equation."
        )
    if not order and previous is None and not steady:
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


def check_previous(
    previous: object, F: ufl.Form, u: fem.Function, random: Sequence[Terminal], data: list[Terminal]
) -> None:
    """Check the function for the state before, given all that boundary and initial data read."""
    if not isinstance(previous, fem.Function):
        raise TypeError("previous must be the fem.Function that F reads the last state from.")
    if previous is u or previous in set(random):
        raise ValueError("previous must be a function of its own, not u or a random input.")
    if not same_space(previous.function_space, u.function_space):
        raise ValueError(
            "previous must be on the unknown's space. Put internal variables into one mixed space "
            "with the other fields, and take their old values from ufl.split(previous)."
        )
    if previous not in set(terminals_in(F)):
        raise ValueError(
            "F does not read the function passed as previous. Use that very object in F, or leave "
            "previous= out."
        )
    if previous in {*data, *(x for marker in markers_in(F) for x in terminals_in(marker.operand))}:
        raise ValueError(
            "previous may stand in F alone, and outside Dt: not in bcs or in an initial "
            "expression. Use a copy for initial data, and impose such a condition weakly."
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


def warn_of_own_step(F: ufl.Form, inputs: Inputs, sizes: Sequence[float], *, asked: bool) -> None:
    """Warn if F, which has no Dt, may hold a length of its own that is not that of the steps.

    Args:
        F: The form.
        inputs: The problem's.
        sizes: The lengths that steps have, or that the user asked for.
        asked: The user gave a length, and gets another.
    """
    if inputs.previous is None or inputs.step is not None:
        return
    if inputs.unknown.function_space.mesh.comm.rank:
        return
    shortest, longest = min(sizes), max(sizes)
    remedy = "make that a fem.Constant, and pass it as RandomProblem(..., dt=constant)."
    if shortest < longest and (asked or _may_hold_one(F, inputs, sizes)):
        warnings.warn(
            f"The steps are {shortest:.6g} to {longest:.6g} long, or were asked to be, but F is "
            f"not told their length. If it holds one, the result is wrong: {remedy}",
            stacklevel=caller_level(),
        )
        return
    for size in {shortest, longest}:
        if (length := other_length(F, inputs, size)) is not None:
            warnings.warn(
                f"F seems to hold a step of length {length:.6g}, but solve steps by dt = "
                f"{size:.6g}, and F is not told so. If that number stands for the step, the "
                f"result is wrong: {remedy}",
                stacklevel=caller_level(),
            )
            return


def _may_hold_one(F: ufl.Form, inputs: Inputs, sizes: Sequence[float]) -> bool:
    # Load steps of a rate-independent law may have any length.
    if inputs.time is None and inputs.update is None:
        return True
    held = [float(x) for x in ufl.algorithms.extract_type(F, ufl.classes.RealValue)]
    held += [float(c.value) for c in F.constants() if not c.ufl_shape and c is not inputs.time]
    lengths = np.array([*set(sizes)])
    return any(np.isclose(x, [lengths, 1 / lengths], atol=0).any() for x in held if x != 1)
