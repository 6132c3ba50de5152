"""The density from which rare events are drawn: a mixture of Gaussians in the underlying normals.

Fitting it to weighted samples of an event by maximum likelihood is the step of the cross-entropy
method. An event may have several separate causes, so the number of Gaussians is chosen too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from dolfinx_tdbcur.answers.estimate import effective_count

_MOST_CLUSTERS = 8
_TO_COMPARE = 12  # With fewer effective points, half of them cannot tell one density from another.
_CLUSTERED = 0.25  # The least share of the clusters, which fit better on all points than on half.
_ITERATIONS = 20  # Of expectation-maximisation. A rough fit costs some samples, and no accuracy.
_PENALTY = 1.5  # On the log-likelihood, for each parameter. Akaike's 1 lets noise make clusters.
_REACH = 4.5  # The distance from the origin of an event of about 1e-6, which `wide` must reach.
_WIDEST = 3.0  # A deviation beyond this sends most samples where nothing matters.
_STRETCH = 2.0  # On a fitted variance below one, so that the density covers the event's edges.
_NARROWEST = 1e-12  # The least variance, where samples coincide.


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A normal density with the deviation `scales` along some orthonormal `axes` (d, k).

    In all other directions its deviation is `rest`.
    """

    mean: np.ndarray
    axes: np.ndarray
    scales: np.ndarray
    rest: float = 1.0

    @classmethod
    def round(cls, mean: np.ndarray, deviation: float = 1.0) -> Gaussian:
        """Return one that is the same in all directions."""
        return cls(mean, np.zeros((len(mean), 0)), np.zeros(0), deviation)

    def placed(self, normals: np.ndarray) -> np.ndarray:
        """Return its samples, given standard normal ones."""
        along = (normals @ self.axes) * (self.scales - self.rest)
        return self.mean + self.rest * normals + along @ self.axes.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of its density, but for the term in 2 pi."""
        offsets = points - self.mean
        along = offsets @ self.axes
        squares = np.square(offsets - along @ self.axes.T).sum(axis=1) / self.rest**2
        squares += np.square(along / self.scales).sum(axis=1)
        volume = np.log(self.scales).sum() + (len(self.mean) - len(self.scales)) * np.log(self.rest)
        return -squares / 2 - volume


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussians, and their shares, which sum to one."""

    parts: tuple[Gaussian, ...]
    shares: np.ndarray

    @classmethod
    def standard(cls, dimension: int) -> Mixture:
        """Return the density of the underlying normals themselves."""
        return cls((Gaussian.round(np.zeros(dimension)),), np.ones(1))

    @classmethod
    def wide(cls, dimension: int) -> Mixture:
        """Return a density that reaches rare events in all directions, if those are few."""
        deviation = min(np.sqrt(1 + _REACH**2 / dimension), _WIDEST)
        return cls((Gaussian.round(np.zeros(dimension), deviation),), np.ones(1))

    @classmethod
    def on_axes(cls, dimension: int) -> Mixture:
        """Return a density that reaches the rare events which one input causes alone."""
        means = _REACH * np.vstack([np.eye(dimension), -np.eye(dimension)])
        return cls(tuple(map(Gaussian.round, means)), np.full(len(means), 1 / len(means)))

    @classmethod
    def blend(cls, mixtures: Sequence[Mixture], amounts: Sequence[float]) -> Mixture:
        """Return the mixture of mixtures, in proportion to some amounts."""
        shares = np.concatenate([a * own.shares for own, a in zip(mixtures, amounts, strict=True)])
        merged: dict[Gaussian, float] = {}
        for part, share in zip((p for own in mixtures for p in own.parts), shares, strict=True):
            merged[part] = merged.get(part, 0.0) + share / shares.sum()
        return cls(tuple(merged), np.array(list(merged.values())))

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Return independent samples, (count, d)."""
        points = random.standard_normal((count, len(self.parts[0].mean)))
        owners = random.choice(len(self.parts), count, p=self.shares)
        for k, part in enumerate(self.parts):
            points[owners == k] = part.placed(points[owners == k])
        return points

    def ratios(self, points: np.ndarray) -> np.ndarray:
        """Return the likelihood ratios: the standard normal density over this one."""
        return np.exp(-self.log_gains(points))

    def log_gains(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of this density over the standard normal one."""
        total, half = np.full(len(points), -np.inf), np.square(points).sum(axis=1) / 2
        for part, share in zip(self.parts, self.shares, strict=True):
            if part.rest == 1 and not len(part.scales):  # Most parts are so, and cost less.
                own = points @ part.mean - part.mean @ part.mean / 2
            else:
                own = part.log_density(points) + half
            total = np.logaddexp(total, own + np.log(share))
        return total


