"""What a checkpoint holds of a run, beyond its solution so far."""

from __future__ import annotations

import dataclasses

import numpy as np

from dolfinx_tdbcur.method.columns import Trajectories
from dolfinx_tdbcur.method.control import Decision, Targets
from dolfinx_tdbcur.method.growth import Growth
from dolfinx_tdbcur.method.low_rank import Compressed
from dolfinx_tdbcur.method.pilots import Steering
from dolfinx_tdbcur.method.supervision import Pace
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.storage import Contents, Reader, from_fields
from dolfinx_tdbcur.run.loop import Loop
from dolfinx_tdbcur.run.value import Run
from dolfinx_tdbcur.schemes.grid import Position


def add(contents: Contents, run: Run[Compressed], prefix: str = "") -> Header:
    """Add the arrays that a run goes on from, and return the rest. Collective."""
    carried, steering = run.carried(), run.steering
    for k, factors in enumerate(carried.history):
        contents.add_factors(f"{prefix}carried/{k}", factors)
        contents.vectors[f"{prefix}witnesses/{k}"] = carried.witnesses.states[k].T
        if steering:
            contents.vectors[f"{prefix}pilots/{k}"] = steering.pilots.states[k].T
    if carried.direction is not None:
        contents.vectors[f"{prefix}probe"] = carried.direction[:, None]
    return {
        "steps": run.steps,
        "t": run.t,
        "sizes": run.position.sizes,
        "earlier": len(carried.history),
        "decision": dataclasses.asdict(carried.decision),
        "witnesses": carried.witnesses.samples,
        "pace": dataclasses.asdict(carried.pace),
        "steering": steering and vars(steering) | {"pilots": steering.pilots.samples},
    }


def read(
    reader: Reader, header: Header, loop: Loop[Compressed], prefix: str = ""
) -> Run[Compressed]:
    """Return the run that `add` stored, with nothing of its past. Collective."""
    earlier, decision, pace = range(header["earlier"]), header["decision"], header.get("pace", {})

    def trajectories(name: str, samples: list[int]) -> Trajectories:
        states = [np.ascontiguousarray(reader.vectors(f"{prefix}{name}/{k}").T) for k in earlier]
        return Trajectories(np.array(samples, dtype=int), states)

    carried = Compressed(
        [reader.factors(f"{prefix}carried/{k}") for k in earlier],
        trajectories("witnesses", header["witnesses"]),
        from_fields(Decision, decision | {"targets": from_fields(Targets, decision["targets"])}),
        from_fields(Pace, pace | {"growth": from_fields(Growth, pace.get("growth", {}))}),
        reader.vectors(name)[:, 0]
        if (name := f"{prefix}probe") in reader.header["arrays"]
        else None,
    )
    steering = None
    if stored := header.get("steering"):
        arrays = {
            "pilots": trajectories("pilots", stored["pilots"]),
            "peaks": np.array(stored["peaks"]),
        }
        steering = from_fields(Steering, stored | arrays)
    even = [loop.options.timing.usual] * min(header["steps"], 3)  # Format 1 has no other steps.
    position = Position(header["steps"], header["t"], tuple(header.get("sizes", even)))
    return Run(position, lambda: carried, lambda: loop.method.shown(carried), steering)
