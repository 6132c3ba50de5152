"""Trials of the check of new samples."""

import dataclasses

import numpy as np
import ufl
from lines import uniform
from rod import Rod

import dolfinx_tdbcur as tdb
from trials.harness import Trial, on_line, trial


@dataclasses.dataclass
class Predicted(Trial):
    """The case holds new samples, which the model of another run predicts."""

    model: tdb.Solution | None = None
    new: dict | None = None

    def solve(self):
        return self.model.predict(self.new)


def predicted(table, checked):
    rod = Rod()
    model = rod.solve(tol=1e-4, keep_model=True)
    return Predicted(rod.case(table), {"tol": 1e-4}, checked, model=model, new=rod.samples(table))


def _unforeseen(values, start, end, height):
    """The second parameter, zero in the run, switches on a source in one cell between two times."""

    def rates(u, xi, t, x):
        on = ufl.And(ufl.And(t > start, t < end), abs(x - 0.72) < 0.03)
        return ufl.conditional(on, height * xi[1], 0.0) - (2 + xi[0] * x) * u

    case = on_line(rates, uniform(60, (-1, 1), (0, 0)), 1.0, 0.5, 0.025).case
    options = {"scheme": "be", "keep_model": True, "oversampling": 0}
    model = tdb.solve(case.problem(), case.t_span, case.dt, **options)
    case.samples = dict.fromkeys(case.samples, values)
    checked = np.flatnonzero(values[:, 1])[-40:]
    return Predicted(case, {"tol": 1e-4}, checked, model=model, new=case.samples)


@trial
def pulse():
    """One of a few new samples has a source in one step."""
    return _unforeseen(np.c_[np.linspace(-0.9, 0.9, 40), np.arange(40) == 11], 0.165, 0.185, 5.0)


@trial
def crowd():
    """More new samples have a source than are screened as suspects."""
    return _unforeseen(
        np.c_[np.linspace(-0.9, 0.9, 8000), np.arange(8000) % 21 == 0][::-1], 0, 1, 1.0
    )


@trial
def strays():
    table = Rod.table(1500, seed=2)
    table[[700, 1100]] = [[0, 0, 4, -3], [1, 5, 0, 0]]
    return predicted(table, [700, 1100])


@trial
def wider():
    return predicted(Rod.table(600, seed=2, width=2.4), range(560, 600))
