"""Measures the error of a pass over the rows, and adds the columns that the basis lacks.

A whole residual costs far less than a full solve, so many samples are screened by theirs. A few of
them, the worst and random ones, are solved in full. That gives the error for a size of residual.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.lowrank.factors import right_singular
from dolfinx_tdbcur.lowrank.layout import portion, stack
from dolfinx_tdbcur.lowrank.selection import take_rows
from dolfinx_tdbcur.method.control import TIGHTER
from dolfinx_tdbcur.method.frame import Frame
from dolfinx_tdbcur.method.library import Library
from dolfinx_tdbcur.method.norm import Measure, field_sizes, lengths
from dolfinx_tdbcur.method.screening import Screening
from dolfinx_tdbcur.method.sweep import Sweep

_OF_SPREAD = 0.02  # Of the columns' deviation, the error that leaves the variance right.
_WORST = 6.0  # Times the allowed error, for any one sample: a witness must not raise a false alarm.
_AIM = 0.5  # New columns are to bring the error to this share of what is allowed.


def tightening(library: Library, allowed: float) -> np.ndarray:
    """Return factors, (entries, fields), by which errors count more where the spread is small."""
    ends, maps = library.ends(), library.basis.field_maps()
    centred = ends - ends.mean(axis=2, keepdims=True)
    norms = np.array(
        [[np.linalg.norm(R @ part, axis=(1, 2)) for R in maps] for part in (centred, ends)]
    )
    spread = (norms[0] / np.maximum(norms[1], library.least.T)).T
    real = spread > allowed / TIGHTER
    return np.where(real, np.clip(allowed / (_OF_SPREAD * spread + 1e-300), 1, TIGHTER), 1.0)


def emphasis(
    library: Library, sizes: np.ndarray, samples: np.ndarray, tight: np.ndarray
) -> np.ndarray:
    """Return factors like `sizes`, (entries, fields, k), that make a sample's error relative."""
    weights = library.setting.weights[samples]
    pairs = zip(sizes, library.least, strict=True)
    factors = np.array([Measure.of(entry, weights, least).emphasis for entry, least in pairs])
    return factors * np.sqrt(len(samples)) * tight[:, :, None]


class Audit:
    """The errors of a sweep, relative to what is allowed.

    Args:
        frame: The basis.
        swept: The sweep.
        allowed: The relative error that it may have.
        tight: The result of `tightening`.

    Attributes:
        stress: (entries, samples), the factors on the length of an error in the basis.
    """

    def __init__(self, frame: Frame, swept: Sweep, allowed: float, tight: np.ndarray) -> None:
        self._frame, self._swept, self._library = frame, swept, frame.library
        self._comm, library = frame.basis.layout.comm, frame.library
        with np.errstate(all="ignore"):
            own = [[lengths(R @ state) for state in swept.states] for R in frame.basis.field_maps()]
        sizes = np.nan_to_num(stack(self._comm, np.transpose(own)).transpose(1, 2, 0), posinf=0)
        solved = np.isin(library.samples, swept.samples)
        sizes[:, :, np.searchsorted(swept.samples, library.samples[solved])] = library.sizes[
            :, :, solved
        ]
        self._emphasis = emphasis(library, sizes, swept.samples, tight) / allowed
        self.stress = (self._emphasis * frame.basis.sizes[:, None]).max(axis=1)

    @np.errstate(all="ignore")  # Equations that are on trial may be unstable.
    def errors(self, samples: np.ndarray, swept: Sweep | None = None) -> np.ndarray:
        """Return the worst errors of solved samples: at the rows, and of the best fit."""
        swept, library, basis = swept or self._swept, self._library, self._frame.basis
        mine = swept.samples[portion(self._comm, len(swept.samples))]
        order = np.argsort(library.samples)
        exact = library.ends()[:, :, order[np.searchsorted(library.samples, samples, sorter=order)]]
        found = take_rows(self._comm, swept.states.transpose(2, 0, 1), mine, samples)
        factors = self._emphasis[:, :, np.searchsorted(self._swept.samples, samples)]
        errors = np.empty((2, len(samples)))
        for k, best in enumerate(self._frame.from_library(exact).transpose(2, 0, 1)):
            truth = library.basis.vectors(exact[:, :, k].T)
            for kind, state in enumerate((found[k], best)):
                misses = (
                    field_sizes(basis.space, basis.vectors(state.T) - truth).T * factors[:, :, k]
                )
                errors[kind, k] = np.linalg.norm(misses, axis=1).max()
        errors[0, np.isin(samples, swept.failed)] = np.inf
        return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)

    def suspects(self, count: int) -> np.ndarray:
        """Return unsolved samples that leave most at the rows, or use modes that few others do."""
        swept, library = self._swept, self._library
        last = np.nan_to_num(swept.states[-library.width])
        last = last * self.stress[-library.width, portion(self._comm, len(swept.samples))]
        values, vectors = right_singular(self._comm, last.T)
        # A mode that stays within the allowed error in every sample says nothing.
        leverage = stack(self._comm, lengths((vectors / np.hypot(values, 1)).T @ last))
        (open_,) = np.nonzero(~np.isin(swept.samples, np.append(library.samples, swept.failed)))
        worst = [open_[np.argsort(-key[open_])[:count]] for key in (leverage, swept.leftover)]
        return self._comm.bcast(swept.samples[np.union1d(*worst)])

    @np.errstate(all="ignore")
    def distance(self, other: Sweep) -> float:
        """Return the root mean square of the worst gaps to another sweep of the same samples."""
        if len(np.setdiff1d(other.failed, self._swept.failed)):
            return np.inf
        gaps = np.linalg.norm(other.states - self._swept.states, axis=1)
        worst = (gaps * self.stress[:, portion(self._comm, len(other.samples))]).max(axis=0)
        return self._comm.bcast(float(np.sqrt(np.mean(stack(self._comm, worst) ** 2))))


