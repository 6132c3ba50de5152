"""The residual indicator: the errors of many samples, up to a factor, from their whole residuals.

A residual r says little of the error A^-1 r of a stiff equation. So it is tested with a few random
dual solutions, the rows of Z A^-1 for a matrix Z of random signs. Then |Z A^-1 r| is about
|A^-1 r| (Smetana, Zahm and Patera, SIAM J. Sci. Comput. 41, 2019). A is one sample's Jacobian.
"""

from __future__ import annotations

import numpy as np

from dolfinx_tdbcur.fem.kernels.native import LANES
from dolfinx_tdbcur.lowrank.layout import portions, total
from dolfinx_tdbcur.method.error.estimate import DUALS, Indicator
from dolfinx_tdbcur.method.error.norms import OUTLIER, lengths
from dolfinx_tdbcur.method.reduced.model import ReducedModel, Solved
from dolfinx_tdbcur.method.reduced.projection import Projection


def dual_solutions(projection: Projection) -> np.ndarray:
    """Return Z A^-1, (DUALS, owned), for the norm of the basis."""
    basis = projection.basis
    random = np.random.default_rng(basis.space.comm.rank)
    signs = random.choice([-1.0, 1.0], (DUALS, basis.space.owned))
    return projection.snapshots.jacobian().duals(signs * basis.weights / np.sqrt(DUALS))


@np.errstate(all="ignore")
def indicate(
    model: ReducedModel, duals: np.ndarray, solved: Solved, factors: np.ndarray, skipped: np.ndarray
) -> Indicator:
    """Return the root mean square of |Z A^-1 r| over the steps at which each sample was checked.

    It is raised where a sample's own Jacobian amplifies a residual far more than most do.

    Args:
        model: The model.
        duals: Its dual solutions.
        solved: Its solve.
        factors: (steps, solved samples), those that make the length of an error relative.
        skipped: Samples to leave out.
    """
    steps = [step for step, checked in enumerate(solved.checked) if len(checked.samples)]
    listed = [solved.samples[:0], *(checked.samples for checked in solved.checked)]
    samples = np.setdiff1d(np.concatenate(listed), np.append(skipped, solved.failed))
    if not len(samples):
        return Indicator.of(samples, np.zeros(0))
    open_ = {step: np.flatnonzero(np.isin(solved.checked[step].samples, samples)) for step in steps}
    # The errors of a few parts of the window are kept apart, since they need other snapshots.
    sketch = np.zeros((min(len(steps), 4), len(duals), len(samples)))
    squares, visits = np.zeros((2, len(samples)))
    for turn, (step, errors) in enumerate(_tested(model, duals, solved, open_).items()):
        own = solved.checked[step].samples[open_[step]]
        errors *= factors[step, np.searchsorted(solved.samples, own)]
        where = np.searchsorted(samples, own)
        sketch[turn * len(sketch) // len(steps)][:, where] += errors
        squares[where] += lengths(errors) ** 2
        visits[where] += 1
    usual = OUTLIER * np.median(np.fmax(solved.amplification, 1))  # The effectivity covers that.
    gains = np.fmax(solved.amplification[np.searchsorted(solved.samples, samples)] / usual, 1)
    sketch = sketch.reshape(len(sketch) * len(duals), -1) * gains / visits
    return Indicator.of(samples, np.sqrt(squares / visits) * gains, gains, sketch)


def _tested(
    model: ReducedModel, duals: np.ndarray, solved: Solved, places: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """Return Z A^-1 r summed over the stages of some steps, for some samples that each checked."""
    layout, counts = model.pde.layout, [len(own) for own in places.values()]
    stages = [data for step in places for data in model.plans[step].data]
    rows = model.pde.all_rows(model.vectors, model.size, stages)
    found, number = {step: np.zeros((len(duals), len(own))) for step, own in places.items()}, 0
    for step, mine in zip(places, portions(layout.across, counts, LANES), strict=True):
        checked = solved.checked[step]
        model.pde.report(f"residuals, step {step + 1}")
        for past, value in zip(checked.pasts, checked.values, strict=True):
            for part in rows.blocks(mine):
                block = places[step][part]
                known = past[block].transpose(1, 2, 0)
                residual = rows.residual(number, checked.samples[block], known, value[block].T)
                found[step][:, part] += duals @ residual
            number += 1
    return {step: total(layout.comm, part) for step, part in found.items()}
