"""A window under `tol`: it carries out the greedy loop's actions, and measures what they give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors, right_singular
from dolfinx_tdbcur.lowrank.layout import portion
from dolfinx_tdbcur.method.assessment import Assessor
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.control.costs import Costs
from dolfinx_tdbcur.method.control.state import ControllerState
from dolfinx_tdbcur.method.enrichment import Enricher
from dolfinx_tdbcur.method.error import candidates, messages, relative
from dolfinx_tdbcur.method.error.amplification import Perturbed
from dolfinx_tdbcur.method.error.budget import POD, Budget
from dolfinx_tdbcur.method.error.candidates import CANDIDATES
from dolfinx_tdbcur.method.error.norms import lengths
from dolfinx_tdbcur.method.error.outputs import OutputLog
from dolfinx_tdbcur.method.error.validation import Validation
from dolfinx_tdbcur.method.full import pod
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
from dolfinx_tdbcur.method.reduced import hyper_reduction, stability
from dolfinx_tdbcur.method.reduced.hyper_reduction import TESTS
from dolfinx_tdbcur.method.reduced.model import ReducedModel, Solved
from dolfinx_tdbcur.method.reduced.newton import ENOUGH
from dolfinx_tdbcur.method.reduced.projection import Projection
from dolfinx_tdbcur.method.reduced.stability import REPRODUCED, Reproduction
from dolfinx_tdbcur.method.setting import Clock, Setting
from dolfinx_tdbcur.method.steps import Plan

_HELD = 0.02  # Of the window's error, the least direction that the snapshots hold.
_HARDER = 0.3  # The rank of later states rises with this power of a tighter error.
_DEEP = 0.1  # The factor on the error of the POD, where columns are dear.
_TRAINING = 1 / 3  # The most that the training subset may cost, against the solve of all.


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
        self.snapshots = Snapshots(
            setting,
            plans,
            history,
            tol=budget.solver(math.prod(self._solved_for), len(plans)),
            threshold=_HELD * math.prod(self._solved_for),
            floors=control.floors,
            clock=clock,
        )
        self.assessor = Assessor(self.snapshots, log, validation)
        self._enricher = Enricher(self.snapshots)
        self._stages = len(self.snapshots.step_of)
        if setting.model.linear:
            self.control = replace(control, counts=(1.0, 1 / self._stages))

    def allowed(self, steps: int | None = None, *, outputs: bool = False) -> float:
        """Return the error that the fields, or the outputs, may get in the first steps."""
        control, options = self.control, self.setting.options
        share = control.amplification.share(self.plans[:steps])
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
            groups=setting.model.layout.across.size,
            strict=setting.frugal,
            full=self.control.full,
        )

    def begin(
        self, samples: np.ndarray, fewest: int, direction: np.ndarray | None
    ) -> np.ndarray | None:
        """Solve the first columns, and measure how errors grow in a direction. Return the next.

        Those beyond the `fewest` are left out if they are dear.
        """
        setting, snapshots, validation = self.setting, self.snapshots, self.assessor.validation
        samples, others = np.split(samples, [fewest])
        # With many groups, a round for the validation samples alone would leave most of them idle.
        jobs = validation.jobs(snapshots.tol) if setting.model.layout.across.size > 2 else []
        # An oscillation would pass for growth.
        if setting.width > 1 or not (self.plans[0].stride.remaining or self.plans[0].number):
            stages = snapshots.add(samples, jobs)
        else:
            perturbed = Perturbed(snapshots, int(samples[0]), direction)
            stages = snapshots.add(samples, [*jobs, perturbed.job])
            rate, direction = perturbed.outcome(stages[-1], self.control.amplification)
            self.control = replace(self.control, amplification=setting.comm.bcast(rate))
        if jobs:
            validation.solve(self.plans, snapshots.tol, stages[: len(jobs)])
        if self._columns_are_dear(max(len(others), fewest), snapshots.basis.size):
            # The Jacobian that preconditions all samples should be that of the most usual.
            central = lengths(setting.standardised.T).argmin(keepdims=True)
            others = np.setdiff1d(central, samples)
        snapshots.add(others)
        self.assessor.look_at_outputs()
        if not setting.comm.bcast(self.assessor.log.nonzero.any()):
            self.control = replace(self.control, for_outputs=1.0)
        return direction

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
            case Enrich(samples):
                assert self._rows is not None
                self._enricher.add(samples, self.assessor.model, self._rows.projection)
                self.passes += 1
            case Compress(room):
                self._compress(room)
                self.passes += 1
            case Stabilise(reduction):
                self.control = replace(control, reduction=reduction)
            case Tighten(for_outputs, caution):
                for_outputs *= control.for_outputs
                caution *= control.caution
                self.control = replace(control, for_outputs=for_outputs, caution=caution)
        return self.reduce()

    def _forget(self) -> None:
        """Let go of the model, before the next takes its place in memory."""
        self._earlier = self.assessor.forget()
        self._rows: hyper_reduction.Rows | None = None
        self._basis = self.snapshots.basis.leading(0)
        self._basis.become(np.zeros((self.setting.model.space.owned, 0)))

    def reduce(self) -> Forecast:
        """Make a POD of the snapshots, and forecast the work of its model."""
        self._forget()
        snapshots, allowed, steps = self.snapshots, self.allowed(), len(self.plans)
        cut, width = self.control.reduction.cut, self.setting.width
        with self.clock("basis"):
            self._for_variance = relative.variance_factors(snapshots, allowed)
            factors = relative.field_factors(snapshots, snapshots.samples, snapshots.sizes)[1]
            factors *= self._for_variance[:, :, None]
            directions = pod.directions(snapshots, factors, cut * allowed)
            self._usual_size = snapshots.held + directions.shape[1]
            # Few columns hold more than their own POD shows, and other samples need that.
            self._is_deep = not snapshots.reduced().size and self._columns_are_dear(
                len(snapshots), snapshots.basis.size
            )
            if self._is_deep:
                directions = pod.directions(snapshots, factors, _DEEP * cut * allowed)
            self._basis = pod.basis(snapshots, directions, split=self.control.reduction.split)
        self._directions = directions.shape[1]
        size = self._basis.size
        costs, whole = self._costs(size), self._whole(size, steps)
        count, training = len(self._training()[0]), self._pass(size) - costs.choice()
        forecast = Forecast(
            columns=len(snapshots),
            column=self._column,
            choice=costs.choice(),
            training=training if count and training < _TRAINING * whole else 0.0,
            whole=whole,
            stale=self._stale if self._is_complete else self._solved_for[0] / allowed,
        )
        memory = self.setting.memory
        vectors = self.control.stored + self.setting.vectors(size, steps, self._stages)
        if steps == 1:
            what = f"At t = {self.plans[0].end:.6g}, with a basis of {size} vectors, the run"
            memory.require(vectors, what, messages.SAVE_MEMORY)
            return forecast

        half = math.ceil(steps / 2)
        tighter = allowed / self.allowed(half)
        with self.clock("basis"):
            fewer = pod.directions(snapshots, factors[: width * half], cut * allowed / tighter)
        smaller = round(snapshots.held * tighter**_HARDER) + fewer.shape[1]
        final = self._compressed if self._is_deep else size
        smaller = smaller * final // max(self._usual_size, 1)
        columns = len(snapshots) * self._column / steps
        coefficients = (
            8 * len(factors) * self._usual_size * self.setting.count / self.setting.comm.size
        )
        restart = len(snapshots) * snapshots.summary.factorisation
        short, long = (
            columns + (self._costs(m).choice() + self._whole(m, k) + restart) / k
            for m, k in ((smaller, half), (final, steps))
        )
        return replace(
            forecast,
            fits=vectors <= memory.room and coefficients <= memory.ahead,
            halved=short / min(long, self.setting.count * self._column / steps),
            repays=long - short > columns,
            tighter=tighter,
        )

    @property
    def _stale(self) -> float:
        """The factor by which the snapshots should now be more accurate than they were solved."""
        return math.prod(self._solved_for) / (self.allowed() * self.control.reduction.slack)

    @property
    def _is_complete(self) -> bool:
        """Whether the POD has dropped nothing, and a split basis is no remedy or has been tried."""
        split = self.control.reduction.split or not self._splittable
        return split and self._directions >= self.snapshots.basis.size - self.snapshots.held

    @property
    def _splittable(self) -> bool:
        """Whether fields may get vectors of their own. A constraint would then need more."""
        return self.setting.model.space.fields > 1 and not self.snapshots.summary.constraints

    def _costs(self, size: int) -> Costs:
        setting = self.setting
        rows = size + setting.options.oversampling + math.ceil(self.control.reduction.spare * size)
        # A node's other components take no more cells, so they are always taken.
        rows = max(rows, size * setting.model.space.block)
        return Costs(setting.model, size, min(rows, setting.model.space.size), *self.control.counts)

    @property
    def _column(self) -> float:
        """The work of a full solve through the window."""
        return self.snapshots.work

    def _checked(self, costs: Costs) -> int:
        """Return the number of samples to check in each step of the solve of all."""
        other = len(self.snapshots) * self._column + costs.solve(self.setting.count, self._stages)
        return self.setting.schedule.affordable(other / costs.check(self._stages), len(self.plans))

    def _whole(self, size: int, steps: int) -> float:
        """Return the work of solving and checking all samples in the first steps."""
        costs, stages = self._costs(size), int((self.snapshots.step_of < steps).sum())
        return costs.solve(self.setting.count, stages) + costs.check(self._checked(costs) * stages)

    def _weighed(self, found: Assessment) -> Assessment:
        """Add to an assessment what its remedies would cost."""
        size, setting = self._basis.size, self.setting
        work = self._costs(size).choice() + self._whole(size, len(self.plans))
        # Outliers must be rare too, or a kept model would not serve their like.
        affordable = min(max(work / self._column / 2, CANDIDATES), setting.count / 50)
        dear = self._columns_are_dear(len(self.snapshots), size)
        return replace(
            found,
            affordable=affordable,
            cheap=dear and self._enricher.cheap(self.assessor.model),
            compressible=self._is_deep and self._compression_pays(),
        )

    def _pass(self, size: int) -> float:
        """Return the work of building a model, and of solving and checking its training subset."""
        costs, count, steps = self._costs(size), len(self._training()[0]), len(self.plans)
        checks = count * self._stages * candidates.looks(steps) / steps
        return costs.choice() + costs.solve(count, self._stages) + costs.check(checks)

    def _columns_are_dear(self, count: int, size: int) -> bool:
        """Tell whether a basis of all that some columns hold is cheaper than thrice as many."""
        return self.setting.comm.bcast(count * self._column > self._pass(size))

    @property
    def _compressed(self) -> int:
        """The likely size of the basis once it is compressed. A POD of columns flatters itself."""
        return (2 * self._usual_size + self._basis.size) // 3

    def _compression_pays(self) -> bool:
        size, steps, smaller = self._basis.size, len(self.plans), self._compressed
        saved = self._whole(size, steps) - self._whole(smaller, steps)
        return saved > self._pass(smaller) + 2 * self._column + self._costs(size).solve(
            self.setting.schedule.count, self._stages
        )

    def _compress(self, room: float) -> None:
        """Give the snapshots the second moments of many reduced solutions."""
        assessor, snapshots, comm = self.assessor, self.snapshots, self.setting.comm
        assert self._rows is not None
        samples = np.union1d(self.setting.schedule.at(self._turn + 1), assessor.solved.samples)
        with self.clock("rows"):
            solved = assessor.model.solve(samples, self._rows.projection.history(samples))
        with self.clock("basis"):
            factors = relative.field_factors(snapshots, samples, solved.sizes)[1]
            factors *= (self._for_variance * self._basis.sizes)[:, :, None]
            scaled = solved.entries * factors.max(axis=1)[:, None, portion(comm, len(samples))]
            rows = scaled.transpose(0, 2, 1).reshape(-1, self._basis.size)
            values, vectors = right_singular(comm, rows)
            values /= room * np.sqrt(len(factors) * len(samples))
            snapshots.add_reduced(self._basis, vectors * values)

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
        setting, assessor, new = self.setting, self.assessor, self._rows is None
        costs = self._costs(self._basis.size)
        with self.clock("selection"):
            if self._rows is None:
                projection = Projection(self.snapshots, self._basis, self._earlier)
                reduction, extra = self.control.reduction, costs.rows - costs.size
                self._tests = reduction.tests or hyper_reduction.usual_tests(projection)
                self._rows = hyper_reduction.for_projection(projection, extra, self._tests)
                model = self._model(self._tests)
            else:
                model = self._thinned(self._rows)
        projection = self._rows.projection
        if whole:
            count = setting.comm.bcast(self._checked(costs))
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
            assessor.take(projection, model, solved, listed, self._for_variance, allowed)
            reproduction = setting.comm.bcast(self._reproduction(self._rows) if new else None)
        failed = assessor.random.permutation(np.setdiff1d(solved.failed, self.snapshots.samples))
        tightest = self.allowed() <= self.budget.window(0.0)
        return Solves(whole, failed, len(self.snapshots), reproduction, tightest)

    def _model(self, tests: str, count: int | None = None) -> ReducedModel:
        assert self._rows is not None
        return self._rows.model(tests, count=count, slack=min(1 / self._stale, 1))

    def _reproduction(self, rows: hyper_reduction.Rows) -> Reproduction:
        """Measure the model on its own snapshots; if it is unstable, the other equations too."""
        errors, basis = self.assessor.errors, self._basis
        samples = stability.checked(rows.projection.columns)
        leeway = pod.EXTREME if self.snapshots.reduced().size else 1.0

        def error(found: Solved | Basis) -> float:
            return stability.usual(errors.of_fields(samples, found)) / leeway

        best, fields = error(basis), {self._tests: error(self.assessor.solved)}
        if self.setting.comm.bcast(stability.is_unstable(fields[self._tests], best)) and rows.fit:
            for tests in (other for other in TESTS if other != self._tests):
                history = rows.projection.history(samples)
                solved = self._model(tests).solve(samples, history, measured=False)
                fields[tests] = error(solved)
        return Reproduction(
            reduction=self.control.reduction,
            fields=fields,
            best=best,
            outputs=stability.usual(errors.of_outputs(samples)) / leeway,
            splittable=self._splittable and basis.size >= self.snapshots.basis.size,
        )

    def _thinned(self, rows: hyper_reduction.Rows) -> ReducedModel:
        """Return the model with fewer rows, if they give the training subset nearly as well."""
        assessor, costs = self.assessor, self._costs(self._basis.size)
        samples = assessor.solved.samples
        cheap = costs.solve(len(samples), 1) < _TRAINING**2 * costs.solve(self.setting.count, 1)
        room = math.sqrt(max(REPRODUCED**2 - assessor.estimate.excess**2, _TRAINING**2))
        for share in (0.25, 0.5) if cheap else ():
            count = costs.size + int(share * (len(rows.points) - costs.size))
            fewer = self._model(self._tests, count=count)
            solved = fewer.solve(samples, rows.projection.history(samples), measured=False)
            if self.setting.comm.bcast(assessor.errors.distance(solved) <= room):
                return fewer
        return assessor.model
