import tracemalloc

from mpi4py import MPI

import basix
import launcher
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from oracles.results import COEFFICIENTS, COUNT, EQUAL, exact, mesh_of, polynomials, state_of

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.results.state import State

POINTS = np.array([[0.31, 0.42, 0], [1, 1, 0], [0, 0.5, 0], [0.5, 0.5, 0], [0.9, 0.05, 0]])
REPEATS = np.random.default_rng(1).integers(0, 4, COUNT)
SIGNED = np.where(np.arange(COUNT) == 7, -0.02, 1.02 / (COUNT - 1))


@pytest.fixture(scope="module")
def square():
    return mesh.create_unit_square(MPI.COMM_SELF, 4, 4)


@pytest.fixture(scope="module")
def V(square):
    return fem.functionspace(square, ("P", 2))


@pytest.mark.parametrize("weights", [EQUAL, REPEATS / REPEATS.sum(), SIGNED])
def test_moments(V, weights):
    state, fields = state_of(V, polynomials(2), weights=weights), polynomials(2)
    dense, probe = exact(fields, V.tabulate_dof_coordinates()), exact(fields, POINTS)[:, 0]
    spread = dense - weights @ dense
    np.testing.assert_allclose(state.variance().x.array, weights @ spread**2)
    wanted = (weights * (probe - weights @ probe)) @ spread
    np.testing.assert_allclose(state.covariance(POINTS[0, :2]).x.array, wanted)


@pytest.mark.parametrize("repeats", [np.ones(COUNT, dtype=int), REPEATS])
def test_weights_act_as_repeated_samples(V, repeats):
    state = state_of(V, polynomials(2), weights=repeats / repeats.sum())
    ordered = np.sort(np.repeat(state.to_dense(), repeats, axis=1), axis=1)
    count = repeats.sum()
    for k in range(1, count + 1):
        for q in (k / count, (k - 0.5) / count):
            np.testing.assert_allclose(state.quantile(q).x.array, ordered[:, k - 1])
    np.testing.assert_allclose(state.quantile(0).x.array, ordered[:, 0])
    np.testing.assert_allclose(state.exceedance(0.3).x.array, (ordered > 0.3).mean(axis=1))


@pytest.mark.parametrize("identity", [False, True])
def test_tiny_spread(V, identity):
    levels = 1 + 1e-8 * COEFFICIENTS[0]
    if identity:
        state = state_of(V, [lambda x, a=a: a * (1 + x[0]) for a in levels], np.eye(COUNT))
    else:
        state = state_of(V, [lambda x: 1 + x[0]], levels[None])
    wanted = 1e-8 * COEFFICIENTS[0].std() * (1 + V.tabulate_dof_coordinates()[:, 0])
    np.testing.assert_allclose(state.std().x.array, wanted, rtol=1e-6)
    np.testing.assert_allclose(state.covariance([0, 0]).x.array, wanted * wanted.min(), rtol=1e-6)


def test_negative_variance_shows_even_in_a_small_field(square):
    W, weights = fem.functionspace(square, ("P", 1, (2,))), np.array([1.0, -1.0, 1.0])
    fields = [lambda x: [1 + x[0], 0 * x[0]], lambda x: [0 * x[0], 1e-8 + 0 * x[0]]]
    state = state_of(W, fields, np.array([[-1.0, 0, 1], [0, 1, 0]]), weights)
    with pytest.warns(tdb.AccuracyWarning, match="negative"):
        np.testing.assert_allclose(state.variance().x.array[1::2], -2e-16)
    with pytest.warns(tdb.AccuracyWarning, match="negative"):
        std = state.std().x.array
    assert np.isnan(std[1::2]).all() and (std[::2] > 0).all()
    for method in (state.quantile, state.exceedance):
        with pytest.raises(ValueError, match="negative"):
            method(0.5)


def test_round_off_is_no_negative_variance(V):
    levels = np.array([[1, 1 + 1e-15, 1]])
    state = state_of(V, polynomials(1)[:1], levels, np.array([1.0, -1.0, 1.0]))
    assert not state.std().x.array.any()


def test_equal_samples_have_one_mode(V):
    state = state_of(V, polynomials(2)[:1] * COUNT, np.eye(COUNT))
    lengths = [np.linalg.norm(state.mode(k).x.array) for k in range(state.rank)]
    assert lengths[0] == pytest.approx(1) and max(lengths[1:]) < 2


def test_rank_zero(square):
    state = state_of(fem.functionspace(square, ("P", 1, (2,))), [], COEFFICIENTS[:0])
    for part in (state.std(), state.quantile(0.5), state.covariance([0.5, 0.5], component=1)):
        assert not part.x.array.any()
    assert (state.sub(1).exceedance(-1).x.array == pytest.approx(1)) and state.sub(1).rank == 0
    np.testing.assert_array_equal(state.at(POINTS), np.zeros((COUNT, 5, 2)))


