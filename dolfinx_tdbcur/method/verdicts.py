"""What the user is told of a low-rank step, and when."""

from __future__ import annotations

from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.control import TIGHTEST, Decision
from dolfinx_tdbcur.method.setting import Setting
from dolfinx_tdbcur.method.steps import Complaint
from dolfinx_tdbcur.method.witnesses import Estimate
from dolfinx_tdbcur.schemes.grid import Stride

_FEW = 50  # With fewer samples, a full rank is no surprise.
_NEARLY_ALL = 0.9
_OF_SPREAD = 0.1  # An error of this share of the deviation is 20% of the variance, at the worst.
_PARTING = 1.01  # A spread that grows by this factor in a step is not yet the problem's own.
_ADVICE = (
    "Try a larger tol, random inputs that vary more smoothly in space, or a shorter span; else "
    "solve_full is the right tool."
)


def _at_limit(setting: Setting, t: float) -> Complaint:
    tol = setting.options.tol
    goal = "the RankBand" if tol is None else f"tol = {tol:.1e}"
    text = (
        f"The solution is not low-rank: at t = {t:.6g}, {goal} needs more than "
        f"max_rank = {setting.limit} modes. {_ADVICE}"
    )
    if setting.strict:
        return Complaint(
            "rank", f"{text} Give max_rank to raise the cap, or to go on at it.", "error"
        )
    return Complaint("rank", f"{text} The run goes on at that rank, and may miss it.")


def refusal(setting: Setting, t: float) -> Exception:
    """Raise on all ranks the error of a step that would need too high a rank."""
    with together(setting.model.layout.comm):
        raise RuntimeError(_at_limit(setting, t).text) from None


def on_rank(
    setting: Setting, decision: Decision, t: float, *, exhausted: bool = False
) -> list[Complaint]:
    """Complain of a rank that is at its limit, or that saves nothing."""
    count = len(setting.weights)
    if decision.capped or (exhausted and setting.options.tol is not None):
        return [_at_limit(setting, t)]
    text = (
        f"The solution is not low-rank: at t = {t:.6g} its rank is {decision.shown}, for "
        f"{count} samples. It stays accurate, but nothing is saved. {_ADVICE}"
    )
    full = count >= _FEW and decision.shown >= _NEARLY_ALL * count and decision.flat
    return [Complaint("rank", text)] if full else []


def on_rescues(setting: Setting, rescued: int, t: float) -> list[Complaint]:
    """Complain if the rows failed for so many samples that their full solves set the cost."""
    text = (
        f"At t = {t:.6g}, Newton's method failed at the rows for {rescued} samples, which were "
        "solved in full. That is slow: try a smaller dt, or smooth the switches in the form."
    )
    many = rescued > max(setting.most_columns, len(setting.weights) // 10)
    return [Complaint("rows", text)] if many else []


def on_cost(in_full: bool, t: float) -> list[Complaint]:
    """Say that the rows do not pay."""
    text = (
        f"In the step to t = {t:.6g}, low rank would cost more than full solves, so all samples "
        "are solved in full for as long as that lasts. The result is as accurate as ever; more "
        "samples or a finer mesh would gain more."
    )
    return [Complaint("cost", text, "note")] if in_full else []


def on_error(
    estimate: Estimate, before: Estimate | None, tol: float | None, stride: Stride
) -> list[Complaint]:
    """Complain of an error that may exceed `tol`, or that spoils the variance."""
    t = stride.end

    def head(field: int) -> str:
        name = f" in field {field}" if len(estimate.error) > 1 else ""
        return f"At t = {t:.6g} the estimated error{name}, {estimate.error[field]:.1e},"

    if tol is not None and (estimate.bound > tol).any():
        field = int(estimate.bound.argmax())
        verb = "exceeds" if estimate.error[field] > tol else "is from few samples, and may exceed"
        better = 0.3 * tol * tol / estimate.bound[field]
        remedy = f"tol={better:.0e}" if better >= 10 * TIGHTEST else "a smaller dt, or solve_full"
        text = (
            f"{head(field)} {verb} tol = {tol:.1e}. Try {remedy}. The PDE may amplify the errors "
            "of earlier steps, max_rank may cap the rank, or dt be so large that a step has "
            "several solutions."
        )
        return [Complaint("tol", text, "state")]
    noisy = (estimate.spread > 0) & (estimate.error > _OF_SPREAD * estimate.spread)
    if tol is not None and stride.remaining:
        # Samples that start alike pass through every small spread, on their way apart.
        noisy &= before is not None and estimate.spread < _PARTING * before.spread
    if not noisy.any():
        return []
    field = int(noisy.argmax())
    better = max(0.01 * estimate.spread[field], TIGHTEST)
    text = (
        f"{head(field)} is not small against the spread between samples, "
        f"{estimate.spread[field]:.1e} (both relative to the field's norm), so the variance is "
        f"unreliable. Try tol={better:.0e}{' in place of rank' * (tol is None)}, or solve for the "
        "deviation from a constant offset."
    )
    return [Complaint("spread", text, "state")]
