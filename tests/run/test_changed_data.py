"""Models and checkpoints answer for the data of their run, in whatever order those are given."""

import contextlib
import dataclasses
import itertools

import numpy as np
import pytest
import ufl
from bar import CHANGES, TABLE, Bar
from lines import gap
from rod import Rod
from scipy.integrate import trapezoid
from storage_runs import Stop, assert_identical, stop_at

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.results.files import archive


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.tdb"


def as_released(path):
    """Take out of a file the keys that earlier versions did not write."""
    with contextlib.closing(archive.Archive(path)) as file:
        header = dict(file.header)
        arrays = {name: file.array(name) for name in header.pop("arrays")}
    for part in (header, header.get("model", {})):
        for key in (
            "inputs",
            "mean_data",
            "mean_outputs",
            "step_sizes",
            "watched",
            "samples_ordered",
        ):
            part.pop(key, None)
    archive.write_archive(path, header, {name: (a.shape, [a]) for name, a in arrays.items()})


@pytest.mark.parametrize(("cause", "change"), CHANGES)
def test_a_prediction_warns_of_a_change(cause, change, path):
    bar = Bar()
    solution = bar.solve(end=0.5, keep_model=True)
    solution.save(path)
    models = solution, tdb.load(path, bar.V, problem=bar.problem())
    assert not any(map(bar.said, models))
    change(bar)
    for model, check in itertools.product(models, (False, True)):
        assert cause in bar.said(model, check)


@pytest.mark.slow
def test_a_prediction_warns_of_outputs_callables_and_moving_boundary_values():
    bar, level = Bar(), [1.0]
    bar.swing = 1.0
    solution = bar.solve(bar.problem(initial=lambda x: level[0] + x[0]), keep_model=True)
    assert not bar.said(solution)
    bar.swing = 2.0
    with pytest.warns(tdb.AccuracyWarning, match=r"update\(t\).*solve anew"):
        bar.predict(solution)
    assert bar.held.value == 1.25
    bar.swing, level[0] = 1.0, 2.0
    assert "initial function" in bar.said(solution)
    level[0], bar.gain.value = 1.0, 2.0
    assert "outputs" in bar.said(solution)


def test_what_no_solve_reads_may_change():
    bar, noise = Bar(), np.random.default_rng(0)
    bar.swing = 1.0
    problem = bar.problem(initial=lambda x: 1 + 0.1 * noise.random(x.shape[1]))
    solution = bar.solve(problem, keep_model=True)
    before = bar.predict(solution).outputs["flux"]
    bar.solve(problem, end=0.3)
    bar.u.x.array[:] = bar.k.value = bar.t.value = bar.heat.value = 7
    for check in (True, False):
        assert not bar.said(solution, check)
    assert bar.heat.value == bar.t.value == 7
    np.testing.assert_array_equal(bar.predict(solution).outputs["flux"], before)


@pytest.mark.slow
def test_updates_that_are_no_functions_of_time_raise_no_alarm():
    bar, noise, loads = Bar(), np.random.default_rng(0), iter(range(21))

    def switch(t):
        if t > 0.5:
            bar.heat.value, bar.held.value = 0, 0.5

    for update in (
        switch,
        lambda t: bar.heat.value.fill(noise.random()),
        lambda t: bar.heat.value.fill(next(loads) / 20),
    ):
        bar.heat.value, bar.held.value = 1, 0.25
        solution = bar.solve(bar.problem(update=update), keep_model=True)
        assert not bar.said(solution) + bar.said(solution, check=True)


@pytest.mark.slow
def test_data_that_are_set_between_steps_raise_no_alarm():
    bar = Bar()

    def steer(state):
        bar.sink.value = bar.pulse = state.t

    problem = bar.problem()
    solution = bar.solve(problem, keep_model=True, callback=steer)
    assert not bar.said(solution, check=True)
    bar.sink.value = 5
    assert "The constant" in bar.said(solution)
    bar.solve(problem, end=0.3, callback=steer)
    assert not bar.said(solution)

    stepper = bar.solve(problem, entry=tdb.Stepper, keep_model=True)
    while not stepper.done:
        steer(stepper.advance())
    assert not bar.said(stepper.solution)
    bar.decay.value = 0.7
    assert "The constant" in bar.said(stepper.solution)


