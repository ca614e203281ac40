"""The rate from safe matches: how much flatter the other rows' responses are than theirs.

Safe matches are seldom a random sample, so like is compared with like. Rows are put into classes by their fitted value
and by how much their covariates look like a safe match's. With ē the mean residual of a class, n its other rows
and z its centred mean η,

    gap = Σ n·z·(ē of the safe matches − ē of the others)

is the covariance of η and y that wrong links took away. Wrong links within blocks take the share a of the covariance
within blocks, and leave W = Σ z·(y − ȳ of the block), so a = gap/(gap + W). Strays take their share of all of it.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from linkspark.arrays import Array, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.passes import run
from linkspark.inference.problem import over_rows
from linkspark.linkage.at_risk import AtRisk, can_be_wrong
from linkspark.linkage.rate_estimate import RateError, RateEstimate, design_std_error, std_error_of
from linkspark.methods.analysis import Analysis
from linkspark.prepare.file_facts import FileFacts

_FITTED_CLASSES = 11
"""Odd, so that no edge is at the mean."""
_MOST_LIKENESS_CLASSES, _SAFE_PER_LIKENESS_CLASS = 9, 400
_LEAST_IN_CLASS = 5
_PROBE_RATE = 1e-3


@frozen
class _Classes:
    """Of a linear index, about equally large."""

    direction: Array
    edges: Array

    @classmethod
    def along(cls, direction: Array, count: int, facts: FileFacts) -> "_Classes":
        centre = facts.x_sums @ direction / facts.rows
        spread = np.sqrt(max(direction @ facts.centred_gram @ direction, 0) / facts.rows)
        return cls(direction, centre + spread * special.ndtri(np.arange(1, count) / count))

    def __len__(self) -> int:
        return len(self.edges) + 1

    def of(self, shard: Shard) -> Array:
        return np.searchsorted(self.edges, shard.x @ self.direction)


@frozen
class _SafeSums(Sums):
    rows: int
    x: Array


def _likeness_classes(analysis: Analysis) -> _Classes:
    """Along the linear regression of being a safe match on the covariates."""
    sums = run(analysis.prepared.shards, over_rows(_safe_sums))
    gram = analysis.facts.x_gram
    scale = np.sqrt(np.diag(gram))
    direction = np.linalg.solve(gram / np.outer(scale, scale), sums.x / scale) / scale
    count = int(np.clip(sums.rows // _SAFE_PER_LIKENESS_CLASS, 1, _MOST_LIKENESS_CLASSES))
    return _Classes.along(direction, count | 1, analysis.facts)


def _safe_sums(shard: Shard) -> _SafeSums:
    return _SafeSums(rows=int(shard.safe.sum()), x=shard.x.T @ (1.0 * shard.safe))


@frozen
class _Comparison(RateError):
    family: Family
    fitted: _Classes
    likeness: _Classes
    alone_too: bool
    mean_residual: Array | None = None
    """For the safe matches and for the others, by class."""
    sensitivity: Array | None = None
    """The same: how the rate moves with one row's residual."""

    def parts(self, shard: Shard) -> tuple[Array, Array, Array, Array]:
        """η, the class, the residual, and which rows are safe matches and which can be wrong."""
        eta = shard.predictor(self.fitted.direction)
        group = self.fitted.of(shard) * len(self.likeness) + self.likeness.of(shard)
        kinds = np.array([shard.safe, can_be_wrong(shard, self.alone_too)])
        return eta, group, shard.y - self.family.mean(eta), kinds

    def influence(self, shard: Shard, units: Segments) -> Array:
        assert self.mean_residual is not None and self.sensitivity is not None
        _, group, residual, kinds = self.parts(shard)
        terms = kinds * self.sensitivity[:, group] * (residual - self.mean_residual[:, group])
        return units.sum(terms.sum(axis=0))[:, None]


@frozen
class _SplitBlock(Sums):
    rows: Array
    """By class."""
    y: float


@frozen
class _ClassSums(Sums):
    rows: Array
    residual: Array
    """These two are for the safe matches and then the others. The rest are for the others."""
    eta: Array
    y: Array
    block_mean: Array
    split: dict[int, _SplitBlock]


def _class_sums(comparison: _Comparison, shard: Shard) -> _ClassSums:
    eta, group, residual, kinds = comparison.parts(shard)
    blocks, others = shard.blocks, kinds[1]

    def by_class(values: Array) -> Array:
        return np.bincount(group, values, len(comparison.fitted) * len(comparison.likeness))

    rows, residuals = (np.array([by_class(kind * values) for kind in kinds]) for values in (1.0, residual))
    sums = _ClassSums(rows, residuals, by_class(others * eta), by_class(others * shard.y), np.zeros(rows.shape[1]), {})
    if shard.part_of is not None:
        return replace(sums, split={shard.part_of: _SplitBlock(rows[1], shard.y.sum())})
    return replace(sums, block_mean=by_class(others * blocks.spread(blocks.sum(shard.y) / blocks.sizes)))


def rate_from_safe_matches(analysis: Analysis, at_risk: AtRisk) -> RateEstimate | None:
    """None if the safe matches are too few, or the model too weak, to show anything."""
    starts, stray_share = analysis.starts, analysis.linkage.stray_share
    fitted = _Classes.along(starts.naive_beta, _FITTED_CLASSES, analysis.facts)
    comparison = _Comparison(starts.first.family, fitted, _likeness_classes(analysis), bool(stray_share))
    sums = run(starts.shards, over_rows(partial(_class_sums, comparison)))
    shared = (sums.rows >= _LEAST_IN_CLASS).all(axis=0)
    if shared.sum() < 2:
        return None
    others, mean_residual = sums.rows[1] * shared, ratio(sums.residual, sums.rows)
    z = shared * (ratio(sums.eta, others) - sums.eta @ shared / others.sum())
    block_mean = sums.block_mean
    for block in sums.split.values():
        block_mean = block_mean + block.rows * block.y / block.rows.sum()

    gap = (others * z) @ (mean_residual[0] - mean_residual[1])
    whole, within = z @ sums.y, z @ (sums.y - block_mean)
    probe = at_risk.uniform(_PROBE_RATE, stray_share, "").mismatch
    reach = ratio(at_risk.block_rows.counts @ (1 / at_risk.random_rates), np.array(at_risk.with_mates))
    # Only the block-mates that are in the fit show the covariance within blocks.
    sizes = analysis.facts.open_sizes
    seen = float(ratio(np.array(1.0 * at_risk.with_mates), (sizes.values - 1) @ sizes.counts))
    within_blocks = seen * within * (whole + gap) / whole if stray_share else seen * within + reach * gap
    lost_per_rate = float(probe.to_strays * (whole + gap) + probe.to_mates * within_blocks * (seen > 0))
    # η falls as the mean rises under the reciprocal link.
    if not lost_per_rate * whole > 0:
        return None
    rate = gap / lost_per_rate
    per_gap = np.array([1 - np.clip(rate * reach, 0, 1), -1])[:, None] / lost_per_rate
    error = replace(comparison, mean_residual=mean_residual, sensitivity=ratio(per_gap * others * z, sums.rows))
    std_error = run(starts.shards, std_error_of(error, analysis.problem))
    if analysis.study:  # Safe matches may come in clusters, whose other traits would then pass for mismatches.
        std_error = max(std_error, design_std_error(error, analysis.study, starts.shards))
    rate = float(np.clip(rate, 0, at_risk.highest_rate(stray_share)))
    return at_risk.uniform(rate, stray_share, "safe_match", std_error, error)
