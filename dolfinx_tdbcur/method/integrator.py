"""Implicit TDB-CUR as a method of the time loop: its start, and its windows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.method import initial as initial_data
from dolfinx_tdbcur.method import tdb_cur
from dolfinx_tdbcur.method.completion import Compressed, Taken, completed, steps_of
from dolfinx_tdbcur.method.control import window_length
from dolfinx_tdbcur.method.control.state import ControllerState
from dolfinx_tdbcur.method.error import messages, validation
from dolfinx_tdbcur.method.error.outputs import OutputLog, sizes_of
from dolfinx_tdbcur.method.error.rank import Tolerance
from dolfinx_tdbcur.method.error.spectrum import Fixed
from dolfinx_tdbcur.method.error.validation import Validation
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.greedy import greedy
from dolfinx_tdbcur.method.records import (
    Refuse,
    Restart,
)
from dolfinx_tdbcur.method.setting import Clock, Setting
from dolfinx_tdbcur.method.steps import Complaint, Plan, Step
from dolfinx_tdbcur.method.window import Window
from dolfinx_tdbcur.problem.initial import InitialMatrix

_FEWEST = 6  # Columns that a window of several steps starts with. Fewer miss narrow features.


class LowRank:
    """The method of `solve`; see `Method`.

    Args:
        setting: The run.
        adaptive: The steps are chosen, so how far samples swerve is of interest.
        keeping: Each step is to carry its window's model.
    """

    def __init__(self, setting: Setting, *, adaptive: bool, keeping: bool) -> None:
        self._setting, self.weights = setting, setting.weights
        self._adaptive, self._keeping = adaptive, keeping
        self.samples: np.ndarray | None = None

    def require_memory(self, saved: int) -> None:
        """Refuse a run that would not fit with the least basis, and states of rank one."""
        setting = self._setting
        rank = setting.rule.limit if isinstance(setting.options.rank, int) else 1
        rank = min(rank, setting.count, setting.model.space.size)
        vectors = saved * rank * setting.width + setting.vectors(2 * rank, 1, setting.stages)
        setting.memory.require(vectors, "Even at the least rank, the run", messages.SAVE_MEMORY)

    def start(
        self,
        initial: Sequence[InitialMatrix],
        t: float,
        data: Data,
        again: tuple[Compressed, float] | None = None,
    ) -> tuple[Compressed, np.ndarray, list[Complaint]]:
        """Compress the initial data."""
        setting, rule, outputs = self._setting, self._setting.rule, self._setting.outputs
        control, log = ControllerState(), OutputLog.empty(len(outputs.part_names))
        if again and isinstance(rule, Tolerance):
            control = ControllerState(rerun=again[0].control.rerun * again[1])
            rule, log = replace(rule, factor=control.rerun), again[0].log.anew()
            setting.strict = setting.frugal = False
        fixed = Fixed(*setting.model.fixed_values(data)), Fixed.none()
        error = rule.initial if isinstance(rule, Tolerance) else None
        spectra = [
            initial_data.spectrum(matrix, setting, t, values, error)
            for matrix, values in zip(initial, fixed, strict=False)
        ]
        ranks = [rule.ranks(spectrum, None) for spectrum in spectra]
        history = [spectrum.factors(own.kept) for spectrum, own in zip(spectra, ranks, strict=True)]
        complaints = [c for own in ranks for c in messages.on_rank(setting, own, t)]
        checks = initial_data.trajectories(initial, validation.draw(setting), setting.model, t)
        table = outputs.at_start(history, data, setting.model.parameters)
        if outputs:
            ranks[0] = replace(ranks[0], shown=ranks[0].kept)  # The outputs are those of all modes.
            parameters = setting.model.parameters[checks.samples]
            pair = table[checks.samples], outputs.at_start(checks.factors(), data, parameters)
            terms = outputs.terms(data, history[0].columns(0), setting.model.parameters[0])
            sizes = sizes_of(outputs, np.nan_to_num(table)[None], setting.norm_weights)[0]
            log = log.raised(terms=terms).validated(outputs, sizes, pair)
        carried = Compressed(history, checks, ranks[0], setting.comm.bcast(log), control)
        return carried, table, complaints

    def horizon(self, carried: Compressed, remaining: int) -> int:
        """Return the length of the next window. Without an error estimate, it is one."""
        setting, model = self._setting, self._setting.model
        if carried.ranks.targets.allowed is None:
            return 1
        # As the columns are added, the basis grows to about twice the rank.
        size, stages = 2 * carried.ranks.kept + _FEWEST, setting.stages
        least, more = (setting.vectors(size, steps, steps * stages) for steps in (0, 1))
        fitting = (setting.memory.room - carried.control.stored - least) / (more - least)
        states = 8 * setting.width * carried.ranks.kept * setting.count // setting.comm.size
        fitting = min(fitting, setting.memory.ahead / (states + 1))
        return window_length.planned(carried.control, remaining, int(fitting), linear=model.linear)

    def advance(self, carried: Compressed, plans: Sequence[Plan]) -> list[Step[Compressed]]:
        """Take a window of the first steps."""
        setting, targets, clock = self._setting, carried.ranks.targets, Clock()
        if carried.control.rerun < 1:  # The run has had a result, so it must not stop.
            setting.strict = setting.frugal = False
        checks = Validation(setting, carried.validation)
        if isinstance(setting.rule, Tolerance) and targets.allowed is not None:
            plans = plans[: window_length.alike(plans)]
            taken = self._to_tolerance(setting.rule, carried, plans, checks, clock)
        else:
            taken = self._at_rank(carried, plans[:1], clock)
        return steps_of(taken, checks, adaptive=self._adaptive, keeping=self._keeping)

    def _at_rank(self, carried: Compressed, plans: Sequence[Plan], clock: Clock) -> Taken:
        """Take one step by the paper's algorithm."""
        setting, targets = self._setting, carried.ranks.targets
        snapshots = Snapshots(
            setting,
            plans,
            carried.history,
            tol=targets.solver,
            threshold=targets.solver,
            floors=carried.control.floors,
            clock=clock,
        )
        return Taken(snapshots, tdb_cur.step(snapshots, targets.columns), carried)

    def _to_tolerance(
        self,
        rule: Tolerance,
        carried: Compressed,
        plans: Sequence[Plan],
        checks: Validation,
        clock: Clock,
    ) -> Taken:
        """Run the greedy loop on a window, and on a shorter one until it ends with a result."""
        setting, control, known, wasted = self._setting, carried.control, None, 0
        planned = len(plans)
        while True:
            window = Window(
                setting,
                rule.budget,
                plans,
                carried.history,
                control=control,
                log=carried.log,
                validation=checks,
                clock=clock,
            )
            snapshots, steps = window.snapshots, len(plans)
            count, fewest = self._rounds(carried.ranks.targets.columns), self._rounds(_FEWEST, 0.0)
            with clock("selection"):
                count = max(count, fewest) if steps > 1 else count
                columns = tdb_cur.choose_columns(snapshots, count, known=known)
            direction = window.begin(columns, fewest, carried.direction)
            length = window_length.stable(steps, window.control)
            if not window.outgrown:
                outcome, records = greedy(
                    window.reduce(), window.measure, window.limits, setting.comm
                )
                if isinstance(outcome, Refuse):
                    messages.refuse(setting, plans[0].end)
                if isinstance(outcome, Restart):
                    length = outcome.steps
                elif taken := completed(window, outcome, records, carried, cut=steps < planned):
                    learnt = replace(taken.carried, direction=direction)
                    return replace(taken, carried=learnt, wasted=wasted)
                else:
                    length = window_length.within_memory(steps, len(snapshots) / setting.count)
            # A shorter window may not need the remedies that this one did.
            reduction = (control if length < steps else window.control).reduction
            control = replace(window.control, reduction=reduction, counts=control.counts)
            plans, known = plans[:length], snapshots.samples
            wasted += len(snapshots) * steps

    def _rounds(self, columns: int, spared: float = 0.5) -> int:
        """Return a number of columns that fill whole rounds, together with the perturbed one."""
        groups = self._setting.model.layout.across.size
        return max(math.ceil((columns + 1) / groups - spared), 1) * groups - 1 or 1

    def shown(self, carried: Compressed) -> list[Factors]:
        """Return the latest state without its guard modes, and its rate."""
        return carried.shown(self._setting.width)
