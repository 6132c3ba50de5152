"""Initial and Dirichlet expressions get the DOFs that DOLFINx's own interpolation gives."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import element, enriched_element, mixed_element
from dolfinx import fem, mesh
from form_zoo import shuffled

from dolfinx_tdbcur.fem.data import Inputs, RandomInput, Unknowns
from dolfinx_tdbcur.fem.interpolation import Interpolant
from dolfinx_tdbcur.fem.rows.patch import PatchInputs

SELF = MPI.COMM_SELF


def curved():
    return shuffled(mesh.create_unit_square(SELF, 2, 2), SELF, 2, lambda x: x + x[:, ::-1] ** 2 / 5)


def tetrahedra():
    return shuffled(mesh.create_unit_cube(SELF, 1, 1, 1), SELF)


def quadrilaterals():
    msh = mesh.create_unit_square(SELF, 2, 2, mesh.CellType.quadrilateral)
    msh.geometry.x[:, 1] *= 1 + msh.geometry.x[:, 0]
    return msh


def on_triangles():
    mini = enriched_element([element("P", "triangle", 1), element("Bubble", "triangle", 3)])
    return [
        element("P", "triangle", 5),
        element("P", "triangle", 1, shape=(2, 2)),
        mixed_element([element("RT", "triangle", 2), element("DG", "triangle", 0)]),
        element("Regge", "triangle", 1),
        element("HHJ", "triangle", 0),
        element("CR", "triangle", 1),
        basix.ufl.blocked_element(mini, shape=(2,)),
    ]


def on_quadrilaterals():
    legendre = basix.LagrangeVariant.legendre
    return [
        element("RTCF", "quadrilateral", 2),
        element("DG", "quadrilateral", 1, lagrange_variant=legendre),
    ]


def on_tetrahedra():
    return [element("P", "tetrahedron", 1, shape=(3,)), element("N1curl", "tetrahedron", 2)]


def field(x, xi, size):
    """A polynomial, so that it serves for both NumPy and UFL."""
    return [(1 + k * xi) * x[0] ** 2 + x[1] * (x[0] - k) for k in range(size)]


def interpolated(V, components, values, dofs):
    """Return the package's DOFs of `components(x, xi)`, for each of the values of xi."""
    xi = fem.Constant(V.mesh, 0.0)
    random = {xi: RandomInput(slice(0, 1))}
    inputs = Inputs(Unknowns([fem.Function(V)]), [xi], random, values[:, None], None, None)
    expression = ufl.as_tensor(components(ufl.SpatialCoordinate(V.mesh), inputs.copies[xi]))
    patch = Interpolant(expression, V).patch(SELF, dofs, np.arange(len(dofs)), len(dofs))
    return PatchInputs(patch, inputs, {}).evaluate(np.arange(len(values)))


def leaves(function):
    """Yield the parts of a function that DOLFINx can interpolate a callable into."""
    if function.function_space.ufl_element().is_mixed:
        for i in range(function.function_space.num_sub_spaces):
            yield from leaves(function.sub(i))
    else:
        yield function


@pytest.mark.parametrize(
    ("build", "elements"),
    [
        (curved, on_triangles),
        (quadrilaterals, on_quadrilaterals),
        (tetrahedra, on_tetrahedra),
    ],
)
def test_every_family_in_a_mixed_space(build, elements):
    msh, values = build(), np.array([0.3, -0.7])
    V = fem.functionspace(msh, mixed_element(elements()))
    whole = fem.Function(V)
    (size,), start = whole.ufl_shape, 0
    for part in leaves(whole):
        own = fem.Function(part.function_space.collapse()[0])
        end = start + int(np.prod(own.ufl_shape))
        own.interpolate(lambda x, at=slice(start, end): np.array(field(x, values[1], size)[at]))
        whole.x.array[np.ravel(part.function_space.collapse()[1])], start = own.x.array, end
    dofs = np.random.default_rng(0).permutation(len(whole.x.array))
    ours = interpolated(V, lambda x, xi: field(x, xi, size), values, dofs)
    np.testing.assert_allclose(ours[:, 1], whole.x.array[dofs], atol=1e-11)


def assert_reproduced(V, value):
    """For spaces that DOLFINx cannot interpolate into: a constant in the space comes back."""
    f, exact = fem.Function(V), ufl.as_tensor(value.tolist())
    dofs = np.arange(len(f.x.array))
    f.x.array[:] = interpolated(V, lambda _, xi: xi * exact, np.ones(1), dofs)[:, 0]
    assert fem.assemble_scalar(fem.form(ufl.inner(f - exact, f - exact) * ufl.dx)) < 1e-24


def test_a_symmetric_tensor_in_three_dimensions():
    V = fem.functionspace(
        tetrahedra(), element("DG", "tetrahedron", 0, shape=(3, 3), symmetry=True)
    )
    assert_reproduced(V, np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]]))


def test_tangent_fields_on_a_surface():
    plane = np.array([[1.0, 0.0, 0.5], [0.2, 1.0, -1.0]])
    msh = shuffled(mesh.create_unit_square(SELF, 2, 2), SELF, 1, lambda x: x @ plane)
    parts = [element("N1curl", "triangle", 1), element("RT", "triangle", 1, discontinuous=True)]
    assert_reproduced(fem.functionspace(msh, mixed_element(parts)), plane.ravel())


def test_quadrature_points():
    V = fem.functionspace(curved(), basix.ufl.quadrature_element("triangle", (2,), degree=2))
    exact = np.array(field(V.tabulate_dof_coordinates().T, 0.5, 2)).T.ravel()
    ours = interpolated(V, lambda x, xi: field(x, xi, 2), np.array([0.5]), np.arange(len(exact)))
    np.testing.assert_allclose(ours[:, 0], exact, atol=1e-13)
