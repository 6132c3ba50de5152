"""What a kept model or a checkpoint needs to know of the start of its run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_tdbcur.fem.data import Data, values_of
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.problem.statement import Statement
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.run.files.fingerprint import Figures, Fingerprinter, difference
from dolfinx_tdbcur.run.options import Options
from dolfinx_tdbcur.schemes.tableaus import find_scheme


@dataclass(frozen=True)
class Recipe:
    """The options that a model goes by, as a file holds them.

    Attributes:
        scheme: Its name, or its tableau.
        span: The first time, the last, and a usual step.
    """

    scheme: str | tuple[list[float], ...]
    span: tuple[float, float, float]
    tol: float | None
    witnesses: int
    seed: int
    output_tol: float | None = None  # Format 2 has none, and so has `tol`.

    @classmethod
    def of(cls, options: Options) -> Recipe:
        """Return those of a run."""
        method, timing = options.low_rank, options.timing
        assert method is not None
        span = float(timing.times[0]), float(timing.times[-1]), timing.usual
        scheme = options.scheme.tableau or options.scheme.name
        return cls(scheme, span, method.tol, method.witnesses, method.seed, method.output_tol)


class Foundation:
    """A problem at the start of a run. Making it is collective.

    Args:
        statement: The problem.
        model: The PDE, with its solvers.
        recipe: The options.
        outputs: What is recorded.
        data: The data at the start.
        initial: The initial data, as they were read there.
        starts: For the initial state, and its rate, vectors that span the run's.
        watched: The user's code runs between the steps.

    Attributes:
        printer: Takes the problem's figures.
        figures: Those at the start.
        boundary: The Dirichlet conditions, as they were placed there.
        sources: The values there of the user's functions that are initial data.
        repeats: Whether `update` gave the data of a watched run again at its end, once known.
    """

    def __init__(
        self, statement: Statement, model: Model, recipe: Recipe, outputs: Outputs, data: Data,
        initial: list[InitialMatrix], starts: list[np.ndarray], *, watched: bool = False,
    ) -> None:  # fmt: skip
        self.statement, self.model, self.recipe = statement, model, recipe
        self.outputs, self.data, self.initial, self.starts = outputs, data, initial, starts
        self.scheme = find_scheme(recipe.scheme)
        self.printer = Fingerprinter(statement, model, self.scheme.trapezoidal)
        self.figures = self.printer.of_problem(data, initial, *recipe.span)
        self.boundary, self.watched = self.printer.boundary, watched
        self.repeats: bool | None = None
        sources = (source for part in statement.initial for source in part.sources)
        functions = [source for source in sources if isinstance(source, fem.Function)]
        self.sources = {function: values_of(function).copy() for function in functions}

    def live(self) -> Data:
        """Return the user's data as they stand, but for t and dt, under the keys of `data`."""
        inputs = self.statement.inputs
        found = {inputs.copies[item]: values_of(item) for item in self.printer.items}
        return found | self.boundary.present() | self.outputs.read()

    def differs(self, stored: dict[str, Figures]) -> str | None:
        """Say how the problem of a file's figures differs from this one, if it does."""
        other = difference(stored, self.figures)
        if other and self.statement.moved:
            return f"another sample set, in which inputs have swapped values, or {other}"
        return other
