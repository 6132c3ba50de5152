"""A trial, the work that the method does on it, and the means to switch a heuristic off."""

import collections
import contextlib
import dataclasses
import functools
import sys
import warnings
from collections.abc import Sequence
from unittest import mock

import numpy as np
import ufl
from lines import constants, line

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.applications import APPLICATIONS
from benchmarks.plain_loop import plain_loop
from dolfinx_tdbcur.fem.columns.solver import ColumnSolver
from dolfinx_tdbcur.fem.rows.equations import AllRows, ChosenRows
from dolfinx_tdbcur.method import window
from dolfinx_tdbcur.method.gauss_newton import RowSolver
from dolfinx_tdbcur.method.library import Library

TRIALS = {}


@dataclasses.dataclass
class Trial:
    """A case, the options of `solve`, and the samples that are compared with the plain loop.

    Attributes:
        times: Listed times, in place of the case's even steps.
        problem: The problem, if it is not the case's own.
    """

    case: cases.Case
    options: dict = dataclasses.field(default_factory=dict)
    checked: Sequence[int] = range(12)
    times: Sequence[float] | None = None
    problem: tdb.RandomProblem | None = None

    @functools.cached_property
    def exact(self):
        grid = {} if self.times is None else {"times": self.times}
        return plain_loop(self.case, self.checked, **grid)

    def solve(self):
        case, self.problem = self.case, self.problem or self.case.problem()
        steps = (case.t_span, case.dt) if self.times is None else (self.times, None)
        tol = {} if "rank" in self.options else {"tol": 1e-3}
        return tdb.solve(self.problem, *steps, scheme=case.scheme, **tol | self.options)

    def dense(self, state):
        return np.column_stack([state.sample(i).x.array for i in self.checked])

    def error(self, solution):
        """Return the root mean square of the samples' relative errors, in the worst field."""
        V, miss, errors = self.case.V, self.dense(solution.final) - self.exact, []
        for dofs in [np.ravel(V.sub(i).collapse()[1]) for i in range(V.num_sub_spaces)] or [...]:
            sizes = np.linalg.norm(self.exact[dofs], axis=0)
            sizes = np.maximum(sizes, np.median(sizes[sizes > 1e-6 * sizes.max()]))
            errors.append(np.sqrt(np.mean((np.linalg.norm(miss[dofs], axis=0) / sizes) ** 2)))
        return max(errors)


@contextlib.contextmanager
def changed(name, value):
    """Give another value to a name such as `auditor._HELD`, in all modules that have it."""
    module, *path, last = name.split(".")
    ours = {key: item for key, item in sys.modules.items() if key.startswith("dolfinx_tdbcur.")}
    (owner,) = (
        m for key, m in ours.items() if key.endswith(f".{module}") and hasattr(m, [*path, last][0])
    )
    owner = functools.reduce(getattr, path, owner)
    shared = last.isupper() and not last.startswith("_")
    users = [m for m in ours.values() if shared and getattr(m, last, None) is getattr(owner, last)]
    with contextlib.ExitStack() as stack:
        for user in users or [owner]:
            stack.enter_context(mock.patch.object(user, last, value))
        yield


@contextlib.contextmanager
def counting(most):
    """Yield a counter of the work within the block, which ends after so many stages of columns."""
    counts = collections.Counter()

    def watch(owner, name, amounts):
        real = getattr(owner, name)

        def counted(*given, **more):
            result = real(*given, **more)
            counts.update(amounts(result, *given))
            return result

        return mock.patch.object(owner, name, counted)

    solve = ColumnSolver.solve

    def column(self, *given, **more):
        before = self.system.work
        try:
            return solve(self, *given, **more)
        finally:
            counts.update(columns=1, newton=self.system.work - before)
            if counts["columns"] > most:
                raise RuntimeError("The work is out of bounds.")

    with (
        mock.patch.object(ColumnSolver, "solve", column),
        watch(RowSolver, "_evaluate", lambda values, *_: {"rows": values.size}),
        watch(ChosenRows, "linearise", lambda _, *given: {"jacobians": len(given[2])}),
        watch(AllRows, "residual", lambda values, *_: {"screening": values.shape[1]}),
        watch(window, "Frame", lambda frame, *_: {"passes": 1}),
        watch(Library, "__init__", lambda *_: {"windows": 1}),
    ):
        yield counts


def outcome(name, seed=0, most=np.inf):
    """Return the counts of a trial's work, with its `error`, and `alarms` if it warns or fails."""
    trial = TRIALS[name]()
    trial.options["seed"] = seed
    with counting(most) as counts, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", tdb.AccuracyWarning)
        try:
            solution = trial.solve()
        except RuntimeError:
            return collections.Counter(counts, alarms=1, error=np.inf)
        finally:
            del trial.options["seed"]
    history = solution.history
    counts["alarms"] = sum(w.category is tdb.AccuracyWarning for w in said)
    counts["basis"] = np.mean([record.basis_size for record in history])
    counts["rank"], counts["steps"] = solution.final.rank, len(history)
    counts["error"] = np.nan_to_num(trial.error(solution), nan=np.inf)
    return counts


def trial(build):
    """List the function that builds a trial."""
    TRIALS[build.__name__] = functools.cache(build)
    return build


def application(name, samples, fine, **changes):
    return Trial(dataclasses.replace(APPLICATIONS[name](samples, fine), **changes))


def on_line(rates, values, initial, span, dt, *, scheme="be", spread=0.0, cells=16, **options):
    """Return the trial of u' = rates(u, xi, t, x) + spread u''."""
    shape = np.shape(initial) if not callable(initial) else ()
    u, v, x = line(cells, ("Lagrange", 1, shape))
    xi, t = constants(u, values[0], 0)
    source = rates(u, xi, t, x)
    flow = spread * ufl.inner(ufl.grad(u), ufl.grad(v))
    case = cases.Case(
        name="Line", V=u.function_space, u=u, samples={xi: values}, scheme=scheme,
        form=lambda rate: (ufl.inner(rate - source, v) + flow) * ufl.dx(degree=4),
        t=t if t in set((ufl.inner(source, v) * ufl.dx).constants()) else None,
        initial=initial(xi, x) if callable(initial) else constants(u, initial)[0],
        t_span=(0, span), dt=dt,
    )  # fmt: skip
    return Trial(case, **options)
