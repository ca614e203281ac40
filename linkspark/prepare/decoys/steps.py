"""From buckets of checked rows to shards that carry their decoys."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.shard import MATES, STRAYS, Decoys, Shard
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.prepare import roles
from linkspark.prepare.blocks.grouping import bucket_count
from linkspark.prepare.blocks.row_counts import Groups, RowCounts
from linkspark.prepare.decoys.dealing import BORROWER, LENDER, SHARE, Dealer, Strays, joined, stated_doubt, turns
from linkspark.prepare.decoys.pair_rows import PairPacker, side_by_side
from linkspark.prepare.decoys.rings import Loans, decoys_per_link, from_pool, in_rings, matches, ring_numbers
from linkspark.prepare.decoys.sides import Sides
from linkspark.prepare.options import PrepareOptions
from linkspark.prepare.packing import Packer
from linkspark.prepare.study.columns import PREDICTOR, SURVEY_WEIGHT
from linkspark.prepare.study.strata import STRATUM
from linkspark.prepare.study.subpopulation import UNCODED

_STRAYS_FOR_SENSITIVITY_UP_TO = 200_000
"""Rows. Strays take two more shuffles, which a larger file is spared unless its correction needs them."""
_MOSTLY_UNDEFINED = 0.9
_NEVER_SPLIT = 50
"""Links. The least `shard_rows` is twice this, but a block's rejected rows count toward that too."""


@dataclass(frozen=True)
class DecoyPlan:
    """How a job's decoys are drawn."""

    base: tuple[str, ...]
    linked: tuple[str, ...]
    """The checked columns of each record."""
    in_pool: tuple[str, ...]
    """Those of the base record that the register, or the candidates, have."""
    per_link: int
    has_strays: bool
    options: PrepareOptions

    @classmethod
    def of(cls, sides: Sides, in_pool: Sequence[str], options: PrepareOptions, row_counts: RowCounts) -> "DecoyPlan":
        names, rows = row_counts.sample.column_names, row_counts.rows_used
        design = [name for name in names if name in (SURVEY_WEIGHT, STRATUM, UNCODED) or name.startswith(PREDICTOR)]
        base, linked = (tuple(request.target for request in side) for side in (sides.base, sides.linked))
        by_link = roles.LINK_PROBABILITY in names
        for_curve = options.sensitivity and not options.columns.linked_on and rows <= _STRAYS_FOR_SENSITIVITY_UP_TO
        has_blocks = bool(row_counts.grouping.keys) or roles.PROBABILITY in names
        has_strays = has_blocks and (options.has_strays or by_link or for_curve)
        in_pool = tuple(name for name in (*base, *design) if name in in_pool)
        per_link = decoys_per_link(rows, options.fixed_rate)
        return cls((*base, *design), linked, in_pool, per_link, has_strays, options)

    def shards(self, groups: Groups, packer: Packer, links: int, warnings: list[str]) -> Bag[Shard]:
        """They are kept. What should be said of them is added to `warnings`."""
        grouping, options = packer.grouping, self.options
        split_links = {block: counts["open"] for block, counts in grouping.split_counts.items()}
        rows_differ = bool(options.columns.id) and packer.pool != "register"
        dealer = Dealer(
            grouping, options.seed, links, bucket_count(links, options.shard_rows), split_links, rows_differ
        )
        groups = dealer.dealt(groups)
        if self.has_strays:
            groups = Strays(dealer, self.base, self.linked, links, self.per_link).brought_to(groups)
        files = frozenset(self.base), frozenset(self.linked)
        pair_packer = PairPacker(packer, options.response, files, options.fixed_trials, has_unchecked=bool(packer.pool))
        shards = groups.flat_map(partial(self._packed, dealer, pair_packer)).keep(apart="labels")
        return without_undefined(shards, warnings) if pair_packer.can_be_undefined else shards

    def _packed(self, dealer: Dealer, pair_packer: PairPacker, group: tuple[int, list[pa.Table]]) -> Iterator[Shard]:
        tables = group[1]
        halves = {role: joined(some) for role in (BORROWER, LENDER) if (some := _with_column(role, tables))}
        packer = replace(pair_packer.packer, decoys=_Lending(self, pair_packer, dealer, halves))
        for part in dealer.parts(joined(_with_column(roles.FAULT, tables))):
            yield from packer((group[0], [part]))


def _with_column(name: str, tables: Sequence[pa.Table]) -> list[pa.Table]:
    return [table for table in tables if name in table.column_names]


