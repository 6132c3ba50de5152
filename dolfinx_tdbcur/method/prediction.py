"""The check of a prediction: the greedy loop of the run, on a surrogate that cannot be enriched."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

import numpy as np

from dolfinx_tdbcur.fem.form_factors import FormFactors
from dolfinx_tdbcur.lowrank.factors import Factors, right_singular
from dolfinx_tdbcur.method.error import candidates
from dolfinx_tdbcur.method.error.budget import POD, UNCONTROLLED, spread_factors
from dolfinx_tdbcur.method.error.candidates import BY_CHANCE, Ranking
from dolfinx_tdbcur.method.error.estimate import Calibration, Estimate, Indicator, estimate
from dolfinx_tdbcur.method.error.indicator import indicate
from dolfinx_tdbcur.method.error.norms import ABSENT, Norm, field_sizes, lengths, median_sizes, rms
from dolfinx_tdbcur.method.error.outputs import OutputLog, sizes_of, spreads_of
from dolfinx_tdbcur.method.greedy import SHARP, greedy
from dolfinx_tdbcur.method.records import Accept, Action, Assessment, Calibrate, Check, Limits
from dolfinx_tdbcur.method.reduced.model import ReducedModel
from dolfinx_tdbcur.method.reduced.surrogate import Passage, Surrogate

_EVERY = 6  # Of many samples, each is checked at one step in so many, and at its own;
_STEPS = 8192  # at all steps, while those number no more than this over all samples.
_CALIBRATED: Final = ("never", "now", "sharply")


class Survey:
    """What the reduced solves of all new samples have shown, as their blocks come in.

    Attributes:
        leftover: The most that each leaves at the rows of a window; NaN where they failed.
        worst_step: The step at which it does so.
        amplification: The most in any window, times the sample's size there.
        squares: The sum of the squares of the fields' sizes, (entries, fields),
        medians: and their medians in the first block.
    """

    def __init__(self, surrogate: Surrogate, count: int) -> None:
        self._width = surrogate.width
        self.leftover, self.amplification = np.zeros((2, count))
        self.worst_step = np.zeros(count, dtype=int)
        shape = surrogate.width * surrogate.steps, surrogate.model.space.fields
        self.squares, self.medians = np.zeros((2, *shape))

    def add(self, samples: np.ndarray, passage: Passage) -> None:
        """Take in a block's passage."""
        solved, sizes = passage.solved, passage.sizes
        if solved:
            worse = solved.leftover > self.leftover[samples]
            self.worst_step[samples[worse]] = passage.first - 1 + solved.worst_step[worse]
            self.leftover[samples] = np.maximum(self.leftover[samples], solved.leftover)
        if sizes is None or not len(sizes):
            return
        entries = slice(start := self._width * (passage.first - 1), start + len(sizes))
        self.squares[entries] += np.square(sizes).sum(axis=2)
        if not samples[0]:
            self.medians[entries] = [median_sizes(own) for own in sizes]
        if solved:
            weights = (sizes[-1] / self.medians[entries][-1][:, None]).max(axis=0)
            own = solved.amplification * np.maximum(weights, 1)
            self.amplification[samples] = np.fmax(self.amplification[samples], own)


@dataclass(frozen=True)
class Tolerances:
    """The options of the run that a check goes by."""

    tol: float | None
    output_tol: float | None
    witnesses: int
    seed: int


