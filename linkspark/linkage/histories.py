"""Where a link has several rows, its first row stands for it in all that concerns the rate."""

from dataclasses import replace

import numpy as np

from linkspark.arrays import Array, Matrix, take_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.passes import once_a_pass
from linkspark.inference.units import Rows
from linkspark.linkage.rate_estimate import RateError
from linkspark.linkage.unmixing import Kinds


def one_row_a_link(shard: Shard) -> Shard:
    """Its blocks' sizes count links."""
    assert shard.histories
    view = shard.take(shard.histories.is_first)
    assert view.histories
    size, lost = view.histories.block_links[view.blocks.starts], 1 * view.histories.is_bereft[view.blocks.starts]
    return replace(view, size=size, lost=lost, unknown=lost, histories=None)


@once_a_pass
def links_of(shard: Shard) -> Kinds:
    """Each link is a kind of its own, of which its rows are."""
    assert shard.histories
    view, of_row = one_row_a_link(replace(shard, decoys={})), shard.histories.link_numbers()
    return Kinds(view, view.blocks.index[of_row[shard.blocks.starts]], of_row)


@frozen
class ErrorByLink(RateError):
    """That of a rate which was learned from one row of each link."""

    of_links: RateError

    def gradient(self, shard: Shard) -> Matrix:
        links = links_of(shard)
        return take_rows(self.of_links.gradient(links.one_of_each), links.of_row)

    def influence(self, shard: Shard, units: Segments) -> Array | None:
        assert shard.histories
        links = links_of(shard)
        found = self.of_links.influence(links.one_of_each, Rows().of(links.one_of_each))
        return None if found is None else np.asarray(units.sum(found[links.of_row], 1.0 * shard.histories.is_first))

    def outside_covariance(self) -> Array | None:
        return self.of_links.outside_covariance()
