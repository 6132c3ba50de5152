"""One DOLFINx solve after another: the oracle of the tests and the baseline of the benchmarks.

This is what a capable user writes without the package: one nonlinear problem reused for all
samples, Newton without line search, LU, and the previous state as first guess. A linear problem is
factorised once a sample. It shares no code with the package, not even the tableaus, so that a
mistake there cannot cancel out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from benchmarks.case import Case
from benchmarks.norms import num_owned, relative_errors, svd_rank
from benchmarks.plain_solver import PlainSolver

__all__ = ["SCHEMES", "PlainLoop", "plain_loop", "relative_errors", "svd_rank"]

_G2 = 1 - math.sqrt(0.5)
_G3 = 0.43586652150845899942  # The root of 6 g^3 - 18 g^2 + 9 g - 1 that gives L-stability.

# The lower triangles of the Butcher matrices. All are stiffly accurate: the last stage is the step.
_DIRK = {
    "be": [[1.0]],
    "dirk2": [[_G2], [1 - _G2, _G2]],
    "dirk3": [
        [_G3],
        [(1 - _G3) / 2, _G3],
        [-(6 * _G3**2 - 16 * _G3 + 1) / 4, (6 * _G3**2 - 20 * _G3 + 5) / 4, _G3],
    ],
    "dirk4": [
        [1 / 4],
        [1 / 2, 1 / 4],
        [17 / 50, -1 / 25, 1 / 4],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ],
}
SCHEMES = ("be", "am2", "bdf2", "bdf3", "bdf4", "dirk2", "dirk3", "dirk4")

_SAME_STEP = 1e-11  # Even steps differ by the rounding of their times, and share a factorisation.


class _Past(NamedTuple):
    """An earlier state or stage, at the local DOFs."""

    t: float
    values: np.ndarray


class PlainLoop:
    """A compiled solver for one case and scheme. Build it, then time `run` alone.

    Every stage solves ``F(t, u, D) = 0``, with ``D = sigma (u - sum_k w_k u_k)`` over earlier
    states or stages. The initial data are used as given, even where they disagree with the
    Dirichlet data. ``am2`` solves ``F(t1, u1, D) + F(t0, u0, D) = 0`` with ``D = (u1 - u0) / dt``.
    ``bdfK`` takes its first K - 1 steps with ``dirkK``.

    Args:
        case: The problem. Its unknown, time and random inputs are overwritten.
        scheme: One of `SCHEMES`; by default, the case's.
        dt: The largest step, which shrinks to divide the span; by default, the case's.
        t_span: The first and last time; by default, the case's.
        times: In place of `dt` and `t_span`, the first time and the end of every step.
        whole: Take the rate of the case's ``stored``, H, as ``sigma (H(u) - sum_k w_k H(u_k))``,
            which conserves it, and not by the chain rule.
        petsc_options: Options laid over the defaults. An iterative solver needs both ``ksp_type``
            and ``pc_type``.
        jit_options: For DOLFINx's compiler.
        tight: Iterate until every field is at round-off, in place of SNES's own test. That test,
            with ``snes_rtol`` 1e-10, is the fair one for timings, but cannot see a small field.

    Attributes:
        times: The first time, and the end of every step.
    """

    def __init__(
        self,
        case: Case,
        *,
        scheme: str | None = None,
        dt: float | None = None,
        t_span: tuple[float, float] | None = None,
        times: Sequence[float] | np.ndarray | None = None,
        whole: bool = True,
        petsc_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        tight: bool = False,
    ):
        self.case = case
        self.scheme = "be" if case.steady else case.scheme if scheme is None else scheme
        if self.scheme not in SCHEMES:
            raise ValueError(f"Unknown scheme {self.scheme!r}: choose from {', '.join(SCHEMES)}.")
        self.times = _step_times(case, dt, t_span, times)
        # The number of states that a step reaches back to.
        self._depth = int(self.scheme[-1]) if self.scheme.startswith("bdf") else 1
        self._tableau = _DIRK.get(self.scheme.replace("bdf", "dirk"), [[1.0]])
        square = [row + [0.0] * (len(self._tableau) - len(row)) for row in self._tableau]
        self._inverse = np.linalg.inv(square)

        V, u = case.V, case.u
        self._sigma, self._z = fem.Constant(V.mesh, 1.0), fem.Function(V)
        self._slots: list[tuple[fem.Constant, fem.Constant, fem.Function]] = []
        self._old_data: dict[Any, Any] = {}
        residual = self._residual(whole)

        self._initial = None
        if not isinstance(case.initial, np.ndarray):
            self._initial = _interpolations(u, case.initial)
        bcs, self._boundary_data = list(case.bcs), []
        for value, dofs, subspace in case.dirichlet:
            data, bc = _dirichlet_condition(V, dofs, subspace)
            self._boundary_data += _interpolations(data, value)
            bcs.append(bc)
        options = {"linear": case.linear, "petsc_options": petsc_options or {}, "tight": tight}
        self._solver = PlainSolver(residual, u, bcs, self._z, jit_options=jit_options, **options)

    def run(self, samples: Iterable[int] | None = None, *, all_states: bool = False) -> np.ndarray:
        """Solve the samples with the given indices, or all of them.

        Returns:
            The final states ``(n, k)`` at the owned DOFs, one column for each sample asked for.
            With `all_states`, those at all `times`, ``(steps + 1, n, k)``.

        Raises:
            RuntimeError: Newton's method failed for a sample.
        """
        indices = list(range(self.case.num_samples) if samples is None else samples)
        owned = num_owned(self.case.V)
        states = np.empty((len(self.times) if all_states else 1, owned, len(indices)))
        for column, index in enumerate(indices):
            self._begin(index)
            for step, state in enumerate(self._integrate()):
                if all_states:
                    states[step, :, column] = state[:owned]
            states[-1, :, column] = state[:owned]
        return states if all_states else states[0]

    def _residual(self, whole):
        case, msh = self.case, self.case.V.mesh
        # The difference D, a stand-in for it, and the form as a function of either.
        difference, stand_in = self._sigma * (case.u - self._z), fem.Function(case.V)

        def form(rate):
            return case.form(rate if case.stored is None else _chain_rule(case, rate))

        if whole and case.stored is not None and not _is_affine(case, stand_in):
            form, difference = case.form, self._whole_difference()
            shape = case.stored.ufl_shape
            stand_in = fem.Function(fem.functionspace(msh, ("Lagrange", 1, shape or None)))
        if self.scheme != "am2":
            return form(difference)
        # The form at the step's start reads copies of its data, since `update` may change any.
        old = form(stand_in)
        for constant in old.constants():
            self._old_data[constant] = fem.Constant(msh, constant.value.copy())
        for function in old.coefficients():
            if function is not stand_in:
                self._old_data[function] = function.copy()
        return form(difference) + ufl.replace(old, {**self._old_data, stand_in: difference})

    def _whole_difference(self):
        """Return ``sigma (H(u) - sum_k w_k H(u_k))``, with a slot for each weight, time and u_k."""
        case, msh, difference = self.case, self.case.V.mesh, self.case.stored
        for _ in range(max(self._depth, len(self._tableau))):
            weight, t, state = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0), fem.Function(case.V)
            earlier = {case.u: state} | ({} if case.t is None else {case.t: t})
            difference -= weight * ufl.replace(case.stored, earlier)
            self._slots.append((weight, t, state))
        return self._sigma * difference

    def _begin(self, index):
        case, self._index = self.case, index
        for item, values in case.samples.items():
            _values(item)[...] = values[index]
        self._solver.forget_jacobian()
        self._set_time(self.times[0])
        if self._initial is None:
            case.u.x.array[: num_owned(case.V)] = case.initial[:, index]
        else:
            for target, expression in self._initial:
                target.interpolate(expression)
        case.u.x.scatter_forward()

    def _integrate(self) -> Iterator[np.ndarray]:
        """Yield the unknown's array, at each of the times."""
        u = self.case.u.x.array
        history: list[_Past] = []
        yield u
        for start, end in itertools.pairwise(self.times.tolist()):
            history = [_Past(start, u.copy()), *history][: self._depth]
            if self.scheme in _DIRK or len(history) < self._depth:
                self._dirk_step(history[0], end - start)
            else:
                # For am2: the last stage, or the start, left all data at the step's start.
                for current, old in self._old_data.items():
                    _values(old)[...] = _values(current)
                self._stage(end, _slope_weights([end, *(past.t for past in history)]), history)
            yield u

    def _dirk_step(self, first, dt):
        """Solve the stages. Their rates are the inverse of Butcher's matrix on their increments."""
        known = [first]
        for i, row in enumerate(self._tableau):
            t, weights = first.t + sum(row) * dt, (self._inverse[i, : i + 1] / dt).tolist()
            self._stage(t, [weights[i], -sum(weights), *weights[:i]], known)
            known.append(_Past(t, self.case.u.x.array.copy()))

    def _stage(self, t, weights, known):
        """Solve with the rate that has these weights on the unknown and on the known states."""
        self._set_time(t)
        sigma, *weights = weights
        if not math.isclose(sigma, float(self._sigma.value), rel_tol=_SAME_STEP):
            self._solver.forget_jacobian()
        self._sigma.value[...] = sigma
        terms = [(-w / sigma, *past) for w, past in zip(weights, known, strict=True)]
        self._z.x.array[:] = sum(weight * values for weight, _, values in terms)
        # A spare slot holds a true state, since H may be undefined at any other.
        spare = itertools.repeat((0.0, *known[0]))
        for slot, term in zip(self._slots, itertools.chain(terms, spare), strict=False):
            for item, value in zip(slot, term, strict=True):
                _values(item)[...] = value
        for target, expression in self._boundary_data:
            target.interpolate(expression)
            target.x.scatter_forward()
        if (reason := self._solver.solve()) <= 0:
            raise RuntimeError(
                f"Newton's method failed for sample {self._index} of {self.case.name} "
                f"at t = {t:g} (SNES reason {reason})."
            )

    def _set_time(self, t):
        if self.case.t is not None:
            self.case.t.value[...] = t
        if self.case.update is not None:
            self.case.update(t)


