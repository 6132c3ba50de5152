"""The choice of rows, and of the equations that are made of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.fem.model import Linearisation
from dolfinx_tdbcur.fem.rows.equations import ChosenRows
from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.factors import orthonormalise, project, right_singular
from dolfinx_tdbcur.lowrank.layout import portion, stack, total
from dolfinx_tdbcur.method.frame import Frame
from dolfinx_tdbcur.method.norm import lengths
from dolfinx_tdbcur.method.reduced import Reduced

KINDS = ("galerkin", "adjoint", "squares")
"""The equations: the residual tested with the basis, or with the test functions that give one
sample its best fit; or least squares."""

_STAGES = 6  # Of a window, at which residuals are sampled.
_SNAPSHOTS = 0.75  # Triples of sampled residuals for each row, so that the fit is well determined.
_NUDGE = 1e-6  # The relative step of a finite difference.
_REFERENCE = 3.0  # The weight of one sample's Jacobian in the fit, which it must meet well.
_SYMMETRIC = 1e-6  # Far above round-off, and far below any coupling that matters.


@dataclass(frozen=True)
class Rows:
    """The equations at a few DOFs.

    Attributes:
        frame: The basis.
        points: The paper's p, as global DOFs.
        gains: The factor on each row.
        reference: The reduced Jacobian of one sample at the last stage, (p, m).
        tests: (m, p), combinations of the rows that must vanish; or None, for least squares.
        fit: Sampled residuals at the rows, and their projections for each kind of equations.
        kind: The one that gave `tests`.
        slack: The factor on the columns' tolerance, for Newton's method at the rows.
    """

    frame: Frame
    points: np.ndarray
    gains: np.ndarray
    reference: np.ndarray
    tests: np.ndarray | None = None
    fit: tuple[np.ndarray, Callable[[str], np.ndarray]] | None = None
    kind: str = "squares"
    slack: float = 1.0

    @functools.cached_property
    def reduced(self) -> Reduced:
        """All that advancing a sample needs. Collective."""
        frame, library = self.frame, self.frame.library
        tol = self.slack * library.tol
        equations = (self.points, self.gains, self.reference, self.tests, tol)
        return Reduced(frame.plans, frame.vectors, frame.size, *equations, *frame.guidance)

    @functools.cached_property
    def equations(self) -> ChosenRows:
        """Their residuals and Jacobians. Collective."""
        return self.reduced.equations(self.frame.library.setting.model)

    def of_kind(self, kind: str) -> Rows:
        """Return the rows with one of `KINDS`, if they have a fit. Collective."""
        if self.fit is None or kind == "squares":
            return replace(self, tests=None, kind="squares")
        taken, exact = self.fit[0], self.fit[1](kind)
        tests = np.linalg.lstsq(taken.T, exact.T, rcond=selection.DEPENDENT)[0].T
        return replace(self, tests=self.frame.basis.layout.comm.bcast(tests), kind=kind)

    def first(self, count: int) -> Rows:
        """Return the first rows alone. They come in the order of their worth."""
        points, gains, reference = (a[:count] for a in (self.points, self.gains, self.reference))
        fit = self.fit and (self.fit[0][:count], self.fit[1])
        return Rows(self.frame, points, gains, reference, None, fit, slack=self.slack).of_kind(
            self.kind
        )


def linearise(frame: Frame) -> Linearisation:
    """Return the Jacobian of an ordinary column at the last stage."""
    k, library = frame.library.middle(), frame.library
    for number, stage, course in frame.replay():
        if number == len(frame.stages) - 1:
            past = course.past(stage)[..., k]
    past = past @ frame.vectors[:, : past.shape[1]].T
    state = frame.vectors[:, : frame.size] @ frame.stages[-1, :, k]
    return library.setting.model.linearise(
        frame.plans[-1].data[-1], frame.columns[k], past, state, frame.basis.weights
    )


def _image(frame: Frame, jacobian: Linearisation) -> np.ndarray:
    rows = frame.basis.rows
    return jacobian.multiply(frame.vectors[:, : frame.size])[rows] * jacobian.gains[rows, None]


def _at(
    frame: Frame,
    points: np.ndarray,
    jacobian: Linearisation,
    image: np.ndarray,
) -> Rows:
    basis = frame.basis
    both = np.column_stack([jacobian.gains[basis.rows], image])
    taken = selection.take_rows(basis.layout.comm, both, basis.labels, points)
    return Rows(frame, points, taken[:, 0].copy(), taken[:, 1:].copy())


def _oversampled(frame: Frame, span: np.ndarray, points: np.ndarray, extra: int) -> np.ndarray:
    points = points if len(points) else np.zeros(1, dtype=int)
    extra += max(frame.size - len(points), 0)
    return selection.oversample(frame.basis.layout.comm, span, frame.basis.labels, points, extra)


def on_basis(frame: Frame, extra: int) -> Rows:
    """Choose by DEIM and GappyPOD+E on the basis, as the paper does."""
    basis, jacobian = frame.basis, linearise(frame)
    points = selection.deim(basis.layout.comm, basis.part, basis.labels)
    return _at(
        frame, _oversampled(frame, basis.part, points, extra), jacobian, _image(frame, jacobian)
    )


def on_image(frame: Frame, extra: int) -> Rows:
    """Choose on A U_delta, whose rows the equations are. A stiff A makes it unlike U_delta."""
    comm, jacobian = frame.basis.layout.comm, linearise(frame)
    span = orthonormalise(comm, image := _image(frame, jacobian))
    points = selection.qdeim(comm, span, frame.basis.labels)
    return _at(frame, _oversampled(frame, span, points, extra), jacobian, image)


def galerkin(frame: Frame, extra: int) -> Rows:
    """Choose by QDEIM on A U_delta, and add the rows that best give the projections of residuals.

    The fit need only be rough: where the whole residual vanishes, so does any combination of rows.
    """
    basis, comm, jacobian = frame.basis, frame.basis.layout.comm, linearise(frame)
    image = _image(frame, jacobian)
    values, vectors = right_singular(comm, image)
    if len(values) < max(frame.size, 1) or not values[-1] > 1e-13 * values[0]:
        return on_image(frame, extra)
    change, count = vectors / values, frame.size + extra
    sampled = _residuals(frame, jacobian.gains, change, math.ceil(_SNAPSHOTS * count))
    sampled = np.hstack([_REFERENCE * image @ change, sampled])

    @functools.cache
    def projections(kind: str) -> np.ndarray:
        tests = _test_functions(frame, jacobian, image) if kind == "galerkin" else _adjoints(frame)
        return project(comm, tests, sampled)

    kind = _usual_kind(frame)
    # The errors that the residuals cause, by the one Jacobian, in the norm of the state.
    errors = (
        change @ np.linalg.lstsq(projections(kind)[:, : frame.size], projections(kind), None)[0]
    )
    points = selection.qdeim(comm, sampled[:, : frame.size], basis.labels)
    points = selection.for_goal(comm, sampled, basis.labels, points, errors, count)
    taken = selection.take_rows(comm, sampled, basis.labels, points)
    return replace(_at(frame, points, jacobian, image), fit=(taken, projections)).of_kind(kind)


def _usual_kind(frame: Frame) -> str:
    """Return the equations to start with. Galerkin's do not see a pressure."""
    return "adjoint" if frame.library.summary.constraints else "galerkin"


