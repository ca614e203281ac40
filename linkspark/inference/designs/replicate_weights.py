"""Replicate weights: their scale, their degrees of freedom, and the mistakes that show in them."""

from collections.abc import Sequence

import numpy as np

from linkspark.arrays import Array, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.inference.designs.study import Replicates
from linkspark.prepare.options import StudyOptions

_OTHER_SCALE = 2.0
"""Replicates whose totals are this many times the survey weights', or as much less, are another kind of weight."""
_ROUNDING = 1e-5
"""Weights are published with about six digits. It is also R's tolerance for their rank."""
_MOSTLY = 0.45
"""With two strata or more, a stratified jackknife leaves about half of the weights or more as they are."""


def examine_replicates(shards: ShardSet, names: Sequence[str], options: StudyOptions) -> Replicates:
    sums = shards.sum(_sums)
    if not 1 / _OTHER_SCALE < sums["totals"].mean() / sums["weight"] < _OTHER_SCALE:
        raise InputError(
            f"The replicate weights, such as column {names[0]!r}, are on another scale than column "
            f"{options.survey_weights!r}. If they are multipliers, multiply them by the survey weight first."
        )
    is_stratified = sums["unchanged"] > _MOSTLY * sums["rows"] * len(names)
    if options.replicate_method == "jackknife" and is_stratified and not options.replicate_scale:
        raise InputError(
            f"The replicate weights, such as column {names[0]!r}, leave most weights as they are, as a stratified "
            "jackknife does. Give replicate_scale: (n − 1)/n for each replicate whose stratum has n units, or 1 for a "
            "paired jackknife (JK2)."
        )
    values = np.linalg.eigvalsh(sums["gram"])
    rank = int(np.sum(values > _ROUNDING**2 * values[-1] / len(names)))
    return Replicates(_scales(len(names), options), options.replicate_centre == "mean", rank)


def _scales(count: int, options: StudyOptions) -> Array:
    usual = {"bootstrap": 1 / (count - 1), "jackknife": 1 - 1 / count, "brr": 1 / (count * (1 - options.fay) ** 2)}
    return np.broadcast_to(options.replicate_scale or usual[str(options.replicate_method)], count).copy()


def _sums(shard: Shard) -> Stats:
    weight, factors = shard.sampling.survey_weight, shard.sampling.replicates
    assert weight is not None and factors is not None
    return {
        "rows": np.count_nonzero(weight),
        "weight": weight.sum(),
        "totals": weight @ factors,
        "unchanged": (weight > 0) @ np.sum(np.abs(factors - 1) < _ROUNDING, axis=1),
        "gram": gram(factors, weight**2),
    }
