from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import __version__, fem, io, mesh
from oracles.results import (
    COEFFICIENTS,
    EQUAL,
    exact,
    mesh_of,
    polynomials,
    random_state,
    read_series,
    state_of,
)

from dolfinx_tdbcur.fem.periodic import periodic_mesh
from dolfinx_tdbcur.results.files.paraview import write_series

CELLS = {
    "interval": lambda: mesh.create_unit_interval(MPI.COMM_SELF, 4),
    "triangle": lambda: mesh.create_unit_square(MPI.COMM_SELF, 3, 2),
    "quadrilateral": lambda: mesh.create_unit_square(
        MPI.COMM_SELF, 3, 2, mesh.CellType.quadrilateral
    ),
    "tetrahedron": lambda: mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1),
    "hexahedron": lambda: mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, mesh.CellType.hexahedron),
}


def check(piece, fields, suffix=""):
    samples = exact(fields, piece["points"])
    wanted = {"mean": samples.mean(axis=0), "std": samples.std(axis=0), "sample_5": samples[5]}
    for name, values in wanted.items():
        found = piece[name + suffix]
        found = found[:, : values.shape[1]] if values.ndim == 2 else found
        np.testing.assert_allclose(found, values, atol=1e-10 * np.abs(samples).max())


def written(state, folder):
    write_series([state], folder / "new" / "series.pvd", samples=[5])
    ((_, (piece,)),) = read_series(folder / "new" / "series.pvd")
    return piece


@pytest.mark.parametrize(
    ("cell", "family", "degree", "options", "exactness", "size"),
    [
        ("interval", "P", 5, {}, 5, None),
        ("interval", "P", 2, {"shape": (1,)}, 2, None),
        ("triangle", "P", 1, {"shape": (1, 1)}, 1, None),
        ("triangle", "P", 1, {}, 1, None),
        ("triangle", "P", 4, {}, 4, None),
        ("triangle", "P", 2, {"shape": (2,)}, 2, 2),
        ("triangle", "DG", 0, {}, 0, None),
        ("triangle", "DG", 2, {"lagrange_variant": basix.LagrangeVariant.legendre}, 2, None),
        ("triangle", "N1curl", 2, {}, 1, 2),
        ("triangle", "RT", 3, {}, 2, 2),
        ("quadrilateral", "Q", 3, {}, 3, None),
        ("tetrahedron", "N1curl", 2, {}, 1, 3),
        ("tetrahedron", "P", 3, {}, 3, None),
        ("hexahedron", "Q", 3, {"shape": (3,)}, 3, 3),
    ],
)
def test_fields_read_back(cell, family, degree, options, exactness, size, tmp_path):
    V = fem.functionspace(CELLS[cell](), element(family, cell, degree, **options))
    fields = polynomials(exactness, size)
    piece = written(state_of(V, fields), tmp_path)
    check(piece, fields)
    nodes = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[cell],
        max(degree, 1),
        basix.LagrangeVariant.equispaced,
    )
    assert piece["cells"].shape[1] == nodes.dim


def test_mixed_fields_share_one_file(tmp_path):
    parts = [
        element("P", "triangle", 1),
        element("RT", "triangle", 2),
        element("P", "triangle", 2, shape=(4,)),
        element("P", "triangle", 1, shape=(1,)),
    ]
    V = fem.functionspace(CELLS["triangle"](), mixed_element(parts))
    fields = polynomials(1), polynomials(1, 2), polynomials(2, 4), polynomials(1)
    piece = written(state_of(V, list(zip(*fields, strict=True))), tmp_path)
    check(piece, fields[0], "_u0")
    check(piece, fields[1], "_u1")
    check(piece, fields[3], "_u3")
    for i in range(4):
        check(piece, [lambda x, f=f, i=i: f(x)[i] for f in fields[2]], f"_u2_u{i}")


