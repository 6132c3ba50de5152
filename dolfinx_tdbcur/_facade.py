"""The link between a public object and the private record that the layers pass to each other."""

from __future__ import annotations

from typing import Generic, TypeVar

Record = TypeVar("Record", covariant=True)


class Facade(Generic[Record]):
    """A public class that is thin over one record."""

    _record: Record


def record_of(item: Facade[Record]) -> Record:
    """Return the record behind a public object."""
    return item._record
