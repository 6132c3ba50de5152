"""Sizes of fields and equations, read from the Jacobian, so that units do not matter."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.space import Space

_NOISE = 200 * np.finfo(float).eps


def multiply(matrix: PETSc.Mat, vectors: np.ndarray, *, absolute: bool = False) -> np.ndarray:
    """Return A @ vectors, or |A| @ vectors, for vectors (owned, k)."""
    if absolute:
        starts, columns, values = matrix.getValuesCSR()
        sizes, entries = matrix.getSizes(), (starts, columns, np.abs(values))
        matrix = PETSc.Mat().createAIJ(sizes, csr=entries, comm=matrix.getComm())
    source, target = matrix.createVecs()
    result = np.empty(vectors.shape[::-1])
    for vector, product in zip(vectors.T, result, strict=True):
        source.array_w[:] = vector
        matrix.mult(source, target)
        product[:] = target.array_r
    for item in (source, target, *([matrix] if absolute else [])):
        item.destroy()
    return result.T


def block_sizes(matrix: PETSc.Mat, space: Space, free: np.ndarray) -> np.ndarray:
    """Return the mean absolute row sum of each (equation, field) block, over the free rows."""
    if space.fields == 1:
        return np.array([[matrix.norm(PETSc.NormType.NORM_INFINITY)]])
    indicators = (space.field[:, None] == np.arange(space.fields)).astype(float)
    sums = space.field_sums(multiply(matrix, indicators, absolute=True) * free[:, None])
    return sums / np.maximum(space.field_sums(free.astype(float)), 1)[:, None]


def induced_sizes(blocks: np.ndarray, sizes: np.ndarray, load: np.ndarray | float) -> np.ndarray:
    """Return how large each field must be to count, beside the others, in at least one equation."""
    induced = np.zeros(len(sizes))
    for field in range(len(sizes)):
        present = blocks[:, field] > 0
        others = np.delete(blocks, field, axis=1) @ np.delete(sizes, field) + load
        if present.any():
            induced[field] = (others[present] / blocks[present, field]).min()
    return induced


def noise_levels(blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the size below which each field is round-off from the others."""
    return _NOISE * induced_sizes(blocks, sizes, 0.0)


def power_of_two(values: np.ndarray) -> np.ndarray:
    """Round positive scales to powers of two, which multiply exactly; others become 1."""
    usable = np.isfinite(values) & (values > 1e-280)
    return np.exp2(np.round(np.log2(np.where(usable, values, 1.0))))