def test_no_array_of_all_samples():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2000), ("P", 1))
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(4000))
    state = state_of(V, polynomials(2), rng.standard_normal((3, 4000)), weights)
    tracemalloc.start()
    state.std(), state.quantile(0.9), state.exceedance(0), state.covariance(0.3), state.at(0.3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 8 * 2000 * 4000


def test_fields_of_a_mixed_space(square):
    parts = [element("P", "triangle", 3, shape=(2,)), element("N1curl", "triangle", 2)]
    W = fem.functionspace(square, mixed_element([*parts, element("DG", "triangle", 1)]))
    fields = polynomials(3, 2), polynomials(1, 2), polynomials(1)
    state = state_of(W, list(zip(*fields, strict=True)))
    values = [exact(field, POINTS) for field in fields]
    np.testing.assert_allclose(state.at(POINTS), np.dstack(values), atol=1e-11)
    for i in range(3):
        np.testing.assert_allclose(state.sub(i).at(POINTS), values[i], atol=1e-11)
    part = state.sub(0).sub(-1)
    dense = exact(fields[0], part.function_space.tabulate_dof_coordinates())[:, :, 1]
    np.testing.assert_allclose(part.std().x.array, dense.std(axis=0))
    np.testing.assert_allclose(part.singular_values, np.linalg.svd(dense)[1][:3])
    covariance = state.covariance(POINTS[0], component=4).sub(1).collapse()
    middle = square.geometry.x[square.topology.connectivity(2, 0).links(0)].mean(axis=0)[None]
    wanted = np.cov(values[2][:, 0], exact(fields[1], middle)[:, 0].T, bias=True)[0, 1:]
    np.testing.assert_allclose(covariance.eval(middle, [0]), wanted)


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"family": "N1curl", "degree": 2}, 2),
        ({"family": "RT", "degree": 2}, 2),
        ({"family": "DG", "degree": 1, "lagrange_variant": basix.LagrangeVariant.legendre}, None),
    ],
)
def test_moments_as_dofs_are_refused_and_the_remedy_works(square, options, size):
    fields = polynomials(1, size)
    state = state_of(fem.functionspace(square, element(cell="triangle", **options)), fields)
    for call in (state.variance, state.std, lambda: state.quantile(1), lambda: state.exceedance(0)):
        with pytest.raises(ValueError, match="interpolate"):
            call()
    W = fem.functionspace(square, element("DG", "triangle", 2, shape=size and (size,)))
    wanted = exact(fields, W.tabulate_dof_coordinates()).var(axis=0)
    np.testing.assert_allclose(state.interpolate(W).variance().x.array, wanted.ravel())


@pytest.mark.parametrize("family", ["P", "Regge"])
def test_symmetric_tensors(family):
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 2)
    options = {"shape": (3, 3), "symmetry": True} if family == "P" else {}
    V = fem.functionspace(cube, element(family, "tetrahedron", 1, **options))
    fields = [lambda x, f=f: f(x)[[0, 1, 2, 1, 3, 4, 2, 4, 5]] for f in polynomials(1, 6)]
    state, wanted = state_of(V, fields), exact(fields, POINTS).reshape(COUNT, -1, 3, 3)
    np.testing.assert_allclose(state.at(POINTS), wanted, atol=1e-12)
    W = fem.functionspace(cube, ("DG", 1, (3, 3)))
    np.testing.assert_allclose(state.interpolate(W).at(POINTS), wanted, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e6])
def test_points_find_their_cell_at_any_scale(scale):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    msh.geometry.x[:] *= scale
    above = [lambda x: 1.0 * (x[1] > x[0])]
    state = state_of(fem.functionspace(msh, ("DG", 0)), above, np.ones((1, COUNT)))
    values = state.at(scale * np.array([[0.5, 0.5001], [0.5001, 0.5], [0, 1]]))
    np.testing.assert_allclose(values[0], [1, 0, 1], atol=1e-12)
    with pytest.raises(ValueError, match=r"Point 1, .* outside"):
        state.at(scale * np.array([[0.5, 0.5], [1.05, 0.5]]))


def test_points_in_curved_cells():
    # The second cell bulges into the first one's hull, and the first beyond all the nodes.
    nodes = [[0, 0], [1, 0], [0, 1], [1, 1], [0.4, 0.4], [0, 0.5], [0.5, -0.1], [0.5, 1], [1, 0.5]]
    domain = ufl.Mesh(element("P", "triangle", 2, shape=(2,)))
    cells = np.array([[0, 1, 2, 4, 5, 6], [3, 1, 2, 4, 7, 8]])
    msh = mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=np.array(nodes), e=domain)
    fields = [lambda x: 1.0 * (x[0] + x[1] > 1)]
    state = state_of(fem.functionspace(msh, ("DG", 0)), fields, np.ones((1, COUNT)))
    np.testing.assert_allclose(state.at([[0.45, 0.45], [0.38, 0.38], [0.3, -0.08]])[0], [1, 0, 0])


