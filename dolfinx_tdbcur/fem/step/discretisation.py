"""The equations of a stage as one system, r(u) = 0.

A row is the sum of the terms of its block. A *direct* row, that of a Dirichlet condition or of an
assignment, also holds u itself, less the data or the linked DOF that it must equal.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from dolfinx_tdbcur.fem.boundary import Boundary, Link
from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import Assigning, Dependence, Equation, Solving
from dolfinx_tdbcur.fem.forms.terms import CellSum, Term
from dolfinx_tdbcur.fem.space import Space


class Discretisation:
    """The parts that assembly needs. Making it compiles them, and is collective.

    Args:
        actions: The solves and assignments, in the private copies of the inputs.
        space: Their DOFs.
        inputs: What they read.
        boundary: Their Dirichlet conditions.

    Attributes:
        equations: That of each action.
        residual: The terms of all,
        jacobian: and those of their derivative.
        dependence: That of the Jacobian. It counts as linear only if it is exact.
        direct: The owned DOFs whose rows are direct, ascending.
        links: The DOFs that direct rows must equal.
        pasts: The known functions that are read, by their level,
        slots: and the slots of those, in the order in which a stage gives them.
        sums: Those in the equations of real unknowns.
    """

    def __init__(
        self,
        actions: Sequence[Solving | Assigning],
        space: Space,
        inputs: Inputs,
        boundary: Boundary,
    ) -> None:
        self.space, self.inputs, self.boundary = space, inputs, boundary
        self.equations = [Equation(action, space, inputs) for action in actions]
        self.residual = [term for equation in self.equations for term in equation.residual]
        self.jacobian = [term for e in self.equations for term in (*e.jacobian, *e.coupling)]
        linear = all(equation.affine and equation.exact for equation in self.equations)
        self.dependence = Dependence.of(self.jacobian, inputs, linear=linear)

        self.links, direct = list(boundary.links), list[np.ndarray]([boundary.dofs])
        for action in (action for action in actions if isinstance(action, Assigning)):
            direct.append(np.arange(space.owned)[space.blocks[action.block].rows])
            if action.copy:
                level = inputs.levels()[action.value]
                self.links.append(Link(action.block, direct[-1], level, np.arange(len(direct[-1]))))
        self.direct = np.sort(np.concatenate(direct))

        read = set().union(*(equation.reads for equation in self.equations))
        linked = {link.level for link in self.links}
        self.pasts = {k: f for k, f in inputs.pasts.items() if f in read or k in linked}
        self.slots = sorted({slot for slot, _ in self.pasts})
        summed = (term.target.sums for term in self.residual)
        self.sums: list[CellSum] = list(dict.fromkeys(filter(None, summed)))

    @functools.cached_property
    def load(self) -> list[Term]:
        """The terms of a linear system's residual at zero."""
        return [term for equation in self.equations for term in equation.load]

    def linked(self, vectors: np.ndarray, rows: np.ndarray, slot: str) -> np.ndarray | None:
        """Return the DOFs of a slot that some direct rows must equal, or None if none does.

        Args:
            vectors: (owned, k), the values of that slot.
            rows: Owned DOFs, ascending.
            slot: The slot, or "" for the state.
        """
        links = [link for link in self.links if link.level[0] == slot]
        if not links:
            return None
        result = np.zeros((len(rows), vectors.shape[1]))
        for link in links:
            _, places, own = np.intersect1d(
                rows, link.rows, assume_unique=True, return_indices=True
            )
            result[places] = self.space.blocks[link.level[1]].with_ghosts(vectors)[link.dofs[own]]
        return result