@dataclass(frozen=True)
class Verdict:
    """What the full solves of some screened samples show.

    Attributes:
        audited: Their positions in the screening.
        ratio: The error for a score of one.
        excess: The error of all samples, over what is allowed.
    """

    audited: np.ndarray
    ratio: float
    excess: float


def excess_by(ratio: float, screening: Screening, unsolved: float, worst: float = _WORST) -> float:
    """Return the error that scores stand for, if the share `unsolved` of all samples has one."""
    scores = ratio * screening.scores
    return float(max(np.sqrt(unsolved * screening.shares @ scores**2), scores.max() / worst))


def verdict(
    audit: Audit, library: Library, screening: Screening, random: np.random.Generator
) -> Verdict:
    """Solve the worst sample and random ones in full, one for each group of ranks."""
    layout, unsolved = library.basis.layout, 1 - len(library) / len(library.setting.weights)
    ranked = layout.comm.bcast(np.argsort(-screening.scores, kind="stable"))
    others = random.permutation(np.sort(ranked[1:]))[: max(layout.across.size - 1, 1)]
    audited = np.append(ranked[0], others)
    library.add(screening.samples[audited])
    errors = audit.errors(screening.samples[audited])[0]
    ratio = float(np.linalg.norm(errors) / max(np.linalg.norm(screening.scores[audited]), 1e-300))
    # A random sample may show an error that no residual did.
    seen = 0.5 * np.sqrt(unsolved * np.sum(errors[1:] ** 2) / max(len(others), 1))
    excess = max(excess_by(ratio, screening, unsolved), seen, errors[0] / _WORST)
    return layout.comm.bcast(Verdict(audited, ratio, float(excess)))


def lacking(
    screening: Screening, found: Verdict, stalls: int, most: int, groups: int
) -> np.ndarray:
    """Return the samples that are to join the basis: whole rounds for some groups of ranks.

    Where `stalls` audits have shown less gain than the residuals promised, the worst join too.
    """
    chosen = screening.lacking(found.audited, _AIM / found.excess, most)
    count = len(chosen) + (2 ** (stalls + 1) if stalls else 0)
    worst = np.argsort(-screening.scores, kind="stable")
    chosen = np.append(chosen, worst[~np.isin(worst, np.append(chosen, found.audited))])
    return screening.samples[chosen[: min(count + -count % groups, most)]]
