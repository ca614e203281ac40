"""Counting the shuffled rows, and stopping on what cannot be fitted."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats, Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import BLOCK_DROPPED, Bucket, Grouping, surplus_links
from linkspark.prepare.blocks.surplus import rows_not_in_register
from linkspark.prepare.columns.checking import BLANK_OUTSIDE, IMPOSSIBLE, NOT_IN_UNIVERSE

Groups = Bag[tuple[int, list[pa.Table]]]
_LevelCounter = Callable[[pa.Table], Stats]
_SAMPLE_ROWS = 200


@frozen
class RowSample:
    """The rows with the smallest hashes, which are the same however the file is cut."""

    rows: pa.Table

    @classmethod
    def of(cls, table: pa.Table) -> "RowSample":
        hashes = table[roles.ROW_HASH].to_numpy()
        last = min(_SAMPLE_ROWS, len(table)) - 1
        # Filtering first spares Arrow from joining all the chunks.
        few = table.filter(hashes <= np.partition(hashes, last)[last])
        return cls(few.take(np.argsort(few[roles.ROW_HASH].to_numpy())[:_SAMPLE_ROWS]))

    def __add__(self, other: "RowSample") -> "RowSample":
        return RowSample.of(pa.concat_tables([self.rows, other.rows], promote_options="default"))


@frozen
class RowCounts:
    grouping: Grouping
    rows_used: int
    drops: dict[str, int]
    register_drops: dict[str, int]
    sample: pa.Table
    surplus_links: int
    """Links beyond the register's rows, summed over blocks. At least so many share a row with another link."""
    levels: Stats
    rows_described: int
    """Those of the used rows that have any weight. `sample` and `levels` are of them, if there are any."""
    rows_unlinked: int
    """Those that `reweight_by` set aside. They are neither used nor rejected."""


@frozen
class _AgainstRegister(Sums):
    """Blocks that the register lacks, and blocks of which it has too few rows."""

    absent_blocks: int = 0
    absent_rows: int = 0
    short_blocks: int = 0
    short_rows: int = 0
    surplus: int = 0


@frozen
class _RowSums(Sums):
    used: int
    described: int
    unlinked: int
    drops: Stats
    register_drops: Stats
    split: Stats
    """`Bucket.counts`, by split block."""
    register: _AgainstRegister
    """Of the blocks that are not split."""
    levels: Stats
    sample: RowSample | None
    sample_outside: RowSample | None
    """It serves a file that is assessed, and has no row inside."""


def count_faults(table: pa.Table) -> dict[str, int]:
    found = pc.value_counts(table[roles.FAULT].drop_null())
    return dict(zip(*(part.to_pylist() for part in found.flatten()), strict=True))


def _count(
    grouping: Grouping, pool: bool, count_levels: _LevelCounter | None, group: tuple[int, list[pa.Table]]
) -> _RowSums:
    bucket = Bucket(grouping, group[1])
    faults, described = bucket.table.select([roles.FAULT]), bucket.described_rows()
    drops = count_faults(faults.filter(~bucket.in_register & ~bucket.unlinked))
    register = _AgainstRegister()
    if pool:
        register = _against_register({kind: count[bucket.block_split < 0] for kind, count in bucket.counts.items()})
    return _RowSums(
        used=int(bucket.used.sum()),
        described=len(described),
        unlinked=int(bucket.unlinked.sum()),
        drops=drops | {BLOCK_DROPPED: int(bucket.dropped.sum())},
        register_drops=count_faults(faults.filter(bucket.in_register)),
        split=_split_counts(bucket),
        register=register,
        levels=count_levels(described) if count_levels and len(described) else {},
        sample=RowSample.of(described) if len(described) else None,
        sample_outside=RowSample.of(bucket.used_rows()) if bucket.used.any() and not len(described) else None,
    )


def _split_counts(bucket: Bucket) -> Stats:
    inside = bucket.split >= 0
    if not inside.any():
        return {}
    size = bucket.split.max() + 1
    counts = {kind: np.bincount(bucket.split[rows & inside], minlength=size) for kind, rows in bucket.kinds.items()}
    present = np.flatnonzero(counts["linked"] + counts["register"])
    return {int(block): {kind: int(count[block]) for kind, count in counts.items()} for block in present}


def _against_register(counts: Stats) -> _AgainstRegister:
    surplus = surplus_links(counts)
    # Safe matches take their rows out of the pool, unless rows are shared.
    absent = (counts["open"] > 0) & (counts["pool"] <= counts["safe"] * (surplus == 0))
    return _AgainstRegister(
        absent_blocks=int(np.sum(absent)),
        absent_rows=int(np.sum(counts["open"] * absent)),
        short_blocks=int(np.sum(surplus > 0)),
        short_rows=int(np.sum((counts["linked"] + counts["register"]) * (surplus > 0))),
        surplus=int(np.sum(surplus)),
    )


def count_rows(
    groups: Groups,
    grouping: Grouping,
    missing: str,
    pool: bool = False,
    covariates: Sequence[str] = (),
    count_levels: _LevelCounter | None = None,
) -> RowCounts:
    """`pool` is whether the register's rows are the pool. `covariates` are how a linked row is recognised among them.

    `count_levels` is summed over the rows that are used, which spares the design a scan of its own.
    """
    found = groups.sum(partial(_count, grouping, pool, count_levels))
    grouping = replace(grouping, split_counts=found.split)
    if grouping.drop_block and any(counts["rejected"] for counts in found.split.values()):
        found = groups.sum(partial(_count, grouping, pool, count_levels))
    drops = {reason: rows for reason, rows in sorted(found.drops.items()) if rows}
    register_drops = dict(sorted(found.register_drops.items()))
    refuse_faults(drops, missing)
    refuse_faults(register_drops, missing, " of the register")
    if not found.used:
        raise InputError(f"No rows are left to fit. Rejected: {_listed(drops)}.")

    register = sum(map(_against_register, found.split.values() if pool else ()), found.register)
    if register.absent_rows:
        raise InputError(
            f"{register.absent_rows:,} linked rows are in {register.absent_blocks:,} blocks that are absent "
            "from the register. It must hold every linked row, with the same blocking values."
        )
    if register.short_blocks:
        lacking = rows_not_in_register(groups, grouping, covariates, register.short_rows)
        if lacking:
            raise InputError(
                f"{register.short_blocks:,} blocks have more linked rows than the register has rows, and it has "
                f"no row with the covariates of {lacking:,} of them. "
                "It must hold the linked rows as well as the others."
            )
    sample = found.sample or found.sample_outside
    assert sample
    return RowCounts(
        grouping,
        found.used,
        drops,
        register_drops,
        sample.rows,
        register.surplus,
        found.levels,
        found.described,
        found.unlinked,
    )


def refuse_faults(faults: dict[str, int], missing: str, where: str = "") -> None:
    for reason, rows in faults.items():
        if reason.startswith(IMPOSSIBLE):
            rule = reason.removeprefix(IMPOSSIBLE)
            raise InputError(f"{rule[0].upper()}{rule[1:]}, but is not in {rows:,} rows{where}.")
    faults = {reason: rows for reason, rows in faults.items() if reason not in (BLANK_OUTSIDE, NOT_IN_UNIVERSE)}
    if faults and missing == "error":
        raise InputError(f"Some rows{where} cannot be used, and missing is 'error': {_listed(faults)}.")


def _listed(faults: dict[str, int]) -> str:
    return "; ".join(f"{reason} ({rows:,} rows)" for reason, rows in faults.items())
