"""The memory that the machine, or the job, gives a rank."""

from __future__ import annotations

import contextlib
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _group_limits() -> Iterator[int]:
    """Yield those of the control groups, by which containers and batch systems limit a job."""
    lines = []
    with contextlib.suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _GROUPS / "memory" if controllers else _GROUPS
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group.strip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # It may be absent, or say "max".
                yield int((root / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Yield what Slurm gave the job on this node, in case it does not enforce that by a group."""
    with contextlib.suppress(KeyError, ValueError):
        yield 2**20 * int(os.environ["SLURM_MEM_PER_NODE"])
    with contextlib.suppress(KeyError, ValueError):
        yield 2**20 * int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])


def memory_of_rank(comm: MPI.Intracomm) -> int:
    """Return the bytes that each rank may use: the least share of any node. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = node.size
    node.Free()
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    shared = min(limit for limit in (physical, *_group_limits(), *_slurm_limits()) if limit > 0)
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return int(comm.allreduce(min(shared // ranks, own if own > 0 else shared), MPI.MIN))
