"""Problems for the linear solvers, most with a closed form, and the solvers that PETSc reports."""

import re

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb

VIEW = {"ksp_view": None}
_OBJECT = r"{} Object: \([a-z]+\d+_\) .*\n\s*type: (\w+)"


def solvers_in(view):
    """Return the types of KSP and PC of each outer solve, from the output of `ksp_view`."""
    return list(zip(*(re.findall(_OBJECT.format(k), view) for k in ("KSP", "PC")), strict=True))


def left(x):
    return np.isclose(x[0], 0)


def block(dimension, cells):
    """Return the unknown, the test function and a constant on a unit box, and a cold left side."""
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(MPI.COMM_WORLD, *[cells] * dimension), ("Lagrange", 1))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, left), V)]
    return fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0), bcs


def conduction(dimension, cells, conductivities, **more):
    """Return a problem whose solution is x / k, and the output of its mean."""
    u, v, k, bcs = block(dimension, cells)
    F = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) - v.dx(0)) * ufl.dx
    problem = tdb.RandomProblem(F, u, steady=True, bcs=bcs, samples={k: conductivities}, **more)
    return problem, {"mean": u * ufl.dx}


def beam():
    """Return the form, the unknown, the modulus, the time and the clamp of a slender beam."""
    msh = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [20, 1, 1]], [76, 5, 5])
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, v, E, t = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Constant(msh, 1.0),
        fem.Constant(msh, 0.0),
    )
    energy = 0.8 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + 0.6 * ufl.div(u) * ufl.div(v)
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, left), V)
    return (E * energy + 1e-6 * t * v[2]) * ufl.dx, u, E, t, [clamp]


def channel(viscosities, options=None, *, with_form=False):
    """Return Poiseuille's flow, and the output of its mean pressure, which is the viscosity."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
    w, nu, profile = fem.Function(W), fem.Constant(msh, 1.0), fem.Function(W.sub(0).collapse()[0])
    (u, p), (v, q), (du, dp) = ufl.split(w), ufl.TestFunctions(W), ufl.TrialFunctions(W)
    F = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    P = (nu * ufl.inner(ufl.grad(du), ufl.grad(v)) + dp * q / nu) * ufl.dx
    profile.interpolate(lambda x: np.array([x[1] * (1 - x[1]), 0 * x[1]]))
    spaces = W.sub(0), profile.function_space
    dofs = fem.locate_dofs_geometrical(spaces, lambda x: left(x) | np.isclose(abs(x[1] - 0.5), 0.5))
    bcs = [fem.dirichletbc(profile, dofs, W.sub(0))]
    problem = tdb.RandomProblem(
        F, w, steady=True, bcs=bcs, samples={nu: viscosities},
        petsc_options=options, P=P if with_form else None,
    )  # fmt: skip
    return problem, {"mean": p * ufl.dx}


def means(solver, case, **options):
    """Return the output of `conduction` or `channel` for each sample."""
    problem, outputs = case
    return solver(problem, outputs=outputs, **options).outputs["mean"][-1]
