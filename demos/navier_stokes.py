"""Incompressible flow over a backward-facing step, with random viscosity and inflow.

    u_t + (u . grad) u = nu laplace(u) - grad p,   div u = 0,

with no slip on the walls and a free outflow. The fluid starts from rest, and an eddy grows behind
the step. The viscosity, the flow rate and the skew of the inflow's profile are random.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.tri import Triangulation

import dolfinx_tdbcur as tdb

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
n, samples, end = (2, 20, 0.8) if args.quick else (5, 500, 8.0)

# The channel is a rectangle without its lower left corner. The mesh is small, so under mpiexec
# each rank has a copy, and the samples are shared out.
world = MPI.COMM_WORLD
rectangle = mesh.create_rectangle(MPI.COMM_SELF, [(-1, -1), (7, 1)], [8 * n, 2 * n])
fluid = mesh.locate_entities(rectangle, 2, lambda x: np.maximum(x[0], x[1]) > -1e-10)
rectangle.topology.create_connectivity(2, 2)
nodes, cells = np.unique(mesh.entities_to_geometry(rectangle, 2, fluid), return_inverse=True)
domain = ufl.Mesh(rectangle.ufl_domain().ufl_coordinate_element())
msh = mesh.create_mesh(
    MPI.COMM_SELF, cells.reshape(-1, 3), x=rectangle.geometry.x[nodes, :2], e=domain
)

# Taylor-Hood elements. The pressure has no time derivative: it keeps the velocity divergence-free.
P2 = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P1]))
w = fem.Function(W)
(u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)

t, nu, rate, skew = (fem.Constant(msh, 0.0) for _ in range(4))
dx = ufl.dx(degree=4)
F = ufl.dot(tdb.Dt(u) + ufl.grad(u) * u, v) * dx + nu * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
F -= (p * ufl.div(v) + q * ufl.div(u)) * dx

# The inflow depends on position, time and the sample, so it is given in UFL. It starts smoothly.
y = ufl.SpatialCoordinate(msh)[1]
profile = 6 * y * (1 - y) * (1 + skew * (2 * y - 1))
inflow = ufl.as_vector([rate * ufl.tanh(t) ** 2 * profile, 0])
inlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], -1))
outlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 7))
walls = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), np.union1d(inlet, outlet))
bcs = [
    tdb.DirichletBC(value, fem.locate_dofs_topological(W.sub(0), 1, facets), W.sub(0))
    for value, facets in [(inflow, inlet), ((0.0, 0.0), walls)]
]

random = np.random.default_rng(0)
inputs = {
    nu: 0.02 * random.lognormal(0.0, 0.2, samples),
    rate: random.uniform(0.9, 1.1, samples),
    skew: random.uniform(-0.3, 0.3, samples),
}
problem = tdb.RandomProblem(F, w, t=t, samples=inputs, initial=fem.Function(W), bcs=bcs)
solution = tdb.solve(problem, (0.0, end), 0.4, scheme="bdf2", tol=1e-3, comm=world, progress=True)

if world.rank == 0:
    print(solution)
    state = solution.final.sub(0)
    mean = state.mean()
    points = mean.function_space.tabulate_dof_coordinates()[:, :2]
    velocity = mean.x.array.reshape(-1, 2)
    spread = np.sqrt(state.variance().x.array.reshape(-1, 2).sum(axis=1))

    # The eddy ends where the flow just above the floor turns from backward to forward.
    places, lengths = np.linspace(0, 7, 141), np.zeros(samples)
    for i, along in enumerate(state.at([(place, -0.95) for place in places])[:, :, 0]):
        k = along.argmin() + np.argmax(along[along.argmin() :] > 0)
        lengths[i] = np.interp(0, along[k - 1 : k + 1], places[k - 1 : k + 1]) if k else 0.0
    print(f"Length of the eddy: {lengths.mean():.2f} +- {lengths.std():.2f} step heights")

    figure, axes = plt.subplot_mosaic(
        "ac;bc", figsize=(13, 4.8), width_ratios=(2.3, 1), layout="constrained"
    )
    triangles = Triangulation(*points.T)
    triangles.set_mask(points[triangles.triangles].mean(axis=1).max(axis=1) < 0)
    for name, values, colours, title in [
        ("a", np.linalg.norm(velocity, axis=1), "viridis", f"Mean velocity at t = {end:g}"),
        ("b", spread, "magma", "Standard deviation of the velocity"),
    ]:
        shown = axes[name].tricontourf(triangles, values, levels=20, cmap=colours)
        figure.colorbar(shown, pad=0.02, aspect=10, ticks=plt.MaxNLocator(4))
        axes[name].set(title=title, aspect="equal", facecolor="0.8", xlim=(-1, 7), ylim=(-1, 1))
    grid = np.zeros((2, 4 * n + 1, 16 * n + 1))
    column, row = np.rint((points + 1) * 2 * n).astype(int).T
    grid[:, row, column] = velocity.T
    X, Y = np.linspace(-1, 7, grid.shape[2]), np.linspace(-1, 1, grid.shape[1])
    axes["a"].streamplot(
        X, Y, *grid, color="white", density=(1.2, 0.6), linewidth=0.6, arrowsize=0.6
    )

    shown = axes["c"].scatter(inputs[rate] / inputs[nu], lengths, 6, inputs[rate], cmap="coolwarm")
    figure.colorbar(shown, label="Flow rate")
    axes["c"].set(xlabel="Reynolds number", title=f"Length of the eddy, {samples:,} samples")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "navier_stokes.png", dpi=120)
    print(f"Saved {args.output / 'navier_stokes.png'}")
