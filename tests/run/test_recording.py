"""`outputs=` in a run."""

import numpy as np
import pytest
import ufl
from lines import gap
from rod import Rod
from storage_runs import Stop, assert_identical, stop_at

import dolfinx_tdbcur as tdb


@pytest.fixture(scope="module")
def rod():
    return Rod()


@pytest.mark.parametrize(
    ("entry", "options", "tol"),
    [
        (tdb.solve, {"tol": 1e-6}, 1e-4),
        (tdb.solve, {"rank": 20, "scheme": "bdf2"}, 1e-4),
        (tdb.solve_full, {"samples": range(6)}, 1e-9),
    ],
)
def test_outputs_are_those_of_the_plain_loop_at_every_step(rod, entry, options, tol):
    solution, table = rod.solve(entry, **options), rod.table(80)[:6]
    states = rod.exact(table, all_states=True, scheme=options.get("scheme"))
    assert len(solution.states) == 3
    for name, exact in rod.outputs_of(table, states, np.linspace(0, 0.8, 41)).items():
        assert solution.outputs[name].shape == (41, solution.final.num_samples)
        assert gap(solution.outputs[name][:, :6], exact) < tol


@pytest.mark.parametrize("options", [{}, {"time_tol": 1e-3, "scheme": "bdf2"}])
def test_outputs_are_resumed_saved_and_loaded(rod, tmp_path, options):
    path = tmp_path / "run.tdb"
    with pytest.raises(Stop) as caught:
        rod.solve(checkpoint=path, callback=stop_at(0.45), **options)
    assert len(caught.value.solution.outputs["tip"]) == len(caught.value.solution.step_times)
    with pytest.raises(ValueError, match="other outputs"):
        tdb.solve(rod.problem, [0, 0.3, 0.8], 0.02, checkpoint=path, **options)
    resumed, unbroken = rod.solve(checkpoint=path, **options), rod.solve(**options)
    resumed.save(tmp_path / "saved.tdb")
    for solution in (resumed, tdb.load(tmp_path / "saved.tdb", rod.V)):
        assert_identical(solution, unbroken)
        np.testing.assert_equal(solution.outputs, unbroken.outputs)


def test_an_output_of_the_previous_state_is_refused(rod):
    u, old = rod.u, rod.u.copy()
    F = (u - old + rod.xi[0]) * ufl.TestFunction(rod.V) * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={rod.xi: np.eye(2)}, initial=0.0, previous=old)
    with pytest.raises(ValueError, match=r"'change'.*differs by sample"):
        tdb.solve(problem, (0, 1), 0.5, outputs={"change": (u - old) * ufl.dx})
