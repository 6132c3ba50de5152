"""Rewrites the C of an FFCx kernel so that it works on several samples at once.

Samples share the geometry. So each kernel becomes two functions. `prepare` runs once for an entity:
it computes what depends on the geometry alone, and writes to a tape the values that the rest needs.
`vector` runs for each group of samples: it reads the tape, and every variable in it that depends on
a coefficient or a constant is a vector with one sample in each lane (see lanes.h).
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

_NAME = re.compile(r"\b[A-Za-z_]\w*")
_LOOP = re.compile(r"for \(int (\w+) = (\d+); \1 < (\d+); \+\+\1\)")
_DECLARATION = re.compile(r"(double|bool|_Bool|int) (\w+)((?:\[\d+\])*) = (.*);")
_ASSIGNMENT = re.compile(r"(\w+)(\[.*?\])? (=|\+=) (.*);")
_GEOMETRY = (
    "const double *restrict coordinate_dofs, const int *restrict entity_local_index, "
    "const uint8_t *restrict quadrature_permutation"
)


class UnknownCodeError(Exception):
    """The kernel has a construct that the rewriting does not know."""


@dataclass(frozen=True)
class _Statement:
    text: str
    target: str = ""
    index: str = ""
    operator: str = "="
    value: str = ""
    declared_as: str = ""
    repeats: int = 1


def kernel_bodies(source: str) -> dict[str, str]:
    """Map the name of each integral or expression in FFCx's output to its kernel's body."""
    bodies = {}
    for match in re.finditer(r"^void tabulate_tensor_(\w+)\([^)]*\)\s*\{", source, re.MULTILINE):
        depth = 1
        for brace in re.compile(r"[{}]").finditer(source, match.end()):
            depth += 1 if brace.group() == "{" else -1
            if depth == 0:
                bodies[match.group(1)] = source[match.end() : brace.start()]
                break
    return bodies


def _lines(body: str) -> Iterator[str]:
    pending: list[str] = []
    for line in re.sub(r"//.*", "", body).splitlines():
        line = line.strip()
        if not pending and (line in ("{", "}") or line.startswith("for ")):
            yield line
        elif line:
            pending.append(line)
            if line.endswith(";"):
                yield " ".join(pending)
                pending = []


def _statements(body: str) -> Iterator[_Statement]:
    trips, upcoming = [1], 1
    for line in _lines(body):
        if loop := _LOOP.fullmatch(line):
            upcoming = int(loop.group(3)) - int(loop.group(2))
        elif line == "{":
            trips.append(upcoming)
            upcoming = 1
        elif line == "}":
            trips.pop()
        elif match := _DECLARATION.fullmatch(line):
            kind, name, shape, value = match.groups()
            yield _Statement(line, name, shape, "=", value, kind, math.prod(trips))
            continue
        elif match := _ASSIGNMENT.fullmatch(line):
            name, index, operator, value = match.groups()
            yield _Statement(line, name, index or "", operator, value)
            continue
        elif not line.startswith("static const "):
            raise UnknownCodeError(line)
        yield _Statement(line)


def _varying(statements: list[_Statement]) -> set[str]:
    """Return the variables that differ between samples."""
    varying = {"A", "w", "c"}
    reads = [(s.target, set(_NAME.findall(s.value))) for s in statements if s.target]
    known = 0
    while known < len(varying):
        known = len(varying)
        for target, names in reads:
            if not names.isdisjoint(varying):
                varying.add(target)
    return varying


def _call(name: str, arguments: list[str]) -> str:
    if name == "pow" and re.fullmatch(r"-?[1-8](\.0)?", arguments[1]):
        power = int(float(arguments[1]))
        product = " * ".join([f"V({arguments[0]})"] * abs(power))
        return product if power > 0 else f"1.0 / ({product})"
    family = "FAST" if name in ("exp", "log", "sin", "cos", "pow") else "EACH"
    return f"{family}{len(arguments)}({name}, {', '.join(arguments)})"


def _in_lanes(value: str) -> str:
    """Translate one right-hand side. Outside plain arithmetic, FFCx writes one operation a line."""
    operand = r"(-?[\w.]+(?:[-+]\d+)?(?:\[[^?]*?\])*)"
    if match := re.fullmatch(rf"{operand} \? {operand} : {operand}", value):
        return "SELECT({}, {}, {})".format(*match.groups())
    if match := re.fullmatch(rf"{operand} (<|>|<=|>=|==|!=) {operand}", value):
        return "TRUTH(V({}) {} V({}))".format(*match.groups())
    if match := re.fullmatch(rf"{operand} (&&|\|\|) {operand}", value):
        left, operator, right = match.groups()
        return f"TRUTH(V({left}) {'*' if operator == '&&' else '+'} V({right}) != V(0.0))"
    if match := re.fullmatch(rf"!{operand}", value):
        return f"1.0 - V({match.group(1)})"
    if match := re.fullmatch(rf"(\w+)\({operand}(?:, {operand})?\)", value):
        return _call(match.group(1), [a for a in match.groups()[1:] if a])
    if re.search(r"[?<>!&|=]|\w\(", value):
        raise UnknownCodeError(value)
    return f"V({value})"


def vectorise(body: str, name: str) -> tuple[str, int]:
    """Return the C of `prepare_<name>` and `vector_<name>`, and the length of their tape.

    Raises:
        UnknownCodeError: The kernel cannot be rewritten, and must be called as it is.
    """
    statements = list(_statements(body))
    varying = _varying(statements)
    needed = {n for s in statements if s.target in varying for n in _NAME.findall(s.value)}
    reassigned = {s.target for s in statements if not s.declared_as}
    prepare, vector, tape = [], [], 0
    for s in statements:
        if s.target in varying:
            value = s.value if s.value == "{0}" else _in_lanes(s.value)
            vector.append(
                f"{'vd ' if s.declared_as else ''}{s.target}{s.index} {s.operator} {value};"
            )
        elif s.target in needed and s.target not in reassigned and not s.index:
            prepare.append(f"{s.text} *tape++ = {s.target};")
            vector.append(f"const double {s.target} = *tape++;")
            tape += s.repeats
        else:
            # The compiler drops from `vector` what only the taped values needed.
            prepare.append(s.text)
            vector.append(s.text)
    lines = [
        f"void prepare_{name}(double *restrict tape, {_GEOMETRY}) {{",
        *prepare,
        "}",
        f"void vector_{name}(vd *restrict A, const vd *restrict w, const vd *restrict c, "
        f"{_GEOMETRY}, const double *restrict tape) {{",
        *vector,
        "}\n",
    ]
    return "\n".join(lines), tape
