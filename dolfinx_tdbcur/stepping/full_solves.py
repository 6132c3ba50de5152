"""Advances samples in full over one step, dealt out among the groups of ranks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.fem.columns import StageFailure
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import portion, stack, together
from dolfinx_tdbcur.stepping.timeline import Plan


def advance_columns(
    model: Model,
    plan: Plan,
    samples: np.ndarray,
    states: Sequence[np.ndarray],
    tol: float,
    guesses: np.ndarray | None = None,
    *,
    stages: bool = True,
) -> np.ndarray:
    """Advance samples by one step.

    Args:
        model: The PDE.
        plan: The step.
        samples: The samples, k of them.
        states: Their earlier states, the latest first, each (k, owned).
        tol: The tolerance of Newton's method.
        guesses: Their stage values, (k, stages, owned), if they are known roughly.
        stages: Return the stage values, (k, stages, owned), not the new states, (k, owned).

    Raises:
        SampleError: A sample could not be solved. It is raised on every rank.
    """
    method, layout = plan.method, model.layout
    mine = range(len(samples))[portion(layout.across, len(samples))]
    shape = (len(method.stages), model.space.owned)
    result = np.empty((len(mine), *(shape if stages else shape[1:])))
    # What the extrapolation missed in the earlier columns, it likely misses in the next.
    drift = np.zeros(shape)
    with together(layout.comm):
        for count, k in enumerate(mine):
            sample, before = int(samples[k]), [state[k] for state in states]
            values: list[np.ndarray] = []
            for i, stage in enumerate(method.stages):
                guess = (
                    stage.guess.of(before, values) + drift[i] if guesses is None else guesses[k, i]
                )
                safe, past = (values or before[:1])[-1], stage.past.of(before, values)
                try:
                    values.append(
                        model.columns.solve(plan.data[i], sample, past, (guess, safe), tol)
                    )
                except StageFailure as failure:
                    parameters = model.parameters[sample].copy()
                    raise SampleError(sample, parameters, plan.times[i], str(failure)) from None
                drift[i] += (values[i] - guess) / (count + 1)
            result[count] = values if stages else method.result.of(before, values)
    return stack(layout.across, result)


class Trajectories:
    """Samples that are advanced in full from the start.

    Attributes:
        samples: The samples.
        states: Their latest states, the newest first, each (k, owned).
    """

    def __init__(self, samples: np.ndarray, states: list[np.ndarray]) -> None:
        self.samples, self.states = samples, states

    def advanced(self, model: Model, plan: Plan, tol: float, keep: int) -> Trajectories:
        """Return the trajectories one step later, with `keep` states."""
        new = advance_columns(model, plan, self.samples, self.states, tol, stages=False)
        return Trajectories(self.samples, [new, *self.states][:keep])
