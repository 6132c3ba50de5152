"""Time schemes as tables of stages, each of one shape: F(t, u, sigma (u - z)) = 0."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_tdbcur.schemes.formulas import Combination, Formula, Stage

_G2, _G3 = 1 - np.sqrt(0.5), 0.435866521508458999416019
# Lower triangles of A. All are L-stable, and stiffly accurate: b is the last row.
_DIRK = {
    "be": [[1.0]],
    "dirk2": [[_G2], [1 - _G2, _G2]],  # Alexander
    "dirk3": [  # Alexander
        [_G3],
        [(1 - _G3) / 2, _G3],
        [-(6 * _G3**2 - 16 * _G3 + 1) / 4, (6 * _G3**2 - 20 * _G3 + 5) / 4, _G3],
    ],
    "dirk4": [  # Hairer and Wanner
        [1 / 4],
        [1 / 2, 1 / 4],
        [17 / 50, -1 / 25, 1 / 4],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ],
}
_BDF = {"bdf2": 2, "bdf3": 3, "bdf4": 4}
# A BDF step that is this many times an earlier one would magnify the errors of its states by about
# as much. The DIRK scheme of its order takes it instead.
_JUMP = 10.0
NAMES = ("be", "am2", "bdf2", "bdf3", "bdf4", "dirk2", "dirk3", "dirk4")


class Tableau(Protocol):
    """A Butcher tableau, such as Irksome's."""

    A: ArrayLike
    b: ArrayLike
    c: ArrayLike


SchemeLike = str | Sequence[ArrayLike] | Tableau


@dataclass(frozen=True)
class Scheme:
    """A scheme.

    Attributes:
        name: Identifies the scheme in messages and files.
        order: Its order.
        rule: Gives its formula, from the times of the earlier states relative to the step.
        steps: The number of earlier states that its equations read.
        trapezoidal: Each stage adds the residual at the start of the step.
        stiffly_accurate: The new state is the last stage.
        tableau: A, b and c, if the user gave them.
    """

    name: str
    order: int
    rule: Callable[[tuple[float, ...]], Formula]
    steps: int = 1
    trapezoidal: bool = False
    stiffly_accurate: bool = True
    tableau: tuple[list[float], ...] = ()

    @property
    def keep(self) -> int:
        """The number of earlier states that it reads, in guesses too."""
        return max(self.steps, 2)

    @property
    def stages(self) -> int:
        """The most stages of a step. The first has no fewer than any other."""
        return len(self.rule((0.0,)).stages)

    @property
    def values(self) -> int:
        """The most single values of which a stage's z is the sum."""
        return max(self.steps, self.stages)

    @property
    def takes_constraints(self) -> bool:
        """Whether it can integrate a system in which some field has no time derivative."""
        return self.stiffly_accurate and not self.trapezoidal

    def formula(self, step: float, earlier: Sequence[float]) -> Formula:
        """Return the formula for a step after some others, the latest first."""
        behind = -np.cumsum([0.0, *earlier[: self.keep - 1]]) / step
        return self.rule(tuple(behind.tolist()))


def interpolation_weights(times: Sequence[float], at: float) -> tuple[float, ...]:
    """Return the weights of polynomial interpolation."""
    return tuple(float(np.prod([(at - b) / (a - b) for b in times if b != a])) for a in times)


def _guess(fractions: np.ndarray, stage: int, behind: tuple[float, ...]) -> Combination:
    """Return the line through the two known values that are nearest in time."""
    known = {0.0: 0, **{float(c): 1 + i for i, c in enumerate(fractions[:stage])}}
    at = float(fractions[stage])
    nearest, *others = sorted(known, key=lambda c: abs(c - at))
    others = [c for c in others if abs(c - nearest) > 0.05]
    if not others:
        sound = len(behind) > 1 and -behind[1] * _JUMP >= 1
        return Combination(interpolation_weights(behind[: 1 + sound], at))
    weights = np.zeros(stage + 1)
    weights[[known[nearest], known[others[0]]]] = interpolation_weights([nearest, others[0]], at)
    return Combination((weights[0],), tuple(weights[1:]))


