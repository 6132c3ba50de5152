"""Each sample's own history of a constant, against the schemes' recurrences."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from small_loops import dofs, left

import dolfinx_tdbcur as tdb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
msh = mesh.create_unit_interval(MPI.COMM_SELF, 4)
V = fem.functionspace(msh, ("P", 1))
u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, np.zeros(2))
F = (tdb.Dt(u) + c[0] * u - c[1]) * v * ufl.dx
STEPS = np.linspace(0, 1, 11)


def records(count, length, seed=0):
    return np.linspace(0, 1, length), np.random.default_rng(seed).uniform(1, 2, (count, length, 2))


def sampled(times, values, hold):
    """Return the values at `STEPS`, (steps + 1, components, s)."""
    if hold:
        return values[:, np.searchsorted(times, STEPS + 1e-12) - 1].transpose(1, 2, 0)
    return np.array(
        [[np.interp(STEPS, times, own) for own in part] for part in values.transpose(2, 0, 1)]
    ).transpose(2, 0, 1)


def recurrence(at, theta=1.0):
    state = np.zeros(at.shape[2])
    for (k, f), (k_new, f_new) in itertools.pairwise(at):
        state = state + 0.1 * ((1 - theta) * (f - k * state) + theta * f_new)
        state /= 1 + 0.1 * theta * k_new
    return state


@pytest.mark.parametrize(
    ("length", "hold", "scheme"), [(10_000, False, "be"), (6, True, "be"), (8, False, "am2")]
)
def test_each_sample_follows_its_own_record(length, hold, scheme):
    times, values = records(60, length)
    samples = {c: tdb.TimeSeries(times, values, hold=hold)}
    problem = tdb.RandomProblem(F, u, samples=samples, initial=0.0)
    outputs = {"load": c[1] * u * ufl.dx}
    solution = tdb.solve(problem, (0, 1), 0.1, scheme=scheme, tol=1e-6, outputs=outputs)
    at = sampled(times, values, hold)
    exact = recurrence(at, 0.5 if scheme == "am2" else 1.0)
    np.testing.assert_allclose(solution.final.at(0.5), exact, rtol=1e-5)
    np.testing.assert_allclose(solution.outputs["load"][-1], at[-1, 1] * exact, rtol=1e-5)
    np.testing.assert_allclose(
        solution.final.functional(outputs["load"], u), at[-1, 1] * exact, rtol=1e-5
    )


def test_a_record_may_be_a_boundary_value():
    g, (times, values) = fem.Constant(msh, 0.0), records(20, 4)
    form, bc = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.dirichletbc(g, dofs(V, left), V)
    samples = {g: tdb.TimeSeries(times, values[..., 0])}
    problem = tdb.RandomProblem(form, u, samples=samples, steady=True, bcs=[bc])
    found = tdb.solve(problem, (0, 1), 0.1, tol=1e-6, outputs={"end": 1.0}).outputs["end"]
    np.testing.assert_allclose(found[1:], sampled(times, values, False)[1:, 0], rtol=1e-5)


def test_a_saved_model_takes_new_records_and_a_checkpoint_no_others(tmp_path):
    def problem(values):
        return tdb.RandomProblem(F, u, samples={c: tdb.TimeSeries(times, values)}, initial=0.0)

    (times, values), path = records(100, 40), tmp_path / "run.tdb"
    options = {"scheme": "be", "tol": 1e-6, "keep_model": True, "checkpoint": path}
    tdb.solve(problem(values), (0, 1), 0.1, **options)
    later, new = records(30, 23, seed=1)
    found = tdb.load(path, V, problem=problem(values)).predict({c: tdb.TimeSeries(later, new)})
    np.testing.assert_allclose(
        found.final.at(0.5), recurrence(sampled(later, new, False)), rtol=1e-5
    )
    values[7, [20, 21]] = values[7, [21, 20]]
    with pytest.raises(ValueError, match="another sample set"):
        tdb.solve(problem(values), (0, 1), 0.1, **options)


def test_bad_records_are_named():
    times, values = records(5, 3)
    holed = np.where(np.arange(5)[:, None, None] == 3, np.nan, values)

    def problem(form=F, values=values):
        return tdb.RandomProblem(form, u, samples={c: tdb.TimeSeries(times, values)}, initial=0.0)

    for make, message in [
        (lambda: tdb.TimeSeries(times[::-1], values), "that rise"),
        (lambda: tdb.TimeSeries(times, values[..., 0].T), "transpose"),
        (lambda: tdb.TimeSeries(times, holed), "row 3"),
        (lambda: tdb.TimeSeries(times, "rain"), "real numbers"),
        (lambda: problem(values=values[..., 0]), r"constant has \(2,\)"),
        (lambda: problem(F + tdb.Dt(c[0] * u) * v * ufl.dx), "inside Dt"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()
    with pytest.warns(UserWarning, match="from t = 0 to 1, and the run from 0 to 2"):
        tdb.solve_full(problem(), (0, 2), 1.0, scheme="be")


def test_predictions_take_plain_values_and_leave_the_runs_records_alone():
    times, values = records(100, 6)
    problem = tdb.RandomProblem(F, u, samples={c: tdb.TimeSeries(times, values)}, initial=0.0)
    solution = tdb.solve(problem, (0, 1), 0.1, scheme="be", tol=1e-6, keep_model=True)
    held = solution.predict({c: tdb.TimeSeries(times, values, hold=True)})
    for found, hold in ((held, True), (solution, False)):
        at = sampled(times, values, hold)
        load = found.final.functional(c[1] * u * ufl.dx, u)
        np.testing.assert_allclose(load, at[-1, 1] * recurrence(at), rtol=1e-5)
    steady = solution.predict({c: values[:9, 0]}).final.at(0.5)
    np.testing.assert_allclose(steady, recurrence(np.array([values[:9, 0].T] * 11)), rtol=1e-5)
    with pytest.warns(UserWarning, match=r"runs from t = 0 to 0\.5"):
        solution.predict({c: tdb.TimeSeries(times / 2, values)})
