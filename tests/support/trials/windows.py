"""Trials of columns, rows and audits."""

import dataclasses

import numpy as np
import reactions
import ufl
from lines import uniform
from switches import Switches, noise

from benchmarks import cases
from trials.harness import Trial, application, on_line, trial


@trial
def heat():
    return Trial(dataclasses.replace(cases.heat(8, 900), dt=0.025))


@trial
def many():
    return Trial(dataclasses.replace(cases.heat(12, 8000), t_span=(0, 0.15)), {"tol": 1e-4})


@trial
def long():
    return Trial(dataclasses.replace(cases.heat(6, 600), dt=0.004, scheme="be"), checked=range(4))


@trial
def fine():
    case = dataclasses.replace(cases.heat(42, 16), t_span=(0, 0.3))
    return Trial(case, {"rank": 7, "witnesses": 0}, range(1))


@trial
def finer():
    return Trial(dataclasses.replace(cases.heat(64, 40), t_span=(0, 0.3)), {"witnesses": 0}, [0])


@trial
def unlike():
    """Columns that share a factorisation, which suits the first alone."""
    case = dataclasses.replace(cases.heat(42, 8), t_span=(0, 0.05))
    (xi,) = case.samples
    case.samples = {xi: 6 * case.samples[xi]}
    return Trial(case, {"rank": 8, "witnesses": 0}, [0])


@trial
def aquifer():
    return application("aquifer", 1000, 0.16)


@trial
def consolidation():
    return application("consolidation", 200, 0.25, t_span=(0, 2))


@trial
def cantilever():
    return application("cantilever", 60, 0.2)


@trial
def infiltration():
    return application("infiltration", 700, 0.25, t_span=(0, 10800))


@trial
def invasion():
    return application("invasion", 600, 0.2)


@trial
def burgers():
    case = dataclasses.replace(cases.burgers(127, 600), scheme="dirk2")
    return Trial(dataclasses.replace(case, t_span=(0, 12 * case.dt)), {"rank": 12, "witnesses": 0})


@trial
def advection():
    case = dataclasses.replace(cases.advection_diffusion(60, 100), dt=0.005, t_span=(0, 1.5))
    return Trial(dataclasses.replace(case, scheme="be"), checked=range(6))


@trial
def uneven():
    return Trial(cases.heat(8, 300), times=np.r_[0, np.geomspace(1e-6, 1, 14)])


@trial
def rare():
    model = Switches(6000)
    chosen = np.argsort(model.values[:, 2])[-4:]
    case = model.set(power=5, onset=0.32, low=model.values[chosen[0], 2])
    return Trial(case, {"tol": 1e-4}, chosen)


@trial
def corner():
    values = uniform(6000, *[(-1, 1)] * 3)
    chosen = np.argsort(values.sum(axis=1))[-3:]
    edge = values[chosen[0]].sum() - 1e-9

    def rates(u, xi, t, x):
        lit = ufl.And(xi[0] + xi[1] + xi[2] > edge, abs(x - 0.72) < 0.03)
        return ufl.conditional(lit, 3.0, 0.0) - (2 + xi[0] + xi[1] * x) * u

    return on_line(rates, values, 1.0, 0.5, 0.1, checked=chosen)


@trial
def tail():
    values = np.random.default_rng(0).standard_normal((3000, 3))

    def rates(u, xi, t, x):
        return ufl.max_value(u - 1.6 - x, 0) * 8 + 0.3 * (xi[0] + xi[1] * x + xi[2] * x * x) * u

    chosen = np.argsort(values.sum(axis=1))[-40::2]
    return on_line(rates, values, 1.0, 0.6, 0.05, spread=0.002, checked=chosen)


@trial
def growing():
    """A small part grows until it is all."""
    start = lambda xi, x: 1 + 1e-3 * ufl.cos(6 * xi[1] * x)  # noqa: E731

    def rates(u, xi, t, x):
        return (5 + 2 * xi[0] * x) * (u - 1)

    return on_line(rates, uniform(100, (0, 1), (0.2, 1)), start, 1.0, 0.025, spread=0.01)


@trial
def recombination():
    case = dataclasses.replace(reactions.recombination(), scheme="bdf2")
    return Trial(case, {"tol": 1e-5}, range(80))


@trial
def robertson():
    return Trial(reactions.robertson(), {"tol": 1e-5}, range(40))


@trial
def uptake():
    return Trial(dataclasses.replace(reactions.uptake(), scheme="be"), {"tol": 1e-3}, range(80))


@trial
def creeping():
    """Errors grow a little in each of many steps."""
    start = lambda xi, x: 1 + 1e-4 * ufl.cos(6 * xi[1] * x)  # noqa: E731

    def rates(u, xi, t, x):
        return (6 + 2 * xi[0] * x) * (u - 1 - (u - 1) ** 3)

    return on_line(rates, uniform(100, (0, 1), (0.2, 1)), start, 1.2, 0.02, spread=0.01)


@trial
def damped():
    """Each step forgets the one before."""

    def rates(u, xi, t, x):
        return 300 * (2 + ufl.sin(3 * t + 4 * xi[0] * x) * xi[1] - u**3)

    return on_line(rates, uniform(100, (0, 1), (0.2, 1)), 1.0, 2, 0.02, spread=0.01)


@trial
def settling():
    """The samples are noise at first, and soon alike."""
    case = dataclasses.replace(noise(120, 40), scheme="be")
    return Trial(case, checked=range(3), times=np.r_[0, np.cumsum(np.tile([1e-3, 0.1], 8))])


@trial
def loose():
    return Trial(dataclasses.replace(reactions.uptake(), scheme="be"), {"tol": 5e-2}, range(80))


@trial
def beam():
    return application("cantilever", 40, 0.4)


@trial
def fronts():
    return application("invasion", 5000, 0.2, t_span=(0, 0.2))


@trial
def convection():
    return application("convection", 200, 0.5, t_span=(0, 0.06))


@trial
def flash():
    """Two ordinary samples of many have a source in one step, at which few others are screened."""
    values, chosen = uniform(6000, *[(-1, 1)] * 3), [1234, 4321]
    values[chosen, 2] = 0

    def rates(u, xi, t, x):
        lit = ufl.And(abs(xi[2]) < 1e-12, abs(t - 0.25) < 0.01)
        return ufl.conditional(lit, ufl.cos(40 * x), 0.0) / 10 - (2 + xi[0] + xi[1] * x) * u**2

    return on_line(rates, values, 1.0, 0.5, 0.05, cells=60, checked=chosen, options={"tol": 1e-4})


@trial
def short():
    return Trial(dataclasses.replace(cases.heat_field(8, 100), t_span=(0, 0.1)))
