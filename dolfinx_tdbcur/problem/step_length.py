"""Finds the length of the step in a form that is not told it.

The form is multiplied out into terms, each a product of numbers and constants with an *operator*:
the rest, in which the earlier state counts as the unknown. Terms with one operator whose weights
cancel are a difference in time. The step's length is what parts the differences of an equation
from its other terms, as in `(u - u_old) / dt + a(u)` or `u - u_old + dt * a(u)`.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import Solving
from dolfinx_tdbcur.problem.blocked import summed

_MOST_TERMS = 400  # A product with more is not multiplied out.
_SAME = 1e-4  # A length that was typed with five digits, as 0.033333, is the step.
_NEAR = 50.0  # A factor that is farther from the step is taken for a material's, if it may be.

_PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer)
_DERIVATIVES = (classes.Grad, classes.Div, classes.Curl, classes.NablaGrad, classes.NablaDiv)
_LINEAR = (
    *_DERIVATIVES, classes.Indexed, classes.Restricted, classes.Sym, classes.Skew, classes.Trace,
    classes.Transposed, classes.Deviatoric,
)  # fmt: skip
_WRAPPERS = (classes.ComponentTensor, classes.IndexSum, classes.Conj, classes.Variable)
_SWITCHES = (classes.Condition, classes.MaxValue, classes.MinValue, classes.Abs, classes.Sqrt)


@dataclass(frozen=True)
class _Factor:
    """A positive number or constant; as a divisor, `value` is its inverse."""

    value: float
    divides: bool = False


@dataclass(frozen=True)
class _Term:
    """A product.

    Attributes:
        operator: Hashes of its parts, but for the factors.
        reads: Of "new" and "old", the states; "derivative"; a "switch" that a state throws, or
            another nonlinear function of the "history"; and the test function's components.
    """

    operator: tuple[int, ...] = ()
    reads: frozenset[object] = frozenset()
    factors: tuple[_Factor, ...] = ()
    sign: float = 1.0

    @property
    def weight(self) -> float:
        return self.sign * math.prod(factor.value for factor in self.factors)

    def times(self, other: _Term) -> _Term:
        return _Term(
            operator=tuple(sorted(self.operator + other.operator)),
            reads=self.reads | other.reads,
            factors=self.factors + other.factors,
            sign=self.sign * other.sign,
        )


class _Expansion:
    """Multiplies integrands out."""

    def __init__(self, inputs: Inputs, blocks: range) -> None:
        unknowns = inputs.unknowns
        self._states = dict.fromkeys([*unknowns.functions, *unknowns.previous.values()], "old")
        self._states |= {unknowns.functions[block]: "new" for block in blocks}
        self._values = {
            item: ufl.as_tensor(item.value.tolist()) if item.ufl_shape else float(item.value)
            for item in inputs.deterministic
            if isinstance(item, ufl.Constant) and item is not inputs.time
        }
        self._wholes: dict[classes.Expr, _Term] = {}
        self._terms: dict[classes.Expr, list[_Term]] = {}
        self._fixed: set[classes.Expr] = set()

    def terms(self, integrand: classes.Expr) -> list[_Term]:
        """Return the terms whose sum is an integrand."""
        for node in unique_post_traversal(integrand):
            plain = isinstance(node, (classes.ConstantValue, classes.MultiIndex, classes.Label))
            operands = node.ufl_operands
            if plain or node in self._values or (operands and self._fixed.issuperset(operands)):
                self._fixed.add(node)
            self._wholes[node] = self._whole(node)
            self._terms[node] = self._expanded(node) or [self._wholes[node]]
        return self._terms[integrand]

    def _whole(self, node: classes.Expr) -> _Term:
        """Return a node as a single term without factors."""
        if node in self._states:
            return _Term((hash(node.ufl_element()),), frozenset([self._states[node]]))
        if isinstance(node, (classes.MultiIndex, classes.Label)):
            return _Term((hash(_components(node)),))
        if not node.ufl_operands:
            return _Term((hash(node),))
        parts = [self._wholes[operand] for operand in node.ufl_operands]
        reads = set().union(*(part.reads for part in parts))
        if isinstance(node, _DERIVATIVES):
            reads.add("derivative")
        if isinstance(node, _SWITCHES) and reads & {"new", "old"}:
            reads.add("switch")
        if isinstance(node, (classes.MathFunction, classes.Power)) and "old" in reads:
            reads.add("history")
        if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], ufl.Argument):
            reads.update(_components(node.ufl_operands[1])[:1])
        key = hash((type(node), *sorted(part.operator for part in parts)))
        return _Term((key,), frozenset(reads))

    def _expanded(self, node: classes.Expr) -> list[_Term] | None:
        parts = [self._terms[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Division):
            return [term.times(self._inverse(node.ufl_operands[1])) for term in parts[0]]
        if isinstance(node, _PRODUCTS) and len(parts[0]) * len(parts[1]) <= _MOST_TERMS:
            return [first.times(second) for first in parts[0] for second in parts[1]]
        if value := self._value(node):
            only_a_sign = isinstance(node, classes.ScalarValue) and abs(value) == 1
            factors = () if only_a_sign else (_Factor(abs(value)),)
            return [_Term(factors=factors, sign=math.copysign(1, value))]
        if isinstance(node, classes.Sum) and len(parts[0]) + len(parts[1]) <= _MOST_TERMS:
            return parts[0] + parts[1]
        if isinstance(node, _WRAPPERS):
            return parts[0]
        if not isinstance(node, _LINEAR):
            return None
        place = _components(node.ufl_operands[-1])
        if isinstance(node, classes.Indexed) and not place:
            return parts[0]
        added = self._wholes[node].reads - self._wholes[node.ufl_operands[0]].reads
        return [
            replace(t, operator=(hash((type(node), place, t.operator)),), reads=t.reads | added)
            for t in parts[0]
        ]

    def _inverse(self, node: classes.Expr) -> _Term:
        terms = self._terms[node]
        term = terms[0] if len(terms) == 1 else self._wholes[node]
        return replace(
            term,
            operator=tuple(hash(("inverse", part)) for part in term.operator),
            factors=tuple(_Factor(1 / f.value, not f.divides) for f in term.factors),
        )

    def _value(self, node: classes.Expr) -> float | None:
        """Return the value of a scalar that is made of numbers and deterministic constants."""
        if node not in self._fixed or isinstance(node, (classes.MultiIndex, classes.Label)):
            return None
        if isinstance(node, classes.Condition) or node.ufl_shape or node.ufl_free_indices:
            return None
        try:
            value = float(ufl.replace(node, self._values)(()))
        except (ArithmeticError, AttributeError, TypeError, ValueError):
            return None
        return value if math.isfinite(value) else None


def _components(index: classes.Expr) -> tuple[int, ...]:
    """Return the fixed entries of an index. Free ones are new objects at each use."""
    entries = index if isinstance(index, classes.MultiIndex) else ()
    return tuple(int(entry) for entry in entries if isinstance(entry, classes.FixedIndex))


class _Group:
    """Terms with one operator, such as the two of a theta scheme.

    Attributes:
        factors: Those that all have, but for the halves of a mean of both states.
        share: The sum of the weights without those; 1 in a theta scheme.
        tested: The components of the test function, if they are known.
    """

    def __init__(self, terms: list[_Term], *, is_difference: bool = False) -> None:
        self.is_difference = is_difference
        self.reads = frozenset().union(*(term.reads for term in terms))
        self.tested = {entry for entry in self.reads if isinstance(entry, int)}
        self.factors, self.share = _shared([Counter(term.factors) for term in terms]), 1.0
        if len({term.reads for term in terms}) > 1:
            self.factors = Counter({f: n for f, n in self.factors.items() if f.value != 0.5})
            common = math.prod(factor.value for factor in self.factors.elements())
            self.share = abs(sum(term.weight for term in terms)) / common


def _shared(counts: list[Counter[_Factor]]) -> Counter[_Factor]:
    found = counts[0].copy()
    for count in counts[1:]:
        found &= count
    return found


def _groups(F: ufl.Form, expansion: _Expansion) -> list[_Group]:
    found = defaultdict(list)
    for integral in F.integrals():
        for term in expansion.terms(integral.integrand()):
            found[integral.integral_type(), integral.subdomain_id(), term.operator].append(term)
    return [group for terms in found.values() for group in _parted(terms)]


def _parted(terms: list[_Term]) -> Iterator[_Group]:
    """Yield the differences among terms with one operator, and the rest, such as a reaction."""
    rest = list(terms)
    for old in [term for term in terms if "old" in term.reads]:
        news = [t for t in rest if t.reads != old.reads and math.isclose(t.weight, -old.weight)]
        if news and old in rest:
            rest.remove(min(news, key=lambda new: Counter(new.factors) != Counter(old.factors)))
            rest.remove(old)
            yield _Group([old], is_difference=True)
    if rest:
        yield _Group(rest)


def _equations(groups: list[_Group]) -> Iterator[tuple[list[_Group], list[_Group]]]:
    """Yield the differences and the other terms of each equation that has both."""
    components = {k for group in groups for k in group.tested}
    for k in sorted(components) or [0]:
        own = [group for group in groups if not group.tested or k in group.tested]
        differences = [group for group in own if group.is_difference]
        if differences and len(differences) < len(own):
            yield differences, [group for group in own if not group.is_difference]


def _is_step(length: float, size: float) -> bool:
    """Tell whether a length is the step, or its square as in a second difference."""
    return any(math.isclose(length, size**power, rel_tol=_SAME) for power in (1, 2))


def _is_near(length: float, size: float) -> bool:
    return size / _NEAR <= length <= size * _NEAR


@dataclass(frozen=True)
class _Lengths:
    """What may be the step's length in an equation, by where it stands.

    Attributes:
        quotients: It divides all differences.
        rates: Its inverse is a factor of a difference, and not of the whole equation,
        left: or of that too.
        right: It is a factor of any other term,
        common: or of all, and those are fluxes and sources alike.
    """

    quotients: list[float]
    rates: list[float]
    left: list[float]
    right: list[float]
    common: list[float]

    @classmethod
    def of(cls, differences: list[_Group], others: list[_Group]) -> _Lengths:
        scale = _shared([group.factors for group in differences + others])
        of_differences = _shared([group.factors for group in differences]) - scale
        of_others = _shared([group.factors for group in others]) - scale
        shares = {group.share for group in others}
        left = [f for group in differences for f in group.factors]
        # As in `2 / dt * (u - u_old) + a(u) + a(u_old)`, where Python has divided.
        folded = [x / f.value for f in left if not f.divides for x in shares]
        varied = len({"derivative" in group.reads for group in others}) > 1
        return cls(
            quotients=[1 / f.value for f in of_differences if f.divides],
            rates=[1 / f.value for f in left if f not in scale],
            left=[1 / f.value for f in left] + folded,
            right=[g.share * f.value for g in others for f in [*g.factors, _Factor(1.0)]],
            common=[x * f.value for f in of_others for x in shares] if varied else [],
        )


def other_length(solves: list[Solving], inputs: Inputs, size: float) -> float | None:
    """Return the length of step that some solves seem to hold, if it is not `size`."""
    rows = [
        _groups(F, _Expansion(inputs, solve.blocks))
        for solve in solves
        for _, F in summed(solve.residual)
    ]
    groups, unknowns = [group for row in rows for group in row], inputs.unknowns.functions
    mixed = len(unknowns) > 1 or unknowns[0].ufl_element().is_mixed
    # The load steps of a rate-independent law may have any length. Such a law switches.
    loaded = inputs.time is not None or inputs.update is not None
    yields = loaded and mixed and any("switch" in group.reads for group in groups)
    suspects = []
    for differences, others in (pair for row in rows for pair in _equations(row)):
        lengths = _Lengths.of(differences, others)
        has_mass = any("derivative" not in group.reads for group in differences)
        if yields and not has_mass:  # It is an increment of the strain, beside elastic moduli.
            continue
        if any(_is_step(x, size) for x in lengths.left + lengths.common):
            return None
        # Beside `(u - u_old) / 0.05`, a conductivity may well equal the step.
        if near := [x for x in lengths.quotients if _is_near(x, size)]:
            suspects += near
            continue
        if any(_is_step(x, size) for x in lengths.right if x != 1 or not lengths.quotients):
            return None
        suspects += lengths.quotients
        smooth = [g for g in others if g.reads.isdisjoint({"switch", "history"})]
        relaxes = not loaded or any(group.reads & {"new", "old"} for group in smooth)
        if relaxes and has_mass and not yields:
            suspects += lengths.common
            # In a mixed space, a plain sum over the steps is as likely as a step of length 1.
            factors = [x for x in lengths.rates + lengths.right if x != 1 or not mixed]
            suspects += [x for x in factors if _is_near(x, size)]
    return suspects[0] if suspects else None
