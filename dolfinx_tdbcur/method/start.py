"""The factors of the initial data, without the DOFs-by-samples matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.factors import right_singular
from dolfinx_tdbcur.lowrank.layout import portion, stack, together, total
from dolfinx_tdbcur.method.columns import Trajectories
from dolfinx_tdbcur.method.norm import ABSENT, Basis, Measure, field_sizes, lengths, typical
from dolfinx_tdbcur.method.setting import Setting
from dolfinx_tdbcur.method.spectrum import Fixed, Spectrum, spectrum_of
from dolfinx_tdbcur.problem.initial import InitialMatrix

_BLOCK = 32  # Samples that are evaluated at once in full,
_AT_ROWS = 1020  # and at a few DOFs.
_MET = 1e-10  # Initial and Dirichlet data that differ by this share differ by round-off.
_AUDITED = 64  # Samples checked in full in each round, where there is no tolerance to keep.


def finite_columns(
    matrix: InitialMatrix, samples: np.ndarray, model: Model, t: float
) -> np.ndarray:
    """Return samples of the initial data, (owned, k), or raise for one that is not finite."""
    with np.errstate(all="ignore"):
        columns = matrix.columns(samples) if len(samples) else np.zeros((model.space.owned, 0))
    _require_finite(total(model.layout.within, columns.sum(axis=0)), samples, model, t)
    return columns


def trajectories(
    initial: Sequence[InitialMatrix], samples: np.ndarray, model: Model, t: float
) -> Trajectories:
    """Return samples in full at the start."""
    columns = (finite_columns(matrix, samples, model, t) for matrix in initial)
    return Trajectories(samples, [np.ascontiguousarray(part.T) for part in columns])


def _require_finite(sums: np.ndarray, samples: np.ndarray, model: Model, t: float) -> None:
    for sample in samples[~np.isfinite(sums)][:1].tolist():
        parameters = model.parameters[sample].copy()
        raise SampleError(sample, parameters, t, "its initial data are not finite")


def _blocks(samples: np.ndarray, size: int) -> list[np.ndarray]:
    return [samples[start : start + size] for start in range(0, len(samples), size)]


def initial_spectrum(matrix: InitialMatrix, setting: Setting, t: float, fixed: Fixed) -> Spectrum:
    """Return the initial data in singular form, to a relative error or up to the rank limit."""
    error, thorough = setting.control.initial_error(), setting.options.tol is not None
    space, layout, count = setting.model.space, setting.model.layout, len(setting.shares)
    mine = np.arange(count)[portion(layout.comm, count)]
    if matrix.factors is not None:
        factors = matrix.factors
        some = factors.columns(np.flatnonzero(setting.watchlist.at(0))[:_AUDITED])
        sizes = typical(field_sizes(space, some))
        scaled = factors.basis * np.sqrt(np.square(factors.coefficients) @ setting.shares)
        basis = Basis(
            space, layout, np.where(sizes > ABSENT, sizes, field_sizes(space, scaled).sum(axis=1))
        )
        basis.span(scaled)
        coefficients = basis.coefficients(factors.basis) @ factors.coefficients[:, mine]
    elif matrix.rows is None:
        basis, coefficients = _from_all_columns(matrix, setting, error, t)
        coefficients = coefficients[:, mine]
    else:
        basis, coefficients = _by_cross(matrix, setting, error, t, thorough)
    fixed = _already_met(basis, coefficients, fixed)
    noise = np.zeros(space.fields)
    return spectrum_of(basis, coefficients, setting.weights, noise, fixed)


def _already_met(basis: Basis, coefficients: np.ndarray, fixed: Fixed) -> Fixed:
    """Return the Dirichlet data that all samples of the initial data have."""
    shrunk = np.vstack([coefficients, -np.ones(coefficients.shape[1])]) / np.maximum(
        lengths(coefficients), 1
    )
    values, vectors = right_singular(basis.layout.comm, shrunk.T)
    gaps = lengths((np.c_[basis.vectors()[fixed.dofs], fixed.values] @ (vectors * values)).T)
    met = gaps < _MET * np.abs(fixed.values) * values.max(initial=0)
    return Fixed(fixed.dofs[met], fixed.values[met])


def _most(setting: Setting) -> int:
    return 2 * setting.limit + _BLOCK


def _from_all_columns(
    matrix: InitialMatrix, setting: Setting, error: float, t: float
) -> tuple[Basis, np.ndarray]:
    """Compress data that are at hand in full, a block of samples at a time."""
    blocks = _blocks(np.arange(len(setting.shares)), 4 * _BLOCK)
    basis = _spanning(matrix, blocks, setting, error, t)
    return basis, np.hstack([basis.coefficients(matrix.columns(block)) for block in blocks])


def _spanning(
    matrix: InitialMatrix, blocks: list[np.ndarray], setting: Setting, error: float, t: float
) -> Basis:
    space = setting.model.space
    sizes = [
        field_sizes(space, finite_columns(matrix, block, setting.model, t)) for block in blocks
    ]
    basis = Basis(space, setting.model.layout, typical(np.hstack(sizes)))
    for block in blocks:
        if basis.size < _most(setting):
            columns = matrix.columns(block)
            # A huge sample counts as one of the usual size, so that it cannot drown the others.
            basis.absorb(columns, np.maximum(basis.norms(columns), 1), 0.3 * error)
    return basis


def fitting(
    matrix: InitialMatrix, basis: Basis, model: Model, t: float
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Return the function that fits samples to a basis at a few DOFs, and tells what is left there.

    This is collective, and that function is not.
    """
    assert matrix.rows is not None
    comm = basis.layout.comm
    points = selection.qdeim(comm, basis.part, basis.labels)
    points = selection.oversample(comm, basis.part, basis.labels, points, 10 + basis.size // 2)
    sampled = selection.take_rows(comm, basis.part, basis.labels, points)
    weights = selection.take_rows(comm, basis.weights[basis.rows], basis.labels, points)
    rows, inverse = matrix.rows(points), np.linalg.pinv(sampled)

    def fit(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients, leftover = np.empty((len(inverse), len(samples))), np.empty(len(samples))
        with np.errstate(all="ignore"):
            for block in _blocks(np.arange(len(samples)), _AT_ROWS):
                values = rows(samples[block]) * weights[:, None]
                _require_finite(values.sum(axis=0), samples[block], model, t)
                coefficients[:, block] = inverse @ values
                leftover[block] = lengths(values - sampled @ coefficients[:, block])
        return coefficients, leftover

    return fit


def _by_cross(
    matrix: InitialMatrix, setting: Setting, error: float, t: float, thorough: bool
) -> tuple[Basis, np.ndarray]:
    """Take a few samples in full and all samples at a few DOFs; check others in full; repeat."""
    comm, count = setting.model.layout.comm, len(setting.shares)
    mine = np.arange(count)[portion(comm, count)]
    known = comm.bcast(selection.spread_out(setting.standardised, np.zeros(0, dtype=int), 8))
    for turn in range(count):
        basis = _spanning(matrix, _blocks(known, 4 * _BLOCK), setting, error, t)
        fit = fitting(matrix, basis, setting.model, t)
        with together(comm):
            coefficients, leftover = fit(mine)
        sizes = stack(comm, lengths(coefficients))[None]
        stress = Measure.of(sizes, setting.weights, np.array([ABSENT])).emphasis[0] * np.sqrt(count)

        watched = np.flatnonzero(setting.watchlist.at(turn))
        if not thorough:
            watched = np.random.default_rng(turn).permutation(watched)[:_AUDITED]
        suspects = np.argsort(-stack(comm, leftover) * stress)[: max(8, len(known))]
        audited = np.setdiff1d(np.union1d(watched, suspects), known)
        if not len(audited) or basis.size >= _most(setting) or len(known) >= 4 * _most(setting):
            break
        vectors, fitted = (
            basis.vectors(),
            selection.take_rows(comm, coefficients.T, mine, audited).T,
        )
        misses = np.empty(len(audited))
        for block in _blocks(np.arange(len(audited)), _BLOCK):
            exact = finite_columns(matrix, audited[block], setting.model, t)
            misses[block] = basis.norms(exact - vectors @ fitted[:, block]) * stress[audited[block]]
        if comm.bcast(np.sqrt(np.mean(misses**2)) <= 3 * error):
            break
        known = np.append(known, comm.bcast(audited[np.argsort(-misses)[: len(known)]]))
    return basis, coefficients
