"""Hyper-reduction: the choice of a few rows of the residual, and of the equations made of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.model import Linearisation
from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.factors import orthonormalise, project, right_singular
from dolfinx_tdbcur.lowrank.layout import portion, stack, total
from dolfinx_tdbcur.method.error.budget import TIGHTEST
from dolfinx_tdbcur.method.error.norms import lengths
from dolfinx_tdbcur.method.reduced.model import ReducedModel
from dolfinx_tdbcur.method.reduced.newton import DIFFERENCE
from dolfinx_tdbcur.method.reduced.projection import Projection

TESTS = ("galerkin", "petrov-galerkin", "least-squares")
"""The equations: U^T r = 0; U^T A^-1 r = 0, with one sample's Jacobian A; or the least |P^T r|."""

_STAGES = 6  # Of a window, at which residuals are sampled.
_SAMPLED = 0.75  # Triples of sampled residuals for each row, so that the fit is well determined.
_REFERENCE = 3.0  # The weight of one sample's Jacobian in the fit, which it must meet well.


@dataclass(frozen=True)
class Rows:
    """Chosen rows, in the order of their worth.

    Attributes:
        projection: The basis.
        points: The paper's p, as global DOFs.
        gains: The factor on each row.
        reference: The reduced Jacobian of one sample at the last stage, (p, m).
        fit: Sampled residuals at the rows, and their exact projections for each of `TESTS`.
    """

    projection: Projection
    points: np.ndarray
    gains: np.ndarray
    reference: np.ndarray
    fit: tuple[np.ndarray, Callable[[str], np.ndarray]] | None = None

    def model(self, tests: str, *, count: int | None = None, slack: float = 1.0) -> ReducedModel:
        """Return the model of the first rows. Collective.

        Args:
            tests: One of `TESTS`. Without a fit, it is least squares.
            count: The number of rows; by default all.
            slack: The factor on the columns' tolerance, for Newton's method at the rows.
        """
        own, setting, combinations = self.projection, self.projection.setting, None
        if self.fit and tests != "least-squares":
            taken, exact = self.fit[0][:count], self.fit[1](tests)
            fitted = np.linalg.lstsq(taken.T, exact.T, rcond=selection.DEPENDENT)[0]
            combinations = setting.comm.bcast(fitted.T)
        return ReducedModel(
            pde=setting.model,
            outputs=setting.outputs,
            plans=own.plans,
            frame=own.frame,
            vectors=own.vectors,
            size=own.size,
            points=self.points[:count],
            gains=self.gains[:count],
            reference=self.reference[:count],
            tests=combinations,
            tol=slack * own.snapshots.tol,
            facts=own.facts,
            predictor=own.predictor,
        )


def _image(own: Projection, jacobian: Linearisation) -> np.ndarray:
    """Return this rank's rows of D A U."""
    rows = own.basis.rows
    return jacobian.multiply(own.vectors[:, : own.size])[rows] * jacobian.gains[rows, None]


