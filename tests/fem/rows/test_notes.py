"""Kernels keep the values of costly functions. No call may see what another one left."""

import dataclasses

import numpy as np
import pytest
import ufl
from oracles.rows import full_assembly

import dolfinx_tdbcur as tdb
from benchmarks import cases
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.columns.assembly import VectorAssembler
from dolfinx_tdbcur.fem.kernels import native, vectorise
from dolfinx_tdbcur.fem.rows.equations import AllRows
from dolfinx_tdbcur.problem.differences import Differencing

SIGMA = 7.0


def test_only_calls_that_the_unknown_does_not_feed_are_noted():
    body = """double w0 = w[0];
        double w1_d0 = w[1];
        double moving = exp(w0);
        double fixed = pow(w1_d0, c[0]);
        double cheap = fabs(w1_d0);
        double dead = sin(w1_d0);
        A[0] += moving * fixed * cheap;"""
    notes = [vectorise.vectorise(body, "k", cells=True, unknown=k).notes for k in (None, 0, 1, 2)]
    assert notes == [0, 3, 2, 5]  # A value and its arguments.


@pytest.mark.parametrize("most", [2**21, 0], ids=["for each cell", "shared"])
def test_residuals_in_any_order_equal_plain_assembly(monkeypatch, most):
    monkeypatch.setattr(native, "_MOST_NOTED", most)
    heat, random = cases.heat(4, 20), np.random.default_rng(0)
    u, v, (xi,) = heat.u, ufl.TestFunction(heat.V), heat.samples
    x = ufl.SpatialCoordinate(heat.V.mesh)
    # Different functions of one argument, which is zero in some samples.
    heat.samples[xi][::3] = 0
    term = ufl.cos(xi[0]) * ufl.sin(xi[0] * x[0]) + ufl.cosh(xi[0] * x[0]) + (2 + x[1]) ** xi[1]
    case = dataclasses.replace(
        heat,
        form=lambda rate: (
            heat.form(rate) + (term * u + ufl.atan2(xi[2], 2 + xi[3])) * v * ufl.dx(degree=2)
        ),
    )
    problem = tdb.RandomProblem(case.form(tdb.Dt(u)), u, samples=case.samples, initial=0.0)
    parts = record_of(problem).discretise(Differencing())
    inputs, size = parts.inputs, parts.space.size
    data = inputs.read(0.0, parts.boundary.read) | {inputs.sigma: np.array([SIGMA])}
    rows = AllRows(parts, np.eye(size), size, [data])
    column = VectorAssembler(parts.residual, parts.space)
    for count in (8, 8, 20, 3, 1, 1, 20):
        samples = np.sort(random.permutation(20)[:count])
        state, past = random.uniform(0.5, 1, (2, size, count))
        found = rows.residual(0, samples, past[None], state)
        for k in {0, count - 1}:
            expected = full_assembly(case, samples[k], state[:, k], past[:, k], SIGMA)[0]
            np.testing.assert_allclose(found[:, k], expected, atol=1e-12)
            inputs.load(data, samples[k])
            inputs.states[0].x.array[:] = state[:, k]
            for function in parts.pasts.values():
                function.x.array[:] = past[:, k]
            for _ in range(2):
                np.testing.assert_allclose(column(), expected, atol=1e-12)
