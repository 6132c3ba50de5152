"""The factors of a form that differ by sample, but depend on neither the place nor the unknown.

They cost next to nothing for all samples, and show where an event such as a pulse strikes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_tdbcur.fem.data import Data, Inputs

Values = dict[classes.Expr, np.ndarray | float]

_HUGE = 1e100  # Stands for an infinite value, and its square is in range.
_FUNCTIONS: dict[type, Callable[..., np.ndarray]] = {
    classes.Sum: np.add, classes.Product: np.multiply, classes.Division: np.divide,
    classes.Power: np.power, classes.Abs: np.abs, classes.Sqrt: np.sqrt, classes.Exp: np.exp,
    classes.Ln: np.log, classes.Cos: np.cos, classes.Sin: np.sin, classes.Tan: np.tan,
    classes.Cosh: np.cosh, classes.Sinh: np.sinh, classes.Tanh: np.tanh, classes.Acos: np.arccos,
    classes.Asin: np.arcsin, classes.Atan: np.arctan, classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf, classes.MinValue: np.minimum, classes.MaxValue: np.maximum,
    classes.EQ: np.equal, classes.NE: np.not_equal, classes.LT: np.less, classes.LE: np.less_equal,
    classes.GT: np.greater, classes.GE: np.greater_equal, classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or, classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
}  # fmt: skip


def _entry(node: classes.Expr) -> tuple[ufl.Constant, int] | None:
    """Return the constant and the flat index, if a node is one entry of a constant."""
    if isinstance(node, ufl.Constant) and not node.ufl_shape:
        return node, 0
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        whole, index = node.ufl_operands
        if isinstance(whole, ufl.Constant):
            return whole, int(np.ravel_multi_index([int(i) for i in index], whole.ufl_shape))
    return None


class FormFactors:
    """The largest such parts of some expressions, and the conditions within those.

    Args:
        expressions: In the private copies of the inputs.
        inputs: The problem's.
    """

    def __init__(self, expressions: Iterable[classes.Expr], inputs: Inputs) -> None:
        self._random = inputs.random
        plain: set[classes.Expr] = set()
        found: dict[classes.Expr, None] = {}
        for expression in map(ufl.algorithms.expand_derivatives, expressions):
            for node in unique_post_traversal(expression):
                number = isinstance(node, (classes.RealValue, classes.Zero)) and not node.ufl_shape
                known = type(node) in _FUNCTIONS and plain.issuperset(node.ufl_operands)
                if _entry(node) or ((number or known) and not node.ufl_free_indices):
                    plain.add(node)
                if node not in plain or isinstance(node, classes.Conditional):
                    operands = node.ufl_operands[: 1 if node in plain else None]
                    found |= dict.fromkeys(x for x in operands if x in plain)
            found |= dict.fromkeys(plain.intersection([expression]))
        self._plain = plain
        self._nodes = [x for x in found if not self._random.keys().isdisjoint(extract_constants(x))]

    def at(
        self, stages: Sequence[Data], parameters: np.ndarray
    ) -> list[Callable[[int], np.ndarray]]:
        """Return for each factor the function from a stage's number to its values, (samples,).

        One that is the same at all the stages returns one and the same array.
        """
        return [self._function(node, stages, parameters) for node in self._nodes]

    def _function(
        self, root: classes.Expr, stages: Sequence[Data], parameters: np.ndarray
    ) -> Callable[[int], np.ndarray]:
        read = extract_constants(root)
        clocks = (self._random[c].clock for c in read if c in self._random)
        shared = [c for c in (*read, *clocks) if c is not None and c not in self._random]
        steady = all(np.array_equal(data[c], stages[0][c]) for c in shared for data in stages)

        # An expression may use a part many times over, so each is evaluated once, in this order.
        nodes = [x for x in unique_post_traversal(root) if x in self._plain]
        last_user = {x: node for node in nodes for x in node.ufl_operands}

        def value(node: classes.Expr, data: Data, known: Values) -> np.ndarray | float:
            if entry := _entry(node):
                constant, index = entry
                if constant in self._random:
                    return self._random[constant].values(parameters, data)[index]
                return float(data[constant][index])
            if not node.ufl_operands:
                return float(node)
            return 1.0 * _FUNCTIONS[type(node)](*(known[x] for x in node.ufl_operands))

        @functools.lru_cache(1)
        def at(stage: int) -> np.ndarray:
            known: Values = {}
            with np.errstate(all="ignore"):
                for node in nodes:
                    known[node] = value(node, stages[stage], known)
                    for operand in node.ufl_operands:
                        if last_user[operand] is node:
                            known.pop(operand, None)
                return np.clip(np.nan_to_num(known[root]), -_HUGE, _HUGE)

        return lambda stage: at(0 if steady else stage)
