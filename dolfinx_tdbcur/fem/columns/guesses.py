"""First guesses from earlier solves: for a linear system, and for a nonlinear stage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.layout import total

_DIRECTIONS = 16  # With more, a projection costs more than the iterations that it saves.
_KEPT = 8  # The latest solutions, whose span is kept once there are that many.
_PASS = 0.6  # Nanoseconds for an entry of those directions, in a product with a vector.
_COLUMNS = 12  # Further columns hardly improve the fit of a new one,
_COLUMN_BYTES = 2**27  # and a rank holds no more of them than this.
_RIDGE = 1e-12  # Damps the directions of that fit that single precision does not resolve.
_WORTH_FITTING = 1000  # DOFs from which a stage's iteration costs more than that fit.
_HUGE = 1e15  # A miss of so many times the first column's size would overflow when squared.


class Recycled:
    """Galerkin's projection on the earlier solutions of one matrix (Fischer, CMAME 163, 1998).

    A sample's stages lie near a space of few dimensions, so later ones need few iterations.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._directions = np.empty((_DIRECTIONS, space.owned))
        self.clear()

    def clear(self) -> None:
        """Forget the solutions, as the matrix is another."""
        self._projected = np.zeros((0, 0))  # The matrix, on the directions.
        self._solutions = np.zeros((0, 0))  # The latest, as rows of coefficients.

    def __len__(self) -> int:
        return len(self._projected)

    @property
    def work(self) -> float:
        """The nanoseconds of a `guess` and an `add`, beside the products with the matrix."""
        return 3 * _PASS * len(self) * self._space.size

    def guess(self, load: np.ndarray) -> np.ndarray:
        """Return the guess for a load."""
        directions = self._directions[: len(self)]
        tested = total(self._space.comm, directions @ load)
        self._coefficients = np.zeros(len(self))
        if len(self) and np.isfinite(tested).all():
            self._coefficients = np.linalg.lstsq(self._projected, tested, rcond=None)[0]
        self._guess: np.ndarray = self._coefficients @ directions
        return self._guess

    def add(self, solution: np.ndarray, matrix: PETSc.Mat, *, symmetric: bool) -> None:
        """Take in the solution for the last load. What the guess missed is a new direction."""
        count, comm = len(self), self._space.comm
        source, image = matrix.createVecs()
        source.array_w[:] = solution - self._guess
        if 0 < (length := source.norm()) < np.inf:
            source.scale(1 / length)
            self._directions[count] = source.array_r
            directions, projected = self._directions[: count + 1], np.pad(self._projected, (0, 1))
            matrix.mult(source, image)
            projected[:, count] = projected[count] = total(comm, directions @ image.array_r)
            if not symmetric:
                matrix.multTranspose(source, image)
                projected[count] = total(comm, directions @ image.array_r)
            earlier = np.pad(self._solutions[1 - _KEPT :], ((0, 0), (0, 1)))
            self._solutions = np.vstack([earlier, [*self._coefficients, length]])
            self._projected = projected
        source.destroy()
        image.destroy()
        if len(self) == _DIRECTIONS:
            span = np.linalg.qr(self._solutions.T)[0]
            self._directions[: span.shape[1]] = span.T @ self._directions
            self._projected = span.T @ self._projected @ span
            self._solutions = self._solutions @ span


class Misses:
    """What extrapolation in time missed at each stage of a window, in the columns solved so far.

    A new column's miss at one stage is nearly a combination of theirs, and the same combination
    holds a step later.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._stages: Sequence[Data] = []

    def start(self, stages: Sequence[Data], tol: float) -> None:
        """Begin a column. If its stages are those of another window, the earlier are dropped."""
        space = self._space
        if [*map(id, stages)] != [*map(id, self._stages)]:
            self._stages = []
            room = _COLUMN_BYTES * space.comm.size // (4 * len(stages) * space.size)
            room *= space.size >= _WORTH_FITTING
            self._table = np.empty((len(stages), min(room, _COLUMNS), space.owned), np.float32)
            self._sizes = np.ones((len(stages), space.fields))
            self._count, self._stages = 0, stages
        self._tol, self._weights = tol, np.full(self._count, 1 / max(self._count, 1))
        self._last: dict[object, np.ndarray] = {}
        self._fits: dict[object, tuple[np.ndarray, np.ndarray | float]] = {}

    def expected(self, stage: int, kind: object) -> np.ndarray | float:
        """Return the column's likely miss at a stage. Those of one `kind` are a step apart."""
        weights, rest = self._fits.get(kind, (self._weights, 0.0))
        if not len(weights):
            return rest
        combined = weights @ self._table[stage, : self._count].astype(float)
        return rest + combined * self._sizes[stage][self._space.field]

    @np.errstate(all="ignore")
    def record(self, stage: int, kind: object, miss: np.ndarray, state: np.ndarray) -> None:
        """Take in the column's true miss at a stage, and its state there."""
        space, count, room = self._space, self._count, self._table.shape[1]
        before, self._last[kind] = self._last.get(kind, 0.0), miss
        self._fits[kind] = np.zeros(0), miss
        if not room:
            return
        if not count:
            peaks = space.field_maxima(np.abs(state))
            self._sizes[stage] = np.where(peaks > 0, peaks, 1)
        sizes = self._sizes[stage][space.field]
        relative = np.clip(miss / sizes, -_HUGE, _HUGE)
        # Where the column's own miss a step ago is right to within the tolerance, it serves alone.
        if count and (space.field_maxima(np.abs(miss - before) / sizes) > self._tol).any():
            others = self._table[stage, :count].astype(float)
            sums = total(space.comm, np.vstack([others @ others.T, others @ relative]))
            self._weights = np.linalg.lstsq(sums[:-1], sums[-1], rcond=_RIDGE)[0]
            self._fits[kind] = self._weights, miss - (self._weights @ others) * sizes
        if count < room:
            self._table[stage, count] = relative
            self._count += stage == len(self._stages) - 1
