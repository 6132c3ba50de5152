"""Functionals and point values that a run records for every sample at every step."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.blocks import Blocks
from dolfinx_tdbcur.fem.data import Data, Inputs, values_of
from dolfinx_tdbcur.fem.equation import switched_by
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.results.functional import Functional
from dolfinx_tdbcur.results.points import Probes
from dolfinx_tdbcur.results.pointwise import Max, Peak
from dolfinx_tdbcur.results.reading import Evaluator, Terminal
from dolfinx_tdbcur.results.spaces import require_unmapped
from dolfinx_tdbcur.results.tabulator import Bound, Tabulator

# Relative steps of finite differences. The last moves only the last bits, and shows the round-off
# of terms that cancel whatever the state is. That is often exactly zero, so it is tried many times.
_NUDGES = np.array([1e-6] * 2 + [1e-15] * 6)
_SLOW = 2.0**-60  # A sigma so small that sigma (u - z) loses no digit of any rate.


@dataclass(frozen=True)
class Staged:
    """A form with each `Dt` written out.

    Attributes:
        at_start: The initial data give its value.
        frozen: The user's objects that stood inside a `Dt`, and must not change in time.
    """

    form: ufl.Form
    at_start: bool
    frozen: list[Terminal]


Staging = Callable[[ufl.Form], Staged]


def _at_points(probes: Probes, basis: np.ndarray) -> Evaluator:
    modes = probes.of(basis).reshape(basis.shape[1], probes.present.size)
    return lambda _, levels, __: levels[""].T @ modes[: len(levels[""])]


class Outputs:
    """The user's `outputs=`, checked and compiled. It is false if there are none.

    All but `arrays` and `read` is collective over the mesh.

    Args:
        given: For each name, a scalar form, a `Max`, or points as `State.at` takes them.
        V: The unknown's space, or the blocks of all.
        inputs: The problem's.
        staging: For forms that hold `Dt`.

    Attributes:
        items: Each output, compiled, by its name.
        late: The names of those that have no value before the first step.
        keys: Where `Data` hold each function and constant that they read.
        own: Those of these that the problem does not read.
        slots: Those of the known functions of a stage that the forms read.
        width: The number of components in a table.
        of_state: Whether each is a function of the state alone.
        part_names: The output of each *part*: the components whose errors count together. Those
            are all of an output, or of one field of a mixed space.
        owners: The part of each component.
        recorded: If it was read from a file, what `read` gave at each of the stored times.
    """

    def __init__(
        self,
        given: object,
        V: fem.FunctionSpace | Blocks,
        inputs: Inputs,
        staging: Staging | None = None,
    ) -> None:
        self.blocks, self.inputs = Blocks.of(V), inputs
        self.late: set[str] = set()
        self.items: dict[str, Functional | Peak | Probes] = {}
        self.keys: dict[Terminal, object] = {}
        self._frozen: dict[object, str] = {}  # The output in whose `Dt` such a key stands.
        self._first: Data = {}
        self.recorded: list[Data] = []
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                'outputs must map names to forms or points, as in {"mass": u * ufl.dx, "tip": '
                f"[1.0, 0.5]}}, and not be a {type(given).__name__}."
            )
        if given and any(names != list(given) for names in self.blocks.comm.allgather(list(given))):
            raise ValueError("The outputs' names, or their order, differ between MPI ranks.")
        for name, item in (given or {}).items():
            if not isinstance(name, str):
                raise TypeError(f"The name of an output must be a str, not {name!r}.")
            try:
                is_max = isinstance(item, Max)
                item = record_of(item) if is_max else item
                if staging and isinstance(item, ufl.Form) and not item.arguments():
                    staged = staging(item)
                    item = staged.form
                    self.late |= set() if staged.at_start else {name}
                    self._frozen |= {self._key(data): name for data in staged.frozen}
                self.items[name] = self._compiled(item, is_max=is_max)
            except (TypeError, ValueError) as error:
                error.args = (f"Output {name!r}: {error}",)
                raise
        known = {*inputs.copies, *inputs.stage_constants()}
        self.own = [item for item in self.keys if item not in known]
        self._lay_out()

    def _lay_out(self) -> None:
        """Give each output its columns in a table."""
        self._columns: dict[str, slice] = {}
        self.part_names: list[str] = []
        self._switched: list[bool] = []
        owners, of_state, slots = list[int](), list[bool](), set[str]()
        for name, part in self.items.items():
            own = np.zeros(1, dtype=int)
            if isinstance(part, Probes):
                own = np.tile(part.parts, len(part.table))
            read = set() if isinstance(part, Probes) else set(part.slots.values())
            self._columns[name] = slice(len(owners), len(owners) + len(own))
            owners.extend(len(self.part_names) + own)
            self.part_names += [name] * (own.max(initial=-1) + 1)
            switched = not isinstance(part, Probes) and bool(switched_by(part.form))
            self._switched += [switched] * (own.max(initial=-1) + 1)
            of_state += [not read] * len(own)
            slots |= read
        self.slots, self.width = sorted(slots), len(owners)
        self.of_state = np.array(of_state, dtype=bool)
        self.owners = np.array(owners, dtype=int)
        self._members = np.equal.outer(owners, range(len(self.part_names))).astype(float)

    def _compiled(self, item: object, *, is_max: bool) -> Functional | Peak | Probes:
        blocks, inputs = self.blocks, self.inputs
        parts = item if isinstance(item, (list, tuple)) else ()
        numeric = not any(isinstance(part, (ufl.core.expr.Expr, ufl.Form)) for part in parts)
        if numeric and isinstance(item, (list, tuple, np.ndarray, numbers.Real)):
            require_unmapped(blocks.spaces if inputs.displacement else ())
            return Probes(blocks, np.asarray(item, dtype=float))
        if not isinstance(item, ufl.Form):
            raise TypeError(
                "It must be a UFL form such as u * ufl.dx, not yet compiled by fem.form; a Max; or "
                "the coordinates of points, which give all components; not a "
                f"{type(item).__name__}."
            )
        kind = Peak if is_max else Functional
        functional = kind(blocks, item, inputs.unknowns.functions, inputs, staged=True)
        if not functional.entities:
            raise ValueError("Its integrals cover no cell, facet or vertex. Check their tags.")
        for data in functional.data:
            self._key(data)
        return functional

    def _key(self, data: Terminal) -> object:
        """Return where `Data` hold something that a form reads, and note that it does."""
        if data in self.inputs.stage_constants():
            self.keys[data] = data
        elif data not in self.keys:
            self.keys[data] = self.inputs.copies.get(data, _private_key(data))
        return self.keys[data]

    def check_frozen(self, data: Data) -> None:
        """Refuse data in which anything inside a `Dt` differs from the first that were checked."""
        if not self._frozen:
            return
        self._first = self._first or data
        with together(self.blocks.comm):
            for key, name in self._frozen.items():
                if not np.array_equal(data[key], self._first[key]):
                    raise ValueError(
                        f"Output {name!r}: A function or constant inside its Dt changed in time, "
                        "and its rate is unknown. Write it outside Dt, or in UFL as an expression "
                        "of the constant passed as t=."
                    )

    def __bool__(self) -> bool:
        return bool(self.items)

    @property
    def names(self) -> list[str]:
        """Their names."""
        return list(self.items)

    def arrays(self) -> list[np.ndarray]:
        """Return the live, flat arrays of the user's data that only the outputs read."""
        return [values_of(item) for item in self.own]

    def read(self) -> Data:
        """Return a copy of those as they stand, under private keys."""
        return {self.keys[item]: values_of(item).copy() for item in self.own}

    def named(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Return each output's values, (..., *its shape), from tables (..., components)."""
        found = {}
        for name, part in self.items.items():
            values, shape = table[..., self._columns[name]], ()
            if isinstance(part, Probes):
                present, shape = part.present.ravel(), part.shape
                values = values if present.all() else np.where(present, values, np.nan)
            found[name] = values.reshape(*table.shape[:-1], *shape)
        return found

    def joined(self, named: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Return the tables, (*shape, components), of what `named` gave."""
        parts = [
            np.where(part.present.ravel() if isinstance(part, Probes) else True, values, 0)
            for part, values in ((p, named[k].reshape(*shape, -1)) for k, p in self.items.items())
        ]
        return np.concatenate([np.zeros((*shape, 0)), *parts], axis=-1)

    def lengths(self, table: np.ndarray) -> np.ndarray:
        """Return the Euclidean norm of each part, (..., parts), from tables (..., components)."""
        return np.sqrt(np.fmin(np.square(table), 1e200) @ self._members)

    def worst(self, values: np.ndarray) -> dict[str, float]:
        """Return the largest of each output's values, given one for each part."""
        names = np.array(self.part_names, dtype=object)
        return {name: float(values[names == name].max(initial=0)) for name in self.items}

    def tabulator(self, basis: np.ndarray, times: Sequence[Data]) -> Tabulator:
        """Return the outputs of samples in a basis (owned, m), given all the data of some times."""
        data = [{item: one[key] for item, key in self.keys.items()} for one in times]
        bound = [
            Bound(self._columns[name], _at_points(part, basis), collective=False)
            if isinstance(part, Probes)
            else Bound(self._columns[name], part.on(basis, data), part.collective)
            for name, part in self.items.items()
        ]
        size, comm = basis.shape[1], self.blocks.comm
        return Tabulator(comm, bound, self.slots, size, len(times), self.width)

    def of_vectors(
        self, data: Data, states: np.ndarray, past: np.ndarray | None, parameters: np.ndarray
    ) -> np.ndarray:
        """Return the table of states (k, owned), and their known functions (slots, k, owned)."""
        levels = [states, *(() if past is None else past)]
        picks = np.split(np.eye(len(states) * len(levels)), len(levels), axis=1)
        known = None if past is None else np.array(picks[1:])
        return self.tabulator(np.vstack(levels).T, [data])(0, picks[0], parameters, known)

    def terms(
        self, data: Data, state: np.ndarray, parameters: np.ndarray, least: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the size of each part's terms: its change if each DOF changes by its own size."""
        data = self.inputs.of_stage(_SLOW, (1.0,), (0.0,)) | data
        random, nudges = np.random.default_rng(self.blocks.comm.rank), _NUDGES[:, None]
        moves = nudges * random.uniform(-1, 1, (len(nudges), len(state))) * (np.abs(state) + least)
        states = np.vstack([state, state + moves])
        past = np.tile(state, (len(self.slots), len(states), 1))
        table = self.of_vectors(data, states, past, np.tile(parameters, (len(states), 1)))
        sizes = self.lengths(np.nan_to_num(table[1:] - table[0])) / nudges
        sizes[2:, self._switched] = 0  # A jump would pass for round-off.
        return sizes.max(axis=0)

    def starting(
        self, bases: Sequence[np.ndarray], data: Data
    ) -> Callable[[Sequence[np.ndarray], np.ndarray], np.ndarray]:
        """Return the function from the initial coefficients and the parameters to the table.

        There is one basis for the state, and one for its rate if it has one. The state before the
        first is the first itself, and a `Dt` that the initial data do not give is NaN.
        """
        data = data | self.inputs.of_stage(_SLOW, (1.0,), (0.0,))
        tabulate = self.tabulator(np.hstack(bases if self.slots else bases[:1]), [data])

        def table(entries: Sequence[np.ndarray], parameters: np.ndarray) -> np.ndarray:
            state, *rate = entries
            past = None
            if rate and self.slots:
                rest, speed = np.vstack([state, 0 * rate[0]]), np.vstack([0 * state, rate[0]])
                known = {"z": rest - speed / _SLOW, "v": speed}
                past = np.array([known.get(slot, rest) for slot in self.slots])
            result = tabulate(0, state, parameters, past)
            for name in self.late:
                result[:, self._columns[name]] = np.nan
            return result

        return table

    def at_start(
        self, entries: Sequence[Factors], data: Data, parameters: np.ndarray
    ) -> np.ndarray:
        """Return the table of the initial state and its rate; see `starting`."""
        table = self.starting([entry.basis for entry in entries], data)
        return table([entry.coefficients for entry in entries], parameters)


def _private_key(item: Terminal) -> object:
    """Return a key for `Data`. No form reads it, so a function needs no twin for solves to fill."""
    is_constant = isinstance(item, fem.Constant)
    return fem.Constant(item.ufl_domain(), item.value.copy()) if is_constant else object()
