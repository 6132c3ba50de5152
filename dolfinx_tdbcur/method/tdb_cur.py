"""Implicit TDB-CUR: Algorithm 1 of Naderi, Akhavan and Babaee (arXiv:2408.16591), for one step.

It serves the runs whose rank is given. Under `tol`, `greedy` repeats its lines 3 to 19.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.cur import stable_cur
from dolfinx_tdbcur.lowrank.layout import portion
from dolfinx_tdbcur.method.error.norms import ABSENT, lengths, median_sizes, svd_weights
from dolfinx_tdbcur.method.full import fallback
from dolfinx_tdbcur.method.full.fallback import Advanced
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.reduced.hyper_reduction import by_deim
from dolfinx_tdbcur.method.reduced.projection import Projection


def step(snapshots: Snapshots, rank: int) -> Advanced:
    """Advance all samples by the one step of some empty snapshots.

    The default differs from `algorithm="published"` in lines 1, 5, 12 and 20.
    """
    setting, clock = snapshots.setting, snapshots.clock
    published = setting.options.algorithm == "published"
    everyone = np.arange(setting.count)

    # Line 1: s = DEIM(Y). The default takes QDEIM.
    with clock("selection"):
        columns = choose_columns(snapshots, rank, deim=published)

    # Lines 2 and 3: V(:, s) = Solve_FOM(U Sigma Y(s, :)^T).
    snapshots.add(columns)
    if len(columns) == setting.count:
        return fallback.full_order(snapshots)

    with clock("selection"):
        # Line 4: U_delta spans the states before and after the step. The snapshots hold it.
        projection = Projection(snapshots, snapshots.basis.leading(snapshots.basis.size))

        # Line 5: p = DEIM-OS(U_delta, r_delta + e). The default chooses on A U_delta.
        rows = by_deim(projection, setting.options.oversampling, on_image=not published)

        # Line 6: p_a = find_adjacent(p). Those are the DOFs of the model's patch.
        model = rows.model("least-squares")

    # Lines 7 and 8: the states before the step, which the model evaluates at p and p_a.
    before = projection.history(everyone)

    # Lines 9 to 19: for each sample, Newton's method with z = (A(p, :) U_delta)^+ b(p). In line 12
    # the default starts from a predictor, and keeps its Jacobians while they serve.
    with clock("rows"):
        solved = model.solve(everyone, before, measured=False, lag=not published)

    # Not in the paper: a sample for which that fails is solved in full.
    fallback.solve_in_full(snapshots, solved.failed)

    # Line 20: U, Sigma, Y = Stable_CUR(V(:, s), V(p, :)). The default keeps the coefficients in
    # U_delta, which is more accurate. The SVD that ends both is the caller's.
    with clock("compression"):
        if published:
            basis = projection.basis
            at_rows = selection.take_rows(setting.comm, basis.weighted(), basis.labels, rows.points)
            exact = basis.overlap(snapshots.basis) @ snapshots.entries()[:, :, : len(columns)]
            pairs = zip(exact, solved.entries, strict=True)
            fitted = [stable_cur(own, at_rows, at_rows @ entry) for own, entry in pairs]
            solved = replace(solved, entries=np.array(fitted))
        return fallback.completed(snapshots, model, solved, solved.failed)


def choose_columns(
    snapshots: Snapshots, count: int, *, deim: bool = False, known: np.ndarray | None = None
) -> np.ndarray:
    """Take the pivots of Y, or some `known` samples; if too few, add those farthest away."""
    setting, coefficients = snapshots.setting, snapshots.history[0].coefficients
    if count >= setting.count:
        return np.arange(setting.count)
    if known is None:
        sizes = lengths(coefficients)[None]
        modes = coefficients[:count] * svd_weights(
            setting.norm_weights[1], sizes, median_sizes(sizes)
        )
        modes /= lengths(modes.T)[:, None] + ABSENT**3
        mine = portion(setting.comm, setting.count)
        pivots = selection.deim if deim else selection.qdeim
        known = pivots(setting.comm, modes[:, mine].T, np.arange(mine.start, mine.stop))
    return setting.comm.bcast(selection.spread_out(setting.standardised, known, count))
