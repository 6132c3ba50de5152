"""Functionals and point values that a run records for every sample at every step."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.data import Data, Inputs, values_of
from dolfinx_tdbcur.fem.kernels.integrands import settled
from dolfinx_tdbcur.results import points, spaces
from dolfinx_tdbcur.results.files import figures, forms
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.dof_order import DofOrder
from dolfinx_tdbcur.results.functional import Evaluator, Functional, Terminal

Bound = Callable[[int, np.ndarray, np.ndarray], dict[str, np.ndarray]]
"""As an `Evaluator`, for all outputs: each name's values are (samples, ...)."""

_PROBES = 3  # Made-up states in a fingerprint; all of them hardly give a value near zero.
_MARGIN = 1e-9  # Above the round-off of another partition, as for the fingerprint of a problem.


@dataclass(frozen=True)
class _Points:
    """Points (k, 3), the shape of a sample's values there, and this rank's share of them."""

    V: fem.FunctionSpace
    table: np.ndarray
    shape: tuple[int, ...]
    found: points.Found

    def on(self, basis: np.ndarray) -> Evaluator:
        modes, shape = points.evaluate(self.V, basis, self.table, self.found), self.shape
        modes = modes.reshape(len(modes), *shape)
        return lambda _, coefficients, __: np.tensordot(coefficients, modes, (0, 0))


