"""The product of several linkages' corrections. See "Several linkages" in docs/mathematics.md."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.pairs import Correction, Matched, SignedPairs
from linkspark.linkage.rate_estimate import RateError
from linkspark.linkage.several.rates import SeveralErrors, SeveralRates
from linkspark.prepare.decoys.joining import Swapped, kind_of, subsets

_SUREST_WRONG = 0.95
"""What a multiple of a link's chance is held to, unless it was higher already."""


@frozen
class SeveralLinkages(Correction):
    rate: SeveralRates

    @property
    def stacked(self) -> RateError | None:
        return self.rate.error

    def details(self) -> dict[str, Any]:
        return {"mismatch_rate": self.rate.share, "mismatch_rate_se": self.rate.std_error}

    def _odds(self, shard: Shard) -> Array:
        """o, by row and linkage."""
        assert shard.linkages
        odds, multiple = shard.linkages.odds, self.rate.multiple
        if multiple == 1:
            return odds
        chance = odds / (1 + odds)
        chance = np.minimum(multiple * chance, np.maximum(chance, _SUREST_WRONG))
        return np.asarray(chance / (1 - chance))

    def _coefficient(self, odds: Array, swapped: Swapped) -> Array:
        """c, by row: the weight of all its pairs that swap just these files. By inclusion and exclusion."""

        def over_all_right(left_out: Swapped) -> Array:
            rest = 1 + np.delete(odds, left_out, axis=1)
            return np.asarray(rest.max(axis=1, initial=1.0) if self.rate.same_people else rest.prod(axis=1))

        sizes = range(len(swapped) + 1)
        signed = [
            (-1) ** (len(swapped) - size) * over_all_right(u) for size in sizes for u in combinations(swapped, size)
        ]
        return np.asarray(np.sum(signed, axis=0))

    def _weights(self, shard: Shard, odds: Array) -> dict[Swapped, Array]:
        assert shard.linkages
        return {some: shard.linkages.kept * self._coefficient(odds, some) for some in [(), *subsets(odds.shape[1])]}

    def _signed(self, shard: Shard, weights: dict[Swapped, Array], kept: Array) -> SignedPairs:
        others = []
        for swapped in filter(None, weights):
            decoys = shard.decoys[kind_of(swapped)]
            share = decoys.share if decoys.factor is None else decoys.share * decoys.factor
            weight, echoed = (
                self.weighted(decoys.rows, share * weights[swapped][decoys.link] * (decoys.link >= 0)),
                None,
            )
            if len(swapped) == 1:  # A record is a partner in every subset that swaps its file.
                lent = sum(one for some, one in weights.items() if swapped[0] in some)
                echoed = self.weighted(decoys.rows, share * np.asarray(lent)[decoys.partner] * (decoys.link < 0))
            others += [Matched(decoys.rows, weight, decoys, echoed)] if len(share) else []
        return SignedPairs(shard, self.weighted(shard, weights[()]), others, kept=self.weighted(shard, kept))

    def pairs(self, shard: Shard) -> SignedPairs:
        assert shard.linkages
        return self._signed(shard, self._weights(shard, self._odds(shard)), shard.linkages.kept)

    def slopes(self, shard: Shard) -> Iterator[tuple[SignedPairs, Matrix]]:
        """The product is linear in each linkage's odds, so a step of one gives the derivative."""
        if not isinstance(error := self.rate.error, SeveralErrors):
            return
        assert shard.linkages
        odds, ends = self._odds(shard), np.cumsum([0, *map(len, error.outside)])
        before = self._weights(shard, odds)
        for linkage in np.flatnonzero(np.diff(ends)):
            after = self._weights(shard, odds + np.eye(odds.shape[1])[linkage])
            change = {some: after[some] - before[some] for some in before}
            slopes = shard.linkages.slopes[:, ends[linkage] : ends[linkage + 1]]
            yield self._signed(shard, change, np.zeros(len(shard))), slopes
