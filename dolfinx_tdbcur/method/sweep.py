"""Advances samples at the chosen DOFs through a window, in blocks, divided among the ranks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.lowrank.layout import portion, stack, together, total
from dolfinx_tdbcur.method.gauss_newton import Habits
from dolfinx_tdbcur.method.rows import Rows

_PROBE = 40  # The first block is small: it tells whether one Jacobian serves all samples.


@dataclass(frozen=True)
class Seen:
    """The samples that are screened at a step, with their known functions and value at each stage.

    The sample is the first axis of each.
    """

    samples: np.ndarray
    pasts: list[np.ndarray]
    values: list[np.ndarray]


@dataclass(frozen=True)
class Sweep:
    """The outcome of the row solve.

    Attributes:
        samples: The samples that were advanced, ascending.
        states: Their entries, (entries, m, k), for this rank's portion of them.
        leftover: The residual that each leaves at the rows; NaN where it failed.
        worst_step: The step at which each leaves most.
        seen: For each step, what screening needs.
        evaluations: Residuals for each sample and stage, on average.
        linearisations: Jacobians, likewise.
        trace: The residual by iteration, in the first stage of the first samples.
        habits: What the solver learnt.
    """

    samples: np.ndarray
    states: np.ndarray
    leftover: np.ndarray
    worst_step: np.ndarray
    seen: list[Seen]
    evaluations: float
    linearisations: float
    trace: list[float]
    habits: Habits

    @property
    def failed(self) -> np.ndarray:
        """The samples for which the rows could not be solved."""
        return self.samples[np.isnan(self.leftover)]


def sweep(
    rows: Rows, samples: np.ndarray, watched: Sequence[np.ndarray] = (), *, lag: bool = True
) -> Sweep:
    """Solve all the stages of a window.

    Args:
        rows: The equations.
        samples: The samples to advance, ascending.
        watched: For each step, the samples whose stages to keep.
        lag: Use predictors and old Jacobians, not Newton's method from the last stage.
    """
    frame, reduced, comm = rows.frame, rows.reduced, rows.frame.basis.layout.comm
    solver, mine = reduced.solver(rows.equations, lag=lag), samples[portion(comm, len(samples))]
    width, parameters = frame.library.width, frame.library.setting.model.parameters
    states = np.empty((width * len(frame.plans), frame.size, len(mine)))
    left, seen = np.zeros(len(mine)), [list[Seen]() for _ in watched]
    worst = np.zeros(len(mine), dtype=np.int16)
    first = _PROBE if lag and reduced.predictor and len(mine) > 2 * _PROBE else solver.rows.block
    edges = [0, *range(first, len(mine), solver.rows.block), len(mine)] if len(mine) else []
    with together(comm):
        for block in map(slice, edges, edges[1:]):
            own, course, by_step = mine[block], frame.course(mine[block]), []
            for step, taken in enumerate(reduced.march(solver, own, parameters[own], course)):
                by_step.append(taken.leftover)
                states[width * step : width * (step + 1), :, block] = course.states[:width]
                if watched and len(watched[step]):
                    keep = np.isin(own, watched[step], assume_unique=True)
                    pasts = [past[..., keep].transpose(2, 0, 1) for past in taken.pasts]
                    seen[step].append(Seen(own[keep], pasts, [v[:, keep].T for v in taken.stages]))
            left[block], worst[block] = np.sum(by_step, axis=0), np.argmax(by_step, axis=0)
    counts = total(comm, np.array([solver.evaluations, solver.linearisations]))
    evaluations, linearisations = (counts / (len(samples) * len(reduced.facts))).tolist()
    joined = [_joined([part for parts in comm.allgather(own) for part in parts]) for own in seen]
    residuals = stack(comm, left), stack(comm, worst)
    learnt = comm.bcast((solver.trace, solver.habits))
    return Sweep(samples, states, *residuals, joined, evaluations, linearisations, *learnt)


def _joined(parts: list[Seen]) -> Seen:
    return Seen(
        np.concatenate([np.zeros(0, dtype=int), *(part.samples for part in parts)]),
        [np.vstack(arrays) for arrays in zip(*(part.pasts for part in parts), strict=True)],
        [np.vstack(arrays) for arrays in zip(*(part.values for part in parts), strict=True)],
    )
