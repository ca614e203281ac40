"""The table that users get: a row for each link, with its id and its weights."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.linkage.weights.calibration import Weighting
from linkspark.linkage.weights.replicates import Replication
from linkspark.linkage.weights.variables import WEIGHT
from linkspark.prepare import roles


def weight_names(replicates: int) -> list[str]:
    return [WEIGHT, *(f"{WEIGHT}_{number}" for number in range(1, replicates + 1))]


@frozen
class WeightTable:
    id: pa.Field
    weighting: Weighting
    scale: float
    """Takes the calibrated weights back to the scale of the survey's."""
    replication: Replication | None

    @property
    def schema(self) -> pa.Schema:
        """Replicates are in single precision, which halves a large output and is ample for a variance."""
        first, *others = weight_names(len(self.replication.plan) if self.replication else 0)
        return pa.schema([self.id, (first, pa.float64()), *((name, pa.float32()) for name in others)])

    def __call__(self, shard: Shard) -> Iterator[pa.Table]:
        if shard.labels is None or shard.is_placebo:
            return
        ids, shard = shard.labels[roles.ID], shard.fresh()
        with np.errstate(all="ignore"):
            found = self.weighting.of(self.weighting.correction.pairs(shard))
        columns = [found.weight * self.scale]
        if self.replication:
            columns += list(self.replication.weights(self.weighting.basis, shard, found, self.scale))
        yield pa.table([ids.cast(self.id.type), *columns], schema=self.schema)
