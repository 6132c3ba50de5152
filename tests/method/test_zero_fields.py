"""Zero is an ordinary value: fields that start from it, pass through it, or return to it."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from lines import constants, end_dofs, gap, line

import dolfinx_tdbcur as tdb

MODULI = np.linspace(1, 2, 120)


@pytest.fixture(scope="module")
def bar():
    """A bar under a cyclic load of some shape. H is the largest squared strain so far."""
    z, test, _ = line(
        10, mixed_element([element("P", "interval", 1), element("DG", "interval", 0)])
    )
    old, (u, H), (v, q) = z.copy(), ufl.split(z), ufl.split(test)
    E, load = constants(z, 1, 0)
    F = (E * u.dx(0) * v.dx(0) - load * v) * ufl.dx
    F += (H - ufl.max_value(ufl.split(old)[1], u.dx(0) ** 2)) * q * ufl.dx
    part = z.function_space.sub(0)

    def problem(shape):
        return tdb.RandomProblem(
            F, z, previous=old, samples={E: MODULI}, initial=0.0,
            bcs=[fem.dirichletbc(0.0, end_dofs(part, 0), part)],
            update=lambda t: setattr(load, "value", shape(t)),
        )  # fmt: skip

    return problem, H * ufl.dx


@pytest.mark.parametrize(
    "shape",
    [lambda t: np.sin(np.pi * t), lambda t: max(1 - abs(2 * t - 1), 0)],
    ids=["sine", "rest"],
)
@pytest.mark.parametrize("end", [1, 3])
@pytest.mark.parametrize("options", [{}, {"rank": 6}])
def test_a_history_variable_survives_unloading(bar, shape, end, options):
    problem, history = bar
    solution = tdb.solve(
        problem(shape), (0, end), 0.1, outputs={"H": history}, save_every=1, **options
    )
    exact = np.mean((1 - (np.arange(10) + 0.5) / 10) ** 2) / MODULI**2
    assert gap(solution.outputs["H"][5:], np.tile(exact, (10 * end - 4, 1))) < 1e-4
    assert np.abs(solution.final.sub(0).to_dense()).max() < 1e-5
    assert solution.column_solves < 10 * end * 30


def test_a_state_that_passes_through_zero_in_all_samples_raises_no_alarm():
    u, v, _ = line(6)
    (k,) = constants(u, 1)
    F = ((tdb.Dt(u) + k) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={k: MODULI}, initial=k / 2)
    for state in tdb.solve(problem, (0, 1), 0.25, scheme="be", save_every=1).states:
        np.testing.assert_allclose(state.at(0.5), MODULI * (0.5 - state.t), atol=1e-9)
