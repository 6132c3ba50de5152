"""Loops as their authors write them give what the plain loop gives."""

import numpy as np
import pytest
import small_loops as loops
import ufl
from dolfinx import fem

import dolfinx_tdbcur as tdb
from benchmarks.loops.plain import Assign, Loop, Solve, gap
from benchmarks.loops.problems import pipe
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.columns import assembly

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SOME, TOL, slow = range(20, 24), 1e-3, pytest.mark.slow


@pytest.mark.parametrize(
    "build",
    [
        loops.splitting,
        loops.one_way,
        loops.two_metals,
        pytest.param(loops.pressure_correction, marks=slow),
        pytest.param(loops.newmark, marks=slow),
        pytest.param(loops.creep, marks=slow),
        pytest.param(loops.multiplier, marks=slow),
        pytest.param(loops.thermostat, marks=[slow, loops.needs_real]),
    ],
)
def test_a_body_gives_what_its_loop_does(build, monkeypatch):
    loop = build()
    for keep in (loop.results, None):
        solution = tdb.solve(loop.problem(keep=keep), *loop.span, tol=TOL)
        assert solution.history[-1].rows > 0
        assert loop.error(solution.final, SOME) < TOL
    for most in (assembly._MOST_ENTRIES, 0):  # A large mesh is assembled by DOLFINx.
        monkeypatch.setattr(assembly, "_MOST_ENTRIES", most)
        full = tdb.solve_full(loop.problem(), *loop.span, samples=list(SOME))
        assert loop.error(full.final, SOME, range(len(SOME))) < 1e-8


@slow
@pytest.mark.usefixtures("weighing")
@pytest.mark.timeout(1500)  # With other round-off, some windows may be solved in full.
def test_a_plastic_front_in_each_sample_is_not_taken_for_a_high_rank():
    loop = pipe(4000, 0.5)
    solution = tdb.solve(loop.problem(keep=loop.results), *loop.span, tol=TOL, seed=10)
    assert loop.error(solution.final, range(20, 60)) < TOL


def test_states_hold_the_kept_functions_in_their_order():
    loop = loops.one_way()
    (T, c), old = loop.results, loop.body[-1].function
    every = tdb.solve(loop.problem(), *loop.span, tol=TOL)
    final = every.final
    np.testing.assert_array_equal(final[old].to_dense(), final[T].to_dense())
    np.testing.assert_array_equal(final.sub(1).to_dense(), final[c].to_dense())
    assert len(final.function_space) == len(every.history[-1].error_estimate) == 3
    with pytest.raises(ValueError, match=r"3 functions.*state\[u\]"):
        final.mean()

    solution = tdb.solve(loop.problem(keep=[c]), *loop.span, tol=TOL)
    assert len(solution.history[-1].error_estimate) == 1
    exact = loop.plain(SOME)[1]
    assert gap(solution.final.sample(SOME[0]).x.array, exact[:, 0]) < TOL
    assert gap(solution.final.sub(0).to_dense()[:, SOME], exact) < TOL
    with pytest.raises(KeyError, match="keep="):
        solution.final[T]


def decay(count=6):
    """Return u' = -k u by the implicit midpoint's two levels, with functions for three."""
    s = loops.Square(1, count, loops.MPI.COMM_SELF)
    _, v, u, old, older = s.functions(("P", 1), 3)
    k, dt = s.uniform(1, 2), fem.Constant(s.mesh, 0.1)
    F = ((1.5 * u - 2 * old + 0.5 * older) / dt + k * u) * v * ufl.dx
    body = [tdb.Solve(F, u), tdb.Assign(older, old), tdb.Assign(old, u)]
    return body, (u, old, older), s, k, dt


def bdf2(k, old, older, steps):
    for _ in range(steps):
        older, old = old, (2 * old - 0.5 * older) / (1.5 + 0.1 * k)
    return old, older


