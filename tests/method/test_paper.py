"""The published results of Naderi, Akhavan and Babaee."""

import functools

import numpy as np
import pytest

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import plain_loop

ORDERS = {"be": 1, "am2": 2, "bdf2": 2, "bdf3": 3, "bdf4": 4, "dirk2": 2, "dirk3": 3, "dirk4": 4}
G = 0.5 + np.sqrt(3) / 6
CROUZEIX = ([[G, 0], [1 - 2 * G, G]], [0.5, 0.5])


def distance(solution, exact):
    return np.linalg.norm(solution.final.to_dense() - exact) / np.linalg.norm(exact)


@pytest.mark.slow
def test_burgers_errors_are_at_most_the_published_ones(shared_data):
    case = cases.burgers(initial=np.load(shared_data / "burgers" / "Burger_IC.npy"))
    exact, problem = plain_loop(case, t_span=(0, 1), tight=False), case.problem()
    run = functools.partial(tdb.solve, problem, (0, 1), 0.01, scheme="dirk4", witnesses=0)
    for rank, published in {5: 3.1e-5, 10: 4.9e-8, 15: 2.3e-10}.items():
        solution = run(rank=rank)
        assert solution.final.rank == rank
        assert distance(solution, exact) <= published
    assert distance(run(rank=5, algorithm="published"), exact) == pytest.approx(3.1e-5, rel=0.3)


@pytest.fixture(scope="module")
def advection():
    case = cases.advection_diffusion()
    return case, case.problem()


@pytest.mark.parametrize(("scheme", "order"), [*ORDERS.items(), (CROUZEIX, 3), (([[0.5]], [1]), 2)])
@pytest.mark.slow
def test_order_against_the_matrix_exponential(advection, scheme, order):
    case, problem = advection
    exact = cases.advection_diffusion_exact(case, 1.0)
    coarse, fine = (
        distance(tdb.solve(problem, (0, 1), dt, scheme=scheme, rank=12, witnesses=0), exact)
        for dt in (1 / 40, 1 / 80)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


def test_error_falls_with_rank(advection):
    case, problem = advection
    exact = cases.advection_diffusion_exact(case, 3.0)
    errors = [
        distance(tdb.solve(problem, (0, 3), 0.05, scheme="dirk4", rank=rank, witnesses=0), exact)
        for rank in (1, 2, 3, 4)
    ]
    assert all(errors[k + 1] < errors[k] / 3 for k in range(3))
    assert errors[3] < 3e-4


@pytest.mark.slow
def test_rank_band_moves_by_one_and_tightens_the_error():
    case = cases.burgers(127, 32)
    exact, problem, errors = plain_loop(case, scheme="dirk2", t_span=(0, 0.4)), case.problem(), []
    for lower in (1e-6, 1e-9):
        solution = tdb.solve(problem, (0, 0.4), 0.01, rank=tdb.RankBand(lower, 10 * lower))
        ranks = [record.rank for record in solution.history]
        assert np.abs(np.diff(ranks)).max() == 1
        values = np.array(solution.history[-1].singular_values)
        assert lower / 30 < values[-1] / np.linalg.norm(values) < 300 * lower
        errors.append(distance(solution, exact))
    assert errors[1] < errors[0] / 30 < 1e-5


def test_published_rows_converge_quadratically():
    problem = cases.burgers(127, 32).problem()
    options = {"scheme": "am2", "rank": 12, "algorithm": "published", "oversampling": 0}
    residuals = tdb.solve(problem, (0, 0.05), 0.01, **options).history[-1].row_residuals
    assert residuals[2] / residuals[1] < 0.05 * residuals[1] / residuals[0]
