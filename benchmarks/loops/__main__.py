"""Times `solve` on the bodies of four loops, beside those loops in plain DOLFINx.

Times are CPU times with a warm JIT cache. The loop and `solve_full` are timed on a few samples and
scaled to all. The error is that of the worst kept function, over those samples. With several
seeds, the time is the median and the error the worst.
"""

import argparse

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np

import dolfinx_tdbcur as tdb
from benchmarks.applications.speed import NEWTON_TOL, TOL, cpu_timed, timed_seeds
from benchmarks.loops.plain import gap
from benchmarks.loops.problems import LOOPS
from benchmarks.tables import header, row

CHECKED = [20, 21, 22]  # Not the first samples, which a solver may well favour.


def measure(name: str, samples: int, fine: float, seeds: int) -> None:
    """Print a loop's row."""
    loop = LOOPS[name](samples, fine)
    problem, share = loop.problem(keep=loop.results), samples / len(CHECKED)
    loop.plain(CHECKED[:1], steps=1)  # These two compile.
    tdb.solve_full(problem, (0.0, loop.dt), loop.dt, samples=[0])
    plain, exact = cpu_timed(lambda: loop.plain(CHECKED))
    full, _ = cpu_timed(
        lambda: tdb.solve_full(problem, *loop.span, samples=CHECKED, newton_tol=NEWTON_TOL)
    )
    runs, caught = timed_seeds(seeds, problem, *loop.span)
    error = 0.0
    for _, solution in runs:
        states = [solution.final[function] for function in loop.results]
        found = [np.column_stack([state.sample(i).x.array for i in CHECKED]) for state in states]
        error = max(error, *map(gap, found, exact))
    (seconds, solution), slowest = runs[seeds // 2], runs[-1][0]
    sizes = np.mean([(step.columns, step.basis_size) for step in solution.history], axis=0)
    row(
        name.replace("_", " ").capitalize(),
        f"{sum(map(len, exact)):,}",
        loop.steps,
        f"{seconds:.1f}",
        f"{share * plain / seconds:.0f}x",
        f"{plain / full:.2f}x",
        f"{error / TOL:.2f}",
        *(f"{size:.0f}" for size in sizes),
        f"{slowest / seconds:.2f}x" if seeds > 1 else "",
        "; ".join(str(warning.message) for warning in caught) or "none",
    )


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LOOPS, help="the loops to run")
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--fine", type=float, default=1.0, help="a factor on the cells a side")
    parser.add_argument("--seeds", type=int, default=1, help="the number of seeds to run")
    given = parser.parse_args()
    if given.samples <= max(CHECKED) or not given.fine > 0 or given.seeds < 1:
        parser.error(f"Give over {max(CHECKED)} samples, and a positive --fine and --seeds.")
    header(
        "Loop", "DOFs kept", "Steps", "`solve` (s)", "Against the plain loop",
        "`solve_full` against the loop", "Error / `tol`", "Columns", "Basis", "Slowest seed",
        "Warning",
    )  # fmt: skip
    for name in given.only or LOOPS:
        measure(name, given.samples, given.fine, given.seeds)


if __name__ == "__main__":
    main()
