"""Integrals and conditions that DOLFINx would drop or change without a word."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from empty_tags import HAS_VERTICES, check_empty_tags, loaded

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_tag_or_a_condition_that_covers_nothing_is_warned_of():
    check_empty_tags(MPI.COMM_SELF)


def beside(msh, degree):
    """Return a mixed element with a quadrature field; with no degree, the remedy's."""
    cell = msh.basix_cell()
    inner = basix.ufl.quadrature_element(cell, degree=degree) if degree else None
    parts = [basix.ufl.element("Lagrange", cell, 1), inner or basix.ufl.element("DG", cell, 0)]
    return basix.ufl.mixed_element(parts)


def test_what_a_quadrature_field_spoils_is_named():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    loads = {"ds": lambda v: v * ufl.ds, "dS": lambda v: v("+") * ufl.dS}
    for name, load in (loads | ({"dP": lambda v: v * ufl.dP} if HAS_VERTICES else {})).items():
        with pytest.raises(ValueError, match=f"F has a {name} .* quadrature element.*DG"):
            loaded(msh, load, beside(msh, 2))
    problem, u = loaded(msh, lambda v: v * ufl.dx(degree=2), beside(msh, 2))
    with pytest.raises(ValueError, match=r"'side'.* ds .* quadrature element"):
        tdb.solve(problem, outputs={"side": u[0] * ufl.ds})
    for own in (ufl.dx(degree=6), ufl.dx(degree=1), ufl.dx(scheme="vertex", degree=1)):
        with pytest.warns(UserWarning, match="F has .* degree or rule .* ignored.*DG"):
            loaded(msh, lambda v, own=own: v * own, beside(msh, 2))
    V = u.function_space
    F, k = record_of(problem).form, record_of(problem).form.constants()[0]
    J = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(degree=4)
    with pytest.warns(UserWarning, match="J has .* ignored"):
        tdb.RandomProblem(F, u, samples={k: [1.0]}, steady=True, J=J)
    with pytest.raises(UserWarning, match=r"functional has .* ignored"):
        tdb.solve(problem, outputs={"mean": u[0] * ufl.dx(degree=4)})
    if HAS_VERTICES:
        cube = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
        with pytest.warns(UserWarning, match=r"dP .* 0\.167 times"):
            loaded(cube, lambda v: v * ufl.dP, beside(cube, 2))


@pytest.mark.slow
def test_the_remedy_for_a_quadrature_field_works():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    x = ufl.SpatialCoordinate(msh)

    def load(v):
        smooth = v * ufl.ds + v("+") * ufl.dS + x[0] ** 4 * v * ufl.dx(degree=6)
        return smooth + v * ufl.dP if HAS_VERTICES else smooth

    problem, u = loaded(msh, load, beside(msh, None))
    found = tdb.solve_full(problem, outputs={"total": u[0] * ufl.dx}).outputs["total"][-1, 0]
    assert found == pytest.approx(4 + np.sqrt(2) + 0.2 + 4 * HAS_VERTICES)
