"""Links that are known to be false as the decoys. See "Placebo links" in docs/mathematics.md.

They are whole pairs already, and stand for no link in particular. So each is a row of a shard of its own kind, with a
negative weight, and is a unit of the sandwich as any row is.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.pairs import Correction, SignedPairs
from linkspark.inference.problem import Problem
from linkspark.linkage.rate_estimate import RateError, RateEstimate


@frozen
class Placebo(Correction):
    rate: RateEstimate

    @property
    def stacked(self) -> RateError | None:
        return self.rate.error

    def details(self) -> dict[str, Any]:
        return {"mismatch_rate": self.rate.share, "mismatch_rate_se": self.rate.std_error}

    def _signed(self, shard: Shard, of_link: float, of_placebo: float, kept: float) -> SignedPairs:
        ones = self.weighted(shard, np.ones(len(shard)))
        if shard.is_placebo:
            return SignedPairs(shard, -of_placebo / self.rate.placebo_per_link * ones, kept=0 * ones)
        return SignedPairs(shard, of_link * ones, kept=kept * ones)

    def pairs(self, shard: Shard) -> SignedPairs:
        share = self.rate.share
        return self._signed(shard, 1 / (1 - share), share / (1 - share), kept=1.0)

    def spans_shards(self, problem: Problem) -> bool:
        return self.stacked is not None

    def totals(self, shard: Shard) -> Array | None:
        """The links' sum of d rate/dγ, and their number. Only the mean rate enters the weights."""
        if self.stacked is None or shard.is_placebo:
            return None
        return np.append(self.stacked.gradient(shard).T @ ~shard.safe, len(shard))

    def slopes(self, shard: Shard) -> Iterator[tuple[SignedPairs, Matrix]]:
        if self.stacked is not None:
            slope, gradient = 1 / (1 - self.rate.share) ** 2, self.known[:-1] / self.known[-1]
            yield self._signed(shard, slope, slope, kept=0.0), np.tile(gradient, (len(shard), 1))
