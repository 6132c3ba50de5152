"""What a file holds of a kept model. The data of the steps are read anew, and known by figures."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.reduced.model import KeptWindow, ReducedModel
from dolfinx_tdbcur.method.reduced.newton import JacobianReuse, StageFacts
from dolfinx_tdbcur.method.reduced.predictor import Predictor
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.results.files import stored_outputs
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.dof_order import DofOrder
from dolfinx_tdbcur.results.files.storage import Contents, Keys, Reader
from dolfinx_tdbcur.run.files import input_order
from dolfinx_tdbcur.run.files.fingerprint import difference
from dolfinx_tdbcur.run.files.mean_data import MeanData
from dolfinx_tdbcur.run.foundation import Foundation
from dolfinx_tdbcur.run.planner import Planner
from dolfinx_tdbcur.schemes.grid import Position, Stride

_ARRAYS = ("gains", "reference", "tests")
_PREDICTOR = ("corrections", "hints", "reach", "scale")
_FACTS = Keys(
    StageFacts, unit="unit", length="length", operator="operator", exact="exact", bent="bent"
)


def add(contents: Contents, base: Foundation, windows: Sequence[KeptWindow]) -> None:
    """Add a model. Collective."""
    plans = [plan for window in windows for plan in window.plans]
    outputs, arrays = stored_outputs.describe(
        base.outputs, [base.data, *(plan.final for plan in plans)]
    )
    contents.arrays |= arrays
    contents.order = base.printer.order
    contents.vectors |= {f"model/starts/{k}": vectors for k, vectors in enumerate(base.starts)}
    contents.header["model"] = {
        "recipe": vars(base.recipe),
        "problem": base.figures,
        "inputs": input_order.ranks(base.statement),
        "mean_data": MeanData.of_plans(base, plans).figures(base),
        "outputs": outputs,
        "output_figures": stored_outputs.fingerprint(base.outputs, base.data),
        "windows": [_add_window(contents, base, w, f"model/{k}/") for k, w in enumerate(windows)],
    }


def _add_window(contents: Contents, base: Foundation, window: KeptWindow, prefix: str) -> Header:
    steps = [
        {"size": plan.stride.size, "t": plan.end, "saved": plan.saved, "data": _figures(base, plan)}
        | ({"margins": plan.stride.margins} if any(plan.stride.margins) else {})
        for plan in window.plans
    ]
    header: Header = {"steps": steps, "sizes": window.sizes, "least": window.least}
    if (reduced := window.model) is None:
        return header
    reuse = reduced.reuse or JacobianReuse()
    arrays = {name: getattr(reduced, name) for name in _ARRAYS}
    arrays |= {name: getattr(reduced.predictor, name) for name in _PREDICTOR if reduced.predictor}
    contents.arrays |= {prefix + name: array for name, array in arrays.items() if array is not None}
    contents.vectors[prefix + "frame"] = reduced.vectors
    if reduced.duals is not None:
        contents.vectors[prefix + "duals"] = reduced.duals.T
    return header | {
        "size": reduced.size,
        "points": base.printer.order.places(reduced.points),
        "quadrature": [
            [DofOrder(W).places(nodes * W.dofmap.index_map_bs), weights]
            for W, (nodes, weights) in zip(base.model.sums, reduced.quadrature, strict=False)
        ],
        "tol": reduced.tol,
        "facts": [_FACTS.write(facts) for facts in reduced.facts],
        "sharing": reuse.sharing,
        "renewing": sorted(reuse.renewing),
        "hard": sorted(reuse.hard),
        "updates": [[*kind, *sizes] for kind, sizes in reuse.updates.items()],
    }


def _figures(base: Foundation, plan: Plan) -> Header:
    return base.printer.of_stage(plan.data[-1])


def read_starts(reader: Reader) -> list[np.ndarray]:
    """Return the vectors that span the initial state, and its rate. Collective."""
    names = [name for name in reader.header["arrays"] if name.startswith("model/starts/")]
    return [reader.vectors(name) for name in names]


def read_windows(reader: Reader, base: Foundation) -> list[KeptWindow]:
    """Return the windows of a model. Collective.

    Raises:
        ValueError: The problem's data are not those that the run had, or the DOFs mean others.
    """
    if reader.turned:
        raise ValueError(
            "The model's equations are those of edges and faces as the run's partition turned "
            "them. Use the run's number of ranks, or load the results without problem=."
        )
    planner = Planner(base.model, base.scheme, base.statement.order, None, outputs=base.outputs)
    position, windows = Position(0, base.recipe.span[0]), []
    recorded, comm = iter(base.outputs.recorded[1:]), base.printer.order.comm
    for number, header in enumerate(reader.header["model"]["windows"]):
        plans = []
        for step in header["steps"]:
            margins = tuple(step.get("margins", (0.0, 0.0)))
            plan = planner(Stride(position, step["size"], step["t"], 1, step["saved"], margins))
            mine, position = _figures(base, plan), plan.stride.after
            with together(comm):
                if comm.rank == 0 and difference(step["data"], mine):
                    raise ValueError(
                        "The model belongs to a run whose constants or functions had other values "
                        f"at t = {plan.end:.6g}. Either update(t) differs, or a callback changed "
                        "them, which a file cannot repeat. Set them in update(t) from t alone."
                    )
            plans.append(dataclasses.replace(plan, final=plan.final | next(recorded, {})))
        windows.append(_read_window(reader, base, header, plans, f"model/{number}/"))
    if stored := reader.header["model"].get("mean_data"):
        mean = MeanData.of_plans(base, [plan for window in windows for plan in window.plans])
        mine = mean.figures(base)
        with together(comm):
            if comm.rank == 0 and difference(stored, mine):
                raise ValueError(
                    "The model belongs to a run whose constants or functions had other values "
                    "within its steps. Give the problem the update(t) of that run."
                )
    return windows


def _read_window(
    reader: Reader, base: Foundation, header: Header, plans: list[Plan], prefix: str
) -> KeptWindow:
    frame = Basis(base.model.space, base.model.layout, np.array(header["sizes"]))
    least, stored = np.array(header["least"]), reader.header["arrays"]
    if "size" not in header:
        return KeptWindow(plans, frame.sizes, least, None)
    frame.become(vectors := reader.vectors(prefix + "frame"))
    gains, reference = (reader.array(prefix + name) for name in _ARRAYS[:2])
    tests = reader.array(prefix + "tests") if prefix + "tests" in stored else None
    predictor = None
    if prefix + _PREDICTOR[0] in stored:
        predictor = Predictor(*(reader.array(prefix + name) for name in _PREDICTOR))
    updates = {(stage, source): np.array(sizes) for stage, source, *sizes in header["updates"]}
    model = ReducedModel(
        pde=base.model,
        outputs=base.outputs,
        plans=plans,
        frame=frame,
        vectors=vectors,
        size=header["size"],
        points=base.printer.order.labels(header["points"]),
        gains=gains,
        reference=reference,
        tests=tests,
        quadrature=[
            (DofOrder(W).labels(places) // W.dofmap.index_map_bs, np.array(weights))
            for W, (places, weights) in zip(
                base.model.sums, header.get("quadrature", ()), strict=False
            )
        ],
        tol=header["tol"],
        facts=[_FACTS.read(facts) for facts in header["facts"]],
        predictor=predictor,
        reuse=JacobianReuse(
            header["sharing"], set(header["renewing"]), set(header["hard"]), updates
        ),
        duals=reader.vectors(prefix + "duals").T if prefix + "duals" in stored else None,
    )
    return KeptWindow(plans, frame.sizes, least, model)
