"""The greedy loop: build a reduced model, estimate its error, and enrich it with the worst samples.

This is the POD-greedy method of Haasdonk and Ohlberger (ESAIM: M2AN 42, 2008). Measuring is
collective, and deciding is a pure function of what was measured.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise, takewhile

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.method.control import costs, window_length
from dolfinx_tdbcur.method.error.budget import AIM, STALE, WORST
from dolfinx_tdbcur.method.error.candidates import CANDIDATES
from dolfinx_tdbcur.method.error.estimate import DOUBT
from dolfinx_tdbcur.method.records import (
    Accept,
    Action,
    Assessment,
    Calibrate,
    Check,
    Compress,
    Enrich,
    Forecast,
    FullOrder,
    Limits,
    Outcome,
    Record,
    Refuse,
    Restart,
    Solve,
    Solves,
    Stabilise,
    Tighten,
)  # fmt: skip
from dolfinx_tdbcur.method.reduced import stability
from dolfinx_tdbcur.method.reduced.stability import REPRODUCED

_TRIES = 5  # To make a model reproduce its snapshots, before the window is halved.
_CLEAR = 0.75  # Of what would warn, the error to aim at once the validation samples do.
# A costly solve of all stands up to this: after a good training subset, or a sharp calibration.
_SETTLED = 1.3
_WASTED = 0.25  # Of random columns, the share that the worst samples would have made needless.

SHARP = 32
"""Random full solves that give the effectivity to about 10%, so that less margin is needed."""


def greedy(
    first: Record, measure: Callable[[Action], Record], limits: Limits, comm: MPI.Comm
) -> tuple[Outcome, list[Record]]:
    """Act and measure until the records allow an outcome. All ranks follow the first one."""
    records = [first]
    while not isinstance(action := comm.bcast(decide(records, limits)), Outcome):
        records.append(measure(action))
    return action, records


def decide(records: Sequence[Record], limits: Limits) -> Action | Outcome:
    """Return what to do after the last of the records."""
    match last := records[-1]:
        case Forecast():
            return _on_forecast(last, records, limits)
        case Solves():
            return _on_solves(last, records, limits)
        case Assessment():
            return _on_assessment(last, records, limits)


def calibrations(records: Sequence[Record]) -> list[Assessment]:
    """Return the assessments that were calibrated on their own solve."""
    return [r for r in records if isinstance(r, Assessment) and r.calibrated == "now"]


def _verdicts(records: Sequence[Record]) -> list[Assessment]:
    """Return the last assessment of each model that has been replaced."""
    ends = (record for record, after in pairwise(records) if isinstance(after, Forecast))
    return [record for record in ends if isinstance(record, Assessment)]


def _on_forecast(last: Forecast, records: Sequence[Record], limits: Limits) -> Action | Outcome:
    """Solve the model, unless another window or full solves are better."""
    if last.stale > STALE:
        return Restart(limits.steps)
    if last.columns + 2 >= limits.population:  # A calibration would solve the rest.
        return FullOrder()
    if (steps := window_length.cheaper(limits.steps, last)) < limits.steps:
        return Restart(steps)
    sunk = 0.0
    for record in records[:-1]:
        if isinstance(record, Forecast):
            forecast = record
            sunk += record.choice
        elif isinstance(record, Solves):
            sunk += forecast.whole if record.whole else forecast.training
    errors = [np.inf, *(end.estimate.excess for end in _verdicts(records))][-2:]
    expected = errors[-1] * (errors[-1] / errors[0] if errors[-1] < errors[0] < np.inf else 1)
    full = (limits.population - last.columns) * last.column
    if not costs.pays(last.choice + last.whole, sunk, full, limits.full, expected, limits.windows):
        return FullOrder()
    return Solve(whole=not last.training)


def _on_solves(last: Solves, records: Sequence[Record], limits: Limits) -> Action | Outcome:
    """Check a solve, if the model reproduces its snapshots and serves nearly all samples."""
    if found := last.reproduction:
        earlier = (r.reproduction for r in reversed(records) if isinstance(r, Solves))
        failures = len(list(takewhile(lambda x: x.error > REPRODUCED, filter(None, earlier))))
        # A window's first model is seldom its last, and the next may well mend this too.
        if failures and len(records) == 2 and found.error < 1:
            failures = 0
        if 0 < failures <= _TRIES:
            return Stabilise(stability.adjusted(found))
        if failures and limits.steps > 1:
            return Restart(window_length.halved(limits.steps))
        if found.outputs > REPRODUCED and not (failures or last.tightest):
            # The fields' error must shrink by as much, and it may be well below its share.
            return Tighten(for_outputs=min(max(found.error, 0.1 * AIM), AIM) / found.outputs)
    # A few failures are better solved in full than by another solve of all.
    models = sum(isinstance(record, Assessment) for record in records)
    tries = sum(isinstance(record, Solves) and len(record.failed) > 0 for record in records)
    if len(last.failed) > CANDIDATES * last.whole and models + tries <= 2:
        return Enrich(last.failed[: max(4, last.columns)])
    return Check()


def _on_assessment(last: Assessment, records: Sequence[Record], limits: Limits) -> Action | Outcome:
    """Accept a model whose error is within what is allowed, or else enrich it."""
    estimate = last.estimate
    if last.calibrated == "never":  # An earlier model's effectivity can tell that this is poor.
        poor = last.cheap and calibrations(records) and estimate.mean() > DOUBT
        return _enrich(last, records, limits) if poor else Calibrate()
    if last.doubted and estimate.excess <= 1:
        return Tighten(caution=max(_CLEAR / last.doubted, 1 / DOUBT))
    bad = estimate.errors > WORST
    if not last.whole:
        # The worst of ever new samples would never be good, so a few may be left to full solves.
        served = estimate.mean() <= 1 and estimate.counts[bad].sum() <= last.affordable
        if served and last.compressible:
            return Compress(room=float(np.sqrt(max(1 - estimate.mean() ** 2, AIM**2))))
        return Solve(whole=True) if served else _mend(last, records, limits)
    outliers = estimate.outliers(1.0 if last.calibrated == "now" else _SETTLED)
    # Candidates come in the order of their rank, so a round with none that is bad ends the search.
    searching = (bad & (estimate.round == last.round)).any()
    if not limits.columns:
        if last.unchecked and (searching or outliers is None):
            return Check()
        fewer = estimate.outliers(_SETTLED)
        if outliers is None or fewer is None:
            return Accept(estimate.samples[bad])
        if last.calibrated == "sharply":
            return Accept(fewer)
        return Calibrate() if len(outliers) - len(fewer) > SHARP else Accept(outliers)
    if last.unchecked and searching and bad.sum() <= last.affordable:
        return Check()
    if outliers is not None and len(outliers) <= last.affordable:
        return Accept(outliers)
    return _mend(last, records, limits) if last.calibrated == "now" else Calibrate()


def _mend(last: Assessment, records: Sequence[Record], limits: Limits) -> Action | Outcome:
    """Mend the largest part of the error: the POD's cut, the rows, or the want of columns."""
    own = [r.reproduction for r in records if isinstance(r, Solves) and r.reproduction]
    causes, mean = last.causes, last.estimate.mean()
    typical = bool(causes and mean <= causes.error <= WORST * mean)  # Else rare samples have it.
    reduction = stability.remedy(causes, own[-1], typical=typical) if causes else None
    if reduction and causes and causes.best < 1:
        return Stabilise(reduction)
    action = _enrich(last, records, limits)
    return replace(action, reduction=reduction) if isinstance(action, Enrich) else action


