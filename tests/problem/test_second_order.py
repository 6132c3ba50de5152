"""Dt(u, 2), against closed forms and the plain loop of the first-order system."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from lines import constants, end_dofs, gap, line, uniform

import dolfinx_tdbcur as tdb
from benchmarks.case import Case
from benchmarks.plain_loop import SCHEMES, plain_loop
from dolfinx_tdbcur import Dt

VALUES = uniform(50, (0.7, 1.3), (0.5, 1.5), (-1, 1))


def string(u, rate, acceleration, v, xi):
    """A damped string with a stiffening bed."""
    tension = xi[0] * (u + 0.02 * xi[1] * rate).dx(0)
    return (acceleration + 0.3 * rate + u**3) * v + tension * v.dx(0)


@pytest.fixture(scope="module")
def strings():
    u, v, x = line(16)
    (xi,), V = constants(u, VALUES[0]), u.function_space
    problem = tdb.RandomProblem(
        string(u, Dt(u), Dt(u, 2), v, xi) * ufl.dx(degree=4), u, samples={xi: VALUES},
        initial=x * (2 - x), initial_rate=xi[2] * x, bcs=[fem.dirichletbc(0.0, end_dofs(V, 0), V)],
    )  # fmt: skip
    w, z, x = line(16, ("Lagrange", 1, (2,)))
    (xi,), W = constants(w, VALUES[0]), w.function_space

    def form(rate):
        return ((rate[0] - w[1]) * z[0] + string(w[0], w[1], rate[1], z[1], xi)) * ufl.dx(degree=4)

    system = Case(
        name="String", V=W, u=w, form=form, samples={xi: VALUES}, t_span=(0, 1), dt=0.05,
        initial=ufl.as_vector([x * (2 - x), xi[2] * x]),
        bcs=[fem.dirichletbc(np.zeros(2), end_dofs(W, 0), W)],
    )  # fmt: skip
    return problem, system


@pytest.mark.parametrize("scheme", ["be", "am2", "bdf2", "bdf4", "dirk2", "dirk3"])
@pytest.mark.slow
def test_it_equals_the_first_order_system(strings, scheme):
    problem, system = strings
    times = np.linspace(0, 1, 15) ** 1.2
    exact = plain_loop(system, scheme=scheme, times=times)
    for entry, options, tol in [
        (tdb.solve_full, {}, 1e-9),
        (tdb.solve, {"tol": 1e-4}, 1e-4),
        (tdb.solve, {"rank": 14}, 1e-3),
    ]:
        state = entry(problem, times, None, scheme=scheme, **options).final
        assert len(state.to_dense()) == 17
        assert max(gap(state, exact[::2]), gap(state.rate(), exact[1::2])) < tol


@pytest.fixture(scope="module")
def shaken():
    """A wave that P2 holds exactly, driven by its Dirichlet data."""
    u, v, x = line(3, ("Lagrange", 2))
    xi, t = constants(u, VALUES[0], 0)
    shape = 1 + xi[0] * x**2
    g = shape * ufl.sin(t + xi[2])
    F = ((Dt(u, 2) + g + 0.1 * g.dx(0).dx(0)) * v + 0.1 * u.dx(0) * v.dx(0)) * ufl.dx
    problem = tdb.RandomProblem(
        F, u, t=t, samples={xi: VALUES}, initial=g, initial_rate=shape * ufl.cos(t + xi[2]),
        bcs=[tdb.DirichletBC(g, end_dofs(u.function_space, 0, 1))],
    )  # fmt: skip
    nodes = u.function_space.tabulate_dof_coordinates()[:, :1]
    return problem, (1 + VALUES[:, 0] * nodes**2) * np.exp(1j * (1 + VALUES[:, 2]))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_moving_dirichlet_data_converge(shaken, scheme):
    problem, exact = shaken
    states = [tdb.solve(problem, (0, 1), dt, scheme=scheme, tol=1e-8).final for dt in (0.05, 0.025)]
    errors = [gap(state, exact.imag) for state in states]
    assert np.log2(errors[0] / errors[1]) > (0.8 if scheme == "be" else 1.7)
    assert gap(states[1].rate(), exact.real) < (0.1 if scheme == "be" else 0.01)


@pytest.mark.slow
def test_time_tol_and_a_later_start_from_a_state_and_its_rate(shaken):
    problem, exact = shaken
    assert gap(tdb.solve(problem, (0, 1), None, time_tol=1e-5, tol=1e-6).final, exact.imag) < 1e-3
    u, v, _ = line(1, ("DG", 0))
    (k,) = constants(u, 1)
    F, samples = (Dt(Dt(u)) + k**2 * u) * v * ufl.dx, {k: VALUES[:, 0]}
    state = None
    for span in ((0, 0.5), (0.5, 1)):
        start = {"initial": state or 1.0, "initial_rate": state.rate() if state else 0.0}
        state = tdb.solve(
            tdb.RandomProblem(F, u, samples=samples, **start), span, 0.05, scheme="dirk4"
        ).final
    assert gap(state.to_dense()[0], np.cos(VALUES[:, 0])) < 2e-4


def test_a_missing_or_idle_rate_is_refused():
    u, v, _ = line(2)
    (k,) = constants(u, 1)
    for rate, options, text in [
        (Dt(u, 2), {}, "Pass initial_rate="),
        (Dt(u), {"initial_rate": 0.0}, "Leave it out"),
        (Dt(Dt(u, 2)), {"initial_rate": 0.0}, "third time derivative"),
    ]:
        with pytest.raises(ValueError, match=text):
            tdb.RandomProblem(
                (rate + k * u) * v * ufl.dx, u, samples={k: [1]}, initial=1.0, **options
            )
