"""A checkpoint, as a part of the loop: it resumes the run, and then keeps up with it."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.low_rank import Compressed
from dolfinx_tdbcur.method.steps import Complaint
from dolfinx_tdbcur.results.files import archive, storage
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.dof_order import mismatch
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.results.solution import StepRecord
from dolfinx_tdbcur.run import model_file, run_file
from dolfinx_tdbcur.run.fingerprint import difference
from dolfinx_tdbcur.run.loop import Loop
from dolfinx_tdbcur.run.parallel import one_thread
from dolfinx_tdbcur.run.value import Logged, Run
from dolfinx_tdbcur.schemes.grid import Position, Stride

INTERVAL = 180.0
"""Seconds between checkpoints, by default."""

_SHARE = 0.1  # Of the time that writing may take. Large files are written less often.
_SAME = 1e-6  # Singular values that agree so well come from the same window, with the same data.
_REMEDY = "It was left as it is. To start afresh, name another checkpoint or delete this one."
_SINCE_FORMAT_2 = {"time_tol": None, "max_dt": None, "keep_model": False}


def by_chain_rule(path: Path, comm: MPI.Comm) -> bool:
    """Tell whether there is a checkpoint whose run took Dt(H(u)) by the chain rule, and warn."""
    header: Header = {}
    # Whatever is wrong with the file shows when it is opened in earnest.
    if comm.rank == 0:
        with contextlib.suppress(OSError, ValueError):
            file = archive.Archive(path, verify=False)
            header = file.header
            file.close()
    found = comm.bcast(header.get("kind") == "checkpoint" and not header.get("conservative"))
    with together(comm):
        if found and comm.rank == 0:
            warnings.warn(
                f"The run in {path} began with Dt(H(u)) by the chain rule, which does not conserve "
                "H, and it goes on so. Start afresh to have H conserved.",
                stacklevel=caller_level(),
            )
    return bool(found)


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
        assert loop.foundation is not None
        self._base, self._printer = loop.foundation, loop.foundation.printer
        self._order, self.read_data = self._printer.order, self._printer.read_data
        self._space = self._order.describe()
        self._outputs = loop.outputs.fingerprint(self._base.data)

    def open(self) -> None:
        """Set the loop's run to the file's, if there is one, and check that it can be written."""
        loop, comm, path = self._loop, self._comm, self._path
        with together(comm):
            found = self._writes and path.exists()
        if any(comm.allgather(found)):
            left = loop.model.users_values()
            with together(comm), contextlib.closing(storage.Reader(path, self._order)) as reader:
                with together(self._order.comm):
                    if self._order.comm.rank == 0:
                        self._require_same_run(reader.header)
                loop.run = self._read(reader)
            if not loop.done:
                self._require_same_data(reader.header["present"])
                loop.feed.rewind(left)
                self._replay()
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
            stored = header["options"].get(name, _SINCE_FORMAT_2.get(name, mine))
            if isinstance(stored, float) and isinstance(mine, float):
                mine = stored if math.isclose(stored, mine, rel_tol=1e-12) else mine
            if stored != mine:
                raise ValueError(
                    f"{self._path} belongs to a run with another {name}: {stored}, not {mine}. "
                    f"{_REMEDY}"
                )
        other = mismatch(header["space"], self._space)
        other = other or Outputs.differs(header.get("output_figures", {}), self._outputs)
        if other := other or difference(header["problem"], self._base.figures):
            raise ValueError(f"{self._path} belongs to a run with {other}. {_REMEDY}")

    def _require_same_data(self, stored: Header) -> None:
        """Refuse to go on unless `update` brings back the data that the last step left."""
        run = self._loop.run
        size, *earlier = run.position.sizes
        t = run.log[-2].record.t if run.steps > 1 else run.saved[0][1].t
        self._loop.feed.planner(Stride(Position(run.steps - 1, t, tuple(earlier)), size, run.t, 1))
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
        loop, header, outputs = self._loop, reader.header, reader.outputs()
        records = [storage.from_fields(StepRecord, record) for record in header["history"]]
        kept = model_file.read_windows(reader, self._base) if loop.options.keep_model else []
        windows = [window for window in kept for _ in window.plans]
        log = [
            Logged(record, {name: values[k] for name, values in outputs.items()}, window)
            for k, (record, window) in enumerate(itertools.zip_longest(records, windows), start=1)
        ]
        numbers = {record.t: k for k, record in enumerate(records, start=1)}
        first, *later = reader.states(header["saved"], loop.origin)
        run = dataclasses.replace(
            run_file.read(reader, {"steps": len(log), "t": records[-1].t} | header, loop),
            saved=((0, first), *((numbers[state.t], state) for state in later)),
            log=log,
            column_solves=header["column_solves"],
            points=self._order.labels(header["chosen_dofs"]),
        )
        if (window := header.get("window")) is None or window["ranks"] != self._comm.size:
            return run
        return dataclasses.replace(run, anchor=run_file.read(reader, window, loop, "window/"))

    def _replay(self) -> None:
        """Compute the window again in which the run stopped, so as to go on as it would have."""
        loop, run = self._loop, self._loop.run
        if run.anchor is None:
            return
        left = loop.model.users_values()
        with one_thread():
            loop.feed.go_to(run.anchor.position, run.anchor.steering)
            steps = loop.look_ahead(run.anchor.carried())
        taken, last = run.steps - run.anchor.steps, run.log[-1].record
        again = steps[min(taken, len(steps)) - 1].record
        same = (again.t, again.rank) == (last.t, last.rank)
        if same and np.allclose(again.singular_values, last.singular_values, rtol=_SAME, atol=0):
            loop.run = dataclasses.replace(run, ahead=steps[taken:])
            for k, step in enumerate(steps[:taken], start=run.anchor.steps):
                run.log[k] = dataclasses.replace(run.log[k], window=step.window)
        else:
            loop.feed.rewind(left)

    def _contents(self, run: Run[Compressed], data: Data) -> storage.Contents:
        loop = self._loop
        contents = record_of(loop.solution(run)).contents(self._order)
        contents.header |= run_file.add(contents, run) | {
            "kind": "checkpoint",
            "options": loop.options.identity(),
            "conservative": loop.options.conservative,
            "problem": self._base.figures,
            "output_figures": self._outputs,
            "present": self._printer.of_changes(data),
            "saved": len(run.saved),
            "warnings": {kind: c.text for kind, c in run.said.items() if c.weight != "note"},
        }
        if run.anchor is not None:
            window = run_file.add(contents, run.anchor, "window/")
            contents.header["window"] = window | {"ranks": self._comm.size}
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
