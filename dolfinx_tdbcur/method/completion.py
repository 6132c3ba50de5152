"""What follows a window's greedy loop: its outliers, its steps, and what the next one inherits."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method.assessment import with_outputs_of
from dolfinx_tdbcur.method.control import window_length
from dolfinx_tdbcur.method.control.state import ControllerState
from dolfinx_tdbcur.method.error import messages
from dolfinx_tdbcur.method.error.amplification import unspent_after
from dolfinx_tdbcur.method.error.budget import POD
from dolfinx_tdbcur.method.error.estimate import DUALS
from dolfinx_tdbcur.method.error.outputs import OutputLog
from dolfinx_tdbcur.method.error.rank import Ranks, Targets
from dolfinx_tdbcur.method.error.truncation import Truncation
from dolfinx_tdbcur.method.error.validation import Validation
from dolfinx_tdbcur.method.full import fallback
from dolfinx_tdbcur.method.full.columns import Trajectories, latest
from dolfinx_tdbcur.method.full.fallback import Advanced
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.greedy import calibrations
from dolfinx_tdbcur.method.records import (
    Accept,
    Forecast,
    FullOrder,
    Record,
    Solves,
)
from dolfinx_tdbcur.method.reduced.model import KeptWindow
from dolfinx_tdbcur.method.reduced.stability import REPRODUCED, adjusted
from dolfinx_tdbcur.method.steps import Complaint, Step
from dolfinx_tdbcur.method.window import Window
from dolfinx_tdbcur.results.solution import StepRecord

_FEWER = 0.4  # The share of its columns that the next window does without, if this had no error.


@dataclass(frozen=True)
class Compressed:
    """What the method carries from step to step.

    Attributes:
        history: The latest states, the newest first, with their guard modes, and each with its
            rate after it if it has one.
        validation: The samples that check them.
        ranks: How the latest was truncated.
        log: What is known of the outputs.
        control: What the last window has learnt.
        direction: That in which errors grow.
    """

    history: list[Factors]
    validation: Trajectories
    ranks: Ranks
    log: OutputLog
    control: ControllerState
    direction: np.ndarray | None = None

    def shown(self, width: int) -> list[Factors]:
        """Return the latest state without its guard modes, and its rate if `width` is two."""
        state, *rate = self.history[:width]
        return [state.leading(self.ranks.shown), *rate]


@dataclass(frozen=True)
class Taken:
    """A window before its truncation.

    Attributes:
        carried: The state at its start, with all that it has learnt.
        estimated: The errors of its fields and its outputs; see `Assessor.estimated`.
        allowed: The error that it was allowed, if that is controlled.
        wasted: The full solves of one sample over one step in the attempts before it.
    """

    snapshots: Snapshots
    advanced: Advanced
    carried: Compressed
    estimated: tuple[np.ndarray, np.ndarray] | None = None
    allowed: float | None = None
    passes: int = 1
    exhausted: bool = False
    wasted: int = 0


def completed(
    window: Window,
    outcome: Accept | FullOrder,
    records: list[Record],
    carried: Compressed,
    *,
    cut: bool,
) -> Taken | None:
    """Solve in full what an outcome asks for, and learn for the next window. None if too long."""
    setting, snapshots, assessor = window.setting, window.snapshots, window.assessor
    forecast = next(record for record in reversed(records) if isinstance(record, Forecast))
    control, estimated, columns = window.control, None, carried.ranks.targets.columns
    loss = window.budget.truncation(window.allowed())
    if isinstance(outcome, Accept):
        unserved = np.union1d(outcome.outliers, assessor.solved.failed)
        if not fallback.solve_in_full(snapshots, unserved, loss):
            return None
        with window.clock("compression"):
            advanced = fallback.completed(snapshots, assessor.model, assessor.solved, unserved)
        advanced = replace(advanced, model=replace(assessor.model, duals=assessor.duals))
        *_, found = (r.reproduction for r in records if isinstance(r, Solves) and r.reproduction)
        *errors, ratio = assessor.estimated(unserved, min(found.error, 1.0))
        estimated = errors[0], errors[1]
        for_outputs = min(control.for_outputs / ratio, 1.0)
        reduction = adjusted(found) if found.error <= REPRODUCED else carried.control.reduction
        control = replace(control, full=0, for_outputs=for_outputs, reduction=reduction)
    else:
        if not fallback.solve_in_full(snapshots, np.arange(setting.count), loss):
            return None
        advanced = fallback.full_order(snapshots)
        # Counts that made a model too costly would never be measured again.
        full = (control.full + 1) * (forecast.columns + 2 < setting.count)
        fresh = {"reduction": carried.control.reduction, "counts": ControllerState().counts}
        control = replace(control, full=full, **fresh)  # type: ignore[arg-type]
    # The next window starts with the columns that this one needed; with fewer, if that was easy.
    for last in calibrations(records)[-1:]:
        fewer = _FEWER * (1 - min(last.estimate.excess, 1)) ** 2
        columns = last.columns - max(setting.model.layout.across.size, 2)
        columns -= max(1, int(fewer * columns)) * (window.passes == 1)
    steps = window_length.following(
        len(window.plans), forecast, in_full=bool(control.full), cut=cut
    )
    control, columns = setting.comm.bcast((replace(control, steps=steps), columns))
    # What amplifies the error of the POD amplifies that of the truncation too.
    targets = Targets(columns, snapshots.tol, window.allowed() * control.reduction.cut / POD)
    learnt = replace(carried, control=control, ranks=replace(carried.ranks, targets=targets))
    exhausted = isinstance(outcome, Accept) and outcome.exhausted
    return Taken(snapshots, advanced, learnt, estimated, window.allowed(), window.passes, exhausted)


def _account(taken: Taken, caused: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Return the errors that windows have left after each step, and the budget that is unspent.

    The validation samples miss errors that lie in a few samples, so those count until they fade.
    """
    control, plans = taken.carried.control, taken.snapshots.plans
    if taken.allowed is None:  # Nothing is known of how errors fade.
        return 0 * caused, [0.0] * len(plans)
    fading = np.exp(min(control.amplification.rate, 0) * np.arange(1, len(plans) + 1))
    inherited = np.maximum(caused, np.outer(fading, control.inherited))
    return inherited, unspent_after(control.unspent, plans, caused.max(axis=1) / taken.allowed)


