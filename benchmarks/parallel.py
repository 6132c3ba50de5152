"""Times Heat, with all defaults, on one rank and on several: samples split, and mesh split.

The layouts take turns, and each counts its best time, since the machine's speed drifts.
"""

import argparse
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from benchmarks import job
from benchmarks.tables import header, row

_TURNS = 3


def print_table(run: Callable[..., dict], *, ranks: int, turns: int) -> None:
    """Time a job in each layout. `run` takes the options of `job.run` that set the layout."""

    def side_by_side() -> dict:
        # Cores that share a cache, or a physical core, slow each other whatever the program.
        with ThreadPoolExecutor(ranks) as pool:
            return max(pool.map(lambda _: run(), range(ranks)), key=lambda found: found["seconds"])

    layouts = [
        ("Serial", 1, 1, run),
        ("The machine's limit: serial runs side by side", ranks, ranks, side_by_side),
        ("Samples split", ranks, 1, lambda: run(ranks=ranks)),
        ("Mesh split", ranks, 1, lambda: run(ranks=ranks, split_mesh=True)),
    ]
    rounds = [[work() for *_, work in layouts] for _ in range(turns)]
    best = [min(jobs, key=lambda found: found["seconds"]) for jobs in zip(*rounds, strict=True)]
    times = [(found["seconds"], found["seconds"] - found["start"]) for found in best]
    header(
        "Layout", "Ranks", "Time (s)", "Speed-up", "Speed-up of the steps alone",
        "Share of the limit",
    )  # fmt: skip
    limit = ranks * times[0][0] / times[1][0]
    for (label, count, solves, _), own in zip(layouts, times, strict=True):
        gains = [solves * serial / mine for serial, mine in zip(times[0], own, strict=True)]
        share = f"{gains[0] / limit:.0%}" if count > 1 else ""
        row(label, count, f"{own[0]:.1f}", *(f"{gain:.2f}" for gain in gains), share)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    ranks = parser.parse_args().ranks
    job.run("heat", 8, 100, steps=1)  # Fills the JIT cache.
    print_table(functools.partial(job.run, "heat", 128, 4096), ranks=ranks, turns=_TURNS)


if __name__ == "__main__":
    main()
