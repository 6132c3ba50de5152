"""The plain loop's solver of one stage: DOLFINx's `NonlinearProblem`, on every version."""

from __future__ import annotations

import itertools
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from benchmarks.norms import field_dofs

_solver_numbers = itertools.count()


class PlainSolver:
    """Newton's method without line search, and LU.

    Args:
        residual: The form to bring to zero.
        u: The unknown.
        bcs: Its Dirichlet conditions.
        past: A state before the stage. Under `tight` it gives a size to a field that falls to zero.
        linear: The residual is linear, so that a factorisation serves until `forget_jacobian`.
        petsc_options: As for `PlainLoop`.
        jit_options: As for `PlainLoop`.
        tight: As for `PlainLoop`.
    """

    def __init__(
        self,
        residual: ufl.Form,
        u: fem.Function,
        bcs: list[fem.DirichletBC],
        past: fem.Function,
        *,
        linear: bool,
        petsc_options: dict[str, Any],
        tight: bool,
        jit_options: dict[str, Any] | None = None,
    ):
        self._residual, self._u, self._bcs, self._past = residual, u, bcs, past
        self._linear, self._tight, self._jit_options = linear, tight, jit_options
        newton = {"snes_type": "newtonls", "snes_linesearch_type": "none", "snes_rtol": 1e-10}
        self._options = {
            **({"snes_type": "ksponly"} if linear and not tight else newton),
            "ksp_type": "preonly",
            "pc_type": "lu",
            **petsc_options,
        }
        if u.function_space.mesh.comm.size > 1 and self._options["pc_type"] == "lu":
            self._options.setdefault("pc_factor_mat_solver_type", "mumps")
        self._build()

    def solve(self) -> int:
        """Solve, from the present value of the unknown. Return SNES's reason for stopping."""
        self._problem.solve()
        reason = self._problem.solver.getConvergedReason()
        pivots = self._options["pc_type"] != "lu" or "pc_factor_mat_solver_type" in self._options
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and not pivots:
            # PETSc's own LU is the faster, but cannot pivot, as a saddle point may need.
            self._options["pc_factor_mat_solver_type"] = "mumps"
            self._build()
            if self._linear:  # A lone linear solve adds its step even if that is not finite.
                self._u.x.array[:] = self._past.x.array
            return self.solve()
        return reason

    def _build(self):
        wraps_snes = hasattr(petsc.NonlinearProblem, "solve")
        self._problem = (petsc.NonlinearProblem if wraps_snes else _SNESProblem)(
            self._residual,
            self._u,
            bcs=self._bcs,
            jit_options=self._jit_options,
            petsc_options=self._options,
            petsc_options_prefix=f"plain_loop_{next(_solver_numbers)}_",
        )
        snes = self._problem.solver
        if self._tight:
            snes.setConvergenceTest(_RoundOffTest(self._past))
        self._jacobian = _KeptJacobian(snes) if self._linear else None

    def forget_jacobian(self) -> None:
        """Say that a linear problem's operator has changed."""
        if self._jacobian is not None:
            self._jacobian.stale = True


class _KeptJacobian:
    """Assembles only when `stale`. PETSc keeps the factors of a matrix that is left untouched."""

    def __init__(self, snes):
        matrix, preconditioner, self._assembly = snes.getJacobian()
        self.stale = True
        snes.setJacobian(self, matrix, preconditioner)

    def __call__(self, *arguments):
        if self.stale:
            assemble, extra, keywords = self._assembly
            assemble(*arguments, *extra, **keywords)
            self.stale = False


class _RoundOffTest:
    """A SNES convergence test that judges each field's Newton update against that field's size.

    Convergence is quadratic, so an update of 1e-9 leaves an error at round-off. Unlike a relative
    residual, this can also be met at a steady state.
    """

    def __init__(self, z):
        self.z, self.fields, self.settled = z, field_dofs(z.function_space), 0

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

    def __init__(self, residual, u, *, bcs, jit_options, petsc_options, petsc_options_prefix):
        problem = petsc.NonlinearProblem(residual, u, bcs=bcs, jit_options=jit_options)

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
