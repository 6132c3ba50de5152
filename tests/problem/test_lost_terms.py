"""Integrals and conditions that DOLFINx would drop or change without a word."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from empty_tags import check_empty_tags, loaded

import dolfinx_tdbcur as tdb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_tag_or_a_condition_that_covers_nothing_is_warned_of():
    check_empty_tags(MPI.COMM_SELF)


def beside(msh, degree):
    """Return a mixed element with a quadrature field; with no degree, the remedy's."""
    cell = msh.basix_cell()
    inner = basix.ufl.quadrature_element(cell, degree=degree) if degree else None
    parts = [basix.ufl.element("Lagrange", cell, 1), inner or basix.ufl.element("DG", cell, 0)]
    return basix.ufl.mixed_element(parts)


def with_history(msh, load, J=None):
    """Return the steady problem of u - laplace(u) = load, beside p = u at quadrature points."""
    w, k = fem.Function(fem.functionspace(msh, beside(msh, 2))), fem.Constant(msh, 1.0)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = (u * v + ufl.dot(ufl.grad(u), ufl.grad(v)) + (p - u) * q) * ufl.dx - load(k * v, u, p)
    J = J and ufl.derivative(F, w) + J(ufl.TrialFunctions(w.function_space)[0], v)
    return tdb.RandomProblem(F, w, samples={k: [1.0, 2.0]}, steady=True, J=J), u


def test_other_integrals_keep_their_points_beside_a_quadrature_field():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    x, ds = ufl.SpatialCoordinate(msh), ufl.ds(degree=2)

    def load(v, u, p):
        return (x[0] ** 4 * v) * ufl.dx(degree=6) + (1 - u) * v * ds + v("+") * ufl.dS

    for J in (None, lambda du, v: 0.01 * du * v * ds):
        problem, u = with_history(msh, load, J)
        outputs = {"in": u * ufl.dx, "out": u * ufl.ds}
        found = tdb.solve_full(problem, outputs=outputs).outputs
        k = np.array([1.0, 2.0])  # With v = 1, the equation is a balance.
        balance = found["in"][-1] + k * found["out"][-1]
        np.testing.assert_allclose(balance, k * (0.2 + 4 + np.sqrt(2)), rtol=1e-8)


def test_what_a_quadrature_field_spoils_is_named():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    loads = {"ds": lambda v, u, p: p * v * ufl.ds, "dS": lambda v, u, p: (p * v)("+") * ufl.dS}
    for name, load in loads.items():
        with pytest.raises(ValueError, match=f"F has a {name} .* quadrature element.*DG"):
            with_history(msh, load)
    for own in (ufl.dx(degree=6), ufl.dx(degree=1), ufl.dx(scheme="vertex", degree=1)):
        with pytest.warns(UserWarning, match="F has .* degree or rule .* ignored.*DG"):
            with_history(msh, lambda v, u, p, own=own: p * v * own)
    problem, u = loaded(msh, lambda v: v * ufl.dx(degree=2), beside(msh, 2))
    with pytest.raises(ValueError, match=r"'side'.* ds .* quadrature element"):
        tdb.solve(problem, outputs={"side": u[1] * ufl.ds})
    with pytest.raises(UserWarning, match=r"functional has .* ignored"):
        tdb.solve(problem, outputs={"mean": u[1] * ufl.dx(degree=4)})
