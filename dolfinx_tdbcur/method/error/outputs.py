"""The errors of outputs.

With q_i(t) an output of sample i and e_i(t) its error, the error of the output is

    max_t rms_i |e_i(t)|  /  max_t rms_i |q_i(t)|.

The parts of a point output on a mixed space count apart. All arrays here have one entry a part.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_tdbcur.method.error.budget import TIGHTEST, spread_factors
from dolfinx_tdbcur.method.error.estimate import DOUBT
from dolfinx_tdbcur.method.error.norms import ABSENT, rms
from dolfinx_tdbcur.results.outputs import Outputs

NOISE = 10 * TIGHTEST
"""Of an output's terms, what the solvers cannot resolve."""

_STEEP = 5.0  # An output that rises so much in half a window is far from its peak; a square by 4.


def sizes_of(outputs: Outputs, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the root mean square, (steps, parts), of a table, by the lesser of `norm_weights`."""
    return np.array([np.sqrt(weights[1:] @ outputs.lengths(row) ** 2).min(0) for row in table]) / (
        np.sqrt(table.shape[1])
    )


def spreads_of(outputs: Outputs, table: np.ndarray) -> np.ndarray:
    """Return the largest deviation from the mean in the steps of a table."""
    return outputs.lengths(table.std(axis=1)).max(axis=0)


@dataclass(frozen=True)
class OutputLog:
    """What is known of the outputs, at the worst step so far. Errors are absolute.

    Attributes:
        peaks: The root mean square over all samples.
        foreseen: A lower bound on that in the whole run, if the run is taken again.
        terms: The size of the terms of which the output is the sum.
        largest: Its value in the samples that were solved in full.
        spreads: Its deviation from the mean, unless the validation samples are all alike.
        errors: The estimated error; NaN if unknown.
        bounds: What the error may be, given that the validation samples are few.
    """

    peaks: np.ndarray
    foreseen: np.ndarray
    terms: np.ndarray
    largest: np.ndarray
    spreads: np.ndarray
    errors: np.ndarray
    bounds: np.ndarray

    @classmethod
    def empty(cls, parts: int) -> OutputLog:
        """Return that of no steps."""
        return cls(*np.zeros((7, parts)))

    def raised(self, **values: np.ndarray) -> OutputLog:
        """Return it with some attributes no less than given."""
        return replace(self, **{k: np.maximum(getattr(self, k), v) for k, v in values.items()})

    def anew(self) -> OutputLog:
        """Return what serves a run that is taken again."""
        foreseen = np.maximum(self.peaks - self.bounds, 0)
        return self.empty(len(self.peaks)).raised(foreseen=foreseen)

    @property
    def noise(self) -> np.ndarray:
        """The error that does not count."""
        return NOISE * self.terms

    @property
    def nonzero(self) -> np.ndarray:
        """Whether each output has been more than round-off."""
        return self.largest > 10 * self.noise

    @property
    def scales(self) -> np.ndarray:
        """What errors are relative to. For an output that is zero, that is its terms."""
        return np.maximum(self.peaks, np.where(self.nonzero, ABSENT, self.terms + ABSENT))

    def validated(
        self,
        outputs: Outputs,
        sizes: np.ndarray,
        pair: tuple[np.ndarray, np.ndarray],
        estimated: np.ndarray | float = 0.0,
    ) -> OutputLog:
        """Return it after a step.

        Args:
            outputs: The outputs.
            sizes: Their root mean square over all samples.
            pair: The table of the validation samples, and their exact one.
            estimated: The error that the window's own estimate gives.
        """
        found, exact = (np.nan_to_num(table) for table in pair)
        if not len(exact):
            return self.raised(peaks=sizes, errors=np.nan * sizes)
        seen = np.maximum(rms(outputs.lengths(found - exact).T) - self.noise, 0)
        # Where a tail makes up the output, these samples may hold as little of its error as of it.
        values = outputs.lengths(exact)
        seen *= np.clip(sizes / (rms(values.T) + ABSENT), 1, _STEEP)
        return self.raised(
            peaks=sizes,
            largest=values.max(axis=0),
            errors=np.maximum(seen, estimated),
            bounds=np.maximum(DOUBT * seen, estimated),
        )

    def factors(
        self, outputs: Outputs, exact: np.ndarray, sizes: np.ndarray, allowed: float, *, last: bool
    ) -> np.ndarray:
        """Return the factors that make errors in a window relative to what is allowed there.

        They are zero for an output that is zero, or that will have a far larger scale later. The
        end of the run shows whether that was too bold.

        Args:
            outputs: The outputs.
            exact: The table of the columns.
            sizes: The result of `sizes_of` for many samples. The columns are extremes.
            allowed: The relative error.
            last: The window ends the run.
        """
        own = sizes_of(outputs, exact, np.ones((3, exact.shape[1])))
        earlier = np.vstack([self.peaks, own[: len(own) // 2]]).max(axis=0)
        rising = (own[-1] > _STEEP * earlier) & (self.foreseen == 0) & (not last)
        scales = np.max([self.peaks, self.foreseen, np.fmin(own, sizes).max(axis=0)], axis=0)
        tighter = spread_factors(allowed, spreads_of(outputs, exact) / (own.max(axis=0) + ABSENT))
        errors = np.maximum(allowed * scales / tighter, self.noise + ABSENT)
        return (self.nonzero & ~rising) / errors
