"""Does the fitted distribution hold? Moments that are zero if it does, whatever the mismatches.

If g(y) has mean zero under a row's own density, so has g(y) times the probability that the link is right.
Block totals need no such weight. The variances ignore that θ was estimated, which errs toward passing.
"""

import numpy as np
from scipy import special

from linkspark import limits
from linkspark.arrays import Array, ratio
from linkspark.engine.stats import Sums
from linkspark.frozen import frozen
from linkspark.inference.problem import Problem
from linkspark.methods.likelihood.terms import Terms

_SURE = 5.0
"""Standard errors, as a few guesses give them."""
_CLIPPED_VARIANCE = special.chdtr(3, 9) + 9 * special.chdtrc(1, 9)
_CLIPPED_PEAK = special.chdtr(1, 18) / np.sqrt(2) + np.exp(-4.5) * special.chdtrc(1, 9)
_CHECKS = (
    "the responses vary more or less than the family allows",
    "the variance does not follow the mean as the family says",
    "the skewness is not the family's",
    "the tails are not the family's",
    "the mean curves away from the model's",
    "the mean does not level off as the link function says",
    "the block totals vary more or less than the family allows",
    "the block totals' variance does not follow their mean as the family says",
)


@frozen
class Misfit:
    what: str
    z: float


@frozen
class MomentSums(Sums):
    """By check, over the sandwich's units."""

    sum: Array
    squares: Array


def _bounded_moments(z: Array) -> list[Array]:
    """Of a standard normal: variance, skewness and peakedness. Unbounded ones would drown in heavy tails."""
    z = np.clip(z, -3, 3)
    variance = z * z - _CLIPPED_VARIANCE
    return [variance, z * (z * z - 3), np.exp(-z * z / 2) - _CLIPPED_PEAK + variance / np.sqrt(32)]


def _polynomial_moments(z: Array, skewness: Array, kurtosis: Array) -> list[Array]:
    """Rows with a tiny mean have wild moments, and are given less say."""
    square, calm = z * z, 1 / (1 + np.abs(kurtosis) + skewness**2)
    return [
        calm * (square - 1 - skewness * z),
        calm**2 * (z * (square - 3) - skewness),
        calm**2 * calm * (square * (square - 6) + 3 - kurtosis),
    ]


def goodness_sums(problem: Problem, theta: Array, terms: Terms) -> MomentSums:
    family, shard, blocks = terms.family, terms.shard, terms.shard.blocks
    mu = family.mean(terms.eta)
    variance, shape = family.variance(mu) / shard.weight, family.shape(mu, shard.weight)
    total_variance = blocks.sum(variance)
    z, total_z = ratio(shard.y - mu, np.sqrt(variance)), ratio(blocks.sum(shard.y - mu), np.sqrt(total_variance))
    by_row, by_total = [z * z - 1, 0 * z, 0 * z], total_z**2 - 1
    if shape is not None:
        normal = family.normal_scores(shard.y, mu, shard.weight)
        by_row = _polynomial_moments(z, *shape) if normal is None else _bounded_moments(normal)
        by_total /= 1 + ratio(np.abs(blocks.sum(shape[1] * variance**2)), total_variance**2)
        if normal is not None and not shape[0].any():
            by_total = _bounded_moments(total_z)[0]

    centre, spread = problem.facts.predictor_moments(theta[: problem.columns])
    level = np.clip((terms.eta - centre) / max(spread, 1e-9 * abs(centre), 1e-150), -2, 2)
    moments = np.zeros((len(_CHECKS), len(shard)))
    moments[:4] = (1 - terms.mismatch) * np.array([by_row[0], by_row[0] * level, *by_row[1:]])
    curves = np.array([level**2 - 1, level * (level**2 - 2)])  # Nearly orthogonal to what the fit has matched.
    calm = 1 if shape is None else 1 / np.sqrt(1 + np.abs(shape[1]))
    moments[4:6] = (1 - terms.mismatch) * z * calm * curves
    by_total *= shard.complete & problem.is_small(shard) & (shard.size > 1)
    moments[6:, blocks.starts] = by_total, by_total * blocks.sum(level) / shard.size
    units = problem.units(shard)
    moments = moments if np.isfinite(moments.sum()) else np.nan_to_num(moments)
    by_unit = np.array([units.sum(moment) for moment in moments])
    return MomentSums(sum=by_unit.sum(axis=1), squares=np.einsum("ku,ku->k", by_unit, by_unit))


def _z_scores(sums: MomentSums, rows: int) -> Array:
    # A binary response has no freedom beyond its mean, and its moments are zero but for rounding.
    return ratio(sums.sum, np.sqrt(np.maximum(sums.squares, 0) + 1e-12 * rows))


def verdict_is_clear(guesses: list[MomentSums], rows: int) -> bool:
    """Whether the mean of independent guesses at the sums is sure to pass or fail as the sums themselves would."""
    z = np.array([_z_scores(sums, rows) for sums in guesses])
    variance = z.var(axis=0, ddof=1) / len(z)
    size, margin = np.abs(z.mean(axis=0)), _SURE * np.sqrt(np.maximum(variance, variance.mean()))
    return bool((size + margin < limits.MISFIT).all() or (size - margin > limits.MISFIT).any())


def worst_misfit(sums: MomentSums, rows: int) -> Misfit | None:
    z = _z_scores(sums, rows)
    worst = int(np.argmax(np.abs(z)))
    if abs(z[worst]) < limits.MISFIT:
        return None
    return Misfit(_CHECKS[worst], float(z[worst]))
