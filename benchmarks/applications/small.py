"""Seven problems from engineering, with the units and the spreads that their users would give.

Each builder takes the number of samples, and `fine`, a factor on the cells along each side. The
defaults are the sizes of the published table. All are integrated by DIRK2.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.applications.parts import Box, Draws, hooke
from benchmarks.case import Case


def aquifer(samples: int = 4000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """Half a day's pumping in a square kilometre of confined aquifer, between two rivers.

    The unknown is the drawdown. The transmissivity is a log-normal field of 20 modes.
    """
    box = Box(comm, [0, 0], [1000, 1000], [100, 100], fine)
    V, draw = fem.functionspace(box.mesh, ("Lagrange", 1)), Draws(box.mesh, samples)
    drawdown, v = fem.Function(V), ufl.TestFunction(V)
    transmissivity = 1e-3 * ufl.exp(draw.field(modes=20, length=300.0, std=0.5))
    storativity = draw.lognormal(1e-4, 0.3)
    discharge = draw.lognormal(5e-3, 0.1)
    spread = 2 * 25.0**2  # The well is a Gaussian of 25 m.
    well = ufl.exp(-box.squared_distance([500, 500]) / spread) / (np.pi * spread)

    def form(rate):
        flow = transmissivity * ufl.dot(ufl.grad(drawdown), ufl.grad(v))
        return (storativity * rate * v + flow - discharge * well * v) * ufl.dx(degree=2)

    return Case(
        name="Aquifer",
        V=V,
        u=drawdown,
        form=form,
        linear=True,
        samples=draw.samples,
        initial=0.0,
        bcs=box.held(V, "left", "right"),
        t_span=(0.0, 43200.0),
        dt=1800.0,
    )


def consolidation(samples: int = 4000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """Biot's poroelasticity: a loaded column of soft tissue, 0.1 mm high, drains through its top.

    In SI units the displacement and the pressure lie eight decades apart. The permeability is a
    log-normal field of 6 modes.
    """
    box = Box(comm, [0, 0], [1e-5, 1e-4], [8, 80], fine)
    V, draw = box.mixed_space((2, (2,)), (1, None)), Draws(box.mesh, samples)
    state = fem.Function(V)
    (displacement, pressure), (v, q) = ufl.split(state), ufl.TestFunctions(V)
    mobility = 1.8e-13 * ufl.exp(draw.field(modes=6, length=3e-5, std=0.5))
    young, poisson = draw.lognormal(5e3, 0.25), draw.uniform(0.3, 0.45)
    load, top = draw.lognormal(100.0, 0.1), box.surface("top")
    stress = hooke(displacement, young, poisson) - pressure * ufl.Identity(2)

    def form(rate):
        seepage = mobility * ufl.dot(ufl.grad(pressure), ufl.grad(q))
        bulk = rate * q + seepage + ufl.inner(stress, ufl.grad(v))
        return bulk * ufl.dx(degree=4) + load * v[1] * top

    rollers = box.held(V.sub(0).sub(0), "left", "right") + box.held(V.sub(0).sub(1), "bottom")
    return Case(
        name="Consolidation",
        V=V,
        u=state,
        form=form,
        stored=ufl.div(displacement) + 1.7e-10 * pressure,  # The fluid content.
        linear=True,
        samples=draw.samples,
        initial=ufl.as_vector([0, 0, load]),  # At first the fluid bears it all.
        bcs=rollers + box.held(V.sub(1), "top"),
        t_span=(0.0, 6.0),
        dt=0.2,
    )


def cantilever(samples: int = 4000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """A steel beam of 8 m, clamped at one end, sways under a body force that is ramped up.

    The fields are the displacement and the velocity, both Q2. The damping is Kelvin and Voigt's,
    and stresses are in MPa.
    """
    box = Box(comm, [0, -0.05, -0.1], [8, 0.05, 0.1], [16, 2, 2], fine, "hexahedron")
    V, draw = box.mixed_space((2, (3,)), (2, (3,))), Draws(box.mesh, samples)
    state, t, duration = fem.Function(V), fem.Constant(box.mesh, 0.0), 0.2
    (displacement, velocity), (v, w) = ufl.split(state), ufl.TestFunctions(V)
    young, poisson = draw.lognormal(210e3, 0.1), draw.uniform(0.27, 0.33)
    density, retardation = draw.lognormal(7.8e-3, 0.1), draw.lognormal(1e-4, 0.5)
    last_force = ufl.as_vector([0, draw.lognormal(1.0, 0.2), draw.lognormal(1.5, 0.2)])
    stress = hooke(displacement + retardation * velocity, young, poisson)

    def form(rate):
        kinematics = ufl.dot(_part(rate, 0, 3) - velocity, v)
        inertia = ufl.dot(density * _part(rate, 3, 6) - t / duration * last_force, w)
        return (kinematics + inertia + ufl.inner(stress, ufl.grad(w))) * ufl.dx(degree=4)

    components = [V.sub(field).sub(axis) for field in range(2) for axis in range(3)]
    return Case(
        name="Cantilever",
        V=V,
        u=state,
        form=form,
        linear=True,
        samples=draw.samples,
        initial=ufl.zero(6),
        bcs=[bc for component in components for bc in box.held(component, "left")],
        t=t,
        t_span=(0.0, duration),
        dt=duration / 16,
    )


def infiltration(samples: int = 4000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """Richards' equation: four hours of rain on the first half metre of a sand box.

    The unknown is the pressure head. Both laws of the soil have a kink at the water table, which
    starts at 0.65 m and is held there on the far side.
    """
    box = Box(comm, [0, 0], [3, 2], [72, 48], fine, "quadrilateral")
    V, draw = fem.functionspace(box.mesh, ("Lagrange", 1)), Draws(box.mesh, samples)
    head, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(box.mesh, 0.0)
    (x, height), top = ufl.SpatialCoordinate(box.mesh), box.surface("top")
    permeability, porosity = draw.lognormal(9.7e-5, 0.3), draw.uniform(0.33, 0.41)
    retention, conduction = draw.lognormal(0.44, 0.15), draw.lognormal(0.0104, 0.2)
    strip = (1 - ufl.tanh(10 * (x - 0.5))) / 2
    rain = draw.lognormal(4.1e-5, 0.15) * ufl.tanh(t / 8000) * strip
    residual_water = 0.01

    def share_of_saturated(scale, exponent):
        return ufl.conditional(ufl.lt(head, 0), scale / (scale + abs(head) ** exponent), 1.0)

    def form(rate):
        flux = permeability * share_of_saturated(conduction, 1.5722) * ufl.grad(head + height)
        return (rate * v + ufl.dot(flux, ufl.grad(v))) * ufl.dx(degree=3) - rain * v * top

    at_rest = fem.Function(V)
    at_rest.interpolate(lambda x: 0.65 - x[1])
    return Case(
        name="Infiltration",
        V=V,
        u=head,
        form=form,
        stored=residual_water + (porosity - residual_water) * share_of_saturated(retention, 1.2924),
        samples=draw.samples,
        initial=at_rest,
        bcs=[fem.dirichletbc(at_rest, box.dofs(V, "right"))],
        t=t,
        t_span=(0.0, 14400.0),
        dt=900.0,
    )


def convection(samples: int = 4000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """Water starts to circulate in a slightly tilted cavity with one hot wall (Boussinesq).

    The fields are the velocity, the pressure and the temperature, in viscous units.
    """
    box = Box(comm, [0, 0], [1, 1], [20, 20], fine)
    V, draw = box.mixed_space((2, (2,)), (1, None), (1, None)), Draws(box.mesh, samples)
    state = fem.Function(V)
    (velocity, pressure, temperature), (v, q, w) = ufl.split(state), ufl.TestFunctions(V)
    rayleigh, prandtl = draw.lognormal(1e4, 0.2), draw.lognormal(6.8, 0.1)
    tilt, hot = draw.uniform(-0.15, 0.15), draw.lognormal(1.0, 0.1)
    buoyancy = rayleigh / prandtl * temperature * ufl.as_vector([ufl.sin(tilt), ufl.cos(tilt)])

    def form(rate):
        shear, slope = ufl.grad(velocity), ufl.grad(temperature)
        momentum = ufl.dot(_part(rate, 0, 2) + shear * velocity - buoyancy, v)
        momentum += ufl.inner(shear, ufl.grad(v)) - pressure * ufl.div(v)
        heat = (rate[3] + ufl.dot(velocity, slope)) * w + ufl.dot(slope, ufl.grad(w)) / prandtl
        return (momentum + ufl.div(velocity) * q + heat) * ufl.dx(degree=4)

    walls = ("left", "right", "bottom", "top")
    bcs = [bc for axis in range(2) for bc in box.held(V.sub(0).sub(axis), *walls)]
    bcs += box.held(V.sub(2), "left", value=hot) + box.held(V.sub(2), "right")
    # The plain loop knows nothing of a null space, so one corner fixes the pressure.
    corner = np.intersect1d(box.dofs(V.sub(1), "left"), box.dofs(V.sub(1), "bottom"))
    return Case(
        name="Convection",
        V=V,
        u=state,
        form=form,
        samples=draw.samples,
        initial=ufl.zero(4),
        bcs=[*bcs, fem.dirichletbc(0.0, corner, V.sub(1))],
        t_span=(0.0, 0.2),
        dt=0.02,
    )


def slow_heat(samples: int = 4000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """A heated plate whose conductivity rises with the temperature, followed in 200 short steps."""
    box = Box(comm, [0, 0], [1, 1], [64, 64], fine)
    V, draw = fem.functionspace(box.mesh, ("Lagrange", 1)), Draws(box.mesh, samples)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(box.mesh)
    cosines = [ufl.cos(k * np.pi * x[axis]) / k for k in (1, 2) for axis in range(2)]
    material = ufl.exp(sum(draw.uniform(-0.3, 0.3) * cosine for cosine in cosines))

    def form(rate):
        flux = material * (1 + u * u / 2) * ufl.grad(u)
        return ((rate - 1) * v + ufl.dot(flux, ufl.grad(v))) * ufl.dx(degree=2)

    return Case(
        name="Slow heat",
        V=V,
        u=u,
        form=form,
        samples=draw.samples,
        initial=ufl.sin(np.pi * x[0] / 2),
        bcs=box.held(V, "left"),
        t_span=(0.0, 0.5),
        dt=0.0025,
    )


def invasion(samples: int = 4000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """A population spreads from a random place (Fisher-KPP). Errors grow ahead of its front."""
    box = Box(comm, [0, 0], [1, 1], [96, 96], fine)
    V, draw = fem.functionspace(box.mesh, ("Lagrange", 1)), Draws(box.mesh, samples)
    density, v = fem.Function(V), ufl.TestFunction(V)
    diffusivity, fertility = draw.lognormal(0.004, 0.2), draw.uniform(7.0, 13.0)
    origin = [draw.uniform(0.25, 0.35), 0.3]

    def form(rate):
        births = fertility * density * (1 - density)
        migration = diffusivity * ufl.dot(ufl.grad(density), ufl.grad(v))
        return ((rate - births) * v + migration) * ufl.dx(degree=3)

    return Case(
        name="Invasion",
        V=V,
        u=density,
        form=form,
        samples=draw.samples,
        initial=ufl.exp(-60 * box.squared_distance(origin)),
        t_span=(0.0, 0.8),
        dt=0.05,
    )


APPLICATIONS = {
    build.__name__: build
    for build in (aquifer, consolidation, cantilever, infiltration, convection, slow_heat, invasion)
}


def _part(vector, start, stop):
    return ufl.as_vector([vector[i] for i in range(start, stop)])
