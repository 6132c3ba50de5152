"""The oracle of the other tests is itself held to closed forms."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks import cases
from benchmarks.plain_loop import SCHEMES, plain_loop, relative_errors, svd_rank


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
