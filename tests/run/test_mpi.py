"""Launches the checks of mpi/scenarios.py."""

import launcher
import pytest
from small_loops import needs_real

pytestmark = pytest.mark.mpi
SCENARIOS = launcher.HERE / "mpi" / "scenarios.py"


def expect(job, *names, timeout=280):
    # Exactly this output: one rank prints, and PETSc has nothing to complain of.
    assert launcher.finish(job, timeout).splitlines() == [f"{name} passed" for name in names]


@pytest.mark.parametrize(
    ("ranks", "names"),
    [
        (1, "layouts"),
        (2, "layouts every_form free_pressure refusals errors"),
        (2, "lone_choices"),
        pytest.param(2, "models other_forms", marks=pytest.mark.slow),
        pytest.param(2, "changed_data", marks=pytest.mark.slow),
        # Ranks that outnumber the cores spend most of their time waiting.
        pytest.param(3, "layouts small interior_facets", marks=pytest.mark.slow),
        pytest.param(4, "groups", marks=pytest.mark.slow),
    ],
)
def test_scenarios(ranks, names):
    expect(launcher.start(ranks, SCENARIOS, *names.split()), *names.split())


@pytest.mark.endurance
@pytest.mark.timeout(1300)
@pytest.mark.parametrize("name", ["long_run", "many_problems"])
def test_endurance(name):
    expect(launcher.start(2, SCENARIOS, name), name, timeout=1200)


def test_two_jobs_share_a_cold_cache_and_survive_a_killed_compile(tmp_path):
    def start(ranks):
        cache = str(tmp_path)
        return launcher.start(ranks, SCENARIOS, "compiles", crowded=True, XDG_CACHE_HOME=cache)

    for job in [start(2), start(1)]:
        expect(job, "compiles")
    # This is what a process leaves that is killed while FFCx compiles.
    finished = sorted(tmp_path.glob("fenics/tdbcur-*/*/*.c.cached"))
    finished[0].unlink()
    finished[0].with_suffix("").write_text("")
    expect(start(2), "compiles")
    assert finished[0].exists()


@pytest.mark.parametrize(
    "names",
    [
        "two_metals",
        pytest.param("one_way pressure_correction creep multiplier", marks=pytest.mark.slow),
        pytest.param("thermostat", marks=[pytest.mark.slow, needs_real]),
    ],
)
def test_bodies_under_both_splits(names, tmp_path):
    script = SCENARIOS.with_name("bodies_on_ranks.py")
    assert launcher.run(2, script, tmp_path, *names.split()) == ""
