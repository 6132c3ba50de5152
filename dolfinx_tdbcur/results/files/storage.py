"""Writes and reads the files of a run on many ranks. One rank touches the file, mode by mode."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import broadcast, gather, together
from dolfinx_tdbcur.results.files.archive import Archive, Header, write_archive
from dolfinx_tdbcur.results.files.dof_order import DofOrder, mismatch
from dolfinx_tdbcur.results.files.shares import Divided, deal
from dolfinx_tdbcur.results.functional import Origin, SampleFigures
from dolfinx_tdbcur.results.snapshot import Snapshot
from dolfinx_tdbcur.results.state import State

Value = TypeVar("Value")

_SHOWN = ("states/", "rates/")  # Vectors that hold the kept blocks alone.


@dataclasses.dataclass
class Contents:
    """What goes into a file.

    Attributes:
        header: Whatever JSON can hold.
        arrays: Arrays that are whole on every rank, or divided among those of the mesh.
        vectors: Arrays (owned DOFs, k). The file holds each as (k, all DOFs).
        order: That of all blocks, if it holds more than the user's states.
    """

    header: Header
    arrays: dict[str, np.ndarray | Divided]
    vectors: dict[str, np.ndarray]
    order: DofOrder | None = None

    @classmethod
    def of_results(
        cls,
        order: DofOrder,
        states: Sequence[Snapshot],
        history: Sequence[object],
        column_solves: int,
        chosen_dofs: np.ndarray,
        outputs: Mapping[str, np.ndarray],
    ) -> Contents:
        """Return the contents that make up a solution. Collective."""
        samples = states[-1].samples
        header = {
            "kind": "solution",
            "space": order.describe(),
            "times": [state.t for state in states],
            "history": [vars(record) for record in history],
            "column_solves": column_solves,
            "chosen_dofs": order.positions(chosen_dofs),
            "outputs": list(outputs),
            "samples": samples and samples.columns,
            "samples_ordered": samples and samples.ordered,
            "displaced": samples and samples.displaced,
        }
        contents = cls(header, {"weights": states[-1].weights}, {})
        for number, state in enumerate(states):
            contents.add_factors(f"states/{number}", state.factors)
            if state.rate is not None:
                contents.add_factors(f"rates/{number}", state.rate)
                if state.rate.basis is state.factors.basis:
                    del contents.vectors[f"rates/{number}/basis"]
        # A name is the user's text, so it stays in the header.
        for number, values in enumerate(outputs.values()):
            contents.arrays[f"outputs/{number}"] = values
        return contents

    def add_factors(self, name: str, factors: Factors) -> None:
        """Add both factors of a state."""
        self.vectors[f"{name}/basis"] = factors.basis
        self.arrays[f"{name}/coefficients"] = factors.coefficients


def writing_role(comm: MPI.Comm, within: MPI.Comm) -> tuple[bool, bool]:
    """Tell whether this rank's copy of the mesh is the one written, and whether it writes it."""
    written = bool(within.allreduce(comm.rank == 0, MPI.LOR))
    return written, written and within.rank == 0


