"""Figures that tell one random PDE from another, in any partition and any version of DOLFINx.

UFL's signatures change with its version and with the order in which objects were made. So a form is
known by what it does, its residual at a few made-up states and times, and by the numbers in it,
which may act only at other states or times.
"""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.boundary import Boundary
from dolfinx_tdbcur.fem.data import Data, values_of
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.fem.rows.equations import whole_residuals
from dolfinx_tdbcur.problem.differences import Differencing
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.files.dof_order import DofOrder
from dolfinx_tdbcur.results.files.figures import (
    agree,
    agree_as_sets,
    agree_in_any_order,
    figure,
    scattered,
)

Figures = list[list[float]]

_FRACTIONS = (0.0, 0.2871, 0.6443, 0.9817)  # Of the span; not round, so as to miss switches.
_FLOOR = 1e-4  # Where terms cancel, round-off is relative to this share of a typical size.
_PARTS = {
    "samples": ("another sample set", agree, 1e-12),
    "kept": ("other functions in keep", agree, 1e-12),
    "weights": ("other weights of the samples", agree, 1e-12),
    "initial": ("another PDE, with other initial data", agree, 1e-9),
    "boundary": ("another PDE, with other boundary conditions", agree, 1e-9),
    "data": ("another PDE, with other constants or functions", agree_in_any_order, 1e-9),
    "numbers": ("another PDE, with other numbers in its form or its data", agree_as_sets, 1e-9),
    "form": ("another PDE, with another form", agree, 1e-9),
}


def difference(stored: dict[str, Figures], mine: dict[str, Figures]) -> str | None:
    """Name the first part in which two fingerprints differ, if any."""
    for name, (text, same, margin) in _PARTS.items():
        if name in stored and not same(stored[name], mine[name], margin):
            return text
    return None


