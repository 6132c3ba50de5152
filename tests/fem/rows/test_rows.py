import dataclasses

import numpy as np
import pytest
import ufl
from oracles.rows import assert_rows_match

from benchmarks import cases
from dolfinx_tdbcur.fem.kernels import programs as kernels
from dolfinx_tdbcur.fem.kernels import vectorise


@pytest.mark.parametrize("build", [cases.burgers, cases.heat, cases.heat_flux, cases.units])
def test_rows_equal_full_assembly(build):
    assert_rows_match(build(7, 5))


def with_term(case, term):
    v, form = ufl.TestFunction(case.V), case.form
    return dataclasses.replace(case, form=lambda rate: form(rate) + term * v * ufl.dx(degree=2))


def test_every_kind_of_operator_is_vectorised():
    case = cases.heat(3, 5)
    u, (xi,), x = case.u, case.samples, ufl.SpatialCoordinate(case.V.mesh)
    inside = ufl.And(ufl.Or(u > 0.5, x[0] < 0.3), ufl.Not(ufl.eq(xi[0], 2.0)))
    term = ufl.conditional(inside, u**1.5, 1 / u**2) + ufl.max_value(u, xi[1]) + ufl.sign(xi[2]) * u
    term += ufl.tanh(u) + ufl.ln(u) * ufl.erf(u) + ufl.sqrt(u) + abs(u - 0.5) + u ** xi[3]
    assert_rows_match(with_term(case, term + ufl.atan2(u, x[1]) + ufl.sin(u) * ufl.cos(x[0])))


@pytest.mark.parametrize("fault", ["unknown code", "wrong values"])
def test_stock_kernels_take_over(monkeypatch, fault):
    def spoilt(body, name, cells, unknown):
        if fault == "unknown code":
            return vectorise.vectorise("while (1) break;", name, cells=cells)
        return vectorise.vectorise(body.replace("+=", "+= 2 *"), name, cells=cells)

    monkeypatch.setattr(kernels, "vectorise", spoilt)
    monkeypatch.setattr(kernels, "_vectorised", kernels._vectorised.__wrapped__)
    with pytest.warns(RuntimeWarning, match="could not be vectorised"):
        assert_rows_match(cases.heat_flux(7, 5))


def test_first_and_last_rows():
    assert_rows_match(cases.burgers(7, 5), np.array([0, 1, 6, 7]))
