"""Trials in which fields, samples or rates differ widely in size."""

import numpy as np
import ufl
from dolfinx import fem
from lines import constants, end_dofs, gap, line, uniform
from switches import Switches

import dolfinx_tdbcur as tdb
from benchmarks import cases
from trials.harness import Trial, on_line, trial


@trial
def resting():
    """A second-order problem in equilibrium, whose rate is round-off."""
    u, v, x = line(8)
    (xi,), values = constants(u, [1, 1]), uniform(60, (1, 2), (1, 2))
    rest = xi[0] + xi[1] * x
    F = (tdb.Dt(u, 2) + u**3 - rest**3) * v * ufl.dx
    found = Trial(
        on_line(lambda u, *_: -u, values, 0.0, 1, 0.05).case,
        problem=tdb.RandomProblem(F, u, samples={xi: values}, initial=rest, initial_rate=0.0),
    )
    found.error = lambda solution: np.abs(solution.final.rate().to_dense()).max()
    return found


@trial
def units():
    return Trial(cases.units(6, 200), {"tol": 1e-5})


@trial
def offset():
    return Trial(Switches(100).set(offset=20, height=1), {"tol": 1e-3})


@trial
def fading():
    """A large part decays, and leaves a small one."""
    start = lambda xi, x: ufl.cos(3 * np.pi * x) + 1e-3 * ufl.sin(3 * xi[1] * x)  # noqa: E731
    values = uniform(100, (0, 1), (0.2, 1))
    return on_line(lambda u, xi, t, x: -xi[0] * x * u, values, start, 1.2, 0.03, spread=0.1)


@trial
def damage():
    """The second field is zero in most samples."""

    def rates(u, xi, t, x):
        return ufl.as_vector([xi[0] + xi[1] * x - u[0], ufl.max_value(xi[0] - 1.7, 0) * u[0]])

    values = uniform(200, (1, 2), (0, 1))
    return on_line(rates, values, [0.0, 0.0], 1, 0.05, checked=range(30))


def _yielding(span, dt, cells):
    """The second field is zero in all samples at first, and in many at the end."""

    def rates(u, xi, t, x):
        return ufl.as_vector([xi[0] + xi[1] * x * x, 20 * ufl.max_value(u[0] - u[1] - 1, 0)])

    values = uniform(300, (0.3, 1.2), (0, 0.5))
    return on_line(
        rates, values, [0.0, 0.0], span, dt, spread=0.002, cells=cells, checked=range(30)
    )


@trial
def yielding():
    return _yielding(1, 0.05, 16)


@trial
def plastic():
    return _yielding(1.1, 0.025, 40)


@trial
def stiff():
    """One sample is far stiffer than the others."""
    values = np.column_stack([np.linspace(0.01, 0.02, 100), np.zeros(100)])
    values[0] = 1e9

    def rates(u, xi, t, x):
        return ufl.as_vector([-(u[0] ** 2), xi[1] - xi[0] * u[1] ** 2])

    options = {"options": {"tol": 1e-7}, "checked": range(1, 12)}
    return on_line(rates, values, [1.0, 1.0], 0.2, 0.1, **options)


@trial
def ignition():
    """The second field is zero in all the extremes."""

    def rates(u, xi, t, x):
        lit = ufl.max_value(0.1 - xi[0] ** 2 - xi[1] ** 2, 0)
        return ufl.as_vector([xi[0] * x - u[0], lit * ufl.cos(5 * x * (1 + xi[1])) * u[0]])

    return on_line(rates, uniform(100, (-1, 1), (-1, 1)), [1.0, 0.0], 0.5, 0.1, checked=range(100))


@trial
def balanced():
    """The third field is round-off in most samples."""

    def rates(u, xi, t, x):
        k, extra = 2 + xi[0] * x, ufl.max_value(xi[1] - 0.6, 0) * ufl.cos(4 * x * xi[0])
        return ufl.as_vector([-k * u[0], -k / 3 * u[1] * 3, 3 * u[0] - u[1] + extra])

    values = uniform(100, (-1, 1), (-1, 1))
    return on_line(rates, values, [1.0, 3.0, 0.0], 0.5, 0.1, checked=range(30))