def plain_loop(
    case: Case,
    samples: Iterable[int] | None = None,
    *,
    all_states: bool = False,
    tight: bool = True,
    **options: Any,
) -> np.ndarray:
    """Solve the listed samples, or all, to round-off. For timings, use `PlainLoop`.

    The options are those of `PlainLoop`, and the result is that of its `run`.
    """
    return PlainLoop(case, tight=tight, **options).run(samples, all_states=all_states)


def _step_times(case, dt, t_span, times):
    if times is None:
        start, end = case.t_span if t_span is None else t_span
        # A span that dt divides but for rounding must not gain a step.
        steps = math.ceil((end - start) / (case.dt if dt is None else dt) - 1e-9)
        return np.linspace(start, end, steps + 1)
    if dt is not None or t_span is not None or len(times) < 2 or not (np.diff(times) > 0).all():
        raise ValueError("Give two or more rising times, and neither dt nor t_span beside them.")
    return np.array(times, dtype=float)


def _slope_weights(times):
    """The slope, at the first of the times, of each of their Lagrange polynomials."""
    first, *others = times
    weights = [
        math.prod((first - b) / (a - b) for b in others if b != a) / (a - first) for a in others
    ]
    return [-sum(weights), *weights]


def _chain_rule(case, rate):
    """The rate of the case's ``stored``, given that of its unknown."""
    direction = ufl.Coefficient(case.V)
    result = expand_derivatives(ufl.derivative(case.stored, case.u, direction))
    if case.t is not None and case.t in extract_constants(case.stored):
        t = ufl.variable(case.t)
        result += expand_derivatives(ufl.diff(ufl.replace(case.stored, {case.t: t}), t))
    return ufl.replace(result, {direction: rate})


