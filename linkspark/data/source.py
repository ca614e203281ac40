"""What a reader hands on: a table's columns, and a way to get at its rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from linkspark.register.engine import Bag

ROW_ID = "row_id"
"""The generated id, where the user names none."""


@dataclass(frozen=True)
class TextStyle:
    """How values held as text are written. None means not known."""

    decimal: str | None = None
    thousands: str | None = None
    na_values: tuple[str, ...] = ()


class Source(ABC):
    schema: pa.Schema
    style: TextStyle
    identity: dict[str, Any]
    """What `model.json` says of the input, so that a run can be audited, and `resume` can refuse."""
    warnings: list[str]

    @abstractmethod
    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        """These columns, in tables of at most about 250,000 rows.

        With `generated_id`, one more int64 column of that name, unique and the same on recomputation.
        """
