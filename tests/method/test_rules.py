"""Heuristics whose worth shows in rare runs only, each on the case that it is for."""

import dataclasses
import types

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from always_rows import WEIGHED
from lines import constants, line, uniform
from trials import TRIALS, changed, on_line, outcome

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.fem import lifetime, model
from dolfinx_tdbcur.fem.columns import diagnosis
from dolfinx_tdbcur.fem.columns.convergence import Convergence
from dolfinx_tdbcur.lowrank import selection
from dolfinx_tdbcur.method import audit, auditor, control, mending, norm, vetting
from dolfinx_tdbcur.method.auditor import Auditor
from dolfinx_tdbcur.method.growth import Growth, Probe
from dolfinx_tdbcur.method.screening import Screening
from dolfinx_tdbcur.method.setting import Watchlist
from dolfinx_tdbcur.method.supervision import Pace
from dolfinx_tdbcur.schemes.controller import Controller

NEVER = 1e300


def needs(**switches):
    """Make a test of a check that holds, and fails with each of some names switched off."""

    def decorate(check):
        @pytest.mark.parametrize("name", switches)
        def test(name):
            assert check()
            with changed(name.replace("__", "._", 1), switches[name]):
                assert not check()

        return test

    return decorate


def until_dropped(*given):
    """Let the solvers outlive their run, so that its calls can be made again."""
    lifetime.destroy_with(*given)
    return lambda: None


def calls(owner, name, run):
    """Return the arguments and the result of each call of a function during a run."""
    real, seen = getattr(owner, name), []

    def watched(*given, **more):
        seen.append((given, real(*given, **more)))
        return seen[-1][1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, watched)
        patch.setattr(model, "destroy_with", until_dropped)
        run()
    return seen


def share(growth, first, steps, whole):
    stride = types.SimpleNamespace(remaining=whole - first - steps)
    return growth.share([types.SimpleNamespace(number=first, stride=stride)] * steps)


@needs(growth__UNRELATED=NEVER)
def test_windows_that_all_err_alike_keep_to_tol():
    budget = control.Tolerance(1.0, 1000, 10)
    return 100 * budget.window(share(Growth(), 0, 10, 1000), 10, 0).audit < 1


@needs(growth__FORESIGHT=NEVER)
def test_growth_in_the_first_steps_is_not_taken_to_last():
    return share(Growth(0.2, 4.0), 0, 4, 1000) > 0.01 * share(Growth(), 0, 4, 1000)


@needs(growth__FADED=-1, growth__FADING=1e-9)
def test_a_probe_that_is_lost_in_round_off_shows_no_more_than_a_slow_decay():
    trial = on_line(lambda u, xi, t, x: 1e4 * (xi[0] - u), uniform(9, (1, 2)), 1.0, 1, 0.25)
    try:
        ((_, (growth, direction)),) = calls(Probe, "outcome", trial.solve)
    except ValueError:  # The logarithm of a gap that is exactly zero.
        return False
    return -1 < growth.rate < -0.1 and direction is None


@needs(control__AT_ONCE=NEVER)
def test_a_lone_window_at_its_limit_raises_no_alarm():
    seen = 1.3 * control.Tolerance(1.0, 10, 10).window(1.0, 10, 0).audit
    return 2 * seen < 1


@needs(norm__OUTLIER=NEVER)
def test_a_huge_sample_does_not_take_the_leading_mode():
    states = np.c_[[1e9, 0], np.tile([[0], [1.0]], 99)]
    sizes = np.linalg.norm(states, axis=0)[None]
    factors = norm.tamed(np.full(100, 0.01), sizes, norm.typical(sizes))
    return abs(np.linalg.svd(states * factors)[0][1, 0]) > 0.99


@needs(audit__WORST=NEVER)
def test_one_bad_sample_among_many_fails_an_audit():
    scores = np.r_[20.0, np.full(999, 0.1)]
    screening = Screening(np.arange(1000), scores, np.full(1000, 1e-3), scores[None])
    return audit.excess_by(1.0, screening, 1.0, audit._WORST) > 1


@needs(auditor__GAIN=0)
def test_columns_double_where_the_residuals_point_to_none():
    with changed("screening.Screening.lacking", lambda self, *_: self.samples[:0]):
        return outcome("units")["passes"] <= 6


