"""The reduced model of a window: all that it takes to advance a sample through it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.fem.rows.equations import ChosenRows, Quadrature
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import portion, stack, together, total
from dolfinx_tdbcur.method.basis import Basis
from dolfinx_tdbcur.method.error.budget import TIGHTEST
from dolfinx_tdbcur.method.reduced.newton import (
    DIFFERENCE,
    ENOUGH,
    JacobianReuse,
    RowSolver,
    StageFacts,
)
from dolfinx_tdbcur.method.reduced.predictor import Predictor, Trajectory
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.results.tabulator import OwnTables, Tabulator


@dataclass(frozen=True)
class Checked:
    """Samples at one step, with their known functions and value at each stage: sample first."""

    samples: np.ndarray
    pasts: list[np.ndarray]
    values: list[np.ndarray]

    @classmethod
    def joined(cls, parts: list[Checked]) -> Checked:
        """Return the samples of several blocks."""
        return cls(
            np.concatenate([np.zeros(0, dtype=int), *(part.samples for part in parts)]),
            [np.vstack(arrays) for arrays in zip(*(part.pasts for part in parts), strict=True)],
            [np.vstack(arrays) for arrays in zip(*(part.values for part in parts), strict=True)],
        )

    def mapped(self, into: np.ndarray, size: int) -> Checked:
        """Return the last stage in other coordinates, with the first `size` of them for values."""
        if not len(self.samples):
            return self
        past, value = self.pasts[-1], self.values[-1]
        past, value = past @ into[:, : past.shape[2]].T, value @ into[:size, : value.shape[1]].T
        return Checked(self.samples, [past], [value])


@dataclass(frozen=True)
class Solved:
    """The reduced solutions of some samples. All ranks hold all but `entries`.

    Attributes:
        samples: The samples, ascending.
        entries: Those of the steps that were held, (entries, m, k), for this rank's portion.
        sizes: The norms of the fields in all entries, (entries, fields, k), if they were asked for.
        outputs: (steps, k, components).
        leftover: The residual that each leaves at the rows; NaN where they could not be solved.
        worst_step: The step at which each leaves most.
        amplification: See `RowSolver`.
        checked: For each step, the samples whose stages were asked for.
        counts: The residuals and the Jacobians for each sample and stage, on average.
        trace: The residual by iteration, in the first stage of the first samples.
        reuse: What the solver learnt.
    """

    samples: np.ndarray
    entries: np.ndarray
    sizes: np.ndarray
    outputs: np.ndarray
    leftover: np.ndarray
    worst_step: np.ndarray
    amplification: np.ndarray
    checked: list[Checked]
    counts: tuple[float, float]
    trace: list[float]
    reuse: JacobianReuse

    @property
    def failed(self) -> np.ndarray:
        """The samples for which the rows could not be solved."""
        return self.samples[np.isnan(self.leftover)]


def coordinates(
    maps: Sequence[np.ndarray], history: Sequence[Factors], plans: Sequence[Plan], size: int
) -> list[Factors]:
    """Return earlier states in a frame, given the coefficients there of their bases.

    Only the older states that the equations read keep what they have beyond the first vectors.
    """
    older = range(len(plans[0].formula.results), max(plan.formula.reach for plan in plans))
    return [
        Factors(into if k in older else into[:size], state.coefficients)
        for k, (into, state) in enumerate(zip(maps, history, strict=True))
    ]


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """The stages of a window for states u = U a, with the residual r taken at a few rows P.

    Each stage solves T P^T D r(U a) = 0 for a; or, without T, minimises |P^T D r(U a)|.

    Attributes:
        pde: The full-order model.
        outputs: What is recorded.
        plans: The steps.
        frame: U, followed by what the older states of a multistep scheme have beyond it,
        vectors: and its vectors, (owned, k).
        size: The number of vectors in U, m.
        points: P, the paper's p, as global DOFs.
        gains: D, the factor on each row.
        reference: The reduced Jacobian P^T D A U of one sample at the last stage.
        tests: T, (m, p).
        quadrature: Stands for the integrals over all cells in the rows of real unknowns.
        tol: That of Newton's method.
        facts: What is known of each stage.
        predictor: Gives the first guesses, unless the stages are linear.
        reuse: What an earlier solve has learnt.
        duals: Those of the residual indicator, if the error is controlled.
    """

    pde: Model
    outputs: Outputs
    plans: Sequence[Plan]
    frame: Basis
    vectors: np.ndarray
    size: int
    points: np.ndarray
    gains: np.ndarray
    reference: np.ndarray
    tests: np.ndarray | None
    quadrature: Quadrature
    tol: float
    facts: list[StageFacts]
    predictor: Predictor | None
    reuse: JacobianReuse | None = None
    duals: np.ndarray | None = None

    @functools.cached_property
    def basis(self) -> Basis:
        """U."""
        return self.frame.leading(self.size)

    @functools.cached_property
    def _parts(self) -> tuple[ChosenRows, Tabulator]:
        data = [stage for plan in self.plans for stage in plan.data]
        given = self.points, self.gains, self.vectors, self.size, data, self.quadrature
        rows = self.pde.chosen_rows(*given)
        return rows, self.outputs.tabulator(self.vectors, [plan.final for plan in self.plans])

    def solve(
        self,
        samples: np.ndarray,
        history: Sequence[Factors],
        *,
        checked: Sequence[np.ndarray] = (),
        held: Sequence[int] | None = None,
        measured: bool = True,
        lag: bool = True,
        smooth: bool = False,
    ) -> Solved:
        """Advance samples through the window, in blocks that are divided among the ranks.

        Args:
            samples: The samples, ascending.
            history: Their earlier states; see `coordinates`.
            checked: For each step, the samples whose stages to keep.
            held: The steps whose entries to keep; by default all.
            measured: Give their sizes.
            lag: Use predictors and old Jacobians, not Newton's method from the last stage.
            smooth: Converge so far that differences in the parameters see no iteration end.
        """
        comm, width = self.pde.layout.comm, len(self.plans[0].formula.results)
        rows, tabulator = self._parts
        tol, reuse = self.tol, copy.deepcopy(self.reuse) or JacobianReuse()
        if smooth:
            tol, reuse = max(10 * DIFFERENCE * tol, TIGHTEST), JacobianReuse(sharing=False)
        solver = RowSolver(rows, self.reference, tol, self.facts, self.tests, lag, reuse)
        if measured:
            self.basis.field_maps()
        mine = np.arange(len(samples))[portion(comm, len(samples))]
        steps = len(self.plans)
        places = {step: k for k, step in enumerate(range(steps) if held is None else held)}
        entries = np.empty((len(places), width, self.size, len(mine)))
        sizes = np.empty((len(mine), steps * width * measured, self.pde.space.fields))
        outputs = OwnTables(tabulator, self.pde.parameters[samples[mine]])
        summary = np.empty((len(mine), 3))
        stages = [list[Checked]() for _ in checked]
        with together(comm), np.errstate(all="ignore"):
            for block in self._blocks(len(mine), solver):
                own, leftover = samples[mine[block]], []
                self.pde.report(f"rows, {block.start * comm.size:,} of {len(samples):,} samples")
                parameters = self.pde.parameters[own]
                way = Trajectory([state.columns(mine[block]) for state in history], self.size)
                for j, (pasts, left) in enumerate(self._march(solver, own, parameters, way)):
                    leftover.append(left)
                    if checked and len(checked[j]):
                        keep = np.isin(own, checked[j], assume_unique=True)
                        pasts = [past[..., keep].transpose(2, 0, 1) for past in pasts]
                        values = [value[:, keep].T for value in way.stages]
                        stages[j].append(Checked(own[keep], pasts, values))
                    past = way.past(self.plans[j].closing)
                    way.close(self.plans[j])
                    outputs.put(j, block, way.states[0], past)
                    if j in places:
                        entries[places[j], :, :, block] = way.states[:width]
                    for k in range(width * measured):
                        sizes[block, width * j + k] = self.basis.field_sizes(way.states[k]).T
                columns = np.sum(leftover, 0), np.argmax(leftover, 0), solver.amplification
                summary[block] = np.column_stack(columns)
        counts = total(comm, np.array([solver.evaluations, solver.linearisations]))
        counts = counts / (len(samples) * len(self.facts))
        summary = stack(comm, summary)
        trace, reuse = comm.bcast((solver.trace, solver.reuse))
        return Solved(
            samples=samples,
            entries=entries.reshape(len(places) * width, self.size, len(mine)),
            sizes=np.nan_to_num(stack(comm, sizes), copy=False, posinf=0).transpose(1, 2, 0),
            outputs=stack(comm, outputs.completed()).transpose(1, 0, 2),
            leftover=summary[:, 0],
            worst_step=summary[:, 1].astype(int),
            amplification=summary[:, 2],
            checked=[Checked.joined(comm.allreduce(parts)) for parts in stages],
            counts=(float(counts[0]), float(counts[1])),
            trace=trace,
            reuse=reuse,
        )

    def _blocks(self, count: int, solver: RowSolver) -> Iterator[slice]:
        """Yield the blocks. They grow, since each uses what those before showed of Jacobians."""
        learning = solver.lag and self.predictor and not self.reuse and count > 3 * ENOUGH
        start, size = 0, ENOUGH + 8 if learning else solver.rows.block
        while start < count:
            yield slice(start, min(start + size, count))
            start, size = start + size, min(4 * size, solver.rows.block)

    def _march(
        self, solver: RowSolver, samples: np.ndarray, parameters: np.ndarray, way: Trajectory
    ) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        """Solve the stages of each step, and yield their known functions and what the rows leave.

        The caller closes the step. A sample that fails in a stage stays as it was.
        """
        predictor, number = self.predictor if solver.lag else None, 0
        for plan in self.plans:
            pasts, leftover = [], np.zeros(len(samples))
            for stage in plan.formula.stages:
                pasts.append(way.past(stage))
                guess = safe = way.before
                usual = self.facts[number].length
                if predictor:
                    guess = predictor.guess(number, stage, parameters, way, usual)
                value, left = solver.solve(number, samples, pasts[-1], guess, safe)
                if predictor:
                    left[predictor.wild(number, value, safe, usual)] = np.nan
                failed = np.isnan(left)
                way.stages.append(np.where(failed, safe, value) if failed.any() else value)
                leftover += left
                number += 1
            yield pasts, leftover


@dataclass(frozen=True, eq=False)
class KeptWindow:
    """What a surrogate keeps of a window.

    Attributes:
        plans: Its steps.
        sizes: The usual sizes of the fields,
        least: and the least that count, (entries, fields).
        model: Its reduced model, unless it was solved in full.
    """

    plans: Sequence[Plan]
    sizes: np.ndarray
    least: np.ndarray
    model: ReducedModel | None

    def first(self, count: int) -> KeptWindow:
        """Return the window as far as its first steps go."""
        plans, model = self.plans[:count], self.model
        if model is not None:
            facts = model.facts[: sum(len(plan.data) for plan in plans)]
            model = replace(model, plans=plans, facts=facts)
        return replace(self, plans=plans, model=model)
