"""Dirichlet data: which DOFs are constrained, and their values by sample and by time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dolfinx_tdbcur.fem.blocks import cell_dofs
from dolfinx_tdbcur.fem.data import Data, Inputs, Level, RandomInput, holding, values_of
from dolfinx_tdbcur.fem.interpolation import Interpolant
from dolfinx_tdbcur.fem.rows.patch import PatchInputs
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.lowrank.layout import total
from dolfinx_tdbcur.lowrank.selection import locate


@dataclass(frozen=True)
class ExpressionCondition:
    """A UFL expression on scalar DOFs (numbered as in the whole space) of a space or subspace."""

    value: Any
    dofs: np.ndarray
    V: fem.FunctionSpace


@dataclass(frozen=True, eq=False)
class Condition:
    """A Dirichlet condition on one block.

    Attributes:
        block: The block.
        given: The condition.
        link: If a step writes its value: the user's function, and the one among the problem's
            unknowns that has its values at that point of the step.
    """

    block: int
    given: fem.DirichletBC | ExpressionCondition
    link: tuple[fem.Function, fem.Function] | None = None

    @property
    def dofs(self) -> np.ndarray:
        """Its local DOFs, with ghosts."""
        given = self.given
        return given.dofs if isinstance(given, ExpressionCondition) else given.dof_indices()[0]


@dataclass(frozen=True)
class Link:
    """DOFs that must equal others.

    Attributes:
        block: Their block.
        rows: Their places among the owned DOFs of all blocks, ascending.
        level: Where the others are,
        dofs: as local DOFs of that block.
    """

    block: int
    rows: np.ndarray
    level: Level
    dofs: np.ndarray


class Boundary:
    """All the Dirichlet conditions of a problem. Where several meet, the last one holds.

    Attributes:
        dofs: The constrained DOFs that this rank owns, ascending.
        free: Whether each owned DOF is none of them.
        local_dofs: For each block, its constrained local DOFs.
        deterministic: For each of `dofs`, whether all samples have the same data there.
        expressions: The UFL values, each with its positions in `dofs`, and its block's first row.
        linear: The random inputs in ordinary conditions, each with the map from its values.
        links: The DOFs whose data a step computes. Here those data are zero.
    """

    def __init__(self, conditions: Sequence[Condition], space: Space, inputs: Inputs) -> None:
        self._space, self.inputs = space, inputs
        meshes = {id(block.V.mesh): block.V.mesh for block in space.blocks.values()}
        self._nodes = [(msh, msh.geometry.x.copy()) for msh in meshes.values()]
        holder = np.full((space.owned, 1), -1.0)
        for number, condition in enumerate(conditions):
            block, dofs = space.blocks[condition.block], condition.dofs
            holder[block.rows.start + dofs[dofs < block.owned]] = number
        self.local_dofs = {
            number: np.flatnonzero(block.with_ghosts(holder) >= 0).astype(np.int32)
            for number, block in space.blocks.items()
        }
        self.free = holder[:, 0] < 0
        self.dofs = np.flatnonzero(~self.free).astype(np.int32)

        self._plain: list[tuple[Condition, np.ndarray]] = []
        self.expressions: list[tuple[Interpolant, np.ndarray, int]] = []
        self.links: list[Link] = []
        self._mean = np.zeros(len(self.dofs))
        self.linear: list[tuple[RandomInput, scipy.sparse.csr_matrix]] = []
        self.deterministic = np.ones(len(self.dofs), dtype=bool)
        for number, condition in enumerate(conditions):
            self._add(condition, np.flatnonzero(holder[self.dofs, 0] == number))
        self.everywhere = BoundaryRows(self, MPI.COMM_SELF, self.dofs)

    def _add(self, condition: Condition, held: np.ndarray) -> None:
        """Take in a condition, given the positions in `dofs` at which it holds."""
        inputs, given = self.inputs, condition.given
        first = self._space.blocks[condition.block].rows.start
        if isinstance(given, ExpressionCondition):
            value = inputs.private(given.value, given.V)
            self.expressions.append((Interpolant(value, given.V), held, first))
            self.deterministic[held] = _is_fixed(value, given.V, inputs)[self.dofs[held] - first]
        elif condition.link:
            source, unknown = condition.link
            level, dofs = (
                inputs.levels()[inputs.copies[unknown]],
                self._entries(condition, source, held),
            )
            self.links.append(Link(condition.block, self.dofs[held], level, dofs))
            self.deterministic[held] = False
        elif (source := random_source(given, inputs.users_random)) is not None:
            self._add_random(self._entries(condition, source, held), source, held)
        else:
            self._plain.append((condition, held))

    def _entries(self, condition: Condition, source: Any, held: np.ndarray) -> np.ndarray:
        """Return the entry of its value that each DOF takes. DOLFINx does not tell, so count."""
        with holding({source: np.arange(len(values_of(source)))}):
            return self._evaluate(condition, held).astype(int)

    def _add_random(self, entries: np.ndarray, source: Any, held: np.ndarray) -> None:
        random = self.inputs.random[self.inputs.copies[source]]
        if random.modes is None:
            block = scipy.sparse.identity(len(values_of(source)), format="csr")[entries].tocoo()
        else:
            assert random.mean is not None
            block = scipy.sparse.coo_matrix(random.modes[entries])
            self._mean[held] = random.mean[entries]
        placed, shape = (block.data, (held[block.row], block.col)), (len(self.dofs), block.shape[1])
        self.linear.append((random, scipy.sparse.csr_matrix(placed, shape=shape)))
        self.deterministic[held[block.row]] = False

    def _evaluate(self, condition: Condition, held: np.ndarray) -> np.ndarray:
        block = self._space.blocks[condition.block]
        scratch = np.zeros(block.local)
        condition.given.set(scratch)  # type: ignore[union-attr]
        return scratch[self.dofs[held] - block.rows.start]

    def arrays(self) -> list[np.ndarray]:
        """Return the user's arrays that the ordinary conditions read."""
        values = (c.given._cpp_object.value for c, _ in self._plain)  # type: ignore[union-attr]
        return [value.x.array if hasattr(value, "x") else value.value for value in values]

    def mesh_moved(self) -> bool:
        """Tell whether this rank's nodes have moved since the conditions were placed."""
        return not all(np.array_equal(nodes, msh.geometry.x) for msh, nodes in self._nodes)

    def read(self) -> Data:
        """Return the present values of the ordinary conditions, as an entry of the data."""
        if self.mesh_moved():
            raise ValueError(
                "The mesh moved during a run, which is not supported. Keep it fixed, and write "
                "the motion into the form, as a map from that mesh."
            )
        return self.present()

    def present(self) -> Data:
        """As `read`, wherever the mesh is."""
        values = self._mean.copy()
        for condition, held in self._plain:
            values[held] = self._evaluate(condition, held)
        return {Boundary: values}


