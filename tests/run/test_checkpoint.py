"""Restart from a checkpoint. Restart on several ranks is in test_files.py."""

import contextlib
import dataclasses
import fcntl
import os
import signal
import subprocess
import sys
import time

import basix.ufl
import launcher
import numpy as np
import pytest
import storage_runs as runs
import ufl
from dolfinx import fem
from lines import gap
from storage_runs import Stop, assert_identical, run, stop_at

import dolfinx_tdbcur as tdb
from benchmarks import cases
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.run.files import checkpoint


@pytest.fixture(scope="module")
def heat():
    case = cases.heat_dirichlet(6, 30)
    return case, case.problem()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.tdb"


def interrupt(problem, path, t=0.2, **options):
    with pytest.raises(Stop):
        run(problem, path, callback=stop_at(t), **options)
    return path.read_bytes()


@pytest.mark.filterwarnings("ignore::dolfinx_tdbcur.AccuracyWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "bdf4", "tol": 1e-6, "save_every": 2},
        {"scheme": "dirk3", "tol": 1e-3, "seed": 5, "screen": 9},
        {"scheme": "am2", "rank": 4, "witnesses": 0},
        {"scheme": "bdf2", "rank": tdb.RankBand(1e-5, 1e-4), "algorithm": "published"},
        {"scheme": ([[0.5]], [1.0]), "rank": tdb.RankBand(1e-5, 1e-4), "save_every": 1},
    ],
)
def test_a_run_resumed_at_every_step_equals_an_unbroken_one(heat, path, options):
    case, problem = heat
    for steps in range(1, 6):
        interrupt(problem, path, 0.05 * (steps + 1), **options)
        assert len(tdb.load(path, case.V).history) == steps
    seen, unbroken = [], run(problem, None, **options)
    assert_identical(run(problem, path, callback=seen.append, **options), unbroken)
    finished = path.read_bytes()
    assert_identical(run(problem, path, callback=seen.append, **options), unbroken)
    assert_identical(tdb.load(path, case.V), unbroken)
    assert len(seen) == 1
    assert path.read_bytes() == finished


@pytest.mark.slow
def test_sigkill_at_random_moments(heat, path):
    random, reached = np.random.default_rng(0), 0
    command = [sys.executable, runs.__file__, "long_run", str(path)]
    for in_a_write in (False, True, True):
        with subprocess.Popen(command, env=launcher.ENVIRONMENT, stdout=subprocess.PIPE) as child:
            try:
                for _ in range(random.integers(3, 8)):
                    shown = round(float(child.stdout.readline()) / 0.01)
                time.sleep(random.uniform(0, 0.02))
                while in_a_write and child.poll() is None and len(os.listdir(path.parent)) == 1:
                    time.sleep(1e-4)
            finally:
                child.kill()
        assert child.returncode in (-signal.SIGKILL, 0)
        steps = len(tdb.load(path, heat[0].V).history)
        assert steps >= max(shown - 1, reached + 1)
        reached = steps
    assert_identical(runs.long_run(path), runs.long_run(None))
    assert os.listdir(path.parent) == [path.name]


def test_only_the_leftovers_of_dead_writers_are_removed(heat, path):
    dead, live, users = (path.with_name(f".run.tdb.{16 * c}.partial") for c in "01x")
    for file in (dead, live, users):
        file.write_text("half")
    with open(live, "r+") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        run(heat[1], path)
    assert set(path.parent.iterdir()) == {path, live, users}


def test_when_checkpoints_are_written(heat, path, monkeypatch):
    case, problem = heat

    def steps_on_disk(**options):
        path.unlink(missing_ok=True)
        found = []

        def look(_=None):
            found.append(len(tdb.load(path, case.V).history) if path.exists() else 0)

        tdb.solve(problem, (0, 0.25), 0.05, checkpoint=path, callback=look, **options)
        look()
        return found

    assert steps_on_disk() == [0, 0, 0, 0, 0, 5]
    assert steps_on_disk(checkpoint_every=2) == [0, 0, 2, 2, 4, 5]
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    assert steps_on_disk()[:2] == [0, 1]


