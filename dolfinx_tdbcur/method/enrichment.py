"""Adds columns to a window: in blocks from their reduced solutions, if SNES is dearer."""

from __future__ import annotations

import numpy as np

from dolfinx_tdbcur.fem.columns.linear.defaults import CHEAPER
from dolfinx_tdbcur.fem.kernels.native import LANES
from dolfinx_tdbcur.lowrank.layout import portion, stack
from dolfinx_tdbcur.method.assessment import Assessor
from dolfinx_tdbcur.method.control import costs, memory
from dolfinx_tdbcur.method.error import relative
from dolfinx_tdbcur.method.full.chord import Chord
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.records import Enrich
from dolfinx_tdbcur.method.reduced.projection import Projection

_ITERATIONS = 5.0  # In a stage, until they have been counted.


class Enricher:
    """Solves the samples that the greedy loop asks for. All is collective."""

    def __init__(self, snapshots: Snapshots, assessor: Assessor) -> None:
        self._snapshots, self._setting, self._assessor = snapshots, snapshots.setting, assessor
        self._iterations = _ITERATIONS

    @property
    def _block(self) -> int:
        """The samples that a group solves at once."""
        fitting = 4 * memory.at_once(self._snapshots.basis.space) // len(self._snapshots.step_of)
        return LANES * int(np.clip(fitting // LANES, 1, 2))

    def _break_even(self, solve: float | None = None) -> float:
        """Return the iterations in a stage that cost as much as SNES, given a solve's work."""
        snapshots = self._snapshots
        each = costs.chord(self._setting.model, solve or snapshots.jacobian().work, self._block)
        return self._setting.comm.bcast(snapshots.work / len(snapshots.step_of) / each)

    def cheap(self, solve: float | None = None) -> bool:
        """Tell whether blocks pay. They cannot follow a bent stage, nor balance a free constant."""
        summary, model = self._snapshots.summary, self._assessor.model
        ordinary = not (summary.pins or summary.complaints or any(f.bent for f in model.facts))
        return ordinary and CHEAPER * self._iterations < self._break_even(solve)

    def work(self) -> float:
        """Return that of a column."""
        share = self._iterations / self._break_even() if self.cheap() else 1.0
        return share * self._snapshots.work

    def _factors_pay(self, count: int, room: float) -> bool:
        """Tell whether compressed factors fit in half of some vectors, and repay themselves."""
        snapshots, jacobian = self._snapshots, self._snapshots.jacobian()
        if jacobian.compressed is None:
            return False
        work, size = jacobian.compressed
        layout, memory = self._setting.model.layout, self._setting.memory
        fits = size / layout.within.size < room * memory.vector / 2
        # As many columns as there are already are likely to follow these.
        columns = (count + len(snapshots)) / layout.across.size
        saved = columns * snapshots.work * (1 - self._iterations / self._break_even(work.blocked))
        pays = self.cheap(work.blocked) and CHEAPER * work.blocked < jacobian.work
        return self._setting.comm.bcast(fits and pays and saved > work.first)

    def add(self, action: Enrich, projection: Projection, allowed: float, room: float) -> None:
        """Add samples to the snapshots.

        No model does better than the projection on the snapshots. So random samples follow, block
        by block, for as long as that misses them by more than is allowed.

        Args:
            action: The samples.
            projection: That of the latest model.
            allowed: The window's error.
            room: The vectors that would still fit in memory.
        """
        snapshots, setting, samples = self._snapshots, self._setting, action.samples
        if self._factors_pay(len(samples), room):
            with snapshots.clock("columns"):
                snapshots.jacobian(compress=True)
        size, queue = self._block * setting.model.layout.across.size, samples
        if action.drawn:
            others = np.setdiff1d(np.arange(setting.count), np.append(snapshots.samples, samples))
            queue = np.append(samples, self._assessor.random.permutation(others)[: action.drawn])
        first, missed = setting.vectors(snapshots.basis.size, 0, 0), True
        for start in range(0, len(queue), size):
            grown = setting.vectors(snapshots.basis.size, 0, 0) - first
            if not (self.cheap() and (start < len(samples) or (missed and grown < room / 2))):
                break
            before = snapshots.basis.size, len(snapshots)
            self._add_block(np.sort(queue[start : start + size]), projection)
            if action.drawn:
                missed = setting.comm.bcast(relative.projection_error(snapshots, *before) > allowed)
        snapshots.add(samples[~np.isin(samples, snapshots.samples)])

    def _add_block(self, samples: np.ndarray, projection: Projection) -> None:
        """Add those of some samples that converge."""
        snapshots, model = self._snapshots, self._assessor.model
        across = self._setting.model.layout.across
        most = self._break_even()
        mine, chord = portion(across, len(samples)), Chord(snapshots, most)
        with snapshots.clock("columns"):
            every = [samples] * len(model.plans)
            solved = model.solve(samples, projection.history(samples), checked=every, held=())
            guesses = [value[mine] for checked in solved.checked for value in checked.values]
            vectors = model.vectors[:, : model.size]
            values, sound = chord.march(samples[mine], lambda stage: guesses[stage] @ vectors.T)
            values = stack(across, values[:, sound].transpose(1, 0, 2)).transpose(1, 0, 2)
        sound = stack(across, sound)
        # A failure counts as if it had taken SNES's work besides.
        spent = across.allreduce(chord.iterations) / len(guesses) + (~sound).sum() * most
        self._iterations = spent / len(samples)
        snapshots.in_blocks += int(sound.sum())
        if sound.any():
            with snapshots.clock("basis"):
                snapshots.hold(samples[sound], values)
