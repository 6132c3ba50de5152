"""A checkpoint, as a part of the loop: it resumes the run, and then keeps up with it."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.completion import Compressed
from dolfinx_tdbcur.method.steps import Complaint
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.files import archive, storage, stored_outputs
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.dof_order import mismatch
from dolfinx_tdbcur.results.solution import StepRecord
from dolfinx_tdbcur.run.files import input_order, model_file, run_file
from dolfinx_tdbcur.run.files.fingerprint import difference
from dolfinx_tdbcur.run.files.mean_data import MeanData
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


def _peek(path: object, comm: MPI.Comm) -> Header:
    """Return a file's header on the first rank. Whatever is wrong shows when it is opened."""
    if comm.rank == 0 and path is not None:
        with contextlib.suppress(OSError, TypeError, ValueError):
            file = archive.Archive(archive.as_path(path, "checkpoint"), verify=False)
            file.close()
            return file.header
    return {}


def in_its_order(problem: Statement, path: object, comm: MPI.Comm) -> Statement:
    """Return a problem with its random inputs in the order of its checkpoint, if it has one."""
    header = _peek(path, comm)
    known = comm.bcast({key: header[key] for key in ("problem", "inputs") if key in header})
    return input_order.as_stored(problem, known)


def memory(path: Path | None, comm: MPI.Comm) -> int:
    """Return the bytes that the run of a checkpoint had for a rank; else no limit."""
    stored = comm.bcast(_peek(path, comm).get("memory"))
    return stored if isinstance(stored, int) and stored > 0 else sys.maxsize


def by_chain_rule(path: Path, comm: MPI.Comm) -> bool:
    """Tell whether there is a checkpoint whose run took Dt(H(u)) by the chain rule, and warn."""
    header = _peek(path, comm)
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
    safe = file.open()
    written, due = safe, time.monotonic() + INTERVAL

    def after_step() -> None:
        nonlocal safe, written, due
        safe, steps, now = file.after_step(safe), loop.run.steps, time.monotonic()
        if loop.done or (steps % every == 0 if every else loop.comm.bcast(now >= due)):
            written = safe if file.write(safe) else written
            due = now + max(INTERVAL, (time.monotonic() - now) / _SHARE)

    try:
        yield after_step
    except (KeyboardInterrupt, Exception) as error:
        if loop.in_step(error) and safe is not written:
            with contextlib.suppress(RuntimeWarning):  # It must not hide the error.
                file.write(safe)
        raise


