"""Estimates the errors of many samples from their whole residuals.

A residual says little of the error of a stiff equation. So it is tested with a few solutions of the
transposed equation for random data, which gives a sketch of the error that it causes in its stage.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dolfinx_tdbcur.lowrank.layout import portion, stack, total
from dolfinx_tdbcur.method.frame import Frame
from dolfinx_tdbcur.method.norm import lengths
from dolfinx_tdbcur.method.rows import linearise
from dolfinx_tdbcur.method.sweep import Sweep

SKETCH = 24
"""Random solutions. They give a norm to about 15%, and can tell as many columns apart."""

_PERIODS = 4  # Parts of a window whose sketches are kept apart.


@dataclass(frozen=True)
class Screening:
    """The errors that some samples' residuals cause, relative to what is allowed.

    Attributes:
        samples: The samples.
        scores: The root mean square over the steps at which each was screened.
        shares: The share of all samples that each stands for.
        sketch: Random combinations of the errors, (rows, samples).
    """

    samples: np.ndarray
    scores: np.ndarray
    shares: np.ndarray
    sketch: np.ndarray

    def without(self, samples: np.ndarray) -> Screening:
        """Return the screening, with no error left in some samples."""
        kept = ~np.isin(self.samples, samples)
        return Screening(*(part[..., kept] for part in vars(self).values()))

    def lacking(self, known: np.ndarray, reduction: float, most: int) -> np.ndarray:
        """Return the fewest samples whose errors explain the others', up to `reduction`.

        Args:
            known: The positions of the samples that are already solved.
            reduction: The share of the errors' norm that may be left.
            most: The most samples to return.
        """
        span = scipy.linalg.orth(self.sketch[:, known])
        rest = self.sketch - span @ (span.T @ self.sketch)
        triangle, order = scipy.linalg.qr(rest, mode="r", pivoting=True)
        left = np.sqrt(np.cumsum(np.sum(triangle**2, axis=1)[::-1]))
        count = np.count_nonzero(left > reduction * np.linalg.norm(self.sketch))
        return np.setdiff1d(order[: min(count, most)], known)


def sketching(frame: Frame) -> np.ndarray:
    """Return random rows, (SKETCH, owned), that times a residual have the norm of its error."""
    basis = frame.basis
    random = np.random.default_rng(basis.space.comm.rank)
    signs = random.choice([-1.0, 1.0], (SKETCH, basis.space.owned))
    return linearise(frame).duals(signs * basis.weights / np.sqrt(SKETCH))


def screen(frame: Frame, swept: Sweep, duals: np.ndarray, stress: np.ndarray) -> Screening:
    """Assemble the whole residuals of the samples that a sweep watched, and that are not solved.

    Args:
        frame: The basis.
        swept: The sweep.
        duals: (SKETCH, owned), which turn a residual into the sketch of an error.
        stress: (entries, swept samples), the factors that make an error relative.
    """
    model = frame.library.setting.model
    layout, skipped = model.layout, np.union1d(frame.library.samples, swept.failed)
    samples = np.setdiff1d(np.concatenate([seen.samples for seen in swept.seen]), skipped)
    steps = [step for step, seen in enumerate(swept.seen) if len(seen.samples)]
    if not len(samples):
        return Screening(samples, np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    rows = model.all_rows(
        frame.vectors, frame.size, [d for j in steps for d in frame.plans[j].data]
    )
    sketch = np.zeros((min(len(steps), _PERIODS), len(duals), len(samples)))
    squares, visits, number = np.zeros(len(samples)), np.zeros(len(samples)), 0
    for turn, step in enumerate(steps):
        seen = swept.seen[step]
        (open_,) = np.nonzero(np.isin(seen.samples, samples))
        mine = open_[portion(layout.across, len(open_))]
        found = np.zeros((len(mine), len(duals)))
        for past, value in zip(seen.pasts, seen.values, strict=True):
            for start in range(0, len(mine), rows.block):
                block = mine[start : start + rows.block]
                with np.errstate(all="ignore"):
                    residual = rows.residual(
                        number, seen.samples[block], past[block].transpose(1, 2, 0), value[block].T
                    )
                    found[start : start + rows.block] += (duals @ residual).T
            number += 1
        factors = stress[
            step * frame.library.width, np.searchsorted(swept.samples, seen.samples[open_])
        ]
        errors = stack(layout.across, total(layout.within, found)).T * factors
        where = np.searchsorted(samples, seen.samples[open_])
        sketch[turn * len(sketch) // len(steps)][:, where] += errors
        squares[where] += lengths(errors) ** 2
        visits[where] += 1
    sketch = sketch.reshape(len(sketch) * len(duals), -1) / visits
    shares = frame.library.setting.watchlist.shares(samples)
    return Screening(samples, np.sqrt(squares / visits), shares, sketch)
