"""Bounded calibration: the part u of each link to discard, so that the weighted sums of φ meet their targets.

See "Link weights" in docs/mathematics.md. The driver solves on a sample of links, with the gradient of the whole file
in place of the sample's, and a pass checks each solution. A small file is its own sample.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg, special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats, Sums
from linkspark.frozen import frozen
from linkspark.inference.designs.clusters import group_sums
from linkspark.inference.pairs import Correction, SignedPairs
from linkspark.inference.passes import run
from linkspark.inference.problem import Problem
from linkspark.linkage.weights.basis import Basis
from linkspark.linkage.weights.targets import SpanningSums, signed_gram, spanning_sums, weighted_gram
from linkspark.prepare.blocks.hashing import uniform

FACTOR_STEP, _FACTOR_BINS = 0.01, 1_001
"""Of the histogram of the weights over the analysis weights. Its last bin holds all from 10 up."""
MOST_PASSES = 30
_RIDGE, _LISTED_RIDGE = 2.0, 0.05
"""Where targets conflict, each is missed in proportion to its ridge. So those of the listed columns come first."""
_STIFFER_IN_REPLICATES = 50
"""Times the other moments' ridge. Chasing those in the corners of the file would take replicate weights below zero."""
_RIDGE_GROWS_FROM = 50_000
"""Doubtful links. It keeps the problem of a large file as well conditioned as that of its sample."""
_SAMPLE_ROWS, _SAMPLE_VALUES = 50_000, 4e7
_CLOSE_ENOUGH = 0.25
"""Of Newton's decrement. No statistic is then further from its solution than half of the linkage's own noise in it."""
_SOLVED, _MOST_STEPS = 1e-13, 200
"""The same on the driver, where steps are cheap."""
_SHORTEST_STEP = 1e-6
_ROWS_AT_A_TIME = 2_048
_ROUNDING = 1e-12
_SAMPLE_SEED = 7_919
"""Added to the job's, so that the sample is unrelated to those drawn with that."""
_Cholesky = tuple[Array, bool]


