"""What the blocks say: whether their members are unrelated, whether links were ties, and the rate from totals.

Wrong links within a block change neither its total nor the spread between totals. They flatten only the slope within
blocks. Take z = η and μ from the plain fit, split each and y into a block mean and a deviation, and let B and W be sums
of products of z with the means and with the deviations. The slope between blocks is s = B_y/B_μ, and

    W_y = s·(W_μ − rate·W_μᵃ),   where W_μᵃ weights each block by M/(M − 1).

That holds under no model, but only if block-mates are as unrelated as strangers. Real block-mates share much that the
formula leaves out, and then the two slopes differ on a perfectly linked file.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from linkspark import limits
from linkspark.arrays import Array, Matrix, dense, gram, ratio, take_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard, is_nearly_known
from linkspark.engine.stats import Stats, Sums
from linkspark.frozen import frozen
from linkspark.inference.passes import Steps, once_a_pass
from linkspark.inference.problem import Problem, over_rows, split_totals
from linkspark.linkage.at_risk import AtRisk
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.methods.analysis import Analysis
from linkspark.methods.blend import Blend
from linkspark.methods.block_means import BlockMeans, has_enough_blocks, leaves_out_blocks

_MOST_COLUMNS_TESTED = 50
_WITHIN_Y, _WITHIN_MU, _WITHIN_REDRAWN, _BETWEEN_Y, _BETWEEN_MU = range(5)


@frozen
class BlockEvidence:
    mates_are_unrelated: bool
    """And the blocks are enough for their totals to judge other methods."""
    ties_are_evident: bool
    rate: RateEstimate | None
    """From the two slopes."""
    shows_within: bool = False
    """Whether some covariate is clearly associated with y within blocks, as it would not be under ties."""

    def totals_are_fair(self, at_risk: AtRisk) -> bool:
        """Whether a fit to block totals stays close to the row-level regression."""
        sizes = at_risk.block_rows
        in_large_blocks = sizes.counts[sizes.values > limits.SMALL_BLOCK].sum()
        return self.mates_are_unrelated or bool(2 * in_large_blocks < at_risk.rows)


@frozen
class _Slopes(RateError):
    problem: Problem
    beta: Array
    totals: Stats
    sensitivity: Array | None = None
    """How the rate moves with each of the five sums."""

    def means(self, shard: Shard) -> BlockMeans:
        return BlockMeans(self.problem.family, self.beta, shard, self.totals.get(shard.part_of))

    def included(self, shard: Shard) -> Array:
        known = is_nearly_known(shard.size, shard.unknown) | (not leaves_out_blocks(self.problem))
        return shard.blocks.spread(known)

    def y_deviation(self, means: BlockMeans) -> Array:
        """The responses of a register's other rows are unknown, so their fitted mean stands in."""
        shard = means.shard
        centre = means.mean("mu") if shard.other_pool else means.total("y") / shard.size
        return self.included(shard) * (shard.y - shard.blocks.spread(centre))

    def products(self, means: BlockMeans) -> Array:
        """By row: its part in each of the five sums."""
        shard, facts, spread = means.shard, self.problem.facts, means.shard.blocks.spread
        included, z_mean = self.included(shard), spread(means.mean("x") @ self.beta)
        z_within = included * (shard.x @ self.beta - z_mean)
        z_between = included * (z_mean - facts.x_sums @ self.beta / facts.rows)
        mu_within = means.mu - spread(means.mean("mu"))
        within = [z_within * part for part in (self.y_deviation(means), mu_within, means.rate_slope)]
        # A row stands for its block's mean, which is the same in sum and lets a large block count by row.
        mu = spread(means.mean("mu")) if shard.other_pool else means.mu
        return np.array([*within, z_between * (shard.y - facts.mean), z_between * (mu - facts.mean)]).T

    def influence(self, shard: Shard, units: Segments) -> Array:
        # Several fits in a pass share one rate.
        known = _influences(shard)
        if id(self) not in known:
            known[id(self)] = self, self.products(self.means(shard)) @ self.sensitivity
        return units.sum(known[id(self)][1])[:, None]


@once_a_pass
def _influences(shard: Shard) -> dict[int, tuple[_Slopes, Array]]:
    return {}


@frozen
class _Spread(Sums):
    blocks: float
    inverse_sizes: float
    squares: Array
    fourths: Array
    """Of the blocks' means, by variable."""
    row_squares: Array
    row_fourths: Array


@frozen
class _BlockSums(Sums):
    products: Array
    """The five sums."""
    products_meat: Array
    association: Array
    """Of each column with y, within blocks."""
    association_meat: Array
    spread: _Spread


def _sums(slopes: _Slopes, shard: Shard) -> _BlockSums:
    means, units = slopes.means(shard), slopes.problem.units(shard)
    products = np.column_stack([units.sum(column) for column in slopes.products(means).T])
    deviation = slopes.y_deviation(means)
    # In a block that is its own pool the deviations sum to nothing, which takes care of the columns' means.
    sum_to_nothing = units is shard.blocks and not shard.other_pool
    association = Blend(shard, deviation, None if sum_to_nothing else -deviation, means.mean("x"))
    by_unit = association.unit_sums(units)
    return _BlockSums(
        products=products.sum(axis=0),
        products_meat=gram(products),
        association=association.total(),
        association_meat=gram(take_rows(by_unit, np.flatnonzero(shard.size > 1)) if sum_to_nothing else by_unit),
        spread=_spread_sums(slopes, means),
    )


