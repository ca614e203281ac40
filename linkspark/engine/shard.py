"""A shard: NumPy arrays for some whole blocks, or for one part of a block too large for a task."""

from collections.abc import Sequence
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, Matrix, stacked, take_rows
from linkspark.engine.row_fields import EventColumns, Evidence, Histories, Linkages, Sampling, Spell
from linkspark.engine.segments import Segments
from linkspark.frozen import frozen

_BY_ROW = (
    *("x", "y", "response", "weight", "offset", "trials", "safe", "draw", "key", "rate"),
    *("analysis_weight", "link_weight", "baseline", "curve", "cell"),
)
_ROW_FIELDS = ("evidence", "event_columns", "sampling", "histories", "linkages", "follow_up")
_BY_POOL_ROW = ("x", "offset", "weight", "is_linked", "baseline", "curve", "analysis_weight", "cell")
MATES, STRAYS = "mates", "strays"
"""The kinds of decoy: a link's block-mates or its pool, and strays. The second also names the pool of strays."""
_BY_BLOCK = ("size", "lost", "unknown")


@frozen
class Pool:
    """The covariate rows that each block's responses may have come from, with their weights."""

    x: Matrix
    offset: Array
    weight: Array
    blocks: Segments
    is_linked: Array | None = None
    """Among a row's candidates: true for the one that it was linked to, if the pairs hold it."""
    baseline: Array | None = None
    curve: Array | None = None
    """These two are as in a shard."""
    analysis_weight: Array | None = None
    """A decoy's is this times its link's `link_weight`. Without it, a decoy has the weight of its link."""
    cell: Array | None = None

    def predictor(self, beta: Array) -> Array:
        return self.x @ beta + self.offset


@frozen
class Decoys:
    """Pairs of records, joined as wrong links would be and written out, for columns that came from both files."""

    rows: "Shard"
    """One for each pair, packed as any row is. Its blocks mean nothing."""
    link: Array
    """The shard's row whose wrong link it stands for. −1 for a pair that is here only for the sake of its partner."""
    partner: Array
    """The shard's row that lends it the other record, or −1 if that is not in the shard."""
    share: Array
    """Its chance among its link's decoys. No link is its own decoy."""
    group: Array
    """Numbered from 0: the rows that lend each other their records, such as a block's."""
    factor: Array | None = None
    """It multiplies the pair's weight, once its link's has been dealt. It is 0 where the model is undefined."""

    def take(self, new_row: Array) -> "Decoys":
        """`new_row` is each row's new number, or −1 if it goes."""
        link, partner = (np.append(new_row, -1)[rows] for rows in (self.link, self.partner))
        kept = (link >= 0) | ((self.link < 0) & (partner >= 0))
        group = np.unique(self.group[kept], return_inverse=True)[1]
        factor = None if self.factor is None else self.factor[kept]
        return Decoys(self.rows.take(kept), link[kept], partner[kept], self.share[kept], group, factor)

    @classmethod
    def joined(cls, parts: Sequence["Decoys"], rows: Sequence[int]) -> "Decoys":
        """`rows` are the lengths of their shards."""

        def renumbered(numbers: list[Array], counts: Sequence[int]) -> Array:
            firsts = np.cumsum([0, *counts[:-1]])
            return np.concatenate([np.where(n < 0, -1, n + first) for n, first in zip(numbers, firsts, strict=True)])

        return cls(
            joined([part.rows for part in parts]),
            renumbered([part.link for part in parts], rows),
            renumbered([part.partner for part in parts], rows),
            np.concatenate([part.share for part in parts]),
            renumbered([part.group for part in parts], [part.group.max(initial=-1) + 1 for part in parts]),
            None if parts[0].factor is None else stacked([part.factor for part in parts]),
        )


