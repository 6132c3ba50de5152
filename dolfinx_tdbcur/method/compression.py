"""The last step of a window: its states are truncated, and compared with the witnesses."""

from __future__ import annotations

import functools

import numpy as np

from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import portion
from dolfinx_tdbcur.method import pilots, witnesses
from dolfinx_tdbcur.method.control import Targets
from dolfinx_tdbcur.method.library import Library
from dolfinx_tdbcur.method.norm import ABSENT, lengths
from dolfinx_tdbcur.method.spectrum import Fixed, spectrum_of
from dolfinx_tdbcur.method.window import Window
from dolfinx_tdbcur.method.witnesses import Estimate


class Compression:
    """The entries of a window in singular form.

    Attributes:
        spectra: That form of each,
        decisions: and how it is truncated.
    """

    def __init__(self, library: Library, found: Window, targets: Targets) -> None:
        self._library, self._found, self._solver = library, found, targets.solver
        setting, self.spectra = library.setting, []
        for number, state in enumerate(found.states):
            step, is_rate = divmod(number, library.width)
            plan, fixed = library.plans[step], Fixed.none()
            if plan.formula.ends_on_stage and not is_rate:
                fixed = Fixed(*setting.model.fixed_values(plan.data[-1]))
            noise, least = (
                library.noise[number],
                (library.least if is_rate else library.idle)[number] + ABSENT,
            )
            self.spectra.append(
                spectrum_of(found.basis, state, setting.weights, noise, fixed, least)
            )
        self.decisions = [setting.control.decide(spectrum, targets) for spectrum in self.spectra]

    def factors(self, entry: int) -> Factors:
        """Return an entry with its guard modes. Collective."""
        return self.spectra[entry].factors(self.decisions[entry].kept)

    def shown(self, step: int) -> list[Factors]:
        """Return the state after a step without its guard modes, and its rate. Collective."""
        state, *rate = range(self._library.width * step, self._library.width * (step + 1))
        return [self.spectra[state].factors(self.decisions[state].shown), *map(self.factors, rate)]

    def estimates(self, samples: np.ndarray, exact: np.ndarray) -> list[Estimate]:
        """Return the error after each step, from the witnesses' entries, (entries, w, owned)."""
        setting, width = self._library.setting, self._library.width
        each = [
            witnesses.estimate(setting, samples, *parts, self._solver)
            for parts in zip(exact, self.spectra, self.decisions, strict=True)
        ]
        steps = (each[start : start + width] for start in range(0, len(each), width))
        return [functools.reduce(Estimate.with_rate, entries) for entries in steps]

    def swerves(self) -> list[float]:
        """Return the `swerve` of all samples in each step."""
        library, basis, comm = self._library, self._found.basis, self._found.basis.layout.comm
        mine, maps = portion(comm, len(library.setting.weights)), basis.field_maps()
        older = library.history[:: library.width][:2]
        states = [basis.coefficients(state.basis) @ state.coefficients[:, mine] for state in older]
        least, bends = pilots.least_sizes(library.summary), []

        def norms(state: np.ndarray) -> np.ndarray:
            return np.array([lengths(R @ state) for R in maps])

        for plan, state in zip(library.plans, self._found.states[:: library.width], strict=True):
            states = [state, *states[:2]]
            bends.append(pilots.swerve(norms, states, plan.stride, least))
        return np.max(comm.allgather(bends), axis=0).tolist()
