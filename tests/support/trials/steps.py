"""Trials of the choice of steps."""

import dataclasses
import functools

import numpy as np
import ufl
from lines import uniform

import dolfinx_tdbcur as tdb
from trials.harness import Trial, on_line, trial


@dataclasses.dataclass
class Adaptive(Trial):
    """Steps are chosen by `time_tol`, and the samples have a closed form at the end."""

    end: object = None
    first: float | None = None

    @functools.cached_property
    def exact(self):
        (values,) = self.case.samples.values()
        return np.tile(np.atleast_2d(self.end(values[self.checked].T)), (17, 1))

    def solve(self):
        case, self.problem = self.case, self.problem or self.case.problem()
        options = {"tol": 1e-5, "time_tol": 1e-3} | self.options
        return tdb.solve(self.problem, case.t_span, self.first, scheme="dirk2", **options)


def adaptive(rates, values, initial, span, end, **options):
    return Adaptive(on_line(rates, values, initial, span, None).case, end=end, **options)


@trial
def vanishing():
    def rates(u, xi, t, x):
        return ufl.as_vector([-40 * xi[0] * u[0], 40 * xi[0] * u[0] - 0.1 * u[1]])

    found = adaptive(rates, uniform(8, (1, 2)), [1.0, 0.0], 2, None, checked=range(8))
    found.error = lambda solution: np.abs(solution.final.to_dense()[::2]).max()
    return found


@trial
def born():
    values = uniform(8, (1, 2))
    rates = lambda u, xi, t, x: xi[0] * t**3 + 0 * u  # noqa: E731
    return adaptive(rates, values, 0.0, 1, lambda xi: xi[0] / 4, checked=range(8))


@trial
def idling():
    """The third field is the round-off of the other two."""

    def rates(u, xi, t, x):
        return ufl.as_vector([-xi[0] * u[0], -xi[0] / 3 * u[1] * 3, 3 * u[0] - u[1]])

    found = adaptive(rates, uniform(8, (1, 2)), [1.0, 3.0, 0.0], 1, None, checked=range(8))
    found.error = lambda solution: np.abs(solution.final.to_dense()[2::3]).max()
    return found


def _with_odd_sample(rate, span, end, **options):
    """Only sample 17, in the midst of the others, has the rate."""
    values = uniform(24, (0, 1), (0, 1))
    values[17] = 0.5

    def rates(u, xi, t, x):
        odd = abs(xi[0] - 0.5) + abs(xi[1] - 0.5) < 1e-9
        return ufl.conditional(odd, rate(u, t), 0.0) + 1e-3 * xi[0]

    return adaptive(rates, values, 1.0, span, lambda _: end, checked=[17], **options)


@trial
def swerving():
    end = 1.0005 + np.sin(12) / 2
    return _with_odd_sample(lambda u, t: 6 * ufl.cos(12 * t), 1, end, options={"time_tol": 1e-4})


@trial
def snapping():
    rate = lambda u, t: ufl.conditional(t > 0.5, 1e13 * (2 - u), 0.0)  # noqa: E731
    return _with_odd_sample(rate, 1, 2.0)