class Outputs:
    """The user's `outputs=`, checked and compiled. It is false if there are none.

    All but `arrays`, `read` and `differs` is collective over the mesh.

    Args:
        given: For each name, a scalar form or points as `State.at` takes them.
        V: The unknown's space.
        inputs: The problem's.

    Attributes:
        recorded: If it was rebuilt, what `read` gave at each of the times given to `describe`.
    """

    def __init__(self, given: object, V: fem.FunctionSpace, inputs: Inputs) -> None:
        self._V, self._inputs = V, inputs
        self._parts: dict[str, Functional | _Points] = {}
        self._keys: dict[Terminal, object] = {}  # Where `Data` hold what the forms read.
        self.recorded: list[Data] = []
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                'outputs must map names to forms or points, as in {"mass": u * ufl.dx, "tip": '
                f"[1.0, 0.5]}}, and not be a {type(given).__name__}."
            )
        if given and any(names != list(given) for names in V.mesh.comm.allgather(list(given))):
            raise ValueError("The outputs' names, or their order, differ between MPI ranks.")
        for name, item in (given or {}).items():
            if not isinstance(name, str):
                raise TypeError(f"The name of an output must be a str, not {name!r}.")
            try:
                self._parts[name] = self._compiled(item)
            except (TypeError, ValueError) as error:
                error.args = (f"Output {name!r}: {error}",)
                raise
        self._own = [item for item in self._keys if item not in inputs.copies]

    def _compiled(self, item: object) -> Functional | _Points:
        V, inputs = self._V, self._inputs
        parts = item if isinstance(item, (list, tuple)) else ()
        numeric = not any(isinstance(part, (ufl.core.expr.Expr, ufl.Form)) for part in parts)
        if numeric and isinstance(item, (list, tuple, np.ndarray, numbers.Real)):
            spaces.require_evaluable(V)
            table, single = points.as_points(V.mesh, np.asarray(item, dtype=float))
            shape = (*(() if single else (len(table),)), *V.value_shape)
            return _Points(V, table, shape, points.locate(V.mesh, table))
        if not isinstance(item, ufl.Form):
            raise TypeError(
                "It must be a UFL form such as u * ufl.dx, not yet compiled by fem.form, or the "
                f"coordinates of points, which give all components; not a {type(item).__name__}."
            )
        functional = Functional(V, item, inputs.unknown, inputs, whole=True)
        if not functional.entities:
            raise ValueError("Its integrals cover no cell, facet or vertex. Check their tags.")
        for data in functional.data:
            if data not in self._keys:
                self._keys[data] = inputs.copies.get(data, _private_key(V, data))
        return functional

    def __bool__(self) -> bool:
        return bool(self._parts)

    @property
    def names(self) -> list[str]:
        """Their names."""
        return list(self._parts)

    def arrays(self) -> list[np.ndarray]:
        """Return the live, flat arrays of the user's data that only the outputs read."""
        return [values_of(item) for item in self._own]

    def read(self) -> Data:
        """Return a copy of those as they stand, under private keys."""
        return {self._keys[item]: values_of(item).copy() for item in self._own}

    def on(self, basis: np.ndarray, times: Sequence[Data]) -> Bound:
        """Return the outputs of samples in a basis (owned, m), given all the data of some times.

        The result is not collective. It keeps the basis only on the cells of the forms that are
        not affine, but there on every rank.
        """
        data = [{item: one[key] for item, key in self._keys.items()} for one in times]
        parts = {
            name: part.on(basis) if isinstance(part, _Points) else part.on(basis, data)
            for name, part in self._parts.items()
        }
        return lambda *arguments: {name: part(*arguments) for name, part in parts.items()}

    def _present(self) -> Data:
        return {key: values_of(item).copy() for item, key in self._keys.items()}

    def fingerprint(self, data: Data | None = None) -> Header:
        """Return what tells these outputs from others, in any partition; see `differs`.

        That is their values at made-up states, with `data` or else the user's present ones, and
        the numbers in them, which may act only at other states.
        """
        if not self:
            return {}
        order, data = DofOrder(self._V), data or self._present()
        places, unturned = np.arange(len(order.orientations)), 0 * order.orientations
        rough = [
            order.scatter(1 + figures.scattered(places, k) / 4, unturned) for k in range(_PROBES)
        ]
        parameters = self._inputs.parameters[np.arange(_PROBES) % len(self._inputs.parameters)]
        result = {}
        for name, values in self.on(np.column_stack(rough), [data])(
            0, np.eye(_PROBES), parameters
        ).items():
            part, found = self._parts[name], [1.0]  # UFL adds and drops factors of 1 and -1.
            if isinstance(part, Functional):
                form = settled(part.form)  # As `describe` stores it.
                found += map(float, ufl.algorithms.extract_type(form, ufl.classes.RealValue))
                constants = [c for c in form.constants() if c in self._keys]
                found += [x for c in constants for x in data[self._keys[c]]]
            result[name] = {
                "shape": list(values.shape[1:]),
                "values": figures.figure(values),
                "numbers": [figures.figure(np.abs([x])) for x in found],
            }
        return self._V.mesh.comm.bcast(result)

    @staticmethod
    def differs(stored: Header, mine: Header) -> str | None:
        """Say how two fingerprints differ beyond round-off, if they do."""
        if set(stored) != set(mine):
            return f"other outputs: {list(stored) or 'none'}, not {list(mine) or 'none'}"
        for name, old in stored.items():
            if not (
                old["shape"] == mine[name]["shape"]
                and figures.agree(old["values"], mine[name]["values"], _MARGIN)
                and figures.agree_as_sets(old["numbers"], mine[name]["numbers"], _MARGIN)
            ):
                return f"another form or point for the output {name!r}"
        return None

    def describe(self, times: Sequence[Data] = ()) -> tuple[Header, dict[str, np.ndarray]]:
        """Return JSON and arrays, the same on every rank, for `rebuilt`.

        Args:
            times: The data of some times. What only the outputs read is stored from those, or
                else as it stands.

        Raises:
            ValueError: A form holds something that cannot be stored.
        """
        times = times or [self.read()]
        own = {item: [data[self._keys[item]] for data in times] for item in self._own}
        writer = forms.Writer(self._V, self._inputs, own)
        parts: list[Header] = []
        for name, part in self._parts.items():
            if isinstance(part, _Points):
                several = len(part.shape) > len(self._V.value_shape)
                parts.append({"name": name, "points": writer.add(part.table), "several": several})
                continue
            try:
                parts.append({"name": name, "form": writer.form(part)})
            except ValueError as error:
                error.args = (f"Output {name!r} cannot be saved with a model: {error}",)
                raise
        header = {"parts": parts, "own": writer.own, "times": len(times)}
        return header | {"arrays": list(writer.arrays)}, writer.arrays

    @classmethod
    def rebuilt(
        cls, header: Header, arrays: Mapping[str, np.ndarray], V: fem.FunctionSpace, inputs: Inputs
    ) -> Outputs:
        """Return the outputs that `describe` gave, for the same problem on any partition.

        `header["arrays"]` names the arrays. `read` gives the data of the first time.
        """
        given: dict[str, object] = {}
        try:
            reader = forms.Reader(V, inputs, header["own"], arrays)
            for part in header["parts"]:
                if "form" in part:
                    given[part["name"]] = reader.form(part["form"])
                else:
                    table = arrays[part["points"]]
                    lone = table[0, 0] if V.mesh.geometry.dim == 1 else table[0]
                    given[part["name"]] = table if part["several"] else lone
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"The stored outputs are damaged, or do not fit this problem ({error!r}). State "
                "the problem as the run that wrote them did."
            ) from None
        outputs = cls(given, V, inputs)
        outputs.recorded = [
            {outputs._keys[item]: reader.own[item][k] for item in outputs._own}
            for k in range(header["times"])
        ]
        return outputs


def _private_key(V: fem.FunctionSpace, item: Terminal) -> object:
    """Return a key for `Data`. No form reads it, so a function needs no twin for solves to fill."""
    return fem.Constant(V.mesh, item.value.copy()) if isinstance(item, fem.Constant) else object()