@dataclass(frozen=True)
class _Lending:
    """Gives a shard its decoys, from the table of its rows and that of its pool's."""

    plan: DecoyPlan
    pack: PairPacker
    dealer: Dealer
    halves: dict[str, pa.Table]

    def __call__(self, shard: Shard, rows: pa.Table, pool: pa.Table | None) -> Shard:
        if not len(shard):
            nothing = np.zeros(0, np.int32)
            kinds = (MATES, STRAYS)[: 1 + self.plan.has_strays]
            empty = Decoys(replace(shard, other_pool=None), nothing, nothing, np.zeros(0), nothing)
            return replace(shard, decoys=dict.fromkeys(kinds, empty))
        decoys = {MATES: self._mates(shard, rows) if pool is None else self._from_pool(shard, rows, pool)}
        return replace(shard, decoys=decoys | ({STRAYS: self._strays(shard, rows)} if self.plan.has_strays else {}))

    def _mates(self, shard: Shard, rows: pa.Table) -> Decoys:
        plan, blocks = self.plan, shard.blocks
        loans = in_rings(blocks.index, turns(rows), blocks.spread(shard.size), plan.per_link, stated_doubt(rows))
        pairs = side_by_side((rows, plan.base, loans.borrower), (rows, plan.linked, loans.lender))
        return self.pack(pairs, loans, rows)

    def _from_pool(self, shard: Shard, rows: pa.Table, members: pa.Table) -> Decoys:
        """The wrong partners are known by their base records, and each link keeps its linked record."""
        plan, pool, factor = self.plan, shard.pool, None
        if pool.is_linked is None:
            can_borrow = np.flatnonzero(~shard.safe)
            links = shard.blocks.index[can_borrow], turns(rows)[can_borrow], shard.size
            loans, factor = from_pool(*links, pool.blocks.index, turns(members), pool.weight, plan.per_link + 1)
            loans = loans._replace(borrower=can_borrow[loans.borrower])
        else:
            lender = np.flatnonzero(~pool.is_linked & (pool.weight > 0))
            borrower, weight = shard.blocks.starts[pool.blocks.index[lender]], pool.weight[lender]
            loans = Loans(borrower, lender, weight / np.bincount(borrower, weight)[borrower], borrower)
        kept = [name for name in (*plan.base, *plan.linked) if name not in plan.in_pool]
        pairs = side_by_side((rows, kept, loans.borrower), (members, plan.in_pool, loans.lender))
        return self.pack(pairs, loans._replace(lender=np.full(len(pairs), -1)), rows, factor)

    def _groups(self, shard: Shard, rows: pa.Table) -> Array:
        """By row: the links against which its record is measured as a stray. They share a shard in any layout."""
        size = shard.blocks.spread(shard.size)
        in_ring = (shard.blocks.index.astype(np.int64) << 32) + ring_numbers(turns(rows), size)
        return np.unique(np.where(size > _NEVER_SPLIT, in_ring, -1 - self.dealer.batches(rows)), return_inverse=True)[1]

    def _strays(self, shard: Shard, rows: pa.Table) -> Decoys:
        plan, tables, loans, group = self.plan, [], [], self._groups(shard, rows)
        for role, own, other in ((BORROWER, plan.base, plan.linked), (LENDER, plan.linked, plan.base)):
            halves = self.halves.get(role, rows.select(other).slice(0, 0))
            here, there, share = _matched(rows, halves, role)
            tables.append(side_by_side((rows, own, here), (halves, other, there)))
            elsewhere = np.full(len(here), -1)
            loans.append(Loans(*((here, elsewhere) if role == BORROWER else (elsewhere, here)), share, group[here]))
        return self.pack(joined(tables), Loans(*map(np.concatenate, zip(*loans, strict=True))), rows)


def _matched(rows: pa.Table, halves: pa.Table, role: str) -> tuple[Array, Array, Array]:
    """The rows, their halves of pairs, and the pairs' shares."""
    if not len(halves):
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    here, there = matches(turns(rows), halves[role].to_numpy())
    return here, there, halves[SHARE].to_numpy()[there]


def without_undefined(shards: Bag[Shard], warnings: list[str]) -> Bag[Shard]:
    """A wrong link on which the model is undefined is not in the file. So the other decoys stand for all that are."""
    sums = shards.lean().sum(_defined_sums)
    defined = {kind: one["defined"] / one["all"] for kind, one in sums.items() if one["all"]}
    undefined = max(1 - min(defined.values(), default=1.0), 0.0)
    if undefined > _MOSTLY_UNDEFINED:
        raise InputError(
            f"The model is undefined on {undefined:.0%} of the pairs that a wrong link could join, so wrong partners "
            "must be much more alike than is assumed. Give the variables used in linking as block_by or linked_on."
        )
    if not (pairs := sum(one["undefined"] for one in sums.values())):
        return shards
    warnings.append(
        f"The model is undefined on {pairs:,} decoys, up to {undefined:.1%} of their kind, as when a time is negative "
        "or a level is unknown. They were left out, so the rate is taken to be that among the rows used."
    )
    return shards.map(partial(_scaled, defined))


def _defined_sums(shard: Shard) -> Stats:
    sums = {}
    for kind, decoys in shard.decoys.items():
        is_real = decoys.link >= 0
        undefined = is_real & (False if decoys.factor is None else decoys.factor == 0)
        share = decoys.share * is_real
        sums[kind] = {"all": share.sum(), "defined": share @ ~undefined, "undefined": int(undefined.sum())}
    return sums


def _scaled(defined: dict[str, float], shard: Shard) -> Shard:
    decoys = {
        kind: some if some.factor is None else replace(some, factor=some.factor / defined.get(kind, 1.0))
        for kind, some in shard.decoys.items()
    }
    return replace(shard, decoys=decoys)
