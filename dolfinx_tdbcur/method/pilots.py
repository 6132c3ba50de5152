"""Pilots: a few samples, advanced in full ahead of the others, whose local errors choose the steps.

A step's error is its difference from two steps of half the size. That serves every scheme and form,
and is not misled by stiff parts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.fem.columns.solver import Findings
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.lowrank.selection import spread_out
from dolfinx_tdbcur.method.columns import Trajectories, deal
from dolfinx_tdbcur.method.control import LOOSEST, TIGHTEST
from dolfinx_tdbcur.method.norm import ABSENT, field_sizes, typical
from dolfinx_tdbcur.method.setting import standard_scale
from dolfinx_tdbcur.method.start import trajectories
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.schemes.controller import CUT, Controller
from dolfinx_tdbcur.schemes.grid import Position, Stride

_PILOTS = 4
_SOLVER = 0.003  # Of time_tol, for Newton's method.
_FADED = 1e-6  # A field counts as no smaller than this share of its peak, or its decay never ends.
_NOISE = 100.0  # Nor is an error of so many times its round-off too large.
_BORN = 0.01  # A field that starts from this share of its new size has no scale yet.
_WAIT = 8  # Steps that do not grow after another sample has cut one.
_SWERVE = 3.0  # Times as much as the pilots, another sample may bend before it cuts the step,
_FINEST = 1e-3  # down to this share of the time so far: a jump would never look straight.
_AT_FLOOR = (
    "Its solution may blow up or jump there; list the times of jumps in t_span. A form with "
    "previous= must read the step's length from the constant passed as dt="
)
_CUT_TO_FLOOR = "The step was cut to its floor in vain. Check that the PDE is well posed there"


@dataclass(frozen=True)
class Steering:
    """What the choice of steps carries from one to the next.

    Attributes:
        pilots: Their states.
        peaks: The largest norms of their fields so far, (fields, k).
        size: The size to try.
        held: The steps for which it may not grow.
        swerve: The most by which a pilot swerved in the last step.
    """

    pilots: Trajectories
    peaks: np.ndarray
    size: float
    held: int = 0
    swerve: float = 0.0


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
    if not states[0].size:
        return 0.0
    new, last = states[:2]
    sizes = np.maximum(norms(new), norms(last))
    sizes = np.maximum(sizes, np.maximum(typical(sizes), least)[:, None])
    if not stride.start.sizes:  # There is no line yet. An exponential would bend by this much.
        return float((norms(new - last) / sizes).max() ** 2)
    ratio = stride.size / stride.start.sizes[0]
    return float((norms(new - last - ratio * (last - states[2])) / sizes).max())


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
        mean, deviation = standard_scale(parameters)
        chosen = spread_out((parameters - mean) / deviation, samples[:0], _PILOTS)
        pilots = trajectories(
            initial, samples[self._model.layout.comm.bcast(chosen)], self._model, t
        )
        return Steering(pilots, self._norms(pilots.states[0]), size or self.controller.first())

    def _norms(self, states: np.ndarray) -> np.ndarray:
        return field_sizes(self._model.space, states.T)

    def next(
        self, start: Position, steering: Steering, plan_for: Callable[[Stride], Plan]
    ) -> tuple[Plan, Steering]:
        """Return the first step from a position that passes. Its data are the last to be read.

        Raises:
            SampleError: None passes, down to the floor.
        """
        controller, size, floor = self.controller, steering.size, self.controller.floor(start.t)
        while True:
            stride = controller.stride(start, size)
            halves, plan = [plan_for(half) for half in stride.halves()], plan_for(stride)
            try:
                errors, after = self._errors(plan, halves, steering)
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
                with together(self._model.layout.comm):
                    raise SampleError(sample, parameters, plan.end, cause, _AT_FLOOR)
            size = controller.factor(errors.max()) * stride.size

    def _errors(
        self, plan: Plan, halves: list[Plan], steering: Steering
    ) -> tuple[np.ndarray, Steering]:
        """Return each pilot's relative local error, and the steering after the step."""
        model, controller, stride = self._model, self.controller, plan.stride
        findings, width = Findings(), len(plan.formula.results)
        jobs = steering.pilots.jobs(self._tol, findings)
        whole, halved = (
            np.concatenate([*deal(model, plans, jobs, [len(plans) - 1])]).transpose(1, 0, 2)
            for plans in ([plan], halves)
        )
        findings, pilots = model.summary(findings), steering.pilots.after(whole, width, self._keep)
        before, after = self._norms(steering.pilots.states[0]), self._norms(whole[0])
        # The error of a rate counts by what it does to the state in a step.
        gaps = np.max(
            [stride.size**k * self._norms(gap) for k, gap in enumerate(whole - halved)], 0
        )
        gaps = np.maximum(gaps - _NOISE * findings.usual_noise[:, None], 0)
        gaps[list(findings.constraints)] = 0
        if stride.size <= controller.tol * (controller.goal(stride.start.t) - stride.start.t):
            gaps[before <= _BORN * after] = 0
        sizes = np.max([before, after, _FADED * steering.peaks + ABSENT], axis=0)
        errors = (gaps / sizes).max(axis=0) / (1 - 0.5**controller.order)
        states = [whole[0], *steering.pilots.states[::width]]
        bend = swerve(self._norms, states, stride, least_sizes(findings))
        errors, bend = model.layout.comm.bcast((errors, bend))
        return errors, Steering(pilots, np.maximum(steering.peaks, after), 0.0, swerve=bend)

    def cut(self, stride: Stride, factor: float, before: Steering) -> Steering | None:
        """Return the steering for a shorter step in place of one, unless that is at the floor."""
        if stride.size <= self.controller.floor(stride.start.t):
            return None
        return replace(before, size=factor * stride.size, held=_WAIT)

    def overrun(self, stride: Stride, after: Steering, bend: float) -> float | None:
        """Return the factor on a step in which some sample swerved far more than the pilots."""
        controller = self.controller
        usual = max(after.swerve, controller.tol ** (2 / (controller.order + 1)), self._noise)
        finest = _FINEST * (stride.end - controller.times[0])
        if bend <= _SWERVE * usual or stride.size <= finest:
            return None
        return max((usual / bend) ** 0.5, CUT)


def at_floor(error: SampleError) -> SampleError:
    """Return a sample's error, for a step that cannot be cut."""
    return error.with_remedy(_CUT_TO_FLOOR)
