"""Turns the user's forms into those of a stage, with each `Dt` as a difference."""

from __future__ import annotations

from dataclasses import dataclass

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import switched_by
from dolfinx_tdbcur.problem.derivative import TimeDerivative, markers_in, order_in


@dataclass(frozen=True)
class Differencing:
    """What a scheme asks of the forms.

    Attributes:
        trapezoidal: Add the residual at the step's start, with the same highest derivative. That
            keeps the second order even if the mass depends on the state.
        values: The number of earlier values from which Dt(H(u)) is differenced as a whole. With 0,
            the chain rule takes it. A step that does not end on a stage would else lose its order.
    """

    trapezoidal: bool = False
    values: int = 0


def is_whole(marker: TimeDerivative, inputs: Inputs) -> bool:
    """Tell whether differencing an operand as a whole is other than differencing the unknown."""
    operand, u = marker.operand, inputs.unknown
    if operand is u or markers_in(operand) or u not in set(extract_coefficients(operand)):
        return False
    slope = expand_derivatives(ufl.derivative(operand, u, ufl.Coefficient(u.function_space)))
    timed = inputs.time is not None and inputs.time in set(extract_constants(operand))
    return timed or u in {*extract_coefficients(slope), *switched_by(operand)}


class _Differences:
    """The values of time derivatives at a stage, and at the start of its step."""

    def __init__(self, inputs: Inputs, how: Differencing, second: bool) -> None:
        self._inputs, self._how = inputs, how
        u, z, sigma = inputs.state, inputs.past("z"), inputs.sigma
        rate, acceleration = (ufl.Coefficient(u.function_space) for _ in range(2))
        self._chain = ((inputs.unknown, rate), (rate, acceleration))
        self._gains = [2 * sigma if second and how.trapezoidal else sigma, sigma]
        self.now = inputs.copies | {rate: self._gains[0] * (u - z)}
        if second:
            self.now[rate] -= inputs.past("v") if how.trapezoidal else 0 * u
            self.now[acceleration] = sigma * (self.now[rate] - inputs.past("v"))
        earlier = inputs.earlier_copies() if how.trapezoidal else {}
        self.then = {item: earlier.get(value, value) for item, value in self.now.items()}
        self.then |= {inputs.unknown: z} | ({rate: inputs.past("v")} if second else {})

    def of(self, form: ufl.Form, values: dict[Expr, Expr]) -> dict[Expr, Expr]:
        """Return the value of each Dt in a form, at `now` or `then`."""
        return {
            marker: self._whole(marker.operand)
            if self._how.values and is_whole(marker, self._inputs)
            else ufl.replace(self._by_chain(marker), values)
            for marker in markers_in(form)
        }

    def _whole(self, operand: Expr) -> Expr:
        inputs = self._inputs
        result = ufl.replace(operand, inputs.copies)
        # The trial function stands for the change of the new value alone.
        for k in range(0 if extract_arguments(operand) else self._how.values):
            value, weight, time = inputs.single(k)
            earlier = {inputs.unknown: value} | ({} if inputs.time is None else {inputs.time: time})
            result -= weight * ufl.replace(operand, inputs.copies | earlier)
        return inputs.sigma * result

    def _by_chain(self, marker: TimeDerivative) -> Expr:
        inner, t = markers_in(marker.operand), self._inputs.time
        if marker.operand is self._inputs.unknown:
            return self._chain[0][1]
        operand = ufl.replace(marker.operand, {m: self._by_chain(m) for m in inner})
        result = ufl.zero(*operand.ufl_shape)
        for function, rate in self._chain:
            if function in set(extract_coefficients(operand)):
                result += expand_derivatives(ufl.derivative(operand, function, rate))
        if t is not None and t in extract_constants(operand):
            time = ufl.variable(t)
            result += expand_derivatives(ufl.diff(ufl.replace(operand, {t: time}), time))
        if extract_arguments(operand):
            result += self._gains[bool(inner)] * operand
        return result


def stage_forms(
    F: ufl.Form, J: ufl.Form | None, inputs: Inputs, how: Differencing
) -> tuple[ufl.Form, ufl.Form | None]:
    """Return a stage's residual, and the user's Jacobian if that is not simply its derivative."""
    u, trial = inputs.state, ufl.TrialFunction(inputs.state.function_space)
    differences = _Differences(inputs, how, order_in(F, inputs.unknown) == 2)
    if J is not None and _is_derivative(J, F, inputs.unknown):
        J = None  # Known to be exact, it needs no iteration to confirm a solution.

    def put(form: ufl.Form, values: dict[Expr, Expr], rates: dict[Expr, Expr]) -> ufl.Form:
        if extract_type(form, ufl.classes.VariableDerivative):
            form = expand_derivatives(form)  # ufl.diff(f, Dt(u)) needs the placeholder.
        return ufl.replace(form, values | rates)

    rates = differences.of(F, differences.now)
    residual, jacobian = put(F, differences.now, rates), None
    if J is not None:
        jacobian = put(J, differences.now, differences.of(J, differences.now))
        if not any(holds_argument(marker) for marker in markers_in(J)):
            twin = ufl.Coefficient(u.function_space)
            apart = {marker: ufl.replace(rate, {u: twin}) for marker, rate in rates.items()}
            mass = ufl.derivative(put(F, differences.now, apart), twin, trial)
            jacobian += ufl.replace(mass, {twin: u})
    if how.trapezoidal:
        earlier = put(F, differences.then, differences.of(F, differences.then))
        residual += earlier
        jacobian = None if jacobian is None else jacobian + ufl.derivative(earlier, u, trial)
    return residual, jacobian


def stage_functional(
    form: ufl.Form, inputs: Inputs, how: Differencing, order: int
) -> tuple[ufl.Form, bool]:
    """Return a functional with each `Dt` as in a step's last stage, for a problem of some order.

    It is in the user's objects, and the stage's. The flag tells whether the initial data give it.
    """
    markers = markers_in(form)
    if not markers:
        return form, True
    differences = _Differences(inputs, how, order == 2)
    users = {copy: item for item, copy in inputs.copies.items()}
    rates = differences.of(form, differences.now)
    if extract_type(form, ufl.classes.VariableDerivative):
        form = expand_derivatives(form)
    result = ufl.replace(form, {marker: ufl.replace(rate, users) for marker, rate in rates.items()})
    wholes = how.values and any(is_whole(marker, inputs) for marker in markers)
    return result, order_in(form, inputs.unknown) < max(order, 1) and not wholes


def holds_argument(marker: TimeDerivative, number: int = 1) -> bool:
    """Tell whether a Dt holds the trial function, or the test function (number 0)."""
    own = any(argument.number() == number for argument in extract_arguments(marker.operand))
    return own or any(holds_argument(inner, number) for inner in markers_in(marker.operand))


def _is_derivative(J: ufl.Form, F: ufl.Form, u: ufl.Coefficient) -> bool:
    """Tell whether `J` is `ufl.derivative(F, u)`, term for term."""

    def identity(form: ufl.Form) -> tuple[str, list[int]]:
        form = expand_derivatives(form)
        return form.signature(), [id(item) for item in (*form.coefficients(), *form.constants())]

    return identity(J) == identity(ufl.derivative(F, u, ufl.TrialFunction(u.function_space)))
