"""The promise of `tol`, against the plain loop or a closed form."""

import dataclasses
import functools
import itertools
import re
import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from lines import constants, gap, line, uniform
from switches import Switches, noise

import dolfinx_tdbcur as tdb
from benchmarks import accuracy, cases
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur.fem.columns.solver import ColumnSolver
from dolfinx_tdbcur.method.control import costs


def error(case, state, exact):
    return relative_errors(case.V, state.to_dense(), exact).max()


@pytest.mark.parametrize(
    ("name", "cells", "steps"),
    [("heat", 10, 5), ("units", 6, 4), ("burgers", 63, 3), ("heaters", 10, 7), ("heat_flux", 8, 4)],
)
@pytest.mark.slow
def test_part_of_the_accuracy_table(name, cells, steps):
    case = getattr(cases, name)(cells, 200)
    case.t_span = (0, steps * case.dt)
    exact = plain_loop(case)
    for tol in (1e-3, 1e-6):
        assert accuracy.assess(case, exact, tol).misses() == []


def solve(case, **options):
    return tdb.solve(case.problem(), case.t_span, case.dt, scheme=case.scheme, **options)


@pytest.mark.parametrize(
    "setting",
    [
        {"power": 5, "onset": 0.32},  # A parameter that acts late, in a few cells.
        {"power": 5, "onset": 0.12, "height": 0},  # The same, from a state of zero.
        {"power": 5, "onset": 0.32, "low": 0.3, "high": 0.32},  # In a few ordinary samples.
    ],
)
def test_effects_that_the_factors_have_not_seen(setting):
    case = Switches(300).set(**setting)
    assert error(case, solve(case, tol=1e-4).final, plain_loop(case)) < 1e-4


def test_a_rare_event_at_the_extreme_of_a_parameter():
    model = Switches(20_000)
    rare = np.argsort(model.values[:, 2])[-6:]
    case = model.set(power=5, onset=0.32, low=model.values[rare[0], 2])
    found = solve(case, tol=1e-4).final.to_dense()[:, rare]
    assert relative_errors(case.V, found, plain_loop(case, rare)).max() < 1e-3


def test_a_strongly_graded_mesh():
    case = Switches(100, grading=4.0).set(power=5)
    assert error(case, solve(case, tol=1e-5).final, plain_loop(case)) < 1e-5


@pytest.mark.slow
def test_a_thousand_steps():
    case = dataclasses.replace(Switches(60, cells=24).case, dt=5e-4)
    solution = solve(case, tol=1e-4, witnesses=0)
    checked = range(0, 60, 10)
    found = solution.final.to_dense()[:, checked]
    assert relative_errors(case.V, found, plain_loop(case, checked)).max() < 1e-4
    assert solution.column_solves < 1000 * (1.5 * solution.final.rank + 4)