def test_each_level_has_its_own_start_and_a_run_goes_on_from_a_state():
    body, (u, old, older), s, k, dt = decay()
    older.x.array[:] = 3.0
    modes, xi = [fem.Function(u.function_space)], np.linspace(1, 2, 6)[:, None]
    modes[0].x.array[:] = 1
    given = {"samples": s.samples, "dt": dt}
    problem = tdb.RandomProblem.from_step(body, initial={old: tdb.RandomField(modes, xi)}, **given)
    solution = tdb.solve(problem, (0, 0.3), 0.1, tol=1e-8)
    np.testing.assert_allclose(solution.states[0][u].to_dense()[0], xi[:, 0])
    again = tdb.RandomProblem.from_step(body, initial=solution.final, **given)
    later = tdb.solve(again, (0.3, 0.5), 0.1, tol=1e-8)
    for state, steps in ((solution.final, 3), (later.final, 5)):
        found = [state[f].to_dense()[0] for f in (u, older)]
        np.testing.assert_allclose(found, bdf2(s.samples[k], xi[:, 0], 3.0, steps), rtol=1e-7)
    assert (older.x.array == 3).all() and not u.x.array.any()


def test_doubtful_starts_and_steps_are_warned_of():
    body, (u, old, _), s, _, dt = decay()
    given = {"samples": s.samples, "dt": dt}
    with pytest.warns(UserWarning, match="overwrites.*starts as it is"):
        tdb.RandomProblem.from_step(body, initial={u: 1.0}, **given)
    problem = tdb.RandomProblem.from_step(body, **given)
    with pytest.warns(UserWarning, match="several earlier steps"):
        tdb.solve_full(problem, (0, 0.1, 0.3), None)
    old.x.array[:] = 1
    with pytest.warns(UserWarning, match="has changed since from_step"):
        assert not tdb.solve_full(problem, (0, 0.1), 0.1).final.to_dense().any()
    loop = loops.splitting()
    with pytest.warns(UserWarning, match="seems to hold a step of length 0.1"):
        tdb.solve_full(loop.problem(), (0, 0.06), 0.03, samples=[0])


def test_time_tol_chooses_the_steps_of_a_body():
    s = loops.Square(1, 6, loops.MPI.COMM_SELF)
    _, v, u, old, change = s.functions(("P", 1), 3)
    k, dt = s.uniform(1, 2), fem.Constant(s.mesh, 0.1)
    solve = tdb.Solve((change / dt + k * (old + change)) * v * ufl.dx, change)
    body = [solve, tdb.Assign(u, old + change), tdb.Assign(old, u)]
    problem = tdb.RandomProblem.from_step(body, samples=s.samples, dt=dt, initial={old: 1.0})
    solution = tdb.solve(problem, (0, 1), time_tol=1e-3, tol=1e-6)
    steps = np.diff(solution.step_times)
    assert 20 < len(steps) < 200
    exact = np.prod(1 / (1 + np.outer(steps, s.samples[k])), axis=0)
    np.testing.assert_allclose(solution.final[u].to_dense()[0], exact, rtol=1e-5)


