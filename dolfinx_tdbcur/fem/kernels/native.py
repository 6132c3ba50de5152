"""Calls the compiled loops of loops.c."""

from __future__ import annotations

import ctypes
import functools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse

from dolfinx_tdbcur.fem.kernels import work
from dolfinx_tdbcur.fem.kernels.jit import compile_library

LANES = 8
"""A multiple of any CPU's own lanes, for sizes that must be the same on all ranks."""

_MOST_TAPED = 40_000_000  # Numbers kept for one integral on the whole mesh.
_MOST_NOTED = 2**21  # Likewise. From beyond the caches, a note comes no faster than its value.
_POINTER, _INTEGER = ctypes.c_void_p, ctypes.c_int64


@dataclass(frozen=True)
class Kernel:
    """The addresses of FFCx's kernel and, unless they are 0, of its rewritings (vectorise.py)."""

    stock: int
    prepare: int = 0
    vector: int = 0
    cells: int = 0
    tape: int = 0
    notes: int = 0
    reads_coordinates: bool = True
    work: float = 0.0

    def work_with(self, moves: int) -> float:
        """Return the work of an entity that has so many inputs and outputs; see work.py."""
        return work.of_entity(self.work, moves, stock=not self.vector)


class _Job(ctypes.Structure):
    _fields_ = (
        ("functions", _POINTER * 4),
        ("sizes", _INTEGER * 6),
        ("arrays", _POINTER * 6),
    )


@functools.cache
def library() -> ctypes.CDLL:
    """Return the loops, compiled."""
    loops = compile_library(Path(__file__).with_name("loops.c").read_text())
    job = [_POINTER] * 3 + [_INTEGER]
    loops.assemble.argtypes = [*job, _INTEGER, *[_POINTER] * 3, _INTEGER, _POINTER]
    loops.record.argtypes = [_POINTER] * 3
    loops.assemble_one.argtypes = job + [_POINTER] * 4
    loops.factorise.argtypes = [_INTEGER] * 4 + [_POINTER] * 10
    loops.solve.argtypes = [_INTEGER] * 4 + [_POINTER] * 5
    loops.factorise_square.argtypes = [_INTEGER] * 4 + [_POINTER] * 12
    loops.solve_square.argtypes = [_INTEGER] * 2 + [_POINTER] * 5
    return loops


def aligned(*shape: int, fill: float | None = None) -> np.ndarray:
    """Return an array that starts on a cache line. Lanes that span two take up to twice as long."""
    size = math.prod(shape)
    room = np.empty(size + LANES) if fill is None else np.full(size + LANES, fill)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + size].reshape(shape)


