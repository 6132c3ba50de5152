"""Forms of the kinds that FEniCS users write. Each combines several, since compiling is slow.

Every builder takes the mesh's communicator, and states the same problem on any number of ranks.
"""

import tempfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import avg, div, dot, grad, inner, jump

from benchmarks.cases import Case

SAMPLES = 40


def _inputs(V):
    """Return the unknown, the test function, x, t, and two random inputs in [-1, 1]."""
    t, xi = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, np.zeros(2))
    return fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh), t, xi


def _case(name, u, form, t, xi, initial, **more):
    samples = {xi: np.random.default_rng(0).uniform(-1, 1, (SAMPLES, 2))}
    return Case(
        name=name, V=u.function_space, u=u, form=form, samples=samples, initial=initial, t=t,
        t_span=(0.0, 0.15), dt=0.05, **more,
    )  # fmt: skip


def side(msh, axis, value):
    """Return the facets of the boundary on which one coordinate has a value."""
    dim = msh.topology.dim - 1
    msh.topology.create_connectivity(dim, dim + 1)
    return mesh.locate_entities_boundary(msh, dim, lambda x: np.isclose(x[axis], value))


def side_dofs(V, axis, value):
    """Return the DOFs on such a side, of a space or of a pair of spaces."""
    msh = (V[0] if isinstance(V, tuple) else V).mesh
    return fem.locate_dofs_topological(V, msh.topology.dim - 1, side(msh, axis, value))


def tags_by(msh, dim, marker):
    """Tag each entity by a function of its midpoint."""
    msh.topology.create_connectivity(dim, msh.topology.dim)
    index_map = msh.topology.index_map(dim)
    every = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = marker(mesh.compute_midpoints(msh, dim, every).T)
    return mesh.meshtags(msh, dim, every, values.astype(np.int32))


def shuffled(msh, comm, degree=1, move=lambda x: x):
    """Rebuild a serial simplex mesh with a geometry of some degree, and vertices in any order."""
    cell = msh.basix_cell()
    points = basix.ufl.element("Lagrange", cell, degree).basix_element.points
    vertices = fem.functionspace(msh, ("Lagrange", 1))
    corners = vertices.tabulate_dof_coordinates()[:, : msh.geometry.dim]
    cells = np.random.default_rng(0).permuted(vertices.dofmap.list, axis=1)
    weights = basix.ufl.element("Lagrange", cell, 1).tabulate(0, points)[0]
    nodes = (weights @ corners[cells]).reshape(-1, msh.geometry.dim)
    x, numbers = np.unique(nodes.round(12), axis=0, return_inverse=True)
    cells, x = numbers.reshape(len(cells), -1).astype(np.int64), move(x)
    element = basix.ufl.element("Lagrange", cell, degree, shape=(x.shape[1],))
    if comm.rank:
        cells, x = cells[:0], x[:0]
    return mesh.create_mesh(comm, cells=cells, x=x, e=ufl.Mesh(element), partitioner=_ghosting())


def _ghosting():
    try:
        return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet)
    except TypeError:  # Since DOLFINx 0.11, it needs the number of cells at a facet.
        return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)


def graded_interval(comm=MPI.COMM_SELF):
    """P4 on a graded interval, with a random nonlinear mass, Dt under a gradient and on ds."""
    msh = mesh.create_unit_interval(comm, 24)
    msh.geometry.x[:, 0] **= 1.5
    V = fem.functionspace(msh, ("Lagrange", 4))
    u, v, x, t, xi = _inputs(V)
    dx = ufl.dx(degree=8)

    def form(rate):
        mass = (1 + 0.3 * xi[0] + u**2) * rate * v + 0.01 * rate.dx(0) * v.dx(0)
        source = ufl.conditional(x[0] < 0.5, ufl.exp(-u), ufl.cos(3 * t))
        flux = (0.1 + 0.03 * xi[1]) * u.dx(0) - u**2 / 2
        return (mass + flux * v.dx(0) - source * v) * dx + (0.1 * rate + u) * v * ufl.ds

    dirichlet = [(0.3 * xi[1] * ufl.sin(5 * t), side_dofs(V, 0, 0), None)]
    return _case("Graded interval", u, form, t, xi, ufl.sin(2 * x[0]), dirichlet=dirichlet)


