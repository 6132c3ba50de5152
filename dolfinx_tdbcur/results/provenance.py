"""What a solution knows beyond its values, which answers to questions need."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_tdbcur.answers.study import Solver, Study
from dolfinx_tdbcur.inputs.laws.draws import Sampling
from dolfinx_tdbcur.results.files.archive import Header
from dolfinx_tdbcur.results.functional import Origin
from dolfinx_tdbcur.results.outputs import Outputs

_DRAW = "take all samples from one Inputs.draw, with no weights or TimeSeries"
_KEEP = "solve with keep_model=True"
_LOAD = "load its file with problem="


class Solving(Protocol):
    """A kept model, as far as answers use it."""

    def solver(self, name: str, row: np.ndarray) -> AbstractContextManager[Solver]:
        """Open it for an output. Inputs that get no new values have those of a row of the table."""


@dataclass(frozen=True, eq=False)
class Provenance:
    """Where a solution's samples and outputs come from.

    Attributes:
        sampling: How some or all of its inputs were drawn.
        scramblings: The number of samples in each, if all the inputs that vary were drawn so.
        guessed: Its first state is a steady problem's guess.
        parts: For each output, the part that each component belongs to; see `Outputs`.
        model: That of the run, also in a prediction.
        loaded: It was read from a file, without its problem.
    """

    sampling: Sampling | None = None
    scramblings: tuple[int, ...] | None = None
    guessed: bool = False
    parts: Mapping[str, np.ndarray] = field(default_factory=dict)
    model: Solving | None = None
    loaded: bool = False

    @classmethod
    def of(
        cls,
        sampling: Sampling | None,
        origin: Origin,
        weights: np.ndarray,
        outputs: Outputs,
        *,
        steady: bool,
    ) -> Provenance:
        """Return that of the samples of an origin, given how the whole of its table was drawn."""
        inputs, parts = origin.inputs, outputs.named(outputs.owners[None])
        found = cls(guessed=steady and not inputs.unknowns.previous, parts=parts)
        if sampling is None or weights.min() != weights.max():
            return found
        if not sampling.law.marginals.keys() <= inputs.users_random.keys():
            return found  # Initial data were drawn, under the key that a prediction has for them.
        every = np.arange(sum(sampling.scramblings))
        if origin.samples is not None and not np.array_equal(every[origin.samples], every):
            return found
        table = origin.parameters
        varies = table.min(axis=0) != table.max(axis=0)
        for item in sampling.law.marginals:
            varies[inputs.users_random[item].columns] = False
        scramblings = None if varies.any() else sampling.scramblings
        return replace(found, sampling=sampling, scramblings=scramblings)

    def header(self) -> Header:
        """Return what a file holds of it."""
        parts = [own.ravel().tolist() for own in self.parts.values()]
        return {"scramblings": self.scramblings, "guessed": self.guessed, "output_parts": parts}

    @classmethod
    def of_header(cls, header: Header) -> Provenance:
        """Return what a file tells. An older one has none of the keys."""
        pairs = zip(header.get("outputs", []), header.get("output_parts", []), strict=False)
        return cls(
            scramblings=tuple(header.get("scramblings") or ()) or None,
            guessed=header.get("guessed", False),
            parts={name: np.array(own) for name, own in pairs},
            loaded=True,
        )

    def study(
        self,
        name: str,
        values: np.ndarray,
        error: float,
        *,
        times: np.ndarray,
        weights: np.ndarray,
        origin: Origin | None,
        comm: MPI.Comm,
    ) -> Study:
        """Return what the answers know of an output, given its values and its relative error."""
        sampling, solver = self.sampling if self.scramblings else None, None
        if self.model and origin:
            solver = functools.partial(self.model.solver, name, origin.parameters[0])
        # A file knows its scramblings, and only the problem their laws.
        drawn = sampling or (self.loaded and self.scramblings)
        lacks = {_DRAW: not drawn, _KEEP: not self.model, _LOAD: self.loaded}
        needs = [remedy for remedy, lacking in lacks.items() if lacking]
        return Study(
            name=name,
            values=values,
            times=times,
            weights=weights,
            error=error * _sizes(values, self.parts.get(name)),
            guessed=self.guessed,
            scramblings=self.scramblings,
            sampling=sampling,
            solver=solver,
            lacking=f"To have new samples drawn and solved, {', and '.join(needs)}.",
            comm=comm,
        )


def _sizes(values: np.ndarray, parts: np.ndarray | None) -> np.ndarray:
    """Return what each component's error is relative to: its part's largest root mean square."""
    squares = np.array(
        [np.square(np.where(np.isfinite(step), step, 0)).mean(axis=0).ravel() for step in values]
    )
    parts = np.zeros(squares.shape[1]) if parts is None else parts.ravel()
    sizes = np.zeros(len(parts))
    for part in np.unique(parts):
        sizes[parts == part] = np.sqrt(squares[:, parts == part].sum(axis=1).max())
    return sizes.reshape(values.shape[2:])
