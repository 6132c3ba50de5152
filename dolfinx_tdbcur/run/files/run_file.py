"""What a checkpoint holds of a run, beyond its solution so far. The keys must never change."""

from __future__ import annotations

import numpy as np

from dolfinx_tdbcur.method.completion import Compressed
from dolfinx_tdbcur.method.control.state import ControllerState
from dolfinx_tdbcur.method.control.step_size import Steering
from dolfinx_tdbcur.method.error.amplification import Amplification
from dolfinx_tdbcur.method.error.outputs import OutputLog, sizes_of
from dolfinx_tdbcur.method.error.rank import Ranks, Targets
from dolfinx_tdbcur.method.full.columns import Trajectories
from dolfinx_tdbcur.method.reduced.stability import Reduction
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.storage import Contents, Keys, Reader
from dolfinx_tdbcur.run.loop import Loop
from dolfinx_tdbcur.run.value import Run
from dolfinx_tdbcur.schemes.grid import Position

_TARGETS = Keys(Targets, columns="columns", solver="solver", allowed="audit")
_RANKS = Keys(Ranks, kept="kept", shown="shown", capped="capped", flat="flat")
_AMPLIFICATION = Keys(Amplification, rate="rate", observed="observed")
_REDUCTION = Keys(Reduction, cut="cut", spare="spare", split="split", refit="refit")
_CONTROL = Keys(
    ControllerState,
    steps="steps",
    full="full",
    floors="idle",
    inherited="inherited",
    unspent="unspent",
    counts="counts",
    for_outputs="for_outputs",
    caution="caution",
    rerun="rerun",
    doubted="doubted",
    capped="capped",
    stored="stored",
)
_STEERING = Keys(Steering, size="size", held="held", swerve="swerve", scattered="scattered")
_LOG = ("peaks", "foreseen", "terms", "largest", "spreads", "errors", "bounds")
_TESTS = {"": "", "galerkin": "galerkin", "petrov-galerkin": "adjoint", "least-squares": "squares"}


def add(contents: Contents, run: Run[Compressed], prefix: str = "") -> Header:
    """Add the arrays that a run goes on from, and return the rest. Collective."""
    carried, steering = run.carried(), run.steering
    for k, factors in enumerate(carried.history):
        contents.add_factors(f"{prefix}carried/{k}", factors)
        contents.vectors[f"{prefix}witnesses/{k}"] = carried.validation.states[k].T
        if steering:
            contents.vectors[f"{prefix}pilots/{k}"] = steering.pilots.states[k].T
    if carried.direction is not None:
        contents.vectors[f"{prefix}probe"] = carried.direction[:, None]
    control = carried.control
    return {
        "steps": run.steps,
        "t": run.t,
        "sizes": run.position.sizes,
        "earlier": len(carried.history),
        "decision": _RANKS.write(carried.ranks)
        | {"targets": _TARGETS.write(carried.ranks.targets)},
        "witnesses": carried.validation.samples,
        "pace": {
            **_CONTROL.write(control),
            **_REDUCTION.write(control.reduction),
            "kind": _TESTS[control.reduction.tests],
            "growth": _AMPLIFICATION.write(control.amplification),
        },
        "output_log": {key: getattr(carried.log, key) for key in _LOG},
        "steering": steering
        and _STEERING.write(steering)
        | {"pilots": steering.pilots.samples, "peaks": steering.peaks},
    }


def read(
    reader: Reader, header: Header, loop: Loop[Compressed], outputs: np.ndarray, prefix: str = ""
) -> Run[Compressed]:
    """Return the run that `add` stored, with nothing of its past, given its outputs. Collective."""
    earlier, decision, pace = range(header["earlier"]), header["decision"], header.get("pace", {})

    def trajectories(name: str, samples: list[int]) -> Trajectories:
        states = [np.ascontiguousarray(reader.vectors(f"{prefix}{name}/{k}").T) for k in earlier]
        return Trajectories(np.array(samples, dtype=int), states)

    if "output_log" in header:
        log = OutputLog(**{key: np.array(header["output_log"][key], dtype=float) for key in _LOG})
    else:  # Formats 1 and 2 did not estimate the errors of outputs.
        peaks = sizes_of(loop.outputs, outputs, np.ones((3, outputs.shape[1]))).max(axis=0)
        log = OutputLog.empty(len(peaks)).raised(peaks=peaks, errors=np.nan * peaks)
    tests = {stored: name for name, stored in _TESTS.items()}[pace.get("kind", "")]
    probe = f"{prefix}probe"
    carried = Compressed(
        history=[reader.factors(f"{prefix}carried/{k}") for k in earlier],
        validation=trajectories("witnesses", header["witnesses"]),
        ranks=_RANKS.read(decision, targets=_TARGETS.read(decision["targets"])),
        log=log,
        control=_CONTROL.read(
            pace,
            reduction=_REDUCTION.read(pace, tests=tests),
            amplification=_AMPLIFICATION.read(pace.get("growth", {})),
        ),
        direction=reader.vectors(probe)[:, 0] if probe in reader.header["arrays"] else None,
    )
    steering = None
    if stored := header.get("steering"):
        pilots = trajectories("pilots", stored["pilots"])
        steering = _STEERING.read(stored, pilots=pilots, peaks=np.array(stored["peaks"]))
    even = [loop.options.timing.usual] * min(header["steps"], 3)  # Format 1 has no other steps.
    position = Position(header["steps"], header["t"], tuple(header.get("sizes", even)))
    return Run(position, lambda: carried, lambda: loop.method.shown(carried), steering)
