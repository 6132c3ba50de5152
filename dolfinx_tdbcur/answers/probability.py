"""The probability that an output passes a limit."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dolfinx_tdbcur.answers.estimate import TAIL, Estimate, binomial
from dolfinx_tdbcur.answers.event import Event, nearest
from dolfinx_tdbcur.answers.rare.sampler import BEYOND_REACH, Sampler
from dolfinx_tdbcur.answers.study import Study, components, labels, step_at

_TIGHTEST = 1e-3  # An rtol of this size already takes some ten million samples.
_FEW_HITS = 10  # With fewer, the scatter of weighted samples does not show their variance.


@dataclass(frozen=True, eq=False, repr=False)
class Probability(Estimate):
    """An estimate of a probability.

    Attributes:
        reduced_solves: The new samples that were taken through the model,
        full_solves: and the samples that were solved in full.
        notes: How it was found, and any warnings.
    """

    reduced_solves: int
    full_solves: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])


def probability(
    study: Study,
    *,
    above: ArrayLike | None,
    below: ArrayLike | None,
    at: float | Sequence[float] | None,
    rtol: float,
    component: int | tuple[int, ...],
) -> Probability:
    """See `Solution.probability`."""
    study.require_same(
        above=repr(above), below=repr(below), at=repr(at), rtol=rtol, component=component
    )
    chosen = np.asarray(components(study.name, study.shape, component))
    limits, steps = _limits(above, below, chosen.shape), _steps(study, at)
    if not (isinstance(rtol, numbers.Real) and _TIGHTEST <= float(rtol) < 1):
        raise ValueError(f"rtol is a relative error from {_TIGHTEST:g} to below 1, not {rtol!r}.")
    if study.weights.min() < 0:
        raise ValueError(
            "A probability needs weights that are probabilities, and some of these are negative. "
            "Such a rule gives only moments: solve or predict samples from Inputs.draw."
        )
    events = [
        Event.of(study.values, k, tuple((float(own[index]), sign) for own, sign in limits), steps)
        for index, k in np.ndenumerate(chosen)
    ]
    if study.solver and study.sampling:
        with study.solver() as solver:
            samplers = [Sampler(study, event, solver, rtol) for event in events]
            found = [sampler.estimate() for sampler in samplers]
        reduced = sum(sampler.reduced_solves for sampler in samplers)
        full = sum(sampler.full_solves for sampler in samplers)
        causes, doubts = [" ".join(sampler.causes) for sampler in samplers], []
        note = (
            f"From {len(study.weights):,} samples at hand, {reduced:,} more through the model, and "
            f"{full:,} full solves."
        )
    else:
        found, reduced, full = [_counted(study, event) for event in events], 0, 0
        causes = [_more(study, *pair, rtol) for pair in zip(events, found, strict=True)]
        doubts = study.doubts()
        drawn = "" if study.scramblings else ", which are assumed to be independent draws"
        note = f"Counted in the {len(study.weights):,} samples at hand{drawn}. {study.lacking}"
    names = labels(study.name, study.shape)
    for event, own, cause in zip(events, found, causes, strict=True):
        if at is None and steps[0] == 0 and event.holds_at_start(study.values):
            doubts.append(
                f"In all samples, {names[event.component]!r} is past the limit at the start. If "
                "the start is not meant to count, pass at=solution.step_times[1:]."
            )
        side = max(own.value - own.low, own.high - own.value)
        if side > rtol * own.value and own.high >= BEYOND_REACH:
            doubts.append(
                f"The probability for {names[event.component]!r}, {own}, misses rtol={rtol:g}. "
                f"{cause}".rstrip()
            )
    study.warn(doubts)
    value, low, high = (
        np.reshape(own, chosen.shape) if chosen.shape else own[0]
        for own in zip(*((own.value, own.low, own.high) for own in found), strict=True)
    )
    return Probability(value, low, high, reduced, full, (note, *doubts))


def _limits(
    above: ArrayLike | None, below: ArrayLike | None, shape: tuple[int, ...]
) -> list[tuple[np.ndarray, int]]:
    """Return each limit in a shape, with its sign."""
    limits = []
    for name, given, sign in (("above", above, 1), ("below", below, -1)):
        if given is None:
            continue
        try:
            limit = np.broadcast_to(np.asarray(given, dtype=float), shape)
        except (TypeError, ValueError):
            limit = np.array(np.nan)
        if not np.isfinite(limit).all():
            each = f", or an array of the shape {shape}" if shape else ""
            raise ValueError(f"{name} must be a finite number{each}, not {given!r}.")
        limits.append((limit, sign))
    if not limits:
        raise ValueError("Give a limit: above=, below=, or both for leaving the band between them.")
    if len(limits) == 2 and (limits[1][0] >= limits[0][0]).any():
        raise ValueError(
            f"With both limits, the event is that the output leaves the band between them, so "
            f"below={below!r} must be less than above={above!r}. For the chance of lying inside, "
            "swap them and subtract from one."
        )
    return limits


def _steps(study: Study, at: float | Sequence[float] | None) -> np.ndarray:
    """Return the numbers of the steps that count."""
    first = int(study.guessed or bool(np.isnan(study.values[0]).all()))
    steps = np.arange(len(study.times))
    if at is not None:
        listed: Any = at if np.ndim(at) and np.size(at) else [at]
        steps = np.unique([step_at(study.times, t) for t in listed])
    if steps[-1] < first:
        why = "is that of the steady problem's guess" if study.guessed else "has no value"
        raise ValueError(f"At the start, the output {study.name!r} {why}. Ask for a later time.")
    return steps[steps >= first]


def _counted(study: Study, event: Event) -> Estimate:
    """Return the share of the samples at hand that pass.

    The lower end counts those that pass by more than the model's error, and the upper end all that
    come within it, or have no value.
    """
    hits = nearest(event.margins(study.values)) > 0
    share = float(np.clip(study.weights @ hits, 0, 1))
    shift = float(study.bias(min(share, 1 - share)).reshape(-1)[event.component])
    surely = nearest(event.margins(study.values, -shift)) > 0
    perhaps = ~(nearest(event.margins(study.values, shift)) <= 0)
    return Estimate(
        share, min(_ends(study, surely)[0], share), max(_ends(study, perhaps)[1], share)
    )


def _ends(study: Study, hits: np.ndarray) -> tuple[float, float]:
    """Return the binomial interval of a weighted share, for the count that has its variance."""
    share, count = float(study.weights @ hits), study.worth
    if count != len(hits) and 0 < share < 1:
        own = share * (1 - share) / np.square(study.weights * (hits - share)).sum()
        trusted = min(hits.sum(), (~hits).sum()) >= _FEW_HITS and not study.dominated
        count = own if trusted else min(own, count)
    return binomial(share, count)


def _more(study: Study, event: Event, found: Estimate, rtol: float) -> str:
    """Say what it would take to meet the tolerance."""
    if missing := int(np.isnan(nearest(event.margins(study.values))).sum()):
        return f"{missing:,} samples have no value, and count only for the upper end. Check them."
    share = found.value or found.high
    needed = math.ceil(special.ndtri(TAIL) ** 2 * (1 - share) / (share * rtol**2))
    if found.value and 2 * needed < study.worth:
        return f"Too many samples are within the model's error of the limit. {study.lacking}"
    needed = max(needed, math.ceil(1.2 * study.worth))
    amount = f"{'about' if found.value else 'more than'} {float(f'{needed:.2g}'):,.0f}"
    return f"Counting alone would take {amount} samples. {study.lacking}"