@needs(auditor__STALE=NEVER)
def test_columns_are_solved_anew_once_growth_has_tightened_the_target():
    def rates(u, xi, t, x):
        return (1 + xi[0] * x) * (u - 1) + 1e-4 * xi[0] * u**2

    trial = on_line(rates, uniform(30, (0, 0.2)), 1.0, 5, 0.1, options={"witnesses": 0})
    first = calls(Auditor, "basis", trial.solve)[0][0][0]
    return first.library.tol * len(first.library.plans) < first.targets.audit


@needs(mending__LOOSER=1)
def test_a_basis_that_was_cut_finely_is_cut_less_so_once_the_rows_do_well():
    (rows, found, pace), _ = calls(mending, "mended", TRIALS["damage"]().solve)[-1]
    good, after = mending.mended(rows, found, dataclasses.replace(pace, cut=0.01))
    return good and after.cut > 0.02


def mended_after(errors, best=None):
    """Return what `mended` makes of the errors of six columns, and of those of the best fit."""
    (rows, _, pace), _ = calls(mending, "mended", TRIALS["damage"]().solve)[0]
    assert len(mending.checked(rows)) == len(errors)
    found = np.array([errors, best or errors])
    return mending.mended(rows, types.SimpleNamespace(errors=lambda *_: found), pace)


@needs(mending__FAR=NEVER, mending__NEAR=0)
def test_rows_that_stay_far_from_a_good_fit_become_more_and_the_basis_does_not():
    good, pace = mended_after([1.0] * 6, best=[0.1] * 6)
    return not good and pace.spare > Pace().spare and pace.cut == Pace().cut


@needs(mending__TIGHTER=0)
def test_unstable_rows_do_not_bring_all_round_off_into_the_basis():
    return mended_after([1e9] * 6)[1].cut > 1e-3


def is_thinned(distance, excess):
    """Tell whether fewer rows are taken if they move the samples of a trial so far."""
    (rows, *_), _ = calls(mending, "mended", TRIALS["heat"]().solve)[0]
    found = types.SimpleNamespace(distance=lambda _: distance)
    return mending.thinned(rows, mending.checked(rows), found, excess) is not rows


@needs(mending__UNMOVED=0)
def test_rows_that_change_next_to_nothing_go_even_if_the_error_is_near_its_limit():
    return is_thinned(0.1, excess=0.9) and not is_thinned(0.6, excess=0.9)


@needs(auditor__MENDS=NEVER)
def test_rows_that_never_give_their_columns_do_not_hold_the_run_up():
    tries = iter(range(60))

    def in_vain(rows, found, pace):
        if next(tries, None) is None:
            raise RuntimeError("The work is out of bounds.")
        return False, pace

    with changed("mending.mended", in_vain):
        return not outcome("short")["alarms"]


@needs(mending__ODD=999)
def test_one_odd_column_does_not_condemn_the_rows():
    return mended_after([0.2] * 5 + [9])[0]


@needs(mending__AIM=100)
def test_the_basis_is_cut_more_finely_by_as_much_as_the_columns_need():
    good, pace = mended_after([4.0] * 6)
    return not good and 4 * pace.cut / Pace().cut < 0.7


@needs(auditor__TRIAL_STEPS=10**9)
def test_a_trial_is_screened_no_more_in_a_long_window_than_in_a_short_one():
    return auditor._looks(64) == auditor._looks(10) > 1


@needs(vetting__WELL=NEVER)
def test_new_samples_whose_estimated_errors_are_just_within_tol_are_not_all_trusted():
    return len(vetting._beyond(np.full(40, 0.95), np.arange(40), vetting._WELL)) > 10


@needs(costs__SUNK=0.9)
def test_rows_are_given_up_before_their_failures_cost_a_quarter_of_full_solves():
    return WEIGHED(0.5, 0.05, 1.0, 0, 9.0) and not WEIGHED(0.5, 0.25, 1.0, 0, 9.0)


@needs(costs__CLOSE=0)
def test_rows_are_not_given_up_just_short_of_their_target():
    return WEIGHED(0.2, 0.2, 1.0, 0, 1.1)