class Verification:
    """Finds the samples that a surrogate does not serve. All its methods are collective.

    Args:
        surrogate: The surrogate, with the new samples as its parameters.
        survey: Their reduced solves,
        table: and their outputs, (steps + 1, s, components).
        reach: How far each lies out of the run's range.
        options: The run's.
        smooth: As the prediction was made.

    Attributes:
        solves: Full solves of one sample over one step.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        survey: Survey,
        table: np.ndarray,
        reach: np.ndarray,
        options: Tolerances,
        *,
        smooth: bool,
    ) -> None:
        self._surrogate, self._options, self._smooth = surrogate, options, smooth
        self._comm, self._count = surrogate.model.layout.comm, len(reach)
        self._failed = np.isnan(survey.leftover)
        self._random = np.random.default_rng([options.seed, 3])
        self._order = self._random.permutation(np.flatnonzero(~self._failed))
        self._rankings = [Ranking(survey.leftover, survey.worst_step), Ranking(reach)]
        self._rankings += [Ranking(survey.amplification), *self._events()]
        # Errors that are only estimated need a margin.
        self._allowed = 2 * POD * (options.tol or UNCONTROLLED)
        least = np.vstack([w.least[: surrogate.width * len(w.plans)] for w in surrogate.windows])
        means = np.sqrt(survey.squares / self._count)
        scales = np.maximum(np.stack([survey.medians, means, means], axis=1), least[:, None])
        self._norms = [Norm(own) for own in scales]
        self._table = table[:, ~self._failed] if self._failed.any() else table
        self._indicator, self._calibration = (
            Indicator.of(self._order[:0], np.zeros(0)),
            Calibration(),
        )
        self._round, self._calibrations, self.solves = 0, 0, 0
        self._scales, self._output_factors = np.zeros((2, len(surrogate.outputs.part_names)))

    def _events(self) -> list[Ranking]:
        model = self._surrogate.model
        plans = [plan for window in self._surrogate.windows for plan in window.plans]
        stages = [data for plan in plans for data in plan.data]
        step_of = np.repeat(np.arange(len(plans)), [len(plan.data) for plan in plans])
        found = [
            candidates.events(model.factors.at(stages, model.parameters), step_of, self._count)
        ]
        for start in self._surrogate.starts:
            factors = FormFactors(start.matrix.expressions, model.inputs)
            at_start = factors.at([start.matrix.data], model.parameters)
            found.append(candidates.events(at_start, step_of[:1], self._count))
        return found

    def outliers(self) -> np.ndarray:
        """Return the samples that should be solved in full, the worst first."""
        first = self._measure(Check())
        if self._options.tol is None:
            self._measure(Calibrate())
            return self._order[:0]
        outcome = greedy(first, self._measure, Limits(self._count, columns=0), self._comm)[0]
        assert isinstance(outcome, Accept)
        return outcome.outliers

    def errors(self, solved: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        """Return the fields' errors, (steps, fields), and the outputs', but for `solved`."""
        surrogate, calibration, found = self._surrogate, self._calibration, self._estimate()
        shape = surrogate.steps, surrogate.width, surrogate.model.space.fields
        count = np.prod(shape) + (surrogate.steps + 1) * len(self._scales)
        if not len(calibration.samples):
            parts = np.full(count, np.nan if len(self._order) else 0.0)
        else:
            served = calibration.parts * ~np.isin(calibration.samples, solved)
            parts = rms(served[:, calibration.by_chance])
            parts = np.maximum(parts, found.mean(solved) * calibration.profile)
        fields, outputs = np.split(parts, [np.prod(shape)])
        outputs = outputs.reshape(surrogate.steps + 1, len(self._scales)).max(axis=0)
        outputs /= self._output_factors * self._scales + ABSENT
        return self._comm.bcast(
            (self._allowed * fields.reshape(shape).max(axis=1), surrogate.outputs.worst(outputs))
        )

    def _estimate(self) -> Estimate:
        return estimate(self._indicator, self._calibration, self._count, self._failed.sum())

    def _measure(self, action: Action) -> Assessment:
        if isinstance(action, Check):
            self._check()
        else:
            self._calibrate()
        return Assessment(
            estimate=self._estimate(),
            calibrated=_CALIBRATED[self._calibrations],
            columns=0,
            unchecked=BY_CHANCE * 2 ** (self._round - 1) < len(self._order),
            round=self._round,
        )

    def _check(self) -> None:
        """Evaluate the indicator for a round of random samples and candidates."""
        count, known = BY_CHANCE * 2**self._round, self._indicator.samples
        self._round += 1
        drawn = np.setdiff1d(self._order[:count], known)
        if self._options.tol is None:
            self._indicator = Indicator.of(drawn, np.zeros(len(drawn)))
            return
        known = np.append(known, np.flatnonzero(self._failed))
        listed, own = self._comm.bcast(candidates.candidates(self._rankings, count // 4, known))
        samples, steps = np.union1d(drawn, listed), self._surrogate.steps
        every = min(len(samples) * steps // _STEPS + 1, _EVERY)
        checked = [
            np.union1d(mine, samples[(samples + step) % every == 0])
            for step, mine in enumerate(candidates.by_step(samples[:0], own, steps))
        ]
        approximate = any(start.approximate for start in self._surrogate.starts)
        size = min(self._surrogate.block(in_full=approximate), 4 * BY_CHANCE)
        for start in range(0, len(samples), size):
            self._indicator = self._indicator.joined(
                self._indicate(samples[start : start + size], checked)
            )
        self._indicator = self._indicator.marked(listed, self._round)

    def _factors(self, first: int, sizes: np.ndarray) -> np.ndarray:
        """Return those that make errors relative to what is allowed, (entries, fields, k)."""
        norms, ones = self._norms[self._surrogate.width * (first - 1) :], np.ones((3, 1))
        pairs = zip(norms, sizes, strict=False)
        return np.array([norm.factors(own, ones) for norm, own in pairs]) / self._allowed

    def _indicate(self, samples: np.ndarray, checked: list[np.ndarray]) -> Indicator:
        """Sum the squares of the errors that whole residuals and changes of basis cause."""
        surrogate = self._surrogate
        squares, gains = np.zeros(len(samples)), np.ones(len(samples))
        passages = surrogate.passages(
            samples, (), smooth=self._smooth, measured=True, checked=checked
        )
        before = next(passages).states[0][0]
        if surrogate.starts[0].approximate:
            before = surrogate.starts[0].exact(samples)
        for window, passage in zip(surrogate.windows, passages, strict=True):
            model, solved = window.model, passage.solved
            if model and solved:
                factors = self._factors(passage.first, solved.sizes)[:: surrogate.width]
                factors = model.basis.length_factors(factors)
                squares += np.square(_lost(model, before) * factors[0])
                squares[np.isnan(solved.leftover)] = np.inf
                if model.duals is not None:
                    found = indicate(model, model.duals, solved, factors, samples[:0])
                    places = np.searchsorted(samples, found.samples)
                    squares[places] += len(window.plans) * found.values**2
                    gains[places] = np.maximum(gains[places], found.gains)
            before = passage.states[max(passage.states)][0]
        return Indicator.of(samples, np.sqrt(squares), gains)

    def _calibrate(self) -> None:
        """Solve the worst samples and random ones in full, and compare them at every step.

        The second time, it takes many random ones.
        """
        options, outputs = self._options, self._surrogate.outputs
        counts = (2, max(options.witnesses, 1)) if options.tol else (0, options.witnesses)
        counts = (0, SHARP) if self._calibrations else counts
        self._calibrations += 1
        worst, others = self._comm.bcast(self._indicator.picks(self._random, *counts))
        if not len(samples := np.union1d(worst, others)):
            return
        size = self._surrogate.block(in_full=True)
        blocks = [self._compared(samples[k : k + size]) for k in range(0, len(samples), size)]
        fields, gaps, exact, terms = (
            np.concatenate(own, axis=-1) for own in zip(*blocks, strict=True)
        )
        self.solves += len(samples) * self._surrogate.steps

        table = self._table[1:]
        first, ones = np.nan_to_num(self._table[:1]), np.ones((3, table.shape[1]))
        peaks = np.vstack([sizes_of(outputs, part, ones) for part in (first, table)])
        log = OutputLog.empty(len(self._scales)).raised(
            peaks=peaks.max(axis=0), terms=terms.max(axis=-1), largest=exact.max(axis=(0, 2))
        )
        allowed = 2 * POD * (options.output_tol or UNCONTROLLED)
        tighter = spread_factors(allowed, spreads_of(outputs, table) / log.scales)
        self._scales, self._output_factors = log.scales, tighter / (allowed * log.scales)
        gaps = np.maximum(gaps - log.noise[:, None], 0) * self._output_factors[:, None]
        parts = np.vstack([part.reshape(-1, len(samples)) for part in (fields, gaps)])
        parts = parts[:, np.searchsorted(samples, np.append(worst, others))]
        self._calibration = self._calibration.added(self._indicator, worst, others, parts)

    def _compared(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the fields' errors, and the outputs' errors, values and terms: sample last."""
        surrogate, outputs = self._surrogate, self._surrogate.outputs
        every, fields, gaps, values = range(surrogate.steps + 1), [], [], []
        pairs = zip(
            surrogate.passages(samples, every, in_full=True),
            surrogate.passages(samples, every, smooth=self._smooth),
            strict=True,
        )
        for exact, found in pairs:
            gaps.append(
                outputs.lengths(np.nan_to_num(found.outputs) - np.nan_to_num(exact.outputs))
            )
            values.append(outputs.lengths(np.nan_to_num(exact.outputs)))
            if exact.sizes is not None:
                misses = [
                    field_sizes(surrogate.model.space, own.basis @ own.coefficients - true.basis)
                    for step, entries in exact.states.items()
                    for true, own in zip(entries, found.states[step], strict=True)
                ]
                fields.append(np.array(misses) * self._factors(exact.first, exact.sizes))
        yield np.concatenate(fields)
        yield from (np.concatenate(part).transpose(0, 2, 1) for part in (gaps, values))
        data, last = surrogate.windows[-1].plans[-1].final, exact.states[surrogate.steps][0].basis
        yield outputs.terms(data, last[:, 0], surrogate.model.parameters[samples[0]])[:, None]


def _lost(model: ReducedModel, state: Factors) -> np.ndarray:
    """Return the length of the part of each sample that a window's basis cannot hold."""
    basis = model.basis
    rest = state.basis - model.vectors[:, : model.size] @ basis.coefficients(state.basis)
    weighted = rest[basis.rows] * basis.weights[basis.rows, None]
    values, vectors = right_singular(basis.layout.comm, weighted)
    return lengths((vectors * values).T @ state.coefficients)
