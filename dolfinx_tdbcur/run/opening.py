"""From the arguments of an entry point to a loop at its start."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.completion import Compressed
from dolfinx_tdbcur.method.control import machine
from dolfinx_tdbcur.method.control.memory import Memory
from dolfinx_tdbcur.method.control.step_size import Navigator, Steering
from dolfinx_tdbcur.method.error.budget import UNCONTROLLED
from dolfinx_tdbcur.method.initial import finite_columns
from dolfinx_tdbcur.method.steps import Carried, Complaint, Method
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.problem.random_problem import statement_of
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.run import parallel
from dolfinx_tdbcur.run.feed import Feed
from dolfinx_tdbcur.run.files import checkpoint
from dolfinx_tdbcur.run.foundation import Foundation, Recipe
from dolfinx_tdbcur.run.lookout import swinging_rate
from dolfinx_tdbcur.run.loop import Loop
from dolfinx_tdbcur.run.options import Arguments, Options, checked
from dolfinx_tdbcur.run.planner import Planner, differencing
from dolfinx_tdbcur.schemes.controller import Controller
from dolfinx_tdbcur.schemes.grid import Grid


def open_loop(
    problem: object,
    given: Arguments,
    make_method: Callable[[Memory, Statement, Options, Outputs], Method[Carried]],
    *,
    watched: bool = False,
) -> Loop[Carried]:
    """Check all arguments, compile the problem, and take in its initial data."""
    statement = statement_of(problem)
    layout = parallel.arrange(statement, given.comm)
    comm = layout.comm
    statement = checkpoint.in_its_order(statement, given.checkpoint, comm)
    with together(comm):
        options = checked(given, statement)
        statement.warn_of_short_records(*options.timing.times[[0, -1]])
    statement.warn_of_later_starts()
    others = {
        "checkpoint": options.checkpoint is None,
        "checkpoint_every": options.checkpoint_every,
        "newton_tol": options.newton_tol,
        "memory": options.memory,
    }
    parallel.require_same(comm, options.identity() | others)
    if options.memory is None:
        most = machine.memory_of_rank(comm)
        options = replace(options, memory=min(checkpoint.memory(options.checkpoint, comm), most))
    watched = comm.allreduce(watched or options.callback is not None, MPI.LOR)
    scheme, start = options.scheme, float(options.timing.times[0])
    how = differencing(statement, scheme)
    if how.values and options.checkpoint and checkpoint.by_chain_rule(options.checkpoint, comm):
        how, options = replace(how, values=0), replace(options, conservative=False)
    with together(comm):
        staging = functools.partial(statement.functional, how=how, on_stage=scheme.stiffly_accurate)
        outputs = Outputs(given.outputs, statement.blocks, statement.inputs, staging)
    parallel.require_same(comm, {"outputs": outputs.names})
    with parallel.one_thread():
        with together(comm):
            parts = statement.discretise(how)
            model = Model(parts, layout, statement.frozen)
        assert options.memory is not None
        memory = Memory(model, options.memory)
        model.follow(outputs.arrays(), outputs.read)
        data = model.data_at(start, options.timing.usual)
        outputs.check_frozen(data)
        with together(comm):
            initial = [part.build(parts.space, parts.inputs, data) for part in statement.initial]
        parallel.require_same_data(model, data, initial)
        complaints = _check_scheme(model, options, data, initial[0], statement.order)
        method = make_method(memory, statement, options, outputs)
        method.require_memory(_saved(options))
        begin = functools.partial(method.start, initial, start, data)
        carried, first, more = begin()
        course, steering = _course(model, statement, options, initial)
        all_pilots = steering is None or len(steering.pilots.samples) == len(options.samples)
        planner = Planner(
            model,
            scheme,
            statement.order,
            options.save_every,
            outputs=outputs,
            watched=watched,
            unseen_jumps=not all_pilots and statement.switches_at_random,
        )
        base = None
        if (options.keep_model or options.checkpoint) and isinstance(carried, Compressed):
            starts = [factors.basis for factors in carried.history]
            base = Foundation(
                statement, model, Recipe.of(options), outputs, data, initial, starts,
                watched=watched,
            )  # fmt: skip
        loop = Loop(
            statement, options, Feed(planner, course, memory.ahead // 4), method, outputs, base
        )
        loop.begin(carried, first, steering, complaints + more, again=begin)
    return loop


def _saved(options: Options) -> int:
    """Return the number of states that the run is sure to keep."""
    timing, every = options.timing, options.save_every
    return max(len(timing.times), 1 + timing.grid.steps // every if timing.grid and every else 0)


def _course(
    model: Model, statement: Statement, options: Options, initial: Sequence[InitialMatrix]
) -> tuple[Grid | Navigator, Steering | None]:
    """Return what gives the steps, and its state at the start."""
    timing, scheme = options.timing, options.scheme
    if timing.grid is not None:
        return timing.grid, None
    assert timing.time_tol is not None
    order = 1 if statement.step.unknowns.previous else scheme.order  # A lagged term has no more.
    longest = timing.max_dt or math.inf
    controller = Controller(
        timing.times, timing.time_tol, longest, order, scheme.steps, model.linear
    )
    noise = (options.low_rank.tol or UNCONTROLLED) if options.low_rank else 0.0
    navigator = Navigator(model, controller, scheme.keep, noise)
    return navigator, navigator.start(initial, options.samples, float(timing.times[0]), timing.dt)


def _check_scheme(
    model: Model, options: Options, data: Data, initial: InitialMatrix, order: int
) -> list[Complaint]:
    """Refuse, or warn of, what a scheme that is not stiffly accurate cannot do."""
    scheme = options.scheme
    if scheme.takes_constraints:
        return []
    first = finite_columns(initial, np.array([0]), model, float(options.timing.times[0]))[:, 0]
    if model.has_constraints(
        model.stage_data(data, 1.0, data if scheme.trapezoidal else None), first
    ):
        raise ValueError(
            f"Part of this system has no time derivative, and the scheme {scheme.name} would let "
            "its constraint drift or oscillate. Use a stiffly accurate scheme, such as 'dirk2' or "
            "'bdf2'."
        )
    if scheme.trapezoidal:
        swings = order == 2 and options.timing.time_tol is not None
        gap = swings and model.misses_dirichlet_data(data, first)
        return [swinging_rate(float(options.timing.times[0]))] if gap else []
    text = (
        "The initial data differ from the Dirichlet data, and a tableau that is not stiffly "
        "accurate carries that gap along, with changing sign. Make them agree, or use a scheme "
        "such as 'dirk2'."
    )
    return [Complaint("boundary", text)] if model.misses_dirichlet_data(data, first) else []
