"""The PDE as the step sees it: advance this column, assemble these rows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.blocks import cell_dofs
from dolfinx_tdbcur.fem.columns import scaling
from dolfinx_tdbcur.fem.columns.findings import Findings
from dolfinx_tdbcur.fem.columns.system import work_of
from dolfinx_tdbcur.fem.data import Data, copied, values_of
from dolfinx_tdbcur.fem.form_factors import FormFactors
from dolfinx_tdbcur.fem.lifetime import destroy_with
from dolfinx_tdbcur.fem.rows.equations import AllRows, ChosenRows, Quadrature, whole_residuals
from dolfinx_tdbcur.fem.step.discretisation import Discretisation
from dolfinx_tdbcur.fem.step.linearisation import Linearisation
from dolfinx_tdbcur.fem.step.solver import StepSolver
from dolfinx_tdbcur.lowrank.layout import Layout, together, total


@dataclass(frozen=True)
class Work:
    """What assembly costs, from counts.

    Attributes:
        residual: The nanoseconds of one sample's whole residual,
        jacobian: and Jacobian.
        reach: The DOFs of a cell.
        neighbours: The entries in a row of the Jacobian.
    """

    residual: float
    jacobian: float
    reach: int
    neighbours: float


class Model:
    """A discretised problem with its solvers, for one run.

    Args:
        parts: The discretisation.
        layout: The ranks.
        frozen: The user's objects that stand inside a `Dt`, and must not change in time.

    Attributes:
        sequential: A step has several solves or assignments.
        sums: For each volume integral in a real unknown's equation, the space of its parts.
        report: Is told what long work is under way. It may be called on some ranks only.
    """

    def __init__(self, parts: Discretisation, layout: Layout, frozen: Sequence[object]) -> None:
        self._parts, self.layout = parts, layout
        self.space, self.inputs, self.slots = parts.space, parts.inputs, parts.slots
        self.linear, self.uniform = parts.dependence.linear, parts.dependence.uniform
        self.free, self.sums = parts.boundary.free, [sums.cells for sums in parts.sums]
        self._frozen = [parts.inputs.copies[item] for item in frozen]
        self.has_update = parts.inputs.update is not None
        self._arrays = [*map(values_of, parts.inputs.deterministic), *parts.boundary.arrays()]
        self._copies = [array.copy() for array in self._arrays]
        self._first: Data | None = None
        self._more: Callable[[], Data] = dict
        self.report: Callable[[str], object] = str
        self.columns = StepSolver(parts)
        self.sequential = len(self.columns.actions) > 1

        space, solves = self.space, self.columns.solves
        entries = space.size + sum(solve.system.entries - solve.space.size for solve in solves)
        self.work = Work(
            residual=work_of(parts.residual, space),
            jacobian=work_of(parts.jacobian, space, entries),
            reach=sum(block.V.element.space_dimension for block in space.blocks.values()),
            neighbours=entries / space.size,
        )
        self.close = destroy_with(self, self.columns.destroy, parts.space.comm)

    @property
    def parameters(self) -> np.ndarray:
        """The random inputs of the samples at hand, (s, d)."""
        return self.inputs.parameters

    @functools.cached_property
    def factors(self) -> FormFactors:
        """The factors of the residual and the Dirichlet data that show events."""
        integrands = [i.integrand() for t in self._parts.residual for i in t.form.integrals()]
        values = [interpolant.expression for interpolant, *_ in self._parts.boundary.expressions]
        return FormFactors([*integrands, *values], self.inputs)

    def random_modes(self) -> list[np.ndarray]:
        """Return the means and the modes of the random fields."""
        entries = self.inputs.random.values()
        return [part for entry in entries for part in (entry.mean, entry.modes) if part is not None]

    def users_values(self) -> list[np.ndarray]:
        """Return a copy of the user's deterministic data as they stand."""
        self._copies = [copied(*pair) for pair in zip(self._arrays, self._copies, strict=True)]
        return self._copies

    def restore(self, values: list[np.ndarray]) -> None:
        """Put back what `users_values` gave, if `update` may have changed the user's data."""
        for array, value in zip(self._arrays, values, strict=True) if self.has_update else ():
            array[...] = value

    def follow(self, arrays: list[np.ndarray], read: Callable[[], Data]) -> None:
        """Take further arrays of the user's among the data, given the function that reads them."""
        self._arrays, self._copies = (
            self._arrays + arrays,
            self._copies + [a.copy() for a in arrays],
        )
        self._more = read

    def data_at(self, t: float, step: float | None = None) -> Data:
        """Return the deterministic data at a time, in a step of some length."""
        with together(self.layout.comm):
            data = self.inputs.read(t, lambda: self._parts.boundary.read() | self._more(), step)
            self._first = self._first or data
            if not all(np.array_equal(data[item], self._first[item]) for item in self._frozen):
                raise ValueError(
                    "A coefficient or constant inside Dt(...), or in the displacement, changed in "
                    "time, and its rate is unknown. Write it in UFL as an expression of the "
                    "constant passed as t=, or expand the derivative by hand, with its rate as "
                    "another coefficient."
                )
        return data

    def stage_data(
        self,
        data: Data,
        sigma: float,
        start: Data | None,
        weights: Sequence[float] = (1.0,),
        times: Sequence[float] = (0.0,),
    ) -> Data:
        """Complete a stage's data; `start` holds those of the step's start, if it needs them."""
        earlier = {} if start is None else self.inputs.as_earlier(start)
        return data | earlier | self.inputs.of_stage(sigma, weights, times)

    def operators(self, stages: list[Data]) -> list[int | None]:
        """Return for each stage the first of those in a row with its Jacobian, if any are alike."""
        found: list[int | None] = [0]
        for number, pair in enumerate(itertools.pairwise(stages if self.linear else []), start=1):
            found.append(
                found[-1] if self._parts.dependence.same(self.space.comm, *pair) else number
            )
        lasting = self.uniform or len(set(found)) <= (len(stages) + 1) // 2
        return found if self.linear and lasting else [None] * len(stages)

    def summary(self, findings: Findings) -> Findings:
        """Return what the solves of all groups have shown."""
        return Findings.of_all(self.layout.across.allgather(self.columns.merged(findings)))

    def bent_stages(self, findings: Findings, stages: list[Data]) -> list[bool]:
        """Tell for each stage whether some group found it too nonlinear to start from a guess."""
        flags = np.array([findings.is_bent(data) for data in stages], dtype=float)
        return (total(self.layout.across, flags) > 0).tolist()

    @functools.cached_property
    def twins(self) -> list[list[np.ndarray]]:
        """The fields, in groups of one element, as their owned DOFs in an order that they share."""
        groups: dict[object, list[np.ndarray]] = {}
        for block, part in ((b, part) for b in self.space.blocks.values() for part in b.parts):
            dofs, first = np.unique(cell_dofs(part), return_index=True)
            owned = dofs < block.owned
            rows = block.rows.start + dofs[owned][np.argsort(first[owned])]
            groups.setdefault((part.mesh.ufl_domain(), part.ufl_element()), []).append(rows)
        return list(groups.values())

    def fixed_values(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """Return the owned DOFs whose Dirichlet data no random input changes, and those data."""
        boundary = self._parts.boundary
        values = boundary.everywhere.at(data)(np.array([0]))[:, 0]
        return boundary.dofs[boundary.deterministic], values[boundary.deterministic]

    def linearise(
        self,
        data: Data,
        sample: int,
        past: np.ndarray,
        state: np.ndarray,
        weights: np.ndarray,
        *,
        compressed: bool = False,
    ) -> Linearisation:
        """Assemble one sample's Jacobian, for states whose norm is that of `weights` times them."""
        self.columns.load(data, sample, past)
        given = self.columns, self._parts, self.layout.across, state, weights
        return Linearisation(*given, compressed=compressed)

    def chosen_rows(
        self,
        points: np.ndarray,
        gains: np.ndarray,
        frame: np.ndarray,
        size: int,
        stages: list[Data],
        quadrature: Quadrature,
    ) -> ChosenRows:
        """Return the equations at a few DOFs; see `ChosenRows`."""
        return ChosenRows(self._parts, points, gains, frame, size, stages, quadrature)

    def all_rows(self, frame: np.ndarray, size: int, stages: list[Data]) -> AllRows:
        """Return the equations at all DOFs; see `AllRows`."""
        return AllRows(self._parts, frame, size, stages)

    def residuals(
        self, data: Data, samples: np.ndarray, past: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Return the residuals (k, owned) of states, given their known functions (slots, k, .)."""
        return whole_residuals(self._parts, data, samples, past, states)

    def misses_dirichlet_data(self, data: Data, state: np.ndarray) -> bool:
        """Tell whether the first sample's state differs from its Dirichlet data."""
        boundary = self._parts.boundary
        imposed = state.copy()
        imposed[boundary.dofs] = boundary.everywhere.at(data)(np.array([0]))[:, 0]
        gaps, sizes = self.space.field_rms(imposed - state), self.space.field_rms(imposed)
        return bool((gaps > 1e-6 * sizes).any())

    def has_constraints(self, data: Data, state: np.ndarray) -> bool:
        """Tell whether some free DOF has no time derivative, or some equation has none."""
        (action,) = self.columns.solves
        system = action.system
        noise = np.random.default_rng(0).uniform(0.5, 1, len(state))
        size = self.space.field_rms(state)[self.space.field]
        state = state + 1e-3 * noise * np.where(size > 0, size, 1)
        products = []
        for sigma in (0.0, 1e60):  # With z = u, only the mass matrix changes with sigma.
            past = np.array([state * (slot != "v") for slot in self.slots])
            self.columns.load(data | {self.inputs.sigma: np.array([sigma])}, 0, past)
            matrix = system.raw_jacobian(state)
            rows = scaling.multiply(matrix, noise[:, None], absolute=True)
            transposed = matrix.copy().transpose()
            columns = scaling.multiply(transposed, noise[:, None], absolute=True)
            transposed.destroy()
            products.append(np.hstack([rows, columns]))
        self.columns.forget()
        massless = (products[1] <= 1e10 * products[0]).any(axis=1) & system.free
        return bool(total(self.space.comm, np.array([massless.sum()]))[0])
