"""Things estimated along the way, whose error must reach the standard errors.

Let γ solve equations of its own, and let the main score S(θ, γ) depend on it. Stacking the two gives a
triangular Jacobian, so the stacked sandwich is the plain one with each unit's score raised by
(∂S/∂γ)·(that unit's share of γ's error).
"""

from abc import ABC, abstractmethod

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard


class Stacked(ABC):
    @abstractmethod
    def influence(self, shard: Shard, units: Segments) -> Array | None:
        """Each unit's share of γ's error, or None if γ does not come from the file's rows."""

    def influence_of_links(self, shard: Shard, units: Segments) -> Array | None:
        """The same, for any shard. Placebo links say nothing of γ."""
        return None if shard.is_placebo else self.influence(shard, units)

    @abstractmethod
    def outside_covariance(self) -> Array | None:
        """The variance of γ that no row shows, as that of an audit known only by its size."""
