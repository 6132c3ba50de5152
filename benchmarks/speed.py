"""Times whole solves beside the plain loop, on one core, with a warm JIT cache.

The applications come first; `benchmarks.applications.speed` says how they are timed. For the model
problems, the plain loop and `solve_full` are timed on 8 samples and scaled to all. The package's
time includes building the problem; the plain loop's set-up is left out.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.applications import speed as application_speed
from benchmarks.applications.small import APPLICATIONS
from benchmarks.norms import relative_errors
from benchmarks.plain_loop import PlainLoop
from benchmarks.tables import header

TIMED = 8
PARTS = ("columns", "witnesses", "rows", "screening", "basis", "selection", "compression")
# On the cube this beat a tighter tolerance, GAMG, and BiCGStab with ILU or SOR.
ITERATIVE = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-4}


@dataclass(frozen=True)
class Group:
    """A problem and a scheme, with the runs that share their baseline."""

    key: str
    build: Callable[[], cases.Case]
    scheme: str
    runs: dict[str, dict]
    plain_options: dict | None = None


def fixed(*ranks: int) -> dict[str, dict]:
    """Return runs at fixed ranks, with no witnesses."""
    return {f"rank {rank}": {"rank": rank, "witnesses": 0} for rank in ranks}


DEFAULTS = {"tol 1e-4": {"tol": 1e-4}}
GROUPS = [
    *(
        Group("burgers", lambda: cases.burgers(2047, 2048), scheme, fixed(5, 15))
        for scheme in ("am2", "bdf2", "bdf4", "dirk2", "dirk4")
    ),
    Group("heat", lambda: cases.heat(128, 4096), "dirk2", fixed(14) | DEFAULTS),
    Group("cube", lambda: cases.heat3d(32, 10_000), "dirk2", DEFAULTS, ITERATIVE),
]


def timed(work: Callable[[], object]) -> tuple[float, object]:
    """Return the wall time and the result of some work. Short work counts its best of three."""
    runs = []
    while len(runs) < 3 and sum(seconds for seconds, _ in runs) < 5:
        start = time.perf_counter()
        result = work()
        runs.append((time.perf_counter() - start, result))
    return min(runs, key=lambda run: run[0])


def measure(group: Group) -> list[tuple[str, str]]:
    """Return, for each run, its line of the speed table and of the profile."""
    case = group.build()
    count, span, options = case.num_samples, case.t_span, {"scheme": group.scheme}
    tdb.Stepper(case.problem(), span, case.dt, rank=1, witnesses=0, **options).advance()
    loop = PlainLoop(case, petsc_options=group.plain_options, tight=False, **options)
    plain, exact = timed(lambda: loop.run(range(TIMED)))
    problem = case.problem()
    options_full = {"samples": range(TIMED), "newton_tol": 1e-9, **options}
    full, _ = timed(lambda: tdb.solve_full(problem, span, case.dt, **options_full))
    lines = []
    for label, run in group.runs.items():
        seconds, solution = timed(
            lambda run=run: tdb.solve(case.problem(), span, case.dt, **options, **run)
        )
        found = np.column_stack([solution.final.sample(i).x.array for i in range(TIMED)])
        error = relative_errors(case.V, found, exact).max()
        parts = sum((Counter(record.seconds) for record in solution.history), Counter())
        # Only the rows and the compression grow with the samples.
        growing = parts["rows"] + parts["compression"]
        even = (seconds - growing) / (plain / TIMED - growing / count)
        name = f"{case.name}, {group.scheme}, {label}"
        gains = f"{plain * count / TIMED / seconds:.0f}x | {full * count / TIMED / seconds:.0f}x"
        shares = [parts[part] / seconds for part in PARTS]
        lines.append(
            (
                f"| {name} | {plain * count / TIMED:.0f} | {seconds:.2f} | {gains} | {even:.0f} "
                f"| {solution.final.rank} | {error:.1e} |",
                f"| {name} | " + " | ".join(f"{s:.0%}" for s in [*shares, 1 - sum(shares)]) + " |",
            )
        )
    return lines


def print_model_tables(groups: list[Group]) -> None:
    """Print the model problems' speed-ups, then where the time goes."""
    warnings.simplefilter("error", tdb.AccuracyWarning)
    header(
        "Case", "Plain loop (s)", "`solve` (s)", "Against the plain loop", "Against `solve_full`",
        "Break-even s", "Rank", "Error",
    )  # fmt: skip
    profile = []
    for group in groups:
        for speed, shares in measure(group):
            print(speed, flush=True)
            profile.append(shares)
    header("Case", *(part.capitalize() for part in PARTS), "Set-up")
    print("\n".join(profile))


def main() -> None:
    """Print the tables of the chosen cases."""
    keys = [*APPLICATIONS, *dict.fromkeys(group.key for group in GROUPS)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=["applications", *keys],
        default=keys,
        help="the cases to run; 'applications' stands for all seven",
    )
    parser.add_argument("--samples", type=int, default=4000, help="of each application")
    parser.add_argument(
        "--fine", type=float, default=1.0, help="a factor on each application's cells a side"
    )
    parser.add_argument(
        "--seeds", type=int, default=1, help="of each application; the table has the median run"
    )
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("Give at least one seed.")
    if arguments.samples < application_speed.TIMED or not arguments.fine > 0:
        parser.error(f"Give at least {application_speed.TIMED} samples, and a positive --fine.")
    chosen = arguments.only
    if names := [name for name in APPLICATIONS if name in chosen or "applications" in chosen]:
        application_speed.print_table(names, arguments.samples, arguments.fine, arguments.seeds)
    if groups := [group for group in GROUPS if group.key in chosen]:
        print_model_tables(groups)


if __name__ == "__main__":
    main()
