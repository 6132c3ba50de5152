"""A program written against release 0.1.0, with every public name and argument that it had.

Such programs must keep working, so add to this one and never adapt it. The samples solve
u' = k u'' from sin(pi x) or cos(pi x), whose decay is known. It writes to the folder it is given.
"""

import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_tdbcur as tdb

warnings.simplefilter("error", tdb.AccuracyWarning)
folder = Path(sys.argv[1])
COUNT, SPAN, DT = 40, (0.0, 0.2), 0.05

# Tables of samples.
K, WEIGHTS = np.linspace(0.1, 0.5, COUNT), np.linspace(1, 2, COUNT)
lines = [f"{k:.17g};{w:.17g}".replace(".", ",") for k, w in zip(K, WEIGHTS, strict=True)]
(table := folder / "samples.csv").write_text("\n".join(["k;weight", *lines]))
assert tdb.read_samples(table).shape == (COUNT, 2)
read = tdb.read_samples(path=table, columns=["weight", 0], decimal=",", delimiter=";", header=True)
assert_array_equal(read, np.column_stack([WEIGHTS, K]))

# The problem, with all its options.
comm = tdb.group_comm(comm=MPI.COMM_WORLD, groups=1)
msh = mesh.create_unit_interval(comm, 32)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
k, t, gain = (fem.Constant(msh, value) for value in (0.0, 0.0, 1.0))
left, right = (fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1))
nodes, updates = V.tabulate_dof_coordinates()[:, 0], []


def heat(w, factor=gain):
    return (tdb.Dt(expr=w) * v + factor * k * w.dx(0) * v.dx(0)) * ufl.dx


condition = tdb.DirichletBC(value=(gain - 1) * t, dofs=right, V=V)
assert (condition.value.ufl_shape, list(condition.dofs), condition.V) == ((), list(right), V)
problem = tdb.RandomProblem(
    F=heat(u),
    u=u,
    samples={k: K},
    initial=ufl.sin(np.pi * x),
    bcs=[fem.dirichletbc(0.0, left, V), condition],
    t=t,
    weights=WEIGHTS,
    update=updates.append,
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    J=heat(ufl.TrialFunction(V)),
)
DECAY = np.exp(-K * np.pi**2 * SPAN[1])
EXACT = np.outer(np.sin(np.pi * nodes), DECAY)


def assert_solved(solution, samples=slice(None), atol=3e-3):
    assert isinstance(solution, tdb.Solution)
    assert_allclose(solution.final.to_dense(), EXACT[:, samples], atol=atol)


# Solving.
seen = []
solution = tdb.solve(
    problem=problem, t_span=SPAN, dt=DT, scheme="dirk2", tol=1e-6, rank=None, max_rank=20,
    witnesses=3, screen=10, seed=1, algorithm="default", oversampling=5, save_every=2,
    callback=seen.append, comm=MPI.COMM_WORLD, checkpoint=folder / "run.tdb", checkpoint_every=2,
    progress=False,
)  # fmt: skip
assert_solved(solution)
assert_allclose([state.t for state in seen], [0.05, 0.1, 0.15, 0.2])
assert_allclose(max(updates), SPAN[1])

for scheme in ("am2", "bdf2", "bdf3", "bdf4", "dirk3", "dirk4"):
    assert_solved(tdb.solve(problem, SPAN, DT, scheme=scheme), atol=1e-2)
euler = tdb.solve(problem, SPAN, DT, scheme="be")
assert_solved(euler, atol=5e-2)
A, b, c = np.ones((1, 1)), np.ones(1), np.ones(1)
for tableau in ((A, b), (A, b, c), SimpleNamespace(A=A, b=b, c=c)):
    same = tdb.solve(problem, SPAN, DT, scheme=tableau)
    assert_allclose(same.final.to_dense(), euler.final.to_dense(), atol=1e-3)

band = tdb.RankBand(lower=1e-12, upper=1e-8)
assert (band.lower, band.upper) == (1e-12, 1e-8)
assert_solved(tdb.solve(problem, SPAN, DT, rank=band))
published = tdb.solve(problem, SPAN, DT, rank=1, algorithm="published", witnesses=0)
assert published.final.rank == 1
assert np.isnan(published.error_estimate)

