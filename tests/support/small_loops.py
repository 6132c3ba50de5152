"""Small time loops of the kinds that users write."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner

from benchmarks.loops.plain import Assign, Loop, Solve

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
needs_real = pytest.mark.skipif(VERSION < (0, 11), reason="real elements need DOLFINx 0.11")


class Square:
    """A unit square, and random constants on it."""

    def __init__(self, cells, count, comm):
        self.mesh = mesh.create_unit_square(comm, cells, cells)
        self.x, self.count, self.samples = ufl.SpatialCoordinate(self.mesh), count, {}
        self._random = np.random.default_rng(0)

    def uniform(self, low, high):
        constant = fem.Constant(self.mesh, (low + high) / 2)
        self.samples[constant] = self._random.uniform(low, high, self.count)
        return constant

    def functions(self, element, count, msh=None):
        V = fem.functionspace(msh or self.mesh, element)
        return V, ufl.TestFunction(V), *(fem.Function(V) for _ in range(count))

    def submesh(self, dim, where):
        """Return it, its entities in the square, and its entity map."""
        entities = mesh.locate_entities(self.mesh, dim, where)
        sub, to_parent = mesh.create_submesh(self.mesh, dim, entities)[:2]
        own = entities[entities < self.mesh.topology.index_map(dim).size_local]
        if VERSION >= (0, 10):
            return sub, own, [to_parent]
        index_map = self.mesh.topology.index_map(dim)
        cells = np.full(index_map.size_local + index_map.num_ghosts, -1, dtype=np.int32)
        cells[to_parent] = np.arange(len(to_parent))
        return sub, own, {sub: cells}

    def facets(self, where):
        found = mesh.locate_entities(self.mesh, 1, where)
        return mesh.meshtags(self.mesh, 1, found, np.ones_like(found))


def dofs(V, where):
    return fem.locate_dofs_geometrical(V, where)


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def pressure_correction(count=200, comm=MPI.COMM_SELF):
    """Chorin's projection in its incremental form, with two earlier levels and a pulsed inflow."""
    s, dt = Square(5, count, comm), 0.05
    V, v, guess, new, old, older, inflow = s.functions(("P", 2, (2,)), 5)
    Q, q, p, phi = s.functions(("P", 1), 2)
    t, nu, speed, y = fem.Constant(s.mesh, 0.0), s.uniform(0.05, 0.1), s.uniform(3, 5), s.x[1]
    walls = dofs(V, lambda x: left(x) | np.isclose(x[1] * (1 - x[1]), 0))
    wind, rule = 1.5 * old - 0.5 * older, dx(degree=4)
    momentum = dot((guess - old) / dt + grad(guess) * wind, v) + nu * inner(grad(guess), grad(v))
    poisson = dot(grad(phi), grad(q)) + div(guess) / dt * q
    body = [
        Assign(inflow, ufl.as_vector([speed * ufl.sin(4 * t) * y**2 * (1 - y), 0])),
        Solve([(momentum - p * div(v)) * rule], [guess], [fem.dirichletbc(inflow, walls)]),
        Solve([poisson * rule], [phi], [fem.dirichletbc(0.0, dofs(Q, right), Q)]),
        Assign(p, p + phi),
        Solve([dot(new - guess + dt * grad(phi), v) * rule], [new]),
        Assign(older, old),
        Assign(old, new),
    ]
    return Loop(body, s.samples, [new, p], dt, 6, t)


def splitting(count=200, comm=MPI.COMM_SELF):
    """Strang's splitting of diffusion and growth, which solves for one function three times."""
    s, dt = Square(6, count, comm), 0.1
    _, v, u, old = s.functions(("P", 1), 2)
    k, rate = s.uniform(0.01, 0.05), s.uniform(1, 3)
    u.interpolate(lambda x: 0.1 + 0.5 * np.exp(-8 * (x[0] ** 2 + x[1] ** 2)))
    grow = Solve([(2 * (u - old) / dt - rate * u * (1 - u)) * v * dx], [u])
    spread = Solve([((u - old) / dt * v + k * dot(grad(u), grad(v))) * dx], [u])
    body = [item for solve in (grow, spread, grow) for item in (Assign(old, u), solve)]
    return Loop(body, s.samples, [u], dt, 4)


def newmark(count=200, comm=MPI.COMM_SELF):
    """A membrane under a sudden load, by the average acceleration."""
    s, dt = Square(6, count, comm), 0.05
    V, w, u, old, velocity, before, a = s.functions(("P", 1), 5)
    stiffness, load = s.uniform(1, 1.5), s.uniform(1, 2)
    acceleration = 4 * (u - old - dt * velocity) / dt**2 - before
    F = ((acceleration - load) * w + stiffness * dot(grad(u), grad(w))) * dx
    body = [
        Solve([F], [u], [fem.dirichletbc(0.0, dofs(V, left), V)]),
        Assign(a, acceleration),
        Assign(velocity, velocity + dt / 2 * (a + before)),
        Assign(before, a),
        Assign(old, u),
    ]
    return Loop(body, s.samples, [u, velocity], dt, 10)


def creep(count=200, comm=MPI.COMM_SELF):
    """A strip in shear, pulled at one end. Its inelastic strain lives at quadrature points."""
    s, dt = Square(5, count, comm), 0.1
    V, v, u = s.functions(("P", 2), 1)
    _, _, strain = s.functions(basix.ufl.quadrature_element("triangle", (2,), degree=2), 1)
    E, limit, t = s.uniform(1, 2), s.uniform(0.3, 0.5), fem.Constant(s.mesh, 0.0)
    trial = E * (grad(u) - strain)
    flow = ufl.max_value(1 - limit / ufl.sqrt(dot(trial, trial) + 1e-12), 0) * trial / (2 * E)
    ds = ufl.Measure("ds", s.mesh, subdomain_data=s.facets(right))
    F = dot(trial - E * flow, grad(v)) * dx(degree=2) - 3 * t * s.x[1] * v * ds(1)
    body = [
        Solve([F], [u], [fem.dirichletbc(0.0, dofs(V, left), V)]),
        Assign(strain, strain + flow),
    ]
    return Loop(body, s.samples, [u], dt, 5, t)


