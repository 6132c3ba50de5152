"""Four loops. Each builder takes the number of samples, and a factor on the cells along a side.

They need DOLFINx 0.10, and the permeation 0.11.
"""

from __future__ import annotations

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

from benchmarks.applications.parts import Box, Draws, hooke
from benchmarks.loops.plain import Assign, Loop, TunedSolve

_MUMPS = {"pc_factor_mat_solver_type": "mumps"}


def _functions(V, count):
    return [fem.Function(V) for _ in range(count)]


def channel(samples: int, fine: float) -> Loop:
    """Flow that starts past a square post, at a Reynolds number near 40, by pressure correction."""
    whole = Box(MPI.COMM_SELF, [0, 0], [2, 0.4], [120, 24], fine).mesh
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    apart = np.abs(mesh.compute_midpoints(whole, 2, cells)[:, :2] - [0.35, 0.15]).max(axis=1)
    msh = mesh.create_submesh(whole, 2, cells[apart > 0.05])[0]
    draw, t, dt, (x, y) = (
        Draws(msh, samples),
        fem.Constant(msh, 0.0),
        0.005,
        ufl.SpatialCoordinate(msh),
    )
    V, Q = fem.functionspace(msh, ("Lagrange", 2, (2,))), fem.functionspace(msh, ("Lagrange", 1))
    u, tentative, last, earlier, given = _functions(V, 5)
    (p, increment), v, q = _functions(Q, 2), ufl.TestFunction(V), ufl.TestFunction(Q)

    viscosity, peak, tilt = (
        draw.lognormal(2.5e-3, 0.15),
        draw.lognormal(1.5, 0.07),
        draw.uniform(-0.3, 0.3),
    )
    inflow = peak * ufl.sin(np.pi / 2 * t) * (y / 0.2) * (2 - y / 0.2) * (1 + tilt * (y / 0.2 - 1))
    outlet = mesh.locate_entities_boundary(msh, 1, lambda at: np.isclose(at[0], 2))
    msh.topology.create_connectivity(1, 2)
    walls = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), outlet)
    no_slip = fem.dirichletbc(given, fem.locate_dofs_topological(V, 1, walls))
    open_end = fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, outlet), Q)

    dx, middle, wind = ufl.dx(degree=4), (tentative + last) / 2, 1.5 * last - 0.5 * earlier
    momentum = dot((tentative - last) / dt + grad(middle) * wind, v) - p * div(v)
    momentum += viscosity * inner(grad(middle), grad(v))
    poisson = dot(grad(increment), grad(q)) + div(tentative) * q / dt
    krylov = {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_rtol": 1e-8}
    body = [
        Assign(given, ufl.as_vector([ufl.conditional(x < 1e-9, inflow, 0), 0])),
        TunedSolve([momentum * dx], [tentative], [no_slip], matrix="step", options=krylov),
        TunedSolve([poisson * dx], [increment], [open_end], matrix="sample"),
        Assign(p, p + increment),
        TunedSolve([dot(u - tentative + dt * grad(increment), v) * dx], [u], matrix="sample"),
        Assign(earlier, last),
        Assign(last, u),
    ]
    return Loop(body, draw.samples, [u, p], dt, 200, t)


def pipe(samples: int, fine: float) -> Loop:
    """A quarter of a worn pipe that yields under pressure, by von Mises' law in plane strain."""
    box = Box(MPI.COMM_SELF, [0, 0], [0.3, np.pi / 2], [16, 64], fine)
    msh, V = box.mesh, fem.functionspace(box.mesh, ("Lagrange", 2, (2,)))
    symmetry, bore = box.held(V.sub(1), "bottom") + box.held(V.sub(0), "top"), box.surface("left")
    depth, angle = msh.geometry.x[:, :2].T.copy()
    radius = 1 + depth * (1 - 0.2 * np.cos(angle) ** 2)
    msh.geometry.x[:, :2] = (radius * [np.cos(angle), np.sin(angle)]).T

    def internal(shape):
        element = basix.ufl.quadrature_element("triangle", shape, degree=2)
        return fem.functionspace(msh, element)

    (u, last), v, t = _functions(V, 2), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    (stress, updated), plastic = _functions(internal((4,)), 2), fem.Function(internal(()))
    draw = Draws(msh, samples)
    young, strength, pressure = (draw.lognormal(median, 0.05) for median in (70e3, 250, 50))

    def strain(w):  # In Mandel's notation, so that a dot product is the inner one.
        return ufl.as_vector([w[0].dx(0), w[1].dx(1), 0, (w[0].dx(1) + w[1].dx(0)) / 2**0.5])

    unit, shear, modulus = ufl.as_vector([1, 1, 1, 0]), young / 2.6, young / 20
    elastic = stress + shear * (1.5 * div(u - last) * unit + 2 * strain(u - last))
    deviator = elastic - dot(elastic, unit) / 3 * unit
    mises = ufl.sqrt(1.5 * dot(deviator, deviator) + 1e-12)
    slip = ufl.max_value(mises - strength - modulus * plastic, 0) / (3 * shear + modulus)
    returned = elastic - 3 * shear * slip / mises * deviator
    F = dot(returned, strain(v)) * ufl.dx(degree=2)
    F += pressure * ufl.sqrt(t) * dot(ufl.FacetNormal(msh), v) * bore
    body = [
        TunedSolve([F], [u], symmetry),
        Assign(updated, returned),
        Assign(plastic, plastic + slip),
        Assign(stress, updated),
        Assign(last, u),
    ]
    return Loop(body, draw.samples, [u], 0.05, 20, t)


def permeation(samples: int, fine: float) -> Loop:
    """Gas crosses two metals, each a submesh, and fills a chamber whose pressure is one number."""
    box = Box(MPI.COMM_SELF, [0, 0], [1, 1], [2 * max(round(48 * fine), 1)] * 2, 1.0)
    msh, draw, dt, outlet = box.mesh, Draws(box.mesh, samples), 0.05, box.surface("right")
    halves = [
        mesh.locate_entities(msh, 2, lambda x, s=s: s * (x[0] - 0.5) > -1e-9) for s in (-1, 1)
    ]
    parts, maps = zip(*(mesh.create_submesh(msh, 2, cells)[:2] for cells in halves), strict=True)
    joint = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    msh.topology.create_connectivity(1, 2)
    sides = fem.compute_integration_domains(fem.IntegralType.interior_facet, msh.topology, joint)
    sides = sides.reshape(-1, 2, 2)
    sides = np.where(np.isin(sides[:, :1, :1], halves[0]), sides, sides[:, ::-1])
    dx = ufl.Measure("dx", msh, subdomain_data=[(1, halves[0]), (2, halves[1])])
    dS = ufl.Measure("dS", msh, subdomain_data=[(1, sides.ravel())])

    spaces = [fem.functionspace(part, ("Lagrange", 1)) for part in parts]
    spaces.append(fem.functionspace(msh, basix.ufl.real_element("triangle")))
    new, last = ([fem.Function(V) for V in spaces] for _ in range(2))
    (front, back, gas), (v, w, q) = new, map(ufl.TestFunction, spaces)
    rates = [(now - then) / dt for now, then in zip(new, last, strict=True)]
    fast, slow = draw.lognormal(0.5, 0.3), draw.lognormal(0.2, 0.3)
    crossing = 50 * (draw.lognormal(2, 0.2) * front("+") - back("-"))
    leaving = draw.lognormal(1, 0.5) * (back**2 - gas)
    F = [
        (rates[0] * v + fast * dot(grad(front), grad(v))) * dx(1) + crossing * v("+") * dS(1),
        (rates[1] * w + slow * dot(grad(back), grad(w))) * dx(2) - crossing * w("-") * dS(1)
        + leaving * w * outlet,
        (rates[2] - leaving) * q * outlet,
    ]  # fmt: skip
    window = fem.locate_dofs_geometrical(spaces[0], lambda x: np.isclose(x[0], 0) & (x[1] < 0.4))
    supply = fem.dirichletbc(draw.lognormal(1, 0.1), window, spaces[0])
    body = [TunedSolve(F, new, [supply], list(maps)), *map(Assign, last, new)]
    return Loop(body, draw.samples, new, dt, 40)


def thermal_stress(samples: int, fine: float) -> Loop:
    """A clamped plate that is heated at one edge: displacement and temperature, as two blocks."""
    box = Box(MPI.COMM_SELF, [0, 0], [2, 1], [64, 32], fine)
    draw, dt, dx = Draws(box.mesh, samples), 1 / 30, ufl.dx(degree=2)
    spaces = [fem.functionspace(box.mesh, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1))]
    new, last = ([fem.Function(V) for V in spaces] for _ in range(2))
    (u, T), (v, q) = new, map(ufl.TestFunction, spaces)
    conductivity = ufl.exp(draw.field(modes=5, length=1.0, std=0.3))
    poisson, expansion = draw.uniform(0.25, 0.35), draw.lognormal(1e-3, 0.1)
    stress = hooke(u, 1.0, poisson) - expansion * T / (1 - 2 * poisson) * ufl.Identity(2)
    entropy = T - last[1] + 10 * div(u - last[0])
    F = [
        (inner(stress, grad(v)) + draw.lognormal(1e-3, 0.1) * v[1]) * dx,
        (entropy / dt * q + conductivity * dot(grad(T), grad(q))) * dx,
    ]
    bcs = box.held(spaces[0], "bottom", value=np.zeros(2))
    bcs += box.held(spaces[1], "left", value=draw.lognormal(10, 0.2))
    body = [TunedSolve(F, new, bcs, matrix="sample", options=_MUMPS), *map(Assign, last, new)]
    return Loop(body, draw.samples, new, dt, 30)


LOOPS = {build.__name__: build for build in (channel, pipe, permeation, thermal_stress)}