@dataclasses.dataclass(frozen=True)
class _Reached:
    """A run, the user's data after its last step, and their mean over all its steps."""

    run: Run[Compressed]
    data: Data
    mean: MeanData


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
        self._space = self._order.shown.describe()
        self._outputs = stored_outputs.fingerprint(loop.outputs, self._base.data)
        self._sizes: list[float] = []  # Those of all steps.
        self._margins: dict[int, tuple[float, float]] = {}  # Of the steps beside a jump.

    def open(self) -> _Reached:
        """Set the loop's run to the file's, if there is one, and check that it can be written."""
        loop, comm, path = self._loop, self._comm, self._path
        mean = MeanData()
        with together(comm):
            found = self._writes and path.exists()
        if any(comm.allgather(found)):
            left = loop.model.users_values()
            with together(comm), contextlib.closing(storage.Reader(path, self._order)) as reader:
                with together(self._order.comm):
                    if self._order.comm.rank == 0:
                        self._require_same_run(reader.header)
                loop.run = self._read(reader)
            input_order.warn_of_swaps(self._base, reader.header, path)
            loop.feed.rewind(left)
            reached = self._read_data_again(reader.header)
            self._require_same_data(reader.header, reached)
            mean = reached.mean
            if not loop.done:
                loop.feed.rewind(left)
                self._replay()
            loop.say(Complaint(*item) for item in reader.header["warnings"].items())
        with together(comm):
            if self._writes:
                (archive.remove_leftovers if loop.done else archive.require_writable)(path)
        return _Reached(loop.run, self.read_data(), mean)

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
        other = other or stored_outputs.differs(header.get("output_figures", {}), self._outputs)
        if other := other or self._base.differs(header["problem"]):
            raise ValueError(f"{self._path} belongs to a run with {other}. {_REMEDY}")

    def _read_data_again(self, header: Header) -> _Reached:
        """Take `update` through the file's steps, as far as that tells anything."""
        loop, run = self._loop, self._loop.run
        times = [run.saved[0][1].t, *(entry.record.t for entry in run.log)]
        grid, listed = loop.options.timing.grid, set(loop.options.timing.times.tolist())
        known = run.position.sizes[::-1]  # An older file holds the last few only.
        sizes = header.get("step_sizes") or [*np.diff(times)[: -len(known)].tolist(), *known]
        position, mean = Position(0, times[0]), MeanData()
        self._margins = {k: (early, late) for k, early, late in header.get("step_margins", [])}
        for size, end in zip(sizes, times[1:], strict=True):
            if grid and "step_sizes" not in header and position.number < grid.steps:
                size = grid.stride(position).size
            margins = self._margins.get(position.number, (0.0, 0.0))
            stride = Stride(position, size, end, 1, end in listed, margins)
            position = stride.after
            self._sizes.append(size)
            if loop.model.has_update or position.number == run.steps:
                mean = mean.after(self._base, loop.feed.planner(stride))
        return _Reached(run, self.read_data(), mean)

    def _require_same_data(self, header: Header, reached: _Reached) -> None:
        """Refuse a file unless `update` brings back the data that its steps had."""
        loop, t = self._loop, reached.run.t
        mine = self._of_steps(reached)
        with together(self._comm):
            if not self._writes:
                return
            at_end = difference(header["present"], mine["present"])
            if "mean_data" in header:
                stored = header["mean_outputs"], mine["mean_outputs"]
                before = difference(header["mean_data"], mine["mean_data"])
                before = before or stored_outputs.differs(*stored)
            else:
                before = at_end
            # A callback that was called in both runs may be what changed the data.
            doubtful = loop.watched and header.get("watched", True)
            if at_end and not (loop.done and doubtful):
                raise ValueError(
                    f"{self._path} belongs to a run whose constants or functions had other values "
                    f"at t = {t:.6g}. Either update(t) differs, or they were changed in a way "
                    "that a restart cannot repeat, such as by a callback. Set them in update(t) "
                    f"from t alone, or start a new run from load(path, V).final. {_REMEDY}"
                )
            text = (
                f"{self._path} belongs to a run whose constants or functions had other values, up "
                f"to t = {t:.6g}, than update(t) gives now."
            )
            if before and not doubtful:
                raise ValueError(f"{text} {_REMEDY}")
            if before and (loop.model.has_update or "mean_data" in header):
                warnings.warn(
                    f"{text} Unless the callback made that difference, the result is another "
                    "problem's: name another checkpoint, or delete this one.",
                    AccuracyWarning,
                    stacklevel=caller_level(),
                )

    def _of_steps(self, reached: _Reached) -> Header:
        """Return what identifies the data of the steps so far. Collective."""
        return {
            "present": self._printer.of_changes(reached.data),
            "mean_data": reached.mean.figures(self._base),
            "mean_outputs": stored_outputs.fingerprint(
                self._loop.outputs, reached.mean.data(self._base)
            ),
        }

    def after_step(self, before: _Reached) -> _Reached:
        """Return what to write after the step that was just taken, and its callback."""
        loop, plan = self._loop, self._loop.feed.current.plan
        self._sizes[plan.number :] = [plan.stride.size]
        if not plan.number:  # The run may be taken again.
            self._margins.clear()
        if any(plan.stride.margins):
            self._margins[plan.number] = plan.stride.margins
        mean = (before.mean if plan.number else MeanData()).after(self._base, plan)
        if loop.watched:
            mean = mean.without_changes(plan.final, self._base.live())
        return _Reached(loop.run, self.read_data(), mean)

    def _read(self, reader: storage.Reader) -> Run[Compressed]:
        loop, header, outputs = self._loop, reader.header, reader.outputs()
        records = [storage.from_fields(StepRecord, record) for record in header["history"]]
        kept = model_file.read_windows(reader, self._base) if loop.options.keep_model else []
        windows = [window for window in kept for _ in window.plans]
        tables = loop.outputs.joined(outputs, (len(records) + 1, len(loop.method.weights)))
        log = [
            Logged(record, tables[k], window)
            for k, (record, window) in enumerate(itertools.zip_longest(records, windows), start=1)
        ]
        numbers = {record.t: k for k, record in enumerate(records, start=1)}
        first, *later = reader.states(header["saved"], loop.origin)
        if kept:  # A run that was taken again has a finer start.
            self._base.starts = model_file.read_starts(reader)
        pending = [Complaint(*fields) for fields in header.get("pending", ())]
        run = dataclasses.replace(
            run_file.read(reader, {"steps": len(log), "t": records[-1].t} | header, loop, tables),
            first_outputs=tables[0],
            output_errors=reader.output_errors(),
            pending={complaint.kind: complaint for complaint in pending},
            reruns=tuple(header.get("reruns", ())),
            saved=((0, first), *((numbers[state.t], state) for state in later)),
            log=log,
            column_solves=header["column_solves"],
            points=self._order.labels(header["points" if "points" in header else "chosen_dofs"]),
        )
        if (window := header.get("window")) is None or window["ranks"] != self._comm.size:
            return run
        return dataclasses.replace(
            run, anchor=run_file.read(reader, window, loop, tables, "window/")
        )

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

    def _contents(self, reached: _Reached) -> storage.Contents:
        loop, run = self._loop, reached.run
        contents = record_of(loop.solution(run)).contents(self._order.shown)
        contents.order = self._order
        contents.header |= run_file.add(contents, run) | {
            "kind": "checkpoint",
            "options": loop.options.identity(),
            "memory": loop.options.memory,
            "conservative": loop.options.conservative,
            "problem": self._base.figures,
            "output_figures": self._outputs,
            "inputs": input_order.ranks(loop.statement),
            **self._of_steps(reached),
            "step_sizes": self._sizes[: run.steps],
            "step_margins": [[k, *pair] for k, pair in self._margins.items() if k < run.steps],
            "watched": bool(loop.watched),
            "saved": len(run.saved),
            "warnings": {kind: c.text for kind, c in run.said.items() if c.weight != "note"},
            "pending": [dataclasses.astuple(complaint) for complaint in run.pending.values()],
            "reruns": run.reruns,
            "points": self._order.places(run.points),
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

    def write(self, reached: _Reached) -> bool:
        """Write a run and the user's data after it. A failure does not stop the run."""
        try:
            contents = self._contents(reached)
            storage.write(self._path, self._comm, self._order.shown, contents, self._guard)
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