def _at(
    own: Projection, points: np.ndarray, jacobian: Linearisation, image: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    both = np.column_stack([jacobian.gains[own.basis.rows], image])
    taken = selection.take_rows(own.setting.comm, both, own.basis.labels, points)
    return points, taken[:, 0].copy(), taken[:, 1:].copy()


def by_deim(own: Projection, extra: int, *, on_image: bool) -> Rows:
    """Choose by interpolation, and add `extra` rows by GappyPOD+E.

    The paper takes DEIM's points of U. The equations are rows of A U, which a stiff A makes unlike
    U, so QDEIM's points of that *image* do better.
    """
    comm, labels, jacobian = own.setting.comm, own.basis.labels, own.snapshots.jacobian()
    image = _image(own, jacobian)
    span = orthonormalise(comm, image) if on_image else own.basis.part
    points = (selection.qdeim if on_image else selection.deim)(comm, span, labels)
    points = points if len(points) else np.zeros(1, dtype=int)
    extra += max(own.size - len(points), 0)
    points = selection.oversample(comm, span, labels, points, extra)
    return Rows(own, *_at(own, points, jacobian, image))


def usual_tests(own: Projection) -> str:
    """Return the equations to start with. Galerkin's do not see a pressure."""
    return "petrov-galerkin" if own.snapshots.summary.constraints else "galerkin"


def for_projection(own: Projection, extra: int) -> Rows:
    """Choose by QDEIM on A U, and add the rows that best give the projections of residuals.

    With sampled residuals R and test functions W, the equations are T P^T r = 0, where T minimises
    |T P^T R - W^T R|: gappy POD (Everson and Sirovich, J. Opt. Soc. Am. A 12, 1995) of the
    residual. It need only be rough: where r vanishes, so does any combination of its rows.
    """
    comm, labels, jacobian = own.setting.comm, own.basis.labels, own.snapshots.jacobian()
    image = _image(own, jacobian)
    values, vectors = right_singular(comm, image)
    if len(values) < max(own.size, 1) or not values[-1] > TIGHTEST * values[0]:
        return by_deim(own, extra, on_image=True)
    change, count = vectors / values, own.size + extra
    sampled = _residuals(own, jacobian.gains, change, math.ceil(_SAMPLED * count))
    sampled = np.hstack([_REFERENCE * image @ change, sampled])

    @functools.cache
    def projections(tests: str) -> np.ndarray:
        functions = _galerkin(own, jacobian, image) if tests == "galerkin" else _adjoints(own)
        return project(comm, functions, sampled)

    # The errors that the residuals cause, by the one Jacobian, in the norm of the state.
    exact = projections(usual_tests(own))
    errors = change @ np.linalg.lstsq(exact[:, : own.size], exact, None)[0]
    points = selection.qdeim(comm, sampled[:, : own.size], labels)
    points = selection.for_goal(comm, sampled, labels, points, errors, count)
    taken = selection.take_rows(comm, sampled, labels, points)
    return Rows(own, *_at(own, points, jacobian, image), fit=(taken, projections))


def _adjoints(own: Projection) -> np.ndarray:
    """Return the test functions of the scaled rows that measure the error along the basis."""
    basis, jacobian = own.basis, own.snapshots.jacobian()
    found = jacobian.duals((own.vectors[:, : own.size] * basis.weights[:, None] ** 2).T)
    return np.divide(found, jacobian.gains, out=0 * found, where=jacobian.gains > 0).T[basis.rows]


def _galerkin(own: Projection, jacobian: Linearisation, image: np.ndarray) -> np.ndarray:
    """Return the basis as test functions of the scaled rows, each field weighted by its energy.

    So neither the unit of an equation nor its sign matters. Dirichlet rows act as a penalty. The
    fields of a symmetric operator, such as elasticity's, share a weight: that keeps it stable.
    """
    basis, space, comm = own.basis, own.basis.space, own.setting.comm
    field, free = space.field[basis.rows], jacobian.free[basis.rows]
    tests = own.vectors[basis.rows, : own.size] * jacobian.sums[basis.rows, None]
    pairs = ((tests, image), (basis.part, basis.part))
    sums = [np.bincount(field, np.einsum("ij,ij->i", *pair) * free, space.fields) for pair in pairs]
    energy, square = total(comm, np.array(sums))
    # A constraint has no energy. The basis meets it already.
    real = (energy != 0) & ~jacobian.constraints
    weights = np.divide(square, energy, out=np.zeros(space.fields), where=real)
    plain = project(comm, tests * free[:, None], image)
    symmetric = np.linalg.norm(plain - plain.T) < DIFFERENCE * np.linalg.norm(plain)
    if comm.bcast(symmetric and abs(np.sign(weights).sum()) == space.fields):
        weights[:] = square.sum() / energy.sum()
    return tests * np.where(free, weights[field], np.abs(weights[field]))[:, None]


@np.errstate(all="ignore")
def _residuals(own: Projection, gains: np.ndarray, change: np.ndarray, count: int) -> np.ndarray:
    """Return residuals of the columns, and their responses to the state and to z, at length one."""
    layout, model = own.basis.layout, own.setting.model
    chosen = np.unique(np.linspace(0, len(own.stages) - 1, _STAGES).round().astype(int)).tolist()
    data = [stage for plan in own.plans for stage in plan.data]
    rows = model.all_rows(own.vectors, own.size, [data[number] for number in chosen])
    random = np.random.default_rng(own.size)
    found = [np.zeros((0, model.space.owned))]
    each = math.ceil(count / len(chosen))
    mine = portion(layout.across, each)
    for number, stage, way in own.replay():
        if number not in chosen:
            continue
        which = np.resize(random.permutation(len(own.columns)), each)
        samples = own.columns[which]
        # The equations must fit the Jacobians of all samples, so some take others' parameters.
        samples[1::2] = random.integers(own.setting.count, size=each // 2)
        which, samples = which[mine], samples[mine]
        past, state = way.past(stage)[..., which], own.stages[number][:, which]
        nudges = (change @ random.standard_normal((2, own.size, each)))[:, :, mine]
        nudges /= np.linalg.norm(nudges, axis=1, keepdims=True)
        nudges *= DIFFERENCE * np.maximum(lengths(state), own.units.min())
        moved = past.copy()
        for slot, known in enumerate(moved):
            # A rate's z is in other units.
            speed = 1 / own.plans[0].stride.size if model.slots[slot] == "v" else 1
            known[: own.size] += speed * np.roll(nudges[1], slot, axis=1)
        for start in range(0, len(which), rows.block):
            block = slice(start, start + rows.block)
            at = functools.partial(rows.residual, chosen.index(number), samples[block])
            base = at(past[..., block], state[:, block]).copy()
            found += [base.T, (at(past[..., block], (state + nudges[0])[:, block]) - base).T]
            if len(past):
                found.append((at(moved[..., block], state[:, block]) - base).T)
    scaled = stack(layout.across, np.vstack(found)).T[own.basis.rows]
    scaled *= gains[own.basis.rows, None]
    scaled[~np.isfinite(scaled)] = 0
    sizes = np.sqrt(total(layout.comm, lengths(scaled) ** 2))
    scaled /= np.where(sizes > 0, sizes, 1)
    return scaled
