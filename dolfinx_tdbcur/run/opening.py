"""From the arguments of an entry point to a loop at its start."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.start import finite_columns
from dolfinx_tdbcur.method.steps import Carried, Complaint, Method
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.run import parallel
from dolfinx_tdbcur.run.loop import Loop
from dolfinx_tdbcur.run.options import Options, checked


def open_loop(
    given: Mapping[str, object],
    make_method: Callable[[Model, Statement, Options], Method[Carried]],
    *,
    watched: bool = False,
) -> Loop[Carried]:
    """Check all arguments, compile the problem, and take in its initial data."""
    problem = given["problem"]
    if not isinstance(problem, RandomProblem):
        raise TypeError(f"The problem must be a RandomProblem, not {type(problem).__name__}.")
    statement = record_of(problem)
    layout = parallel.arrange(statement, given["comm"])
    comm = layout.comm
    with together(comm):
        options = checked(given, len(statement.weights))
    writing = {
        "checkpoint": options.checkpoint is None,
        "checkpoint_every": options.checkpoint_every,
    }
    parallel.require_same(comm, options.identity() | writing | {"newton_tol": options.newton_tol})
    watched = comm.allreduce(watched or options.callback is not None, MPI.LOR)
    with parallel.one_thread():
        with together(comm):
            parts = statement.discretise(options.scheme.trapezoidal)
            model = Model(parts, layout, statement.petsc_options, statement.frozen)
        data = model.data_at(options.grid.start)
        with together(comm):
            initial = statement.initial.build(parts.space, parts.inputs, data)
        parallel.require_same_data(model, data, initial)
        complaints = _check_scheme(model, options, data, initial)
        method = make_method(model, statement, options)
        carried, more = method.start(initial, options.grid.start, data)
        loop = Loop(statement, options, model, method, watched=watched)
        loop.begin(options.grid.start, carried, complaints + more)
    return loop


def _check_scheme(
    model: Model, options: Options, data: Data, initial: InitialMatrix
) -> list[Complaint]:
    """Refuse, or warn of, what a scheme that is not stiffly accurate cannot do."""
    scheme = options.scheme
    if scheme.takes_constraints:
        return []
    first = finite_columns(initial, np.array([0]), model, options.grid.start)[:, 0]
    if model.has_constraints(
        model.stage_data(data, 1.0, data if scheme.trapezoidal else None), first
    ):
        raise ValueError(
            f"Part of this system has no time derivative, and the scheme {scheme.name} would let "
            "its constraint drift or oscillate. Use a stiffly accurate scheme, such as 'dirk2' or "
            "'bdf2'."
        )
    text = (
        "The initial data differ from the Dirichlet data, and a tableau that is not stiffly "
        "accurate carries that gap along, with changing sign. Make them agree, or use a scheme "
        "such as 'dirk2'."
    )
    gap = not scheme.trapezoidal and model.misses_dirichlet_data(data, first)
    return [Complaint("boundary", text)] if gap else []
