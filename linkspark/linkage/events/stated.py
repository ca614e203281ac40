"""What the user says of a linkage in which the link is the event, and what a row shows of its event."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen


class Outcomes(NamedTuple):
    """By row."""

    linked: Array
    """Linked events for each person: 0 or 1, a share of the trials, or a count."""
    people: Array
    """How many the row stands for: its trials or its precision weight, and never its survey weight."""
    time: Array | None = None
    """When its follow-up ended, or its exposure."""


Reader: TypeAlias = Callable[[Shard], Outcomes]
"""Each model holds the outcomes in a shard in its own way."""


@frozen
class StatedEvents:
    """The settings of these names. Text is the name of a column, which the shards then hold."""

    missed_rate: float | str | None
    false_link_rate: float | str | None
    follow_up_end: float | str | None = None
    audit_size: int | None = None

    def groups(self, shard: Shard) -> Array:
        """By row: its two rates as one complex number, m + f·i, which can be sorted and searched for."""
        missed = _by_row(self.missed_rate, shard.event_columns.missed_rate, len(shard))
        return missed + 1j * _by_row(self.false_link_rate, shard.event_columns.false_link_rate, len(shard))

    def stated_ends(self, shard: Shard) -> Array:
        return _by_row(self.follow_up_end, shard.event_columns.follow_up_end, len(shard))

    def planned_ends(self, shard: Shard, outcomes: Outcomes) -> Array:
        """Someone with no linked event was followed to the end, whatever the setting says."""
        assert outcomes.time is not None
        return np.where(outcomes.linked > 0, np.maximum(self.stated_ends(shard), outcomes.time), outcomes.time)


def _by_row(setting: float | str | None, column: Array | None, rows: int) -> Array:
    if not isinstance(setting, str):
        return np.full(rows, setting or 0.0)
    assert column is not None
    return column
