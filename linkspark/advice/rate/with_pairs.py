"""With candidate pairs, a rate from elsewhere says how many links are wrong, and the linker which are the likelier.

All its log-odds are shifted alike, until the links' mean chance of being wrong is that rate. So its probabilities
need only be in the right order.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from linkspark.arrays import Array, Matrix, ratio
from linkspark.engine.selection import Counts
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.frozen import frozen
from linkspark.inference.passes import Steps
from linkspark.inference.problem import over_rows
from linkspark.linkage.at_risk import AtRisk, lost_weight
from linkspark.linkage.mismatch import Calibrated, Mismatch, Rate, Uniform, log_odds_of_doubt, reach_of
from linkspark.linkage.rate_estimate import IndependentError, RateEstimate
from linkspark.monotone import falling_root

_STEP = 1 / 256
"""Log-odds are tallied so finely."""
_FURTHEST_SHIFT, _SHIFT_TOLERANCE = 60.0, 1e-12
_MANY_LEFT = 0.25


@frozen
class _ShiftError(IndependentError):
    """γ is the shift. Its error is taken to be unrelated to the coefficients', which errs wide."""

    rate: Calibrated

    def gradient(self, shard: Shard) -> Matrix:
        wrong = self.rate.of(shard)
        return (wrong * (1 - wrong))[:, None]


@frozen
class Doubts(Sums):
    """The linker's log-odds that a link is wrong, over the links that are no safe match."""

    log_odds: Counts

    def at(self, rate: float, at_risk: AtRisk, source: str, std_error: float = 0.0) -> RateEstimate:
        """`rate` is a share of those links. One without a runner-up has no decoy, and can only lose weight."""
        log_odds, links = self.log_odds.values, self.log_odds.counts
        scale = links.sum() / at_risk.rows
        if not (rate > 0 and scale):
            return RateEstimate(Mismatch(Uniform(0.0), closed=at_risk.closed), source, 0.0, std_error * scale)

        def shortfall(shift: float) -> float:
            return float(min(rate, 1 - 1e-9) - special.expit(log_odds + shift) @ links / links.sum())

        shift = falling_root(shortfall, -_FURTHEST_SHIFT, _FURTHEST_SHIFT, _SHIFT_TOLERANCE)
        wrong, shifted = special.expit(log_odds + shift), Calibrated((shift, 1.0, 0.0), with_match_formula=False)
        usual = float(np.average(1 - wrong, weights=links * (1 - wrong)))
        error = _ShiftError(std_error / np.average(wrong * (1 - wrong), weights=links), shifted) if std_error else None
        mismatch = Mismatch(shifted, usual_chance=usual, closed=at_risk.closed)
        lost = float(lost_weight(wrong) @ links / at_risk.rows)
        return RateEstimate(mismatch, source, rate * scale, std_error * scale, error, weight_lost=lost)


def tally_doubts() -> Steps[Doubts]:
    return over_rows(_doubts)


def _doubts(shard: Shard) -> Doubts:
    log_odds = log_odds_of_doubt(shard)[~shard.safe]
    return Doubts(Counts.of(np.round(log_odds / _STEP) * _STEP))


def to_runners_up_only(rate: RateEstimate, at_risk: AtRisk) -> RateEstimate:
    """A link's one candidate passed the linker's rules, so a stranger would be too unlike it."""
    mismatch = replace(rate.mismatch, to_mates=1.0, to_strays=0.0, to_strays_if_alone=0.0, closed=at_risk.closed)
    return replace(rate, mismatch=mismatch, stray_share=0.0)


def pairs_warnings(rate: Rate) -> Steps[list[str]]:
    left = yield from over_rows(partial(_wrong_links_left, rate))
    share = float(ratio(left[0], left[1]))
    warning = (
        f"Of the wrong links, {share:.0%} are expected where the pairs have no runner-up, and so remain uncorrected. "
        "Keep more of the linker's candidates, by a lower threshold, or give linked_on in place of pairs."
    )
    return [warning] if share > _MANY_LEFT else []


def _wrong_links_left(rate: Rate, shard: Shard) -> Array:
    """Those that have no decoy and keep their weight, and then all of them."""
    wrong = rate.of(shard) * ~shard.safe
    kept = 1 - lost_weight(wrong) if rate.by_link else 1.0
    return np.array([(kept * wrong) @ shard.blocks.spread(reach_of(shard) == 0), wrong.sum()])
