"""All samples at one time, held as low-rank factors."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_tdbcur._facade import Facade, Recorded, record_of
from dolfinx_tdbcur.fem.blocks import Blocks
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.results import spaces, statistics
from dolfinx_tdbcur.results.functional import Functional, Origin, Stated
from dolfinx_tdbcur.results.points import Probes
from dolfinx_tdbcur.results.pointwise import Pointwise, as_integral
from dolfinx_tdbcur.results.snapshot import Snapshot


class State(Facade[Snapshot]):
    """All samples at one time. Solvers make states; users read them.

    All methods but `to_dense` are collective over the mesh. One that returns a function makes a
    new one unless `out` is given; on a distributed mesh, MPI allows only about a thousand at once.

    The variance, the deviation, quantiles and exceedance probabilities are exact at the nodes,
    and interpolated between them. So they need a space whose DOFs are point values.

    Attributes:
        t: The time.
    """

    t = Recorded[float]()

    def __init__(
        self,
        V: fem.FunctionSpace | Blocks,
        t: float,
        factors: Factors,
        weights: np.ndarray,
        origin: Origin | None = None,
        rate: Factors | None = None,
    ) -> None:
        self._record = Snapshot(Blocks.of(V), float(t), factors, weights, origin, rate)
        # Now, since one rank alone may ask for the singular values.
        if self._record.blocks.comm.size > 1:
            _ = self._record.svd

    @property
    def singular_values(self) -> np.ndarray:
        """The singular values of `to_dense()`, descending."""
        return self._record.svd[0]

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self._record.factors.rank

    @property
    def num_samples(self) -> int:
        """The number of samples."""
        return len(self._record.weights)

    @property
    def function_space(self) -> Any:
        """The space of the samples; a list, if the state holds several functions."""
        spaces = self._record.blocks.spaces
        return spaces[0] if len(spaces) == 1 else list(spaces)

    def __getitem__(self, function: fem.Function) -> State:
        """Return the state of one unknown, or of one function that `from_step` keeps."""
        numbers = self._record.numbers_of(function)
        if len(numbers) > 1:
            raise KeyError(
                f"Several of the state's functions are on the space of {function}, and a file does "
                "not name them. Count them with state.sub(i), or pass problem= to load."
            )
        if not numbers:
            raise KeyError(
                f"The state does not hold {function}. Use the very function that the problem "
                "solves for, and list it in keep= if there is one."
            )
        return _state_of(self._record.block(numbers[0]))

    def __contains__(self, function: fem.Function) -> bool:
        return len(self._record.numbers_of(function)) == 1

    __iter__ = None  # Python would else try the indices 0, 1, ...

    def sample(self, i: int, *, out: fem.Function | None = None) -> fem.Function:
        """Return one sample, counted as the rows of `samples` are."""
        column = self._record.factors.columns(checked_index(i, self.num_samples, "sample"))
        return self._record.function(column, f"sample_{i}", out)

    def mode(self, k: int, *, out: fem.Function | None = None) -> fem.Function:
        """Return a left singular vector of `to_dense()`; the first is number 0.

        It is zero if its singular value is lost in round-off.
        """
        column = self._record.svd[1][:, checked_index(k, self.rank, "mode")]
        return self._record.function(self._record.factors.basis @ column, f"mode_{k}", out)

    def mean(self, *, out: fem.Function | None = None) -> fem.Function:
        """Return the weighted mean."""
        own = self._record
        return own.function(statistics.mean(own.factors, own.weights), "mean", out)

    def variance(self, *, out: fem.Function | None = None) -> fem.Function:
        """Return the weighted second central moment. Where it is negative, a warning says so."""
        return self._record.function(self._record.variance(), "variance", out)

    def std(self, *, out: fem.Function | None = None) -> fem.Function:
        """Return the square root of the variance; NaN, with a warning, where that is negative."""
        return self._record.function(statistics.deviation(self._record.variance()), "std", out)

    def quantile(self, q: float, *, out: fem.Function | None = None) -> fem.Function:
        """Return the least value with the share `q` of the weight at or below it.

        This is NumPy's method "inverted_cdf". Negative weights are refused.
        """
        values = statistics.quantile(*self._record.pointwise("quantile"), _number(q, "q"))
        return self._record.function(values, "quantile", out)

    def exceedance(self, threshold: float, *, out: fem.Function | None = None) -> fem.Function:
        """Return the probability of a value above `threshold`. Negative weights are refused."""
        samples = self._record.pointwise("exceedance probability")
        values = statistics.exceedance(*samples, _number(threshold, "threshold"))
        return self._record.function(values, "exceedance", out)

    def covariance(
        self, point: ArrayLike, *, component: int | None = None, out: fem.Function | None = None
    ) -> fem.Function:
        """Return the covariance of the whole field with its value at one point.

        Args:
            point: The point's coordinates.
            component: Which of the values that `at` gives there, if there are several.
            out: A function to fill.
        """
        count = math.prod(self._record.V.value_shape)
        if component is None and count > 1:
            raise ValueError(
                f"The state has {count} values at a point. Choose one with component=, or take "
                "a scalar field with state.sub(i)."
            )
        component = checked_index(component or 0, count, "component")
        values = self.at(np.reshape(point, (1, -1))).reshape(-1, count)[:, component]
        own = self._record
        weighted = statistics.centred(values, own.weights) * own.weights
        column = statistics.centred(own.factors.coefficients, own.weights) @ weighted
        return own.function(own.factors.basis @ column, "covariance", out)

    def at(self, points: ArrayLike) -> np.ndarray:
        """Return every sample's values at points, (s, k, *value shape), on every rank.

        A point off the mesh by up to a tenth of a cell's diameter, as on a curved boundary, takes
        the value at the nearest point of that cell. Several functions give their components in a
        row, with NaN for one whose submesh lacks the point.

        Args:
            points: An array (k, dimension) or (k, 3), the same on every rank; in 1D, also a list
                of k numbers. For a single point, the result has no axis k.
        """
        blocks, factors = self._record.blocks, self._record.factors
        if all(map(spaces.is_quadrature, blocks.spaces)):
            spaces.require_evaluable(blocks.spaces[0])
        self._record.require_point_values()
        probes = Probes(blocks, points)
        values = np.tensordot(factors.coefficients, probes.of(factors.basis), (0, 0))
        return np.where(probes.present, values, np.nan).reshape(self.num_samples, *probes.shape)

    def functional(
        self,
        form: ufl.Form,
        u: fem.Function | Sequence[fem.Function],
        *,
        problem: Facade[Stated] | None = None,
        fixed: Iterable[fem.Function | fem.Constant] = (),
    ) -> np.ndarray:
        """Return a functional's value for every sample, (s,), on every rank.

        Only the form's own cells and facets are visited: for each mode if it is affine in `u` and
        holds no random input, else for each sample. The problem's random inputs take each sample's
        values, and its `t`, with all that `update` sets, the state's time. All stay as they were.

        Args:
            form: A UFL form without test functions, such as `u**2 * ufl.dx`.
            u: The function in the form that stands for the sample. If the state holds several, it
                is one of them, or a list with one for each.
            problem: The `RandomProblem`, for a state that was read from a file.
            fixed: Functions and constants to take at their present values, whatever the problem
                says. Without a problem, all in the form but `u` must be listed.
        """
        if len(self._record.blocks) > 1 and isinstance(u, fem.Function):
            return self[u].functional(form, u, problem=problem, fixed=fixed)
        own, origin, listed = self._record, self._record.origin_for(problem), _listed(fixed)
        inputs = origin.inputs if origin else None
        functional = Functional(own.blocks, form, u, inputs, listed)
        evaluate = functional.on(own.factors.basis, [functional.data_at(own.t, inputs, listed)])
        return evaluate(0, {"": own.factors.coefficients}, own.parameters(origin))

    def sub(self, i: int) -> State:
        """Return the state of one function of a list, or else of one field or component.

        The latter is on `function_space.sub(i)`, collapsed.
        """
        if (blocks := self._record.blocks).listed:
            return _state_of(self._record.block(checked_index(i, len(blocks), "function")))
        count = self._record.V.ufl_element().num_sub_elements
        if not count:
            raise ValueError(
                "This space has no subspaces. For a component of a Nedelec or Raviart-Thomas "
                "field, first go to a vector DG space with state.interpolate(W)."
            )
        i = checked_index(i, count, "subspace")
        return _state_of(
            self._record.carried(lambda basis: spaces.restricted(self._record.V, basis, i))
        )

    def interpolate(
        self,
        W: fem.FunctionSpace,
        expr: ufl.core.expr.Expr | None = None,
        *,
        problem: Facade[Stated] | None = None,
        fixed: Iterable[fem.Function | fem.Constant] = (),
    ) -> State:
        """Return the state with every sample, or an expression of it, interpolated into `W`.

        The cost is that of `rank` interpolations, or of one for each sample if the expression is
        nonlinear or random.

        Args:
            W: The space.
            expr: A UFL expression in the problem's unknowns, such as a stress. It reads its other
                data as a form does in `functional`.
            problem: As for `functional`.
            fixed: Likewise.
        """
        if expr is not None:
            own, origin, listed = self._record, self._record.origin_for(problem), _listed(fixed)
            inputs, form = origin.inputs if origin else None, as_integral(expr, W)
            given = own.blocks, form, own.unknowns_in(expr, origin), inputs, listed
            field = Pointwise(*given, field=(expr, W))
            data = field.data_at(own.t, inputs, listed)
            factors = field.factors(own.factors, data, own.parameters(origin))
            return _state_of(replace(own, blocks=Blocks.of(W), factors=factors, rate=None))
        V = self._record.V
        if not isinstance(W, fem.FunctionSpace) or W.mesh is not V.mesh or W.component():
            raise ValueError("W must be a function space on the state's mesh, and no subspace.")
        if V.ufl_element().is_mixed or W.ufl_element().is_mixed:
            raise ValueError("Interpolate one field at a time, as in state.sub(0).interpolate(W).")
        shape = tuple(V.value_shape)
        if tuple(W.value_shape) != shape:
            raise ValueError(f"W must have the state's value shape, {shape}.")
        if spaces.is_packed(W) and not spaces.is_packed(V):
            raise ValueError("W stores half of a tensor, and the state all. Leave out symmetry=.")
        spaces.require_evaluable(V)
        self._record.require_point_values()
        return _state_of(self._record.carried(lambda basis: (W, spaces.interpolated(V, basis, W))))

    def rate(self) -> State:
        """Return the state of the time derivative, in a problem with `Dt(u, 2)`."""
        own = self._record
        if own.rate is None:
            raise ValueError(
                "This state holds no rate: only the unknown of a problem with Dt(u, 2) has one. "
                "Take differences between states instead."
            )
        return _state_of(replace(own, factors=own.rate, rate=None))

    def to_dense(self) -> np.ndarray:
        """Return all samples, (n, s), at the DOFs that this rank owns, function by function."""
        return self._record.factors.basis @ self._record.factors.coefficients

    def __repr__(self) -> str:
        return f"<State at t = {self.t:.6g}: {self.num_samples} samples, rank {self.rank}>"


def _state_of(held: Snapshot) -> State:
    state = State(held.blocks, held.t, held.factors, held.weights, held.origin, held.rate)
    record_of(state).stored_samples = held.stored_samples
    return state


def _listed(fixed: Any) -> list[fem.Function | fem.Constant]:
    return [fixed] if isinstance(fixed, (fem.Function, fem.Constant)) else list(fixed)


def _number(value: float, name: str) -> float:
    if np.ndim(value):
        raise TypeError(f"{name} must be one number. Make a call for each.")
    return float(value)


def checked_index(index: int, count: int, what: str) -> int:
    """Check an index that may count from the end, and return it counted from the start."""
    if not -count <= operator.index(index) < count:
        raise IndexError(f"There is no {what} {index}: the state has {count}, counted from 0.")
    return operator.index(index) % count
