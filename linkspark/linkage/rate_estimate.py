"""A description of the mismatches together with how well it is known. `advice.rate` makes them."""

from functools import partial

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.frozen import frozen
from linkspark.inference.designs.study import Study
from linkspark.inference.designs.variance import RowTerms, variances
from linkspark.inference.passes import Steps
from linkspark.inference.problem import Problem, over_rows
from linkspark.inference.stacked import Stacked
from linkspark.inference.units import Rows
from linkspark.linkage.mismatch import Mismatch


class RateError(Stacked):
    """The error of the parameters γ behind a rate. By default γ is the rate itself."""

    def gradient(self, shard: Shard) -> Matrix:
        """By row: d rate/dγ."""
        return np.ones((len(shard), 1))

    def influence(self, shard: Shard, units: Segments) -> Array | None:
        return None

    def outside_covariance(self) -> Array | None:
        return None


def std_error_of(error: RateError, problem: Problem) -> Steps[float]:
    """Of a rate that is estimated from the file's rows."""
    variance = yield from over_rows(partial(_squared_influence, error, problem))
    return float(np.sqrt(variance))


def _squared_influence(error: RateError, problem: Problem, shard: Shard) -> float:
    influence = error.influence(shard, problem.units(shard))
    return 0.0 if influence is None else float(np.sum(influence**2))


def design_std_error(error: RateError, study: Study, shards: ShardSet) -> float:
    """The same, allowing for the design's clusters."""
    return float(np.sqrt(max(variances(study, shards, partial(_row_influence, error))[0], 0.0)))


def _row_influence(error: RateError, shard: Shard) -> RowTerms:
    # No weight enters a rate.
    return RowTerms(error.influence(shard, Rows().of(shard)), weighted=np.zeros((len(shard), 1)))


@frozen
class IndependentError(RateError):
    """An error that is taken to be unrelated to that of the coefficients."""

    std_error: float

    def outside_covariance(self) -> Array:
        return np.array([[self.std_error**2]])


@frozen
class RateEstimate:
    mismatch: Mismatch
    source: str
    """The setting that gave it, or the way in which the file told it."""
    share: float
    """Wrong links, as a share of all rows used."""
    std_error: float = 0.0
    """Of `share`."""
    error: RateError | None = None
    rests_on_totals: bool = False
    """Whether most rows are in blocks that keep next to no information within them."""
    stray_share: float = 0.0
    """For a rate by link, under which lone rows have strays whatever the setting says."""
    weight_lost: float = 0.0
    """For a rate by link: roughly the share of the file's weight that doubtful links lose."""
    by_decoys: float = 1.0
    """For a rate by link: roughly the share of the wrong links that keep their weight, for decoys to cancel."""

    placebo_per_link: float = 0.0
    """Placebo links over real ones, if those are the decoys."""

    @property
    def relative_error(self) -> float:
        return self.std_error / self.share if self.share else 0.0

    def __str__(self) -> str:
        share = f"{min(max(self.share, 0), 1):.1%}"
        return f"{share} ± {self.std_error:.1%}" if self.std_error else share
