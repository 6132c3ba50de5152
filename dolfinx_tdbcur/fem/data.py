"""Private copies of all that a form reads, and their values by sample and by time.

The compiled forms see only the copies, so a solve never changes the user's functions and constants.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem, mesh

Data = dict[Any, np.ndarray]
"""The values of the deterministic inputs at one time, flat, by their private copy."""

_NO_SAMPLE = np.array([np.nan])


@dataclass(frozen=True)
class RandomInput:
    """A constant, or a function `mean + modes @ coordinates`, that depends on the sample.

    Attributes:
        columns: Its columns in the table of parameters.
        modes: For a function, (local DOFs, columns), with ghosts.
        mean: For a function, (local DOFs,).
    """

    columns: slice
    modes: np.ndarray | None = None
    mean: np.ndarray | None = None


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


def _copy_of(msh: mesh.Mesh, item: Any) -> Any:
    if isinstance(item, fem.Function):
        return fem.Function(item.function_space)
    return fem.Constant(msh, np.zeros(item.ufl_shape))


class Inputs:
    """The inputs of a problem.

    Args:
        unknown: The user's unknown.
        terminals: Every function and constant that the problem reads, in a repeatable order.
        random: The random ones among them.
        parameters: The random inputs of all samples, (s, d).
        time: The user's time constant.
        update: The user's function that sets data for a time.
        previous: The user's function for the state at the start of a step.
        step: The user's constant for its length.

    Attributes:
        copies: The private copy of each of the user's objects.
        random: As the argument, but by private copy.
        state: The copy of the unknown.
        pasts: The known functions that forms have asked for, by their slot; see `shaped`.
        sigma: That in `Dt(u) = sigma (u - z)`.
        weights: Those of the single values in z,
        times: and their times.
        readings: How often the user's data have been read.
    """

    def __init__(
        self,
        unknown: fem.Function,
        terminals: Iterable[Any],
        random: dict[Any, RandomInput],
        parameters: np.ndarray,
        time: fem.Constant | None,
        update: Callable[[float], object] | None,
        previous: fem.Function | None = None,
        step: fem.Constant | None = None,
    ) -> None:
        self._mesh = unknown.function_space.mesh
        self.copies = {
            item: _copy_of(self._mesh, item) for item in dict.fromkeys([unknown, *terminals])
        }
        self.state = self.copies[unknown]
        self.pasts = {} if previous is None else {"0": self.copies[previous]}
        self.sigma = fem.Constant(self._mesh, 1.0)
        self.weights, self.times = list[fem.Constant](), list[fem.Constant]()
        self.parameters = parameters
        self.random = {self.copies[item]: entry for item, entry in random.items()}
        self.users_random = random
        self._per_sample = [unknown, *random, *([] if previous is None else [previous])]
        self.deterministic = [item for item in self.copies if item not in set(self._per_sample)]
        self.unknown, self.time, self.update = unknown, time, update
        self.previous, self.step = previous, step
        self.readings = 0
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
        known = self.time, self.update, self.previous, self.step
        return Inputs(self.unknown, self.copies, random, table, *known)

    def past(self, slot: str) -> fem.Function:
        """Return the known function of a slot."""
        if slot not in self.pasts:
            self.pasts[slot] = _copy_of(self._mesh, self.unknown)
        return self.pasts[slot]

    def known_functions(self) -> dict[fem.Function, str]:
        """Return the slot of each known function, and of the user's `previous`."""
        slots = {function: slot for slot, function in self.pasts.items()}
        return slots if self.previous is None else slots | {self.previous: "0"}

    def stage_constants(self) -> dict[fem.Constant, tuple[str, int]]:
        """Return the constants by which a stage differences in time, with their kind and number."""
        kinds = {"sigma": [self.sigma], "weights": self.weights, "times": self.times}
        return {c: (kind, k) for kind, listed in kinds.items() for k, c in enumerate(listed)}

    def single(self, k: int) -> tuple[fem.Function, fem.Constant, fem.Constant]:
        """Return one of the values of which z is the sum, with its weight and its time."""
        while len(self.weights) <= k:
            self.weights.append(fem.Constant(self._mesh, 0.0))
            self.times.append(fem.Constant(self._mesh, 0.0))
        return self.past(str(k)), self.weights[k], self.times[k]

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
            self._earlier = {self.copies[item]: _copy_of(self._mesh, item) for item in moving}
        return self._earlier

    def as_earlier(self, data: Data) -> Data:
        """Return the values that `earlier_copies` take from the data at a step's start."""
        return {twin: data[copy] for copy, twin in self.earlier_copies().items()}

    def read(self, t: float, also: Callable[[], Data], step: float | None = None) -> Data:
        """Bring the user's data to time `t` in a step, and return them with those of `also`."""
        # Whatever `update` computed from a sample's inputs would be wrong. NaN shows it.
        held = dict.fromkeys(self._per_sample if self.update else [], np.nan)
        given = ((self.time, t), (self.step, step))
        with holding(held | {c: value for c, value in given if not (c is None or value is None)}):
            if self.update:
                self.update(t)
            data = {self.copies[item]: values_of(item) for item in self.deterministic} | also()
            data = {key: copied(values, self._last.get(key)) for key, values in data.items()}
        self._last = data
        self.readings += 1
        if any(np.isnan(values).any() for values in data.values()):
            raise ValueError(
                f"A coefficient, constant or boundary value is NaN at t = {t:.6g}. Note that "
                "update(t) may not read the unknown or the random inputs, since it runs once for "
                "all samples: write such terms in the UFL form, or in a DirichletBC."
            )
        return data

    def load(self, data: Data, sample: int) -> None:
        """Set the copies to the data of one time and the parameters of one sample."""
        for copy, values in data.items():
            if isinstance(copy, (fem.Function, fem.Constant)):
                values_of(copy)[:] = values
        row = self.parameters[sample]
        if not np.array_equal(row, self._loaded):
            self._loaded = _NO_SAMPLE  # Until all is set: an interrupt may come between.
            for copy, entry in self.random.items():
                own = row[entry.columns]
                values_of(copy)[:] = own if entry.modes is None else entry.mean + entry.modes @ own
            self._loaded = row.copy()
