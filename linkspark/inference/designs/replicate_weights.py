"""Replicate weights: their scale, their degrees of freedom, and the mistakes that show in them."""

from collections.abc import Sequence

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Largest, Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.inference.designs.study import Replicates
from linkspark.prepare.options import StudyOptions

_OTHER_SCALE = 2.0
"""Replicates whose totals are this many times the survey weights', or as much less, are another kind of weight."""
_FLAG_SCALE = 0.2
"""Fay's factor, the least by which a replicate multiplies a weight that it keeps, is seldom below 0.3."""
ROUNDING = 1e-5
"""Weights are published with about six digits. It is also R's tolerance for their rank."""
_MOSTLY = 0.45
"""With two strata or more, a stratified jackknife leaves about half of the weights or more as they are."""


@frozen
class _ReplicateSums(Sums):
    rows: int
    weight: float
    totals: Array
    unchanged: Array
    """These two are by replicate: its weights' sum, and the rows in which it equals the survey weight."""
    ends: Largest
    """The largest value and minus the smallest, of the survey weight and then of each replicate."""


def examine_replicates(shards: ShardSet, names: Sequence[str], options: StudyOptions) -> tuple[Replicates, list[str]]:
    """With warnings."""
    sums = shards.sum(_sums)
    scale = sums.totals / sums.weight
    if not 1 / _OTHER_SCALE < scale.mean() < _OTHER_SCALE:
        raise InputError(
            f"The replicate weights, such as column {names[0]!r}, are on another scale than column "
            f"{options.survey_weights!r}. If they are multipliers, multiply them by the survey weight first."
        )
    is_stratified = sums.unchanged.sum() > _MOSTLY * sums.rows * len(names)
    if options.replicate_method == "jackknife" and is_stratified and not options.replicate_scale:
        raise InputError(
            f"The replicate weights, such as column {names[0]!r}, leave most weights as they are, as a stratified "
            "jackknife does. Give replicate_scale: (n − 1)/n for each replicate whose stratum has n units, or 1 for a "
            "paired jackknife (JK2)."
        )
    highest, below = sums.ends.value
    is_constant = (highest == -below) & (highest != 0)
    # Where the survey weights are equal too, a true replicate may be constant on a part of the sample.
    if len(flags := np.flatnonzero(is_constant[1:] & (~is_constant[0] | (scale < _FLAG_SCALE)))):
        raise InputError(
            f"Column {names[int(flags[0])]!r} (replicate_weights) is the same in every row, and so is no replicate. "
            "Leave it out."
        )
    copies = [names[place] for place in np.flatnonzero(sums.unchanged == sums.rows).tolist()]
    warnings = [
        f"Column {name!r} (replicate_weights) equals column {options.survey_weights!r}. If it is the full sample's "
        "weight and not a replicate, leave it out."
        for name in copies
        if len(copies) == 1
    ]
    return Replicates(_scales(len(names), options), options.replicate_centre == "mean"), warnings


def _scales(count: int, options: StudyOptions) -> Array:
    usual = {"bootstrap": 1 / (count - 1), "jackknife": 1 - 1 / count, "brr": 1 / (count * (1 - options.fay) ** 2)}
    return np.broadcast_to(options.replicate_scale or usual[str(options.replicate_method)], count).copy()


def _sums(shard: Shard) -> _ReplicateSums | None:
    weight, factors = shard.sampling.survey_weight, shard.sampling.replicates
    if weight is None or factors is None or not weight.any():
        return None
    factors, weight = factors[weight > 0], weight[weight > 0]
    given = np.column_stack([weight, factors * weight[:, None]]).astype(np.float32)  # Which undoes the rounding.
    unchanged = np.sum(np.abs(factors - 1) < ROUNDING, axis=0)
    ends = Largest(np.array([given.max(axis=0), -given.min(axis=0)]))
    return _ReplicateSums(len(weight), weight.sum(), weight @ factors, unchanged, ends)
