"""The progress bar and the user's callback, as parts of the loop."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator

import numpy as np
import tqdm

from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.steps import Carried
from dolfinx_tdbcur.run.loop import Loop

_LOG_SECONDS = 30.0  # Between the lines of a bar that goes to a file.


def progress_bar(wanted: bool | None, rank: int, total: float, done: float, unit: str) -> tqdm.tqdm:
    """Return a bar that one rank shows; by default, on a terminal only."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    shown = (terminal if wanted is None else wanted) and rank == 0
    interval = 0.1 if terminal else _LOG_SECONDS
    return tqdm.tqdm(total=total, initial=done, unit=unit, disable=not shown, mininterval=interval)


@contextlib.contextmanager
def progress(loop: Loop[Carried]) -> Iterator[Callable[[], None]]:
    """Show the time, the rank and the estimate."""
    with progress_bar(
        loop.options.progress, loop.comm.rank, loop.options.grid.steps, 0, "step"
    ) as bar:

        def show() -> None:
            last = loop.run.log[loop.run.steps - 1]
            error = np.max(last.error_estimate)
            known = f", error={error:.1e}" if error > 0 else ""
            bar.set_postfix_str(f"t={last.t:.4g}, rank={last.rank}{known}", refresh=False)
            bar.update(loop.run.steps - bar.n)

        yield show


@contextlib.contextmanager
def callback(loop: Loop[Carried]) -> Iterator[Callable[[], None]]:
    """Give the user each state. Some ranks may have no function for it."""

    def call() -> None:
        state = loop.state_of(loop.run)
        with together(loop.comm):
            if loop.options.callback is not None:
                loop.options.callback(state)

    yield call
