"""An *orphan* is a linked row whose block-mates were all missed. It cannot be unmixed, and gets no weight.

Where block-mates are missed for the same reasons, orphans are the very rows that stand for the unlinked. So the rows
that kept a mate stand for them in turn, by a second logistic regression on the predictors of being linked. Its
estimation is not stacked, which errs on the side of wide intervals.
"""

from dataclasses import replace

import numpy as np

from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.inference.designs.propensity import Propensity, fit_propensity
from linkspark.prepare.file_facts import FileFacts

_NOTABLE_SHARE = 0.005
"""Of the rows. Fewer orphans move no estimate."""
_LEAST_CHANCE = 0.1
"""No row stands for more than ten."""


def chance_of_a_mate(shards: ShardSet, facts: FileFacts) -> Propensity | None:
    """None unless there are enough orphans to matter, and enough other rows to stand for them."""
    sizes = facts.open_sizes
    orphans, others = sizes.counts[sizes.values == 1].sum(), (sizes.counts * sizes.values)[sizes.values > 1].sum()
    if orphans < _NOTABLE_SHARE * facts.rows or others < _LEAST_CHANCE * orphans:
        return None
    rows = ShardSet(shards.bag.flat_map(_as_observations))
    sums = rows.sum(lambda shard: np.bincount(shard.y.astype(int), shard.sampling.survey_weight, 2))
    return fit_propensity(rows) if isinstance(sums, np.ndarray) and sums.all() else None


def _as_observations(shard: Shard) -> list[Shard]:
    """With a pool there are no orphans."""
    if shard.other_pool or shard.analysis_weight is None:
        return []
    weight = shard.analysis_weight * shard.blocks.spread(~shard.certain)
    return [
        replace(
            shard, y=shard.blocks.spread(1.0 * (shard.size > 1)), sampling=replace(shard.sampling, survey_weight=weight)
        )
    ]


def standing_for_orphans(model: Propensity, shard: Shard) -> Shard:
    if not len(shard):
        return shard
    factor = np.where(shard.blocks.spread(shard.size > 1), 1 / np.maximum(model.chance(shard), _LEAST_CHANCE), 1.0)
    return replace(shard, sampling=replace(shard.sampling, for_orphans=factor))