@frozen
class Doubtful:
    """The links whose weights can move."""

    functions: Array
    bound: Array
    """c, the weight of a link of which nothing is discarded."""
    log_odds: Array
    """Of u at γ = 0, where the weight is κ."""
    link: Array | None = None
    """Under `link_id`: a hash that a link's rows share. They are all right or all wrong, and so share u."""

    def take(self, rows: Array | slice) -> "Doubtful":
        return Doubtful(*(values[..., rows] for values in vars(self).values() if values is not None))

    def by_link(self, values: Array) -> Array:
        """Each row's values give way to their mean over its link."""
        if self.link is None:
            return values
        distinct, number = np.unique(self.link, return_inverse=True)
        share = (self.bound / np.bincount(number, self.bound)[number]).astype(values.dtype)
        return np.asarray(group_sums(number, len(distinct), (values * share).T)[number].T)

    def in_parts(self) -> Iterator["Doubtful"]:
        """Of whole links, and small enough for φ to be written out."""
        parts = -(-len(self.bound) // _ROWS_AT_A_TIME)
        for part in range(parts):
            rows = slice(part * _ROWS_AT_A_TIME, (part + 1) * _ROWS_AT_A_TIME)
            yield self.take(rows if self.link is None else self.link % parts == part)

    def discarded(self, basis: Basis, coefficients: Array) -> tuple[Array, Array]:
        """The log-odds of u, and the weight."""
        log_odds = self.log_odds + self.by_link(basis.form(coefficients, self.functions))
        return log_odds, self.bound * special.expit(-log_odds)

    def loss(self, log_odds: Array) -> float:
        return float(self.bound @ np.logaddexp(0, -log_odds))

    def mobility(self, log_odds: Array) -> Array:
        """The share of its weight by which a link answers a unit of γ·φ in a replicate: u, or u at γ = 0 if more.

        With u alone, links near their bound would not move, though another rate would move the bound.
        """
        return special.expit(np.maximum(log_odds, self.log_odds))

    def importance(self) -> Array:
        """Roughly each link's part in the curvature. Rare levels and far values have the most."""
        prior = special.expit(self.log_odds)
        return self.by_link(np.sqrt(prior) * self.bound * np.einsum("ij,ij->j", self.functions, self.functions) ** 2)


def _can_move(pairs: SignedPairs) -> Array:
    return np.flatnonzero((pairs.own > pairs.link_totals * (1 + _ROUNDING)) & (pairs.link_totals > 0))


def _doubtful(pairs: SignedPairs, rows: Array, functions: Array) -> Doubtful:
    own, kept, histories = pairs.own[rows], pairs.link_totals[rows], pairs.shard.histories
    return Doubtful(functions, own, np.log((own - kept) / kept), histories.link[rows] if histories else None)


@frozen
class Weighted:
    """A shard's links at some γ."""

    weight: Array
    """By link, with the analysis weights scaled to a mean of one."""
    rows: Array
    """Those that can move. The rest is of these."""
    links: Doubtful
    log_odds: Array


@frozen
class Weighting:
    """All that a task needs to give a shard its weights."""

    basis: Basis
    correction: Correction
    coefficients: Array
    """γ."""

    def of(self, pairs: SignedPairs) -> Weighted:
        rows, weight = _can_move(pairs), pairs.link_totals.copy()
        links = _doubtful(pairs, rows, self.basis.of(pairs.shard, rows))
        log_odds, weight[rows] = links.discarded(self.basis, self.coefficients)
        return Weighted(weight, rows, links, log_odds)

    def plain(self, shard: Shard) -> Array:
        return self.correction.weighted(shard, np.full(len(shard), float(not shard.is_placebo)))


@frozen
class Grams(Sums):
    """Σ ffᵀ, under three sets of weights."""

    plain: Array
    target: Array
    fixed: Array
    """Over the links that cannot move."""
    bases: Stats
    plain_total: float
    plain_squares: float
    kept: float
    doubtful: int
    importance: float


def _grams(weighting: Weighting, pools: SpanningSums, shard: Shard) -> Grams | None:
    if not (len(shard) or shard.other_pool):
        return None
    basis, pairs = weighting.basis, weighting.correction.pairs(shard)
    functions, plain = basis.of(shard), weighting.plain(shard)
    kept, rows = pairs.link_totals, _can_move(pairs)
    target, bases = signed_gram(basis, pools, pairs, functions)
    fixed = kept.copy()
    fixed[rows] = 0.0
    return Grams(
        weighted_gram(functions, plain),
        target,
        weighted_gram(functions, fixed) if fixed.any() else 0 * target,
        bases,
        float(plain.sum()),
        float(plain @ plain),
        float(kept.sum()),
        len(rows),
        float(_doubtful(pairs, rows, functions[:, rows]).importance().sum()),
    )


@frozen
class WeightSums(Sums):
    gram: Array
    """Over the links that can move."""
    loss: float
    squares: float
    histogram: Array


def _weight_sums(weighting: Weighting, shard: Shard) -> WeightSums | None:
    if not len(shard):
        return None
    found, plain = weighting.of(weighting.correction.pairs(shard)), weighting.plain(shard)
    bins = np.rint(found.weight[plain > 0] / plain[plain > 0] / FACTOR_STEP)
    return WeightSums(
        weighted_gram(found.links.functions, found.weight[found.rows]),
        found.links.loss(found.log_odds),
        float(found.weight @ found.weight),
        np.bincount(np.minimum(bins, _FACTOR_BINS - 1).astype(int), minlength=_FACTOR_BINS),
    )


def _sampled(weighting: Weighting, rate: float, least: float, seed: int, shard: Shard) -> list[Doubtful]:
    """A link's chance is `least` and `rate` times its importance. It then stands for those that were not drawn."""
    if not len(shard) or shard.is_placebo:
        return []
    assert shard.key is not None
    pairs = weighting.correction.pairs(shard)
    rows = _can_move(pairs)
    links = _doubtful(pairs, rows, weighting.basis.of(shard, rows))
    chance = np.minimum(least + rate * links.importance(), 1.0)
    drawn = uniform(shard.key[rows] if links.link is None else links.link, seed + _SAMPLE_SEED) < chance
    return [replace(links, bound=links.bound / chance).take(drawn)]


@frozen
class _Sample:
    basis: Basis
    links: Doubtful
    ridge: Array

    @classmethod
    def draw(cls, weighting: Weighting, shards: ShardSet, grams: Grams, seed: int) -> "_Sample":
        rows = min(_SAMPLE_ROWS, _SAMPLE_VALUES / weighting.basis.functions)
        least = 1.0 if grams.doubtful <= rows else rows / grams.doubtful / 2
        kernel = partial(_sampled, weighting, rows / grams.importance / 2, least, seed)
        # Past the hook, since it would store the sampled rows for `resume`.
        parts = shards.bag.lean().flat_map(lambda shard: kernel(shard.fresh())).collect()
        by_field = zip(*(vars(part).values() for part in parts), strict=True)
        arrays = [np.concatenate(some, axis=-1) for some in by_field if some[0] is not None]
        ridge = np.where(weighting.basis.is_listed, _LISTED_RIDGE, _RIDGE) * max(grams.doubtful / _RIDGE_GROWS_FROM, 1)
        return cls(weighting.basis, Doubtful(*arrays), ridge)

    def _at(self, coefficients: Array) -> tuple[float, Array]:
        """The loss and its gradient, but for the targets' part."""
        log_odds, weight = self.links.discarded(self.basis, coefficients)
        loss = self.links.loss(log_odds) + float(self.ridge @ coefficients**2) / 2
        return loss, self.ridge * coefficients - self.basis.moments(weighted_gram(self.links.functions, weight))

    def curvature(self, coefficients: Array, for_replicates: bool = False) -> _Cholesky:
        found = np.zeros((len(self.basis), len(self.basis)))
        for links in self.links.in_parts():
            log_odds, weight = links.discarded(self.basis, coefficients)
            products = links.by_link(self.basis.products(links.functions))
            products *= np.sqrt(weight * (links.mobility(log_odds) if for_replicates else special.expit(log_odds)))
            found += products @ products.T
        found[np.diag_indices_from(found)] += self.ridge + _ROUNDING * np.diag(found)
        return linalg.cho_factor(found, overwrite_a=True, check_finite=False)

    def solve(self, start: Array, whole_gradient: Array, curvature: _Cholesky) -> tuple[Array, _Cholesky]:
        """By Newton's method, keeping the curvature for as long as it brings quick gains."""
        coefficients, (loss, gradient) = start, self._at(start)
        rest, earlier = whole_gradient - gradient, np.inf
        for _ in range(_MOST_STEPS):
            step = -linalg.cho_solve(curvature, gradient + rest, check_finite=False)
            if -step @ (gradient + rest) > earlier / 4:
                curvature = self.curvature(coefficients)
                step = -linalg.cho_solve(curvature, gradient + rest, check_finite=False)
            earlier, length = -step @ (gradient + rest), 1.0
            if earlier < _SOLVED:
                break
            while length > _SHORTEST_STEP:
                new_loss, new_gradient = self._at(coefficients + length * step)
                if new_loss + length * rest @ step <= loss - length * earlier / 10 + _ROUNDING * abs(loss):
                    break
                length /= 2
            else:
                break
            coefficients, loss, gradient = coefficients + length * step, new_loss, new_gradient
        return coefficients, curvature


@frozen
class Calibration:
    weighting: Weighting
    pools: SpanningSums
    grams: Grams
    sums: WeightSums
    converged: bool
    sample: _Sample | None = None
    """None if no link can move."""

    @cached_property
    def weighted(self) -> Array:
        """Σ ffᵀ under the weights."""
        return self.grams.fixed + self.sums.gram

    @property
    def to_full_size(self) -> float:
        """Gives the other links what the most doubtful ones lost, so that totals keep their size."""
        return self.grams.plain_total / self.grams.kept

    def response(self, gaps: Array) -> Array:
        """The change in γ that closes each column of gaps between the weighted sums and their targets."""
        if self.sample is None:
            return np.zeros_like(gaps)
        stiffer = self.sample.ridge * np.where(self.sample.basis.is_listed, 1, _STIFFER_IN_REPLICATES)
        curvature = replace(self.sample, ridge=stiffer).curvature(self.weighting.coefficients, for_replicates=True)
        return np.asarray(linalg.cho_solve(curvature, gaps))


def calibrate(
    basis: Basis, correction: Correction, problem: Problem, shards: ShardSet, seed: int, most_passes: int = MOST_PASSES
) -> Calibration:
    pools = run(shards, spanning_sums(basis, correction, problem))
    start = Weighting(basis, correction.under(problem, pools.totals), np.zeros(len(basis)))
    grams, sums = shards.sum_all([partial(_grams, start, pools), partial(_weight_sums, start)])
    found = Calibration(start, replace(pools, bases=grams.bases), grams, sums, converged=True)
    if not grams.doubtful:
        return found
    sample = _Sample.draw(start, shards, grams, seed)
    return _solved(replace(found, sample=sample), sample, shards, most_passes)


def _solved(found: Calibration, sample: _Sample, shards: ShardSet, most_passes: int) -> Calibration:
    """A step that the whole file does not bear out is halved."""
    moments, ridge = sample.basis.moments, sample.ridge
    wanted = moments(found.grams.target - found.grams.fixed)

    def loss(at: Calibration) -> float:
        coefficients = at.weighting.coefficients
        return float(at.sums.loss + coefficients @ (wanted + ridge * coefficients / 2))

    def gradient(at: Calibration) -> Array:
        return wanted + ridge * at.weighting.coefficients - moments(at.sums.gram)

    step, curvature = None, sample.curvature(found.weighting.coefficients)
    for _ in range(most_passes):
        coefficients = found.weighting.coefficients
        if step is None:
            solution, curvature = sample.solve(coefficients, gradient(found), curvature)
            step = solution - coefficients
        weighting = replace(found.weighting, coefficients=coefficients + step)
        (sums,) = shards.sum_all([partial(_weight_sums, weighting)])
        tried = replace(found, weighting=weighting, sums=sums)
        if not loss(tried) <= loss(found) + _ROUNDING * found.sums.loss:
            step = step / 2
            continue
        found, step = tried, None
        if gradient(found) @ linalg.cho_solve(curvature, gradient(found)) < _CLOSE_ENOUGH:
            return found
    return replace(found, converged=False)
