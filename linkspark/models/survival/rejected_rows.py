"""What is said when rows are rejected unevenly between the censored and those with the event."""

from collections.abc import Iterator

import pyarrow as pa

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.prepare.responses import TwoOutcomes


@frozen
class CensoredOrNot(TwoOutcomes):
    advice = (" A censored row needs the time at which its follow-up ended.", "")

    @property
    def names(self) -> tuple[str, str]:
        return "censored rows", "rows with the event"

    @property
    def rejected_by_value(self) -> tuple[str | None, str]:
        return f"zero: {self.response.written('time')}", "a time above zero"

    def values(self, table: pa.Table) -> Array:
        event = self.response.part("event", table)
        assert event is not None
        return event

    def without_zeros(self, lost: int) -> Iterator[str]:
        if not self.response.has_no_censoring:
            yield (
                f"No row that is used is censored, and {lost:,} rows that may have been are left out. If they were, "
                "the estimates are biased: give them 0 as their event, and the time at which their follow-up ended."
            )
