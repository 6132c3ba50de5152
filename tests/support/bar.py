"""A small problem with data of every kind that a user can change."""

import warnings

from mpi4py import MPI

import ufl
from dolfinx import fem
from lines import constants, end_dofs, line, uniform

import dolfinx_tdbcur as tdb

TABLE = uniform(30, (0.5, 1.5), (0.5, 1.5))


class Bar:
    """`update` sets a pulse, which is zero at the start and at the end."""

    def __init__(self, comm=MPI.COMM_SELF):
        self.u, v, x = line(8, comm=comm)
        self.V, self.pulse, self.swing = self.u.function_space, 1.0, 0.0
        self.k, self.s, self.t, self.decay = constants(self.u, 1, 1, 0, 0.5)
        self.heat, self.sink, self.held, self.gain = constants(self.u, 0, 0, 0.25, 1)
        self.shape, self.start = self.u.copy(), self.u.copy()
        self.shape.x.array[:] = self.start.x.array[:] = 1
        source = self.s * (self.heat + self.t * self.shape) - self.sink * x
        rate = tdb.Dt(self.u) + self.decay * self.u * (1 + self.u**2)
        self.F = ((rate - source) * v + self.k * self.u.dx(0) * v.dx(0)) * ufl.dx(degree=2)
        self.bcs = [fem.dirichletbc(self.held, end_dofs(self.V, 0), self.V)]
        self.outputs = {"flux": self.gain * self.k * self.u * ufl.dx(degree=1)}

    def update(self, t):
        self.heat.value = self.pulse * (0.25 < t < 0.45)
        if self.swing:
            self.held.value = 0.25 + self.swing * t

    def problem(self, table=TABLE, backwards=False, **options):
        pairs = list(zip((self.k, self.s), table.T, strict=True))
        options = {"initial": self.start, "update": self.update} | options
        samples = dict(pairs[::-1] if backwards else pairs)
        return tdb.RandomProblem(self.F, self.u, t=self.t, bcs=self.bcs, samples=samples, **options)

    def solve(self, problem=None, end=1.0, entry=tdb.solve, **options):
        return entry(problem or self.problem(), (0, end), 0.1, outputs=self.outputs, **options)

    def predict(self, solution, check=False):
        return solution.predict({self.k: [0.7, 1.2], self.s: [1.3, 0.8]}, check=check)

    def said(self, solution, check=False):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.predict(solution, check)
        return " ".join(str(warning.message) for warning in caught)


def _at_far_end(bar, function):
    function.x.array[end_dofs(bar.V, 1)] = 2


def _stretch(bar):
    nodes = bar.V.mesh.geometry.x
    nodes[nodes[:, 0] == 1, 0] = 1.5


CHANGES = [
    ("The constant", lambda bar: bar.decay.value.fill(0.6)),
    ("The function", lambda bar: _at_far_end(bar, bar.shape)),
    ("Dirichlet", lambda bar: bar.held.value.fill(0)),
    ("The initial function", lambda bar: _at_far_end(bar, bar.start)),
    ("update(t)", lambda bar: setattr(bar, "pulse", 2.0)),
    ("update(t)", lambda bar: setattr(bar, "pulse", 0.0)),
    ("The mesh", _stretch),
]
