"""Tables as programs and people write them."""

import numpy as np
import pytest

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.inputs.tables.cells import Numbers

VALUES = np.array([[0.5, -2.0, 1400.25], [3.125, 0.0, 20.0], [-0.75, 4.5, 1000.0], [7, 0.01, 3.5]])
NAMES = ["alpha", "beta", "gamma"]


def table(delimiter=",", names=NAMES, spell="{:g}".format, label=None, values=VALUES):
    rows = [[*([label(i)] if label else []), *map(spell, row)] for i, row in enumerate(values)]
    return "".join(delimiter.join(row) + "\n" for row in [names, *rows] if row)


def comma(value):
    return f"{value:g}".replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "samples"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tdb.read_samples(path, *arguments, **options)

    return read


def test_the_tables_of_other_programs(shared_data):
    expected = np.loadtxt(shared_data / "tables" / "clean.csv", delimiter=",", skiprows=1)
    paths = list((shared_data / "tables").iterdir())
    assert len(paths) >= 8
    for path in paths:
        np.testing.assert_array_equal(tdb.read_samples(path), expected)
        np.testing.assert_array_equal(tdb.read_samples(path, [2, 0]), expected[:, [2, 0]])
        if path.stem != "salib":
            chosen = tdb.read_samples(path, ["Inflow ", "kappa"])
            np.testing.assert_array_equal(chosen, expected[:, [2, 0]])


