"""The solves and assignments of one sample's stage, each with a system of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.columns import scaling
from dolfinx_tdbcur.fem.columns.assembly import VectorAssembler, extra_work
from dolfinx_tdbcur.fem.columns.findings import Findings, StageFailure
from dolfinx_tdbcur.fem.columns.linear.work import LinearWork
from dolfinx_tdbcur.fem.columns.solver import ColumnSolver
from dolfinx_tdbcur.fem.columns.system import CALL, System
from dolfinx_tdbcur.fem.equation import Equation, Solving
from dolfinx_tdbcur.fem.step.discretisation import Discretisation

Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Diagonal:
    """An action's Jacobian A by its own blocks; `Linearisation` describes the attributes."""

    multiply: Map
    solve: Map
    duals: Map
    sums: np.ndarray
    constraints: np.ndarray
    work: float
    compressed: tuple[LinearWork, float] | None = None


class Action:
    """What a solve and an assignment have in common.

    Attributes:
        space: Its blocks,
        rows: the place of their DOFs among all,
        fields: and that of their fields.
        fixed: The places of its Dirichlet DOFs among the boundary's.
        publish: Gives its unknowns the values in a vector of its blocks.
    """

    def __init__(self, equation: Equation, parts: Discretisation) -> None:
        self.equation = equation
        self.space, self.rows, self.fields = parts.space.part(equation.blocks)
        self.fixed = slice(*np.searchsorted(parts.boundary.dofs, [self.rows.start, self.rows.stop]))
        self.publish = self.space.setter({k: parts.inputs.states[k] for k in equation.blocks})


class Assignment(Action):
    """Gives a block the value of an expression."""

    def __init__(self, equation: Equation, parts: Discretisation) -> None:
        super().__init__(equation, parts)
        self._assemble, terms = VectorAssembler(equation.residual, self.space), equation.residual
        self._work = (
            CALL + extra_work(terms) + self.space.comm.allreduce(sum(t.work for t in terms))
        )

    def solve(self, linked: np.ndarray, findings: Findings) -> np.ndarray:
        """Return the value, given that of the DOFs to which the block is linked."""
        findings.work += self._work
        value = linked - self._assemble()
        if not np.isfinite(self.space.field_sums(value)).all():
            raise StageFailure("the value of an Assign is not finite")
        return value

    def imbalance(self, u: np.ndarray) -> np.ndarray:
        """Return the residual at `u`, but for its links, in the units of the fields."""
        return u + self._assemble()

    def linearise(self, weights: np.ndarray) -> Diagonal:
        """Return the identity."""
        none = np.zeros(self.space.fields, dtype=bool)
        return Diagonal(np.copy, np.copy, np.copy, 1 / weights, none, 0.0)


class Solve(Action):
    """Solves for some blocks, by a SNES of their own."""

    def __init__(self, equation: Equation, parts: Discretisation) -> None:
        super().__init__(equation, parts)
        assert isinstance(equation.action, Solving)
        self.system = System(equation, self.space, parts)
        self.solver = ColumnSolver(self.system, equation.action.options)
        self._guesses = [
            (self.space.blocks[k].rows, bool(slot), parts.space.blocks[block].rows)
            for k, (slot, block) in equation.action.guesses.items()
        ]

    def load(self, past: np.ndarray, dirichlet: np.ndarray) -> None:
        """Set the stage, given all known functions and its own Dirichlet data."""
        self.system.load(past[:, self.rows], dirichlet)

    def start(self, before: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return its unknowns as the user's loop finds them, from the last state and this one."""
        start = before[self.rows].copy() if self._guesses else before[self.rows]
        for rows, earlier, source in self._guesses:
            start[rows] = (before if earlier else u)[source]
        return start

    def imbalance(self, u: np.ndarray) -> np.ndarray:
        """Return the residual at `u` over the size of its derivative, in the fields' units."""
        blocks = np.diag(self.system.scales.blocks)
        factors = np.divide(1, blocks, out=0 * blocks, where=blocks > 0)
        return self.system.raw_residual(u) * factors[self.space.field]

    def linearise(self, state: np.ndarray, weights: np.ndarray, *, compressed: bool) -> Diagonal:
        """Assemble the loaded stage's Jacobian at a state, with a solver for it."""
        system = self.system
        sums, diagonal = np.empty((2, self.space.owned))

        def inspect() -> None:
            sums[:] = scaling.multiply(system.matrix, 1 / weights[:, None], absolute=True)[:, 0]
            diagonal[:] = system.diagonal()

        frozen = self.solver.frozen(state, inspect, compressed=compressed)
        return Diagonal(
            multiply=frozen.multiply,
            solve=frozen.solve,
            duals=frozen.duals,
            sums=sums,
            constraints=self.space.field_sums(1.0 * (diagonal == 0) * system.free) > 0,
            work=frozen.work,
            compressed=frozen.compressed,
        )
