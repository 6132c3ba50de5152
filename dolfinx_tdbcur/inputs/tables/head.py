"""Finds a table's delimiter, its header and its first row of samples, from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from dolfinx_tdbcur.inputs.tables.cells import (
    BLANKS,
    comment,
    counts_up,
    is_value,
    is_whole,
    readings,
    split,
)

Row = tuple[int, list[str]]  # A line's number, from 1, and its cells.


@dataclass(frozen=True)
class Head:
    """The top of a table.

    Attributes:
        delimiter: What stands between cells.
        width: The number of columns, without empty ones at the end.
        headers: The lines that may name the columns, top down, each with `width` cells.
        rows: The first rows of samples.
    """

    delimiter: str
    width: int
    headers: list[Row]
    rows: list[Row]

    def column(self, index: int) -> list[str]:
        """Return the cells of a column in the first rows."""
        return [cells[index] for _, cells in self.rows if index < len(cells)]


def read_head(
    lines: list[str], delimiter: str | None, decimal: str | None, header: bool | None
) -> Head:
    """Find the layout of a table, or raise a ValueError that names the line at fault."""
    numbered = [(n, line) for n, line in enumerate(lines, 1) if line.strip()]
    if numbered and (stated := re.fullmatch(r'"?sep=(.)"?\s*', numbered[0][1])):
        delimiter, numbered = delimiter or stated[1], numbered[1:]
    content = [(n, line) for n, line in numbered if comment(line) is None]
    delimiter = delimiter or _delimiter(content, decimal, header)
    rows = [(n, cells) for n, line in content if any(cells := split(line, delimiter))]
    start, width = _first_sample(rows)
    above, rows = rows[:start], rows[start:]
    if header is False:
        return Head(delimiter, width, [], rows)
    if delimiter != BLANKS and above and _filled(above[-1][1]) > 1:
        # A column that is named, but empty in most rows.
        width = max(width, _width(above[-1][1]))
    headers = [(n, names) for n, cells in above if (names := _names(cells, width, rows))]
    if headers and width > 1:
        # Below the header, a line with a number is a row, however damaged.
        rows = [r for r in above if r[0] > headers[-1][0] and any(map(is_value, r[1]))] + rows
    if not headers and (header or _is_numeric_header(rows, width)):
        if len(rows) == 1:
            raise ValueError(f"line {rows[0][0]}: there are no samples below this header.")
        (number, cells), rows = rows[0], rows[1:]
        return Head(delimiter, width, [(number, (cells + [""] * width)[:width])], rows)
    if not headers and above and delimiter != BLANKS and _filled(above[-1][1]) > 1:
        raise ValueError(
            f"line {rows[0][0]}: the row has {width} cells, but the header in line {above[-1][0]} "
            f"has {_width(above[-1][1])}. Mend the file, or pass header=False if that is a title."
        )
    if not headers:
        for number, line in numbered:
            text = (comment(line) or line) if number < rows[0][0] else ""
            options = [split(text, d) for d in (delimiter, ",", ";", BLANKS)]
            options += [text.split(), re.split(r"\s{2,}|\t", text.strip())]
            fitting = [c for c in options if _width(c) == width and not any(map(is_value, c))]
            headers += [(number, cells[:width]) for cells in fitting[:1]]
    return Head(delimiter, width, headers, rows)


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _delimiter(lines: list[tuple[int, str]], decimal: str | None, header: bool | None) -> str:
    """Return the delimiter that leaves the most digits in cells that are numbers."""

    def digits(delimiter: str) -> int:
        rows = (split(line, delimiter) for _, line in lines)
        cells = (c for row in rows if len(row) > 1 or delimiter == BLANKS for c in row)
        return sum(sum(map(str.isdigit, cell)) for cell in cells if readings(cell))

    best = max(("\t", ";", "|", ",", BLANKS), key=digits)
    # One column with decimal commas looks like two columns of integers.
    lone = [(n, line.strip()) for n, line in lines if readings(line.strip())]
    pairs = [(n, line) for n, line in lone if re.fullmatch(r"[^,. ]+,[^,. ]+", line)]
    others = [(n, line) for n, line in lines if not readings(line.strip())]
    if best not in (",", BLANKS) or not pairs:
        return best
    if any(n > lone[0][0] and any(map(is_value, split(line, best))) for n, line in others):
        return best
    if decimal == "," or any(re.search(r",0\d", line) for _, line in pairs):
        return BLANKS
    above = [line for n, line in others if n < lone[0][0]]
    if above and header is not False:
        return "," if _filled(split(above[-1], ",")) > 1 else BLANKS
    if best == "," and decimal is None and len(pairs) == len(lone):
        raise ValueError(
            f"line {pairs[0][0]}: {pairs[0][1]!r} is ambiguous: it may be one number or two. Pass "
            "decimal=',' for one, or delimiter=',' for two."
        )
    return best


def _first_sample(rows: list[Row]) -> tuple[int, int]:
    """Return the place of the first row that is neither title nor header, and the rows' width.

    A damaged row must not pass for a title. So a line that holds numbers is a title only above a
    header, or where it begins with a word and is shaped unlike the rows.
    """
    shapes = [tuple(map(is_value, cells[: _width(cells)])) for _, cells in rows]
    votes: Counter[tuple[bool, ...]] = Counter()
    for shape in shapes:
        votes[shape] += sum(shape)
    if not any(votes.values()):
        where = f"line {rows[-1][0]}: no cell up to here is a number" if rows else "it is empty"
        raise ValueError(f"{where}, so there are no samples. Check the file, or pass delimiter=.")
    usual = max(votes, key=votes.__getitem__)
    start, below_header = shapes.index(usual), True
    for place in reversed(range(start)):
        shape, cells = shapes[place], [cell for cell in rows[place][1] if cell]
        numeric = [bool(re.match(r"[-+.,\u2212$€£(]*\d", c) or is_value(c)) for c in cells]
        if not any(shape) and not all(numeric):
            below_header &= len(shape) < len(usual)
        elif below_header:
            prose = not numeric[0] and len(shape) != len(usual) and 2 * sum(shape) <= len(cells)
            start = start if prose or (len(cells) == 1 < sum(usual) and not any(shape)) else place
        elif all(numeric) and len(shape) >= len(usual):
            start = place
    return start, len(usual)


def _names(cells: list[str], width: int, rows: list[Row]) -> list[str] | None:
    """Return the cells of a line as the names of `width` columns, if they can be that."""
    if any(map(readings, cells)):
        return None
    if _width(cells) == width:
        return cells[:width]
    if not _width(cells) == _filled(cells) == width - 1 or len(rows) < 2:
        return None
    # R, and pandas with blanks between cells, write no cell above the row numbers.
    if len(cells) < width and counts_up([row[0] for _, row in rows]):
        return ["", *cells]
    return cells if len(cells) == width and counts_up([row[-1] for _, row in rows]) else None


def _is_numeric_header(rows: list[Row], width: int) -> bool:
    """Tell whether numbers name the columns, as pandas has it by default; refuse if unclear."""
    (number, cells), below = rows[0], [row[:width] for _, row in rows[1:]]
    cells, counting = cells[:width], [str(i) for i in range(width)]
    if not below:
        return False
    if width > 1 and cells == ["", *counting[:-1]] and all(row[0] for row in below):
        return True
    fractions = len(below) > 2 and not any(is_whole(cell) for row in below for cell in row)
    rising = all(map(is_whole, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))
    if (cells == counting and (width > 1 or fractions)) or (rising and fractions and width > 1):
        raise ValueError(
            f"line {number}: {' '.join(cells)[:60]!r} is ambiguous: it may be a header or a "
            "sample. Pass header=True or header=False."
        )
    return False
