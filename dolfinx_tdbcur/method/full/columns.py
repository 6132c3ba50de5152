"""Advances samples in full through some steps, dealt out among the groups of ranks."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.fem.columns.findings import Findings, StageFailure
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import stack, together, total
from dolfinx_tdbcur.method.control.memory import temporary
from dolfinx_tdbcur.method.error.norms import ABSENT
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.schemes.formulas import Arrays

Entry = TypeVar("Entry")

BATCH = 32
"""Samples that are held in full at once. A group solves up to so many between two meetings."""

_LASTING = 6  # Stages from which a sample's own factorisation is cheaper than a borrowed one.


@dataclass(frozen=True)
class Job:
    """A sample to advance in full.

    Attributes:
        history: Gives its earlier states, the latest first, (states, owned).
        tol: The tolerance of Newton's method.
        findings: Collects what its solves show.
        plain: Take no shortcut: the iterates are those of Newton's method from the state before.
    """

    sample: int
    history: Callable[[], np.ndarray]
    tol: float
    findings: Findings
    plain: bool = False


@dataclass(frozen=True)
class Trajectories:
    """Samples that are advanced in full from the start, with their latest states (k, owned)."""

    samples: np.ndarray
    states: list[np.ndarray]

    def jobs(self, tol: float, findings: Findings) -> list[Job]:
        """Return the jobs that advance them, with no shortcut."""
        return [
            Job(sample, functools.partial(self._history, k), tol, findings, plain=True)
            for k, sample in enumerate(self.samples.tolist())
        ]

    def _history(self, k: int) -> np.ndarray:
        return np.array([state[k] for state in self.states])

    def factors(self) -> list[Factors]:
        """Return the states as factors of which one is the identity, so that none is rounded."""
        return [Factors(state.T, np.eye(len(self.samples))) for state in self.states]

    def after(self, entries: Arrays, width: int, keep: int) -> Trajectories:
        """Return them with the new entries of some steps, `width` to a step, in order of time."""
        return Trajectories(
            self.samples, [np.array(e) for e in latest(entries, self.states, width, keep)]
        )


def latest(entries: Iterable[Entry], before: Sequence[Entry], width: int, keep: int) -> list[Entry]:
    """Return a history of `keep` steps, after new entries that come in order of time."""
    new = list(entries)
    steps = (new[start : start + width] for start in range(len(new) - width, -1, -width))
    return [*itertools.chain(*steps), *before][: keep * width]


def entries_of(plans: Sequence[Plan], history: Arrays, stages: np.ndarray) -> np.ndarray:
    """Return each step's new entries of the history, from all the stages along the first axis."""
    entries, start = [], 0
    for plan in plans:
        end = start + len(plan.data)
        history = plan.formula.after(history, stages[start:end])
        entries += history[: len(plan.formula.results)]
        start = end
    return np.array(entries)


def outputs_of(
    outputs: Outputs,
    plans: Sequence[Plan],
    history: Arrays,
    stages: np.ndarray,
    parameters: np.ndarray,
) -> np.ndarray:
    """Return the outputs, (steps, k, components), from all the stages (stages, k, owned)."""
    table = np.empty((len(plans), len(parameters), outputs.width))
    start = 0
    for j, plan in enumerate(plans if table.size else ()):
        own = stages[start : start + len(plan.data)]
        past = plan.closing.known(history, own)
        history = plan.formula.after(history, own)
        table[j] = outputs.of_vectors(plan.final, history[0], past, parameters)
        start += len(own)
    return table


def _likeness(comm: MPI.Comm, states: np.ndarray) -> np.ndarray:
    """Return weights, (k, k), whose columns fit each state (k, owned) by those before it.

    What extrapolation in time misses in a column is then nearly that combination of their misses.
    """
    count = len(states)
    if count == 1 or not np.isfinite(gram := total(comm, states @ states.T)).all():
        return np.zeros((count, count))
    sizes = np.sqrt(np.diag(gram)) + ABSENT
    gram /= np.outer(sizes, sizes)
    lower = np.linalg.cholesky(gram + 1e-13 * count * np.eye(count))
    inverse = scipy.linalg.solve_triangular(lower, np.eye(count), lower=True, check_finite=False)
    return inverse.T @ np.triu(inverse @ gram, 1) * sizes / sizes[:, None]


