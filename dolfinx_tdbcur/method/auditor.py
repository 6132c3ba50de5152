"""Steers a window under `tol`: to its share of the error, by the least work."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.method import audit, costs, mending, pod
from dolfinx_tdbcur.method.columns import Job
from dolfinx_tdbcur.method.control import Targets, Tolerance
from dolfinx_tdbcur.method.costs import WINDOW_BYTES, Costs
from dolfinx_tdbcur.method.frame import Frame
from dolfinx_tdbcur.method.growth import Probe
from dolfinx_tdbcur.method.norm import Basis
from dolfinx_tdbcur.method.rows import Rows
from dolfinx_tdbcur.method.screening import Screening, screen, sketching
from dolfinx_tdbcur.method.supervision import Pace, Pass, RankLimit, Supervisor
from dolfinx_tdbcur.method.sweep import Sweep, sweep

_HELD = 0.02  # Of the window's error, the least direction that the library holds.
_STALE = 5.0  # Columns that were solved for an error this many times too large are solved anew.
_MENDS = 5  # Tries to make the rows give the columns, before the window is halved.
_TRIAL = 64  # The fewest samples of a trial,
_TRIAL_STEPS = 4  # the steps at which it is screened,
_TRIAL_SHARE = 1 / 3  # and the most that it may cost, against the pass over all.
_THINNING = 0.1  # Likewise, for a try with fewer rows.
_SUSPECTS = 8  # Of each kind, that are screened after the pass over all.
_RARE = 6.0  # Times the allowed error, from which such a sample is solved in full.
_SETTLED = 1.3  # After a good trial, the pass over all stands up to this excess: it was costly.
_SHORTER, _LONGER = 0.88, 1.05  # The cost of a step in half the window, to halve or to double it.
_HARDER = 0.3  # The rank of later states rises with this power of a tighter error.
_GAIN = 2.0  # New columns should shrink the error by this factor.
_FEWER = 0.2  # The share of its columns that the next window does without, if this had no error.


@dataclass
class _Search:
    """How the search for columns has gone.

    Attributes:
        used: The columns of the basis at the last audit,
        excess: and its error,
        expected: and that of the next, if it goes on falling as it did.
        slow: The audits at which the error had hardly fallen,
        hopeless: and those in a row at which the columns were bound to run out.
    """

    used: int = 0
    excess: float = np.inf
    expected: float = np.inf
    slow: int = 0
    hopeless: int = 0


def _looks(steps: int) -> int:
    """Return the number of a window's steps at which a trial is screened."""
    return min(math.ceil(steps / 2), _TRIAL_STEPS)


