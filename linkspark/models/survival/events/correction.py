"""Missed and false events where each has a time: the other outcomes are whole spells."""

from dataclasses import replace

import numpy as np

from linkspark.engine.row_fields import SpreadSpell
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.passes import remembered
from linkspark.linkage.events.correction import MissedEvents
from linkspark.linkage.events.rates import EventRates, Shares


@frozen
class MissedEventsInTime(MissedEvents):
    def shares(self, rates: EventRates, shard: Shard) -> Shares:
        return rates.shares(shard, rates.read(shard))

    def other_outcomes(self, shard: Shard) -> tuple[Shard, Shard]:
        return remembered(shard, "other_outcomes", self.rates.stated, lambda: self._at_planned_ends(shard))

    def _at_planned_ends(self, shard: Shard) -> tuple[Shard, Shard]:
        planned = self.rates.stated.planned_ends(shard, self.rates.read(shard))
        spell = replace(shard.spell, time=planned, event=np.zeros(len(shard), bool))
        return replace(shard, follow_up=spell), replace(shard, follow_up=SpreadSpell(**vars(spell)))