seen = []
full = tdb.solve_full(
    problem=problem, t_span=SPAN, dt=DT, scheme="dirk2", samples=[7, 3], newton_tol=1e-10,
    save_every=1, callback=seen.append, comm=MPI.COMM_WORLD, progress=False,
)  # fmt: skip
assert_solved(full, [7, 3])
assert (len(seen), len(full.states), full.error_estimate) == (4, 5, 0)

stepper = tdb.Stepper(
    problem=problem, t_span=SPAN, dt=0.06, scheme="dirk2", tol=1e-6, rank=None, max_rank=20,
    witnesses=3, screen=10, seed=1, algorithm="default", oversampling=5, save_every=1,
    comm=MPI.COMM_WORLD,
)  # fmt: skip
assert (stepper.t, stepper.steps, stepper.done) == (0, 4, False)
assert_allclose(stepper.dt, DT)
while not stepper.done:
    assert stepper.advance().t == stepper.state.t == stepper.t
assert_solved(stepper.solution)

# A solution, and its records.
assert_allclose(solution.times, [0, 0.1, 0.2])
assert [state.t for state in solution.states] == list(solution.times)
assert 0 <= solution.error_estimate < 1e-6
assert solution.column_solves >= sum(record.columns for record in solution.history) > 0
assert set(published.chosen_dofs) <= set(range(len(nodes)))
record = published.history[-1]
assert (record.t, record.rank, len(record.error_estimate)) == (published.final.t, 1, 1)
assert len(record.singular_values) >= 1
assert record.rows == len(published.chosen_dofs) >= record.basis_size >= 1
assert min(record.columns, record.passes, record.column_iterations, record.row_iterations) > 0
assert np.isfinite(record.row_residuals).all()
assert sum(record.seconds.values()) > 0
rebuilt = tdb.Solution(
    states=solution.states, history=solution.history, column_solves=solution.column_solves,
    chosen_dofs=solution.chosen_dofs, comm=comm,
)  # fmt: skip
assert_solved(rebuilt)

# A state, and its statistics.
state, out = solution.final, fem.Function(V)
dense, share = state.to_dense(), WEIGHTS / WEIGHTS.sum()
centred, middle = dense - (dense @ share)[:, None], np.abs(nodes - 0.5).argmin()
assert (state.num_samples, state.function_space) == (COUNT, V)
assert state.rank == len(state.singular_values)
assert_allclose(state.singular_values[0], np.linalg.norm(dense, 2))
assert_allclose(np.linalg.norm(state.mode(k=0, out=out).x.array @ dense), state.singular_values[0])
for method, arguments, expected in [
    (state.sample, {"i": 3}, dense[:, 3]),
    (state.mean, {}, dense @ share),
    (state.variance, {}, centred**2 @ share),
    (state.std, {}, np.sqrt(centred**2 @ share)),
    (state.covariance, {"point": [0.5], "component": 0}, centred @ (share * centred[middle])),
    (state.quantile, {"q": 1.0}, dense.max(axis=1)),
    (state.exceedance, {"threshold": 0.5}, (dense > 0.5) @ share),
]:
    assert method(**arguments, out=out) is out
    assert_allclose(out.x.array, expected, atol=1e-10)
    assert_allclose(method(**arguments).x.array, expected, atol=1e-10)
assert_allclose(state.at(points=[0.25, 0.5])[:, 1], dense[middle])
by_cell = state.interpolate(W=fem.functionspace(msh, ("DG", 0)))
integrals = by_cell.to_dense().mean(axis=0)
assert_allclose(state.functional(k * u * ufl.dx, u), K * integrals)

# Files.
solution.save(path=folder / "results.tdb")
assert_solved(tdb.load(folder / "run.tdb", V))
solution.save(folder / "run.tdb", overwrite=True)
loaded = tdb.load(path=folder / "results.tdb", V=V)
assert_allclose(loaded.final.to_dense(), dense, atol=1e-14)
k.value = 2.0
found = loaded.final.functional(form=k * u * ufl.dx, u=u, problem=problem, fixed=[k])
assert_allclose(found, 2 * integrals)
solution.write(path=folder / "series.pvd", modes=1, samples=[0, 5])
assert "DataSet" in (folder / "series.pvd").read_text()

