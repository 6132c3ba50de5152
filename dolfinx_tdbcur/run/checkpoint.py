"""A checkpoint, as a part of the loop: it resumes the run, and then keeps up with it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.columns import Trajectories
from dolfinx_tdbcur.method.control import Decision, Targets
from dolfinx_tdbcur.method.low_rank import Compressed
from dolfinx_tdbcur.method.steps import Complaint
from dolfinx_tdbcur.results.files import archive, storage
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.dof_order import mismatch
from dolfinx_tdbcur.results.solution import StepRecord
from dolfinx_tdbcur.run.fingerprint import Fingerprinter, difference
from dolfinx_tdbcur.run.loop import Loop, Run

INTERVAL = 180.0
"""Seconds between checkpoints, by default."""

_SHARE = 0.1  # Of the time that writing may take. Large files are written less often.
_REMEDY = "It was left as it is. To start afresh, name another checkpoint or delete this one."


@contextlib.contextmanager
def checkpoint(loop: Loop[Compressed], path: Path) -> Iterator[Callable[[], None]]:
    """Resume from a file if it exists, and write it when it is due, or when an error strikes."""
    file, every = _File(loop, loop.comm.bcast(path)), loop.options.checkpoint_every
    file.open()
    safe, written, due = (loop.run, file.read_data()), loop.run.steps, time.monotonic() + INTERVAL

    def after_step() -> None:
        nonlocal safe, written, due
        safe, steps, now = (loop.run, file.read_data()), loop.run.steps, time.monotonic()
        if loop.done or (steps % every == 0 if every else loop.comm.bcast(now >= due)):
            written = steps if file.write(*safe) else written
            due = now + max(INTERVAL, (time.monotonic() - now) / _SHARE)

    try:
        yield after_step
    except (KeyboardInterrupt, Exception) as error:
        if loop.in_step(error) and safe[0].steps > written:
            with contextlib.suppress(RuntimeWarning):  # It must not hide the error.
                file.write(*safe)
        raise


class _File:
    """The checkpoint of one run.

    No generator has a state to keep: the random choices of a step follow from the seed and its
    number.
    """

    def __init__(self, loop: Loop[Compressed], path: Path) -> None:
        self._loop, self._path, self._comm = loop, path, loop.comm
        self._writes = storage.writing_role(loop.comm, loop.model.layout.within)[1]
        self._printer = Fingerprinter(loop.statement, loop.model, loop.options.scheme.trapezoidal)
        self._order, self.read_data = self._printer.order, self._printer.read_data
        self._space, grid = self._order.describe(), loop.options.grid
        self._fingerprint = self._printer.of_problem(grid.start, grid.end, grid.dt)

    def open(self) -> None:
        """Set the loop's run to the file's, if there is one, and check that it can be written."""
        loop, comm, path = self._loop, self._comm, self._path
        with together(comm):
            found = self._writes and path.exists()
        if any(comm.allgather(found)):
            with together(comm), contextlib.closing(storage.Reader(path, self._order)) as reader:
                with together(self._order.comm):
                    if self._order.comm.rank == 0:
                        self._require_same_run(reader.header)
                loop.run = self._read(reader)
            if not loop.done:
                self._require_same_data(reader.header["present"])
            loop.say(Complaint(*item) for item in reader.header["warnings"].items())
        with together(comm):
            if self._writes:
                (archive.remove_leftovers if loop.done else archive.require_writable)(path)

    def _require_same_run(self, header: Header) -> None:
        """Refuse the header of another run. Only the first rank of a mesh can tell."""
        if header["kind"] != "checkpoint":
            raise ValueError(
                f"{self._path} holds saved results, which load() opens; no run can resume from "
                f"it. {_REMEDY}"
            )
        for name, mine in self._loop.options.identity().items():
            stored = header["options"].get(name, mine)
            if isinstance(stored, float) and isinstance(mine, float):
                mine = stored if math.isclose(stored, mine, rel_tol=1e-12) else mine
            if stored != mine:
                raise ValueError(
                    f"{self._path} belongs to a run with another {name}: {stored}, not {mine}. "
                    f"{_REMEDY}"
                )
        other = mismatch(header["space"], self._space)
        if other := other or difference(header["problem"], self._fingerprint):
            raise ValueError(f"{self._path} belongs to a run with {other}. {_REMEDY}")

    def _require_same_data(self, stored: Header) -> None:
        """Refuse to go on unless `update` brings back the data that the last step left."""
        run = self._loop.run
        self._loop.feed.present(run.steps - 1)
        mine = self._printer.of_changes(self.read_data())
        with together(self._comm):
            if self._writes and difference(stored, mine):
                raise ValueError(
                    f"{self._path} belongs to a run whose constants or functions had other values "
                    f"at t = {run.t:.6g}. Either update(t) differs, or they were changed in a way "
                    "that a restart cannot repeat, such as by a callback. Set them in update(t) "
                    f"from t alone, or start a new run from load(path, V).final. {_REMEDY}"
                )

    def _read(self, reader: storage.Reader) -> Run[Compressed]:
        header, carried = reader.header, _read_carried(reader, reader.header)
        log = [storage.from_fields(StepRecord, record) for record in header["history"]]
        saved = tuple(reader.states(header["saved"], self._loop.origin))
        points = self._order.labels(header["chosen_dofs"])
        return Run(
            log[-1].t, lambda: carried, saved, len(log), log, header["column_solves"], points
        )

    def _contents(self, run: Run[Compressed], data: Data) -> storage.Contents:
        loop, carried = self._loop, run.carried()
        states = [(state.t, record_of(state).factors) for state in run.saved]
        if states[-1][0] != run.t:
            states.append((run.t, loop.method.shown(carried)))
        contents = storage.Contents.of_results(
            self._order, states, loop.method.weights, run.log[: run.steps], run.column_solves,
            self._order.owned_among(run.points),
        )  # fmt: skip
        contents.header |= _add_carried(contents, carried) | {
            "kind": "checkpoint",
            "options": loop.options.identity(),
            "problem": self._fingerprint,
            "present": self._printer.of_changes(data),
            "saved": len(run.saved),
            "warnings": {kind: c.text for kind, c in run.said.items() if c.weight != "note"},
        }
        return contents

    def _guard(self) -> None:
        """Refuse to replace a file that something else has put there since the run began."""
        if self._path.exists():
            with contextlib.closing(archive.Archive(self._path, verify=False)) as present:
                self._require_same_run(present.header)

    def write(self, run: Run[Compressed], data: Data) -> bool:
        """Write a run and the user's data after it. A failure does not stop the run."""
        try:
            storage.write(
                self._path, self._comm, self._order, self._contents(run, data), self._guard
            )
        except (OSError, ValueError) as error:
            with together(self._comm):
                if self._comm.rank == 0:
                    warnings.warn(
                        f"The checkpoint {self._path} could not be written, so it stays as it "
                        f"was, and the run goes on. The cause: {error}",
                        RuntimeWarning,
                        stacklevel=caller_level(),
                    )
            return False
        return True


def _add_carried(contents: storage.Contents, carried: Compressed) -> Header:
    for k, factors in enumerate(carried.history):
        contents.add_factors(f"carried/{k}", factors)
        contents.vectors[f"witnesses/{k}"] = carried.witnesses.states[k].T
    decision, chosen = dataclasses.asdict(carried.decision), carried.witnesses.samples
    return {"earlier": len(carried.history), "decision": decision, "witnesses": chosen}


def _read_carried(reader: storage.Reader, header: Header) -> Compressed:
    earlier, stored = range(header["earlier"]), header["decision"]
    states = [np.ascontiguousarray(reader.vectors(f"witnesses/{k}").T) for k in earlier]
    targets = storage.from_fields(Targets, stored["targets"])
    return Compressed(
        [reader.factors(f"carried/{k}") for k in earlier],
        Trajectories(np.array(header["witnesses"], dtype=int), states),
        storage.from_fields(Decision, stored | {"targets": targets}),
    )