def _runge_kutta(A: np.ndarray, b: np.ndarray, c: np.ndarray, behind: tuple[float, ...]) -> Formula:
    inverse = np.linalg.inv(A)

    def combination(weights: np.ndarray) -> Combination:
        return Combination((1 - weights.sum(),), tuple(weights))

    past = np.tril(A, -1) @ inverse
    stages = tuple(
        Stage(float(c[i]), 1 / A[i, i], (combination(past[i, :i]),), _guess(c, i, behind))
        for i in range(len(A))
    )
    last = np.eye(len(A))[-1]
    return Formula(stages, (combination(last if _stiffly_accurate(A, b) else b @ inverse),))


def _stiffly_accurate(A: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(A[-1], b, rtol=0, atol=1e-14))


def _named_dirk(name: str, behind: tuple[float, ...]) -> Formula:
    A = np.array([row + [0.0] * (len(_DIRK[name]) - len(row)) for row in _DIRK[name]])
    return _runge_kutta(A, A[-1], np.append(A[:-1].sum(axis=1), 1.0), behind)


def _bdf(order: int, behind: tuple[float, ...]) -> Formula:
    """Differentiate the polynomial through the new state and the earlier ones."""
    if len(behind) < order or np.diff(behind).max() * _JUMP > -1:
        return _named_dirk(f"dirk{order}", behind)
    guess, gaps = interpolation_weights(behind, 1.0), 1 - np.array(behind)
    rate = float(np.sum(1 / gaps))
    stage = Stage(1.0, rate, (Combination(tuple(guess / gaps / rate)),), Combination(guess))
    return Formula((stage,), (Combination((0.0,), (1.0,)),), behind)


def _order(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> int:
    """Return a tableau's order, or 3 if it is higher."""
    second = np.isclose(b @ c, 1 / 2)
    return 1 + int(second) + int(second and np.allclose([b @ c**2, b @ A @ c], [1 / 3, 1 / 6]))


def _tableau(scheme: object) -> Scheme:
    try:
        parts = [getattr(scheme, name) for name in "Abc"] if hasattr(scheme, "A") else scheme
        A, b, *rest = (np.array(part, dtype=float) for part in parts)  # type: ignore[attr-defined]
        (c,) = rest or [A.sum(axis=1)]
        if not (
            A.ndim == 2 and A.shape == 2 * b.shape == 2 * c.shape and np.isfinite(A + b + c).all()
        ):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"scheme must be one of {', '.join(NAMES)}, or a DIRK tableau (A, b) or (A, b, c) "
            "with A of shape (k, k), and b and c of length k."
        ) from None
    if np.triu(A, 1).any() or (np.diag(A) <= 0).any():
        raise ValueError(
            "The tableau must be diagonally implicit: A lower triangular, with a positive "
            "diagonal. For the trapezoidal rule, whose first stage is explicit, use 'am2'."
        )
    if abs(b.sum() - 1) > 1e-8:
        raise ValueError(f"The tableau's b sums to {b.sum():.9g}. It must sum to 1.")
    lists = A.tolist(), b.tolist(), c.tolist()
    name = " ".join(["tableau", *map(str, lists)])
    rule = functools.partial(_runge_kutta, A, b, c)
    return Scheme(
        name, _order(A, b, c), rule, stiffly_accurate=_stiffly_accurate(A, b), tableau=lists
    )


def find_scheme(scheme: object) -> Scheme:
    """Return the scheme for a name or a tableau."""
    if not isinstance(scheme, str):
        return _tableau(scheme)
    if scheme in _BDF:
        return Scheme(scheme, _BDF[scheme], functools.partial(_bdf, _BDF[scheme]), _BDF[scheme])
    if scheme in _DIRK:
        order = 1 if scheme == "be" else int(scheme[-1])
        return Scheme(scheme, order, functools.partial(_named_dirk, scheme))
    if scheme == "am2":
        return Scheme(scheme, 2, functools.partial(_named_dirk, "be"), trapezoidal=True)
    raise ValueError(f"There is no scheme {scheme!r}. Choose {', '.join(NAMES)}, or a tableau.")
