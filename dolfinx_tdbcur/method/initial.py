"""The factors of the initial data, without the DOFs-by-samples matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_tdbcur.errors import SampleError
from dolfinx_tdbcur.fem.form_factors import FormFactors
from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.factors import right_singular
from dolfinx_tdbcur.lowrank.layout import portion, stack, together, total
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.error.budget import POD, TIGHTEST
from dolfinx_tdbcur.method.error.candidates import CANDIDATES, Ranking, candidates, events
from dolfinx_tdbcur.method.error.estimate import Calibration, Indicator, estimate
from dolfinx_tdbcur.method.error.norms import ABSENT, Norm, field_sizes, lengths, median_sizes
from dolfinx_tdbcur.method.error.spectrum import Fixed, Spectrum, spectrum_of
from dolfinx_tdbcur.method.full.columns import BATCH, Trajectories
from dolfinx_tdbcur.method.greedy import greedy
from dolfinx_tdbcur.method.records import Action, Assessment, Enrich, Limits
from dolfinx_tdbcur.method.setting import Setting
from dolfinx_tdbcur.problem.initial import InitialMatrix

_MET = 1e-10  # Initial and Dirichlet data that differ by this share differ by round-off.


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


def spectrum(
    matrix: InitialMatrix, setting: Setting, t: float, fixed: Fixed, error: float | None
) -> Spectrum:
    """Return the initial data in singular form, to a relative error or up to the rank limit."""
    space, layout, error = setting.model.space, setting.model.layout, error or TIGHTEST
    mine = portion(layout.comm, setting.count)
    if matrix.factors is not None:
        factors = matrix.factors
        some = factors.columns(setting.schedule.at(0)[: 2 * BATCH])
        sizes = median_sizes(field_sizes(space, some))
        scaled = factors.basis * np.sqrt(
            np.square(factors.coefficients) @ setting.norm_weights[1] / setting.count
        )
        basis = Basis(
            space, layout, np.where(sizes > ABSENT, sizes, field_sizes(space, scaled).sum(axis=1))
        )
        basis.span(scaled)
        coefficients = basis.coefficients(factors.basis) @ factors.coefficients[:, mine]
    elif matrix.rows is None:
        basis, coefficients = _from_all_columns(matrix, setting, error, t)
        coefficients = coefficients[:, mine]
    else:
        basis, coefficients = _Cross(matrix, setting, error, t).run()
    fixed = _already_met(basis, coefficients, fixed)
    noise = np.zeros(space.fields)
    return spectrum_of(basis, coefficients, setting.norm_weights, noise, fixed)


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
    return 2 * setting.rule.limit + BATCH


def _from_all_columns(
    matrix: InitialMatrix, setting: Setting, error: float, t: float
) -> tuple[Basis, np.ndarray]:
    """Compress data that are at hand in full, a block of samples at a time."""
    blocks = _blocks(np.arange(setting.count), 4 * BATCH)
    basis = _spanning(matrix, blocks, setting, error, t)
    return basis, np.hstack([basis.coefficients(matrix.columns(block)) for block in blocks])


def _spanning(
    matrix: InitialMatrix, blocks: list[np.ndarray], setting: Setting, error: float, t: float
) -> Basis:
    space = setting.model.space
    sizes = [
        field_sizes(space, finite_columns(matrix, block, setting.model, t)) for block in blocks
    ]
    basis = Basis(space, setting.model.layout, median_sizes(np.hstack(sizes)))
    for block in blocks:
        if basis.size < _most(setting):
            columns = matrix.columns(block)
            # A huge sample counts as one of the usual size, so that it cannot drown the others.
            basis.absorb(columns, np.maximum(basis.norms(columns), 1), POD * error)
    return basis


def fitting(
    matrix: InitialMatrix, basis: Basis, model: Model, t: float
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Return the function that fits samples to a basis at a few DOFs, and tells what is left there.

    This is collective, and that function is not.
    """
    assert matrix.rows is not None
    comm, weighted = basis.layout.comm, basis.weighted()
    points = selection.qdeim(comm, weighted, basis.labels)
    points = selection.oversample(comm, weighted, basis.labels, points, 10 + basis.size // 2)
    sampled = selection.take_rows(comm, weighted, basis.labels, points)
    weights = selection.take_rows(comm, basis.weights[basis.rows], basis.labels, points)
    rows, inverse = matrix.rows(points), np.linalg.pinv(sampled)

    def fit(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients, leftover = np.empty((len(inverse), len(samples))), np.empty(len(samples))
        with np.errstate(all="ignore"):
            for block in _blocks(np.arange(len(samples)), BATCH * (BATCH - 1)):
                values = rows(samples[block]) * weights[:, None]
                _require_finite(values.sum(axis=0), samples[block], model, t)
                coefficients[:, block] = inverse @ values
                leftover[block] = lengths(values - sampled @ coefficients[:, block])
        return coefficients, leftover

    return fit


class _Cross:
    """A cross approximation: a few samples in full, and all at a few DOFs, for the greedy loop.

    Samples are cheap to evaluate in full, so their true errors are the indicator.
    """

    def __init__(self, matrix: InitialMatrix, setting: Setting, error: float, t: float) -> None:
        self._matrix, self._setting, self._error, self._t = matrix, setting, error, t
        self._known, self._turn = np.zeros(0, dtype=int), 0

    def run(self) -> tuple[Basis, np.ndarray]:
        """Return the basis, and the coefficients of this rank's portion of the samples."""
        setting = self._setting
        first = selection.spread_out(setting.standardised, self._known, CANDIDATES)
        limits = Limits(population=setting.count, columns=4 * _most(setting))
        greedy(
            self._measure(Enrich(setting.comm.bcast(first))), self._measure, limits, setting.comm
        )
        return self._basis, self._coefficients

    def _measure(self, action: Action) -> Assessment:
        assert isinstance(action, Enrich)
        setting, matrix, comm, t = self._setting, self._matrix, self._setting.comm, self._t
        self._known = known = np.append(self._known, action.samples)
        self._basis = basis = _spanning(matrix, _blocks(known, 4 * BATCH), setting, self._error, t)
        fit = fitting(matrix, basis, setting.model, t)
        mine = np.arange(setting.count)[portion(comm, setting.count)]
        with together(comm):
            self._coefficients, leftover = fit(mine)
        sizes = stack(comm, lengths(self._coefficients))[None]
        norm = Norm.of(sizes, setting.norm_weights, np.array([ABSENT]))
        factors = norm.factors(sizes, setting.norm_weights)[0] / (3 * self._error)

        drawn = setting.schedule.at(self._turn)
        self._turn += 1
        if setting.options.tol is None:
            drawn = np.random.default_rng(self._turn).permutation(drawn)[: 2 * BATCH]
        switches = FormFactors(matrix.expressions, setting.model.inputs)
        rankings = [
            Ranking(stack(comm, leftover) * factors),
            events(
                switches.at([matrix.data], setting.model.parameters), np.zeros(1), setting.count
            ),
        ]
        listed = comm.bcast(candidates(rankings, len(known), known)[0])
        checked = np.setdiff1d(np.union1d(drawn, listed), known)
        if basis.size >= _most(setting):  # No basis within the limit on the rank will do.
            checked = checked[:0]
        vectors = basis.vectors()
        fitted = selection.take_rows(comm, self._coefficients.T, mine, checked).T
        errors = factors[checked]
        for block in _blocks(np.arange(len(checked)), BATCH):
            exact = finite_columns(matrix, checked[block], setting.model, t)
            errors[block] *= basis.norms(exact - vectors @ fitted[:, block])
        indicator = Indicator.of(checked, errors).marked(listed, 1)
        found = estimate(indicator, Calibration(), setting.count, len(known))
        return Assessment(found, calibrated="now", columns=len(known))
