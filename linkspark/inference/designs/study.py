"""What is known of the study once the rows are weighted. It stays on the driver."""

from dataclasses import field, replace
from typing import Any

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.designs.propensity import Propensity
from linkspark.prepare.study.strata import Strata


@frozen
class Replicates:
    scales: Array
    """By replicate: what multiplies its squared deviation."""
    around_mean: bool
    """Whether deviations are from the replicates' mean, and not from the estimate."""

    def deviations(self, shifts: Array) -> Array:
        """From each replicate's estimates, less the full sample's. The result's Gram matrix is the covariance."""
        centre = shifts[self.scales != 0].mean(axis=0) if self.around_mean else 0.0
        return np.sqrt(self.scales)[:, None] * (shifts - centre)


@frozen
class Study:
    strata: Strata
    is_clustered: bool
    rows: int
    """In the shards and in `other_rows`."""
    mean_weight: float
    """The mean analysis weight of the shards' rows."""
    replicates: Replicates | None = None
    propensity: Propensity | None = None
    other_rows: Bag[Shard] | None = None
    """Rows of the propensity model that are not in the shards. Their y says whether they were linked."""
    finite_strata: Strata | None = None
    """With the finite population correction, which `strata` lacks."""
    degrees_of_freedom: int = 1
    """Of the rows that are described. See `domains`."""
    summary: dict[str, Any] = field(default_factory=dict)
    """For the model file: `survey_design` and `missed_links`, each None if not asked for. See docs/surveys.md."""
    warnings: list[str] = field(default_factory=list)

    @property
    def has_fpc(self) -> bool:
        return self.finite_strata is not None

    def with_fpc(self) -> "Study":
        """Only for figures that take every link as right: wrong links are noise even in a census."""
        return replace(self, strata=self.finite_strata or self.strata)