def upwind_quadrilaterals(comm=MPI.COMM_SELF):
    """DG on skewed quadrilaterals: upwinding, interior penalty, and a one-sided tagged dS."""
    msh = mesh.create_unit_square(comm, 8, 8, mesh.CellType.quadrilateral)
    facets = tags_by(msh, 1, lambda x: np.isclose(x[0], 0) + 2 * np.isclose(x[0], 0.5))
    # A one-sided term is the same for every numbering only if the user picks the side.
    left = fem.Function(fem.functionspace(msh, ("DG", 0)))
    left.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    left.x.scatter_forward()
    msh.geometry.x[:, 1] *= 1 + 0.3 * msh.geometry.x[:, 0]
    V = fem.functionspace(msh, ("DG", 1))
    u, v, x, t, xi = _inputs(V)
    n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    dx = ufl.dx(degree=2)
    ds, dS = (measure(subdomain_data=facets, degree=2) for measure in (ufl.ds, ufl.dS))
    wind = ufl.as_vector([1 + 0.2 * xi[0], 0.3])
    outflow = ufl.max_value(dot(wind, n), 0) * u

    def form(rate):
        F = (rate * v + dot(0.02 * grad(u) - wind * u, grad(v))) * dx
        F += jump(outflow) * jump(v) * dS + outflow * v * ds
        F += 0.02 * (8 / avg(h) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n))) * dS
        F += (left * u**2 * v)("+") * dS(2) + (left * u**2 * v)("-") * dS(2)
        return F - (1 + 0.3 * xi[1] * ufl.sin(3 * x[1] + t)) * v * ds(1)

    return _case("Upwind DG", u, form, t, xi, ufl.exp(-2 * x[0]), scheme="bdf2")


def _through_a_file(msh, cells, facets):
    comm = msh.comm
    cells.name, facets.name = "cells", "facets"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(comm.bcast(folder)) / "mesh.xdmf"
        with io.XDMFFile(comm, path, "w") as file:
            file.write_mesh(msh)
            file.write_meshtags(cells, msh.geometry)
            file.write_meshtags(facets, msh.geometry)
        with io.XDMFFile(comm, path, "r") as file:
            msh = file.read_mesh()
            msh.topology.create_connectivity(1, 2)
            tags = [file.read_meshtags(msh, name) for name in ("cells", "facets")]
        comm.barrier()
    return msh, *tags


def curved_from_a_file(comm=MPI.COMM_SELF):
    """P2 on a curved ring from a file: tags, materials, several rules, and data set by update."""

    def bend(x):
        return (1 + x[:, :1]) * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])

    msh = shuffled(mesh.create_unit_square(MPI.COMM_SELF, 6, 6), comm, 2, bend)
    cells = tags_by(msh, 2, lambda x: 1 + (np.hypot(x[0], x[1]) > 1.5))
    facets = tags_by(msh, 1, lambda x: np.isclose(x[1], 0) + 2 * (np.hypot(x[0], x[1]) > 1.98))
    msh, cells, facets = _through_a_file(msh, cells, facets)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x, t, xi = _inputs(V)
    dx, ds = ufl.dx(domain=msh, subdomain_data=cells), ufl.ds(domain=msh, subdomain_data=facets)
    material = fem.Function(fem.functionspace(msh, ("DG", 0)))
    material.x.array[cells.indices] = 0.1 * cells.values**2
    material.x.scatter_forward()
    points = basix.ufl.quadrature_element(msh.basix_cell(), degree=2)
    source, wall = fem.Function(fem.functionspace(msh, points)), fem.Function(V)
    where = source.function_space.tabulate_dof_coordinates().T
    transfer = fem.Constant(msh, 1.0)

    def update(time):
        source.x.array[:] = np.cos(where[0] + 4 * time)
        transfer.value = 1 + time
        wall.interpolate(lambda x: time * x[0])
        wall.x.scatter_forward()

    def form(rate):
        F = (rate * v + material * (1 + 0.3 * xi[0]) * dot(grad(u), grad(v))) * dx(degree=4)
        F += u**3 * v * dx(1, degree=3) - source * v * dx(2, degree=2)
        F += transfer * (u - 0.5 * xi[1]) * v * ds(2, degree=4)
        return F + u * v * ds(7, degree=1)  # No facet has this tag.

    bcs = [fem.dirichletbc(wall, fem.locate_dofs_topological(V, 1, facets.find(1)))]
    return _case("Curved, from a file", u, form, t, xi, x[1], bcs=bcs, update=update)


