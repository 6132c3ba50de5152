"""One DOLFINx solve after another: the oracle of the tests and the baseline of the benchmarks.

This is what a capable user writes without the package: one nonlinear problem reused for all
samples, Newton without line search, LU, and the previous state as first guess. It shares no code
with the package, not even the tableaus, so that a mistake there cannot cancel out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

if TYPE_CHECKING:
    from benchmarks.cases import Case

_G2 = 1 - math.sqrt(0.5)
_G3 = 0.43586652150845899942  # The root of 6 g^3 - 18 g^2 + 9 g - 1 that gives L-stability.

# The lower triangles of the Butcher matrices. All are stiffly accurate: the last stage is the step.
_DIRK = {
    "be": [[1.0]],
    "dirk2": [[_G2], [1 - _G2, _G2]],
    "dirk3": [
        [_G3],
        [(1 - _G3) / 2, _G3],
        [-(6 * _G3**2 - 16 * _G3 + 1) / 4, (6 * _G3**2 - 20 * _G3 + 5) / 4, _G3],
    ],
    "dirk4": [
        [1 / 4],
        [1 / 2, 1 / 4],
        [17 / 50, -1 / 25, 1 / 4],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ],
}
# dt times the derivative, as weights of the new state and the older ones, newest first.
_BDF = {
    "bdf2": [3 / 2, -2, 1 / 2],
    "bdf3": [11 / 6, -3, 3 / 2, -1 / 3],
    "bdf4": [25 / 12, -4, 3, -4 / 3, 1 / 4],
}
SCHEMES = ("be", "am2", "bdf2", "bdf3", "bdf4", "dirk2", "dirk3", "dirk4")

_solver_numbers = itertools.count()


class PlainLoop:
    """A compiled solver for one case and scheme. Build it, then time `run` alone.

    Every stage solves ``F(t, u, sigma (u - z)) = 0``. The initial data are used as given, even
    where they disagree with the Dirichlet data. ``am2`` solves ``F(t1, u1, D) + F(t0, u0, D) = 0``
    with ``D = (u1 - u0) / dt``. ``bdfK`` takes its first K - 1 steps with ``dirkK``.

    Args:
        case: The problem. Its unknown, time and random constants are overwritten.
        scheme: One of `SCHEMES`; by default, the case's.
        dt: The largest step, which shrinks to divide the span; by default, the case's.
        t_span: The first and last time; by default, the case's.
        petsc_options: Options laid over the defaults. An iterative solver needs both ``ksp_type``
            and ``pc_type``.
        tight: Iterate until every field is at round-off, in place of SNES's own test. That test,
            with ``snes_rtol`` 1e-10, is the fair one for timings, but cannot see a small field.
    """

    def __init__(
        self,
        case: Case,
        *,
        scheme: str | None = None,
        dt: float | None = None,
        t_span: tuple[float, float] | None = None,
        petsc_options: dict[str, Any] | None = None,
        tight: bool = False,
    ):
        self.case = case
        self.scheme = case.scheme if scheme is None else scheme
        if self.scheme not in SCHEMES:
            raise ValueError(f"Unknown scheme {self.scheme!r}: choose from {', '.join(SCHEMES)}.")
        self.start, end = case.t_span if t_span is None else t_span
        self.steps = math.ceil((end - self.start) / (case.dt if dt is None else dt) - 1e-9)
        self.dt = (end - self.start) / self.steps

        V, u = case.V, case.u
        self._sigma, self._z = fem.Constant(V.mesh, 1.0), fem.Function(V)
        rate = self._sigma * (u - self._z)
        residual = case.form(rate)
        self._old_data: dict[Any, Any] = {}
        if self.scheme == "am2":
            residual += self._old_residual(rate)

        self._initial = None
        if not isinstance(case.initial, np.ndarray):
            self._initial = _interpolations(u, case.initial)
        bcs, self._boundary_data = list(case.bcs), []
        for value, dofs, subspace in case.dirichlet:
            data, bc = _dirichlet_condition(V, dofs, subspace)
            self._boundary_data += _interpolations(data, value)
            bcs.append(bc)

        options = {
            "snes_type": "newtonls",
            "snes_linesearch_type": "none",
            "snes_rtol": 1e-10,
            "ksp_type": "preonly",
            "pc_type": "lu",
            **(petsc_options or {}),
        }
        if V.mesh.comm.size > 1 and options["pc_type"] == "lu":
            options.setdefault("pc_factor_mat_solver_type", "mumps")
        self._residual, self._bcs, self._tight = residual, bcs, tight
        self._build(options)

    def _build(self, options):
        self._options = options
        wraps_snes = hasattr(petsc.NonlinearProblem, "solve")
        self._problem = (petsc.NonlinearProblem if wraps_snes else _SNESProblem)(
            self._residual,
            self.case.u,
            bcs=self._bcs,
            petsc_options=options,
            petsc_options_prefix=f"plain_loop_{next(_solver_numbers)}_",
        )
        if self._tight:
            self._problem.solver.setConvergenceTest(_RoundOffTest(self._z))

    def run(self, samples: Iterable[int] | None = None) -> np.ndarray:
        """Solve the samples with the given indices, or all of them.

        Returns:
            The final states ``(n, k)`` at the owned DOFs, one column for each sample asked for.

        Raises:
            RuntimeError: Newton's method failed for a sample.
        """
        indices = list(range(self.case.num_samples) if samples is None else samples)
        states = np.empty((_num_owned(self.case.V), len(indices)))
        for column, index in enumerate(indices):
            self._begin(index)
            self._integrate()
            states[:, column] = self.case.u.x.array[: len(states)]
        return states

    def _old_residual(self, rate):
        """The form at the step's start, on copies of its data, since `update` may change any."""
        case = self.case
        placeholder = fem.Function(case.V)
        form = case.form(placeholder)
        for constant in form.constants():
            self._old_data[constant] = fem.Constant(case.V.mesh, constant.value.copy())
        for function in form.coefficients():
            if function is not placeholder:
                self._old_data[function] = function.copy()
        return ufl.replace(form, {**self._old_data, placeholder: rate})

    def _begin(self, index):
        case, self._index = self.case, index
        for constant, values in case.samples.items():
            constant.value[...] = values[index]
        self._set_time(self.start)
        if self._initial is None:
            case.u.x.array[: _num_owned(case.V)] = case.initial[:, index]
        else:
            for target, expression in self._initial:
                target.interpolate(expression)
        case.u.x.scatter_forward()

    def _integrate(self):
        u, dt = self.case.u.x.array, self.dt
        history: list[np.ndarray] = []
        for step in range(self.steps):
            t = self.start + step * dt
            if self.scheme in _DIRK:
                self._dirk_step(_DIRK[self.scheme], t)
            elif self.scheme == "am2":
                # The last stage, or the start, left all data at time t.
                for current, old in self._old_data.items():
                    _values(old)[...] = _values(current)
                self._stage(t + dt, 1 / dt, u)
            else:
                lead, *weights = _BDF[self.scheme]
                history = [u.copy(), *history][: len(weights)]
                if len(history) < len(weights):
                    self._dirk_step(_DIRK[f"dirk{len(weights)}"], t)
                else:
                    past = sum(w * state for w, state in zip(weights, history, strict=True))
                    self._stage(t + dt, lead / dt, -past / lead)

    def _dirk_step(self, tableau, t):
        u = self.case.u.x.array
        old, increments = u.copy(), []
        for *row, diagonal in tableau:
            z = old + sum(a * increment for a, increment in zip(row, increments, strict=True))
            self._stage(t + (sum(row) + diagonal) * self.dt, 1 / (diagonal * self.dt), z)
            increments.append((u - z) / diagonal)

    def _stage(self, t, sigma, z):
        self._set_time(t)
        self._sigma.value[...] = sigma
        self._z.x.array[:] = z
        for target, expression in self._boundary_data:
            target.interpolate(expression)
            target.x.scatter_forward()
        self._problem.solve()
        reason = self._problem.solver.getConvergedReason()
        pivots = self._options["pc_type"] != "lu" or "pc_factor_mat_solver_type" in self._options
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and not pivots:
            # PETSc's own LU is the faster, but cannot pivot, as a saddle point may need.
            self._build({**self._options, "pc_factor_mat_solver_type": "mumps"})
            self._problem.solve()
            reason = self._problem.solver.getConvergedReason()
        if reason <= 0:
            raise RuntimeError(
                f"Newton's method failed for sample {self._index} of {self.case.name} "
                f"at t = {t:g} (SNES reason {reason})."
            )

    def _set_time(self, t):
        if self.case.t is not None:
            self.case.t.value[...] = t
        if self.case.update is not None:
            self.case.update(t)


