"""One sample's stage equation on the whole mesh, scaled by field."""

from __future__ import annotations

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_tdbcur.fem import scaling
from dolfinx_tdbcur.fem.boundary import Boundary
from dolfinx_tdbcur.fem.equation import Equation
from dolfinx_tdbcur.fem.inputs import Data, Inputs
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.fem.whole_mesh import matrix_assembler, vector_assembler
from dolfinx_tdbcur.lowrank.layout import total


class System:
    """The residual and the Jacobian, with every field and every equation of order one.

    The solver's unknown is `u / unit`, and its equations are multiplied by `gain`.

    Attributes:
        matrix: The last Jacobian assembled.
        noise: For each field, the norm below which it is round-off from the others.
        constraints: For each field, whether the Jacobian has zeros on its diagonal.
    """

    def __init__(
        self, equation: Equation, space: Space, inputs: Inputs, boundary: Boundary
    ) -> None:
        self.equation, self.space, self._inputs, self._boundary = equation, space, inputs, boundary
        self.matrix, self._assemble_jacobian = matrix_assembler(equation.jacobian, space)
        self._unit_vector, self._gain_vector = self.matrix.createVecs()
        self._residual = la.vector(space.V.dofmap.index_map, space.V.dofmap.index_map_bs)
        self._assemble_residual = vector_assembler(equation.residual, space)
        self._target = fem.Function(space.V)
        self._lifting = [[fem.dirichletbc(self._target, [boundary.local_dofs] * 2, space.V)]]
        self._arrays = {function: function.x.array for function in (inputs.state, inputs.past)}
        self._fixed = space.labels[boundary.dofs].astype(PETSc.IntType)
        self.free = np.ones(space.owned, dtype=bool)
        self.free[boundary.dofs] = False
        self._counts = np.maximum(space.field_sums(np.ones(space.owned)), 1)
        self._volumes = np.sqrt(space.field_sums(space.mass))
        self.unit = self._gain = np.ones(space.owned)
        self.field_units, self.noise = np.ones(space.fields), np.zeros(space.fields)
        self.constraints = np.zeros(space.fields, dtype=bool)
        self._lift = False
        self._data: Data | None = None

    def destroy(self) -> None:
        """Free the PETSc objects, and the communicators that they hold."""
        for item in (self.matrix, self._unit_vector, self._gain_vector):
            item.destroy()

    def load(self, data: Data, sample: int, past: np.ndarray) -> None:
        """Set the stage's data, the sample's parameters and its z."""
        self._inputs.load(data, sample)
        self._set(self._inputs.past, past)
        if data is not self._data:
            self._data, self._values = data, self._boundary.everywhere.at(data)
        self._dirichlet = self._values(np.array([sample]))[:, 0]

    def start_from(self, guess: np.ndarray) -> np.ndarray:
        """Return a first guess, and prepare to lift the Dirichlet data that it misses."""
        guess = guess.copy()
        dofs = self._boundary.dofs
        gap = np.abs(guess[dofs] - self._dirichlet) / self.unit[dofs]
        self._lift = bool(total(self.space.comm, np.array([np.sum(gap > 1e-6)]))[0])
        if self._lift:
            self._target.x.array[dofs] = self._dirichlet
            self._target.x.scatter_forward()
        else:
            guess[dofs] = self._dirichlet
        return guess

    def _set(self, function: fem.Function, values: np.ndarray) -> None:
        self._arrays[function][: self.space.owned] = values
        if self.space.comm.size > 1:
            function.x.scatter_forward()

    def rms(self, vector: np.ndarray) -> np.ndarray:
        """Return the root mean square of each field's DOFs."""
        return np.sqrt(self.space.field_sums(vector * vector) / self._counts)

    def raw_residual(self, u: np.ndarray) -> np.ndarray:
        """Return the residual at `u`, unscaled; a Dirichlet row holds u - g."""
        self._set(self._inputs.state, u)
        dofs, residual = self._boundary.dofs, self._residual.array
        self._assemble_residual(residual)
        if self._lift:
            forms, state = [self.equation.jacobian.compiled], [self._inputs.state.x.array]
            fem.apply_lifting(residual, forms, self._lifting, x0=state, alpha=-1.0)
        if self.space.comm.size > 1:
            self._residual.scatter_reverse(la.InsertMode.add)
        residual[dofs] = u[dofs] - self._dirichlet
        return residual[: self.space.owned]

    def residual(self, u: np.ndarray) -> np.ndarray:
        """Return the scaled residual at `u`."""
        if self._lift:
            dofs = self._boundary.dofs
            gap = np.abs(u[dofs] - self._dirichlet) / self.unit[dofs]
            self._lift = bool(total(self.space.comm, np.array([np.sum(gap > 1e-14)]))[0])
        return self.raw_residual(u) * self._gain

    def raw_jacobian(self, u: np.ndarray) -> PETSc.Mat:
        """Assemble the Jacobian at `u` into `matrix`, unscaled and with no Dirichlet rows."""
        self._set(self._inputs.state, u)
        self._assemble_jacobian()
        return self.matrix

    def jacobian(self, u: np.ndarray) -> None:
        """Assemble the derivative of the scaled residual at `u` into `matrix`."""
        self.raw_jacobian(u)
        self._scale_jacobian()

    def _scale_jacobian(self) -> None:
        self.matrix.diagonalScale(self._gain_vector, self._unit_vector)
        self.matrix.zeroRowsColumns(self._fixed, 1.0)

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of `matrix`."""
        vector = self.matrix.getDiagonal()
        values = vector.array_r.copy()
        vector.destroy()
        return values

    def calibrate(self, u: np.ndarray, *, symmetric: bool) -> None:
        """Choose the scales from the state `u`, and leave its scaled Jacobian in `matrix`."""
        space = self.space
        blocks = np.nan_to_num(scaling.block_sizes(self.raw_jacobian(u), space, self.free))
        self.constraints = space.field_sums(1.0 * (self.diagonal() == 0) * self.free) > 0

        with_data = u.copy()
        with_data[self._boundary.dofs] = self._dirichlet
        sizes = self.rms(with_data)
        noise = scaling.noise_levels(blocks, sizes)
        if (sizes <= noise).any():
            self._lift = False
            load = np.nan_to_num(self.rms(self.raw_residual(with_data) * self.free))
            sizes = np.where(sizes > noise, sizes, scaling.induced_sizes(blocks, sizes, load))
            noise = scaling.noise_levels(blocks, sizes)
        self.noise = noise * self._volumes
        self.field_units = units = scaling.power_of_two(sizes)
        gains = 1 / scaling.power_of_two(blocks @ units)
        if symmetric:
            gains = units / scaling.power_of_two(np.array([units @ blocks @ units]))
        self.unit, self._gain = units[space.field], gains[space.field]
        self._gain[self._boundary.dofs] = 1 / self.unit[self._boundary.dofs]
        self._unit_vector.array_w[:], self._gain_vector.array_w[:] = self.unit, self._gain
        self._scale_jacobian()
