"""A whole study of a finned heat sink: from named distributions to the chance of overheating.

    rho c T_t = div(k grad T)                in the aluminium,
    heat flux in = the chip's power          on a spot under its base,
    heat flux out = h exp(g) (T - T_air)     on its fins and between them,

from T = T_air, in SI units and degrees Celsius. The power, the conductivity k, the air's
temperature and the film coefficient h are random, and so is the field g, which makes the cooling
uneven. How hot does the chip get, how likely is it to pass 105 degrees, and which input matters?
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_tdbcur as tdb

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
n, modes, samples, steps = (1, 3, 256, 3) if args.quick else (3, 8, 2048, 12)
end, limit = 300.0, 105.0

# A block, with three gaps milled into it. The mesh is small, so under mpiexec each rank has a copy,
# and the samples are shared out.
world = MPI.COMM_WORLD
size, cells = np.array([0.042, 0.04, 0.024]), np.array([7 * n, 4 * n, 4 * n])
block = mesh.create_box(
    MPI.COMM_SELF, [np.zeros(3), size], cells.tolist(), mesh.CellType.hexahedron
)
every = np.arange(cells.prod(), dtype=np.int32)
middle = mesh.compute_midpoints(block, 3, every)
metal = (middle[:, 2] < 0.006) | (middle[:, 0] % 0.012 < 0.006)
msh = mesh.create_submesh(block, 3, every[metal])[0]

outside = mesh.locate_entities_boundary(msh, 2, lambda x: np.full(x.shape[1], True))
under = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], 0))
outside = np.sort(outside)
tags = mesh.meshtags(msh, 2, outside, np.where(np.isin(outside, under), 1, 2).astype(np.int32))
dx, ds = ufl.dx(degree=2), ufl.ds(subdomain_data=tags, degree=3)

V = fem.functionspace(msh, ("Lagrange", 1))
T, v, (x, y, _) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
power, k, air, h = (fem.Constant(msh, 1.0) for _ in range(4))
g = fem.Function(V)
spot = ufl.exp(-((x - 0.021) ** 2 + (y - 0.02) ** 2) / 0.008**2) / (np.pi * 0.008**2)
F = (2.4e6 * tdb.Dt(T) * v + k * ufl.dot(ufl.grad(T), ufl.grad(v))) * dx
F += h * ufl.exp(g) * (T - air) * v * ds(2) - power * spot * v * ds(1)

inputs = tdb.Inputs(
    {
        power: stats.gumbel_r(25, 1.5),
        k: stats.lognorm(0.08, scale=170),
        air: stats.uniform(20, 20),  # From 20 to 40.
        h: stats.lognorm(0.1, scale=90),
        g: tdb.karhunen_loeve(V, tdb.Covariance.matern(0.02, nu=2.5, std=0.15), modes=modes),
    },
    names={
        power: "power",
        k: "conductivity",
        air: "air",
        h: "film coefficient",
        g: "uneven cooling",
    },
)
problem = tdb.RandomProblem(F, T, samples=inputs.draw(samples), initial=air)
outputs = {"chip": (0.021, 0.02, 0.0)}
solution = tdb.solve(problem, (0.0, end), end / steps, outputs=outputs, keep_model=True, comm=world)

# Each answer has a 95% interval. No sample of the run comes near the limit, so `probability` draws
# new ones where the chip overheats, and solves them by the kept model.
summary = solution.summary("chip")
risk = solution.probability("chip", above=limit)
indices = solution.sobol("chip", count=samples)

# What if a regulator held the power at 30 W?
regulated = solution.predict({power: 30.0}).probability("chip", above=limit)

by_cell = solution.final.interpolate(fem.functionspace(msh, ("DG", 0))).mean()

if world.rank == 0:
    print(solution, summary, indices, sep="\n\n")
    print(f"\nThe chance of passing {limit:g} degrees: {risk}\nAt a regulated 30 W: {regulated}")

    figure = plt.figure(figsize=(13, 3.8), layout="constrained")
    grid = np.full(cells, np.nan)
    places = by_cell.function_space.tabulate_dof_coordinates() * cells / size
    grid[tuple(places.astype(int).T)] = by_cell.x.array
    colours = plt.cm.ScalarMappable(plt.Normalize(np.nanmin(grid), np.nanmax(grid)), "inferno")
    axes = figure.add_subplot(1, 3, 1, projection="3d")
    front = np.arange(cells[1])[:, None] < cells[1] // 2  # Cut away, to show the hot spot.
    faces = colours.to_rgba(grid.ravel()).reshape(*cells, 4)
    axes.voxels(~np.isnan(grid) & ~front, facecolors=faces, edgecolors="0.5", lw=0.2, shade=False)
    axes.set_box_aspect(tuple(size), zoom=1.15)
    axes.set(title="Mean temperature, cut open")
    axes.view_init(22, -70)
    axes.set_axis_off()
    figure.colorbar(colours, ax=axes, location="bottom", shrink=0.7)
    axes = tdb.plot.histogram(solution, "chip", ax=figure.add_subplot(1, 3, 2))
    axes.axvline(limit, color="tab:red")
    axes.set(xlabel="The chip's temperature", title=f"Chance of overheating: {risk.value:.1e}")
    tdb.plot.sobol(indices, ax=figure.add_subplot(1, 3, 3)).set(title="Sobol indices")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "heat_sink.png", dpi=120)
    print(f"Saved {args.output / 'heat_sink.png'}")
