"""Arranges the ranks of a run, and refuses them unless all state the same problem."""

from __future__ import annotations

import functools
import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from mpi4py import MPI

import numpy as np
import threadpoolctl

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.data import Data, constants_in
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank.layout import Layout, broadcast
from dolfinx_tdbcur.problem.initial import InitialMatrix
from dolfinx_tdbcur.problem.statement import Statement

_SEED = "Seed the generator, as in np.random.default_rng(0), or broadcast them with comm.bcast."


def _identical(comm: MPI.Comm, among: MPI.Comm, *arrays: np.ndarray) -> bool:
    """Tell all ranks of `comm` whether the arrays are the same within every `among`."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data if array.size else b"")
    return bool(comm.allreduce(len(set(among.allgather(digest.digest()))) == 1, MPI.LAND))


def _contains(comm: MPI.Comm, part: MPI.Comm) -> bool:
    groups = part.Get_group(), comm.Get_group()
    ranks = groups[0].Translate_ranks(list(range(part.size)), groups[1])
    for group in groups:
        group.Free()
    return MPI.UNDEFINED not in ranks


def arrange(problem: Statement, comm: object) -> Layout:
    """Return the layout of the ranks of `comm`, by default the mesh's."""
    within = problem.blocks.comm
    comm = within if comm is None else comm
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError("comm must be an MPI communicator, such as MPI.COMM_WORLD.")
    if not _contains(comm, within):
        raise ValueError("comm must hold all the ranks of the mesh. By default it is the mesh's.")
    if comm.size == 1:
        return Layout(comm, within)
    if len(set(comm.allgather(within.size))) > 1:
        raise ValueError("Every copy of the mesh needs the same number of ranks. See group_comm.")
    require_same_samples(comm, problem.inputs.parameters, problem.weights)
    layout = Layout(comm, within)
    tables = []
    for V in problem.blocks.spaces:
        cells = V.mesh.geometry.x[compat.geometry_dofmap(V.mesh)]
        tables += [cells, V.dofmap.list, V.dofmap.index_map.ghosts]
    if not _identical(comm, layout.across, *tables):
        raise ValueError(
            "The copies of the mesh differ in their cells, numbering or partition. Build each in "
            "the same way, or use one mesh on all the ranks."
        )
    return layout


def require_same_samples(comm: MPI.Comm, *tables: np.ndarray) -> None:
    """Refuse samples that differ between ranks."""
    if comm.size > 1 and not _identical(comm, comm, *tables):
        raise ValueError(f"The samples differ between MPI ranks, which must each hold all. {_SEED}")


def require_same(comm: MPI.Comm, options: Mapping[str, object]) -> None:
    """Refuse options that differ between ranks."""
    everyone = comm.allgather(options)
    for name in options:
        if not all(np.array_equal(other[name], everyone[0][name]) for other in everyone):
            raise ValueError(
                f"{name} differs between MPI ranks. Give all the same value: seed the generator "
                "that draws it, or reduce it over the ranks, as in comm.allreduce(dt, MPI.MIN)."
            )


def require_same_data(model: Model, data: Data, initial: Sequence[InitialMatrix]) -> None:
    """Refuse constants that differ between ranks, or functions that differ between mesh copies."""
    comm, across = model.layout.comm, model.layout.across
    if comm.size == 1:
        return
    if not _identical(comm, comm, *constants_in(data)):
        raise ValueError(f"The values of a constant differ between MPI ranks. {_SEED}")
    if across.size == 1:
        return
    with np.errstate(all="ignore"):
        ends = [matrix.columns(np.array([0, len(model.parameters) - 1])) for matrix in initial]
    # Parallel solves that made the data may differ in their last bits, so compare with a margin.
    close = True
    for values in (*ends, *data.values(), *model.random_modes()):
        first = broadcast(across, values)
        margin = 1e-12 * np.abs(first).max(initial=0, where=np.isfinite(first))
        close &= first.shape == values.shape and np.allclose(first, values, 0, margin, True)
    if not comm.allreduce(close, MPI.LAND):
        raise ValueError(
            f"The coefficients or the initial data differ between the copies of the mesh. {_SEED}"
        )


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread, unless the user chose a number.

    The blocks are too small to gain from threads, and under MPI each rank has one core.
    """
    if any(
        name in os.environ
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    ):
        return nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")
