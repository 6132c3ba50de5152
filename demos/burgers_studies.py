"""The studies of Burgers' equation by Naderi, Akhavan and Babaee (arXiv:2408.16591).

    u_t + u u_x = nu u_xx  on (0, 1),  u = 0 at both ends,

with the random initial data of burgers.py, at the paper's amplitude. The paper's own algorithm and
rank rule are compared with full solves of all 32 samples: singular values, rank and error for three
rank bands, and the convergence of Newton's method at the chosen rows.
"""

import argparse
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
cells, count, end = (63, 16, 0.13) if args.quick else (511, 32, 1.0)
schemes = ["bdf4", "dirk4"] if args.quick else ["am2", "bdf4", "dirk4"]

# The mesh is small, so under mpiexec each rank has a copy, and the samples are shared out.
world = MPI.COMM_WORLD
msh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]

# Linear elements with the trapezoidal rule are the paper's central finite differences.
dx = ufl.dx(scheme="vertex", degree=1)
nu, dt = 0.01, 0.01
F = (tdb.Dt(u) + u * u.dx(0)) * v * dx + nu * u.dx(0) * v.dx(0) * dx
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [fem.dirichletbc(0.0, ends, V)]

# The noise: four eigenfunctions of the covariance 5 exp(-(x - y)^2 / (2 * 0.6^2)).
grid = np.linspace(0, 1, cells + 1)
eigenvalues, vectors = np.linalg.eigh(5 * np.exp(-((grid[:, None] - grid) ** 2) / 0.72) / len(grid))
xi, noise = fem.Constant(msh, np.zeros(4)), 0
for i in range(4):
    mode, values = fem.Function(V), np.sqrt(eigenvalues[-1 - i] * len(grid)) * vectors[:, -1 - i]
    mode.interpolate(lambda x, values=values: np.interp(x[0], grid, values))
    noise += 0.001 * mode * xi[i]
samples = {xi: np.random.default_rng(0).standard_normal((count, 4))}
initial = ufl.sin(2 * np.pi * x) * (0.5 * (ufl.exp(ufl.cos(2 * np.pi * x)) - 1.5) + noise)
problem = tdb.RandomProblem(F, u, samples=samples, initial=initial, bcs=bcs)

# The paper's rule adds only one mode in a step, so it would lag behind the first steps' growth of
# the rank. As in the paper, full solves lead up to t = 0.1, and the studies start from that state.
options = {"save_every": 1, "comm": world}
start = tdb.solve_full(problem, (0.0, 0.1), dt, scheme="dirk4", **options).final
problem = tdb.RandomProblem(F, u, samples={}, initial=start, bcs=bcs)
full = tdb.solve_full(problem, (0.1, end), dt, scheme="dirk4", **options)

# The rank moves so that the last singular value, relative to the norm of all, stays in a band.
# Where the band lies between two singular values, the rank goes to and fro.
options |= {"algorithm": "published", "witnesses": 0}
solutions, errors = {}, {}
for lower in (1e-6, 1e-8, 1e-10):
    band = tdb.RankBand(lower, 10 * lower)
    solutions[lower] = tdb.solve(problem, (0.1, end), dt, scheme="dirk4", rank=band, **options)
    errors[lower] = [
        np.linalg.norm(state.to_dense() - exact.to_dense()) / np.linalg.norm(exact.to_dense())
        for state, exact in zip(solutions[lower].states, full.states, strict=True)
    ]

# Without oversampling there are as many rows as unknowns, so Newton's method can drive their
# residual to zero. This is the fifth step's, by when BDF4 has left its start behind.
residuals = {}
for scheme in schemes:
    span = (0.1, 0.1 + 5 * dt)
    solution = tdb.solve(problem, span, dt, scheme=scheme, rank=12, oversampling=0, **options)
    residuals[scheme] = solution.history[-1].row_residuals

if world.rank == 0:
    for lower, solution in solutions.items():
        highest = max(record.rank for record in solution.history)
        print(f"Band from {lower:.0e}: rank up to {highest}, error up to {max(errors[lower]):.1e}")
    for scheme, values in residuals.items():
        print(f"Residual at the rows, {scheme}:", ", ".join(f"{value:.1e}" for value in values))

    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    (spectrum, newton), (rank, error) = axes
    states = solutions[1e-8].states
    shown = max(state.rank for state in states)
    lines = spectrum.semilogy(
        full.times, [state.singular_values[:shown] for state in full.states], color="0.6", lw=1
    )
    for state in states[::3]:
        dots = spectrum.plot([state.t] * state.rank, state.singular_values, "C1.", ms=4)
    spectrum.legend(
        [lines[0], dots[0]], ["Full solves", "Band from 1e-08"], ncols=2, loc="upper right"
    )
    spectrum.set(xlabel="t", title="Singular values", ylim=(None, 3e3))

    for (scheme, values), marker in zip(residuals.items(), "os^", strict=False):
        newton.semilogy(values, marker=marker, fillstyle="none", label=scheme.upper())
    newton.set(xlabel="Newton iteration", title="Residual at the rows, without oversampling")
    newton.set_xticks(range(max(map(len, residuals.values()))))
    newton.legend()

    for k, (lower, solution) in enumerate(solutions.items()):
        times = solution.times[1:]
        rank.plot(times, [record.rank for record in solution.history], f"C{k}", lw=1)
        rank.plot(times, [record.basis_size for record in solution.history], f"C{k}.", ms=4)
        error.semilogy(solution.times, errors[lower], label=f"Band from {lower:.0e}")
    rank.set(xlabel="t", title="Rank (lines) and size of the rows' basis (dots)")
    rank.set_ylim(bottom=0)
    error.set(xlabel="t", title="Relative error against the full solves")
    error.set_ylim(bottom=1e-11)
    error.legend(loc="lower right")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "burgers_studies.png", dpi=120)
    print(f"Saved {args.output / 'burgers_studies.png'}")