def march(
    model: Model, plans: Sequence[Plan], jobs: Sequence[Job]
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yield each step's stage values (stages, k, owned), and its new entries (k, owned).

    The samples take each stage in turn, so as to share its Jacobian.

    Raises:
        SampleError: A sample could not be solved.
    """
    history = list(np.array([job.history() for job in jobs]).transpose(1, 0, 2))
    stages = [data for plan in plans for data in plan.data]
    lasting, numbers = len(stages) >= _LASTING, itertools.count()
    guessing = not (jobs[0].plain or model.linear)
    likeness = _likeness(model.layout.within, history[0]) if guessing else None
    missed: dict[tuple[int, int], np.ndarray] = {}
    earlier = model.columns.misses if guessing and lasting and len(jobs) == 1 else None
    if earlier:
        earlier.start(stages, jobs[0].tol)
    for plan in plans:
        values = np.empty((len(plan.data), *history[0].shape))
        for i, stage in enumerate(plan.formula.stages):
            past, before = stage.known(history, values), values[i - 1] if i else history[0]
            line = stage.guess.of(history, values) if guessing else before
            misses, kind, number = np.empty_like(line), (len(plan.data), i), next(numbers)
            for k, job in enumerate(jobs):
                guess = None
                if earlier:
                    guess = line[k] + earlier.expected(number, kind)
                elif likeness is not None:  # Add what the line missed in others, or a step ago.
                    guess = line[k] + (likeness[:k, k] @ misses[:k] if k else missed.get(kind, 0.0))
                try:
                    values[i, k] = model.columns.solve(
                        plan.data[i],
                        job.sample,
                        past[:, k],
                        before[k],
                        job.tol,
                        job.findings,
                        guess,
                        lasting=lasting,
                    )
                except StageFailure as failure:
                    parameters = model.parameters[job.sample].copy()
                    raise SampleError(
                        job.sample, parameters, plan.times[i], *failure.args
                    ) from None
                misses[k] = values[i, k] - line[k]
            missed[kind] = misses[0]
            if earlier:
                earlier.record(number, kind, misses[0], values[i, 0])
        history = plan.formula.after(history, values)
        yield values, history[: len(plan.formula.results)]


def _reported(model: Model, steps: Iterable[Entry], job: int, jobs: int) -> Iterator[Entry]:
    for number, step in enumerate(steps, start=1):
        model.report(f"full solve {job + 1} of {jobs}, step {number}")
        yield step


def _fill(
    out: np.ndarray,
    steps: Iterator[tuple[np.ndarray, list[np.ndarray]]],
    states: Sequence[int] | None,
) -> None:
    """Write what `deal` yields of a march, (k, ., owned)."""
    rows = iter(out.transpose(1, 0, 2))
    for j, (values, new) in enumerate(steps):
        for value in values if states is None else new if j in states else ():
            next(rows)[:] = value


def per_round(model: Model, vectors: int) -> int:
    """Return the jobs in a round of `deal`, if each yields so many vectors."""
    return model.layout.across.size * int(np.clip(temporary(model.space) // vectors, 1, BATCH))


def deal(
    model: Model, plans: Sequence[Plan], jobs: Sequence[Job], states: Sequence[int] | None = None
) -> Iterator[np.ndarray]:
    """Do jobs, in rounds in which the groups take turns. Errors are raised on every rank.

    Yields:
        For each round's jobs, all stage values, (k, stages, owned); or, if the numbers of some
        steps are given as `states`, only the new entries of the history after those.
    """
    layout, groups = model.layout, model.layout.across.size
    entries = len(plans[0].formula.results)
    rows = sum(len(plan.data) for plan in plans) if states is None else entries * len(states)
    size = per_round(model, rows)
    # Over several steps, and in a linear problem, a sample's own Jacobian serves it best.
    sharing, plain = len(plans) == 1 and not model.linear, None
    for start in range(0, len(jobs), size):
        turns = np.arange(start, min(start + size, len(jobs)))
        mine = [jobs[i] for i in turns[layout.across.rank :: groups]]
        found, done = np.empty((len(mine), rows, model.space.owned)), 0
        with together(layout.comm):
            for kind, alike in itertools.groupby(mine, lambda job: job.plain):
                if kind != plain:
                    model.columns.forget()
                plain, listed = kind, list(alike)
                for batch in [listed] if sharing and not plain else [[job] for job in listed]:
                    steps = _reported(
                        model, march(model, plans, batch), start + groups * done, len(jobs)
                    )
                    _fill(found[done : done + len(batch)], steps, states)
                    done += len(batch)
        if groups > 1:
            found = stack(layout.across, found)
            if len(turns) > groups:
                found = found[np.argsort(np.argsort(turns % groups, kind="stable"))]
        yield found