@needs(setting__SHARE=1e9, setting__LEAST=(0, 0), setting__USUAL=10**9)
def test_screening_stays_a_small_part_of_the_work_and_never_stops():
    watchlist = Watchlist(uniform(100_000, (0, 1)), None, 0)
    counts = [watchlist.affordable(count, 8) for count in (1, 1000, 1e7)]
    return counts[0] >= 16 and counts[1] <= 200 and counts[2] <= 1000


@needs(setting__KIN=NEVER)
def test_the_extremes_of_many_samples_stand_for_few():
    values = uniform(100_000, *[(0, 1)] * 4)
    watchlist = Watchlist(values, 40, 0)
    screened = np.flatnonzero(watchlist.at(0))
    return watchlist.shares(screened)[np.isin(screened, values.argmax(axis=0))].sum() < 0.01


@needs(controller__AIM=1)
def test_a_step_that_failed_is_retaken_with_a_margin():
    controller = Controller(np.array([0.0, 1.0]), 1e-3, np.inf, 2, 1, False)
    return 1.01e-3 * controller.factor(1.01e-3) ** 3 < 0.8e-3


def straightness(source):
    """Return the calls of `is_straight` in a step, in which half of a line has a source."""
    u, v, x = line(8)
    (k,) = constants(u, 1)
    rate = ufl.conditional(x < 0.5, source, 0.0) - ufl.conditional(x > 0.5, k * u**2, 0.0)
    F = (tdb.Dt(u) - rate) * v * ufl.dx(scheme="vertex", degree=1)
    problem = tdb.RandomProblem(F, u, samples={k: [100.0, 101.0]}, initial=0.0)
    options = {"scheme": "be", "rank": 1, "witnesses": 0}
    return calls(diagnosis, "is_straight", lambda: tdb.solve(problem, (0, 1), 1.0, **options))


@needs(diagnosis__NUDGE=0)
def test_a_dof_at_rest_between_close_roots_forbids_the_shortcuts():
    return not any(straight for _, straight in straightness(1.0))


@needs(convergence__FIRST_RATE=0)
def test_one_sharp_fall_of_the_residual_does_not_end_an_iteration_with_an_old_jacobian():
    system = straightness(1.0)[0][0][0]
    ones = np.ones(system.space.owned)
    course = Convergence(system, 1e-6, ones, ones)
    return not course.reached(1.001 * ones, 1e-8 * ones, 0.0, fresh=False, sure=True)


@needs(convergence__STAGNANT=1e-300)
def test_updates_that_stay_at_round_off_end_an_iteration():
    system = straightness(1.0)[0][0][0]
    ones = np.ones(system.space.owned)
    course = Convergence(system, 1e-13, ones, ones)
    states = [(1 + 1e-10 * k) * ones for k in (1, 0, 1)]
    return [course.reached(u, ones, 0.0, fresh=True, sure=True) for u in states][-1]


@needs(low_rank__CAUTION=1)
def test_a_window_that_the_witnesses_doubt_is_taken_again_more_finely():
    with changed("control._SPENT", 3.0), changed("control._AT_ONCE", 3.0):
        found = outcome("short")
    return not found["alarms"] and found["error"] < 1e-3


@needs(selection__NOMINEES=16)
def test_rows_are_not_all_taken_from_the_best_cluster():
    # Twenty near copies of each of 17 rows, of which the first ones matter most.
    random, goal = np.random.default_rng(0), np.diag(0.8 ** np.arange(40))[:17]
    matrix = np.eye(40)[:17].repeat(20, axis=0) + 1e-3 * random.standard_normal((340, 40))
    points = selection.for_goal(MPI.COMM_SELF, matrix, np.arange(340), np.array([0]), goal, 17)
    return len(set(points // 20)) == 17


@needs(rows__REFERENCE=1e-3)
def test_the_fitted_equations_have_the_jacobian_of_galerkins():
    (rows, *_), _ = calls(mending, "mended", TRIALS["aquifer"]().solve)[0]
    taken, exact = (part[:, : rows.frame.size] for part in (rows.fit[0], rows.fit[1](rows.kind)))
    misfit = np.linalg.solve(exact, rows.tests @ taken) - np.eye(rows.frame.size)
    return np.linalg.norm(misfit, 2) < 0.03
