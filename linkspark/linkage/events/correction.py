"""The signed pairs that undo missed and false events: each person with the outcomes that may have been theirs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from linkspark.arrays import Matrix
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.pairs import Correction, Matched, SignedPairs
from linkspark.linkage.events.rates import RATE_STEP, EventRates, Shares


@frozen
class MissedEvents(Correction):
    rates: EventRates

    @property
    def stacked(self) -> EventRates | None:
        return self.rates if self.rates.has_error else None

    def shares(self, rates: EventRates, shard: Shard) -> Shares:
        """Without times, the outcomes come down to so many events in so much exposure."""
        events, stretch = rates.unmixed(shard)
        return Shares(np.zeros(len(shard)), stretch - events, events)

    def other_outcomes(self, shard: Shard) -> tuple[Shard, Shard]:
        """The rows with no event, and with a false one."""
        return replace(shard, y=np.zeros(len(shard))), replace(shard, y=np.ones(len(shard)))

    def _signed(self, shard: Shard, shares: Shares) -> SignedPairs:
        outcomes = self.other_outcomes(shard)
        own, *others = (self.weighted(shard, share) for share in shares)
        return SignedPairs(shard, own, [*map(Matched, outcomes, others)], self.weighted(shard, np.ones(len(shard))))

    def pairs(self, shard: Shard) -> SignedPairs:
        return self._signed(shard, self.shares(self.rates, shard))

    def slopes(self, shard: Shard) -> Iterator[tuple[SignedPairs, Matrix]]:
        """In each group's m, and then in its q. Without an audit m has no error, and needs no slope."""
        before, groups = np.array(self.shares(self.rates, shard)), self.rates.by_group(shard)

        def toward(changed: EventRates) -> SignedPairs:
            return self._signed(shard, Shares(*(np.array(self.shares(changed, shard)) - before) / RATE_STEP))

        in_missed, in_false_chance = self.rates.changed()
        if self.rates.audit_errors:
            yield toward(in_missed), groups
            yield toward(in_false_chance), groups
        else:
            yield toward(in_false_chance), sparse.hstack([sparse.csr_array(groups.shape), groups], format="csr")