@slow
def test_a_function_that_is_round_off_alone_does_not_raise_the_rank():
    s = loops.Square(6, 200, loops.MPI.COMM_SELF)
    _, v, u, old, twin, residue = s.functions(("P", 1), 4)
    k = s.uniform(1, 2)
    F = (((u - old) / 0.1 - s.x[0]) * v + k * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    again = Solve([3 * ufl.replace(F, {u: twin})], [twin])
    body = [Solve([F], [u]), again, Assign(residue, u - twin), Assign(old, u)]
    loop = Loop(body, s.samples, [u])
    solution = tdb.solve(loop.problem(), *loop.span, tol=TOL)
    assert solution.final.rank < 8
    assert loop.error(solution.final, SOME) < TOL


@slow
@loops.needs_real
def test_a_volume_integral_for_a_real_unknown_takes_a_few_cells(tmp_path):
    loop = loops.thermostat(cells=24)
    problem, new = (
        loop.problem(keep=loop.results),
        {c: v[:8] * 1.01 for c, v in loop.samples.items()},
    )
    solution = tdb.solve(problem, *loop.span, tol=TOL, keep_model=True)
    assert loop.error(solution.final, SOME) < TOL
    for window in record_of(solution).model.windows:
        assert len(window.model.quadrature[0][0]) < 0.1 * 2 * 24**2
    solution.save(tmp_path / "model.tdb")
    loaded = tdb.load(tmp_path / "model.tdb", solution.final.function_space, problem=problem)
    assert loop.error(loaded.predict(new, check=False).final, range(8), samples=new) < TOL


def test_each_solve_keeps_its_own_petsc_options(capfd):
    s = loops.Square(4, 4, loops.MPI.COMM_SELF)
    _, v, u, old, twice = s.functions(("P", 1), 3)
    k, dt = s.uniform(1, 2), 0.1
    forms = ((u - old) / dt - k) * v * ufl.dx, (twice - 2 * u) * v * ufl.dx
    body = [
        tdb.Solve(F == 0, f, petsc_options={"ksp_type": ksp, "ksp_view": None})
        for F, f, ksp in zip(forms, (u, twice), ("bcgs", "fgmres"), strict=True)
    ]
    problem = tdb.RandomProblem.from_step([*body, tdb.Assign(old, u)], samples=s.samples)
    final = tdb.solve_full(problem, (0, 2 * dt), dt, samples=[0]).final
    np.testing.assert_allclose(final[twice].to_dense(), 4 * dt * s.samples[k][0], rtol=1e-6)
    shown = capfd.readouterr().out
    assert shown.index("type: bcgs") < shown.index("type: fgmres")


def test_bad_bodies_are_refused():
    body, (u, old, _), s, k, _ = decay()
    V, other = u.function_space, fem.Function(u.function_space)
    v, x, from_step = ufl.TestFunction(V), s.x, tdb.RandomProblem.from_step
    element = loops.basix.ufl.quadrature_element("triangle", degree=2)
    inner, edge = fem.Function(fem.functionspace(s.mesh, element)), loops.dofs(V, loops.left)
    linked = tdb.Solve(k * other * v * ufl.dx, other, bcs=[tdb.DirichletBC(2 * u, edge)])
    for make, message in [
        (lambda: tdb.Assign(u, x), r"shape \(2,\), but its space has \(\)"),
        (lambda: tdb.Assign(u, fem.Expression(u**2, np.zeros((1, 2)))), "UFL that it was made of"),
        (lambda: tdb.Assign(k, 1.0), "t= or update="),
        (lambda: tdb.Assign(u, inner), "quadrature element.*project"),
        (lambda: tdb.Assign(u, tdb.Dt(u)), "cannot hold Dt"),
        (lambda: tdb.Assign(u, v), "no measure, test or trial"),
        (lambda: tdb.Solve(tdb.Dt(u) * v * ufl.dx, u), "cannot hold Dt"),
        (lambda: tdb.Solve(old * v * ufl.dx, u), "does not hold the unknown"),
        (lambda: tdb.Solve(fem.form(u * v * ufl.dx), u), "compiled form.*without fem.form"),
        (lambda: from_step(body[0], samples=s.samples), "must list"),
        (lambda: from_step([*body, print], samples=s.samples), "update="),
        (lambda: from_step(body[1:], samples=s.samples), "Nothing uses"),
        (lambda: from_step(body, samples=s.samples, keep=[other]), "keep names"),
        (lambda: from_step(body, samples=s.samples, initial={other: 1.0}), "initial names"),
        (lambda: from_step(body, samples=s.samples, initial=1.0), "must map"),
        (lambda: from_step(body, samples=s.samples, initial={old: 2 * u}), "copy"),
        (lambda: from_step([*body, linked], samples=s.samples), "Assign that expression"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()


def test_outputs_read_the_parts_of_a_copy_and_slips_are_named():
    s = loops.Square(1, 3, loops.MPI.COMM_SELF)
    _, v, u, old = s.functions(("P", 1, (2,)), 2)
    k, dt = s.uniform(1, 2), fem.Constant(s.mesh, 0.1)
    solve = tdb.Solve(ufl.dot(u - old - dt * ufl.as_vector([k, 2 * k]), v) * ufl.dx, u)
    body, given = [solve, tdb.Assign(old, u)], {"samples": s.samples, "dt": dt}
    outputs = {"new": u.sub(1) * ufl.dx, "old": old.sub(1) * ufl.dx}
    found = tdb.solve_full(tdb.RandomProblem.from_step(body, **given), (0, 1), 0.5, outputs=outputs)
    for values in found.outputs.values():
        np.testing.assert_allclose(values[-1], 2 * s.samples[k])
    with pytest.warns(UserWarning, match="reads nothing that the step before wrote"):
        tdb.RandomProblem.from_step([solve], **given)
    problem = tdb.RandomProblem.from_step(body, update=lambda t: old.x.array.fill(5), **given)
    with pytest.warns(UserWarning, match="That has no effect"):
        tdb.solve_full(problem, (0, 1), 0.5)
