"""Fits chosen steps to the data, which it reads between the stages.

Two half steps show the error of a step only if their stages meet all that the data do. A residual
costs far less than a solve, so the pilots' residuals at a fixed state are read at many times. What
they show counts if it would change a step's result by more than `time_tol`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.method.control.step_size import Navigator, Steering
from dolfinx_tdbcur.method.error.norms import ABSENT
from dolfinx_tdbcur.method.steps import Complaint, Plan
from dolfinx_tdbcur.run.planner import Planner
from dolfinx_tdbcur.schemes.events import Scan, Signal, first_peak
from dolfinx_tdbcur.schemes.grid import Position, Stride, round_off

_READINGS = 256  # At least so many in the span. A shorter pulse may fall between two.
_BLIND = 4  # So many of their gaps make the longest step, once samples have events of their own.
_MARGIN = 1e-3  # Of time_tol times a step: a jump so near to its start or end counts as there.
_WIDEST_MARGIN = 1 / 64  # Of a step, which keeps it clear of the stages.
_SHORTEST = 0.25  # Of a step, and of the gap between readings: what a cut for smooth data leaves.


def swinging_rate(t: float) -> Complaint:
    """Return the warning of a jump at the Dirichlet DOFs, under "am2" with `Dt(u, 2)`."""
    return Complaint(
        "swinging rate",
        f"At t = {t:.6g} the state jumps to its Dirichlet data, and 'am2' never damps the rate "
        "which that leaves. The rate will change its sign in every step, and time_tol may keep the "
        "steps too short to reach the end. Use 'dirk2', or let the data rise smoothly.",
    )


def _random_jump(t: float) -> Complaint:
    return Complaint(
        "random jump",
        f"The data jump at a random time, in one sample at t = {t:.6g}. The steps end on the jumps "
        "of a few samples only, so the others may have errors well above time_tol. List the times "
        "of all jumps in t_span, give a short max_dt, or let the data rise smoothly.",
    )


class Lookout:
    """Chooses one step, from a position.

    The data are read at many times in no order. Each reading starts from the values that the user's
    objects had at the position, since `update` may set a value only once its time has come.

    Attributes:
        complaints: What the user must be told if the step is taken.
    """

    def __init__(
        self, navigator: Navigator, planner: Planner, start: Position, steering: Steering
    ) -> None:
        self._navigator, self._planner, self._start = navigator, planner, start
        self._model, self._controller, self._steering = (
            planner.model,
            navigator.controller,
            steering,
        )
        self._scattered = steering.scattered
        self.complaints: list[Complaint] = []
        self._values = self._model.users_values()
        self._first, last = self._controller.times[[0, -1]].tolist()
        self._spacing = (last - self._first) / _READINGS
        self._signal = Signal(self._residuals, self._norms)

    def choose(self) -> tuple[Plan, Steering]:
        """Return the step, and the steering after it."""
        inputs = self._model.inputs
        if inputs.time is None and inputs.update is None:
            return self._navigator.next(self._start, self._steering, self._plan, lambda step: step)
        if self._start.t in self._controller.times:
            self._steering = replace(self._steering, peaks=self._coming_peaks())
        plan, after = self._navigator.next(self._start, self._steering, self._plan, self._fitted)
        if self._scattered:
            after = replace(after, size=min(after.size, _BLIND * self._spacing), scattered=True)
        return plan, after

    def _plan(self, stride: Stride, held_at: float | None = None) -> Plan:
        self._model.restore(self._values)
        return self._planner(stride, held_at)

    def _residuals(self, t: float, which: slice) -> np.ndarray:
        """Return some pilots' residuals of a step like the last, with the data of a time."""
        model, pilots = self._model, self._steering.pilots
        size = self._start.sizes[0] if self._start.sizes else self._steering.size
        model.restore(self._values)
        data = model.data_at(t, size)
        data = model.stage_data(
            data, 1 / size, data if self._planner.trapezoidal else None, times=[t]
        )
        states = pilots.states[:: self._planner.width]
        past = np.array([states[:2][-1][which] * (slot != "v") for slot in model.slots])
        residuals = model.residuals(data, pilots.samples[which], past, states[0][which])
        return np.nan_to_num(np.transpose(residuals), posinf=0, neginf=0)

    def _norms(self, residuals: np.ndarray) -> np.ndarray:
        """Return those of each field's equations, and below them of its Dirichlet data."""
        model, sizes = self._model, np.abs(residuals)
        parts = [
            model.space.field_sums(sizes * rows[:, None]) for rows in (model.free, ~model.free)
        ]
        return model.layout.comm.bcast(np.vstack(parts))

    def _coming_peaks(self) -> np.ndarray:
        """Return the peaks, with a size for each field that is zero and that a load will raise.

        Else the steps would follow the foot of a smooth pulse through a hundred decades.
        """
        start, peaks = self._start, self._steering.peaks
        goal, zero = self._controller.goal(start.t), peaks <= ABSENT
        count = math.floor((goal - start.t) / self._spacing)
        if count < 2 or not zero.any():
            return peaks
        times = np.linspace(start.t, goal, count + 1)[1:-1].tolist()
        try:
            peak = first_peak(self._signal, times, np.vstack([zero, zero]))
            if peak is None:
                return peaks
            short = Stride(start, self._spacing, start.t + self._spacing, 1)
            sizes = self._navigator.norms(self._response(short, peak))
        except Exception:  # The user's code may yet prepare those times. Else it shows again there.
            return peaks
        return np.where(zero, sizes.max(axis=1, keepdims=True), peaks)

    def _response(self, stride: Stride, t: float) -> np.ndarray:
        """Return the pilots' states after a step throughout which the data are those of a time."""
        return self._navigator.states_after(self._plan(stride, t), self._steering)

    def _fitted(self, stride: Stride) -> Stride:
        """Return a step, or a shorter one, within which the data are smooth."""
        while True:
            margin = self._margin(stride)
            shorter = self._shorter(stride, margin)
            if shorter is None:
                return self._beside_jumps(stride, margin)
            stride = shorter

    def _margin(self, stride: Stride) -> float:
        margin = _MARGIN * self._controller.tol * max(stride.size, self._spacing)
        return min(max(margin, round_off(stride.end, self._first)), _WIDEST_MARGIN * stride.size)

    def _shorter(self, stride: Stride, margin: float) -> Stride | None:
        """Return a step that ends on a jump or a turn of the data, or a part of a rough one."""
        start, controller = self._start, self._controller
        if stride.size <= controller.floor(start.t):
            return None
        scan = Scan(
            self._signal, start.t + margin, stride.end - margin, self._spacing, controller.tol
        )
        response = functools.cache(functools.partial(self._response, stride))
        for feature in scan.features():
            if not self._matters(scan, feature.t, response):
                continue
            if (jump := scan.jump(feature)) is not None:
                return self._until(jump, stride)
            if stride.size > _SHORTEST * self._spacing and not self._planner.rate_independent:
                share = np.clip((feature.t - start.t) / stride.size, _SHORTEST, 1 - _SHORTEST)
                return self._until(stride.time(float(share)), stride)
        # Without a rate, a step is exact unless its load turns back, which two halves may not show.
        if self._planner.rate_independent and (turn := scan.turn()) is not None:
            t, shared = turn
            self._scattered |= not shared
            return self._until(t, stride)
        return None

    def _until(self, end: float, stride: Stride) -> Stride:
        return Stride(self._start, end - self._start.t, end, stride.remaining + 1)

    def _matters(self, scan: Scan, t: float, response: Callable[[float], np.ndarray]) -> bool:
        """Tell whether the data of a time act otherwise than those at the nodes let expect."""
        try:
            states = np.array([response(node) for node in scan.nodes])
            expected = np.tensordot(scan.weights(t), states, 1)
            return self._navigator.differ(response(t), expected, self._steering)
        except SampleError:
            return True

    def _beside_jumps(self, stride: Stride, margin: float) -> Stride:
        """Return a step that reads the data on its own side of a jump at its start or its end."""
        start, end, jumps = stride.start.t, stride.end, self._signal.jumps
        earlier = max(start - margin, self._first)
        late = jumps(end, end - margin, end - 2 * margin).any()
        if not self._planner.rate_independent:
            early = jumps(earlier, start + margin, start + 3 * margin)
            self._take_note(early, margin)
            sides = np.array([early.any(), late])
            if self._planner.unseen_jumps:  # Any listed time may be that of some sample's jump.
                sides |= np.isin([start, end], self._controller.times[1:])
            return replace(stride, margins=(margin * bool(sides[0]), margin * bool(sides[1])))
        # The load on either side may leave its mark, so the jump gets a step of its own.
        if margin == _WIDEST_MARGIN * stride.size:
            return stride
        if jumps(start, start + margin, start + 2 * margin).any():
            return self._until(start + margin, stride)
        return self._until(end - margin, stride) if late else stride

    def _take_note(self, jumps: np.ndarray, margin: float) -> None:
        """Note what follows from the jumps, (channels, pilots), at the start of the step."""
        planner, t, by_pilot = self._planner, self._start.t, jumps.any(axis=0)
        in_some = bool(by_pilot.any() and not by_pilot.all())
        self._scattered |= in_some
        self.complaints = []
        if in_some and planner.unseen_jumps and np.abs(self._controller.times - t).min() > margin:
            self.complaints.append(_random_jump(t))
        _, of_dirichlet_data = np.split(jumps, 2)
        if planner.trapezoidal and planner.width == 2 and of_dirichlet_data.any():
            self.complaints.append(swinging_rate(t))
