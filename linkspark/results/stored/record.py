"""What all the records of the model file have in common."""

from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict

Number = float | None
"""Null where it is not finite."""
Count = int | None
"""Null where it is suppressed, being under `min_cell` or hiding a count that is."""


class Record(BaseModel):
    model_config = ConfigDict(extra="allow", strict=True, frozen=True, hide_input_in_errors=True)

    def to_json(self) -> dict[str, Any]:
        """With the keys that it was given, and no others."""
        return self.model_dump(exclude_unset=True)

    def by_term(self) -> Sequence[list[Any]]:
        """Its lists that have an entry for each term. The model file checks those of its own parts."""
        return []
