"""What cannot be solved rightly is refused when the problem is built."""

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh
from form_zoo import side_dofs, tags_by

import dolfinx_tdbcur as tdb

msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, du, xi = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V), fem.Constant(msh, 0.0)
F = (tdb.Dt(u) + xi * u) * v * ufl.dx
cells, others = (tags_by(msh, 2, lambda x: 2 * x[0]) for _ in range(2))
dx, dofs, n = ufl.dx(subdomain_data=cells), side_dofs(V, 0, 0), ufl.FacetNormal(msh)
part = mesh.create_submesh(msh, 2, cells.find(1))[0]
blocks = ufl.TestFunctions(ufl.MixedFunctionSpace(V, V.clone()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"F": tdb.Dt(u) * blocks[0] * dx + xi * blocks[1] * dx}, "list of all the unknowns"),
        ({"F": F + u * v * ufl.dx(domain=part)}, "more than one mesh"),
        ({"F": F + tdb.Dt(u * v) * dx}, "test function"),
        ({"F": F + u * v * ufl.ds(1, subdomain_data=cells)}, "tags of dimension 2"),
        ({"F": F + v * dx(0) + v * dx(1, subdomain_data=others)}, "one set of tags"),
        ({"F": F + v * dx(0), "J": du * v * dx(1, subdomain_data=others)}, "one set of tags"),
        ({"F": F + fem.Function(V, u.x) * v * dx}, "shares its array"),
        ({"F": F + ufl.Coefficient(V) * v * dx}, "no value"),
        ({"J": F}, "arity"),
        ({"J": tdb.Dt(du * v) * dx}, "test function"),
        ({"bcs": [fem.dirichletbc(u, dofs)]}, "unknown itself"),
        ({"bcs": [tdb.DirichletBC(xi * n[0], dofs)]}, "FacetNormal"),
        ({"bcs": [tdb.DirichletBC(xi, dofs[:, None])]}, "pair"),
        ({"initial": n[0]}, "FacetNormal"),
        ({"initial": 2 * u}, "copy"),
    ],
)
def test_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tdb.RandomProblem(**{"F": F, "u": u, "samples": {xi: [1, 2]}, "initial": 1.0, **options})
