"""The statement of a time-dependent PDE with random inputs."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem import measures
from dolfinx_tdbcur.fem.boundary import Boundary, ExpressionCondition, random_source, same_values
from dolfinx_tdbcur.fem.equation import Equation, SemiDiscrete
from dolfinx_tdbcur.fem.inputs import Inputs
from dolfinx_tdbcur.fem.rows import Discretisation
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem import checks, derivative, dirichlet
from dolfinx_tdbcur.problem.initial import initial_data
from dolfinx_tdbcur.problem.samples import normalised_weights, parameter_table


class RandomProblem:
    """A PDE `F = 0`, continuous in time, for many samples of its random inputs.

    A solve works on copies, and leaves `u`, `t` and the random inputs as they were. All other
    functions and constants are read anew at every step.

    Args:
        F: The residual, a UFL form with a test function and `Dt`.
        u: The unknown.
        samples: For each random `fem.Constant` an array (s, *shape), one sample a row, and for
            each random `fem.Function` a `RandomField`.
        initial: A UFL expression, which may hold the random inputs; a `fem.Function`; a callable
            as for `interpolate`; a `RandomField`; an earlier state; or an array (n, s) over the
            DOFs that this rank owns. It is used as given, even where the Dirichlet data differ.
        bcs: `fem.dirichletbc` and `DirichletBC` objects. Where several meet, the last holds.
        t: The constant that stands for time in `F`, `bcs` and `initial`.
        weights: The samples' weights in statistics, such as a quadrature rule's. They may be
            negative, and are scaled to sum to one. By default all are equal.
        update: `update(t)` is called before each stage to set deterministic data.
        petsc_options: Options for the SNES that solves samples in full, without a prefix.
        J: A Jacobian to use in place of the derived one. Write its mass term with `Dt(du)`, or
            leave that term out to have it derived.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        samples: Mapping[Any, Any],
        initial: Any,
        bcs: Sequence[Any] = (),
        t: fem.Constant | None = None,
        weights: Any = None,
        update: Callable[[float], object] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        J: ufl.Form | None = None,
    ) -> None:
        checks.check_unknown(u)
        self._V = V = u.function_space
        self._u, self._t, self._update = u, t, update
        self._petsc_options = dict(petsc_options or {})
        forms = [F] if J is None else [F, J]
        with together(V.mesh.comm):
            for arity, form in enumerate(forms, start=1):
                checks.check_form(form, u, arity)
            forms = measures.with_common_tags(forms)
        if any(form.integrals_by_type("interior_facet") for form in forms):
            measures.require_ghost_cells(V.mesh)
        self._forms = (forms[0], None if J is None else forms[1])
        with together(V.mesh.comm):
            self._check_time()
            self._random, table = parameter_table(samples, u, t)
            self._conditions = [self._condition(bc) for bc in _as_list(bcs)]
            self._initial = initial_data(initial, u, t, self._random)
            self._parameters = self._initial.complete(table)
            self._weights = normalised_weights(weights, len(self._parameters))
            values = [c.value for c in self._conditions if isinstance(c, ExpressionCondition)]
            read = [*forms, *values, *self._initial.expressions]
            self._terminals = [item for part in read for item in derivative.terminals_in(part)]
            self._check_time_is_read()
            self._terminals += [] if t is None else [t]
            checks.check_no_aliases(self._terminals, [u, *self._random])
            self._check_used()
        inside = [derivative.terminals_in(marker.operand) for marker in derivative.markers_in(F)]
        moving = {u, t, *self._random}
        self._frozen = [item for part in inside for item in part if item not in moving]
        self._equations: dict[bool, Equation] = {}
        self._pde = self._expand()

    def _check_time(self) -> None:
        if self._t is not None and not (
            isinstance(self._t, fem.Constant) and not self._t.ufl_shape
        ):
            raise TypeError("t must be a scalar fem.Constant, such as fem.Constant(msh, 0.0).")
        if self._update is not None and not callable(self._update):
            raise TypeError("update must be a function of the time, update(t).")

    def _check_time_is_read(self) -> None:
        if self._t is None or self._update is not None or self._t in set(self._terminals):
            return
        plain = [bc for bc in self._conditions if isinstance(bc, fem.DirichletBC)]
        if self._V.mesh.comm.rank == 0 and not any(
            random_source(bc, {self._t: 0}) is not None for bc in plain
        ):
            warnings.warn(
                "Nothing reads the constant passed as t: it is not in F, bcs or initial, so no "
                "data change in time. If some should, use this very object there, not its value "
                "or an earlier one of that name. If not, leave t= out.",
                stacklevel=caller_level(),
            )

    def _condition(self, bc: Any) -> Any:
        if isinstance(bc, fem.DirichletBC):
            dirichlet.require_subspace(bc._cpp_object.function_space, self._V)
            if same_values(bc._cpp_object.value, self._u):
                raise ValueError(
                    "The value of a Dirichlet condition is the unknown itself. Give it a function "
                    "of its own, such as u.copy()."
                )
            return bc
        if not isinstance(bc, dirichlet.DirichletBC):
            raise TypeError(f"bcs holds a {type(bc).__name__}; use fem.dirichletbc or DirichletBC.")
        condition = dirichlet.resolve(bc, self._V)
        checks.check_pointwise(condition.value, self._V.mesh, "A DirichletBC")
        if self._u in set(derivative.terminals_in(condition.value)) or derivative.markers_in(
            condition.value
        ):
            raise ValueError(
                "A DirichletBC cannot hold the unknown or Dt. Impose it weakly, by ds."
            )
        return condition

    def _check_used(self) -> None:
        plain = [bc for bc in self._conditions if isinstance(bc, fem.DirichletBC)]
        sources = [random_source(bc, self._random) for bc in plain]
        used = {*self._terminals, *sources}
        for position, item in enumerate(self._random):
            if item not in used:
                raise ValueError(
                    f"Nothing uses the random input number {position} of samples ({item}): it is "
                    "not in F, bcs or initial. Use the very same object there, not its value, or "
                    "remove it from samples."
                )
        self._terminals += [item for item in sources if item is not None]

    def _expand(self) -> SemiDiscrete:
        (F, J), u = self._forms, self._u
        self._inputs = inputs = Inputs(
            u, self._terminals, self._random, self._parameters, self._t, self._update
        )
        rate = ufl.Coefficient(self._V)
        residual = derivative.expand(F, u, self._t, rate, inputs.sigma)
        if rate not in set(residual.coefficients()):
            raise ValueError(
                "F has no time derivative of the unknown. Write it as Dt(u) * v * dx, in place of "
                "a difference such as (u - u_old) / dt: the scheme is chosen in solve."
            )
        if J is not None and derivative.is_derivative(J, F, u):
            J = None  # Known to be exact, it needs no iteration to confirm a solution.
        if J is not None:
            markers = derivative.markers_in(J)
            has_mass = any(ufl.algorithms.extract_arguments(marker.operand) for marker in markers)
            J = derivative.expand(J, u, self._t, rate, inputs.sigma)
            if not has_mass:
                J += derivative.mass_jacobian(F, u, self._t, rate, inputs.sigma)
            J = ufl.replace(J, inputs.copies)
        return SemiDiscrete(ufl.replace(residual, inputs.copies), rate, J)

    @functools.cached_property
    def _space(self) -> Space:
        return Space(self._V)

    @functools.cached_property
    def _boundary(self) -> Boundary:
        return Boundary(self._conditions, self._space, self._inputs)

    def _discretise(self, trapezoidal: bool) -> Discretisation:
        """Compile what a scheme needs: once, unless the mesh has moved since."""
        if self._V.mesh.comm.allreduce(self._boundary.mesh_moved(), MPI.LOR):
            del self._space, self._boundary
            self._equations = {}
        if trapezoidal not in self._equations:
            self._equations[trapezoidal] = Equation(
                self._pde, self._space, self._inputs, trapezoidal
            )
        return Discretisation(
            self._space, self._inputs, self._boundary, self._equations[trapezoidal]
        )


def _as_list(bcs: Any) -> list[Any]:
    return [bcs] if isinstance(bcs, (fem.DirichletBC, dirichlet.DirichletBC)) else list(bcs or ())
