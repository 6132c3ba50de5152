"""Bodies and submeshes with the mesh split, and with the samples split, against one rank's loop."""

import sys
from pathlib import Path

from mpi4py import MPI

import always_rows  # noqa: F401
import numpy as np
import pytest
import small_loops as loops
import ufl
from dolfinx import fem

import dolfinx_tdbcur as tdb
from benchmarks.loops.plain import gap

WORLD, SOME, TOL = MPI.COMM_WORLD, range(20, 23), 1e-3
folder, names = Path(sys.argv[1]), sys.argv[2:]
for name in names:
    alone = getattr(loops, name)(comm=MPI.COMM_SELF)
    squares = [ufl.inner(f, f) * ufl.dx(f.function_space.mesh) for f in alone.results]
    exact = np.array(alone.plain(SOME, squares)[len(squares) :])
    for comm in (WORLD, MPI.COMM_SELF):
        loop = getattr(loops, name)(comm=comm)
        outputs = {
            str(k): ufl.inner(f, f) * ufl.dx(f.function_space.mesh)
            for k, f in enumerate(loop.results)
        }
        problem, options = loop.problem(keep=loop.results), {"outputs": outputs, "keep_model": True}
        solution = tdb.solve(problem, *loop.span, tol=TOL, comm=WORLD, **options)
        assert solution.history[-1].rows > 0
        solution.save(path := folder / f"{name}.tdb")
        # The file serves the other split too.
        other = getattr(loops, name)(comm=MPI.COMM_SELF if comm is WORLD else WORLD)
        if name == "multiplier":  # The partition sets the direction of a facet.
            with pytest.raises(ValueError, match="given in another order"):
                tdb.load(path, [f.function_space for f in other.results], comm=WORLD)
            other = loops.multiplier(comm=comm)
        spaces = [f.function_space for f in other.results]
        loaded = tdb.load(path, spaces, problem=other.problem(keep=other.results), comm=WORLD)
        for found in (solution, loaded.predict(other.samples)):
            for k, values in enumerate(exact):
                assert gap(found.outputs[str(k)][1:, SOME], values) < TOL, (name, comm.size, k)
        for f, values in zip(other.results, exact, strict=True):
            own = loaded.final[f].sample(SOME[0])
            square = fem.assemble_scalar(fem.form(ufl.inner(own, own) * ufl.dx))
            assert gap(f.function_space.mesh.comm.allreduce(square), values[-1, 0]) < 2 * TOL