def eddy_currents(comm=MPI.COMM_SELF):
    """Second-order Nedelec elements on tetrahedra, with random tangential data."""
    msh = shuffled(mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1), comm)
    V = fem.functionspace(msh, ("N1curl", 2))
    u, v, x, t, xi = _inputs(V)
    current = fem.Function(V)
    current.interpolate(lambda x: np.array([x[1], x[2] ** 2, 1 + x[0]]))
    current.x.scatter_forward()

    def form(rate):
        stiffness = (0.2 + 0.05 * xi[0]) * inner(ufl.curl(u), ufl.curl(v))
        return (inner(rate - current, v) + stiffness) * ufl.dx(degree=4)

    field = ufl.as_vector([x[2], x[0] * x[2], x[1] ** 2]) * (1 + xi[1] * t)
    dirichlet = [(field, side_dofs(V, 0, 0), None)]
    return _case("Eddy currents", u, form, t, xi, field, dirichlet=dirichlet, scheme="am2")


def darcy(comm=MPI.COMM_SELF):
    """Raviart-Thomas and DG. The flux has no Dt, and its initial value is inconsistent."""
    msh = shuffled(mesh.create_unit_square(MPI.COMM_SELF, 5, 5), comm)
    parts = [basix.ufl.element(name, "triangle", k) for name, k in (("RT", 2), ("DG", 1))]
    V = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    u, v, x, t, xi = _inputs(V)
    (flux, p), (w, q) = ufl.split(u), ufl.split(v)

    def form(rate):
        F = (3 + xi[0] * x[1] + p**2) * dot(flux, w) - p * div(w) + (rate[2] + div(flux)) * q
        return F * ufl.dx(degree=4) + x[1] * dot(w, ufl.FacetNormal(msh)) * ufl.ds(degree=3)

    inflow = ufl.as_vector([(1 + 0.3 * xi[1]) * (x[1] + t), 0])
    dirichlet = [(inflow, side_dofs(V.sub(0), 0, 0), V.sub(0))]
    initial = ufl.as_vector([x[0], 1, x[0] * x[1]])
    return _case("Darcy", u, form, t, xi, initial, dirichlet=dirichlet)


def creeping_plate(comm=MPI.COMM_SELF):
    """A viscoelastic plate. Conditions on it and on its components disagree where they meet."""
    msh = mesh.create_unit_square(comm, 6, 6)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v, x, t, xi = _inputs(V)
    shift = fem.Constant(msh, np.zeros(2))

    def form(rate):
        strain = ufl.sym(grad(u))
        stress = ufl.sym(grad(rate)) + (2 + xi[0] * x[0]) * strain
        return inner(stress + ufl.tr(strain) * ufl.Identity(2), grad(v)) * ufl.dx

    bcs = [
        fem.dirichletbc(shift, side_dofs(V, 0, 0), V),
        fem.dirichletbc(0.05, side_dofs(V.sub(1), 1, 0), V.sub(1)),
    ]
    dirichlet = [
        (ufl.as_vector([t, xi[1] * t * x[1]]), side_dofs(V, 0, 1), None),
        (0.1 * ufl.sin(t + x[0] * xi[1]), side_dofs(V.sub(0), 1, 1), V.sub(0)),
    ]
    case = _case("Creep", u, form, t, xi, 0.1 * x, bcs=bcs, dirichlet=dirichlet, scheme="dirk3")
    case.samples[shift] = np.outer(case.samples[xi][:, 0], [0.1, -0.05])
    return case


