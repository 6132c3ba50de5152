"""Outputs in files: what tells them from others, and their forms and points for a kept model.

All but `differs` is collective over the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.blocks import Blocks
from dolfinx_tdbcur.fem.data import Data, Inputs, values_of
from dolfinx_tdbcur.fem.kernels.integrands import settled
from dolfinx_tdbcur.results.files import figures, forms, storage
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.files.dof_order import DofOrder
from dolfinx_tdbcur.results.files.shares import Divided
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.results.points import Probes
from dolfinx_tdbcur.results.pointwise import Peak, max_of

_PROBES = 3  # Made-up states in a fingerprint; all of them hardly give a value near zero.
_MARGIN = 1e-9  # Above the round-off of another partition, as for the fingerprint of a problem.


def _present(outputs: Outputs) -> Data:
    return {key: values_of(item).copy() for item, key in outputs.keys.items()}


def fingerprint(outputs: Outputs, data: Data | None = None) -> Header:
    """Return what tells these outputs from others, in any partition; see `differs`.

    That is their values at made-up states, with `data` or else the user's present ones, and
    the numbers in them, which may act only at other states.
    """
    if not outputs:
        return {}
    order, data = DofOrder(outputs.blocks), data or _present(outputs)
    rough = [
        order.from_reference_cells(1 + figures.scattered(order.share, k) / 4)
        for k in range(_PROBES)
    ]
    parameters = outputs.inputs.parameters[np.arange(_PROBES) % len(outputs.inputs.parameters)]
    result = {}
    data = data | outputs.inputs.of_stage(1.0, (1.0,), (0.0,))
    past = np.array([np.roll(np.eye(_PROBES), 1, axis=0)] * len(outputs.slots))
    table = outputs.tabulator(np.column_stack(rough), [data])(0, np.eye(_PROBES), parameters, past)
    for name, values in outputs.named(table).items():
        part, found = outputs.items[name], [1.0]  # UFL adds and drops factors of 1 and -1.
        if not isinstance(part, Probes):
            for form in (settled(form) for form, _ in part.parts):  # As `describe` stores it.
                found += map(float, ufl.algorithms.extract_type(form, ufl.classes.RealValue))
                constants = [c for c in form.constants() if c in outputs.keys]
                found += [x for c in constants for x in data[outputs.keys[c]]]
        result[name] = {
            "shape": list(values.shape[1:]),
            "values": figures.figure(values),
            "numbers": [figures.figure(np.abs([x])) for x in found],
        }
    return outputs.blocks.comm.bcast(result)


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


def describe(
    outputs: Outputs, times: Sequence[Data] = ()
) -> tuple[Header, dict[str, np.ndarray | Divided]]:
    """Return the JSON and the arrays of a file, for `rebuilt`.

    Args:
        outputs: The outputs.
        times: The data of some times. What only the outputs read is stored from those, or
            else as it stands.

    Raises:
        ValueError: A form holds something that cannot be stored.
    """
    times = times or [outputs.read()]
    own = {item: [data[outputs.keys[item]] for data in times] for item in outputs.own}
    writer = forms.Writer(outputs.blocks, outputs.inputs, own)
    parts: list[Header] = []
    for name, part in outputs.items.items():
        if isinstance(part, Probes):
            several = not part.single
            parts.append({"name": name, "points": writer.add(part.table), "several": several})
            continue
        try:
            flags = {"late": name in outputs.late, "max": isinstance(part, Peak)}
            parts.append({"name": name, "form": writer.form(part), **flags})
        except ValueError as error:
            error.args = (f"Output {name!r} cannot be saved with a model: {error}",)
            raise
    header = {"parts": parts, "own": writer.own, "times": len(times)}
    names = [name.removeprefix(forms.FOLDER) for name in writer.arrays]
    return header | {"arrays": names}, writer.arrays


def rebuilt(
    header: Header, file: storage.Reader, V: fem.FunctionSpace | Blocks, inputs: Inputs
) -> Outputs:
    """Return the outputs that `describe` gave, for the same problem on any partition.

    The file holds their arrays. `read` gives the data of the first time.
    """
    given, blocks = dict[str, object](), Blocks.of(V)
    try:
        reader = forms.Reader(blocks, inputs, header["own"], file)
        for part in header["parts"]:
            if "form" in part:
                form = reader.form(part["form"])
                given[part["name"]] = max_of(form) if part.get("max") else form
            else:
                table = reader.array(part["points"])
                lone = table[0, 0] if blocks.spaces[0].mesh.geometry.dim == 1 else table[0]
                given[part["name"]] = table if part["several"] else lone
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"The stored outputs are damaged, or do not fit this problem ({error!r}). State "
            "the problem as the run that wrote them did."
        ) from None
    outputs = Outputs(given, V, inputs)
    outputs.late = {part["name"] for part in header["parts"] if part.get("late")}
    outputs.recorded = [
        {outputs.keys[item]: reader.own[item][k] for item in outputs.own}
        for k in range(header["times"])
    ]
    return outputs
