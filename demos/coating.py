"""A drug leaves a tablet through its coating: an unknown on the body, and one on a submesh.

The drug c diffuses in the tablet. Its coating, on the top side, is too thin to mesh, so it is a
submesh of facets with a concentration m of its own:

    c_t = D laplace(c) in the tablet,   -D dc/dn = h (c - m) under the coating,
    m_t = E m_ss + h (c - m) - r(x) m^2 in the coating,

where r is large at a scratch. D, h and the scratch's depth are random.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import dolfinx_tdbcur as tdb

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
cells, count, end = (4, 12, 0.2) if args.quick else (48, 2000, 4.0)

msh = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], [2 * cells, cells])
top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
coating, to_parent = mesh.create_submesh(msh, 1, top)[:2]
entity_maps = [to_parent]
if isinstance(to_parent, np.ndarray):  # DOLFINx 0.9 takes the inverse map, as an array.
    entity_maps = {coating: np.full(msh.topology.index_map(1).size_local, -1, dtype=np.int32)}
    entity_maps[coating][to_parent] = np.arange(len(to_parent))

V, M = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(coating, ("Lagrange", 1))
c, m = fem.Function(V), fem.Function(M)
v, w = ufl.TestFunction(V), ufl.TestFunction(M)
D, h, depth = (fem.Constant(msh, 1.0) for _ in range(3))
dx, along = ufl.dx(msh), ufl.dx(coating)
under = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, top, np.ones_like(top)))

exchange = h * (c - m)
release = (0.2 + depth * ufl.exp(-50 * (ufl.SpatialCoordinate(coating)[0] - 0.6) ** 2)) * m**2
F = [
    (tdb.Dt(c) * v + D * dot(grad(c), grad(v))) * dx + exchange * v * under,
    ((tdb.Dt(m) + release) * w + 0.01 * dot(grad(m), grad(w))) * along - exchange * w * under,
]

rng = np.random.default_rng(0)
samples = {
    D: rng.lognormal(np.log(0.2), 0.3, count),
    h: rng.lognormal(np.log(3), 0.3, count),
    depth: rng.uniform(5, 20, count),
}
problem = tdb.RandomProblem(F, [c, m], samples=samples, initial=[1.0, 0.0], entity_maps=entity_maps)
solution = tdb.solve(
    problem, (0.0, end), 0.1, tol=1e-3, comm=MPI.COMM_WORLD, outputs={"release": release * along}
)

if MPI.COMM_WORLD.rank == 0:
    print(solution)
    places = np.column_stack([np.linspace(0, 2, 101), np.ones(101)])
    low, middle, high = np.quantile(solution.final[m].at(places), [0.05, 0.5, 0.95], axis=0)
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
    tdb.plot.field(solution.final[c].mean(), ax=axes[0]).set_title("Mean in the tablet")
    axes[1].fill_between(places[:, 0], low, high, alpha=0.3)
    axes[1].plot(places[:, 0], middle)
    axes[1].set(xlabel="x", title="In the coating: median, and 5 to 95%")
    tdb.plot.output(solution, "release", ax=axes[2], quantiles=(0.05, 0.95))
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "coating.png", dpi=120)
    print(f"Saved {args.output / 'coating.png'}")
