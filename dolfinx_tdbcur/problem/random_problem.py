"""The statement of a time-dependent PDE with random inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_tdbcur._facade import Facade, record_of
from dolfinx_tdbcur.fem import measures
from dolfinx_tdbcur.fem.boundary import ExpressionCondition, random_source
from dolfinx_tdbcur.fem.data import Inputs, RandomInput
from dolfinx_tdbcur.inputs.samples import normalised_weights, parameter_table
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem import checks, dirichlet, time_terms
from dolfinx_tdbcur.problem.derivative import markers_in, terminals_in
from dolfinx_tdbcur.problem.initial import InitialData, initial_data
from dolfinx_tdbcur.problem.statement import Statement


class RandomProblem(Facade[Statement]):
    """A PDE `F = 0`, for many samples of its random inputs.

    A solve works on copies, and leaves `u`, `t` and the random inputs as they were. All other
    functions and constants are read anew at every step.

    Args:
        F: The residual, a UFL form with a test function. It has `Dt`, unless `previous` or `steady`
            is given.
        u: The unknown.
        samples: For each random `fem.Constant` an array (s, *shape), one sample a row, and for
            each random `fem.Function` a `RandomField`.
        initial: A UFL expression, which may hold the random inputs; a `fem.Function`; a callable
            as for `interpolate`; a `RandomField`; an earlier state; or an array (n, s) over the
            DOFs that this rank owns. It is used as given, even where the Dirichlet data differ.
            For a steady problem it is the first guess, by default the present values of `u`.
        initial_rate: The time derivative at the start, given likewise, if F has `Dt(u, 2)`.
        previous: The function from which F reads each sample's state at the start of the step.
            With no `Dt`, F is the step as it is written, and `t` is the time at its end.
        dt: The constant from which F reads the length of the step.
        steady: F has no time derivative.
        bcs: `fem.dirichletbc` and `DirichletBC` objects. Where several meet, the last holds.
        t: The constant that stands for time in `F`, `bcs` and `initial`.
        weights: The samples' weights in statistics, such as a quadrature rule's. They may be
            negative, and are scaled to sum to one. By default all are equal.
        update: `update(t)` is called before each stage to set deterministic data.
        petsc_options: Options for the SNES that solves samples in full, without a prefix.
        J: A Jacobian to use in place of the derived one. Write its mass term with `Dt(du)`, or
            leave that term out to have it derived.
        P: A bilinear form from which the preconditioner is built, in place of the Jacobian. Its
            mass term is given as that of `J`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        samples: Mapping[Any, Any],
        initial: Any = None,
        initial_rate: Any = None,
        previous: fem.Function | None = None,
        dt: fem.Constant | None = None,
        steady: bool = False,
        bcs: Sequence[Any] = (),
        t: fem.Constant | None = None,
        weights: Any = None,
        update: Callable[[float], object] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        J: ufl.Form | None = None,
        P: ufl.Form | None = None,
    ) -> None:
        checks.check_unknown(u)
        V = u.function_space
        named = {"F": F} | {name: form for name, form in (("J", J), ("P", P)) if form is not None}
        with together(V.mesh.comm):
            for name, form in named.items():
                checks.check_form(form, u, name)
            forms = measures.with_common_tags(list(named.values()))
            named = dict(zip(named, forms, strict=True))
            checks.check_time(t, update)
            random, table = parameter_table(samples, u, t)
            conditions = dirichlet.conditions(bcs, u)
            order = time_terms.checked_order(forms, u, previous, steady, initial_rate)
            starts = _starts(
                u.copy() if steady and initial is None else initial, initial_rate, u, t, random
            )
            parameters = table
            for start in sorted(starts, key=lambda start: start.count is None):
                parameters = start.complete(parameters)
            assert parameters is not None
            weights = normalised_weights(weights, len(parameters))
            values = [c.value for c in conditions if isinstance(c, ExpressionCondition)]
            values += [expression for start in starts for expression in start.expressions]
            read = [x for part in (*forms, *values) for x in terminals_in(part)]
            plain = [bc for bc in conditions if isinstance(bc, fem.DirichletBC)]
            candidates, per_sample = [*random, *([] if t is None else [t])], [u, *random]
            if previous is not None:
                in_data = [x for part in values for x in terminals_in(part)]
                if isinstance(previous, fem.Function):
                    in_data += [random_source(bc, [previous]) for bc in plain]
                time_terms.check_previous(previous, forms[0], u, list(random), in_data)
                per_sample.append(previous)
            checks.check_no_aliases(read, per_sample)
            silent = update or V.mesh.comm.rank
            if dt is not None:
                time_terms.check_step(dt, candidates, None if silent else read)
                candidates.append(dt)
            read += [x for bc in plain if (x := random_source(bc, candidates)) is not None]
            checks.check_all_used(read, random, None if silent else t)
        if any(form.integrals_by_type("interior_facet") for form in forms):
            measures.require_ghost_cells(V.mesh)
        measures.warn_of_empty_tags(forms[0], V.mesh, "F")
        dirichlet.warn_of_empty(conditions, V.mesh.comm)
        inputs = Inputs(u, [*read, *candidates], random, parameters, t, update, previous, dt)
        inside = [x for marker in markers_in(F) for x in terminals_in(marker.operand)]
        frozen = [item for item in inside if item not in {u, t, *random}]
        self._record = Statement(
            V, forms[0], named.get("J"), named.get("P"), order, bool(steady), inputs,
            conditions, starts, weights, dict(petsc_options or {}), frozen,
        )  # fmt: skip


def statement_of(problem: object) -> Statement:
    """Return the record of the user's problem."""
    if not isinstance(problem, RandomProblem):
        raise TypeError(f"The problem must be a RandomProblem, not {type(problem).__name__}.")
    return record_of(problem)


def _starts(
    initial: object,
    rate: object,
    u: fem.Function,
    t: fem.Constant | None,
    random: dict[fem.Function | fem.Constant, RandomInput],
) -> list[InitialData]:
    if initial is None:
        raise TypeError("The problem needs initial=, the state at the first time, such as 0.0.")
    starts = [initial_data(initial, u, t, random)]
    try:
        return starts if rate is None else [*starts, initial_data(rate, u, t, random)]
    except (TypeError, ValueError) as error:
        raise type(error)(f"initial_rate is given as initial is, and is unsound: {error}") from None