def _adjoints(frame: Frame) -> np.ndarray:
    """Return the test functions of the scaled rows that measure the error along the basis."""
    basis, jacobian = frame.basis, linearise(frame)
    found = jacobian.duals((frame.vectors[:, : frame.size] * basis.weights[:, None] ** 2).T)
    return np.divide(found, jacobian.gains, out=0 * found, where=jacobian.gains > 0).T[basis.rows]


def _test_functions(frame: Frame, jacobian: Linearisation, image: np.ndarray) -> np.ndarray:
    """Return the basis as test functions of the scaled rows, each field weighted by its energy.

    So neither the unit of an equation nor its sign matters. Dirichlet rows act as a penalty. The
    fields of a symmetric operator, such as elasticity's, share a weight: that keeps it stable.
    """
    basis, space = frame.basis, frame.basis.space
    field, free = space.field[basis.rows], jacobian.free[basis.rows]
    tests = frame.vectors[basis.rows, : frame.size] * jacobian.sums[basis.rows, None]
    pairs = ((tests, image), (basis.part, basis.part))
    sums = [np.bincount(field, np.einsum("ij,ij->i", *pair) * free, space.fields) for pair in pairs]
    energy, square = total(basis.layout.comm, np.array(sums))
    # A constraint has no energy. The basis meets it already.
    real = (energy != 0) & ~jacobian.constraints
    weights = np.divide(square, energy, out=np.zeros(space.fields), where=real)
    plain = project(basis.layout.comm, tests * free[:, None], image)
    symmetric = np.linalg.norm(plain - plain.T) < _SYMMETRIC * np.linalg.norm(plain)
    if basis.layout.comm.bcast(symmetric and abs(np.sign(weights).sum()) == space.fields):
        weights[:] = square.sum() / energy.sum()
    return tests * np.where(free, weights[field], np.abs(weights[field]))[:, None]


