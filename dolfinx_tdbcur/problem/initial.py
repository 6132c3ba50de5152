"""The kinds of initial data, each able to give samples in full or all samples at a few DOFs."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.blocks import Blocks, cell_dofs, local_size, owned_size
from dolfinx_tdbcur.fem.data import Data, Inputs, holding
from dolfinx_tdbcur.fem.interpolation import Interpolant
from dolfinx_tdbcur.fem.rows.patch import PatchInputs
from dolfinx_tdbcur.fem.space import Block, Space
from dolfinx_tdbcur.inputs.random_field import LinearField, RandomField, field_on
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.selection import locate
from dolfinx_tdbcur.problem import checks, derivative
from dolfinx_tdbcur.problem.dirichlet import as_expression
from dolfinx_tdbcur.results.state import State

Entries = Callable[[np.ndarray], np.ndarray]
Dofs = TypeVar("Dofs", Block, Space)


@dataclass(frozen=True)
class InitialMatrix:
    """The initial DOFs-by-samples matrix.

    Attributes:
        columns: From samples to their values at the owned DOFs.
        rows: From global DOFs to the function that gives samples' values there. None if every
            entry is at hand anyway.
        factors: Exact factors, if they are known.
        expressions: The UFL that gives `rows`, in the private copies of the inputs,
        data: and what it reads.
    """

    columns: Entries
    rows: Callable[[np.ndarray], Entries] | None = None
    factors: Factors | None = None
    expressions: tuple[Any, ...] = ()
    data: Data = field(default_factory=dict)

    @classmethod
    def of_factors(cls, factors: Factors) -> InitialMatrix:
        """Return the product of factors."""
        return cls(factors.columns, factors=factors)


@dataclass(frozen=True)
class InitialData(Generic[Dofs]):
    """Checked initial data, of one block or of all.

    Attributes:
        build: Evaluates them, given the space, the inputs and the data at the first time.
        count: Their number of samples, if they fix it.
        expressions: The UFL that they read.
        field: The random field that they are, with coordinates of its own.
        sources: The user's functions and callables among them.
    """

    build: Callable[[Dofs, Inputs, Data], InitialMatrix]
    count: int | None = None
    expressions: tuple[Any, ...] = ()
    field: LinearField | None = None
    sources: tuple[object, ...] = ()

    @property
    def by_sample(self) -> bool:
        """Whether they are given for each sample, and follow from no parameters."""
        return self.count is not None and self.field is None

    def complete(self, table: np.ndarray | None) -> np.ndarray:
        """Return the table of all random parameters, given that of `samples`."""
        if table is None:
            if self.count is None:
                raise ValueError(
                    "Nothing is random: samples is empty, and initial holds one sample. Pass "
                    "samples={constant: array}."
                )
            table = np.zeros((self.count, 0))
        if self.count not in (None, len(table)):
            raise ValueError(
                f"initial holds {self.count} samples, but samples has {len(table)}. Give both "
                "the same number."
            )
        return table if self.field is None else np.hstack([table, self.field.coordinates])


def of_block(
    initial: Any,
    V: fem.FunctionSpace,
    written: set[fem.Function],
    t: fem.Constant | None,
    random: dict[Any, Any],
) -> InitialData[Block]:
    """Check the user's data for one block, given the functions that a step writes."""
    if isinstance(initial, State):
        if not record_of(initial).blocks.same_as(Blocks.of(V)):
            raise ValueError("The initial state belongs to another function space than u's.")
        return _known(record_of(initial).factors)
    if isinstance(initial, RandomField):
        _, mean, modes, coordinates = field = field_on(V, initial, "initial")
        basis = np.column_stack([mean, modes])[: owned_size(V)]
        coefficients = np.vstack([np.ones(len(coordinates)), coordinates.T])
        return _known(Factors(basis, coefficients), field)
    if isinstance(initial, np.ndarray) and initial.shape != tuple(V.value_shape):
        return _from_array(initial, V)
    if isinstance(initial, fem.Function) and initial not in random:
        # Not `same_space`: two numberings may agree on some ranks only, and compiling takes all.
        if initial.function_space.mesh is V.mesh and initial.ufl_element() == V.ufl_element():
            checks.check_no_aliases([initial], list(random))
            return _deterministic(lambda *_: _renumbered(initial, V), initial)
    elif callable(initial) and not isinstance(initial, (ufl.core.expr.Expr, ufl.Form)):
        return _from_callable(initial, V, t, list(random))
    if isinstance(initial, numbers.Real):
        initial = np.full(V.value_shape, float(initial))
    expression = as_expression(initial, V.value_shape, "initial")
    checks.check_pointwise(expression, "initial", V.mesh)
    if written.intersection(derivative.terminals_in(expression)) or derivative.markers_in(
        expression
    ):
        raise ValueError("initial cannot be an expression of the unknown. Use a copy, u.copy().")
    return InitialData(lambda *at: _from_expression(expression, *at), expressions=(expression,))


