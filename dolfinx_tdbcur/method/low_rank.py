"""Implicit TDB-CUR as a method of the time loop."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_tdbcur.fem.columns.solver import Findings
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method import verdicts, window, witnesses
from dolfinx_tdbcur.method.auditor import Auditor
from dolfinx_tdbcur.method.columns import Trajectories, deal, latest, results
from dolfinx_tdbcur.method.compression import Compression
from dolfinx_tdbcur.method.control import TIGHTEST, Decision, Tolerance
from dolfinx_tdbcur.method.costs import WINDOW_BYTES
from dolfinx_tdbcur.method.norm import Basis
from dolfinx_tdbcur.method.reduced import KeptWindow
from dolfinx_tdbcur.method.setting import Clock, Setting
from dolfinx_tdbcur.method.spectrum import Fixed
from dolfinx_tdbcur.method.start import initial_spectrum, trajectories
from dolfinx_tdbcur.method.steps import Complaint, Plan, Step
from dolfinx_tdbcur.method.supervision import Pace, RankLimit, Restart, Supervisor
from dolfinx_tdbcur.method.window import Window
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.results.solution import StepRecord

# The first window of a nonlinear problem and of a linear one, whose factorisations last.
_FIRST = {False: 10, True: 32}
_LONGEST = 64  # Longer windows gain little, and are what a kill or a change of data loses.
_UNEVEN = 16.0  # The ratio of steps for which one choice of rows no longer serves.
_CAUTION = 0.2  # The factor on the share of a window that is taken again, to spare a warning.
_FEWEST = 6  # Columns that a window of several steps starts with.


@dataclass(frozen=True)
class Compressed:
    """What the method carries from step to step.

    Attributes:
        history: The latest states, the newest first, with their guard modes, and each with its
            rate after it if it has one.
        witnesses: The samples that check them.
        decision: The rank control's state.
        pace: What the last window has learnt.
        direction: Where its probe of growth ended.
    """

    history: list[Factors]
    witnesses: Trajectories
    decision: Decision
    pace: Pace = field(default_factory=Pace)
    direction: np.ndarray | None = None


class LowRank:
    """The method of `solve`; see `Method`.

    Args:
        setting: The run.
        adaptive: The steps are chosen by pilots, so how far other samples swerve is of interest.
        keeping: Each step is to carry its window's equations.
    """

    def __init__(self, setting: Setting, *, adaptive: bool, keeping: bool) -> None:
        self._setting, self.weights = setting, setting.weights
        self._adaptive, self._keeping = adaptive, keeping
        self.samples: np.ndarray | None = None

    def start(
        self, initial: Sequence[InitialMatrix], t: float, data: Data
    ) -> tuple[Compressed, list[Complaint]]:
        """Compress the initial data."""
        setting, options = self._setting, self._setting.options
        fixed = Fixed(*setting.model.fixed_values(data)), Fixed.none()
        spectra = [initial_spectrum(m, setting, t, f) for m, f in zip(initial, fixed, strict=False)]
        decisions = [setting.control.decide(spectrum, None) for spectrum in spectra]
        history = [s.factors(d.kept) for s, d in zip(spectra, decisions, strict=True)]
        chosen = witnesses.draw(options.witnesses, setting.shares, options.seed)
        carried = Compressed(history, trajectories(initial, chosen, setting.model, t), decisions[0])
        return carried, [
            c for decision in decisions for c in verdicts.on_rank(setting, decision, t)
        ]

    def horizon(self, carried: Compressed, remaining: int) -> int:
        """Return the length of the next window. Without an audit to vouch for more, it is one."""
        if carried.decision.targets.audit is None:
            return 1
        model = self._setting.model
        # For each step: a few vectors for each column at work and each witness, and the states.
        each = 3 * max(8, 4 + len(carried.witnesses.samples))
        vectors = each * model.space.size // model.layout.within.size
        states = carried.decision.kept * len(self.weights) // model.layout.comm.size
        longest = min(
            carried.pace.steps or _FIRST[model.linear],
            _LONGEST,
            carried.pace.growth.longest,
            WINDOW_BYTES // (8 * self._setting.width * (vectors + states)),
        )
        return math.ceil(remaining / math.ceil(remaining / max(longest, 1)))

    def advance(self, carried: Compressed, plans: Sequence[Plan]) -> list[Step[Compressed]]:
        """Take a window of steps, and again more finely if the witnesses begin to doubt it."""
        steps = self._window(carried, plans)
        seen = (step for step in steps if step.plan.saved or step is steps[-1])
        doubt = any(complaint.kind == "tol" for step in seen for complaint in step.complaints)
        curable = not carried.pace.doubted and carried.decision.targets.audit is not None
        if not self._setting.model.layout.comm.bcast(doubt and curable):
            return steps
        plans, wasted = plans[: len(steps)], sum(step.solves for step in steps)
        del steps, seen
        careful = replace(carried, pace=replace(carried.pace, caution=_CAUTION))
        first, *rest = self._window(careful, plans)
        return [replace(first, solves=first.solves + wasted), *rest]

    def _window(self, carried: Compressed, plans: Sequence[Plan]) -> list[Step[Compressed]]:
        """Take a window of steps, or a shorter one if that proves better."""
        setting, clock, checking = self._setting, Clock(), Findings()
        pace, known, wasted = carried.pace, np.zeros(0, dtype=int), 0
        sizes = [plan.stride.size for plan in plans]
        spread = np.maximum.accumulate(sizes) / np.minimum.accumulate(sizes)
        plans = plans[: int((spread < _UNEVEN).sum())]
        while True:
            algorithm, supervisor = self._parts(carried, plans, pace, clock)
            jobs = carried.witnesses.jobs(
                max(witnesses.OF_SOLVER * supervisor.targets.solver, TIGHTEST), checking
            )
            # With many groups, a round for the witnesses alone would leave most of them idle.
            early = jobs if setting.model.layout.across.size > 2 else []
            try:
                found = window.advance(algorithm, supervisor, known, early)
                break
            except Restart as restart:
                wasted += len(restart.samples) * len(plans)
                pace, known, plans = restart.pace, restart.samples, plans[: restart.pace.steps]
            except RankLimit:
                raise verdicts.refusal(setting, plans[0].end) from None
        with clock("witnesses"):
            stages = np.concatenate([found.others, *deal(setting.model, plans, jobs[len(early) :])])
            exact = results(plans, carried.witnesses.states, stages.transpose(1, 0, 2))
        steps = self._steps(carried, supervisor, found, exact)
        complaints = (
            setting.model.summary(checking).complaints | supervisor.library.summary.complaints
        )
        more = [*(Complaint(*item) for item in complaints.items()), *steps[0].complaints]
        return [replace(steps[0], solves=steps[0].solves + wasted, complaints=more), *steps[1:]]

    def _parts(
        self, carried: Compressed, plans: Sequence[Plan], pace: Pace, clock: Clock
    ) -> tuple[window.Algorithm, Supervisor]:
        setting, targets = self._setting, carried.decision.targets
        if targets.audit is None or not isinstance(setting.control, Tolerance):
            algorithm = (
                window.PUBLISHED if setting.options.algorithm == "published" else window.UNAUDITED
            )
            return algorithm, Supervisor(setting, plans, carried.history, targets, pace, clock)
        groups = setting.model.layout.across.size
        # With the probe, the columns fill whole rounds.
        fewest = math.ceil((_FEWEST + 1) / groups) if len(plans) > 1 else 1
        count = max(math.ceil((targets.columns + 1) / groups - 0.5), fewest) * groups - 1 or 1
        targets = setting.control.window(pace.share(plans), len(plans), count)
        auditor = Auditor(setting, plans, carried.history, targets, pace, clock)
        auditor.direction = carried.direction
        return window.AUDITED, auditor

    def _steps(
        self, carried: Compressed, supervisor: Supervisor, found: Window, exact: np.ndarray
    ) -> list[Step[Compressed]]:
        """Compress the state after each step, and compare it with the witnesses' entries."""
        setting, library, clock = self._setting, supervisor.library, supervisor.clock
        plans, width, (targets, pace) = library.plans, setting.width, supervisor.learnt()
        with clock("compression"):
            compression = Compression(library, found, targets)
            bends = compression.swerves() if self._adaptive else [0.0] * len(plans)
        with clock("witnesses"):
            estimates = compression.estimates(carried.witnesses.samples, exact)
        direction, keep = supervisor.direction, setting.keep
        doubted = bool((estimates[-1].bound > (setting.options.tol or np.inf)).any())
        idle = tuple(library.idle[-width].tolist())
        pace = replace(pace, idle=idle, caution=1.0, doubted=doubted)

        def after(j: int) -> Compressed:
            own = range(width * max(j + 1 - keep, 0), width * (j + 1))
            history = latest(map(compression.factors, own), carried.history, width, keep)
            checks = carried.witnesses.after(exact[own], width, keep)
            return Compressed(history, checks, compression.decisions[width * j], pace, direction)

        rows, swept, summary, steps = found.rows, found.swept, library.summary, []
        points = np.zeros(0, dtype=int) if rows is None else rows.points
        kept = _kept(supervisor, found) if self._keeping else None
        solves = summary.stages // len(library.step_of) + len(carried.witnesses.samples)
        for j, plan in enumerate(plans):
            decision, spectrum = compression.decisions[width * j], compression.spectra[width * j]
            record = StepRecord(
                t=plan.end,
                rank=decision.shown,
                singular_values=tuple(spectrum.values[: decision.shown].tolist()),
                error_estimate=tuple(estimates[j].error.tolist()),
                columns=len(library),
                basis_size=found.basis.size if rows is None else rows.frame.size,
                rows=len(points),
                passes=supervisor.setbacks + 1,
                column_iterations=summary.iterations / summary.stages,
                row_iterations=swept.evaluations if swept else 0.0,
                row_residuals=tuple(swept.trace if swept else ()),
                seconds={part: seconds / len(plans) for part, seconds in clock.seconds.items()},
            )
            complaints = [
                *verdicts.on_rank(setting, decision, plan.end, exhausted=supervisor.exhausted),
                *verdicts.on_rescues(setting, len(swept.failed) if swept else 0, plan.end),
                *verdicts.on_cost(bool(pace.full), plan.end),
                *verdicts.on_error(
                    estimates[j], estimates[j - 1] if j else None, setting.options.tol, plan.stride
                ),
            ]
            state: Callable[[], Compressed] = functools.cache(functools.partial(after, j))
            shown: Callable[[], list[Factors]] = functools.partial(compression.shown, j)
            if plan is plans[-1]:  # The next window must not find this one still in memory.
                state, shown = _constant(last := state()), functools.partial(self.shown, last)
            steps.append(
                Step(plan, record, state, shown, solves, points, complaints, bends[j], None, kept)
            )
        return steps

    def shown(self, carried: Compressed) -> list[Factors]:
        """Return the latest state without its guard modes, and its rate."""
        state, *rate = carried.history[: self._setting.width]
        return [state.leading(carried.decision.shown), *rate]


def _constant(carried: Compressed) -> Callable[[], Compressed]:
    return lambda: carried


def _kept(supervisor: Supervisor, found: Window) -> KeptWindow:
    library, basis, rows = supervisor.library, found.basis, found.rows
    plans, least = [replace(plan, watched=False) for plan in library.plans], library.least
    if rows is None or found.swept is None:
        return KeptWindow(plans, Basis(basis.space, basis.layout, basis.sizes), least)
    equations = rows.reduced, found.swept.habits, supervisor.duals
    return KeptWindow(plans, rows.frame.whole, least, *equations)
