"""The errors of a window's reduced solutions, relative to what the window may spend."""

from __future__ import annotations

import numpy as np

from dolfinx_tdbcur.lowrank.factors import right_singular
from dolfinx_tdbcur.lowrank.layout import portion, stack
from dolfinx_tdbcur.lowrank.selection import take_rows
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.error.budget import spread_factors
from dolfinx_tdbcur.method.error.estimate import bounded
from dolfinx_tdbcur.method.error.norms import Norm, lengths, norm_weights, rms
from dolfinx_tdbcur.method.full.snapshots import Snapshots
from dolfinx_tdbcur.method.reduced.model import Solved


def variance_factors(snapshots: Snapshots, allowed: float) -> np.ndarray:
    """Return `spread_factors` for each entry and field, as the columns show them."""
    entries, maps = snapshots.entries(), snapshots.basis.field_maps()
    apart, whole = (
        np.array([np.linalg.norm(R @ part, axis=(1, 2)) for R in maps]).T
        for part in (entries - entries.mean(axis=2, keepdims=True), entries)
    )
    covered = snapshots.basis.space.covered
    return spread_factors(allowed, covered * apart / np.maximum(whole, snapshots.least))


def field_factors(
    snapshots: Snapshots, samples: np.ndarray, sizes: np.ndarray
) -> tuple[list[Norm], np.ndarray]:
    """Return the norm of each entry, and its factors, for samples of sizes (entries, fields, k)."""
    weights = norm_weights(snapshots.setting.weights[samples])
    norms = [
        Norm.of(own, weights, least) for own, least in zip(sizes, snapshots.least, strict=True)
    ]
    return norms, np.array([n.factors(own, weights) for n, own in zip(norms, sizes, strict=True)])


def projection_error(snapshots: Snapshots, size: int, count: int) -> float:
    """Return the usual relative error of the columns after `count`, in the first `size` vectors."""
    factors = field_factors(snapshots, snapshots.samples, snapshots.sizes)[1][:, :, count:]
    scales = snapshots.basis.length_factors(factors)
    errors = scales * np.linalg.norm(snapshots.entries()[:, size:, count:], axis=1)
    return float(np.linalg.norm(errors) / np.sqrt(max(errors.size, 1)))


def gathered(solved: Solved, basis: Basis, samples: np.ndarray) -> np.ndarray:
    """Return the entries of some samples on every rank, (k, entries, m)."""
    comm = basis.layout.comm
    mine = solved.samples[portion(comm, len(solved.samples))]
    return take_rows(comm, solved.entries.transpose(2, 0, 1), mine, samples)


class RelativeErrors:
    """The scale of the errors of some samples.

    Args:
        snapshots: The columns.
        basis: That of the model.
        solved: The samples' reduced solutions.
        fields: (entries, fields), what a relative error is multiplied by.
        outputs: Likewise for the absolute error of each output.

    Attributes:
        norms: That of each entry.
        factors: (entries, samples), those on the length of an error in the basis.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        basis: Basis,
        solved: Solved,
        fields: np.ndarray,
        outputs: np.ndarray,
    ) -> None:
        self._snapshots, self._basis, self._solved = snapshots, basis, solved
        self._comm, self.outputs = snapshots.setting.comm, outputs
        known = np.isin(snapshots.samples, solved.samples)
        places = np.searchsorted(solved.samples, snapshots.samples[known])
        solved.sizes[:, :, places] = snapshots.sizes[:, :, known]
        self.norms, self._fields = field_factors(snapshots, solved.samples, solved.sizes)
        self._fields *= fields[:, :, None]
        self.factors = basis.length_factors(self._fields)

    @np.errstate(all="ignore")  # Equations that are on trial may be unstable.
    def of_fields(self, samples: np.ndarray, solved: Solved | Basis) -> np.ndarray:
        """Return the errors, (entries, fields, k), of some columns: in a solve, or projected."""
        snapshots, basis = self._snapshots, self._basis
        exact = snapshots.entries()[:, :, snapshots.positions(samples)]
        if isinstance(solved, Basis):
            basis, failed = solved, samples[:0]
            found = (basis.overlap(snapshots.basis) @ exact).transpose(2, 0, 1)
        else:
            found, failed = gathered(solved, basis, samples), solved.failed
        errors = self._fields[:, :, np.searchsorted(self._solved.samples, samples)]
        for k, own in enumerate(found):
            miss = basis.part @ own.T - snapshots.basis.part @ exact[:, :, k].T
            errors[:, :, k] *= basis.field_norms(miss).T
        errors[:, :, np.isin(samples, failed)] = np.inf
        return bounded(errors)

    @np.errstate(all="ignore")
    def of_outputs(self, samples: np.ndarray) -> np.ndarray:
        """Return the errors of the outputs of some columns, (steps, parts, k)."""
        snapshots, setting = self._snapshots, self._snapshots.setting
        found = self._solved.outputs[:, np.searchsorted(self._solved.samples, samples)]
        errors = setting.outputs.lengths(found - snapshots.outputs[:, snapshots.positions(samples)])
        weights = np.sqrt(setting.norm_weights[0, samples])
        return bounded(errors.transpose(0, 2, 1) * self.outputs[:, None] * weights)

    def leverage(self) -> np.ndarray:
        """Return how much each sample uses, at the last step, modes that few others do."""
        last = -self._snapshots.setting.width
        mine = portion(self._comm, len(self._solved.samples))
        state = np.nan_to_num(self._solved.entries[last]) * self.factors[last, mine]
        values, vectors = right_singular(self._comm, state.T)
        # A mode that stays within the allowed error in every sample says nothing.
        return stack(self._comm, lengths((vectors / np.hypot(values, 1)).T @ state))

    @np.errstate(all="ignore")
    def distance(self, other: Solved) -> float:
        """Return the root mean square of the worst gaps to another solve of the same samples."""
        if len(np.setdiff1d(other.failed, self._solved.failed)):
            return np.inf
        gaps = np.linalg.norm(other.entries - self._solved.entries, axis=1)
        gaps = (gaps * self.factors[:, portion(self._comm, len(other.samples))]).max(axis=0)
        apart = self._snapshots.setting.outputs.lengths(other.outputs - self._solved.outputs)
        apart = (apart * self.outputs).max(axis=(0, 2), initial=0)
        return float(rms(np.maximum(stack(self._comm, gaps), apart)))
