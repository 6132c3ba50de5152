"""The statement of a time-dependent PDE with random inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dolfinx import fem

from dolfinx_tdbcur._facade import Facade, record_of
from dolfinx_tdbcur.fem.boundary import random_source
from dolfinx_tdbcur.fem.data import Inputs
from dolfinx_tdbcur.fem.equation import Solving
from dolfinx_tdbcur.inputs.samples import normalised_weights, parameter_table
from dolfinx_tdbcur.inputs.time_series import TimeSeries
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem import checks, time_terms
from dolfinx_tdbcur.problem import displacement as shape
from dolfinx_tdbcur.problem import starts as initial_data
from dolfinx_tdbcur.problem.actions import Assign, Solve, stated_solve
from dolfinx_tdbcur.problem.body import Step, of_body, of_one_solve
from dolfinx_tdbcur.problem.derivative import markers_in, terminals_in
from dolfinx_tdbcur.problem.statement import Statement


class RandomProblem(Facade[Statement]):
    """A PDE `F = 0`, for many samples of its random inputs.

    A solve works on copies, and leaves `u`, `t` and the random inputs as they were. All other
    functions and constants are read anew at every step.

    Args:
        F: The residual, a UFL form with a test function; or `F == 0`; or `a == L`, or a form with a
            trial function, whose solution `u` takes. For several unknowns, it is a form on a
            `ufl.MixedFunctionSpace`, a list of forms, or a table `a`. It has `Dt`, unless
            `previous` or `steady` is given.
        u: The unknown, or a list of them. Then `initial`, `initial_rate` and `previous` are lists.
        samples: For each random `fem.Constant` an array (s, *shape), one sample a row, or a
            `TimeSeries`; and for each random `fem.Function` a `RandomField`.
        L: The right side, if `F` is the left one.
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
        entity_maps: As for `fem.form`, if the forms hold functions on submeshes.
        displacement: Each sample's mesh is `x + displacement`, at its nodes. It is a random vector
            function, or a UFL expression of `x` and the random inputs. Forms stay as they are.
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        *,
        samples: Mapping[Any, Any],
        L: Any = None,
        initial: Any = None,
        initial_rate: Any = None,
        previous: fem.Function | Sequence[fem.Function | None] | None = None,
        dt: fem.Constant | None = None,
        steady: bool = False,
        bcs: Sequence[Any] = (),
        t: fem.Constant | None = None,
        weights: Any = None,
        update: Callable[[float], object] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        J: Any = None,
        P: Any = None,
        entity_maps: Any = None,
        displacement: Any = None,
    ) -> None:
        solve = stated_solve(
            F, u, L=L, bcs=bcs, J=J, P=P, entity_maps=entity_maps, petsc_options=petsc_options
        )
        functions, listed = solve.functions, not isinstance(u, fem.Function)
        with together(functions[0].function_space.mesh.comm):
            earlier = time_terms.previous_functions(previous, solve, listed=listed)
            step = of_one_solve(solve, earlier, listed=listed)
            order = time_terms.checked_order(step, steady, initial_rate, stated=bool(earlier))
            checks.check_solved_for(step.forms, functions)
            if initial is None and not steady:
                raise TypeError(
                    "The problem needs initial=, the state at the first time, such as 0.0."
                )
            starts = [initial_data.by_block(initial, functions, "initial", listed=listed)]
            if order == 2:
                rate = initial_data.by_block(initial_rate, functions, "initial_rate", listed=listed)
                starts.append(rate)
            self._record = _statement(
                step, starts, samples=samples, t=t, dt=dt, update=update, weights=weights,
                displacement=displacement, order=order, steady=bool(steady),
            )  # fmt: skip
            time_terms.check_previous(self._record)

    @classmethod
    def from_step(
        cls,
        body: Sequence[Solve | Assign],
        *,
        samples: Mapping[Any, Any],
        initial: Any = None,
        keep: Sequence[fem.Function] | None = None,
        t: fem.Constant | None = None,
        dt: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
        weights: Any = None,
        displacement: Any = None,
    ) -> RandomProblem:
        """State a problem by the body of its time loop.

        Args:
            body: What the loop does in one step, in its order.
            samples: As for `RandomProblem`.
            initial: Maps functions that the body writes to their data, given as for
                `RandomProblem`; or an earlier state. The others start as they are now.
            keep: The functions that states hold and `tol` covers; by default all that the body
                writes.
            t: The constant that stands for the time at the end of the step.
            dt: The constant from which the body reads the length of the step.
            update: `update(t)` is called before each step to set deterministic data.
            weights: As for `RandomProblem`.
            displacement: Likewise.
        """
        step, start = of_body(body, initial, keep)
        problem = cls.__new__(cls)
        with together(step.blocks.comm):
            time_terms.warn_of_no_past(step, dt)
            problem._record = _statement(
                step, [start], samples=samples, t=t, dt=dt, update=update, weights=weights,
                displacement=displacement, order=0, steady=not step.unknowns.previous,
            )  # fmt: skip
        return problem


