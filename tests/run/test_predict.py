"""`keep_model` and `predict`, against the plain loop."""

import subprocess
import sys
import tracemalloc

import launcher
import numpy as np
import pytest
import ufl
from dolfinx import fem
from lines import constants, gap, line, uniform
from rod import Rod
from storage_runs import Stop, stop_at

import dolfinx_tdbcur as tdb
from benchmarks import cases
from dolfinx_tdbcur.fem.columns.solver import ColumnSolver
from dolfinx_tdbcur.method.control import costs
from dolfinx_tdbcur.run.prediction import kept_model

TOL = 1e-4
NEW = Rod.table(20, seed=1, width=0.9)


@pytest.fixture(scope="module")
def trained():
    rod = Rod()
    return rod, rod.solve(tol=TOL, keep_model=True)


@pytest.mark.parametrize("check", [True, False])
def test_new_samples_have_the_same_times_and_outputs(trained, check):
    rod, solution = trained
    new, states = solution.predict(rod.samples(NEW), check=check), rod.exact(NEW, all_states=True)
    assert new.times.tolist() == solution.times.tolist()
    np.testing.assert_array_equal(new.step_times, solution.step_times)
    for state, number in zip(new.states, (0, 15, 40), strict=True):
        assert gap(state, states[number]) < TOL
    for name, exact in rod.outputs_of(NEW, states, new.step_times).items():
        assert gap(new.outputs[name], exact) < (30 if name == "flux" else 1) * TOL
    flux = new.final.functional(rod.outputs["flux"], rod.u)
    np.testing.assert_allclose(flux, new.outputs["flux"][-1], rtol=30 * TOL)
    np.testing.assert_array_equal(new.final.at(0.0), 0.4)
    assert (new.column_solves > 0) == check == (new.error_estimate < TOL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bend", "options", "tol"),
    [
        (0.0, {"tol": TOL}, TOL),
        (1.0, {"tol": TOL, "scheme": "bdf3"}, TOL),
        (1.0, {"tol": TOL, "time_tol": 1e-3}, TOL),
        (1.0, {"rank": 16, "scheme": "am2"}, 1e-3),
    ],
)
def test_every_kind_of_run_leaves_a_model_that_a_file_keeps(bend, options, tol, tmp_path):
    rod, again = Rod(bend), Rod(bend)
    solution = rod.solve(keep_model=True, **options)
    new = solution.predict(rod.samples(NEW), check=False)
    exact = rod.exact(NEW, times=solution.step_times, scheme=options.get("scheme"))
    assert gap(new.final, exact) < tol
    solution.save(tmp_path / "model.tdb")
    loaded = tdb.load(tmp_path / "model.tdb", again.V, problem=again.problem)
    same = loaded.predict(again.samples(NEW), check=False)
    assert gap(same.final, new.final.to_dense()) < 1e-10
    assert gap(same.outputs["flux"], new.outputs["flux"]) < 1e-9


def test_without_a_check_nothing_is_solved_in_full_and_strays_are_warned_of(trained, monkeypatch):
    rod, solution = trained
    monkeypatch.delattr(ColumnSolver, "solve")
    table = NEW.copy()
    table[11, 2] = 1.5
    with pytest.warns(tdb.AccuracyWarning, match="1 of the 20 .* number 11, are outside the range"):
        solution.predict(rod.samples(table), check=False)


def test_the_check_solves_in_full_what_the_model_cannot_serve(trained, monkeypatch):
    rod, solution = trained
    table, strays = Rod.table(1500, seed=2), [3, 700, 1100, 1499]
    table[strays] = [[0, 0, 7, -6], [0, 0, -8, 0], [1, 8, 0, 0], [0, 0, 0, 8]]
    exact = rod.exact(table[strays])
    with pytest.warns(tdb.AccuracyWarning, match="outside"):
        blind = solution.predict(rod.samples(table), check=False)
    assert not gap(blind.final.to_dense()[:, strays], exact) < 10 * TOL
    new = solution.predict(rod.samples(table))
    assert gap(new.final.to_dense()[:, strays], exact) < TOL
    assert new.column_solves < 40 * 100
    monkeypatch.setattr(kept_model, "_RESCUED", 1)
    with pytest.warns(tdb.AccuracyWarning, match="beyond what the model can serve"):
        solution.predict(rod.samples(table[[*strays, 0]]))


def test_finite_differences_find_the_slope(trained):
    rod, solution = trained

    def tip(shift):
        return solution.predict(rod.samples(NEW[:1] + shift), check=False).outputs["tip"][-1, 0]

    direction = np.array([0.3, -0.5, 1.0, 0.7])
    ends = rod.exact(NEW[:1] + np.outer([1e-4, -1e-4], direction))
    slope = np.subtract(*ends[rod.V.tabulate_dof_coordinates()[:, 0].argmax()]) / 2e-4
    for step in (1e-4, 1e-8):
        assert (tip(step * direction) - tip(0)) / step == pytest.approx(slope, rel=0.01)


@pytest.mark.slow
def test_many_samples_run_in_blocks_with_a_bar(capsys):
    case = cases.heat(6, 60)
    solution = tdb.solve(case.problem(), (0, 0.1), 0.05, tol=1e-3, keep_model=True)
    samples = {next(iter(case.samples)): uniform(200_000, *[(-0.8, 0.8)] * 4)}
    tracemalloc.start()
    new = solution.predict(samples, check=False, progress=True)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - held < 0.5 * held
    assert new.final.num_samples == 200_000
    assert "200000/200000" in capsys.readouterr().err


