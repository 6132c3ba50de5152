"""The last part of a window: its states are truncated, and their errors estimated."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors, numerical_rank
from dolfinx_tdbcur.lowrank.layout import portion, stack
from dolfinx_tdbcur.lowrank.selection import take_rows
from dolfinx_tdbcur.method.control import step_size
from dolfinx_tdbcur.method.error.budget import SHOWN
from dolfinx_tdbcur.method.error.estimate import DOUBT
from dolfinx_tdbcur.method.error.norms import ABSENT
from dolfinx_tdbcur.method.error.outputs import OutputLog, sizes_of, spreads_of
from dolfinx_tdbcur.method.error.rank import Targets
from dolfinx_tdbcur.method.error.spectrum import Fixed, spectrum_of
from dolfinx_tdbcur.method.error.validation import StateError, Validation, are_apart
from dolfinx_tdbcur.method.full.fallback import Advanced
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.results.tabulator import OwnTables


class Truncation:
    """The entries of a window in singular form.

    Attributes:
        spectra: That form of each,
        ranks: and how it is truncated.
    """

    def __init__(self, snapshots: Snapshots, found: Advanced, targets: Targets) -> None:
        self._snapshots, self._found = snapshots, found
        self._setting = setting = snapshots.setting
        self.spectra = []
        for number, entry in enumerate(found.entries):
            step, is_rate = divmod(number, setting.width)
            plan, fixed = snapshots.plans[step], Fixed.none()
            if plan.formula.ends_on_stage and not is_rate:
                fixed = Fixed(*setting.model.fixed_values(plan.data[-1]))
            least = (snapshots.least if is_rate else snapshots.floors)[number] + ABSENT
            noise, weights = snapshots.noise[number], setting.norm_weights
            self.spectra.append(spectrum_of(found.basis, entry, weights, noise, fixed, least))
        self.ranks = [setting.rule.ranks(spectrum, targets) for spectrum in self.spectra]

    def factors(self, entry: int) -> Factors:
        """Return an entry with its guard modes. Collective."""
        return self.spectra[entry].factors(self.ranks[entry].kept)

    def shown(self, step: int) -> list[Factors]:
        """Return the state after a step without its guard modes, and its rate. Collective."""
        state, *rate = range(self._setting.width * step, self._setting.width * (step + 1))
        return [self.spectra[state].factors(self.ranks[state].shown), *map(self.factors, rate)]

    def logs(
        self, log: OutputLog, validation: Validation, estimated: np.ndarray
    ) -> list[OutputLog]:
        """Return the log of the outputs after each step, given their errors by the indicator."""
        setting, outputs, logs = self._setting, self._setting.outputs, []
        if not outputs:
            return [log] * len(estimated)
        sizes = sizes_of(outputs, self._found.outputs, setting.norm_weights)
        for step, table in enumerate(self._found.outputs):
            if self._snapshots.plans[step].saved or self.ranks[0].targets.allowed is None:
                self._match_outputs(step, log.raised(peaks=sizes[step]))
            exact = validation.outputs[step]
            pair = table[validation.samples], exact
            log = log.validated(outputs, sizes[step], pair, estimated[step])
            if len(exact):
                apart = spreads_of(outputs, exact[None])
                real = are_apart(apart / np.maximum(log.scales, log.terms), self._snapshots.tol)
                log = log.raised(spreads=real * np.maximum(apart, spreads_of(outputs, table[None])))
            logs.append(log := setting.comm.bcast(log))
        return logs

    def _match_outputs(self, step: int, log: OutputLog) -> None:
        """Make a step's outputs those of the user's state, which first gets the modes they need."""
        setting, outputs, entry = self._setting, self._setting.outputs, self._setting.width * step
        ranks, spectrum, table = self.ranks[entry], self.spectra[entry], self._found.outputs[step]
        most = min(numerical_rank(spectrum.values) + spectrum.centre.shape[1], setting.rule.limit)
        more = [ranks.kept, (2 * ranks.kept + most) // 3, most] if ranks.targets.allowed else []
        allowed = SHOWN / DOUBT * (setting.options.output_tol or np.inf) * log.scales
        mine = portion(setting.comm, setting.count)
        for rank in sorted({ranks.shown, *(max(rank, ranks.shown) for rank in more)}):
            state = spectrum.factors(rank)
            tabulator = outputs.tabulator(state.basis, [self._snapshots.plans[step].final])
            tables = OwnTables(tabulator, setting.model.parameters[mine])
            tables.put(0, slice(None), state.coefficients[:, mine])
            own = np.where(outputs.of_state, stack(setting.comm, tables.completed()[:, 0]), table)
            gaps = sizes_of(outputs, (own - table)[None], setting.norm_weights)[0]
            if setting.comm.bcast((gaps <= allowed).all()):
                break
        table[:] = own
        self.ranks[entry] = replace(ranks, shown=rank, kept=max(rank, ranks.kept))

    def errors(self, validation: Validation, estimated: np.ndarray) -> list[StateError]:
        """Return the error after each step, given the window's own by the indicator."""
        setting, width, each = self._setting, self._setting.width, []
        if not len(validation.samples):
            unknown = np.full(len(setting.model.space.shown), np.nan)
            return [StateError(unknown, unknown, np.zeros(len(unknown)))] * len(self.ranks[::width])
        mine = np.arange(setting.count)[portion(setting.comm, setting.count)]
        entries = self._found.entries.transpose(2, 0, 1)
        found = take_rows(setting.comm, entries, mine, validation.samples)
        for entry, (spectrum, ranks) in enumerate(zip(self.spectra, self.ranks, strict=True)):
            vectors = self._found.basis.vectors(found[:, entry].T)
            vectors[spectrum.fixed.dofs] = spectrum.fixed.values[:, None]
            validated = validation.errors(entry, vectors, spectrum.norm)
            ranks = replace(ranks, shown=ranks.kept) if entry % width else ranks
            each.append(StateError.of(validated, estimated[entry], spectrum, ranks))
        steps = (each[start : start + width] for start in range(0, len(each), width))
        return setting.comm.bcast([functools.reduce(StateError.with_rate, own) for own in steps])

    def caused(self, estimated: np.ndarray) -> np.ndarray:
        """Return the window's errors in the carried states, (steps, fields), given its model's."""
        steps = slice(None, None, self._setting.width)
        pairs = zip(self.spectra[steps], self.ranks[steps], strict=True)
        own = np.hypot(estimated[steps], [spectrum.errors[:, r.kept] for spectrum, r in pairs])
        return self._setting.comm.bcast(own)

    def swerves(self) -> list[float]:
        """Return the `swerve` of all samples in each step."""
        snapshots, basis, setting = self._snapshots, self._found.basis, self._setting
        mine = portion(setting.comm, setting.count)
        older = snapshots.history[:: setting.width][:2]
        states = [basis.coefficients(state.basis) @ state.coefficients[:, mine] for state in older]
        least, bends = step_size.least_sizes(snapshots.summary), []
        for plan, state in zip(snapshots.plans, self._found.entries[:: setting.width], strict=True):
            states = [state, *states[:2]]
            bends.append(step_size.swerve(basis.field_sizes, states, plan.stride, least))
        return np.max(setting.comm.allgather(bends), axis=0).tolist()
