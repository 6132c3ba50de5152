"""Makes the rows give the very columns of their basis. Where they do not, more will not help."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.method.audit import Audit
from dolfinx_tdbcur.method.rows import KINDS, Rows
from dolfinx_tdbcur.method.supervision import Pace
from dolfinx_tdbcur.method.sweep import sweep

_IN_SAMPLE = 0.7  # Of the allowed error, what the rows may leave in those columns.
_AIM = 0.42  # The share that the basis is cut for,
_LOOSER = 2.5  # by at most this factor at once.
_CHECKED = 12  # Columns on which that is measured.
_ODD = 4  # They are extremes, so the worst one in so many stands for hardly any other sample.
_FAR = 3.0  # An error this many times the best fit's is the fault of the equations.
_COMPLETE = 0.02  # A basis that fits this well gains nothing from more of the same columns.
_NEAR = 1.5  # More rows alone may mend an error of the equations up to this.
_TIGHTER = 0.05  # The least factor on the basis's error, since unstable rows show a huge one.
_THINNER = (0.25, 0.5)  # The shares of the spare rows that may be enough,
_UNMOVED = 0.3  # if the samples of the trial move by this share of the allowed error,
_FILLED = 0.65  # or their whole error stays within this.


def checked(rows: Rows) -> np.ndarray:
    """Return the columns on which rows are measured."""
    columns = rows.frame.columns
    return np.sort(columns[np.unique(np.linspace(0, len(columns) - 1, _CHECKED).astype(int))])


def equations(rows: Rows, pace: Pace) -> Rows:
    """Return rows with the equations and the tolerance of a pace."""
    return replace(rows.of_kind(pace.kind) if pace.kind else rows, slack=min(10 * pace.cut, 1.0))


def mended(rows: Rows, audit: Audit, pace: Pace) -> tuple[bool, Pace]:
    """Tell whether the columns come out well, and return the pace for the next basis.

    Args:
        rows: As they were chosen.
        audit: That of a sweep with `equations(rows, pace)`.
        pace: The pace.
    """
    samples, comm = checked(rows), rows.frame.basis.layout.comm

    def measured(other: Rows | None = None) -> np.ndarray:
        errors = audit.errors(samples, sweep(other, samples) if other else None)
        errors = np.sort(errors)[:, : len(samples) - len(samples) // _ODD]
        with np.errstate(over="ignore"):
            return comm.bcast(np.sqrt(np.mean(errors**2, axis=1)))

    error, best = measured()
    if error <= _IN_SAMPLE:
        looser = pace.cut * float(np.clip(_AIM / max(error, 1e-9), 1, _LOOSER))
        return True, replace(pace, cut=min(looser, Pace().cut))
    if error > _FAR * best and rows.fit is not None:
        others = [replace(pace, kind=kind) for kind in KINDS if kind != equations(rows, pace).kind]
        tried = [(measured(equations(rows, other))[0], other) for other in others]
        error, pace = min([(error, pace), *tried], key=lambda trial: trial[0])
    if error <= _IN_SAMPLE:
        return False, pace
    basis = rows.frame.basis
    stuck = best < _COMPLETE and basis.size >= rows.frame.library.basis.size
    if stuck and not pace.split and basis.space.fields > 1:
        return False, replace(pace, split=True, kind="galerkin", cut=Pace().cut, spare=Pace().spare)
    if error > _FAR * best:
        pace = replace(pace, spare=pace.spare + 0.5)
        if error < _NEAR:
            return False, pace
    return False, replace(pace, cut=pace.cut * max(float(_AIM / error), _TIGHTER))


def thinned(rows: Rows, samples: np.ndarray, audit: Audit, excess: float) -> Rows:
    """Return fewer rows, if they give the samples of a trial, with its error, nearly as well."""
    room = max(_FILLED**2 - excess**2, _UNMOVED**2) ** 0.5
    for share in _THINNER:
        fewer = rows.first(rows.frame.size + int(share * (len(rows.points) - rows.frame.size)))
        if audit.distance(sweep(fewer, samples)) <= room:
            return fewer
    return rows