# Random fields, as initial data.
ends = np.array([[0.0, 0.5], [0.0, 0.0], [0.0, 0.0]])
for covariance, correlation in [
    (tdb.Covariance.exponential(length=0.5, std=2.0), np.exp(-1)),
    (tdb.Covariance.squared_exponential(length=[0.5], std=2.0), np.exp(-0.5)),
    (tdb.Covariance.matern(length=0.5, nu=1.5, std=2.0), (1 + 3**0.5) * np.exp(-(3**0.5))),
]:
    assert_allclose(covariance(ends, ends[:, :1]), [4, 4 * correlation])
assert tdb.karhunen_loeve(V, covariance, variance=0.9).variance_share >= 0.9
expansion = tdb.karhunen_loeve(V=V, covariance=covariance, modes=2, variance=None)
normal = np.random.default_rng(0).standard_normal((COUNT, 2))
scaled = normal * np.sqrt(expansion.eigenvalues)
expected = 1 + np.column_stack([mode.x.array for mode in expansion.modes]) @ scaled.T
for field in (
    expansion.field(coordinates=normal, mean=1.0),
    tdb.RandomField(modes=expansion.modes, coordinates=scaled, mean=lambda x: 1 + 0 * x[0]),
):
    started = tdb.RandomProblem(heat(u), u, samples={k: K}, initial=field)
    assert_allclose(tdb.solve_full(started, (0, DT), DT).states[0].to_dense(), expected, atol=1e-10)

# The warning, and the error.
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    tdb.solve(started, SPAN, DT, tol=1e-8, max_rank=1)
assert any(warning.category is tdb.AccuracyWarning for warning in caught)
assert issubclass(tdb.AccuracyWarning, UserWarning)

rooted = tdb.RandomProblem(heat(u, 1 / ufl.sqrt(k)), u, samples={k: [1.0, -1.0]}, initial=x)
try:
    tdb.solve_full(rooted, SPAN, DT, scheme="be")
    raise AssertionError("a negative number has no root")
except tdb.SampleError as error:
    assert isinstance(error, RuntimeError)
    assert (error.index, list(error.parameters), error.time) == (1, [-1.0], DT)
    assert error.solution.final.t == 0
assert tdb.SampleError(index=2, parameters=np.ones(1), time=0.5, cause="why").index == 2

# A vector that decays on a periodic square.
square = tdb.periodic_mesh(msh=mesh.create_unit_square(comm, 4, 4), axes=(0, 1))
W = fem.functionspace(square, ("Lagrange", 1, (2,)))
w, rate = fem.Function(W), fem.Constant(square, 0.0)
F = ufl.inner(tdb.Dt(w) + rate * w, ufl.TestFunction(W)) * ufl.dx
decay = tdb.RandomProblem(F, w, samples={rate: K}, initial=ufl.as_vector([1.0, 2.0]))
planar = tdb.solve(decay, SPAN, DT)
second = planar.final.sub(i=1)
assert_allclose(second.to_dense(), np.tile(2 * np.exp(-K * SPAN[1]), (16, 1)), rtol=1e-3)

# Plots.
for draw, arguments in [
    (tdb.plot.singular_values, {"solution": solution}),
    (tdb.plot.rank, {"solution": solution, "color": "k"}),
    (tdb.plot.error, {"solution": solution, "color": "k"}),
    (tdb.plot.band, {"state": state, "deviations": 1.0, "label": "mean"}),
    (tdb.plot.band, {"state": state, "quantiles": (0.1, 0.9)}),
    (tdb.plot.field, {"function": second.mean(), "colorbar": False, "cmap": "gray"}),
    (tdb.plot.chosen_dofs, {"solution": planar, "color": "k"}),
]:
    figure, ax = plt.subplots()
    assert draw(**arguments, ax=ax) is ax
    assert ax.has_data()
    plt.close(figure)

print("The released interface works.")