def product(vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return their product in whole lanes. BLAS is several times faster for a lone column."""
    if coefficients.shape[1] == 1:
        return (vectors @ coefficients).repeat(library().lanes(), axis=1)
    coefficients = padded(coefficients)
    return np.matmul(vectors, coefficients, out=aligned(len(vectors), coefficients.shape[1]))


def padded(array: np.ndarray) -> np.ndarray:
    """Repeat the last sample until the last axis fills whole groups of lanes."""
    missing = -array.shape[-1] % library().lanes()
    if missing:
        array = np.concatenate([array, np.repeat(array[..., -1:], missing, axis=-1)], axis=-1)
    return np.ascontiguousarray(array)


class Job:
    """One kernel on a list of entities. `job_t` in loops.c describes the arrays."""

    def __init__(
        self,
        kernel: Kernel,
        geometry: tuple[np.ndarray, np.ndarray, np.ndarray],
        source: np.ndarray,
        gather: np.ndarray,
        scatter: np.ndarray,
    ) -> None:
        types = (np.float64, np.int32, np.uint8, np.int32, np.int32, np.int32)
        self._arrays = [
            np.ascontiguousarray(array, dtype=dtype)
            for array, dtype in zip((*geometry, source, gather, scatter), types, strict=True)
        ]
        self._kernel, self._entities = kernel, len(scatter)
        self._notes: dict[bool, np.ndarray] = {}
        sizes = (geometry[0].shape[1], len(source), scatter.shape[1])
        self.scratch = LANES * sum(sizes)
        self.work = len(scatter) * kernel.work_with(len(source) + scatter.shape[1])
        self._job = _Job(
            (kernel.stock, kernel.prepare, kernel.vector, kernel.cells),
            (kernel.reads_coordinates, len(scatter), kernel.tape, *sizes),
            tuple(array.ctypes.data for array in self._arrays),
        )

    @functools.cached_property
    def _tapes(self) -> np.ndarray | None:
        size = (self._entities // LANES + 1) * self._kernel.tape * LANES
        if not self._kernel.prepare or size > _MOST_TAPED:
            return None
        tape, tapes = np.empty(self._kernel.tape + 1), aligned(size + 1)
        library().record(ctypes.byref(self._job), tape.ctypes.data, tapes.ctypes.data)
        return tapes

    def handles(self, samples: int) -> tuple[object, ...]:
        """Return the job, its tapes, and notes for some samples, as the loops take them.

        Where the notes would be too many, all calls of the kernel share theirs.
        """
        count = self._kernel.notes
        stride = count if count * self._entities * samples <= _MOST_NOTED else 0
        size = stride * self._entities * samples + count * LANES
        alone = samples == 1  # Its kernel is another, and takes other notes.
        if alone not in self._notes or len(self._notes[alone]) < size:
            self._notes[alone] = aligned(size, fill=np.nan)
        tapes = None if self._tapes is None else self._tapes.ctypes.data
        # Plain addresses: ctypes turns a Ctrl-C in an argument's own conversion into its error.
        return ctypes.byref(self._job), tapes, self._notes[alone].ctypes.data, stride


class OneSample:
    """Runs jobs for one sample at a time, on arrays that the caller fills in place.

    Args:
        jobs: The integrals.
        values: For each coefficient, its values on the patch.
        constants: The kernels' `c`.
        rows: The number of rows that the jobs scatter to.
    """

    def __init__(
        self, jobs: list[Job], values: list[np.ndarray], constants: np.ndarray, rows: int
    ) -> None:
        self._out = np.empty(rows)
        scratch = aligned(max(job.scratch for job in jobs))
        self._alive = (jobs, values, constants, scratch)
        pointers = (_POINTER * len(values))(*[array.ctypes.data for array in values])
        shared = (pointers, constants.ctypes.data, scratch.ctypes.data, self._out.ctypes.data)
        self._calls = [(*job.handles(1), *shared) for job in jobs]

    def __call__(self) -> np.ndarray:
        """Return the rows. The next call overwrites them."""
        self._out.fill(0.0)
        for arguments in self._calls:
            library().assemble_one(*arguments)
        return self._out


def assemble(
    jobs: list[Job], values: list[np.ndarray], constants: np.ndarray, rows: int
) -> np.ndarray:
    """Run jobs for a group of samples.

    Args:
        jobs: The integrals.
        values: For each coefficient, C-ordered, (patch DOFs, samples) or, if shared, (patch DOFs,).
        constants: The kernels' `c`, (entries, samples). The samples fill whole groups of lanes.
        rows: The number of rows that the jobs scatter to.
    """
    (count, width), own = constants.shape, library().lanes()
    grouped = aligned(width // own, count, own)
    grouped[:] = constants.reshape(count, width // own, own).transpose(1, 0, 2)
    pointers = (_POINTER * len(values))(*[array.ctypes.data for array in values])
    varies = (_INTEGER * len(values))(*[array.ndim - 1 for array in values])
    out = aligned(rows, width, fill=0.0)
    arguments = (width, pointers, varies, grouped.ctypes.data, count, out.ctypes.data)
    for job in jobs:
        if library().assemble(*job.handles(width), *arguments):
            raise MemoryError("No memory for an element tensor.")
    return out


class Reduction:
    """The map from a sample's Jacobian entries to its reduced Jacobian, `J @ basis + common`.

    Args:
        terms: (p, entries). Each stored value weights one entry in one row of J.
        columns: The column of J, or row of `basis`, of each entry.
        basis: (patch DOFs, m).
        common: (p, m), the same for all samples.
    """

    def __init__(
        self,
        terms: scipy.sparse.csr_matrix,
        columns: np.ndarray,
        basis: np.ndarray,
        common: np.ndarray,
    ) -> None:
        rows, used = common.shape
        padding = ((0, 0), (0, -used % 4))
        self.sizes = (rows, used + padding[1][1], used)
        indices = (terms.indptr, terms.indices, columns[terms.indices])
        self.terms = [*(index.astype(np.int32) for index in indices), terms.data.astype(float)]
        self.matrices = [np.ascontiguousarray(np.pad(a, padding)) for a in (basis, common)]


class LeastSquares:
    """The reduced Jacobians of a group of samples, factorised through their normal equations."""

    def __init__(self, reduction: Reduction, entries: np.ndarray) -> None:
        rows, columns, _ = reduction.sizes
        width = entries.shape[1]
        self._sizes = (width, *reduction.sizes)
        self._factors = [aligned(width * rows * columns), aligned(width * columns**2)]
        self._scratch = aligned(LANES * max(len(reduction.terms[1]), rows + columns))
        arrays = [*reduction.terms, entries, *reduction.matrices, self._scratch, *self._factors]
        library().factorise(*self._sizes, *[array.ctypes.data for array in arrays])

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return each sample's least-squares solution, (m, samples), for (p, samples)."""
        steps = np.empty((self._sizes[3], self._sizes[0]))
        arrays = [*self._factors, padded(residual), self._scratch, steps]
        library().solve(*self._sizes, *[array.ctypes.data for array in arrays])
        return steps[:, : residual.shape[1]]


class Square:
    """The matrices `tests @ G` of a group of samples, as LU factors."""

    def __init__(self, reduction: Reduction, entries: np.ndarray, tests: np.ndarray) -> None:
        rows, columns, used = reduction.sizes
        width, self._tests = entries.shape[1], tests
        self._sizes = (width, used)
        self._factors = [aligned(width * used**2), np.empty(width * used, dtype=np.int32)]
        self._scratch = aligned(LANES * used)
        terms = aligned(LANES * max(len(reduction.terms[1]), used))
        panels = np.pad(tests, ((0, columns - used), (0, 0))).reshape(columns // 4, 4, rows)
        across = np.ascontiguousarray(panels.transpose(0, 2, 1))
        arrays = [*reduction.terms, entries, *reduction.matrices, across, terms]
        arrays += [aligned(LANES * rows * columns), *self._factors]
        library().factorise_square(width, *reduction.sizes, *[a.ctypes.data for a in arrays])

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return each sample's solution, (m, samples), for (p, samples)."""
        steps = np.empty(self._sizes[::-1])
        arrays = [*self._factors, padded(self._tests @ residual), self._scratch, steps]
        library().solve_square(*self._sizes, *[array.ctypes.data for array in arrays])
        return steps[:, : residual.shape[1]]
