"""`Inputs`: the user's statement of what is random, and by which laws."""

from __future__ import annotations

import collections
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur._facade import Facade
from dolfinx_tdbcur.inputs.laws import design, marginals
from dolfinx_tdbcur.inputs.laws.draws import Draw, Sampling
from dolfinx_tdbcur.inputs.laws.joint import JointLaw
from dolfinx_tdbcur.lowrank.layout import together


class Inputs(Facade[JointLaw]):
    """The probability laws of a problem's random inputs.

    Args:
        laws: For a scalar `fem.Constant`, a SciPy distribution, such as `stats.norm(1, 0.1)` or
            `stats.Normal(mu=1, sigma=0.1)`. For a vector or a tensor, a list of them in its shape.
            For a `fem.Function`, the result of `karhunen_loeve`: a Gaussian field of mean zero.
        correlation: For pairs of scalar constants, or of components such as `xi[0]`, the
            correlation of the standard normals that are mapped to their laws. Other pairs have 0.
        names: What to call inputs, or components, in messages, tables and plots.
    """

    def __init__(
        self,
        laws: Mapping[Any, Any],
        *,
        correlation: Mapping[tuple[Any, Any], float] | None = None,
        names: Mapping[Any, Any] | None = None,
    ) -> None:
        if not isinstance(laws, Mapping) or not laws:
            raise TypeError(
                "Inputs takes a mapping from each random input to its law, as in "
                "Inputs({k: scipy.stats.norm(1, 0.1)})."
            )
        for item in laws:
            if not isinstance(item, (fem.Constant, fem.Function)):
                raise TypeError(
                    f"A key of Inputs must be a fem.Constant or a fem.Function, not {item} of type "
                    f"{type(item).__name__}. Give a vector constant a list of laws."
                )
        wholes, parts = _names(laws, {} if names is None else names)
        found = {}
        for item, law in laws.items():
            if isinstance(item, fem.Function):
                # Spaces may agree on some ranks only.
                with together(item.function_space.mesh.comm):
                    found[item] = marginals.of_field(item, law, wholes[item])
            else:
                found[item] = marginals.of_constant(item, law, wholes[item], parts[item])
        apart = JointLaw(found, np.eye(sum(len(one.parts) for one in found.values())))
        self._record = JointLaw(found, _matrix(apart, {} if correlation is None else correlation))
        self._record.require_positive()

    def draw(self, count: int, seed: int = 0) -> Mapping[Any, Any]:
        """Draw samples, in 16 independent scramblings of Sobol's sequence.

        The same seed gives the same samples, on all ranks. With a field, the call is collective.

        Args:
            count: Any number of samples. A power of two is the most even.
            seed: The seed of the scramblings.

        Returns:
            A mapping for `samples=` and `predict`, which remembers these laws.
        """
        law = self._record
        sizes = design.scrambling_sizes(design.whole_number(count, "count", 1))
        # With the dimension in the seed, a draw of only some inputs is independent of one of all.
        seeds = design.whole_number(seed, "seed", 0), law.dimension
        random = np.random.default_rng(seeds)
        normals = np.vstack([design.scrambled_normals(n, law.dimension, random) for n in sizes])
        values: dict[Any, Any] = {}
        for item, table in law.values(normals).items():
            if (expansion := law.marginals[item].expansion) is not None:
                values[item] = expansion.field(table)
            else:
                values[item] = table.reshape(len(table), *item.ufl_shape)
                values[item].flags.writeable = False
        correlated = law.correlated(normals)
        underlying = {item: correlated[:, columns] for item, columns in law.columns.items()}
        return Draw(values, Sampling(law, sizes, underlying, dict.fromkeys(values, seeds)))

    def __repr__(self) -> str:
        return f"<Inputs: {', '.join(one.name for one in self._record.marginals.values())}>"