def steps_of(
    taken: Taken, checks: Validation, *, adaptive: bool, keeping: bool
) -> list[Step[Compressed]]:
    """Truncate the state after each step, and compare it with the validation samples.

    Args:
        taken: The window.
        checks: Its validation samples.
        adaptive: The steps are chosen, so how far samples swerve is of interest.
        keeping: Each step is to carry its window's model.
    """
    setting, snapshots, carried = taken.snapshots.setting, taken.snapshots, taken.carried
    plans, clock, width, keep = snapshots.plans, snapshots.clock, setting.width, setting.keep
    model, solved, summary = taken.advanced.model, taken.advanced.solved, snapshots.summary
    of_fields, of_outputs = taken.estimated or (0 * snapshots.least, np.zeros(len(plans)))
    with clock("witnesses"):
        checks.solve(plans, snapshots.tol)
    with clock("compression"):
        truncation = Truncation(snapshots, taken.advanced, carried.ranks.targets)
        logs = truncation.logs(with_outputs_of(snapshots, carried.log), checks, of_outputs)
        bends = truncation.swerves() if adaptive else [0.0] * len(plans)
    with clock("witnesses"):
        errors = truncation.errors(checks, of_fields)
    inherited, unspent = _account(taken, truncation.caused(of_fields))
    doubted = (errors[-1].bound > (setting.options.tol or np.inf)).any()
    floors = tuple(snapshots.floors[-width].tolist())
    exhausted = taken.exhausted or snapshots.threshold == np.inf
    capped = exhausted or any(ranks.capped for ranks in (carried.ranks, *truncation.ranks))
    control = replace(carried.control, floors=floors, caution=1.0, doubted=bool(doubted))
    control = replace(control, capped=capped or control.capped)
    control = replace(control, inherited=tuple(inherited[-1].tolist()))
    saved = np.repeat([plan.saved for plan in plans], width)
    stored = int(saved @ [ranks.shown for ranks in truncation.ranks])
    stored += (model.size + DUALS) * keeping if model else 0
    foreseen = stored * plans[-1].stride.remaining / len(plans)
    control = replace(control, stored=control.stored + stored)
    foreseen += control.stored + setting.vectors(taken.advanced.basis.size, 1, setting.stages)

    def after(j: int) -> Compressed:
        own = range(width * max(j + 1 - keep, 0), width * (j + 1))
        return replace(
            carried,
            history=latest(map(truncation.factors, own), carried.history, width, keep),
            validation=carried.validation.after(checks.entries[own], width, keep),
            ranks=truncation.ranks[width * j],
            log=logs[j],
            control=replace(control, unspent=unspent[j]),
        )

    kept = None
    if keeping:
        unwatched = [replace(plan, watched=False) for plan in plans]
        own = replace(model, plans=unwatched, reuse=solved.reuse) if model and solved else None
        kept = KeptWindow(unwatched, taken.advanced.basis.sizes, snapshots.least, own)
    found = setting.model.summary(checks.findings).complaints | summary.complaints
    once = [Complaint(*item) for item in found.items()]
    once += messages.on_work(
        setting, len(solved.failed) if solved else 0, bool(control.full), plans[0].end
    )
    once += messages.on_memory(setting, foreseen, plans[-1].end) * bool(plans[-1].stride.remaining)
    points = model.points if model else np.zeros(0, dtype=int)
    solves = summary.stages // len(snapshots.step_of) + snapshots.in_blocks
    wasted = taken.wasted + checks.solves - len(checks.samples) * len(plans)
    steps, shown_fields = [], setting.model.space.shown
    for j, plan in enumerate(plans):
        ranks, spectrum = truncation.ranks[width * j], truncation.spectra[width * j]
        record = StepRecord(
            t=plan.end,
            rank=ranks.shown,
            singular_values=tuple(spectrum.values[: ranks.shown].tolist()),
            error_estimate=tuple(np.maximum(errors[j].error, inherited[j, shown_fields]).tolist()),
            columns=len(snapshots),
            basis_size=model.size if model else taken.advanced.basis.size,
            rows=len(points),
            passes=taken.passes,
            column_iterations=summary.iterations / summary.stages,
            row_iterations=solved.counts[0] if solved else 0.0,
            row_residuals=tuple(solved.trace if solved else ()),
            seconds={part: seconds / len(plans) for part, seconds in clock.seconds.items()},
        )
        advisor = messages.Advisor(setting, control.rerun, capped=control.capped)
        complaints = [*once, *messages.on_rank(setting, ranks, plan.end, exhausted=exhausted)]
        if plan.saved or plan.watched:
            complaints += advisor.on_state(errors[j], errors[j - 1] if j else None, plan.stride)
        if not plan.stride.remaining:  # Only now is the scale of each output known.
            complaints += advisor.on_outputs(logs[j])
        state: Callable[[], Compressed] = functools.cache(functools.partial(after, j))
        shown: Callable[[], list[Factors]] = functools.partial(truncation.shown, j)
        if plan is plans[-1]:  # The next window must not find this one still in memory.
            last = state()
            state, shown = _constant(last), functools.partial(last.shown, width)
        step = Step(
            plan=plan,
            record=record,
            carried=state,
            shown=shown,
            solves=solves + len(checks.samples) + wasted,
            points=points,
            outputs=taken.advanced.outputs[j],
            output_errors=setting.outputs.worst(logs[j].errors / logs[j].scales),
            complaints=complaints,
            swerve=bends[j],
            window=kept,
        )
        steps.append(step)
        wasted = 0
    return steps


def _constant(carried: Compressed) -> Callable[[], Compressed]:
    return lambda: carried
