"""A checked problem, as the other layers see it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from dolfinx_tdbcur.fem.boundary import Boundary, ExpressionCondition
from dolfinx_tdbcur.fem.columns.linear_solvers import Options
from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import Equation
from dolfinx_tdbcur.fem.rows.equations import Discretisation
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.problem.derivative import markers_in, order_in, terminals_in
from dolfinx_tdbcur.problem.differences import Differencing, is_whole, stage_forms, stage_functional
from dolfinx_tdbcur.problem.initial import InitialData
from dolfinx_tdbcur.results.functional import views
from dolfinx_tdbcur.results.outputs import Staged


@dataclass(frozen=True, eq=False)
class Statement:
    """What a `RandomProblem` holds.

    Attributes:
        V: The unknown's space.
        form: The user's residual.
        jacobian: The user's Jacobian, if any.
        preconditioner: The user's form for the preconditioner, if any.
        order: The order of the form in time, or 0 if it has no `Dt`.
        steady: It may be solved with no span of time.
        inputs: All that the problem reads, and the samples.
        conditions: The Dirichlet conditions.
        initial: The initial data: of the state, and of its rate if the order is 2.
        weights: The samples' weights, which sum to one.
        petsc_options: The user's options.
        frozen: The user's objects that stand inside a `Dt`, and must not change in time.
        moved: The random inputs that have another place in the table than the user gave them.
    """

    V: fem.FunctionSpace
    form: ufl.Form
    jacobian: ufl.Form | None
    preconditioner: ufl.Form | None
    order: int
    steady: bool
    inputs: Inputs
    conditions: list[fem.DirichletBC | ExpressionCondition]
    initial: list[InitialData]
    weights: np.ndarray
    petsc_options: Options
    frozen: list[fem.Function | fem.Constant]
    moved: tuple[fem.Function | fem.Constant, ...] = ()
    _compiled: dict[Differencing, Discretisation] = field(default_factory=dict)

    @property
    def has_wholes(self) -> bool:
        """Whether some Dt is other than the chain rule gives it."""
        return any(is_whole(marker, self.inputs) for marker in markers_in(self.form))

    @property
    def switches_at_random(self) -> bool:
        """Whether a condition holds both the time and a random input, as `t > start` may."""
        inputs = self.inputs
        clocks = set(inputs.deterministic if inputs.update else [inputs.time])
        values = [c.value for c in self.conditions if isinstance(c, ExpressionCondition)]
        parts = [self.form, *values, *(marker.operand for marker in markers_in(self.form))]
        switches = [x for part in parts for x in extract_type(part, ufl.classes.Condition)]
        return any(
            not (read.isdisjoint(clocks) or read.isdisjoint(inputs.users_random))
            for read in (set(terminals_in(switch)) for switch in switches)
        )

    def reordered(self, order: list[fem.Function | fem.Constant]) -> Statement:
        """Return the same problem, as if the keys of `samples` had come in an order."""
        pairs = zip(order, self.inputs.users_random, strict=True)
        if not (moved := tuple(new for new, old in pairs if new is not old)):
            return self
        return replace(self, inputs=self.inputs.reordered(order), moved=moved, _compiled={})

    def functional(self, form: ufl.Form, how: Differencing, *, on_stage: bool) -> Staged:
        """Check the `Dt` in an output; see `stage_functional`. A step may end `on_stage`."""
        inputs, order = self.inputs, order_in(form, self.inputs.unknown)
        if order > (self.order or inputs.previous is not None):
            raise ValueError("It holds a higher time derivative, Dt, than the problem has.")
        if order and not on_stage:
            raise ValueError(
                "It holds Dt, which is that of a step's last stage, but the tableau's steps do not "
                "end on one. Use a stiffly accurate scheme, such as 'dirk2'."
            )
        comm, own = self.V.mesh.comm, {inputs.unknown, inputs.time}
        inside = [x for dt in markers_in(form) for x in terminals_in(dt.operand) if x not in own]
        states = [inputs.unknown] if inputs.previous is None else [inputs.unknown, inputs.previous]
        if any(views(comm, inside, state) for state in states):
            raise ValueError(
                "Its Dt holds previous, or a part that u.sub(i) made, and their rate is unknown. "
                "Write it in the unknown, with ufl.split(u) or u[i] for a part."
            )
        random = {x for item in inputs.users_random for x in views(comm, inside, item)}
        staged, at_start = stage_functional(form, inputs, how, self.order)
        return Staged(staged, at_start, [item for item in inside if item not in random])

    def discretise(self, how: Differencing) -> Discretisation:
        """Compile what a scheme needs: once, unless the mesh has moved since."""
        known = next(iter(self._compiled.values()), None)
        if known and not self.V.mesh.comm.allreduce(known.boundary.mesh_moved(), MPI.LOR):
            space, boundary = known.space, known.boundary
        else:
            self._compiled.clear()
            space = Space(self.V)
            boundary = Boundary(self.conditions, space, self.inputs)
        if how not in self._compiled:
            forms = stage_forms(self.form, self.jacobian, self.inputs, how)
            preconditioner = self.preconditioner
            if preconditioner is not None:
                preconditioner = stage_forms(self.form, preconditioner, self.inputs, how)[1]
            equation = Equation(*forms, space, self.inputs, preconditioner)
            self._compiled[how] = Discretisation(space, self.inputs, boundary, equation)
        return self._compiled[how]
