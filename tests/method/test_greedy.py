"""The greedy loop's decisions, which are a pure function of its records."""

from dataclasses import replace

import numpy as np

from dolfinx_tdbcur.method.error.estimate import Calibration, Indicator, estimate
from dolfinx_tdbcur.method.greedy import decide
from dolfinx_tdbcur.method.records import (
    Accept,
    Assessment,
    Calibrate,
    Check,
    Enrich,
    Forecast,
    FullOrder,
    Limits,
    Refuse,
    Restart,
    Solve,
    Solves,
    Stabilise,
)  # fmt: skip
from dolfinx_tdbcur.method.reduced.stability import Causes, Reduction, Reproduction

LIMITS = Limits(population=10_000, columns=400, steps=8)


def assessed(values, candidates=(), **facts):
    indicator = Indicator.of(np.arange(len(values)), np.array(values)).marked(candidates, 1)
    found = estimate(indicator, Calibration(), LIMITS.population)
    return [Assessment(found, **{"calibrated": "now", "columns": 10, "affordable": 8} | facts)]


def test_an_estimate_is_calibrated_and_a_good_subset_leads_to_all_samples():
    assert decide(assessed([0.5] * 50, calibrated="never"), LIMITS) == Calibrate()
    assert decide(assessed([0.5] * 50, whole=False), LIMITS) == Solve(whole=True)
    assert len(decide(assessed([0.5] * 50), LIMITS).outliers) == 0


def test_a_bad_candidate_is_solved_in_full_once_no_more_like_it_are_found():
    values = [500.0] + [0.5] * 50
    assert decide(assessed(values, [0], unchecked=True), LIMITS) == Check()
    action = decide(assessed(values, [0], unchecked=True, round=2), LIMITS)
    assert isinstance(action, Accept) and action.outliers.tolist() == [0]


def test_a_bad_random_sample_stands_for_others_and_so_joins_the_basis():
    action = decide(assessed([500.0] + [0.5] * 50), LIMITS)
    assert isinstance(action, Enrich) and action.samples[0] == 0
    assert decide(assessed([500.0] + [0.5] * 50, columns=400), LIMITS) == Restart(2)


def test_random_samples_follow_the_worst_only_while_most_are_bad_on_a_large_mesh():
    assert decide(assessed([500.0] * 50, per_pass=10), LIMITS).drawn == 0
    assert decide(assessed([500.0] * 50, dear=True, per_pass=10), LIMITS).drawn > 10
    assert decide(assessed([500.0] * 10 + [0.5] * 40, dear=True, per_pass=10), LIMITS).drawn == 0
    action = decide(assessed([500.0] * 50, dear=True, per_pass=1e6), LIMITS)
    assert 10 + len(action.samples) + action.drawn < LIMITS.columns


def test_the_worst_samples_fill_whole_rounds():
    for columns in (7, 9, 11):
        action = decide(assessed([500.0] * 50, columns=columns), replace(LIMITS, groups=2))
        assert len(action.samples) == columns - 1


def test_a_compressed_basis_that_misses_gets_a_finer_cut_and_no_columns():
    found = Reproduction(Reduction(), {"galerkin": 0.2}, best=0.07, outputs=0.0, splittable=False)
    last = assessed([1.3] * 50, whole=False, causes=Causes(error=3.0, best=0.7))

    def after(own):
        return decide([Solves(False, np.zeros(0, dtype=int), 10, own, False), *last], LIMITS)

    assert isinstance(after(found), Enrich)
    action = after(replace(found, compressed=True))
    assert isinstance(action, Stabilise) and action.reduction.cut < Reduction().cut


def test_rows_that_magnify_a_small_error_are_fitted_without_the_earlier_residuals():
    found = Reproduction(Reduction(), {"galerkin": 0.2}, 1e-9, 0.0, False, refitted=True)
    solves = Solves(False, np.zeros(0, dtype=int), 10, found, False)

    def after(causes):
        return decide([solves, *assessed([5.0] * 50, whole=False, causes=causes)], LIMITS)

    assert after(Causes(error=170.0, best=0.2)) == Stabilise(Reduction(refit=False))
    assert after(Causes(error=170.0, best=9.0)).reduction is None


def test_the_rank_is_blamed_only_for_an_error_of_the_basis():
    found = Reproduction(Reduction(), {"galerkin": 0.2}, 1e-9, 0.0, False)
    solves = Solves(False, np.zeros(0, dtype=int), 10, found, False)
    limits = replace(LIMITS, steps=1, patience=32, strict=True)

    def after(best, *columns):
        facts = {"whole": False, "causes": Causes(error=400.0, best=best)}
        stalled = [assessed([50.0] * 50, columns=count, **facts)[0] for count in columns]
        return decide([solves, *stalled], limits)

    assert after(200.0, 40, 60, 90) == after(200.0, 400) == Refuse()
    assert isinstance(after(2.0, 40, 60, 90), Enrich)
    assert after(2.0, 400) == FullOrder()


def test_a_subset_passes_if_its_bad_samples_stand_for_few_enough_to_solve_in_full():
    records = assessed([7.0] + [0.5] * 199, whole=False, affordable=80)  # It stands for 50.
    assert decide(records, LIMITS) == Solve(whole=True)
    assert isinstance(decide(assessed([7.0] + [0.5] * 199, whole=False), LIMITS), Enrich)


def test_a_model_that_stays_unstable_ends_in_a_shorter_window():
    found = Reproduction(Reduction(), {"galerkin": 50.0}, best=0.1, outputs=0.0, splittable=False)
    records = [Solves(False, np.zeros(0, dtype=int), 10, found, tightest=False)]
    action = decide(records, LIMITS)
    assert isinstance(action, Stabilise) and action.reduction.cut < Reduction().cut
    assert decide(records * 6, LIMITS) == Restart(4)


def test_full_solves_are_chosen_where_they_are_cheaper(weighing):
    work = {"columns": 10, "column": 1.0, "choice": 5.0, "training": 9.0, "stale": 1.0}
    assert decide([Forecast(whole=100.0, **work)], LIMITS) == Solve(whole=False)
    assert decide([Forecast(whole=20_000.0, **work)], LIMITS) == FullOrder()


def test_a_long_run_tries_more_models_in_a_window_until_one_window_has_failed(weighing):
    model = Forecast(columns=10, column=1.0, choice=1500.0, training=0.0, whole=1500.0, stale=1.0)
    records = [model, Solves(True, np.zeros(0, dtype=int), 10, None, False), model]
    assert decide(records, LIMITS) == FullOrder()
    assert decide(records, replace(LIMITS, windows=20)) == Solve(whole=True)
    assert decide(records, replace(LIMITS, windows=20, full=1)) == FullOrder()


def test_a_prediction_near_its_limit_is_calibrated_sharply_before_many_full_solves():
    fixed = Limits(population=10_000, columns=0)
    assert len(decide(assessed([0.9] * 10_000), fixed).outliers) == 0
    assert decide(assessed([1.2] * 10_000), fixed) == Calibrate()
    assert len(decide(assessed([1.2] * 10_000, calibrated="sharply"), fixed).outliers) == 0
    assert len(decide(assessed([2.0] * 10_000, calibrated="sharply"), fixed).outliers) > 5000
