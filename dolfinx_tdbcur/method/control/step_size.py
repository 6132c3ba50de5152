"""Pilots: a few samples, advanced in full ahead of the others, whose local errors choose the steps.

A step's error is its difference from two steps of half the size. That serves every scheme and form,
and is not misled by stiff parts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.fem.columns.findings import Findings
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.lowrank.selection import spread_out
from dolfinx_tdbcur.method.error.budget import LOOSEST, TIGHTEST
from dolfinx_tdbcur.method.error.candidates import standardise
from dolfinx_tdbcur.method.error.norms import ABSENT, field_sizes, median_sizes
from dolfinx_tdbcur.method.full.columns import Trajectories, deal
from dolfinx_tdbcur.method.full.snapshots import NOISY
from dolfinx_tdbcur.method.initial import trajectories
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.schemes.controller import CUT, Controller
from dolfinx_tdbcur.schemes.grid import Position, Stride

_PILOTS = 4
_SOLVER = 0.003  # Of time_tol, for Newton's method.
_FADED = 1e-6  # A field counts as no smaller than this share of its peak, or its decay never ends.
_SLIGHT = 1e-6  # A field of this share of another may be all round-off, which a nudge shows.
_BORN = 0.01  # A field that starts from this share of its new size has no scale yet.
_WAIT = 8  # Steps that do not grow after another sample has cut one.
_SWERVE = 3.0  # Times as much as the pilots, another sample may bend before it cuts the step,
_FINEST = 1e-3  # down to this share of the time so far: a jump would never look straight.


@dataclass(frozen=True)
class Steering:
    """What the choice of steps carries from one to the next.

    Attributes:
        pilots: Their states.
        peaks: The largest norms of their fields so far, (fields, k).
        size: The size to try.
        held: The steps for which it may not grow.
        swerve: The most by which a pilot swerved in the last step.
        scattered: The data have jumped or turned in some pilots only, and may yet in any sample.
    """

    pilots: Trajectories
    peaks: np.ndarray
    size: float
    held: int = 0
    swerve: float = 0.0
    scattered: bool = False


def swerve(
    norms: Callable[[np.ndarray], np.ndarray],
    states: Sequence[np.ndarray],
    stride: Stride,
    least: np.ndarray,
) -> float:
    """Return the most by which a step takes a sample off the line through its last two states.

    Args:
        norms: Gives the norms of the fields, (fields, k), of a state.
        states: Those after the step, before it, and before the one before.
        stride: The step.
        least: For each field, the least size that the distance is relative to.
    """
    return float(_swerves(norms, states, stride, least).max()) if states[0].size else 0.0


def _swerves(
    norms: Callable[[np.ndarray], np.ndarray],
    states: Sequence[np.ndarray],
    stride: Stride,
    least: np.ndarray,
) -> np.ndarray:
    new, last = states[:2]
    sizes = np.maximum(norms(new), norms(last))
    usual = np.max([median_sizes(sizes), _FADED * sizes.max(axis=1), least], axis=0)
    sizes = np.maximum(sizes, usual[:, None])
    if not stride.start.sizes:  # There is no line yet. An exponential would bend by this much.
        return (norms(new - last) / sizes).max(axis=0) ** 2
    ratio = stride.size / stride.start.sizes[0]
    return (norms(new - last - ratio * (last - states[2])) / sizes).max(axis=0)


def least_sizes(findings: Findings) -> np.ndarray:
    """Return the sizes of fields for `swerve`. A constraint follows the others, so has none."""
    least = np.maximum(findings.usual_noise / (_SOLVER * LOOSEST), ABSENT)
    least[list(findings.constraints)] = np.inf
    return least


class Navigator:
    """Chooses each step.

    Args:
        model: The PDE.
        controller: The rule for sizes.
        keep: The number of states that the scheme reads.
        noise: The relative error of the states of other samples.
    """

    def __init__(self, model: Model, controller: Controller, keep: int, noise: float) -> None:
        self._model, self.controller, self._keep, self._noise = model, controller, keep, noise
        self._tol = float(np.clip(_SOLVER * controller.tol, TIGHTEST, LOOSEST))

    def start(
        self, initial: Sequence[InitialMatrix], samples: np.ndarray, t: float, size: float | None
    ) -> Steering:
        """Take as pilots those of some samples whose parameters lie farthest apart."""
        parameters = self._model.parameters[samples]
        chosen = spread_out(standardise(parameters)[0], samples[:0], _PILOTS)
        pilots = trajectories(
            initial, samples[self._model.layout.comm.bcast(chosen)], self._model, t
        )
        return Steering(pilots, self.norms(pilots.states[0]), size or self.controller.first())

    def norms(self, states: np.ndarray) -> np.ndarray:
        """Return the norms of the fields, (fields, k), of states (k, owned)."""
        return field_sizes(self._model.space, states.T)

    def states_after(self, plan: Plan, steering: Steering) -> np.ndarray:
        """Return the pilots' states after a step, (k, owned)."""
        return self._march([plan], steering, Findings())[0]

    def differ(self, states: np.ndarray, others: np.ndarray, steering: Steering) -> bool:
        """Tell whether two results of a step differ by more than its error may be."""
        sizes = np.maximum(self._sizes(states, steering), self.norms(others))
        apart = self.norms(states - others) > self.controller.tol * sizes
        return self._model.layout.comm.bcast(bool(apart.any()))

    def _sizes(self, after: np.ndarray, steering: Steering) -> np.ndarray:
        """Return the sizes that the errors of a step are relative to."""
        least = _FADED * steering.peaks + ABSENT
        return np.max([self.norms(steering.pilots.states[0]), self.norms(after), least], axis=0)

    def _march(self, plans: Sequence[Plan], steering: Steering, findings: Findings) -> np.ndarray:
        """Return the pilots' new entries of the history after some steps, (entries, k, owned)."""
        jobs = steering.pilots.jobs(self._tol, findings)
        rounds = deal(self._model, plans, jobs, [len(plans) - 1])
        return np.concatenate([*rounds]).transpose(1, 0, 2)

    def next(
        self,
        start: Position,
        steering: Steering,
        plan_for: Callable[[Stride], Plan],
        fitted: Callable[[Stride], Stride],
    ) -> tuple[Plan, Steering]:
        """Return the first step from a position that passes. Its data are the last to be read.

        Args:
            start: The position.
            steering: That at the position.
            plan_for: Reads the data of a step.
            fitted: Gives a step, or a shorter one, that suits the data.

        Raises:
            SampleError: None passes, down to the floor.
        """
        controller, size, floor = self.controller, steering.size, self.controller.floor(start.t)
        while True:
            stride = fitted(controller.stride(start, size))
            try:
                plan, errors, after = self._errors(stride, steering, plan_for)
            except SampleError as error:
                if stride.size <= floor:
                    raise at_floor(error) from None
                size = CUT * stride.size
                continue
            if errors.max() <= controller.tol:
                proposal = controller.proposal(stride, size, errors.max())
                if steering.held or size < steering.size:
                    proposal = min(proposal, size)
                return plan, replace(after, size=proposal, held=max(steering.held - 1, 0))
            if stride.size <= floor:
                sample = int(steering.pilots.samples[errors.argmax()])
                cause = f"its local error exceeds time_tol even in a step of {stride.size:.1e}"
                parameters = self._model.parameters[sample].copy()
                remedy = (
                    "Its solution may blow up or jump there. A form with previous= "
                    "must read the step's length from the constant passed as dt="
                )
                with together(self._model.layout.comm):
                    raise SampleError(sample, parameters, plan.end, cause, remedy)
            size = controller.factor(errors.max()) * stride.size

    def _errors(
        self, stride: Stride, steering: Steering, plan_for: Callable[[Stride], Plan]
    ) -> tuple[Plan, np.ndarray, Steering]:
        """Return a step's plan, each pilot's relative local error, and the steering after it."""
        model, controller, findings = self._model, self.controller, Findings()
        halves, plan = [plan_for(half) for half in stride.halves()], plan_for(stride)
        whole, halved = (self._march(plans, steering, findings) for plans in ([plan], halves))
        width = len(whole)
        findings, pilots = model.summary(findings), steering.pilots.after(whole, width, self._keep)
        before, after = self.norms(steering.pilots.states[0]), self.norms(whole[0])
        gaps = self._gaps(whole, halved, stride)
        gaps = np.maximum(gaps - NOISY * findings.usual_noise[:, None], 0)
        gaps[list(findings.constraints)] = 0
        if stride.size <= controller.tol * (controller.goal(stride.start.t) - stride.start.t):
            gaps[before <= _BORN * after] = 0
        sizes = self._sizes(whole[0], steering)
        errors = gaps / sizes / (1 - 0.5**controller.order)
        # Newton's method may find another root after the least change, and that is no round-off.
        doubtful = model.linear | (sizes <= _SLIGHT * sizes.max(axis=0))
        if model.layout.comm.bcast((doubtful & (errors > controller.tol)).any()):
            again = self._march([plan_for(s) for s in stride.nudged()], steering, Findings())
            errors[doubtful & (gaps <= NOISY * self._gaps(again, halved, stride))] = 0
            plan = plan_for(stride)
        states = [whole[0], *steering.pilots.states[::width]]
        bends = _swerves(self.norms, states, stride, least_sizes(findings))
        # A jump at a random time bends one pilot, and is no excuse for the other samples.
        bend = float(bends.min() if stride.margins[0] else bends.max())
        errors, bend = model.layout.comm.bcast((errors.max(axis=0), bend))
        return plan, errors, Steering(pilots, np.maximum(steering.peaks, after), 0.0, swerve=bend)

    def _gaps(self, entries: np.ndarray, others: np.ndarray, stride: Stride) -> np.ndarray:
        """Return the norms of a difference. A rate counts by its effect on the state in a step."""
        return np.max([stride.size**k * self.norms(d) for k, d in enumerate(entries - others)], 0)

    def cut(self, stride: Stride, factor: float, before: Steering) -> Steering | None:
        """Return the steering for a shorter step in place of one, unless that is at the floor."""
        if stride.size <= self.controller.floor(stride.start.t):
            return None
        return replace(before, size=factor * stride.size, held=_WAIT)

    def overrun(self, stride: Stride, after: Steering, bend: float, least: float) -> float | None:
        """Return the factor on a step in which some sample swerved far more than the pilots.

        It leaves the step at least `least` long, and is None if that would not halve it.
        """
        controller = self.controller
        usual = max(after.swerve, controller.tol ** (2 / (controller.order + 1)), self._noise)
        finest = _FINEST * (stride.end - controller.times[0])
        if bend <= _SWERVE * usual or stride.size <= max(finest, 2 * least):
            return None
        return max((usual / bend) ** 0.5, CUT, least / stride.size)


def at_floor(error: SampleError) -> SampleError:
    """Return a sample's error, for a step that cannot be cut."""
    return error.with_remedy(
        "The step was cut to its floor in vain. Check that the PDE is well posed there"
    )
