"""A shard: NumPy arrays for some whole blocks, or for one part of a block too large for a task."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, Matrix, stacked, take_rows
from linkspark.engine.segments import Segments

_BY_ROW = ("x", "y", "weight", "offset", "trials", "match", "safe", "validation", "draw")
_KNOWN_OF_LINKS = ("link_probability", "audit", "agreement", "missed_rate", "false_link_rate", "follow_up_end")
_OF_STUDY = ("survey_weight", "analysis_weight", "stratum", "cluster", "replicates", "link_predictors")
_OF_FOLLOW_UP = ("time", "event", "entry", "exit_knot", "entry_knot", "baseline", "curve")
_ALL_BY_ROW = _BY_ROW + _KNOWN_OF_LINKS + _OF_STUDY + _OF_FOLLOW_UP
_BY_POOL_ROW = ("x", "offset", "weight", "is_linked", "baseline", "curve")
_BY_BLOCK = ("size", "lost", "unknown", "rate")


@dataclass(frozen=True)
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

    def predictor(self, beta: Array) -> Array:
        return self.x @ beta + self.offset


@dataclass(frozen=True)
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
    trials: Array | None = None
    rate: Array | None = None
    """By block: the known mismatch rate."""
    match: Array | None = None
    """Predictors of a correct link."""
    validation: Array | None = None
    link_probability: Array | None = None
    """The linker's chance that the row's link is right."""
    audit: Array | None = None
    """1 where the link was checked and right, 0 where it was wrong, and NaN where it was not checked."""
    agreement: Array | None = None
    """Two columns of codes for each pair of `agree_on`, with −1 for a missing value."""
    missed_rate: Array | None = None
    """Where a link is the event. Like the next two, it is there only if its setting names a column."""
    false_link_rate: Array | None = None
    follow_up_end: Array | None = None
    """NaN where it is empty."""
    survey_weight: Array | None = None
    """It stays with the covariates. Like the next two, it is there under any design, and under `reweight_by`."""
    analysis_weight: Array | None = None
    """The survey weight over the chance of being linked, and zero outside the subpopulation."""
    stratum: Array | None = None
    """Its number."""
    cluster: Array | None = None
    """Two 64-bit words that identify it."""
    replicates: Array | None = None
    """A column for each replicate: its weight over the survey weight."""
    link_predictors: Matrix | None = None
    """Predictors of being linked at all."""
    time: Array | None = None
    """For a survival model: when follow-up ended. It travels with the response, as the next four do."""
    event: Array | None = None
    entry: Array | None = None
    exit_knot: Array | None = None
    entry_knot: Array | None = None
    """The places of `time` and `entry` in the file's `TimeGrid`."""
    baseline: Array | None = None
    """The number of the row's stratum in the formula. It stays with the covariates, as the next does."""
    curve: Array | None = None
    """The number of the group in whose survival curve it is."""
    other_pool: Pool | None = None
    """The pool, where it is not the shard's own rows: those of the register, or each row's candidates."""
    labels: pa.Table | None = None
    """The id first, then the blocking columns and the report's grouping column. Absent without records."""

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def pool(self) -> Pool:
        return self.other_pool or Pool(
            self.x, self.offset, np.ones(len(self)), self.blocks, None, self.baseline, self.curve
        )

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
        return replace(self, blocks=replace(self.blocks), labels=None)

    def take(self, chosen: Array) -> "Shard":
        """The chosen rows, without labels. Blocks keep their `size`, so choose whole ones if it matters."""
        rows = np.flatnonzero(chosen)
        counts = np.bincount(self.blocks.index[rows], minlength=len(self.blocks))
        kept = counts > 0
        changes: dict[str, Any] = {}
        for names, index in ((_ALL_BY_ROW, rows), (_BY_BLOCK, np.flatnonzero(kept))):
            changes |= {n: take_rows(getattr(self, n), index) for n in names if getattr(self, n) is not None}
        if pool := self.other_pool:
            members = np.flatnonzero(pool.blocks.spread(kept))
            blocks = Segments.of_sizes(pool.blocks.sizes[kept])
            taken = {n: take_rows(getattr(pool, n), members) for n in _BY_POOL_ROW if getattr(pool, n) is not None}
            changes["other_pool"] = Pool(blocks=blocks, **taken)
        return replace(self, blocks=Segments.of_sizes(counts[kept]), labels=None, **changes)

    def with_columns(self, columns: Array) -> "Shard":
        pool = self.other_pool and replace(self.other_pool, x=self.other_pool.x[:, columns])
        return replace(self, x=self.x[:, columns], other_pool=pool)


def is_nearly_known(size: Array, unknown: Array) -> Array:
    """By block: whether its unknown rows are too few to bias its means by anything that matters."""
    return 200 * unknown <= size


def joined(shards: Sequence[Shard]) -> Shard:
    """Shards of whole blocks as one, without labels."""
    first = shards[0]
    names = [name for name in _ALL_BY_ROW + _BY_BLOCK if getattr(first, name) is not None]
    changes = {name: stacked([getattr(shard, name) for shard in shards]) for name in names}
    if first.other_pool:
        pools = [shard.pool for shard in shards]
        names = [name for name in _BY_POOL_ROW if getattr(first.other_pool, name) is not None]
        by_row = {name: stacked([getattr(pool, name) for pool in pools]) for name in names}
        changes["other_pool"] = Pool(blocks=_chained([pool.blocks for pool in pools]), **by_row)
    return replace(first, blocks=_chained([shard.blocks for shard in shards]), labels=None, **changes)


def _chained(parts: Sequence[Segments]) -> Segments:
    return Segments.of_sizes(np.concatenate([part.sizes for part in parts]))
