"""Errors and ranks of states, field by field, in plain DOLFINx."""

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc


def relative_errors(V: fem.FunctionSpace, approximate: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """The L2 error over space and samples of each field, relative to that field's norm.

    Args:
        V: The space. Its fields are its sub-spaces if it is mixed, or else the whole of it.
        approximate: States ``(n, s)`` at the owned DOFs.
        exact: The true states, of the same shape.
    """
    if approximate.shape != exact.shape:
        raise ValueError(f"The shapes {approximate.shape} and {exact.shape} differ.")
    apply_mass, fields = _mass_operator(V), field_dofs(V)

    def squared_norms(states):
        by_dof = np.sum(states * apply_mass(states), axis=1)
        return V.mesh.comm.allreduce(np.array([by_dof[dofs].sum() for dofs in fields]))

    return np.sqrt(squared_norms(approximate - exact) / squared_norms(exact))


def svd_rank(V: fem.FunctionSpace, exact: np.ndarray, tol: float) -> int:
    """The least rank at which a truncated SVD of ``exact`` meets ``tol`` in each field.

    The SVD is in the L2 inner product, with the fields scaled to equal norm. The arguments are as
    for `relative_errors`.
    """
    comm, apply_mass = V.mesh.comm, _mass_operator(V)
    blocks = []
    for dofs in field_dofs(V):
        # The Gram matrix of the states would lose all below 1e-8; that of their Q factor does not.
        parts = comm.allgather(exact[dofs])
        q, r = np.linalg.qr(np.vstack(parts))
        first = sum(len(part) for part in parts[: comm.rank])
        basis = np.zeros((len(exact), q.shape[1]))
        basis[dofs] = q[first : first + len(dofs)]
        block = np.linalg.cholesky(comm.allreduce(basis.T @ apply_mass(basis))).T @ r
        blocks.append(block / (np.linalg.norm(block) or 1.0))

    _, _, right = np.linalg.svd(np.vstack(blocks), full_matrices=False)
    energies = np.array([np.sum((block @ right.T) ** 2, axis=0) for block in blocks])
    tails = np.cumsum(energies[:, ::-1], axis=1)
    return int(np.count_nonzero(tails.max(axis=0) > tol**2))


def num_owned(V: fem.FunctionSpace) -> int:
    """The number of DOFs that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def field_dofs(V: fem.FunctionSpace) -> list[np.ndarray]:
    """The owned DOFs of each field."""
    if not V.ufl_element().is_mixed:
        return [np.arange(num_owned(V))]
    fields = (np.unique(V.sub(i).dofmap.list) for i in range(V.num_sub_spaces))
    return [dofs[dofs < num_owned(V)] for dofs in fields]


def _mass_operator(V):
    """A function that multiplies states ``(n, k)`` by the mass matrix."""
    form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    mass = petsc.assemble_matrix(fem.form(form))
    mass.assemble()
    x, y = mass.createVecs()

    def apply(states):
        products = np.empty(states.shape)
        for column, state in enumerate(states.T):
            x.array[:] = state
            mass.mult(x, y)
            products[:, column] = y.array_r
        return products

    return apply
