"""The time derivative `Dt`, and its expansion by the chain rule."""

from __future__ import annotations

from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type

from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import SemiDiscrete


class TimeDerivative(ufl.Coefficient):
    """A placeholder for the rate of `operand`.

    It is a coefficient, not a new UFL operator: UFL's algorithms cache their tables of types, and
    would not know an operator that is defined after a form was compiled.
    """

    def __init__(self, space: ufl.FunctionSpace, operand: Any) -> None:
        super().__init__(space)
        self.operand = operand

    def __str__(self) -> str:
        return f"Dt({self.operand})"


def Dt(expr: Any) -> Any:
    """Return the time derivative of the unknown, or of a part or an expression of it.

    An expression is differentiated by the chain rule, through the unknown and through the time
    constant `t` of the problem. In a Jacobian of your own, write `Dt(du)` for the trial function.
    """
    expr = ufl.as_ufl(expr)
    if expr.ufl_free_indices:
        raise ValueError("Dt cannot take a free index. Write Dt(u)[i] in place of Dt(u[i]).")
    if markers_in(expr):
        raise ValueError(
            "Dt(Dt(u)) is not supported. Write a first-order system on a mixed space, with "
            "Dt(u) = w as its first equation."
        )
    if isinstance(expr, (ufl.Coefficient, ufl.Argument)):
        return TimeDerivative(expr.ufl_function_space(), expr)
    domains = ufl.domain.extract_domains(expr)
    if not domains:
        return ufl.zero(*expr.ufl_shape)
    cell = domains[0].ufl_coordinate_element().cell_type
    element = basix.ufl.element("Lagrange", cell, 1, shape=expr.ufl_shape or None)
    return TimeDerivative(ufl.FunctionSpace(domains[0], element), expr)


def markers_in(item: Any) -> list[TimeDerivative]:
    """Return the time derivatives in a form or an expression."""
    return [f for f in extract_coefficients(item) if isinstance(f, TimeDerivative)]


def terminals_in(item: Any) -> list[Any]:
    """Return the functions and constants that a form or an expression reads, inside Dt too."""
    found = []
    for terminal in (*extract_coefficients(item), *extract_constants(item)):
        found += (
            terminals_in(terminal.operand) if isinstance(terminal, TimeDerivative) else [terminal]
        )
    return found


def semi_discrete(F: ufl.Form, J: ufl.Form | None, inputs: Inputs) -> SemiDiscrete:
    """Expand `Dt` in the user's forms, and put them in the private copies of their inputs."""
    u, rate = inputs.unknown, ufl.Coefficient(inputs.unknown.function_space)
    symbols = (u, inputs.time, rate, inputs.sigma)
    residual = expand(F, *symbols)
    if rate not in set(residual.coefficients()):
        raise ValueError(
            "F has no time derivative of the unknown. Write it as Dt(u) * v * dx, in place of a "
            "difference such as (u - u_old) / dt: the scheme is chosen in solve."
        )
    if J is not None and is_derivative(J, F, u):
        J = None  # Known to be exact, it needs no iteration to confirm a solution.
    if J is not None:
        has_mass = any(extract_arguments(marker.operand) for marker in markers_in(J))
        J = expand(J, *symbols) if has_mass else expand(J, *symbols) + mass_jacobian(F, *symbols)
        J = ufl.replace(J, inputs.copies)
    return SemiDiscrete(ufl.replace(residual, inputs.copies), rate, J)


def expand(
    form: ufl.Form, u: fem.Function, t: fem.Constant | None, rate: ufl.Coefficient, sigma: Any
) -> ufl.Form:
    """Replace each Dt by the chain rule: `rate` is that of `u`, and `sigma du` that of `du`."""
    if extract_type(form, ufl.classes.VariableDerivative):
        form = expand_derivatives(form)  # ufl.diff(f, Dt(u)) needs the placeholder.
    return ufl.replace(form, _rates(form, u, t, rate, sigma))


def is_derivative(J: ufl.Form, F: ufl.Form, u: fem.Function) -> bool:
    """Tell whether `J` is `ufl.derivative(F, u)`, term for term."""

    def identity(form: ufl.Form) -> tuple[Any, ...]:
        form = expand_derivatives(form)
        terminals = [id(item) for item in (*form.coefficients(), *form.constants())]
        return form.signature(), terminals

    return identity(J) == identity(ufl.derivative(F, u, ufl.TrialFunction(u.function_space)))


def mass_jacobian(
    F: ufl.Form, u: fem.Function, t: fem.Constant | None, rate: ufl.Coefficient, sigma: Any
) -> ufl.Form:
    """Return the part of the Jacobian that `ufl.derivative(F, u)` leaves out: that through Dt."""
    trial, twin = ufl.TrialFunction(u.function_space), ufl.Coefficient(u.function_space)
    rates = _rates(F, u, t, rate, sigma)
    inner = {marker: ufl.replace(value, {u: twin}) for marker, value in rates.items()}
    form = ufl.replace(expand_derivatives(F), inner)
    mass = sigma * ufl.derivative(form, rate, trial) + ufl.derivative(form, twin, trial)
    return ufl.replace(mass, {twin: u})


def _rates(
    form: ufl.Form, u: fem.Function, t: fem.Constant | None, rate: ufl.Coefficient, sigma: Any
) -> dict[TimeDerivative, Any]:
    rates = {}
    for marker in markers_in(form):
        operand = marker.operand
        if operand is u:
            rates[marker] = rate
            continue
        result = expand_derivatives(ufl.derivative(operand, u, rate))
        if t is not None and t in extract_constants(operand):
            time = ufl.variable(t)
            result += expand_derivatives(ufl.diff(ufl.replace(operand, {t: time}), time))
        for argument in extract_arguments(operand):
            if argument.number() == 0:
                raise ValueError("Dt holds the test function. Write Dt(u) * v, not Dt(u * v).")
            result += sigma * operand
        rates[marker] = result
    return rates
