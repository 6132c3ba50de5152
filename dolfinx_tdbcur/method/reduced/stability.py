"""Stabilisation: a model must reproduce the snapshots of its basis, or more will not help."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.method.error.budget import AIM, HELD, POD
from dolfinx_tdbcur.method.error.estimate import DOUBT
from dolfinx_tdbcur.method.error.norms import OUTLIER, rms

REPRODUCED = 0.7
"""Of the allowed error, what a model may leave in its own snapshots."""

_CHECKED = 12  # Snapshots on which that is measured.
_FINEST = 1e-3  # The least `cut`. A model that amplifies errors more than that is of no use.
_SPARE = 2.0  # The most `spare` for the sake of new samples. More rows gained nothing.
_MAGNIFIED = 50.0  # Sound rows magnify the basis's error up to twentyfold, on a 3D solid.
_NEARLY = 10.0  # The error of a basis that a few more columns would mend.
_AT_ONCE = (0.05, 2.5)  # The factor on the POD's error. Unstable equations show a huge error.


@dataclass(frozen=True)
class Reduction:
    """How a model is built from snapshots.

    Attributes:
        cut: The error that the POD may leave in them, as a share of the window's.
        spare: Rows beyond the size of the basis, for each of its vectors.
        tests: The equations that do best, if that is known; see `TESTS`.
        split: The basis has vectors of its own for each field.
        refit: The rows are fitted to the residuals of the model before, too.
    """

    cut: float = POD
    spare: float = 1.0
    tests: str = ""
    split: bool = False
    refit: bool = True

    @property
    def slack(self) -> float:
        """The factor on the solvers' errors. A model that needs a fine POD amplifies those too."""
        return min(10 * self.cut, 1.0)


@dataclass(frozen=True)
class Reproduction:
    """The errors of a model in its own snapshots, over what is allowed.

    Attributes:
        reduction: How it was built.
        fields: The error of the fields: by its own equations first, and then by any others.
        best: That of their projection on the basis.
        outputs: That of the outputs.
        splittable: The basis holds all of the snapshots, and there are several fields.
        compressed: The basis is a POD of many reduced solutions, which columns hardly change.
        refitted: Its rows were fitted to residuals of the model before.
    """

    reduction: Reduction
    fields: dict[str, float]
    best: float
    outputs: float
    splittable: bool
    compressed: bool = False
    refitted: bool = False

    @property
    def error(self) -> float:
        """The error of the fields."""
        return next(iter(self.fields.values()))


@dataclass(frozen=True)
class Causes:
    """The errors in some samples that the basis has not seen, over what is allowed.

    Attributes:
        error: That of the model.
        best: That of their projection on its basis.
    """

    error: float
    best: float

    @property
    def by_rows(self) -> bool:
        """Whether the basis would nearly do, and the rows make far more of its error."""
        return self.best < min(self.error / _MAGNIFIED, _NEARLY)


def checked(columns: np.ndarray) -> np.ndarray:
    """Return the snapshots on which a model is measured."""
    return np.sort(columns[np.unique(np.linspace(0, len(columns) - 1, _CHECKED).astype(int))])


def usual(errors: np.ndarray) -> float:
    """Return the root mean square of their worst errors (., ., k), without the worst quarter.

    The snapshots are extremes, so those stand for hardly any other sample.
    """
    worst = np.sort(errors.max(axis=(0, 1), initial=0))
    return float(rms(worst[: len(worst) - len(worst) // 4]))


def is_unstable(error: float, best: float) -> bool:
    """Tell whether an error is too large, and the fault of the equations and not of the basis."""
    return error > max(REPRODUCED, OUTLIER * best)


def adjusted(found: Reproduction) -> Reduction:
    """Return the reduction for the next model.

    The remedies in order: other test functions; vectors for each field; a finer POD with more rows.
    """
    old = found.reduction
    tests = min(found.fields, key=found.fields.__getitem__)
    error = found.fields[tests]
    factor = float(np.clip(AIM / max(error, 1e-9), *_AT_ONCE))
    if found.error <= REPRODUCED:
        spare = max(old.spare - 0.25 * (factor > 1), 1)
        return replace(old, cut=min(old.cut * max(factor, 1), POD), spare=spare)
    new = replace(old, tests=tests)
    if error <= REPRODUCED:
        return new
    if found.splittable and found.best < HELD and not old.split:
        return Reduction(tests="galerkin", split=True)
    if is_unstable(error, found.best):
        new = replace(new, spare=old.spare + 0.5)
    return replace(new, cut=max(old.cut * factor, _FINEST))


def remedy(new: Causes, own: Reproduction, *, typical: bool) -> Reduction | None:
    """Return how to build a better model, if columns are not all that it wants.

    Where a form has a kink, as at a plastic front, each sample leaves its residual in a few cells
    of its own. Rows that are fitted to those of some samples then mislead for the others.

    Args:
        new: The errors in new samples.
        own: Those in its snapshots.
        typical: The new samples stand for many, so they may call for a larger model.
    """
    larger = _larger(new, own) if typical else None
    if new.by_rows and own.refitted and not own.compressed:
        return replace(larger or own.reduction, refit=False)
    return larger


def _larger(new: Causes, own: Reproduction) -> Reduction | None:
    """Return a finer POD or more rows, if the largest part of the error is not for want of columns.

    With ever more columns, new samples would fare as the model's `own` snapshots do. So what the
    projection leaves in those is the POD's cut, and the rest is missing. Any equations magnify
    both; the rows are at fault if they do so far more in new samples. A basis is compressed only
    once the columns have proved to be enough, so then it is the cut.
    """
    old = own.reduction
    if (own.compressed or DOUBT * own.best**2 > new.best**2) and old.cut > _FINEST:
        return replace(old, cut=max(old.cut / DOUBT, _FINEST))
    magnified = own.error / own.best if own.best > HELD else 1.0
    if new.error > OUTLIER * magnified * new.best and new.best < OUTLIER and old.spare < _SPARE:
        return replace(old, spare=old.spare + 0.5)
    return None
