"""Each sample's own history of a constant, of which a step reads two values.

The table of parameters holds only a summary of a record, so that long records cost no more than
short ones: its means over a few stretches of time, and a checksum by which it is found again.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.lowrank.selection import locate

_STRETCHES = 8  # Enough to tell samples apart. Their values at each step show their events.
_SAME_TIME = 4 * np.finfo(float).eps  # A stage that is so near a listed time is at it.


@dataclass(frozen=True, eq=False)
class Records:
    """The records of some samples.

    Attributes:
        times: (T,), ascending.
        values: (T, components, s).
        hold: A value holds until the next time. Else the records are linear between the times.
        summary: Their columns in the table of parameters. The last is the checksum.
        order: The samples by that.
    """

    times: np.ndarray
    values: np.ndarray
    hold: bool
    summary: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, values: np.ndarray, *, hold: bool) -> Records:
        """Summarise records (s, T, components)."""
        # No linear relation among such weights is simple, so only equal records share their sum.
        weights = 2 + np.sqrt(np.arange(2, 2 + values[0].size)) * np.e % 1
        last = np.abs(times).max() or 1.0
        weights = weights.reshape(values.shape[1:])
        weights += np.sin(times / last + np.log(last) + hold)[:, None]
        weights /= weights.sum()
        sums = np.array([np.sum(record * weights) for record in values])
        stretches = np.array_split(values, min(_STRETCHES, len(times)), axis=1)
        summary = np.column_stack([*(part.mean(axis=1) for part in stretches), sums])
        by_time = np.ascontiguousarray(values.transpose(1, 2, 0))
        return cls(times, by_time, hold, summary, np.argsort(sums))

    def like(self, other: Records) -> Records:
        """Return them with their means taken at the times of others, to stand in the same table."""
        if np.array_equal(self.times, other.times):
            return self
        every = np.arange(len(self.summary))
        stretches = np.array_split(other.times, min(_STRETCHES, len(other.times)))
        means = [sum(self.at(t, every) for t in times) / len(times) for times in stretches]
        return replace(self, summary=np.vstack([*means, self.summary[:, -1]]).T)

    def at(self, t: float, samples: np.ndarray) -> np.ndarray:
        """Return some samples' values, (components, k). The first and the last hold beyond."""
        times = self.times
        k = int(np.searchsorted(times, t + _SAME_TIME * abs(t), side="right")) - 1
        before = self.values[max(k, 0)][:, samples]
        if self.hold or not 0 <= k < len(times) - 1:
            return before
        share = max(t - times[k], 0) / (times[k + 1] - times[k])
        return before + share * (self.values[k + 1][:, samples] - before)


class Series:
    """The records of one constant: the problem's, and those of the predictions that are alive.

    Attributes:
        own: The problem's.
    """

    def __init__(self, own: Records) -> None:
        self.own, self._known = own, {0: (own, own.summary[own.order, -1])}

    def lend(self, records: Records, table: np.ndarray) -> None:
        """Know further records, for as long as the table that has their summary lasts."""
        key = max(self._known) + 1
        self._known[key] = records, records.summary[records.order, -1]
        weakref.finalize(table, self._known.pop, key).atexit = False

    def at(self, t: float, summaries: np.ndarray) -> np.ndarray:
        """Return the values (components, k) of the records with some summaries (k, .)."""
        result = np.full((self.own.values.shape[1], len(summaries)), np.nan)
        for records, sums in list(self._known.values()):
            found, where = locate(sums, summaries[:, -1])
            result[:, found] = records.at(t, records.order[where])
        return result
