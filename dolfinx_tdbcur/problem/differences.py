"""Turns the user's forms into those of a stage, with each `Dt` as a difference."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import Assigning, Solving, Table, switched_by
from dolfinx_tdbcur.problem.derivative import TimeDerivative, arguments_in, markers_in, order_in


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
    """Tell whether differencing an operand as a whole is other than differencing the unknowns."""
    operand, unknowns = marker.operand, set(inputs.unknowns.functions)
    held = unknowns.intersection(extract_coefficients(operand))
    if operand in unknowns or markers_in(operand) or not held:
        return False
    slopes = [ufl.derivative(operand, u, ufl.Coefficient(u.function_space)) for u in held]
    read = {f for slope in slopes for f in extract_coefficients(expand_derivatives(slope))}
    timed = inputs.time is not None and inputs.time in set(extract_constants(operand))
    return timed or not unknowns.isdisjoint(read | switched_by(operand))


class _Differences:
    """The values of time derivatives at a stage, and at the start of its step."""

    def __init__(self, inputs: Inputs, how: Differencing, second: bool) -> None:
        self._inputs, self._how, sigma = inputs, how, inputs.sigma
        self._gains = [2 * sigma if second and how.trapezoidal else sigma, sigma]
        self._rates: dict[Expr, Expr] = {}  # Of each unknown, and of its rate.
        self.now, at_start = dict(inputs.copies), {}
        for block, unknown in enumerate(inputs.unknowns.functions):
            u, z = inputs.states[block], inputs.past("z", block)
            rate, acceleration = (ufl.Coefficient(u.function_space) for _ in range(2))
            self._rates |= {unknown: rate, rate: acceleration}
            self.now[rate], at_start[unknown] = self._gains[0] * (u - z), z
            if second:
                at_start[rate] = v = inputs.past("v", block)
                self.now[rate] -= v if how.trapezoidal else 0 * u
                self.now[acceleration] = sigma * (self.now[rate] - v)
        earlier = inputs.earlier_copies() if how.trapezoidal else {}
        self.then = {item: earlier.get(value, value) for item, value in self.now.items()} | at_start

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
            weight, time = inputs.single(k)
            earlier = {u: inputs.past(str(k), b) for b, u in enumerate(inputs.unknowns.functions)}
            earlier |= {} if inputs.time is None else {inputs.time: time}
            result -= weight * ufl.replace(operand, inputs.copies | earlier)
        return inputs.sigma * result

    def _by_chain(self, marker: TimeDerivative) -> Expr:
        inner, t = markers_in(marker.operand), self._inputs.time
        if marker.operand in self._rates:
            return self._rates[marker.operand]
        operand = ufl.replace(marker.operand, {m: self._by_chain(m) for m in inner})
        result = ufl.zero(*operand.ufl_shape)
        for function, rate in self._rates.items():
            if function in set(extract_coefficients(operand)):
                result += expand_derivatives(ufl.derivative(operand, function, rate))
        if t is not None and t in extract_constants(operand):
            time = ufl.variable(t)
            result += expand_derivatives(ufl.diff(ufl.replace(operand, {t: time}), time))
        if extract_arguments(operand):
            result += self._gains[bool(inner)] * operand
        return result


def staged(
    action: Solving | Assigning, inputs: Inputs, how: Differencing, order: int
) -> Solving | Assigning:
    """Return an action of a stage, in the private copies. A `J` that is the derivative goes."""
    if isinstance(action, Assigning):
        V = inputs.states[action.block].function_space
        value = inputs.copies[action.value] if action.copy else inputs.private(action.value, V)
        return replace(action, value=value)
    differences, jacobian = _Differences(inputs, how, order == 2), action.jacobian
    if jacobian is not None and _is_derivative(jacobian, action, inputs):
        jacobian = None  # Known to be exact, it needs no iteration to confirm a solution.

    def put(form: ufl.Form, values: dict[Expr, Expr], rates: dict[Expr, Expr]) -> ufl.Form:
        if extract_type(form, ufl.classes.VariableDerivative):
            form = expand_derivatives(form)  # ufl.diff(f, Dt(u)) needs the placeholder.
        return ufl.replace(form, values | rates)

    def at(form: ufl.Form, values: dict[Expr, Expr]) -> ufl.Form:
        return put(form, values, differences.of(form, values))

    def completed(table: Table) -> Table:
        """Add what the scheme adds to the user's bilinear forms."""
        result = {place: at(form, differences.now) for place, form in table.items()}
        massless = not any(arguments_in(m) for form in table.values() for m in markers_in(form))
        for (i, F), j in itertools.product(action.residual, action.blocks):
            u, more = inputs.states[j], []
            trial, twin = ufl.TrialFunction(u.function_space), ufl.Coefficient(u.function_space)
            if massless:
                rates = differences.of(F, differences.now)
                apart = {marker: ufl.replace(rate, {u: twin}) for marker, rate in rates.items()}
                mass = ufl.derivative(put(F, differences.now, apart), twin, trial)
                more.append(ufl.replace(mass, {twin: u}))
            if how.trapezoidal:
                more.append(ufl.derivative(at(F, differences.then), u, trial))
            for form in (form for form in more if not form.empty()):
                result[i, j] = result[i, j] + form if (i, j) in result else form
        return result

    residual = [(i, at(F, differences.now)) for i, F in action.residual]
    if how.trapezoidal:
        pairs = zip(residual, action.forms, strict=True)
        residual = [(i, now + at(F, differences.then)) for (i, now), F in pairs]
    jacobian, preconditioner = (t and completed(t) for t in (jacobian, action.preconditioner))
    return replace(action, residual=residual, jacobian=jacobian, preconditioner=preconditioner)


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
    return result, order_in(form, inputs.unknowns.functions) < max(order, 1) and not wholes


def _is_derivative(J: Table, action: Solving, inputs: Inputs) -> bool:
    """Tell whether `J` is `ufl.derivative` of a solve's residual, term for term."""

    def identities(table: Table) -> dict[tuple[int, int], tuple[str, list[int]]]:
        forms = {place: expand_derivatives(form) for place, form in table.items()}
        return {
            place: (form.signature(), [id(x) for x in (*form.coefficients(), *form.constants())])
            for place, form in forms.items()
            if not form.empty()
        }

    unknowns = [(j, inputs.unknowns.functions[j]) for j in action.blocks]
    derived = {
        (i, j): ufl.derivative(F, u, ufl.TrialFunction(u.function_space))
        for (i, F), (j, u) in itertools.product(action.residual, unknowns)
    }
    return len(action.residual) == len(unknowns) and identities(J) == identities(derived)
