"""Completes a window: the samples that its reduced model does not serve are solved in full."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.lowrank.layout import portion
from dolfinx_tdbcur.lowrank.selection import DEPENDENT
from dolfinx_tdbcur.method.basis import Basis, padded
from dolfinx_tdbcur.method.error import messages
from dolfinx_tdbcur.method.full.columns import BATCH
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.reduced.model import ReducedModel, Solved


@dataclass(frozen=True)
class Advanced:
    """All samples after each step of a window.

    Attributes:
        basis: Their basis.
        entries: The coefficients, (entries, m, k), of this rank's portion of the samples.
        outputs: (steps, s, components).
        model: The reduced model, and
        solved: its solve, unless all samples were solved in full.
    """

    basis: Basis
    entries: np.ndarray
    outputs: np.ndarray
    model: ReducedModel | None = None
    solved: Solved | None = None


def solve_in_full(snapshots: Snapshots, samples: np.ndarray, loss: float = 0.0) -> bool:
    """Add samples to the snapshots. Stop, and return False, if the window is too long to hold them.

    Their threshold was set for a model, far below the `loss` that the state may have. So once their
    basis exceeds the limit on the rank, it takes only directions above that.

    In a window of one step, snapshots of too high a rank even so are an error, or else their basis
    is closed: its threshold becomes infinite.
    """
    setting, steps = snapshots.setting, len(snapshots.plans)
    samples = np.setdiff1d(samples, snapshots.samples)
    for start in range(0, len(samples), 2 * BATCH):
        snapshots.add(samples[start : start + 2 * BATCH], stages=False)
        if snapshots.basis.size > setting.rule.limit:
            snapshots.threshold = max(snapshots.threshold, loss)
        wide = snapshots.basis.size > 3 * setting.rule.limit + 2 * BATCH
        held = 16 * steps * setting.width * snapshots.basis.size * len(snapshots)
        if steps > 1 and (wide or held > setting.memory.ahead):
            return False
        if wide and setting.frugal:
            messages.refuse(setting, snapshots.plans[0].end)
        if wide:
            snapshots.threshold = np.inf
    return True


def full_order(snapshots: Snapshots) -> Advanced:
    """Return the window, once all samples are among the snapshots."""
    order = np.argsort(snapshots.samples)
    mine = order[portion(snapshots.setting.comm, len(order))]
    return Advanced(snapshots.basis, snapshots.entries()[:, :, mine], snapshots.outputs[:, order])


def completed(
    snapshots: Snapshots, model: ReducedModel, solved: Solved, unserved: np.ndarray
) -> Advanced:
    """Return the window, with the snapshots in place of their reduced solutions.

    They are projected on the basis, which first grows to span them if some are `unserved`.
    """
    setting, basis = snapshots.setting, model.basis.leading(model.size)
    if len(unserved):
        vectors = snapshots.basis.vectors()
        basis.absorb(vectors, basis.norms(vectors), DEPENDENT)
    entries = padded(solved.entries, basis.size, 1)
    mine = portion(setting.comm, setting.count)
    here = (mine.start <= snapshots.samples) & (snapshots.samples < mine.stop)
    exact = basis.overlap(snapshots.basis) @ snapshots.entries()[:, :, here]
    entries[:, :, snapshots.samples[here] - mine.start] = exact
    solved.outputs[:, snapshots.samples] = snapshots.outputs
    return Advanced(basis, entries, solved.outputs, model, solved)
