"""The odds beyond which links are flagged. The model only ranks them, and the decoys hold the false discovery rate.

Whatever the right links are like, the rows beyond a cut are the right links that were not redrawn, and the decoys.
"""

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats, total
from linkspark.frozen import frozen
from linkspark.methods.residuals import outward_sums
from linkspark.methods.survival_mixture.odds import Odds, Partners

_STEP, _CUTS = 0.25, 64
"""Cuts lie at even odds, and at these steps of the log-odds above."""
_SAFETY = 1.5
"""Standard errors by which the right links beyond a cut must fall short of the false discovery rate. The lowest
safe cut is taken, which favours a lucky one, and the two links of a swap tend to stand out together."""
_LEAST_KEPT = 1 / 3
"""The share of right links that must not be fresh draws, for subtracting the decoys to leave more than noise."""
_BOUND_LEVEL = 0.001
"""The chance that the rows beyond one cut are so few that a true rate is taken to be too high."""


def _by_cut(log_odds: Array, weight: Array) -> Array:
    beyond = log_odds >= 0
    return np.bincount(np.minimum(log_odds[beyond] / _STEP, _CUTS - 1).astype(np.int64), weight[beyond], _CUTS) * 1.0


def _count(odds: Odds) -> Stats:
    judged = odds.is_judged
    log_odds = odds.log_odds[judged]
    return {
        "observed": _by_cut(log_odds, np.ones(len(log_odds))),
        "right_by_model": _by_cut(log_odds, special.expit(-log_odds)),
        "decoys": sum((_by_cut(*some) for some in odds.doubtful_decoys()), np.zeros(_CUTS)),
        "totals": np.array([judged.sum(), odds.drawn @ judged, odds.moved @ judged]),
    }


def count_decoys(partners: Partners, shard: Shard) -> Stats:
    return total(map(_count, partners.odds(shard)))


@frozen
class Beyond:
    """Counts at and beyond each cut."""

    observed: Array
    decoys: Array
    right_by_model: Array
    rows: float
    drawn: float
    wrong: float
    """These three are of all the links that are judged."""

    @classmethod
    def of(cls, sums: Stats) -> "Beyond":
        observed, decoys, right = (outward_sums(sums[name]) for name in ("observed", "decoys", "right_by_model"))
        return cls(observed, decoys, right, *sums["totals"])

    def _multiple_of_rate(self, rate_error: float) -> tuple[float, float]:
        """With its relative error. No cut has fewer rows than wrong links, so one may show the rate to be too high."""
        with np.errstate(divide="ignore"):
            limits = special.gammainccinv(self.observed + 1, _BOUND_LEVEL) / self.decoys
        best = int(np.argmin(limits))
        if limits[best] >= 1:
            return 1.0, rate_error
        return self.observed[best] / self.decoys[best], 1 / np.sqrt(max(self.observed[best], 1))

    def log_odds_to_flag(self, fdr: float, rate_error: float) -> float:
        """Infinite if no cut is safe. `rate_error` is the rate's standard error, as a share of it."""
        multiple, rate_error = self._multiple_of_rate(rate_error)
        decoys = multiple * self.decoys
        kept, right_links = self.rows - multiple * self.drawn, self.rows - multiple * self.wrong
        if not kept > _LEAST_KEPT * right_links > 0:
            return np.inf
        # A fresh draw may hit the right partner, so a small block has more right links than rows not redrawn.
        factor, error = right_links / kept, np.sqrt(np.maximum(self.observed, decoys) + (rate_error * decoys) ** 2)
        # Fewer rows than decoys may mean too high a rate, so that never takes the bound under one standard error.
        most_right = factor * np.maximum(self.observed - decoys + _SAFETY * error, error)
        is_safe = (np.maximum(most_right, self.right_by_model) <= fdr * self.observed) & (self.observed > 0)
        return float(_STEP * is_safe.argmax()) if is_safe.any() else np.inf
