"""Flow that starts over a bump, by a pressure correction: three solves in each step.

With the velocity u_n and the pressure p of the last step, and the wind w = 3/2 u_n - 1/2 u_(n-1):

    (u* - u_n) / dt + (w . grad) u* - nu laplace(u*) + grad p = 0,   u* = inflow at the inlet,
    laplace(phi) = div(u*) / dt,                                     phi = 0 at the outlet,
    u = u* - dt grad phi,   p <- p + phi.

The viscosity nu and the inflow's speed are random. The body of the usual time loop goes to
`RandomProblem.from_step` as it stands.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner

import dolfinx_tdbcur as tdb

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
cells, count, end = (3, 12, 0.06) if args.quick else (12, 1000, 1.0)

msh = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (4, 1)], [4 * cells, cells])
outlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 4))
walls = np.setdiff1d(mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > -1), outlet)
nodes = msh.geometry.x
nodes[:, 1] += 0.4 * np.exp(-8 * (nodes[:, 0] - 1.5) ** 2) * (1 - nodes[:, 1])

V, Q = fem.functionspace(msh, ("Lagrange", 2, (2,))), fem.functionspace(msh, ("Lagrange", 1))
u, tentative, u_n, u_older, inflow = (fem.Function(V) for _ in range(5))
p, phi = fem.Function(Q), fem.Function(Q)
du, v, dp, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
t, dt, nu, speed = (fem.Constant(msh, 0.02) for _ in range(4))
x, y = ufl.SpatialCoordinate(msh)

profile = speed * ufl.tanh(3 * t) * 4 * y * (1 - y)
velocity_bcs = [fem.dirichletbc(inflow, fem.locate_dofs_topological(V, 1, walls))]
pressure_bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, outlet), Q)]
wind = 1.5 * u_n - 0.5 * u_older
momentum = dot((du - u_n) / dt + grad(du) * wind, v) + nu * inner(grad(du), grad(v)) - p * div(v)

body = [
    tdb.Assign(inflow, ufl.as_vector([ufl.conditional(x < 1e-9, profile, 0), 0])),
    tdb.Solve(momentum * dx, tentative, bcs=velocity_bcs),
    tdb.Solve(dot(grad(dp), grad(q)) * dx == -div(tentative) / dt * q * dx, phi, bcs=pressure_bcs),
    tdb.Assign(p, p + phi),
    tdb.Solve(dot(du, v) * dx == dot(tentative - dt * grad(phi), v) * dx, u),
    tdb.Assign(u_older, u_n),
    tdb.Assign(u_n, u),
]

rng = np.random.default_rng(0)
samples = {nu: rng.lognormal(np.log(0.02), 0.2, count), speed: rng.normal(1.5, 0.1, count)}
problem = tdb.RandomProblem.from_step(body, samples=samples, keep=[u, p], t=t, dt=dt)
solution = tdb.solve(
    problem, (0.0, end), 0.02, tol=1e-3, comm=MPI.COMM_WORLD, outputs={"pressure": p * dx}
)

if MPI.COMM_WORLD.rank == 0:
    print(solution)
    velocity = solution.final[u]
    figure, axes = plt.subplots(3, 1, figsize=(8, 7.5), layout="constrained")
    tdb.plot.field(velocity.mean(), ax=axes[0]).set_title("Mean speed")
    tdb.plot.field(velocity.std(), ax=axes[1], cmap="Blues").set_title("Deviation of the velocity")
    tdb.plot.output(solution, "pressure", ax=axes[2]).set_title("Integral of the pressure")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "pressure_correction.png", dpi=120)
    print(f"Saved {args.output / 'pressure_correction.png'}")