@functools.cache
def coupled_fields():
    """Two fields, the second zero at first. Constants hold its unit and each equation's scale."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 40)
    element = basix.ufl.element("Lagrange", "interval", 1)
    V = fem.functionspace(msh, basix.ufl.mixed_element([element, element]))
    u, (v, w), (x,) = fem.Function(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(msh)
    xi, scales = fem.Constant(msh, np.zeros(2)), fem.Constant(msh, np.ones(3))
    a, b = u[0], u[1] / scales[0]

    def form(rate):
        first = (rate[0] + a * b) * v + 0.02 * ufl.exp(xi[0]) * a.dx(0) * v.dx(0)
        second = (rate[1] / scales[0] - a**2) * w + 0.05 * ufl.exp(xi[1] * x) * b.dx(0) * w.dx(0)
        return (scales[1] * first + scales[2] * second) * ufl.dx

    case = cases.Case(
        name="Coupled", V=V, u=u, form=form, t_span=(0, 0.5), dt=0.1,
        samples={xi: np.random.default_rng(0).uniform(-1, 1, (80, 2))},
        initial=ufl.as_vector([1 + ufl.cos(3 * np.pi * x), 0]),
    )  # fmt: skip
    return case, scales, plain_loop(case), solve(case, tol=1e-5)


@pytest.mark.parametrize("scales", [(1e-12, 1, 1), (1e12, 1e-9, 1e9), (1, 1e20, 1e-20)])
def test_units_and_scales_change_nothing(scales):
    case, constant, exact, unscaled = coupled_fields()
    constant.value[:] = scales
    solution = solve(case, tol=1e-5)
    found = solution.final.to_dense()
    found[np.unique(case.V.sub(1).dofmap.list)] /= scales[0]
    assert relative_errors(case.V, found, exact).max() < 1e-5
    assert solution.final.rank == unscaled.final.rank
    assert solution.column_solves == pytest.approx(unscaled.column_solves, rel=0.15)
    assert len(solution.history[-1].error_estimate) == 2


def test_witnesses_do_not_change_the_result_and_the_seed_fixes_it():
    case = Switches(100).case
    first, again, blind = solve(case), solve(case), solve(case, witnesses=0)
    np.testing.assert_array_equal(first.final.to_dense(), again.final.to_dense())
    np.testing.assert_array_equal(first.final.to_dense(), blind.final.to_dense())
    assert first.error_estimate == again.error_estimate != solve(case, seed=1).error_estimate
    assert np.isnan(blind.error_estimate)


def advice(said):
    """Return the options that the last of some warnings names, for a run that cannot go back."""
    tol = float(re.search(r"Try tol=([^,]+),", str(said[-1].message))[1])
    return {"tol": tol, "callback": lambda _: None}


def test_a_small_spread_on_a_large_offset():
    case = Switches(100).set(offset=300, height=0.5)
    with pytest.warns(tdb.AccuracyWarning, match="spread between samples") as said:
        solve(case, tol=1e-2, callback=lambda _: None)
    exact = plain_loop(case).std(axis=1)
    for options, margin in (({"tol": 1e-6}, 0.01), ({"tol": 1e-2}, 0.1), (advice(said), 0.1)):
        found = solve(case, **options).final.std().x.array
        np.testing.assert_allclose(found, exact, atol=margin * exact.max())


@pytest.mark.slow
def test_tol_holds_or_warns_where_errors_are_amplified():
    case = cases.cahn_hilliard(6, 40)
    exact = plain_loop(case)
    for tol in (1e-2, 1e-4):
        outcome = accuracy.assess(case, exact, tol)
        assert outcome.error <= tol or outcome.warned


def fading():
    """The large part decays, and leaves a small one that the first truncation dropped."""
    case = cases.advection_diffusion(30, 40)
    (xi,), u, v = case.samples, case.u, ufl.TestFunction(case.V)
    x = ufl.SpatialCoordinate(case.V.mesh)[0]
    case.form = lambda rate: (rate * v + u.dx(0) * v.dx(0)) * ufl.dx
    case.initial = xi[0] * ufl.sin(3 * np.pi * x) + 1e-8 * xi[1] * ufl.sin(np.pi * x)
    case.t_span, case.dt = (0, 0.16), 0.01
    return case


def test_a_warning_gives_the_estimate_and_a_tol_that_would_do():
    case, pattern = fading(), r"estimated error, .* exceeds? tol .* Try tol="
    exact = plain_loop(case)
    with pytest.warns(tdb.AccuracyWarning, match=pattern) as said:
        solution = solve(case, tol=1e-3, callback=lambda _: None)
    assert 0.2 < solution.error_estimate / error(case, solution.final, exact) < 5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tdb.AccuracyWarning)
        assert error(case, solve(case, **advice(said)).final, exact) < 1e-3


def test_solve_goes_back_with_a_tighter_budget_and_keeps_that_model(tmp_path):
    case, path = fading(), tmp_path / "run.tdb"
    options = {"tol": 1e-3, "keep_model": True, "checkpoint": path, "checkpoint_every": 1}
    exact, seen = plain_loop(case), []
    case.update = seen.append
    # The second call finds the run finished.
    for solution in (solve(case, **options), solve(case, **options)):
        assert len(solution.history) == 16
        assert error(case, solution.final, exact) < 1e-3
        assert error(case, solution.predict(case.samples, check=False).final, exact) < 1e-3


def test_a_run_that_is_stopped_on_its_way_back_resumes(tmp_path):
    case, path, passes = fading(), tmp_path / "run.tdb", []

    def update(t):
        passes.append(t == 0.1)
        if t == 0.1 and sum(passes) == 3:  # The run, the check that its data repeat, the rerun.
            raise KeyboardInterrupt

    case.update, case.scheme, case.t_span = update, "be", (0, 0.25)
    exact = plain_loop(dataclasses.replace(case, update=None))
    with pytest.raises(KeyboardInterrupt) as stop:
        solve(case, tol=1e-3, checkpoint=path)
    assert stop.value.solution.final.t < 0.1
    assert error(case, solve(case, tol=1e-3, checkpoint=path).final, exact) < 1e-3


def test_a_run_whose_update_cannot_be_repeated_warns_and_does_not_go_back():
    case = fading()
    form, gain = case.form, fem.Constant(case.V.mesh, 1.0)
    case.form = lambda rate: form(gain * rate)
    calls = itertools.count()
    case.update = lambda _: setattr(gain, "value", 1 + 1e-9 * next(calls))
    with pytest.warns(tdb.AccuracyWarning, match="exceeds? tol.*Try tol="):
        solve(case, tol=1e-3)


def test_noise_is_reported_before_the_first_step():
    case = noise(2000, 500)
    with pytest.raises(RuntimeError, match=r"not low-rank: at t = 0, .* solve_full"):
        solve(case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve(case, max_rank=12)
    assert "not low-rank: at t = 0," in str(caught[0].message)
    assert solution.final.rank == 12
    assert solution.error_estimate > 0.5
    assert solution.column_solves < 60


@pytest.mark.slow
def test_a_noisy_source_is_reported_long_before_the_limit(monkeypatch):
    case, solved = cases.advection_diffusion(500, 1), []
    modes, source = [fem.Function(case.V) for _ in range(501)], fem.Function(case.V)
    for dof, mode in enumerate(modes):
        mode.x.array[dof] = 1.0
    field = tdb.RandomField(modes, np.random.default_rng(0).standard_normal((2000, 501)))
    F = (tdb.Dt(case.u) - source) * ufl.TestFunction(case.V) * ufl.dx
    solve_stage = ColumnSolver.solve
    monkeypatch.setattr(
        ColumnSolver,
        "solve",
        lambda *given, **more: solved.append(given[2]) or solve_stage(*given, **more),
    )
    with pytest.raises(RuntimeError, match=r"not low-rank: at t = 0\.1,") as caught:
        tdb.solve(
            tdb.RandomProblem(F, case.u, samples={source: field}, initial=0.0),
            (0, 1),
            0.1,
            scheme="be",
        )
    assert len(set(solved)) < 300  # The limit of 300 modes allows 458.
    assert caught.value.solution.final.t == 0


def test_full_solves_take_no_noise_far_below_tol_for_a_high_rank(monkeypatch):
    monkeypatch.setattr(costs, "pays", lambda *_: False)
    u, v, _ = line(200, ("DG", 0))
    V, source = u.function_space, fem.Function(u.function_space)
    modes = [fem.Function(V) for _ in range(200)]
    for dof, mode in enumerate(modes):
        mode.x.array[dof] = 1.0
    random = np.random.default_rng(0)
    values = random.uniform(1, 2, (200, 1)) + 5e-5 * random.standard_normal((200, 200))
    samples = {source: tdb.RandomField(modes, values)}
    problem = tdb.RandomProblem((tdb.Dt(u) - source) * v * ufl.dx, u, samples=samples, initial=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = tdb.solve(problem, (0, 1), 1.0, scheme="be", tol=1e-3, max_rank=10)
    assert relative_errors(V, solution.final.to_dense(), values.T).max() < 1e-3


def test_a_band_that_meets_max_rank_says_so():
    with pytest.warns(tdb.AccuracyWarning, match="RankBand needs more than max_rank = 6"):
        solution = solve(Switches(40).case, rank=tdb.RankBand(1e-12, 1e-11), max_rank=6)
    assert solution.final.rank == 6


@pytest.mark.parametrize("cells", [(8,), (30, 30)], ids=["lu", "gmres"])
@pytest.mark.parametrize("stiffness", [1e7, 1e11])
def test_a_stiff_sample_does_not_hide_the_others(cells, stiffness):
    create = mesh.create_unit_interval if len(cells) == 1 else mesh.create_unit_square
    V = fem.functionspace(create(MPI.COMM_SELF, *cells), ("Lagrange", 1, (2,)))
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, np.zeros(2))
    reaction = ufl.as_vector([u[0] ** 2, k[0] * u[1] ** 2 - k[1]])
    values = np.column_stack([np.linspace(0.01, 0.02, 100), np.zeros(100)])
    values[0] = stiffness
    F = ufl.inner(tdb.Dt(u) + reaction, v) * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={k: values}, initial=1.0)
    exact = 2 / (1 + np.sqrt(1 + 0.4 * values[1:, 0]))
    full = tdb.solve_full(problem, (0, 0.1), 0.1, scheme="be", samples=[0, 1])
    np.testing.assert_allclose(full.final.to_dense()[1::2, 1], exact[0], rtol=1e-11)
    for options in ({"tol": 1e-7}, {"rank": 3}):
        state = tdb.solve(problem, (0, 0.1), 0.1, scheme="be", **options).final
        np.testing.assert_allclose(state.to_dense()[1, 1:], exact, rtol=1e-7)


def test_noise_in_few_samples_stays_accurate_and_says_that_nothing_is_saved():
    case = noise(60, 100)
    with pytest.warns(tdb.AccuracyWarning, match="nothing is saved"):
        solution = solve(case)
    assert error(case, solution.final, plain_loop(case)) < 1e-4


def test_samples_that_are_still_parting_raise_no_alarm():
    u, v, x = line(20)
    (xi,) = constants(u, [1, 1])
    F = ((tdb.Dt(u) + xi[0] * x * u**2) * v + 0.01 * xi[1] * u.dx(0) * v.dx(0)) * ufl.dx
    start = fem.Function(u.function_space)
    start.interpolate(lambda x: 2 + np.cos(5 * x[0]))
    problem = tdb.RandomProblem(F, u, samples={xi: uniform(60, (1, 2), (1, 2))}, initial=start)
    times = np.r_[0, np.geomspace(1e-7, 1, 15)]
    exact = tdb.solve_full(problem, times, None).final.to_dense()
    assert gap(tdb.solve(problem, times, None, tol=1e-2).final, exact) < 1e-2