class Auditor(Supervisor):
    """Audits each pass, and weighs the rows against full solves."""

    _ratio: float | None  # The error for a score of one, once an audit has shown it.
    _norm: np.ndarray | None = None  # The weights for which the duals were made.

    def _threshold(self) -> float:
        return _HELD * self._allowed

    @property
    def _allowed(self) -> float:
        return self.targets.audit or 0.0

    def _targets(self, steps: int) -> Targets:
        assert isinstance(self.setting.control, Tolerance)
        share = self.pace.share(self.library.plans[:steps])
        return self.setting.control.window(share, steps, self.targets.columns)

    def begin(self, samples: np.ndarray, more: Sequence[Job]) -> np.ndarray:
        """Solve the first columns, and learn from a probe among them what the window may spend."""
        library, plans = self.library, self.library.plans
        self._mends, self._sunk, self._search, self._halved = 0, 0.0, _Search(), np.inf
        linear = self.setting.model.linear
        self._counts = (1.0, 1 / len(library.step_of)) if linear else self.pace.counts
        # An oscillation would pass for growth.
        if library.width > 1 or not (plans[0].stride.remaining or plans[0].number):
            return library.add(samples, more)
        probe = Probe(library, int(samples[0]), self.direction)
        found = library.add(samples, [probe.job, *more])
        growth, self.direction = probe.outcome(found[0], self.pace.growth)
        self.pace = replace(self.pace, growth=library.basis.layout.comm.bcast(growth))
        better = self._targets(len(plans)).audit or 0.0
        if len(plans) > self.pace.growth.longest + 1:
            self.shorten(len(plans) / math.ceil(len(plans) / self.pace.growth.longest))
        if _STALE * better < self._allowed:
            self.shorten(len(plans))
        self.targets = replace(self.targets, audit=better)
        return found[1:]

    def _costs(self, size: int) -> Costs:
        model = self.setting.model
        rows = size + self.setting.options.oversampling + math.ceil(self.pace.spare * size)
        return Costs(model, size, min(rows, model.space.size), *self._counts)

    @property
    def _column(self) -> float:
        """The work of a full solve through the window."""
        summary = self.library.summary
        return summary.work * len(self.library.step_of) / summary.stages

    def _screened(self, work: Costs) -> int:
        """Return the number of samples to screen in each step of the last pass."""
        stages = len(self.library.step_of)
        other = len(self.library) * self._column + work.sweep(self.count, stages)
        return self.setting.watchlist.affordable(
            other / work.screening(stages), len(self.library.plans)
        )

    def _last_pass(self, size: int, steps: int) -> float:
        work, stages = self._costs(size), int((self.library.step_of < steps).sum())
        screening = work.screening(self._screened(work) * stages)
        return work.choice() + work.sweep(self.count, stages) + screening

    def basis(self) -> Basis | None:
        """Return a POD of the columns, unless a shorter window or full solves are cheaper."""
        library, steps, comm = self.library, len(self.library.plans), self.library.basis.layout.comm
        if len(library) + 2 >= self.count:
            return None
        self._tight = audit.tightening(library, self._allowed)
        stress = audit.emphasis(library, library.sizes, library.samples, self._tight)
        directions = pod.directions(library, stress, self.pace.cut * self._allowed)
        basis = pod.basis(library, directions, split=self.pace.split)
        work, full = self._last_pass(basis.size, steps), (self.count - len(library)) * self._column
        if steps > 1:
            self._weigh_half(stress, basis.size, library.held + directions.shape[1], full)
        so_far = self._first_pace.full, self._search.expected
        if comm.bcast(not costs.pays(work, self._sunk, full, *so_far)):
            self.pace = replace(self._first_pace, growth=self.pace.growth)
            self.pace = replace(self.pace, full=self.pace.full + 1)
            return None
        self.pace = replace(self.pace, full=0)
        self._sunk += self._costs(basis.size).choice()
        return basis

    def _weigh_half(self, stress: np.ndarray, size: int, joint: int, full: float) -> None:
        """Halve the window if that is much cheaper, or if its states would take too much memory."""
        library, comm = self.library, self.library.basis.layout.comm
        steps, half = len(library.plans), (len(library.plans) + 1) // 2
        allowed = self._targets(half).audit or 0.0
        fewer = pod.directions(library, stress[: library.width * half], self.pace.cut * allowed)
        held = round(library.held * (self._allowed / allowed) ** _HARDER)
        smaller = (held + fewer.shape[1]) * size // max(joint, 1)
        columns = len(library) * self._column / steps
        restart = len(library) * library.summary.factorisation
        by_step = [
            columns + (self._last_pass(m, count) + restart) / count
            for m, count in ((smaller, half), (size, steps))
        ]
        self._halved = comm.bcast(by_step[0] / min(by_step[1], columns + full / steps))
        large = 8 * len(stress) * size * self.count > WINDOW_BYTES * comm.size
        # The columns so far would be solved in vain.
        gains = self._halved < _SHORTER and by_step[1] - by_step[0] > columns
        if comm.bcast(large or (gains and _STALE * allowed >= self._allowed)):
            self.shorten(half)

    def extra_rows(self, frame: Frame) -> int:
        """See `Supervisor`."""
        return self._costs(frame.size).rows - frame.size

    def passes(self, rows: Rows) -> Iterator[Pass]:
        """Yield a trial on a few samples, where that is far cheaper, and then the pass over all."""
        library, watchlist, work = (
            self.library,
            self.setting.watchlist,
            self._costs(rows.frame.size),
        )
        steps, stages = len(library.plans), len(library.step_of)
        self._chosen, self._ratio, turn = rows, None, library.plans[0].number + self.setbacks
        rows, comm = mending.equations(rows, self.pace), library.basis.layout.comm
        few = np.flatnonzero(watchlist.at(turn, max(_TRIAL, 2 * len(library))))
        again = work.sweep(len(few), stages)
        trial = again + work.screening(len(few) * stages * _looks(steps) / steps)
        last = self._last_pass(work.size, steps) - work.choice()
        if comm.bcast(len(few) and trial < _TRIAL_SHARE * last):
            self._sunk += trial
            samples = np.union1d(few, mending.checked(rows))
            yield rows, samples, self._glances(few)
            if comm.bcast(again < _THINNING * work.sweep(self.count, stages)):
                with self.clock("selection"):
                    rows = mending.thinned(rows, samples, self._audit, self._search.excess)
        self._sunk += last
        count = comm.bcast(self._screened(work))
        watched = [np.flatnonzero(watchlist.at(turn + j, count)) for j in range(steps)]
        yield rows, np.arange(self.count), watched

    def accepts(self, rows: Rows, swept: Sweep) -> bool:
        """Audit a sweep: first on the columns of its basis, then on the screened samples."""
        self._counts = swept.evaluations, swept.linearisations
        with self.clock("screening"):
            self._audit = audit.Audit(rows.frame, swept, self._allowed, self._tight)
            good = self._ratio is not None or self._serves_columns()
        last, comm = len(swept.samples) == self.count, self.library.basis.layout.comm
        # A few failures are better solved in full than by another pass over all.
        if not good or not (
            (last and len(swept.failed) <= _SUSPECTS) or super().accepts(rows, swept)
        ):
            return False
        partly = last and min(len(seen.samples) for seen in swept.seen) < self.count
        with self.clock("screening"):
            if self.duals is None or self._norm is not rows.frame.basis.weights:
                self.duals, self._norm = sketching(rows.frame), rows.frame.basis.weights
            screening = screen(rows.frame, swept, self.duals, self._audit.stress)
            if partly:
                screening = screening.without(self._rare(rows, swept, self.duals))
        assumed = self._ratio or 1.0
        good = not len(screening.samples) or self._serves_others(screening)
        if good and partly and (self._ratio or 0.0) > assumed:
            with self.clock("screening"):
                self._rare(rows, swept, self.duals)
        if good and comm.bcast(len(self.unserved) > self._affordable(rows.frame.size)):
            self.library.add(self.unserved[:_SUSPECTS])  # There may be many more like them.
            self.setbacks, good = self.setbacks + 1, False
        self.unserved = self.unserved[: None if good else 0]
        return good

    def _affordable(self, size: int) -> float:
        """Return the number of samples that are better solved in full than by another pass."""
        if len(self.library) + _SUSPECTS > self.setting.most_columns:
            return np.inf
        return max(self._last_pass(size, len(self.library.plans)) / self._column / 2, _SUSPECTS)

    def _rare(self, rows: Rows, swept: Sweep, duals: np.ndarray) -> np.ndarray:
        """Screen the samples that stand out from all, and list the bad ones as `unserved`."""
        comm, count, seen = self.library.basis.layout.comm, _SUSPECTS, self.unserved
        while len(fresh := np.setdiff1d(self._audit.suspects(count), seen)):
            again = sweep(rows, fresh, self._glances(fresh, swept.worst_step[fresh]))
            found = screen(rows.frame, again, duals, self._audit.stress[:, fresh])
            seen = np.append(seen, fresh)
            errors = (self._ratio or 1.0) * found.scores
            bad = comm.bcast(found.samples[~(errors <= _RARE)])
            self.unserved, count = np.append(self.unserved, bad), 2 * count
            most = min(self._affordable(rows.frame.size), self.setting.most_columns)
            if comm.bcast(3 * len(bad) < len(fresh) or len(self.unserved) > most):
                break
        return self.unserved

    def _glances(self, samples: np.ndarray, own: np.ndarray | int = -1) -> list[np.ndarray]:
        """Return for each step the samples to screen: all at a few steps, and each at its own."""
        steps = len(self.library.plans)
        looked = set(np.linspace(steps - 1, 0, _looks(steps)).round().tolist())
        own = np.broadcast_to(own, samples.shape)
        return [samples[(own == step) | (step in looked)] for step in range(steps)]

    def _serves_columns(self) -> bool:
        steps = len(self.library.plans)
        if self._mends >= _MENDS and steps == 1:
            return True
        good, self.pace = mending.mended(self._chosen, self._audit, self.pace)
        self._mends = 0 if good else self._mends + 1
        if self._mends > _MENDS:
            self.shorten(steps / 2)
        return good

    def _serves_others(self, screening: Screening) -> bool:
        library, setting, comm = self.library, self.setting, self.library.basis.layout.comm
        used, search = len(library), self._search
        most = min(max(4, used), setting.most_columns - used - 2)
        if len(broken := screening.samples[~np.isfinite(screening.scores)]):
            library.add(broken[: max(most, 1)])
            self.setbacks += 1
            return False
        unsolved = 1 - used / self.count
        tried = self._ratio and audit.excess_by(self._ratio, screening, unsolved, 2 * _RARE)
        if tried is not None and comm.bcast(tried <= _SETTLED):
            return True
        found = audit.verdict(self._audit, library, screening, self.random)
        self._ratio = found.ratio
        # Once may be chance: a new sample with a rare event also sets the error back.
        search.hopeless = search.hopeless + 1 if self._hopeless(used, found.excess) else 0
        search.slow += _GAIN * found.excess > search.excess > 1
        fall = found.excess / search.excess if found.excess < search.excess < np.inf else 1.0
        search.expected = fall * found.excess
        search.used, search.excess = used, found.excess
        if found.excess <= 1:
            return True
        self.exhausted, hopeless = most <= 0, search.hopeless > 1
        if (self.exhausted or hopeless) and len(library.plans) > 1:
            self.shorten(1 if hopeless else len(library.plans) / 4)
        if setting.strict and (self.exhausted or hopeless):
            raise RankLimit
        if not self.exhausted:
            groups = library.basis.layout.across.size
            library.add(comm.bcast(audit.lacking(screening, found, search.slow, most, groups)))
            self.setbacks += 1
        return self.exhausted

    def _hopeless(self, used: int, excess: float) -> bool:
        """Tell whether the columns will run out, even if the error keeps falling as it did."""
        before, most = self._search, self.setting.most_columns
        # Each parameter may hold up the error until it has a column, and then let it drop.
        waiting = used < 2 * self.setting.model.parameters.shape[1] < 2 * self.setting.limit
        if waiting or before.used < 32 or self.count <= most or not 10 < excess < np.inf:
            return False
        rate = np.log(before.excess / excess) / (used - before.used)
        return bool(rate * (1.3 * most - used) < np.log(excess))

    def learnt(self) -> tuple[Targets, Pace]:
        """Try fewer columns next time, and a longer window, if these passed with ease."""
        used, pace = self._search.used or self.targets.columns, self.pace
        fewer = max(1, int(_FEWER * used * (1 - min(self._search.excess, 1)) ** 2))
        factor = 2 if self._halved > _LONGER or pace.full else 1 if self._halved > _SHORTER else 0.5
        steps = math.ceil(factor * len(self.library.plans))
        # Counts that made the rows too costly would never be measured again.
        pace = replace(pace, steps=steps, counts=Pace().counts if pace.full else self._counts)
        return replace(self.targets, columns=used - fewer * (not self.setbacks)), pace