def _spread_sums(slopes: _Slopes, means: BlockMeans) -> _Spread:
    """Of y, of η and of the columns: the squared distance of each block's mean from the file's, times its rows."""
    shard, facts, d = means.shard, slopes.problem.facts, slopes.problem.columns
    columns = np.unique(np.linspace(0, d - 1, _MOST_COLUMNS_TESTED).astype(int))
    centre, x_mean = facts.x_means, means.mean("x")
    mates = np.flatnonzero(shard.size + shard.lost > 1)
    size, count = shard.size[mates], means.total("count")[mates]

    def squares_of(y: Array, x: Matrix) -> Array:
        """A row for each variable."""
        found = np.empty((2 + len(columns), len(y)))
        found[0], found[1], found[2:] = y, x @ slopes.beta, dense(x if len(columns) == d else x[:, columns]).T
        found -= np.concatenate([[facts.mean, centre @ slopes.beta], centre[columns]])[:, None]
        return np.square(found, out=found)

    squares = squares_of(means.total("y")[mates] / size, take_rows(x_mean, mates)) * count
    squares[0] *= size / count
    # Each part of a split block brings its share of the block.
    share, rows = shard.blocks.sizes[mates] / size, squares_of(shard.y, shard.x)
    return _Spread(
        blocks=share.sum(),
        inverse_sizes=float(share @ (1 / size)),
        squares=squares @ share,
        fourths=squares**2 @ share,
        row_squares=rows.sum(axis=1),
        row_fourths=np.einsum("ij,ij->i", rows, rows),
    )


def _are_unrelated(sums: _Spread, rows: int) -> bool:
    blocks, variance = sums.blocks, sums.row_squares / rows
    varies = variance > 1e-20 * np.max(variance)
    excess = ratio(sums.squares / blocks, variance) - limits.RELATED_FROM
    # Two views of chance, since the first is too wide for a rare category and the second for a few telling blocks.
    kurtosis = ratio(sums.row_fourths / rows, variance**2) - 3
    if_unrelated = np.maximum(2 + kurtosis * sums.inverse_sizes / blocks, 1)
    as_found = np.maximum(ratio(sums.fourths / blocks, variance**2) - (excess + limits.RELATED_FROM) ** 2, 2)
    chance = np.sqrt(np.minimum(np.maximum(if_unrelated, 0), np.where(kurtosis > 10, np.inf, as_found)) / blocks)
    return not (varies & (excess > limits.BEYOND_CHANCE * chance)).any()


def _association_p_value(sums: _BlockSums, problem: Problem) -> float:
    """A score test of every covariate against y, within blocks."""
    scale = np.sqrt(np.diag(problem.facts.x_gram))
    values, vectors = np.linalg.eigh(sums.association_meat / np.outer(scale, scale))
    varies = values > 1e-9 * max(values[-1], 1e-300)
    along = vectors[:, varies].T @ (sums.association / scale)
    return float(special.chdtrc(varies.sum(), along**2 @ (1 / values[varies]))) if varies.any() else 1.0


def examine_blocks(analysis: Analysis, at_risk: AtRisk) -> Steps[BlockEvidence]:
    problem, beta = analysis.problem, analysis.starts.naive_beta
    if analysis.linkage.brings_records or not (analysis.linkage.has_blocks and at_risk.with_mates):
        return BlockEvidence(False, False, None)
    slopes = _Slopes(problem, beta, {})
    slopes = replace(slopes, totals=(yield from split_totals(problem, partial(_part_totals, slopes))))
    sums = yield from over_rows(partial(_sums, slopes))
    unrelated = has_enough_blocks(problem) and _are_unrelated(sums.spread, problem.facts.rows)
    shows_within = _association_p_value(sums, problem) < limits.NO_ASSOCIATION

    total = sums.products
    slope = float(ratio(total[_BETWEEN_Y], total[_BETWEEN_MU]))
    if problem.facts.blocks <= problem.columns or not (slope > 0 and total[_WITHIN_REDRAWN]):
        return BlockEvidence(unrelated, False, None, shows_within)
    rate = (total[_WITHIN_MU] - total[_WITHIN_Y] / slope) / total[_WITHIN_REDRAWN]
    per_between = total[_WITHIN_Y] / (slope**2 * total[_BETWEEN_MU])
    sensitivity = np.array([-1 / slope, 1, -rate, per_between, -slope * per_between]) / total[_WITHIN_REDRAWN]
    std_error = float(np.sqrt(max(sensitivity @ sums.products_meat @ sensitivity, 0)))
    highest = at_risk.highest_rate(0.0)
    estimate = at_risk.uniform(
        float(np.clip(rate, 0, highest)), 0.0, "moments", std_error, replace(slopes, sensitivity=sensitivity)
    )
    ties_rate = total[_WITHIN_MU] / total[_WITHIN_REDRAWN]
    like_ties = rate > max(ties_rate - limits.BEYOND_CHANCE * std_error, limits.BEYOND_CHANCE * std_error)
    return BlockEvidence(unrelated, bool(like_ties and not shows_within), estimate, shows_within)


def _part_totals(slopes: _Slopes, shard: Shard) -> Stats:
    return slopes.means(shard).totals()
