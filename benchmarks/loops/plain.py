"""The body of a time loop, run sample by sample in plain DOLFINx, on one rank."""

import functools
import itertools
from dataclasses import dataclass, field

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_tdbcur as tdb
from benchmarks.case import Field

_NATIVE = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
_serial = itertools.count()


@dataclass
class Solve:
    """A list `F` of residuals in a list `u` of functions, solved to round-off with SciPy."""

    F: list
    u: list
    bcs: list = ()
    maps: object = None

    def ported(self):
        """Return it as the package takes it."""
        return tdb.Solve(self.F, self.u, bcs=self.bcs, entity_maps=self.maps)

    def compiled(self):
        """Return the function that does it, given whether a sample's first step is at hand."""
        residuals = [fem.form(F, entity_maps=self.maps) for F in self.F]
        derived = [[_derivative(F, u) for u in self.u] for F in self.F]
        table = [[J and fem.form(J, entity_maps=self.maps) for J in row] for row in derived]
        return lambda first: self._newton(residuals, table)

    def _newton(self, residuals, table):
        arrays = [u.x.array for u in self.u]
        for _ in range(40):
            given = [np.full(len(array), np.nan) for array in arrays]
            for bc in self.bcs:
                for u, values in zip(self.u, given, strict=True):
                    if u.function_space._cpp_object.contains(bc._cpp_object.function_space):
                        bc.set(values)
            gap = np.concatenate(arrays) - np.concatenate(given)
            free = np.isnan(gap)
            blocks = [[J and fem.assemble_matrix(J).to_scipy() for J in row] for row in table]
            matrix = scipy.sparse.diags(1.0 * free) @ scipy.sparse.bmat(blocks)
            load = np.concatenate([fem.assemble_vector(F).array for F in residuals])
            matrix += scipy.sparse.diags(1.0 * ~free)
            step = scipy.sparse.linalg.spsolve(matrix.tocsc(), np.where(free, load, gap))
            ends = np.cumsum([len(array) for array in arrays])
            for array, own in zip(arrays, np.split(step, ends[:-1]), strict=True):
                array -= own
            if np.linalg.norm(step) <= 1e-11 * np.linalg.norm(np.concatenate(arrays)):
                return
        raise RuntimeError("Newton's method did not converge.")


def _derivative(F, u):
    (test,) = F.arguments()
    trial = ufl.Argument(u.function_space, 1, test.part())
    J = ufl.algorithms.expand_derivatives(ufl.derivative(F, u, trial))
    return None if J.empty() else J


@dataclass
class TunedSolve(Solve):
    """A solve by DOLFINx's SNES, as fast as a capable user makes it.

    Attributes:
        matrix: If it is linear, how often that changes: with each "step" or each "sample".
    """

    matrix: str | None = None
    options: dict = field(default_factory=dict)

    def compiled(self):
        """See `Solve.compiled`."""
        options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
        options |= {"snes_rtol": 1e-6, "snes_atol": 1e-14, "snes_stol": 1e-8}
        options |= {"snes_linesearch_type": "none", "snes_lag_jacobian_persists": True}
        options |= {"snes_type": "ksponly"} if self.matrix else {}
        F, u = (own[0] if len(own) == 1 else own for own in (self.F, self.u))
        prefix = f"loop{next(_serial)}_"
        problem = petsc.NonlinearProblem(
            F, u, bcs=list(self.bcs), entity_maps=self.maps, jit_options=_NATIVE,
            petsc_options=options | self.options, petsc_options_prefix=prefix,
        )  # fmt: skip

        def solve(first):
            if first and self.matrix == "sample":
                PETSc.Options()[f"{prefix}snes_lag_jacobian"] = -2  # Once more, and then never.
                problem.solver.setFromOptions()
            problem.solve()

        return solve


@dataclass
class Assign:
    """A copy of a function, or the interpolant of an expression."""

    function: fem.Function
    value: object

    def ported(self):
        """See `Solve.ported`."""
        return tdb.Assign(self.function, self.value)

    def compiled(self):
        """See `Solve.compiled`."""
        target, value = self.function, self.value
        if isinstance(value, fem.Function) and value.function_space is target.function_space:
            return lambda first: np.copyto(target.x.array, value.x.array)
        points = target.function_space.element.interpolation_points
        expression = fem.Expression(
            value, points() if callable(points) else points, jit_options=_NATIVE
        )
        return lambda first: target.interpolate(expression)


@dataclass
class Loop:
    """A body with its random constants. Functions start as they are, and are left so.

    Attributes:
        results: The functions whose values are compared.
    """

    body: list
    samples: dict
    results: list
    dt: float = 0.1
    steps: int = 5
    t: fem.Constant = None
    more: dict = field(default_factory=dict)

    @property
    def span(self):
        """The times and the step, as `solve` takes them."""
        return (0.0, self.dt * self.steps), self.dt

    def problem(self, **options):
        """Return the package's problem."""
        samples = {
            item: values.on(item.function_space) if isinstance(values, Field) else values
            for item, values in self.samples.items()
        }
        body = [item.ported() for item in self.body]
        return tdb.RandomProblem.from_step(body, samples=samples, t=self.t, **options)

    @functools.cached_property
    def _actions(self):
        return [item.compiled() for item in self.body]

    def plain(self, which, outputs=(), samples=None, steps=None):
        """Return each result's final values (n, k), and then each output's, (steps, k)."""
        maps = next((item.maps for item in self.body if getattr(item, "maps", None)), None)
        forms = [fem.form(output, entity_maps=maps) for output in outputs]
        written = [f for item in self.body for f in getattr(item, "u", None) or [item.function]]
        starts, finals, tables = [f.x.array.copy() for f in written], [], []
        for i in which:
            for item, values in (samples or self.samples).items():
                (item.x.array if isinstance(values, Field) else item.value)[...] = values[i]
            tables.append([])
            for step in range(1, (steps or self.steps) + 1):
                if self.t is not None:
                    self.t.value = step * self.dt
                for action in self._actions:
                    action(step == 1)
                tables[-1].append([fem.assemble_scalar(form) for form in forms])
            finals.append([f.x.array.copy() for f in self.results])
            for f, start in zip(written, starts, strict=True):
                f.x.array[:] = start
        return [*(np.transpose(own) for own in zip(*finals, strict=True)), *np.transpose(tables)]

    def error(self, state, which, columns=None, samples=None):
        """Return the worst relative error of the results, in some columns of a state."""
        columns = list(which if columns is None else columns)
        pairs = zip(self.results, self.plain(which, samples=samples), strict=True)
        return max(gap(state[f].to_dense()[:, columns], exact) for f, exact in pairs)


def gap(found, exact):
    """Return a relative error."""
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)