def plain_loop(
    case: Case,
    samples: Iterable[int] | None = None,
    *,
    scheme: str | None = None,
    dt: float | None = None,
    t_span: tuple[float, float] | None = None,
    petsc_options: dict[str, Any] | None = None,
    tight: bool = True,
) -> np.ndarray:
    """Solve the listed samples, or all, to round-off. For timings, use `PlainLoop`.

    Returns:
        The final states ``(n, k)`` at the owned DOFs.
    """
    loop = PlainLoop(
        case, scheme=scheme, dt=dt, t_span=t_span, petsc_options=petsc_options, tight=tight
    )
    return loop.run(samples)


def relative_errors(V: fem.FunctionSpace, approximate: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """The L2 error over space and samples of each field, relative to that field's norm.

    Args:
        V: The space. Its fields are its sub-spaces if it is mixed, or else the whole of it.
        approximate: States ``(n, s)`` at the owned DOFs.
        exact: The true states, of the same shape.
    """
    if approximate.shape != exact.shape:
        raise ValueError(f"The shapes {approximate.shape} and {exact.shape} differ.")
    apply_mass, fields = _mass_operator(V), _field_dofs(V)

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
    for dofs in _field_dofs(V):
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


class _RoundOffTest:
    """A SNES convergence test that judges each field's Newton update against that field's size.

    Convergence is quadratic, so an update of 1e-9 leaves an error at round-off. Unlike a relative
    residual, this can also be met at a steady state.
    """

    def __init__(self, z):
        self.z, self.fields, self.settled = z, _field_dofs(z.function_space), 0

    def __call__(self, snes, iteration, norms):
        reasons = PETSc.SNES.ConvergedReason
        if iteration == 0:
            self.settled = 0
            return reasons.CONVERGED_ITERATING

        vectors = snes.getSolutionUpdate().array_r, snes.getSolution().array_r, self.z.x.array
        squares = np.array([[x[dofs] @ x[dofs] for dofs in self.fields] for x in vectors])
        self.z.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, squares)
        if not np.isfinite(squares).all():
            return reasons.DIVERGED_DTOL
        updates, sizes = np.sqrt(squares[0]), np.sqrt(squares[1:].max(axis=0))
        # A field that should be zero holds only the others' round-off, and never settles itself.
        self.settled += bool(updates.max() <= 1e-9 * sizes.max())
        if (updates <= 1e-9 * sizes).all() or self.settled > 8:
            return reasons.CONVERGED_SNORM_RELATIVE
        if iteration >= snes.getTolerances()[3]:
            return reasons.DIVERGED_MAX_IT
        return reasons.CONVERGED_ITERATING


