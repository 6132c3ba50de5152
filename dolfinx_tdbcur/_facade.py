"""The link between a public object and the private record that the layers pass to each other."""

from __future__ import annotations

from typing import Generic, TypeVar

Record = TypeVar("Record", covariant=True)
Value = TypeVar("Value")


class Facade(Generic[Record]):
    """A public class that is thin over one record."""

    _record: Record


class Recorded(Generic[Value]):
    """An attribute of a public class that is its record's field of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, item: Facade[object], owner: type | None = None) -> Value:
        return self if item is None else getattr(record_of(item), self._name)

    def __set__(self, item: Facade[object], value: Value) -> None:
        setattr(record_of(item), self._name, value)


def record_of(item: Facade[Record]) -> Record:
    """Return the record behind a public object."""
    return item._record