@pytest.mark.parametrize("scale", [1e-9, 1.0])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_points_just_off_a_box_take_the_nearest_value(cell, scale):
    kind = mesh.CellType[cell]
    dim = mesh.cell_dim(kind)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh, fields = create(MPI.COMM_SELF, *[2] * dim, kind), polynomials(2)
    state = state_of(fem.functionspace(msh, ("P", 2)), fields)
    msh.geometry.x[:] *= scale
    points = np.random.default_rng(0).uniform(-0.5, 1.5, (60, 3)).clip(-0.04, 1.04)
    points[:, dim:] = 0
    np.testing.assert_allclose(state.at(scale * points), exact(fields, points.clip(0, 1)), 1e-6)
    with pytest.raises(ValueError, match="outside"):
        state.at(scale * np.array([1.09, 0.5, 0]))


def test_points_on_the_circle_around_a_polygon():
    angles = np.arange(16) * np.pi / 8
    circle = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    octagon = mesh_of(MPI.COMM_SELF, "interval", np.c_[:8, 1:9] % 8, circle[::2, :2])
    fields = polynomials(1)
    state = state_of(fem.functionspace(octagon, ("P", 1)), fields)
    feet = circle * np.tile([1, np.cos(np.pi / 8)], 8)[:, None]
    np.testing.assert_allclose(state.at(circle), exact(fields, feet))
    for point in (1.01 * circle[1], [0.0, 0.0]):
        with pytest.raises(ValueError, match="outside"):
            state.at(point)


@pytest.mark.parametrize("shape", [(1,), (1, 1)])
def test_a_lone_component_is_a_scalar_field(square, shape):
    fields = polynomials(2)
    part = state_of(fem.functionspace(square, ("P", 2, shape)), fields).sub(0)
    np.testing.assert_allclose(part.at(POINTS), exact(fields, POINTS))


@pytest.mark.parametrize("shared", [True, False])
def test_the_rate_follows_its_state(square, tmp_path, shared):
    W, fields = fem.functionspace(square, ("P", 2, (2,))), polynomials(2, 2)
    plain, others = state_of(W, fields), fields if shared else polynomials(1, 2)[:2]
    factors, speeds = record_of(plain).factors, COEFFICIENTS[::-1][: len(others)]
    basis = factors.basis if shared else record_of(state_of(W, others)).factors.basis
    state = State(W, 0.5, factors, EQUAL, rate=Factors(basis, speeds))
    tdb.Solution([plain, state], [], 0, np.zeros(0, dtype=int)).save(tmp_path / "run")
    first, loaded = tdb.load(tmp_path / "run", W).states
    wanted, finer = exact(others, POINTS, speeds), fem.functionspace(square, ("DG", 2))
    for one in (state, loaded):
        np.testing.assert_allclose(one.at(POINTS), exact(fields, POINTS))
        np.testing.assert_allclose(one.rate().at(POINTS), wanted)
        np.testing.assert_allclose(one.sub(1).interpolate(finer).rate().at(POINTS), wanted[..., 1])
        assert one.rate().t == 0.5
    with np.load(tmp_path / "run") as file:
        assert ("rates/1/basis" in file) != shared
    for one in (first, state.rate()):
        with pytest.raises(ValueError, match=r"Dt\(u, 2\)"):
            one.rate()


def test_bad_input(V, square):
    state = state_of(V, polynomials(2))
    vector = fem.functionspace(square, ("P", 1, (2,)))
    for call, text in [
        (lambda: state.quantile(95), "from 0 to 1"),
        (lambda: state.exceedance(np.nan), "NaN"),
        (lambda: state.at(POINTS.T), "one a row"),
        (lambda: state.at([0.5, 0.5, 0.1]), "outside"),
        (lambda: state.at([0.5, np.nan]), "not finite"),
        (lambda: state.sub(0), "no subspaces"),
        (lambda: state.interpolate(vector), "value shape"),
        (lambda: state.interpolate(vector.sub(0)), "no subspace"),
        (lambda: state_of(vector, polynomials(1, 2)).covariance([0, 0]), "component="),
    ]:
        with pytest.raises(ValueError, match=text):
            call()


def test_points_on_a_submesh():
    parent = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    cells = mesh.locate_entities(parent, 2, lambda x: x[0] < 0.51)
    V = fem.functionspace(mesh.create_submesh(parent, 2, cells)[0], ("P", 1))
    fields, point = polynomials(1), np.array([[0.3, 0.4, 0.0]])
    np.testing.assert_allclose(state_of(V, fields).at(point).ravel(), exact(fields, point).ravel())


@pytest.mark.mpi
@pytest.mark.slow
def test_distributed_mesh(tmp_path):
    output = launcher.run(3, "-m", "mpi4py", launcher.HERE / "mpi" / "results.py", tmp_path)
    assert output.count("checked") == 3
