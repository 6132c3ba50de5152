"""An ODE at each node whose samples can fail, and backward Euler's steps in closed form."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb

msh = mesh.create_unit_interval(MPI.COMM_SELF, 30)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, (x,) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
xi, t = fem.Constant(msh, np.zeros(2)), fem.Constant(msh, 0.0)
# At each node u' = xi0 sqrt(xi1 - t) u^2: it blows up for a large xi0, and is NaN after t = xi1.
F = (tdb.Dt(u) - xi[0] * ufl.sqrt(xi[1] - t) * u**2) * v * ufl.dx(scheme="vertex", degree=1)


def problem(odd=None, **options):
    values = np.random.default_rng(0).uniform([0.1, 1], [0.3, 2], (100, 2))
    if odd is not None:
        values[37] = odd
    options = {"initial": 1 + x / 2, **options}
    return tdb.RandomProblem(F, u, samples={xi: values}, t=t, **options), values


def backward_euler(values, steps, dt=0.1):
    state = 1 + V.tabulate_dof_coordinates()[:, :1] / 2
    for k in range(1, steps + 1):
        a = dt * values[:, 0] * np.sqrt(values[:, 1] - k * dt)
        state = 2 * state / (1 + np.sqrt(1 - 4 * a * state))
    return state
