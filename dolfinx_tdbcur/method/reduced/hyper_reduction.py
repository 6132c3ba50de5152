"""Hyper-reduction: the choice of a few rows of the residual, and of the equations made of them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.rows.equations import Quadrature
from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.factors import orthonormalise, roughly_singular
from dolfinx_tdbcur.method.control.memory import SMALL
from dolfinx_tdbcur.method.error.budget import TIGHTEST
from dolfinx_tdbcur.method.error.norms import ABSENT, lengths
from dolfinx_tdbcur.method.reduced.model import ReducedModel
from dolfinx_tdbcur.method.reduced.newton import DIFFERENCE
from dolfinx_tdbcur.method.reduced.projection import Projection
from dolfinx_tdbcur.method.reduced.residuals import SampledResiduals, empirical_quadrature, image_of

TESTS = ("galerkin", "petrov-galerkin", "least-squares")
"""The equations: U^T r = 0; U^T A^-1 r = 0, with one sample's Jacobian A; or the least |P^T r|."""

# Rows to choose from, for each that is chosen. More would be neighbours, and add little.
_NOMINATED = (8, 25)
_RIDGES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)  # To try. A row's own noise, over its length.


@dataclass(frozen=True)
class Fit:
    """Sampled residuals R, for the equations T P^T r = 0.

    Attributes:
        taken: P^T R.
        projected: Gives W^T R, for the test functions W of one of `TESTS`.
        reduced: Which columns of R are residuals of reduced solutions.
    """

    taken: np.ndarray
    projected: Callable[[str], np.ndarray]
    reduced: np.ndarray

    def combinations(self, tests: str, count: int | None) -> np.ndarray:
        """Return the T that minimises |T P^T R - W^T R|^2 + ridge^2 |T|^2, for the first rows.

        The ridge is that with the least leave-one-out error in the reduced solutions.
        """
        taken, exact = self.taken[:count], self.projected(tests)
        size, scale = len(exact), lengths(taken.T) + ABSENT
        left, values, right = np.linalg.svd(taken / scale[:, None], full_matrices=False)
        real = values > selection.DEPENDENT * values[0]
        left, values, right = left[:, real], values[real], right[real]
        errors = np.linalg.lstsq(exact[:, :size], exact, None)[0]
        along, tested = errors @ right.T, right[:, self.reduced]

        def left_out(ridge: float) -> float:
            kept = values**2 / (values**2 + ridge**2)
            miss = errors[:, self.reduced] - along * kept @ tested
            return float(np.linalg.norm(miss / np.maximum(1 - kept @ tested**2, DIFFERENCE)))

        ridge = min((0.0, *_RIDGES), key=left_out)
        return exact @ right.T * (values / (values**2 + ridge**2)) @ left.T / scale


@dataclass(frozen=True)
class Rows:
    """Chosen rows, in the order of their worth.

    Attributes:
        projection: The basis.
        points: The paper's p, as global DOFs.
        gains: The factor on each row.
        reference: The reduced Jacobian of one sample at the last stage, (p, m).
        fit: Sampled residuals at the rows.
    """

    projection: Projection
    points: np.ndarray
    gains: np.ndarray
    reference: np.ndarray
    fit: Fit | None = None

    @functools.cached_property
    def quadrature(self) -> Quadrature:
        """Weights on a few cells for each real unknown's integral over all. Collective."""
        own = self.projection
        return [empirical_quadrature(own, k) for k in range(len(own.setting.model.sums))]

    def model(self, tests: str, *, count: int | None = None, slack: float = 1.0) -> ReducedModel:
        """Return the model of the first rows. Collective.

        Args:
            tests: One of `TESTS`. Without a fit, it is least squares.
            count: The number of rows; by default all.
            slack: The factor on the columns' tolerance, for Newton's method at the rows.
        """
        own, setting, combinations = self.projection, self.projection.setting, None
        if self.fit and tests != "least-squares":
            combinations = setting.comm.bcast(self.fit.combinations(tests, count))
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
            quadrature=self.quadrature,
            tol=slack * own.snapshots.tol,
            facts=own.facts,
            predictor=own.predictor,
        )


def _at(
    own: Projection, points: np.ndarray, image: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some points, and the gains and the image there, given the labels of its rows."""
    comm, basis = own.setting.comm, own.basis
    gains = own.snapshots.jacobian().gains[basis.rows]
    gains = selection.take_rows(comm, gains, basis.labels, points)
    return points, gains, selection.take_rows(comm, image, labels, points)


def by_deim(own: Projection, extra: int, *, on_image: bool) -> Rows:
    """Choose by interpolation, and add `extra` rows by GappyPOD+E.

    The paper takes DEIM's points of U. The equations are rows of A U, which a stiff A makes unlike
    U, so QDEIM's points of that *image* do better.
    """
    comm, labels, image = own.setting.comm, own.basis.labels, image_of(own)
    span = orthonormalise(comm, image) if on_image else own.basis.weighted()
    points = (selection.qdeim if on_image else selection.deim)(comm, span, labels)
    points = points if len(points) else np.zeros(1, dtype=int)
    extra += max(own.size - len(points), 0)
    points = selection.oversample(comm, span, labels, points, extra)
    return Rows(own, *_at(own, points, image, labels))


def for_projection(own: Projection, extra: int, tests: str) -> Rows:
    """Choose by QDEIM on A U, and add the rows that best give the projections of residuals.

    With sampled residuals R and test functions W, the equations are T P^T r = 0, where T minimises
    |T P^T R - W^T R|: gappy POD (Everson and Sirovich, J. Opt. Soc. Am. A 12, 1995) of the
    residual. It need only be rough: where r vanishes, so does any combination of its rows.

    Args:
        own: The basis.
        extra: The number of rows beyond its size.
        tests: The equations that will be asked for first.
    """
    comm, image, count = own.setting.comm, image_of(own), own.size + extra
    values, vectors = roughly_singular(comm, image)
    if len(values) < max(own.size, 1) or not values[-1] > TIGHTEST * values[0]:
        return by_deim(own, extra, on_image=True)
    change = vectors / values
    block, layout = own.basis.space.block, own.basis.layout
    # Each holds about 2 `count` residuals, and all together should take no more than `SMALL` / 2.
    each = int(np.clip(SMALL // (32 * count**2), *_NOMINATED))
    drawn = layout.join(selection.nominate(comm, image, change, each * count // block))
    nominated = drawn.reshape(-1, block).any(axis=1).repeat(block)[own.basis.rows]
    residuals = SampledResiduals(own, change, count)
    residuals.prepare({usual_tests(own), tests} - {"least-squares"}, image)
    image = image[nominated]
    sampled = residuals.take(nominated, image)

    # The errors that the residuals cause, by the one Jacobian, in the norm of the state.
    exact, labels = residuals.projected(usual_tests(own)), own.basis.labels[nominated]
    errors = change @ np.linalg.lstsq(exact[:, : own.size], exact, None)[0]
    points = selection.qdeim(comm, sampled[:, : own.size], labels)
    points = selection.for_goal(comm, sampled, labels, points, errors, count, block)
    taken = selection.take_rows(comm, sampled, labels, points)
    fit = Fit(taken, residuals.projected, residuals.reduced)
    return Rows(own, *_at(own, points, image, labels), fit=fit)


def usual_tests(own: Projection) -> str:
    """Return the equations to start with. Galerkin's see no pressure, nor the order of solves."""
    plain = not (own.snapshots.summary.constraints or own.setting.model.sequential)
    return "galerkin" if plain else "petrov-galerkin"
