"""Sobol indices of a cooling rod, by SALib, checked against the closed-form solution.

    u_t = k u_xx - c u  on (0, 1),  u = 0 at both ends,  u(x, 0) = a sin(pi x) + b sin(2 pi x),

with a, b, k and c independent and uniform. Which of them decide the temperature at a sensor, the
heat in the rod, and the integral of u^2? One solve gives all three for every sample.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
cells, base, allowed = (63, 2048, 0.02) if args.quick else (255, 8192, 0.002)
end, sensor = 0.5, 0.25

# SALib lays out base * (4 + 2) samples, one a row, and needs its results in the same order.
bounds = np.array([[0.7, 1.3], [-1.0, 1.0], [0.02, 0.15], [0.0, 0.8]])
study = {"num_vars": 4, "names": ["a", "b", "k", "c"], "bounds": bounds.tolist()}
table = sampling.sample(study, base, calc_second_order=False, seed=1)

# The mesh is small, so under mpiexec each rank has a copy, and the samples are shared out.
world = MPI.COMM_WORLD
msh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
xi = fem.Constant(msh, np.zeros(4))
a, b, k, c = (xi[i] for i in range(4))
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))

problem = tdb.RandomProblem(
    (tdb.Dt(u) + c * u) * v * ufl.dx + k * u.dx(0) * v.dx(0) * ufl.dx,
    u,
    samples={xi: table},
    initial=a * ufl.sin(np.pi * x) + b * ufl.sin(2 * np.pi * x),
    bcs=[fem.dirichletbc(0.0, ends, V)],
)
solution = tdb.solve(problem, (0.0, end), 0.025, tol=1e-5, comm=world)

state = solution.final
outputs = {
    "Sensor": state.at(sensor),
    "Heat": state.functional(u * ufl.dx, u),  # Linear: one assembly for each mode.
    "Integral of u^2": state.functional(u**2 * ufl.dx, u),  # One for each sample.
}
found = {}
for name, values in outputs.items():
    indices = analysis.analyze(study, values, calc_second_order=False, num_resamples=10, seed=1)
    found[name] = np.array([indices["S1"], indices["ST"]])

# The known answer. The solution is A sin(pi x) + B sin(2 pi x), and a Gauss rule on a grid of the
# four inputs integrates the definitions of the indices to round-off.
nodes, weights = np.polynomial.legendre.leggauss(12)
axes = [low + (high - low) * (nodes + 1) / 2 for low, high in bounds]
a, b, k, c = np.meshgrid(*axes, indexing="ij")
A, B = a * np.exp(-(np.pi**2 * k + c) * end), b * np.exp(-(4 * np.pi**2 * k + c) * end)
closed_forms = {
    "Sensor": A * np.sin(np.pi * sensor) + B * np.sin(2 * np.pi * sensor),
    "Heat": 2 * A / np.pi,
    "Integral of u^2": (A**2 + B**2) / 2,
}


def average(values, inputs):
    """Return the expectation over some of the inputs."""
    for axis in inputs:
        values = np.average(values, axis, weights, keepdims=True) * np.ones_like(values)
    return values


def variance(values):
    """Return the variance over all the inputs."""
    return average((values - average(values, range(4))) ** 2, range(4)).flat[0]


known = {}
for name, values in closed_forms.items():
    first = [variance(average(values, {0, 1, 2, 3} - {i})) for i in range(4)]
    total = [variance(values - average(values, [i])) for i in range(4)]
    known[name] = np.array([first, total]) / variance(values)
error = max(np.abs(found[name] - known[name]).max() for name in outputs)

if world.rank == 0:
    print(solution)
    figure, panels = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    plot.band(state, quantiles=(0.05, 0.95), ax=panels[0])
    panels[0].axvline(sensor, color="0.4", linestyle=":")
    panels[0].set(title=f"Mean and 90% band at t = {end:g}")
    places = np.arange(4) + np.array([[-0.2], [0.2]])
    for ax, name in zip(panels[1:], outputs, strict=True):
        print(f"{name}: total indices {found[name][1].round(3)}, known {known[name][1].round(3)}")
        ax.bar(places[0], found[name][0], 0.4, label="first order")
        ax.bar(places[1], found[name][1], 0.4, label="total")
        ax.plot(places.ravel(), known[name].ravel(), "k_", markersize=14, label="closed form")
        ax.set(title=name, xticks=range(4), xticklabels=study["names"], ylim=(0, 0.7))
    panels[1].set(ylabel="Sobol index")
    panels[1].legend()
    print(f"Largest error of an index, from {len(table):,} samples: {error:.1e}")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "sobol.png", dpi=120)
    print(f"Saved {args.output / 'sobol.png'}")
if not error < allowed:
    raise SystemExit(f"The indices miss the known ones by {error:.1e}, more than {allowed}.")
