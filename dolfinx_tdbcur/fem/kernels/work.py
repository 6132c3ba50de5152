"""The work of a kernel, in nanoseconds for one sample among many, on a typical core.

It comes from counts alone, so that choices made by it are the same in every run and on every
machine. It is good to a factor of about two.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

_ARITHMETIC = 0.07  # A sum or a product in lanes.
_DIVISION = 0.3
_VECTOR_FUNCTION = 2.0  # One of glibc's. A power counts twice.
_SCALAR_FUNCTION = 8.0  # One that is called lane by lane.
_MOVE = 0.3  # An input gathered, or an entry of the element tensor scattered.
_STOCK = 4.0  # FFCx's own kernel takes the lanes one by one.

PRODUCT = 0.06
"""A multiply-add in a product of matrices."""

BY_SAMPLE = 0.3
"""One in a sample's own factorisation or solve."""

IN_PYTHON = 2e5
"""An evaluation of the rows for a block of samples, beside its kernels."""

_LOOP = re.compile(r"for \(int \w+ = (\d+); \w+ < (\d+);")
_CALL = re.compile(r"\b(?:FAST\d\((\w+)|EACH\d\((\w+)|([a-z]\w*)\()")


def _line_work(line: str) -> float:
    line = re.sub(r"\[[^]]*\]", "", line)
    work = _ARITHMETIC * len(re.findall(r" [-+*<>?] |\+=", line)) + _DIVISION * line.count(" / ")
    for fast, *others in _CALL.findall(line):
        name = fast or "".join(others)
        if name in ("fabs", "sqrt"):  # Each is one instruction.
            work += _DIVISION
        else:
            work += (_VECTOR_FUNCTION if fast else _SCALAR_FUNCTION) * (2 if name == "pow" else 1)
    return work


def arithmetic(lines: Iterable[str]) -> float:
    """Return the work of C that is laid out as FFCx's, with a line for each loop and brace."""
    work, trips, upcoming = 0.0, [1], 1
    for line in lines:
        if loop := _LOOP.match(line):
            upcoming = int(loop.group(2)) - int(loop.group(1))
        elif line == "{":
            trips.append(upcoming)
            upcoming = 1
        elif line == "}":
            trips = trips[:-1]
        elif not line.startswith("static "):
            work += math.prod(trips) * _line_work(line)
    return work


def of_entity(kernel: float, moves: int, *, stock: bool) -> float:
    """Return the work of an entity, from its kernel's `arithmetic` and its inputs and outputs."""
    return (kernel + _MOVE * moves) * (_STOCK if stock else 1.0)
