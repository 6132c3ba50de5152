"""The residual has the quadrature of plain DOLFINx, and the Jacobian is its derivative."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.problem.differences import Differencing

SIGMA = 3.0


def on_skewed_cells():
    """Each source raises the degree of its measure, or gives it points, and has no derivative."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral)
    msh.geometry.x[:, 1] *= 1 + msh.geometry.x[:, 0]
    V = fem.functionspace(msh, ("DG", 1))
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    x = ufl.SpatialCoordinate(msh)
    rule = basix.ufl.quadrature_element("quadrilateral", degree=2)
    pointwise = fem.Function(fem.functionspace(msh, rule))
    pointwise.x.array[:] = 1
    tags = mesh.meshtags(msh, 2, np.arange(4), np.array([1, 2, 2, 3], dtype=np.int32))
    dx = ufl.Measure("dx", msh, subdomain_data=tags)
    rough, source = ufl.conditional(x[0] + x[1] < 0.83, k, 5.0), ufl.exp(x[0] * x[1])

    def form(rate):
        F = rough * rate * v * dx + source * v * dx
        F += rough * u * v * dx(1) + pointwise * v * dx(1) + rough * u * v * dx(2)
        F += rough * u * v * dx(1, degree=3) + rough * u * v * ufl.ds + source * v * ufl.ds
        return F + rough * ufl.jump(u) * ufl.jump(v) * ufl.dS + source * ufl.avg(v) * ufl.dS

    return u, k, form


@pytest.fixture(scope="module")
def plain():
    """The problem, and its residual by plain DOLFINx: `constant + stiffness u + mass rate`."""
    u, k, form = on_skewed_cells()
    rate = fem.Function(u.function_space)
    compiled = fem.form(form(rate))
    constant = fem.assemble_vector(compiled).array.copy()

    def matrix(function):
        columns = []
        for unit in np.eye(len(constant)):
            function.x.array[:] = unit
            columns.append(fem.assemble_vector(compiled).array - constant)
        function.x.array[:] = 0
        return np.transpose(columns)

    return u, k, form(tdb.Dt(u)), constant, matrix(u), matrix(rate)


@pytest.mark.parametrize("way", ["derived", "am2", "derivative", "no mass term"])
def test_the_jacobian_has_the_quadrature_of_the_residual(plain, way):
    u, k, F, constant, stiffness, mass = plain
    J = {
        "derivative": ufl.derivative(F, u),
        "no mass term": ufl.derivative(0.5 * F + 0.5 * F, u),
    }.get(way)
    problem = tdb.RandomProblem(F, u, samples={k: np.ones(2)}, initial=u, J=J)
    parts, times = record_of(problem).discretise(Differencing(way == "am2")), 1 + (way == "am2")
    (equation,), inputs = parts.equations, parts.inputs
    assert equation.exact == (way != "no mass term")
    inputs.load(inputs.read(0.0, dict) | {inputs.sigma: np.array([SIGMA])}, 0)
    inputs.states[0].x.array[:] = state = np.linspace(1, 2, len(constant))
    exact = stiffness + times * SIGMA * mass
    residual = fem.assemble_vector(equation.residual[0].compiled).array
    np.testing.assert_allclose(residual, times * constant + exact @ state, atol=1e-12)
    jacobian = fem.assemble_matrix(equation.jacobian[0].compiled).to_dense()
    np.testing.assert_allclose(jacobian, exact, atol=1e-12)


@pytest.mark.parametrize("shared", [False, True])
def test_a_one_point_rule_beside_another(shared):
    """FFCx lets a value from the one point into the other rule, in the residual or the Jacobian."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    x = ufl.SpatialCoordinate(msh)[0]

    def form(rate):
        coarse = k * u.dx(0) * v.dx(0) + (u * x * v if shared else 0)
        return coarse * ufl.dx(degree=1) + (rate + u * x**2) * v * ufl.dx

    problem = tdb.RandomProblem(form(tdb.Dt(u)), u, samples={k: [0.1]}, initial=1.0)
    assert record_of(problem).discretise(Differencing()).equations[0].exact != shared
    u.x.array[:] = tdb.solve_full(problem, (0, 1), 1, scheme="be").final.to_dense()[:, 0]
    k.value = 0.1
    residual = fem.assemble_vector(fem.form(form(fem.Constant(msh, 1.0) * (u - 1))))
    assert np.abs(residual.array).max() < 1e-10
