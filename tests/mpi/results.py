"""Checks states, series and plots on a distributed mesh. tests/test_state.py runs it."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure
from oracles.results import exact, polynomials, random_state, read_series, state_of

from dolfinx_tdbcur import plot
from dolfinx_tdbcur.results.files.paraview import write_series

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
fields = polynomials(3, 2), polynomials(1, 2), polynomials(1)
points = np.array([[0.31, 0.42, 0], [1, 1, 0], [0.5, 0.5, 0]])
parts = [("P", 3, (2,)), ("N1curl", 2, None), ("P", 1, None)]
mixed = mixed_element([element(name, "triangle", k, shape=shape) for name, k, shape in parts])

# All ranks on one mesh; then one rank without a cell; then two groups with a copy each.
for case, (comm, cells) in enumerate([(world, 4), (world, 1), (world.Split(world.rank // 2), 4)]):
    msh = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(msh, mixed)
    state = state_of(V, list(zip(*fields, strict=True)))
    wanted = np.dstack([exact(field, points) for field in fields])
    np.testing.assert_allclose(state.at(points), wanted, atol=1e-11)
    with pytest.raises(ValueError, match="outside"):
        state.at([2.0, 0.0])
    beside = np.array([[1.02, 0.5, 0], [0.3, -0.01, 0], [0.6, 0.6, 0]])
    np.testing.assert_allclose(state.sub(2).at(beside), exact(fields[2], beside.clip(0, 1)))
    # Both cells at a corner are as near, and the same one wins in any partition.
    steps = [
        state_of(fem.functionspace(mesh.create_unit_square(c, cells, cells), ("DG", 0)), fields[2])
        for c in (comm, MPI.COMM_SELF)
    ]
    np.testing.assert_allclose(*(step.at([[1.01, 1.01], [0.5, -0.01]]) for step in steps))
    # Nothing has asked for the cells' orientations yet, and one rank alone holds the point.
    fresh = mesh.create_unit_cube(comm, cells, 1, 1)
    assert random_state(fem.functionspace(fresh, ("N1curl", 1))).at([0.1, 0.2, 0.3]).any()

    part = state.sub(0).sub(1)
    dense = exact(fields[0], part.function_space.tabulate_dof_coordinates())[:, :, 1]
    probe = wanted[:, 0, 1] - wanted[:, 0, 1].mean()
    np.testing.assert_allclose(part.std().x.array, dense.std(axis=0))
    np.testing.assert_allclose(part.covariance(points[0]).x.array, probe @ dense / len(probe))
    np.testing.assert_allclose(part.quantile(0.5).x.array, np.sort(dense, axis=0)[19])

    # u.sub(2) is another coefficient than u, with the same memory.
    u, middle = fem.Function(V), exact(fields[2], points)[:, 2]
    np.testing.assert_allclose(state.functional((u.sub(2) + 1) * ufl.dx, u), middle + 1)
    slope = np.diff(exact(fields[2], np.array([[0.0, 0, 0], [1, 0, 0]])))[:, 0]
    np.testing.assert_allclose(state.functional(u[4].dx(0) * u.sub(2) * ufl.dx, u), slope * middle)

    path = folder / str(case) / "series.pvd"
    write_series([state], path, comm=world)
    ((_, pieces),) = read_series(path)
    assert len(pieces) == world.bcast(comm.size)
    for piece in (piece for piece in pieces if len(piece["points"])):
        for i in range(2):
            std = exact(fields[i], piece["points"]).std(axis=0)
            np.testing.assert_allclose(piece[f"std_u{i}"][:, :2], std, atol=1e-10)
    if hasattr(io, "VTXWriter"):
        write_series([state], path.with_suffix(".bp"), comm=world)
        assert (path.with_suffix(".bp") / "data.0").stat().st_size > 1000
    with pytest.raises(OSError):
        write_series([state], path / "below_a_file.pvd", comm=world)

    Q = fem.functionspace(msh, quadrature_element("triangle", degree=2))
    write_series([state_of(Q, fields[2])], path, comm=world)
    for piece in (piece for piece in read_series(path)[0][1] if len(piece["points"])):
        own = piece["cells"]
        std = exact(fields[2], piece["points"][own].mean(axis=1)).std(axis=0)
        np.testing.assert_allclose(piece["std"][own.T], [std] * 3)

    drawn = plot.field(state.sub(2).mean(), ax=Figure().subplots()).collections[0]
    assert len(drawn.get_paths()) == 2 * cells**2

with pytest.raises(ValueError, match="differ between"):
    state_of(fem.functionspace(mesh.create_unit_interval(world, 9), ("P", 1)), fields[2]).at(
        0.1 * world.rank
    )

msh = mesh.create_unit_square(world, 4, 4, ghost_mode=mesh.GhostMode.none)
u = fem.Function(fem.functionspace(msh, ("P", 1)))
state = state_of(u.function_space, fields[2])
with pytest.raises(ValueError, match="ghost cells"):
    state.functional(ufl.avg(u) * ufl.dS, u)
with pytest.raises(ValueError, match="out must be"):
    state.mean(out=u if world.rank else "unfit on one rank")
print("checked")
