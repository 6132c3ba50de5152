"""The oracle of the other tests is itself held to closed forms."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from benchmarks import cases
from benchmarks.case import Field
from benchmarks.norms import relative_errors, svd_rank
from benchmarks.plain_loop import SCHEMES, PlainLoop, plain_loop


def order_of(scheme):
    return 1 if scheme == "be" else int(scheme[-1])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_order_against_the_matrix_exponential(scheme):
    case = cases.advection_diffusion(cells=12, samples=2)
    exact = cases.advection_diffusion_exact(case, 0.5)
    coarse, fine = (
        relative_errors(case.V, plain_loop(case, scheme=scheme, dt=dt, t_span=(0, 0.5)), exact)[0]
        for dt in (0.01, 0.005)
    )
    assert np.log2(coarse / fine) == pytest.approx(order_of(scheme), abs=0.2)


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_data_are_taken_at_each_stage_time(scheme):
    """Every second-order scheme is exact for u' = 2 xi t, however the time gets in."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 3), ("Lagrange", 1))
    t, xi, ramp = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0), fem.Function(V)
    case = cases.Case(
        name="Ramp",
        V=V,
        u=fem.Function(V),
        t=t,
        form=lambda rate: (rate - xi * (t + ramp)) * ufl.TestFunction(V) * ufl.dx,
        samples={xi: np.array([1.0, 2.0, 3.0])},
        initial=xi * t**2,
        update=ramp.x.array.fill,
        t_span=(1.0, 2.0),
        dt=0.15,
        scheme=scheme,
    )
    np.testing.assert_allclose(plain_loop(case, [2, 0]), [[12.0, 4.0]] * 4, rtol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_order_on_uneven_steps_and_at_every_time(scheme):
    case, errors = cases.advection_diffusion(cells=12, samples=1), []
    for steps in (60, 120):
        times = np.linspace(0, 0.5, steps + 1)
        times[1::2] += 0.2 * times[1]  # Long and short steps take turns.
        states = plain_loop(case, scheme=scheme, times=times, all_states=True)
        exact = np.array([cases.advection_diffusion_exact(case, t) for t in times])
        np.testing.assert_allclose(states[0], exact[0], atol=1e-14)
        errors.append(np.linalg.norm((states - exact)[steps // 2 :]) / np.sqrt(steps))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order_of(scheme), abs=0.25)


def tank():
    """A case in which (1 + t) exp(u) gains xi in each unit of time."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
    u, t, xi = fem.Function(V), fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    return cases.Case(
        name="Tank",
        V=V,
        u=u,
        t=t,
        form=lambda rate: (rate - xi) * ufl.TestFunction(V) * ufl.dx(degree=2),
        stored=(1 + t) * ufl.exp(u),
        samples={xi: np.array([3.0])},
        initial=0.0,
        t_span=(0.0, 1.0),
        dt=0.01,
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_whole_difference_conserves_on_any_steps(scheme):
    times = np.array([0.0, 0.1, 0.3, 0.35, 0.6, 0.7, 1.0])
    states = plain_loop(tank(), scheme=scheme, times=times, whole=True, all_states=True)
    np.testing.assert_allclose((1 + times) * np.exp(states[:, 0, 0]), 1 + 3 * times, rtol=1e-12)


@pytest.mark.parametrize("scheme", ["am2", "dirk2"])
def test_the_chain_rule_conserves_to_the_order_of_the_scheme(scheme):
    loss = 2 - np.exp(plain_loop(tank(), scheme=scheme, whole=False)[0, 0])
    assert 1e-7 < abs(loss) < 1e-3


def test_a_random_field_takes_each_samples_values():
    case = tank()
    source, v = fem.Function(case.V), ufl.TestFunction(case.V)
    modes, coordinates = np.arange(6.0).reshape(3, 2), np.array([[1.0, 2.0], [3.0, -1.0]])
    case.form, case.stored = lambda rate: (rate - source) * v * ufl.dx, None
    case.samples = {source: Field(modes, coordinates)}
    np.testing.assert_allclose(plain_loop(case, dt=0.5), modes @ coordinates.T, atol=1e-12)


@pytest.mark.parametrize(("scheme", "factorisations"), [("dirk2", 1), ("bdf2", 2)])
def test_a_linear_problem_is_factorised_once_a_sample_and_step_size(scheme, factorisations):
    case = cases.heat(cells=3, samples=3)
    (xi,), u, v = case.samples, case.u, ufl.TestFunction(case.V)
    case.form = lambda rate: (rate * v + (2 + xi[0]) * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    loop = PlainLoop(replace(case, linear=True), scheme=scheme)
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatLUFactorNum")
    before = event.getPerfInfo()["count"]
    found = loop.run()
    assert event.getPerfInfo()["count"] - before == 3 * factorisations
    np.testing.assert_allclose(found, plain_loop(case, scheme=scheme), atol=1e-12)


def test_dirichlet_data_on_one_field():
    case = cases.units(cells=3, samples=2)
    ((xi, values),) = case.samples.items()
    t, field = fem.Constant(case.V.mesh, 0.0), case.V.sub(0)
    facets = mesh.locate_entities_boundary(case.V.mesh, 1, lambda x: np.isclose(x[0], 0.0))
    dofs = fem.locate_dofs_topological(field, 1, facets)
    final = plain_loop(replace(case, t=t, dirichlet=[(1 + t * xi[0], dofs, field)]))
    np.testing.assert_allclose(final[dofs], [1 + 0.5 * values[:, 0]] * len(dofs), rtol=1e-12)


def test_a_steady_state_is_kept_in_both_fields():
    case = cases.units(cells=3, samples=2)
    steady = np.empty((case.u.x.array.size, 2))
    for i, value in enumerate([2 / 3, 2e-8 / 3]):
        steady[case.V.sub(i).dofmap.list] = value
    final = plain_loop(replace(case, initial=steady))
    assert relative_errors(case.V, final, steady).max() < 1e-13


@pytest.mark.parametrize("tight", [False, True])
def test_failure_is_raised(tight):
    with pytest.raises(RuntimeError, match="sample 1 of Units"):
        plain_loop(cases.units(3, 2), [1], petsc_options={"snes_max_it": 1}, tight=tight)


def test_errors_and_ranks_see_the_small_field():
    V = cases.units(cells=3, samples=2).V
    u = fem.Function(V)
    u.sub(0).interpolate(lambda x: 1 + 0 * x[0])
    u.sub(1).interpolate(lambda x: 1e-8 + 0 * x[0])
    flat = np.tile(u.x.array[:, None], 2)
    u.x.array[:] = 0.0
    u.sub(1).interpolate(lambda x: 1e-18 * x[0])
    tilted = flat + np.outer(u.x.array, [1, -1])

    error = 1e-10 / np.sqrt(3)
    np.testing.assert_allclose(relative_errors(V, tilted, flat), [0, error], rtol=1e-4)
    # At rank 1 the two fields share the tilt's mean, 1/2, and the small one keeps its variance.
    error = 1e-10 * np.sqrt(1 / 4**2 + 1 / 12)
    assert svd_rank(V, tilted, 1.01 * error) == 1
    assert svd_rank(V, tilted, 0.99 * error) == 2
