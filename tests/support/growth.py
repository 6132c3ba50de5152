"""A problem whose solution is any given function of the inputs, so that answers are known."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from lines import constants, line

import dolfinx_tdbcur as tdb


class Growth:
    """`u_t = rate` from zero, so that the output "q" is `t * rate` at t = 0, 0.5 and 1.

    `shapes` are those of the constants, and `rate` gives the UFL expression of them.
    """

    def __init__(self, rate, *shapes, comm=MPI.COMM_SELF):
        self.u, v, _ = line(4, comm=comm)
        self.V = self.u.function_space
        self.constants = constants(self.u, *map(np.zeros, shapes))
        self.F = (tdb.Dt(self.u) - rate(*self.constants)) * v * ufl.dx

    def problem(self, samples, **options):
        return tdb.RandomProblem(self.F, self.u, samples=samples, initial=0.0, **options)

    def solve(self, samples, weights=None, **options):
        options = {"outputs": {"q": 0.5}, "keep_model": True, "scheme": "be"} | options
        return tdb.solve(self.problem(samples, weights=weights), (0, 1), 0.5, **options)


class Wall:
    """Steady conduction through layers in series, which a few modes describe only roughly.

    With a flux of one, the output "drop" is the mean of the layers' resistances `exp(xi[k])`. With
    `deviations` for those, a loose tolerance leaves the last layers out.
    """

    def __init__(self, layers, comm=MPI.COMM_SELF):
        self.u, v, x = line(2 * layers, comm=comm)
        self.V = self.u.function_space
        (self.xi,) = constants(self.u, np.zeros(layers))
        self.deviations = 0.6 * 0.3 ** np.arange(layers)
        log = self.xi[0]
        for k in range(1, layers):
            log = ufl.conditional(x > k / layers, self.xi[k], log)
        self.F = (ufl.exp(-log) * self.u.dx(0) - 1) * v.dx(0) * ufl.dx(degree=1)
        cold = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(0.0, cold, self.V)]

    def solve(self, samples, initial=0.0, **options):
        problem = tdb.RandomProblem(
            self.F, self.u, samples=samples, initial=initial, bcs=self.bcs, steady=True
        )
        return tdb.solve(problem, **{"outputs": {"drop": 1.0}, "keep_model": True} | options)


def holds(estimate, truth):
    return np.all((estimate.low <= truth) & (truth <= estimate.high))
