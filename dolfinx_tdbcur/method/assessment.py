"""Measures the error of a window's reduced solve: by residuals, by full solves, by validation."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.method.error import candidates, outputs
from dolfinx_tdbcur.method.error.budget import SHOWN
from dolfinx_tdbcur.method.error.candidates import CANDIDATES, Ranking
from dolfinx_tdbcur.method.error.estimate import DOUBT, Calibration, Indicator, estimate
from dolfinx_tdbcur.method.error.indicator import dual_solutions, indicate
from dolfinx_tdbcur.method.error.norms import ABSENT, norm_weights, rms
from dolfinx_tdbcur.method.error.outputs import OutputLog
from dolfinx_tdbcur.method.error.relative import RelativeErrors, gathered
from dolfinx_tdbcur.method.error.validation import Validation
from dolfinx_tdbcur.method.full.snapshots import NOISY, Snapshots
from dolfinx_tdbcur.method.records import Assessment
from dolfinx_tdbcur.method.reduced.model import Checked, ReducedModel, Solved
from dolfinx_tdbcur.method.reduced.projection import Projection
from dolfinx_tdbcur.method.reduced.stability import Causes


def with_outputs_of(snapshots: Snapshots, log: OutputLog) -> OutputLog:
    """Return a log with what the columns show of the outputs."""
    setting = snapshots.setting
    if not setting.outputs:
        return log
    sizes = (snapshots.sizes[:: setting.width] / snapshots.basis.sizes[:, None]).min(axis=1)
    step, k = setting.comm.bcast(np.unravel_index(sizes.argmax(), sizes.shape))
    state = snapshots.basis.vectors(snapshots.entries()[setting.width * step][:, [k]])[:, 0]
    parameters = setting.model.parameters[snapshots.samples[k]]
    space = setting.model.space
    least = (snapshots.noise[0] / space.volumes)[space.field] / outputs.NOISE
    return log.raised(
        terms=setting.outputs.terms(snapshots.plans[step].final, state, parameters, least),
        largest=setting.outputs.lengths(snapshots.outputs).max(axis=(0, 1)),
    )


class Assessor:
    """The latest reduced solve of a window, and what is known of its error.

    Attributes:
        model: The model,
        solved: its solve,
        errors: their scale,
        estimate: and their estimate.
        duals: See `dual_solutions`.
        random: The window's random choices.
    """

    def __init__(self, snapshots: Snapshots, log: OutputLog, validation: Validation) -> None:
        self._snapshots, self._setting = snapshots, snapshots.setting
        self.log, self.validation = log, validation
        seed = self._setting.options.seed
        self.random = np.random.default_rng([seed, 1, snapshots.plans[0].number])
        self._projection: Projection | None = None
        self._calibration = Calibration()
        self._dual_norm: np.ndarray | None = None

    @functools.cached_property
    def events(self) -> Ranking:
        """The samples in which the form's factors stand out."""
        model = self._setting.model
        stages = [data for plan in self._snapshots.plans for data in plan.data]
        factors = model.factors.at(stages, model.parameters)
        return candidates.events(factors, self._snapshots.step_of, self._setting.count)

    def forget(self) -> list[Checked]:
        """Let go of the model, and return its checked solutions in the snapshots' coordinates."""
        earlier = []
        if self._projection is not None:
            into = self._snapshots.basis.overlap(self.model.frame)
            earlier = [checked.mapped(into, len(into)) for checked in self.solved.checked]
            del self.model, self.solved, self.errors
        self._projection = None
        self._calibration = Calibration(earlier=self._calibration.effectivity)
        return earlier

    def look_at_outputs(self) -> None:
        """Bring the log up to the columns so far."""
        self.log = with_outputs_of(self._snapshots, self.log)

    def take(
        self,
        projection: Projection,
        model: ReducedModel,
        solved: Solved,
        listed: np.ndarray,
        for_variance: np.ndarray,
        allowed: tuple[float, float],
    ) -> None:
        """Take a solve, its candidates, `variance_factors`, and the fields' and outputs' errors."""
        snapshots, setting = self._snapshots, self._setting
        self._projection = projection
        self.model, self.solved, self._listed = model, solved, listed
        self._round, self._calibrated = 0, False
        self._factors = for_variance / allowed[0]
        self.look_at_outputs()
        weights = norm_weights(setting.weights[solved.samples])
        self._sizes = sizes = outputs.sizes_of(setting.outputs, solved.outputs, weights)
        last = not snapshots.plans[-1].stride.remaining
        factors = self.log.factors(setting.outputs, snapshots.outputs, sizes, allowed[1], last=last)
        self.errors = RelativeErrors(snapshots, model.basis, solved, self._factors, factors)

    def check(self) -> Assessment:
        """Evaluate the indicator where the solve kept its stages, and for a round of candidates."""
        assert self._projection is not None
        with self._snapshots.clock("screening"):
            if self._dual_norm is not self.model.basis.weights:
                self.duals = dual_solutions(self._projection)
                self._dual_norm = self.model.basis.weights
            self._round += 1
            if self._round == 1:
                listed = np.append(self._listed, self._setting.schedule.extremes)
                self._indicator = self._indicate(self.solved).marked(listed, 1)
                self._known = self._snapshots.samples
            if self._unchecked:
                self._check_candidates(self._projection)
        return self._assessment()

    @property
    def _unchecked(self) -> bool:
        count = self._setting.count
        partly = min(len(checked.samples) for checked in self.solved.checked) < count
        return len(self.solved.samples) == count and partly and len(self._known) < count

    def _indicate(self, solved: Solved) -> Indicator:
        places = np.searchsorted(self.solved.samples, solved.samples)
        factors = self.errors.factors[:: self._setting.width, places]
        return indicate(self.model, self.duals, solved, factors, self._snapshots.samples)

    def _check_candidates(self, projection: Projection) -> None:
        solved, steps = self.solved, len(self.model.plans)
        sizes = (solved.sizes / self.model.basis.sizes[:, None]).max(axis=1)
        rankings = [
            self.events,
            Ranking(solved.leftover, solved.worst_step),
            Ranking(self.errors.leverage()),
            Ranking(solved.amplification * (sizes * self.errors.factors).max(axis=0)),
        ]
        count = CANDIDATES * 2 ** (self._round - 1)
        samples, own = self._setting.comm.bcast(candidates.candidates(rankings, count, self._known))
        self._known = np.union1d(self._known, samples)
        if len(samples):
            checked = candidates.by_step(samples, own, steps)
            history = projection.history(samples)
            again = self.model.solve(samples, history, checked=checked, held=(), measured=False)
            self._indicator = self._indicator.joined(self._indicate(again))
            self._indicator = self._indicator.marked(samples, self._round)

    def calibrate(self, *, validate: bool) -> Assessment:
        """Solve the worst sample and random ones in full: one for each group of ranks."""
        comm, groups = self._setting.comm, self._setting.model.layout.across.size
        worst, others = comm.bcast(self._indicator.picks(self.random, 1, max(groups - 1, 1)))
        self._calibrated = True
        if len(samples := np.append(worst, others)):
            self._snapshots.add(samples)
            with self._snapshots.clock("screening"):
                errors = (
                    self.errors.of_fields(samples, self.solved),
                    self.errors.of_outputs(samples),
                )
            parts = np.vstack([part.reshape(-1, len(samples)) for part in errors])
            self._calibration = self._calibration.added(self._indicator, worst, others, parts)
        found = self._assessment()
        if not comm.bcast(found.estimate.excess <= 1) and len(samples):
            with self._snapshots.clock("screening"):
                both = errors[0], self.errors.of_fields(samples, self.model.basis)
            return replace(found, causes=Causes(*(float(rms(e.max(axis=(0, 1)))) for e in both)))
        if validate and len(self.validation.samples) and comm.bcast(found.estimate.excess <= 1):
            with self._snapshots.clock("witnesses"):
                return replace(found, doubted=self._doubted())
        return found

    def _assessment(self) -> Assessment:
        setting, calibration = self._setting, self._calibration
        exact = len(self._snapshots) - len(calibration.samples) + len(self.solved.failed)
        self.estimate = estimate(self._indicator, calibration, setting.count, exact)
        earlier = len(calibration.samples) > 0
        return Assessment(
            estimate=self.estimate,
            calibrated="now" if self._calibrated else "earlier" if earlier else "never",
            columns=len(self._snapshots),
            whole=len(self.solved.samples) == setting.count,
            unchecked=self._unchecked,
            round=self._round,
        )

    def _doubted(self) -> float:
        """Return by how much the validation samples would warn of an output or a state, or 0."""
        assert self._projection is not None
        setting, snapshots, validation = self._setting, self._snapshots, self.validation
        validation.solve(snapshots.plans, snapshots.tol)
        samples, basis = np.sort(validation.samples), self.model.basis
        solved = self.model.solve(samples, self._projection.history(samples), measured=False)
        found, worst = gathered(solved, basis, validation.samples), 0.0
        for entry, norm in enumerate(self.errors.norms):
            plan = snapshots.plans[entry // setting.width]
            if plan.saved or plan.watched or plan is snapshots.plans[-1]:
                errors = validation.errors(entry, basis.vectors(found[:, entry].T), norm)[0]
                errors -= NOISY * snapshots.noise[entry] / norm.sizes
                worst = max(worst, errors[basis.space.shown].max() / (setting.options.tol or 1.0))
        log, found = self.log, solved.outputs[:, np.searchsorted(samples, validation.samples)]
        for sizes, reduced, exact in zip(self._sizes, found, validation.outputs, strict=False):
            log = log.validated(setting.outputs, sizes, (reduced, exact))
        new = (log.errors > self.log.errors) & (self.errors.outputs > 0)
        errors = log.errors[new] / np.maximum(log.scales, log.foreseen)[new]
        worst = max(worst, errors.max(initial=0) / (setting.options.output_tol or 1.0))
        over = DOUBT * worst / np.sqrt((1 - SHOWN / 2) ** 2 - SHOWN**2)
        return float(over) if over > 1 and not len(solved.failed) else 0.0

    def estimated(
        self, outliers: np.ndarray, reproduced: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the errors that the accepted model leaves, given that in its own snapshots.

        Returns:
            The relative ones of the fields, (entries, fields); the absolute ones of the outputs,
            (steps, parts); and the ratio of the outputs' to the fields', over what each may have.
        """
        shape = len(self.model.plans), len(self.errors.outputs)
        profile = np.broadcast_to(self._calibration.profile, self._factors.size + np.prod(shape))
        fields, parts = np.split(profile * self.estimate.mean(outliers), [self._factors.size])
        # The few samples that calibrate do not tell at which step the errors of the others peak.
        fields = fields.reshape(shape[0], -1)
        fields = np.maximum(fields, fields.max(axis=0) / DOUBT**2)
        ratio = (parts.max(initial=0) + SHOWN / 2) / (fields.max() + SHOWN)
        absolute = parts.reshape(shape) * (self.errors.outputs > 0) / (self.errors.outputs + ABSENT)
        share = len(self._snapshots) / self._setting.count
        fields = np.hypot(fields, reproduced * np.sqrt(share))
        return fields.reshape(self._factors.shape) / self._factors, absolute, float(ratio)
