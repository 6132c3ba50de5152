"""Frees PETSc's objects, and the MPI communicators that they hold, when their owner is dropped.

Destroying a parallel object is collective, but Python's garbage collector runs at different times
on different ranks. So a dropped object waits until the ranks meet again and all have dropped it.
"""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Callable

from mpi4py import MPI

_dropped: dict[tuple[int, str], Callable[[], None]] = {}


def destroy_with(owner: object, destroy: Callable[[], None], comm: MPI.Comm) -> Callable[[], None]:
    """Arrange for `destroy` to run after `owner` is gone. Collective.

    Returns:
        A collective function that runs it at once, if it has not run yet.
    """
    if comm.size == 1:
        finalizer = weakref.finalize(owner, destroy)
    else:
        waiting = {key for key in list(_dropped) if key[0] == comm.size}
        for key in sorted(set.intersection(*comm.allgather(waiting))):
            _dropped.pop(key)()
        name = (comm.size, comm.bcast(uuid.uuid4().hex))
        finalizer = weakref.finalize(owner, lambda: _dropped.update({name: destroy}))
    finalizer.atexit = False

    def now() -> None:
        if finalizer.detach():
            destroy()

    return now
