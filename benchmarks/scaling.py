"""Time and memory against the numbers of DOFs and samples, and the cost of starting."""

import argparse
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks import job
from benchmarks.tables import header, row

BURGERS = {"rank": 5, "witnesses": 0, "steps": 4}
HEAT = {"rank": 14, "witnesses": 0, "steps": 3}
SERIES = {
    "Heat, rank 14, s = 4096": ("n", [("heat", cells, 4096, HEAT) for cells in (63, 127, 202)]),
    "Burgers, rank 5, s = 2000": (
        "n",
        [("burgers", n - 1, 2000, BURGERS) for n in (2000, 20_000, 200_000)],
    ),
    "Burgers, rank 5, n = 2000": (
        "s",
        [("burgers", 1999, s, BURGERS) for s in (1000, 10_000, 100_000, 1_000_000)],
    ),
}


def measure(name: str, cells: int, samples: int, options: dict) -> dict:
    """Print one row, and return its sizes and its seconds in a step."""
    found = job.run(name, cells, samples, **options)
    parts = {part: found["parts"][part] / found["steps"] for part in ("columns", "rows")}
    parts["the rest"] = sum(found["parts"].values()) / found["steps"] - sum(parts.values())
    times = (f"{seconds:.3f}" for seconds in parts.values())
    row(name.capitalize(), found["dofs"], samples, *times, f"{found['memory']:.0f}")
    return {"n": found["dofs"], "s": samples, "parts": parts}


def start_up() -> None:
    """Print the time before the first step, with an empty JIT cache and with a full one."""
    header("Case", "Cold start (s)", "Warm start (s)")
    for name, cells, samples in (
        ("burgers", 2047, 2048),
        ("heat", 128, 4096),
        ("heat3d", 32, 10_000),
    ):
        options = {"rank": 1, "witnesses": 0, "steps": 1, "scheme": "be"}
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (job.run(name, cells, samples, cache=cache, **options) for _ in range(2))
        compiling = cold["seconds"] - warm["seconds"]
        row(name.capitalize(), f"{warm['start'] + compiling:.1f}", f"{warm['start']:.2f}")


def main() -> None:
    """Print the tables, and save the plots."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("output/scaling.png"))
    parser.add_argument("--start-only", action="store_true")
    arguments = parser.parse_args()
    picture = arguments.picture

    start_up()
    if arguments.start_only:
        return
    for name in ("burgers", "heat"):  # Fills the usual cache.
        job.run(name, 8, 100, rank=1, witnesses=0, steps=1)
    header("Case", "n", "s", "Columns (s)", "Rows (s)", "The rest (s)", "Peak memory (MiB)")
    figure, axes = plt.subplots(1, len(SERIES), figsize=(12, 3.5), layout="constrained")
    for ax, (title, (size, jobs)) in zip(axes, SERIES.items(), strict=True):
        points = [measure(*entry) for entry in jobs]
        for part in points[0]["parts"]:
            ax.loglog(
                [p[size] for p in points], [p["parts"][part] for p in points], "o-", label=part
            )
        ax.set(title=title, xlabel=size, ylabel="seconds in a step")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    axes[0].legend()
    measure("burgers", 19_999, 200_000, BURGERS)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main()
