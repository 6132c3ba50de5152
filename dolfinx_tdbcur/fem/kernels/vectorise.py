"""Rewrites the C of an FFCx kernel so that it works on several samples at once.

Samples share the geometry. So each kernel becomes two functions. `prepare` runs once for an entity:
it computes what depends on the geometry alone, and writes to a tape the values that the rest needs.
`vector` runs for each group of samples: it reads the tape, and every variable in it that depends on
a coefficient or a constant is a vector with one sample in each lane (see lanes.h).

Most rows of an element matrix are not wanted, and `vector` skips those where that pays.

For the full solves there is a third, `cells`: one sample, with a cell in each lane, from tapes that
are kept for the whole mesh.

A costly function whose arguments do not hold the unknown, such as the exponential of a random
field, gives the same value in each iteration. So it is *noted* with its arguments, and called again
only where they have changed.

A value is *exact* if it must have the very bits that FFCx's kernel gives it, because its last bit
may decide a condition, or whether a root exists. Only other values may take the shortcuts that
round differently: fused multiply-adds, powers as products, and glibc's vector functions.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from dolfinx_tdbcur.fem.kernels import work

_NAME = re.compile(r"\b[A-Za-z_]\w*")
_LOOP = re.compile(r"for \(int (\w+) = (\d+); \1 < (\d+); \+\+\1\)")
# No `int`: C would truncate it, and the lanes would not.
_DECLARATION = re.compile(r"(double|bool|_Bool) (\w+)((?:\[\d+\])*) = (.*);")
_ASSIGNMENT = re.compile(r"(\w+)(\[.*?\])? (=|\+=) (.*);")
# Operations that jump, or whose domain ends: comparisons, roots, powers but for whole ones...
_ABRUPT = re.compile(r"[<>]|[=!]=|\b(sqrt|log|acos|asin|atan2|yn)\(|\bpow\((?!.*, -?\d+\.0\))")
_COSTLY = re.compile(r"(?:FAST|EACH)\d\((?!fabs|sqrt|fmin|fmax)")
_OPERAND = r"(-?[\w.]+(?:[-+]\d+)?(?:\[[^?]*?\])*)"
_CALL = re.compile(rf"(\w+)\({_OPERAND}(?:, {_OPERAND})?\)")
_SKIPPED = 16  # From so many entries in a block of an element matrix, a test costs less than a row.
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

    @property
    def reads(self) -> list[str]:
        return _NAME.findall(self.value)


@dataclass(frozen=True)
class Translation:
    """A rewritten kernel.

    Attributes:
        code: The C of its functions.
        tape: The length of the tape,
        notes: and of the notes.
        reads_coordinates: They need the coordinates, and not only the tape.
        work: That of `vector`; see work.py.
    """

    code: str
    tape: int
    notes: int
    reads_coordinates: bool
    work: float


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


def lines_of(body: str) -> Iterator[str]:
    """Yield each statement, loop head and brace of a kernel."""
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
    for line in lines_of(body):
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
            yield _Statement(line, name, index or "", operator, value, "", math.prod(trips[-2:]))
            continue
        elif not line.startswith("static const "):
            raise UnknownCodeError(line)
        yield _Statement(line)


def _closure(names: set[str], edges: list[tuple[str, str]]) -> set[str]:
    """Return the names, and all that follow from them: `a` follows from `b` for an edge (a, b)."""
    followers = defaultdict(list)
    for follower, name in edges:
        followers[name].append(follower)
    found, pending = set(names), list(names)
    while pending:
        new = set(followers[pending.pop()]) - found
        found |= new
        pending += new
    return found


def _call(name: str, arguments: list[str], exact: bool) -> str:
    powers = "-1|1|2" if exact else "-?[1-8]"  # The C compiler expands the former by itself.
    if name == "pow" and re.fullmatch(rf"({powers})(\.0)?", arguments[1]):
        power = int(float(arguments[1]))
        product = " * ".join([f"V({arguments[0]})"] * abs(power))
        return product if power > 0 else f"1.0 / ({product})"
    if name == "pow" and not exact and re.fullmatch(r"-?\d+\.\d*[1-9]\d*", arguments[1]):
        return f"FAST1(exp, {arguments[1]} * FAST1(log, {arguments[0]}))"  # Powers share the log.
    family = "FAST" if name in ("exp", "log", "sin", "cos", "pow") and not exact else "EACH"
    return f"{family}{len(arguments)}({name}, {', '.join(arguments)})"


def _in_lanes(value: str, exact: bool) -> str:
    """Translate one right-hand side. Outside plain arithmetic, FFCx writes one operation a line."""
    if match := re.fullmatch(rf"{_OPERAND} \? {_OPERAND} : {_OPERAND}", value):
        return "SELECT({}, {}, {})".format(*match.groups())
    if match := re.fullmatch(rf"{_OPERAND} (<|>|<=|>=|==|!=) {_OPERAND}", value):
        return "TRUTH(V({}) {} V({}))".format(*match.groups())
    if match := re.fullmatch(rf"{_OPERAND} (&&|\|\|) {_OPERAND}", value):
        left, operator, right = match.groups()
        return f"TRUTH(V({left}) {'*' if operator == '&&' else '+'} V({right}) != V(0.0))"
    if match := re.fullmatch(rf"!{_OPERAND}", value):
        return f"1.0 - V({match.group(1)})"
    if match := _CALL.fullmatch(value):
        return _call(match.group(1), [a for a in match.groups()[1:] if a], exact)
    if re.search(r"[?<>!&|=]|\w\(", value):
        raise UnknownCodeError(value)
    return f"V({value})"


def _noted(statements: list[_Statement], unknown: int) -> dict[str, list[str]]:
    """Return the arguments, but for literals, of each costly call that no unknown feeds."""
    values = {s.target for s in statements if s.target.split("_")[0] == f"w{unknown}"}
    moving = _closure(values, [(s.target, read) for s in statements for read in s.reads])
    return {
        s.target: [argument for argument in call.groups()[1:] if _NAME.search(argument or "")]
        for s in statements
        if s.declared_as and s.target not in moving and (call := _CALL.fullmatch(s.value))
        if _COSTLY.match(_in_lanes(s.value, exact=False))
    }


def _lane_statement(s: _Statement, exact: bool, noted: list[str] | None) -> str:
    value = s.value if s.value == "{0}" else _in_lanes(s.value, exact)
    if noted:
        value = f"NOTED({value}, {', '.join(f'V({argument})' for argument in noted)})"
    return f"{'vd ' if s.declared_as else ''}{s.target}{s.index} {s.operator} {value};"


def _if_wanted(s: _Statement) -> str:
    """Return the test that skips an unwanted row of an element matrix. FFCx's `j` is the column."""
    if s.target == "A" and "(i)" in s.index and "(j)" in s.index and s.repeats >= _SKIPPED:
        return f"if (scatter{s.index.replace('(j)', '0')} >= 0) "
    return ""


