"""A random PDE, stated once for both the package and the plain loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np
import ufl
from dolfinx import fem, mesh

if TYPE_CHECKING:
    from dolfinx_tdbcur import RandomField, RandomProblem, Solution


@dataclass(frozen=True)
class Field:
    """The samples of a random function. Indexed by a sample, it gives that one's DOFs.

    Attributes:
        modes: (local DOFs, k), with ghosts.
        coordinates: (s, k), the factors of the modes.
    """

    modes: np.ndarray
    coordinates: np.ndarray

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, sample: int) -> np.ndarray:
        return self.modes @ self.coordinates[sample]

    def on(self, V: fem.FunctionSpace) -> RandomField:
        """State the field to the package."""
        import dolfinx_tdbcur as tdb

        modes = [fem.Function(V) for _ in self.modes.T]
        for mode, column in zip(modes, self.modes.T, strict=True):
            mode.x.array[:] = column
        return tdb.RandomField(modes, self.coordinates)


@dataclass(kw_only=True)
class Case:
    """A random PDE in plain DOLFINx terms, with the way it is integrated.

    Attributes:
        name: The name in tables.
        V: The space of the unknown.
        u: The unknown.
        form: ``form(rate)`` is the residual, where ``rate`` stands for the time derivative of
            ``stored``.
        stored: H(u), a UFL expression that may also hold ``t`` and the random inputs. By default
            it is the whole of ``u``.
        linear: The form is linear in ``u``, with an operator that does not change in time.
        steady: The form ignores ``rate``. The plain loop then takes one step, of any length.
        samples: The values of each random constant, one sample a row, and of each random function.
        initial: A UFL expression, or an array ``(n, s)`` over the owned DOFs.
        t_span: The first and last time.
        dt: The time step.
        scheme: The name of the time scheme.
        t: The constant that holds the time, if anything depends on it.
        bcs: Ordinary Dirichlet conditions.
        dirichlet: Dirichlet data given in UFL, each as ``(value, dofs, subspace or None)``.
        update: ``update(t)`` sets deterministic data before each stage.
        plain_options: PETSc's options for the fastest plain loop, if the case names them.
    """

    name: str
    V: fem.FunctionSpace
    u: fem.Function
    form: Callable[[Any], ufl.Form]
    stored: Any = None
    linear: bool = False
    steady: bool = False
    samples: dict[fem.Constant | fem.Function, np.ndarray | Field]
    initial: Any
    t_span: tuple[float, float] = (0.0, 1.0)
    dt: float = 1.0
    scheme: str = "dirk2"
    t: fem.Constant | None = None
    bcs: list[fem.DirichletBC] = field(default_factory=list)
    dirichlet: list[tuple[Any, Any, fem.FunctionSpace | None]] = field(default_factory=list)
    update: Callable[[float], None] | None = None
    plain_options: dict[str, Any] | None = None

    @property
    def num_samples(self) -> int:
        """The number of samples, s."""
        if isinstance(self.initial, np.ndarray):
            return self.initial.shape[1]
        return len(next(iter(self.samples.values())))

    def problem(self, **options: Any) -> RandomProblem:
        """State the case to the package, passing ``options`` on to ``RandomProblem``."""
        # Imported here so that the plain loop runs without the code that it judges.
        import dolfinx_tdbcur as tdb

        samples = {
            item: values.on(item.function_space) if isinstance(values, Field) else values
            for item, values in self.samples.items()
        }
        return tdb.RandomProblem(
            self.form(tdb.Dt(self.u if self.stored is None else self.stored)),
            self.u,
            samples=samples,
            initial=self.initial,
            bcs=[*self.bcs, *(tdb.DirichletBC(*data) for data in self.dirichlet)],
            t=self.t,
            update=self.update,
            **{"steady": self.steady} | options,
        )

    def solve(self, steps: int | None = None, **options: Any) -> Solution:
        """State the case and solve it, or its first steps, passing ``options`` on to ``solve``."""
        import dolfinx_tdbcur as tdb

        if self.steady:
            return tdb.solve(self.problem(), **options)
        start, end = self.t_span
        span = start, end if steps is None else start + steps * self.dt
        return tdb.solve(self.problem(), span, self.dt, **{"scheme": self.scheme} | options)


def matern_field(
    msh: mesh.Mesh, normal: np.ndarray, *, length: float, std: float
) -> tuple[fem.Function, Field]:
    """Return a P1 function, and its samples as a Gaussian field of Matern smoothness 3/2.

    The package finds the modes, but they are input: both sides of a comparison get the same.

    Args:
        msh: The mesh.
        normal: Standard normal numbers (s, modes).
        length: The correlation length.
        std: The standard deviation, before the expansion is cut.
    """
    import dolfinx_tdbcur as tdb

    V = fem.functionspace(msh, ("Lagrange", 1))
    covariance = tdb.Covariance.matern(length, nu=1.5, std=std)
    expansion = tdb.karhunen_loeve(V, covariance, modes=normal.shape[1])
    modes = np.column_stack([mode.x.array for mode in expansion.modes])
    return fem.Function(V), Field(modes * np.sqrt(expansion.eigenvalues), normal)
