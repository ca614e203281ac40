"""How each replicate disturbs the sample: a multiplier m for each row, which follows the design.

The survey's own replicates serve if it has any. Otherwise each unit draws a sign, as in Fay's method, which leaves
every weight above zero. Signs are centred within strata. See "Link weights" in docs/mathematics.md.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, Matrix, cross, dense, gram, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Sums, add
from linkspark.frozen import frozen
from linkspark.inference.designs.clusters import Totals, by_cluster, group_sums
from linkspark.inference.designs.propensity import Propensity
from linkspark.inference.designs.study import Study
from linkspark.inference.units import Units
from linkspark.prepare.blocks.hashing import mixed

_USUAL_SPREAD = 0.5
"""One less Fay's factor."""


def signs(keys: Array, count: int, seed: int) -> Array:
    """By key and replicate: 1 or −1."""
    salts = mixed(mixed(np.full(1, (seed + 1) % 2**64, np.uint64)) + np.arange(-(-count // 64), dtype=np.uint64))
    words = mixed(mixed(keys)[:, None] ^ salts).astype("<u8", copy=False)
    return 2 * np.unpackbits(words.view(np.uint8), axis=1, count=count).view(np.int8) - 1


def _cluster_keys(cluster: Array) -> Array:
    return cluster[:, 0] ^ mixed(cluster[:, 1] + np.uint64(1))


@frozen
class Perturbation:
    scales: Array
    """By replicate: what multiplies its squared deviation, in a variance."""
    fay: float | None
    """None for the survey's own replicates."""
    seed: int
    units: Units | None = None
    """Without a design."""
    spread: Array | None = None
    """By stratum: what multiplies its centred signs."""
    mean_sign: Array | None = None
    """By stratum and replicate."""
    propensity: Propensity | None = None
    propensity_shifts: Array | None = None
    """By coefficient and replicate."""

    def __len__(self) -> int:
        return len(self.scales)

    def reaches(self, shard: Shard) -> bool:
        """Placebo links have no id. They have multipliers only through a cluster, or the survey's replicates."""
        return not shard.is_placebo or shard.sampling.cluster is not None or shard.sampling.replicates is not None

    def multipliers(self, shard: Shard) -> Array:
        """By row and replicate. Under `reweight_by` they include the change in the chance of being linked."""
        found = self._of_design(shard)
        if self.propensity is None or self.propensity_shifts is None:
            return found
        chance = self.propensity.chance(shard)[:, None]
        assert shard.sampling.link_predictors is not None
        shift = np.asarray(shard.sampling.link_predictors @ self.propensity_shifts)
        return found * np.maximum(1 - (1 - chance) * shift, 0).astype(np.float32)

    def _of_design(self, shard: Shard) -> Array:
        if self.spread is None or self.mean_sign is None:
            assert shard.sampling.replicates is not None
            return shard.sampling.replicates.astype(np.float32)
        stratum = np.zeros(1, int) if len(self.spread) == 1 else shard.sampling.stratum
        found = signs(self._keys(shard), len(self), self.seed) - self.mean_sign[stratum].astype(np.float32)
        found *= self.spread[stratum, None].astype(np.float32)
        return np.maximum(found + 1, 0, out=found)

    def _keys(self, shard: Shard) -> Array:
        """By row: its unit's."""
        if shard.sampling.cluster is not None:
            return _cluster_keys(shard.sampling.cluster)
        assert shard.key is not None
        if self.units is None:
            return shard.key
        units = self.units.of(shard)
        return units.spread(units.min(shard.key))

    def errors(self, covariance: Array) -> Array:
        """By statistic and replicate: errors with this covariance, for what the multipliers do not show."""
        rng = np.random.default_rng([self.seed, 1])
        balanced = rng.permuted(np.tile(np.resize([1.0, -1.0], len(self)), (len(covariance), 1)), axis=1)
        return _root(covariance) @ balanced / np.sqrt(np.abs(self.scales).sum())


def _root(covariance: Array) -> Array:
    """The symmetric one, which does not depend on the signs of eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


@frozen
class _SignSums(Sums):
    """By stratum, over the units that have a key. g is the score of the model of being linked."""

    units: Array
    signs: Array
    scores: Array | None = None
    """Σ g."""
    signed_scores: Array | None = None
    """Σ spread·sign·g, over all strata."""


def _sign_sums(plan: Perturbation, stratum: Array, keys: Array, scores: Matrix | None) -> _SignSums:
    assert plan.spread is not None
    strata, drawn = len(plan.spread), signs(keys, len(plan), plan.seed).astype(np.float32)
    found = _SignSums(np.bincount(stratum, minlength=strata), group_sums(stratum, strata, drawn).astype(float))
    if scores is None:
        return found
    signed = cross(scores, drawn.astype(float), plan.spread[stratum])
    return replace(found, scores=group_sums(stratum, strata, scores), signed_scores=signed)


def _strata_of(shard: Shard) -> Array:
    return np.zeros(len(shard), int) if shard.sampling.stratum is None else shard.sampling.stratum


def _of_rows(plan: Perturbation, model: Propensity | None, shard: Shard) -> _SignSums | None:
    if not len(shard):
        return None
    firsts = plan.units.of(shard).starts if plan.units else slice(None)
    return _sign_sums(plan, _strata_of(shard)[firsts], plan._keys(shard)[firsts], model and model.scores(shard, 1.0))


def _as_totals(model: Propensity | None, is_in_fit: bool, shard: Shard) -> Iterator[Totals]:
    if len(shard):
        scores = model.scores(shard, 1.0 if is_in_fit else shard.y) if model else None
        yield Totals(_strata_of(shard), shard.sampling.cluster, None, scores, {})


def _of_clusters(plan: Perturbation, units: Totals) -> _SignSums:
    assert units.stratum is not None and units.cluster is not None
    return _sign_sums(plan, units.stratum, _cluster_keys(units.cluster), units.linkage)


@frozen
class _UnlinkedSums(Sums):
    scores: Array
    """By stratum: Σ g."""
    products: Array
    """Σ spread²·ggᵀ."""


def _of_unlinked(spread: Array, model: Propensity, shard: Shard) -> _UnlinkedSums:
    scores, stratum = model.scores(shard, shard.y), _strata_of(shard)
    return _UnlinkedSums(group_sums(stratum, len(spread), scores), gram(scores, spread[stratum] ** 2))


def perturbation_for(study: Study | None, units: Units, shards: ShardSet, count: int, seed: int) -> Perturbation:
    """`units` are the independent pieces of a file without a design."""
    if study and study.replicates:
        return _from_survey(study, shards, seed)
    sizes = study.strata.units if study else None
    factors = study.strata.factors if study else np.ones(1)
    # Lonely strata can inflate the others' factors, and no multiplier may fall below zero.
    widest = np.max(factors * (1 if sizes is None else (sizes - 1) / sizes))
    spread = np.floor(100 * _USUAL_SPREAD / np.sqrt(max(widest, 1.0)) + 1e-6) / 100
    scales = np.full(count, 1 / (count * spread**2))
    plan = Perturbation(scales, round(1 - spread, 2), seed, None if study else units, spread * np.sqrt(factors))
    model, others = (study.propensity, study.other_rows) if study else (None, None)
    if study and study.is_clustered:
        rows = shards.bag.lean().flat_map(partial(_as_totals, model, True))
        rows = rows.union(others.flat_map(partial(_as_totals, model, False))) if others else rows
        sums = by_cluster(rows, study.rows, int(study.strata.units.sum())).sum(partial(_of_clusters, plan))
        others = None
    else:
        sums = shards.sum(partial(_of_rows, plan, model))

    # The design's other units are rejected or unlinked rows, with no key. The driver draws the sum of their signs.
    sizes = sums.units if sizes is None else np.maximum(sizes, sums.units)
    rng, absent = np.random.default_rng([seed, 0]), (sizes - sums.units)[:, None]
    absent_signs = 2.0 * rng.binomial(absent, 0.5, (len(sizes), count)) - absent
    mean_sign = (sums.signs + absent_signs) / sizes[:, None] * (sizes > 1)[:, None]
    plan = replace(plan, mean_sign=mean_sign)
    if model is None:
        return plan
    assert plan.spread is not None
    totals, moved = sums.scores, sums.signed_scores
    if others and (unlinked := others.sum(partial(_of_unlinked, plan.spread, model))):
        means = ratio(unlinked.scores * plan.spread[:, None], 1.0 * absent)
        scatter = unlinked.products - means.T @ (means * absent)
        moved = moved + means.T @ absent_signs + _root(scatter) @ rng.standard_normal((len(scatter), count))
        totals = totals + unlinked.scores
    moved = moved - (totals * plan.spread[:, None]).T @ mean_sign
    return replace(plan, propensity=model, propensity_shifts=model.inverse_information @ moved)


def _score_shifts(model: Propensity, is_in_fit: bool, shard: Shard) -> Array | None:
    if not len(shard):
        return None
    assert shard.sampling.replicates is not None
    return cross(dense(model.scores(shard, 1.0 if is_in_fit else shard.y)), shard.sampling.replicates - 1)


def _from_survey(study: Study, shards: ShardSet, seed: int) -> Perturbation:
    assert study.replicates
    plan, model = Perturbation(study.replicates.scales, None, seed), study.propensity
    if model is None:
        return plan
    moved = shards.sum(partial(_score_shifts, model, True))
    moved = add(moved, study.other_rows.sum(partial(_score_shifts, model, False)) if study.other_rows else None)
    return replace(plan, propensity=model, propensity_shifts=model.inverse_information @ moved)
