"""Expansions against closed forms and dense algebra, and solves with them against plain DOLFINx."""

import dataclasses
import re
import tracemalloc
from pathlib import Path

from mpi4py import MPI

import launcher
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.kernels.jit import compile_form

ROUGH, SMOOTH = tdb.Covariance.exponential(0.5), tdb.Covariance.squared_exponential(0.4)


def line(cells, element=("Lagrange", 1), grading=1):
    msh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    msh.geometry.x[:] = np.abs(msh.geometry.x) ** grading
    return fem.functionspace(msh, element)


def square(cells, grading=1):
    msh = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    msh.geometry.x[:] = np.abs(msh.geometry.x) ** grading
    return fem.functionspace(msh, ("Lagrange", 1))


def mass(V):
    form = compile_form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    return fem.assemble_matrix(form).to_scipy().copy()


def arrays(expansion):
    return np.column_stack([mode.x.array for mode in expansion.modes])


def dense(V, covariance):
    x = V.tabulate_dof_coordinates().T
    return covariance(x[:, :, None], x[:, None, :])


def exponential_pairs(count, rate=2.0):
    """The eigenvalues and frequencies of exp(-rate |x - y|) on [0, 1]."""

    def condition(w):
        return (w * w - rate**2) * np.sin(w) - 2 * rate * w * np.cos(w)

    edges = np.pi * np.arange(count + 1) + 1e-9
    w = np.array([scipy.optimize.brentq(condition, *edges[k : k + 2]) for k in range(count)])
    return 2 * rate / (w * w + rate**2), w


@pytest.mark.parametrize(
    ("element", "cells", "grading"),
    [(("Lagrange", 1), 400, 1), (("Lagrange", 1), 900, 3), (("Lagrange", 2), 450, 2),
     (("DG", 0), 900, 2)],
)  # fmt: skip
def test_the_closed_form_for_the_exponential_kernel(element, cells, grading):
    V = line(cells, element, grading)
    expansion, (values, w) = tdb.karhunen_loeve(V, ROUGH, modes=6), exponential_pairs(6)
    np.testing.assert_allclose(expansion.eigenvalues, values, rtol=1e-3)
    modes, M, x = arrays(expansion), mass(V), V.tabulate_dof_coordinates()[:, :1]
    np.testing.assert_allclose(modes.T @ (M @ modes), np.eye(6), atol=1e-11)
    exact = w * np.cos(w * x) + 2 * np.sin(w * x)
    exact /= np.sqrt(np.diag(exact.T @ (M @ exact)))
    np.testing.assert_allclose(modes * np.sign(modes[x.argmin()]), exact, atol=2e-3)


def test_the_authors_eigenvalues(shared_data):
    covariance = tdb.Covariance.squared_exponential(0.6, std=np.sqrt(5))
    published = np.load(shared_data / "burgers" / "lambda.npy").ravel()
    values = tdb.karhunen_loeve(line(511), covariance, modes=4).eigenvalues
    np.testing.assert_allclose(values, published, rtol=2e-4)


@pytest.mark.parametrize("covariance", [SMOOTH, tdb.Covariance.matern([0.1, 0.3], nu=1)])
def test_the_iteration_equals_a_dense_solve(covariance):
    V = square(29, grading=2)
    M = mass(V).toarray()
    exact = scipy.linalg.eigvalsh(M @ dense(V, covariance) @ M, M)[::-1]
    expansion = tdb.karhunen_loeve(V, covariance, variance=0.8)
    count = np.searchsorted(np.cumsum(exact), 0.8 * exact.sum()) + 1
    np.testing.assert_allclose(expansion.eigenvalues, exact[:count], rtol=1e-8)
    assert expansion.variance_share == pytest.approx(exact[:count].sum() / exact.sum())


def test_all_modes_give_back_the_covariance():
    V = line(20, grading=2)
    for covariance in (ROUGH, SMOOTH):
        modes = record_of(tdb.karhunen_loeve(V, covariance, modes=21).field(np.eye(21))).modes
        np.testing.assert_allclose(modes @ modes.T, dense(V, covariance), atol=1e-11)


