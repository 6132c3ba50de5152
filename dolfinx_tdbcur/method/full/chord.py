"""Columns from preconditioned residuals: a block of samples, with no Jacobian of their own.

From its reduced solution, each sample iterates u <- u - inv(A) r(u), with the window's one Jacobian
A. This is the chord method, with Anderson's acceleration (Walker and Ni, SIAM J. Numer. Anal. 49,
2011). Residuals and back-substitutions are several times cheaper in a block than alone.

One iteration, as in Davidson's method, would not do. It leaves half of the error, in directions
that the basis does not need, and so may double its size.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dolfinx_tdbcur.fem.columns.diagnosis import BENT, NUDGE
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.layout import total
from dolfinx_tdbcur.lowrank.selection import DEPENDENT
from dolfinx_tdbcur.method.error.norms import ABSENT, field_sizes
from dolfinx_tdbcur.method.full.snapshots import Snapshots

Residual = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives the residuals (k, owned) of states, and the places of their samples in a block."""

_DEPTH = 3  # The earlier iterates that Anderson's method combines.
_LENGTHS = (0.01, 2.0)  # Of a step, against the plain chord method's.


class Chord:
    """Advances blocks of samples through a window. It is collective within a group of ranks.

    Args:
        snapshots: The window.
        most: The iterations in a stage, on average, that a sample's own Jacobian would cost.

    Attributes:
        iterations: Those so far, summed over the samples and stages.
    """

    def __init__(self, snapshots: Snapshots, most: float) -> None:
        self._snapshots, self._model = snapshots, snapshots.setting.model
        self._jacobian, self._most, self.iterations = snapshots.jacobian(), most, 0

    @np.errstate(all="ignore")
    def march(
        self, samples: np.ndarray, guesses: Callable[[int], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the stage values (stages, k, owned), and whether each sample was solved.

        Args:
            samples: The samples.
            guesses: Gives their reduced solutions (k, owned), from the number of a stage.
        """
        snapshots, stages = self._snapshots, len(self._snapshots.step_of)
        history = [state.columns(samples).T for state in snapshots.history]
        values = np.zeros((stages, *history[0].shape))
        going, missed, number = np.arange(len(samples)), 0 * history[0], 0
        left = self._most * stages
        for step, plan in enumerate(snapshots.plans):
            self._model.report(f"{len(samples)} samples in full, step {step + 1}")
            own = values[number : number + len(plan.data)]
            for i, stage in enumerate(plan.formula.stages):
                residual = self._residual(plan.data[i], samples, stage.known(history, own))
                guess, usual = guesses(number), snapshots.usual[snapshots.setting.width * step]
                own[i] = guess + missed
                going, taken = self._solve(residual, own[i], going, usual, left)
                if len(going) and not self._model.linear:
                    before = own[i - 1] if i else history[0]
                    going = going[self._are_straight(residual, own[i][going], before[going], going)]
                missed, number, left = own[i] - guess, number + 1, left - taken
            history = plan.formula.after(history, own)
        return values, np.isin(np.arange(len(samples)), going)

    def _residual(self, data: Data, samples: np.ndarray, past: np.ndarray) -> Residual:
        def residual(states: np.ndarray, places: np.ndarray) -> np.ndarray:
            return self._model.residuals(data, samples[places], past[:, places], states)

        return residual

    def _solve(
        self,
        residual: Residual,
        states: np.ndarray,
        open_: np.ndarray,
        usual: np.ndarray,
        most: float,
    ) -> tuple[np.ndarray, int]:
        """Iterate in place. Return the places of the samples that converged, and the iterations."""
        space, weights = self._model.space, self._snapshots.basis.weights
        done, count = [open_[:0]], 0
        iterates: list[np.ndarray] = []
        updates: list[np.ndarray] = []
        while len(open_) and count < min(most, 3 * self._most):
            latest = states[open_]
            update = self._jacobian.solve(residual(latest, open_))
            count, self.iterations = count + 1, self.iterations + len(open_)
            iterates = [latest * weights, *iterates[:_DEPTH]]
            updates = [update * weights, *updates[:_DEPTH]]
            states[open_] = self._next(iterates, updates) / weights
            sizes = np.maximum(field_sizes(space, latest.T), usual[:, None]) * self._snapshots.tol
            errors = (field_sizes(space, update.T) / sizes).max(axis=0)
            # Where a sample is far softer than A, the update is short, but the step is not.
            steps = (field_sizes(space, (states[open_] - latest).T) / sizes).max(axis=0)
            errors = np.maximum(errors, steps if count > 1 else steps / _LENGTHS[0])
            done.append(open_[errors <= 1])
            if not (going := (errors > 1) & (errors < np.inf)).all():
                iterates, updates = ([part[going] for part in kept] for kept in (iterates, updates))
                open_ = open_[going]
        return np.sort(np.concatenate(done)), count

    def _next(self, iterates: list[np.ndarray], updates: list[np.ndarray]) -> np.ndarray:
        """Step from the affine combination of each sample's iterates that has the least update.

        The step's length is Barzilai and Borwein's, since a sample may be far stiffer than A.
        """
        if len(iterates) == 1:
            return iterates[0] - updates[0]

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            products = total(self._model.layout.within, np.einsum("kn,kn->k", a, b))
            return np.nan_to_num(products, posinf=0, neginf=0)

        changes = [updates[0] - update for update in updates[1:]]
        gram = np.empty((len(updates[0]), len(changes), len(changes)))
        for i, j in zip(*np.triu_indices(len(changes)), strict=True):
            gram[:, i, j] = gram[:, j, i] = dot(changes[i], changes[j])
        right = np.transpose([dot(change, updates[0]) for change in changes])
        inverse = np.linalg.pinv(gram, hermitian=True, rcond=DEPENDENT**2)
        shares = (inverse @ right[..., None])[..., 0]
        length = dot(iterates[0] - iterates[1], changes[0]) / (gram[:, 0, 0] + ABSENT**3)
        length = np.clip(np.abs(length), *_LENGTHS)[:, None]
        result = (1 - shares.sum(axis=1, keepdims=True)) * (iterates[0] - length * updates[0])
        for share, iterate, update in zip(shares.T, iterates[1:], updates[1:], strict=True):
            result += share[:, None] * (iterate - length * update)
        return result

    def _are_straight(
        self, residual: Residual, states: np.ndarray, before: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """Tell which samples are nearly linear from the state before, and so on their branch."""
        space, free = self._model.space, self._model.free
        way = (before - states) * free
        peaks = np.array([space.field_maxima(np.abs(row)) for row in way])
        floors = 100 * self._snapshots.tol * self._snapshots.basis.sizes / space.volumes
        least = (NUDGE * peaks + floors)[:, space.field]
        start = (way + least) * free
        curvature = residual(states + start, places) - 2 * residual(states + start / 2, places)
        self.iterations += len(places)
        miss = 2 * np.abs(self._jacobian.solve(curvature))
        near = miss < BENT * (np.abs(way) + least)
        if not (multipliers := self._jacobian.constraints).all():  # They follow the other fields.
            near |= multipliers[space.field] & np.isfinite(miss)
        return total(self._model.layout.within, 1.0 * ~near.all(axis=1)) == 0
