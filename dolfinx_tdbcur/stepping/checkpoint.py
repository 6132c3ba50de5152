"""A run that keeps a checkpoint, and resumes from it."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.problem.fingerprint import Fingerprinter, difference
from dolfinx_tdbcur.results import archive, storage
from dolfinx_tdbcur.results.dof_order import mismatch
from dolfinx_tdbcur.results.solution import Solution, StepRecord
from dolfinx_tdbcur.results.state import State
from dolfinx_tdbcur.stepping.control import Decision, RankBand, Targets
from dolfinx_tdbcur.stepping.full_solves import Trajectories
from dolfinx_tdbcur.stepping.stepper import Stepper

INTERVAL = 180.0
"""Seconds between checkpoints, by default."""

_REMEDY = "It was left as it is. To start afresh, name another checkpoint or delete this one."


class CheckpointedRun(Stepper):
    """A stepper that can write all that its next step depends on.

    No generator has a state to keep: the random choices of a step follow from the seed and its
    number.
    """

    def __init__(self, problem: Any, t_span: Any, dt: float, **options: Any) -> None:
        self._complaints: dict[str, str] = {}
        super().__init__(problem, t_span, dt, **options)
        timeline, rank = self._timeline, options["rank"]
        self._options: dict[str, Any] = {
            "scheme": timeline.scheme.name,
            "t_span": f"({timeline.start:.14g}, {timeline.end:.14g})",
            "dt": self.dt,
            "rank": (
                f"RankBand({float(rank.lower):.14g}, {float(rank.upper):.14g})"
                if isinstance(rank, RankBand)
                else rank
            ),
            "tol": self._tol,
        }
        for name in sorted(options.keys() - {"comm", *self._options}):
            self._options[name] = options[name]

    def _warn(self, kind: str, text: str, *, again: bool = False) -> None:
        if again or kind not in self._warned:
            self._complaints = self._complaints | {kind: text}
        super()._warn(kind, text, again=again)

    def run(
        self,
        path: Path,
        every: int | None,
        callback: Callable[[State], object] | None,
        progress: bool | None,
    ) -> Solution:
        """Resume from a file if it exists, and take the remaining steps."""
        comm = self._layout.comm
        self._prepare(comm.bcast(path))
        safe, written, due = self._snapshot(), len(self._records), time.monotonic() + INTERVAL

        def after_step() -> None:
            nonlocal safe, written, due
            safe, steps, now = self._snapshot(), len(self._records), time.monotonic()
            if self.done or (steps % every == 0 if every else comm.bcast(now >= due)):
                written = steps if safe._write() else written
                # Large files are written less often, so that they take a tenth of the time at most.
                due = now + max(INTERVAL, 10 * (time.monotonic() - now))

        try:
            return self._finish(callback, progress, after_step)
        except (KeyboardInterrupt, Exception) as error:
            # Under MPI, an interrupt may find the ranks at different points.
            in_step = comm.size == 1 or hasattr(error, "on_all_ranks")
            if in_step and len(safe._records) > written:
                with contextlib.suppress(RuntimeWarning):  # It must not hide the error.
                    safe._write()
            raise

    def _snapshot(self) -> CheckpointedRun:
        """Return the run as it is between two steps, since an interrupt can strike within one."""
        snapshot = copy.copy(self)  # A step replaces its arrays, and never changes them.
        snapshot._saved, snapshot._records = list(self._saved), list(self._records)
        snapshot._data = self._fingerprinter.read_data()
        return snapshot

    def _prepare(self, path: Path) -> None:
        comm, timeline = self._layout.comm, self._timeline
        self._path, self._writes = path, storage.writing_role(comm, self._layout.within)[1]
        self._fingerprinter = Fingerprinter(self._problem, self._model, timeline.scheme.trapezoidal)
        self._order, self._data = self._fingerprinter.order, self._fingerprinter.read_data()
        self._space = self._order.describe()
        self._fingerprint = self._fingerprinter.of_problem(timeline.start, timeline.end, self.dt)
        with together(comm):
            found = self._writes and path.exists()
        if any(comm.allgather(found)):
            with together(comm), contextlib.closing(storage.Reader(path, self._order)) as reader:
                self._restore(reader)
            if not self.done:
                self._require_same_data(reader.header["present"])
            for kind, text in reader.header["warnings"].items():
                self._warn(kind, text)
        with together(comm):
            if self._writes:
                (archive.remove_leftovers if self.done else archive.require_writable)(path)

    def _require_same_run(self, header: dict[str, Any]) -> None:
        """Refuse the header of another run. Only the first rank of a mesh can tell."""
        if header["kind"] != "checkpoint":
            raise ValueError(
                f"{self._path} holds saved results, which load() opens; no run can resume from "
                f"it. {_REMEDY}"
            )
        for name, mine in self._options.items():
            stored = header["options"].get(name, mine)
            inexact = isinstance(stored, float) and isinstance(mine, float)
            if not (math.isclose(stored, mine, rel_tol=1e-12) if inexact else stored == mine):
                raise ValueError(
                    f"{self._path} belongs to a run with another {name}: {stored}, not {mine}. "
                    f"{_REMEDY}"
                )
        other = mismatch(header["space"], self._space)
        if other := other or difference(header["problem"], self._fingerprint):
            raise ValueError(f"{self._path} belongs to a run with {other}. {_REMEDY}")

    def _require_same_data(self, stored: dict[str, Any]) -> None:
        """Refuse to go on unless `update` brings back the data that the last step left."""
        self._timeline.plan(self._model, len(self._records) - 1)
        mine = self._fingerprinter.of_changes(self._fingerprinter.read_data())
        with together(self._layout.comm):
            if self._writes and difference(stored, mine):
                raise ValueError(
                    f"{self._path} belongs to a run whose constants or functions had other values "
                    f"at t = {self.t:.6g}. Either update(t) differs, or they were changed in a way "
                    "that a restart cannot repeat, such as by a callback. Set them in update(t) "
                    f"from t alone, or start a new run from load(path, V).final. {_REMEDY}"
                )

    def _restore(self, reader: storage.Reader) -> None:
        header = reader.header
        with together(self._layout.within):
            if self._layout.within.rank == 0:
                self._require_same_run(header)
        self._records = [storage.from_fields(StepRecord, record) for record in header["history"]]
        self._column_solves = header["column_solves"]
        self._points = self._order.labels(header["chosen_dofs"])
        self._saved, self._state = reader.states(header["saved"], self._saved[0]._origin), None
        targets = storage.from_fields(Targets, header["decision"]["targets"])
        self._decision = storage.from_fields(Decision, header["decision"] | {"targets": targets})
        earlier = range(header["earlier"])
        self._history = [reader.factors(f"carried/{k}") for k in earlier]
        self._witnesses = Trajectories(
            np.array(header["witnesses"], dtype=int),
            [np.ascontiguousarray(reader.vectors(f"witnesses/{k}").T) for k in earlier],
        )

    def _contents(self) -> storage.Contents:
        states = [(state.t, state._factors) for state in self._saved]
        if states[-1][0] != self.t:
            states.append((self.t, self._history[0].leading(self._decision.shown)))
        contents = storage.Contents.of_results(
            self._order, states, self._problem._weights, self._records, self._column_solves,
            self._order.owned_among(self._points),
        )  # fmt: skip
        contents.header |= {
            "kind": "checkpoint",
            "options": self._options,
            "problem": self._fingerprint,
            "present": self._fingerprinter.of_changes(self._data),
            "saved": len(self._saved),
            "earlier": len(self._history),
            "decision": dataclasses.asdict(self._decision),
            "witnesses": self._witnesses.samples,
            "warnings": self._complaints,
        }
        for k, factors in enumerate(self._history):
            contents.add_factors(f"carried/{k}", factors)
            contents.vectors[f"witnesses/{k}"] = self._witnesses.states[k].T
        return contents

    def _guard(self) -> None:
        """Refuse to replace a file that something else has put there since the run began."""
        if self._path.exists():
            with contextlib.closing(archive.Archive(self._path, verify=False)) as present:
                self._require_same_run(present.header)

    def _write(self) -> bool:
        """Write the checkpoint, and tell whether that worked. A failure does not stop the run."""
        comm = self._layout.comm
        try:
            storage.write(self._path, comm, self._order, self._contents(), self._guard)
        except (OSError, ValueError) as error:
            with together(comm):
                if comm.rank == 0:
                    warnings.warn(
                        f"The checkpoint {self._path} could not be written, so it stays as it "
                        f"was, and the run goes on. The cause: {error}",
                        RuntimeWarning,
                        stacklevel=caller_level(),
                    )
            return False
        return True