def bumps(x, y):
    """Compactly supported, and with a variance that varies in space and is tiny."""
    r = np.minimum(np.linalg.norm(x - y, axis=0) / 0.4, 1)
    return 1e-44 * np.exp(-5 * (x[0] + y[0])) * (1 - r) ** 2


@pytest.mark.parametrize(("covariance", "modes"), [(SMOOTH, 20), (bumps, 4)])
def test_compression_keeps_the_residual(covariance, modes):
    V = square(71, grading=1.5)
    expansion, M = tdb.karhunen_loeve(V, covariance, modes=modes), mass(V)
    vectors, x = arrays(expansion), V.tabulate_dof_coordinates().T
    weighted, rows = M @ vectors, np.array_split(x, 200, axis=1)
    images = np.vstack([covariance(part[:, :, None], x[:, None, :]) @ weighted for part in rows])
    residuals = images / expansion.eigenvalues - vectors
    assert np.sqrt(np.diag(residuals.T @ (M @ residuals))).max() < 1e-4
    np.testing.assert_allclose(vectors.T @ weighted, np.eye(modes), atol=1e-11)


def test_a_product_of_rough_kernels_compresses_too():
    evaluated = []

    def product(x, y):
        values = ROUGH(x[:1], y[:1]) * ROUGH(x[1:2], y[1:2])
        evaluated.append(values.size)
        return values

    values = tdb.karhunen_loeve(square(90), product, modes=3).eigenvalues
    first, second = exponential_pairs(2)[0]
    np.testing.assert_allclose(values, [first**2, first * second, first * second], rtol=2e-3)
    assert sum(evaluated) < 91**4  # Less than one uncompressed product.


def test_memory_is_far_below_the_dense_matrix():
    V = line(16_000)
    tracemalloc.start()
    values = tdb.karhunen_loeve(V, ROUGH, modes=4).eigenvalues
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(values, exponential_pairs(4)[0], rtol=1e-6)
    assert peak < 0.05 * 8 * 16_000**2


@pytest.mark.parametrize("cells", [60, 900])
def test_repeated_eigenvalues_and_a_finite_rank(cells):
    def waves(x, y):
        return np.cos(2 * np.pi * (x[0] - y[0]))

    V = line(cells, ("DG", 0))
    expansion = tdb.karhunen_loeve(V, waves, modes=4)
    np.testing.assert_allclose(expansion.eigenvalues, [0.5, 0.5, 0, 0], atol=1e-12)
    first = tdb.karhunen_loeve(V, waves, modes=1)
    np.testing.assert_allclose(arrays(first), arrays(expansion)[:, :1], atol=1e-8)
    assert len(tdb.karhunen_loeve(V, waves, variance=1 - 1e-15).modes) == 2


def test_signs_do_not_change_with_the_mesh():
    coarse, fine = (tdb.karhunen_loeve(line(n), ROUGH, modes=8) for n in (100, 1000))
    nodes = [e.modes[0].function_space.tabulate_dof_coordinates()[:, 0] for e in (coarse, fine)]
    ends = [arrays(e)[x.argmin()] for e, x in zip((coarse, fine), nodes, strict=True)]
    np.testing.assert_allclose(*ends, atol=0.02)
    assert arrays(fine)[:, 0].min() > 0


