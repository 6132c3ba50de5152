"""Finds the new samples that a kept model does not serve, as a window's audit does in the run."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.rows.equations import AllRows
from dolfinx_tdbcur.lowrank.factors import Factors, right_singular
from dolfinx_tdbcur.lowrank.layout import total
from dolfinx_tdbcur.method.norm import ABSENT, field_sizes, lengths, typical
from dolfinx_tdbcur.method.prediction import Chain, Leg
from dolfinx_tdbcur.method.reduced import Taken

_EVERY = 6  # Of many samples, one step in so many is screened, and the ends of each window;
_STEPS = 8192  # all steps are, while they number no more than this over all samples.
_SUSPECTS, _RANDOM = 192, 256  # Samples that are screened at first: of each kind, and by chance.
_AUDITED = 2  # The worst that are solved in full, besides the witnesses.
_WELL = 0.6  # Of tol, for the root mean square of errors that are only estimated,
_WORST = 2.0  # and for that of any one sample.
_BLOCK = 512  # Samples that are screened at once.


@dataclass(frozen=True)
class Vetting:
    """What the check has found.

    Attributes:
        unserved: The samples that should be solved in full, the worst first.
        estimates: The relative error of each field in the witnesses that are served, by the
            number of steps.
        solves: Full solves of one sample over one step that it took.
    """

    unserved: np.ndarray
    estimates: dict[int, np.ndarray]
    solves: int


class _Scores:
    """Sums the squares of the errors that whole residuals and changes of basis cause."""

    def __init__(self, chain: Chain, count: int) -> None:
        self._chain, self.squares = chain, np.zeros(len(chain.model.parameters))
        self._every = min(math.ceil(count * chain.legs[-1].steps[-1] / _STEPS), _EVERY)
        self._rows: tuple[Leg, AllRows] | None = None

    def __call__(self, leg: Leg, step: int, samples: np.ndarray, taken: Taken) -> None:
        reduced, duals, model = leg.window.reduced, leg.window.duals, self._chain.model
        if reduced is None or duals is None or (step and (len(leg.plans) - 1 - step) % self._every):
            return
        if self._rows is None or self._rows[0] is not leg:
            data = [stage for plan in leg.plans for stage in plan.data]
            self._rows = leg, model.all_rows(reduced.vectors, reduced.size, data)
        rows, number = self._rows[1], sum(len(plan.data) for plan in leg.plans[:step])
        sketch = np.zeros((len(duals), len(samples)))
        for stage, (past, value) in enumerate(zip(taken.pasts, taken.stages, strict=True), number):
            for start in range(0, len(samples), rows.block):
                part = slice(start, start + rows.block)
                with np.errstate(all="ignore"):
                    sketch[:, part] += duals @ rows.residual(
                        stage, samples[part], past[..., part], value[:, part]
                    )
        facts, sizes = reduced.facts[number], lengths(taken.stages[-1])
        sizes = np.maximum(sizes, typical(sizes[None])) * facts.unit / facts.length
        with np.errstate(all="ignore"):
            found = lengths(total(model.layout.within, sketch)) / sizes
            self.squares[samples] += min(self._every, len(leg.plans)) * found**2


def scores(chain: Chain, samples: np.ndarray, *, smooth: bool) -> np.ndarray:
    """Return for each of some samples a measure of its error, up to a common factor."""
    layout, found = chain.model.layout, _Scores(chain, len(samples))
    ends, lost = [0, *(leg.steps[-1] for leg in chain.legs[:-1])], np.zeros(len(samples))
    size = min(_BLOCK, chain.block(set(ends), in_full=chain.starts[0].approximate))
    for start in range(0, len(samples), size):
        part = slice(start, start + size)
        states = chain.run(samples[part], set(ends), smooth=smooth, watcher=found).states
        if chain.starts[0].approximate:
            states[0] = [chain.starts[0].exact(samples[part])]
        for end, leg in zip(ends, chain.legs, strict=True):
            if leg.window.reduced is not None:
                lost[part] += _loss(leg, states[end][0]) ** 2
    squares = total(layout.across, found.squares[samples]) + lost
    return layout.comm.bcast(np.sqrt(np.nan_to_num(squares, nan=1e100, posinf=1e100)))


def _loss(leg: Leg, state: Factors) -> np.ndarray:
    """Return the share of each sample that a window's basis cannot hold."""
    basis = leg.basis
    held = basis.coefficients(state.basis)
    rest = (state.basis - leg.vectors @ held)[basis.rows] * basis.weights[basis.rows, None]
    values, vectors = right_singular(basis.layout.comm, rest)
    return lengths((vectors * values).T @ state.coefficients) / np.maximum(
        lengths(held @ state.coefficients), 1
    )