def written(path, finished, bar=None, **options):
    bar = bar or Bar()
    with contextlib.suppress(Stop):
        bar.solve(checkpoint=path, callback=None if finished else stop_at(0.8), **options)
    return path.read_bytes()


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"time_tol": 1e-2, "scheme": "am2"}, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("finished", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_checkpoint_knows_the_data_of_every_step(path, finished, options):
    before, stronger, elsewhere, reading = written(path, finished, **options), Bar(), Bar(), Bar()
    stronger.pulse, elsewhere.heat = 1.001, elsewhere.sink

    def update(t):
        reading.update(t)
        reading.gain.value = 1 + reading.heat.value

    for bar, problem in (
        (stronger, None),
        (elsewhere, None),
        (reading, reading.problem(update=update)),
        (plain := Bar(), plain.problem(update=None)),
    ):
        with pytest.raises(ValueError, match="update"):
            bar.solve(problem, checkpoint=path, **options)
    assert path.read_bytes() == before
    resumed = Bar().solve(checkpoint=path, checkpoint_every=1, **options)
    assert_identical(resumed, Bar().solve(**options))
    assert_identical(Bar().solve(checkpoint=path, **options), resumed)


def test_a_model_knows_which_constant_update_sets(path):
    Bar().solve(keep_model=True).save(path)
    bar = Bar()
    bar.heat = bar.sink
    with pytest.raises(ValueError, match="update"):
        tdb.load(path, bar.V, problem=bar.problem())


@pytest.mark.slow
@pytest.mark.parametrize("released", [False, True])
def test_a_finished_checkpoint_and_a_callback(path, released):
    def run(swing, *, watched=True):
        bar = Bar()
        bar.swing = swing
        steer = (lambda state: bar.sink.value.fill(state.t * steers)) if watched else None
        return bar.solve(checkpoint=path, callback=steer)

    steers = not released
    first = run(1.0)
    if released:
        as_released(path)
    assert_identical(run(1.0), first)
    with pytest.warns(tdb.AccuracyWarning, match=r"update\(t\)"):
        run(2.0)
    with pytest.raises(ValueError, match=r"update\(t\)"):
        run(2.0, watched=False)


@pytest.mark.parametrize("released", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_keys_of_samples_may_have_any_order(path, released):
    unbroken, bar = (first := Bar()).solve(keep_model=True), Bar()
    written(path, False, keep_model=True)
    if released:
        as_released(path)
    for backwards in (False, True):
        swapped = bar.problem(TABLE[:, ::-1], backwards)
        with pytest.raises(ValueError, match="another"):
            tdb.load(path, bar.V, problem=swapped)
        with pytest.raises(ValueError, match="another"):
            bar.solve(swapped, keep_model=True, checkpoint=path)
    problem = bar.problem(backwards=True)
    own = bar.solve(problem, keep_model=True)
    resumed = bar.solve(problem, keep_model=True, checkpoint=path)
    assert_identical(resumed, unbroken)
    if released:
        as_released(path)
    loaded, expected = tdb.load(path, bar.V, problem=problem), first.predict(unbroken)
    for model, margin in ((resumed, 1e-9), (loaded, 1e-9), (own, 1e-4)):
        assert gap(bar.predict(model).outputs["flux"], expected.outputs["flux"]) < margin
    for state in (loaded.final, tdb.load(path, bar.V).final):
        flux = state.functional(bar.outputs["flux"], bar.u, problem=problem)
        assert gap(flux, unbroken.outputs["flux"][-1]) < 1e-4


def test_a_functional_warns_of_a_problem_with_swapped_values(path):
    bar = Bar()
    solution, form = bar.solve(end=0.2), bar.outputs["flux"]
    solution.save(path)
    tdb.load(path, bar.V).save(path)
    for state in (solution.final, tdb.load(path, bar.V).final):
        for backwards in (False, True):
            found = state.functional(form, bar.u, problem=bar.problem(TABLE, backwards))
            plain = trapezoid(state.at(np.linspace(0, 1, 9)), dx=1 / 8)
            assert gap(found, TABLE[:, 0] * plain) < 1e-12
            with pytest.warns(tdb.AccuracyWarning, match="swapped values"):
                state.functional(form, bar.u, problem=bar.problem(TABLE[:, ::-1], backwards))


@pytest.mark.slow
def test_inputs_with_equal_values_keep_their_roles(path):
    bar, table = Bar(), TABLE[:, [0, 0]]
    solution = bar.solve(bar.problem(table), keep_model=True)
    solution.save(path)
    loaded = tdb.load(path, bar.V, problem=bar.problem(table, backwards=True))
    assert gap(bar.predict(loaded).outputs["flux"], bar.predict(solution).outputs["flux"]) < 1e-9


@pytest.mark.slow
def test_a_swap_that_a_file_cannot_see_is_warned_of(path):
    bar = Bar()
    bar.F = ufl.replace(bar.F, {bar.k: bar.k * bar.s, bar.s: bar.k * bar.s})
    bar.solve(keep_model=True).save(path)
    tdb.load(path, bar.V, problem=bar.problem(backwards=True))
    with pytest.warns(tdb.AccuracyWarning, match="swapped values"):
        tdb.load(path, bar.V, problem=bar.problem(TABLE[:, ::-1]))


@pytest.mark.slow
def test_a_field_and_a_vector_in_another_order(path):
    rod, new = Rod(), Rod.table(5, seed=1, width=0.9)
    rod.solve(keep_model=True).save(path)
    case = rod.case(rod.table(80))
    problem = dataclasses.replace(case, samples=dict(reversed(case.samples.items()))).problem()
    found = tdb.load(path, rod.V, problem=problem).predict(rod.samples(new), check=False)
    states = rod.exact(new, all_states=True)
    assert gap(found.final, states[-1]) < 1e-4
    assert gap(found.outputs["flux"], rod.outputs_of(new, states, found.step_times)["flux"]) < 3e-3
