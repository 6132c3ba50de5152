"""Assembly of one sample on a rank's whole mesh, for the full solves.

The geometry is computed once, and several cells are taken at a time. That is some ten times faster
than DOLFINx's assembler for simple elements. Where the tables would take much memory, or the DOFs
need transformations, DOLFINx assembles.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.data import values_of
from dolfinx_tdbcur.fem.equation import PatchForm
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.space import Space

_MOST_ENTRIES = 8_000_000  # Of a rank's element tensors. Each takes tens of bytes in the tables.
_INSERTION = 11.0  # Nanoseconds in which DOLFINx packs for an entry of those, and inserts it.


def _is_native(form: PatchForm, space: Space) -> bool:
    """Collective: the two assemblers communicate differently, so all ranks must choose the same."""
    entries = space.comm.allreduce(form.tensor_entries, MPI.MAX)
    return entries <= _MOST_ENTRIES and not space.V.element.needs_dof_transformations


def extra_work(form: PatchForm, space: Space) -> float:
    """Return the nanoseconds beside `form.work`, on all ranks, if DOLFINx must assemble it."""
    return (
        0.0 if _is_native(form, space) else _INSERTION * space.comm.allreduce(form.tensor_entries)
    )


def _runner(form: PatchForm, space: Space) -> Callable[[], np.ndarray] | None:
    """Return the function that runs a form's kernels on the present values of its inputs."""
    if not _is_native(form, space):
        return None
    patch = form.whole
    values, copied = [], []
    for function in patch.program.coefficients:
        V, array = function.function_space, values_of(function)
        if V.element.needs_dof_transformations or len(patch.dofs(V)) < len(array):
            copied.append((patch.take(V, array), V, array))
            array = copied[-1][0]
        values.append(array)
    parts = [np.zeros(0), *(values_of(constant) for constant in patch.program.constants)]
    constants = np.concatenate(parts)
    run = native.OneSample(patch.jobs, values, constants, patch.combine.shape[1])

    def assemble() -> np.ndarray:
        np.concatenate(parts, out=constants)
        for slots, V, array in copied:
            slots[:] = patch.take(V, array)
        return run()

    return assemble


def vector_assembler(form: PatchForm, space: Space) -> Callable[[np.ndarray], None]:
    """Return the function that overwrites an array over the local DOFs with a linear form."""
    run = _runner(form, space)
    dofs = None if run is None else form.whole.dofs(space.V)

    def assemble(vector: np.ndarray) -> None:
        if run is None or dofs is None:
            vector.fill(0.0)
            fem.assemble_vector(vector, form.compiled)
        elif len(dofs) == len(vector):
            vector[:] = run()
        else:
            vector.fill(0.0)
            vector[dofs] = run()

    return assemble


def matrix_assembler(form: PatchForm, space: Space) -> tuple[PETSc.Mat, Callable[[], None]]:
    """Return a matrix, and the function that overwrites it with a bilinear form."""
    run, matrix = _runner(form, space), dolfinx.fem.petsc.create_matrix(form.compiled)
    if run is not None:
        # With a row for every DOF, the entries come in the order of a CSR matrix.
        patch = form.whole
        columns = patch.dofs(space.V)[patch.columns]
        fill = compat.matrix_filler(matrix, patch.combine.indptr, columns, space.labels)
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def assemble() -> None:
        if not matrix.assembled:  # PETSc refuses to clear one whose filling was interrupted.
            matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
        if run is None:
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, form.compiled)
            matrix.assemble()
        else:
            fill(run())

    return matrix, assemble
