"""Each heuristic is switched off in turn, on a trial that then goes wrong or takes more work."""

import functools

import numpy as np
import pytest
from trials import TRIALS, changed, outcome

from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.method.auditor import Auditor

pytestmark = pytest.mark.slow

GLANCES, NEVER = Auditor._glances, 1e300
MORE = 1.1  # The least factor on some work that counts as a loss,
WORSE = 2.0  # and on the error.
SEEDS = 4  # Runs that are summed if need be, since round-off may steer one to a lucky pass.


def by_gappy_pod(comm, matrix, labels, points, _, count):
    return selection.oversample(comm, matrix[:, : len(points)], labels, points, count - len(points))


# The name, the value that switches it off, the trial, and what that then has more of.
SWITCHES = [
    ("audit._AIM", NEVER, "units", "passes"),
    ("audit._OF_SPREAD", NEVER, "anomaly", "error"),
    ("auditor.Auditor._glances", lambda self, some, *_: GLANCES(self, some), "flash", "error"),
    ("auditor._FEWER", 0, "settling", "columns"),
    ("auditor._HARDER", 0, "invasion", "windows"),
    ("auditor._HELD", 3, "many", "passes"),
    ("auditor._LONGER", NEVER, "long", "windows"),
    ("auditor._RARE", NEVER, "rare", "error"),
    ("auditor._SETTLED", 0, "uneven", "columns"),
    ("auditor._SHORTER", 0, "infiltration", "basis"),
    ("auditor._SUSPECTS", 0, "flash", "error"),
    ("auditor._THINNING", NEVER, "units", "rows"),
    ("auditor._TRIAL", 0, "corner", "rows"),
    ("auditor._TRIAL_SHARE", 0, "many", "rows"),
    ("columns._LASTING", NEVER, "finer", "newton"),
    ("columns._likeness", lambda _, states: np.zeros([len(states)] * 2), "burgers", "newton"),
    ("control.TIGHTER", 1.0, "anomaly", "error"),
    ("control._INITIAL", 1, "fading", "error"),
    ("control._LOOSEST_AUDITED", 1, "loose", "passes"),
    ("control._LOSS", 5, "advection", "error"),
    ("control._OF_SPREAD", NEVER, "anomaly", "error"),
    ("control._SHOWN", 0, "string", "rank"),
    ("control._SOLVER", 1e-4, "heat", "rows"),
    ("control._SPENT", 3, "growing", "error"),
    ("control._WITH_RATE", 1, "string", "error"),
    ("convergence._PROGRESS", NEVER, "crossing", "alarms"),
    ("diagnosis._BENT", NEVER, "robertson", "error"),
    ("frame._HINT", 0, "recombination", "jacobians"),
    ("frame._REACH", 0, "lagging", "columns"),
    ("frame._TRUSTED", 1e-6, "damped", "rows"),
    ("gauss_newton.RowSolver._resembles", lambda *_: True, "stiff", "rows"),
    ("gauss_newton._BENT", NEVER, "uptake", "error"),
    ("gauss_newton._ENOUGH", NEVER, "heat", "rows"),
    ("gauss_newton._FROZEN_ITERATIONS", 1, "heat", "jacobians"),
    ("gauss_newton._HOPELESS", 0, "tail", "jacobians"),
    ("gauss_newton._MANY", 0, "tail", "jacobians"),
    ("gauss_newton._SLOW", NEVER, "uneven", "jacobians"),
    ("gauss_newton._THINNED", 0, "tail", "rows"),
    ("growth._ALIGNED", 0, "creeping", "error"),
    ("growth._FORESIGHT", 0, "creeping", "error"),
    ("growth._MEMORY", 1, "creeping", "error"),
    ("growth._MOST", 1, "growing", "error"),
    ("growth._WITHIN", 1e9, "growing", "error"),
    ("library._OUTGROWN", NEVER, "ignition", "passes"),
    ("library._SLOWEST", 0, "resting", "passes"),
    ("library._SMALL", 1e-30, "damage", "error"),
    ("library._ZERO", 0, "balanced", "rows"),
    ("low_rank._FEWEST", 0, "offset", "error"),
    ("low_rank._FIRST", {False: 1, True: 1}, "damped", "passes"),
    ("low_rank._UNEVEN", NEVER, "uneven", "passes"),
    ("mending._COMPLETE", 0, "beam", "passes"),
    ("mending._FILLED", 0, "fronts", "rows"),
    ("mending._IN_SAMPLE", NEVER, "cantilever", "columns"),
    ("mending._THINNER", (), "fronts", "rows"),
    ("newton._FORCING", {True: 1e-12, False: 1e-12}, "fine", "newton"),
    ("newton._SLOW", NEVER, "fine", "newton"),
    ("newton._STALE", NEVER, "unlike", "newton"),
    ("newton._UNLIKE", {True: np.inf, False: np.inf}, "unlike", "newton"),
    ("norm._APART", NEVER, "lagging", "error"),
    ("norm._MANY", 2, "yielding", "passes"),
    ("norm._OF_ACTIVE", 1e-9, "balanced", "rows"),
    ("pilots._BORN", -1, "born", "columns"),
    ("pilots._FADED", 0, "vanishing", "columns"),
    ("pilots._FINEST", 0, "snapping", "columns"),
    ("pilots._NOISE", 0, "idling", "columns"),
    ("pilots._PILOTS", 1, "vanishing", "passes"),
    ("pilots._SWERVE", NEVER, "swerving", "error"),
    ("pilots._WAIT", 0, "swerving", "windows"),
    ("rows._SNAPSHOTS", 0.01, "consolidation", "passes"),
    ("rows._STAGES", 1, "fronts", "rows"),
    ("rows._usual_kind", lambda _: "galerkin", "convection", "passes"),
    ("scaling.NOISE", 0.0, "idling", "columns"),
    ("screening.SKETCH", 1, "many", "passes"),
    ("screening._PERIODS", 1, "yielding", "rows"),
    ("selection.for_goal", by_gappy_pod, "fronts", "rows"),
    ("setting._ALL", 0, "yielding", "passes"),
    ("setting._CORNERS", 0, "corner", "rows"),
    ("supervision._BLURRED", 0, "plastic", "rows"),
    ("supervision._RETRIES", 0, "lagging", "columns"),
    ("sweep._PROBE", 10**9, "heat", "rows"),
    ("vetting._AUDITED", 0, "wider", "columns"),
    ("vetting._EVERY", 1, "strays", "screening"),
    ("vetting._RANDOM", 1, "crowd", "error"),
    ("vetting._STEPS", 1, "pulse", "error"),
    ("vetting._SUSPECTS", 0, "strays", "error"),
    ("vetting._WORST", NEVER, "strays", "error"),
]
usual = functools.cache(outcome)


@pytest.mark.parametrize(("name", "off", "trial", "loss"), sorted(SWITCHES, key=lambda row: row[2]))
def test_a_trial_needs_it(name, off, trial, loss):
    with_it = without = 0
    for seed in range(SEEDS):
        normal = usual(trial, seed)
        assert not normal["alarms"]
        assert normal["error"] <= TRIALS[trial]().options.get("tol", 1e-3)
        # A run that would never end stops at a few times the usual work.
        with changed(name, off):
            without += outcome(trial, seed, 2.5 * normal["columns"])[loss]
        with_it += normal[loss]
        if without > (WORSE if loss == "error" else MORE) * with_it:
            return
    pytest.fail(f"{loss}: {with_it} with it, and {without} without")
