"""Implicit TDB-CUR as a method of the time loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method import verdicts, witnesses
from dolfinx_tdbcur.method.columns import Trajectories
from dolfinx_tdbcur.method.control import Decision
from dolfinx_tdbcur.method.setting import Setting
from dolfinx_tdbcur.method.start import finite_columns, initial_spectrum
from dolfinx_tdbcur.method.steps import Complaint, Plan, Step
from dolfinx_tdbcur.method.window import RankLimit, Window
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.results.solution import StepRecord


@dataclass(frozen=True)
class Compressed:
    """What the method carries from step to step.

    Attributes:
        history: The latest states, the newest first, with their guard modes.
        witnesses: The samples that check them.
        decision: The rank control's state.
    """

    history: list[Factors]
    witnesses: Trajectories
    decision: Decision


class LowRank:
    """The method of `solve`; see `Method`."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self.weights = setting, setting.weights
        self.samples: np.ndarray | None = None

    def start(
        self, initial: InitialMatrix, t: float, data: Data
    ) -> tuple[Compressed, list[Complaint]]:
        """Compress the initial data."""
        setting, options = self._setting, self._setting.options
        spectrum = initial_spectrum(initial, setting, t, data)
        chosen = witnesses.draw(options.witnesses, setting.shares, options.seed)
        exact = np.ascontiguousarray(finite_columns(initial, chosen, setting.model, t).T)
        decision = setting.control.decide(spectrum, None)
        history = [spectrum.factors.leading(decision.kept)]
        return Compressed(history, Trajectories(chosen, [exact]), decision), verdicts.on_rank(
            setting, decision, t
        )

    def horizon(self, carried: Compressed) -> int:
        """Return the most steps that it takes at once."""
        return 1

    def advance(self, carried: Compressed, plans: Sequence[Plan]) -> list[Step[Compressed]]:
        """Take a step."""
        setting, model, plan = self._setting, self._setting.model, plans[0]
        targets = carried.decision.targets
        step = Window(setting, plan, carried.history, targets, plan.number, setting.options.seed)
        try:
            spectrum = step.run()
        except RankLimit:
            raise verdicts.refusal(setting, plan.end) from None
        iterations, found = model.mean_iterations(), model.complaints()
        with step.clock("compression"):
            decision = setting.control.decide(spectrum, targets, step.demand)
            history = [spectrum.factors.leading(decision.kept), *carried.history][: setting.keep]
        with step.clock("witnesses"):
            tolerance = witnesses.witness_tolerance(targets.solver)
            checks = carried.witnesses.advanced(model, plan, tolerance, setting.keep)
            estimate = witnesses.estimate(
                model.space, checks, setting.shares, spectrum, decision, targets.solver
            )
        record = StepRecord(
            t=plan.end,
            rank=decision.shown,
            singular_values=tuple(spectrum.values[: decision.shown].tolist()),
            error_estimate=tuple(estimate.error.tolist()),
            columns=step.solves,
            basis_size=step.basis_size,
            rows=len(step.points),
            passes=step.passes,
            column_iterations=iterations,
            row_iterations=float(step.row_iterations),
            row_residuals=tuple(step.row_residuals),
            seconds=dict(step.clock.seconds),
        )
        complaints = [
            *verdicts.on_rank(setting, decision, plan.end, exhausted=step.exhausted),
            *verdicts.on_rescues(setting, step.rescued, plan.end),
            *(Complaint(*item) for item in (found | model.complaints()).items()),
            *verdicts.on_error(estimate, setting.options.tol, plan.end),
        ]
        new, solves = Compressed(history, checks, decision), step.solves + len(checks.samples)
        return [Step(plan, record, lambda: new, solves, step.points, complaints)]

    def shown(self, carried: Compressed) -> Factors:
        """Return the latest state without its guard modes."""
        return carried.history[0].leading(carried.decision.shown)
