"""Sets a least-squares polynomial surrogate beside `solve`, in cost and in error.

The surrogate is fitted to the final states of `solve_full` on the first samples. Its total degree
is the one with the least leave-one-out error there, and its cost is those solves, the fit, and its
value at every sample. Both errors are against the last samples solved in full, which the surrogate
never sees. Times are CPU times, without compiling.
"""

import argparse
import itertools
import math
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np
import scipy.linalg

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.applications.speed import cpu_timed, warm_up
from benchmarks.case import Case, Field
from benchmarks.norms import relative_errors
from benchmarks.tables import header, row

PROBLEMS = [
    ("Heat, 4 smooth parameters", cases.heat, 1e-4),
    ("Heat, 24 modes of a field", cases.heat_field, 1e-3),
]
HELD_OUT = 64  # Their root mean square error is then known to about a tenth.
FEWEST_SOLVES = 4
MOST_SOLVES = 700  # Twice the terms of a quadratic in 24 parameters.
GROWTH = 1.25  # From one training set to the next, so the least cost is found to a quarter.
BLOCK = 256  # Samples that are evaluated at once, to bound the memory.


@dataclass(frozen=True)
class Fit:
    """A polynomial of the parameters.

    Attributes:
        degree: Its total degree.
        coefficients: (terms, n).
    """

    degree: int
    coefficients: np.ndarray

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        """Return the states (n, k) for parameters (k, d)."""
        return (design_matrix(parameters, self.degree) @ self.coefficients).T


def design_matrix(parameters: np.ndarray, degree: int) -> np.ndarray:
    """Return all monomials (k, terms) up to a total degree. Low degrees need no better basis."""
    padded = np.column_stack([np.ones(len(parameters)), parameters])
    factors = itertools.combinations_with_replacement(range(padded.shape[1]), degree)
    return np.column_stack([padded[:, list(term)].prod(axis=1) for term in factors])


def fit(parameters: np.ndarray, states: np.ndarray) -> Fit:
    """Fit states (n, k) at parameters (k, d), at the degree of the least leave-one-out error."""
    (count, dimension), trials = parameters.shape, []
    for degree in itertools.takewhile(
        lambda degree: math.comb(dimension + degree, degree) < count, itertools.count()
    ):
        q, r = np.linalg.qr(design_matrix(parameters, degree))
        projections = q.T @ states.T
        # Leaving a sample out divides its residual by one minus its leverage.
        misses = (states.T - q @ projections) / (1 - np.sum(q**2, axis=1))[:, None]
        trials.append((np.linalg.norm(misses), degree, r, projections))
    _, degree, r, projections = min(trials, key=lambda trial: trial[0])
    return Fit(degree, scipy.linalg.solve_triangular(r, projections))


class Study:
    """A case, its held-out samples, and the full solves made so far for training."""

    def __init__(self, case: Case, tol: float):
        self.case, self.tol, self.problem = case, tol, case.problem()
        (values,) = case.samples.values()
        self.parameters = values.coordinates if isinstance(values, Field) else values
        self.held_out = range(case.num_samples - HELD_OUT, case.num_samples)
        warm_up(case, self.problem)
        self.exact = self._in_full(self.held_out, tol / 1000)[1]
        self._training, self._training_seconds = self.exact[:, :0], 0.0

    def low_rank(self) -> tuple[float, float, tdb.Solution]:
        """Return the time, the error and the result of `solve`."""
        case = self.case
        seconds, solution = cpu_timed(
            lambda: tdb.solve(self.problem, case.t_span, case.dt, tol=self.tol)
        )
        found = np.column_stack([solution.final.sample(i).x.array for i in self.held_out])
        return seconds, relative_errors(case.V, found, self.exact).max(), solution

    def surrogate(self, solves: int) -> tuple[float, float, int]:
        """Return the time, the error and the degree of a surrogate from so many full solves."""
        if (known := self._training.shape[1]) < solves:
            seconds, states = self._in_full(range(known, solves), self.tol / 100)
            self._training = np.hstack([self._training, states])
            self._training_seconds += seconds

        def fit_and_evaluate():
            polynomial = fit(self.parameters[:solves], self._training[:, :solves])
            for start in range(0, len(self.parameters), BLOCK):
                polynomial(self.parameters[start : start + BLOCK])
            return polynomial

        seconds, polynomial = cpu_timed(fit_and_evaluate)
        seconds += solves * self._training_seconds / self._training.shape[1]
        found = polynomial(self.parameters[self.held_out])
        return seconds, relative_errors(self.case.V, found, self.exact).max(), polynomial.degree

    def _in_full(self, samples, newton_tol):
        run = self.problem, self.case.t_span, self.case.dt
        seconds, solution = cpu_timed(
            lambda: tdb.solve_full(*run, samples=samples, newton_tol=newton_tol)
        )
        return seconds, solution.final.to_dense()


def print_rows(name: str, study: Study, most: int) -> None:
    """Print `solve`, then the first surrogates to reach its cost and its error."""
    cost, goal, solution = study.low_rank()
    solves = solution.column_solves / len(solution.history)
    row(name, f"`solve`, `tol` {study.tol:.0e}", f"{solves:.0f}", f"{cost:.1f}", f"{goal:.1e}")
    solves, wanted = FEWEST_SOLVES, ["cost", "error"]
    while wanted:
        seconds, error, degree = study.surrogate(solves)
        reached = {"cost": seconds >= cost, "error": error <= goal}
        labels = [f"at the same {aim}" for aim in wanted if reached[aim]]
        wanted = [aim for aim in wanted if not reached[aim]]
        if wanted and solves == most:
            labels, wanted = [*labels, "the largest tried"], []
        if labels:
            method = f"Degree {degree}, {' and '.join(labels)}"
            row(name, method, solves, f"{seconds:.1f}", f"{error:.1e}")
        solves = min(math.ceil(GROWTH * solves), most)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=48, help="along each side")
    parser.add_argument("--samples", type=int, default=4000)
    arguments = parser.parse_args()
    most = min(MOST_SOLVES, arguments.samples - HELD_OUT)
    if most < FEWEST_SOLVES:
        parser.error(f"Give at least {HELD_OUT + FEWEST_SOLVES} samples.")
    header("Problem", "Method", "Full solves", "Time (s)", "Error")
    for name, build, tol in PROBLEMS:
        print_rows(name, Study(build(arguments.cells, arguments.samples), tol), most)


if __name__ == "__main__":
    main()