class Fingerprinter:
    """Takes the figures of a problem. Each rank works on its share of a vector in file order.

    Attributes:
        order: The order of the unknown's DOFs.
        boundary: The Dirichlet conditions.
        items: The user's deterministic functions and constants, but for t and dt.
    """

    def __init__(self, problem: Statement, model: Model, trapezoidal: bool) -> None:
        self._problem, self._model, self._trapezoidal = problem, model, trapezoidal
        self._parts = problem.discretise(Differencing(trapezoidal))
        self.boundary = self._parts.boundary
        self.order = DofOrder(problem.blocks)
        self._orders = {
            id(V): self.order for V in problem.blocks.spaces if len(problem.blocks) == 1
        }
        clocks = {problem.inputs.time, problem.inputs.step}
        self.items = [item for item in problem.inputs.deterministic if item not in clocks]

    def _of_function(self, V: fem.FunctionSpace, values: np.ndarray) -> Figures:
        if id(V) not in self._orders:
            self._orders[id(V)] = DofOrder(V)
        return self._of_vector(values, self._orders[id(V)])

    def _of_vector(self, values: np.ndarray, order: DofOrder | None = None) -> Figures:
        """Return the figures of a function, by default of all the blocks."""
        order = order or self.order
        vector = order.on_reference_cells(values[: order.owned])
        figures = [figure(vector[inside], order.comm) for inside in order.components()]
        if len(order.blocks) > 1 or order.blocks.spaces[0].ufl_element().is_mixed:
            return figures
        # A component of a vector may be nothing but the round-off of the others.
        floor = _FLOOR * max(size for _, size in figures)
        return [[value, size + floor] for value, size in figures]

    def _on_boundary(self, values: np.ndarray) -> np.ndarray:
        vector = np.zeros(self.order.owned)
        vector[self._parts.boundary.dofs] = values
        return vector

    def read_data(self) -> Data:
        """Return a copy of the user's deterministic data as they stand, without `update`."""
        return {item: values_of(item).copy() for item in self.items} | self._parts.boundary.read()

    def of_changes(self, data: Data) -> dict[str, Figures]:
        """Return the fingerprint of what `read_data` gave after a step. Collective."""
        # The data have no order, so each is told from the others by its value at the start.
        figures = (np.reshape(self._of_data(data), (-1, 2)) + 0.618 * self._at_start).tolist()
        given = self._of_vector(self._on_boundary(data[Boundary]))
        return {"data": figures, "boundary": _floored(given, self._typical)}

    def of_stage(self, data: Data) -> dict[str, Figures]:
        """As `of_changes`, for the data of a stage."""
        copies = self._problem.inputs.copies
        return self.of_changes(data | {item: data[copies[item]] for item in self.items})

    def of_effect(self, data: Data, dt: float) -> dict[str, Figures]:
        """As `of_stage`, and what those data do in the form, which tells which is which."""
        probes = [self._probe(data, sample, state, dt) for sample, state in self._ends]
        figures = self.of_stage(data)
        for held, given, form in probes:
            figures["boundary"] += held + given
            figures["form"] = figures.get("form", []) + form
        return figures

    def _of_data(self, data: Data) -> Figures:
        figures = []
        for item in self.items:
            if isinstance(item, fem.Function):
                figures += self._of_function(item.function_space, data[item])
            else:
                finite = np.clip(data[item], -1e300, 1e300).tolist()
                figures += [[value, abs(value)] for value in finite]
        return figures

    def of_problem(
        self, data: Data, matrices: Sequence[InitialMatrix], start: float, end: float, dt: float
    ) -> dict[str, Figures]:
        """Return the fingerprint of the whole problem, given its data and its initial data.

        Collective; it comes before the others.
        """
        problem, copies = self._problem, self._problem.inputs.copies
        result = {"data": self._of_data({item: data[copies[item]] for item in self.items})}
        self._at_start = np.reshape(result["data"], (-1, 2))
        for item, random in problem.inputs.users_random.items():
            if random.modes is not None and random.mean is not None:
                mixed = random.modes @ scattered(np.arange(random.modes.shape[1]))
                for values in (random.mean, mixed):
                    result["data"] += self._of_function(item.function_space, values)
            if random.series:
                records = random.series.own
                result["data"] += [figure(records.times), [float(records.hold), 1.0]]
        count = len(problem.weights)
        samples = np.linspace(0, count - 1, len(_FRACTIONS)).astype(int)
        mixes = [self._mix(matrix, samples) for matrix in matrices]
        columns = matrices[0].columns(samples)
        self._ends = [(int(samples[k]), columns[:, k].copy()) for k in (0, -1)]
        result |= {
            "samples": [[count, 0], *(figure(column) for column in problem.inputs.parameters.T)],
            "kept": [[block, 0] for block in problem.blocks.kept],
            "weights": [figure(problem.weights)],
            "numbers": [[number, number] for number in self._numbers()],
            "initial": [one for mix in mixes for one in self._of_vector(mix)],
            "boundary": [],
            "form": [],
        }
        clock = self._parts.inputs.copies.get(problem.inputs.time)
        for fraction, sample, state in zip(_FRACTIONS, samples, columns.T, strict=True):
            # Only the time moves. The user's update may not expect to go forth and back.
            if clock is not None:
                data = data | {clock: np.array([start + fraction * (end - start)])}
            self._typical, given, form = self._probe(data, int(sample), state, dt)
            result["boundary"] += self._typical + given
            result["form"] += form
        return result

    def _numbers(self) -> list[float]:
        problem = self._problem
        values = [expression for start in problem.initial for expression in start.expressions]
        found = {
            abs(float(number))
            for part in (*problem.step.forms, *problem.step.expressions, *values)
            for number in ufl.algorithms.extract_type(part, ufl.classes.RealValue)
        }
        return sorted(found | {1.0})  # UFL adds and drops factors of 1 and -1 as it sees fit.

    def _mix(self, matrix: InitialMatrix, few: np.ndarray) -> np.ndarray:
        """Combine the initial data of all samples, or of a few if one formula gives them all."""
        weights = scattered(np.arange(len(self._problem.weights)))
        if matrix.factors is not None:
            return matrix.factors.basis @ (matrix.factors.coefficients @ weights)
        if matrix.rows is not None:
            return matrix.columns(few) @ scattered(np.arange(len(few)))
        blocks = np.array_split(np.arange(len(weights)), 1 + len(weights) // 128)
        return np.asarray(sum(matrix.columns(block) @ weights[block] for block in blocks))

    def _probe(self, data: Data, sample: int, state: np.ndarray, dt: float) -> tuple[Figures, ...]:
        """Return the figures of a state at the Dirichlet DOFs, of their data and the residual."""
        order, boundary = self.order, self._parts.boundary
        reference = order.on_reference_cells(state)
        # A rough state keeps the terms of the residual from cancelling.
        noise = scattered(order.share, 1)
        peaks = [np.abs(reference[inside]).max(initial=0) for inside in order.components()]
        sizes = [order.comm.allreduce(peak, MPI.MAX) for peak in peaks]
        for inside, size in zip(order.components(), sizes, strict=True):
            noise[inside] *= 0.03 * (size if size > 1e-13 * max(sizes) else max(sizes) or 1.0)
        rough, zero = order.from_reference_cells(reference + noise), np.zeros(order.owned)

        values = boundary.everywhere.at(data)(np.array([sample]))[:, 0]
        held = self._of_vector(self._on_boundary(rough[boundary.dofs]))
        given = self._of_vector(self._on_boundary(values))

        tests = order.from_reference_cells(scattered(order.share, 2))
        linked = [link.rows for link in boundary.links]
        tests[np.setdiff1d(boundary.dofs, np.concatenate([boundary.dofs[:0], *linked]))] = 0
        steady, moving, source = (
            self._tested(data, sample, u, past, 1 / dt, tests)
            for u, past in ((rough, rough), (rough, state), (zero, zero))
        )
        return held, _floored(given, held), steady + moving + _floored(source, steady)

    def _tested(
        self,
        data: Data,
        sample: int,
        u: np.ndarray,
        past: np.ndarray,
        sigma: float,
        tests: np.ndarray,
    ) -> Figures:
        """Return each field's residual, for a test function."""
        parts, space = self._parts, self._parts.space
        data = self._model.stage_data(data, sigma, data if self._trapezoidal else None)
        known = np.tile(past, (len(parts.slots), 1, 1))
        with np.errstate(all="ignore"):
            (residual,) = whole_residuals(parts, data, np.array([sample]), known, u[None])
        terms = np.where(np.abs(residual) < 1e100, residual, 0) * tests
        sums = space.field_sums(np.c_[terms, terms * terms])
        return np.c_[sums[:, 0], np.sqrt(sums[:, 1])].tolist()


def _floored(figures: Figures, typical: Figures) -> Figures:
    return [[a[0], a[1] + _FLOOR * b[1]] for a, b in zip(figures, typical, strict=True)]
