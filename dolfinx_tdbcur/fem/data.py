"""Private copies of all that a form reads, and their values by sample and by time.

The compiled forms see only the copies, so a solve never changes the user's functions and constants.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.errors import caller_level
from dolfinx_tdbcur.fem.forms.shape import Shape
from dolfinx_tdbcur.fem.forms.submeshes import Meshes
from dolfinx_tdbcur.fem.series import Series

Data = dict[Any, np.ndarray]
"""The values of the deterministic inputs at one time, flat, by their private copy."""

Level = tuple[str, int]
"""The slot of a known function, or "" for the state that is sought, and the number of a block."""

_NO_SAMPLE = np.array([np.nan])


@dataclass(frozen=True)
class RandomInput:
    """A constant or a function that depends on the sample.

    Attributes:
        columns: Its columns in the table of parameters.
        modes: For a function `mean + modes @ coordinates`, (local DOFs, columns), with ghosts,
        mean: and (local DOFs,).
        series: For a constant with a history of its own in each sample, those,
        clock: and the constant that has the time.
        derived: For a function that is an expression of the others: gives its values at some DOFs.
    """

    columns: slice
    modes: np.ndarray | None = None
    mean: np.ndarray | None = None
    series: Series | None = None
    clock: fem.Constant | None = None
    derived: Callable[[MPI.Comm, np.ndarray], Callable[[np.ndarray], np.ndarray]] | None = None

    def values(self, parameters: np.ndarray, data: Data) -> np.ndarray:
        """Return a constant's entries, or a function's coordinates, (., k) for samples (k, d)."""
        own = parameters[:, self.columns]
        return own.T if self.series is None else self.series.at(data[self.clock][0], own)


@dataclass(frozen=True)
class Displacement:
    """What moves each sample's mesh: a function, and the `Interpolant` of the user's inputs."""

    function: fem.Function
    interpolant: Any


class View(fem.Function):
    """One field of a function on a mixed space, which shares its values."""

    def __init__(self, whole: fem.Function, subspace: fem.FunctionSpace) -> None:
        super().__init__(subspace, whole.x)
        self.whole = whole


def whole_of(item: Any) -> Any:
    """Return the function behind a `View`, or else the item itself."""
    return item.whole if isinstance(item, View) else item


def values_of(item: fem.Function | fem.Constant) -> np.ndarray:
    """Return a flat, writable view of the values of a function or a constant."""
    return item.x.array if isinstance(item, fem.Function) else item.value.reshape(-1)


def copied(values: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """Return a copy of an array: an earlier one, if that is still equal."""
    return earlier if earlier is not None and np.array_equal(values, earlier) else values.copy()


def constants_in(data: Data) -> list[np.ndarray]:
    """Return the values of the constants among some data."""
    return [values for item, values in data.items() if isinstance(item, fem.Constant)]


@contextmanager
def holding(values: dict[Any, Any]) -> Iterator[None]:
    """Give functions and constants other values for a while."""
    saved = {item: values_of(item).copy() for item in values}
    try:
        _assign(values)
        yield
        _assign(saved)
    except BaseException:  # Also an interrupt that strikes while they are put back.
        _assign(saved)
        raise


def _assign(values: dict[Any, Any]) -> None:
    for item, value in values.items():
        values_of(item)[:] = value


def _copy_of(item: Any) -> Any:
    if isinstance(item, fem.Function):
        return fem.Function(item.function_space)
    return fem.Constant(item.ufl_domain(), np.zeros(item.ufl_shape))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The functions that differ by sample because a step computes them.

    Attributes:
        functions: One for each block, as the forms have it.
        previous: For some blocks, the function that forms read for its value at the step's start.
        aliases: The user's other functions that a step writes, each with the one of those above
            that has its values after the step.
        meshes: The meshes that they and the forms live on.
    """

    functions: list[fem.Function]
    previous: Mapping[int, fem.Function] = field(default_factory=dict)
    aliases: Mapping[fem.Function, fem.Function] = field(default_factory=dict)
    meshes: Meshes = field(default_factory=Meshes)

    @property
    def every(self) -> list[fem.Function]:
        """All three kinds."""
        return list(dict.fromkeys([*self.functions, *self.previous.values(), *self.aliases]))


