"""The compiled equation of a stage: find u with F(t, u, sigma (u - z)) = 0."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl

from dolfinx_tdbcur.fem.data import Data, Inputs
from dolfinx_tdbcur.fem.kernels.integrands import quadrature_rules, rules_interfere, with_rules
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.fem.kernels.programs import Entities, Program, form_program
from dolfinx_tdbcur.fem.rows.patch import Outputs, Patch, Slots
from dolfinx_tdbcur.fem.space import Space, cell_dofs
from dolfinx_tdbcur.lowrank.selection import locate


@dataclass(frozen=True)
class SemiDiscrete:
    """A PDE that is continuous in time, in the private copies of its inputs.

    Attributes:
        residual: The form F.
        rate: The coefficient in the forms that stands for the time derivative of the unknown.
        jacobian: The user's dF/du + sigma dF/d(rate), or None to derive it.
    """

    residual: ufl.Form
    rate: ufl.Coefficient
    jacobian: ufl.Form | None


def _entries(table: scipy.sparse.csr_matrix, rows: np.ndarray) -> np.ndarray:
    """Return `table[rows].indices`, without the cost of making a matrix."""
    starts, counts = table.indptr[rows], table.indptr[rows + 1] - table.indptr[rows]
    return table.indices[
        np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
    ]


class PatchForm:
    """A form that can be assembled in full by DOLFINx, or on the patch of a few rows."""

    def __init__(self, form: ufl.Form, space: Space) -> None:
        self._ufl, self._space = form, space
        self.compiled = compile_form(form)

    @functools.cached_property
    def _kernels(self) -> tuple[Program, list[Entities]]:
        return form_program(self._ufl, self.compiled)

    @property
    def tensor_entries(self) -> int:
        """The number of entries in all of this rank's element tensors."""
        size = self._space.V.element.space_dimension
        shapes = [domain.cells.shape for domain in self._kernels[1]]
        return sum(count * (sides * size) ** self.compiled.rank for count, sides in shapes)

    @property
    def work(self) -> float:
        """As `Patch.work`, for all of this rank's entities."""
        return self._work_on(self._kernels[1])

    def work_around(self, dofs: np.ndarray) -> float:
        """Return this rank's share of the `work` of the patch of some local DOFs."""
        return self._work_on(self._around(dofs))

    def _work_on(self, domains: list[Entities]) -> float:
        program, size, work = self._kernels[0], self._space.V.element.space_dimension, 0.0
        for kernel, domain in zip(program.kernels, domains, strict=True):
            count, sides = domain.cells.shape
            moves = sides * program.inputs + (sides * size) ** self.compiled.rank
            work += count * kernel.work_with(moves)
        return work

    def _around(self, dofs: np.ndarray) -> list[Entities]:
        return [
            domain[np.unique(_entries(touching, dofs))]
            for domain, touching in zip(self._kernels[1], self._touching, strict=True)
        ]

    @functools.cached_property
    def _touching(self) -> list[scipy.sparse.csr_matrix]:
        """For each integral, the entities that touch each local DOF."""
        tables = []
        for domain in self._kernels[1]:
            dofs = cell_dofs(self._space.V, domain.cells.ravel())
            width = domain.cells.shape[1] * dofs.shape[1]
            starts = width * np.arange(len(domain.cells) + 1)
            shape = (len(self._space.labels), len(domain.cells))
            entries = (np.ones(dofs.size, dtype=bool), dofs.ravel(), starts)
            tables.append(scipy.sparse.csc_matrix(entries, shape=shape).tocsr())
        return tables

    def patch(self, dofs: np.ndarray, rows: np.ndarray, count: int) -> Patch:
        """Return the shared patch of `count` rows, of which `rows` are this rank's local `dofs`.

        The entities are those of the whole form, so the patch's edge is never a boundary.
        """
        return self._build(self._space.comm, self._around(dofs), dofs, rows, count)

    @functools.cached_property
    def whole(self) -> Patch:
        """All of this rank's entities, with a row for every local DOF."""
        every = np.arange(len(self._space.labels))
        return self._build(MPI.COMM_SELF, self._kernels[1], every, every, len(every))

    def _build(
        self,
        comm: MPI.Comm,
        domains: list[Entities],
        dofs: np.ndarray,
        rows: np.ndarray,
        count: int,
    ) -> Patch:
        V = self._space.V
        cells = np.unique(np.concatenate([domain.cells.ravel() for domain in domains]))
        slots = Slots(V, cells)
        row_of_dof = np.full(len(slots.dofs), -1)
        found, where = locate(slots.dofs, dofs)
        row_of_dof[where] = rows[found]
        outputs = Outputs(slots.of_cell, slots.rows(row_of_dof, count))
        trial = V if self.compiled.rank == 2 else None
        return Patch(comm, self._kernels[0], domains, cells, outputs, {id(V): slots}, trial)


class Equation:
    """One residual and one Jacobian, for every stage, step size and sample.

    Args:
        pde: The PDE.
        space: The unknown's space.
        inputs: What the forms read.
        trapezoidal: Add the residual at the step's start, where the state is z, with the same
            rate. That keeps the second order even if the mass depends on the state.

    Attributes:
        exact: The Jacobian is the derivative of the residual.
        linear: The residual is affine in the unknown.
        uniform: Also, the Jacobian reads no random input.
    """

    def __init__(self, pde: SemiDiscrete, space: Space, inputs: Inputs, trapezoidal: bool) -> None:
        u, z = inputs.state, inputs.past
        trial = ufl.TrialFunction(space.V)
        stage = {pde.rate: inputs.sigma * (u - z)}
        residual = ufl.replace(pde.residual, stage)
        if pde.jacobian is None:
            jacobian = ufl.derivative(residual, u, trial)
        else:
            jacobian = ufl.replace(pde.jacobian, stage)
        if trapezoidal:
            earlier = ufl.replace(pde.residual, {**stage, u: z, **inputs.earlier_copies()})
            residual += earlier
            jacobian += ufl.derivative(earlier, u, trial)
        # By rules of its own, it would not be the derivative of the assembled residual.
        rules = quadrature_rules(residual)
        jacobian = with_rules(ufl.algorithms.expand_derivatives(jacobian), rules)
        self.residual, self.jacobian = PatchForm(residual, space), PatchForm(jacobian, space)
        self.exact = pde.jacobian is None and not rules_interfere(residual)

        # A switch such as sign(u) has no derivative, yet is not linear.
        switches = ufl.algorithms.extract_type(residual, ufl.classes.Condition)
        tested = {f for switch in switches for f in ufl.algorithms.extract_coefficients(switch)}
        self.jacobian_inputs = {*jacobian.coefficients(), *jacobian.constants()}
        derived = jacobian
        if pde.jacobian is not None:
            derived = ufl.algorithms.expand_derivatives(ufl.derivative(residual, u, trial))
        self.linear = u not in {*derived.coefficients(), *tested}
        self.uniform = self.linear and self.jacobian_inputs.isdisjoint({u, z, *inputs.random})

    def same_jacobian(self, data: Data, other: Data) -> bool:
        """Tell whether two stages have one Jacobian for all samples and states, on this rank."""
        return self.uniform and all(np.array_equal(data[k], other[k]) for k in self.jacobian_inputs)
