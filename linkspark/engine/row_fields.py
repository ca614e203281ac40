"""The parts of a shard that only some jobs have. Each is a record of arrays with an entry for each row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from linkspark.arrays import Array, Matrix, stacked, take_rows
from linkspark.frozen import frozen


@frozen
class RowFields:
    def take(self, rows: Array) -> Self:
        return replace(self, **{name: take_rows(one, rows) for name, one in vars(self).items() if one is not None})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [name for name, one in vars(parts[0]).items() if one is not None]
        return replace(parts[0], **{name: stacked([getattr(part, name) for part in parts]) for name in names})


@frozen
class Evidence(RowFields):
    """What the file says of whether a link is right. Each is there only if its setting is."""

    match: Array | None = None
    """Predictors of a correct link."""
    validation: Array | None = None
    link_probability: Array | None = None
    """The linker's chance that the row's link is right."""
    audit: Array | None = None
    """1 where the link was checked and right, 0 where it was wrong, and NaN where it was not checked."""
    agreement: Array | None = None
    """Two columns of codes for each pair of `agree_on`, with −1 for a missing value."""
    copies: Array | None = None
    """The same for each other variable that the input has from both files."""


@frozen
class Histories(RowFields):
    """Under `link_id`. A link's rows are all in one shard."""

    link: Array
    """A hash that they share."""
    is_first: Array
    """True for one of them, which stands for the link."""
    block_links: Array
    """The links that its block has in the whole file."""
    is_bereft: Array
    """Whether it is alone in its block only because other links were rejected."""

    def link_numbers(self) -> Array:
        """By row: its link's place among the first rows."""
        hashes = self.link[self.is_first]
        order = hashes.argsort()
        return order[hashes[order].searchsorted(self.link)]


@frozen
class Linkages(RowFields):
    """Under `linkages`: what each one's own correction makes of the row."""

    odds: Array
    """A column for each: the weight of the row as linked over that of all its pairs, less one."""
    kept: Array
    """κ, multiplied over them."""
    slopes: Array
    """A column for each parameter behind a rate: the derivative of that linkage's odds."""
    influence: Array
    """The row's share of each of those parameters' errors."""


@frozen
class EventColumns(RowFields):
    """Where a link is the event. Each is there only if its setting names a column."""

    missed_rate: Array | None = None
    false_link_rate: Array | None = None
    follow_up_end: Array | None = None
    """NaN where it is empty."""


@frozen
class Sampling(RowFields):
    """How the base record came to be in the file, under a design or `reweight_by`."""

    survey_weight: Array | None = None
    stratum: Array | None = None
    """Its number."""
    cluster: Array | None = None
    """Two 64-bit words that identify it."""
    replicates: Array | None = None
    """A column for each replicate: its weight over the survey weight."""
    link_predictors: Matrix | None = None
    """Predictors of being linked at all."""
    for_orphans: Array | None = None
    """What multiplies its weight where it also stands for the rows whose block-mates were all missed."""


@frozen
class Spell(RowFields):
    """A row's time at risk. It travels with the response."""

    time: Array
    """When follow-up ended."""
    event: Array
    entry: Array | None
    exit_knot: Array
    entry_knot: Array | None
    """The places of `time` and `entry` in the file's `TimeGrid`."""


@frozen
class SpreadSpell(Spell):
    """It ends in an event, which is as likely at any time up to `time` as at any other. Its exit has no knot."""
