"""Full solves of one sample's stage, and what they share."""

from __future__ import annotations

from collections.abc import Callable
from typing import get_args

import numpy as np

from dolfinx_tdbcur.fem.columns import diagnosis
from dolfinx_tdbcur.fem.columns import findings as texts
from dolfinx_tdbcur.fem.columns.findings import Findings, StageFailure
from dolfinx_tdbcur.fem.columns.linear.defaults import Choice, Kind, LinearSolver, Options
from dolfinx_tdbcur.fem.columns.linear.frozen import FrozenJacobian
from dolfinx_tdbcur.fem.columns.newton import Matrix, Newton
from dolfinx_tdbcur.fem.columns.strategies import names_solver, strategies
from dolfinx_tdbcur.fem.columns.system import System
from dolfinx_tdbcur.fem.data import Data

_SOUND_DATA = 0.01  # Quadrature and interpolation of data that balance move a solution by less.
_BLURRED = 1e-4  # Round-off above the default `tol` is worth a warning.
_NOISE_MARGIN = 10.0  # Round-off is measured once, and differs among samples and steps.
_BALANCINGS = 3  # Each gains the digits of a finite difference.
# Scales that keep a matrix symmetric weigh each field by its energy, and so hide far smaller ones.
_ALIKE = 1e3