def one_way(count=200, comm=MPI.COMM_SELF):
    """A temperature gives the conductivity of a second field, and its Dirichlet data."""
    s, dt = Square(6, count, comm), 0.1
    V, v, T, old, c = s.functions(("P", 1), 3)
    k, source = s.uniform(0.1, 0.3), s.uniform(1, 2)
    heat = (((T - old) / dt - source * s.x[1]) * v + k * dot(grad(T), grad(v))) * dx
    body = [
        Solve([heat], [T], [fem.dirichletbc(0.0, dofs(V, left), V)]),
        Solve(
            [(c * v + ufl.exp(T) * dot(grad(c), grad(v))) * dx],
            [c],
            [fem.dirichletbc(T, dofs(V, right))],
        ),
        Assign(old, T),
    ]
    return Loop(body, s.samples, [T, c], dt, 4)


def two_metals(count=200, comm=MPI.COMM_SELF):
    """Diffusion through two submeshes, with a jump at their interface."""
    s, dt = Square(6, count, comm), 0.1
    first, cells, maps = s.submesh(2, lambda x: x[0] < 0.5 + 1e-9)
    second, others, more = s.submesh(2, lambda x: x[0] > 0.5 - 1e-9)
    topology, between = s.mesh.topology, s.facets(lambda x: np.isclose(x[0], 0.5)).indices
    topology.create_connectivity(1, 2)
    topology.create_connectivity(2, 1)
    middles = mesh.compute_midpoints(
        s.mesh, 2, np.arange(topology.connectivity(2, 1).num_nodes, dtype=np.int32)
    )
    pairs = [
        (cell, list(topology.connectivity(2, 1).links(cell)).index(facet))
        for facet in between[between < topology.index_map(1).size_local]
        for cell in sorted(topology.connectivity(1, 2).links(facet), key=lambda c: middles[c, 0])
    ]
    pairs = np.array(pairs, dtype=np.int32).reshape(-1, 4)
    if VERSION < (0, 10):  # It takes a cell on both sides.
        maps[first][pairs[:, 2]] = maps[first][pairs[:, 0]]
        more[second][pairs[:, 0]] = more[second][pairs[:, 2]]
    maps = maps + more if VERSION >= (0, 10) else maps | more
    A, v, a, a_old = s.functions(("P", 1), 2, first)
    _, w, b, b_old = s.functions(("P", 2), 2, second)
    volume = ufl.Measure("dx", s.mesh, subdomain_data=[(1, cells), (2, others)])
    dS = ufl.Measure("dS", s.mesh, subdomain_data=[(1, pairs.ravel())])
    D, ratio, supply = s.uniform(0.5, 1), s.uniform(1, 2), s.uniform(1, 2)
    jump = 5 * (ratio * a("+") - b("-"))
    F = [
        ((a - a_old) / dt * v + D * dot(grad(a), grad(v))) * volume(1) + jump * v("+") * dS(1),
        (((b - b_old) / dt + b**2) * w + dot(grad(b), grad(w))) * volume(2) - jump * w("-") * dS(1),
    ]
    inlet = fem.dirichletbc(supply, dofs(A, lambda x: left(x) & (x[1] < 0.6)), A)
    body = [Solve(F, [a, b], [inlet], maps), Assign(a_old, a), Assign(b_old, b)]
    outputs = {"flux": jump * dS(1), "both": a * volume(1) + b**2 * dx(second)}
    return Loop(body, s.samples, [a, b], dt, 4, more={"old": [a_old, b_old], "outputs": outputs})


def multiplier(count=200, comm=MPI.COMM_SELF):
    """A boundary value that a Lagrange multiplier imposes, on a submesh of facets."""
    s, dt = Square(6, count, comm), 0.1
    edge, _, maps = s.submesh(1, left)
    _, v, u, old = s.functions(("P", 1), 2)
    _, mu, flux = s.functions(("P", 1), 1, edge)
    k, g = s.uniform(0.5, 1), s.uniform(1, 2)
    ds = ufl.Measure("ds", s.mesh, subdomain_data=s.facets(left))
    bulk = ((u - old) / dt * v + k * (1 + u**2) * dot(grad(u), grad(v))) * dx
    F = [bulk + flux * v * ds(1), (u - g * s.x[1]) * mu * ds(1)]
    return Loop([Solve(F, [u, flux], [], maps), Assign(old, u)], s.samples, [u, flux], dt, 4)


def thermostat(count=200, comm=MPI.COMM_SELF, cells=8):
    """A heater's power is one number, which keeps a nonlinear mean of the temperature rising."""
    s, dt = Square(cells, count, comm), 0.1
    _, v, u, old = s.functions(("P", 1), 2)
    _, q, power = s.functions(basix.ufl.real_element("triangle"), 1)
    k, goal, t = s.uniform(0.1, 0.3), s.uniform(1, 2), fem.Constant(s.mesh, 0.0)
    heater = ufl.exp(-8 * dot(s.x, s.x))
    F = [
        (((u - old) / dt - power * heater) * v + k * dot(grad(u), grad(v))) * dx,
        (u + u**3 - goal * t) * q * dx,
    ]
    return Loop([Solve(F, [u, power]), Assign(old, u)], s.samples, [u, power], dt, 4, t)
