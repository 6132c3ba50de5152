"""Sampled residuals, on which the equations of a few rows are fitted to those of all.

They are made a block at a time, and only their projections and some of their rows are held.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from dolfinx_tdbcur.fem.kernels.native import LANES
from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.factors import project, right_singular
from dolfinx_tdbcur.lowrank.layout import portions, stack, total
from dolfinx_tdbcur.method.error.budget import TIGHTEST
from dolfinx_tdbcur.method.error.norms import ABSENT, lengths
from dolfinx_tdbcur.method.reduced.newton import DIFFERENCE, ENOUGH
from dolfinx_tdbcur.method.reduced.projection import Projection

Tests = tuple[np.ndarray, np.ndarray]
"""Test functions of the scaled rows, as vectors (owned, m) and a factor on each of their rows."""

_STAGES = 6  # Of a window, at which residuals are sampled.
_SAMPLED = 0.75  # Triples of sampled residuals for each row, so that the fit is well determined.
_REFERENCE = 3.0  # The weight of one sample's Jacobian in the fit, which it must meet well.


def image_of(own: Projection) -> np.ndarray:
    """Return this rank's rows of D A U."""
    basis, jacobian = own.basis, own.snapshots.jacobian()
    image, vectors = np.empty(basis.part.shape), own.vectors[:, : own.size]
    for block in basis.blocks(own.size, copies=3):  # A window's memory peaks here.
        image[:, block] = jacobian.multiply(vectors[:, block])[basis.rows]
    image *= jacobian.gains[basis.rows, None]
    return image


