import sys

from mpi4py import MPI

import numpy as np
import pytest
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from oracles.results import COEFFICIENTS, exact, polynomials, state_of

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur import plot
from dolfinx_tdbcur.fem.periodic import periodic_mesh
from dolfinx_tdbcur.results.solution import StepRecord


@pytest.fixture
def ax():
    return Figure().subplots()


def solution_on(V, dofs=(), estimate=1e-5):
    history = [
        StepRecord(
            t=t, rank=t, singular_values=(1.0, 0.1)[:t], error_estimate=(estimate, t * estimate),
            columns=1, column_iterations=1, seconds={},
        )
        for t in (1, 2)
    ]  # fmt: skip
    return tdb.Solution([state_of(V, [], COEFFICIENTS[:0])], history, 0, np.array(dofs, dtype=int))


def line_space(*element):
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 3), element)


def test_histories():
    solution, axes = solution_on(line_space("P", 1)), Figure().subplots(3)
    for draw, ax, wanted in [
        (plot.singular_values, axes[0], [[1, 1], [np.nan, 0.1]]),
        (plot.rank, axes[1], [[0, 1, 2]]),
        (plot.error, axes[2], [[1e-5, 1e-5], [1e-5, 2e-5]]),
    ]:
        assert draw(solution, ax=ax) is ax
        np.testing.assert_allclose([line.get_ydata() for line in ax.lines], wanted)


@pytest.mark.parametrize("quantiles", [None, (0.21, 0.93)])
def test_an_output_is_a_band_over_time(quantiles):
    repeats, V = np.arange(40) % 3, line_space("P", 1)
    values = np.random.default_rng(0).standard_normal((3, 40, 2))
    state = state_of(V, [], COEFFICIENTS[:0], repeats / repeats.sum())
    outputs = {"wells": values, "$ or $_": values[..., 0]}
    solution = tdb.Solution([state], solution_on(V).history, 0, np.zeros(0), outputs=outputs)
    samples = np.repeat(values, repeats, axis=1)
    ends = samples.mean(axis=1) + np.multiply.outer([-2, 2], samples.std(axis=1))
    ends = np.quantile(samples, quantiles, axis=1, method="inverted_cdf") if quantiles else ends
    for name, component, drawn in [("wells", (), [0, 1]), ("wells", 1, [1]), ("$ or $_", (), [0])]:
        ax = Figure().subplots()
        plot.output(solution, name, component=component, quantiles=quantiles, ax=ax)
        ax.figure.draw_without_rendering()
        for k, line, area in zip(drawn, ax.lines, ax.collections, strict=True):
            np.testing.assert_allclose(line.get_data(), [[0, 1, 2], samples[..., k].mean(axis=1)])
            heights = np.unique(area.get_paths()[0].vertices[:, 1])
            np.testing.assert_allclose(heights, np.sort(ends[..., k].ravel()))
    with pytest.raises(ValueError, match=r"no output 'flux'.*wells"):
        plot.output(solution, "flux")


@pytest.mark.parametrize(("quantiles", "shape"), [(None, None), ((0.0, 1.0), (1,))])
def test_band_is_right_between_the_nodes(ax, quantiles, shape):
    fields = polynomials(2)
    plot.band(state_of(line_space("P", 2, shape), fields), quantiles=quantiles, ax=ax)
    x, mean = ax.lines[0].get_data()
    assert np.diff(x).min() > -1e-14 and len(x) > 20
    np.testing.assert_allclose(mean, exact(fields, np.outer(x, [1, 0, 0])).mean(axis=0))
    x, y = ax.collections[0].get_paths()[0].vertices.T
    samples = exact(fields, np.outer(x, [1, 0, 0]))
    ends = samples.mean(axis=0) + np.outer([-2, 2], samples.std(axis=0))
    ends = np.quantile(samples, quantiles, axis=0) if quantiles else ends
    assert np.isclose(y, ends).any(axis=0).all() and np.isclose(y, ends).any(axis=1).all()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_field_covers_a_periodic_mesh_once(ax, cell):
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, mesh.CellType[cell])
    u = fem.Function(fem.functionspace(periodic_mesh(square, [0, 1]), ("P", 3, (2,))))
    u.interpolate(lambda x: [3 * x[0] * (1 - x[0]), 4 * x[0] * (1 - x[0])])
    for function, size in [(u, 5), (u.sub(1), 4)]:
        drawn = plot.field(function, shading="flat", ax=ax).collections[-1]
        corners = np.array([path.vertices[:3] for path in drawn.get_paths()])
        assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(2)
        x = corners[:, :, 0]
        np.testing.assert_allclose(drawn.get_array(), (size * x * (1 - x)).mean(axis=1), atol=1e-12)


def test_a_lone_component_keeps_its_sign(ax):
    u = fem.Function(
        fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), ("P", 1, (1,)))
    )
    u.x.array[:] = -2
    np.testing.assert_allclose(plot.field(u, ax=ax).collections[0].get_array(), -2)


def test_chosen_dofs_of_a_vector_on_quadrature_points(ax):
    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    V = fem.functionspace(square, quadrature_element("triangle", (2,), degree=2))
    plot.chosen_dofs(solution_on(V, [5]), ax=ax)
    np.testing.assert_allclose(
        ax.collections[-1].get_offsets(), V.tabulate_dof_coordinates()[2:3, :2]
    )


def test_chosen_dofs_of_a_mixed_space(ax):
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    parts = [element("P", "triangle", 3, shape=(2,)), element("N1curl", "triangle", 1)]
    V = fem.functionspace(square, mixed_element(parts))
    W, wanted = V.sub(0).sub(1).collapse()[0], {}
    for cell, local in [(5, 3), (8, 6), (11, 9)]:
        place = W.tabulate_dof_coordinates()[W.dofmap.cell_dofs(cell)[local]]
        wanted[V.sub(0).sub(1).dofmap.cell_dofs(cell)[local]] = place
    square.topology.create_connectivity(1, 2)
    edge = np.array([7], dtype=np.int32)
    (dof,) = fem.locate_dofs_topological(V.sub(1), 1, edge)
    wanted[dof] = mesh.compute_midpoints(square, 1, edge)[0]
    plot.chosen_dofs(solution_on(V, list(wanted)), ax=ax)
    found = np.asarray(ax.collections[-1].get_offsets())
    assert sorted(found.round(9).tolist()) == sorted(
        p[:2].round(9).tolist() for p in wanted.values()
    )


def test_bad_input(ax, monkeypatch):
    solution = solution_on(line_space("P", 1), estimate=np.nan)
    with pytest.raises(ValueError, match="witnesses"):
        plot.error(solution, ax=ax)
    with pytest.raises(ValueError, match="2D mesh"):
        plot.field(solution.final.mean(), ax=ax)
    with pytest.raises(TypeError, match=r"solution\.final"):
        plot.band(solution, ax=ax)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.rank(solution)
