"""Integrals at vertices, `dP`, against plain DOLFINx. As a script, it checks several ranks."""

from mpi4py import MPI

import launcher
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from form_zoo import SAMPLES, _case, _inputs, tags_by
from oracles.results import random_state
from oracles.rows import assert_rows_match
from stored_outputs import rebuilt

import dolfinx_tdbcur as tdb
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur._environment import DOLFINX_VERSION
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.results.files import stored_outputs
from dolfinx_tdbcur.results.outputs import Outputs

HAS_VERTICES = DOLFINX_VERSION >= (0, 10)
needs_vertices = pytest.mark.skipif(not HAS_VERTICES, reason="dP came with DOLFINx 0.10")


def wells(comm, tagged=True, ghosts=mesh.GhostMode.shared_facet):
    """Wells on the diagonal, and a leak at every vertex."""
    msh = mesh.create_unit_square(comm, 6, 6, ghost_mode=ghosts)
    u, v, x, t, xi = _inputs(fem.functionspace(msh, ("P", 2)))
    dP = ufl.dP(subdomain_data=tags_by(msh, 0, lambda x: 1.0 * np.isclose(x[0], x[1])))
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: 1 + x[0])

    def form(rate):
        F = (rate * v + kappa * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
        F += (ufl.exp(xi[0]) * u**3 - (2 + xi[1]) * (t + x[0])) * v * dP(1)
        return F + 0.1 * u * v * (dP((0, 1)) if tagged else ufl.dP)

    return _case("wells", u, form, t, xi, 1 + 0.2 * xi[0] * x[1]), dP, xi


def check_solves(comm, tagged, ghosts=mesh.GhostMode.shared_facet):
    (case, dP, xi), serial = wells(comm, tagged, ghosts), wells(MPI.COMM_SELF)[0]
    places, exact = serial.V.tabulate_dof_coordinates(), plain_loop(serial)
    problem, run = case.problem(), (case.t_span, case.dt)
    full = tdb.solve_full(problem, *run, scheme=case.scheme, samples=[3]).final
    assert relative_errors(serial.V, full.at(places).T, exact[:, [3]]).max() < 1e-9
    solution = tdb.solve(problem, *run, scheme=case.scheme, tol=1e-4)
    values = solution.final.at(places)
    assert relative_errors(serial.V, values.T, exact).max() < 1e-4
    assert all(step.rows > 0 and step.columns < SAMPLES / 2 for step in solution.history)

    corners = np.isclose(6 * places, np.round(6 * places)).all(axis=1)
    diagonal = corners & np.isclose(places[:, 0], places[:, 1])
    wanted = case.samples[xi][:, 0] * (values[:, diagonal] ** 2).sum(axis=1)
    wanted += values[:, corners].sum(axis=1)
    form, inputs = xi[0] * case.u**2 * dP(1) + case.u * ufl.dP, record_of(problem).inputs
    np.testing.assert_allclose(solution.final.functional(form, case.u), wanted)
    outputs = rebuilt(
        *stored_outputs.describe(Outputs({"a": form}, case.V, inputs)), case.V, inputs
    )
    factors = record_of(solution.final).factors
    found = outputs.named(
        outputs.tabulator(factors.basis, [{}])(0, factors.coefficients, inputs.parameters, None)
    )
    np.testing.assert_allclose(found["a"], wanted)


@needs_vertices
def test_rows_equal_full_assembly():
    case = wells(MPI.COMM_SELF)[0]
    assert_rows_match(case, np.arange(0, 169, 3))


@needs_vertices
@pytest.mark.parametrize("tagged", [True, False])
def test_solves_and_functionals_equal_the_plain_loop(tagged):
    check_solves(MPI.COMM_SELF, tagged)


@needs_vertices
def test_a_functional_along_edges():
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 1, 2, 1), ("P", 2))
    u, state = fem.Function(V), random_state(V)
    dr = ufl.Measure("dr", subdomain_data=tags_by(V.mesh, 1, lambda x: 1.9 * x[0]))
    form = u**2 * dr(1) + u * dr
    u.x.array[:] = state.to_dense()[:, 7]
    assert state.functional(form, u)[7] == pytest.approx(fem.assemble_scalar(fem.form(form)))


@needs_vertices
@pytest.mark.mpi
def test_two_ranks():
    assert launcher.run(2, "-m", "mpi4py", __file__).count("checked") == 2


@pytest.mark.skipif(HAS_VERTICES, reason="only DOLFINx 0.9 lacks dP")
def test_an_old_dolfinx_is_named():
    with pytest.raises(ValueError, match=r"DOLFINx 0\.10"):
        wells(MPI.COMM_SELF)[0].problem()


if __name__ == "__main__":
    check_solves(MPI.COMM_WORLD, True)
    check_solves(MPI.COMM_WORLD, False, mesh.GhostMode.none)
    print("checked")
