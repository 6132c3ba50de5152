"""Opens a saved solution, and its model."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.blocks import Blocks
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.inputs.laws.draws import sampling_of
from dolfinx_tdbcur.lowrank.layout import Layout, together
from dolfinx_tdbcur.problem.random_problem import RandomProblem, statement_of
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.files import storage, stored_outputs
from dolfinx_tdbcur.results.files.archive import as_path
from dolfinx_tdbcur.results.files.dof_order import DofOrder
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.results.provenance import Provenance
from dolfinx_tdbcur.results.solution import Solution, StepRecord
from dolfinx_tdbcur.run import parallel
from dolfinx_tdbcur.run.files import input_order, model_file
from dolfinx_tdbcur.run.foundation import Foundation, Recipe
from dolfinx_tdbcur.run.planner import differencing
from dolfinx_tdbcur.run.prediction.kept_model import KeptModel
from dolfinx_tdbcur.schemes.tableaus import find_scheme


def load(
    path: str | os.PathLike[str],
    V: fem.FunctionSpace | Sequence[fem.FunctionSpace],
    *,
    problem: RandomProblem | None = None,
    comm: MPI.Intracomm | None = None,
) -> Solution:
    """Read a saved solution, or the solution so far from a checkpoint. Collective over the mesh.

    Args:
        path: A file from `Solution.save`, or from `solve(..., checkpoint=path)`.
        V: The unknown's space, on the same mesh; or a list with that of each unknown or kept
            function. The number of ranks may differ.
        problem: The run's problem, stated again, so that its kept model can predict.
        comm: With `problem`, all the ranks that are to predict together, as for `solve`.

    Raises:
        ValueError: The file belongs to another mesh, space or problem, or is damaged, foreign, or
            of a newer format.
    """
    spaces = V if isinstance(V, (list, tuple)) and V else [V]
    if others := [W for W in spaces if not isinstance(W, fem.FunctionSpace)]:
        raise TypeError(
            f"V must be the unknown's function space, not a {type(others[0]).__name__}."
        )
    statement, blocks = None if problem is None else statement_of(problem), Blocks.of(V)
    with together(blocks.comm):
        if statement and not blocks.same_as(statement.blocks.shown):
            raise ValueError(
                "V must be the space of the problem's unknown, or of each that it keeps."
            )
    source, model = as_path(path, "path"), None
    order = DofOrder(statement.blocks if statement else blocks)
    with contextlib.closing(storage.Reader(source, order)) as reader:
        if statement is not None:
            with parallel.one_thread():
                layout = parallel.arrange(statement, comm)
                statement = input_order.as_stored(statement, reader.header.get("model", {}))
                model = _model(source, reader, statement, layout)
        states = reader.states(origin=Origin(statement.inputs) if statement else None)
        header, outputs, errors = reader.header, reader.outputs(), reader.output_errors()
    history = [storage.from_fields(StepRecord, record) for record in header["history"]]
    chosen = order.shown.owned_among(order.shown.labels(header["chosen_dofs"]))
    ranks = model.comm if model else None
    solution = Solution(states, history, header["column_solves"], chosen, ranks, outputs, errors)
    record = record_of(solution)
    record.model, record.provenance = model, Provenance.of_header(header)
    if statement and model:
        origin, drawn = Origin(statement.inputs), sampling_of(statement.samples)
        stated = Provenance.of(
            drawn, origin, statement.weights, model.foundation.outputs, steady=statement.steady
        )
        scramblings = stated.scramblings or record.provenance.scramblings
        record.provenance = replace(stated, scramblings=scramblings, model=model)
    return solution


def _model(path: Path, reader: storage.Reader, problem: Statement, layout: Layout) -> KeptModel:
    if (header := reader.header.get("model")) is None:
        raise ValueError(
            f"{path} holds no model. Leave problem= out, or solve with keep_model=True."
        )
    recipe, refusal = storage.from_fields(Recipe, header["recipe"]), f"{path} belongs to a run with"
    remedy = "State the problem as that run did, samples included, or leave problem= out."
    with together(layout.comm):
        parts = problem.discretise(differencing(problem, find_scheme(recipe.scheme)))
        model = Model(parts, layout, problem.frozen)
    data = model.data_at(recipe.span[0], recipe.span[2])
    none = Outputs(None, problem.blocks, problem.inputs)
    with together(layout.comm):
        initial = [part.build(model.space, model.inputs, data) for part in problem.initial]
    starts = model_file.read_starts(reader)
    base = Foundation(problem, model, recipe, none, data, initial, starts)
    with together(layout.comm):
        if layout.within.rank == 0 and (other := base.differs(header["problem"])):
            raise ValueError(f"{refusal} {other}. {remedy}")
    input_order.warn_of_swaps(base, header, path)
    outputs = stored_outputs.rebuilt(header["outputs"], reader, problem.blocks, problem.inputs)
    base.outputs, base.data = outputs, data | outputs.recorded[0]
    if other := stored_outputs.differs(
        header["output_figures"], stored_outputs.fingerprint(outputs, base.data)
    ):
        raise ValueError(f"{refusal} {other}. {remedy}")
    kept = KeptModel(base, model_file.read_windows(reader, base))
    kept.prepare()
    return kept
