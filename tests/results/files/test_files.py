"""Saved results: what comes back, what is refused, and what is never overwritten."""

import dataclasses
import io
import json
import os
import shutil
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import storage_runs as runs
from data import make_format_1 as stored
from data import make_format_2, make_format_3
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from benchmarks import cases
from dolfinx_tdbcur.fem.periodic import periodic_mesh

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture(scope="module")
def heat():
    case = cases.heat_dirichlet(6, 30)
    problem = case.problem(weights=np.linspace(-0.1, 1, 30))
    return case.V, problem, runs.run(problem, None, save_every=2)


@pytest.fixture
def saved(heat, tmp_path):
    heat[2].save(tmp_path / "run.tdb")
    return tmp_path / "run.tdb"


def edit_header(path, change):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        header = json.loads(old.read("tdbcur.json"))
        change(header)
        new.writestr("tdbcur.json", json.dumps(header))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))


def test_a_solution_comes_back_to_the_last_bit(heat, saved):
    V, problem, solution = heat
    loaded = tdb.load(str(saved), V)
    runs.assert_identical(loaded, solution)
    assert loaded.history == solution.history
    assert len(loaded.chosen_dofs) > 0
    for other in (
        tdb.solve_full(problem, (0, 0.1), 0.05, samples=[20, 9]),
        tdb.solve(problem, (0, 0.1), 0.05, witnesses=0),
        tdb.Stepper(problem, (0, 0.1), 0.05).solution,
    ):
        other.save(saved)
        runs.assert_identical(tdb.load(saved, V), other)
    assert os.listdir(saved.parent) == [saved.name]


def test_outputs_come_back_whatever_their_names(heat, saved):
    V, _, old = heat
    names = ["flux", "../up", "weights", "a/b.npy", "", "Wärme\n\0\ud800", "FLUX", "1"]
    random, size = np.random.default_rng(0), (len(old.history) + 1, 30)
    outputs = {name: random.random((*size, *[2] * (k % 3))) for k, name in enumerate(names)}
    outputs["flux"][1, 2] = np.nan
    tdb.Solution(old.states, old.history, 0, old.chosen_dofs, outputs=outputs).save(saved)
    loaded = tdb.load(saved, V)
    assert list(loaded.outputs) == names and old.outputs == {}
    np.testing.assert_equal(loaded.outputs, outputs)
    np.testing.assert_allclose(loaded.step_times, np.linspace(0, old.final.t, size[0]))
    with np.load(saved) as file:
        assert {f"outputs/{k}" for k in range(len(names))} < set(file)


def test_numpy_alone_reads_the_factors(heat, saved):
    final = heat[2].final.to_dense()
    with np.load(saved, allow_pickle=False) as file:
        assert json.loads(file["tdbcur.json"])["format"] == 3
        dense = file["states/3/basis"].T @ file["states/3/coefficients"]
    np.testing.assert_allclose(np.sort(dense, axis=0), np.sort(final, axis=0), atol=1e-14)


@pytest.mark.mpi
@pytest.mark.slow
def test_files_move_between_one_two_and_three_ranks(tmp_path):
    one, two, three = folders = [tmp_path / name for name in "123"]
    for folder in folders:
        folder.mkdir()
    runs.write_all(one, MPI.COMM_SELF)
    runs.launch(2, "write_all", two, "read_all", one, "copies_and_failures", two)
    runs.launch(3, "write_all", three, "read_all", two)
    runs.read_all(three, MPI.COMM_SELF)
    assert not list(tmp_path.rglob("*.partial"))


