"""One step of implicit TDB-CUR: columns, basis, rows, audit, compression."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.cur import stable_cur
from dolfinx_tdbcur.lowrank.factors import Factors, orthonormalise
from dolfinx_tdbcur.lowrank.layout import portion
from dolfinx_tdbcur.method.audit import Audit, screen
from dolfinx_tdbcur.method.columns import Columns
from dolfinx_tdbcur.method.control import Targets
from dolfinx_tdbcur.method.gauss_newton import RowSolver
from dolfinx_tdbcur.method.norm import ABSENT, Basis, field_sizes, lengths, tamed, typical
from dolfinx_tdbcur.method.setting import Clock, Setting
from dolfinx_tdbcur.method.spectrum import Fixed, Spectrum, spectrum_of
from dolfinx_tdbcur.method.steps import Plan
from dolfinx_tdbcur.method.sweep import Frame, Predictor, Sweep, sweep

_RETRIES = 2  # Passes in which samples that fail at the rows join the basis, in case it helps.
_RESCUE_BLOCK = 64


class RankLimit(Exception):
    """The step cannot meet its target within the limit on the rank."""


class Window:
    """One step. `run` returns the new state; the attributes then say what it took.

    Args:
        setting: The run.
        plan: The stages.
        history: The earlier states, the latest first.
        targets: The accuracy to aim at.
        number: The step's number, which with `seed` fixes its random choices.
        seed: The run's seed.

    Attributes:
        solves: The number of samples solved in full.
        rescued: Those among them that failed at the rows to the last.
        points: The chosen DOFs, the paper's p.
        demand: The number of columns that the next step should start with.
        exhausted: The step reached the limit on the rank before it met its target.
    """

    def __init__(
        self,
        setting: Setting,
        plan: Plan,
        history: Sequence[Factors],
        targets: Targets,
        number: int,
        seed: int,
    ) -> None:
        self._setting, self._plan, self._history, self._targets = setting, plan, history, targets
        self._model, self._comm = setting.model, setting.model.layout.comm
        self._number, self._random = number, np.random.default_rng([seed, 1, number])
        self._count = len(setting.shares)
        self._mine = portion(self._comm, self._count)
        self.clock = Clock()
        self._columns = Columns(self._model, plan, history, targets.solver, self.clock)
        self.points = np.zeros(0, dtype=int)
        self.solves = self.rescued = self.passes = self.basis_size = self.demand = (
            self._setbacks
        ) = self._stalls = 0
        self.row_iterations, self.row_residuals = 0.0, list[float]()
        self.exhausted, self._last_audit = False, (0, np.inf)

    def run(self) -> Spectrum:
        """Advance the state."""
        self._model.columns.forget()
        columns = self._columns
        with self.clock("selection"):
            chosen = self._choose_columns()
        columns.add(chosen)
        doubtful = self._number == 0
        while True:
            self.passes += 1
            with self.clock("basis"):
                basis, frame, stages = self._build_basis()
            if len(columns) == self._count:
                coefficients = np.zeros((basis.size, self._mine.stop - self._mine.start))
                failed = columns.samples[:0]
                break
            with self.clock("selection"):
                gains, reference = self._choose_rows(basis, frame)
            # Where the rows cost most, a pass that may well fail takes the screened samples only.
            trial = doubtful and self._rows_dominate(basis)
            with self.clock("rows"):
                swept = self._solve_rows(basis, frame, stages, gains, reference, trial)
            coefficients, failed = swept.coefficients, swept.failed
            if len(failed) and self._setbacks < _RETRIES:
                columns.add(self._random.permutation(failed)[: max(4, len(columns))])
                doubtful = True
            else:
                doubtful = not self._passes_audit(basis, frame, gains, swept)
            self._setbacks += doubtful
            if not (doubtful or trial):
                break
        with self.clock("compression"):
            coefficients = self._with_columns(basis, frame, coefficients, stages)
        coefficients = self._rescue(basis, coefficients, failed)
        self.solves, self.rescued = len(columns) + len(failed), len(failed)
        with self.clock("compression"):
            dofs, values = self._model.fixed_values(self._plan.data[-1])
            met = slice(None if self._plan.formula.ends_on_stage else 0)
            setting, fixed = self._setting, Fixed(dofs[met], values[met])
            return spectrum_of(
                basis, coefficients, setting.weights, self._noise, setting.limit, fixed
            )

    def _choose_columns(self) -> np.ndarray:
        """Choose by QDEIM on Y; where it has too few modes, add samples far from those."""
        count, shares, mine = (
            min(self._targets.columns, self._count),
            self._setting.shares,
            self._mine,
        )
        modes = self._history[0].coefficients[:count]
        sizes = lengths(self._history[0].coefficients)[None]
        shares = tamed(shares, sizes, typical(sizes)) ** 2
        self._features = modes / np.sqrt(np.square(modes) @ shares + 1e-300)[:, None]
        if count + 2 * (self._targets.audit is not None) >= self._count:
            return np.arange(self._count)
        choose = (
            selection.deim if self._setting.options.algorithm == "published" else selection.qdeim
        )
        weighted = (self._features[:, mine] * np.sqrt(shares[mine])).T
        chosen = choose(self._comm, weighted, np.arange(mine.start, mine.stop))
        if len(chosen) < count:
            parameters = self._setting.standardised
            self._features = np.vstack([self._features, parameters.T[:count]])
            chosen = self._comm.bcast(selection.spread_out(parameters, chosen, count))
        return chosen

    def _build_basis(self) -> tuple[Basis, Frame, np.ndarray]:
        """Return U_delta, the earlier states in it, and the columns' stages (stages, m, k)."""
        space, latest, values = self._model.space, self._history[0], self._columns.values
        count, stages, owned = values.shape
        columns = values.reshape(count * stages, owned).T
        self._noise = self._model.noise()
        # With this least size, no direction of mere round-off is large enough for the basis.
        self._least = np.maximum(self._noise / self._targets.solver, ABSENT)
        by_stage = field_sizes(space, columns).reshape(-1, count, stages)
        sizes = np.maximum(typical(by_stage[:, :, -1]), self._least)
        # A field that vanishes in the columns must still be held in its earlier stages and state.
        for earlier in (
            by_stage.max(axis=2),
            field_sizes(space, latest.columns(self._columns.samples)),
        ):
            sizes = np.maximum(sizes, 1e-3 * typical(earlier))
        # The columns are extremes, and may all be far larger than most samples.
        before = lengths(latest.coefficients)[None]
        sizes = np.maximum(
            sizes * min(typical(before)[0] / typical(before[:, self._columns.samples])[0], 1),
            self._least,
        )
        self._middle = int(
            np.argsort((by_stage[:, :, -1] / sizes[:, None]).max(axis=0))[count // 2]
        )
        basis = Basis(space, self._model.layout, sizes)
        basis.span(self._model.centred(latest.basis))
        # A failed audit may be due to the directions left out, so each pass keeps more.
        basis.extend(columns, self._targets.solver * 0.1**self._setbacks)
        self.basis_size = basis.size
        coefficients = basis.coefficients(columns).reshape(basis.size, count, stages)
        frame = Frame(basis, self._history, self._plan.formula)
        return basis, frame, coefficients.transpose(2, 0, 1)

    def _choose_rows(self, basis: Basis, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Choose p. Return the gain of every row, and one sample's reduced Jacobian at p."""
        comm, labels = self._comm, basis.labels
        sample, values = self._columns.samples[self._middle], self._columns.values[self._middle]
        states = [state.columns(sample) for state in self._history]
        past = self._plan.formula.stages[-1].past.of(states, values)
        gains, multiply = self._model.linearise(
            self._plan.data[-1], sample, past, values[-1], basis.weights
        )
        image = multiply(frame.vectors[:, : basis.size])[basis.rows] * gains[basis.rows, None]
        if self._setting.options.algorithm == "published":
            span, choose = basis.part, selection.deim
        else:
            # The equations are rows of A U_delta, which a stiff A makes unlike those of U_delta.
            span, choose = orthonormalise(comm, image), selection.qdeim
        points = choose(comm, span, labels) if span.shape[1] else np.zeros(1, dtype=int)
        extra = self._setting.options.oversampling + max(basis.size - len(points), 0)
        extra += self._setbacks * basis.size // 8
        self.points = selection.oversample(comm, span, labels, points, extra)
        return gains, selection.take_rows(comm, image, labels, self.points)

    def _rows_dominate(self, basis: Basis) -> bool:
        screened = self._setting.watchlist.count
        if self._targets.audit is None or not 0 < 4 * screened < self._count:
            return False
        return self._count * basis.size > screened * self._model.space.size // 2

    def _solve_rows(
        self,
        basis: Basis,
        frame: Frame,
        stages: np.ndarray,
        gains: np.ndarray,
        reference: np.ndarray,
        trial: bool,
    ) -> Sweep:
        model, plan, solved = self._model, self._plan, self._columns.samples
        gains = selection.take_rows(self._comm, gains[basis.rows], basis.labels, self.points)
        exact = [i for i, data in enumerate(plan.data) if model.same_jacobian(data, plan.data[-1])]
        solver = RowSolver(
            model.chosen_rows(self.points, gains, frame.vectors, basis.size, plan.data),
            reference,
            self._targets.solver,
            linear=model.linear,
            exact_at=frozenset(exact),
            bent_at=model.bent_stages(plan.data),
            lag=self._setting.options.algorithm != "published",
        )
        turn = self._number + self.passes - 1
        watch = None if self._targets.audit is None else self._setting.watchlist.at(turn)
        wanted = watch.copy() if trial and watch is not None else np.ones(self._count, dtype=bool)
        wanted[solved] = False
        predictor = Predictor(frame, plan.formula, solved, stages, self._features)
        swept = sweep(self._comm, solver, frame, predictor, plan.formula, wanted, watch)
        evaluations = self._comm.allreduce(solver.evaluations)
        self.row_iterations = evaluations / max(int(wanted.sum()), 1) / len(stages)
        self.row_residuals = self._comm.bcast(solver.trace)
        return swept

    def _passes_audit(self, basis: Basis, frame: Frame, gains: np.ndarray, swept: Sweep) -> bool:
        if self._targets.audit is None or not len(swept.watched):
            return True
        used = len(self._columns)
        with self.clock("screening"):
            screening = screen(self._model, self._plan, frame, gains, swept)
        audit = Audit(self._setting, self._columns, basis, swept, screening, self._least)
        excess = audit.run(self._targets.audit, self._setbacks, self._random)
        # Try fewer columns next time, the more so the more easily these passed.
        self.demand = used - max(1, used // (6 if excess < 0.2 else 20)) * (not self._setbacks)
        self.exhausted = excess > 1 and used + 2 >= self._setting.most_columns
        # Once may be chance: a new sample with a rare event also sets the error back.
        self._stalls = self._stalls + 1 if self._hopeless(used, excess) else 0
        if self._setting.strict and (self.exhausted or self._stalls > 1):
            raise RankLimit
        self._last_audit = used, excess
        return excess <= 1 or self.exhausted

    def _hopeless(self, used: int, excess: float) -> bool:
        """Tell whether the columns will run out, even if the error keeps falling as it did."""
        (before, excess_before), most = self._last_audit, self._setting.most_columns
        # Each parameter may hold up the error until it has a column, and then let it drop.
        waiting = used < 2 * self._model.parameters.shape[1] < 2 * self._setting.limit
        if waiting or before < 32 or self._count <= most or not 10 < excess < np.inf:
            return False
        rate = np.log(excess_before / excess) / (used - before)
        return bool(rate * (1.3 * most - used) < np.log(excess))

    def _place(self, coefficients: np.ndarray, samples: np.ndarray, values: np.ndarray) -> None:
        here = (self._mine.start <= samples) & (samples < self._mine.stop)
        coefficients[:, samples[here] - self._mine.start] = values[:, here]

    def _with_columns(
        self, basis: Basis, frame: Frame, coefficients: np.ndarray, stages: np.ndarray
    ) -> np.ndarray:
        """Complete the rows' coefficients with those of the columns that made the basis."""
        solved = self._columns.samples[: stages.shape[2]]
        exact = self._plan.formula.result.of(frame.states(solved), stages)
        self._place(coefficients, solved, exact)
        if self._setting.options.algorithm == "published" and len(solved) < self._count:
            sampled = selection.take_rows(self._comm, basis.part, basis.labels, self.points)
            return stable_cur(exact, sampled, sampled @ coefficients)
        return coefficients

    def _rescue(self, basis: Basis, coefficients: np.ndarray, failed: np.ndarray) -> np.ndarray:
        """Solve in full, a block at a time, the samples that the rows could not."""
        most = basis.size + 2 * self._setting.most_columns
        for start in range(0, len(failed), _RESCUE_BLOCK):
            samples = failed[start : start + _RESCUE_BLOCK]
            states = self._columns.solve(samples, stages=False).T
            if basis.size < most:
                basis.extend(states, self._targets.solver)
            else:
                self.exhausted = True
            if basis.size > len(coefficients):
                coefficients = np.pad(coefficients, ((0, basis.size - len(coefficients)), (0, 0)))
            self._place(coefficients, samples, basis.coefficients(states))
        return coefficients
