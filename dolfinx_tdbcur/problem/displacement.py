"""Checks `displacement=`, which gives each sample a shape of its own."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.blocks import owned_size
from dolfinx_tdbcur.fem.data import Displacement, Inputs, values_of
from dolfinx_tdbcur.fem.forms.shape import Shape
from dolfinx_tdbcur.fem.interpolation import Interpolant
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.rows.patch import PatchData
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem import checks
from dolfinx_tdbcur.problem.body import Step
from dolfinx_tdbcur.problem.derivative import markers_in, terminals_in
from dolfinx_tdbcur.problem.dirichlet import as_expression

_VALUES = 2**20  # Of the determinant, at once.


def checked(given: Any, step: Step, moving: Collection[Any]) -> ufl.core.expr.Expr:
    """Return the user's displacement as UFL, given the inputs that change in time."""
    msh = step.blocks.spaces[0].mesh
    if len(step.unknowns.meshes.domains) > 1 or msh.geometry.dim != msh.topology.dim:
        raise ValueError(
            "displacement= takes one mesh that fills its space, and no submeshes or surfaces. For "
            "those, write the map into the forms."
        )
    if msh.geometry.dim == 1 and isinstance(given, ufl.core.expr.Expr) and not given.ufl_shape:
        given = ufl.as_vector([given])
    value = as_expression(given, (msh.geometry.dim,), "displacement")
    checks.check_pointwise(value, "displacement", msh)
    if markers_in(value) or not {*step.unknowns.every, *moving}.isdisjoint(terminals_in(value)):
        raise ValueError(
            "displacement gives each sample one shape for the whole run, so it cannot hold the "
            "time or an unknown. For a mesh that moves, write the map into the forms."
        )
    return value


def compiled(value: ufl.core.expr.Expr, step: Step) -> Displacement:
    """Return a displacement at the mesh's nodes. Collective."""
    msh = step.blocks.spaces[0].mesh
    V = fem.functionspace(msh, msh.ufl_domain().ufl_coordinate_element())
    return Displacement(fem.Function(V, name="displacement"), Interpolant(value, V))


class Volumes:
    """Tells by what factor the cells of some samples shrink. All is collective."""

    def __init__(self, inputs: Inputs) -> None:
        assert inputs.displacement is not None
        d = inputs.displacement.function
        self._mesh, domain = d.function_space.mesh, d.function_space.ufl_domain()
        degree = domain.ufl_coordinate_element().embedded_superdegree
        degree *= not domain.is_piecewise_linear_simplex_domain()
        W = fem.functionspace(self._mesh, ("DG", degree))
        every = np.arange(owned_size(W))
        self._patch = Interpolant(Shape(d).volume, W).patch(MPI.COMM_SELF, every, every, len(every))
        known = {x: values_of(x) for x in inputs.deterministic}
        self._data = PatchData(self._patch, inputs.users_varying, known)
        self._block = native.LANES * max(_VALUES // (native.LANES * len(every) + 1), 1)

    def least(self, table: np.ndarray) -> np.ndarray:
        """Return each sample's least factor at any node. It is positive unless a cell inverts."""
        least = np.empty(len(table))
        for start in range(0, len(table), self._block):
            own = table[start : start + self._block]
            values = self._data.assemble(*self._data.pack_rows(native.padded(own.T).T))
            volumes = np.nan_to_num(self._patch.combine @ values)[:, : len(own)]
            least[start : start + self._block] = volumes.min(axis=0, initial=1)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return least


def require_no_inversion(inputs: Inputs, table: np.ndarray) -> None:
    """Refuse samples in which a cell turns inside out at one of its nodes. Collective."""
    if inputs.displacement is None:
        return
    least = Volumes(inputs).least(table)
    with together(inputs.displacement.function.function_space.mesh.comm):
        if len(bad := np.flatnonzero(least <= 0)):
            raise ValueError(
                f"The displacement inverts a cell in sample {bad[0]}, whose volume becomes "
                f"{least[bad[0]]:.2g} times what it was ({len(bad)} of {len(table)} samples have "
                "such a cell). Make it smaller, or spread it over more of the mesh."
            )