class ColumnSolver:
    """Solves stages in full, sharing Jacobians and factorisations among them where that works.

    A stiff, nonlinear stage has several solutions, and the right one is that which Newton's method
    finds from the state before. A guess and an old Jacobian are faster, but may lead to another.
    So their result stands only if the equation is nearly linear between that and the state before.

    Attributes:
        complaints: The warnings that frozen Jacobians have given cause for.
    """

    def __init__(self, system: System, options: Options) -> None:
        self.system, self._options, self._has_form = system, options, len(system.matrices) > 1
        self._solvers: dict[tuple[str, LinearSolver | None], Newton] = {}
        self._frozen: FrozenJacobian | None = None
        self._ways = strategies(system.space, options, has_form=self._has_form)
        self.complaints = dict[str, str]()

        def choices(**how: bool) -> dict[Kind, Choice]:
            kinds = () if names_solver(options) else get_args(Kind)
            return {kind: Choice(system.space, system.size, kind, **how) for kind in kinds}

        # A stage that fails is tried again with a pivoting LU in any case. But a form for the
        # preconditioner that has failed once would fail at every stage.
        self._choices = choices(lagging=not system.linear, last_resort=self._has_form)
        self._frozen_choices = choices(lagging=False, last_resort=True)
        self.forget()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for solver in self._solvers.values():
            solver.destroy()
        self._solvers.clear()
        if self._frozen:
            self._frozen.destroy()
        self.system.destroy()

    def forget(self) -> None:
        """Drop the scales, Jacobians and factors of earlier solves. The choice of solver stays."""
        self._borrow, self._sample = True, -1
        self._shares: list[float] = []  # The fields' units over the largest.
        self._calibrated: tuple[int, bool] | None = None  # On which sample, and whether scaled.
        self._holder: tuple[Data, int] | None = None  # The stage and sample whose Jacobian it is.

    def solve(
        self,
        data: Data,
        sample: int,
        before: np.ndarray,
        tol: float,
        findings: Findings,
        guess: np.ndarray | None = None,
        *,
        lasting: bool = False,
    ) -> np.ndarray:
        """Solve the stage that the system has loaded.

        Args:
            data: The stage's deterministic data.
            sample: The sample.
            before: The state before, from which plain Newton starts.
            tol: The error to reach, relative to each field.
            findings: Collects what the solve shows.
            guess: A better start. Without one, no shortcut is taken.
            lasting: Many stages of this sample follow, so a linear one gets factors of its own.

        Raises:
            StageFailure: Newton's method failed, whatever the strategy.
        """
        system, self.findings, work = self.system, findings, self.system.work
        own = system.linear and not system.uniform
        if sample != self._sample and lasting and own:
            for solver in self._solvers.values():
                solver.linear.stale = True
        self._data, self._sample, self._tol = data, sample, tol
        with np.errstate(all="ignore"):
            if self._calibrated and system.find_floating(before):
                self._calibrated = None
            if guess is None or system.linear or findings.is_bent(data):
                u = self._plain(before)
            else:
                u = self._shortcut(guess, before)
            u = self._balanced(u, before) if system.floating else u
        findings.stages, findings.work = findings.stages + 1, findings.work + system.work - work
        findings.factorisation = self._last.linear.factorisation
        return u

    def frozen(
        self, state: np.ndarray, inspect: Callable[[], None], *, compressed: bool
    ) -> FrozenJacobian:
        """Return the loaded stage's Jacobian at a state. It serves until the next is asked for.

        `inspect` is called while the system's matrix is that Jacobian, with no scale or condition.
        With `compressed`, block low-rank factors are tried first.
        """
        system = self.system
        self.forget()
        if self._frozen:
            self._frozen.destroy()
            self._frozen = None
        system.measure(state)
        inspect()
        if choice := self._frozen_choices.get(kind := self._kind(repeated=True)):
            choice.symmetric = self._choices[kind].symmetric
            choice.compress(wanted=compressed)
        self._frozen = FrozenJacobian(
            system, self._options, choice, lambda: self.complaints.update(duals=texts.UNSOLVED)
        )
        self._scale(state, choice, scaled=self._ways.finishing.scaled)
        self._frozen.freeze()
        if not self._frozen.sound and system.release(state):
            return self.frozen(state, inspect, compressed=False)
        return self._frozen

    def _kind(self, *, repeated: bool) -> Kind:
        """Return the Jacobian's kind. One that serves many solves is best factorised."""
        scales = self.system.scales
        mild = scales.mild and not repeated
        return "saddle" if scales.constraints.any() else "mild" if mild else "stiff"

    def _choice(self, way: str) -> Choice | None:
        """Return the default linear solvers for the Jacobian at hand, if a way uses them."""
        listed = way == "tuned" and self._ways.tuned.newton
        return self._choices.get(self._kind(repeated=self.system.linear)) if listed else None

    def _scale(self, u: np.ndarray, choice: Choice | None, *, scaled: bool) -> None:
        """Calibrate the measured system, and keep it symmetric if the solver gains by that."""
        system, scales = self.system, self.system.scales
        wanted = choice is not None and choice.gains_by_symmetry and not self._has_form
        wanted &= "ksp_pc_side" not in self._options  # CG has only one.
        alike = scales.units.max() <= _ALIKE * scales.units.min()
        system.symmetric = wanted and alike and system.is_symmetric(scales.by_dof)
        system.calibrate(u, scaled=scaled, symmetric=system.symmetric or self._ways.tuned.symmetric)

    def _balanced(self, u: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Meet the equations that the pins replaced, and put the free constants' means at zero."""
        system, comm = self.system, self.system.space.comm
        for _ in range(_BALANCINGS):
            sink, effect = diagnosis.imbalance(system, self._last.linear, u)
            if not effect > self._tol:
                break
            if effect > _SOUND_DATA:
                self.findings.complaints["balance"] = texts.UNBALANCED
            system.sink = system.sink + sink
            u = self._plain(u)
        # In div(k(u) grad(u)), a shift goes unnoticed at a uniform start but not at the solution.
        free = system.floating if system.linear else system.unnoticed(system.floating, u)
        for level in system.floating:
            if level in system.released:
                self.findings.complaints["released"] = texts.RELEASED
                u = before + level.centred(comm, (u - before)[:, None])[:, 0]
            elif level in free:
                self.findings.pins.add(level.pin)
                u = level.centred(comm, u[:, None])[:, 0]
            else:
                self.findings.complaints["unique"] = texts.NOT_UNIQUE
        return u

    def _shortcut(self, guess: np.ndarray, before: np.ndarray) -> np.ndarray:
        system, tol = self.system, self._tol
        if self._ways.tuned.scaled:
            u = self._attempt("tuned", guess, lag=True)
            good = u is not None and self._last.accurate
            if (
                u is not None
                and good
                and diagnosis.is_straight(system, self._last.linear, u, before, tol)
            ):
                return u
        self._borrow = False
        u = self._plain(before)
        if not diagnosis.is_straight(system, self._last.linear, u, before, tol):
            self.findings.bent.append(self._data)
        return u

    def _plain(self, before: np.ndarray) -> np.ndarray:
        system, causes = self.system, {}
        foreign = self._calibrated and self._calibrated[0] != self._sample
        if foreign and system.space.fields > 1 and not system.linear:
            self._calibrated = None  # What is round-off in another sample may count in this.
        for way in ("tuned", "pivoting", "line_search", "direct"):
            if way == "direct" and (self._last.linear.factorises or not system.round_off):
                break
            u = self._attempt(way, before)
            if u is None and self._last.failed_linearly:
                u = self._by_later_solvers(way, before)
            if u is not None and not self._last.accurate:
                u = self._finish(u)
            if u is not None:
                return u
            causes[way], self._calibrated = self._last.cause(), None
        # A failed iteration may end at any Jacobian, so it is the first that is judged.
        self._calibrate(before, "direct")
        self._calibrated = None
        if not (diagnosis.is_singular(system) or diagnosis.lacks_level(system, before)):
            raise StageFailure(causes["pivoting"])
        if not system.release(before):
            raise StageFailure(*texts.SINGULAR)
        return self._plain(before)

    def _by_later_solvers(self, way: str, before: np.ndarray) -> np.ndarray | None:
        """Go down the list of linear solvers. If all fail, the stage is at fault, and all stay."""
        if (choice := self._choice(way)) is None:
            return None
        left = choice.left
        while self._last.failed_linearly and choice.drop():
            self._calibrated = None
            if (u := self._attempt(way, before)) is not None:
                return u
        choice.left = left
        return None

    def _finish(self, u: np.ndarray) -> np.ndarray | None:
        """Go on from where the user's options stopped. Return None if the Jacobian is singular."""
        better = self._attempt("finishing", u)
        if better is not None or self.system.condition >= diagnosis.SINGULAR:
            return better
        self.findings.complaints["options"], self._calibrated = texts.SHORT, None
        return u

    def _attempt(self, way: str, start: np.ndarray, *, lag: bool = False) -> np.ndarray | None:
        system, scaled = self.system, getattr(self._ways, way).scaled
        new = self._calibrated is None or self._calibrated[1] != scaled
        matrix = self._calibrate(start, way) if new else self._matrix()
        u = self._run(way, start, matrix, lag)
        if u is not None and system.scales.outgrown_by(system.space, u):
            if system.linear and system.grow_to(u):
                self.findings.noise.append(system.scales.noise)
            else:
                u = self._run(way, u, self._calibrate(u, way), lag)
        doubtful = new or system.round_off or self._last.noise is not None
        if u is not None and self._last.linear.factorises and doubtful:
            known = system.round_off
            system.condition = diagnosis.condition(system, self._last.linear.inverse)
            singular = system.condition >= diagnosis.SINGULAR
            if singular and not diagnosis.resolves_constants(system, self._last.linear, u):
                u = None  # LU may pass over a pivot of mere round-off, and give one of many.
            elif not known and system.round_off > self._tol:
                matrix = "none"  # A small residual proved less than it seemed to.
                u = self._run(way, u, matrix, lag)
        if u is not None and self._last.noise is not None:
            self._note_noise(u, self._last.noise)
        # A start that is the solution already leaves the matrix as it was.
        untouched = matrix == "none" and not self._last.snes.getIterationNumber()
        assembled = self._last.strategy.newton and not untouched
        self._holder = (self._data, self._sample) if u is not None and assembled else None
        return u

    def _note_noise(self, u: np.ndarray, noise: np.ndarray) -> None:
        """Count round-off that stopped a solve as the fields' own, or warn if it was amplified."""
        system, findings = self.system, self.findings
        if not system.round_off:
            earlier = findings.noise or [system.scales.noise]
            findings.noise = [np.maximum(norms, _NOISE_MARGIN * noise) for norms in earlier]
            return
        sizes = system.space.field_rms(u) * system.space.volumes
        error = min(np.max(noise / sizes, where=noise > 0, initial=0), system.round_off)
        if error > max(self._tol, _BLURRED):
            findings.complaints["round-off"] = texts.ILL_CONDITIONED.format(error)

    def _calibrate(self, u: np.ndarray, way: str) -> Matrix:
        scaled = getattr(self._ways, way).scaled
        self.system.measure(u)
        self._scale(u, self._choice(way), scaled=scaled)
        self._calibrated = self._sample, scaled
        self.findings.noise.append(self.system.scales.noise)
        self.findings.constraints.update(np.flatnonzero(self.system.scales.constraints).tolist())
        units, before = self.system.scales.units, self._shares
        self._shares = (units / units.max()).tolist()
        for solver in self._solvers.values():
            solver.linear.stale = True
            # Its interpolation holds the rigid motions in the old units.
            solver.broken |= solver.linear.has_hierarchy and self._shares != before
        return "current"

    def _matrix(self) -> Matrix:
        if self._holder is None:
            return "none"
        (data, sample), system = self._holder, self.system
        if system.linear:
            same = (sample == self._sample or system.uniform) and system.same_operator(
                data, self._data
            )
            return "current" if same else "none"
        if sample == self._sample:
            return "old" if system.same_step(data, self._data) else "none"
        return "old" if self._borrow and data is self._data else "none"

    def _run(self, way: str, start: np.ndarray, matrix: Matrix, lag: bool) -> np.ndarray | None:
        system, choice = self.system, self._choice(way)
        default = choice.solver(symmetric=system.symmetric) if choice else None
        if (key := (way, default)) in self._solvers and self._solvers[key].broken:
            self._solvers.pop(key).destroy()
        if key not in self._solvers:
            self._release(default)
            ways = strategies(system.space, self._options, default, has_form=self._has_form)
            self._solvers[key] = Newton(system, getattr(ways, way))
        self._last = solver = self._solvers[key]
        u = solver.solve(start, self._tol, matrix, lag=lag)
        self.findings.iterations += solver.snes.getIterationNumber()
        self._borrow &= not solver.misled
        if choice and solver.linear.unsymmetric:
            choice.symmetric = False
            return self._run(way, start, self._calibrate(start, way), lag)
        if choice and u is not None:
            choice.count(solver.linear.usage)
        return u

    def _release(self, successor: LinearSolver | None) -> None:
        """Free the memory of the default solver that another replaces."""
        for way, default in list(self._solvers):
            if successor and default and default.kind == successor.kind:
                self._solvers.pop((way, default)).destroy()
