"""The samples that a window solves in full, held in one basis that grows with them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dolfinx_tdbcur.fem.columns.solver import Findings
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method.columns import Job, deal, results
from dolfinx_tdbcur.method.norm import (
    ABSENT,
    Basis,
    Measure,
    field_sizes,
    idle_sizes,
    lengths,
    typical,
)
from dolfinx_tdbcur.method.reduced import padded
from dolfinx_tdbcur.method.setting import Clock, Setting
from dolfinx_tdbcur.method.steps import Plan

_SMALL = 0.1  # A sample counts as no smaller than this share of the usual size.
_OUTGROWN = 30.0  # The ratio of fields may drift by this much before the norm is set anew.
_SLOWEST = 1e-3  # A rate counts as no less than one that moves the state by this share in a step.
_ZERO = 100.0  # Times its round-off, a field is still zero.
_CHUNK = 96  # Vectors that extend the basis at once. A QR costs the square of that.


class Library:
    """The columns of a window. Its first vectors span the latest state.

    The *entries* are the state after each step, each followed by its rate if it has one.

    Args:
        setting: The run.
        plans: The steps.
        history: The earlier states, the latest first.
        tol: The tolerance of Newton's method.
        threshold: The least direction that is held, relative to each sample and field.
        zero: For each field, the size that the errors so far may give to a zero.
        clock: Takes the time of the parts.

    Attributes:
        samples: The samples so far.
        width: The entries of a step.
        sizes: The norms of the fields in the entries, (entries, fields, k).
        usual: The usual ones, (entries, fields),
        least: the least that count,
        idle: the part of those that `idle_sizes` gives,
        noise: and those of the round-off.
        step_of: The step of each stage.
        findings: What their solves have shown, in this group of ranks.
        summary: The same for all groups.
        closed: The basis may grow no more.
        basis: The basis. `held` of its vectors span the state.
    """

    basis: Basis

    def __init__(
        self,
        setting: Setting,
        plans: Sequence[Plan],
        history: Sequence[Factors],
        tol: float,
        threshold: float,
        zero: np.ndarray | float,
        clock: Clock,
    ) -> None:
        self.setting, self.plans, self.history, self.tol = setting, plans, history, tol
        self._threshold, self.clock, self.findings = threshold, clock, Findings()
        self.samples, self.closed = np.zeros(0, dtype=int), False
        self._zero = zero
        self.width = width = setting.width
        self._sizes = np.zeros((width * (len(plans) + 1), setting.model.space.fields, 0))
        self.step_of = np.repeat(np.arange(len(plans)), [len(plan.data) for plan in plans])
        self._rates = np.flatnonzero(np.arange(width * len(plans)) % width)
        self._stages: list[np.ndarray] = []
        self._ends: list[np.ndarray] = []
        self._before = lengths(history[0].coefficients)
        self._usual = typical(self._before[None])[0]

    def __len__(self) -> int:
        return len(self.samples)

    def job(self, sample: int) -> Job:
        """Return the job that advances a sample from its low-rank states."""
        return Job(
            sample,
            lambda: np.array([s.columns(sample) for s in self.history]),
            self.tol,
            self.findings,
        )

    def add(
        self, samples: np.ndarray, more: Sequence[Job] = (), *, stages: bool = True
    ) -> np.ndarray:
        """Solve samples and hold them, with their stages or only their states.

        Returns:
            The stage values of `more` jobs, which share the rounds, (jobs, stages, owned).
        """
        model, start = self.setting.model, 0
        rounds = deal(model, self.plans, [*map(self.job, samples.tolist()), *more])
        others = [np.zeros((0, len(self.step_of), model.space.owned))]
        while start < len(samples) + len(more):
            with self.clock("columns"):
                values = next(rounds)
            own, start = samples[start : start + len(values)], start + len(values)
            others.append(values[len(own) :].copy())
            if len(own):
                with self.clock("basis"):
                    self._hold(own, values[: len(own)].transpose(1, 0, 2), stages)
        return np.concatenate(others)

    def _hold(self, samples: np.ndarray, values: np.ndarray, stages: bool) -> None:
        space, count = self.setting.model.space, len(samples)
        before = [state.columns(samples).T for state in self.history]
        ends = results(self.plans, before, values)
        sizes = np.array([field_sizes(space, state.T) for state in (*before[: self.width], *ends)])
        self.samples, self._sizes = (
            np.append(self.samples, samples),
            np.dstack([self._sizes, sizes]),
        )
        self.summary = self.setting.model.summary(self.findings)
        self._measure()
        own = np.maximum(sizes[self.width :], _SMALL * self.usual[:, :, None])
        own = (own / self.basis.sizes[:, None]).min(axis=1)
        scales = (own[self.entry_of] if stages else own).ravel()
        if stages and self.width > 1:
            values = np.concatenate([values, ends[self._rates]])
        vectors = (values if stages else ends).reshape(len(scales), space.owned)
        found = []
        for start in range(0, len(vectors), _CHUNK):
            part = slice(start, start + _CHUNK)
            # In a window the threshold is on the mean square over the stages.
            threshold = self._threshold * np.sqrt(min(len(self.plans), _CHUNK))
            found.append(
                self.basis.absorb(
                    vectors[part].T, scales[part], np.inf if self.closed else threshold
                )
            )
        held = np.hstack([padded(part, self.basis.size, 0) for part in found])
        held = held.reshape(self.basis.size, len(vectors) // count, count).transpose(1, 0, 2)
        if stages:
            self._stages.append(held)
            starts = [self.basis.coefficients(state.T) for state in before]
            held, rates = results(self.plans, starts, held), held[len(self.step_of) :]
            held[self._rates] = rates
        self._ends.append(held)

    def _measure(self) -> None:
        """Find the usual sizes, and keep the norm of the basis near them."""
        model, weights, width = self.setting.model, self.setting.weights[self.samples], self.width
        self.sizes, noise = self._sizes[width:], self.summary.usual_noise
        # With this least size, no direction of mere round-off is large enough for the basis.
        least = np.maximum(noise / self.tol, ABSENT)
        floors = [least, ABSENT + 0 * least][:width] * (len(self.plans) + 1)
        pairs = zip(self._sizes, floors, strict=True)
        usual = np.array([Measure.of(sizes, weights, floor).sizes for sizes, floor in pairs])
        self.noise, self.least = (np.tile(a, (len(self.sizes), 1)) for a in (noise, least))
        if width > 1:
            steps = np.array([[plan.stride.size] for plan in self.plans])
            self.noise[1::2] /= steps
            self.least[1::2] = np.maximum(least, _SLOWEST * usual[2::2]) / steps
        self.idle = idle_sizes(self.sizes, np.maximum(_ZERO * self.noise, self._zero))
        self.least = np.maximum(self.least, self.idle)
        # The columns are extremes, and may all be far larger than most samples.
        bias = min(self._usual / typical(self._before[None, self.samples])[0], 1)
        self.usual = np.maximum(bias * usual[width:], self.least)
        sizes = self.usual[-width]
        if not self._ends:
            self.basis = Basis(model.space, model.layout, sizes)
            latest = np.hstack([state.basis for state in self.history[:width]])
            self.basis.span(model.centred(latest, self.summary))
            self.held = self.basis.size
        elif np.ptp(np.log(sizes / self.basis.sizes)) > np.log(_OUTGROWN):
            old, self.basis = self.basis.vectors(), Basis(model.space, model.layout, sizes)
            self.basis.span(old[:, : self.held])
            self.held = self.basis.size
            self.basis.absorb(old, self.basis.norms(old), 0.0)
            change = self.basis.coefficients(old)
            for arrays in (self._stages, self._ends):
                arrays[:] = [change[:, : array.shape[1]] @ array for array in arrays]

    @property
    def entry_of(self) -> np.ndarray:
        """The entry that each of `snapshots` is measured like."""
        return np.append(self.width * self.step_of, self._rates)

    def snapshots(self) -> np.ndarray:
        """Return the stage values, and then the rates, (., size, k), of the samples with stages."""
        return np.dstack([padded(array, self.basis.size, 1) for array in self._stages])

    def ends(self) -> np.ndarray:
        """Return the entries in the basis, (entries, size, k)."""
        return np.dstack([padded(array, self.basis.size, 1) for array in self._ends])

    def middle(self) -> int:
        """Return the position of a column of ordinary size, to stand for all."""
        relative = (self.sizes[-self.width] / self.usual[-self.width][:, None]).max(axis=0)
        return int(np.argsort(relative, kind="stable")[len(relative) // 2])
