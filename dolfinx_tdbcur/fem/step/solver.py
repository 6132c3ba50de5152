"""Takes one sample through the solves and assignments of a stage, in their order."""

from __future__ import annotations

import itertools

import numpy as np

from dolfinx_tdbcur.fem.columns.findings import Findings
from dolfinx_tdbcur.fem.columns.guesses import Misses
from dolfinx_tdbcur.fem.columns.scaling import NOISE
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.equation import Assigning, Solving
from dolfinx_tdbcur.fem.step.actions import Assignment, Diagonal, Solve
from dolfinx_tdbcur.fem.step.discretisation import Discretisation

# The relative change of what an action reads, to see how round-off there carries over. It is so
# large that a switch which it throws does not pass for much of that.
_NUDGE = 1e-3


class StepSolver:
    """The full solves of a run. All is collective over the mesh.

    Attributes:
        actions: The solves and assignments.
        solves: The solves among them.
        misses: What extrapolation missed in the window's columns.
        followers: The fields that follow from the others within a step, or repeat an earlier state.
    """

    def __init__(self, parts: Discretisation) -> None:
        self._parts, space = parts, parts.space
        self.actions = [
            (Solve if isinstance(equation.action, Solving) else Assignment)(equation, parts)
            for equation in parts.equations
        ]
        self.solves = [action for action in self.actions if isinstance(action, Solve)]
        self.misses = Misses(space)
        self._setters = [
            space.setter({block: f for (own, block), f in parts.pasts.items() if own == slot})
            for slot in parts.slots
        ]
        self._functions = {level: function for function, level in parts.inputs.levels().items()}
        self._data: Data | None = None
        self._noted: tuple[Findings, int] | None = None

        stated = [equation.action for equation in parts.equations]
        copies = {
            action.block for action in stated if isinstance(action, Assigning) and action.copy
        }
        carried = {block for _, block in parts.pasts} - copies
        every, following = range(space.fields), set(space.blocks) - carried
        self.followers = {f for k in following for f in every[space.blocks[k].fields] if stated[1:]}

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for action in self.solves:
            action.solver.destroy()
        self.misses = Misses(self._parts.space)

    def forget(self) -> None:
        """Drop the scales, Jacobians and factors of earlier solves. The choice of solver stays."""
        for action in self.solves:
            action.solver.forget()

    def load(self, data: Data, sample: int, past: np.ndarray) -> None:
        """Set the stage's data, the sample's parameters and its known functions (slots, owned)."""
        self._parts.inputs.load(data, sample)
        self._set_pasts(past)
        if data is not self._data:
            self._data = None  # Until all is set: an interrupt may come between.
            self._values = self._parts.boundary.everywhere.at(data)
            self._data = data
        self._past, self._dirichlet = past, self._values(np.array([sample]))[:, 0]

    def _set_pasts(self, past: np.ndarray) -> None:
        for put, values in zip(self._setters, past, strict=True):
            put(values)

    def _linked(self, rows: slice) -> np.ndarray:
        """Return the present values of the DOFs to which an action's rows are linked."""
        result = np.zeros(rows.stop - rows.start)
        for link in self._parts.links:
            own = slice(*np.searchsorted(link.rows, [rows.start, rows.stop]))
            result[link.rows[own] - rows.start] = self._functions[link.level].x.array[
                link.dofs[own]
            ]
        return result

    def prepare(self, action: Solve) -> None:
        """Give a solve the loaded stage. The unknowns of earlier actions must be in place."""
        dirichlet = self._dirichlet[action.fixed]
        if self._parts.boundary.links:
            dirichlet = dirichlet + self._linked(action.rows)[action.system.dofs]
        action.load(self._past, dirichlet)

    @np.errstate(all="ignore")
    def solve(
        self,
        data: Data,
        sample: int,
        past: np.ndarray,
        before: np.ndarray,
        tol: float,
        findings: Findings,
        guess: np.ndarray | None = None,
        *,
        lasting: bool = False,
    ) -> np.ndarray:
        """Solve one stage of one sample; `ColumnSolver.solve` describes the arguments."""
        self.load(data, sample, past)
        u = np.empty(len(before))
        for number, action in enumerate(self.actions):
            own = findings.parts.setdefault(number, Findings())
            if isinstance(action, Solve):
                self.prepare(action)
                start = action.start(before, u)
                better = None if guess is None else guess[action.rows]
                found = action.solver.solve(data, sample, start, tol, own, better, lasting=lasting)
            else:
                found = action.solve(self._linked(action.rows), own)
            u[action.rows] = found
            if action is not self.actions[-1]:
                action.publish(found)
        findings.stages += 1
        if len(self.actions) > 1 or not self.solves:
            self._note_noise(u, sample, findings)
        return u

    def _note_noise(self, u: np.ndarray, sample: int, findings: Findings) -> None:
        """Add to each action's round-off what it inherits, once for each sample.

        A difference of two fields, or a correction to one, may be nothing else.
        """
        if self._noted and self._noted[0] is findings and self._noted[1] == sample:
            return
        self._noted, found = (findings, sample), list[list[np.ndarray]]()
        nudges = np.random.default_rng(self._parts.space.comm.rank).uniform(-1, 1, (2, len(u)))
        for state, past in ((1 + _NUDGE * nudges) * [u, np.ones(len(u))], (u, 1.0)):
            self._set_pasts(past * self._past)
            found.append([])
            for action in self.actions:
                found[-1].append(action.imbalance(u[action.rows]).copy())
                action.publish(state[action.rows])
        for number, (action, moved, still) in enumerate(zip(self.actions, *found, strict=True)):
            sizes = action.space.field_rms(np.nan_to_num(moved - still, posinf=0, neginf=0))
            noise, own = NOISE / _NUDGE * sizes * action.space.volumes, findings.parts[number]
            own.inherited.append(noise)

    def merged(self, findings: Findings) -> Findings:
        """Return the findings of all actions as those of one, for the fields of all."""
        if not findings.stages:
            return Findings()
        parts = [findings.parts[number] for number in range(len(self.actions))]
        pairs = list(zip(self.actions, parts, strict=True))
        result = Findings.of_all(parts)
        result.stages, result.factorisation = findings.stages, sum(p.factorisation for p in parts)
        result.pins = {(a.fields.start, pin) for a, part in pairs for pin in part.pins}
        result.constraints = {a.fields.start + f for a, part in pairs for f in part.constraints}
        result.constraints |= self.followers
        for action in self.solves:
            result.complaints |= action.solver.complaints
        noises = [
            np.maximum(
                part.noise or [np.zeros(a.space.fields)],
                np.median(part.inherited or [np.zeros(1)], 0),
            )
            for a, part in pairs
        ]
        cycles = zip(*map(itertools.cycle, noises), strict=False)
        result.noise = list(map(np.concatenate, itertools.islice(cycles, max(map(len, noises)))))
        return result

    def centred(self, vectors: np.ndarray, findings: Findings) -> np.ndarray:
        """Return vectors (owned, k) without the constants that merged findings show to be free."""
        for action in self.solves:
            for level in action.system.levels:
                if (action.fields.start, level.pin) in findings.pins:
                    vectors = vectors.copy()
                    vectors[action.rows] = level.centred(action.space.comm, vectors[action.rows])
        return vectors

    def diagonals(
        self, state: np.ndarray, weights: np.ndarray, *, compressed: bool
    ) -> list[Diagonal]:
        """Linearise each action of the loaded stage by its own blocks, and leave all at `state`."""
        found = []
        for action in self.actions:
            own, norm = state[action.rows], weights[action.rows]
            if isinstance(action, Solve):
                self.prepare(action)
                found.append(action.linearise(own, norm, compressed=compressed))
            else:
                found.append(action.linearise(norm))
            action.publish(own)
        return found