def coarse_hexahedra(comm=MPI.COMM_SELF):
    """Most DOFs are constrained, by the time constant itself. The cells' faces absorb heat."""
    msh = mesh.create_unit_cube(comm, 4, 4, 4, mesh.CellType.hexahedron)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x, t, xi = _inputs(V)
    msh.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))

    def form(rate):
        F = (rate * v + (0.1 + 0.03 * xi[0]) * dot(grad(u), grad(v))) * ufl.dx(degree=2)
        return F + 0.1 * (1 + xi[1]) * u("+") * v("-") * ufl.dS(degree=2)

    bcs = [fem.dirichletbc(t, walls, V)]
    return _case("Coarse hexahedra", u, form, t, xi, x[0] + x[1] * x[2], bcs=bcs)


def symmetric_tensor(comm=MPI.COMM_SELF):
    """A stress that relaxes and diffuses in a shear flow, with a random matrix as its gradient."""
    msh = mesh.create_unit_square(comm, 6, 6)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    u, v, x, _, xi = _inputs(fem.functionspace(msh, element))
    shear = fem.Constant(msh, np.zeros((2, 2)))

    def form(rate):
        reaction = shear * u + u * shear.T - ufl.tr(u) * (u - ufl.Identity(2))
        F = inner(rate - reaction, v) + (0.1 + 0.03 * xi[0]) * inner(grad(u), grad(v))
        return F * ufl.dx(degree=2)

    initial = ufl.as_matrix([[1 + x[0], x[0] * x[1]], [x[0] * x[1], 2 - x[1] ** 2]])
    case = _case("Symmetric tensor", u, form, None, xi, initial, scheme="be")
    case.samples[shear] = np.multiply.outer(case.samples[xi][:, 1], [[0.1, 1.0], [0.0, -0.1]])
    return case


def cavity(comm=MPI.COMM_SELF):
    """Navier-Stokes by Taylor-Hood elements, with a random lid and a pinned pressure."""
    msh = mesh.create_unit_square(comm, 5, 5)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    V = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
    u, v, x, t, xi = _inputs(V)
    (a, p), (w, q) = ufl.split(u), ufl.split(v)

    def form(rate):
        F = dot(ufl.as_vector([rate[0], rate[1]]) + grad(a) * a, w) - p * div(w) - q * div(a)
        return (F + (0.1 + 0.03 * xi[0]) * inner(grad(a), grad(w))) * ufl.dx(degree=4)

    still = fem.Function(V.sub(0).collapse()[0])
    pair = (V.sub(0), still.function_space)
    walls = [(0, 0), (0, 1), (1, 0)]
    bcs = [fem.dirichletbc(still, side_dofs(pair, *wall), V.sub(0)) for wall in walls]
    corner = mesh.locate_entities_boundary(msh, 0, lambda x: np.isclose(x[0] + x[1], 0))
    msh.topology.create_connectivity(0, 2)
    bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 0, corner), V.sub(1)))
    lid = ufl.as_vector([4 * x[0] * (1 - x[0]) * (1 + 0.3 * xi[1]) * ufl.cos(t), 0])
    dirichlet = [(lid, side_dofs(pair, 1, 1), V.sub(0))]
    return _case("Cavity", u, form, t, xi, ufl.zero(3), bcs=bcs, dirichlet=dirichlet)


ZOO = [
    graded_interval,
    upwind_quadrilaterals,
    curved_from_a_file,
    eddy_currents,
    darcy,
    creeping_plate,
    coarse_hexahedra,
    symmetric_tensor,
    cavity,
]