def test_a_window_that_was_solved_in_full_is_solved_in_full_again(monkeypatch):
    rod, turns = Rod(), iter([False])
    monkeypatch.setattr(costs, "pays", lambda *_: next(turns, True))
    solution = rod.solve(tol=TOL, keep_model=True, scheme="bdf2")
    assert solution.history[0].rows == 0 < solution.history[-1].rows
    new = solution.predict(rod.samples(NEW), check=False)
    assert new.column_solves == len(NEW) * sum(record.rows == 0 for record in solution.history)
    assert gap(new.final, rod.exact(NEW, scheme="bdf2")) < TOL


def test_a_wave_with_a_random_field_as_its_initial_rate():
    u, v, _ = line(4, ("DG", 0))
    (k,), mode = constants(u, 1), u.copy()
    mode.x.array[:] = [1, 2, 3, 4]
    values, new = uniform(50, (1, 2), (-1, 1)), uniform(5, (1.1, 1.9), (-0.9, 0.9), seed=1)
    problem = tdb.RandomProblem(
        (tdb.Dt(u, 2) + k**2 * u) * v * ufl.dx, u, samples={k: values[:, 0]}, initial=1.0,
        initial_rate=tdb.RandomField([mode], values[:, 1]),
    )  # fmt: skip
    solution = tdb.solve(problem, (0, 1), 0.05, scheme="dirk4", keep_model=True)
    state = solution.predict(
        {k: new[:, 0], "initial_rate": tdb.RandomField([mode], new[:, 1])}
    ).final
    speed, kick = new[:, 0], np.outer(mode.x.array, new[:, 1])
    assert gap(state, np.cos(speed) + kick * np.sin(speed) / speed) < TOL
    assert gap(state.rate(), kick * np.cos(speed) - speed * np.sin(speed)) < TOL


@pytest.mark.slow
def test_a_model_is_resumed_with_its_run_and_predicts_in_another_process(trained, tmp_path):
    (rod, unbroken), path = trained, tmp_path / "run.tdb"
    with pytest.raises(Stop):
        rod.solve(tol=TOL, keep_model=True, checkpoint=path, callback=stop_at(0.4))
    resumed = rod.solve(tol=TOL, keep_model=True, checkpoint=path)
    tips = [s.predict(rod.samples(NEW[:1])).outputs["tip"][-1, 0] for s in (unbroken, resumed)]
    script = f"""
from rod import Rod, tdb
rod = Rod()
solution = tdb.load({str(path)!r}, rod.V, problem=rod.problem)
print(solution.predict(rod.samples(Rod.table(20, 1, 0.9)[:1])).outputs["tip"][-1, 0])
"""
    tips.append(
        float(subprocess.check_output([sys.executable, "-c", script], env=launcher.ENVIRONMENT))
    )
    np.testing.assert_allclose(tips, tips[0], rtol=1e-9)


def test_misuse_is_refused(trained, tmp_path):
    (rod, solution), other, path = trained, Rod(power=1.01), tmp_path / "model.tdb"
    solution.save(path)
    tdb.solve(rod.problem, (0, 0.1), 0.1).save(tmp_path / "plain.tdb")
    samples, case = rod.samples(NEW), rod.case(NEW)
    case.initial = solution.predict(samples).final
    field = tdb.RandomField([fem.Function(rod.V)] * 2, NEW[:, 2:])
    for call, text in [
        (lambda: tdb.load(path, other.V, problem=other.problem), "another PDE"),
        (lambda: tdb.load(path, rod.V, problem=rod.case(NEW).problem()), "another sample set"),
        (lambda: tdb.load(tmp_path / "plain.tdb", rod.V, problem=rod.problem), "holds no model"),
        (lambda: tdb.load(path, rod.V).predict(samples), "problem=problem"),
        (lambda: solution.predict({rod.xi: NEW[:, :2]}), "lacks"),
        (lambda: solution.predict(samples | {other.xi: NEW[:, :2]}), "holds"),
        (lambda: solution.predict(samples | {rod.xi: NEW[:3, :2]}), "unequal numbers"),
        (lambda: solution.predict(samples | {rod.xi: np.nan * NEW[:, :2]}), "NaN"),
        (lambda: solution.predict(samples | {rod.field: field}), "other modes"),
        (lambda: tdb.solve(case.problem(), (0, 1), 0.1, keep_model=True), "a state or an array"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()


def test_a_model_keeps_the_initial_data_of_its_start(tmp_path):
    u, v, _ = line(2)
    (k,), start, rates = constants(u, 1), u.copy(), np.linspace(1, 2, 30)
    problem = tdb.RandomProblem(
        (tdb.Dt(u) + k * u) * v * ufl.dx, u, samples={k: rates}, initial=start,
        update=lambda t: start.x.array.fill(1 + t),
    )  # fmt: skip
    solution = tdb.solve(problem, (0, 1), 0.5, scheme="be", keep_model=True)
    solution.save(tmp_path / "model.tdb")
    for model in (solution, tdb.load(tmp_path / "model.tdb", u.function_space, problem=problem)):
        assert model.predict({k: [1.5]}).final.at(0.5) == pytest.approx(1.75**-2, rel=TOL)


def test_a_saved_prediction_is_not_paired_with_the_samples_of_the_run(trained, tmp_path):
    (rod, solution), table = trained, Rod.table(80, seed=3, width=0.9)
    new = solution.predict(rod.samples(table), check=False)
    new.save(tmp_path / "new.tdb")
    state, form = tdb.load(tmp_path / "new.tdb", rod.V).final, rod.outputs["flux"]
    with pytest.raises(ValueError, match="not this state's"):
        state.functional(form, rod.u, problem=rod.problem)
    found = state.functional(form, rod.u, problem=rod.case(table).problem())
    np.testing.assert_allclose(found, new.final.functional(form, rod.u), rtol=1e-12)
