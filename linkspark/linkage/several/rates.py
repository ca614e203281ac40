"""The rates of several linkages, as one."""

from dataclasses import replace

import numpy as np
import scipy
from scipy import linalg

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.linkage.mismatch import Mismatch, Uniform
from linkspark.linkage.rate_estimate import RateError, RateEstimate

SOURCE = "linkages"


@frozen
class SeveralErrors(RateError):
    """γ holds each linkage's parameters in turn."""

    outside: tuple[Array, ...]
    """By linkage. It is of size zero for a rate that is taken as exact."""

    def influence(self, shard: Shard, units: Segments) -> Array:
        assert shard.linkages
        return np.asarray(units.sum(shard.linkages.influence))

    def outside_covariance(self) -> Array:
        return np.asarray(linalg.block_diag(*(one for one in self.outside if one.size)))


@frozen
class SeveralRates(RateEstimate):
    """Its `share` is that of the rows with any wrong link, if the linkages err independently."""

    shares: tuple[float, ...] = ()
    """By linkage, as the shards' weights have them."""
    multiple: float = 1.0
    """Of every linkage's rate."""
    same_people: bool = False
    """In place of independence: a row that is wrong in one linkage is wrong in all that are more doubtful for it."""

    @classmethod
    def of(cls, rates: list[RateEstimate], error: SeveralErrors | None) -> "SeveralRates":
        shares = np.clip([rate.share for rate in rates], 0, 1 - 1e-9)
        share = any_wrong(shares)
        std_error = (1 - share) * float(np.linalg.norm([rate.std_error for rate in rates] / (1 - shares)))
        return cls(
            Mismatch(Uniform(share)),
            SOURCE,
            share,
            std_error,
            error,
            rests_on_totals=any(rate.rests_on_totals for rate in rates),
            weight_lost=any_wrong(np.array([rate.weight_lost for rate in rates])),
            by_decoys=min(rate.by_decoys for rate in rates),
            shares=tuple(shares.tolist()),
        )

    def at(self, share: float, source: str) -> "SeveralRates":
        """With all the rates in the same proportions, and taken as exact."""
        shares, multiple = np.array(self.shares), 0.0
        if share and self.share:
            multiple = scipy.optimize.brentq(lambda times: any_wrong(times * shares) - share, 0, 1 / shares.max())
        return replace(self, source=source, share=share, std_error=0.0, error=None, multiple=multiple)


def any_wrong(shares: Array) -> float:
    return float(1 - np.prod(1 - shares))
