"""Dirichlet data: which DOFs are constrained, and their values by sample and by time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dolfinx_tdbcur.fem.data import Data, Inputs, holding, values_of
from dolfinx_tdbcur.fem.interpolation import Interpolant
from dolfinx_tdbcur.fem.rows.patch import PatchInputs
from dolfinx_tdbcur.fem.space import Space, cell_dofs
from dolfinx_tdbcur.lowrank.layout import total
from dolfinx_tdbcur.lowrank.selection import locate


@dataclass(frozen=True)
class ExpressionCondition:
    """A UFL expression on scalar DOFs (numbered as in the whole space) of a space or subspace."""

    value: Any
    dofs: np.ndarray
    V: fem.FunctionSpace


def dofs_of(condition: fem.DirichletBC | ExpressionCondition) -> np.ndarray:
    """Return the local DOFs of a condition, with ghosts."""
    if isinstance(condition, ExpressionCondition):
        return condition.dofs
    return condition.dof_indices()[0]


class Boundary:
    """All the Dirichlet conditions of a problem. Where several meet, the last one holds.

    Attributes:
        dofs: The constrained DOFs that this rank owns, ascending.
        local_dofs: Those, and the constrained ghosts.
        deterministic: For each of `dofs`, whether all samples have the same data there.
        expressions: The UFL values, each with its positions in `dofs`.
        linear: What the parameters add to the ordinary conditions, if `has_linear`.
    """

    def __init__(
        self,
        conditions: Sequence[fem.DirichletBC | ExpressionCondition],
        space: Space,
        inputs: Inputs,
    ) -> None:
        self._space, self.inputs = space, inputs
        self._nodes = space.V.mesh.geometry.x.copy()
        holder = np.full((len(space.labels), 1), -1.0)
        for number, condition in enumerate(conditions):
            holder[dofs_of(condition)] = number
        holder = holder[: space.owned]
        self.local_dofs = np.flatnonzero(space.with_ghosts(holder) >= 0).astype(np.int32)
        self.dofs = self.local_dofs[self.local_dofs < space.owned]

        self._plain: list[tuple[fem.DirichletBC, np.ndarray]] = []
        self.expressions: list[tuple[Interpolant, np.ndarray]] = []
        # Random constants and fields in ordinary conditions: values = mean + linear @ parameters.
        self._mean = np.zeros(len(self.dofs))
        self.linear = scipy.sparse.csr_matrix((len(self.dofs), inputs.parameters.shape[1]))
        self.has_linear = False
        self.deterministic = np.ones(len(self.dofs), dtype=bool)
        for number, condition in enumerate(conditions):
            held = np.flatnonzero(holder[self.dofs, 0] == number)
            if isinstance(condition, ExpressionCondition):
                value = ufl.replace(condition.value, inputs.copies)
                self.expressions.append((Interpolant(value, condition.V), held))
                self.deterministic[held] = _is_fixed(value, condition.V, inputs)[self.dofs[held]]
            elif (source := random_source(condition, inputs.users_random)) is not None:
                self._add_random(condition, source, held)
            else:
                self._plain.append((condition, held))
        self.everywhere = BoundaryRows(self, MPI.COMM_SELF, self.dofs)

    def _add_random(self, condition: fem.DirichletBC, source: Any, held: np.ndarray) -> None:
        # DOLFINx does not tell which entry of the value each DOF takes. Numbering them shows it.
        values = np.arange(len(values_of(source)))
        with holding({source: values}):
            entries = self._evaluate(condition, held).astype(int)
        random = self.inputs.users_random[source]
        if random.modes is None:
            block = scipy.sparse.identity(len(values), format="csr")[entries].tocoo()
        else:
            assert random.mean is not None
            block = scipy.sparse.coo_matrix(random.modes[entries])
            self._mean[held] = random.mean[entries]
        where = (held[block.row], random.columns.start + block.col)
        self.linear += scipy.sparse.csr_matrix((block.data, where), shape=self.linear.shape)
        self.has_linear = True
        self.deterministic[held[block.row]] = False

    def _evaluate(self, condition: fem.DirichletBC, held: np.ndarray) -> np.ndarray:
        scratch = np.zeros(len(self._space.labels))
        condition.set(scratch)
        return scratch[self.dofs[held]]

    def arrays(self) -> list[np.ndarray]:
        """Return the user's arrays that the ordinary conditions read."""
        values = (condition._cpp_object.value for condition, _ in self._plain)
        return [value.x.array if hasattr(value, "x") else value.value for value in values]

    def mesh_moved(self) -> bool:
        """Tell whether this rank's nodes have moved since the conditions were placed."""
        return not np.array_equal(self._nodes, self._space.V.mesh.geometry.x)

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
    """The Dirichlet values at some constrained DOFs.

    Args:
        boundary: The conditions.
        comm: The ranks that share the rows.
        dofs: For each row, its local DOF if this rank owns it, else -1.
    """

    def __init__(self, boundary: Boundary, comm: MPI.Comm, dofs: np.ndarray) -> None:
        self._inputs, self._comm, self._count = boundary.inputs, comm, len(dofs)
        mine, self._positions = locate(boundary.dofs, dofs)
        self._rows = np.flatnonzero(mine)
        self._linear = None
        if boundary.has_linear:
            ones = (np.ones(len(self._rows)), (self._rows, self._positions))
            pick = scipy.sparse.csr_matrix(ones, shape=(len(dofs), len(boundary.dofs)))
            self._linear = comm.allreduce(pick @ boundary.linear)
        self._patches = []
        for interpolant, held in boundary.expressions:
            rows = self._rows[locate(held, self._positions)[0]]
            self._patches.append(interpolant.patch(comm, dofs[rows], rows, len(dofs)))

    def at(self, data: Data) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from samples to values, (rows, samples). Collective; it is not."""
        shared = np.zeros(self._count)
        shared[self._rows] = data[Boundary][self._positions]
        shared = total(self._comm, shared)
        expressions = [PatchInputs(patch, self._inputs, data) for patch in self._patches]

        def values(samples: np.ndarray) -> np.ndarray:
            result = np.repeat(shared[:, None], len(samples), axis=1)
            if self._linear is not None:
                result += self._linear @ self._inputs.parameters[samples].T
            for expression in expressions:
                result += expression.evaluate(samples)
            return result

        return values
