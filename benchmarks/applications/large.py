"""Four problems of about 100,000 DOFs, of which one plain solve takes seconds.

Each builder takes the number of samples, and `fine`, a factor on the cells along each side. With
`fine=2.15` the three in 3D have a million DOFs. Each names the solver that was the fastest for its
plain loop, of direct ones, multigrid and incomplete factorisations.
"""

from __future__ import annotations

import itertools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.applications.parts import Box, Draws, hooke
from benchmarks.case import Case

# The loops converge only as far as an error of 1e-3 needs. More would flatter `solve`.
_NEWTON = {"snes_rtol": 1e-4, "snes_atol": 0.0, "snes_stol": 1e-8}
_CG_WITH_ICC = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "icc"}
_BICGSTAB_WITH_ILU = _NEWTON | {"ksp_type": "bcgs", "ksp_rtol": 1e-4, "pc_type": "ilu"}
_GMRES_WITH_AN_OLD_LU = _NEWTON | {
    "snes_rtol": 1e-5,
    "snes_lag_preconditioner": 10,
    "snes_lag_preconditioner_persists": True,
    "ksp_type": "gmres",
    "ksp_rtol": 1e-4,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def basin(samples: int = 10_000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """Half a day's pumping in the middle of a basin, 200 m deep, between two rivers.

    The unknown is the drawdown. The conductivity is a log-normal field of 12 modes.
    """
    box = Box(comm, [0, 0, 0], [1000, 1000, 200], [70, 70, 20], fine, "tetrahedron")
    V, draw = fem.functionspace(box.mesh, ("Lagrange", 1)), Draws(box.mesh, samples)
    drawdown, v = fem.Function(V), ufl.TestFunction(V)
    conductivity = 2e-5 * ufl.exp(draw.cosines(box.lengths, modes=12, std=1.0))
    storage = draw.lognormal(1e-5, 0.3)
    spread = 2 * 30.0**2  # The well is a Gaussian of 30 m.
    well = draw.lognormal(1e-7, 0.1) * ufl.exp(-box.squared_distance([500, 500, 100]) / spread)

    def form(rate):
        flow = conductivity * ufl.dot(ufl.grad(drawdown), ufl.grad(v))
        return (storage * rate * v + flow - well * v) * ufl.dx(degree=1)

    return Case(
        name="Basin",
        V=V,
        u=drawdown,
        form=form,
        linear=True,
        samples=draw.samples,
        initial=0.0,
        bcs=box.held(V, "left", "right"),
        t_span=(0.0, 43200.0),
        dt=2160.0,
        plain_options=_CG_WITH_ICC,
    )


def footing(samples: int = 10_000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """A square footing, 3 m wide, under a slanted load, on 6 m of elastic soil over rock.

    It is steady. Young's modulus is a log-normal field of 10 modes.
    """
    box = Box(comm, [0, 0, 0], [12, 12, 6], [40, 40, 20], fine, "hexahedron")
    V, draw = fem.functionspace(box.mesh, ("Lagrange", 1, (3,))), Draws(box.mesh, samples)
    displacement, v = fem.Function(V), ufl.TestFunction(V)
    young = 3e7 * ufl.exp(draw.cosines(box.lengths, modes=10, std=0.5))
    stress = hooke(displacement, young, draw.uniform(0.25, 0.4))
    shear = [draw.uniform(-2e4, 2e4) for _ in "xy"]
    traction = ufl.as_vector([*shear, -draw.lognormal(2e5, 0.2)])
    reach = 0.01 + max(1.5, box.spacing[0])  # On a coarse mesh it still covers some facets.
    (loaded,) = box.surfaces("ceiling", where=lambda x: np.abs(x[:2] - 6).max(axis=0) < reach)
    residual = ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2) - ufl.dot(traction, v) * loaded
    return Case(
        name="Footing",
        V=V,
        u=displacement,
        form=lambda _: residual,
        linear=True,
        steady=True,
        samples=draw.samples,
        initial=ufl.zero(3),
        bcs=box.held(V, "floor", value=np.zeros(3)),
        plain_options=_CG_WITH_ICC,
    )


def power_module(samples: int = 10_000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """Four dies are switched on, and heat a cooled copper base through a layer of paste.

    The units are mm and s, and the unknown is in K above the coolant. Silicon conducts less when
    it is hot.
    """
    box = Box(comm, [0, 0, 0], [40, 40, 6], [80, 80, 15], fine, "tetrahedron")
    V, draw = fem.functionspace(box.mesh, ("Lagrange", 1)), Draws(box.mesh, samples)
    warming, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(box.mesh, 0.0)
    x, y, height = ufl.SpatialCoordinate(box.mesh)
    copper, paste = draw.lognormal(0.39, 0.05), draw.lognormal(0.02, 0.3)
    silicon = draw.lognormal(0.15, 0.1) * (1 + warming / 300) ** -1.3
    conductivity = ufl.conditional(
        height < 4, copper, ufl.conditional(height < 4.8, paste, silicon)
    )
    dies = sum(
        draw.lognormal(1.5, 0.2) * ufl.exp(-((x - a) ** 2 + (y - b) ** 2) / 16)
        for a, b in itertools.product((12, 28), repeat=2)
    )
    transfer = draw.lognormal(0.01, 0.3)
    heated, cooled = box.surfaces("ceiling", "floor", degree=2)
    fluxes = transfer * warming * v * cooled - ufl.tanh(5 * t) * dies * v * heated

    def form(rate):
        conduction = conductivity * ufl.dot(ufl.grad(warming), ufl.grad(v))
        return (3e-3 * rate * v + conduction) * ufl.dx(degree=2) + fluxes

    return Case(
        name="Power module",
        V=V,
        u=warming,
        form=form,
        samples=draw.samples,
        initial=0.0,
        t=t,
        t_span=(0.0, 2.0),
        dt=0.1,
        plain_options=_BICGSTAB_WITH_ILU,
    )


def cavity(samples: int = 10_000, fine: float = 1.0, comm: MPI.Comm = MPI.COMM_SELF) -> Case:
    """Navier-Stokes on Taylor-Hood elements: a lid starts to drive a cavity, at Re near 400.

    The lid's speed and skew are random, and a penalty imposes them.
    """
    box = Box(comm, [0, 0], [1, 1], [104, 104], fine)
    V, draw = box.mixed_space((2, (2,)), (1, None)), Draws(box.mesh, samples)
    state, t = fem.Function(V), fem.Constant(box.mesh, 0.0)
    (velocity, pressure), (v, q) = ufl.split(state), ufl.TestFunctions(V)
    x, viscosity = ufl.SpatialCoordinate(box.mesh)[0], draw.lognormal(1 / 400, 0.2)
    speed, skew = draw.lognormal(1.0, 0.1), draw.uniform(-0.4, 0.4)
    lid = ufl.tanh(2 * t) * 4 * x * (1 - x) * (speed + skew * (x - 0.5))
    drag = 100 * (velocity[0] - lid) * v[0] * box.surface("top")

    def form(rate):
        inertia = ufl.dot(rate + ufl.grad(velocity) * velocity, v)
        friction = viscosity * ufl.inner(ufl.grad(velocity), ufl.grad(v))
        constraint = pressure * ufl.div(v) + q * ufl.div(velocity)
        return (inertia + friction - constraint) * ufl.dx(degree=4) + drag

    walls = "left", "right", "bottom"
    no_slip = box.held(V.sub(0).sub(0), *walls) + box.held(V.sub(0).sub(1), *walls, "top")
    return Case(
        name="Cavity",
        V=V,
        u=state,
        form=form,
        stored=velocity,
        samples=draw.samples,
        initial=ufl.zero(3),
        bcs=no_slip + box.pinned(V.sub(1)),
        t=t,
        t_span=(0.0, 2.0),
        dt=0.2,
        plain_options=_GMRES_WITH_AN_OLD_LU,
    )


LARGE = {build.__name__: build for build in (basin, footing, power_module, cavity)}
