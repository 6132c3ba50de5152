"""Prices `solve` on the large problems, in solves of one sample by the best plain loop.

Times are CPU times with a warm JIT cache. That of `solve` includes stating the problem, and the
loop's leaves out its set-up. `solve` runs in a process of its own, whose peak memory is given. The
error is that of the worst field, over the loop's samples.
"""

import argparse
import functools
import tempfile
from collections import Counter
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np

from benchmarks import job, parallel
from benchmarks.applications.large import LARGE
from benchmarks.applications.speed import TOL, cpu_timed
from benchmarks.case import Case
from benchmarks.norms import relative_errors
from benchmarks.plain_loop import PlainLoop
from benchmarks.tables import header, row

CHECKED = (20, 21)  # Not the first samples, which a solver may well favour.
_NATIVE = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
_COARSE = 0.1  # A mesh that costs nothing, and compiles all that a finer one needs.
_PARTS_SHOWN = 5
_WITH_PEAK = "power_module"  # It is solved once more, for the cost of its peak temperature.


def time_plain_loop(case: Case) -> tuple[float, np.ndarray]:
    """Return the seconds for one sample, and the final states (n, k) of the checked samples."""
    loop = PlainLoop(case, petsc_options=case.plain_options, jit_options=_NATIVE)
    times, states = zip(
        *(cpu_timed(functools.partial(loop.run, [i])) for i in CHECKED), strict=True
    )
    return times[-1], np.hstack(states)  # The first pays for the symbolic work.


def warm_up(name: str, **options: object) -> None:
    """Fill the JIT cache."""
    job.run(name, _COARSE, 1 + max(CHECKED), steps=1, **options)


def measure(name: str, samples: int, fine: float, **options: object) -> list[str]:
    """Print a problem's row, and return the notes on it, such as what `solve` warned of."""
    warm_up(name, **options)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "states.npy"
        found = job.run(name, fine, samples, written=(str(path), CHECKED), **options)
        states = np.load(path)
    case = LARGE[name](samples, fine)
    plain, exact = time_plain_loop(case)
    parts = Counter(found["parts"]) + Counter({"set-up": found["start"] - found["import"]})
    shares = (f"{part} {s / parts.total():.0%}" for part, s in parts.most_common(_PARTS_SHOWN))
    row(
        case.name,
        f"{found['dofs']:,}",
        f"{plain:.3g}",
        f"{found['cpu']:.1f}",
        f"{found['cpu'] / plain:.1f}",
        f"{relative_errors(case.V, states, exact).max() / TOL:.2f}",
        f"{found['memory'] / 1024:.2f}",
        *(f"{found[size]:.0f}" for size in ("full_solves", "rank", "basis")),
        ", ".join(shares),
        "yes" if found["warnings"] else "none",
    )
    notes = found["warnings"]
    if name == _WITH_PEAK:
        warm_up(name, peak=True, **options)
        again = job.run(name, fine, samples, peak=True, **options)
        ratio = again["cpu"] / found["cpu"]
        notes += [f"with a `Max` at every step, {ratio:.2f} of the time", *again["warnings"]]
    return [f"- {case.name}: {text}" for text in notes]


def print_table(names: list[str], samples: int, fine: float, **options: object) -> None:
    """Print a row for each problem, and below the table any notes."""
    header(
        "Problem", "DOFs", "A plain solve (s)", "`solve` (s)", "Cost in plain solves",
        "Error / `tol`", "Memory (GiB)", "Full solves", "Rank", "Basis", "Where the time goes",
        "Warning",
    )  # fmt: skip
    notes = [note for name in names for note in measure(name, samples, fine, **options)]
    print(f"\n{samples:,} samples at `tol={TOL:g}`.", end=" ")
    print("Full solves, rank and basis are means over the steps.")
    if notes:
        print("", *notes, sep="\n")


def main() -> None:
    """Print the table of costs, or those of two ranks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LARGE, help="the problems to run")
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--fine", type=float, default=1.0, help="a factor on the cells a side")
    parser.add_argument("--keep-model", action="store_true", help="solve with keep_model=True")
    parser.add_argument(
        "--ranks",
        action="store_true",
        help="compare two ranks with two serial runs instead, by default on basin",
    )
    parser.add_argument(
        "--turns", type=int, default=1, help="with --ranks, count the best of these"
    )
    given = parser.parse_args()
    if given.samples <= max(CHECKED) or not given.fine > 0 or given.turns < 1:
        parser.error(f"Give over {max(CHECKED)} samples, and a positive --fine and --turns.")
    options = {"tol": TOL, "keep_model": given.keep_model}
    if not given.ranks:
        print_table(given.only or list(LARGE), given.samples, given.fine, **options)
        return
    for name in given.only or ["basin"]:
        warm_up(name, **options)
        print(f"\n{name}, {given.samples:,} samples at `tol={TOL:g}`:")
        run = functools.partial(job.run, name, given.fine, given.samples, **options)
        parallel.print_table(run, ranks=2, turns=given.turns)


if __name__ == "__main__":
    main()
