"""Linear problems on a line, with events that a low rank may miss."""

import dataclasses

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks import cases


class Switches:
    """u_t = div(k grad u) + growth u + source on a line. Constants select the case."""

    def __init__(self, samples, cells=60, grading=1.0):
        msh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
        msh.geometry.x[:, 0] **= grading
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v, (x,) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        xi, t = fem.Constant(msh, np.zeros(3)), fem.Constant(msh, 0.0)
        self.values = np.random.default_rng(0).uniform(-1, 1, (samples, 3))
        names = {
            "offset": 0,
            "height": 1,
            "growth": 0,
            "power": 0,
            "onset": 0,
            "low": -2,
            "high": 2,
        }
        for name, value in names.items():
            setattr(self, name, fem.Constant(msh, float(value)))
        on = ufl.And(
            ufl.And(t > self.onset, abs(x - 0.7) < 0.02),
            ufl.And(xi[2] > self.low, xi[2] < self.high),
        )
        source = ufl.conditional(on, self.power * (2 + xi[2]), 0.0)
        k = 0.01 * ufl.exp(0.5 * xi[0] + 0.5 * xi[1] * x)

        def form(rate):
            return ((rate - self.growth * u - source) * v + k * u.dx(0) * v.dx(0)) * ufl.dx(
                degree=2
            )

        self.case = cases.Case(
            name="Switches", V=V, u=u, form=form, samples={xi: self.values}, t=t, scheme="be",
            initial=self.offset + self.height * ufl.exp(-100 * (x - 0.2) ** 2),
            t_span=(0, 0.5), dt=0.05,
        )  # fmt: skip

    def set(self, **values):
        for name, value in values.items():
            getattr(self, name).value = value
        return self.case


def noise(samples, cells):
    case = cases.advection_diffusion(cells, 1)
    initial = np.random.default_rng(0).standard_normal((cells + 1, samples))
    return dataclasses.replace(case, samples={}, initial=initial, t_span=(0, 2e-6), dt=1e-6)