def _is_affine(case, rate):
    """Tell whether the chain rule is the whole difference of ``stored``, at a lower cost."""
    timed = case.t is not None and case.t in extract_constants(case.stored)
    return not timed and all(f is not case.u for f in extract_coefficients(_chain_rule(case, rate)))


def _values(data):
    return data.value if isinstance(data, fem.Constant) else data.x.array


def _interpolations(target, value):
    """Pairs of a function and the expression to interpolate into it, one for each field."""
    V, value = target.function_space, ufl.as_ufl(value)
    if V.ufl_element().is_mixed:
        pairs, components = [], iter(value)
        for i in range(V.num_sub_spaces):
            part = np.empty(target.sub(i).ufl_shape, dtype=object)
            for index in np.ndindex(part.shape):
                part[index] = next(components)
            pairs += _interpolations(target.sub(i), ufl.as_tensor(part.tolist()))
        return pairs
    if isinstance(value, ufl.classes.Zero):
        value = fem.Constant(V.mesh, np.zeros(value.ufl_shape))
    points = V.element.interpolation_points  # A method before DOLFINx 0.10.
    points = points() if callable(points) else points
    return [(target, fem.Expression(value, points, comm=V.mesh.comm))]


def _dirichlet_condition(V, dofs, subspace):
    """A function to hold Dirichlet data, and the condition that reads it."""
    if subspace is None or not len(subspace.component()):
        data = fem.Function(V)
        return data, fem.dirichletbc(data, dofs)
    collapsed, parent_dofs = subspace.collapse()
    parent_dofs = np.ravel(parent_dofs)  # A list of one array since DOLFINx 0.11.
    wanted = dofs[0] if np.ndim(dofs) == 2 else dofs
    pair = np.intersect1d(parent_dofs, wanted, return_indices=True)[:2]
    data = fem.Function(collapsed)
    return data, fem.dirichletbc(data, [part.astype(np.int32) for part in pair], subspace)
