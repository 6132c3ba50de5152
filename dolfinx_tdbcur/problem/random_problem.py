"""The statement of a time-dependent PDE with random inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_tdbcur._facade import Facade
from dolfinx_tdbcur.fem import measures
from dolfinx_tdbcur.fem.boundary import ExpressionCondition, random_source
from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.inputs.samples import normalised_weights, parameter_table
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem import checks, derivative, dirichlet
from dolfinx_tdbcur.problem.derivative import markers_in, terminals_in
from dolfinx_tdbcur.problem.initial import initial_data
from dolfinx_tdbcur.problem.statement import Statement


class RandomProblem(Facade[Statement]):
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
        V, forms = u.function_space, [F] if J is None else [F, J]
        with together(V.mesh.comm):
            for arity, form in enumerate(forms, start=1):
                checks.check_form(form, u, arity)
            forms = measures.with_common_tags(forms)
            checks.check_time(t, update)
            random, table = parameter_table(samples, u, t)
            conditions = dirichlet.conditions(bcs, u)
            start = initial_data(initial, u, t, random)
            parameters = start.complete(table)
            weights = normalised_weights(weights, len(parameters))
            values = [c.value for c in conditions if isinstance(c, ExpressionCondition)]
            read = [x for part in (*forms, *values, *start.expressions) for x in terminals_in(part)]
            checks.check_no_aliases(read, [u, *random])
            plain = [bc for bc in conditions if isinstance(bc, fem.DirichletBC)]
            candidates = [*random, *([] if t is None else [t])]
            read += [x for bc in plain if (x := random_source(bc, candidates)) is not None]
            checks.check_all_used(read, random, None if update or V.mesh.comm.rank else t)
        if any(form.integrals_by_type("interior_facet") for form in forms):
            measures.require_ghost_cells(V.mesh)
        inputs = Inputs(u, [*read, *candidates], random, parameters, t, update)
        inside = [x for marker in markers_in(F) for x in terminals_in(marker.operand)]
        frozen = [item for item in inside if item not in {u, *candidates}]
        pde = derivative.semi_discrete(forms[0], None if J is None else forms[1], inputs)
        options = dict(petsc_options or {})
        self._record = Statement(
            V, forms[0], pde, inputs, conditions, start, weights, options, frozen
        )
