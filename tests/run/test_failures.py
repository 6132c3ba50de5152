"""Samples that cannot be solved, and runs that are interrupted."""

import os
import pickle
import signal

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.method import gauss_newton as row_solve

msh = mesh.create_unit_interval(MPI.COMM_SELF, 30)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, (x,) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
xi, t = fem.Constant(msh, np.zeros(2)), fem.Constant(msh, 0.0)
# At each node u' = xi0 sqrt(xi1 - t) u^2: it blows up for a large xi0, and is NaN after t = xi1.
F = (tdb.Dt(u) - xi[0] * ufl.sqrt(xi[1] - t) * u**2) * v * ufl.dx(scheme="vertex", degree=1)


def problem(odd=None, **options):
    values = np.random.default_rng(0).uniform([0.1, 1], [0.3, 2], (100, 2))
    if odd is not None:
        values[37] = odd
    options = {"initial": 1 + x / 2, **options}
    return tdb.RandomProblem(F, u, samples={xi: values}, t=t, **options), values


def backward_euler(values, steps, dt=0.1):
    state = 1 + V.tabulate_dof_coordinates()[:, :1] / 2
    for k in range(1, steps + 1):
        a = dt * values[:, 0] * np.sqrt(values[:, 1] - k * dt)
        state = 2 * state / (1 + np.sqrt(1 - 4 * a * state))
    return state


@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"rank": 8}])
@pytest.mark.parametrize(
    ("odd", "steps", "cause"), [((0.2, 0.25), 2, "not finite"), ((0.8, 1.5), 3, "did not converge")]
)
def test_a_sample_that_fails_is_named_and_spoils_no_other(options, odd, steps, cause):
    stated, values = problem(odd)
    with pytest.raises(tdb.SampleError, match=f"Sample 37.*{cause}") as caught:
        tdb.solve(stated, (0, 1), 0.1, scheme="be", **options)
    failure = pickle.loads(pickle.dumps(caught.value))
    assert (failure.index, tuple(failure.parameters)) == (37, odd)
    assert failure.time == pytest.approx(0.1 * (steps + 1))
    state = caught.value.solution.final
    assert state.t == pytest.approx(0.1 * steps)
    np.testing.assert_allclose(state.to_dense(), backward_euler(values, steps), rtol=1e-5)


def test_solve_full_and_stepper_name_the_sample_too():
    stated, _ = problem((0.2, 0.15))
    with pytest.raises(tdb.SampleError, match="Sample 37"):
        tdb.solve_full(stated, (0, 1), 0.1, samples=[3, 37])
    stepper = tdb.Stepper(stated, (0, 1), 0.1)
    stepper.advance()
    with pytest.raises(tdb.SampleError) as caught:
        stepper.advance()
    assert stepper.t == caught.value.solution.final.t == 0.1


def test_initial_data_that_are_not_finite():
    stated, _ = problem((-0.1, 1.5), initial=ufl.sqrt(xi[0]) + x)
    with pytest.raises(tdb.SampleError, match=r"Sample 37.*initial data"):
        tdb.solve(stated, (0, 1), 0.1)


def test_a_sample_that_only_the_rows_fail_is_solved_in_full(monkeypatch):
    solve = row_solve.RowSolver.solve

    def failing(self, stage, samples, *rest):
        state, leftover = solve(self, stage, samples, *rest)
        state[:, samples % 9 == 0] = leftover[samples % 9 == 0] = np.nan
        return state, leftover

    monkeypatch.setattr(row_solve.RowSolver, "solve", failing)
    stated, values = problem()
    solution = tdb.solve(stated, (0, 0.3), 0.1, scheme="be", rank=6)
    np.testing.assert_allclose(solution.final.to_dense(), backward_euler(values, 3), rtol=1e-6)
    assert solution.history[-1].columns >= 12


def test_a_wild_root_of_the_rows_is_not_taken(monkeypatch):
    solve = row_solve.RowSolver.solve

    def leaping(self, stage, samples, *rest):
        state, leftover = solve(self, stage, samples, *rest)
        state[:, samples == 41] *= 1e6
        return state, leftover

    monkeypatch.setattr(row_solve.RowSolver, "solve", leaping)
    stated, values = problem()
    for options in ({"rank": 6}, {"tol": 1e-6, "screen": 0}):
        found = tdb.solve(stated, (0, 0.3), 0.1, scheme="be", **options).final.to_dense()
        np.testing.assert_allclose(found, backward_euler(values, 3), rtol=1e-5)


def test_ctrl_c_within_petsc_leaves_the_solution_so_far(monkeypatch):
    residual, steps = System.residual, []

    def interrupted(self, state):
        if len(steps) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return residual(self, state)

    monkeypatch.setattr(System, "residual", interrupted)
    stated, values = problem()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            tdb.solve(stated, (0, 1), 0.1, scheme="be", rank=8, callback=steps.append)
    finally:
        signal.signal(signal.SIGINT, handler)
    found = caught.value.solution.final.to_dense()
    np.testing.assert_allclose(found, backward_euler(values, 2), rtol=3e-4)
    assert pickle.loads(pickle.dumps(caught.value)).solution is None


def test_a_stepper_goes_on_after_a_signal_at_any_moment():
    def ring(*_):
        raise KeyboardInterrupt  # NumPy turns some other errors into its own.

    stated, values = problem()
    stepper, rung = tdb.Stepper(stated, (0, 0.5), 0.1, scheme="be", tol=1e-6), 0
    handler = signal.signal(signal.SIGVTALRM, ring)
    try:
        while not stepper.done:
            try:
                signal.setitimer(signal.ITIMER_VIRTUAL, 1e-3 * 1.1**rung)
                stepper.advance()
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            except KeyboardInterrupt:
                rung += 1
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert rung > 0
    np.testing.assert_allclose(stepper.state.to_dense(), backward_euler(values, 5), rtol=1e-5)
