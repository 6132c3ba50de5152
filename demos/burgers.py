"""Burgers' equation with random initial data, after Naderi, Akhavan and Babaee (arXiv:2408.16591).

    u_t + u u_x = nu u_xx  on (0, 1),  u = 0 at both ends,
    u(x, 0) = sin(2 pi x) (0.5 (exp(cos(2 pi x)) - 1.5) + sigma sum_i sqrt(lambda_i) psi_i(x) xi_i),

where (lambda_i, psi_i) are the leading eigenpairs of a squared-exponential covariance, and the xi_i
are standard normal.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
cells, samples, end = (127, 200, 0.1) if args.quick else (2047, 4096, 1.0)

# The mesh is small, so under mpiexec each rank has a copy, and the samples are shared out.
world = MPI.COMM_WORLD
msh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]

# Linear elements with the trapezoidal rule are the paper's central finite differences.
dx = ufl.dx(scheme="vertex", degree=1)
nu = 0.01
F = (tdb.Dt(u) + u * u.dx(0)) * v * dx + nu * u.dx(0) * v.dx(0) * dx
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))

# The noise has ten times the paper's amplitude, so that the spread shows in a picture.
grid = np.linspace(0, 1, 257)
eigenvalues, vectors = np.linalg.eigh(5 * np.exp(-((grid[:, None] - grid) ** 2) / 0.72) / len(grid))
xi, noise = fem.Constant(msh, np.zeros(4)), 0
for i in range(4):
    mode, values = fem.Function(V), np.sqrt(eigenvalues[-1 - i] * len(grid)) * vectors[:, -1 - i]
    mode.interpolate(lambda x, values=values: np.interp(x[0], grid, values))
    noise += 0.01 * mode * xi[i]

problem = tdb.RandomProblem(
    F,
    u,
    samples={xi: np.random.default_rng(0).standard_normal((samples, 4))},
    initial=ufl.sin(2 * np.pi * x) * (0.5 * (ufl.exp(ufl.cos(2 * np.pi * x)) - 1.5) + noise),
    bcs=[fem.dirichletbc(0.0, ends, V)],
)

# One short step compiles the form, so that neither timing below includes the compiler.
tdb.solve(problem, (0.0, 0.01), 0.01, comm=world)

start = time.perf_counter()
solution = tdb.solve(problem, (0.0, end), 0.01, tol=1e-4, comm=world, progress=True)
low_rank_time = time.perf_counter() - start

# The check: the same scheme, in full, on a few samples.
checked = 16
start = time.perf_counter()
full = tdb.solve_full(problem, (0.0, end), 0.01, samples=range(checked), comm=world)
full_time = (time.perf_counter() - start) * samples / checked
exact = full.final.to_dense()
found = np.column_stack([solution.final.sample(i).x.array for i in range(checked)])
error = np.linalg.norm(found - exact) / np.linalg.norm(exact)

if world.rank == 0:
    print(solution)
    print(f"Error against {checked} full solves: {error:.1e}")
    print(
        f"{low_rank_time:.1f} s, where solving all {samples} in full would take {full_time:.0f} s"
    )
    print(f"Speed-up: {full_time / low_rank_time:.0f}x")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    order = np.argsort(V.tabulate_dof_coordinates()[:, 0])
    points = V.tabulate_dof_coordinates()[order, 0]
    for state in solution.states:
        mean, std = state.mean().x.array[order], state.std().x.array[order]
        left.plot(points, mean, label=f"t = {state.t:g}")
        left.fill_between(points, mean - 2 * std, mean + 2 * std, alpha=0.3)
        middle.plot(points, std)
    left.set(xlabel="x", title=f"Mean of {samples:,} samples, with two deviations")
    left.legend()
    middle.set(xlabel="x", title="Standard deviation")
    for k in range(max(record.rank for record in solution.history)):
        records = [record for record in solution.history if record.rank > k]
        right.semilogy([r.t for r in records], [r.singular_values[k] for r in records], ".", ms=3)
    right.set(xlabel="t", title="Singular values")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "burgers.png", dpi=120)
    print(f"Saved {args.output / 'burgers.png'}")
