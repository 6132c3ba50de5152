import math
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_tdbcur.lowrank import factors, layout, selection
from dolfinx_tdbcur.lowrank.cur import stable_cur
from dolfinx_tdbcur.method.reduced.newton import RowSolver

SELF = MPI.COMM_SELF
seeds, ranks = st.integers(0, 10**6), st.integers(1, 8)


def orthonormal(seed, rows, rank):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((rows, rank)))[0]


@given(seeds, ranks)
def test_deim_is_the_greedy_algorithm(seed, rank):
    basis, points = orthonormal(seed, 40, rank), []
    for k in range(rank):
        fit = basis[:, :k] @ np.linalg.solve(basis[points, :k], basis[points, k])
        points.append(int(np.abs(basis[:, k] - fit).argmax()))
    assert selection.deim(SELF, basis, np.arange(40)).tolist() == points


@given(seeds, ranks)
def test_qdeim_meets_its_bound(seed, rank):
    basis = orthonormal(seed, 40, rank)
    points = selection.qdeim(SELF, basis, 100 + np.arange(40)) - 100
    assert len(set(points)) == rank
    bound = np.sqrt(40 - rank + 1) * np.sqrt(4**rank + 6 * rank - 1) / 3
    assert np.linalg.norm(np.linalg.inv(basis[points]), 2) <= bound


@given(seeds, st.integers(2, 8))
def test_oversampling_is_gappy_pod_e(seed, rank):
    basis, labels = orthonormal(seed, 40, rank), np.arange(40)
    start = selection.qdeim(SELF, basis, labels)
    points = start.tolist()
    for _ in range(5):
        _, values, rotation = np.linalg.svd(basis[points])
        gap, rotated = values[-2] ** 2 - values[-1] ** 2, rotation @ basis.T
        total = gap + np.sum(rotated**2, axis=0)
        score = total - np.sqrt(total**2 - 4 * gap * rotated[-1] ** 2)
        score[points] = -1
        points.append(int(score.argmax()))
    assert selection.oversample(SELF, basis, labels, start, 5).tolist() == points


def test_oversampling_stops_when_the_rows_run_out():
    basis, labels = orthonormal(0, 6, 2), np.arange(6)
    assert sorted(selection.oversample(SELF, basis, labels, np.array([1, 4]), 15)) == list(labels)


@given(seeds, ranks)
def test_extension_is_orthonormal_and_holds_tiny_directions(seed, rank):
    directions = orthonormal(seed, 60, 2 * rank)
    old, scales = directions[:, :rank], np.logspace(-1, -12, rank)
    new = old + directions[:, rank:] * scales
    basis, coefficients = factors.extend(SELF, old, np.hstack([new, new]), 0.0)
    assert basis.shape[1] == 2 * rank
    np.testing.assert_allclose(basis.T @ basis, np.eye(2 * rank), atol=1e-14)
    np.testing.assert_allclose(basis @ coefficients[:, :rank], new, atol=1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_extension_down_to_round_off_loses_nothing_of_the_large_directions(seed):
    """Equal rows, as in a region at rest, add their round-off up to directions that seem real."""
    matrix = orthonormal(seed, 2000, 24) * np.logspace(0, -17, 24) @ orthonormal(seed, 96, 24).T
    matrix[100:] = matrix[100]
    basis, coefficients = factors.extend(SELF, matrix[:, :0], matrix, 0.0)
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-13)
    assert np.linalg.norm(basis @ coefficients - matrix) < 1e-13 * np.linalg.norm(matrix)


def test_tall_skinny_svd_over_many_chunks():
    matrix = np.random.default_rng(0).standard_normal((50_000, 6)) * np.logspace(0, -10, 6)
    values, _ = factors.right_singular(SELF, matrix)
    np.testing.assert_allclose(values, np.linalg.svd(matrix, compute_uv=False), rtol=1e-5)


@given(seeds, ranks)
def test_cur_recovers_a_matrix_of_its_rank(seed, rank):
    random = np.random.default_rng(seed)
    basis = orthonormal(seed, 50, 12)
    coefficients = random.standard_normal((12, rank)) @ random.standard_normal((rank, 30))
    points = selection.qdeim(SELF, basis, np.arange(50))
    found = stable_cur(coefficients[:, : rank + 2], basis[points], (basis @ coefficients)[points])
    np.testing.assert_allclose(found, coefficients, atol=1e-9)


class CubicRows:
    """The rows of a matrix ODE's stage, u + k u^3 = z, with u and z in a basis."""

    block = 64

    def __init__(self, basis, rates):
        self.basis, self.rates = basis, rates

    def residual(self, stage, samples, past):
        return lambda a: self.basis @ (a - past) + self.rates[samples] * (self.basis @ a) ** 3

    def linearise(self, stage, samples, past, at, change, tests):
        slopes = np.nan_to_num(1 + 3 * self.rates[samples] * (self.basis @ at) ** 2)
        inverses = np.linalg.pinv(slopes.T[:, :, None] * self.basis)
        return lambda residual: np.einsum("smp,ps->ms", inverses, residual)


def test_row_solve_falls_back_sample_by_sample():
    basis = orthonormal(0, 5, 5)
    rates = np.concatenate([np.full(30, 0.01), [3.0, 100.0, np.nan]])
    exact = np.random.default_rng(0).uniform(0.5, 1, (5, len(rates)))
    past = basis.T @ (exact + np.nan_to_num(rates) * exact**3)
    solver = RowSolver(CubicRows(basis, rates), basis, 1e-12)
    guess = basis.T @ (1.2 * exact)
    found, leftover = solver.solve(0, np.arange(len(rates)), past, guess, guess)
    assert np.flatnonzero(np.isnan(leftover)).tolist() == [32]
    np.testing.assert_allclose((basis @ found)[:, :32], exact[:, :32], atol=1e-11)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=5), st.integers(1, 9), st.integers(1, 8))
def test_portions_give_each_item_to_one_rank_in_even_whole_units(counts, size, unit):
    shares = [
        layout.portions(SimpleNamespace(rank=rank, size=size), counts, unit) for rank in range(size)
    ]
    for count, parts in zip(counts, zip(*shares, strict=True), strict=True):
        assert [item for part in parts for item in range(count)[part]] == list(range(count))
        assert all(part.start % unit == 0 for part in parts if part.stop > part.start)
    units = [sum(math.ceil((part.stop - part.start) / unit) for part in own) for own in shares]
    assert max(units) - min(units) <= 1
