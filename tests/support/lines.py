"""Small problems on an interval, and a plain DOLFINx loop for forms that step by themselves."""

import itertools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from benchmarks.plain_solver import PlainSolver


def line(cells, element=("Lagrange", 1), comm=MPI.COMM_SELF):
    """Return the unknown, the test function and the coordinate."""
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), element)
    return fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]


def constants(u, *values):
    return [fem.Constant(u.function_space.mesh, np.array(value, dtype=float)) for value in values]


def end_dofs(V, *places):
    facets = mesh.locate_entities_boundary(V.mesh, 0, lambda x: np.isin(x[0].round(9), places))
    V.mesh.topology.create_connectivity(0, 1)
    return fem.locate_dofs_topological(V, 0, facets)


def uniform(count, *ranges, seed=0):
    return np.random.default_rng(seed).uniform(*np.transpose(ranges), (count, len(ranges)))


def gap(found, exact):
    """Return the relative error of some samples."""
    found = found.to_dense() if hasattr(found, "to_dense") else found
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def written_loop(F, u, samples, start, times, *, old=None, t=None, dt=None, bcs=()):
    """Return the last state of each sample, by solving F once a step as its author would."""
    solver = PlainSolver(
        F, u, list(bcs), old or u.copy(), linear=False, petsc_options={}, tight=True
    )
    columns = []
    for row in zip(*samples.values(), strict=True):
        for constant, value in zip(samples, row, strict=True):
            constant.value[...] = value
        u.x.array[:] = start
        for before, after in itertools.pairwise(times):
            for constant, value in ((t, after), (dt, after - before)):
                if constant is not None:
                    constant.value[...] = value
            if old is not None:
                old.x.array[:] = u.x.array
            assert solver.solve() > 0
        columns.append(u.x.array.copy())
    return np.transpose(columns)


def lone_cell():
    """Return an interval of one cell, on the first of all ranks. ParMETIS refuses such a mesh."""

    def first(comm, *_):
        return cpp.graph.AdjacencyList_int32(np.zeros((int(comm.rank == 0), 1), dtype=np.int32))

    return mesh.create_unit_interval(MPI.COMM_WORLD, 1, partitioner=first)
