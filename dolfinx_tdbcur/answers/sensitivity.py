"""Sobol's indices of an output, through the kept model.

Two independent sets of samples, A and B, and for each input i the set A_i, which is A with that
input's values from B, give by the estimators of Saltelli and of Jansen

    first_i = mean(f(B) (f(A_i) - f(A))) / V,     total_i = mean((f(A_i) - f(A))^2) / (2 V),

with V the variance. Each of several scramblings gives these means, and their scatter the interval.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_tdbcur.answers.estimate import Estimate, sides, table
from dolfinx_tdbcur.answers.study import SAFETY, Solver, Study, labels
from dolfinx_tdbcur.inputs.laws import design
from dolfinx_tdbcur.inputs.laws.joint import JointLaw

_LEAST = 64  # With fewer samples, a scrambling's means are too far from normal.
_SHORT = 12  # The components of a longer constant get indices only if they have names.
_BY_CHANCE, _FARTHEST = 24, 8  # The samples that measure the model's error: random and extreme.
_RESCUED = 256  # The most samples that are solved in full because the model fails on them.
_UNRESOLVED = 0.5  # An error of this share of the deviation can move an index over half its range.


class ByInput(Mapping[Any, Estimate]):
    """An estimate for each input. Its name also finds it, and `xi[0]` that of a component."""

    def __init__(self, inputs: list[Any], named: dict[Any, str], found: list[Estimate]) -> None:
        self._inputs, self._names = inputs, named
        self._found = dict(zip(named.values(), found, strict=True))

    def __getitem__(self, key: Any) -> Estimate:
        name = key if isinstance(key, str) else self._names.get(key)
        if name not in self._found:
            raise KeyError(f"{key} has no index. Those that have are {', '.join(self._found)}.")
        return self._found[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def __repr__(self) -> str:
        return "\n".join(f"{name} at the end: {own[-1]}" for name, own in self._found.items())


@dataclass(frozen=True, eq=False, repr=False)
class Indices:
    """Sobol's indices of an output. Each is an estimate of the shape (steps + 1, ...).

    Attributes:
        name: The output's.
        times: The solution's `step_times`.
        first: For each input, the share of the variance that it causes alone.
        total: The share in which it has any part.
        names: Those of the inputs, with components in place of a constant whose have indices.
        notes: How they were found, and where they are NaN.
    """

    name: str
    times: np.ndarray
    first: ByInput
    total: ByInput
    names: tuple[str, ...]
    notes: tuple[str, ...]

    def ranking(self, place: tuple[int, ...]) -> list[str]:
        """Return `names` by descending total index, at a step and a component."""
        return sorted(self.names, key=lambda name: -np.nan_to_num(self.total[name].value[place]))

    def __repr__(self) -> str:
        shape, lines = self.total[self.names[0]].value.shape[1:], []
        for label, index in zip(labels(self.name, shape), np.ndindex(shape), strict=True):
            place = (-1, *index)
            rows = [
                [name, *(f"{own[name][place]:.3f}" for own in (self.first, self.total))]
                for name in self.ranking(place)
            ]
            lines += [f"Sobol indices of {label} at t = {self.times[-1]:.6g}"]
            lines += table([["input", "first order", "total"], *rows])
        return "\n".join([*lines, *self.notes])


@dataclass(frozen=True, eq=False)
class _Factor:
    """An input, or a component of one, that gets indices. `listed` ones make up all inputs."""

    key: Any
    name: str
    columns: np.ndarray
    listed: bool


def sobol(study: Study, count: int) -> Indices:
    """See `Solution.sobol`."""
    study.require_same(count=count)
    count = design.whole_number(count, "count", _LEAST)
    if not (study.solver and study.sampling):
        raise ValueError(f"Sobol indices need new samples. {study.lacking}")
    law = study.sampling.law
    if len(law.tied):
        raise ValueError(
            f"{law.names(law.tied)} are correlated. Sobol indices divide the variance among "
            "independent inputs; correlated ones share their parts, so no such division exists. "
            "Predict a draw from Inputs without correlation= and ask that, or write the common "
            "cause as an input of its own."
        )
    factors, random = _factors(law), study.random(2)
    sizes = np.array(design.scrambling_sizes(count))
    with study.solver() as solver:
        model = _Model(study, law, solver)
        means = np.stack([model.means(factors, int(size), random) for size in sizes], axis=-1)
        error = model.error(random)
    first, total, unresolved = _indices(means, sizes / count, error)
    notes = [
        f"From {count * (len(factors) + 2):,} samples through the model, and "
        f"{model.full_solves:,} full solves."
    ]
    doubts = _unresolved(study, unresolved, notes)
    study.warn(doubts)
    named = {factor.key: factor.name for factor in factors}
    first_of, total_of = (
        ByInput(list(law.marginals), named, [own[k] for k in range(len(factors))])
        for own in (first, total)
    )
    listed = tuple(factor.name for factor in factors if factor.listed)
    return Indices(study.name, study.times, first_of, total_of, listed, (*notes, *doubts))


def _factors(law: JointLaw) -> list[_Factor]:
    found = []
    for item, marginal in law.marginals.items():
        columns = law.columns[item]
        split = marginal.expansion is None and item.ufl_shape != ()
        split = split and (len(columns) <= _SHORT or marginal.named_parts)
        found.append(_Factor(item, marginal.name, columns, not split))
        for k, index in enumerate(np.ndindex(item.ufl_shape) if split else ()):
            found.append(_Factor(item[index], marginal.parts[k], columns[k : k + 1], True))
    return found


class _Model:
    """The output as a function of the independent normals. Collective."""

    def __init__(self, study: Study, law: JointLaw, solver: Solver) -> None:
        self._study, self._law, self._solver, self.full_solves = study, law, solver, 0
        # Subtracting a rough mean keeps the digits of a small spread.
        self._centre = np.ma.masked_invalid(study.values).mean(axis=1).filled(0)[:, None]
        self._first = int(study.guessed or bool(np.isnan(study.values[0]).all()))
        self._farthest = np.zeros((0, law.dimension))

    def _failed(self, values: np.ndarray) -> np.ndarray:
        finite = np.isfinite(values[self._first :]).all(axis=0)
        return np.flatnonzero(~finite.reshape(len(finite), -1).all(axis=1))

    def _exact(self, normals: np.ndarray) -> np.ndarray:
        self.full_solves += len(normals)
        values, _ = self._solver(self._law.values(normals), in_full=True)
        if len(failed := self._failed(values)):
            raise RuntimeError(
                f"The output {self._study.name!r} has no value, even by a full solve, for the "
                f"sample with {self._law.described(normals[failed[:1]])}. So it has no variance. "
                "Check that the PDE and the output are well posed in the laws' tails, or truncate "
                "those."
            )
        return values

    def _values(self, normals: np.ndarray) -> np.ndarray:
        values, _ = self._solver(self._law.values(normals), in_full=False)
        if len(failed := self._failed(values)):
            if self.full_solves + len(failed) > _RESCUED:
                self._exact(normals[failed[:1]])
                raise RuntimeError(
                    f"The model fails on more than {_RESCUED} samples, such as the one with "
                    f"{self._law.described(normals[failed[:1]])}. Make a run with more samples, "
                    "which cover these laws."
                )
            values[:, failed] = self._exact(normals[failed])
        return values

    def means(self, factors: list[_Factor], count: int, random: np.random.Generator) -> np.ndarray:
        """Return one scrambling's means of f, f^2, and three products for each factor."""
        dimension, sums = self._law.dimension, 0.0
        both = design.scrambled_normals(count, 2 * dimension, random)
        pieces = -(-count * (len(factors) + 2) // self._study.at_once)
        for piece in np.array_split(both, min(pieces, count)):
            sets = np.array([piece[:, dimension:], *[piece[:, :dimension]] * (len(factors) + 1)])
            for mixed, factor in zip(sets[2:], factors, strict=True):
                mixed[:, factor.columns] = sets[0][:, factor.columns]
            values = self._values(sets.reshape(-1, dimension)) - self._centre
            values = np.moveaxis(
                values.reshape(len(values), *sets.shape[:2], *values.shape[2:]), 1, 0
            )
            b, a, changes = values[0], values[1], values[2:] - values[1]
            terms = [
                [(a + b) / 2, (a * a + b * b) / 2],
                changes,
                b * changes,
                changes * changes / 2,
            ]
            sums = sums + np.concatenate([np.sum(term, axis=2) for term in terms])
            self._note_extremes(sets[1], a)
        return np.asarray(sums) / count

    def _note_extremes(self, normals: np.ndarray, centred: np.ndarray) -> None:
        """Keep the sample that adds most to the variance at the end."""
        sizes = np.abs(centred[-1]).reshape(len(normals), -1)
        sizes = (sizes / np.maximum(sizes.mean(axis=0), 1e-300)).max(axis=1)
        self._farthest = np.vstack([self._farthest, normals[sizes.argmax()]])[-_FARTHEST:]

    def error(self, random: np.random.Generator) -> np.ndarray:
        """Return a bound on the model's root mean square error at each step, by full solves.

        It is measured anew, since these samples need not be like the run's. The extreme samples
        count as if they were as common as the others, which errs on the safe side.
        """
        normals = random.standard_normal((_BY_CHANCE, self._law.dimension))
        normals = np.vstack([normals, self._farthest])
        gaps = self._values(normals) - self._exact(normals)
        return SAFETY * np.sqrt(np.mean(np.square(gaps), axis=1)) + self._solver.resolution()


def _indices(
    means: np.ndarray, shares: np.ndarray, error: np.ndarray
) -> tuple[Estimate, Estimate, np.ndarray]:
    """Return the first-order and total indices, (factors, steps + 1, ...), and where they are NaN.

    An index is `cos^2` of the angle between the centred output and a space of functions. An error
    of `e` times the output's deviation turns that angle by at most `arcsin(e)`.
    """
    (mean, square), (changes, products, halves) = means[:2], np.split(means[2:], 3)
    centre = (mean @ shares)[..., None]
    variances = square - 2 * centre * mean + centre**2
    variance = variances @ shares
    unresolved = ~(error < _UNRESOLVED * np.sqrt(np.maximum(variance, 0)))
    variance = np.where(unresolved, 1, variance)
    turn, found = np.arcsin(np.where(unresolved, 1, error / np.sqrt(variance))), []
    for parts in (products - centre * changes, halves):
        value = parts @ shares / variance
        below, above = sides((parts - value[..., None] * variances) * shares / variance[..., None])
        least, most = (np.arcsin(np.sqrt(np.clip(x, 0, 1))) for x in (value - below, value + above))
        low, high = (np.sin(np.clip(x, 0, np.pi / 2)) ** 2 for x in (least - turn, most + turn))
        value = np.clip(value, low, high)
        ends = zip((value, low, high), (np.nan, 0.0, 1.0), strict=True)
        found.append(Estimate(*(np.where(unresolved, blank, own) for own, blank in ends)))
    return found[0], found[1], unresolved


def _unresolved(study: Study, unresolved: np.ndarray, notes: list[str]) -> list[str]:
    """Note where the indices are NaN. Return warnings, if that is so at the end."""
    doubts = []
    columns = unresolved.reshape(len(unresolved), -1).T
    for label, steps in zip(labels(study.name, study.shape), columns, strict=True):
        if not len(times := study.times[steps]):
            continue
        where = f"at t = {times[0]:.6g}"
        if len(times) > 1:
            where = f"at {len(times)} steps from t = {times[0]:.6g} to {times[-1]:.6g}"
        text = (
            f"The variance of {label!r} is zero or within the model's error {where}, so its "
            "indices are NaN there."
        )
        if steps[-1]:
            doubts.append(
                f"{text} If it does depend on the inputs, solve with a smaller output_tol."
            )
        else:
            notes.append(text)
    return doubts