def statement_of(problem: object) -> Statement:
    """Return the record of the user's problem."""
    if not isinstance(problem, RandomProblem):
        raise TypeError(f"The problem must be a RandomProblem, not {type(problem).__name__}.")
    return record_of(problem)


def _statement(
    step: Step,
    starts: list[list[Any]],
    *,
    samples: Mapping[Any, Any],
    t: fem.Constant | None,
    dt: fem.Constant | None,
    update: Callable[[float], object] | None,
    weights: Any,
    displacement: Any,
    order: int,
    steady: bool,
) -> Statement:
    """Check the inputs of a step, given the initial data of each block, and then their rates."""
    checks.check_time(t, update)
    unknowns = step.unknowns
    values = samples.values() if isinstance(samples, Mapping) else ()
    if has_series := any(isinstance(given, TimeSeries) for given in values):
        t = fem.Constant(step.blocks.spaces[0].mesh, 0.0) if t is None else t
    starts, fields, keys = initial_data.with_fields_as_inputs(starts, unknowns.functions)
    random, parameters = parameter_table(samples, fields, unknowns.every, t)
    initial = initial_data.checked(starts, unknowns, t, random)
    for start in sorted(initial, key=lambda start: start.count is None):
        parameters = start.complete(parameters)
    assert parameters is not None

    forms = [form for a in step.actions if isinstance(a, Solving) for form in a.every_form]
    timed = [t, dt, *(item for item, entry in random.items() if entry.series)]
    shapes = [] if displacement is None else [shape.checked(displacement, step, timed)]
    starting = [value for start in initial for value in start.expressions]
    parts = [*forms, *step.expressions, *starting, *shapes]
    read = [x for part in parts for x in terminals_in(part)]
    checks.check_no_aliases(read, [*unknowns.every, *random])
    candidates, silent = [*random, *([] if t is None else [t])], update or step.blocks.comm.rank
    if dt is not None:
        time_terms.check_step(dt, candidates, None if silent else read)
        candidates.append(dt)
    plain = [c.given for c in step.conditions if isinstance(c.given, fem.DirichletBC)]
    read += [x for bc in plain if (x := random_source(bc, candidates)) is not None]
    checks.check_all_used(read, random, None if silent or has_series else t)

    inside = [
        x for form in step.forms for dt_ in markers_in(form) for x in terminals_in(dt_.operand)
    ]
    if any(random[item].series for item in inside if item in random):
        raise ValueError(
            "A constant with a TimeSeries stands inside Dt, and its rate is unknown. Write it "
            "outside, or give its rate as another constant."
        )
    inside += [x for value in shapes for x in terminals_in(value)]
    moved = shape.compiled(shapes[0], step) if shapes else None
    inputs = Inputs(unknowns, [*read, *candidates], random, parameters, t, update, dt, moved)
    shape.require_no_inversion(inputs, parameters)
    return Statement(
        step=step,
        order=order,
        steady=steady,
        inputs=inputs,
        initial=initial,
        weights=normalised_weights(weights, len(parameters)),
        frozen=[item for item in inside if item not in {*unknowns.functions, t, *random}],
        samples=samples,
        keys=keys,
    )
