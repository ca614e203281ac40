"""What one linkage's correction hands to the job that joins them all: each link's weights, and its decoys unpacked."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, dense, ratio
from linkspark.engine.shard import STRAYS, Shard
from linkspark.inference.pairs import Correction, SignedPairs
from linkspark.inference.units import Rows
from linkspark.prepare import roles
from linkspark.prepare.decoys.dealing import ROW
from linkspark.prepare.decoys.joining import links_table, pairs_table


def handed_over(correction: Correction, number: int, parameters: int, shard: Shard) -> Iterator[pa.Table]:
    """`parameters` are those behind its rate. The correction must be without analysis weights."""
    assert shard.labels is not None
    row, block = shard.labels[ROW].to_numpy(), shard.labels[roles.KEY_HASH].to_numpy()
    pairs = correction.pairs(shard)
    assert pairs.kept is not None
    odds = ratio(pairs.own, pairs.kept, otherwise=1.0) - 1
    yield links_table(number, row, odds, pairs.kept, *_rate_error(correction, parameters, pairs))
    for some in pairs.written_out:
        decoys = some.decoys
        assert decoys and decoys.rows.labels is not None
        echoed = some.weight if some.echo_weight is None else some.echo_weight
        pool = block * (decoys is not shard.decoys.get(STRAYS))
        for is_echo, to, weight in ((False, decoys.link, some.weight), (True, decoys.partner, echoed)):
            share = ratio(weight, -(pairs.kept * odds)[to])
            if len(sent := np.flatnonzero((to >= 0) & (share != 0))):
                table = decoys.rows.labels.take(sent)
                yield pairs_table(number, table, row[to[sent]], share[sent], is_echo, pool[to[sent]])


def _rate_error(correction: Correction, parameters: int, pairs: SignedPairs) -> tuple[Array, Array]:
    """By row: the derivatives of its odds in the rate's parameters, and its share of their error."""
    shard, none = pairs.shard, np.zeros((len(pairs.shard), parameters))
    if not (parameters and correction.stacked):
        return none, none
    assert pairs.kept is not None
    ((change, gradient),) = correction.slopes(shard)
    of_kept = 0.0 if change.kept is None else change.kept * ratio(pairs.own, pairs.kept)
    influence = correction.stacked.influence(shard, Rows().of(shard))
    return dense(gradient) * ratio(change.own - of_kept, pairs.kept)[:, None], none if influence is None else influence