def test_quadrature_fields_are_written_as_their_means_by_cell(tmp_path):
    nodes = [[0, 0], [1, 0], [0, 1], [1.5, 2], [3, 0], [2, 2]]
    msh = mesh_of(MPI.COMM_SELF, "quadrilateral", [[0, 1, 2, 3], [1, 4, 3, 5]], nodes)
    shapes = [((), None), ((2,), None), ((2, 2), True)]
    parts = [quadrature_element("quadrilateral", s, degree=4, symmetry=y) for s, y in shapes]
    V = fem.functionspace(msh, mixed_element([*parts, element("Q", "quadrilateral", 1)]))
    state, u = random_state(V), fem.Function(V)
    w = ufl.TestFunction(fem.functionspace(msh, ("DG", 0, (7,))))
    # The last of the seven gives the areas.
    integrand = ufl.inner(ufl.as_vector([*(u[i] for i in (0, 1, 2, 3, 4, 6)), 1]), w)
    form, means = fem.form(integrand * ufl.dx(degree=4)), []
    for u.x.array[:] in state.to_dense().T:
        integrals = fem.assemble_vector(form).array.reshape(2, 7)
        means.append(integrals[:, :6] / integrals[:, 6:])
    piece = written(state, tmp_path)
    for name, wanted in [("sample_5", means[5]), ("std", np.std(means, axis=0))]:
        tensor = [piece[f"{name}_u2_u{i}"] for i in range(3)]
        found = np.column_stack([piece[f"{name}_u0"], piece[f"{name}_u1"][:, :2], *tensor])
        np.testing.assert_allclose(found[piece["cells"].T], [wanted] * 4)
    smooth = piece["sample_5_u3"]
    np.testing.assert_allclose(smooth, state.sub(3).at(piece["points"])[5])
    np.testing.assert_allclose(written(state.sub(1), tmp_path)["std"], piece["std_u1"])
    if hasattr(io, "VTXWriter"):
        write_series([state], tmp_path / "series.bp", samples=[5])
        raw = (tmp_path / "series.bp" / "data.0").read_bytes()
        streams = [np.frombuffer(raw, count=(len(raw) - i) // 8, offset=i) for i in range(8)]
        with np.errstate(all="ignore"):
            assert all(np.isclose(np.hstack(streams), x, 1e-12, 0).any() for x in means[5].flat)


@pytest.mark.parametrize("degree", [1, 3])
def test_prisms_are_written_or_refused_with_the_cause(degree, tmp_path):
    msh = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 2, mesh.CellType.prism)
    state = state_of(fem.functionspace(msh, ("DG", degree)), polynomials(1))
    if degree == 1 and not __version__.startswith("0.9."):
        check(written(state, tmp_path), polynomials(1))
        return
    with pytest.raises(ValueError, match=r"DOLFINx .* cannot write prisms"):
        written(state, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("degree", [1, 3])
def test_no_cell_is_stretched_across_a_seam(degree, tmp_path):
    torus = periodic_mesh(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), [0, 1])
    fields = [
        lambda x: abs(x[0] - 0.5),
        lambda x: abs(x[1] - 0.25) - abs(x[1] - 0.75) + 4 * np.minimum(0.75 - x[1], 0),
        lambda x: 1 + 0 * x[0],
    ]
    piece = written(state_of(fem.functionspace(torus, ("P", degree)), fields), tmp_path)
    check(piece, fields)
    assert len(piece["cells"]) == 32
    np.testing.assert_allclose(np.ptp(piece["points"][piece["cells"], :2], axis=1), 0.25)


def test_jumps_stay_sharp(tmp_path):
    V = fem.functionspace(CELLS["interval"](), ("DG", 0))
    piece = written(state_of(V, [lambda x: x[0]], np.ones((1, 40))), tmp_path)
    middles = piece["points"][piece["cells"], 0].mean(axis=1)
    np.testing.assert_allclose(piece["mean"][piece["cells"]], np.column_stack([middles] * 2))


def test_modes_keep_their_signs_and_survive_a_change_of_rank(tmp_path):
    V, fields = fem.functionspace(CELLS["triangle"](), ("P", 2)), polynomials(2)
    states = [state_of(V, [], COEFFICIENTS[:0], t=0.0)]
    for step in range(1, 7):
        flipped = [lambda x, f=f, sign=(-1) ** step: sign * f(x) for f in fields]
        states.append(state_of(V, flipped, t=step * 1e-9))
    states.insert(4, state_of(V, [], COEFFICIENTS[:0], EQUAL, t=3.5e-9))
    write_series(states, tmp_path / "series.pvd", modes=5)
    frames = read_series(tmp_path / "series.pvd")
    np.testing.assert_allclose([t for t, _ in frames], [state.t for state in states])
    first = frames[1][1][0]
    left = np.linalg.svd(exact(fields, first["points"]).T)[0]
    for k in range(3):
        assert abs(left[:, k] @ first[f"mode_{k}"]) == pytest.approx(1)
        for state, (_, (piece,)) in zip(states, frames, strict=True):
            wanted = first[f"mode_{k}"] * (state.rank > 0)
            np.testing.assert_allclose(piece[f"mode_{k}"], wanted, atol=1e-10)


@pytest.mark.skipif(not hasattr(io, "VTXWriter"), reason="DOLFINx has no ADIOS2")
def test_binary_series_holds_the_numbers_of_the_text_series(tmp_path):
    parts = [element("P", "triangle", 1), element("N1curl", "triangle", 2)]
    V = fem.functionspace(CELLS["triangle"](), mixed_element(parts))
    fields = list(zip(polynomials(1), polynomials(1, 2), strict=True))
    states = [state_of(V, fields, COEFFICIENTS * (1 + t), t=t) for t in (0.0, 0.5)]
    for name in ("series.pvd", "series.bp"):
        write_series(states, tmp_path / name)
    # ADIOS2 stores each array as plain doubles, at any offset.
    raw = (tmp_path / "series.bp" / "data.0").read_bytes()
    streams = [np.frombuffer(raw, count=(len(raw) - i) // 8, offset=i) for i in range(8)]
    for _, (piece,) in read_series(tmp_path / "series.pvd"):
        for name in ("points", "mean_u0", "std_u0", "std_u1", "mode_1_u1"):
            wanted = piece[name].ravel()
            windows = [np.lib.stride_tricks.sliding_window_view(s, len(wanted)) for s in streams]
            with np.errstate(all="ignore"):
                assert any((np.abs(w - wanted) < 1e-12).all(axis=1).any() for w in windows), name


@pytest.mark.parametrize(
    ("name", "options", "error", "text"),
    [
        ("a.xdmf", {}, ValueError, r"\.pvd or \.bp"),
        ("dt0.1.pvd", {}, ValueError, r"dt0_1\.pvd"),
        ("a.pvd", {"samples": [40]}, IndexError, "no sample 40"),
        ("a.pvd", {"samples": 3}, TypeError, "list of sample numbers"),
        ("a.pvd", {"modes": -1}, ValueError, "number of modes"),
    ],
)
def test_bad_arguments_write_nothing(name, options, error, text, tmp_path):
    state = state_of(fem.functionspace(CELLS["interval"](), ("P", 1)), polynomials(1))
    with pytest.raises(error, match=text):
        write_series([state], tmp_path / name, **options)
    with pytest.raises(ValueError, match="must increase"):
        write_series([state, state], tmp_path / "a.pvd")
    assert not list(tmp_path.iterdir())