class _SNESProblem:
    """The ``NonlinearProblem`` of later versions, for DOLFINx 0.9, whose own does not use SNES."""

    def __init__(self, residual, u, *, bcs, petsc_options, petsc_options_prefix):
        problem = petsc.NonlinearProblem(residual, u, bcs=bcs)

        def load(x):
            u.x.array[: x.getLocalSize()] = x.array_r
            u.x.scatter_forward()

        def assemble_residual(snes, x, b):
            load(x)
            problem.F(u.x.petsc_vec, b)

        def assemble_jacobian(snes, x, matrix, preconditioner):
            load(x)
            problem.J(u.x.petsc_vec, matrix)

        self._u, self._x, self._load = u, u.x.petsc_vec.duplicate(), load
        self.solver = PETSc.SNES().create(u.function_space.mesh.comm)
        self.solver.setFunction(assemble_residual, petsc.create_vector(problem.L))
        self.solver.setJacobian(assemble_jacobian, petsc.create_matrix(problem.a))
        self.solver.setOptionsPrefix(petsc_options_prefix)
        database = PETSc.Options(petsc_options_prefix)
        for name, value in petsc_options.items():
            database[name] = value
        self.solver.setFromOptions()
        for name in petsc_options:
            del database[name]

    def solve(self):
        self._x.array[:] = self._u.x.array[: self._x.getLocalSize()]
        self.solver.solve(None, self._x)
        self._load(self._x)


def _values(data):
    return data.value if isinstance(data, fem.Constant) else data.x.array


def _num_owned(V):
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def _field_dofs(V):
    """The owned DOFs of each field."""
    if not V.ufl_element().is_mixed:
        return [np.arange(_num_owned(V))]
    fields = (np.unique(V.sub(i).dofmap.list) for i in range(V.num_sub_spaces))
    return [dofs[dofs < _num_owned(V)] for dofs in fields]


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


def _interpolations(target, value):
    """Pairs of a function and the expression to interpolate into it, one for each field."""
    V, value = target.function_space, ufl.as_ufl(value)
    if V.ufl_element().is_mixed:
        pairs, components = [], iter(value)
        for i in range(V.num_sub_spaces):
            part = np.empty(target.sub(i).ufl_shape, dtype=object)
            for index in np.ndindex(part.shape):
                part[index] = next(components)
            pairs += _interpolations(target.sub(i), ufl.as_tensor(part.tolist()))
        return pairs
    if isinstance(value, ufl.classes.Zero):
        value = fem.Constant(V.mesh, np.zeros(value.ufl_shape))
    points = V.element.interpolation_points  # A method before DOLFINx 0.10.
    points = points() if callable(points) else points
    return [(target, fem.Expression(value, points, comm=V.mesh.comm))]


def _dirichlet_condition(V, dofs, subspace):
    """A function to hold Dirichlet data, and the condition that reads it."""
    if subspace is None or not len(subspace.component()):
        data = fem.Function(V)
        return data, fem.dirichletbc(data, dofs)
    collapsed, parent_dofs = subspace.collapse()
    parent_dofs = np.ravel(parent_dofs)  # A list of one array since DOLFINx 0.11.
    wanted = dofs[0] if np.ndim(dofs) == 2 else dofs
    pair = np.intersect1d(parent_dofs, wanted, return_indices=True)[:2]
    data = fem.Function(collapsed)
    return data, fem.dirichletbc(data, [part.astype(np.int32) for part in pair], subspace)
