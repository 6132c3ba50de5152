"""Integers count as reals, and ties and exact zeros fall as in plain DOLFINx, in every path."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.columns.assembly import VectorAssembler
from dolfinx_tdbcur.fem.kernels import vectorise
from dolfinx_tdbcur.fem.rows.equations import AllRows
from dolfinx_tdbcur.problem.differences import Differencing


def residuals(problem):
    """Return the residual of each sample at u = z = 0, (paths, DOFs, samples)."""
    parts = record_of(problem).discretise(Differencing())
    samples = np.arange(len(parts.inputs.parameters))
    (form,), size = parts.residual, parts.space.size
    data = parts.inputs.read(0.0, parts.boundary.read) | {parts.inputs.sigma: np.ones(1)}
    zero = np.zeros((1, len(samples)))
    rows = AllRows(parts, np.zeros((size, 1)), 1, [data]).residual(0, samples, zero[None], zero)
    columns, stock = np.zeros((2, len(samples), size))
    assemble = VectorAssembler([form], parts.space)
    for sample in samples:
        parts.inputs.load(data, sample)
        columns[sample] = assemble()  # Four cells at a time, and the last by FFCx's kernel.
        fem.assemble_vector(stock[sample], form.compiled)
    return np.array([rows, columns.T, stock.T])


def start_of(problem):
    return tdb.solve_full(problem, (0, 1), 1, scheme="be").states[0]


def test_integers_are_reals():
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 5)
    k, x = fem.Constant(msh, 0.0), ufl.SpatialCoordinate(msh)
    three, time = ufl.conditional(k > 300, 3, 2), ufl.variable(k)
    terms, exact = zip(
        (three / 2, 1.5),
        (ufl.sqrt(three), 3**0.5),
        (three**-1, 1 / 3),
        (abs(-three) / ufl.max_value(three, 4), 0.75),
        (ufl.min_value(3, 4) / 2, 1.5),
        (ufl.sign(three) / 2, 0.5),
        (ufl.conditional(k > 300, 10**5, 1) * 10**5 / 10**10, 1.0),
        (ufl.conditional(three / 2 > 1, 7, 1), 7.0),
        (ufl.diff(ufl.conditional(k > 300, 3 * time, 2 * time), time) / 2, 1.5),
        (ufl.conditional(k > 300, ufl.grad(x), 2 * ufl.Identity(1))[0, 0] / 2, 0.5),
        (ufl.conditional(ufl.Not(ufl.sqrt(-k) < 1), 3, 2) / 2, 1.5),
        strict=True,
    )
    V = fem.functionspace(msh, mixed_element([element("DG", "interval", 0)] * len(terms)))
    u, value = fem.Function(V), ufl.as_vector(terms)
    F = ufl.dot(tdb.Dt(u) + 5 * value, ufl.TestFunction(V)) * ufl.dx
    truths = (ufl.gt(k, 300) + ufl.gt(k, 200)) / 4 + 0.5
    problem = tdb.RandomProblem(F, u, samples={k: [400.0, 500.0]}, initial=truths * value)
    paths, state = residuals(problem), start_of(problem)
    for found in (*paths, state.to_dense()):
        np.testing.assert_allclose(found.T, np.tile(exact, (2, 5)), rtol=1e-13)
    np.testing.assert_allclose(state.functional(three / 2 * u[0] * ufl.dx, u), 2.25)


def test_integer_variables_are_not_vectorised():
    with pytest.raises(vectorise.UnknownCodeError):
        vectorise.vectorise("int a = w[0];\nA[0] += a / 2;", "kernel", cells=True)


def test_ties_and_zeros_fall_as_in_plain_dolfinx():
    """Sample i puts the edge of each shape on vertex i."""
    msh = mesh.create_interval(MPI.COMM_SELF, 41, (0.3, 1.7))
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, r = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    x, radii = ufl.SpatialCoordinate(msh)[0], msh.geometry.x[:, 0].copy()
    gaps = [r**2 - x**2, r**3 - x**3, r**1.5 - x**1.5, 0.7 * r - 0.7 * x]
    gaps += [f(r) - f(x) for f in (ufl.exp, ufl.ln, ufl.sin, ufl.cos)]
    value = sum(2**i * ufl.conditional(ufl.eq(gap, 0), 1.0, 0.0) for i, gap in enumerate(gaps))
    value += ufl.conditional(x <= r, ufl.sqrt(r * r - x * x), 0.0)
    load = value * v * ufl.dx(scheme="vertex", degree=1)
    problem = tdb.RandomProblem(tdb.Dt(u) * v * ufl.dx + load, u, samples={r: radii}, initial=value)
    paths, initial = residuals(problem), start_of(problem).to_dense()
    form, expression = fem.form(load), fem.Expression(value, V.element.basix_element.points)
    for sample, r.value in enumerate(radii):
        u.interpolate(expression)
        assert u.x.array.max() >= 255
        np.testing.assert_allclose(initial[:, sample], u.x.array, atol=1e-11, rtol=0)
        assert np.abs(paths[:, :, sample] - fem.assemble_vector(form).array).max() < 1e-12
