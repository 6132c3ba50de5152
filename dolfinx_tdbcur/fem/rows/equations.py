"""Rows of a stage's residual and Jacobian for many samples, whose states lie in a basis."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.boundary import Boundary, BoundaryRows
from dolfinx_tdbcur.fem.data import Data, Inputs
from dolfinx_tdbcur.fem.equation import Equation, PatchForm
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.rows.patch import Patch, PatchInputs
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.selection import locate, take_rows


@dataclass(frozen=True)
class Discretisation:
    """The parts that assembly needs."""

    space: Space
    inputs: Inputs
    boundary: Boundary
    equation: Equation


def _in_lanes(vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return their product in whole lanes. BLAS is several times faster for a lone column."""
    if coefficients.shape[1] == 1:
        return (vectors @ coefficients).repeat(native.library().lanes(), axis=1)
    return vectors @ native.padded(coefficients)


class _OnPatch:
    """A form's patch with a frame on it, and its inputs at each stage."""

    def __init__(
        self, patch: Patch, parts: Discretisation, frame: np.ndarray, size: int, stages: list[Data]
    ) -> None:
        self.patch, self._inputs = patch, parts.inputs
        read, pasts = set(patch.program.coefficients), parts.equation.pasts.values()
        self._pasts = [(k, past) for k, past in enumerate(pasts) if past in read]
        self._reads_state = parts.inputs.state in read
        self.frame = patch.take(parts.space.V, frame)
        self.basis = self.frame[:, :size]
        self._stages = PatchInputs(patch, parts.inputs, *stages)

    def bind(
        self, stage: int, samples: np.ndarray, past: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from coefficients to the kernels' output, in whole lanes."""
        values, constants = self._stages.pack(native.padded(samples), stage)
        for k, function in self._pasts:
            values[function] = _in_lanes(self.frame[:, : past.shape[1]], past[k])

        def assemble(coefficients: np.ndarray) -> np.ndarray:
            if self._reads_state:
                values[self._inputs.state] = _in_lanes(self.basis, coefficients)
            return self._stages.assemble(values, constants)

        return assemble


class ChosenRows:
    """The equations at a few DOFs. Making it is collective over the mesh, using it is not.

    Args:
        parts: The discretisation.
        points: The paper's p, as global DOFs.
        gains: The factor on each row.
        frame: (owned, k). A stage's known functions are its leading columns times `past`,
            (slots, columns, samples), and its state lies in the first columns.
        size: The number of those columns, the paper's r_delta.
        stages: The data of each stage.

    Attributes:
        block: A good number of samples to work on at once.
    """

    def __init__(
        self,
        parts: Discretisation,
        points: np.ndarray,
        gains: np.ndarray,
        frame: np.ndarray,
        size: int,
        stages: list[Data],
    ) -> None:
        space, boundary, count = parts.space, parts.boundary, len(points)
        owned_labels = space.labels[: space.owned]
        dofs, rows = space.local_dofs(points)
        is_fixed = locate(boundary.local_dofs, dofs)[0]
        self._fixed_rows = np.unique(np.concatenate(space.comm.allgather(rows[is_fixed])))
        local = space.with_ghosts(frame)
        free = (dofs[~is_fixed], rows[~is_fixed], count)

        def on_patch(form: PatchForm) -> _OnPatch:
            patch = form.patch(*free)
            patch.combine.data *= np.repeat(gains, np.diff(patch.combine.indptr))
            return _OnPatch(patch, parts, local, size, stages)

        self._residual = on_patch(parts.equation.residual)
        self._jacobian = functools.cache(lambda: on_patch(parts.equation.jacobian))
        self._load = functools.cache(
            lambda: on_patch(parts.equation.load or parts.equation.residual)
        )
        if space.comm.size > 1:  # They may never be needed, but ranks cannot make them one by one.
            self._jacobian()
            if parts.equation.linear:
                self._load()

        fixed = points[self._fixed_rows]
        self._fixed_gains = gains[self._fixed_rows, None]
        self._fixed_basis = take_rows(space.comm, frame[:, :size], owned_labels, fixed)
        self._dirichlet = []
        if len(fixed):
            mine = np.full(len(fixed), -1)
            found, where = locate(owned_labels, fixed)
            mine[found] = where
            values = BoundaryRows(boundary, space.comm, mine)
            self._dirichlet = [values.at(data) for data in stages]
        # Odd multiples of the lanes keep the rows of an array off each other's cache sets.
        groups = 100_000 // (native.LANES * max(len(self._residual.frame), 50))
        self.block = native.LANES * (max(groups, 4) | 1)
        self._reduction: tuple[np.ndarray, native.Reduction] | None = None

    def residual(
        self, stage: int, samples: np.ndarray, past: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from coefficients (m, samples) to residual rows (p, samples)."""
        return self._rows(self._residual, stage, samples, past)

    def at_zero(self, stage: int, samples: np.ndarray, past: np.ndarray) -> np.ndarray:
        """Return a linear problem's residual rows at the state zero, by cheaper kernels."""
        zero = np.zeros((self._fixed_basis.shape[1], len(samples)))
        return self._rows(self._load(), stage, samples, past)(zero)

    def _rows(
        self, form: _OnPatch, stage: int, samples: np.ndarray, past: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        assemble = form.bind(stage, samples, past)
        dirichlet = self._dirichlet[stage](samples) if self._dirichlet else None

        def rows(coefficients: np.ndarray) -> np.ndarray:
            result = (form.patch.combine @ assemble(coefficients))[:, : len(samples)]
            if dirichlet is not None:
                gap = self._fixed_basis @ coefficients - dirichlet
                result[self._fixed_rows] = self._fixed_gains * gap
            return result

        return rows

    def linearise(
        self,
        stage: int,
        samples: np.ndarray,
        past: np.ndarray,
        at: np.ndarray,
        change: np.ndarray,
        tests: np.ndarray | None = None,
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return each sample's solver, from residual rows to coefficients; NaN if it is singular.

        Args:
            stage: The stage.
            samples: The samples.
            past: The coefficients of their known functions.
            at: The coefficients of the states to linearise at.
            change: (m, m), a change of basis that leaves the reduced Jacobians well conditioned.
            tests: (m, p). Solve `tests @ G x = tests @ r`, and not `G x = r` by least squares.
        """
        jacobian = self._jacobian()
        if self._reduction is None or self._reduction[0] is not change:
            common = np.zeros((jacobian.patch.combine.shape[0], len(change)))
            common[self._fixed_rows] = self._fixed_gains * self._fixed_basis @ change
            patch, basis = jacobian.patch, jacobian.basis @ change
            self._reduction = change, native.Reduction(patch.combine, patch.columns, basis, common)
        entries = jacobian.bind(stage, samples, past)(at)
        factors = (
            native.LeastSquares(self._reduction[1], entries)
            if tests is None
            else native.Square(self._reduction[1], entries, tests)
        )
        return lambda residual: change @ factors.solve(residual)


class AllRows:
    """The whole residual of some samples. Arguments as for `ChosenRows`; all is collective."""

    def __init__(
        self, parts: Discretisation, frame: np.ndarray, size: int, stages: list[Data]
    ) -> None:
        self._parts = parts
        local = parts.space.with_ghosts(frame)
        self._form = _OnPatch(parts.equation.residual.whole, parts, local, size, stages)
        self._fixed_basis = frame[parts.boundary.dofs, :size]
        self._dirichlet = functools.lru_cache(1)(lambda i: parts.boundary.everywhere.at(stages[i]))
        per_rank = parts.space.size // parts.space.comm.size + 1
        self.block = native.LANES * (int(np.clip(250_000 // per_rank, 1, 8)) | 1)

    def residual(
        self, stage: int, samples: np.ndarray, past: np.ndarray, coefficients: np.ndarray
    ) -> np.ndarray:
        """Return the residual at the owned DOFs, (owned, samples)."""
        local = self._form.patch.combine @ self._form.bind(stage, samples, past)(coefficients)
        result = self._parts.space.accumulate(local[:, : len(samples)])
        gap = self._fixed_basis @ coefficients - self._dirichlet(stage)(samples)
        result[self._parts.boundary.dofs] = gap
        return result


def whole_residuals(
    parts: Discretisation, data: Data, samples: np.ndarray, past: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Return the residuals (k, owned) of states that lie in no basis. Collective."""
    space, patch, count = parts.space, parts.equation.residual.whole, len(samples)
    inputs = PatchInputs(patch, parts.inputs, data)
    values, constants = inputs.pack(native.padded(samples))
    functions = parts.inputs.state, *parts.equation.pasts.values()
    for function, rows in zip(functions, (states, *past), strict=True):
        if function in patch.program.coefficients:
            values[function] = native.padded(patch.take(space.V, space.with_ghosts(rows.T)))
    result = space.accumulate((patch.combine @ inputs.assemble(values, constants))[:, :count])
    fixed = parts.boundary.dofs
    result[fixed] = states.T[fixed] - parts.boundary.everywhere.at(data)(samples)
    return np.ascontiguousarray(result.T)
