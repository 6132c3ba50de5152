"""Forms with `previous=` or `steady=True`, against the loops that their authors would write."""

import functools
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from lines import constants, end_dofs, gap, line, uniform, written_loop
from storage_runs import Stop, stop_at

import dolfinx_tdbcur as tdb

VALUES = uniform(40, (0.5, 1.5), (0.5, 1.5))
TIMES = np.linspace(0, 1, 13) ** 1.2


def theta():
    u, v, x = line(20)
    old, (xi, t, dt) = u.copy(), constants(u, VALUES[0], 0, 1)

    def space(w, at):
        return 0.05 * xi[0] * (1 + w**2) * w.dx(0) * v.dx(0) - xi[1] * ufl.sin(3 * at + x) * v

    F = ((u - old) / dt * v + 0.6 * space(u, t) + 0.4 * space(old, t - dt)) * ufl.dx(degree=3)
    return F, u, xi, {"old": old, "t": t, "dt": dt}


def lagged_convection():
    u, v, x = line(30)
    old, (xi, dt) = u.copy(), constants(u, VALUES[0], 1)
    source = xi[1] * ufl.sin(np.pi * x)
    F = (((u - old) / dt + old * u.dx(0) - source) * v + 0.05 * xi[0] * u.dx(0) * v.dx(0)) * ufl.dx
    bcs = [fem.dirichletbc(0.0, end_dofs(u.function_space, 0, 1), u.function_space)]
    return F, u, xi, {"old": old, "dt": dt, "bcs": bcs}


def plasticity():
    """A hardening bar is loaded beyond its yield stress, and unloaded."""
    parts = [basix.ufl.element("Lagrange", "interval", 1), basix.ufl.element("DG", "interval", 0)]
    w, z, x = line(16, basix.ufl.mixed_element(parts))
    old, (xi, t) = w.copy(), constants(w, VALUES[0], 0)
    (u, plastic), (v, q), before = ufl.split(w), ufl.split(z), ufl.split(old)[1]
    young, hardening = 10 * xi[0], 2.0
    trial = young * (u.dx(0) - before) - hardening * before
    flow = ufl.max_value(abs(trial) - 0.3 * xi[1], 0) * ufl.sign(trial) / (young + hardening)
    stress = young * (u.dx(0) - before - flow)
    load = (1 + x) * ufl.sin(2.5 * t)
    F = (stress * v.dx(0) - load * v + (plastic - before - flow) * q) * ufl.dx(degree=1)
    held = w.function_space.sub(0)
    return F, w, xi, {"old": old, "t": t, "bcs": [fem.dirichletbc(0.0, end_dofs(held, 0), held)]}


def stated(F, u, xi, parts, **options):
    given = {"previous" if name == "old" else name: part for name, part in parts.items()}
    return tdb.RandomProblem(F, u, samples={xi: VALUES}, **given | {"initial": 0.0} | options)


@pytest.mark.parametrize("build", [theta, lagged_convection, plasticity])
def test_a_users_own_step_runs_as_it_stands(build):
    F, u, xi, parts = build()
    problem = stated(F, u, xi, parts)
    exact = written_loop(F, u, {xi: VALUES}, 0.0, TIMES, **parts)
    assert gap(tdb.solve_full(problem, TIMES, None).final, exact) < 1e-10
    assert gap(tdb.solve(problem, TIMES, None, tol=1e-4).final, exact) < 1e-4
    if build is not plasticity:
        assert gap(tdb.solve(problem, TIMES, None, rank=12).final, exact) < 1e-3


def test_a_lagged_term_beside_dt():
    u, v, x = line(20)
    old, (xi, dt) = u.copy(), constants(u, VALUES[0], 1)
    rest = (old * u.dx(0) - xi[1] * x) * v + 0.1 * xi[0] * u.dx(0) * v.dx(0)
    problem = stated((tdb.Dt(u) * v + rest) * ufl.dx, u, xi, {"old": old})
    F = ((u - old) / dt * v + rest) * ufl.dx
    exact = written_loop(F, u, {xi: VALUES}, 0.0, TIMES, old=old, dt=dt)
    assert gap(tdb.solve(problem, TIMES, None, scheme="be", tol=1e-5).final, exact) < 1e-5


@pytest.mark.slow
def test_step_doubling_controls_a_users_own_step():
    F, u, xi, parts = theta()
    problem, few = stated(F, u, xi, parts), {xi: VALUES[:2]}
    exact, errors = written_loop(F, u, few, 0.0, np.linspace(0, 1, 2001), **parts), []
    for time_tol in (1e-2, 1e-4):
        solution = tdb.solve(problem, (0, 1), None, time_tol=time_tol, tol=1e-5)
        errors.append(gap(solution.final.to_dense()[:, :2], exact))
    assert errors[1] < errors[0] / 4
    same_grid = written_loop(F, u, few, 0.0, solution.step_times, **parts)
    assert gap(solution.final.to_dense()[:, :2], same_grid) < 1e-5


