"""The event that one value of an output passes a limit, and each sample's margin to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_ROUND_OFF = 1e-13  # Of an output's size. A value that is no further past the limit is on it.
_LEAST_SCALE = 1e-3  # Of the largest deviation. A smaller one would magnify the model's error.


@dataclass(frozen=True, eq=False)
class Event:
    """That a value is above one limit or below another, at any of some steps.

    A sample's margin is `max_t (q_t - limit) / sigma_t`, with the other sign for a lower limit. It
    is positive where the event occurs. Dividing by the deviation `sigma_t` over the samples leads
    a search to the steps at which the event is likeliest.

    Attributes:
        component: The value's flat number in the output.
        limits: Each limit, with 1 if it is an upper one and -1 if a lower one.
        steps: The numbers of the steps.
        scales: sigma at each of them.
        still: Those of them at which all samples agree, as at the start, if others do not.
        noise: The value's round-off.
    """

    component: int
    limits: tuple[tuple[float, int], ...]
    steps: np.ndarray
    scales: np.ndarray
    still: np.ndarray
    noise: float

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        component: int,
        limits: tuple[tuple[float, int], ...],
        steps: np.ndarray,
    ) -> Event:
        """Return the event, scaled by the output's values at hand, (steps + 1, s, ...)."""
        own = np.ma.masked_invalid(_chosen(values, component, steps))
        deviations = own.std(axis=1).filled(0)
        noise = _ROUND_OFF * float(np.ma.abs(own).mean(axis=1).filled(0).max())
        still = deviations <= noise
        if still.all():
            return cls(component, limits, steps, np.ones(len(steps)), ~still, noise)
        scales = np.maximum(deviations, _LEAST_SCALE * deviations.max())
        return cls(component, limits, steps, scales, still, noise)

    def holds_at_start(self, values: np.ndarray) -> bool:
        """Tell whether all samples pass a limit at the start."""
        start = _chosen(values, self.component, np.zeros(1, dtype=int))
        return any((sign * (start - limit) > self.noise).all() for limit, sign in self.limits)

    def margins(self, values: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """Return the margins to each limit, (limits, s), of values that are `shift` nearer to it.

        A sample that has no value at some step, and does not pass at another, has NaN.
        """
        own, found = _chosen(values, self.component, self.steps), []
        known = np.isfinite(own)
        # Where all samples agree, as on given initial data, the model has no error to speak of.
        shifts = np.where(self.still & (self.steps == 0), 0, shift)[:, None] - self.noise
        for limit, sign in self.limits:
            margins = (sign * (own - limit) + shifts) / self.scales[:, None]
            ignored = ~known | (self.still[:, None] & (margins <= 0))
            largest = np.where(ignored, -np.inf, margins).max(axis=0)
            found.append(np.where(known.all(axis=0) | (largest > 0), largest, np.nan))
        return np.array(found)


def nearest(margins: np.ndarray) -> np.ndarray:
    """Return each sample's largest margin, given those to each limit."""
    largest = np.fmax.reduce(margins, axis=0)
    return np.where(largest > 0, largest, margins.max(axis=0))


def _chosen(values: np.ndarray, component: int, steps: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:2], -1)[steps, :, component]
