"""What `linkspark simulate` asks of a model: true responses. The wrong links are made elsewhere."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from linkspark.arrays import Array
from linkspark.frozen import frozen

Columns = dict[str, Array]


def uniform_features(rng: np.random.Generator, features: int, rows: int) -> Array:
    """Of unit variance, with a row for each feature."""
    return rng.uniform(-np.sqrt(3), np.sqrt(3), (features, rows))


@frozen
class Truth:
    coefficients: Array
    """The intercept first."""
    dispersion: float | None
    trials: int
    censoring: float
    seed: int


@frozen
class Simulator(ABC):
    truth: Truth

    left_side: ClassVar[str] = "y"
    event_settings: ClassVar[tuple[str, ...]] = ()
    """Beside the two rates: the settings that name a column of `as_linked`."""

    @abstractmethod
    def responses(self, rng: np.random.Generator, x: Array) -> Columns: ...

    # The rest is for links that are events.

    @abstractmethod
    def refuse_events(self) -> None: ...

    @property
    @abstractmethod
    def people(self) -> int | None:
        """In a row. None for a count, whose false links do not depend on its true events."""

    @abstractmethod
    def events(self, rng: np.random.Generator, x: Array) -> Columns:
        """The true outcomes, with `event` among them."""

    @abstractmethod
    def as_linked(self, rng: np.random.Generator, true: Columns, found: Array, false: Array) -> Columns:
        """The file's columns, given the true events that were found and the false links."""
