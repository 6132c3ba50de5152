"""Time schemes as tables of stages, each of one shape: F(t, u, sigma (u - z)) = 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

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
# dt Dt(u) = a_0 u^k + a_1 u^(k-1) + ...
_BDF = {
    "bdf2": [3 / 2, -2, 1 / 2],
    "bdf3": [11 / 6, -3, 3 / 2, -1 / 3],
    "bdf4": [25 / 12, -4, 3, -4 / 3, 1 / 4],
}
NAMES = ("be", "am2", "bdf2", "bdf3", "bdf4", "dirk2", "dirk3", "dirk4")


class Tableau(Protocol):
    """A Butcher tableau, such as Irksome's."""

    A: ArrayLike
    b: ArrayLike
    c: ArrayLike


SchemeLike = str | Sequence[ArrayLike] | Tableau
Arrays = Sequence[np.ndarray] | np.ndarray


@dataclass(frozen=True)
class Combination:
    """Weights on the earlier states, the latest first, and on the stages of this step."""

    states: tuple[float, ...]
    stages: tuple[float, ...] = ()

    def of(self, states: Arrays, stages: Arrays) -> np.ndarray:
        """Return the weighted sum."""
        pairs = (*zip(self.states, states, strict=False), *zip(self.stages, stages, strict=False))
        terms = [(weight, value) for weight, value in pairs if weight]
        result = terms[0][0] * terms[0][1]
        for weight, value in terms[1:]:
            result += weight * value
        return result


@dataclass(frozen=True)
class Stage:
    """A stage at the time `t + fraction dt`, with sigma = `rate / dt`, z = `past`, and a guess."""

    fraction: float
    rate: float
    past: Combination
    guess: Combination


@dataclass(frozen=True)
class Formula:
    """The stages of one step, and the combination that is the new state."""

    stages: tuple[Stage, ...]
    result: Combination

    @property
    def ends_on_stage(self) -> bool:
        """Whether the new state is the last stage, and so meets the Dirichlet data."""
        return self.result.stages[-1] == 1 and not any(self.result.stages[:-1])


@dataclass(frozen=True)
class Scheme:
    """A scheme, as the method for each number of states at hand.

    Attributes:
        name: Identifies the scheme in messages and files.
        formulas: `formulas[k - 1]` is for a history of k states. The last is for all later steps.
        trapezoidal: Each stage adds the residual at the start of the step.
        takes_constraints: It can integrate a system in which some field has no time derivative.
    """

    name: str
    formulas: tuple[Formula, ...]
    trapezoidal: bool = False
    takes_constraints: bool = True


def _through(times: list[float], at: float) -> tuple[float, ...]:
    """Return the weights of polynomial interpolation."""
    return tuple(float(np.prod([(at - b) / (a - b) for b in times if b != a])) for a in times)


def _guess(fractions: np.ndarray, stage: int, states: int) -> Combination:
    """Return the line through the two known values that are nearest in time."""
    known = {0.0: 0, **{float(c): 1 + i for i, c in enumerate(fractions[:stage])}}
    at = float(fractions[stage])
    nearest, *others = sorted(known, key=lambda c: abs(c - at))
    others = [c for c in others if abs(c - nearest) > 0.05]
    if not others:
        return Combination(_through([0.0, -1.0][:states], at))
    weights = np.zeros(stage + 1)
    weights[[known[nearest], known[others[0]]]] = _through([nearest, others[0]], at)
    return Combination((weights[0],), tuple(weights[1:]))


def _runge_kutta(A: np.ndarray, b: np.ndarray, c: np.ndarray, states: int) -> Formula:
    inverse = np.linalg.inv(A)

    def combination(weights: np.ndarray) -> Combination:
        return Combination((1 - weights.sum(),), tuple(weights))

    past = np.tril(A, -1) @ inverse
    stages = tuple(
        Stage(c[i], 1 / A[i, i], combination(past[i, :i]), _guess(c, i, states))
        for i in range(len(A))
    )
    last = np.eye(len(A))[-1]
    return Formula(stages, combination(last if _stiffly_accurate(A, b) else b @ inverse))


def _stiffly_accurate(A: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(A[-1], b, rtol=0, atol=1e-14))


def _named_dirk(name: str, states: int) -> Formula:
    A = np.array([row + [0.0] * (len(_DIRK[name]) - len(row)) for row in _DIRK[name]])
    return _runge_kutta(A, A[-1], np.append(A[:-1].sum(axis=1), 1.0), states)


def _bdf(name: str) -> Scheme:
    first, *rest = _BDF[name]
    guess = Combination(_through([-float(k) for k in range(len(rest))], 1.0))
    stage = Stage(1.0, first, Combination(tuple(-a / first for a in rest)), guess)
    start = (_named_dirk(f"dirk{len(rest)}", states) for states in range(1, len(rest)))
    return Scheme(name, (*start, Formula((stage,), Combination((0.0,), (1.0,)))))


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
    formulas = tuple(_runge_kutta(A, b, c, states) for states in (1, 2))
    name = f"tableau {A.tolist()} {b.tolist()} {c.tolist()}"
    return Scheme(name, formulas, takes_constraints=_stiffly_accurate(A, b))


def find_scheme(scheme: object) -> Scheme:
    """Return the scheme for a name or a tableau."""
    if not isinstance(scheme, str):
        return _tableau(scheme)
    if scheme in _BDF:
        return _bdf(scheme)
    if scheme in _DIRK:
        return Scheme(scheme, tuple(_named_dirk(scheme, states) for states in (1, 2)))
    if scheme == "am2":
        formulas = tuple(_named_dirk("be", states) for states in (1, 2))
        return Scheme(scheme, formulas, trapezoidal=True, takes_constraints=False)
    raise ValueError(f"There is no scheme {scheme!r}. Choose {', '.join(NAMES)}, or a tableau.")