def _component(key: object) -> tuple[Any, int | None]:
    """Return the constant of a key such as `xi[1]` and the flat index; else the key and None."""
    if isinstance(key, ufl.classes.Indexed):
        item, indices = key.ufl_operands
        if isinstance(item, fem.Constant) and not key.ufl_free_indices:
            return item, int(np.ravel_multi_index([int(k) for k in indices], item.ufl_shape))
    return key, None


def _names(
    laws: Mapping[Any, Any], names: Mapping[Any, Any]
) -> tuple[dict[Any, str], dict[Any, dict[int, str]]]:
    """Return the name of each input, and those that its components were given."""
    if not isinstance(names, Mapping):
        raise TypeError('names must map inputs to their names, as in names={k: "conductivity"}.')
    wholes: dict[Any, str] = {}
    parts: dict[Any, dict[int, str]] = {item: {} for item in laws}
    for key, name in names.items():
        item, index = _component(key)
        if item not in laws:
            raise ValueError(f"names has {name!r} for {key}, which has no law. Give it one.")
        size = int(np.prod(item.ufl_shape)) if item.ufl_shape and index is None else None
        if isinstance(name, str):
            (wholes if index is None else parts[item])[item if index is None else index] = name
        elif isinstance(name, (list, tuple)) and len(name) == size:
            parts[item] |= dict(enumerate(map(str, name)))
        else:
            listed = f", or a list of {size} for its components" if size else ""
            raise TypeError(f"The name of {key} must be a text{listed}, not {name!r}.")
    given = [*wholes.values(), *(name for own in parts.values() for name in own.values())]
    for name, count in collections.Counter(given).items():
        if count > 1:
            raise ValueError(f"{count} inputs have the name {name!r}. Give each its own.")
    # All functions that the user did not name are called f.
    usual = collections.Counter([*given, *(str(item) for item in laws if item not in wholes)])
    for place, item in enumerate(laws):
        wholes.setdefault(item, str(item) if usual[str(item)] == 1 else f"{item}_{place}")
    return wholes, parts


def _column(law: JointLaw, key: object) -> int:
    """Return the number of the parameter that a key of `correlation` names."""
    item, index = _component(key)
    if item not in law.marginals:
        raise ValueError(
            f"correlation holds {key}, which has no law. Its keys are pairs of the constants "
            "themselves, or of components such as xi[0]."
        )
    marginal, columns = law.marginals[item], law.columns[item]
    if marginal.expansion is not None:
        raise ValueError(
            f"{marginal.name} is a random field, and cannot be in correlation. To tie it to a "
            "constant, add a multiple of that constant to it in the form."
        )
    if index is None and len(columns) > 1:
        raise ValueError(
            f"{marginal.name} has {len(columns)} components. Name one in correlation, as in xi[0]."
        )
    return int(columns[index or 0])


def _matrix(law: JointLaw, correlation: Mapping[tuple[Any, Any], float]) -> np.ndarray:
    """Check the user's correlations, and return their matrix."""
    if not isinstance(correlation, Mapping) or not all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in correlation
    ):
        raise TypeError("correlation must map pairs of inputs to numbers, as in {(k, q): 0.6}.")
    matrix, given = np.eye(law.dimension), dict[tuple[int, int], float]()
    for pair, value in correlation.items():
        first, second = sorted(_column(law, key) for key in pair)
        both = law.names([first, second])
        if first == second:
            raise ValueError(f"correlation pairs {law.names([first])} with itself. Leave that out.")
        if not (isinstance(value, numbers.Real) and -1 < float(value) < 1):
            raise ValueError(
                f"The correlation of {both} must lie strictly between -1 and 1, not {value!r}. If "
                "one decides the other, write it so in the form."
            )
        if given.setdefault((first, second), float(value)) != value:
            raise ValueError(
                f"The correlation of {both} is given twice, with two values. Keep one."
            )
        matrix[first, second] = matrix[second, first] = value
    return matrix
