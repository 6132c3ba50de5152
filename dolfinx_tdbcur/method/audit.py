"""Checks a row solve against the whole equations, and names the samples that the basis lacks.

A whole residual costs far less than a full solve, so many samples are screened by theirs. Two of
them, the worst and a random one, are solved in full. That gives the error for a size of residual.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import portion, stack, total
from dolfinx_tdbcur.method.columns import Columns
from dolfinx_tdbcur.method.norm import Basis, Measure, field_sizes, lengths
from dolfinx_tdbcur.method.setting import Setting
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.method.sweep import Frame, Sweep

_SKETCH = 96


@dataclass(frozen=True)
class Screening:
    """The scaled, whole residuals of some samples, summed over the stages.

    Attributes:
        norms: Their norms.
        sketch: A few random combinations of their entries, (_SKETCH, samples).
    """

    norms: np.ndarray
    sketch: np.ndarray

    def lacking(
        self, stress: np.ndarray, known: np.ndarray, reduction: float, most: int
    ) -> np.ndarray:
        """Return the fewest samples whose residuals explain the others', up to `reduction`.

        Args:
            stress: The factor on each residual.
            known: The positions of the samples that are already solved.
            reduction: The share of the residuals' norm that may be left.
            most: The most samples to return.
        """
        sketch = self.sketch * stress
        span = scipy.linalg.orth(sketch[:, known])
        rest = sketch - span @ (span.T @ sketch)
        triangle, order = scipy.linalg.qr(rest, mode="r", pivoting=True)
        left = np.sqrt(np.cumsum(np.sum(triangle**2, axis=1)[::-1]))
        count = np.count_nonzero(left > reduction * np.linalg.norm(sketch))
        return np.setdiff1d(order[: min(count, most)], known)


def screen(model: Model, plan: Plan, frame: Frame, gains: np.ndarray, swept: Sweep) -> Screening:
    """Assemble the whole residual of the samples that a sweep watched."""
    layout, space = model.layout, model.space
    rows = model.all_rows(frame.vectors, frame.size, plan.data)
    mine = np.arange(len(swept.watched))[portion(layout.across, len(swept.watched))]
    random = np.random.default_rng(layout.within.rank)
    found = np.zeros((len(mine), 1 + _SKETCH))
    for number, stage in enumerate(plan.formula.stages):
        # Each DOF goes, with a random sign, into one random entry of the sketch.
        signed = gains * random.choice([-1.0, 1.0], space.owned)
        entries = (signed, random.integers(_SKETCH, size=space.owned), np.arange(space.owned + 1))
        sketcher = scipy.sparse.csc_matrix(entries, shape=(_SKETCH, space.owned))
        for start in range(0, len(mine), rows.block):
            block = slice(start, start + rows.block)
            samples, stages = swept.watched[mine[block]], swept.stages[:, :, mine[block]]
            past = frame.past(stage, samples, frame.states(samples)[0], list(stages))
            with np.errstate(all="ignore"):
                residual = rows.residual(number, samples, past, stages[number])
                found[block, 1:] += (sketcher @ residual).T
                found[block, 0] += gains**2 @ np.square(residual, out=residual)
    found = stack(layout.across, total(layout.within, found))
    return Screening(np.sqrt(found[:, 0]), np.ascontiguousarray(found[:, 1:].T))


@dataclass(frozen=True)
class Audit:
    """The check of one pass over the rows.

    Attributes:
        setting: The run.
        columns: The samples solved in full. The audit adds to them.
        basis: The basis of the pass.
        swept: Its outcome.
        screening: The whole residuals of its watched samples.
        least: The size below which a field's round-off would count as error.
    """

    setting: Setting
    columns: Columns
    basis: Basis
    swept: Sweep
    screening: Screening
    least: np.ndarray

    def _solve(self, positions: np.ndarray) -> np.ndarray:
        """Solve watched samples in full, and return the errors of their row solves."""
        guesses = self.swept.stages[:, :, positions].transpose(2, 0, 1) @ self.basis.vectors().T
        misses = self.columns.add(self.swept.watched[positions], guesses) - guesses
        result = self.columns.plan.formula.result
        return field_sizes(
            self.basis.space, result.of([0 * misses[:, 0]], misses.transpose(1, 0, 2)).T
        )

    def _emphasis(self) -> np.ndarray:
        """Return the factors, (fields, watched), that turn a norm into a relative error."""
        watched = np.array([lengths(R @ self.swept.stages[-1]) for R in self.basis.field_maps()])
        sizes = np.hstack([watched, field_sizes(self.basis.space, self.columns.values[:, -1].T)])
        weights = self.setting.weights[np.concatenate([self.swept.watched, self.columns.samples])]
        emphasis = Measure.of(sizes, weights, self.least).emphasis
        return emphasis[:, : watched.shape[1]] * np.sqrt(len(weights))

    def run(self, allowed: float, setbacks: int, random: np.random.Generator) -> float:
        """Return the rows' error over `allowed`. If it exceeds one, add columns to mend it."""
        comm, shares, used = self.setting.model.layout.comm, self.setting.shares, len(self.columns)
        most = min(max(4, used), self.setting.most_columns - used - 2)
        residuals = self.screening.norms + 0 * self.screening.sketch.sum(axis=0)
        if len(broken := np.flatnonzero(~np.isfinite(residuals))):
            self.columns.add(self.swept.watched[broken[: max(most, 1)]])
            return np.inf
        emphasis = self._emphasis()
        stress = (emphasis * self.basis.sizes[:, None]).max(axis=0)
        residuals *= stress
        ranked = comm.bcast(np.argsort(-residuals, kind="stable"))
        audited = np.append(ranked[0], random.permutation(np.sort(ranked[1:]))[:1])
        errors = lengths(self._solve(audited) * emphasis[:, audited])

        scale = np.linalg.norm(errors) / max(np.linalg.norm(residuals[audited]), 1e-300)
        typical = max(scale * np.sqrt(np.mean(residuals**2)), 0.5 * errors[1:].sum())
        worst = errors[0] / np.sqrt(len(residuals) + used)
        excess = comm.bcast(float(max(typical * np.sqrt(1 - used / len(shares)), worst) / allowed))
        if excess > 1 and most > 0:
            lacking = comm.bcast(self.screening.lacking(stress, audited, 0.5 / excess, most))
            if setbacks > 1:  # The residuals promised more than they kept: double up instead.
                doubled = ranked[: min(2**setbacks, most)]
                lacking = np.setdiff1d(np.union1d(lacking, doubled), audited)[:most]
            if len(lacking):
                self._solve(lacking)
        return excess