@frozen
class Shard:
    """Rows sorted by block. A safe match is a block of its own; a file without blocks is one block."""

    x: Matrix
    y: Array
    """On the scale of the mean: successes over trials, for the binomial."""
    weight: Array
    """Trials times precision weight. It travels with the response."""
    offset: Array
    draw: Array
    """A seeded uniform number for sampling and folds, shared by the rows of a block that is not large."""
    safe: Array
    """Rows that the user vouches for, as safe matches or for validation."""
    blocks: Segments
    size: Array
    """By block: its rows in the whole file, which is more than here if it is split."""
    lost: Array
    """By block: rows that belong to it but are not in the fit, being rejected or only in the register."""
    unknown: Array
    """By block: those of the lost rows whose covariates are not in the pool either."""
    part_of: int | None = None
    """The number of the split block of which this shard, with its one segment, is a part."""
    is_placebo: bool = False
    """Whether its rows are links known to be false, and no part of the linked file."""
    trials: Array | None = None
    rate: Array | None = None
    """The known mismatch rate."""
    analysis_weight: Array | None = None
    """The survey weight over the chance of being linked, and zero outside the subpopulation."""
    link_weight: Array | None = None
    """Beside a pool: the factor of the analysis weight that stays with the link, whichever base record it is given."""
    evidence: Evidence = field(default_factory=Evidence)
    event_columns: EventColumns = field(default_factory=EventColumns)
    sampling: Sampling = field(default_factory=Sampling)
    response: Array | None = None
    """For a model whose response is more than `y`: by row, as its packer gave it."""
    histories: Histories | None = None
    key: Array | None = None
    """A hash of the row's id, for a job that draws by row."""
    linkages: Linkages | None = None
    follow_up: Spell | None = None
    """For a survival model, which reads it as `spell`."""
    baseline: Array | None = None
    """The number of the row's stratum in the formula. It stays with the covariates, as the next does."""
    curve: Array | None = None
    """The number of the group in whose survival curve it is."""
    cell: Array | None = None
    """For a table: the key of the cell that its groupings put it in."""
    other_pool: Pool | None = None
    """The pool, where it is not the shard's own rows: those of the register, or each row's candidates."""
    decoys: dict[str, Decoys] = field(default_factory=dict)
    """By the kind of wrong partner. They are written out only where block sums cannot stand for them."""
    labels: pa.Table | None = None
    """The id first, then the blocking columns and the report's grouping column. Absent without records."""

    def __len__(self) -> int:
        return len(self.y)

    @property
    def spell(self) -> Spell:
        assert self.follow_up
        return self.follow_up

    @cached_property
    def base(self) -> Pool:
        """Its own base records."""
        ones = np.ones(len(self))
        return Pool(
            self.x, self.offset, ones, self.blocks, None, self.baseline, self.curve, self.analysis_weight, self.cell
        )

    @property
    def pool(self) -> Pool:
        return self.other_pool or self.base

    @property
    def block_rate(self) -> Array:
        """By block, for a method that has made sure that the rate is the same throughout each."""
        assert self.rate is not None
        return self.rate[self.blocks.starts] if len(self) else np.zeros(len(self.blocks))

    @property
    def is_described(self) -> Array:
        """By row: whether it has any weight, and so is in the subpopulation."""
        return self.weight > 0 if self.analysis_weight is None else (self.weight > 0) & (self.analysis_weight > 0)

    @property
    def lies_inside(self) -> Array:
        """By block: whether all its rows here, and all of its pool, are described."""
        inside, pool = self.blocks.sum(1.0 * ~self.is_described) == 0, self.other_pool
        if pool is None or pool.analysis_weight is None:
            return inside
        return inside & (pool.blocks.sum(1.0 * (pool.analysis_weight == 0)) == 0)

    @property
    def has_records(self) -> bool:
        """Whether it has links, or at least base records to pair with other shards' links."""
        return bool(len(self) or self.other_pool)

    @property
    def complete(self) -> Array:
        """By block: whether its responses are a permutation of its rows' true responses."""
        return self.lost == 0

    @property
    def certain(self) -> Array:
        """By block: whether it is one row that cannot be mismatched."""
        return (self.size == 1) & self.complete

    def predictor(self, beta: Array) -> Array:
        return self.x @ beta + self.offset

    def fresh(self) -> "Shard":
        """A new shell for a pass, so that what kernels cache on it does not outlive the pass. It has no labels."""
        decoys = {kind: replace(some, rows=some.rows.fresh()) for kind, some in self.decoys.items()}
        pool = self.other_pool and replace(self.other_pool, blocks=replace(self.other_pool.blocks))
        return replace(self, blocks=replace(self.blocks), other_pool=pool, decoys=decoys, labels=None)

    def take(self, chosen: Array) -> "Shard":
        """The chosen rows, without labels. Blocks keep their `size`, so choose whole ones if it matters."""
        rows = np.flatnonzero(chosen)
        counts = np.bincount(self.blocks.index[rows], minlength=len(self.blocks))
        kept = counts > 0
        changes: dict[str, Any] = {n: getattr(self, n).take(rows) for n in _ROW_FIELDS if getattr(self, n)}
        for names, index in ((_BY_ROW, rows), (_BY_BLOCK, np.flatnonzero(kept))):
            changes |= {n: take_rows(getattr(self, n), index) for n in names if getattr(self, n) is not None}
        if pool := self.other_pool:
            members = np.flatnonzero(pool.blocks.spread(kept))
            blocks = Segments.of_sizes(pool.blocks.sizes[kept])
            taken = {n: take_rows(getattr(pool, n), members) for n in _BY_POOL_ROW if getattr(pool, n) is not None}
            changes["other_pool"] = Pool(blocks=blocks, **taken)
        if self.decoys:
            new_row = np.full(len(self), -1)
            new_row[rows] = np.arange(len(rows))
            changes["decoys"] = {kind: some.take(new_row) for kind, some in self.decoys.items()}
        return replace(self, blocks=Segments.of_sizes(counts[kept]), labels=None, **changes)

    def with_columns(self, columns: Array) -> "Shard":
        pool = self.other_pool and replace(self.other_pool, x=self.other_pool.x[:, columns])
        decoys = {kind: replace(some, rows=some.rows.with_columns(columns)) for kind, some in self.decoys.items()}
        return replace(self, x=self.x[:, columns], other_pool=pool, decoys=decoys)


def is_nearly_known(size: Array, unknown: Array) -> Array:
    """By block: whether its unknown rows are too few to bias its means by anything that matters."""
    return 200 * unknown <= size


def joined(shards: Sequence[Shard]) -> Shard:
    """Shards of whole blocks as one, without labels."""
    first = shards[0]
    names = [name for name in _BY_ROW + _BY_BLOCK if getattr(first, name) is not None]
    changes = {name: stacked([getattr(shard, name) for shard in shards]) for name in names}
    changes |= {n: one.joined([getattr(s, n) for s in shards]) for n in _ROW_FIELDS if (one := getattr(first, n))}
    lengths = [len(shard) for shard in shards]
    changes["decoys"] = {kind: Decoys.joined([s.decoys[kind] for s in shards], lengths) for kind in first.decoys}
    if first.other_pool:
        pools = [shard.pool for shard in shards]
        names = [name for name in _BY_POOL_ROW if getattr(first.other_pool, name) is not None]
        by_row = {name: stacked([getattr(pool, name) for pool in pools]) for name in names}
        changes["other_pool"] = Pool(blocks=_chained([pool.blocks for pool in pools]), **by_row)
    return replace(first, blocks=_chained([shard.blocks for shard in shards]), labels=None, **changes)


def _chained(parts: Sequence[Segments]) -> Segments:
    return Segments.of_sizes(np.concatenate([part.sizes for part in parts]))
