"""The work of linear solvers, in the nanoseconds of kernels/work.py, summed over the ranks."""

from __future__ import annotations

import math
from dataclasses import dataclass

from petsc4py import PETSc

from dolfinx_tdbcur.fem.space import Space

MULTIGRID = ("gamg", "hypre", "ml", "mg")
"""The preconditioners that build a hierarchy."""

_DISSECTED = 0.65  # The fill of nested dissection in 2D, over entries times log2(rows).
_SPARSE = 0.6  # PETSc's own LU, for the square of the factors' entries over their rows.
_SUPERNODAL = 0.08  # That of packages with dense blocks, such as MUMPS.
_FRONT, _FRONT_SOLVE = 1500.0, 120.0  # Their bookkeeping for a row: to factorise, and to solve.
_BLOCKED = 0.25  # Their back-substitution within a block of loads, over that of a single load.
_BY_ENTRY = 0.8  # An entry of a matrix or of its incomplete factors, in a product or a solve.
_BY_ROW = 8.0  # The vector operations of a Krylov iteration.
_INCOMPLETE = 14.0  # ILU or ICC, for an entry.
_HIERARCHY, _COARSENING = 200.0, 70.0  # Multigrid, for an entry: from nothing, and for new values.
_CYCLE, _CYCLE_BY_ROW = 2.5, 40.0


@dataclass(frozen=True)
class Size:
    """The rows and the entries of a matrix, on all ranks."""

    rows: float
    entries: float

    @property
    def product(self) -> float:
        """The work of a Krylov iteration beside its preconditioner."""
        return _BY_ENTRY * self.entries + _BY_ROW * self.rows


@dataclass(frozen=True)
class LinearWork:
    """The work of a preconditioner.

    Attributes:
        first: Its first set-up.
        set_up: A later one, for a new matrix.
        apply: One application,
        blocked: and one within a block of loads.
    """

    first: float
    set_up: float
    apply: float
    blocked: float


def expected_fill(space: Space, size: Size) -> float:
    """Return the entries of LU factors by nested dissection."""
    dimension = space.dimension
    if dimension == 3:
        return size.entries * max((size.rows / space.block) ** (1 / 3), 2)
    return size.entries * max(_DISSECTED * math.log2(size.rows + 1) * (dimension - 1), 2)


def of_factors(size: Size, fill: float, *, supernodal: bool, cholesky: bool = False) -> LinearWork:
    """Return the work of a whole factorisation, given the entries of both its factors."""
    operations = fill**2 / size.rows / (2 if cholesky else 1)
    if not supernodal:
        return LinearWork(_SPARSE * operations, _SPARSE * operations, fill, fill)
    set_up, apply = _SUPERNODAL * operations + _FRONT * size.rows, fill + _FRONT_SOLVE * size.rows
    return LinearWork(set_up, set_up, apply, _BLOCKED * apply)


def of_multigrid(size: Size, kind: str) -> LinearWork:
    """Return the work of a V-cycle. Only GAMG keeps its interpolation for a new matrix."""
    first, cycle = _HIERARCHY * size.entries, _CYCLE * size.entries + _CYCLE_BY_ROW * size.rows
    return LinearWork(first, _COARSENING * size.entries if kind == "gamg" else first, cycle, cycle)


def measured(pc: PETSc.PC, space: Space, size: Size) -> LinearWork:
    """Return the work of a preconditioner that has been applied."""
    kind = pc.getType()
    if kind in ("lu", "cholesky"):
        stored = _entries(pc)
        fill = stored * (2 if kind == "cholesky" else 1)
        if not stored:  # Some packages do not tell.
            fill = expected_fill(space, size)
        supernodal = pc.getFactorSolverType() != "petsc"
        fill = max(fill, size.entries)
        return of_factors(size, fill, supernodal=supernodal, cholesky=kind == "cholesky")
    if kind == "redundant":
        return of_factors(size, expected_fill(space, size), supernodal=False)
    if kind in MULTIGRID:
        return of_multigrid(size, kind)
    if kind == "fieldsplit":
        return _of_splits(pc, space)
    if kind in ("jacobi", "pbjacobi", "none"):
        return LinearWork(size.entries, size.entries, size.rows, size.rows)
    set_up, apply = (1.0 if kind == "sor" else _INCOMPLETE) * size.entries, _BY_ENTRY * size.entries
    return LinearWork(set_up, set_up, apply, apply)


def _entries(pc: PETSc.PC) -> float:
    """Return the entries of the factors. PETSc's count is that before MUMPS compresses them."""
    factors = pc.getFactorMatrix()
    if pc.getFactorSolverType() == "mumps" and factors.getMumpsIcntl(35):
        kept = factors.getMumpsInfog(35)
        return float(max(kept, -1e6 * kept))  # A negative count is in millions.
    return float(factors.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])


def _of_splits(pc: PETSc.PC, space: Space) -> LinearWork:
    """Add up the solvers of the fields, each with the iterations that it last took."""
    first = set_up = 0.0
    solves, iterations = [], []
    for ksp in pc.getFieldSplitSubKSP():
        matrix = ksp.getOperators()[1]
        size = Size(matrix.getSize()[0], 0.0)
        if "aij" in matrix.getType():
            size = Size(size.rows, matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
        iterations.append(0 if ksp.getType() == "preonly" else ksp.getIterationNumber())
        own = measured(ksp.getPC(), space, size)
        solves.append(own.apply + iterations[-1] * (own.apply + size.product))
        first, set_up = first + own.first, set_up + own.set_up
        if ksp.getOperators()[0].getType() == "schurcomplement":  # Each product solves the first.
            solves[-1] += (1 + iterations[-1]) * solves[0]
    return LinearWork(first, set_up, sum(solves), sum(solves))