@pytest.mark.parametrize("nu", [0.2, 0.5, 1, 1.5, 2.5, 7.3, 30])
def test_the_matern_kernel(nu):
    x = np.random.default_rng(0).random((3, 200)) * np.geomspace(1e-4, 10, 200)
    z = np.sqrt(2 * nu) * np.linalg.norm(x.T / [0.5, 2, np.inf], axis=1)
    exact = 9 * 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    covariance = tdb.Covariance.matern([0.5, 2, np.inf], nu=nu, std=3)
    np.testing.assert_allclose(covariance(x, np.zeros((3, 1))), exact, atol=1e-10)
    np.testing.assert_array_equal(covariance(x, x), 9)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (lambda x, y: np.exp(y[0] - x[0]), "not symmetric"),
        (lambda x, y: 1.0 * (abs(x[0] - y[0]) < 0.3), "not positive semi-definite"),
        (lambda x, y: -ROUGH(x, y), "not positive semi-definite"),
        (lambda x, y: np.exp(-abs(x - y)), "must return real numbers of shape"),
        (lambda x, y: np.exp(-np.linalg.norm(x - y)), "must return real numbers of shape"),
        (lambda x, y: np.where(x[0] == y[0], np.nan, 1), "finite everywhere"),
        (lambda x, y: 0 * x[0] * y[0], "is zero"),
        (tdb.Covariance.exponential([0.3]), "a length for each axis"),
    ],
)
def test_bad_covariances(covariance, message):
    with pytest.raises(ValueError, match=message):
        tdb.karhunen_loeve(square(30), covariance, modes=3)


def test_bad_requests():
    V = square(3)
    vector = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    for space, options, message in [
        (V, {}, "either modes="),
        (V, {"modes": 2, "variance": 0.5}, "either modes="),
        (V, {"modes": 17}, "from 1 to 16"),
        (V, {"modes": 0.9}, "must be an integer"),
        (V, {"variance": 95}, "between 0 and 1"),
        (vector, {"modes": 2}, "scalar space"),
        (vector.sub(0), {"modes": 2}, "collapse"),
        (fem.functionspace(V.mesh, ("RT", 1)), {"modes": 2}, "scalar space"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tdb.karhunen_loeve(space, ROUGH, **options)
    with pytest.raises(ValueError, match=r"must have \(s, 2\)"):
        tdb.karhunen_loeve(V, ROUGH, modes=2).field(np.ones((5, 3)))
    with pytest.raises(ValueError, match="NaN or infinity"):
        tdb.karhunen_loeve(V, ROUGH, modes=2).field(np.ones((5, 2)), mean=np.nan)
    with pytest.warns(tdb.AccuracyWarning, match="Refine the mesh"):
        tdb.karhunen_loeve(V, tdb.Covariance.exponential(0.05), variance=0.9)


@pytest.mark.mpi
def test_any_number_of_ranks():
    launcher.run(2, launcher.HERE / "mpi" / "expansion.py")  # It compares with a serial run.


def test_a_field_as_coefficient_and_as_initial_data():
    case = cases.heat(6, 24)
    V, u, v = case.V, case.u, ufl.TestFunction(case.V)
    expansion = tdb.karhunen_loeve(V, ROUGH, modes=3)
    scaled, x = arrays(expansion) * np.sqrt(expansion.eigenvalues), V.tabulate_dof_coordinates()
    first, second = np.random.default_rng(0).standard_normal((2, 24, 3))
    g = fem.Function(V)

    def form(rate):
        return (rate * v + ufl.exp(g) * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx(degree=2)

    case = dataclasses.replace(case, form=form, bcs=[], t_span=(0, 0.15))
    problem = dataclasses.replace(
        case,
        samples={g: expansion.field(first, mean=-2.0)},
        initial=expansion.field(second, mean=lambda x: x[0]),
    ).problem()
    solution = tdb.solve(problem, case.t_span, case.dt, tol=1e-5)
    exact = []
    for a, b in zip(first, second, strict=True):
        g.x.array[:] = scaled @ a - 2
        initial = (x[:, 0] + scaled @ b)[:, None]
        exact.append(plain_loop(dataclasses.replace(case, samples={}, initial=initial)))
    assert relative_errors(V, solution.final.to_dense(), np.hstack(exact)).max() < 1e-5


def test_the_manual_and_its_sparse_grid(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text()
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert names["weights"].min() < 0
    # At t = 1, u = exp(-a) with a normal, of mean 1 and variance 0.05: u is lognormal.
    mean = np.exp(-1 + 0.05 / 2)
    np.testing.assert_allclose(names["decayed"].mean().x.array, mean, rtol=1e-6)
    variance = names["decayed"].variance().x.array
    np.testing.assert_allclose(variance, mean**2 * np.expm1(0.05), rtol=1e-4)