def test_ctrl_c_within_a_step_writes_the_step_before(heat, path):
    case, _ = heat
    armed = [True]

    def update(t):
        if t > 0.16 and armed:
            signal.raise_signal(signal.SIGINT)

    problem = dataclasses.replace(case, update=update).problem()
    with contextlib.ExitStack() as restore, pytest.raises(KeyboardInterrupt) as caught:
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        restore.callback(signal.signal, signal.SIGINT, before)
        tdb.solve(problem, (0, 0.3), 0.05, checkpoint=path)
    assert_identical(tdb.load(path, case.V), caught.value.solution)
    assert len(caught.value.solution.history) == 3
    armed.clear()
    # The interrupt cut a window short, so the last bits differ.
    assert gap(run(problem, path).final, run(problem, None).final.to_dense()) < 1e-4


def test_a_failing_write_loses_neither_the_file_nor_the_result(heat, path):
    _, problem = heat
    unbroken, before = run(problem, None), interrupt(problem, path)
    with pytest.warns(RuntimeWarning, match="could not be written.*too large"), runs.full_disk():
        solution = run(problem, path)
    assert_identical(solution, unbroken)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_a_file_that_appears_during_the_run_is_kept(heat, path):
    with pytest.warns(RuntimeWarning, match="not a file of"):
        run(heat[1], path, callback=lambda state: path.write_text("notes"))
    assert path.read_text() == "notes"


def test_bad_arguments_fail_before_the_first_step(heat, path):
    for options, error, text in [
        ({"checkpoint": path / "absent"}, FileNotFoundError, "folder that exists"),
        ({"checkpoint": path.parent}, IsADirectoryError, "is a folder"),
        ({"checkpoint": True}, TypeError, "path of a file"),
        ({"checkpoint": path, "checkpoint_every": 0}, ValueError, "at least 1"),
        ({"checkpoint_every": 3}, ValueError, "needs a file"),
    ]:
        with pytest.raises(error, match=text):
            tdb.solve(heat[1], (0, 0.3), 0.05, callback=stop_at(0), **options)
    assert not os.listdir(path.parent)


def test_results_and_checkpoints_do_not_replace_each_other(heat, path):
    solution = run(heat[1], path)
    with pytest.raises(FileExistsError, match="is a checkpoint"):
        solution.save(path)
    solution.save(path, overwrite=True)
    with pytest.raises(ValueError, match="holds saved results"):
        run(heat[1], path)


def test_a_finished_checkpoint_repeats_the_warnings(heat, path):
    texts = []
    for _ in range(2):
        with pytest.warns(tdb.AccuracyWarning) as caught:
            run(heat[1], path, tol=1e-7, max_rank=2)
        texts.append([str(warning.message) for warning in caught])
        assert {warning.filename for warning in caught} == {runs.__file__}
    assert texts[0] == texts[1]
    assert any("exceeds tol" in text for text in texts[1])


def test_other_options_are_refused(heat, path):
    _, problem = heat
    before = interrupt(problem, path)
    same = {"t_span": (0, 0.3), "dt": 0.05, "checkpoint": path}
    others = {
        "t_span": (0, 0.35), "dt": 0.03, "scheme": "bdf2", "tol": 1e-5, "max_rank": 20, "seed": 1,
        "witnesses": 2, "save_every": 1,
    }  # fmt: skip
    for name, value in others.items():
        with pytest.raises(ValueError, match=f"another {name}"):
            tdb.solve(problem, **same | {name: value})
    with pytest.raises(ValueError, match="another rank"):
        tdb.solve(problem, **same, rank=8)
    assert path.read_bytes() == before
    assert tdb.solve(problem, **same | {"tol": 1e-4, "dt": 0.051}).final.t == 0.3


def reaction(
    *, cells=5, swap=False, power=1.0, bump=0.0, sample=0.0, wave=ufl.sin, late=0.295, held=0.0,
    side=0.0, start=0.0, backwards=False, **options,
):  # fmt: skip
    """Return the power and a problem, each of whose parts can be changed a little."""
    V = cases.heat(cells, 1).V
    names = ["xi", "t", "power", "decay"]
    c = {name: fem.Constant(V.mesh, 0.0) for name in (names[::-1] if backwards else names)}
    c["power"].value, c["decay"].value = (2.0, power) if swap else (power, 2.0)
    u, v, source = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    source.interpolate(lambda x: 1 + x[0])
    source.x.array[7] += bump
    heating = (
        ufl.sqrt(c["power"]) * source + wave(c["t"]) + ufl.conditional(ufl.gt(c["t"], late), 1, 0)
    )
    F = (tdb.Dt(u) + c["decay"] * u - heating) * v
    F += (1 + c["xi"]) * ufl.inner(ufl.grad(u), ufl.grad(v))
    values, initial = np.linspace(0, 1, 12), np.ones((len(u.x.array), 12))
    values[5] += sample
    initial[9, 4] += start
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side))
    return c["power"], tdb.RandomProblem(
        F * ufl.dx(degree=2), u, t=c["t"], samples={c["xi"]: values}, initial=initial,
        bcs=[fem.dirichletbc(held, dofs, V)], **options,
    )  # fmt: skip


