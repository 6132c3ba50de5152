"""Decides which columns of a table hold samples, and finds those that the user asks for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from dolfinx_tdbcur.inputs.tables.cells import counts_up, is_value, is_whole
from dolfinx_tdbcur.inputs.tables.head import Head, Row

Wanted = list[str | int] | None  # Columns by name or position, or the default ones.
_INDEX = re.compile(r"|unnamed: \d+(\.\d+)?|eval_id")
_LABEL = re.compile(
    r"#|id|idx|index|no\.?|nr\.?|name|label|interface|(remark|note|comment|description)s?"
    r"|(sample|run|case|row|trial|reali[sz]ation)[ _]?(|#|id|no\.?|number|index|name)"
)
_RESPONSE = re.compile(r"obj_fn|(response_fn|obj_fn|least_sq_term|nln_ineq_con|nln_eq_con)_\d+")


def as_columns(columns: object) -> Wanted:
    """Check the argument `columns`, and return it as a list."""
    if columns is None:
        return None
    lone = isinstance(columns, (str, bytes, set, frozenset))
    items = list(columns) if isinstance(columns, Iterable) and not lone else [columns]
    if not items:
        raise ValueError("columns is empty. List names or positions, or leave it out.")
    valid = [c for c in items if isinstance(c, (str, int, np.integer)) and not isinstance(c, bool)]
    if len(valid) < len(items):
        raise TypeError(f"columns must be a list of names or positions, not {columns!r}.")
    return [str(c) if isinstance(c, str) else int(c) for c in valid]


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find(wanted: str | int, names: list[str], places: list[int]) -> int:
    """Return the place of a column in a row, given those of the columns that are counted."""
    if isinstance(wanted, int):
        if not -len(places) <= wanted < len(places):
            raise ValueError(
                f"there is no column {wanted}: the table has {len(places)}, counted from 0 "
                "without index and id columns."
            )
        return places[wanted]
    if not names:
        raise ValueError(
            f"there is no header with a name for each column, so none is named {wanted!r}. "
            "Choose the columns by position."
        )
    matches = [i for i, name in enumerate(names) if _key(name) == _key(wanted)]
    if len(matches) > 1:
        matches = [i for i in matches if names[i] == wanted.strip()] or matches
    if len(matches) != 1:
        cause = "several columns are" if matches else "no column is"
        raise ValueError(
            f"{cause} named {wanted!r}; the header has {names[:40]}. Choose by one of these "
            "names that is unique, or by position."
        )
    return matches[0]


def empty_columns(head: Head) -> list[int]:
    """Return the columns with neither a name nor a value, such as a sheet's margin."""
    named = {i for _, names in head.headers[-1:] for i, name in enumerate(names) if name}
    return [i for i in range(head.width) if i not in named and not any(head.column(i))]


def choose(head: Head, columns: Wanted) -> tuple[list[int], list[str]]:
    """Return the places in a row of the columns to read, and the names of all columns."""
    wanted = {_key(c) for c in columns or () if isinstance(c, str)}

    def merit(row: Row) -> tuple[int, int, int]:
        keys = [_key(name) for name in row[1]]
        marked = (i for i, key in enumerate(keys) if _INDEX.fullmatch(key) or _LABEL.fullmatch(key))
        ids = sum(all(map(is_whole, head.column(i))) for i in marked)
        return len(wanted.intersection(keys)), ids, sum(map(bool, keys))

    # Of several lines above the samples, one may be a title and one may hold units.
    headers = head.headers[-1:] if head.width == 1 else head.headers[::-1]
    line, names = max(headers, key=merit, default=(0, []))
    keys, empty = [_key(name) for name in names], empty_columns(head)
    places = [i for i in range(head.width) if i not in empty]
    if keys and (columns is None or any(isinstance(c, int) for c in columns)):
        leading = places[0]
        places = [i for i in places if not _labels_rows(head, i, keys[i], i == leading, line)]
    if columns is not None:
        return [find(column, names, places) for column in columns], names
    if any(key in ("eval_id", "interface") and i not in places for i, key in enumerate(keys)):
        responses = [i for i in places if _RESPONSE.fullmatch(keys[i])]
        if not responses:
            raise ValueError(
                f"line {line}: this Dakota table does not mark which of "
                f"{[names[i] for i in places]} are variables and which are responses. List the "
                "variables in columns=."
            )
        places = [i for i in places if i < responses[0]]
    if not places:
        raise ValueError(f"line {line}: {names} hold no samples. To read one, name it in columns=.")
    return places, names


def _labels_rows(head: Head, place: int, key: str, leading: bool, line: int) -> bool:
    """Tell an index or id from a parameter with such a name, like a refractive index."""
    index = _INDEX.fullmatch(key)
    if not index and not _LABEL.fullmatch(key):
        return False
    numbers = [cell for cell in head.column(place) if is_value(cell)]
    whole = all(map(is_whole, numbers))
    if not numbers or counts_up(numbers) or (whole and index and (leading or key)):
        return True
    if whole or (leading and not key):
        raise ValueError(
            f"line {line}: the column {key!r} is ambiguous: it may number the rows or hold "
            "samples. List the columns to read by name in columns=, or rename it."
        )
    return False
