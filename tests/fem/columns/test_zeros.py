"""Newton's method stops at a state that is zero, though no update is small against it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from lines import constants, end_dofs, gap, line, written_loop

import dolfinx_tdbcur as tdb

SOLVERS = pytest.mark.parametrize("solver", [tdb.solve, tdb.solve_full])
VALUES = np.linspace(0.5, 2, 20)
STRESSES = {
    "hyperelastic": lambda strain: 1 + strain - 1 / (1 + strain),
    "prestressed": lambda strain: strain - 0.7,
}


def bar(stress, load, **options):
    """Return a bar that is clamped at both ends, and its state at t = 1.5 by a plain solve."""
    u, v, _ = line(13, ("Lagrange", 2))
    (k, t), V = constants(u, 1.0, 0.0), u.function_space
    F = (k * stress(u.dx(0)) * v.dx(0) - load(t) * v) * ufl.dx
    bcs, samples = [fem.dirichletbc(0.0, end_dofs(V, 0, 1), V)], {k: VALUES}
    problem = tdb.RandomProblem(
        F, u, t=t, bcs=bcs, samples=samples, steady=True, initial=0.0, **options
    )
    return problem, lambda: written_loop(F, u, samples, 0.0, [0, 1.5], t=t, bcs=bcs)


@SOLVERS
@pytest.mark.parametrize(
    "law", ["hyperelastic", pytest.param("prestressed", marks=pytest.mark.slow)]
)
def test_a_body_unloads_though_the_terms_of_its_stress_stay_large(solver, law):
    problem, reloaded = bar(STRESSES[law], lambda t: ufl.sin(np.pi * t))
    assert np.abs(solver(problem, (0, 1), 0.5).final.to_dense()).max() < 1e-14
    assert gap(solver(problem, (0, 1.5), 0.5).final, reloaded()) < 1e-4


@pytest.mark.slow
def test_a_small_strain_is_solved_to_the_round_off_of_its_stress():
    problem, _ = bar(STRESSES["hyperelastic"], lambda t: 1e-9 * t)
    found = tdb.solve_full(problem, (0, 1), 0.5).final.at([0.5])
    assert gap(found[:, 0], 1e-9 / 16 / VALUES) < 1e-5


def test_an_exact_zero_is_reached_in_few_iterations(capfd):
    problem, _ = bar(lambda e: e, lambda t: t * (1 - t), petsc_options={"snes_monitor": None})
    assert not tdb.solve_full(problem, (0, 1), 0.5, samples=[0]).final.to_dense().any()
    assert 0 < capfd.readouterr().out.count("Function norm") < 8
