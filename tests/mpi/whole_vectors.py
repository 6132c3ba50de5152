"""No rank of a split mesh holds a whole vector. tests/results/test_split_mesh.py runs this.

The first of two ranks, which would do any gathering, gets a sliver of a long rod. Whatever grows
with its own part is then small, and an array of the mesh's size stands out.
"""

import contextlib
import sys
import traceback
import tracemalloc
from pathlib import Path

from mpi4py import MPI

import always_rows  # noqa: F401
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

import dolfinx_tdbcur as tdb
from benchmarks.case import Case
from benchmarks.plain_loop import plain_loop

WORLD, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
CELLS, SLIVER, LENGTH, TOL = 200_000, 200, 2000.0, 1e-4
VECTOR = 8 * CELLS


@contextlib.contextmanager
def allocating_under(vectors, what):
    """Bound what the first rank allocates between one call or return of a function and the next."""
    largest, before = (0, ""), 0

    def watch(frame, *_):
        nonlocal largest, before
        now, peak = tracemalloc.get_traced_memory()
        if peak - before > largest[0] and "importlib" not in frame.f_code.co_filename:
            largest = peak - before, "".join(traceback.format_stack(frame, limit=4))
        before = now
        tracemalloc.reset_peak()

    if WORLD.rank == 0:
        tracemalloc.start()
        sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)
        tracemalloc.stop()
    size, place = WORLD.bcast(largest)
    assert size < vectors * VECTOR, f"{what}: {size / VECTOR} vectors in {place}"


def lopsided(*_):
    cells = np.arange(0 if WORLD.rank else CELLS)
    return cpp.graph.AdjacencyList_int32((cells >= SLIVER).astype(np.int32)[:, None])


msh = mesh.create_interval(
    WORLD, CELLS, [0, LENGTH], ghost_mode=mesh.GhostMode.none, partitioner=lopsided
)
V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)[0]
owned = V.dofmap.index_map.size_local
assert WORLD.rank or owned <= SLIVER + 1
u, weight, v, k = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
weight.interpolate(lambda x: 1 + x[0] / LENGTH)
case = Case(
    name="Rod",
    V=V,
    u=u,
    form=lambda rate: (rate * v + k * u.dx(0) * v.dx(0) + k * weight * u * v) * ufl.dx,
    linear=True,
    samples={k: np.random.default_rng(0).uniform(0.8, 1.2, 41)},
    initial=2 + ufl.cos(x),
    t_span=(0.0, 0.2),
    dt=0.1,
    scheme="be",
)
cells = np.arange(msh.topology.index_map(1).size_local, dtype=np.int32)
tagged = ufl.dx(1, subdomain_data=mesh.meshtags(msh, 1, cells, 1))
energy = k * weight * u**2 * tagged
outputs = {"energy": energy, "power": u * tdb.Dt(u) * ufl.dx, "mass": u * ufl.dx, "end": 1.0}
problem = case.problem()


def assert_plain(solution, samples):
    """Compare a solution's first samples with those of the problem in plain DOLFINx."""
    states, before = plain_loop(case, samples, all_states=True, tight=False), fem.Function(V)
    forms = {"energy": energy, "power": u * (u - before) / case.dt * ufl.dx, "mass": u * ufl.dx}
    for name, form in forms.items():
        compiled = fem.form(form)
        for column, sample in enumerate(samples):
            k.value = case.samples[k][sample]
            for function, state in ((before, states[-2]), (u, states[-1])):
                function.x.array[:owned] = state[:, column]
                function.x.scatter_forward()
            wanted = WORLD.allreduce(fem.assemble_scalar(compiled))
            np.testing.assert_allclose(solution.outputs[name][-1, sample], wanted, rtol=3 * TOL)


new = {k: case.samples[k][:1]}  # One rank has no sample then.
with allocating_under(0.9, "solve"):
    options = {"scheme": case.scheme, "tol": TOL, "outputs": outputs, "keep_model": True}
    solution = tdb.solve(problem, case.t_span, case.dt, **options)
assert all(record.rows for record in solution.history)
with allocating_under(0.9, "predict"):
    predicted = solution.predict(new)
with allocating_under(0.9, "statistics"):
    final = solution.final
    final.mean(), final.std(), final.mode(0), final.at(1.0)
    final.functional(energy, u, fixed=[weight])

# The first rank passes the other's share, here nearly a vector, to or from the file.
with allocating_under(1.5, "save"):
    solution.save(FOLDER / "rod.tdb")
with allocating_under(2.5, "load"):  # zipfile copies what it reads.
    loaded = tdb.load(FOLDER / "rod.tdb", V, problem=problem)
again = loaded.predict(new)
for name in outputs:
    np.testing.assert_allclose(again.outputs[name], predicted.outputs[name], rtol=1e-9)
assert_plain(solution, [0, 40])
assert_plain(predicted, [0])
print("checked")
