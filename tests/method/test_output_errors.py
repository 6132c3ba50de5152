"""Outputs are within `output_tol` at every step, or a warning names them."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import slab
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb

pytestmark = pytest.mark.usefixtures("weighing")
COUNT = 1500
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))]


def wall(seed, **inputs):
    """One side is raised by about 20."""
    random = np.random.default_rng(seed)
    own = {"k": random.lognormal(-4.3, 0.4, COUNT), "left": random.normal(20, 2, COUNT)}
    return slab.table(COUNT, slope=random.uniform(0, 1, COUNT), **own | inputs)


def assert_within(solution, values, tol):
    for name, error in slab.errors(solution, values)[1].items():
        assert error < tol
        assert error / 10 - 1e-3 * tol < solution.output_errors[name] < tol


@pytest.mark.parametrize("seed", SEEDS)
def test_the_flux_behind_a_barrier(seed):
    random = np.random.default_rng(seed)
    values = wall(seed, k=random.lognormal(0, 0.5, COUNT), coat=random.lognormal(-16, 0.5, COUNT))
    solution = slab.solve(values, 1e18, 1, outputs=slab.OUTPUTS, seed=seed)
    assert_within(solution, values, 1e-4)
    assert solution.column_solves < 100
    flux = solution.final.functional(slab.OUTPUTS["flux"], slab.u)
    np.testing.assert_allclose(flux, solution.outputs["flux"][-1], rtol=1e-8)


@pytest.mark.parametrize("steps", [20, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("offset", [0, 300])
@pytest.mark.parametrize("seed", SEEDS)
def test_outputs_that_a_front_has_hardly_reached(seed, offset, steps):
    values = wall(seed, offset=offset)
    solution = slab.solve(values, 1, steps, tol=1e-3, outputs=slab.OUTPUTS, seed=seed)
    assert_within(solution, values, 1e-3)
    far = slab.exact(values, solution.step_times)[1]["far"][-1]
    assert solution.outputs["far"][-1].std() == pytest.approx(far.std(), rel=0.1)
    assert solution.column_solves < 0.15 * COUNT * steps


def test_output_tol_sets_their_tolerance_alone():
    values, outputs = wall(0, k=np.linspace(0.1, 0.5, COUNT)), {"flux": slab.OUTPUTS["flux"]}
    loose, tight = (
        slab.solve(values, 1, 20, tol=1e-2, output_tol=tol, outputs=outputs) for tol in (0.1, 1e-6)
    )
    assert_within(tight, values, 1e-6)
    assert loose.column_solves < tight.column_solves
    with pytest.raises(ValueError, match="output_tol is a relative error"):
        slab.solve(values, 1, 20, output_tol=2.0)


def test_an_output_that_is_zero_costs_nothing():
    values = wall(0, k=np.linspace(0.1, 0.5, COUNT))
    x, u = slab.x, slab.u
    outputs = {"end": 1.0, "balance": u.dx(0) * ufl.dx - (2 * x - 1) * u * ufl.ds}
    plain, solution = (slab.solve(values, 1, 20, outputs=own) for own in (None, outputs))
    assert max(solution.output_errors.values()) < 1e-10
    assert solution.column_solves == plain.column_solves


@pytest.mark.parametrize("origin", [0.0, 5e3])
def test_points_on_a_wall_where_the_unknown_is_zero(origin):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 7, 6)
    V = fem.functionspace(msh, ("Lagrange", 2))
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    skew = np.array([[0.9, 0.3], [-0.2, 1.1]])
    msh.geometry.x[:, :2] = origin + msh.geometry.x[:, :2] @ skew
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    F = ((tdb.Dt(u) - 1) * v + k * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = tdb.RandomProblem(
        F, u, samples={k: np.linspace(0.01, 1, 200)}, initial=0.0,
        bcs=[fem.dirichletbc(0.0, walls, V)],
    )  # fmt: skip
    places = {"wall": [[0, 0.13], [0, 0.5], [0, 0.77]], "near": [[1e-7, 0.3], [2e-7, 0.3]]}
    outputs = {name: origin + np.array(x) @ skew for name, x in places.items()}
    solution = tdb.solve(problem, (0, 1), 0.25, outputs=outputs)
    assert not solution.outputs["wall"].any()
    assert solution.output_errors["wall"] < 1e-10
    near = solution.outputs["near"][-1]
    np.testing.assert_allclose(near[:, 1] / near[:, 0], 2, rtol=1e-3)


@pytest.mark.slow
def test_a_warning_names_the_output_and_its_advice_works():
    values, outputs = wall(0, k=np.linspace(0.002, 0.004, COUNT)), {"far": slab.OUTPUTS["far"]}
    options = {"outputs": outputs, "callback": lambda _: None}
    with pytest.warns(tdb.AccuracyWarning, match="output 'far'.* output_tol") as said:
        solution = slab.solve(values, 4, 100, tol=1e-2, **options)
    assert slab.errors(solution, values)[1]["far"] < 5 * solution.output_errors["far"]
    advised = float(re.search(r"Try tol=([^,]+),", str(said[-1].message))[1])
    assert_within(slab.solve(values, 4, 100, tol=advised, output_tol=1e-2, **options), values, 1e-2)
    assert_within(slab.solve(values, 4, 100, tol=1e-2, outputs=outputs), values, 1e-2)


def test_the_estimates_are_saved_and_exist_in_every_mode(tmp_path):
    values, outputs = wall(0, k=np.linspace(0.1, 0.5, COUNT)), {"flux": slab.OUTPUTS["flux"]}
    solution = slab.solve(values, 1, 20, rank=6, outputs=outputs)
    error = slab.errors(solution, values)[1]["flux"]
    assert error / 5 < solution.output_errors["flux"] < 5 * error
    solution.save(tmp_path / "run.tdb")
    assert tdb.load(tmp_path / "run.tdb", slab.V).output_errors == solution.output_errors
    assert np.isnan(slab.solve(values, 1, 2, witnesses=0, outputs=outputs).output_errors["flux"])
    full = slab.solve(values, 1, 2, tdb.solve_full, samples=[0], outputs=outputs)
    assert full.output_errors == {"flux": 0.0}
