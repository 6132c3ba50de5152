"""The trials, seen from outside: they are accurate, nothing warns, and their work is bounded.

The runs weigh the rows against full solves, as they do for users.
"""

import pytest
from trials import TRIALS

SEEDS = range(3)
MARGIN = 1.5  # The greedy loop's choices turn on round-off, which differs between machines.

# The most that a seed took: `column_solves`, and the sum over the steps of `rows` times
# `row_iterations`. Then whether the rows pay in every step.
WORK = {
    "advection": (3900, 2700, True),
    "anomaly": (180, 210, True),
    "aquifer": (1300, 4700, True),
    "balanced": (530, 0, False),
    "beam": (720, 0, False),
    "born": (1500, 0, False),
    "burgers": (150, 600, True),
    "cantilever": (1100, 0, False),
    "consolidation": (210, 690, True),
    "convection": (66, 500, True),
    "corner": (75, 30, True),
    "creeping": (840, 1900, True),
    "crossing": (170, 350, True),
    "crowd": (7800, 0, False),
    "damage": (260, 340, True),
    "damped": (1300, 3400, True),
    "fading": (640, 680, True),
    "fine": (42, 460, True),
    "finer": (78, 520, True),
    "flash": (150, 200, True),
    "fronts": (130, 360, True),
    "growing": (640, 680, True),
    "heat": (340, 930, True),
    "idling": (300, 0, False),
    "ignition": (100, 80, True),
    "infiltration": (280, 2200, True),
    "invasion": (890, 6700, True),
    "lagging": (110, 240, True),
    "long": (2300, 7000, True),
    "loose": (90, 630, True),
    "many": (63, 370, True),
    "offset": (130, 230, True),
    "plastic": (5800, 4300, False),
    "pulse": (140, 0, False),
    "rare": (290, 200, True),
    "recombination": (39, 250, True),
    "resting": (240, 230, True),
    "robertson": (39, 470, True),
    "settling": (1200, 0, False),
    "short": (210, 0, False),
    "snapping": (600, 77, True),
    "spent": (530, 0, False),
    "stiff": (26, 24, True),
    "strays": (320, 0, False),
    "string": (720, 1400, True),
    "swerving": (3000, 240, False),
    "tail": (180, 210, True),
    "uneven": (260, 840, True),
    "units": (370, 1400, True),
    "unlike": (8, 0, False),
    "uptake": (90, 620, True),
    "vanishing": (4300, 0, False),
    "wider": (3400, 0, False),
    "yielding": (520, 950, True),
}
QUICK = {
    "damage", "damped", "fine", "fronts", "heat", "many", "rare", "robertson", "units", "unlike",
}  # fmt: skip


def test_every_trial_has_its_bounds():
    assert set(WORK) == set(TRIALS)


@pytest.mark.usefixtures("weighing")
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in WORK]
)
def test_a_trial_is_within_tol_and_its_work_within_bounds(name, monkeypatch):
    trial, (solves, rows, pays) = TRIALS[name](), WORK[name]
    for seed in SEEDS:
        monkeypatch.setitem(trial.options, "seed", seed)
        solution = trial.solve()
        assert trial.error(solution) <= trial.options.get("tol", 1e-3)
        assert solution.column_solves <= MARGIN * solves
        if pays:
            assert all(step.rows for step in solution.history)
            work = sum(step.rows * step.row_iterations for step in solution.history)
            assert work <= MARGIN * rows