def _residuals(frame: Frame, gains: np.ndarray, change: np.ndarray, count: int) -> np.ndarray:
    """Return residuals of the columns, and their responses to the state and to z, at length one."""
    layout, model = frame.basis.layout, frame.library.setting.model
    chosen = np.unique(np.linspace(0, len(frame.stages) - 1, _STAGES).round().astype(int)).tolist()
    data = [stage for plan in frame.plans for stage in plan.data]
    rows = model.all_rows(frame.vectors, frame.size, [data[number] for number in chosen])
    random, found = np.random.default_rng(frame.size), [np.zeros((0, model.space.owned))]
    each = math.ceil(count / len(chosen))
    for number, stage, course in frame.replay():
        if number not in chosen:
            continue
        mine = portion(layout.across, each)
        which = np.resize(random.permutation(len(frame.columns)), each)[mine]
        nudges = (change @ random.standard_normal((2, frame.size, each)))[:, :, mine]
        past, state = course.past(stage)[..., which], frame.stages[number][:, which]
        nudges *= (
            _NUDGE
            * np.maximum(lengths(state), frame.units.min())
            / np.linalg.norm(nudges, axis=1, keepdims=True)
        )
        moved = past.copy()
        for slot, past_nudge in enumerate(moved):
            # A rate's z is in other units.
            speed = 1 / frame.plans[0].stride.size if model.slots[slot] == "v" else 1
            past_nudge[: frame.size] += speed * np.roll(nudges[1], slot, axis=1)
        for start in range(0, len(which), rows.block):
            block = slice(start, start + rows.block)
            at = functools.partial(rows.residual, chosen.index(number), frame.columns[which[block]])
            with np.errstate(all="ignore"):
                base = at(past[..., block], state[:, block]).copy()
                found += [base.T, (at(past[..., block], (state + nudges[0])[:, block]) - base).T]
                if len(past):
                    found.append((at(moved[..., block], state[:, block]) - base).T)
    own = frame.basis.rows
    scaled = stack(layout.across, np.vstack(found)).T[own]
    with np.errstate(all="ignore"):
        scaled *= gains[own, None]
    scaled[~np.isfinite(scaled)] = 0
    sizes = np.sqrt(total(layout.comm, lengths(scaled) ** 2))
    scaled /= np.where(sizes > 0, sizes, 1)
    return scaled
