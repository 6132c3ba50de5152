"""A window under `tol`: it carries out the greedy loop's actions, and measures what they give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method.assessment import Assessor
from dolfinx_tdbcur.method.control import window_length
from dolfinx_tdbcur.method.control.forecast import TRAINING, WindowCosts
from dolfinx_tdbcur.method.control.state import ControllerState
from dolfinx_tdbcur.method.enrichment import Enricher
from dolfinx_tdbcur.method.error import candidates, messages
from dolfinx_tdbcur.method.error.amplification import Perturbed
from dolfinx_tdbcur.method.error.budget import HELD, POD, STALE, Budget
from dolfinx_tdbcur.method.error.candidates import CANDIDATES
from dolfinx_tdbcur.method.error.norms import lengths
from dolfinx_tdbcur.method.error.outputs import OutputLog
from dolfinx_tdbcur.method.error.validation import Validation
from dolfinx_tdbcur.method.full.columns import per_round
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.records import (
    Action,
    Assessment,
    Calibrate,
    Check,
    Compress,
    Enrich,
    Forecast,
    Limits,
    Record,
    Solve,
    Solves,
    Stabilise,
    Tighten,
)  # fmt: skip
from dolfinx_tdbcur.method.reduced import stability
from dolfinx_tdbcur.method.reduced.newton import ENOUGH
from dolfinx_tdbcur.method.reducer import Reducer
from dolfinx_tdbcur.method.setting import Clock, Setting
from dolfinx_tdbcur.method.steps import Plan


class Window:
    """The snapshots of some steps, and the latest reduced model of them.

    Args:
        setting: The run.
        budget: Its errors.
        plans: The steps.
        history: The earlier states, the latest first.
        control: What earlier windows have learnt.
        log: What is known of the outputs.
        validation: The validation samples.
        clock: Takes the time of the parts.

    Attributes:
        assessor: Holds the latest model's solve, and measures its error.
        passes: One more than the times that a model was enriched.
    """

    def __init__(
        self,
        setting: Setting,
        budget: Budget,
        plans: Sequence[Plan],
        history: Sequence[Factors],
        *,
        control: ControllerState,
        log: OutputLog,
        validation: Validation,
        clock: Clock,
    ) -> None:
        self.setting, self.budget, self.plans, self.clock = setting, budget, plans, clock
        self.control, self.passes = control, 1
        self._solved_for = self.allowed(), control.reduction.slack
        error = math.prod(self._solved_for) / max(plan.formula.gain for plan in plans)
        self.snapshots = Snapshots(
            setting,
            plans,
            history,
            tol=budget.solver(error, len(plans)),
            threshold=HELD * error,
            floors=control.floors,
            clock=clock,
        )
        self.assessor = Assessor(self.snapshots, log, validation)
        self._enricher = Enricher(self.snapshots, self.assessor)
        if setting.model.linear:
            self.control = replace(control, counts=(1.0, 1 / len(self.snapshots.step_of)))

    def allowed(self, steps: int | None = None, *, outputs: bool = False) -> float:
        """Return the error that the fields, or the outputs, may get in the first steps."""
        control, options = self.control, self.setting.options
        share = control.amplification.share(self.plans[:steps], control.unspent)
        own = (options.output_tol or 0.0) / self.budget.tol if outputs else control.for_outputs
        return self.budget.window(share, own * control.caution * control.rerun)

    @property
    def limits(self) -> Limits:
        """What bounds its greedy loop."""
        setting, parameters = self.setting, self.setting.model.parameters.shape[1]
        # Each parameter may hold up the error until it has a column, and then let it drop.
        patience = max(ENOUGH, parameters * (parameters < setting.rule.limit))
        return Limits(
            population=setting.count,
            columns=setting.most_columns,
            patience=patience,
            steps=len(self.plans),
            windows=1 + (self.plans[0].number + self.plans[-1].stride.remaining) / len(self.plans),
            groups=setting.model.layout.across.size,
            strict=setting.frugal,
            full=self.control.full,
        )

    def begin(
        self, samples: np.ndarray, fewest: int, direction: np.ndarray | None
    ) -> np.ndarray | None:
        """Solve the first columns, and measure how errors grow in a direction. Return the next.

        Those beyond the `fewest` are left out if they are dear, and all but the first round if
        that shows the window to be `outgrown`.
        """
        setting, snapshots, validation = self.setting, self.snapshots, self.assessor.validation
        groups = setting.model.layout.across.size
        first, others = np.split(samples, [fewest])
        # With many groups, a round for the validation samples alone would leave most of them idle.
        jobs = validation.jobs(snapshots.tol) if groups > 2 else []
        # An oscillation would pass for growth.
        if setting.width > 1 or not (self.plans[0].stride.remaining or self.plans[0].number):
            stages = snapshots.add(first, jobs)
        else:
            perturbed = Perturbed(snapshots, int(first[0]), direction)
            # Columns that fit in one round stay together, as they set the norm of the basis.
            apart = per_round(setting.model, len(snapshots.step_of)) <= fewest and not jobs
            early = max(groups - 1, 1) if apart and len(self.plans) > 1 else fewest
            stages = snapshots.add(first[:early], [*jobs, perturbed.job])
            rate, direction = perturbed.outcome(stages[-1], self.control.amplification)
            self.control = replace(self.control, amplification=setting.comm.bcast(rate))
        if jobs:
            validation.solve(self.plans, snapshots.tol, stages[: len(jobs)])
        if self.outgrown:
            return direction
        snapshots.add(first[len(snapshots) :])
        if self._costs.are_dear(max(len(others), fewest), snapshots.basis.size):
            # The Jacobian that preconditions all samples should be that of the most usual.
            central = lengths(setting.standardised.T).argmin(keepdims=True)
            others = np.setdiff1d(central, first)
        snapshots.add(others)
        self.assessor.look_at_outputs()
        if not setting.comm.bcast(self.assessor.log.nonzero.any()):
            self.control = replace(self.control, for_outputs=1.0)
        return direction

    @property
    def outgrown(self) -> bool:
        """Whether errors grow so fast that it is too long, or its columns are too inaccurate."""
        steps = len(self.plans)
        too_long = window_length.stable(steps, self.control) < steps
        return too_long or self._solved_for[0] > STALE * self.allowed()

    def measure(self, action: Action) -> Record:
        """Carry an action out."""
        control = self.control
        match action:
            case Solve(whole):
                return self._solve(whole)
            case Check():
                return self._weighed(self.assessor.check())
            case Calibrate():
                careful = control.caution > POD and not control.doubted
                return self._weighed(self.assessor.calibrate(validate=careful))
            case Enrich(reduction=reduction):
                self.control = replace(control, reduction=reduction or control.reduction)
                self._enricher.add(action, self._reducer.projection, self.allowed(), self._room)
                self.passes += 1
            case Compress(room):
                self._reducer.compress(self.setting.schedule.at(self._turn + 1), room)
                self.passes += 1
            case Stabilise(reduction):
                self.control = replace(control, reduction=reduction)
            case Tighten(for_outputs, caution):
                for_outputs *= control.for_outputs
                caution *= control.caution
                self.control = replace(control, for_outputs=for_outputs, caution=caution)
        return self.reduce()

    def reduce(self) -> Forecast:
        """Make a POD of the snapshots, and forecast the work of its model."""
        snapshots, costs, allowed = self.snapshots, self._costs, self.allowed()
        dear = costs.are_dear(len(snapshots), snapshots.basis.size)
        vars(self).pop("_reducer", None)  # The next takes its place in memory.
        with self.clock("basis"):
            self._reducer = reducer = Reducer(
                snapshots, self.assessor, self.control.reduction, allowed, dear=dear
            )
        size, steps, memory = reducer.basis.size, len(self.plans), self.setting.memory
        training, whole = costs.training(size), costs.whole(size)
        forecast = Forecast(
            columns=len(snapshots),
            column=snapshots.work,
            choice=costs.of(size).choice(),
            training=training if costs.trained and training < TRAINING * whole else 0.0,
            whole=whole,
            stale=self._stale if reducer.is_complete else self._solved_for[0] / allowed,
        )
        if steps == 1:
            what = f"At t = {self.plans[0].end:.6g}, with a basis of {size} vectors, the run"
            memory.require(memory.room - self._room, what, messages.SAVE_MEMORY)
            return forecast

        half = window_length.halved(steps)
        tighter = allowed / self.allowed(half)
        with self.clock("basis"):
            short = costs.of_step(reducer.size_for(half, tighter), half)
        long, column = costs.of_step(reducer.final_size, steps), snapshots.work / steps
        columns = len(snapshots) * column
        coefficients = 8 * self.setting.width * steps * reducer.usual_size * self.setting.count
        return replace(
            forecast,
            fits=self._room >= 0 and coefficients / self.setting.comm.size <= memory.ahead,
            halved=(columns + short) / min(columns + long, self.setting.count * column),
            repays=long - short > columns,
            tighter=tighter,
        )

    @property
    def _room(self) -> float:
        """The vectors that would fit in memory beside this window's."""
        size, stages = self._reducer.basis.size, len(self.snapshots.step_of)
        held = self.control.stored + self.setting.vectors(size, len(self.plans), stages)
        return self.setting.memory.room - held

    @property
    def _stale(self) -> float:
        """The factor by which the snapshots should now be more accurate than they were solved."""
        return math.prod(self._solved_for) / (self.allowed() * self.control.reduction.slack)

    @property
    def _costs(self) -> WindowCosts:
        return WindowCosts(self.snapshots, self.control, len(self._training()[0]))

    def _weighed(self, found: Assessment) -> Assessment:
        """Add to an assessment what its remedies would cost."""
        costs, reducer, size = self._costs, self._reducer, self._reducer.basis.size
        return replace(
            found,
            affordable=costs.affordable(size),
            dear=reducer.is_deep,
            cheap=costs.are_dear(CANDIDATES, size) and self._enricher.cheap(),
            per_pass=costs.of_pass(size) / self._enricher.work(),
            compressible=reducer.is_deep and costs.compression_pays(size, reducer.final_size),
        )

    @property
    def _turn(self) -> int:
        return self.plans[0].number + self.passes - 1

    def _training(self) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Return the training subset, its samples to check at each step, and its candidates."""
        snapshots = self.snapshots
        drawn = self.setting.schedule.at(self._turn, 2 * max(ENOUGH, len(snapshots)))
        count = min(len(drawn), max(CANDIDATES, len(snapshots)))
        listed, own = self.setting.comm.bcast(
            candidates.candidates([self.assessor.events], count, snapshots.samples)
        )
        samples = np.union1d(drawn, listed)
        return samples, candidates.by_step(samples, own, len(self.plans)), listed

    def _solve(self, whole: bool) -> Solves:
        setting, assessor, reducer, costs = self.setting, self.assessor, self._reducer, self._costs
        new, size = reducer.rows is None, reducer.basis.size
        with self.clock("selection"):
            model = reducer.model(costs.of(size), slack=min(1 / self._stale, 1))
        projection = reducer.projection
        if whole:
            count = setting.comm.bcast(costs.checked(size))
            checked = [setting.schedule.at(self._turn + j, count) for j in range(len(self.plans))]
            samples, listed = np.arange(setting.count), np.zeros(0, dtype=int)
        else:
            samples, checked, listed = self._training()
            samples = np.union1d(samples, stability.checked(projection.columns))
        with self.clock("rows"):
            solved = model.solve(samples, projection.history(samples), checked=checked)
        self.control = replace(self.control, counts=solved.counts)
        with self.clock("screening"):
            allowed = self.allowed(), self.allowed(outputs=True)
            assessor.take(projection, model, solved, listed, reducer.for_variance, allowed)
            reproduction = reducer.reproduction() if new else None
        failed = assessor.random.permutation(np.setdiff1d(solved.failed, self.snapshots.samples))
        tightest = self.allowed() <= self.budget.window(0.0)
        return Solves(whole, failed, len(self.snapshots), reproduction, tightest)
