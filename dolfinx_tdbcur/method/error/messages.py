"""What the user is told of a low-rank step, and when."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.error.budget import POD, TIGHTEST
from dolfinx_tdbcur.method.error.outputs import OutputLog
from dolfinx_tdbcur.method.error.rank import Ranks
from dolfinx_tdbcur.method.error.validation import StateError
from dolfinx_tdbcur.method.setting import Setting
from dolfinx_tdbcur.method.steps import Complaint
from dolfinx_tdbcur.schemes.grid import Stride

SAVE_MEMORY = (
    "Raise memory= if the machine has more. Else keep fewer states or no model, loosen tol"
)
"""The remedy for a run that does not fit."""

_OF_SPREAD = 0.1  # An error of this share of the deviation is 20% of the variance, at the worst.
_PARTING = 1.01  # A spread that grows by this factor in a step is not yet the problem's own.


def _not_low_rank(t: float, finding: str) -> str:
    return (
        f"The solution is not low-rank: at t = {t:.6g}{finding}. Try a larger tol, random inputs "
        "that vary more smoothly in space, or a shorter span; else solve_full is the right tool."
    )


def _at_limit(setting: Setting, t: float, *, stop: bool) -> Complaint:
    tol = setting.options.tol
    goal = "the RankBand" if tol is None else f"tol = {tol:.1e}"
    text = _not_low_rank(t, f", {goal} needs more than max_rank = {setting.rule.limit} modes")
    if stop:
        text += " Give max_rank to raise the cap, or to go on at it."
        return Complaint("rank", text, "error")
    return Complaint("rank", f"{text} The run goes on at that rank, and may miss it.")


def refuse(setting: Setting, t: float) -> NoReturn:
    """Raise on all ranks the error of a step that would need too high a rank."""
    with together(setting.comm):
        raise RuntimeError(_at_limit(setting, t, stop=True).text)


def on_rank(
    setting: Setting, ranks: Ranks, t: float, *, exhausted: bool = False
) -> list[Complaint]:
    """Complain of a rank that is at its limit, or that saves nothing."""
    if ranks.capped or (exhausted and setting.options.tol is not None):
        return [_at_limit(setting, t, stop=setting.strict and ranks.capped)]
    # With a few samples, a full rank is no surprise.
    if setting.count < 50 or ranks.shown < 0.9 * setting.count or not ranks.flat:
        return []
    finding = (
        f" its rank is {ranks.shown}, for {setting.count} samples. It stays accurate, but nothing "
        "is saved"
    )
    return [Complaint("rank", _not_low_rank(t, finding))]


def on_work(setting: Setting, failed: int, in_full: bool, t: float) -> list[Complaint]:
    """Complain if the rows failed for many samples, and say if they do not pay."""
    if failed > max(setting.most_columns, setting.count // 10):
        text = (
            f"At t = {t:.6g}, Newton's method failed at the rows for {failed} samples, which were "
            "solved in full. That is slow: try a smaller dt, or smooth the switches in the form."
        )
        return [Complaint("rows", text)]
    text = (
        f"In the step to t = {t:.6g}, low rank would cost more than full solves, so all samples "
        "are solved in full for as long as that lasts. The result is as accurate as ever; more "
        "samples or a finer mesh would gain more."
    )
    return [Complaint("cost", text, "note")] if in_full else []


def on_memory(setting: Setting, vectors: float, t: float) -> list[Complaint]:
    """Say so if the vectors that are foreseen for the end of the run do not fit."""
    if vectors <= setting.memory.room:
        return []
    what = f"If the rank stays as it is at t = {t:.6g}, the run will stop before its end. It"
    return [Complaint("memory", setting.memory.shortage(vectors, what, SAVE_MEMORY), "note")]


class Advisor:
    """Words the complaints of errors that a tighter budget may mend.

    Args:
        setting: The run.
        rerun: The factor on its budget, if it has been taken again.
        capped: The rank is at its limit, so no budget would help.
    """

    def __init__(self, setting: Setting, rerun: float, *, capped: bool) -> None:
        self._setting, self._rerun, self._capped = setting, rerun, capped

    def _complaint(self, kind: str, text: str, error: float, over: float) -> list[Complaint]:
        """Add the remedy for an error that is `over` times too large."""
        tol, factor = self._setting.options.tol, POD / over
        better, output = (tol or error) * factor * self._rerun, kind.startswith("output")
        if output:  # One in a field's tail may fall only with the root of the field's error.
            better *= factor
        if self._capped:
            return [Complaint(kind, f"{text} Raise max_rank, or use solve_full.", "state")]
        if tol is None:
            remedy = f"Try tol={max(better, TIGHTEST):.0e} in place of rank."
            return [Complaint(kind, f"{text} {remedy}", "state")]
        if self._rerun < 1:
            remedy = "The run was taken again with a tighter budget, in vain: use solve_full."
        elif better < 10 * TIGHTEST:
            remedy = "No tol is tight enough: use solve_full."
        else:
            aim = (
                f"with output_tol={self._setting.options.output_tol:.1e}"
                if output
                else "which should bring the error within the present tol, though not its own"
            )
            remedy = (
                f"Try tol={better:.0e}, {aim}. solve goes back with a tighter budget by itself, "
                "unless it has a callback."
            )
        return [Complaint(kind, f"{text} {remedy}", "state", factor)]

    def on_state(
        self, found: StateError, before: StateError | None, stride: Stride
    ) -> list[Complaint]:
        """Complain of an error that may exceed `tol`, or that spoils the variance."""
        tol = self._setting.options.tol

        def head(field: int) -> str:
            name = f" in field {field}" if len(found.error) > 1 else ""
            return f"At t = {stride.end:.6g} the estimated error{name}, {found.error[field]:.1e},"

        if tol is not None and (found.bound > tol).any():
            field = int(found.bound.argmax())
            text = (
                f"{head(field)} {_exceeds(found.error[field], tol)} tol = {tol:.1e}. The PDE may "
                "amplify the errors of earlier steps, or dt be so large that a step has several "
                "solutions."
            )
            return self._complaint("tol", text, found.error[field], found.bound[field] / tol)
        over = _over_spread(found.error, found.spread)
        if tol is not None and stride.remaining:
            # Samples that start alike pass through every small spread, on their way apart.
            over *= before is not None and found.spread < _PARTING * before.spread
        if not (over > 1).any():
            return []
        field = int(np.nanargmax(over))
        text = (
            f"{head(field)} is not small against the spread between samples, "
            f"{found.spread[field]:.1e} (both relative to the field's norm), so the variance is "
            "unreliable. It helps to solve for the deviation from a constant offset."
        )
        # The error may be far below tol, which must then shrink to it first.
        slack = max((tol or 0.0) * self._rerun * POD / found.error[field], 1)
        return self._complaint("spread", text, found.error[field], over[field] * slack)

    def on_outputs(self, log: OutputLog) -> list[Complaint]:
        """Complain of outputs whose errors may exceed `output_tol`, or spoil their variance."""
        tol, found = self._setting.options.output_tol, []
        errors, bounds = log.errors / log.scales, log.bounds / log.scales
        over = _over_spread(log.errors, log.spreads)
        for part, name in enumerate(self._setting.outputs.part_names if tol else ()):
            head = f"The estimated error of the output {name!r}, {errors[part]:.1e} of its size,"
            if tol and bounds[part] > tol:
                text = f"{head} {_exceeds(errors[part], tol)} output_tol = {tol:.1e}."
                found += self._complaint(f"output {name}", text, errors[part], bounds[part] / tol)
            elif over[part] > 1:
                text = (
                    f"{head} is not small against its spread between samples, "
                    f"{log.spreads[part] / log.scales[part]:.1e}, so its variance is unreliable."
                )
                found += self._complaint(f"output {name}", text, errors[part], over[part] / POD)
        return found


def _exceeds(error: float, tol: float) -> str:
    return "exceeds" if error > tol else "is from few samples, and may exceed"


def _over_spread(errors: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    return np.divide(errors, _OF_SPREAD * spreads, out=0 * spreads, where=spreads > 0)
