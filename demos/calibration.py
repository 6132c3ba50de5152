"""An aquifer's parameters, recovered from noisy heads at a few wells.

    S h_t = div(T grad h) + well,   T = 1e-3 exp(g),   S = 1e-4 exp(0.3 z),

where h is the drawdown, g a Gaussian field of a few modes, and z standard normal. One run over the
prior leaves a model. SciPy fits its predictions to a pumping test, and a full solve checks the fit.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
cells, modes, count = (16, 2, 300) if args.quick else (80, 6, 1000)
span, dt, noise = (0.0, 43200.0), 1800.0, 0.005  # Half a day; heads are read to 5 mm.

msh = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (1000, 1000)], [cells, cells])
V = fem.functionspace(msh, ("Lagrange", 1))
h, v, (x, y) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
g, z = fem.Function(V), fem.Constant(msh, 0.0)
expansion = tdb.karhunen_loeve(V, tdb.Covariance.matern(400.0, nu=2.5, std=0.5), modes=modes)

well = 5e-3 * ufl.exp(-((x - 500) ** 2 + (y - 500) ** 2) / 5000) / (5000 * np.pi)
S, T = 1e-4 * ufl.exp(0.3 * z), 1e-3 * ufl.exp(g)
F = (S * tdb.Dt(h) * v + T * ufl.dot(ufl.grad(h), ufl.grad(v)) - well * v) * ufl.dx(degree=2)
rivers = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1000))
wells = {"heads": [(300, 520), (680, 450), (480, 780), (560, 230), (250, 200), (760, 800)]}


def problem(table):
    """Return the problem for rows of parameters: z, and the coordinates of g."""
    samples = {z: table[:, 0], g: expansion.field(table[:, 1:])}
    return tdb.RandomProblem(
        F, h, samples=samples, initial=0.0, bcs=[fem.dirichletbc(0.0, rivers, V)]
    )


def solved(parameters):
    """Return the heads (times, wells) of one aquifer, by a full solve."""
    return tdb.solve_full(problem(parameters[None]), span, dt, outputs=wells).outputs["heads"][:, 0]


rng = np.random.default_rng(0)
truth, prior = rng.uniform(-1.5, 1.5, 1 + modes), rng.standard_normal((count, 1 + modes))
measured = solved(truth)
measured += noise * rng.standard_normal(measured.shape)

start = time.perf_counter()
study = tdb.solve(problem(prior), span, dt, tol=3e-4, outputs=wells, keep_model=True)
built, calls = time.perf_counter(), 0


def predicted(parameters):
    """Return the same heads by the model. A field's coordinates can stand for the field."""
    global calls
    calls += 1
    samples = {z: parameters[:1], g: parameters[None, 1:]}
    return study.predict(samples, check=False).outputs["heads"][:, 0]


# The misfit and the prior, both in standard deviations. The bounds keep to the run's range.
fit = scipy.optimize.least_squares(
    lambda parameters: np.append((predicted(parameters) - measured) / noise, parameters),
    np.zeros(1 + modes),
    bounds=(prior.min(axis=0), prior.max(axis=0)),
)
deviations = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
print(
    f"Run: {built - start:.1f} s. Fit: {time.perf_counter() - built:.1f} s for {calls} predictions"
)
for true, found, deviation in zip(truth, fit.x, deviations, strict=True):
    print(f"  true {true:6.3f}, found {found:6.3f} +- {deviation:.3f}")
checked = solved(fit.x)
gap, misfit = np.abs(checked - predicted(fit.x)).max(), (checked - measured).std()
print(f"A full solve of the fit differs from the model by {gap:.1e} m,")
print(f"and from the measurements by {misfit:.4f} m; the noise is {noise} m")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
hours = study.step_times / 3600
left.plot(hours, checked)
left.set_prop_cycle(None)
left.plot(hours, measured, ".")
left.set(xlabel="t (h)", ylabel="Drawdown (m)", title="Measured, and the fit solved in full")
right.errorbar(range(1 + modes), fit.x, 2 * deviations, fmt="o", label="Found, with two deviations")
right.plot(truth, "kx", label="True")
right.set(xlabel="Parameter", title="Storativity, and the field's coordinates")
right.legend()
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "calibration.png", dpi=120)
print(f"Saved {args.output / 'calibration.png'}")