def test_another_problem_is_refused(path):
    before = interrupt(reaction()[1], path)
    for change, cause in [
        ({"cells": 6}, "another mesh"),
        ({"sample": 1e-9}, "another sample set"),
        ({"weights": np.linspace(1, 1.001, 12)}, "other weights"),
        ({"start": 1e-5}, "other initial data"),
        ({"held": 1e-6}, "other boundary conditions"),
        ({"side": 1.0}, "other boundary conditions"),
        ({"power": 1.000001}, "other constants or functions"),
        ({"bump": 1e-6}, "other constants or functions"),
        ({"swap": True}, "another form"),
        ({"wave": ufl.tanh}, "another form"),
        ({"late": 0.296}, "other numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run(reaction(**change)[1], path)
    assert path.read_bytes() == before
    equal = reaction(backwards=True, bump=1e-15, sample=1e-16, petsc_options={"snes_max_it": 40})
    assert run(equal[1], path).final.t == 0.3


def test_a_sample_error_writes_the_last_good_step(path):
    power, problem = reaction(update=lambda t: setattr(power, "value", 0.16 - t))
    with pytest.raises(tdb.SampleError) as caught:
        tdb.solve(problem, (0, 0.3), 0.05, checkpoint=path)
    assert len(caught.value.solution.history) == 3
    assert_identical(tdb.load(path, record_of(problem).blocks.spaces[0]), caught.value.solution)


def test_data_must_be_those_that_the_last_step_left(path):
    def ramp(slope):
        power, problem = reaction(update=lambda t: setattr(power, "value", 1 + slope * t))
        return problem

    interrupt(ramp(1), path)
    with pytest.raises(ValueError, match=r"other values at t = 0\.15"):
        run(ramp(2), path)
    assert_identical(run(ramp(1), path), run(ramp(1), None))

    def feedback(state):
        power.value = 2.0
        stop_at(0.2)(state)

    path.unlink()
    power, problem = reaction()
    with pytest.raises(Stop):
        run(problem, path, callback=feedback)
    with pytest.raises(ValueError, match="such as by a callback"):
        run(reaction()[1], path)


def test_a_mixed_problem_with_a_random_field_and_data_at_quadrature_points(path):
    def problem(small=1e-8, mode=1.0):
        msh = cases.heat(4, 1).V.mesh
        linear = basix.ufl.element("Lagrange", "triangle", 1)
        V = fem.functionspace(msh, basix.ufl.mixed_element([linear, linear]))
        u, (v, w), start = fem.Function(V), ufl.TestFunctions(V), fem.Function(V)
        start.sub(0).interpolate(lambda x: 1 + x[0])
        start.sub(1).interpolate(lambda x: small * (1 + x[1]))
        points = basix.ufl.quadrature_element("triangle", degree=2)
        source = fem.Function(fem.functionspace(msh, points))
        source.x.array[:] = 2.0
        rate = fem.Function(fem.functionspace(msh, ("DG", 0)))
        shape = rate.copy()
        shape.interpolate(lambda x: mode * x[0])
        F = (tdb.Dt(u[0]) + rate * u[0] - source) * v + (tdb.Dt(u[1]) + u[0] * u[1]) * w
        field = tdb.RandomField([shape], np.linspace(0, 1, 20), mean=1.0)
        return tdb.RandomProblem(F * ufl.dx(degree=2), u, samples={rate: field}, initial=start)

    interrupt(problem(), path)
    with pytest.raises(ValueError, match="other initial data"):
        run(problem(small=1.0001e-8), path)
    with pytest.raises(ValueError, match="other constants or functions"):
        run(problem(mode=-1.0), path)
    assert_identical(run(problem(), path), run(problem(), None))