def fit(
    points: np.ndarray, weights: np.ndarray, on_axes: Mixture, random: np.random.Generator
) -> Mixture:
    """Return a density for an event, given some of its points (k, d) and their likelihood ratios.

    Clusters suit an event with a few causes; one swollen Gaussian suits one that lies all around
    the origin; and `on_axes` one that any of many inputs can cause. Fitted to half of the points,
    they get the shares that explain the other half best.
    """
    # One large ratio must not hide all other points: truncated importance sampling.
    weights = np.minimum(weights / weights.mean(), np.sqrt(len(weights)))
    clusters = _by_clusters(points, weights, random)
    if effective_count(weights) < _TO_COMPARE:
        return clusters
    known, held = np.array_split(random.permutation(len(points)), 2)
    half = points[known], weights[known]
    kinds = _by_clusters(*half, random), _swollen(*half), on_axes
    logs, shares = np.array([kind.log_gains(points[held]) for kind in kinds]), np.ones(len(kinds))
    for _ in range(_ITERATIONS):
        members = special.softmax(logs + np.log(shares)[:, None], axis=0)
        shares = np.maximum(members @ weights[held] / weights[held].sum(), 1e-12)
    shares[0] = max(shares[0], _CLUSTERED)
    return Mixture.blend([clusters, _swollen(points, weights), on_axes], list(shares))


def _swollen(points: np.ndarray, weights: np.ndarray) -> Mixture:
    """Return the Gaussian about the origin that has the points' mean square distance."""
    deviation = max(np.sqrt(np.average(np.square(points).mean(axis=1), weights=weights)), 1.0)
    return Mixture((Gaussian.round(np.zeros(points.shape[1]), deviation),), np.ones(1))


def _by_clusters(points: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> Mixture:
    """Return Gaussians on the clusters of some points.

    Each gets one of deviation one, which bounds the ratios however few the points are; and one of
    the cluster's own shape, where the points tell that from noise.
    """
    weights = weights / weights.sum()
    worth, dimension = effective_count(weights), points.shape[1]
    tries = [
        _clustered(points, weights, count, random)
        for count in range(1, int(np.clip(worth // 4, 1, _MOST_CLUSTERS)) + 1)
    ]
    members, _ = max(tries, key=lambda t: worth * t[1] - _PENALTY * len(t[0]) * (dimension + 1))
    clusters = [_gaussians(points, own) for own in members]
    # A minor cause is sampled beyond its share, since that share is known least well.
    return Mixture.blend(clusters, list(members.sum(axis=1) + 0.5 / len(members)))


def _clustered(
    points: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return the points' weights in so many Gaussians of deviation one, and the likelihood."""
    means = points[[random.choice(len(points), p=weights)]]
    for _ in range(count - 1):  # The start of k-means++.
        chances = weights * _squared_distances(means, points).min(axis=0) + 1e-300
        means = np.vstack([means, points[random.choice(len(points), p=chances / chances.sum())]])
    shares = np.full(count, 1 / count)
    for _ in range(_ITERATIONS):
        logs = np.log(shares)[:, None] - _squared_distances(means, points) / 2
        totals = np.logaddexp.reduce(logs, axis=0)
        members = np.exp(logs - totals) * weights
        members = members[members.sum(axis=1) > 1e-12]
        shares = members.sum(axis=1)
        means = members @ points / shares[:, None]
    return members, float(weights @ totals)


def _squared_distances(means: np.ndarray, points: np.ndarray) -> np.ndarray:
    squares = np.square(means).sum(axis=1)[:, None] + np.square(points).sum(axis=1)
    return np.maximum(squares - 2 * means @ points.T, 0)


def _gaussians(points: np.ndarray, weights: np.ndarray) -> Mixture:
    """Return the density for one cluster."""
    worth, weights = effective_count(weights), weights / weights.sum()
    mean, dimension = weights @ points, points.shape[1]
    scaled = (points - mean) * np.sqrt(weights)[:, None]
    _, deviations, axes = np.linalg.svd(scaled, full_matrices=False)
    # Noise alone spreads the deviations over 1 +- sqrt(d / n), by Marchenko and Pastur's law.
    noise = (np.sqrt(dimension) + 2) / np.sqrt(worth)
    narrow = deviations * np.sqrt(_STRETCH) < 1 - noise
    chosen = narrow | (deviations > 1 + noise)
    variances = np.square(deviations) * np.where(narrow, _STRETCH / max(1 - noise, 0.5) ** 2, 1)
    shaped = Gaussian(mean, axes[chosen].T, np.sqrt(np.maximum(variances[chosen], _NARROWEST)))
    # Most inputs have no part in the event. Their noise in the mean would multiply the variance.
    plain = Gaussian.round(mean * (1 - 1 / np.maximum(worth * np.square(mean), 1)))
    return (
        Mixture((plain, shaped), np.full(2, 0.5)) if chosen.any() else Mixture((plain,), np.ones(1))
    )
