"""Periodic meshes, against counts, closed forms and plain DOLFINx."""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from oracles.rows import assert_rows_match

import dolfinx_tdbcur as tdb
from benchmarks.cases import Case
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur.fem.compat import geometry_dofmap
from dolfinx_tdbcur.fem.periodic import periodic_mesh

SELF = MPI.COMM_SELF
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def box(cell, *counts):
    dimension = DIMENSIONS[cell]
    counts = counts * dimension if len(counts) == 1 else counts
    if dimension == 1:
        return mesh.create_unit_interval(SELF, *counts)
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    return create(SELF, *counts, mesh.CellType[cell])


def torus(cell, count):
    return periodic_mesh(box(cell, count), range(DIMENSIONS[cell]))


def from_arrays(cell, cells, points, degree=1):
    element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    cells = np.array(cells, dtype=np.int64)
    return mesh.create_mesh(SELF, cells=cells, x=points, e=ufl.Mesh(element))


def count(msh, dimension):
    msh.topology.create_entities(dimension)
    return msh.topology.index_map(dimension).size_local


def exterior(msh):
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return mesh.exterior_facet_indices(msh.topology)


def integral(form):
    return fem.assemble_scalar(fem.form(form))


@pytest.mark.parametrize(
    ("cell", "axes"),
    [
        (cell, axes)
        for cell, dimension in DIMENSIONS.items()
        for size in range(1, dimension + 1)
        for axes in itertools.combinations(range(dimension), size)
    ],
)
def test_topology_is_joined_and_geometry_is_kept(cell, axes):
    dimension = DIMENSIONS[cell]
    counts = (3, 4, 5)[:dimension]
    parent = box(cell, *counts)
    parent.geometry.x[:, :dimension] = 7 * parent.geometry.x[:, :dimension] ** 2 - 2
    msh = periodic_mesh(parent, axes)

    assert count(msh, 0) == np.prod([n + (k not in axes) for k, n in enumerate(counts)])
    assert sum((-1) ** d * count(msh, d) for d in range(dimension + 1)) == 0
    faces = sum(2 * np.prod(counts) // n for k, n in enumerate(counts) if k not in axes)
    assert len(exterior(msh)) == faces * (2 if cell == "tetrahedron" else 1)
    np.testing.assert_array_equal(msh.geometry.x, parent.geometry.x)
    np.testing.assert_array_equal(geometry_dofmap(msh), geometry_dofmap(parent))
    np.testing.assert_array_equal(
        msh.topology.original_cell_index, parent.topology.original_cell_index
    )
    assert count(parent, 0) == np.prod(np.add(counts, 1))


def test_a_submesh_with_a_hole():
    whole = box("quadrilateral", 5)
    kept = mesh.locate_entities(whole, 2, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.2)
    msh = periodic_mesh(mesh.create_submesh(whole, 2, kept)[0], (0, 1))
    assert (count(msh, 0), count(msh, 2), len(exterior(msh))) == (21, 16, 12)


def test_axes_may_be_joined_one_at_a_time():
    msh = periodic_mesh(periodic_mesh(box("triangle", 3), 1), np.array([0]))
    assert (count(msh, 0), len(exterior(msh))) == (9, 0)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0.0), (1e6, 0.0), (1.0, 1e7)])
def test_units_and_round_off_do_not_matter(scale, offset):
    parent = box("triangle", 5)
    noise = 1e-12 * np.random.default_rng(0).standard_normal((36, 2))
    parent.geometry.x[:, :2] = offset + scale * (parent.geometry.x[:, :2] + noise)
    assert count(periodic_mesh(parent, (0, 1)), 0) == 25


@pytest.mark.parametrize(
    ("cell", "family", "degree"),
    [
        ("interval", "Lagrange", 4),
        ("triangle", "Lagrange", 4),
        ("quadrilateral", "RTCF", 2),
        ("tetrahedron", "N1curl", 2),
        ("hexahedron", "Lagrange", 3),
    ],
)
def test_any_function_is_conforming_across_the_seam(cell, family, degree):
    msh = torus(cell, 3)
    u, n = fem.Function(fem.functionspace(msh, (family, degree))), ufl.FacetNormal(msh)("+")
    u.x.array[:] = np.random.default_rng(0).standard_normal(len(u.x.array))
    trace = {"RTCF": ufl.dot, "N1curl": ufl.cross}.get(family, lambda jump, n: jump)
    jump = trace(ufl.jump(u), n)
    assert len(exterior(msh)) == 0
    assert integral(ufl.inner(jump, jump) * ufl.dS(degree=3)) < 1e-20


