"""A bucket of checked rows becomes shards."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from linkspark.arrays import Array, Matrix, dense
from linkspark.engine.bags import Bag
from linkspark.engine.row_fields import EventColumns, Evidence
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Pool, Shard
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.agreement import agreement_codes, copy_codes
from linkspark.prepare.blocks.bucket import Bucket, Grouping, surplus_links
from linkspark.prepare.blocks.hashing import uniform
from linkspark.prepare.columns.checking import flag
from linkspark.prepare.responses import ResponsePacker
from linkspark.prepare.study.packing import StudyPacker

SHARD_ROWS = 16_384
"""Small enough that a kernel's temporaries stay in the processor's cache."""
SAMPLED_WHOLE = 2_000
"""Blocks up to this size are sampled whole; larger ones are thinned."""


@frozen
class _Blocks:
    """The blocks to be packed, as rows of the bucket. Safe matches follow the others, one to a block."""

    rows: Array
    segments: Segments
    size: Array
    lost: Array
    unknown: Array
    split: Array
    pool_rows: Array
    pool_weight: Array
    pool_segments: Segments


@frozen
class Packer:
    grouping: Grouping
    response: ResponsePacker
    shift: Array
    seed: int
    match: Design | None = None
    rate: float | None = None
    pool: str | None = None
    """What the register's rows are: "register" for members of the block, "pairs" for a row's candidates."""
    labels: Sequence[str] = ()
    study: StudyPacker | None = None
    decoys: Callable[[Shard, pa.Table, pa.Table | None], Shard] | None = None
    """Gives a shard its decoys, from its rows and its pool's. Buckets must then come in the size of a shard."""
    pool_is_partial: bool = False
    """Whether the pool's file lacks some covariates, as they came by the link. Only decoys can then use it."""

    @property
    def design(self) -> Design:
        return self.response.design

    def __call__(self, group: tuple[int, list[pa.Table]]) -> Iterator[Shard]:
        bucket = Bucket(self.grouping, group[1])
        blocks, table = self._blocks(bucket), bucket.table.combine_chunks()
        # Sorting a whole column at a time is quicker than each shard picking its rows from all of them.
        linked = _rows(table, blocks.rows)
        load = blocks.segments.sizes + blocks.pool_segments.sizes
        split = blocks.split >= 0
        # Blocks that start in the same stretch of rows share a shard, and split ones stand alone.
        stretch = (np.cumsum(load) - load) // SHARD_ROWS * (not self.decoys)
        runs = Segments.of_runs(stretch, blocks.split)
        for first, last in zip(runs.starts, runs.bounds[1:], strict=True):
            rows, pool = (
                blocks.segments.bounds[first : last + 1],
                blocks.pool_segments.bounds[first : last + 1],
            )
            parts = -(-load[first] // SHARD_ROWS) if split[first] and not self.decoys else 0
            if not parts:
                yield self._shard(linked, table, blocks, slice(first, last), rows, pool)
            cuts = [np.linspace(ends[0], ends[-1], parts + 1).astype(np.int32) for ends in (rows, pool)]
            for part in range(parts):
                yield self._shard(linked, table, blocks, slice(first, last), *(cut[part : part + 2] for cut in cuts))

    def loose_rows(self, table: pa.Table) -> Shard:
        """Rows that belong to no block, as decoys do."""
        rows, none = Segments.of_sizes(np.array([len(table)])), np.zeros(1, np.int64)
        blocks = _Blocks(none[:0], rows, rows.sizes, none, none, none - 1, none[:0], none[:0], Segments.of_sizes(none))
        table = table.append_column(roles.KEY_HASH, table[roles.ROW_HASH])
        return self._shard(table, table, blocks, slice(0, 1), rows.bounds, blocks.pool_segments.bounds)

    def _blocks(self, bucket: Bucket) -> _Blocks:
        order, counts, block = bucket.arrangement[0], bucket.counts, bucket.block
        rows = order[(bucket.used & ~bucket.safe)[order]]
        safe = order[(bucket.used & bucket.safe)[order]]
        here = np.bincount(block[rows], minlength=len(bucket.block_split))
        size, rejected = counts["open"], counts["rejected"]
        # A register that is not the pool still shows how many of a block's rows were not linked.
        lost = np.maximum(rejected + counts["unlinked"], (counts["register"] - size - counts["safe"]) * (not self.pool))
        unknown, members, weight = lost, np.zeros(0, np.int64), np.zeros(0)
        if self.pool:
            alive = (size > 0) & ~(self.grouping.drop_block & (rejected > 0))
            members, weight = self._pool(bucket, alive, safe)
        if self.pool == "register":
            lost, unknown = counts["register"] - size - counts["safe"], counts["register"] - counts["pool"]
            # Where links share a row, the responses are no permutation of the rows': the block is not complete.
            lost = np.where(surplus_links(counts) > 0, unknown + 1, lost)
        pooled = np.bincount(block[members], minlength=len(here))
        kept = here + pooled > 0

        def with_safe(values: Array, for_safe: int) -> Array:
            return np.concatenate([values[kept], np.full(len(safe), for_safe)]).astype(np.int64)

        own = safe if self.pool else safe[:0]
        return _Blocks(
            rows=np.concatenate([rows, safe]),
            segments=Segments.of_sizes(with_safe(here, 1)),
            size=with_safe(size, 1),
            lost=with_safe(lost, 0),
            unknown=with_safe(unknown, 0),
            split=with_safe(bucket.block_split, -1),
            pool_rows=np.concatenate([members, own]),
            pool_weight=np.concatenate([weight, np.ones(len(own))]),
            pool_segments=Segments.of_sizes(with_safe(pooled, int(bool(self.pool)))),
        )

    def _pool(self, bucket: Bucket, alive: Array, safe: Array) -> tuple[Array, Array]:
        order, block = bucket.arrangement[0], bucket.block
        members = order[(bucket.kinds["pool"] & alive[block])[order]]
        # A safe match's own entry in the register is cancelled, as no other row can have its response.
        # That cannot be said where links share rows.
        cancelled = safe[(alive & (surplus_links(bucket.counts) == 0))[block[safe]]]
        weight = np.repeat([1.0, -1.0], [len(members), len(cancelled)])
        members = np.concatenate([members, cancelled])
        by_block = np.argsort(block[members], kind="stable")
        return members[by_block], weight[by_block]

    def _shard(
        self, linked: pa.Table, source: pa.Table, blocks: _Blocks, which: slice, bounds: Array, pool_bounds: Array
    ) -> Shard:
        table = linked.slice(bounds[0], bounds[-1] - bounds[0])
        segments, size, split = Segments(bounds - bounds[0]), blocks.size[which], int(blocks.split[which][0])
        trials = _numbers(table, roles.TRIALS, 1.0)
        hashes, safe = table[roles.ROW_HASH].to_numpy(), flag(table, roles.SAFE) | flag(table, roles.VALIDATION)
        if len(table) and split < 0:
            together = segments.spread(size <= SAMPLED_WHOLE) & ~safe
            hashes = np.where(together, table[roles.KEY_HASH].to_numpy(), hashes)
        pool, members = None, None
        if self.pool:
            span = slice(pool_bounds[0], pool_bounds[-1])
            members = _rows(source, blocks.pool_rows[span])
            x, offset = self._pool_matrix(members), _numbers(members, roles.OFFSET, 0.0)
            pool = Pool(x, offset, blocks.pool_weight[span], Segments(pool_bounds - pool_bounds[0]))
            pool = pool if self.pool_is_partial else replace(pool, **self.response.of_covariates(members))
            pool = replace(pool, analysis_weight=self.study.of_pool(members)) if self.study else pool
        shard = Shard(
            x=self.design.matrix(table, self.shift),
            **self.response.of_linked(table, trials),
            weight=trials * _numbers(table, roles.WEIGHT, 1.0),
            offset=_numbers(table, roles.OFFSET, 0.0),
            draw=uniform(hashes, self.seed),
            blocks=segments,
            size=size,
            lost=blocks.lost[which],
            unknown=blocks.unknown[which],
            part_of=split if split >= 0 else None,
            trials=trials if roles.TRIALS in table.column_names else None,
            rate=self._rates(table),
            evidence=Evidence(
                match=dense(self.match.matrix(table)) if self.match and len(table) else None,
                validation=flag(table, roles.VALIDATION) if roles.VALIDATION in table.column_names else None,
                link_probability=_optional_numbers(table, roles.LINK_PROBABILITY),
                audit=_optional_numbers(table, roles.AUDIT),
                agreement=agreement_codes(table),
                copies=copy_codes(table),
            ),
            event_columns=EventColumns(
                missed_rate=_optional_numbers(table, roles.MISSED_RATE),
                false_link_rate=_optional_numbers(table, roles.FALSE_LINK_RATE),
                follow_up_end=_optional_numbers(table, roles.FOLLOW_UP_END),
            ),
            safe=safe,
            other_pool=pool,
            labels=table.select(self.labels) if self.labels and len(table) else None,
            **(self.study.of_linked(table) if self.study else {}),
        )
        return self.decoys(shard, table, members) if self.decoys else shard

    def _pool_matrix(self, members: pa.Table) -> Matrix:
        if self.pool_is_partial:
            return sparse.csr_array((len(members), len(self.design.terms)))
        try:
            return self.design.matrix(members, self.shift)
        except InputError as error:
            raise InputError(f"The register goes beyond the linked rows, which define the model. {error}") from None

    def _rates(self, table: pa.Table) -> Array | None:
        if roles.RATE in table.column_names:
            return table[roles.RATE].to_numpy()
        return None if self.rate is None else np.full(len(table), self.rate)


def packed(groups: Bag[tuple[int, list[pa.Table]]], packer: Packer) -> Bag[Shard]:
    return groups.flat_map(packer).keep(apart="labels")


def _rows(table: pa.Table, rows: Array) -> pa.Table:
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all():
        return table.slice(rows[0], len(rows))
    return pc.take(table, rows, boundscheck=False)


def _optional_numbers(table: pa.Table, name: str) -> Array | None:
    return table[name].cast(pa.float64()).to_numpy() if name in table.column_names else None


def _numbers(table: pa.Table, name: str, default: float) -> Array:
    return table[name].to_numpy() if name in table.column_names else np.full(len(table), default)