def test_files_of_format_1_still_open(tmp_path):
    V, problem = stored.decay(MPI.COMM_SELF)
    start = fem.Function(V)
    start.interpolate(stored.profile)
    checkpoint, seen = shutil.copy(DATA / "checkpoint_format_1.tdb", tmp_path), []
    for solution, steps in (
        (tdb.load(DATA / "results_format_1.tdb", V), 4),
        (tdb.load(checkpoint, V), 2),
        (tdb.solve(problem, **stored.RUN, checkpoint=checkpoint, callback=seen.append), 4),
    ):
        exact = np.outer(start.x.array, (1 + 0.1 * stored.RATES) ** -steps)
        np.testing.assert_allclose(solution.final.to_dense(), exact, atol=1e-8)
        np.testing.assert_allclose(solution.final.mean().x.array, exact.mean(axis=1), atol=1e-8)
        assert solution.times == pytest.approx([0, 0.1 * steps])
        assert len(solution.history) == steps
    assert len(seen) == 2


@pytest.mark.parametrize(("number", "maker"), [(2, make_format_2), (3, make_format_3)])
def test_files_of_later_formats_still_open_and_predict(tmp_path, number, maker):
    (V, speed, run), new = maker.swing(MPI.COMM_SELF), np.array([1.234, 1.9])
    checkpoint = shutil.copy(DATA / f"checkpoint_format_{number}.tdb", tmp_path)
    results, speeds = DATA / f"results_format_{number}.tdb", make_format_2.SPEEDS
    saved, half = (tdb.load(path, V, problem=run["problem"]) for path in (results, checkpoint))
    assert np.isnan(saved.output_errors["middle"]) == (number == 2)
    resumed = tdb.solve(**run, checkpoint=checkpoint)
    assert 0.2 < half.final.t < saved.final.t == resumed.final.t == 0.6
    for solution in (saved, half, resumed):
        for found, k in ((solution, speeds), (solution.predict({speed: new}), new)):
            angles = np.outer(found.step_times, k)
            np.testing.assert_allclose(found.outputs["middle"], np.cos(angles), atol=2e-4)
            np.testing.assert_allclose(
                found.outputs["energy"], (k * np.cos(angles)) ** 2, atol=1e-3
            )
            np.testing.assert_allclose(
                found.final.rate().at(0.2), -k * np.sin(angles[-1]), atol=3e-4
            )
            if number == 3:
                np.testing.assert_allclose(found.outputs["rate"], -k * np.sin(angles), atol=3e-4)


def test_a_checkpoint_of_format_1_goes_on_by_the_chain_rule(tmp_path):
    checkpoint = shutil.copy(DATA / "chain_rule_format_1.tdb", tmp_path)
    with pytest.warns(UserWarning, match="chain rule"):
        found = tdb.solve(stored.cooling(), **stored.RUN, checkpoint=checkpoint).final.at(0.5)
    # Backward Euler on 2 u u' = -rate u, where a whole difference would be of u^2.
    np.testing.assert_allclose(found, 1 - 0.2 * stored.RATES, atol=1e-7)


def test_a_periodic_mesh(tmp_path):
    def space(axis):
        msh = periodic_mesh(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), axis)
        return fem.functionspace(msh, ("Lagrange", 3))

    solution = runs.known_solution(space(0))
    solution.save(tmp_path / "ring")
    runs.assert_identical(tdb.load(tmp_path / "ring", space(0)), solution)
    with pytest.raises(ValueError, match="periodic"):
        tdb.load(tmp_path / "ring", space(1))


def test_a_solution_writes_its_states_for_paraview(heat, tmp_path):
    heat[2].write(tmp_path / "run.pvd", modes=1, samples=[4])
    series = ElementTree.parse(tmp_path / "run.pvd").iter("DataSet")
    assert [float(entry.get("timestep")) for entry in series] == pytest.approx(heat[2].times)
    text = next(tmp_path.rglob("*.vtu")).read_text()
    assert ["sample_4" in text, "mode_0" in text, "mode_1" in text] == [True, True, False]


def test_records_may_gain_and_lose_fields(heat, saved):
    def change(header):
        for record in header["history"]:
            record["from_a_later_version"] = record.pop("rows")

    edit_header(saved, change)
    expected = [dataclasses.replace(record, rows=0) for record in heat[2].history]
    assert tdb.load(saved, heat[0]).history == expected


