"""Loads and conditions on tags that are empty, on any number of ranks."""

import warnings

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._environment import DOLFINX_VERSION

HAS_VERTICES = DOLFINX_VERSION >= (0, 10)


def loaded(msh, load, element=("Lagrange", 1), bcs=lambda V: (), **options):
    """Return `u = load` for the first component, and the unknown."""
    V = fem.functionspace(msh, element)
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    F = ufl.inner(u, v) * ufl.dx - load(k * (v[0] if v.ufl_shape else v))
    return tdb.RandomProblem(F, u, samples={k: [1.0]}, steady=True, bcs=bcs(V), **options), u


def check_empty_tags(comm):
    """Each tag is near one corner, so some ranks lack it."""
    msh = mesh.create_unit_square(comm, 6, 6, ghost_mode=mesh.GhostMode.shared_facet)

    def measure(name, dim, marker):
        tags = mesh.meshtags(msh, dim, mesh.locate_entities(msh, dim, marker), 1)
        return ufl.Measure(name, msh, subdomain_data=tags)

    def edge(at):
        return lambda x: np.isclose(x[0], at) & (x[1] < 0.2)

    def pinned(at, make):
        return lambda V: [make(0.0, fem.locate_dofs_geometrical(V, edge(at)), V)]

    def warned(load, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            loaded(msh, load, **options)
        return " ".join(comm.bcast([str(warning.message) for warning in caught]))

    dx = measure("dx", 2, lambda x: (x[0] < 0.2) & (x[1] < 0.2))
    listed = ufl.Measure(
        "dx", msh, subdomain_data=[(1, np.zeros(int(comm.rank == 0), dtype=np.int32))]
    )
    pairs = [
        (dx(1), dx((1, 2)), "dx(2)"),
        (listed(1), listed(3), "dx(3)"),
        (measure("ds", 1, edge(0))(1), measure("ds", 1, edge(0.5))(1), "ds(1)"),
        (measure("dS", 1, edge(0.5))(1), measure("dS", 1, edge(0))(1), "dS(1)"),
    ]
    if HAS_VERTICES:
        pairs.append((measure("dP", 0, edge(0))(1), measure("dP", 0, edge(0.3))(1), "dP(1)"))
    for full, empty, name in pairs:
        side = (lambda v: v("+")) if name == "dS(1)" else (lambda v: v)
        assert not warned(lambda v: side(v) * full)  # noqa: B023
        assert name in warned(lambda v: side(v) * empty)  # noqa: B023
    for make in (fem.dirichletbc, tdb.DirichletBC):
        assert not warned(lambda v: v * dx, bcs=pinned(0, make))
        assert "index 0 of bcs has no DOFs" in warned(lambda v: v * dx, bcs=pinned(0.3, make))