def write(
    path: Path, comm: MPI.Comm, order: DofOrder, contents: Contents, guard: Callable[[], None]
) -> None:
    """Write a file, unless `guard`, which runs on the writing rank, raises. Collective."""
    written, writes = writing_role(comm, order.comm)
    arrays: dict[str, tuple[tuple[int, ...], Iterable[np.ndarray]]] = {}

    def gathered(shares: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for share in shares:
            yield from gather(order.comm, share)

    whole, header = contents.order or order, dict(contents.header)
    orders = {"orientations": order}
    if not whole.blocks.all_kept:
        header["all_blocks"], orders["all_orientations"] = whole.describe(), whole
    turns = {k: Divided((int(o.size),), [o.orientations]) for k, o in orders.items() if o.oriented}
    for name, array in (contents.arrays | turns).items():
        arrays[name] = (
            array.shape,
            gathered(array.shares) if isinstance(array, Divided) else [array],
        )
    for name, block in contents.vectors.items():
        own = order if name.startswith(_SHOWN) else whole
        arrays[name] = (block.shape[1], int(own.size)), gathered(map(own.to_file, block.T))
    with together(comm):
        try:
            if writes:
                guard()
                write_archive(path, header, arrays)
        finally:
            # The other ranks send all their shares, even if the writer has failed.
            if written and order.comm.size > 1:
                for _, pieces in arrays.values():
                    collections.deque(pieces, maxlen=0)


def require_results(path: Path) -> None:
    """Refuse to replace anything but a sound file of results."""
    if not path.is_file():
        return
    try:
        with contextlib.closing(Archive(path)) as archive:
            if archive.header["kind"] == "solution":
                return
            cause = f"{path} is a {archive.header['kind']}, not a file of results."
    except ValueError as error:
        cause = str(error)
    raise FileExistsError(
        f"{cause} It was left as it is: save under another name, or pass overwrite=True."
    )


class Reader:
    """A file that is open on all the ranks of a mesh. All methods are collective over those.

    Raises:
        ValueError: The file cannot be read, or belongs to another mesh or space.
    """

    def __init__(self, path: Path, order: DofOrder) -> None:
        self._order, self._comm = order, order.comm
        self._archive: Archive | None = None
        with together(self._comm):
            if self._comm.rank == 0:
                self._archive = Archive(path)
        self.header: Header = self._shared(lambda archive: archive.header)
        difference = mismatch(self.header["space"], order.shown.describe())
        orders = {"orientations": order.shown}
        if "all_blocks" in self.header and not order.blocks.all_kept:
            whole, orders["all_orientations"] = order.describe(), order
            difference = difference or mismatch(self.header["all_blocks"], whole)
        if difference := self._comm.bcast(difference):
            self.close()
            raise ValueError(
                f"{path} belongs to {difference}. Build the mesh and the space as the run that "
                "wrote it did, or name another file."
            )
        self._orientations = {own: own.orientations for own in (order, order.shown)}
        for name, own in orders.items():
            if own.oriented:
                (stored,) = self.shares(name, len(own.orientations))
                self._orientations[own] = stored.astype(np.int64)

    @property
    def turned(self) -> bool:
        """Whether some DOFs meant something else where the file was written."""
        same = np.array_equal(self._orientations[self._order], self._order.orientations)
        return not self._comm.allreduce(same, MPI.LAND)

    def close(self) -> None:
        """Close the file."""
        if self._archive:
            self._archive.close()

    def _shared(self, read: Callable[[Archive], Value]) -> Value:
        with together(self._comm):
            value: Any = read(self._archive) if self._archive else None
        return broadcast(self._comm, value)

    def array(self, name: str) -> np.ndarray:
        """Return an array, whole on every rank."""
        return self._shared(lambda archive: archive.array(name))

    def shares(self, name: str, length: int, count: int = 1) -> Iterator[np.ndarray]:
        """Yield this rank's share, of some length, of an array's first stretches, such as rows."""
        lengths = itertools.cycle(self._comm.allgather(length))
        pieces = self._archive.pieces(name, lengths) if self._archive else iter(())
        for _ in range(count):
            yield deal(self._comm, pieces)

    def vectors(self, name: str) -> np.ndarray:
        """Return vectors at the owned DOFs, (owned, k)."""
        order = self._order.shown if name.startswith(_SHOWN) else self._order
        count = self.header["arrays"][name][0]
        result = np.empty((order.owned, count))
        for k, share in enumerate(self.shares(name, len(order.orientations), count)):
            result[:, k] = order.from_file(share, self._orientations[order])
        return result

    def factors(self, name: str) -> Factors:
        """Return the factors of a state."""
        return Factors(self.vectors(f"{name}/basis"), self.array(f"{name}/coefficients"))

    def states(self, count: int | None = None, origin: Origin | None = None) -> list[State]:
        """Return the states of the solution, or the first few."""
        weights, stored, states = self.array("weights"), self.header["arrays"], []
        samples = None
        if (columns := self.header.get("samples")) is not None:
            flags = (self.header.get(key, False) for key in ("samples_ordered", "displaced"))
            samples = SampleFigures(columns, *flags)
        for number, t in enumerate(self.header["times"][:count]):
            factors, name, rate = self.factors(f"states/{number}"), f"rates/{number}", None
            if f"{name}/basis" in stored:
                rate = self.factors(name)
            elif f"{name}/coefficients" in stored:
                rate = Factors(factors.basis, self.array(f"{name}/coefficients"))
            states.append(State(self._order.blocks.shown, t, factors, weights, origin, rate))
            record_of(states[-1]).stored_samples = samples
        return states

    def outputs(self) -> dict[str, np.ndarray]:
        """Return the values of the outputs, by name."""
        names = self.header.get("outputs", [])
        return {name: self.array(f"outputs/{number}") for number, name in enumerate(names)}

    def output_errors(self) -> dict[str, float]:
        """Return their estimated errors, unless the file is of a format that has none."""
        errors = self.header.get("output_errors", ())
        return dict(zip(self.header.get("outputs", []), errors, strict=False))


class Keys(Generic[Value]):
    """The key in a file of each plain field of a dataclass. Renaming a field then loses nothing."""

    def __init__(self, kind: type[Value], **keys: str) -> None:
        self._kind, self._keys = kind, keys

    def write(self, item: Value) -> Header:
        """Return those fields by their keys."""
        return {key: getattr(item, name) for name, key in self._keys.items()}

    def read(self, stored: Header, **others: object) -> Value:
        """Rebuild the dataclass. A field that is newer than the file takes its default."""
        found = {name: stored[key] for name, key in self._keys.items() if key in stored}
        found = {name: tuple(x) if isinstance(x, list) else x for name, x in found.items()}
        return self._kind(**found, **others)


def from_fields(kind: type[Value], stored: Header) -> Value:
    """Rebuild a dataclass. A field that is newer than the file takes its default, or else zero."""
    values = {}
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if field.name in stored:
            value = stored[field.name]
            values[field.name] = tuple(value) if isinstance(value, list) else value
        elif field.default is field.default_factory is dataclasses.MISSING:
            values[field.name] = 0
    return kind(**values)
