"""The compiled equation of a stage: find u with F(t, u, sigma (u - z)) = 0, or the like."""

from __future__ import annotations

import functools

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.kernels.integrands import quadrature_rules, rules_interfere, with_rules
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.fem.kernels.programs import Entities, Program, form_program
from dolfinx_tdbcur.fem.rows.patch import Outputs, Patch, Slots
from dolfinx_tdbcur.fem.space import Space, cell_dofs
from dolfinx_tdbcur.lowrank.selection import locate


def _entries(table: scipy.sparse.csr_matrix, rows: np.ndarray) -> np.ndarray:
    """Return `table[rows].indices`, without the cost of making a matrix."""
    starts, counts = table.indptr[rows], table.indptr[rows + 1] - table.indptr[rows]
    return table.indices[
        np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
    ]


class PatchForm:
    """A form that can be assembled in full by DOLFINx, or on the patch of a few rows."""

    def __init__(self, form: ufl.Form, space: Space, unknown: ufl.Coefficient) -> None:
        self.form, self._space, self._unknown = form, space, unknown
        self.compiled = compile_form(form)

    @functools.cached_property
    def _kernels(self) -> tuple[Program, list[Entities]]:
        return form_program(self.form, self.compiled, unknown=self._unknown)

    @property
    def tensor_entries(self) -> int:
        """The number of entries in all of this rank's element tensors."""
        size = self._space.V.element.space_dimension
        shapes = [domain.cells.shape for domain in self._kernels[1]]
        return sum(count * (sides * size) ** self.compiled.rank for count, sides in shapes)

    @property
    def work(self) -> float:
        """The nanoseconds that one sample among many takes on this rank; see kernels/work.py."""
        (program, domains), size, work = self._kernels, self._space.V.element.space_dimension, 0.0
        for kernel, domain in zip(program.kernels, domains, strict=True):
            count, sides = domain.cells.shape
            moves = sides * program.inputs + (sides * size) ** self.compiled.rank
            work += count * kernel.work_with(moves)
        return work

    def reaches_all_dofs(self) -> bool:
        """Tell whether every DOF lies on an entity of some integral. Collective."""
        counts = sum(np.diff(table.indptr) for table in self._touching)
        reached = self._space.accumulate(np.asarray(counts, dtype=float)[:, None]).all()
        return bool(self._space.comm.allreduce(bool(reached), MPI.LAND))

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
        residual: That of a stage, in the private copies of the inputs.
        given: The user's Jacobian of it, if any.
        space: The unknown's space.
        inputs: What the forms read.
        preconditioner: The user's form for the preconditioner, if any.

    Attributes:
        pasts: The known functions that it reads, by their slot.
        exact: The Jacobian is the derivative of the residual.
        linear: The residual is affine in the unknown.
        lagged: The Jacobian reads one of `pasts`.
        uniform: It is linear, and the Jacobian is the same for all samples.
    """

    def __init__(
        self,
        residual: ufl.Form,
        given: ufl.Form | None,
        space: Space,
        inputs: Inputs,
        preconditioner: ufl.Form | None = None,
    ) -> None:
        self._unknown = u = inputs.state
        self._space = space
        derived = expand_derivatives(ufl.derivative(residual, u, ufl.TrialFunction(space.V)))
        # By rules of its own, it would not be the derivative of the assembled residual.
        rules = quadrature_rules(residual)
        jacobian = with_rules(derived if given is None else expand_derivatives(given), rules)
        self.residual, self.jacobian = PatchForm(residual, space, u), PatchForm(jacobian, space, u)
        self.preconditioner = None
        if preconditioner is not None:
            form = with_rules(expand_derivatives(preconditioner), rules)
            self.preconditioner = PatchForm(form, space, u)
            if not self.preconditioner.reaches_all_dofs():
                raise ValueError(
                    "P has no integral on some cells, so its matrix lacks their rows. Give it a "
                    "term on all of dx: it stands for the whole Jacobian, and is not added to it."
                )
        self.exact = given is None and not rules_interfere(residual)
        self._at_zero = lambda: with_rules(_without(residual, u), rules)
        self._underived = lambda: with_rules(_without_gradients(derived), rules)

        self.jacobian_inputs = {*jacobian.coefficients(), *jacobian.constants()}
        read = self.jacobian_inputs.union(residual.coefficients())
        self.pasts = {slot: past for slot, past in sorted(inputs.pasts.items()) if past in read}
        self.linear = u not in {*derived.coefficients(), *switched_by(residual)}
        self.lagged = not self.jacobian_inputs.isdisjoint([u, *self.pasts.values()])
        shared = self.jacobian_inputs.isdisjoint(inputs.random)
        self.uniform = self.linear and shared and not self.lagged

    @functools.cached_property
    def load(self) -> PatchForm | None:
        """A linear problem's residual at zero, which lacks the costly terms; None if it is zero."""
        form = self._at_zero()
        return None if form.empty() else PatchForm(form, self._space, self._unknown)

    @functools.cached_property
    def reaction(self) -> tuple[fem.Form, fem.Function] | None:
        """The Jacobian's terms without derivatives, acting on a function; None if there are none.

        They are its mass, reaction and Robin terms: all that is left between two constants.
        """
        form = self._underived()
        if form.empty():
            return None
        function = fem.Function(self._space.V)
        return compile_form(ufl.replace(form, {form.arguments()[1]: function})), function


def switched_by(item: ufl.Form | ufl.core.expr.Expr) -> set[ufl.Coefficient]:
    """Return the functions that conditions test. A switch has no derivative, yet is not linear."""
    switches = ufl.algorithms.extract_type(item, ufl.classes.Condition)
    return {f for switch in switches for f in ufl.algorithms.extract_coefficients(switch)}


def _without_gradients(form: ufl.Form) -> ufl.Form:
    """Return an expanded form with the gradients of its test and trial functions at zero."""
    gradients = ufl.algorithms.extract_type(form, ufl.classes.Grad)
    parts = [g for g in gradients if ufl.algorithms.extract_arguments(g)]
    return ufl.replace(form, {part: ufl.zero(*part.ufl_shape) for part in parts})


def _without(form: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """Return a form at u = 0. UFL cannot differentiate a zero, so the gradients go as wholes."""
    form = expand_derivatives(form)
    gradients = ufl.algorithms.extract_type(form, ufl.classes.Grad)
    parts = [u, *(g for g in gradients if u in set(ufl.algorithms.extract_coefficients(g)))]
    return ufl.replace(form, {part: ufl.zero(*part.ufl_shape) for part in parts})
