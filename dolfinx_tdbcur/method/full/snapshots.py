"""The samples that a window solves in full, held in one basis that grows with them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dolfinx_tdbcur.fem.columns.findings import Findings
from dolfinx_tdbcur.fem.step.linearisation import Linearisation
from dolfinx_tdbcur.lowrank.factors import ROUND_OFF, Factors
from dolfinx_tdbcur.method.basis import Basis, padded
from dolfinx_tdbcur.method.control import memory
from dolfinx_tdbcur.method.error import norms
from dolfinx_tdbcur.method.error.budget import UNCONTROLLED
from dolfinx_tdbcur.method.error.norms import ABSENT, APART, OUTLIER, Norm, lengths, median_sizes
from dolfinx_tdbcur.method.full.columns import Job, deal, entries_of, outputs_of
from dolfinx_tdbcur.method.setting import Clock, Setting
from dolfinx_tdbcur.method.steps import Plan

NOISY = 100.0
"""Times its estimated round-off, a field may still be nothing else."""

_SMALL = 0.1  # A sample counts as no smaller than this share of the usual size.
_OUTGROWN = 30.0  # The ratio of fields may drift by this much before the norm is set anew.
_SLOWEST = 1e-3  # A rate counts as no less than one that moves the state by this share in a step.
# A field at quadrature points acts only through integrals, which average its rough errors out. So
# if it is not kept, it may have this many times the error. The validation samples show the effect.
_AVERAGED = 30.0
_BLURRED = 10.0  # Times tol, the error that a field which should be zero may have.


class Snapshots:
    """The columns of a window. The first vectors of their basis span the latest state.

    The *entries* are the state after each step, each followed by its rate if it has one.

    Args:
        setting: The run.
        plans: The steps.
        history: The earlier states, the latest first.
        tol: The tolerance of Newton's method.
        threshold: The least direction that is held, relative to each sample and field.
        floors: The last `floors` of the window before.
        clock: Takes the time of the parts.

    Attributes:
        samples: The samples so far,
        in_blocks: and how many of them the chord method has solved.
        outputs: Theirs, (steps, k, components).
        sizes: The norms of the fields in the entries, (entries, fields, k).
        usual: The usual ones, (entries, fields),
        least: the least that count,
        floors: the part of those that `zero_floors` gives,
        noise: and those of the round-off.
        step_of: The step of each stage.
        findings: What their solves have shown, in this group of ranks.
        summary: The same for all groups.
        basis: The basis. `held` of its vectors span the state.
    """

    basis: Basis

    def __init__(
        self,
        setting: Setting,
        plans: Sequence[Plan],
        history: Sequence[Factors],
        *,
        tol: float,
        threshold: float,
        floors: Sequence[float],
        clock: Clock,
    ) -> None:
        self.setting, self.plans, self.history = setting, plans, history
        self.tol, self.threshold, self.clock = tol, threshold, clock
        self.findings = Findings()
        self.samples, self.in_blocks = np.zeros(0, dtype=int), 0
        self.outputs = np.zeros((len(plans), 0, setting.outputs.width))
        self.step_of = np.repeat(np.arange(len(plans)), [len(plan.data) for plan in plans])
        fields, width = setting.model.space.fields, setting.width
        self._earlier_floors = np.array(floors or np.zeros(fields))
        self.floors = np.zeros((width * len(plans), fields))
        self._sizes = np.zeros((width * (len(plans) + 1), fields, 0))  # The start's come first.
        self._rates = np.flatnonzero(np.arange(width * len(plans)) % width)
        self._stages: list[np.ndarray] = []
        self._entries: list[np.ndarray] = []
        self._reduced: list[np.ndarray] = []
        self._jacobian: Linearisation | None = None
        self._compressed = False
        self._before = lengths(history[0].coefficients)
        self._median_before = median_sizes(self._before[None])[0]

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def work(self) -> float:
        """The work of a full solve through the window, by SNES."""
        return self.summary.work * len(self.step_of) / self.summary.stages

    def job(self, sample: int) -> Job:
        """Return the job that advances a sample from its low-rank states."""

        def history() -> np.ndarray:
            return np.array([state.columns(sample) for state in self.history])

        return Job(sample, history, self.tol, self.findings)

    def add(
        self, samples: np.ndarray, more: Sequence[Job] = (), *, stages: bool = True
    ) -> np.ndarray:
        """Solve samples and hold them, with their stages or only their entries.

        Returns:
            The stage values of `more` jobs, which share the rounds, (jobs, stages, owned).
        """
        model, start = self.setting.model, 0
        rounds = deal(model, self.plans, [*map(self.job, samples.tolist()), *more])
        others = [np.zeros((0, len(self.step_of), model.space.owned))]
        while start < len(samples) + len(more):
            with self.clock("columns"):
                values = next(rounds)
            own = samples[start : start + len(values)]
            start += len(values)
            others.append(values[len(own) :].copy())
            if len(own):
                with self.clock("basis"):
                    self.hold(own, values[: len(own)].transpose(1, 0, 2), stages=stages)
        return np.concatenate(others)

    def hold(self, samples: np.ndarray, values: np.ndarray, *, stages: bool = True) -> None:
        """Hold samples that have been solved, given their stage values (stages, k, owned)."""
        setting, model, width = self.setting, self.setting.model, self.setting.width
        before = [state.columns(samples).T for state in self.history]
        entries = entries_of(self.plans, before, values)
        outputs = outputs_of(setting.outputs, self.plans, before, values, model.parameters[samples])
        sizes = np.array([norms.field_sizes(model.space, u.T) for u in (*before[:width], *entries)])
        self.samples = np.append(self.samples, samples)
        self.outputs = np.hstack([self.outputs, outputs])
        self._sizes = np.dstack([self._sizes, sizes])
        self.summary = model.summary(self.findings)
        self._measure()
        self._rescale()

        scales = np.maximum(sizes[width:], _SMALL * self.usual[:, :, None])
        scales = (scales / self.basis.sizes[:, None]).min(axis=1)
        if not stages:
            self._entries.append(self._absorb(entries, scales))
            return
        if width > 1:
            values = np.concatenate([values, entries[self._rates]])
        held = self._absorb(values, scales[self.entry_of])
        self._stages.append(held)
        starts = [self.basis.coefficients(state.T) for state in before]
        self._entries.append(entries_of(self.plans, starts, held))
        self._entries[-1][self._rates] = held[len(self.step_of) :]

    def _absorb(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Extend the basis by values (., k, owned), and return their coefficients (., size, k)."""
        vectors = values.reshape(scales.size, self.basis.space.owned)
        # In a window the threshold is on the mean square over the stages.
        threshold = self.threshold * np.sqrt(min(len(self.plans), memory.at_once(self.basis.space)))
        held = self.basis.absorb(vectors.T, scales.ravel(), threshold)
        return held.reshape(self.basis.size, *scales.shape).transpose(1, 0, 2)

    def _measure(self) -> None:
        """Find the usual sizes of the fields, and the least that count."""
        setting, width, noise = self.setting, self.setting.width, self.summary.usual_noise
        weights = norms.norm_weights(setting.weights[self.samples])
        self.sizes = self._sizes[width:]
        # With this least size, no direction of mere round-off is large enough for the basis.
        least = np.maximum(noise / self.tol, ABSENT)
        pairs = zip(self._sizes, [least, ABSENT][:width] * (len(self.plans) + 1), strict=True)
        usual = np.array([Norm.of(sizes, weights, floor).sizes for sizes, floor in pairs])
        self.noise, self.least = (np.tile(a, (len(self.sizes), 1)) for a in (noise, least))
        if width > 1:
            steps = np.array([[plan.stride.size] for plan in self.plans])
            self.noise[1::2] /= steps
            self.least[1::2] = np.maximum(least, _SLOWEST * usual[2::2]) / steps

        # Zero is round-off, of the other fields or of the step before, or an error made earlier.
        blur = _BLURRED * (setting.options.tol or UNCONTROLLED) * self._earlier_floors
        zero = np.maximum(NOISY * self.noise, ROUND_OFF * usual[:-width])
        zero = np.vstack([NOISY * self.noise[:width], zero])
        zero[::width] = np.maximum(zero[::width], blur)
        floors = np.zeros_like(self.least)
        for kind, earlier in enumerate([self._earlier_floors, 0 * noise][:width]):
            own = slice(kind, None, width)
            floors[own] = norms.zero_floors(self._sizes[own], zero[own], earlier)[1:]
        # A field that the user does not keep counts only by its effects, so against its peak.
        space = setting.model.space
        peaks = self._sizes.max(axis=(0, 2)) * np.where(space.internal, _AVERAGED, 1)
        floors[:, ~space.covered] = np.maximum(peaks, self._earlier_floors)[~space.covered]
        # A model is judged in the norm for which it was built, so later columns remove no floor.
        self.floors = np.where(floors > 0, floors, self.floors)
        self.least = np.maximum(self.least, self.floors)
        # The columns are extremes, and may all be far larger than most samples.
        bias = min(self._median_before / median_sizes(self._before[None, self.samples])[0], 1)
        self.usual = np.maximum(bias * usual[width:], self.least)
        self._peaks = np.maximum(bias * usual[0], self.usual[::width].max(axis=0))

    def _rescale(self) -> None:
        """Keep the norm of the basis near the last sizes, but lose no field to another's past."""
        model, last = self.setting.model, self.usual[-self.setting.width]
        fall = self._peaks / last
        sizes = last * np.maximum(fall / fall.min() / APART, 1)
        if not self._entries:
            self.basis = Basis(model.space, model.layout, sizes)
            latest = np.hstack([state.basis for state in self.history[: self.setting.width]])
            self.basis.span(model.columns.centred(latest, self.summary))
            self.held = self.basis.size
            return
        drift = np.log(sizes / self.basis.sizes)
        if np.ptp(drift) > np.log(_OUTGROWN) or np.abs(drift).max() > np.log(APART):
            old, self._jacobian = self.basis.vectors(), None
            self.basis = Basis(model.space, model.layout, sizes)
            self.basis.span(old[:, : self.held])
            self.held = self.basis.size
            self.basis.absorb(old, self.basis.norms(old), 0.0)
            change = self.basis.coefficients(old)
            for arrays in (self._stages, self._entries, self._reduced):
                arrays[:] = [change[:, : array.shape[1]] @ array for array in arrays]

    @property
    def entry_of(self) -> np.ndarray:
        """The entry that each of `stages` is measured like."""
        return np.append(self.setting.width * self.step_of, self._rates)

    def stages(self) -> np.ndarray:
        """Return the stage values, and then the rates, (., size, k), of the samples with stages."""
        return np.dstack([padded(array, self.basis.size, 1) for array in self._stages])

    def entries(self) -> np.ndarray:
        """Return the entries in the basis, (entries, size, k)."""
        return np.dstack([padded(array, self.basis.size, 1) for array in self._entries])

    def add_reduced(self, basis: Basis, spread: np.ndarray) -> None:
        """Hold the second moments `spread @ spread.T` of many reduced solutions in a basis."""
        self._reduced[:] = [(self.basis.overlap(basis) @ spread)[None]]

    def reduced(self) -> np.ndarray:
        """Return that matrix in this basis, (size, .). It has no columns until one is given."""
        arrays = (padded(array[0], self.basis.size) for array in self._reduced)
        return np.hstack([np.zeros((self.basis.size, 0)), *arrays])

    def positions(self, samples: np.ndarray) -> np.ndarray:
        """Return the places of some samples among the columns."""
        order = np.argsort(self.samples)
        return order[np.searchsorted(self.samples, samples, sorter=order)]

    def jacobian(self, *, compress: bool = False) -> Linearisation:
        """Return that of an ordinary column at the last stage, to stand for all. Collective.

        With `compress` it is made anew, and has block low-rank factors from then on.
        """
        self._compressed |= compress
        if self._jacobian is None or compress:
            k, plan, count = self._ordinary(), self.plans[-1], len(self.step_of)
            stages = list(self.basis.vectors(self.stages()[:count, :, k].T).T)
            history = [state.columns(self.samples[k]) for state in self.history]
            for earlier in self.plans[:-1]:
                history = earlier.formula.after(history, stages[: len(earlier.data)])
                stages = stages[len(earlier.data) :]
            past = plan.formula.stages[-1].known(history, stages)
            self._jacobian = self.setting.model.linearise(
                plan.data[-1],
                self.samples[k],
                past,
                stages[-1],
                self.basis.weights,
                compressed=self._compressed,
            )
        return self._jacobian

    def _ordinary(self) -> int:
        """Return the place of the column with the most usual inputs, among those of usual size."""
        last = -self.setting.width
        relative = (self.sizes[last] / self.usual[last][:, None]).max(axis=0)
        middle = np.sort(relative)[len(relative) // 2]
        usual = (relative <= OUTLIER * middle) & (middle <= OUTLIER * relative)
        distances = lengths(self.setting.standardised[self.samples].T)
        return int(np.argmin(np.where(usual, distances, np.inf)))