def _live(statements: list[_Statement], taped: set[str]) -> set[str]:
    """Return the variables that the element tensor needs, given the taped ones."""
    edges = [(name, s.target) for s in statements if s.target not in taped for name in s.reads]
    return _closure({"A"}, edges)


def _function(name: str, parameters: str, lines: list[str], fused: bool) -> str:
    head = f"{'FUSED' if fused else 'UNFUSED'}\nvoid {name}({parameters}) {{"
    return "\n".join([head, *lines, "}\n"])


def vectorise(body: str, name: str, *, cells: bool, unknown: int | None = None) -> Translation:
    """Return the C of `prepare_<name>`, `vector_<name>` and, if asked and possible, `cells_<name>`.

    Args:
        body: FFCx's kernel.
        name: Its name.
        cells: It is an integral's. An expression needs no `cells_<name>`, and all of it is exact,
            since a form may test the data that it gives.
        unknown: The number of the coefficient that changes from call to call. None notes nothing.

    Raises:
        UnknownCodeError: The kernel cannot be rewritten, and must be called as it is.
    """
    statements = list(_statements(body))
    flow = [(s.target, read) for s in statements for read in s.reads]
    varying = _closure({"A", "w", "c"}, flow)
    needed = {read for target, read in flow if target in varying}
    excluded = varying | {s.target for s in statements if s.index or not s.declared_as}
    taped = needed.intersection(s.target for s in statements) - excluded
    live = _live(statements, taped)
    decisive = {read for s in statements if _ABRUPT.search(s.value) for read in s.reads}
    exact = _closure(decisive if cells else {"A"}, [(read, target) for target, read in flow])
    fused = exact.intersection(s.target for s in statements).isdisjoint(live - taped)
    in_use = [s for s in statements if s.target in varying and s.target in live]
    noted = {} if unknown is None else _noted(in_use, unknown)

    def reader(in_lanes: set[str], tape_type: str, *, skipping: bool = False) -> list[str]:
        lines = []
        for s in statements:
            if s.target in taped:
                lines.append(f"const {tape_type} {s.target} = *tape++;")
            elif not s.target or s.target in live:
                kind = s.target in exact, noted.get(s.target)
                line = _lane_statement(s, *kind) if s.target in in_lanes else s.text
                lines.append(_if_wanted(s) * skipping + line)
        return lines

    prepare = [
        f"{s.text} *tape++ = {s.target};" if s.target in taped else s.text
        for s in statements
        if s.target not in varying
    ]
    code = _function(f"prepare_{name}", f"double *restrict tape, {_GEOMETRY}", prepare, False)
    tensors = "vd *restrict A, vd *restrict notes, const vd *restrict w"
    parameters = f"{tensors}, const vd *restrict c, {_GEOMETRY}, const double *restrict tape"
    parameters += ", const int32_t *restrict scatter"
    code += _function(f"vector_{name}", parameters, reader(varying, "double", skipping=True), fused)
    # Lanes cannot differ in the facet, which picks the tables of basis functions.
    if cells and not re.search("entity_local_index|quadrature_permutation", body):
        parameters = f"{tensors}, const double *restrict c, const vd *restrict coordinate_dofs"
        lines = reader(_closure({"A", "w", "coordinate_dofs", *taped}, flow), "vd")
        code += _function(f"cells_{name}", f"{parameters}, const vd *restrict tape", lines, fused)
    tape = sum(s.repeats for s in statements if s.target in taped)
    notes = sum(s.repeats * (len(noted[s.target]) + 1) for s in in_use if s.target in noted)
    return Translation(
        code, tape, notes, "coordinate_dofs" in live, work.arithmetic(reader(varying, "double"))
    )
