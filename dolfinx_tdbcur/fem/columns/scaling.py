"""Sizes of fields and equations, read from the Jacobian, so that units do not matter."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.space import Space

NOISE = 200 * np.finfo(float).eps
"""Round-off after assembly and a solve, relative to the terms."""

HARMLESS = 1e-8
"""A relative error that passes for round-off without a closer look."""

_LEAST_UNIT = 1e-200  # Its inverse, and the squares of values down to 1e-308 in it, are in range.
_UNDERFLOW = 1e-290  # Below it, products with the weights of small cells lose digits.
_MILD = 25.0  # A diagonal within this many times its row's sum takes ILU under ten iterations.
_OUTGROWN = 1e3  # A linear solver neglects a field that is this much smaller than its unit.
_BLOCK = 32  # Vectors in one product. More take memory, and gain nothing.
_WORTH_BLOCKS = 1e5  # Entries on a rank from which a blocked product repays its set-up.


@dataclass(frozen=True)
class Scales:
    """What a Jacobian and a state tell of each field.

    Attributes:
        units: Its size, as a power of two, which multiplies exactly.
        by_dof: The same, at each owned DOF.
        blocks: (equations, fields), the mean absolute row sum of each block of the Jacobian.
        noise: The norm below which it is round-off from the other fields.
        constraints: Whether the Jacobian has zeros on its diagonal there.
        mild: The mass term dominates the Jacobian, so that it is well conditioned.
    """

    units: np.ndarray
    by_dof: np.ndarray
    blocks: np.ndarray
    noise: np.ndarray
    constraints: np.ndarray
    mild: bool

    def gains(self, *, symmetric: bool) -> np.ndarray:
        """Return the factors that bring the equations of each field to size one."""
        top = self.units.max()
        shares = self.units / top
        if symmetric:
            return shares / _power_of_two(np.array([shares @ self.blocks @ shares])) / top
        return 1 / _power_of_two(self.blocks @ shares) / top

    def growth(self, space: Space, u: np.ndarray) -> float:
        """Return the power of two by which a state most exceeds its units."""
        return float(_power_of_two(space.field_maxima(np.abs(u)) / self.units).max())

    def times(self, factor: float) -> Scales:
        """Return the scales of a multiple of the state."""
        units, by_dof, noise = (factor * part for part in (self.units, self.by_dof, self.noise))
        return replace(self, units=units, by_dof=by_dof, noise=noise)

    def outgrown_by(self, space: Space, u: np.ndarray) -> bool:
        """Tell whether the units are far from those of a state."""
        peaks = space.field_maxima(np.abs(u))
        ratios = np.maximum(peaks, _LEAST_UNIT) / self.units * (peaks > 0)
        real = peaks * space.volumes > _OUTGROWN * self.noise
        far = (ratios > _OUTGROWN) | (real & (ratios < 1 / _OUTGROWN))
        return bool(far.any() or 0 < ratios.max() < 1 / _OUTGROWN)


@contextlib.contextmanager
def dense(matrix: PETSc.Mat, *blocks: np.ndarray) -> Iterator[list[PETSc.Mat]]:
    """Lend a block of vectors that a matrix takes, and one that it gives, as PETSc's matrices.

    Each is an array (k, owned), with which PETSc shares its memory if that is in C's order.
    """
    lent = [
        PETSc.Mat().createDense(
            (sizes, (PETSc.DECIDE, len(block))),
            array=np.ascontiguousarray(block).reshape(-1),
            comm=matrix.getComm(),
        )
        for sizes, block in zip(matrix.getSizes()[::-1], blocks, strict=False)
    ]
    try:
        yield lent
    finally:
        for item in lent:
            item.destroy()


def _mapped(matrix: PETSc.Mat, change: Callable[[np.ndarray], object]) -> PETSc.Mat:
    """Return a new matrix, with entries that a function has changed in place."""
    entries = matrix.getValuesCSR()
    change(entries[2])
    sizes, block, comm = matrix.getSizes(), matrix.getBlockSize(), matrix.getComm()
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, entries, bsize=block, comm=comm)
    return PETSc.Mat().createAIJ(sizes, bsize=block, csr=entries, comm=comm)


def finite_copy(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy, with zeros for such entries as the derivative of sqrt(u) at zero."""
    if np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
        return matrix.copy()
    return _mapped(matrix, lambda values: np.nan_to_num(values, copy=False, posinf=0, neginf=0))