class Inputs:
    """The inputs of a problem.

    Args:
        unknowns: What a step computes.
        terminals: Every function and constant that the problem reads, in a repeatable order.
        random: The random ones among them.
        parameters: The random inputs of all samples, (s, d).
        time: The user's time constant.
        update: The user's function that sets data for a time.
        step: The user's constant for the length of a step.
        displacement: That of each sample's mesh.

    Attributes:
        copies: The private copy of each of the user's objects.
        users_varying: The random inputs, and the function of the displacement.
        random: Those by their private copies.
        shape: The map to each sample's mesh, for forms in the private copies.
        states: The copy of each block's unknown.
        pasts: The known functions that forms have asked for; see `shaped` for their slots.
        sigma: That in `Dt(u) = sigma (u - z)`.
        weights: Those of the single values in z,
        times: and their times.
        readings: How often the user's data have been read.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        terminals: Iterable[Any],
        random: dict[Any, RandomInput],
        parameters: np.ndarray,
        time: fem.Constant | None,
        update: Callable[[float], object] | None,
        step: fem.Constant | None = None,
        displacement: Displacement | None = None,
    ) -> None:
        self._mesh = unknowns.functions[0].function_space.mesh
        self.displacement, self.users_random, self.users_varying = (
            displacement,
            random,
            dict(random),
        )
        if displacement:
            derived = functools.partial(displacement.interpolant.of_inputs, random)
            self.users_varying[displacement.function] = RandomInput(slice(0, 0), derived=derived)
        read = [*unknowns.functions, *terminals, *unknowns.previous.values(), *self.users_varying]
        self.copies = {item: _copy_of(item) for item in dict.fromkeys(read)}
        self.states = [self.copies[function] for function in unknowns.functions]
        self.pasts = {("0", block): self.copies[f] for block, f in unknowns.previous.items()}
        self.sigma = fem.Constant(self._mesh, 1.0)
        self.weights, self.times = list[fem.Constant](), list[fem.Constant]()
        self.parameters = parameters
        self.random = {
            self.copies[item]: replace(entry, clock=self.copies.get(entry.clock))
            for item, entry in self.users_varying.items()
        }
        self.shape = displacement and Shape(self.copies[displacement.function])
        self._per_sample = [*unknowns.every, *self.users_varying]
        self.deterministic = [item for item in self.copies if item not in set(self._per_sample)]
        self.unknowns, self.time, self.update, self.step = unknowns, time, update, step
        self.readings, self._warned = 0, False
        self._last: Data = {}
        self._loaded = _NO_SAMPLE
        self._earlier: dict[Any, Any] = {}

    def reordered(self, order: Sequence[Any]) -> Inputs:
        """Return new inputs, whose table has the random ones in an order."""
        every = np.arange(self.parameters.shape[1])
        random, columns = {}, list[int]()
        for item in order:
            entry, start = self.users_random[item], len(columns)
            columns.extend(every[entry.columns])
            random[item] = replace(entry, columns=slice(start, len(columns)))
        columns.extend(every[len(columns) :])  # Those of random initial data come last.
        table = np.ascontiguousarray(self.parameters[:, columns])
        known = self.time, self.update, self.step, self.displacement
        return Inputs(self.unknowns, self.copies, random, table, *known)

    def private(self, expression: Any, V: fem.FunctionSpace) -> Any:
        """Return an expression to interpolate, in the copies and on each sample's mesh."""
        value = ufl.replace(expression, self.copies)
        return self.shape.value(value, V.ufl_element()) if self.shape else value

    def past(self, slot: str, block: int) -> fem.Function:
        """Return the known function of a slot."""
        if (slot, block) not in self.pasts:
            self.pasts[slot, block] = _copy_of(self.states[block])
        return self.pasts[slot, block]

    def levels(self) -> dict[fem.Function, Level]:
        """Return the level of each private function that differs by sample."""
        states = {state: ("", block) for block, state in enumerate(self.states)}
        return states | {function: level for level, function in self.pasts.items()}

    def known_functions(self) -> dict[fem.Function, Level]:
        """Return the level of each known function, and of the user's `previous`."""
        users = {function: ("0", block) for block, function in self.unknowns.previous.items()}
        return {function: level for level, function in self.pasts.items()} | users

    def stage_constants(self) -> dict[fem.Constant, tuple[str, int]]:
        """Return the constants by which a stage differences in time, with their kind and number."""
        kinds = {"sigma": [self.sigma], "weights": self.weights, "times": self.times}
        return {c: (kind, k) for kind, listed in kinds.items() for k, c in enumerate(listed)}

    def single(self, k: int) -> tuple[fem.Constant, fem.Constant]:
        """Return the weight and the time of one of the values of which z is the sum."""
        while len(self.weights) <= k:
            self.weights.append(fem.Constant(self._mesh, 0.0))
            self.times.append(fem.Constant(self._mesh, 0.0))
        return self.weights[k], self.times[k]

    def of_stage(self, sigma: float, weights: Sequence[float], times: Sequence[float]) -> Data:
        """Return the data by which a stage differences in time."""
        data = {self.sigma: np.array([sigma])}
        for k, (weight, time) in enumerate(zip(self.weights, self.times, strict=True)):
            data[weight] = np.array([weights[k] if k < len(weights) else 0.0])
            data[time] = np.array([times[k if k < len(times) else 0]])
        return data

    def earlier_copies(self) -> dict[Any, Any]:
        """Return a map from the copies that change within a step to twins for its start."""
        if not self._earlier:
            moving = [item for item in self.deterministic if self.update or item is self.time]
            earlier = {self.copies[item]: _copy_of(item) for item in moving}
            for item, entry in list(self.random.items()):
                if entry.series:
                    earlier[item] = _copy_of(item)
                    self.random[earlier[item]] = replace(entry, clock=earlier[entry.clock])
            self._earlier = earlier
        return self._earlier

    def as_earlier(self, data: Data) -> Data:
        """Return the values that `earlier_copies` take from the data at a step's start."""
        return {twin: data[copy] for copy, twin in self.earlier_copies().items() if copy in data}

    def read(self, t: float, also: Callable[[], Data], step: float | None = None) -> Data:
        """Bring the user's data to time `t` in a step, and return them with those of `also`."""
        # Whatever `update` computed from a sample's inputs would be wrong. NaN shows it.
        held = dict.fromkeys(self._per_sample if self.update else [], np.nan)
        given = ((self.time, t), (self.step, step))
        with holding(held | {c: value for c, value in given if not (c is None or value is None)}):
            if self.update:
                self.update(t)
                self._warn_of_lost_values()
            data = {self.copies[item]: values_of(item) for item in self.deterministic} | also()
            data = {key: copied(values, self._last.get(key)) for key, values in data.items()}
        self._last = data
        if self.displacement:  # It reads the user's data, which may be others than in the last run.
            self._loaded = _NO_SAMPLE
        self.readings += 1
        if any(np.isnan(values).any() for values in data.values()):
            raise ValueError(
                f"A coefficient, constant or boundary value is NaN at t = {t:.6g}. Note that "
                "update(t) may not read the unknown or the random inputs, since it runs once for "
                "all samples: write such terms in the UFL form, or in a DirichletBC."
            )
        return data

    def _warn_of_lost_values(self) -> None:
        """Warn, once, if `update` has set what differs by sample. A guess is no loss."""
        guesses = () if self.unknowns.aliases else self.unknowns.functions
        watched = [] if self._warned else [x for x in self._per_sample if x not in set(guesses)]
        if any(not np.isnan(values_of(item)).all() for item in watched):
            self._warned = True
            warnings.warn(
                "update(t) sets a random input, or a function that a step writes. That has no "
                "effect, since it runs once for all samples. Write it in a form or an Assign.",
                stacklevel=caller_level(),
            )

    def load(self, data: Data, sample: int) -> None:
        """Set the copies to the data of one time and the parameters of one sample."""
        for copy, values in data.items():
            if isinstance(copy, (fem.Function, fem.Constant)):
                values_of(copy)[:] = values
        row, known = self.parameters[sample], self._loaded
        same = np.array_equal(row, known)
        self._loaded = _NO_SAMPLE  # An interrupt may come between.
        for copy, entry in self.random.items():
            if entry.series and entry.clock in data:
                values_of(copy)[:] = entry.values(row[None], data)[:, 0]
            elif same or entry.series:
                continue
            elif entry.derived:
                every = np.arange(len(values_of(copy)))
                values_of(copy)[:] = entry.derived(MPI.COMM_SELF, every)(row[None])[:, 0]
            else:
                own = row[entry.columns]
                values_of(copy)[:] = own if entry.modes is None else entry.mean + entry.modes @ own
        self._loaded = known if same else row.copy()
