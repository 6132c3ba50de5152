"""The low-rank time loop, one step at a time."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.solution import StepRecord
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.stepping import witnesses as witness
from dolfinx_tdbcur.stepping.control import Band, Control, Decision, FixedRank, RankBand, Tolerance
from dolfinx_tdbcur.stepping.full_solves import Trajectories
from dolfinx_tdbcur.stepping.norm import importance
from dolfinx_tdbcur.stepping.ranks import require_same_options
from dolfinx_tdbcur.stepping.run import Run, one_thread, whole_number
from dolfinx_tdbcur.stepping.setting import Setting, Watchlist
from dolfinx_tdbcur.stepping.start import finite_columns, initial_spectrum
from dolfinx_tdbcur.stepping.step import RankLimit, Step

DEFAULT_TOL, DEFAULT_MAX_RANK = 1e-4, 300
_ADVICE = (
    "Try a larger tol, random inputs that vary more smoothly in space, or a shorter span; else "
    "solve_full is the right tool."
)


def _control(tol: Any, rank: Any, max_rank: int | None, steps: int) -> Control:
    limit = DEFAULT_MAX_RANK if max_rank is None else whole_number(max_rank, "max_rank", 1)
    if rank is None:
        tol = DEFAULT_TOL if tol is None else tol
        if not (isinstance(tol, numbers.Real) and 1e-13 <= float(tol) < 1):
            raise ValueError(f"tol is a relative error, from 1e-13 to below 1, not {tol!r}.")
        return Tolerance(float(tol), steps, limit)
    if tol is not None:
        raise ValueError("Give either tol or rank. To cap the rank under tol, use max_rank.")
    if isinstance(rank, RankBand):
        return Band(rank, limit)
    rank = whole_number(rank, "rank, unless it is a RankBand,", 1)
    if max_rank is not None and rank > limit:
        raise ValueError(f"rank = {rank} is above max_rank = {limit}. Leave max_rank out.")
    return FixedRank(rank)


def _standardised(parameters: np.ndarray) -> np.ndarray:
    centred = parameters - parameters.mean(axis=0)
    deviation = centred.std(axis=0)
    centred /= np.where(deviation > 0, deviation, 1)
    return centred


class Stepper(Run):
    """What `solve` loops over, for users who own the time loop.

    Deterministic functions and constants may be changed between steps. The arguments are those
    of `solve`.

    Example:
        >>> stepper = Stepper(problem, (0.0, 1.0), dt=0.02)
        >>> while not stepper.done:
        ...     state = stepper.advance()
    """

    def __init__(
        self,
        problem: RandomProblem,
        t_span: tuple[float, float],
        dt: float,
        *,
        scheme: Any = "dirk2",
        tol: float | None = None,
        rank: int | RankBand | None = None,
        max_rank: int | None = None,
        witnesses: int = 4,
        screen: int | None = None,
        seed: int = 0,
        algorithm: str = "default",
        oversampling: int = 15,
        save_every: int | None = None,
        comm: Any = None,
    ) -> None:
        super().__init__(problem, t_span, dt, scheme, save_every, comm)
        require_same_options(
            self._layout.comm, tol=tol, rank=rank, max_rank=max_rank, witnesses=witnesses,
            screen=screen, seed=seed, algorithm=algorithm, oversampling=oversampling,
        )  # fmt: skip
        self._control = _control(tol, rank, max_rank, self.steps)
        self._tol = self._control.tol if isinstance(self._control, Tolerance) else None
        self._seed = whole_number(seed, "seed", 0)
        if algorithm not in ("default", "published"):
            raise ValueError(f"algorithm must be 'default' or 'published', not {algorithm!r}.")
        if algorithm == "published" and rank is None:
            raise ValueError(
                "The published algorithm has no tol. Give rank=, an int or a RankBand."
            )
        shares, parameters = importance(problem._weights), problem._parameters
        chosen = witness.draw(whole_number(witnesses, "witnesses", 0), shares, seed)
        screen = None if screen is None else whole_number(screen, "screen", 0)
        oversampling = whole_number(oversampling, "oversampling", 0)
        with one_thread():
            matrix = self._open()
            self._setting = setting = Setting(
                self._model, problem._weights, shares, _standardised(parameters),
                Watchlist(parameters, screen, seed),
                algorithm == "published", oversampling, self._control.limit,
                strict=max_rank is None and not isinstance(rank, numbers.Integral),
            )  # fmt: skip
            error, thorough = self._control.initial_error(), self._tol is not None
            spectrum = initial_spectrum(
                matrix, setting, error, self.t, self._start_data, thorough=thorough
            )
            exact = finite_columns(matrix, chosen, self._model, self.t)
            self._witnesses = Trajectories(chosen, [np.ascontiguousarray(exact.T)])
            self._decision = self._control.decide(spectrum, None)
            self._history = [spectrum.factors.leading(self._decision.kept)]
            self._saved = [self.state]
        self._check_rank(self._decision, self.t)

    def advance(self) -> State:
        """Take one step, and return the new state. After a `SampleError`, no step was taken."""
        self._advance(seen=True)
        return self.state

    def _present(self) -> State:
        shown: Factors = self._history[0].leading(self._decision.shown)
        origin = Origin(self._problem._inputs)
        return State(self._problem._V, self.t, shown, self._problem._weights, origin)

    def _step(self, *, seen: bool) -> None:
        model, number, targets = self._model, len(self._records), self._decision.targets
        keep = len(self._timeline.scheme.methods)
        plan = self._timeline.plan(model, number)
        step = Step(self._setting, plan, self._history, targets, number, self._seed)
        end = self._timeline.time(number + 1)
        try:
            spectrum = step.run()
        except RankLimit:
            self._reach_limit(end)
            raise
        iterations, complaints = model.mean_iterations(), model.complaints()
        with step.clock("compression"):
            decision = self._control.decide(spectrum, targets, step.demand)
            history = [spectrum.factors.leading(decision.kept), *self._history][:keep]
        self._check_rank(decision, end, exhausted=step.exhausted)
        if step.rescued > max(self._setting.most_columns, len(self._setting.shares) // 10):
            self._warn(
                "rows",
                f"At t = {end:.6g}, Newton's method failed at the rows for {step.rescued} samples, "
                "which were solved in full. That is slow: try a smaller dt, or smooth the "
                "switches in the form.",
            )
        with step.clock("witnesses"):
            tolerance = witness.witness_tolerance(targets.solver)
            witnesses = self._witnesses.advanced(model, plan, tolerance, keep)
            estimate = witness.estimate(
                model.space, witnesses, self._setting.shares, spectrum, decision, targets.solver
            )
        record = StepRecord(
            t=end,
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
        self._history, self._witnesses, self._decision, self._state, self._points, self._records = (
            history, witnesses, decision, None, step.points, [*self._records, record]
        )  # fmt: skip
        self._column_solves += step.solves + len(witnesses.samples)
        self._keep_if_due()
        for kind, text in (complaints | model.complaints()).items():
            self._warn(kind, text)
        if seen and (complaint := estimate.complaint(self._tol, self.t)):
            self._warn(*complaint, again=self.done)

    def _check_rank(self, decision: Decision, t: float, *, exhausted: bool = False) -> None:
        count = len(self._problem._weights)
        if decision.capped or (exhausted and self._tol is not None):
            self._reach_limit(t)
        elif count >= 50 and decision.shown >= 0.9 * count and decision.flat:
            self._warn(
                "rank",
                f"The solution is not low-rank: at t = {t:.6g} its rank is {decision.shown}, for "
                f"{count} samples. It stays accurate, but nothing is saved. {_ADVICE}",
            )

    def _reach_limit(self, t: float) -> None:
        goal = "the RankBand" if self._tol is None else f"tol = {self._tol:.1e}"
        text = (
            f"The solution is not low-rank: at t = {t:.6g}, {goal} needs more than "
            f"max_rank = {self._control.limit} modes. {_ADVICE}"
        )
        with together(self._layout.comm):
            if self._setting.strict:
                raise RuntimeError(
                    f"{text} Give max_rank to raise the cap, or to go on at it."
                ) from None
        self._warn("rank", f"{text} The run goes on at that rank, and may miss it.")
