"""Nonlinear heat conduction in a block under a laser, for 10,000 samples.

    T_t = div(k (1 + T / 2) grad T)   in the block,
    T = 0                             on its base,
    heat flux in = laser - T^4 / 10   on its top, and no flux elsewhere,

in scaled units. The laser is ramped up on one spot of the top. Its power and width are random, and
so is the conductivity k. How hot does the top get?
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
n, samples, end = (3, 100, 0.2) if args.quick else (12, 10_000, 1.0)

# The spot lies on y = 0, a plane of symmetry, so half the block is enough. Under mpiexec the
# mesh is distributed, as usual in DOLFINx.
world = MPI.COMM_WORLD
size, cells = np.array([1.0, 0.5, 0.5]), np.array([2 * n, n, n])
msh = mesh.create_box(world, [np.zeros(3), size], cells.tolist())
V = fem.functionspace(msh, ("Lagrange", 1))
T, v, (x, y, z) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

top = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], size[2]))
tags = mesh.meshtags(msh, 2, np.sort(top), 1)
dx, ds = ufl.dx(degree=2), ufl.ds(1, subdomain_data=tags, degree=2)
base = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], 0))

t, xi = fem.Constant(msh, 0.0), fem.Constant(msh, np.zeros(3))
k, power, width = 0.1 * (1 + 0.1 * xi[0]), 0.04 * (1 + 0.2 * xi[1]), 0.2 * (1 + 0.1 * xi[2])
laser = ufl.tanh(3 * t) * power / width**2 * ufl.exp(-((x - 0.5) ** 2 + y**2) / width**2)
F = tdb.Dt(T) * v * dx + k * (1 + T / 2) * ufl.dot(ufl.grad(T), ufl.grad(v)) * dx
F += (T**4 / 10 - laser) * v * ds

problem = tdb.RandomProblem(
    F,
    T,
    t=t,
    samples={xi: np.random.default_rng(0).uniform(-1, 1, (samples, 3))},
    initial=0.0,
    bcs=[fem.dirichletbc(0.0, base, V)],
    petsc_options={"ksp_type": "gmres", "pc_type": "bjacobi"},
)
solution = tdb.solve(problem, (0.0, end), 0.1, scheme="bdf2", tol=1e-3, progress=True)

# A probe gives every sample's value at a point. It is collective, and all ranks get the result.
final = solution.final
peaks = final.at((0.5, 0.0, size[2]))

# The DOFs form a grid. Each rank fills in those that it owns, and the sum is the whole.
owned = V.dofmap.index_map.size_local
index = tuple(np.rint(V.tabulate_dof_coordinates()[:owned] * cells / size).astype(int).T)
grids = np.zeros((2, *(cells + 1)))
for grid, field in zip(grids, (final.mean(), final.std()), strict=True):
    grid[index] = field.x.array[:owned]
world.Allreduce(MPI.IN_PLACE, grids)

if world.rank == 0:
    print(solution)
    low, high = np.quantile(peaks, [0.01, 0.99])
    print(f"Peak temperature: {peaks.mean():.3f} on average, {low:.3f} to {high:.3f} for 98%")

    figure = plt.figure(figsize=(13, 3.8), layout="constrained")
    X, Y, Z = np.meshgrid(*map(np.linspace, np.zeros(3), size, cells + 1), indexing="ij")
    titles = [f"Mean temperature at t = {end:g}", "Standard deviation"]
    for place, colours in enumerate(("inferno", "viridis")):
        axes = figure.add_subplot(1, 3, place + 1, projection="3d")
        grid, title = grids[place], titles[place]
        look = {"levels": np.linspace(grid.min(), grid.max(), 21), "cmap": colours}
        axes.contourf(X[:, :, -1], Y[:, :, -1], grid[:, :, -1], zdir="z", offset=size[2], **look)
        axes.contourf(X[:, 0], grid[:, 0], Z[:, 0], zdir="y", offset=0, **look)
        shown = axes.contourf(grid[-1], Y[-1], Z[-1], zdir="x", offset=size[0], **look)
        for edge in (np.s_[:, 0, -1], np.s_[-1, :, -1], np.s_[-1, 0, :]):
            axes.plot(X[edge], Y[edge], Z[edge], color="white", lw=0.6, zorder=100)
        axes.set(xlim=(0, size[0]), ylim=(0, size[1]), zlim=(0, size[2]), title=title)
        axes.set_box_aspect(tuple(size), zoom=1.05)
        axes.view_init(28, -68)
        axes.set_axis_off()
        figure.colorbar(shown, location="bottom", shrink=0.7, ticks=plt.MaxNLocator(5))
    axes = figure.add_subplot(1, 3, 3)
    axes.hist(peaks, bins=50)
    axes.set(xlabel="Peak temperature", ylabel="Samples", title=f"All {samples:,} samples")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "heat_3d.png", dpi=120)
    print(f"Saved {args.output / 'heat_3d.png'}")
