"""A heated rod with a random field, a moving boundary value and outputs of every kind."""

import types

from mpi4py import MPI

import numpy as np
import ufl
from lines import constants, end_dofs, line, uniform

import dolfinx_tdbcur as tdb
from benchmarks.case import Case, Field
from benchmarks.plain_loop import plain_loop


class Rod:
    """The same problem for any table (s, 4) of parameters. It is linear unless it has `bend`."""

    def __init__(self, bend=1.0, comm=MPI.COMM_SELF, power=1.0):
        u, v, x = line(24, comm=comm)
        self.u, self.V, self.field = u, u.function_space, u.copy()
        self.xi, t, heat, gain = constants(u, [0, 0], 0, 0, 0)
        nodes = self.V.tabulate_dof_coordinates()[:, :1]
        self.modes = 0.3 * np.cos(np.pi * nodes * [1, 2])
        k = 0.2 * ufl.exp(self.field) * (1 + bend * u**2 if bend else 1)

        def form(rate):
            source = power * heat * (1 + self.xi[0] * x)
            return ((rate - source) * v + k * u.dx(0) * v.dx(0)) * ufl.dx(degree=3)

        def update(time):
            heat.value, gain.value = 1 + np.sin(5 * time), 1 + time

        self.outputs = {
            "tip": 1.0,
            "flux": gain * k * u.dx(0) * (1 - x) * ufl.ds,
            "mass": u * ufl.dx,
        }
        self._parts = types.MappingProxyType(
            {
                "name": "Rod", "V": self.V, "u": u, "form": form, "t": t, "update": update,
                "initial": ufl.exp(self.xi[1] * x) * x, "t_span": (0, 0.8), "dt": 0.02,
                "dirichlet": [(0.5 * t, end_dofs(self.V, 0), None)],
            }
        )  # fmt: skip
        self.problem = self.case(self.table(80)).problem()

    @staticmethod
    def table(count, seed=0, width=1.0):
        return width * uniform(count, *[(-1, 1)] * 4, seed=seed)

    def samples(self, table):
        return {self.xi: 0.5 * table[:, :2], self.field: table[:, 2:]}

    def case(self, table):
        samples = self.samples(table) | {self.field: Field(self.modes, table[:, 2:])}
        return Case(samples=samples, **self._parts)

    def exact(self, table, **options):
        return plain_loop(self.case(table), **options)

    def solve(self, entry=tdb.solve, **options):
        return entry(self.problem, [0, 0.3, 0.8], 0.02, outputs=self.outputs, **options)

    def outputs_of(self, table, states, times):
        """Return the outputs of serial states (steps + 1, n, s), by NumPy."""
        order = np.argsort(self.V.tabulate_dof_coordinates()[:, 0])
        u, k = states[:, order], 0.2 * np.exp(table[:, 2:] @ self.modes[order[0]])
        flux = (1 + times[:, None]) * k * (1 + u[:, 0] ** 2) * (u[:, 1] - u[:, 0]) * 24
        return {"tip": u[:, -1], "flux": flux, "mass": (u[:, 1:] + u[:, :-1]).mean(axis=1) / 2}
