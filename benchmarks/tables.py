"""Markdown tables, printed as their rows arrive."""


def row(*cells: object) -> None:
    """Print one row."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names: str) -> None:
    """Print the head of a table, after an empty line."""
    print()
    row(*names)
    row(*["---"] * len(names))
