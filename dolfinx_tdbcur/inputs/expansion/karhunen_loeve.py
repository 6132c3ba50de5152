"""The Karhunen-Loeve expansion on a function space."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from dolfinx_tdbcur._facade import Facade
from dolfinx_tdbcur.errors import AccuracyWarning, caller_level
from dolfinx_tdbcur.fem.blocks import owned_size
from dolfinx_tdbcur.fem.kernels.jit import compile_form
from dolfinx_tdbcur.inputs.expansion.eigen import TOLERANCE, Eigensolver
from dolfinx_tdbcur.inputs.expansion.kernels import Kernel
from dolfinx_tdbcur.inputs.expansion.matrix import CovarianceMatrix, cluster_order
from dolfinx_tdbcur.inputs.random_field import Mean, RandomField
from dolfinx_tdbcur.lowrank.layout import gather, scatter, together

_LIVE_MODES = 200  # On a distributed mesh, MPI allows about 1,000 functions at once.
_RESOLVED = 0.9  # A space that loses over a tenth of the variance makes any share of it mislead.


@dataclass(frozen=True, eq=False)
class _Modes(Sequence[fem.Function]):
    """The columns of `vectors` (local DOFs, k) as functions, each made when it is asked for."""

    V: fem.FunctionSpace
    vectors: np.ndarray

    def __len__(self) -> int:
        return self.vectors.shape[1]

    def __getitem__(self, index: int | slice) -> fem.Function | list[fem.Function]:
        if isinstance(k := range(len(self))[index], range):
            return [self[i] for i in k]
        mode = fem.Function(self.V, name=f"mode_{k}")
        mode.x.array[:] = self.vectors[:, k]
        return mode


class Expansion(Facade[_Modes]):
    """The leading eigenpairs of a covariance. `karhunen_loeve` makes it; users read it.

    Attributes:
        eigenvalues: The variance of each mode, descending.
        modes: The eigenfunctions, orthonormal in L2. Of more than 200 on a distributed mesh, each
            is made anew, collectively, when it is taken.
        variance_share: The share of the variance on the space that the modes hold.
    """

    def __init__(self, modes: _Modes, eigenvalues: np.ndarray, share: float) -> None:
        self._record, self.eigenvalues, self.variance_share = modes, eigenvalues, share
        many = modes.V.mesh.comm.size > 1 and len(modes) > _LIVE_MODES
        self.modes: Sequence[fem.Function] = modes if many else list(modes)

    def field(self, coordinates: ArrayLike, mean: Mean = 0.0) -> RandomField:
        """Return the field `mean + sum_k coordinates[i, k] * sqrt(eigenvalues[k]) * modes[k]`.

        Args:
            coordinates: (s, len(modes)), one sample a row. The field has the covariance if the
                columns are uncorrelated, with mean 0 and variance 1.
            mean: A number, a function, or a callable as for `interpolate`.
        """
        scaled = self._record.vectors * np.sqrt(self.eigenvalues)
        return RandomField(_Modes(self._record.V, scaled), coordinates, mean)

    def __repr__(self) -> str:
        return f"<Expansion: {len(self.modes)} modes, {self.variance_share:.2%} of the variance>"


def karhunen_loeve(
    V: fem.FunctionSpace,
    covariance: Kernel,
    *,
    modes: int | None = None,
    variance: float | None = None,
) -> Expansion:
    """Expand a random field, as interpolated on `V`, in the eigenfunctions of its covariance.

    The call is collective over the mesh, and gives the same modes on any number of ranks.

    Args:
        V: A scalar space whose DOFs are values at points, such as Lagrange or DG.
        covariance: `covariance(x, y)` for coordinate arrays that broadcast, with `x[0]` the first
            of three coordinates. `Covariance` has the common ones.
        modes: The number of modes.
        variance: In place of `modes`, the share of the variance to keep, such as 0.95.

    Raises:
        ValueError: The covariance is unsymmetric, indefinite or of the wrong shape, or the space
            is of another kind.
    """
    _check_space(V)
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    with together(comm):
        _check_request(covariance, modes, variance, index_map.size_global)
    labels = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    form = compile_form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    local = fem.assemble_matrix(form).to_scipy(ghosted=True).tocsr()
    local = local[: len(labels), : len(labels)].tocoo()
    points = V.tabulate_dof_coordinates()[: owned_size(V)]
    # One rank solves it all, so that the partition cannot change the result.
    parts = gather(comm, (points, local.data, labels[local.row], labels[local.col]))
    wanted, results = gather(comm, labels), []
    with together(comm):
        if comm.rank == 0:
            points, data, rows, columns = (np.concatenate(p) for p in zip(*parts, strict=True))
            mass = csr_matrix((data, (rows, columns)), shape=(len(points),) * 2)
            vectors, *rest = _expand(covariance, points, mass, modes, variance)
            results = [(vectors[dofs], *rest) for dofs in wanted]
    vectors, eigenvalues, share, doubts = scatter(comm, results)
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=caller_level())
    return Expansion(_Modes(V, vectors), eigenvalues, share)


def _expand(
    kernel: Kernel, points: np.ndarray, mass: csr_matrix, modes: int | None, variance: float | None
) -> tuple[np.ndarray, np.ndarray, float, list[str]]:
    """Return the modes, their eigenvalues, their share of the variance, and any warnings."""
    if not (mass.diagonal() > 0).all():
        raise ValueError("V has DOFs without positive mass. Check the mesh for flat cells.")
    order, clusters = cluster_order(points)
    matrix, mass = CovarianceMatrix(kernel, points[order], clusters), mass[order][:, order]
    matrix.check()
    held, whole = matrix.variances(mass)
    if not held > 0:
        raise ValueError("The covariance is zero on the whole mesh. Check its formula.")
    solver, doubts = Eigensolver(matrix, mass), []
    if variance is None:
        solver.solve(count := int(modes or 0))
    else:
        count = solver.solve_for_sum(variance * held)
        if held < _RESOLVED * whole:
            doubts.append(
                f"The space holds only {held / whole:.0%} of the field's variance, and the modes "
                "a share of that. Refine the mesh to resolve the correlation length."
            )
    if not solver.error <= TOLERANCE:
        doubts.append(
            f"The modes have a relative residual of {solver.error:.1e}, above {TOLERANCE:g}. Ask "
            "for another number of modes, and check that the mesh resolves the covariance."
        )
    eigenvalues = np.maximum(solver.values[:count], 0)
    share = min(float(eigenvalues.sum() / held), 1.0)
    return solver.modes(count)[np.argsort(order)], eigenvalues, share, doubts


def _check_space(V: fem.FunctionSpace) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a function space, not a {type(V).__name__}.")
    if len(V.component()):
        raise ValueError("V is a part of another space. Pass V.collapse()[0].")
    element = V.ufl_element()
    if element.is_mixed or element.reference_value_shape or not V.element.interpolation_ident:
        raise ValueError(
            "karhunen_loeve needs a scalar space whose DOFs are values at points, such as "
            f"Lagrange or DG, not {element}. Expand each component on such a space."
        )
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError("karhunen_loeve needs a mesh in double precision. Use dtype=np.float64.")


def _check_request(covariance: Kernel, modes: object, variance: object, size: int) -> None:
    if not callable(covariance):
        raise TypeError("covariance must be a function covariance(x, y); Covariance has some.")
    if (modes is None) == (variance is None):
        raise ValueError("Give either modes=, a number, or variance=, a share such as 0.95.")
    if variance is not None:
        if not (isinstance(variance, numbers.Real) and 0 < float(variance) < 1):
            raise ValueError(
                f"variance is the share to keep, between 0 and 1, not {variance!r}. The field's "
                "own variance belongs in the covariance."
            )
    elif isinstance(modes, bool) or not isinstance(modes, numbers.Integral):
        raise TypeError(f"modes must be an integer, not {modes!r}. Give a share as variance=.")
    elif not 1 <= int(modes) <= size:
        raise ValueError(f"modes must be from 1 to {size}, the number of DOFs, not {modes}.")