def _enrich(last: Assessment, records: Sequence[Record], limits: Limits) -> Action | Outcome:
    """Add columns, up to twice as many, unless they have run out or are bound to."""
    pairs = list(pairwise(calibrations(records)))
    room = limits.columns - last.columns
    # Once may be chance: a new sample with a rare event also sets the error back.
    hopeless = len(pairs) > 1 and all(_runs_out(*pair, limits) for pair in pairs[-2:])
    if (room <= 0 or hopeless) and limits.steps > 1:
        return Restart(window_length.within_rank(limits.steps, hopeless=hopeless))
    # Only an error of the basis shows that the rank is too high.
    causes = [found.causes for found in calibrations(records) if found.causes]
    by_rows = bool(causes) and causes[-1].by_rows
    if room <= 0 and by_rows:
        return FullOrder()
    if (room <= 0 or hopeless) and limits.strict and not by_rows:
        return Refuse()
    if room <= 0:
        return Accept(last.estimate.samples[:0], exhausted=True) if last.whole else Solve(True)
    # Where the error has fallen less than the residuals promised, more of the worst join.
    stalls = sum(DOUBT * new.estimate.excess > old.estimate.excess > 1 for old, new in pairs)
    more = 2 ** (stalls + 1) if stalls else 0
    more = min(more, max(4, int(last.columns * np.log(DOUBT * last.estimate.excess) / 3)))
    most = min(max(4, last.columns - int(last.estimate.solved.sum())), room)
    # Too many columns are no loss while they cost less than the pass that too few would.
    least = int(min(last.per_pass, sum(_needed(old, last) for old in _verdicts(records)[-1:])))
    samples = last.estimate.enrichment(more, least, most, limits.groups)
    if not (last.dear and np.median(last.estimate.errors) > WORST):
        return Enrich(samples)
    # While most samples are bad, random ones serve too, and take no pass to find.
    return Enrich(samples, int(min(last.per_pass / _WASTED, (room - len(samples)) / 2)))


def _needed(old: Assessment, new: Assessment) -> float:
    """Return the further columns that would do, if the error keeps falling by the same factor."""
    before, now = old.estimate.excess, new.estimate.excess
    if not before > now > 1:
        return 0.0
    return float((new.columns - old.columns) * np.log(now) / np.log(before / now))


def _runs_out(old: Assessment, new: Assessment, limits: Limits) -> bool:
    """Tell whether the columns will run out, even if the error keeps falling as it did."""
    before, now = old.estimate.excess, new.estimate.excess
    if old.columns < limits.patience or limits.population <= limits.columns or now < 10:
        return False
    return before <= now or new.columns + _needed(old, new) > _SETTLED * limits.columns