def diffusion(*, timed):
    u, v, x = line(30)
    xi, t = constants(u, VALUES[0], 1)
    load = 4 * xi[1] * (t if timed else 1)
    F = (ufl.exp(xi[0] * x) * (1 + u**2) * u.dx(0) * v.dx(0) - load * v) * ufl.dx(degree=3)
    bcs = [fem.dirichletbc(0.5, end_dofs(u.function_space, 0), u.function_space)]
    return F, u, xi, {"bcs": bcs} | ({"t": t} if timed else {})


@pytest.mark.parametrize("timed", [False, True])
def test_a_steady_problem_alone(timed):
    F, u, xi, parts = diffusion(timed=timed)
    problem = stated(F, u, xi, parts, steady=True)
    found = [tdb.solve_full(problem), tdb.solve(problem, tol=1e-5), tdb.solve(problem, rank=12)]
    exact = written_loop(F, u, {xi: VALUES}, 0.0, [0, 1], **parts)
    for solution, tol in zip(found, (1e-10, 1e-5, 1e-5), strict=True):
        assert gap(solution.final, exact) < tol
        assert len(solution.history) == 1
    assert found[1].column_solves < len(VALUES)


def test_a_steady_problem_follows_its_load():
    F, u, xi, parts = diffusion(timed=True)
    solution = tdb.solve(stated(F, u, xi, parts, steady=True), [0, 0.5, 2], 0.25, tol=1e-5)
    for state in solution.states[1:]:
        assert gap(state, written_loop(F, u, {xi: VALUES}, 0.0, [0, state.t], **parts)) < 1e-5


def test_what_cannot_step_is_refused():
    F, u, xi, parts = theta()
    other, still = line(20, ("Lagrange", 2))[0], diffusion(timed=False)
    for make, text in [
        (lambda: stated(*still), r"Dt\(u\).*previous=.*steady=True"),
        (lambda: stated(F, u, xi, parts | {"old": other}), "on the unknown's space"),
        (lambda: stated(F, u, xi, parts | {"old": u.copy()}), "does not read"),
        (lambda: stated(F, u, xi, parts | {"old": u}), "of its own"),
        (lambda: stated(F, u, xi, parts | {"dt": 0.1}), "goes to solve"),
        (
            lambda: stated(F + tdb.Dt(u) * F.arguments()[0] * ufl.dx, u, xi, parts, steady=True),
            "steady",
        ),
        (lambda: tdb.solve(stated(F, u, xi, parts), (0, 1), 0.1, scheme="be"), "takes no scheme"),
        (lambda: tdb.solve(stated(*plasticity()), (0, 1), 0.1, time_tol=0.01), "dt=constant"),
    ]:
        with pytest.raises((TypeError, ValueError), match=text):
            make()


def test_a_step_that_the_form_is_not_told_of_is_warned_of():
    u, v, _ = line(2)
    old, (k,) = u.copy(), constants(u, 1)
    F = ((u - old) / 0.1 + k * u) * v * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={k: [1.0]}, initial=1.0, previous=old)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stepper = tdb.Stepper(problem, (0, 0.3), 0.1)
        stepper.dt = 0.1
        tdb.solve_full(stated(*plasticity()), TIMES[:3], None, samples=[0])
    for change in (
        lambda: tdb.solve_full(problem, (0, 0.25), 0.1),
        lambda: tdb.solve_full(problem, [0, 0.1, 0.3], None),
        lambda: setattr(stepper, "dt", 0.02),
    ):
        with pytest.warns(UserWarning, match="not told their length"):
            change()


@pytest.mark.parametrize("steady", [False, True])
def test_a_run_without_a_time_derivative_resumes_as_if_unbroken(steady, tmp_path):
    u, v, x = line(12)
    old, (k, t, dt) = u.copy(), constants(u, 1, 0, 1)
    F = (k * (1 + u**2) * u.dx(0) * v.dx(0) + (u - (1 + t) * x) * v) * ufl.dx
    kind = {"steady": True} if steady else {"previous": old, "dt": dt}
    F = F if steady else F + (u - old) / dt * v * ufl.dx
    samples = {k: np.linspace(0.1, 1, 40)}
    problem = tdb.RandomProblem(F, u, t=t, samples=samples, initial=0.0, **kind)
    run = functools.partial(tdb.solve, problem, (0, 1), 0.05, tol=1e-5)
    with pytest.raises(Stop):
        run(checkpoint=tmp_path / "run.tdb", callback=stop_at(0.35))
    resumed = run(checkpoint=tmp_path / "run.tdb").final
    assert gap(resumed, run().final.to_dense()) < 1e-12
    exact = written_loop(F, u, samples, 0.0, np.linspace(0, 1, 21), old=old, t=t, dt=dt)
    assert gap(resumed, exact) < 1e-5
