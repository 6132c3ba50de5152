"""One step of implicit TDB-CUR: columns, basis, rows, audit, compression."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dolfinx_tdbcur.fem.model import Model
from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.lowrank.cur import stable_cur
from dolfinx_tdbcur.lowrank.factors import Factors, orthonormalise
from dolfinx_tdbcur.lowrank.layout import portion
from dolfinx_tdbcur.stepping.audit import Watchlist, screen
from dolfinx_tdbcur.stepping.control import Targets
from dolfinx_tdbcur.stepping.full_solves import advance_columns
from dolfinx_tdbcur.stepping.norm import Basis, Spectrum, field_sizes
from dolfinx_tdbcur.stepping.row_solve import RowSolver
from dolfinx_tdbcur.stepping.sweep import Frame, Predictor, Sweep, sweep
from dolfinx_tdbcur.stepping.timeline import Plan


@dataclass(frozen=True)
class Setting:
    """What stays the same in all the steps of a run.

    Attributes:
        model: The PDE.
        shares: The importance of each sample in the norm.
        standardised: The parameters (s, d), each with mean 0 and variance 1.
        watchlist: The samples to screen.
        published: Follow the paper's Algorithm 1, with none of the refinements.
        oversampling: The paper's e.
        limit: The highest rank.
    """

    model: Model
    shares: np.ndarray
    standardised: np.ndarray
    watchlist: Watchlist
    published: bool
    oversampling: int
    limit: int


class Clock:
    """Wall time by part."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, part: str) -> Iterator[None]:
        """Add the time of a block to a part."""
        start = time.perf_counter()
        yield
        self.seconds[part] += time.perf_counter() - start


