"""Opens a file of samples, and reads it as its first bytes say."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import numpy as np

from dolfinx_tdbcur.inputs.tables.body import Body
from dolfinx_tdbcur.inputs.tables.cells import Numbers, comment
from dolfinx_tdbcur.inputs.tables.columns import Wanted, as_columns, choose, find
from dolfinx_tdbcur.inputs.tables.head import Head, read_head

_MAX_BYTES = 2**30  # A larger file is more likely the wrong one, and would fill the memory.
_MAX_LINE = 2**20  # Room for some 40,000 parameters; a longer line is not a sample.
_HEAD_LINES, _HEAD_CHARACTERS = 200, 2**18  # The layout is guessed from these, to bound the time,
_FEWEST_LINES = 8  # but from enough lines that samples outvote titles, however long they are.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark begins this one.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_samples(
    path: str | os.PathLike[str],
    columns: Iterable[str | int] | str | int | None = None,
    *,
    decimal: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
) -> np.ndarray:
    """Read a table with one sample a row, from a .npy or a text file of up to 1 GiB.

    The encoding, the delimiter, the decimal mark, titles and the header are found from the file.
    The options are for a file that leaves one of them open; the error then names the option.

    Args:
        path: The file.
        columns: Names, in any letter case, or positions from 0 that do not count index and id
            columns. The default is all but those, and but Dakota's responses.
        decimal: The decimal mark, "." or ",". The other may then group thousands.
        delimiter: The character between cells; " " stands for any run of spaces and tabs.
        header: Whether a line above the samples names the columns.

    Returns:
        The samples, (s, d), in the order of the file.

    Raises:
        ValueError: The file is broken, ambiguous or too large, or lacks a column.
    """
    file, wanted = Path(path), as_columns(columns)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '\r\n".+-0123456789'):
        raise ValueError(f"delimiter must be one character such as ';', not {delimiter!r}.")
    if header is not None and not isinstance(header, bool):
        raise TypeError(f"header must be True or False, not {header!r}.")
    size = file.stat().st_size
    try:
        if not file.is_file():
            raise ValueError("it is not a regular file. Give the path of the table itself.")
        if size > _MAX_BYTES:
            raise ValueError(
                f"it is too large: {size:,} bytes, and the limit is 1 GiB. Load it with NumPy."
            )
        with file.open("rb") as stream:
            start = stream.read(4 * _MAX_LINE)
        if start.startswith(np.lib.format.MAGIC_PREFIX):
            return _read_npy(file, wanted)
        # A byte that cannot be decoded does no harm in a title, and is refused in a number.
        with file.open(encoding=_encoding(start), errors="replace") as text:
            head = read_head(_first_lines(text), delimiter, decimal, header)
            return _read_rows(text, head, wanted, decimal)
    except ValueError as error:
        raise ValueError(f"Cannot read samples from {file}: {error}") from None


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if start.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf")) or b"\0" in start[:1024]:
        raise ValueError(
            "it is neither text nor .npy. Save a workbook as CSV, and unpack an archive."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # Digits are the same in all code pages.
    return "utf-8"


def _read_rows(text: TextIO, head: Head, wanted: Wanted, decimal: str | None) -> np.ndarray:
    places, names = choose(head, wanted)
    while True:
        text.seek(0)
        numbers = Numbers(decimal, head.delimiter)
        table = Body(head, places, names, numbers).read(text)
        if (decimal := numbers.settle()) is None:
            return table


def _first_lines(text: TextIO) -> list[str]:
    lines: list[str] = []
    count = size = 0
    while count < _HEAD_LINES and (size < _HEAD_CHARACTERS or count < _FEWEST_LINES):
        if not (line := text.readline(_MAX_LINE)):
            break
        lines.append(line.lstrip("\ufeff"))
        if len(line) == _MAX_LINE:
            raise ValueError(
                f"line {len(lines)} is longer than the limit of {_MAX_LINE:,} characters. Write "
                "one sample a row."
            )
        if line.strip(" \t\n,;") and comment(line) is None:
            count, size = count + 1, size + len(line)
    return lines


def _read_npy(file: Path, wanted: Wanted) -> np.ndarray:
    try:
        # A map checks the stated shape against the file's size, and allocates nothing.
        array = np.load(file, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # A damaged header raises errors of many types.
        raise ValueError(
            f"it is damaged, or holds pickled objects, which are never loaded ({error}). Save an "
            "array of floats with numpy.save."
        ) from None
    names = list(array.dtype.names or ())
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"the array has the shape {array.shape}. Save samples as (s, d).")
    parts = [array[name] for name in names] or array.reshape(len(array), -1).T
    places = list(range(len(parts)))
    chosen = [parts[find(column, names, places)] for column in wanted or places]
    for part in chosen:
        if part.dtype.kind not in "biuf" or part.ndim != 1:
            raise ValueError(f"the array holds {array.dtype}. Save columns of real numbers.")
    table = np.array(np.column_stack(chosen), dtype=float, order="C")
    if len(bad := np.flatnonzero(~np.isfinite(table).all(axis=1))):
        raise ValueError(f"row {bad[0]}, counted from 0, holds NaN or infinity. Mend or remove it.")
    return table