def multiply(matrix: PETSc.Mat, vectors: np.ndarray, *, absolute: bool = False) -> np.ndarray:
    """Return A @ vectors, or |A| @ vectors, for vectors (owned, k)."""
    if absolute:
        matrix = _mapped(matrix, lambda values: np.abs(values, out=values))
    source, target = matrix.createVecs()
    result = np.empty((vectors.shape[1], target.getLocalSize()))
    entries = matrix.getInfo()["nz_used"] if len(result) > 3 else 0
    if entries > _WORTH_BLOCKS * matrix.getComm().size:
        for start in range(0, len(result), _BLOCK):
            with dense(matrix, vectors.T[start : start + _BLOCK]) as (block,):
                product = matrix.matMult(block)
                result[start : start + _BLOCK] = product.getDenseArray().T
                product.destroy()
    else:
        for vector, row in zip(vectors.T, result, strict=True):
            source.array_w[:] = vector
            matrix.mult(source, target)
            row[:] = target.array_r
    for item in (source, target, *([matrix] if absolute else [])):
        item.destroy()
    return result.T


def measure(
    matrix: PETSc.Mat,
    diagonal: np.ndarray,
    space: Space,
    free: np.ndarray,
    u: np.ndarray,
    residual: Callable[[], np.ndarray],
) -> Scales:
    """Return the scales of a state `u`. A field that is zero gets the size that would count."""
    if space.fields == 1:
        blocks = np.array([[matrix.norm(PETSc.NormType.NORM_INFINITY)]])
    else:
        indicators = (space.field[:, None] == np.arange(space.fields)).astype(float)
        sums = space.field_sums(multiply(matrix, indicators, absolute=True) * free[:, None])
        blocks = sums / np.maximum(space.field_sums(free.astype(float)), 1)[:, None]
    blocks, sizes = np.nan_to_num(blocks, posinf=0), space.field_rms(u)
    absent = sizes <= NOISE * induced_sizes(blocks, sizes)
    if absent.any():
        load = np.nan_to_num(space.field_rms(residual() * free), posinf=0)
        sizes = np.where(absent, induced_sizes(blocks, sizes, load), sizes)
    units = _power_of_two(np.where(sizes > 0, np.maximum(sizes, _LEAST_UNIT), 0))
    noise = np.maximum(NOISE * induced_sizes(blocks, sizes), _UNDERFLOW) * space.volumes
    constraints = space.field_sums(1.0 * (diagonal == 0) * free) > 0
    sums = matrix.getRowSum()
    stiff = ~(np.abs(diagonal) < _MILD * sums.array_r) & free
    sums.destroy()
    mild = space.fields == 1 and not space.field_sums(1.0 * stiff).any()
    return Scales(units, units[space.field], blocks, noise, constraints, mild)


def induced_sizes(
    blocks: np.ndarray, sizes: np.ndarray, load: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return how large each field must be to count, beside the others, in at least one equation."""
    induced = np.zeros(len(sizes))
    for field in range(len(sizes)):
        present = blocks[:, field] > 0
        others = np.delete(blocks, field, axis=1) @ np.delete(sizes, field) + load
        if present.any():
            induced[field] = (others[present] / blocks[present, field]).min()
    return induced


def _power_of_two(values: np.ndarray) -> np.ndarray:
    """Round positive scales; others become 1."""
    usable = np.isfinite(values) & (values > 0)
    return np.exp2(np.round(np.log2(np.where(usable, values, 1.0))))
