"""A trial: a small, hard problem with its oracle."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import ufl
from lines import constants, line

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.applications.small import APPLICATIONS
from benchmarks.plain_loop import plain_loop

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
