"""Stiff reactions on a line, whose stages have several solutions."""

import contextlib

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks import cases
from benchmarks.plain_loop import plain_loop

msh = mesh.create_unit_interval(MPI.COMM_SELF, 24)
(x,), xi, dx = ufl.SpatialCoordinate(msh), fem.Constant(msh, np.zeros(3)), ufl.dx(degree=3)
shift = fem.Constant(msh, 0.0)


def case_of(name, initial, source, spread):
    V = fem.functionspace(msh, ("Lagrange", 1, initial.ufl_shape))
    u, v = fem.Function(V), ufl.TestFunction(V)

    def form(rate):
        return (ufl.inner(rate - source(u), v) + 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx

    samples = {xi: spread * np.random.default_rng(0).uniform(-1, 1, (80, 3))}
    return cases.Case(
        name=name, V=V, u=u, form=form, samples=samples, initial=initial, t_span=(0, 0.3), dt=0.1
    )


def recombination():
    def source(u):
        return ufl.exp(xi[1]) * (1 + x) - 1e3 * ufl.exp(xi[0]) * (u - shift) ** 2

    return case_of("Recombination", shift + 0 * x, source, 1.0)


def robertson():
    def source(u):
        slow, back = 0.04 * (1 + xi[0]) * u[0], 1e4 * (1 + xi[1]) * u[1] * u[2]
        fast = 3e7 * (1 + xi[2]) * u[1] ** 2
        return ufl.as_vector([back - slow, slow - back - fast, fast])

    return case_of("Robertson", ufl.as_vector([1 + 0.5 * ufl.cos(np.pi * x), 0, 0]), source, 0.3)


def uptake():
    def source(u):
        return 0.5 * (1 + x) - 4 * ufl.exp(xi[0]) * u / (0.05 + u)

    return case_of("Uptake", 0.5 + 0.2 * xi[1] * x, source, 0.5)


class Kinetics:
    """A and B react in several ways, at rates that constants hold, so that one form serves all."""

    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    k = fem.Constant(msh, np.zeros(8))

    @classmethod
    def form(cls, rate):
        (a, b), k, u, v = cls.u, cls.k, cls.u, cls.v
        sites = ufl.conditional(x < 0.4, k[0] * ufl.exp(0.3 * xi[0]), 0.0)
        binding = k[1] * a * (sites - b) - k[2] * ufl.exp(xi[1] + 20 * cls.t) * b
        loss = k[3] * ufl.exp(xi[2]) * a**2 + k[4] * a * b + k[5] * a
        feed = ufl.conditional(cls.t < 0.25, k[6] * ufl.exp(-30 * x**2), 0.0)
        net = ufl.as_vector([binding + loss - feed, -binding])
        terms = ufl.inner(rate + net, v) + k[7] * u[0].dx(0) * v[0].dx(0)
        return terms * ufl.dx(scheme="vertex", degree=1)


def kinetics(seed):
    """Draw rates until the plain loop keeps every sample positive. Return its states too."""
    random = np.random.default_rng(seed)
    low, high = [-1, 1, -3, 0, -3, -2, 0, -4], [1, 5, 0, 5, 0, 0, 2, -1]
    while True:
        Kinetics.k.value[:] = 10 ** random.uniform(low, high)
        case = cases.Case(
            name="Kinetics", V=Kinetics.V, u=Kinetics.u, form=Kinetics.form, t=Kinetics.t,
            samples={xi: random.uniform(-1, 1, (30, 3))}, initial=ufl.as_vector([0 * x, 0]),
            t_span=(0, 0.5), dt=0.1, scheme=random.choice(["be", "be", "bdf2"]).item(),
        )  # fmt: skip
        with contextlib.suppress(RuntimeError):
            if (exact := plain_loop(case)).min() >= 0:
                return case, exact
