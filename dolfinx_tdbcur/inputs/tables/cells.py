"""The cells of a line of text, and the numbers in them."""

from __future__ import annotations

import csv
import math
import re

BLANKS = " "  # As a delimiter: any run of spaces and tabs.

_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
# A spreadsheet's error values, such as #N/A and #DIV/0!, are broken cells and not comments.
_ERROR_VALUE = r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#{2,}(?=[,;\t]))"
_COMMENT = re.compile(rf"\s*(?!{_ERROR_VALUE})(?:[#%]+|//)")
_REMARK = re.compile(r'\s#\s[^"]*$')
_MISSING = re.compile(rf"[+-]?(?:nan|inf|infinity)|n/a|null|none|(?-i:NA)|{_ERROR_VALUE}", re.I)
_PLAIN = str.maketrans("\u2212\u2013dD\u00a0\u202f\u2009\u2019", "--ee   '")
_PLAIN |= {ord(c) + 0xFEE0: ord(c) for c in "0123456789+-.,"}  # Their full-width forms.


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*(?!\S*e))"
    pattern = rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    return re.compile(pattern, re.ASCII | re.I)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def comment(line: str) -> str | None:
    """Return the text of a comment line, or None for another line."""
    match = _COMMENT.match(line)
    return line[match.end() :] if match else None


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without quotes and padding."""
    line = _REMARK.sub("", line) if "#" in line and comment(line) is None else line
    line = line.strip("\n\ufeff\x1a")
    if delimiter == BLANKS:
        cells = [quoted or bare for quoted, bare in _WORD.findall(line.strip())]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def readings(cell: str) -> dict[str, float]:
    """Return the value of a cell for each decimal mark under which it is a number."""
    cell = cell if cell.isdigit() else cell.translate(_PLAIN)
    return {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(cell)
    }


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number, or stands for one that is missing."""
    return bool(readings(cell) or _MISSING.fullmatch(cell))


def is_whole(cell: str) -> bool:
    """Tell whether a cell is written as an integer."""
    return re.fullmatch(r"[+-]?[0-9]{1,18}", cell) is not None


def counts_up(cells: list[str]) -> bool:
    """Tell whether cells count up by one, from 0 or 1."""
    values = [min(readings(cell).values(), default=math.nan) for cell in cells]
    return any(values == list(range(first, first + len(cells))) for first in (0, 1))


class Numbers:
    """Reads the cells of one file, and learns its decimal mark from those that show it.

    A cell such as 1,250 shows nothing. It is read as a fraction until `settle` is called.

    Attributes:
        mark: The decimal mark, once it is known.
    """

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self.mark, self._delimiter = decimal, delimiter
        self._given, self._reason = decimal is not None, f"decimal={decimal!r} was given"
        self._doubts: dict[str, tuple[str, int]] = {}
        self._grouped = self._whole = False

    def read(self, cell: str, line: int) -> float:
        """Return the value of a cell, or raise a ValueError with the cause."""
        values = readings(cell)
        if not cell:
            raise ValueError("the value is missing. Fill it in or remove the row")
        if not values or not all(map(math.isfinite, values.values())):
            raise ValueError(
                f"{cell[:40]!r} is not a finite number. Mend the cell, remove the row, or choose "
                "other columns with columns="
            )
        if len(values) == 2:
            if values["."] == values[","]:
                self._whole = True
                return values["."]
            mark = "." if "." in cell else ","
            if self._given:
                return values[self.mark or mark]
            # Programs that put commas or blanks between cells do not group digits by points.
            if mark == "," or self._delimiter not in (",", BLANKS):
                self._doubts.setdefault(mark, (cell, line))
                return values[mark]
        else:
            (mark,) = values
            self._grouped |= ("," if mark == "." else ".") in cell
        if self.mark is None:
            self.mark, self._reason = mark, f"line {line} has {cell!r}"
        elif mark != self.mark:
            raise ValueError(
                f"{cell!r} needs {mark!r} as the decimal mark, but {self._reason}. Write all "
                "numbers alike, or state the mark with decimal="
            )
        return values[mark]

    def settle(self) -> str | None:
        """Return a decimal mark with which to read the file again, or None if all is right."""
        for mark, (cell, line) in self._doubts.items():
            # A program that writes three decimals writes them in every cell.
            fixed = mark == "." and self._delimiter == "\t" and not (self.mark or self._whole)
            if mark == self.mark or fixed:
                continue
            if self._grouped:
                return self.mark
            values = readings(cell)
            raise ValueError(
                f"line {line}: {cell!r} is ambiguous: it is {values['.']:g} with a decimal point "
                f"and {values[',']:g} with a decimal comma. Pass decimal='.' or decimal=','."
            )
        return None
