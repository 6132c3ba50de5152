"""Witnesses: random samples, advanced in full from the start, that measure the true error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.method.control import Decision
from dolfinx_tdbcur.method.norm import field_sizes
from dolfinx_tdbcur.method.setting import Setting
from dolfinx_tdbcur.method.spectrum import Spectrum

_DOUBT = 2.0  # How far a few witnesses may plausibly understate the error of all samples.
_NOISE_MARGIN = 100  # The audit leaves round-off some room, so it must not count as an error.
_APART = 1e-9  # Newton's method ends so alike for all witnesses that it fakes no larger spread.

OF_SOLVER = 0.3
"""The witnesses' Newton tolerance, as a share of the columns'."""


def draw(count: int, shares: np.ndarray, seed: int) -> np.ndarray:
    """Return the witnesses. Their draw is apart from all others, so it changes no other choice."""
    random = np.random.default_rng([seed, 2])
    return random.choice(len(shares), min(count, len(shares)), replace=False, p=shares)


@dataclass(frozen=True)
class Estimate:
    """The relative error of each field of a state.

    Attributes:
        error: The estimate.
        bound: What the error may be, given that the witnesses are few.
        spread: The deviation of the samples from their mean, or 0 where there is none to speak of.
    """

    error: np.ndarray
    bound: np.ndarray
    spread: np.ndarray

    def with_rate(self, rate: Estimate) -> Estimate:
        """Return the worse of a state's error and its rate's."""
        real = self.spread * (self.error >= rate.error)
        return Estimate(
            np.maximum(self.error, rate.error), np.maximum(self.bound, rate.bound), real
        )


def estimate(
    setting: Setting,
    samples: np.ndarray,
    states: np.ndarray,
    spectrum: Spectrum,
    decision: Decision,
    solver: float,
) -> Estimate:
    """Add what the witnesses see of the carried state to the known error of the shown one."""
    space, shares, count = setting.model.space, setting.shares, len(samples)
    if not count:
        unknown = np.full(space.fields, np.nan)
        return Estimate(unknown, unknown, np.zeros(space.fields))
    exact, carried = states.T, spectrum.columns(samples, decision.kept)
    stress = spectrum.measure.emphasis[:, samples] / np.sqrt(shares[samples])
    units = spectrum.measure.sizes
    parts = np.hstack([exact - carried, exact - exact.mean(axis=1, keepdims=True), exact])
    squares = space.squared_l2(parts / units[space.field, None]).reshape(space.fields, 3, count)
    # The sizes hold only the diagonal of the mass matrix; the witnesses show what that omits.
    diagonal = np.square(field_sizes(space, exact / units[space.field, None]))
    ratio = np.divide(squares[:, 2], diagonal, out=np.ones_like(diagonal), where=diagonal > 0)
    noise = _NOISE_MARGIN * spectrum.noise
    seen = np.sqrt(np.mean(squares[:, 0] / ratio * np.square(stress * units[:, None]), axis=1))
    apart = np.sqrt(squares[:, 1].sum(axis=1) / np.maximum(squares[:, 2].sum(axis=1), count))
    errors = spectrum.errors
    seen, apart = np.maximum(seen - noise, errors[:, decision.kept]), np.maximum(apart - noise, 0)
    dropped = np.sqrt(np.maximum(errors[:, decision.shown] ** 2 - errors[:, decision.kept] ** 2, 0))
    spread = np.maximum(spectrum.spreads - noise, 0)
    real = (apart > 30 * min(solver, _APART)) | (spread > max(100 * solver, 1e-6))
    spread = np.maximum(apart, np.where(spread > 1e-7, spread, 0))
    return Estimate(np.hypot(seen, dropped), np.hypot(_DOUBT * seen, dropped), real * spread)
