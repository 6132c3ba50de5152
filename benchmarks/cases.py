"""The reference problems, stated once for both the package and the plain loop.

Each builder takes ``cells`` (the number along one edge of the domain), ``samples`` (how many), the
mesh's communicator and a seed. The defaults are the sizes that the tests use.
"""

from __future__ import annotations

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh

from benchmarks.case import Case, matern_field

_ADVECTION_DIFFUSIVITY = 0.1
_BUMP_CENTRES = np.linspace(0.0, 1.0, 20)


def burgers(
    cells: int = 511,
    samples: int = 32,
    comm: MPI.Comm = MPI.COMM_SELF,
    *,
    seed: int = 0,
    initial: np.ndarray | None = None,
) -> Case:
    """The paper's Burgers equation on ``cells + 1`` grid points, over 20 steps.

    Args:
        cells: The number of cells.
        samples: The number of samples.
        comm: The mesh's communicator.
        seed: The seed of the samples.
        initial: Initial data ``(n, s)`` in grid order, ends included. It replaces the random
            field, and its shape replaces ``cells`` and ``samples``.
    """
    V, dx, bcs = _finite_differences(cells if initial is None else len(initial) - 1, comm)
    u, v = fem.Function(V), ufl.TestFunction(V)

    if initial is None:
        xi = fem.Constant(V.mesh, np.zeros(4))
        values = {xi: np.random.default_rng(seed).standard_normal((samples, 4))}
        noise = sum(mode * xi[i] for i, mode in enumerate(_kernel_modes(V, 4)))
        angle = 2 * np.pi * ufl.SpatialCoordinate(V.mesh)[0]
        # The sine multiplies the noise too, so that it meets the boundary conditions. The paper's
        # formula omits this, but its authors' data have it.
        start = ufl.sin(angle) * (0.5 * (ufl.exp(ufl.cos(angle)) - 1.5) + 1e-3 * noise)
    else:
        values, start = {}, np.asarray(initial, dtype=float)[_grid_index(V)]

    def form(rate):
        return ((rate + u * u.dx(0)) * v + 0.01 * u.dx(0) * v.dx(0)) * dx

    return Case(
        name="Burgers",
        V=V,
        u=u,
        form=form,
        samples=values,
        initial=start,
        bcs=bcs,
        t_span=(0.0, 0.2),
        dt=0.01,
        scheme="dirk4",
    )


