"""The default linear solvers: a list for each kind of Jacobian, and the choice within it.

Down the list, a solver is dearer to set up, and needs fewer iterations.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from petsc4py import PETSc

from dolfinx_tdbcur.fem.columns.linear import work as linear_work
from dolfinx_tdbcur.fem.columns.linear.work import LinearWork, Size
from dolfinx_tdbcur.fem.space import Space

Options = Mapping[str, object]
Kind = Literal["mild", "stiff", "saddle"]
"""A Jacobian that is well conditioned, any other, or one with zeros on its diagonal."""
Family = Literal["compressed", "incomplete", "multigrid", "direct", "pivoting"]
"""The first is MUMPS's block low-rank factorisation, which is used only on request. The last is an
LU of the Jacobian itself, whatever form the preconditioner has."""

CHEAPER = 1.5
"""Work is counted too roughly for a smaller gain to be sure."""

_CHEAP_FACTORISATION = 1500  # DOFs up to which LU costs no more than an assembly.
_TINY = 5000  # DOFs up to which each rank factorises a copy, far faster than MUMPS does a part.
_LARGE = {2: 50_000, 3: 8000}  # DOFs from which the fill of LU may outweigh a Krylov method.
_ROOM = 3e7  # The entries of factors, some 300 MB, that a rank may hold merely to be faster.
# A Krylov method that takes more iterations than these has failed. Old factors are renewed long
# before, and multigrid that works takes a few tens.
_MOST_ITERATIONS = {"incomplete": 500, "multigrid": 150, "direct": 60}
_CYCLES = {"scalar": 1.5, "vector": 2.0}  # Those that multigrid is expected to take for a digit.
# In a nonlinear problem one factorisation serves about so many Jacobians, by GMRES with so many
# iterations for a digit.
_SERVED, _LAGGED = 10.0, 1.5
# The packages whose LU pivots, the best first: their names in PETSc's build, and their options.
_PIVOTING: dict[str, tuple[tuple[str, ...], Options]] = {
    "mumps": (("mumps",), {"mat_mumps_icntl_14": 80}),
    "umfpack": (("umfpack", "suitesparse"), {}),
    "superlu": (("superlu",), {}),
    "superlu_dist": (("superlu_dist",), {"mat_superlu_dist_replacetinypivot": True}),
}
# MUMPS's own nested dissection. In 2D it is faster than its default, and fills as little.
_PORD = 4
# Block low-rank factors, with a tolerance that leaves an error of a few percent in 3D elasticity,
_BLOCK_LOW_RANK = {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_37": 1, "mat_mumps_cntl_7": 5e-4}
_COMPRESSED = 0.4  # and the share of the expected fill that they keep.
_BYTES = 12  # Those that MUMPS holds for each entry of its factors.


def pivoting(space: Space) -> dict[str, object]:
    """Return the options of the most robust solver that PETSc has."""
    options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    for package, (names, own) in _PIVOTING.items():
        usable = space.comm.size == 1 or package in ("mumps", "superlu_dist")
        if usable and any(PETSc.Sys.hasExternalPackage(name) for name in names):
            return options | {"pc_factor_mat_solver_type": package, **own}
    if space.comm.size > 1:
        blocks = {"sub_pc_type": "lu", "sub_pc_factor_shift_type": "nonzero"}
        return {"ksp_type": "gmres", "pc_type": "asm", **blocks}
    return options | {"pc_factor_mat_ordering_type": _ordering(space)}


def _ordering(space: Space) -> str:
    return "rcm" if space.dimension == 1 else "nd"


def _is_large(space: Space) -> bool:
    return bool(space.size > _LARGE.get(space.dimension, float("inf")))


@dataclass(frozen=True)
class LinearSolver:
    """One of the defaults. If `symmetric`, it needs a symmetric and positive matrix."""

    family: Family
    kind: Kind
    symmetric: bool = False

    def options(self, space: Space) -> Options:
        """Return its PETSc options."""
        if self.family == "pivoting":
            return pivoting(space)
        if self.family == "compressed":
            kind = "cholesky" if self.symmetric else "lu"
            own = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
            return {**own, **_BLOCK_LOW_RANK}
        krylov = {"ksp_type": "cg" if self.symmetric else "gmres"}
        options: dict[str, object] = {**krylov, "ksp_max_it": _MOST_ITERATIONS[self.family]}
        if self.family == "multigrid":
            return options | self._multigrid(space)
        if self.family == "incomplete":
            return options | self._incomplete()
        direct = self._direct(space)
        if space.dimension > 1 and space.size > _CHEAP_FACTORISATION:
            return direct | options | {"ksp_type": "gmres"}  # So that old factors may serve.
        return direct

    def _incomplete(self) -> dict[str, object]:
        return {"pc_type": "bjacobi", "sub_pc_type": "icc" if self.symmetric else "ilu"}

    def _multigrid(self, space: Space) -> dict[str, object]:
        if space.fields == 1 and PETSc.Sys.hasExternalPackage("hypre"):
            # The defaults of BoomerAMG in PETSc are those for 2D, and make dense levels in 3D.
            threshold = 0.5 if space.dimension == 3 else 0.25
            own = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
            own |= {"strong_threshold": threshold}
            return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in own.items()}
        options = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True}
        # In elasticity, ICC as the smoother halves the cycles of Jacobi or Gauss-Seidel.
        # Chebyshev's iteration damps it as far as it must be, but needs a real spectrum.
        method = "chebyshev" if self.symmetric else "richardson"
        smoother = {"ksp_type": method, "ksp_max_it": 1, **self._incomplete()}
        return options | {f"mg_levels_{key}": value for key, value in smoother.items()}

    def _direct(self, space: Space) -> dict[str, object]:
        dimension, ranks = space.dimension, space.comm.size
        if self.kind != "saddle" and not (dimension == 3 and _is_large(space)):
            own = {"pc_type": "lu", "pc_factor_mat_ordering_type": _ordering(space)}
            if ranks == 1:
                return {"ksp_type": "preonly", **own}
            if space.size <= _TINY:
                copies = {f"redundant_{key}": value for key, value in own.items()}
                return {"ksp_type": "preonly", "pc_type": "redundant", **copies}
        options = pivoting(space)
        if options.get("pc_factor_mat_solver_type") == "mumps":
            if self.symmetric:
                options["pc_type"] = "cholesky"
            if dimension == 2 and _is_large(space):
                options["mat_mumps_icntl_7"] = _PORD
        return options


@dataclass
class Usage:
    """What a linear solver was asked for, and the work that it took.

    Attributes:
        fresh: Its set-ups from nothing.
        matrices: Those, and the set-ups for new values.
        solves: The loads.
        digits: Those by which it reduced their residuals, in all.
    """

    fresh: float = 0.0
    matrices: float = 0.0
    solves: float = 0.0
    digits: float = 0.0
    work: float = 0.0

    def add(self, other: Usage) -> None:
        """Count another's too."""
        self.fresh += other.fresh
        self.matrices += other.matrices
        self.solves += other.solves
        self.digits += other.digits
        self.work += other.work