class SampledResiduals:
    """The matrix R: D A U made orthonormal, and then scaled residuals. All is collective.

    The residual of a reduced solution is far rougher than those of the columns, since it holds what
    the basis lacks. A fit that has seen none can magnify the error of the basis tenfold.

    Args:
        own: The basis.
        change: (m, m), which makes D A U orthonormal.
        rows: The number of rows whose equations are to be fitted.

    Attributes:
        reduced: Which of its columns are residuals of reduced solutions.
    """

    def __init__(self, own: Projection, change: np.ndarray, rows: int) -> None:
        self._own, self._change = own, change
        known = sum(len(checked.samples) for checked in own.earlier)
        # A reduced solution's residual stands for a triple. A third of those stay, for stability.
        wanted = _SAMPLED * rows
        self._share = min(wanted / max(known, 1), 1)
        self._count = math.ceil(max(wanted - self._share * known, wanted / 3))
        self._projections: dict[str, np.ndarray] = {}
        self._tests: dict[str, Tests] = {}

    def projected(self, name: str) -> np.ndarray:
        """Return W^T R, for the test functions W of some equations."""
        if name not in self._projections:
            self.prepare([name], image_of(self._own))
            none = np.zeros(len(self._own.basis.labels), dtype=bool)
            self.take(none, np.zeros((0, self._own.size)))
        return self._projections[name]

    def prepare(self, names: Iterable[str], image: np.ndarray) -> None:
        """Do all that needs the whole of D A U, for some equations, so that it may be freed."""
        own, rows = self._own, self._own.basis.rows
        for name in sorted(names):
            W, factors = _galerkin(own, image) if name == "galerkin" else _adjoints(own)
            first = project(own.setting.comm, W[rows], image, factors[rows]) @ self._change
            self._tests[name], self._projections[name] = (W, factors), _REFERENCE * first

    def take(self, wanted: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Project R for those equations. Return some of this rank's rows, given theirs of D A U."""
        own, layout, size = self._own, self._own.basis.layout, self._own.size
        tests, self._tests = self._tests, {}
        owned, reduced = layout.join(wanted), list[bool]()
        width = len(tests) * size + int(owned.sum())

        def columns() -> Iterator[np.ndarray]:
            yield from [np.zeros(width)] * size * (layout.across.rank == 0)  # Room for D A U.
            for block, is_reduced in self._blocks():
                reduced.extend([is_reduced] * block.shape[1])
                parts = [project(layout.within, W, block, factors) for W, factors in tests.values()]
                yield from np.vstack([*parts, block[owned]]).T

        # This may be larger than the basis, so it grows in place and is not copied.
        found = stack(layout.across, np.fromiter(columns(), np.dtype((float, (width,))))).T
        self.reduced = np.array([False] * size + layout.across.allreduce(reduced), dtype=bool)
        *parts, values = np.split(found, size * np.arange(1, len(tests) + 1))
        for name, part in zip(tests, parts, strict=True):
            self._projections[name] = np.hstack([self._projections[name], part[:, size:]])
        values = values[np.count_nonzero(owned[: own.basis.rows.start]) :][: len(image)]
        values[:, :size] = _REFERENCE * image @ self._change
        return values

    def _blocks(self) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield this group's residuals (owned, k) at length one, and whether they are `reduced`."""
        own = self._own
        gains, within = own.snapshots.jacobian().gains, own.basis.layout.within
        sources = _residuals(own, self._change, self._count), _of_reduced(own, self._share)
        for is_reduced, blocks in zip((False, True), sources, strict=True):
            for block in blocks:
                own.setting.model.report(f"choosing rows for {own.size} vectors")
                with np.errstate(all="ignore"):
                    scaled = np.nan_to_num(block * gains[:, None], copy=False, posinf=0, neginf=0)
                    sizes = np.sqrt(total(within, lengths(scaled) ** 2))
                    scaled /= np.where(sizes > 0, sizes, 1)
                yield scaled, is_reduced


def _adjoints(own: Projection) -> Tests:
    """Return the test functions that measure the error along the basis."""
    basis, jacobian = own.basis, own.snapshots.jacobian()
    vectors = own.vectors[:, : own.size]
    found = np.empty(vectors.shape)
    for block in basis.blocks(own.size):
        found[:, block] = jacobian.duals(vectors[:, block].T * basis.weights**2).T
    return found, np.divide(1, jacobian.gains, out=0 * jacobian.gains, where=jacobian.gains > 0)


def _galerkin(own: Projection, image: np.ndarray) -> Tests:
    """Return the basis as test functions, each field weighted by its energy.

    So neither the unit of an equation nor its sign matters. Dirichlet rows act as a penalty. The
    fields of a symmetric operator, such as elasticity's, share a weight: that keeps it stable.
    """
    basis, space, comm = own.basis, own.basis.space, own.setting.comm
    jacobian, rows = own.snapshots.jacobian(), own.basis.rows
    scale = (jacobian.sums * jacobian.free)[rows]
    products = (
        np.einsum("ij,ij->i", basis.part, image) * scale,
        np.einsum("ij,ij->i", basis.part, basis.part) * (basis.weights**2 * jacobian.free)[rows],
    )
    sums = [np.bincount(space.field[rows], product, space.fields) for product in products]
    energy, square = total(comm, np.array(sums))
    # A constraint has no energy. The basis meets it already.
    real = (energy != 0) & ~jacobian.constraints
    weights = np.divide(square, energy, out=np.zeros(space.fields), where=real)
    if space.fields > 1 and comm.bcast(abs(np.sign(weights).sum()) == space.fields):
        plain = project(comm, basis.part, image, scale)
        if comm.bcast(np.linalg.norm(plain - plain.T) < DIFFERENCE * np.linalg.norm(plain)):
            weights[:] = square.sum() / energy.sum()
    factors = np.where(jacobian.free, weights[space.field], np.abs(weights[space.field]))
    return own.vectors[:, : own.size], factors * jacobian.sums


def empirical_quadrature(own: Projection, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a few cells, and weights w with which their integrals give one of the model's `sums`.

    With Phi a POD of the integrals over each cell in sampled states, the cells P are QDEIM's, and
    Phi_P^T w = Phi^T 1 (Antil, Field, Herrmann, Nochetto and Tiglio, J. Sci. Comput. 57, 2013).
    Unlike a row, such a part does not vanish at a solution, so the POD is as fine as the solver.
    """
    layout, dofs = own.basis.layout, own.setting.model.sums[number].dofmap
    nodes, comm = np.arange(*dofs.index_map.local_range), layout.within
    blocks = [np.zeros((len(nodes), 0))]
    for block in _residuals(own, np.eye(own.size), 2 * own.size + ENOUGH, number):
        block = np.nan_to_num(block, posinf=0, neginf=0)
        block = block.reshape(len(nodes), dofs.index_map_bs * block.shape[1])
        blocks.append(block / (np.sqrt(total(comm, lengths(block) ** 2)) + ABSENT))
    parts = stack(layout.across, np.hstack(blocks).T).T
    values, vectors = right_singular(comm, parts)
    kept = values > max(own.snapshots.tol, TIGHTEST / DIFFERENCE / 10)  # Differences have noise.
    modes = parts @ (vectors[:, kept] / values[kept])
    cells = selection.qdeim(comm, modes, nodes)
    taken = selection.take_rows(comm, modes, nodes, cells)
    weights = np.linalg.lstsq(taken.T, total(comm, modes.sum(axis=0)), None)[0]
    return layout.comm.bcast((cells, weights))


def _residuals(
    own: Projection, change: np.ndarray, count: int, summed: int | None = None
) -> Iterator[np.ndarray]:
    """Yield residuals of the columns, and their responses to the state and to z, (owned, k).

    Given the number of one of the model's `sums`, yield its parts in their place, at every stage.
    """
    model = own.setting.model
    spread = np.linspace(0, len(own.stages) - 1, _STAGES if summed is None else len(own.stages))
    chosen = np.unique(spread.round().astype(int)).tolist()
    data = [stage for plan in own.plans for stage in plan.data]
    rows = model.all_rows(own.vectors, own.size, [data[number] for number in chosen])
    assemble = rows.residual if summed is None else functools.partial(rows.cell_integrals, summed)
    random = np.random.default_rng(own.size)
    each = math.ceil(count / len(chosen))
    shares = portions(own.basis.layout.across, [each] * len(chosen), LANES)
    # The equations must fit the Jacobians of all samples, so some take others' parameters.
    others = (np.arange(each) % 2 == 1) | (np.arange(each) >= 2 * len(own.columns))
    for number, stage, way in own.replay():
        if number not in chosen:
            continue
        which = np.resize(random.permutation(len(own.columns)), each)
        samples = own.columns[which]
        samples[others] = random.integers(own.setting.count, size=others.sum())
        past, state = way.past(stage)[..., which], own.stages[number][:, which]
        nudges = change @ random.standard_normal((2, own.size, each))
        nudges /= np.linalg.norm(nudges, axis=1, keepdims=True)
        nudges *= DIFFERENCE * np.maximum(lengths(state), own.units.min())
        moved = past.copy()
        for slot, known in enumerate(moved):
            # A rate's z is in other units.
            speed = 1 / own.plans[0].stride.size if model.slots[slot] == "v" else 1
            known[: own.size] += speed * np.roll(nudges[1], slot, axis=1)
        for block in rows.blocks(shares[chosen.index(number)]):
            at = functools.partial(assemble, chosen.index(number), samples[block])
            with np.errstate(all="ignore"):
                found = [at(past[..., block], state[:, block])]
                found.append(at(past[..., block], (state + nudges[0])[:, block]) - found[0])
                if len(past):
                    found.append(at(moved[..., block], state[:, block]) - found[0])
            yield from found


def _of_reduced(own: Projection, share: float) -> Iterator[np.ndarray]:
    """Yield the residuals of a share of the earlier model's solutions, (owned, k)."""
    steps = [step for step, checked in enumerate(own.earlier) if len(checked.samples)]
    if not steps:
        return
    data = [own.plans[step].data[-1] for step in steps]
    rows = own.setting.model.all_rows(own.vectors, own.size, data)
    random = np.random.default_rng(own.size)
    counts = [math.ceil(share * len(own.earlier[step].samples)) for step in steps]
    for number, mine in enumerate(portions(own.basis.layout.across, counts, LANES)):
        checked = own.earlier[steps[number]]
        which = random.permutation(len(checked.samples))
        for block in (which[part] for part in rows.blocks(mine)):
            past, state = checked.pasts[-1][block].transpose(1, 2, 0), checked.values[-1][block].T
            with np.errstate(all="ignore"):
                found = rows.residual(number, checked.samples[block], past, state)
            yield found