def wave(msh):
    """A function of period one with no symmetry about the seam, and its eigenvalue."""
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(2 * np.pi * sum(x) + 1), 4 * np.pi**2 * len(x)


def diffusion(u, v):
    """Minus the Laplacian, by interior penalties if the space is discontinuous."""
    V = v.ufl_function_space()
    form = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    if not V.ufl_element().discontinuous:
        return form
    n, h = ufl.FacetNormal(V.mesh), ufl.avg(ufl.CellDiameter(V.mesh))
    du, dv = ufl.jump(u, n), ufl.jump(v, n)
    fluxes = ufl.dot(ufl.avg(ufl.grad(u)), dv) + ufl.dot(du, ufl.avg(ufl.grad(v)))
    return form + (20 / h * ufl.dot(du, dv) - fluxes) * ufl.dS


def error_of(a, L, exact, fixed=()):
    """Solve a linear problem, with zeros at some DOFs, and return its L2 error."""
    u = fem.Function(L.arguments()[0].ufl_function_space())
    free = np.setdiff1d(np.arange(len(u.x.array)), fixed)
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy().tocsr()[free][:, free]
    u.x.array[free] = scipy.sparse.linalg.spsolve(
        matrix, fem.assemble_vector(fem.form(L)).array[free]
    )
    return np.sqrt(integral((u - exact) ** 2 * ufl.dx(degree=8)))