class Step:
    """One step. `run` returns the new state; the attributes then say what it took.

    Args:
        setting: The run.
        plan: The stages.
        history: The earlier states, the latest first.
        targets: The accuracy to aim at.
        number: The step's number, which with `seed` fixes its random choices.
        seed: The run's seed.

    Attributes:
        solved: The samples solved in full.
        points: The chosen DOFs, the paper's p.
        demand: The number of columns that the next step should start with.
        exhausted: The step stopped at the limit on columns before its audit passed.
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
        self._values = np.zeros((0, len(plan.method.stages), self._model.space.owned))
        self.solved, self.points = np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        self.clock = Clock()
        self.passes = self.basis_size = self.demand = 0
        self.row_iterations, self.row_residuals = 0.0, list[float]()
        self.exhausted = False

    def run(self) -> Spectrum:
        """Advance the state."""
        self._model.columns.forget()
        with self.clock("selection"):
            columns = self._choose_columns()
        self._solve_in_full(columns)
        while True:
            self.passes += 1
            with self.clock("basis"):
                basis, frame, stages = self._build_basis()
            used = len(self.solved)
            if used == self._count:
                coefficients = np.zeros((basis.size, self._count))[:, portion(self._comm, used)]
                break
            with self.clock("selection"):
                gains, reference = self._choose_rows(basis, frame)
            with self.clock("rows"):
                swept = self._solve_rows(basis, frame, stages, gains, reference)
            coefficients = swept.coefficients
            if len(swept.failed):
                self._solve_in_full(self._random.permutation(swept.failed)[: max(4, used)])
            elif self._targets.audit is None or self._audit(basis, frame, gains, swept):
                break
        self.demand = max(self.demand, used if self.passes > 1 else 0)
        with self.clock("compression"):
            return self._compress(basis, frame, coefficients, stages)

    def _choose_columns(self) -> np.ndarray:
        """Choose by QDEIM on Y; where it has too few modes, add samples far from those."""
        count, shares = min(self._targets.columns, self._count), self._setting.shares
        modes = self._history[0].coefficients[:count]
        self._features = modes / np.sqrt(np.square(modes) @ shares)[:, None]
        if count + 2 * (self._targets.audit is not None) >= self._count:
            return np.arange(self._count)
        mine = portion(self._comm, self._count)
        choose = selection.deim if self._setting.published else selection.qdeim
        weighted = (self._features[:, mine] * np.sqrt(shares[mine])).T
        chosen = choose(self._comm, weighted, np.arange(self._count)[mine])
        if len(chosen) < count:
            parameters = self._setting.standardised
            self._features = np.vstack([self._features, parameters.T[:count]])
            chosen = self._comm.bcast(selection.spread_out(parameters, chosen, count))
        return chosen

    def _solve_in_full(self, samples: np.ndarray, guesses: np.ndarray | None = None) -> np.ndarray:
        with self.clock("columns"):
            states = [state.coefficients[:, samples].T @ state.basis.T for state in self._history]
            values = advance_columns(
                self._model, self._plan, samples, states, self._targets.solver, guesses
            )
            self.solved = np.concatenate([self.solved, samples])
            self._values = np.concatenate([self._values, values])
        return values

    def _build_basis(self) -> tuple[Basis, Frame, np.ndarray]:
        """Return U_delta, the earlier states in it, and the columns' stages (stages, m, k)."""
        space, latest = self._model.space, self._history[0]
        count, stages, owned = self._values.shape
        columns = self._values.reshape(count * stages, owned).T
        self._floors = self._model.noise() * min(1e6, 1 / self._targets.solver)
        sizes = np.maximum(field_sizes(space, self._values[:, -1].T), self._floors)
        # A field that vanishes in the columns must still be held in its earlier stages and state.
        before = latest.basis * np.sqrt(np.square(latest.coefficients) @ self._setting.shares)
        for earlier in (columns, before):
            sizes = np.maximum(sizes, 1e-3 * field_sizes(space, earlier))
        basis = Basis(space, self._model.layout, sizes)
        basis.span(latest.basis)
        # A failed audit may be due to the directions left out, so each pass keeps more.
        basis.extend(columns, self._targets.solver * 0.1 ** (self.passes - 1))
        self.basis_size = basis.size
        coefficients = basis.coefficients(columns).reshape(basis.size, count, stages)
        return (
            basis,
            Frame(basis, self._history, self._plan.method),
            coefficients.transpose(2, 0, 1),
        )

    def _choose_rows(self, basis: Basis, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Choose p. Return the gain of every row, and one sample's reduced Jacobian at p."""
        comm, labels, setting = self._comm, basis.labels, self._setting
        states = [state.columns(self.solved[:1])[:, 0] for state in self._history]
        past = self._plan.method.stages[-1].past.of(states, self._values[0])
        gains, multiply = self._model.linearise(
            self._plan.data[-1], int(self.solved[0]), past, self._values[0, -1], basis.weights
        )
        image = (multiply(frame.vectors[:, : basis.size]) * gains[:, None])[basis.rows]
        if setting.published:
            points = selection.deim(comm, basis.part, labels)
        else:
            # The rows are rows of A U_delta, which a stiff A makes unlike those of U_delta.
            points = np.union1d(
                selection.qdeim(comm, basis.part, labels),
                selection.qdeim(comm, orthonormalise(comm, image), labels),
            )
        if basis.size == 0:
            points = np.zeros(1, dtype=int)
        self.points = selection.oversample(comm, basis.part, labels, points, setting.oversampling)
        return gains, selection.take_rows(comm, image, labels, self.points)

    def _solve_rows(
        self,
        basis: Basis,
        frame: Frame,
        stages: np.ndarray,
        gains: np.ndarray,
        reference: np.ndarray,
    ) -> Sweep:
        model, plan = self._model, self._plan
        at_points = selection.take_rows(self._comm, gains[basis.rows], basis.labels, self.points)
        solver = RowSolver(
            model.chosen_rows(self.points, at_points, frame.vectors, basis.size, plan.data),
            reference,
            self._targets.solver,
            linear=model.linear,
            exact_at=frozenset(
                i for i, data in enumerate(plan.data) if model.same_jacobian(data, plan.data[-1])
            ),
            lag=not self._setting.published,
        )
        wanted = np.ones(self._count, dtype=bool)
        wanted[self.solved] = False
        predictor = Predictor(frame, plan.method, self.solved, stages, self._features)
        watch = None if self._targets.audit is None else self._setting.watchlist.at(self._number)
        swept = sweep(self._comm, solver, frame, predictor, plan.method, wanted, watch)
        self.row_iterations = self._comm.allreduce(solver.evaluations) / (
            wanted.sum() * len(stages)
        )
        self.row_residuals = self._comm.bcast(solver.trace)
        return swept

    def _audit(self, basis: Basis, frame: Frame, gains: np.ndarray, swept: Sweep) -> bool:
        """Tell whether the rows met their target. If not, solve more samples in full."""
        assert self._targets.audit is not None
        used, method = len(self.solved), self._plan.method
        with self.clock("screening"):
            screening = screen(self._model, self._plan, frame, gains, swept)
        if len(broken := np.flatnonzero(~np.isfinite(screening.norms + screening.sketch.sum(0)))):
            self._solve_in_full(swept.watched[broken[: max(4, used)]])
            return False

        def solve(positions: np.ndarray) -> np.ndarray:
            """Solve watched samples in full, and return the errors of their row solves."""
            guesses = (
                swept.stages[:, :, positions].transpose(2, 0, 1) @ frame.vectors[:, : basis.size].T
            )
            misses = self._solve_in_full(swept.watched[positions], guesses) - guesses
            zero = [np.zeros_like(misses[:, 0])]
            return basis.norms(method.result.of(zero, misses.transpose(1, 0, 2)).T)

        emphasis = np.sqrt(self._setting.shares[swept.watched] * self._count)
        residuals = screening.norms * emphasis
        worst = int(residuals.argmax())
        others = np.delete(np.arange(len(residuals)), worst)
        audited = np.append(worst, self._random.permutation(others)[:1])
        errors = solve(audited) * emphasis[audited]
        scale = np.linalg.norm(errors) / max(np.linalg.norm(residuals[audited]), 1e-300)
        typical = max(scale * np.sqrt(np.mean(residuals**2)), 0.5 * errors[1:].sum())
        error = max(
            typical * np.sqrt(1 - used / self._count), errors[0] / np.sqrt(len(residuals) + used)
        )
        # The columns, which set the norm, may be far larger than the samples as a whole.
        allowed = self._targets.audit * self._least_size(basis, swept)
        error, allowed = self._comm.bcast((error, allowed))
        if error <= allowed:
            self.demand = used - (error < 0.2 * allowed) * max(1, used // 8)
            return True
        room = int(1.5 * self._setting.limit) + 4 - len(self.solved)
        if room <= 0:
            self.exhausted = True
            return True
        most = min(room, max(4, used))
        lacking = self._comm.bcast(screening.lacking(audited, 0.5 * allowed / error, most))
        if self.passes > 2:  # The residuals promised more than they kept: double up instead.
            ranked = np.argsort(-residuals)[: min(2 ** (self.passes - 1), most)]
            lacking = np.setdiff1d(np.union1d(lacking, ranked), audited)
        if len(lacking):
            solve(lacking)
        return False

    def _least_size(self, basis: Basis, swept: Sweep) -> float:
        """Return the norm of the smallest field over the watched samples, at most one."""
        space = self._model.space
        _, lengths, _ = directions = np.linalg.svd(swept.stages[-1], full_matrices=False)
        modes = basis.vectors(directions[0] * lengths) * basis.weights[:, None]
        squares = space.field_sums(np.einsum("ij,ij->i", modes, modes)) / len(swept.watched)
        columns = self._values[:, -1].T * basis.weights[:, None]
        in_columns = space.field_sums(np.einsum("ij,ij->i", columns, columns))
        sizes = np.sqrt(squares * (1 - len(self.solved) / self._count) + in_columns / self._count)
        counted = in_columns > 1e-3 * len(self.solved)
        return float(sizes[counted].min(initial=1.0))

    def _compress(
        self, basis: Basis, frame: Frame, coefficients: np.ndarray, stages: np.ndarray
    ) -> Spectrum:
        mine = portion(self._comm, self._count)
        solved = self.solved[: stages.shape[2]]
        exact = self._plan.method.result.of(frame.states(solved), stages)
        here = (mine.start <= solved) & (solved < mine.stop)
        coefficients[:, solved[here] - mine.start] = exact[:, here]
        if self._setting.published and len(solved) < self._count:
            sampled = selection.take_rows(self._comm, basis.part, basis.labels, self.points)
            coefficients = stable_cur(exact, sampled, sampled @ coefficients)
        return basis.spectrum(coefficients, self._setting.shares, self._floors, self._setting.limit)
