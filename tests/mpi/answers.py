"""Checks answers with the mesh split and with the samples split. tests/answers runs it."""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import always_rows  # noqa: F401
import numpy as np
import pytest
import ufl
from growth import Growth, holds
from scipy import stats

import dolfinx_tdbcur as tdb

world, path = MPI.COMM_WORLD, Path(sys.argv[1]) / "run.tdb"
warnings.simplefilter("error", tdb.AccuracyWarning)
for comm in (world, MPI.COMM_SELF):
    growth = Growth(lambda a, b: a + ufl.ln(b), (), (), comm=comm)
    a, b = growth.constants
    draw = tdb.Inputs({a: stats.norm(0, 1), b: stats.lognorm(np.sqrt(3))}).draw(128)
    solution = growth.solve(draw, comm=world)
    summary, indices = solution.summary("q"), solution.sobol("q", 256)
    rare = solution.probability("q", above=8, rtol=0.2)
    assert holds(summary.std[-1], 2)
    assert indices.total[b].value[-1] == pytest.approx(0.75, abs=0.1)
    assert rare.value == pytest.approx(stats.norm.sf(4), rel=0.3)
    assert len(set(world.allgather(f"{summary}{indices}{rare!r}"))) == 1
    solution.save(path)
    assert str(tdb.load(path, growth.V).summary("q")) == str(summary)

    # Errors and warnings reach all ranks, also from a sample that only one of them solves.
    with pytest.raises(tdb.AccuracyWarning, match="too few samples"):
        solution.summary("q", [1e-4])
    with pytest.raises(ValueError, match="above differs between MPI ranks"):
        solution.probability("q", above=world.rank)
    unsound = solution.predict(tdb.Inputs({a: stats.norm(), b: stats.norm(1, 0.5)}).draw(4))
    with pytest.raises(RuntimeError, match="even by a full solve"):
        unsound.sobol("q", 256)
    if world.rank == 0:
        print("checked")
