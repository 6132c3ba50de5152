"""Decides whether a run that has missed its tolerance is taken again, with a tighter budget."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping

from mpi4py import MPI

from dolfinx_tdbcur.method.steps import Complaint, Plan
from dolfinx_tdbcur.run.planner import Planner
from dolfinx_tdbcur.schemes.grid import Stride

_MOST = 2  # Reruns. The second needs the first to have at least halved the error.


def with_worst(pending: Mapping[str, Complaint], new: Iterable[Complaint]) -> dict[str, Complaint]:
    """Return of each kind of complaint the one that asks for the tightest budget."""
    ordered = sorted([*pending.values(), *new], key=lambda complaint: -(complaint.factor or 1))
    return {complaint.kind: complaint for complaint in ordered}


def factor_for(pending: Mapping[str, Complaint], reruns: tuple[float, ...]) -> float | None:
    """Return the factor on the budget of another run, unless that would be in vain."""
    factor = min((complaint.factor or 1 for complaint in pending.values()), default=1)
    if factor >= 1 or len(reruns) >= _MOST or (reruns and factor < 2 * reruns[-1]):
        return None
    return factor


class Checksums:
    """Tells whether `update` gives the data of a run's steps again. One that counts calls will not.

    Attributes:
        start: The user's data before the first step.
    """

    def __init__(self, planner: Planner) -> None:
        self._planner, self._model = planner, planner.model
        self.start = self._model.users_values()
        self._steps: dict[int, tuple[Stride, int]] = {}

    def add(self, plan: Plan) -> None:
        """Remember a step."""
        if self._model.has_update:
            self._steps[plan.number] = plan.stride, _checksum(plan)

    def repeat(self) -> bool:
        """Read the steps again, and leave the user's data as they were. Collective."""
        left, steps, self._steps = self._model.users_values(), self._steps.values(), {}
        self._model.restore(self.start)
        try:
            same = [_checksum(self._planner(stride)) == known for stride, known in steps]
        except Exception:  # It may have used up what it reads.
            same = [False]
        finally:
            self._model.restore(left)
        return bool(self._model.layout.comm.allreduce(all(same), MPI.LAND))


def _checksum(plan: Plan) -> int:
    checksum = 0
    for data in (*plan.data, plan.final):
        for values in data.values():
            checksum = zlib.crc32(values.tobytes(), checksum)
    return checksum
