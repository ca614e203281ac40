"""Does the fitted distribution hold? Moments that are zero if it does, whatever the mismatches.

If g(y) has mean zero under a row's own density, so has g(y) times the probability that the link is right.
Block totals need no such weight. The variances ignore that θ was estimated, which errs toward passing.
"""

from dataclasses import dataclass

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.estimators.problem import Problem
from linkspark.estimators.terms import Terms
from linkspark.register.stats import Stats

_SIGNIFICANT = 3.5
_GROSS = 0.03
"""The mean of a moment, in standard deviations of one row's."""
_CHECKS = (
    "the responses vary more or less than the family allows",
    "the variance does not follow the mean as the family says",
    "the skewness is not the family's",
    "the tails are not the family's",
    "the block totals vary more or less than the family allows",
    "the block totals' variance does not follow their mean as the family says",
)


@dataclass(frozen=True)
class Misfit:
    what: str
    z: float
    gross: bool


def goodness_sums(problem: Problem, theta: Array, terms: Terms) -> Stats:
    family, shard, blocks = terms.family, terms.shard, terms.shard.blocks
    mu, right = family.mean(terms.eta), 1 - terms.mismatch
    variance = family.variance(mu) / shard.weight
    z = ratio(shard.y - mu, np.sqrt(variance))
    centre, spread = problem.profile.predictor_moments(theta[: problem.columns])
    level = np.clip((terms.eta - centre) / max(spread, 1e-9), -2, 2)
    moments = np.zeros((len(_CHECKS), len(shard)))
    skewness, kurtosis = family.shape(mu, shard.weight) or (None, None)
    # Rows with a tiny mean have wild moments, and are given less say.
    calm = right if skewness is None or kurtosis is None else right / (1 + np.abs(kurtosis) + skewness**2)
    square = z * z
    moments[0] = calm * (square - 1 - (0 if skewness is None else skewness * z))
    moments[1] = moments[0] * level
    if kurtosis is not None:
        moments[2] = calm**2 / np.maximum(right, 1e-300) * (z * (square - 3) - skewness)
        moments[3] = calm**3 / np.maximum(right, 1e-150) ** 2 * (square * (square - 6) + 3 - kurtosis)
    total_variance, total_level = blocks.sum(variance), blocks.sum(level) / shard.size
    steady = 1 if kurtosis is None else 1 + ratio(np.abs(blocks.sum(kurtosis * variance**2)), total_variance**2)
    usable = shard.complete & problem.clustered(shard) & (shard.size > 1)
    excess = usable * (ratio(blocks.sum(shard.y - mu) ** 2, total_variance) - 1) / steady
    moments[4:, blocks.starts] = excess, excess * total_level
    by_unit = problem.units(shard).sum(np.nan_to_num(moments.T))
    return {
        "sum": by_unit.sum(axis=0),
        "squares": (by_unit**2).sum(axis=0),
        "pearson": np.array([right @ square, right.sum()]),
    }


def worst_misfit(sums: Stats, rows: int) -> Misfit | None:
    # A binary response has no freedom beyond its mean, and its moments are zero but for rounding.
    z = ratio(sums["sum"], np.sqrt(sums["squares"] + 1e-12 * rows))
    worst = int(np.argmax(np.abs(z)))
    if abs(z[worst]) < _SIGNIFICANT:
        return None
    return Misfit(_CHECKS[worst], float(z[worst]), bool(abs(z[worst]) > _GROSS * np.sqrt(rows)))
