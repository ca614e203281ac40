"""The seam between linkspark and what runs it: lazy, partitioned collections of Python objects.

Functions handed to a bag may run on an executor, and more than once. They must be pure, and must not
capture the settings or anything else that needs a driver-only library.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import pyarrow as pa

T = TypeVar("T")
U = TypeVar("U")

TABLE_ROWS = 250_000
"""About how many rows of a source are handled at a time: enough to hide Python's overhead, in tens of megabytes."""


class Bag(ABC, Generic[T]):
    @abstractmethod
    def transform(self, function: Callable[[Iterator[T]], Iterable[U]]) -> "Bag[U]":
        """Apply a function to the stream of items in each partition."""

    @abstractmethod
    def union(self, other: "Bag[T]") -> "Bag[T]":
        """The items of both."""

    @abstractmethod
    def shuffle(self: "Bag[tuple[int, U]]", keys: int) -> "Bag[tuple[int, list[U]]]":
        """Gather the values of each key, in no fixed order. `keys` is about how many there are."""

    @abstractmethod
    def keep(self, apart: str | None = None) -> "Bag[T]":
        """The same items, computed once and held until `release`, or until the engine closes.

        `apart` names a field of theirs that most work does not need, and that `lean` can then leave behind.
        """

    def lean(self) -> "Bag[T]":
        """The same items, but a field that was kept apart may be None."""
        return self

    @abstractmethod
    def release(self) -> None:
        """Free what `keep` holds. The bag stays usable, by recomputation."""

    @abstractmethod
    def sum(self, function: Callable[[T], U | None]) -> U:
        """Add up a function of each item, in a fixed order."""

    @abstractmethod
    def frame(self: "Bag[pa.Table]", schema: pa.Schema) -> Any:
        """The tables as one DataFrame, Spark or pandas."""

    def collect(self) -> list[T]:
        """All items, on the driver, in a fixed order."""
        items: list[T] = self.sum(lambda item: {"items": [item]}).get("items", [])
        return items

    def map(self, function: Callable[[T], U]) -> "Bag[U]":
        return self.transform(lambda items: map(function, items))

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> "Bag[U]":
        return self.transform(lambda items: (made for item in items for made in function(item)))

    def map_in_pandas(self, function: Callable[[T], Iterable[U]]) -> "Bag[U]":
        """`flat_map`, which on Spark runs in a pandas UDF that has the function's name."""
        return self.flat_map(function)


class Engine(ABC):
    distributed: bool
    shares_disk: bool
    """Whether tasks see the driver's files."""
    cores: int
    """As far as is known at the start. Nothing is sized by it: see `sizing`."""

    @abstractmethod
    def spread(self, items: Sequence[T]) -> Bag[T]:
        """A partition for each item: a description of work, or a piece of a table. Items must pickle."""

    @abstractmethod
    def tables(self, frame: Any) -> Bag[pa.Table]:
        """The rows of this engine's kind of DataFrame."""

    @abstractmethod
    def close(self) -> None:
        """Release everything kept. Bags stay usable."""


def batched(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Join small tables until they have this many rows. None comes out empty."""
    held: list[pa.Table] = []
    count = 0
    for table in tables:
        held.append(table)
        count += len(table)
        if count >= rows:
            yield pa.concat_tables(held)
            held, count = [], 0
    if count:
        yield pa.concat_tables(held)
