"""A user's PETSc options mean what they do in NonlinearProblem, and never cost accuracy unsaid."""

import dataclasses
import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from lines import constants, end_dofs, gap, line, written_loop

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import plain_loop, relative_errors


@pytest.fixture(scope="module")
def heat():
    """Conduction, with an equation whose terms are huge."""
    case = cases.heat(8, 24)
    form = case.form
    case.form = lambda rate: 1e6 * form(rate)
    case = dataclasses.replace(case, t_span=(0, 0.1))
    return case, plain_loop(case)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_atol": 1e-2, "snes_rtol": 1e-8},
        {"snes_atol": 1e9},
        {"snes_rtol": 0.5, "snes_max_it": 1},
        {"snes_stol": 0.1, "snes_error_if_not_converged": True},
        {"snes_type": "ksponly"},
        {"snes_type": "newtontr"},
        {"snes_type": "qn"},
        {"pc_factor_in_place": True},
        {"snes_convergence_test": "skip", "snes_max_it": 1},
        {"snes_rtol": 1e-9, "snes_linesearch_type": "bt"},
        {"snes_lag_jacobian": 3},
        {"ksp_type": "gmres", "pc_type": "sor"},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_atol": 1e3},
        {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 0.1},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ],
    ids=str,
)
def test_options_keep_the_answer(heat, options):
    case, exact = heat
    problem = case.problem(petsc_options=options)
    state = tdb.solve(problem, case.t_span, case.dt, tol=1e-6).final
    assert relative_errors(case.V, state.to_dense(), exact).max() < 1e-6
    state = tdb.solve_full(problem, case.t_span, case.dt, samples=[3]).final
    assert relative_errors(case.V, state.to_dense(), exact[:, [3]]).max() < 1e-10


METHODS = "newtontr newtontrdc qn ngmres anderson nrichardson ncg ksponly vinewtonrsls vinewtonssls"


@pytest.fixture(scope="module", params=[0, 2], ids=["linear", "nonlinear"])
def rod(request):
    """Return what states a problem with Dirichlet data to lift, and its last states."""
    u, v, _ = line(6)
    (k,), old, V = constants(u, 1.0), u.copy(), u.function_space
    F = ((u - old) / 0.01 * v + k * (1 + u**request.param) * u.dx(0) * v.dx(0)) * ufl.dx
    given = {"samples": {k: np.linspace(1, 2, 8)}, "bcs": [fem.dirichletbc(1.0, end_dofs(V, 0), V)]}
    exact = written_loop(F, u, start=0.0, times=[0, 0.01, 0.02], old=old, **given)
    return {"F": F, "u": u, "previous": old, "initial": 0.0, **given}, exact


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"snes_type": name} for name in METHODS.split()),
        {"snes_type": "qn", "ksp_atol": 1e-30},  # Newton's method then finishes unscaled too.
        {"snes_type": "ngmres", "npc_snes_type": "newtonls"},
        {"snes_mf": None},
        {"snes_mf_operator": None},
        {"snes_fd": None},
        {"pc_type": "ilu", "pc_factor_in_place": None},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_in_place": True},
        {"ksp_type": "gmres", "ksp_diagonal_scale": None},
    ],
    ids=str,
)
def test_any_method_of_a_plain_loop_serves(rod, options):
    arguments, exact = rod
    problem = tdb.RandomProblem(**arguments, petsc_options=options)
    assert gap(tdb.solve(problem, (0, 0.02), 0.01, tol=1e-6).final, exact) < 1e-6
    assert gap(tdb.solve_full(problem, (0, 0.02), 0.01).final, exact) < 1e-10


def test_the_monitor_shows_the_norms_of_a_plain_loop(heat, capfd):
    case, options = heat[0], {"snes_monitor": None}

    def norms():
        return [float(norm) for norm in re.findall(r"norm (\S+)", capfd.readouterr().out)][:3]

    plain_loop(case, [0], petsc_options=options)
    expected = norms()
    tdb.solve_full(case.problem(petsc_options=options), case.t_span, case.dt, samples=[0])
    np.testing.assert_allclose(norms(), expected, rtol=1e-6)


def test_a_tolerance_tighter_than_the_run_needs_is_obeyed(heat):
    case, exact = heat
    problem = case.problem(petsc_options={"snes_atol": 1e-7, "snes_rtol": 0, "snes_stol": 0})
    state = tdb.solve_full(problem, case.t_span, case.dt, samples=[3], newton_tol=0.1).final
    assert relative_errors(case.V, state.to_dense(), exact[:, [3]]).max() < 1e-11


def test_options_win(heat, capfd):
    case, _ = heat
    options = {"ksp_type": "bcgs", "pc_type": "jacobi", "snes_view": None}
    tdb.solve_full(case.problem(petsc_options=options), (0, 0.05), 0.05, samples=[0])
    assert {"bcgs", "jacobi"} <= set(capfd.readouterr().out.split())
    with pytest.raises(tdb.SampleError, match="DIVERGED_MAX_IT"):
        tdb.solve(case.problem(petsc_options={"snes_max_it": 1}), case.t_span, case.dt)
    with pytest.raises(ValueError, match="petsc_options"):
        tdb.solve(case.problem(petsc_options={"pc_type": "nonsense"}), case.t_span, case.dt)


@pytest.mark.parametrize("solver", [tdb.solve, tdb.solve_full])
def test_a_tolerance_that_hides_a_stage_without_solution_is_reported(solver):
    case = cases.burgers(7, 5)
    (xi,), v = case.samples, ufl.TestFunction(case.V)
    friction = ufl.sign(case.u) + 0.01 * xi[0]
    case.form = lambda rate: (rate + friction) * v * ufl.dx(scheme="vertex", degree=1)
    problem = case.problem(petsc_options={"snes_atol": 10.0})
    with pytest.warns(tdb.AccuracyWarning) as caught:
        solver(problem, (0, 1), 1.0, scheme="be")
    assert any("petsc_options stopped" in str(warning.message) for warning in caught)
