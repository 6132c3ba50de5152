"""What serves large meshes, on small ones: columns in blocks, and a small basis."""

import numpy as np
import pytest
import slab
import ufl
from lines import constants, line
from trials import TRIALS

import dolfinx_tdbcur as tdb
from benchmarks.applications.large import LARGE
from benchmarks.case import Case
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur.method import greedy
from dolfinx_tdbcur.method.control import costs
from dolfinx_tdbcur.method.control.forecast import WindowCosts
from dolfinx_tdbcur.method.full import columns
from dolfinx_tdbcur.method.full.chord import Chord

pytestmark = pytest.mark.usefixtures("weighing")


@pytest.fixture
def blocks(monkeypatch):
    """Count columns as dear, and blocks as cheap. Gives whether each sample in one converged."""
    march, found = Chord.march, []

    def recorded(*given):
        values, sound = march(*given)
        found.extend(sound)
        return values, sound

    monkeypatch.setattr(Chord, "march", recorded)
    monkeypatch.setattr(WindowCosts, "are_dear", lambda *_: True)
    monkeypatch.setattr(WindowCosts, "compression_pays", lambda *_: True)
    monkeypatch.setattr(costs, "pays", lambda *_: True)
    monkeypatch.setattr(costs, "chord", lambda *_: 1e4)
    return found


@pytest.mark.parametrize("name", ["units", pytest.param("aquifer", marks=pytest.mark.slow)])
def test_columns_in_blocks_and_a_compressed_basis_keep_to_tol(name, blocks):
    trial = TRIALS[name]()
    solution = trial.solve()
    assert trial.error(solution) <= trial.options.get("tol", 1e-3)
    assert solution.column_solves >= sum(step.columns for step in solution.history)
    assert sum(blocks) > len(blocks) / 2


def test_samples_that_fail_in_a_block_are_left_to_snes(blocks):
    trial = TRIALS["lagging"]()
    assert trial.error(trial.solve()) <= 1e-3
    assert not all(blocks)


@pytest.mark.parametrize("seed", range(2))
def test_a_block_does_not_confirm_a_wrong_guess_near_a_resonance(seed, blocks):
    random, count = np.random.default_rng(seed), 2000
    own = {"growth": random.uniform(2, 3.8, count) ** 2, "slope": random.random(count)}
    values = slab.table(count, k=1, height=1, place=0.3, length=1e20, **own)
    assert slab.errors(slab.solve(values, 1e12, 1, tol=1e-3, seed=seed), values)[0] < 1e-3
    assert blocks


@pytest.mark.slow
def test_a_window_that_errors_outgrow_begins_again_after_one_column(monkeypatch):
    trial = TRIALS["growing"]()
    together = trial.solve()
    monkeypatch.setattr(columns, "temporary", lambda _: 1)  # As on a large mesh.
    apart = trial.solve()
    assert trial.error(apart) <= trial.options.get("tol", 1e-3)
    assert apart.column_solves < together.column_solves


@pytest.mark.slow
def test_a_flow_takes_its_columns_in_blocks(blocks):
    case = LARGE["cavity"](300, 0.15)
    solution = tdb.solve(case.problem(), case.t_span, case.dt, tol=1e-3)
    exact = plain_loop(case, range(6))
    assert relative_errors(case.V, solution.final.to_dense()[:, :6], exact).max() < 1e-3
    assert sum(blocks) > len(blocks) / 2


@pytest.mark.slow
def test_a_footing_needs_few_more_vectors_than_its_samples_span(monkeypatch):
    monkeypatch.setattr(costs, "pays", lambda *_: True)
    case = LARGE["footing"](600, 0.3)
    solution = tdb.solve(case.problem(), tol=1e-2)
    exact = plain_loop(case, range(8))
    assert relative_errors(case.V, solution.final.to_dense()[:, :8], exact).max() < 1e-2
    assert solution.history[-1].basis_size < 2.5 * solution.history[-1].rank


@pytest.mark.slow
def test_random_columns_spare_passes_and_end_once_the_basis_is_enough(blocks, monkeypatch):
    case = LARGE["footing"](2000, 0.2)
    solution = tdb.solve(case.problem(), tol=1e-2)
    exact = plain_loop(case, range(8))
    assert relative_errors(case.V, solution.final.to_dense()[:, :8], exact).max() < 1e-2
    monkeypatch.setattr(greedy, "_WASTED", np.inf)
    drawn, without = solution.history[-1], tdb.solve(case.problem(), tol=1e-2).history[-1]
    assert drawn.passes < without.passes
    assert drawn.columns < 1.5 * without.columns


def test_the_rows_follow_a_scheme_that_magnifies_the_errors_of_its_stages(monkeypatch):
    """The last stage of DIRK4 has weights of about 30 on the others."""
    monkeypatch.setattr(costs, "pays", lambda *_: True)
    u, v, x = line(200, ("Lagrange", 1, (2,)))
    (xi,) = constants(u, 0)
    growth, spot = u[0] * u[1] ** 2, ufl.exp(-80 * (x - 0.5) ** 2)
    rates = ufl.as_vector([0.04 * (1 - u[0]) - growth, growth - 0.1 * (1 + 1e-4 * xi) * u[1]])
    spread = 2e-5 * u[0].dx(0) * v[0].dx(0) + 1e-5 * u[1].dx(0) * v[1].dx(0)
    case = Case(
        name="Gray-Scott", V=u.function_space, u=u, samples={xi: np.linspace(0, 1, 32)},
        form=lambda rate: (ufl.dot(rate - rates, v) + spread) * ufl.dx(scheme="vertex", degree=1),
        initial=ufl.as_vector([1 - spot, spot]), t_span=(0, 100), dt=5.0, scheme="dirk4",
    )  # fmt: skip
    solution = tdb.solve(case.problem(), case.t_span, case.dt, scheme="dirk4", tol=1e-6)
    exact = plain_loop(case, range(0, 32, 8))
    assert relative_errors(case.V, solution.final.to_dense()[:, ::8], exact).max() < 1e-6
    assert solution.column_solves < 20 * 18
