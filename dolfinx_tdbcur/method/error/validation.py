"""Validation samples: random ones, advanced in full from the start, that measure the true error.

The keyword `witnesses` gives their number. They never feed the basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.columns.findings import Findings
from dolfinx_tdbcur.method.error.budget import POD, STALE, TIGHTEST
from dolfinx_tdbcur.method.error.estimate import DOUBT
from dolfinx_tdbcur.method.error.norms import Norm, field_sizes, rms
from dolfinx_tdbcur.method.error.rank import Ranks
from dolfinx_tdbcur.method.error.spectrum import Spectrum
from dolfinx_tdbcur.method.full.columns import Job, Trajectories, deal, entries_of, outputs_of
from dolfinx_tdbcur.method.full.snapshots import NOISY
from dolfinx_tdbcur.method.setting import Setting
from dolfinx_tdbcur.method.steps import Plan


def draw(setting: Setting) -> np.ndarray:
    """Return the samples. Their draw is apart from all others, so it changes no other choice."""
    random = np.random.default_rng([setting.options.seed, 2])
    count, shares = min(setting.options.witnesses, setting.count), setting.norm_weights[1]
    return random.choice(setting.count, count, replace=False, p=shares / shares.sum())


def are_apart(spreads: np.ndarray, solver: float) -> np.ndarray:
    """Tell whether their relative deviations are more than Newton's method would leave.

    It ends so alike for all of them that even a loose tolerance fakes no spread above 1e-9.
    """
    return spreads > 30 * min(solver, 1e-9)


class Validation:
    """The samples through a window. They are solved when first needed, and serve a shorter one too.

    Attributes:
        entries: Theirs, (entries, k, owned).
        outputs: (steps, k, components).
        findings: What their solves have shown.
        solves: Full solves of one sample over one step.
    """

    def __init__(self, setting: Setting, start: Trajectories) -> None:
        self._setting, self._start, self.samples = setting, start, start.samples
        self.findings, self.solves, self._solver = Findings(), 0, np.inf

    def jobs(self, solver: float) -> list[Job]:
        """Return their jobs, given the tolerance of the columns, unless those are done."""
        if self._solver <= STALE * solver:
            return []
        return self._start.jobs(max(POD * solver, TIGHTEST), self.findings)

    def solve(self, plans: Sequence[Plan], solver: float, stages: np.ndarray | None = None) -> None:
        """Do the `jobs`, or take their stage values (k, stages, owned)."""
        model, start = self._setting.model, self._start
        if self._solver > STALE * solver:
            count, width = len(self.samples), self._setting.width
            self.entries = np.empty((width * len(plans), count, model.space.owned))
            self.outputs = np.empty((len(plans), count, self._setting.outputs.width))
            own = slice(0, 0)
            for part in deal(model, plans, self.jobs(solver)) if stages is None else [stages]:
                own = slice(own.stop, own.stop + len(part))
                given = plans, [state[own] for state in start.states], part.transpose(1, 0, 2)
                parameters = model.parameters[self.samples[own]]
                self.entries[:, own] = entries_of(*given)
                self.outputs[:, own] = outputs_of(self._setting.outputs, *given, parameters)
            self._solver = solver
            self.solves += len(self.samples) * len(plans)

    def errors(self, entry: int, found: np.ndarray, norm: Norm) -> tuple[np.ndarray, np.ndarray]:
        """Return each field's relative error in an entry, given as (owned, k), and their spread."""
        space, count = self._setting.model.space, len(self.samples)
        units = norm.sizes[space.field, None]
        exact = self.entries[entry].T / units
        parts = np.hstack([exact - found / units, exact - exact.mean(axis=1, keepdims=True), exact])
        missed, apart, whole = np.split(space.squared_l2(parts), 3, axis=1)
        # The norm has only the diagonal of the mass matrix; these samples show what that omits.
        sizes = field_sizes(space, exact)
        missed *= np.divide(sizes**2, whole, out=np.ones_like(whole), where=whole > 0)
        weights = self._setting.norm_weights[:, self.samples]
        factors = norm.factors(sizes * norm.sizes[:, None], weights / weights[1])
        errors = rms(np.sqrt(missed) * factors * norm.sizes[:, None])
        return errors, np.sqrt(apart.sum(axis=1) / np.maximum(whole.sum(axis=1), count))


@dataclass(frozen=True)
class StateError:
    """The relative error of each field of the user's state.

    Attributes:
        error: The estimate.
        bound: What the error may be, given that the validation samples are few.
        spread: The deviation of the samples from their mean, or 0 where there is none to speak of.
    """

    error: np.ndarray
    bound: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(
        cls,
        validated: tuple[np.ndarray, np.ndarray],
        estimated: np.ndarray,
        spectrum: Spectrum,
        ranks: Ranks,
    ) -> StateError:
        """Add the known error of the truncation to that before it.

        Args:
            validated: What `Validation.errors` gives for the state before its truncation.
            estimated: The error that its own window made, by the calibrated indicator.
            spectrum: The state.
            ranks: Its truncation.
        """
        noise, solver = NOISY * spectrum.noise, ranks.targets.solver
        seen, apart = (np.maximum(part - noise, 0) for part in validated)
        dropped = spectrum.errors[:, ranks.shown]
        spread = np.maximum(spectrum.spreads - noise, 0)
        real = are_apart(apart, solver) | (spread > max(NOISY * solver, 1e-6))
        spread = np.maximum(apart, np.where(spread > 1e-7, spread, 0))
        error, bound = (np.hypot(np.maximum(k * seen, estimated), dropped) for k in (1, DOUBT))
        shown = spectrum.basis.space.shown
        return cls(error[shown], bound[shown], (real * spread)[shown])

    def with_rate(self, rate: StateError) -> StateError:
        """Return the worse of a state's error and its rate's."""
        spread = self.spread * (self.error >= rate.error)
        error, bound = np.maximum(self.error, rate.error), np.maximum(self.bound, rate.bound)
        return StateError(error, bound, spread)
