"""Times Heat, with all defaults, on one rank and on several: samples split, and mesh split."""

import argparse
from concurrent.futures import ThreadPoolExecutor

from benchmarks import job
from benchmarks.tables import header, row


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    ranks = parser.parse_args().ranks
    job.run("heat", 8, 100, steps=1)  # Fills the JIT cache.
    header("Layout", "Ranks", "Time (s)", "Speed-up")
    serial = job.run("heat", 128, 4096)["seconds"]
    row("Serial", 1, f"{serial:.1f}", "1")
    # Cores that share a cache, or a physical core, slow each other whatever the program.
    with ThreadPoolExecutor(ranks) as pool:
        seconds = max(pool.map(lambda _: job.run("heat", 128, 4096)["seconds"], range(ranks)))
    row(
        "The machine's limit: serial runs side by side",
        ranks,
        f"{seconds:.1f}",
        f"{ranks * serial / seconds:.2f}",
    )
    for label, split in (("Samples split", False), ("Mesh split", True)):
        seconds = job.run("heat", 128, 4096, ranks=ranks, split_mesh=split)["seconds"]
        row(label, ranks, f"{seconds:.1f}", f"{serial / seconds:.2f}")


if __name__ == "__main__":
    main()
