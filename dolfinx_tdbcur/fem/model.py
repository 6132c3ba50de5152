"""The PDE as the step sees it: advance this column, assemble these rows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.fem.columns import scaling
from dolfinx_tdbcur.fem.columns.linear_solvers import Options
from dolfinx_tdbcur.fem.columns.linear_work import LinearWork
from dolfinx_tdbcur.fem.columns.solver import ColumnSolver, Findings
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.fem.data import Data, copied, values_of
from dolfinx_tdbcur.fem.form_factors import FormFactors
from dolfinx_tdbcur.fem.lifetime import destroy_with
from dolfinx_tdbcur.fem.rows.equations import AllRows, ChosenRows, Discretisation, whole_residuals
from dolfinx_tdbcur.fem.space import cell_dofs, fields_of
from dolfinx_tdbcur.lowrank.layout import Layout, portion, stack, together, total


@dataclass(frozen=True)
class Linearisation:
    """One sample's Jacobian A, with the identity's rows at Dirichlet DOFs, until the next is made.

    Attributes:
        multiply: Multiplies vectors (owned, k) by it.
        solve: Solves with it roughly, for each of some rows (k, owned).
        duals: Likewise with its transpose, and divided among the groups of ranks.
        gains: The factors that equilibrate its rows.
        sums: Their inverses, but for the rows as they are without Dirichlet conditions.
        free: Whether each row is not a Dirichlet row.
        constraints: Whether each field has zeros on its diagonal.
        work: The nanoseconds of one of those solves.
        compressed: The work and the bytes of block low-rank factors, if it could have those.
    """

    multiply: Callable[[np.ndarray], np.ndarray]
    solve: Callable[[np.ndarray], np.ndarray]
    duals: Callable[[np.ndarray], np.ndarray]
    gains: np.ndarray
    sums: np.ndarray
    free: np.ndarray
    constraints: np.ndarray
    work: float
    compressed: tuple[LinearWork, float] | None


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
        options: The user's PETSc options.
        frozen: The user's objects that stand inside a `Dt`, and must not change in time.

    Attributes:
        report: Is told what long work is under way. It may be called on some ranks only.
    """

    def __init__(
        self, parts: Discretisation, layout: Layout, options: Options, frozen: Sequence[object]
    ) -> None:
        self._parts, self.layout = parts, layout
        self.space, self.inputs, self.slots = parts.space, parts.inputs, list(parts.equation.pasts)
        self.linear = parts.equation.linear and parts.equation.exact
        self._frozen = [parts.inputs.copies[item] for item in frozen]
        self.has_update = parts.inputs.update is not None
        self._arrays = [*map(values_of, parts.inputs.deterministic), *parts.boundary.arrays()]
        self._copies = [array.copy() for array in self._arrays]
        self._first: Data | None = None
        self._more: Callable[[], Data] = dict
        self.report: Callable[[str], object] = str
        self._system = System(parts.equation, parts.space, parts.inputs, parts.boundary)
        system, self.uniform = self._system, self.linear and parts.equation.uniform
        self.free, reach = system.free, self.space.V.element.space_dimension
        self.work = Work(
            system.residual_work, system.jacobian_work, reach, system.entries / self.space.size
        )
        self.columns = ColumnSolver(self._system, options)
        self.close = destroy_with(self, self.columns.destroy, parts.space.comm)

    @property
    def parameters(self) -> np.ndarray:
        """The random inputs of the samples at hand, (s, d)."""
        return self.inputs.parameters

    @functools.cached_property
    def factors(self) -> FormFactors:
        """The factors of the residual and the Dirichlet data that show events."""
        integrands = [i.integrand() for i in self._parts.equation.residual.form.integrals()]
        values = [interpolant.expression for interpolant, _ in self._parts.boundary.expressions]
        return FormFactors([*integrands, *values], self.inputs)

    def random_modes(self) -> list[np.ndarray]:
        """Return the means and the modes of the random fields."""
        entries = self._parts.inputs.random.values()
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
                    "A coefficient or constant inside Dt(...) changed in time, and its rate is "
                    "unknown. Write it in UFL as an expression of the constant passed as t=, or "
                    "expand the derivative by hand, with its rate as another coefficient."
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
            found.append(found[-1] if self._system.same_operator(*pair) else number)
        lasting = self.uniform or len(set(found)) <= (len(stages) + 1) // 2
        return found if self.linear and lasting else [None] * len(stages)

    def summary(self, findings: Findings) -> Findings:
        """Return what the solves of all groups have shown."""
        own = replace(findings, bent=[], complaints=findings.complaints | self.columns.complaints)
        return Findings.of_all(self.layout.across.allgather(own))

    def bent_stages(self, findings: Findings, stages: list[Data]) -> list[bool]:
        """Tell for each stage whether some group found it too nonlinear to start from a guess."""
        flags = np.array([findings.is_bent(data) for data in stages], dtype=float)
        return (total(self.layout.across, flags) > 0).tolist()

    def centred(self, vectors: np.ndarray, findings: Findings) -> np.ndarray:
        """Return vectors (owned, k) without the constants that some solves found free."""
        for level in self._system.levels:
            if level.pin in findings.pins:
                vectors = level.centred(self.space.comm, vectors)
        return vectors

    @functools.cached_property
    def twins(self) -> list[list[np.ndarray]]:
        """The fields, in groups of one element, as their owned DOFs in an order that they share."""
        groups: dict[object, list[np.ndarray]] = {}
        for part in fields_of(self.space.V):
            dofs, first = np.unique(cell_dofs(part), return_index=True)
            owned = dofs < self.space.owned
            groups.setdefault(part.ufl_element(), []).append(dofs[owned][np.argsort(first[owned])])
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
        system, fixed, across = self._system, self._parts.boundary.dofs, self.layout.across
        system.load(data, sample, past)
        sums, diagonal = np.empty((2, self.space.owned))

        def inspect() -> None:
            sums[:] = scaling.multiply(system.matrix, 1 / weights[:, None], absolute=True)[:, 0]
            diagonal[:] = system.diagonal()

        with np.errstate(all="ignore"):
            frozen = self.columns.frozen(state, inspect, compressed=compressed)
        np.nan_to_num(sums, copy=False, posinf=0)
        inverses = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
        gains = np.where(system.free, inverses, weights)
        constraints = self.space.field_sums(1.0 * (diagonal == 0) * system.free) > 0

        @np.errstate(all="ignore")
        def multiply(vectors: np.ndarray) -> np.ndarray:
            mine = vectors[:, portion(across, vectors.shape[1])]
            product = stack(across, frozen.multiply(mine).T).T
            product[fixed] = vectors[fixed]
            # A derivative such as that of sqrt(u) can be infinite where the residual is fine.
            return np.nan_to_num(product, copy=False, posinf=0, neginf=0)

        @np.errstate(all="ignore")
        def divided(solve: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
            return stack(across, solve(rows[portion(across, len(rows))]))

        return Linearisation(
            multiply=multiply,
            solve=frozen.solve,
            duals=functools.partial(divided, frozen.duals),
            gains=gains,
            sums=sums,
            free=system.free,
            constraints=constraints,
            work=max(across.allgather(frozen.work)),
            compressed=across.bcast(frozen.compressed),
        )

    def chosen_rows(
        self,
        points: np.ndarray,
        gains: np.ndarray,
        frame: np.ndarray,
        size: int,
        stages: list[Data],
    ) -> ChosenRows:
        """Return the equations at a few DOFs; see `ChosenRows`."""
        return ChosenRows(self._parts, points, gains, frame, size, stages)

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
        system = self._system
        noise = np.random.default_rng(0).uniform(0.5, 1, len(state))
        size = self.space.field_rms(state)[self.space.field]
        state = state + 1e-3 * noise * np.where(size > 0, size, 1)
        products = []
        for sigma in (0.0, 1e60):  # With z = u, only the mass matrix changes with sigma.
            past = np.array([state * (slot != "v") for slot in self.slots])
            system.load(data | {self.inputs.sigma: np.array([sigma])}, 0, past)
            matrix = system.raw_jacobian(state)
            rows = scaling.multiply(matrix, noise[:, None], absolute=True)
            transposed = matrix.copy().transpose()
            columns = scaling.multiply(transposed, noise[:, None], absolute=True)
            transposed.destroy()
            products.append(np.hstack([rows, columns]))
        self.columns.forget()
        massless = (products[1] <= 1e10 * products[0]).any(axis=1) & system.free
        return bool(total(self.space.comm, np.array([massless.sum()]))[0])
