"""Gray-Scott patterns on a periodic square, after Naderi, Akhavan and Babaee (arXiv:2408.16591).

    u_t = 2e-5 laplace(u) + alpha (1 - u) - u v^2,   alpha = 0.04,
    v_t = 1e-5 laplace(v) - beta v + u v^2,          beta = 0.1 (1 + 1e-4 xi),

where xi is uniform on (0, 1). Two blobs grow into a maze of stripes. The samples drift apart,
so the rank grows. The default run is smaller, shorter and of lower order than the paper's.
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
size = parser.add_mutually_exclusive_group()
size.add_argument("--quick", action="store_true", help="run at a small size")
size.add_argument("--paper", action="store_true", help="run at the paper's size: 200 x 200")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
parser.add_argument(
    "--compare",
    type=int,
    choices=range(1, 33),
    metavar="K",
    help="also solve K of the 32 samples in full, for the true error and the time of solve_full",
)
args = parser.parse_args()
half, cells, end, scheme = 0.4, 56, 800.0, "dirk2"
if args.paper:
    half, cells, end, scheme = 1.0, 200, 2000.0, "dirk4"
if args.quick:
    cells, end = 24, 20.0

# A periodic mesh lives on one rank. Under mpiexec each has a copy, and the samples are shared out.
world = MPI.COMM_WORLD
square = mesh.create_rectangle(MPI.COMM_SELF, [(-half, -half), (half, half)], [cells, cells])
msh = tdb.periodic_mesh(square, (0, 1))
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
w, (x, y) = fem.Function(V), ufl.SpatialCoordinate(msh)
(u, v), (p, q) = ufl.split(w), ufl.TestFunctions(V)

# Linear elements on right triangles, with the vertex rule, are the paper's five-point differences.
dx = ufl.dx(scheme="vertex", degree=1)
xi = fem.Constant(msh, 0.0)
alpha, beta = 0.04, 0.1 * (1 + 1e-4 * xi)
F = (tdb.Dt(u) - alpha * (1 - u) + u * v**2) * p * dx + (tdb.Dt(v) + beta * v - u * v**2) * q * dx
F += (2e-5 * ufl.dot(ufl.grad(u), ufl.grad(p)) + 1e-5 * ufl.dot(ufl.grad(v), ufl.grad(q))) * dx

u0 = 1 - ufl.exp(-80 * ((x + 0.05) ** 2 + (y + 0.02) ** 2))
v0 = ufl.exp(-80 * ((x - 0.05) ** 2 + (y - 0.02) ** 2))
problem = tdb.RandomProblem(
    F,
    w,
    samples={xi: np.random.default_rng(0).uniform(0, 1, 32)},
    initial=ufl.as_vector([u0, v0]),
    # The equations are not stiff at this step, so a cheap preconditioner beats a factorisation.
    petsc_options={"ksp_type": "gmres", "pc_type": "sor"},
)

# Among 32 samples of one parameter, fewer checks than usual are enough.
options = {"scheme": scheme, "tol": 1e-6, "witnesses": 2, "screen": 8}
if args.paper:
    options |= {"tol": 1e-5, "witnesses": 1}  # The paper's error stays below 1e-5.
start = time.perf_counter()
solution = tdb.solve(problem, (0.0, end), 5.0, comm=world, progress=True, **options)
seconds = time.perf_counter() - start

if args.compare:
    some = np.linspace(0, 32, 2 * args.compare + 1)[1::2].astype(int)
    run, in_full = (problem, (0.0, end), 5.0), {"scheme": scheme, "samples": some, "comm": world}
    exact = tdb.solve_full(*run, **in_full).final.to_dense()
    # The timed run stops Newton early, at about the paper's error. More would flatter solve.
    start = time.perf_counter()
    rival = tdb.solve_full(*run, newton_tol=1e-8, **in_full)
    rival_seconds = (time.perf_counter() - start) * 32 / len(some)

    def true_error(states):
        """That of the worse field. Under the vertex rule, all DOFs have the same weight."""
        gap = states - exact
        return max(np.linalg.norm(gap[i::2]) / np.linalg.norm(exact[i::2]) for i in range(2))

    error = true_error(solution.final.to_dense()[:, some])
    rival_error = true_error(rival.final.to_dense())
    if world.rank == 0:
        print(f"True error at the end, on {len(some)} samples: {error:.1e}")
        print(
            f"solve_full, scaled to all samples: {rival_seconds:.0f} s, or "
            f"{rival_seconds / seconds:.2f} times as long, with an error of {rival_error:.1e}"
        )

if world.rank == 0:
    history, final = solution.history, solution.final
    times, ranks = [record.t for record in history], [record.rank for record in history]
    errors = np.array([record.error_estimate for record in history])
    print(f"Error on witnesses: {errors[-1].max():.1e} at the end, {errors.max():.1e} at most")
    print(f"Rank: {final.rank} at the end, {max(ranks)} at most")
    print(f"Time: {seconds:.0f} s for {len(history)} steps on {cells} x {cells} points")

    figure, (top, bottom) = plt.subplots(
        2, 3, figsize=(12, 6.6), height_ratios=(4, 5), layout="constrained"
    )
    for k in range(max(ranks)):
        values = [record.singular_values[k] if k < record.rank else np.nan for record in history]
        top[0].semilogy(times, values)
    top[0].set(xlabel="t", title="Singular values")
    top[1].semilogy(times, errors, label=["u", "v"])
    top[1].set(xlabel="t", title="Relative error on the witnesses")
    top[1].legend()
    top[2].step(times, ranks)
    top[2].set(xlabel="t", title="Rank", yticks=range(0, max(ranks) + 2, 1 + max(ranks) // 10))

    # A point of the seam has the coordinates of either side; the remainder makes them the same.
    h = 2 * half / cells
    i, j = (np.rint((V.tabulate_dof_coordinates()[:, :2] + half) / h).astype(int) % cells).T
    fields = [final.mean(), final.mode(0), final.mode(1)]
    titles = [f"Mean u at t = {end:g}, chosen DOFs", "First mode, u", "Second mode, u"]
    for axes, field, title in zip(bottom, fields, titles, strict=True):
        image = np.empty((cells, cells))
        image[j, i] = field.x.array[0::2]
        image *= np.sign(image.flat[np.abs(image).argmax()])  # The sign of a mode is arbitrary.
        limit = image.max()
        look = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if field is fields[2] else {}
        extent = 2 * [-half - h / 2, half - h / 2]
        shown = axes.imshow(image, origin="lower", extent=extent, interpolation="bicubic", **look)
        figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
        axes.set(xlabel="x", title=title)
    chosen = solution.chosen_dofs // 2  # Each point has a DOF of u and one of v.
    bottom[0].plot(i[chosen] * h - half, j[chosen] * h - half, "o", ms=4, mfc="black", mec="white")
    bottom[0].set_ylabel("y")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "gray_scott.png", dpi=120)
    print(f"Saved {args.output / 'gray_scott.png'}")