ORDINARY = {
    **{code: table().encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Größen\n" + table(";", spell=comma)).encode("cp1252"),
    "old Mac": table().replace("\n", "\r"),
    "title": "Run 7, seed 42\n\n" + table(),
    "title of three words": "Latin hypercube design\n" + table(" "),
    "settings": "seed,42\ncount,4\n" + table(),
    "stated delimiter": "sep=|\n" + table("|"),
    "empty rows": table(";").replace("\n", "\n;;\n\n"),
    "margins": "".join(f",{line},,\n" for line in table().splitlines()),
    "comments": "# made today\n# " + table("  ").replace("20\n", "20 # odd\n") + "# end",
    "quoted commas": table(spell=lambda v: f'"{comma(v)}"'),
    "blanks and commas": table(" ", spell=comma),
    "padded": table(" , "),
    "thousands": table("\t", spell="{:,.2f}".format).replace("3.12", "3.125"),
    "German thousands": table(";", spell=comma).replace("1400", "1.400").replace("1000", "1.000"),
    "spaced thousands": table(";", spell=comma).replace("1400", "1\u202f400"),
    "Fortran": table(" ", spell="{:.8E}".format).replace("E", "D"),
    "minus sign": table().replace("-", "\u2212"),
    "index": table(names=["", *NAMES], label=lambda i: str(9 - 2 * i)),
    "index twice": table(names=["", "Unnamed: 0", *NAMES], label=lambda i: f"{i},{i}"),
    "index and units": table(names=["", *NAMES], label=str).replace("gamma", "gamma\n-,m,s,K"),
    "R": table(" ", label=lambda i: f'"{i + 1}"'),
    "id": table(names=["Sample ID", *NAMES], label=lambda i: f"run {i}"),
    "remarks": table(names=["Notes", *NAMES], label=lambda i: "checked" * (i % 2)),
}


@pytest.mark.parametrize("content", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_files(read, content):
    np.testing.assert_array_equal(read(content), VALUES)
    np.testing.assert_array_equal(read(content, [" GAMMA", 0, -2]), VALUES[:, [2, 0, 1]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5 2.5", [[1.5, 2.5]]),
        ("1.5\n2\n", [[1.5], [2]]),
        ("k\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1.250\t2.500\n", [[1.25, 2.5]]),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5\n", [[0.5, 1.5], [2.5, 3.5]]),
        ("index,k\n1.33,2\n1.5,3\n", [[1.33, 2], [1.5, 3]]),
    ],
)
def test_small_tables(read, content, expected):
    assert read(content).tolist() == expected


@pytest.mark.parametrize(
    ("content", "line", "options", "expected"),
    [
        ("a;b\n1,250;3\n", 2, {"decimal": ","}, [[1.25, 3]]),
        ("a\tb\n0.5\t3\n1,250\t3\n", 3, {"decimal": "."}, [[0.5, 3], [1250, 3]]),
        ("a\tb\n1.250\t3\n", 2, {"decimal": ","}, [[1250, 3]]),
        ("1,5\n2,5\n", 1, {"decimal": ","}, [[1.5], [2.5]]),
        ("1,5\n2,5\n", 1, {"delimiter": ","}, [[1, 5], [2, 5]]),
        ("0,1\n0.5,1.5\n", 1, {"header": True}, [[0.5, 1.5]]),
        ("0,1\n0.5,1.5\n", 1, {"header": False}, [[0, 1], [0.5, 1.5]]),
        ("id,k\n40,0.5\n25,1.5\n", 1, {"columns": ["k"]}, [[0.5], [1.5]]),
        ("%eval_id interface k drag\n1 NO_ID 0.5 9\n", 1, {"columns": "k"}, [[0.5]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, line, options, expected):
    with pytest.raises(ValueError, match=f"line {line}: .*{next(iter(options))}="):
        read(content)
    assert read(content, **options).tolist() == expected


def test_dakotas_responses_are_read_only_on_request(read):
    content = "%eval_id interface k obj_fn\n1 NO_ID 0.5 9\n2 NO_ID 1.5 nan\n"
    assert read(content).tolist() == [[0.5], [1.5]]
    assert read(content.replace("nan", "8"), "obj_fn").tolist() == [[9], [8]]


BROKEN = ["1.5,,2", "1.5,2", "1.5,2,3,4", "1.5,x,2", "nan,1,2", "1e999,1,2", "#N/A,1,2", "NA,NA,NA"]


@pytest.mark.parametrize("row", [*BROKEN, '1.5,"2,5",3', "1_0,1,2"])
@pytest.mark.parametrize("names", [NAMES, []])
def test_a_broken_row_is_named_wherever_it_is(read, row, names):
    lines = table(names=names, values=np.tile(VALUES, (70, 1))).splitlines()
    for place in (len(names) // 3, 3, 250, len(lines)):
        with pytest.raises(ValueError, match=rf"line {place + 1}\b"):
            read("\n".join([*lines[:place], row, *lines[place:]]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "no samples"),
        (b"PK\x03\x04", {}, "Save a workbook as CSV"),
        ("a,b\n1,5,2,5\n", {}, "line 2: the row has 4 cells"),
        (table().replace("0.5,-2,", "x,"), {}, "line 2"),
        (table() * 2, {}, "line 6"),
        (table(names=["id", *NAMES], label=str) + "Mean,1,2,3", {}, "line 6.*summary"),
        ('k\n1.5\n""\n2.5\n', {}, "line 3.*missing"),
        (table(), {"columns": ["delta"]}, "no column is named 'delta'.*alpha"),
        (table(), {"columns": [3]}, "no column 3"),
        (table(names=[]), {"columns": ["alpha"]}, "by position"),
        (table(names=["a", "a", "b"]), {"columns": ["a"]}, "several columns"),
        (table(), {"columns": []}, "columns is empty"),
        (table(), {"decimal": ";"}, "decimal must be"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "style",
    [
        {"names": ["", *NAMES], "label": str},
        {"delimiter": " "},
        {"delimiter": ";", "spell": comma},
        {"spell": lambda v: f'"{comma(v)}"'},
    ],
)
def test_the_bulk_of_a_long_file_is_left_to_numpy(read, monkeypatch, style):
    values, cells, by_cell = np.tile(VALUES, (2000, 1)), [], Numbers.read
    values[:, 1] = np.arange(len(values))
    monkeypatch.setattr(Numbers, "read", lambda *a: cells.append(a) or by_cell(*a))
    np.testing.assert_array_equal(read(table(values=values, **style)), values)
    assert len(cells) < 100


def test_a_decimal_mark_that_shows_late(read):
    start = "a;b\n1,250;1\n" + "2;3\n" * 3000
    assert read(start + "0,5;1\n")[[0, -1], 0].tolist() == [1.25, 0.5]
    assert read(start + "2,000.5;1\n")[[0, -1], 0].tolist() == [1250, 2000.5]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match="limit is 1 GiB"):
        tdb.read_samples(tmp_path / "large.csv")


def test_npy(tmp_path):
    path = tmp_path / "samples.npy"
    np.save(path, np.asfortranarray(VALUES))
    np.testing.assert_array_equal(tdb.read_samples(path, [2, 0]), VALUES[:, [2, 0]])
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="damaged"):
        tdb.read_samples(path)
    np.save(path, np.rec.fromarrays(VALUES.T, names=NAMES))
    np.testing.assert_array_equal(tdb.read_samples(path, "Beta"), VALUES[:, [1]])
    np.save(path, np.arange(3))
    assert tdb.read_samples(path).tolist() == [[0], [1], [2]]
    for array, message in [
        (VALUES.astype(object), "pickled"),
        (VALUES * 1j, "real numbers"),
        (np.ones((2, 2, 2)), "shape"),
        (np.array([1, np.nan]), "row 1"),
    ]:
        np.save(path, array)
        with pytest.raises(ValueError, match=message):
            tdb.read_samples(path)
