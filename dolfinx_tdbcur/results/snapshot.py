"""What a state holds: its factors, its functions, and what it knows of its samples."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from dolfinx_tdbcur._facade import Facade, record_of
from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.fem.blocks import Blocks, cell_dofs, same_space
from dolfinx_tdbcur.lowrank.factors import ROUND_OFF, Factors, right_singular
from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.results import spaces, statistics
from dolfinx_tdbcur.results.files.figures import agree, agree_as_sets
from dolfinx_tdbcur.results.functional import Origin, SampleFigures, Stated

_SAME = 1e-9  # Samples that agree so well were computed again, or read from a table.


@dataclass(eq=False)
class Snapshot:
    """What a `State` holds. `rate` is the time derivative, and may have the very same basis."""

    blocks: Blocks
    t: float
    factors: Factors
    weights: np.ndarray
    origin: Origin | None = None
    rate: Factors | None = None
    stored_samples: SampleFigures | None = None

    @property
    def V(self) -> fem.FunctionSpace:
        """The space, for what only a state of one function has."""
        if len(self.blocks) > 1:
            raise ValueError(
                f"The state holds {len(self.blocks)} functions. Choose one first, with state[u] "
                "or state.sub(i)."
            )
        return self.blocks.spaces[0]

    @property
    def samples(self) -> SampleFigures | None:
        """What identifies the samples, if they are known."""
        return self.stored_samples if self.origin is None else self.origin.figures

    def require_point_values(self) -> None:
        """Refuse to evaluate fields that each sample's shape maps in its own way."""
        inputs, stored = self.origin and self.origin.inputs, self.stored_samples
        if inputs.displacement if inputs else stored and stored.displaced:
            spaces.require_unmapped(self.blocks.spaces)

    def check_samples(self, problem: Stated) -> None:
        """Refuse a problem with other samples or weights, and warn of swapped ones. Collective."""
        known, given = self.samples, Origin(problem.inputs).figures.columns
        if known is None or len(known.columns) != len(given):
            known = SampleFigures(given, ordered=False)  # There is nothing to compare.
        if not (
            agree_as_sets(known.columns, given, _SAME)
            and len(problem.weights) == len(self.weights)
            and np.allclose(problem.weights, self.weights, rtol=1e-12, atol=0)
        ):
            raise ValueError(
                "The problem's samples or weights are not this state's. State it with the samples "
                "that the state holds, in their order."
            )
        comm = self.blocks.comm
        with together(comm):
            # UFL lists inputs as they were made, so a sound problem may differ too.
            if known.ordered and not agree(known.columns, given, _SAME) and comm.rank == 0:
                warnings.warn(
                    "The problem has this state's samples, but its random inputs seem to have "
                    "swapped values; the result is then wrong. If they were only created in "
                    "another order than for the run, it is right.",
                    AccuracyWarning,
                    stacklevel=caller_level(),
                )

    def origin_for(self, problem: object) -> Origin | None:
        """Return what it knows of its problem, given the user's `problem=`. Collective."""
        if problem is None:
            if self.origin is None and self.samples and self.samples.displaced:
                raise ValueError(
                    "The samples have meshes of their own, by displacement=, and this state does "
                    "not know its problem. Pass problem=."
                )
            return self.origin
        if not isinstance(problem, Facade) or not hasattr(record_of(problem), "inputs"):
            raise TypeError(f"problem must be a RandomProblem, not {type(problem).__name__}.")
        stated = record_of(problem)
        if self.origin is not None and self.origin.inputs is stated.inputs:
            return self.origin
        self.check_samples(stated)
        return Origin(stated.inputs)

    def parameters(self, origin: Origin | None) -> np.ndarray:
        """Return the random inputs of its samples, (s, d); none if it has no origin."""
        return origin.parameters if origin else self.factors.coefficients.T[:, :0]

    def unknowns_in(
        self, expression: ufl.core.expr.Expr, origin: Origin | None
    ) -> list[fem.Function]:
        """Return the function that stands for each block in an expression."""
        if self.blocks.functions:
            return self.blocks.functions
        read = [f for f in extract_coefficients(expression) if isinstance(f, fem.Function)]
        read = [f for f in read if f in set(origin.inputs.unknowns.every)] if origin else read
        found = [[f for f in read if self.numbers_of(f) == [k]] for k in range(len(self.blocks))]
        if any(len(own) > 1 for own in found):
            raise ValueError(
                "The expression holds several functions on the state's space, and this state does "
                "not know which is the unknown. Pass problem=."
            )
        return [
            own[0] if own else fem.Function(V)
            for own, V in zip(found, self.blocks.spaces, strict=True)
        ]

    @functools.cached_property
    def svd(self) -> tuple[np.ndarray, np.ndarray]:
        """The singular values, and the left vectors as combinations of the basis. Collective."""
        comm, factors = self.blocks.comm, self.factors
        lengths, directions = comm.bcast(right_singular(MPI.COMM_SELF, factors.coefficients.T))
        scaled = directions * lengths
        values, vectors = right_singular(comm, factors.basis @ scaled)
        missing = factors.rank - len(values)
        # Where the basis cancels to round-off, dividing would blow noise up into a mode.
        noise = 0.1 * ROUND_OFF * np.linalg.norm(vectors * values, axis=1) @ np.abs(vectors)
        modes = scaled @ vectors / np.where(values > noise, values, np.inf)
        return np.pad(values, (0, missing)), np.pad(modes, ((0, 0), (0, missing)))

    def function(self, values: np.ndarray, name: str, out: fem.Function | None) -> fem.Function:
        """Return `out`, or a new function, with some values at the owned DOFs."""
        with together(self.V.mesh.comm):  # Two spaces may agree on some ranks only.
            if out is not None and not (
                isinstance(out, fem.Function) and same_space(out.function_space, self.V)
            ):
                raise ValueError("out must be a function on the state's function_space.")
        out = fem.Function(self.V, name=name) if out is None else out
        out.x.array[: len(values)] = values
        out.x.scatter_forward()
        return out

    def pointwise(self, what: str) -> tuple[Factors, np.ndarray]:
        """Return the factors and the weights, for a statistic that is taken DOF by DOF."""
        if not spaces.has_point_values(self.V.ufl_element()):
            raise ValueError(
                f"The DOFs of this space are not all point values, so their {what} is not the "
                "field's. Choose a field with state.sub(i) if there are several, and carry it to "
                'a Lagrange space such as ("DG", 1, shape) with state.interpolate(W).'
            )
        return self.factors, self.weights

    def variance(self) -> np.ndarray:
        """Return the variance at the owned DOFs."""
        (factors, weights), fields = self.pointwise("variance"), []
        if weights.min() < 0:
            dofs = (np.unique(cell_dofs(leaf)) for leaf in spaces.leaves(self.V))
            fields = [part[part < len(factors.basis)] for part in dofs]
        return statistics.variance(self.V.mesh.comm, factors, weights, fields)

    def block(self, number: int) -> Snapshot:
        """Return the state of one of its functions."""
        blocks = self.blocks
        named = blocks.functions[number : number + 1]
        own = Blocks([blocks.spaces[number]], functions=named, listed=False)
        return self.carried(lambda basis: (own, basis[blocks.rows[number]]))

    def numbers_of(self, function: object) -> list[int]:
        """Return the blocks that a function may mean: by its space, if they have no functions."""
        if not isinstance(function, fem.Function):
            raise TypeError(
                f"A state is indexed by a fem.Function, not by a {type(function).__name__}. To "
                "count its functions or fields, use state.sub(i)."
            )
        blocks, V = self.blocks, function.function_space
        if blocks.functions:
            return [k for k, own in enumerate(blocks.functions) if own is function]
        alike = [
            k for k, W in enumerate(blocks.spaces) if all(blocks.comm.allgather(same_space(V, W)))
        ]
        return [k for k in alike if blocks.spaces[k] is V] or alike

    def carried(
        self, carry: Callable[[np.ndarray], tuple[fem.FunctionSpace | Blocks, np.ndarray]]
    ) -> Snapshot:
        """Return the state on another space, given the map from a basis to that and its own."""
        (W, basis), rate = carry(self.factors.basis), self.rate
        if rate is not None:
            shared = rate.basis is self.factors.basis
            rate = Factors(basis if shared else carry(rate.basis)[1], rate.coefficients)
        factors = Factors(basis, self.factors.coefficients)
        return replace(self, blocks=Blocks.of(W), factors=factors, rate=rate)
