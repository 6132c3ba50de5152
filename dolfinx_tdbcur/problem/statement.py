"""A checked problem, as the other layers see it."""

from __future__ import annotations

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.boundary import Boundary, ExpressionCondition
from dolfinx_tdbcur.fem.columns.strategies import Options
from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import Equation, SemiDiscrete
from dolfinx_tdbcur.fem.rows.equations import Discretisation
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.problem.initial import InitialData


@dataclass(frozen=True, eq=False)
class Statement:
    """What a `RandomProblem` holds.

    Attributes:
        V: The unknown's space.
        form: The user's residual.
        pde: The same in the private copies of the inputs, with `Dt` expanded.
        inputs: All that the problem reads, and the samples.
        conditions: The Dirichlet conditions.
        initial: The initial data.
        weights: The samples' weights, which sum to one.
        petsc_options: The user's options.
        frozen: The user's objects that stand inside a `Dt`, and must not change in time.
    """

    V: fem.FunctionSpace
    form: ufl.Form
    pde: SemiDiscrete
    inputs: Inputs
    conditions: list[fem.DirichletBC | ExpressionCondition]
    initial: InitialData
    weights: np.ndarray
    petsc_options: Options
    frozen: list[fem.Function | fem.Constant]
    _compiled: dict[bool, Discretisation] = field(default_factory=dict)

    def discretise(self, trapezoidal: bool) -> Discretisation:
        """Compile what a scheme needs: once, unless the mesh has moved since."""
        known = next(iter(self._compiled.values()), None)
        if known and not self.V.mesh.comm.allreduce(known.boundary.mesh_moved(), MPI.LOR):
            space, boundary = known.space, known.boundary
        else:
            self._compiled.clear()
            space = Space(self.V)
            boundary = Boundary(self.conditions, space, self.inputs)
        if trapezoidal not in self._compiled:
            equation = Equation(self.pde, space, self.inputs, trapezoidal)
            self._compiled[trapezoidal] = Discretisation(space, self.inputs, boundary, equation)
        return self._compiled[trapezoidal]