@pytest.mark.parametrize(
    ("cell", "family", "degree", "cells"),
    [("interval", "DG", 1, 16), ("triangle", "Lagrange", 3, 8), ("hexahedron", "Lagrange", 1, 6)],
)
def test_order_of_convergence(cell, family, degree, cells):
    errors = []
    for msh in (torus(cell, cells), torus(cell, 2 * cells)):
        V, (exact, eigenvalue) = fem.functionspace(msh, (family, degree)), wave(msh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        source = (1 + eigenvalue) * exact * v * ufl.dx(degree=2 * degree + 2)
        errors.append(error_of(diffusion(u, v) + u * v * ufl.dx, source, exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.2)


def test_sides_that_are_left_take_dirichlet_and_neumann_data():
    errors = []
    for cells in (8, 16):
        msh = periodic_mesh(box("quadrilateral", cells), (0,))
        V, (x, y) = fem.functionspace(msh, ("Lagrange", 2)), ufl.SpatialCoordinate(msh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        exact = ufl.sin(2 * np.pi * x + 1) * y
        bottom = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0))
        assert len(bottom) == cells
        # The flux is that of the top, so it would be wrong on the seam.
        L = 4 * np.pi**2 * exact * v * ufl.dx + exact.dx(1) * v * ufl.ds
        errors.append(
            error_of(diffusion(u, v), L, exact, fem.locate_dofs_topological(V, 1, bottom))
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)


def test_functions_go_to_the_parent_cell_by_cell():
    parent = box("triangle", 4)
    u, plain, exact = (
        fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
        for msh in (periodic_mesh(parent, (0, 1)), parent, parent)
    )
    for function in (u, exact):
        function.interpolate(lambda x: np.sin(2 * np.pi * (x[0] + 2 * x[1]) + 1))
    plain.x.array[plain.function_space.dofmap.list] = u.x.array[u.function_space.dofmap.list]
    np.testing.assert_allclose(plain.x.array, exact.x.array, atol=1e-13)


def reaction(cell, element, cells):
    msh = torus(cell, cells)
    V, xi = fem.functionspace(msh, element), fem.Constant(msh, np.zeros(2))
    u, v = fem.Function(V), ufl.TestFunction(V)

    def form(rate):
        return (rate + xi[0] * u.dx(0) + xi[1] * u**2) * v * ufl.dx + 0.01 * diffusion(u, v)

    samples = {xi: np.random.default_rng(0).uniform(0.5, 1, (40, 2))}
    return Case(
        name="Reaction", V=V, u=u, form=form, samples=samples, initial=1 + 0.5 * wave(msh)[0],
        t_span=(0.0, 0.2), dt=0.05,
    )  # fmt: skip


def test_rows_equal_full_assembly_on_the_seam():
    case = reaction("triangle", ("DG", 1), 5)
    points = case.V.tabulate_dof_coordinates()[:, :2]
    assert_rows_match(case, np.flatnonzero(np.isclose(np.abs(points - 0.5), 0.5).all(axis=1)))
    assert_rows_match(reaction("interval", ("Lagrange", 3), 3))


def test_solve_meets_tol():
    case = reaction("triangle", ("DG", 1), 8)
    solution = tdb.solve(case.problem(), case.t_span, case.dt, tol=1e-4)
    assert relative_errors(case.V, solution.final.to_dense(), plain_loop(case)).max() < 1e-4
    assert solution.final.rank < 20


def test_sides_whose_vertices_differ_are_refused():
    msh = box("triangle", 4)
    x = msh.geometry.x
    x[:, 1] += 1e-3 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    with pytest.raises(ValueError, match=r"x = 0 and x = 1 do not match.*\(0, 0.5, 0\)"):
        periodic_mesh(msh, (0, 1))
    assert count(periodic_mesh(msh, (1,)), 0) == 20

    points = np.array([[0, 0], [0, 1], [1, 0], [1, 0.5], [1, 1]])
    with pytest.raises(ValueError, match="have 2 and 3 nodes"):
        periodic_mesh(from_arrays("triangle", [[0, 2, 3], [0, 3, 1], [1, 3, 4]], points), (0,))


@pytest.mark.parametrize("shift", [(0, 0), (0.01, 0), (0, 0.01)])
def test_curved_cells_must_match_in_every_node(shift):
    points = np.array([(i / 6, j / 2) for i in range(7) for j in range(3)])
    points[:, 1] += 0.1 * np.sin(2 * np.pi * points[:, 0])
    points[1] += shift
    cells = [6 * k + np.array([0, 6, 2, 8, 3, 1, 7, 5, 4]) for k in range(3)]
    msh = from_arrays("quadrilateral", cells, points, degree=2)
    if any(shift):
        with pytest.raises(ValueError, match="do not match"):
            periodic_mesh(msh, (0,))
    else:
        assert len(exterior(periodic_mesh(msh, (0,)))) == 6


@pytest.mark.parametrize("cubes", [3, 4])
def test_faces_must_have_the_same_diagonals(cubes):
    # Five tetrahedra fill a cube, and its neighbour is its mirror image.
    points = np.array(list(itertools.product(range(cubes + 1), (0, 1), (0, 1))), dtype=float)
    five = np.array([[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]])
    cells = np.vstack([4 * k + (five ^ 4 * (k % 2)) for k in range(cubes)])
    msh = from_arrays("tetrahedron", cells, points)
    if cubes % 2:
        with pytest.raises(ValueError, match="different diagonals"):
            periodic_mesh(msh, (0,))
    else:
        assert len(exterior(periodic_mesh(msh, (0,)))) == 8 * cubes


def test_a_mesh_that_is_no_box_is_refused():
    msh = box("triangle", 4)
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ np.array([[1, 1], [-1, 1]])
    with pytest.raises(ValueError, match="not two flat sides"):
        periodic_mesh(msh, (0,))


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("cells", [1, 2])
def test_too_few_cells_are_refused(cell, cells):
    dimension = DIMENSIONS[cell]
    msh = box(cell, cells, *[3] * (dimension - 1))
    with pytest.raises(ValueError, match="three cells along x,"):
        periodic_mesh(msh, range(dimension))
    if dimension > 1:
        assert count(periodic_mesh(msh, range(1, dimension)), 0) == (cells + 1) * 3 ** (
            dimension - 1
        )


@pytest.mark.parametrize("axes", [(), (2,), (-1,), (0, 0), (0.0,), "xy", None, (True, False)])
def test_bad_axes_are_refused(axes):
    with pytest.raises(ValueError, match=r"from 0 to 1 for this mesh, as in axes=\(0, 1\)"):
        periodic_mesh(box("triangle", 3), axes)


def test_a_space_is_not_a_mesh():
    with pytest.raises(TypeError, match="not FunctionSpace"):
        periodic_mesh(fem.functionspace(box("interval", 3), ("Lagrange", 1)), (0,))
