"""The applications' table of `benchmarks.speed`: `solve` beside the plain loop and `solve_full`.

All times are CPU times, with set-up and compiling left out. The plain loop and `solve_full` are
timed on a few samples and scaled to all. The loop takes the faster of PETSc's LU and MUMPS, and the
error is that of the worst field, over the loop's samples.
"""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np

import dolfinx_tdbcur as tdb
from benchmarks.applications.small import APPLICATIONS
from benchmarks.case import Case
from benchmarks.norms import num_owned, relative_errors
from benchmarks.plain_loop import PlainLoop
from benchmarks.tables import header, row

Result = TypeVar("Result")

TOL = 1e-3
TIMED = 8  # Enough samples that `solve_full` gains from what it shares among them.
# A slow loop stops early, so that the baselines cost less than the solve which they judge.
LOOP_SECONDS, LOOP_SAMPLES = 8.0, 3
# A baseline that converged further than `TOL` needs would flatter `solve`.
NEWTON_TOL = TOL / 100
LOOP_NEWTON = {"snes_rtol": 1e-6, "snes_atol": 0.0, "snes_stol": 1e-8}


@dataclass(frozen=True)
class Comparison:
    """One application, solved in three ways.

    Attributes:
        plain_seconds: The plain loop's time for all samples.
        full_seconds: The same for `solve_full`.
        seconds: The time of `solve`, with the median seed,
        slowest: and with the slowest.
        error: That of `solve` against the plain loop, with the worst seed.
        solution: The result of `solve`, with the median seed.
        warnings: What `solve` warned of.
    """

    plain_seconds: float
    full_seconds: float
    seconds: float
    slowest: float
    error: float
    solution: tdb.Solution
    warnings: list[str]


def cpu_timed(work: Callable[[], Result]) -> tuple[float, Result]:
    """Return the CPU time and the result of some work."""
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def fastest_options(case: Case) -> dict:
    """Return the plain loop's options with the faster direct solver, by a trial on two steps."""
    start, trials = case.t_span[0], []
    for solver in ({"pc_factor_mat_solver_type": "mumps"}, {}):
        options = LOOP_NEWTON | solver
        loop = PlainLoop(case, t_span=(start, start + 2 * case.dt), petsc_options=options)
        try:
            loop.run([0])  # The symbolic factorisation serves all samples, so it is not timed.
            seconds, state = cpu_timed(lambda loop=loop: loop.run([1]))
        except RuntimeError:
            if not trials:
                raise
            continue
        # PETSc's LU does not pivot, so it counts only where it agrees with MUMPS.
        if not trials or relative_errors(case.V, state, trials[0][2]).max() < NEWTON_TOL:
            trials.append((seconds, options, state))
    return min(trials, key=lambda trial: trial[0])[1]


def time_plain_loop(case: Case, samples: list[int]) -> tuple[float, np.ndarray]:
    """Return the seconds for one sample, and the final states (n, k) of the first k samples."""
    loop = PlainLoop(case, petsc_options=fastest_options(case))
    times, states = [], []
    for sample in samples:
        seconds, state = cpu_timed(lambda sample=sample: loop.run([sample]))
        times.append(seconds)
        states.append(state)
        if len(states) >= LOOP_SAMPLES and sum(times) > LOOP_SECONDS:
            break
    return float(np.mean(times[1:])), np.hstack(states)  # The first pays for the symbolic work.


def warm_up(case: Case, problem: tdb.RandomProblem) -> None:
    """Compile all that `solve` and `solve_full` need, by one cheap step of each."""
    step = (case.t_span[0], case.t_span[0] + case.dt)
    tdb.solve_full(problem, step, case.dt, scheme=case.scheme, samples=[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tdb.AccuracyWarning)
        tdb.solve(problem, step, case.dt, scheme=case.scheme, rank=2, witnesses=0)


def timed_seeds(seeds: int, *arguments: object, **options: object) -> tuple[list, list]:
    """Solve at `TOL` with some seeds. Return the timed runs, fastest first, and the warnings."""
    solve = functools.partial(tdb.solve, *arguments, tol=TOL, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [cpu_timed(functools.partial(solve, seed=seed)) for seed in range(seeds)]
    return sorted(runs, key=lambda timed: timed[0]), caught


def compare(case: Case, seeds: int = 1) -> Comparison:
    """Solve a case at `TOL` with some seeds, and time its two baselines."""
    count, problem = case.num_samples, case.problem()
    # Not the first samples, which a solver may well favour.
    samples = np.linspace(0, count, 2 * TIMED + 1)[1::2].astype(int).tolist()
    plain, exact = time_plain_loop(case, samples)
    warm_up(case, problem)
    run, scheme = (problem, case.t_span, case.dt), case.scheme
    full, _ = cpu_timed(
        lambda: tdb.solve_full(*run, scheme=scheme, samples=samples, newton_tol=NEWTON_TOL)
    )
    runs, caught = timed_seeds(seeds, *run, scheme=scheme)
    error = 0.0
    for _, solution in runs:
        found = [solution.final.sample(i).x.array[: len(exact)] for i in samples[: exact.shape[1]]]
        error = max(error, relative_errors(case.V, np.column_stack(found), exact).max())
    (seconds, solution), slowest = runs[seeds // 2], runs[-1][0]
    said = [f"{warning.category.__name__}: {warning.message}" for warning in caught]
    return Comparison(count * plain, count * full / TIMED, seconds, slowest, error, solution, said)


def print_table(names: list[str], samples: int, fine: float, seeds: int = 1) -> None:
    """Print a row for each application, and below the table the text of any warning."""
    header(
        "Application", "DOFs", "Samples", "`solve` (s)", "Against the plain loop",
        "Against `solve_full`", "`solve_full` against the loop", "Error / `tol`", "Rank", "Columns",
        "Basis", "Slowest seed", "Warning",
    )  # fmt: skip
    notes = []
    for name in names:
        case = APPLICATIONS[name](samples, fine)
        found = compare(case, seeds)
        plain, full, history = found.plain_seconds, found.full_seconds, found.solution.history
        gains = plain / found.seconds, full / found.seconds, plain / full
        sizes = np.mean([(step.rank, step.columns, step.basis_size) for step in history], axis=0)
        row(
            case.name + " (linear)" * case.linear,
            f"{num_owned(case.V):,}",
            f"{samples:,}",
            f"{found.seconds:.1f}",
            *(f"{gain:,.{0 if gain >= 10 else 2}f}x" for gain in gains),
            f"{found.error / TOL:.2f}",
            *(f"{size:.0f}" for size in sizes),
            f"{found.slowest / found.seconds:.2f}x",
            "yes" if found.warnings else "none",
        )
        notes += [f"- {case.name}: {text}" for text in found.warnings]
    print(f"\n`tol` is {TOL:g}. Rank, columns and basis are means over the steps.")
    if notes:
        print("", *notes, sep="\n")
