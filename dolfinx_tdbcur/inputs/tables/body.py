"""Reads the rows of a text table: by NumPy where they are regular, else cell by cell."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from dolfinx_tdbcur.inputs.tables.cells import BLANKS, Numbers, comment, split
from dolfinx_tdbcur.inputs.tables.columns import empty_columns
from dolfinx_tdbcur.inputs.tables.head import Head

_CHUNK = 1000  # Lines. One odd line sends no more than these the slow way.
_FIRST_CHUNK = 20  # These go the slow way in any case, to show the decimal mark.
_SUMMARY = re.compile(
    r'^[ \t",;]*(total|sum|summe|mean|average|mittelwert|median|std|min|max)[ :"]*[ \t,;|]',
    re.I | re.M,
)


class Body:
    """The chosen columns of a table's rows."""

    def __init__(self, head: Head, places: list[int], names: list[str], numbers: Numbers) -> None:
        self._head, self._places, self._names, self._numbers = head, places, names, numbers
        cells = max(head.width, len(head.rows[0][1]))
        self._empty = [*empty_columns(head), *range(head.width, cells)]
        # With a field for every cell, NumPy refuses rows that are too long as well.
        self._dtype = np.dtype([(str(i), float if i in places else "U1") for i in range(cells)])

    def read(self, lines: Iterator[str]) -> np.ndarray:
        """Return the samples, (s, d), given all the lines of the file."""
        number = self._head.rows[0][0]
        lines = islice(lines, number - 1, None)
        parts: list[np.ndarray] = []
        while chunk := list(islice(lines, _CHUNK if parts else _FIRST_CHUNK)):
            part = self._regular(chunk) if parts else None
            parts.append(self._by_cell(chunk, number) if part is None else part)
            number += len(chunk)
        return np.concatenate(parts)

    def _regular(self, lines: list[str]) -> np.ndarray | None:
        """Parse lines in C. Return None if anything in them needs a closer look."""
        text, delimiter, mark = "".join(lines), self._head.delimiter, self._numbers.mark
        if not text.strip() or (mark != "." and "." in text):
            return None
        if delimiter == BLANKS and not text.isascii():
            return None
        # A comment or a summary would show only in a column that is not parsed.
        if 0 not in self._places and (_SUMMARY.search(text) or any(map(comment, lines))):
            return None
        if mark == "," and delimiter == ",":
            parts = text.split('"')
            parts[1::2] = [part.replace(",", ".") for part in parts[1::2]]
            text = '"'.join(parts)
        elif mark == ",":
            text = text.replace(",", ".")
        try:
            records = np.loadtxt(
                text.split("\n"),
                dtype=self._dtype,
                delimiter=None if delimiter == BLANKS else delimiter,
                comments=None,
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None
        # A stray quote joins lines.
        if '"' in text and len(records) != len(lines) - lines.count("\n"):
            return None
        if any((records[str(i)] != "").any() for i in self._empty):
            return None
        table = np.column_stack([records[str(i)] for i in self._places])
        return table if np.isfinite(table).all() else None

    def _by_cell(self, lines: list[str], first: int) -> np.ndarray:
        values = []
        for number, line in enumerate(lines, first):
            cells = split(line, self._head.delimiter)
            # pandas writes "" for a missing value that is alone in its row.
            if comment(line) is not None or not (any(cells) or line.strip() == '""'):
                continue
            self._check_row(line, cells, number)
            for place in self._places:
                try:
                    values.append(self._numbers.read(cells[place], number))
                except ValueError as error:
                    name = repr(self._names[place]) if self._names else f"{place} (from 0)"
                    top = number == self._head.rows[0][0] and not self._names
                    hint = " If this line is a header, pass header=True." if top else ""
                    raise ValueError(f"line {number}, column {name}: {error}.{hint}") from None
        return np.array(values, dtype=float).reshape(-1, len(self._places))

    def _check_row(self, line: str, cells: list[str], number: int) -> None:
        width = self._head.width
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {number}: {line.strip()[:60]!r} has {len(cells)} cells, but the table has "
                f"{width} columns. Mend or remove the line, or begin it with # if it is a remark."
            )
        if any(cells[i] for i in self._empty if i < width):
            raise ValueError(
                f"line {number}: there is a value in a column that is otherwise empty. Mend or "
                "remove the line."
            )
        if summary := _SUMMARY.match(line):
            raise ValueError(
                f"line {number}: the row {summary[1]!r} seems a summary and not a sample. Remove "
                "it, or give it another label."
            )
