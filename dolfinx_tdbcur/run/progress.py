"""The progress bar."""

from __future__ import annotations

import sys

import tqdm

_LOG_SECONDS = 30.0  # Between the lines of a bar that goes to a file.


def progress_bar(wanted: bool | None, rank: int, total: int, unit: str) -> tqdm.tqdm:
    """Return a bar that one rank shows; by default, on a terminal only. A total of 0 is unknown."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    shown = (terminal if wanted is None else wanted) and rank == 0
    interval = 0.1 if terminal else _LOG_SECONDS
    return tqdm.tqdm(
        total=total or None, unit=unit, disable=not shown, mininterval=interval, miniters=0
    )
