"""Thermal desorption of hydrogen from tungsten, with adaptive time steps.

A beam loads a foil of 20 micrometres for 40 s. From 50 s the foil is heated by 8 K a second. The
mobile hydrogen c diffuses and leaves at the surface, and traps near the surface hold m of it:

    c_t = (D c_x)_x - R + source,   m_t = R,   R = k c (n - m) - p m.

The traps' density n and their energy, which sets the release rate p, are random. The beam acts
within milliseconds and the heating over a minute, so `time_tol` chooses the steps. The times at
which the data jump are listed.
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
cells, count, time_tol = (20, 12, 3e-2) if args.quick else (200, 1000, 3e-3)

msh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
msh.geometry.x[:, 0] = 2e-5 * msh.geometry.x[:, 0] ** 3  # The beam stops within nanometres.
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
w, (x,) = fem.Function(V), ufl.SpatialCoordinate(msh)
(c, m), (a, b) = ufl.split(w), ufl.TestFunctions(V)
t, energy, density = (fem.Constant(msh, 0.0) for _ in range(3))

kT = 8.617e-5 * (300 + 8 * ufl.max_value(0, t - 50))  # In eV.
D = 4.1e-7 * ufl.exp(-0.39 / kT)
n = density * ufl.exp(-x / 2e-6)
R = D / 4.6e9 * c * (n - m) - 1e13 * ufl.exp(-energy / kT) * m
# A step's last stage is at its end, so the beam is still on at t = 40.
source = ufl.conditional(ufl.le(t, 40), 2e25 * ufl.exp(-(((x - 5e-9) / 3e-9) ** 2)), 0)
outflow = 1e-22 * c**2 * ufl.ds

dx = ufl.dx(scheme="vertex", degree=1)
F = ((tdb.Dt(c) + R - source) * a + D * c.dx(0) * a.dx(0) + (tdb.Dt(m) - R) * b) * dx
F += 1e-22 * c**2 * a * ufl.ds

rng = np.random.default_rng(0)
samples = {energy: rng.uniform(0.95, 1.05, count), density: 6e25 * rng.lognormal(0, 0.3, count)}
problem = tdb.RandomProblem(F, w, t=t, samples=samples, initial=0.0)
solution = tdb.solve(
    problem, [0, 40, 50, 80], None, time_tol=time_tol, tol=1e-3, comm=MPI.COMM_WORLD,
    outputs={"outflow": outflow, "trapped": m * dx},
)  # fmt: skip

if MPI.COMM_WORLD.rank == 0:
    times = solution.step_times
    steps, heating = np.diff(times), times > 50
    peaks = 300 + 8 * (times[heating][solution.outputs["outflow"][heating].argmax(axis=0)] - 50)
    print(solution)
    print(f"Steps from {steps.min():.1e} s to {steps.max():.1e} s")
    print(f"The outflow peaks at {peaks.mean():.0f} K, with a deviation of {peaks.std():.0f} K")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    tdb.plot.output(solution, "outflow", ax=axes[0])
    tdb.plot.output(solution, "trapped", ax=axes[1])
    axes[2].semilogy(times[1:], steps, ".-")
    axes[2].set(xlabel="t", title="Time step (s)")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "hydrogen.png", dpi=120)
    print(f"Saved {args.output / 'hydrogen.png'}")