class Choice:
    """The solvers that are left for one kind of Jacobian. All the ranks of a mesh agree on them.

    Args:
        space: The unknown's space.
        size: The Jacobian's.
        kind: Its kind.
        lagging: Old factors precondition new Jacobians.
        last_resort: The list ends with a pivoting LU.

    Attributes:
        left: The families that have not been dropped. The first serves.
        symmetric: No matrix has yet been unsymmetric or indefinite where a solver relied on that.
    """

    def __init__(
        self, space: Space, size: Size, kind: Kind, *, lagging: bool, last_resort: bool
    ) -> None:
        self._space, self._size, self._kind, self._lagging = space, size, kind, lagging
        self._fill, self._usage = linear_work.expected_fill(space, size), Usage()
        self._fits = self._fill <= _ROOM * space.comm.size
        elements = [block.V.ufl_element() for block in space.blocks.values()]
        nodal = all(element.sobolev_space.name == "H1" for element in elements) and kind != "saddle"
        mixed = len(elements) > 1 or elements[0].is_mixed
        costly = space.dimension > 1 and space.size > _CHEAP_FACTORISATION
        self.left: list[Family] = ["direct"]
        if nodal and _is_large(space) and not mixed:
            self.left = ["incomplete", "multigrid", "direct"]
        elif nodal and ((kind == "mild" and costly) or not self._fits):
            self.left = ["incomplete", "direct"]
        if last_resort:
            self.left.append("pivoting")
        # A mild matrix takes too few iterations to repay the test.
        self.symmetric = kind == "stiff"
        self._may_compress = PETSc.Sys.hasExternalPackage("mumps")
        self._gaining: list[Family] = [
            family
            for family in ("compressed", *self.left)
            if LinearSolver(family, kind, symmetric=True).options(space)
            != LinearSolver(family, kind).options(space)
        ]

    @property
    def gains_by_symmetry(self) -> bool:
        """Whether the solver would be another, and a faster one, for a symmetric matrix."""
        return self.symmetric and self.left[0] in self._gaining

    def solver(self, *, symmetric: bool) -> LinearSolver:
        """Return the solver for a matrix."""
        return LinearSolver(self.left[0], self._kind, symmetric and self.symmetric)

    def compressed(self, *, symmetric: bool) -> tuple[LinearWork, float] | None:
        """Return the work and the bytes of compressed factors, if a Krylov method is in use."""
        if not (self._may_compress and self.left[0] in ("incomplete", "multigrid")):
            return None
        fill = _COMPRESSED * self._fill
        work = linear_work.of_factors(self._size, fill, supernodal=True, cholesky=symmetric)
        return work, _BYTES * fill / (2 if symmetric else 1)

    def compress(self, *, wanted: bool) -> None:
        """Put compressed factors at the head of the list, or take them off it."""
        others: list[Family] = [family for family in self.left if family != "compressed"]
        self.left = ["compressed", *others] if wanted and self._may_compress else others

    def drop(self) -> bool:
        """Go on to the next solver for the rest of the run, and tell whether there is one."""
        if len(self.left) == 1:
            return False
        self._may_compress &= self.left[0] != "compressed"
        self.left, self._usage = self.left[1:], Usage()
        return True

    def count(self, usage: Usage) -> None:
        """Add to what the solver has done, and drop it if a later one would have been cheaper."""
        if len(self.left) > 1:
            self._usage.add(usage)
            self.weigh(self._usage)

    def weigh(self, usage: Usage) -> bool:
        """Go on to the cheapest solver for some usage, and tell whether that is another."""
        if self.left[0] == "compressed":
            return False
        candidates = ("multigrid", "direct") if self._fits else ("multigrid",)
        later = [family for family in self.left[1:] if family in candidates]
        best = min(later, key=lambda family: self._expected(family, usage), default=None)
        if best is None or CHEAPER * self._expected(best, usage) >= usage.work:
            return False
        self.left, self._usage = self.left[self.left.index(best) :], Usage()
        return True

    def _expected(self, family: Family, usage: Usage) -> float:
        """Return the work that another solver would have taken."""
        space, size, fresh = self._space, self._size, max(usage.fresh, 1)
        options = LinearSolver(family, self._kind).options(space)
        renewals = max(usage.matrices - fresh, 0)
        if family == "multigrid":
            work = linear_work.of_multigrid(size, str(options["pc_type"]))
            iterations = usage.digits * _CYCLES["scalar" if space.fields == 1 else "vector"]
        else:
            supernodal = "pc_factor_mat_solver_type" in options
            work = linear_work.of_factors(size, self._fill, supernodal=supernodal)
            iterations = _LAGGED * usage.digits if self._lagging else 0.0
            renewals /= _SERVED if self._lagging else 1
        solves = usage.solves * work.apply + iterations * (work.apply + size.product)
        return fresh * work.first + renewals * work.set_up + solves