def _is_fixed(value: Any, V: fem.FunctionSpace, inputs: Inputs) -> np.ndarray:
    """Tell for each local DOF of `V` whether its component of a value reads no random input."""
    read = {*extract_coefficients(value), *extract_constants(value)}
    fixed = np.full(
        V.dofmap.index_map_bs * (V.dofmap.list.max(initial=0) + 1), read.isdisjoint(inputs.random)
    )
    if value.ufl_shape == (V.num_sub_spaces,):
        for i in range(V.num_sub_spaces):
            dofs = cell_dofs(V.sub(i))
            fixed[dofs] = _is_fixed(value[i], V.sub(i), inputs)[dofs]
    return fixed


def random_source(condition: fem.DirichletBC, random: Iterable[Any]) -> Any:
    """Return the random constant or function that is a condition's value, or None."""
    return next((item for item in random if same_values(condition._cpp_object.value, item)), None)


def same_values(value: Any, item: fem.Function | fem.Constant) -> bool:
    """Tell whether a C++ function or constant is `item`, or a view such as `item.sub(0)`."""
    if isinstance(item, fem.Function) and hasattr(value, "x"):
        return value.x is item._cpp_object.x
    return value is item._cpp_object


class BoundaryRows:
    """The Dirichlet values at some DOFs; zero at those that are not constrained.

    Args:
        boundary: The conditions.
        comm: The ranks that share the rows.
        dofs: For each row, its DOF if this rank owns it, else -1.
    """

    def __init__(self, boundary: Boundary, comm: MPI.Comm, dofs: np.ndarray) -> None:
        self._inputs, self._comm, self._count = boundary.inputs, comm, len(dofs)
        mine, self._positions = locate(boundary.dofs, dofs)
        self._rows = np.flatnonzero(mine)
        self._linear = []
        for random, matrix in boundary.linear:
            ones = (np.ones(len(self._rows)), (self._rows, self._positions))
            pick = scipy.sparse.csr_matrix(ones, shape=(len(dofs), len(boundary.dofs)))
            self._linear.append((random, comm.allreduce(pick @ matrix)))
        self._patches = []
        for interpolant, held, first in boundary.expressions:
            rows = self._rows[locate(held, self._positions)[0]]
            self._patches.append(interpolant.patch(comm, dofs[rows] - first, rows, len(dofs)))

    def at(self, data: Data) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from samples to values, (rows, samples). Collective; it is not."""
        shared = np.zeros(self._count)
        shared[self._rows] = data[Boundary][self._positions]
        shared = total(self._comm, shared)
        expressions = [PatchInputs(patch, self._inputs, data) for patch in self._patches]

        def values(samples: np.ndarray) -> np.ndarray:
            result = np.repeat(shared[:, None], len(samples), axis=1)
            for random, matrix in self._linear:
                result += matrix @ random.values(self._inputs.parameters[samples], data)
            for expression in expressions:
                result += expression.evaluate(samples)
            return result

        return values
