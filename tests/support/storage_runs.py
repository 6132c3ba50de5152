"""Runs for the tests of files, as functions and as a script: `storage_runs.py TASK FOLDER ...`."""

import resource
import signal
import sys
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import always_rows  # noqa: F401
import basix.ufl
import launcher
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from benchmarks import cases
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.results.state import State

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]


def launch(ranks, *arguments):
    launcher.run(ranks, __file__, *arguments)


class Stop(Exception):
    pass


def stop_at(t, error=Stop):
    def callback(state):
        if state.t > t - 1e-9:
            raise error

    return callback


@contextmanager
def full_disk():
    """Make the system refuse to write any file beyond its first kilobyte."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def assert_identical(solution, other):
    np.testing.assert_array_equal(solution.times, other.times)
    for a, b in zip(solution.states, other.states, strict=True):
        np.testing.assert_array_equal(a.to_dense(), b.to_dense())
        np.testing.assert_array_equal(a.mean().x.array, b.mean().x.array)
    for a, b in zip(solution.history, other.history, strict=True):
        np.testing.assert_equal(vars(a) | {"seconds": 0}, vars(b) | {"seconds": 0})
    np.testing.assert_array_equal(solution.chosen_dofs, other.chosen_dofs)
    assert solution.column_solves == other.column_solves


def spaces(comm):
    """Spaces of every kind of DOF, by name."""
    square = mesh.create_unit_square(comm, 4, 3)
    cube = mesh.create_unit_cube(comm, 2, 2, 2)
    bricks = mesh.create_unit_cube(comm, 3, 2, 2, mesh.CellType.hexahedron)
    cells = mesh.locate_entities(square, 2, lambda x: x[0] < 0.8)
    parts = [("Lagrange", 3, (3,)), ("N1curl", 2, None), ("DG", 1, None)]
    mixed = [basix.ufl.element(name, "tetrahedron", k, shape=shape) for name, k, shape in parts]
    listed = {
        "P3": (square, ("Lagrange", 3)),
        "P4-3D": (cube, ("Lagrange", 4)),
        "DG": (square, ("DG", 2, (2,))),
        "RT": (cube, ("RT", 2)),
        "Nedelec": (cube, ("N1curl", 3)),
        "Nedelec-bricks": (bricks, ("N1curl", 2)),
        "mixed": (cube, basix.ufl.mixed_element(mixed)),
        "submesh": (mesh.create_submesh(square, 2, cells)[0], ("Lagrange", 3)),
        "one-cell": (mesh.create_unit_interval(comm, 1), ("Lagrange", 3)),
    }
    return {name: fem.functionspace(*pair) for name, pair in listed.items()}


def linear_fields(V, count=3):
    """Return (owned, count) values of functions that V holds exactly, by plain interpolation."""
    function, columns = fem.Function(V), []
    parts = [function.sub(i) for i in range(V.num_sub_spaces)]
    for k in range(count):
        for part in parts if V.ufl_element().is_mixed else [function]:
            size = int(np.prod(part.ufl_shape))
            slopes = np.cos(np.arange(3 * size) ** 2 + k).reshape(size, 3)
            part.interpolate(lambda x, slopes=slopes: 1 + slopes @ x)
        columns.append(function.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs])
        columns[-1] = columns[-1].copy()
    return np.column_stack(columns)


def known_solution(V):
    factors = Factors(linear_fields(V), np.sin(np.arange(15.0) ** 2).reshape(3, 5))
    return tdb.Solution([State(V, 0.5, factors, np.full(5, 0.2))], [], 0, np.zeros(0, dtype=int))


def decay(comm):
    """A problem in Nedelec elements on tetrahedra, whose face DOFs mix when a face turns."""
    msh = mesh.create_unit_cube(comm, 2, 2, 1)
    V = fem.functionspace(msh, ("N1curl", 2))
    u, start, rate = fem.Function(V), fem.Function(V), fem.Constant(msh, 0.0)
    start.interpolate(lambda x: x[[2, 0, 1]] - 0.3)
    F = ufl.inner(tdb.Dt(u) + rate * u, ufl.TestFunction(V)) * ufl.dx
    facets = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(start, fem.locate_dofs_topological(V, 2, facets))
    return V, tdb.RandomProblem(F, u, samples={rate: np.linspace(0, 1, 8)}, initial=start, bcs=[bc])


def restartable(mesh_comm):
    """Problems by name, each with its space and the options of its run."""
    heat = cases.heat_dirichlet(6, 12, mesh_comm)
    options = {"scheme": "bdf2", "tol": 1e-5, "save_every": 2, "witnesses": 2}
    return {
        "heat": (heat.V, heat.problem(), options),
        "decay": (*decay(mesh_comm), {"scheme": "be", "tol": 1e-5, "witnesses": 1}),
    }


def write_all(folder, comm=WORLD):
    """Leave results on every space, and checkpoints of half a run, and test them on these ranks."""
    for name, V in spaces(comm).items():
        solution = known_solution(V)
        solution.save(folder / name)
        assert_identical(tdb.load(folder / name, V), solution)
    for name, (_, problem, options) in restartable(comm).items():
        half, whole = folder / name, folder / f"{name}-whole"
        with pytest.raises(Stop):
            tdb.solve(problem, (0, 0.3), 0.05, checkpoint=half, callback=stop_at(0.25), **options)
        if comm.rank == 0:
            whole.write_bytes(half.read_bytes())
        resumed, unbroken = run(problem, whole, **options), run(problem, None, **options)
        if comm.size == 1:
            assert_identical(resumed, unbroken)
        # Across ranks, MUMPS does not repeat its last bits even between two unbroken runs.
        for a, b in zip(resumed.states, unbroken.states, strict=True):
            np.testing.assert_allclose(a.to_dense(), b.to_dense(), rtol=0, atol=1e-11)


def read_all(folder, comm=WORLD):
    """Open what `write_all` left, which may have had other ranks."""
    for name, V in spaces(comm).items():
        loaded, exact = tdb.load(folder / name, V).final, known_solution(V).final
        np.testing.assert_allclose(loaded.to_dense(), exact.to_dense(), atol=1e-11, err_msg=name)
    for name, (V, problem, options) in restartable(comm).items():
        copy, seen = folder / f"{name}-on-{comm.size}", []
        if comm.rank == 0:
            copy.write_bytes((folder / name).read_bytes())
        resumed = run(problem, copy, callback=seen.append, **options)
        assert len(seen) == 2
        full = tdb.solve_full(problem, (0, 0.3), 0.05, scheme=options["scheme"], samples=[5])
        for solution in (resumed, tdb.load(folder / f"{name}-whole", V)):
            np.testing.assert_allclose(
                solution.final.to_dense()[:, [5]], full.final.to_dense(), atol=1e-4
            )
            assert solution.error_estimate < 1e-5


def run(problem, path, **options):
    every = None if path is None else 1
    return tdb.solve(problem, (0, 0.3), 0.05, checkpoint=path, checkpoint_every=every, **options)


def copies_and_failures(folder):
    """One copy of the mesh a rank, and errors that only the writing rank meets."""
    case, path = cases.heat_dirichlet(6, 30), folder / "copies"
    problem = case.problem()
    with pytest.raises(Stop):
        run(problem, path, comm=WORLD, callback=stop_at(0.2))
    solution = run(problem, path, comm=WORLD)
    assert_identical(solution, run(problem, None, comm=WORLD))
    solution.save(folder / "copies-saved")
    assert_identical(tdb.load(folder / "copies-saved", case.V), solution)

    case = cases.heat_dirichlet(6, 30, WORLD)
    problem = case.problem()
    with pytest.raises(ValueError, match="another tol"):
        run(problem, path, tol=1e-3)
    with pytest.raises(FileNotFoundError):
        run(problem, folder / "absent" / "file")
    with pytest.raises(FileNotFoundError):
        tdb.load(folder / "absent", case.V)
    with full_disk(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        solution = tdb.solve(problem, (0, 0.05), 0.05, checkpoint=folder / "full")
    assert len(caught) == (WORLD.rank == 0)
    assert not (folder / "full").exists()
    with pytest.raises(FileExistsError):
        solution.save(path)


def long_run(path, **options):
    problem = cases.heat_dirichlet(6, 30).problem()
    return tdb.solve(
        problem, (0, 0.4), 0.01, scheme="bdf2", save_every=1, checkpoint=path, **options
    )


def abort(*error):
    """End all ranks at once. An orderly exit would wait for the others."""
    traceback.print_exception(*error)
    sys.stderr.flush()
    WORLD.Abort(1)


if __name__ == "__main__":
    sys.excepthook = abort
    for task, place in zip(sys.argv[1::2], map(Path, sys.argv[2::2]), strict=True):
        if task == "long_run":
            long_run(place, checkpoint_every=1, callback=lambda state: print(state.t, flush=True))
        else:
            globals()[task](place)
