"""The default linear solver follows from the operator, and one that has failed is dropped."""

import types

import numpy as np
import pytest
import ufl
from dolfinx import fem
from lines import gap, written_loop
from operators import VIEW, beam, block, channel, conduction, means, solvers_in
from petsc4py import PETSc

import dolfinx_tdbcur as tdb

HYPRE = PETSc.Sys.hasExternalPackage("hypre")
VALUES = np.linspace(1, 2, 40)


def pretend_packages(monkeypatch, *names):
    monkeypatch.setattr(PETSc, "Sys", types.SimpleNamespace(hasExternalPackage=names.__contains__))


def test_a_large_symmetric_problem_gets_conjugate_gradients(capfd):
    found = means(tdb.solve, conduction(3, 20, VALUES, petsc_options=VIEW), tol=1e-5)
    np.testing.assert_allclose(found, 0.5 / VALUES, rtol=1e-5)
    assert {ksp for ksp, _ in solvers_in(capfd.readouterr().out)} == {"cg"}


@pytest.mark.parametrize(
    "multigrid",
    ["gamg", pytest.param("hypre", marks=pytest.mark.skipif(not HYPRE, reason="needs hypre"))],
)
def test_multigrid_takes_over_where_it_is_cheaper(multigrid, capfd, monkeypatch):
    pretend_packages(monkeypatch, multigrid)
    case = conduction(2, 230, VALUES[:3], petsc_options=VIEW)
    found = means(tdb.solve_full, case, newton_tol=1e-5)
    np.testing.assert_allclose(found, 0.5 / VALUES[:3], rtol=1e-5)
    used = solvers_in(capfd.readouterr().out)
    assert used[0] == ("cg", "bjacobi") and set(used[1:]) == {("cg", multigrid)}


def test_a_solver_that_a_slender_beam_defeats_is_not_tried_again(capfd):
    F, u, E, t, bcs = beam()
    given = {"samples": {E: VALUES[:2]}, "t": t, "bcs": bcs}
    problem = tdb.RandomProblem(F, u, steady=True, petsc_options=VIEW, **given)
    found = tdb.solve_full(problem, (0, 1), 0.25, newton_tol=1e-6).final
    view = capfd.readouterr().out
    preconditioners = [pc for _, pc in solvers_in(view)]
    assert preconditioners.count("bjacobi") == 1
    assert "gamg" not in preconditioners or "attached near null space" in view
    assert gap(found, written_loop(F, u, start=0.0, times=[0, 1], **given)) < 1e-6


@pytest.mark.parametrize("term", ["advection", "resonance"])
def test_a_matrix_that_stops_being_symmetric_and_positive_gets_another_solver(term, capfd):
    u, v, k, bcs = block(3, 20)
    t, x = fem.Constant(u.function_space.mesh, 0.0), ufl.SpatialCoordinate(u.function_space.mesh)
    # In both, the solution stays x / k.
    late = {"advection": 5 * (u.dx(0) - 1 / k), "resonance": -20 * (u - x[0] / k)}[term]
    flux = ufl.dot(k * ufl.grad(u), ufl.grad(v)) - v.dx(0)
    F = (flux + ufl.conditional(t > 1.5, late, 0.0) * v) * ufl.dx
    F = ufl.replace(F, {u: u / t})
    problem = tdb.RandomProblem(
        F, u, steady=True, t=t, bcs=bcs, samples={k: VALUES[-1:]}, petsc_options=VIEW
    )
    solution = tdb.solve_full(problem, (0, 4), 1.0, outputs={"mean": u * ufl.dx})
    np.testing.assert_allclose(solution.outputs["mean"][1:, 0], np.arange(1, 5) / 4, rtol=1e-8)
    methods = [ksp for ksp, _ in solvers_in(capfd.readouterr().out)]
    assert methods[0] == "cg" and "cg" not in methods[methods.index("gmres") :]


@pytest.mark.parametrize("package", ["mumps", "superlu_dist", "superlu", "umfpack"])
def test_a_saddle_point_gets_the_pivoting_lu_of_any_package(package, monkeypatch, capfd):
    if not any(
        map(PETSc.Sys.hasExternalPackage, {"umfpack": ["suitesparse"]}.get(package, [package]))
    ):
        pytest.skip(f"needs {package}")
    pretend_packages(monkeypatch, package)
    np.testing.assert_allclose(means(tdb.solve, channel(VALUES, VIEW), tol=1e-6), VALUES, rtol=1e-6)
    assert f"package used to perform factorization: {package}" in capfd.readouterr().out


def test_later_stages_of_a_linear_problem_start_from_the_earlier(capfd):
    u, v, k, bcs = block(2, 30)
    old, options = u.copy(), {"ksp_type": "cg", "pc_type": "icc", "ksp_converged_reason": None}
    F = ((u - old) / 0.01 * v + k * ufl.dot(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
    given = {"samples": {k: VALUES[:1]}, "bcs": bcs}
    problem = tdb.RandomProblem(F, u, previous=old, initial=0.0, petsc_options=options, **given)
    found = tdb.solve_full(problem, (0, 0.12), 0.01, newton_tol=1e-6).final
    counts = [int(line.split()[-1]) for line in capfd.readouterr().out.splitlines()]
    assert len(counts) == 12 and counts[-1] <= counts[0] / 2
    exact = written_loop(F, u, start=0.0, times=np.arange(13), old=old, **given)
    assert gap(found, exact) < 1e-6
