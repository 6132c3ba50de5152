"""The PDE as the step sees it: advance this column, assemble these rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.fem.columns import scaling
from dolfinx_tdbcur.fem.columns.solver import ColumnSolver
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.fem.data import Data, copied, values_of
from dolfinx_tdbcur.fem.lifetime import destroy_with
from dolfinx_tdbcur.fem.rows.equations import AllRows, ChosenRows, Discretisation
from dolfinx_tdbcur.lowrank.layout import Layout, stack, together, total


class Model:
    """A discretised problem with its solvers, for one run.

    Args:
        parts: The discretisation.
        layout: The ranks.
        options: The user's PETSc options.
        frozen: The user's objects that stand inside a `Dt`, and must not change in time.
    """

    def __init__(
        self, parts: Discretisation, layout: Layout, options: Mapping[str, Any], frozen: list[Any]
    ) -> None:
        self._parts, self.layout = parts, layout
        self.space, self.parameters = parts.space, parts.inputs.parameters
        self.linear = parts.equation.linear and parts.equation.exact
        self._frozen = [parts.inputs.copies[item] for item in frozen]
        self.has_update = parts.inputs.update is not None
        self._arrays = [*map(values_of, parts.inputs.deterministic), *parts.boundary.arrays()]
        self._copies = [array.copy() for array in self._arrays]
        self._first: Data | None = None
        self._system = System(parts.equation, parts.space, parts.inputs, parts.boundary)
        self.columns = ColumnSolver(self._system, options)
        self.close = destroy_with(self, self.columns.destroy, parts.space.comm)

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

    def data_at(self, t: float) -> Data:
        """Return the deterministic data at a time."""
        with together(self.layout.comm):
            data = self._parts.inputs.read(t, self._parts.boundary.read)
            self._first = self._first or data
            if not all(np.array_equal(data[item], self._first[item]) for item in self._frozen):
                raise ValueError(
                    "A coefficient or constant inside Dt(...) changed in time, and its rate is "
                    "unknown. Write it in UFL as an expression of the constant passed as t=, or "
                    "expand the derivative by hand, with its rate as another coefficient."
                )
        return data

    def stage_data(self, data: Data, sigma: float, start: Data | None) -> Data:
        """Complete a stage's data; `start` holds those of the step's start, if it needs them."""
        inputs = self._parts.inputs
        earlier = {} if start is None else inputs.as_earlier(start)
        return data | earlier | {inputs.sigma: np.array([sigma])}

    def same_jacobian(self, data: Data, other: Data) -> bool:
        """Tell whether two stages have one Jacobian, for all samples and states."""
        same = self.linear and self._parts.equation.same_jacobian(data, other)
        return bool(self.space.comm.allreduce(same, MPI.LAND))

    def mean_iterations(self) -> float:
        """Return the Newton iterations in a stage of a column, on average over this step."""
        found = self.columns.findings
        counts = total(self.layout.across, np.array([found.iterations, found.stages]))
        return float(counts[0] / counts[1])

    def bent_stages(self, stages: list[Data]) -> frozenset[int]:
        """Return the stages that the columns found too nonlinear to start from a guess."""
        flags = total(
            self.layout.across, np.array([self.columns.findings.is_bent(d) for d in stages], float)
        )
        return frozenset(np.flatnonzero(flags).tolist())

    def noise(self) -> np.ndarray:
        """Return the norm below which each field is round-off, as the last columns showed."""
        levels = np.reshape(self.columns.findings.noise, (-1, self.space.fields))
        return np.median(stack(self.layout.across, levels), axis=0)

    def complaints(self) -> dict[str, str]:
        """Return the text of each kind of warning that the last columns call for."""
        found = self.layout.across.allgather(self.columns.findings.complaints)
        return {kind: text for part in found for kind, text in part.items()}

    def centred(self, vectors: np.ndarray) -> np.ndarray:
        """Return vectors (owned, k) without the constants that the last columns found free."""
        pins = self.layout.across.allgather({level.pin for level in self._system.floating})
        for level in self._system.levels:
            if level.pin in set.union(*pins):
                vectors = level.centred(self.space.comm, vectors)
        return vectors

    def fixed_values(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """Return the owned DOFs whose Dirichlet data no random input changes, and those data."""
        boundary = self._parts.boundary
        values = boundary.everywhere.at(data)(np.array([0]))[:, 0]
        return boundary.dofs[boundary.deterministic], values[boundary.deterministic]

    def linearise(
        self, data: Data, sample: int, past: np.ndarray, state: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        """Assemble one sample's Jacobian A, with rows of the identity at the Dirichlet DOFs.

        Returns:
            The gains that equilibrate the rows of `A / weights`, and a function that multiplies
            by A until the next solve.
        """
        fixed = self._parts.boundary.dofs
        self._system.load(data, sample, past)
        matrix = self._system.raw_jacobian(state)
        self.columns.release_matrix()

        def multiply(vectors: np.ndarray, absolute: bool = False) -> np.ndarray:
            product = scaling.multiply(matrix, vectors, absolute=absolute)
            product[fixed] = vectors[fixed]
            # A derivative such as that of sqrt(u) can be infinite where the residual is fine.
            return np.nan_to_num(product, copy=False, posinf=0, neginf=0)

        sums = multiply(1 / weights[:, None], absolute=True)[:, 0]
        return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0), multiply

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
            system.load(data | {self._parts.inputs.sigma: np.array([sigma])}, 0, state)
            matrix = system.raw_jacobian(state)
            rows = scaling.multiply(matrix, noise[:, None], absolute=True)
            transposed = matrix.copy().transpose()
            columns = scaling.multiply(transposed, noise[:, None], absolute=True)
            transposed.destroy()
            products.append(np.hstack([rows, columns]))
        self.columns.forget()
        massless = (products[1] <= 1e10 * products[0]).any(axis=1) & system.free
        return bool(total(self.space.comm, np.array([massless.sum()]))[0])
