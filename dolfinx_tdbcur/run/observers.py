"""The progress bar and the user's callback, as parts of the loop."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_tdbcur.lowrank.layout import together
from dolfinx_tdbcur.method.steps import Carried
from dolfinx_tdbcur.run.loop import Loop
from dolfinx_tdbcur.run.progress import progress_bar


@contextlib.contextmanager
def progress(loop: Loop[Carried]) -> Iterator[Callable[[], None]]:
    """Show the time, the rank and the estimate; within a window, what is under way."""
    grid = loop.options.timing.grid
    with progress_bar(
        loop.options.progress, loop.comm.rank, grid.steps if grid else 0, "step"
    ) as bar:
        latest = ""

        def report(work: str) -> None:
            bar.set_postfix_str(latest + work, refresh=False)
            bar.update(0)

        def show() -> None:
            nonlocal latest
            last = loop.run.log[loop.run.steps - 1].record
            error = np.max(last.error_estimate)
            known = f", error={error:.1e}" if error > 0 else ""
            latest = f"t={last.t:.4g}, rank={last.rank}{known}, "
            bar.set_postfix_str(latest[:-2], refresh=False)
            bar.update(loop.run.steps - bar.n)

        silent, loop.model.report = loop.model.report, report
        try:
            yield show
        finally:
            loop.model.report = silent


@contextlib.contextmanager
def callback(loop: Loop[Carried]) -> Iterator[Callable[[], None]]:
    """Give the user each state. Some ranks may have no function for it."""

    def call() -> None:
        state = loop.state_of(loop.run)
        with together(loop.comm):
            if loop.options.callback is not None:
                loop.options.callback(state)

    yield call