def test_another_mesh_or_space_is_refused(heat, saved, tmp_path):
    def square(*cells, **options):
        return mesh.create_unit_square(MPI.COMM_SELF, *cells, **options)

    moved, same = square(6, 6), square(6, 6)
    moved.geometry.x[20, 1] += 1e-7
    for msh, element, cause in [
        (square(6, 7), ("Lagrange", 1), "another mesh, of 72 triangle"),
        (square(4, 9), ("Lagrange", 1), "another mesh"),
        (square(6, 6, diagonal=mesh.DiagonalType.left), ("Lagrange", 1), "another mesh"),
        (moved, ("Lagrange", 1), "another mesh"),
        (same, ("Lagrange", 2), "another function space"),
        (same, ("Lagrange", 1, (2,)), "another function space"),
        (same, ("DG", 1), "another function space"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tdb.load(saved, fem.functionspace(msh, element))
    variants = (basix.LagrangeVariant.equispaced, basix.LagrangeVariant.gll_warped)
    for pair in (
        [("RT", 1), ("N1curl", 1)],
        [basix.ufl.element("P", "triangle", 3, lagrange_variant=variant) for variant in variants],
    ):
        first, second = (fem.functionspace(same, element) for element in pair)
        runs.known_solution(first).save(saved)
        with pytest.raises(ValueError, match="another function space"):
            tdb.load(saved, second)
    with pytest.raises(TypeError, match="function space"):
        tdb.load(saved, same)
    with pytest.raises(FileNotFoundError):
        tdb.load(tmp_path / "absent", heat[0])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"\x93NUMPY", len(data) // 2) + 130] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "truncated"),
        (lambda path: path.write_bytes(b""), "empty"),
        (flip_a_bit, "corrupt"),
        (lambda path: path.write_text("time,value\n"), "not a file of"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "not a file of"),
        (lambda path: edit_header(path, lambda header: header.update(format=4)), "newer format 4"),
    ],
)
def test_an_unreadable_file_is_refused_and_kept(heat, saved, spoil, cause):
    V, problem, solution = heat
    spoil(saved)
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=cause):
        tdb.load(saved, V)
    with pytest.raises(ValueError, match=cause):
        runs.run(problem, saved)
    with pytest.raises(FileExistsError, match=f"{cause}.*overwrite=True"):
        solution.save(saved)
    assert saved.read_bytes() == before
    solution.save(saved, overwrite=True)
    runs.assert_identical(tdb.load(saved, V), solution)


def test_no_damage_changes_a_result_unnoticed(heat, saved):
    V, _, solution = heat
    data, random, refused = saved.read_bytes(), np.random.default_rng(0), 0
    # The zip's directory, at the end, has no checksum.
    for place in [*random.integers(len(data), size=60), *-random.integers(1, 700, size=100)]:
        damaged = bytearray(data)
        damaged[place] ^= 1 << int(random.integers(8))
        saved.write_bytes(damaged)
        try:
            loaded = tdb.load(saved, V)
        except ValueError as error:
            refused += "corrupt" in str(error)
        else:
            runs.assert_identical(loaded, solution)
    assert refused > 60


def test_a_failed_save_keeps_the_old_file(heat, saved):
    before = saved.read_bytes()
    with pytest.raises(OSError, match="too large"), runs.full_disk():
        heat[2].save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]
    with pytest.raises(IsADirectoryError):
        heat[2].save(saved.parent, overwrite=True)


def test_a_save_keeps_links_and_permissions(heat, saved):
    link = saved.with_name("latest [1] é")
    link.symlink_to(saved)
    saved.chmod(0o640)
    runs.known_solution(heat[0]).save(link)
    assert link.is_symlink()
    assert saved.stat().st_mode & 0o777 == 0o640
    assert tdb.load(saved, heat[0]).final.num_samples == 5
