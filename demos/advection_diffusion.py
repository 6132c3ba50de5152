"""Convergence in rank and in time, after Naderi, Akhavan and Babaee (arXiv:2408.16591).

    u_t + u_x = 0.1 u_xx  on (0, 1),  u = 0 at both ends,
    u(x, 0) = x (1 - x) sum_i exp(-4 (x - c_i)^2) xi_i,

with 20 equidistant centres c_i and standard normal xi_i. The equation is linear, so a matrix
exponential integrates its finite differences exactly. What differs from that is the error of the
time scheme plus the error of the low rank. By t = 3 the solution has all but vanished, so a coarse
step leaves a large relative error.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
if args.quick:
    cells, end, ranks, step_counts = 50, 0.4, [1, 3], [4, 8]
    schemes = ["bdf2", "dirk2"]
else:
    cells, end, ranks, step_counts = 200, 3.0, [1, 2, 3, 4, 7], [15, 30, 60, 120]
    schemes = ["be", "am2", "bdf2", "bdf3", "bdf4", "dirk2", "dirk3", "dirk4"]

# The mesh is small, so under mpiexec each rank has a copy, and the samples are shared out.
world = MPI.COMM_WORLD
msh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]

# Linear elements with the trapezoidal rule are the paper's central finite differences.
dx = ufl.dx(scheme="vertex", degree=1)
alpha = 0.1
F = (tdb.Dt(u) + u.dx(0)) * v * dx + alpha * u.dx(0) * v.dx(0) * dx
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))

centres = np.linspace(0, 1, 20)
xi, heights = fem.Constant(msh, np.zeros(20)), np.random.default_rng(0).standard_normal((32, 20))
bumps = sum(ufl.exp(-4 * (x - centre) ** 2) * xi[i] for i, centre in enumerate(centres.tolist()))
problem = tdb.RandomProblem(
    F, u, samples={xi: heights}, initial=x * (1 - x) * bumps, bcs=[fem.dirichletbc(0.0, ends, V)]
)

# The reference is exp(t L) u(0), where L holds the differences at the inner grid points.
grid, h = np.linspace(0, 1, cells + 1, retstep=True)
left, middle, right = (np.eye(cells - 1, k=k) for k in (-1, 0, 1))
L = alpha * (left - 2 * middle + right) / h**2 - (right - left) / (2 * h)
exact = (grid * (1 - grid))[:, None] * np.exp(-4 * (grid[:, None] - centres) ** 2) @ heights.T
exact[1:-1] = scipy.linalg.expm(end * L) @ exact[1:-1]
order = np.argsort(V.tabulate_dof_coordinates()[:, 0])


def error(scheme, rank, steps):
    """Return the relative error at the last time. With a reference, no witnesses are needed."""
    solution = tdb.solve(
        problem, (0.0, end), end / steps, scheme=scheme, rank=rank, witnesses=0, comm=world,
        progress=False,
    )  # fmt: skip
    return np.linalg.norm(solution.final.to_dense()[order] - exact) / np.linalg.norm(exact)


# The error falls with the rank until that of the scheme is left, and with dt until that of the
# rank is left. As in the paper, the rank is varied for the DIRK schemes, whose errors are lowest.
# AM2 hardly damps the stiff modes, and shows its order only once the steps resolve them.
steps, rank, dts = step_counts[-2], ranks[-1], end / np.array(step_counts)
by_rank, by_dt = {}, {}
if world.rank == 0:
    print(f"Scheme  Error at rank {rank}, dt {dts[-1]:.3g}  Slope")
for scheme in schemes:
    by_dt[scheme] = errors = [error(scheme, rank, count) for count in step_counts]
    if scheme.startswith("dirk"):
        by_rank[scheme] = [*(error(scheme, r, steps) for r in ranks[:-1]), errors[-2]]
    if world.rank == 0:
        slope = np.log2(errors[-2] / errors[-1])
        print(f"{scheme:6}  {errors[-1]:26.1e}  {slope:5.1f}", flush=True)

if world.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
    for scheme in schemes:
        # The colour tells the order, and the line the family.
        style = {"be": "v-.", "am": "^:", "bd": "s--", "di": "o-"}[scheme[:2]]
        look = {"color": "C7" if scheme == "be" else f"C{int(scheme[-1]) - 2}", "ms": 4}
        if scheme in by_rank:
            left.semilogy(ranks, by_rank[scheme], style, **look)
        right.loglog(dts, by_dt[scheme], style, label=scheme.upper(), **look)
    left.set(xlabel="Rank", ylabel=f"Relative error at t = {end:g}", xticks=ranks)
    left.set_title(f"Against rank, at dt = {end / steps:.3g}")
    right.set(xlabel="dt", title=f"Against dt, at rank {rank}")
    right.set_xticks(dts, [f"{dt:.3g}" for dt in dts])
    right.set_xticks([], minor=True)
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "advection_diffusion.png", dpi=120)
    print(f"Saved {args.output / 'advection_diffusion.png'}")