def advection_diffusion(
    cells: int = 200, samples: int = 32, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """The paper's linear problem, which starts from 20 Gaussian bumps of random height."""
    V, dx, bcs = _finite_differences(cells, comm)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    xi = fem.Constant(V.mesh, np.zeros(len(_BUMP_CENTRES)))
    bumps = sum(ufl.exp(-4 * (x - c) ** 2) * xi[i] for i, c in enumerate(_BUMP_CENTRES.tolist()))

    def form(rate):
        return ((rate + u.dx(0)) * v + _ADVECTION_DIFFUSIVITY * u.dx(0) * v.dx(0)) * dx

    return Case(
        name="Advection-diffusion",
        V=V,
        u=u,
        form=form,
        samples={xi: np.random.default_rng(seed).standard_normal((samples, len(_BUMP_CENTRES)))},
        initial=x * (1 - x) * bumps,
        bcs=bcs,
        t_span=(0.0, 3.0),
        dt=0.05,
        scheme="dirk4",
    )


def advection_diffusion_exact(case: Case, t: float | None = None) -> np.ndarray:
    """Integrate the finite differences of `advection_diffusion` by the matrix exponential.

    Args:
        case: A case built by `advection_diffusion`.
        t: The time elapsed since the initial data; by default, the case's whole span.

    Returns:
        The solution ``(n, s)`` at the owned DOFs, in DOF order.
    """
    elapsed = case.t_span[1] - case.t_span[0] if t is None else t
    x, h = np.linspace(0.0, 1.0, case.V.dofmap.index_map.size_global, retstep=True)
    (xi,) = case.samples.values()
    state = (x * (1 - x))[:, None] * np.exp(-4 * (x[:, None] - _BUMP_CENTRES) ** 2) @ xi.T

    left, centre, right = (np.eye(len(x) - 2, k=k) for k in (-1, 0, 1))
    diffusion = _ADVECTION_DIFFUSIVITY * (left - 2 * centre + right) / h**2
    advection = (right - left) / (2 * h)
    state[1:-1] = scipy.linalg.expm(elapsed * (diffusion - advection)) @ state[1:-1]
    return state[_grid_index(case.V)]


def heat(
    cells: int = 32, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """Nonlinear heat conduction on the unit square, with a random conductivity."""
    return _random_conductivity("Heat", mesh.create_unit_square(comm, cells, cells), samples, seed)


def heat3d(
    cells: int = 8, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """The equation of `heat` on the unit cube."""
    msh = mesh.create_unit_cube(comm, cells, cells, cells)
    return _random_conductivity("Heat 3D", msh, samples, seed)


def heat_field(
    cells: int = 32, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """`heat` with a log-normal field of 24 modes as the random factor of its conductivity."""
    msh = mesh.create_unit_square(comm, cells, cells)
    normal = np.random.default_rng(seed).standard_normal((samples, 24))
    logarithm, values = matern_field(msh, normal, length=0.3, std=0.5)
    return _conduction(
        "Heat, random field",
        msh,
        {logarithm: values},
        conductivity=lambda u: (1 + u**2 / 2) * ufl.exp(logarithm),
    )


def heaters(
    cells: int = 32, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """Eight heaters of random power that come on late, in a poor conductor: barely low-rank."""
    msh = mesh.create_unit_square(comm, cells, cells)
    xi, values = _uniform(msh, samples, 9, seed)
    t = fem.Constant(msh, 0.0)
    centres = [(x, y) for x in (0.2, 0.4, 0.6, 0.8) for y in (0.3, 0.7)]
    power = sum(50 * (1 + xi[i + 1]) * _disc(msh, centre) for i, centre in enumerate(centres))
    case = _conduction(
        "Heaters",
        msh,
        values,
        conductivity=lambda u: 0.01 * (1 + 0.1 * u**2),
        source=ufl.conditional(ufl.ge(t, 0.26), power, 0.0),
    )
    case.t, case.initial = t, (1 + 0.1 * xi[0]) * case.initial
    return case


def heat_dirichlet(
    cells: int = 32, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """`heat` with its randomness moved to time-dependent Dirichlet data at x = 0."""
    msh = mesh.create_unit_square(comm, cells, cells)
    xi, values = _uniform(msh, samples, 4, seed)
    case = _conduction("Heat, Dirichlet data", msh, values)
    case.t, case.bcs = fem.Constant(msh, 0.0), []
    case.dirichlet = [(0.3 * ufl.sin(4 * case.t) * _profile(msh, xi), _left_dofs(case.V), None)]
    return case


def heat_flux(
    cells: int = 32, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """`heat` with its randomness moved to the flux through x = 1."""
    msh = mesh.create_unit_square(comm, cells, cells)
    xi, values = _uniform(msh, samples, 4, seed)
    case = _conduction("Heat, boundary flux", msh, values)
    facets = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1.0)))
    tags = mesh.meshtags(msh, 1, facets, 1)
    ds = ufl.Measure("ds", msh, subdomain_data=tags, metadata={"quadrature_degree": 2})
    interior, inflow = case.form, _profile(msh, xi) * ufl.TestFunction(case.V) * ds(1)
    case.form = lambda rate: interior(rate) - inflow
    return case


def heat_sources(
    cells: int = 32, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """`heat` with its randomness moved to four small sources."""
    msh = mesh.create_unit_square(comm, cells, cells)
    xi, values = _uniform(msh, samples, 4, seed)
    centres = [(x, y) for x in (0.3, 0.7) for y in (0.3, 0.7)]
    source = 1 + sum(20 * xi[i] * _disc(msh, centre) for i, centre in enumerate(centres))
    return _conduction("Heat, small sources", msh, values, source=source)


def units(
    cells: int = 16, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """Two coupled reaction-diffusion fields, the second 1e-8 times the size of the first.

    Each has a random diffusivity of its own, so a norm that sees only the large field misses most
    of the small one's randomness.
    """
    V = _two_fields(cells, comm)
    u, (v, w), (x, y) = fem.Function(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(V.mesh)
    xi, values = _uniform(V.mesh, samples, 4, seed)
    dx = ufl.dx(domain=V.mesh, degree=2)
    scale = 1e-8
    large, small = u[0], u[1]
    cos_x, cos_y = ufl.cos(np.pi * x), ufl.cos(np.pi * y)
    large_flux = 0.1 * ufl.exp(0.3 * (xi[0] + xi[1] * cos_x)) * ufl.grad(large)
    small_flux = 0.05 * ufl.exp(0.5 * (xi[2] + xi[3] * cos_y)) * ufl.grad(small)
    large_reaction = large * (1 - large) - 0.5 * large * small / scale
    small_reaction = small * (large - small / scale)

    def form(rate):
        return (
            (rate[0] - large_reaction) * v
            + ufl.inner(large_flux, ufl.grad(v))
            + (rate[1] - small_reaction) * w
            + ufl.inner(small_flux, ufl.grad(w))
        ) * dx

    initial = [1 + 0.5 * cos_x * cos_y, scale * (1 + 0.8 * ufl.cos(2 * np.pi * x) * cos_y)]
    return Case(
        name="Units",
        V=V,
        u=u,
        form=form,
        samples=values,
        initial=ufl.as_vector(initial),
        t_span=(0.0, 0.5),
        dt=0.05,
    )


def cahn_hilliard(
    cells: int = 16, samples: int = 200, comm: MPI.Comm = MPI.COMM_SELF, *, seed: int = 0
) -> Case:
    """Phase separation with a random mobility, from a smooth start. It amplifies errors.

    The fields are the concentration and the chemical potential, which has no time derivative.
    """
    V = _two_fields(cells, comm)
    u, (v, w), (x, y) = fem.Function(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(V.mesh)
    xi, values = _uniform(V.mesh, samples, 4, seed)
    dx = ufl.dx(domain=V.mesh, degree=2)
    width = 0.06
    c, potential = u[0], u[1]
    mobility = _random_factor(V.mesh, xi)

    def form(rate):
        return (
            rate[0] * v
            + mobility * ufl.inner(ufl.grad(potential), ufl.grad(v))
            + (potential - c**3 + c) * w
            - width**2 * ufl.inner(ufl.grad(c), ufl.grad(w))
        ) * dx

    # Long waves grow slowly, so errors in the shorter, faster ones outgrow the solution.
    cos_x, cos_y = ufl.cos(np.pi * x), ufl.cos(np.pi * y)
    c0 = 0.1 + 0.05 * (cos_x + 0.6 * cos_y + 0.3 * cos_x * cos_y)
    return Case(
        name="Cahn-Hilliard",
        V=V,
        u=u,
        form=form,
        samples=values,
        initial=ufl.as_vector([c0, c0**3 - c0 - width**2 * ufl.div(ufl.grad(c0))]),
        t_span=(0.0, 0.1),
        # Below 4 width^2, the time in which the fastest mode grows by e, so stages are solvable.
        dt=0.005,
    )


def _finite_differences(cells, comm):
    """P1 on [0, 1], the measure that makes it central differences, and zeros at both ends."""
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("Lagrange", 1))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.minimum(x[0], 1 - x[0]) < 0.5 / cells)
    return V, ufl.dx(domain=V.mesh, scheme="vertex", degree=1), [fem.dirichletbc(0.0, ends, V)]


def _grid_index(V):
    """The place of each owned DOF on the uniform grid over [0, 1]."""
    index_map = V.dofmap.index_map
    x = V.tabulate_dof_coordinates()[: index_map.size_local, 0]
    return np.rint(x * (index_map.size_global - 1)).astype(int)


def _kernel_modes(V, count):
    """The leading eigenfunctions of Burgers' kernel, each of L2 norm sqrt(eigenvalue)."""

    def kernel(x, y):
        return 5 * np.exp(-((x[:, None] - y) ** 2) / (2 * 0.6**2))

    # Nystrom's method: the kernel is analytic, so a few Gauss points reach round-off.
    points, weights = np.polynomial.legendre.leggauss(24)
    points, roots = (points + 1) / 2, np.sqrt(weights / 2)
    eigenvalues, vectors = np.linalg.eigh(roots[:, None] * kernel(points, points) * roots)
    modes = [fem.Function(V) for _ in range(count)]
    for mode, eigenvalue, vector in zip(modes, eigenvalues[::-1], vectors.T[::-1], strict=False):
        # LAPACK's choice of sign would otherwise make the samples depend on the machine.
        coefficients = np.sign(vector[0]) * roots * vector / np.sqrt(eigenvalue)
        mode.interpolate(lambda x, coefficients=coefficients: kernel(x[0], points) @ coefficients)
    return modes


def _uniform(msh, samples, size, seed):
    """A vector constant, and its samples, uniform on [-1, 1]."""
    xi = fem.Constant(msh, np.zeros(size))
    return xi, {xi: np.random.default_rng(seed).uniform(-1.0, 1.0, (samples, size))}


def _random_factor(msh, xi):
    x = np.pi * ufl.SpatialCoordinate(msh)
    coarse = xi[0] * ufl.cos(x[0]) + xi[1] * ufl.cos(x[1])
    fine = xi[2] * ufl.cos(2 * x[0]) + xi[3] * ufl.cos(2 * x[1])
    return ufl.exp(0.3 * (coarse + fine / 2))


def _profile(msh, xi):
    """A random function of y, for data on a vertical side."""
    y = ufl.SpatialCoordinate(msh)[1]
    return sum(xi[i] * ufl.cos(i * np.pi * y) / (i + 1) for i in range(len(xi)))


def _disc(msh, centre):
    offset = ufl.SpatialCoordinate(msh) - ufl.as_vector(centre)
    return ufl.conditional(ufl.lt(ufl.dot(offset, offset), 0.05**2), 1.0, 0.0)


def _left_dofs(V):
    return fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0.0))


def _two_fields(cells, comm):
    msh = mesh.create_unit_square(comm, cells, cells)
    linear = basix.ufl.element("Lagrange", msh.basix_cell(), 1)
    return fem.functionspace(msh, basix.ufl.mixed_element([linear, linear]))


def _random_conductivity(name, msh, samples, seed):
    xi, values = _uniform(msh, samples, 4, seed)
    factor = _random_factor(msh, xi)
    return _conduction(name, msh, values, conductivity=lambda u: (1 + u**2 / 2) * factor)


def _conduction(name, msh, samples, *, conductivity=lambda u: 1 + u**2 / 2, source=1.0):
    """``u_t = div(conductivity(u) grad u) + source``, with u = 0 at x = 0."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    dx = ufl.dx(domain=msh, degree=2)

    def form(rate):
        return ((rate - source) * v + conductivity(u) * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx

    return Case(
        name=name,
        V=V,
        u=u,
        form=form,
        samples=samples,
        initial=ufl.sin(np.pi * ufl.SpatialCoordinate(msh)[0] / 2),
        bcs=[fem.dirichletbc(0.0, _left_dofs(V), V)],
        t_span=(0.0, 0.5),
        dt=0.05,
    )