def _known(factors: Factors, field: LinearField | None = None) -> InitialData[Block]:
    matrix = InitialMatrix.of_factors(factors)
    return InitialData(lambda *_: matrix, factors.coefficients.shape[1], (), field)


def _repeated(column: np.ndarray, inputs: Inputs) -> InitialMatrix:
    factors = Factors(column, np.ones((1, len(inputs.parameters))))
    return InitialMatrix(lambda samples: column.repeat(len(samples), axis=1), factors=factors)


def _deterministic(
    function: Callable[[Inputs, Data], fem.Function], source: object
) -> InitialData[Block]:
    def build(block: Block, inputs: Inputs, data: Data) -> InitialMatrix:
        column = function(inputs, data).x.array[: block.owned, None].copy()
        if not np.isfinite(column).all():
            raise ValueError(
                "The initial data are not finite. Note that a callable is evaluated once for all "
                "samples, and may not read a random input: write such data as a UFL expression."
            )
        return _repeated(column, inputs)

    return InitialData(build, sources=(source,))


def _renumbered(source: fem.Function, V: fem.FunctionSpace) -> fem.Function:
    function = fem.Function(V)
    function.x.array[cell_dofs(V)] = source.x.array[cell_dofs(source.function_space)]
    return function


def _from_callable(
    source: Any, V: fem.FunctionSpace, t: fem.Constant | None, random: list[Any]
) -> InitialData[Block]:
    if V.ufl_element().is_mixed:
        raise TypeError(
            "DOLFINx cannot interpolate a callable into a mixed space. Pass initial as "
            "ufl.as_vector([...]), or as a function whose parts you have interpolated."
        )

    def interpolate(inputs: Inputs, data: Data) -> fem.Function:
        function = fem.Function(V)
        time = {} if t is None else {t: data[inputs.copies[t]]}
        with holding(dict.fromkeys(random, np.nan) | time):
            function.interpolate(source)
        return function

    return _deterministic(interpolate, source)


def _from_array(array: np.ndarray, V: fem.FunctionSpace) -> InitialData[Block]:
    owned, local = owned_size(V), local_size(V)
    if array.ndim != 2 or len(array) not in (owned, local) or array.shape[1] == 0:
        fits = array.ndim == 2 and array.shape[1] in (owned, local)
        hint = (
            "Its transpose would fit: pass array.T." if fits else "For one state, use a Function."
        )
        raise ValueError(
            f"initial has the shape {array.shape}, but must have ({owned}, s): a row for each DOF "
            f"that this rank owns, and a column for each sample. {hint}"
        )
    if array.dtype.kind not in "fiub":
        raise TypeError(f"initial holds {array.dtype} values, but must hold real numbers.")
    bad = np.flatnonzero(~np.isfinite(array.sum(axis=0)))
    if len(bad):
        raise ValueError(f"initial holds NaN or infinity in column {bad[0]}. Mend that sample.")
    matrix = InitialMatrix(lambda samples: array[:owned, samples].astype(float))
    return InitialData(lambda *_: matrix, array.shape[1])


def _from_expression(expression: Any, block: Block, inputs: Inputs, data: Data) -> InitialMatrix:
    private = inputs.private(expression, block.V)
    interpolant = Interpolant(private, block.V)
    every = np.arange(block.owned)
    whole = PatchInputs(interpolant.patch(MPI.COMM_SELF, every, every, len(every)), inputs, data)
    if set(derivative.terminals_in(private)).isdisjoint(inputs.random):
        return _repeated(whole.evaluate(np.array([0])).copy(), inputs)

    def rows(points: np.ndarray) -> Entries:
        mine, dofs = locate(block.labels[: block.owned], points)
        patch = interpolant.patch(block.comm, dofs, np.flatnonzero(mine), len(points))
        return PatchInputs(patch, inputs, data).evaluate

    return InitialMatrix(whole.evaluate, rows, expressions=(private,), data=data)