def errors(chain: Chain, samples: np.ndarray, steps: set[int], *, smooth: bool) -> np.ndarray:
    """Solve samples in full too, and return their relative errors, (steps, fields, k)."""
    space, size, parts = chain.model.space, chain.block(steps, in_full=True), []
    for start in range(0, len(samples), size):
        block = samples[start : start + size]
        pair = [chain.run(block, steps, in_full=way, smooth=smooth).states for way in (True, False)]
        norms = []
        for entries in (zip(pair[0][step], pair[1][step], strict=True) for step in sorted(steps)):
            for exact, found in entries:
                truth = exact.basis @ exact.coefficients
                miss = found.basis @ found.coefficients - truth
                norms.append([field_sizes(space, truth), field_sizes(space, miss)])
        parts.append(norms)
    sizes, misses = np.concatenate(parts, axis=-1).transpose(1, 0, 2, 3)
    least = np.concatenate([leg.window.least[: chain.width * len(leg.plans)] for leg in chain.legs])
    least = least.reshape(-1, chain.width, space.fields)[[step - 1 for step in sorted(steps)]]
    floors = np.maximum([typical(entry) for entry in sizes], least.reshape(-1, space.fields))
    relative = np.nan_to_num(misses / np.maximum(sizes, floors[:, :, None] + ABSENT), nan=np.inf)
    return chain.model.layout.comm.bcast(
        relative.reshape(len(steps), chain.width, space.fields, -1).max(axis=1)
    )


def _beyond(errors: np.ndarray, samples: np.ndarray, margin: float) -> np.ndarray:
    """Return the samples, the worst first, without which errors in units of tol are in bounds."""
    ranked = samples[np.argsort(errors[samples], kind="stable")]
    mean = np.sqrt(np.cumsum(errors[ranked] ** 2) / len(errors))
    return ranked[(mean > margin) | (errors[ranked] > _WORST)][::-1]


def vet(
    chain: Chain, steps: set[int], suspicion: list[np.ndarray], tol: float | None, witnesses: int,
    seed: int, *, smooth: bool,
) -> Vetting:  # fmt: skip
    """Check the samples of the model's present parameters. Collective.

    Args:
        chain: The windows.
        steps: The numbers of steps after which the error counts.
        suspicion: Some measures that are high for samples that the model may not serve, and NaN
            for those that are known to be unserved.
        tol: The error to keep, or None to estimate it only.
        witnesses: The number of random samples to solve in full.
        seed: The seed of their choice.
        smooth: As the prediction was made.
    """
    (open_,) = np.nonzero(~np.isnan(suspicion).any(axis=0))
    order = np.random.default_rng([seed, 3]).permutation(open_)
    chance, screened, score = order[: max(witnesses, tol is not None)], order[:0], np.zeros(0)
    if tol is not None and len(open_):
        suspects = [open_[np.argsort(-measure[open_])[:_SUSPECTS]] for measure in suspicion]
        screened = np.unique(np.concatenate([order[: max(_RANDOM, len(chance))], *suspects]))
        score = scores(chain, screened, smooth=smooth)
    audited = np.union1d(chance, worst := screened[np.argsort(-score)[:_AUDITED]])
    if not len(audited):
        return Vetting(audited, {}, 0)
    found = errors(chain, audited, steps, smooth=smooth)
    known, unserved = np.linalg.norm(found, axis=1).max(axis=0), audited[:0]
    if tol is not None:
        ratio = max(
            np.linalg.norm(known[np.searchsorted(audited, some)])
            / max(np.linalg.norm(score[np.searchsorted(screened, some)]), ABSENT)
            for some in (chance, worst)
        )
        usual = ratio * score[np.isin(screened, order[:_RANDOM])]
        guessed = np.zeros(len(suspicion[0]))
        guessed[open_] = mean = np.sqrt(np.mean(usual**2))
        doubtful = usual.max() > _WORST * tol or mean > _WELL * tol
        if doubtful and len(rest := np.setdiff1d(open_, screened)):
            guessed[rest] = ratio * scores(chain, rest, smooth=smooth)
        guessed[screened], guessed[audited] = ratio * score, known
        # An error that was measured needs no margin.
        unserved = _beyond(guessed / tol, open_, 1.0 if len(audited) == len(open_) else _WELL)
    seen = found[:, :, np.searchsorted(audited, chance)] * ~np.isin(chance, unserved)
    means: np.ndarray = np.sqrt(np.mean(seen**2, axis=2)) if len(chance) else np.zeros(0)
    estimates = dict(zip(sorted(steps), means, strict=False))
    return Vetting(unserved, estimates, len(audited) * chain.legs[-1].steps[-1])
