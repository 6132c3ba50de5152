"""Stiff stages have several solutions. The right one is Newton's from the state before."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import plain_loop, relative_errors

msh = mesh.create_unit_interval(MPI.COMM_SELF, 24)
(x,), xi, dx = ufl.SpatialCoordinate(msh), fem.Constant(msh, np.zeros(3)), ufl.dx(degree=3)
shift = fem.Constant(msh, 0.0)


def case_of(name, initial, source, spread):
    V = fem.functionspace(msh, ("Lagrange", 1, initial.ufl_shape))
    u, v = fem.Function(V), ufl.TestFunction(V)

    def form(rate):
        return (ufl.inner(rate - source(u), v) + 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx

    samples = {xi: spread * np.random.default_rng(0).uniform(-1, 1, (80, 3))}
    return cases.Case(
        name=name, V=V, u=u, form=form, samples=samples, initial=initial, t_span=(0, 0.3), dt=0.1
    )


def recombination():
    def source(u):
        return ufl.exp(xi[1]) * (1 + x) - 1e3 * ufl.exp(xi[0]) * (u - shift) ** 2

    return case_of("Recombination", shift + 0 * x, source, 1.0)


def robertson():
    def source(u):
        slow, back = 0.04 * (1 + xi[0]) * u[0], 1e4 * (1 + xi[1]) * u[1] * u[2]
        fast = 3e7 * (1 + xi[2]) * u[1] ** 2
        return ufl.as_vector([back - slow, slow - back - fast, fast])

    return case_of("Robertson", ufl.as_vector([1 + 0.5 * ufl.cos(np.pi * x), 0, 0]), source, 0.3)


def uptake():
    def source(u):
        return 0.5 * (1 + x) - 4 * ufl.exp(xi[0]) * u / (0.05 + u)

    return case_of("Uptake", 0.5 + 0.2 * xi[1] * x, source, 0.5)


@pytest.mark.parametrize(
    ("build", "scheme", "offset"),
    [
        (recombination, "be", 0),
        (recombination, "bdf2", 0),
        (recombination, "bdf2", 1),  # No change of sign tells of the wrong branch.
        (recombination, "dirk2", 1),
        (robertson, "dirk2", 0),
        (robertson, "bdf2", 0),
        (uptake, "be", 0),
    ],
)
def test_the_branch_is_that_of_the_plain_loop(build, scheme, offset):
    shift.value = offset
    case = build()
    exact, problem = plain_loop(case, scheme=scheme), case.problem()
    full = tdb.solve_full(problem, case.t_span, case.dt, scheme=scheme)
    assert relative_errors(case.V, full.final.to_dense(), exact).max() < 1e-9
    solution = tdb.solve(problem, case.t_span, case.dt, scheme=scheme, tol=1e-5)
    assert relative_errors(case.V, solution.final.to_dense(), exact).max() < 1e-5