@trial
def crossing():
    """All samples pass through zero at the end of a step."""

    def rates(u, xi, t, x):
        return (ufl.exp(xi[0] * x) + 1e-30 * u**2) * (t - 0.275)

    return on_line(
        rates, uniform(100, (0, 3)), 0.0, 0.7, 0.05, options={"rank": 12, "witnesses": 0}
    )


@trial
def spent():
    """One of two fields all but vanishes at the end of a window."""

    def rates(u, xi, t, x):
        sink = ufl.conditional(t > 0.45, 1e13, 0.0)
        return ufl.as_vector([ufl.sin(4 * xi[0] * x) - u[0], ufl.exp(xi[1] * x) - sink * u[1]])

    return on_line(rates, uniform(100, (0, 1), (0, 3)), [1.0, 1.0], 0.5, 0.1)


@trial
def lagging():
    """One field is far larger in a few ordinary samples than in the extremes."""

    def rates(u, xi, t, x):
        bell = ufl.exp(-40 * (xi[0] ** 2 + xi[1] ** 2))
        return ufl.as_vector([xi[0] * x - u[0] ** 2, bell * ufl.cos(5 * x * (1 + xi[1])) * u[0]])

    return on_line(rates, uniform(200, (-1, 1), (-1, 1)), [1.0, 0.0], 0.5, 0.1, checked=range(200))


@trial
def anomaly():
    """The samples lie close to a large mean, and their errors count against their distance."""

    def rates(u, xi, t, x):
        return sum(xi[k] * ufl.cos(k * np.pi * x) for k in range(12)) - 1e-3 * u * u

    found = on_line(rates, uniform(200, *[(-0.01, 0.01)] * 12), 100.0, 1, 0.1, checked=range(30))
    found.error = lambda solution: gap(
        *(a - a.mean(axis=1, keepdims=True) for a in (found.dense(solution.final), found.exact))
    )
    return found


class Swinging(Trial):
    """A second-order problem, beside the case of its first-order form."""

    def dense(self, state):
        both = [super(Swinging, self).dense(entry) for entry in (state, state.rate())]
        return np.stack(both, axis=1).reshape(-1, len(self.checked))


@trial
def string():
    values, spaces = uniform(200, (0.7, 1.3), (0.5, 1.5), (-1, 1)), []
    for shape in ((), (2,)):
        u, v, x = line(16, ("Lagrange", 1, shape))
        held = fem.dirichletbc(np.zeros(shape), end_dofs(u.function_space, 0), u.function_space)
        spaces.append((u, v, x, *constants(u, values[0]), [held]))

    def motion(u, rate, acceleration, v, xi):
        return (acceleration + u**3) * v + xi[0] * (u + 0.01 * xi[1] * rate).dx(0) * v.dx(0)

    u, v, x, xi, bcs = spaces[0]
    problem = tdb.RandomProblem(
        motion(u, tdb.Dt(u), tdb.Dt(u, 2), v, xi) * ufl.dx(degree=4), u, samples={xi: values},
        initial=x * (2 - x), initial_rate=0.0, bcs=bcs,
    )  # fmt: skip
    w, z, x, xi, bcs = spaces[1]
    case = cases.Case(
        name="String", V=w.function_space, u=w, samples={xi: values}, t_span=(0, 0.6), dt=0.01,
        form=lambda r: ((r[0] - w[1]) * z[0] + motion(*w, r[1], z[1], xi)) * ufl.dx(degree=4),
        initial=ufl.as_vector([x * (2 - x), 0]), bcs=bcs, scheme="bdf2",
    )  # fmt: skip
    return Swinging(case, checked=range(4), problem=problem)
