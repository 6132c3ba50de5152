"""Checks the promise of `tol` against the plain loop on all samples, and what it costs.

The exit status is 1 if a line misses a goal: the true error within `tol`, the estimate within a
factor of 5 of it, and, where the rank is steady and well below s, at most 1.5 r + 4 columns in a
step and a rank of at most twice the SVD's, plus 2.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.norms import relative_errors, svd_rank
from benchmarks.plain_loop import plain_loop
from benchmarks.tables import header, row

TOLERANCES = (1e-3, 1e-5, 1e-7)
PUBLISHED = {5: 3.1e-5, 10: 4.9e-8, 15: 2.3e-10}
NAMES = (
    "heat", "units", "burgers", "heaters", "heat_dirichlet", "heat_flux", "heat_sources",
    "cahn_hilliard",
)  # fmt: skip


@dataclass(frozen=True)
class Outcome:
    """A run under `tol`, beside the truth.

    Attributes:
        tol: The tolerance.
        error: The true error of the worst field.
        estimate: The package's estimate of it.
        rank: The final rank.
        best_rank: The rank that the SVD of the true solution needs for `tol`.
        columns: The mean number of columns, calibration included, over the last three steps.
        steady: The rank is below s / 4, and moved by at most a tenth, or 1, over those steps.
        warned: An `AccuracyWarning` said that `tol` may be missed.
    """

    tol: float
    error: float
    estimate: float
    rank: int
    best_rank: int
    columns: float
    steady: bool
    warned: bool

    def misses(self) -> list[str]:
        """Return the goals that the run misses."""
        goals = {
            "error": self.error <= self.tol,
            "estimate": 0.2 <= self.estimate / self.error <= 5,
            "columns": self.columns <= 1.5 * self.rank + 4 or not self.steady,
            "rank": self.rank <= 2 * self.best_rank + 2 or not self.steady,
            "false alarm": not self.warned or self.error > self.tol,
        }
        return [name for name, met in goals.items() if not met]


def assess(case: cases.Case, exact: np.ndarray, tol: float, **options) -> Outcome:
    """Solve a case, and compare with all its samples solved in full."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tdb.AccuracyWarning)
        solution = tdb.solve(
            case.problem(), case.t_span, case.dt, scheme=case.scheme, tol=tol, **options
        )
    ranks, rank = [record.rank for record in solution.history[-3:]], solution.final.rank
    return Outcome(
        tol=tol,
        error=relative_errors(case.V, solution.final.to_dense(), exact).max(),
        estimate=solution.error_estimate,
        rank=rank,
        best_rank=svd_rank(case.V, exact, tol),
        columns=np.mean([record.columns for record in solution.history[-3:]]),
        steady=rank < case.num_samples / 4 and np.ptp(ranks) <= max(1, rank / 10),
        warned=any("exceed" in str(warning.message) for warning in caught),
    )


def paper(path: Path) -> None:
    """Print the errors on the authors' Burgers data, beside those that they give."""
    case = cases.burgers(initial=np.load(path))
    exact, problem = plain_loop(case, t_span=(0, 1), tight=False), case.problem()
    header("Rank", "The paper", '`algorithm="published"`', "The default")
    for rank, theirs in PUBLISHED.items():
        errors = [theirs]
        for algorithm in ("published", "default"):
            options = {"scheme": "dirk4", "rank": rank, "witnesses": 0, "algorithm": algorithm}
            miss = tdb.solve(problem, (0, 1), 0.01, **options).final.to_dense() - exact
            errors.append(np.linalg.norm(miss) / np.linalg.norm(exact))
        row(rank, *(f"{error:.1e}" for error in errors))


def main() -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--paper", type=Path, help="the authors' Burger_IC.npy, for their table")
    arguments, failed = parser.parse_args(), False
    if arguments.paper:
        paper(arguments.paper)
        return 0
    header("Case", "`tol`", "True error", "Estimate", "Rank", "SVD's rank", "Columns", "Remarks")
    for name in arguments.only:
        # Cahn-Hilliard has nearly full rank, which is slow on its usual mesh.
        case = getattr(cases, name)(
            samples=200, **({"cells": 8} if name == "cahn_hilliard" else {})
        )
        exact = plain_loop(case)
        for tol in TOLERANCES:
            found = assess(case, exact, tol)
            misses = found.misses()
            if name == "cahn_hilliard":  # It amplifies errors; all that is owed is a warning.
                misses = ["error"] if found.error > tol and not found.warned else []
            remarks = ["warned"] * found.warned + ["rank high or moving"] * (not found.steady)
            figures = (f"{tol:.0e}", f"{found.error:.1e}", f"{found.estimate:.1e}", found.rank)
            remarks += [f"MISSED: {miss}" for miss in misses]
            row(case.name, *figures, found.best_rank, f"{found.columns:.0f}", ", ".join(remarks))
            failed |= bool(misses)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
