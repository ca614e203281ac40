"""Recovery by sorting in split blocks, whose movable rows do not fit in one task.

Rows are ranked by μ in one range shuffle and by y in a second, which tells who can stay. In a third, the
rows that move meet the responses of their ranks. Ties are never cut apart, so the result is that of
`recovery.by_sorting`. A block and a value are compared as one complex number, which NumPy orders that way.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats
from linkspark.prepare.blocks.hashing import uniform
from linkspark.prepare.blocks.routing import cut
from linkspark.records.assessment import TRAVELLING, column, received, tiebreak
from linkspark.records.recovery import rank_spans, staying_ranks, tied

_SAMPLE_PER_RANGE = 200
_SPANS = ["mu_first", "mu_end"]
Group = tuple[int, list[pa.Table]]


def _by_mu(table: pa.Table) -> Array:
    return column(table, "split") + 1j * tied(column(table, "mu"))


def _by_y(table: pa.Table) -> Array:
    return column(table, "split") + 1j * column(table, "y")


def sort_across_tasks(movable: Bag[pa.Table], rows: int, rows_per_task: int) -> Bag[pa.Table]:
    ranges = -(-rows // rows_per_task)
    sample = movable.sum(partial(_sample, _SAMPLE_PER_RANGE * ranges / rows))
    cuts: dict[Callable[[pa.Table], Array], Array] = {
        key: _cuts(np.concatenate(sample[key.__name__]), ranges) for key in (_by_mu, _by_y)
    }

    def range_of(key: Callable[[pa.Table], Array], table: pa.Table) -> Array:
        return np.searchsorted(cuts[key], key(table), side="right")

    sizes = movable.sum(lambda t: {key.__name__: np.bincount(range_of(key, t), minlength=ranges) for key in cuts})
    mu_starts, y_starts = (np.cumsum(sizes[key.__name__]) - sizes[key.__name__] for key in cuts)
    ranked = movable.flat_map(lambda table: cut(table, range_of(_by_mu, table))).shuffle(ranges)
    by_y = ranked.map(partial(_ranked_by_mu, mu_starts)).flat_map(lambda table: cut(table, range_of(_by_y, table)))
    departed = by_y.shuffle(ranges).flat_map(partial(_depart, mu_starts, y_starts))
    return departed.shuffle(ranges).map_in_pandas(recover_by_rank)


def _sample(share: float, table: pa.Table) -> Stats:
    chosen = uniform(tiebreak(table), 0) < share
    return {key.__name__: [key(table)[chosen]] for key in (_by_mu, _by_y)}


def _cuts(sample: Array, ranges: int) -> Array:
    return np.unique(np.sort(sample)[np.arange(1, ranges) * len(sample) // ranges]) if len(sample) else sample


def _ranked_by_mu(starts: Array, group: Group) -> pa.Table:
    table = pa.concat_tables(group[1])
    spans = rank_spans(column(table, "split"), tied(column(table, "mu")))
    for name, ranks in zip(_SPANS, spans, strict=True):
        table = table.append_column(name, pa.array(ranks + starts[group[0]]))
    return table


def _depart(mu_starts: Array, y_starts: Array, group: Group) -> Iterator[tuple[int, pa.Table]]:
    """Send each row to its range of μ, and each response that moves to the range that holds its new rank."""
    table, start = pa.concat_tables(group[1]), y_starts[group[0]]
    first, end = (ranks + start for ranks in rank_spans(column(table, "split"), column(table, "y")))
    ties = tiebreak(table)
    stays = staying_ranks((column(table, "mu_first"), column(table, "mu_end")), (first, end), ties)
    moving = np.flatnonzero(stays < 0)
    free = np.setdiff1d(np.arange(start, start + len(table)), stays, assume_unique=False)
    responses = table.select(TRAVELLING).take(moving[np.lexsort((ties[moving], first[moving]))])

    def home(ranks: Array) -> Array:
        return np.searchsorted(mu_starts, ranks, side="right") - 1

    yield from cut(table.append_column("moves", pa.array(stays < 0)), home(column(table, "mu_first")))
    yield from cut(responses.append_column("rank", pa.array(free)), home(free))


def recover_by_rank(group: Group) -> list[pa.Table]:
    """In one range of μ, the rows that move take the responses that have arrived."""
    table = pa.concat_tables([piece for piece in group[1] if "moves" in piece.column_names])
    offered = [table.select(TRAVELLING)]
    source, moving = np.arange(len(table)), np.flatnonzero(column(table, "moves"))
    if len(moving):
        arrived = pa.concat_tables([piece for piece in group[1] if "rank" in piece.column_names])
        takers = moving[np.lexsort((tiebreak(table)[moving], column(table, "mu_first")[moving]))]
        source[takers] = len(table) + np.argsort(column(arrived, "rank"))
        offered.append(arrived.select(TRAVELLING))
    return [received(table.drop_columns([*_SPANS, "moves"]), pa.concat_tables(offered).take(source))]
