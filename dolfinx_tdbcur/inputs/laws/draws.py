"""Samples that remember how they were drawn."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_tdbcur._facade import Facade, record_of
from dolfinx_tdbcur.inputs.laws.joint import JointLaw


@dataclass(frozen=True, eq=False)
class Sampling:
    """How some of the inputs of a set of samples were drawn.

    Attributes:
        law: The law of those inputs.
        scramblings: The number of samples in each independent scrambling; they follow each other.
        normals: Each input's underlying normals, after they were correlated.
        seeds: What seeded each input's draw.
    """

    law: JointLaw
    scramblings: tuple[int, ...]
    normals: dict[Any, np.ndarray]
    seeds: dict[Any, tuple[int, ...]]

    def independent_normals(self) -> np.ndarray:
        """Return the samples as the law's independent normals, (s, d)."""
        return self.law.independent(np.hstack([self.normals[x] for x in self.law.marginals]))


def sampling_of(samples: object) -> Sampling | None:
    """Return how a user's mapping was drawn, if it knows."""
    return record_of(samples) if isinstance(samples, Draw) else None


def replaced(old: Sampling | None, samples: Mapping[Any, Any]) -> Sampling | None:
    """Return what is known once some inputs have been given other samples."""
    new = sampling_of(samples)
    if old is None or not (law := old.law.without(samples)).marginals:
        return new
    normals = {item: old.normals[item] for item in law.marginals}
    seeds = {item: old.seeds[item] for item in law.marginals}
    if new is None:
        return Sampling(law, old.scramblings, normals, seeds)
    for item, seed in seeds.items():
        if twins := [other for other in new.seeds if new.seeds[other] == seed]:
            raise ValueError(
                f"{law.marginals[item].name} and {new.law.marginals[twins[0]].name} come from two "
                "draws with the same seed, so they would not be independent. Put all inputs in one "
                "Inputs, or give one draw another seed."
            )
    return Sampling(law.beside(new.law), old.scramblings, normals | new.normals, seeds | new.seeds)


class Draw(Facade[Sampling | None], Mapping[Any, Any]):
    """The result of `Inputs.draw`: a mapping for `samples=` and `predict`.

    It cannot be changed, since it would then no longer follow its laws. `draw | {c: values}` gives
    a new one, with other values for `c`, that still knows the laws of the rest.
    """

    def __init__(self, values: dict[Any, Any], sampling: Sampling | None) -> None:
        self._values, self._record = values, sampling

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, str) and item not in self._values:
            raise KeyError(f"A draw is indexed by the fem.Constant or fem.Function, not {item!r}.")
        return self._values[item]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __setitem__(self, item: Any, values: Any) -> None:
        raise TypeError("A draw cannot be changed. Make a new one, as in draw | {c: values}.")

    def __or__(self, other: Mapping[Any, Any]) -> Draw:
        if not isinstance(other, Mapping):
            return NotImplemented
        return Draw({**self, **other}, replaced(self._record, other))

    def __ror__(self, other: Mapping[Any, Any]) -> Draw:
        if not isinstance(other, Mapping):
            return NotImplemented
        return Draw({**other, **self}, self._record)

    def __repr__(self) -> str:
        known = self._record.law.marginals if self._record else {}
        names = (known[item].name if item in known else str(item) for item in self)
        return f"<Samples of {', '.join(names)}>"
