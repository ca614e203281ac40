"""From buckets of checked rows to shards that carry their decoys."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.shard import MATES, STRAYS, Decoys, Shard
from linkspark.engine.stats import Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.grouping import bucket_count
from linkspark.prepare.blocks.row_counts import Groups, RowCounts
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.decoys.dealing import (
    BORROWER,
    LENDER,
    ROW,
    SHARE,
    Dealer,
    Strays,
    block_links,
    first_rows,
    joined,
    stated_doubt,
    turns,
    with_column,
    without_halves,
)
from linkspark.prepare.decoys.histories import LinkCounts, bereft_blocks, count_links, with_histories
from linkspark.prepare.decoys.pair_rows import PairPacker, side_by_side
from linkspark.prepare.decoys.rings import Loans, decoys_per_link, from_pool, in_rings, matches
from linkspark.prepare.decoys.sides import Sides
from linkspark.prepare.options import PrepareOptions
from linkspark.prepare.packing import Packer
from linkspark.prepare.study.columns import PREDICTOR, SURVEY_WEIGHT
from linkspark.prepare.study.strata import STRATUM
from linkspark.prepare.study.subpopulation import UNCODED

_STRAYS_FOR_SENSITIVITY_UP_TO = 200_000
"""Rows. Strays take two more shuffles, which a larger file is spared unless its correction needs them."""
_MOSTLY_UNDEFINED = 0.9


@frozen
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
    rows: int
    histories: LinkCounts | None = None

    @classmethod
    def of(
        cls,
        sides: Sides,
        linked: TypedSource,
        pool: TypedSource,
        options: PrepareOptions,
        groups: Groups,
        counts: RowCounts,
    ) -> "DecoyPlan":
        names, rows = counts.sample.column_names, counts.rows_used
        design = [name for name in names if name in (SURVEY_WEIGHT, STRATUM, UNCODED) or name.startswith(PREDICTOR)]
        base = (*(request.target for request in sides.base), *design)
        by_link = tuple(request.target for request in sides.linked)
        for_curve = options.sensitivity and rows <= _STRAYS_FOR_SENSITIVITY_UP_TO
        has_blocks = bool(counts.grouping.keys) or roles.PROBABILITY in names
        has_strays = has_blocks and (options.has_strays or roles.LINK_PROBABILITY in names or for_curve)
        histories = None
        if options.columns.link_id:
            varying = (*by_link, roles.ID, roles.LINK_ID, roles.GROUP)
            constant = {name: one.request.column for name, one in linked.targets.items() if name not in varying}
            histories = count_links(groups, counts.grouping, constant, bucket_count(rows, options.shard_rows))
        in_pool = tuple(name for name in base if name in pool.targets)
        return cls(
            base, by_link, in_pool, decoys_per_link(rows, options.fixed_rate), has_strays, options, rows, histories
        )

    @property
    def kept(self) -> tuple[str, ...]:
        """What a decoy has from its own link. A history stays whole, so there it is the base record that is lent."""
        return self.linked if self.histories else self.base

    @property
    def lent(self) -> tuple[str, ...]:
        return self.base if self.histories else self.linked

    def dealer(self, packer: Packer) -> Dealer:
        grouping, options, histories = packer.grouping, self.options, self.histories
        split = histories.split if histories else {block: one["open"] for block, one in grouping.split_counts.items()}
        rows_differ = bool(histories or options.columns.id) and packer.pool != "register"
        buckets = bucket_count(self.rows, options.shard_rows)
        return Dealer(grouping, options.seed, self.rows, buckets, split, rows_differ)

    def shards(self, groups: Groups, packer: Packer, warnings: list[str]) -> Bag[Shard]:
        """They are kept. What should be said of them is added to `warnings`."""
        dealer, options = self.dealer(packer), self.options
        groups = dealer.dealt(groups)
        if self.has_strays:
            links = self.histories.links if self.histories else self.rows
            groups = Strays(dealer, self.kept, self.lent, links, self.per_link).brought_to(groups)
        files = frozenset(self.base), frozenset(self.linked)
        pair_packer = PairPacker(
            packer, options.response, files, options.fixed_trials, bool(packer.pool), bool(options.other_linkages)
        )
        shards = groups.flat_map(partial(self._packed, dealer, pair_packer)).keep(apart="labels")
        return without_undefined(shards, warnings) if pair_packer.can_be_undefined else shards

    def _packed(self, dealer: Dealer, pair_packer: PairPacker, group: tuple[int, list[pa.Table]]) -> Iterator[Shard]:
        tables = group[1]
        halves = {role: joined(some) for role in (BORROWER, LENDER) if (some := with_column(role, tables))}
        for part in dealer.parts(joined(with_column(roles.FAULT, tables))):
            bereft = bereft_blocks(dealer.grouping, part) if self.histories else np.zeros(0, np.uint64)
            lending = _Lending(self, pair_packer, dealer, halves, bereft)
            yield from replace(pair_packer.packer, decoys=lending)((group[0], [part]))


@frozen
class _Lending:
    """Gives a shard its decoys, from the table of its rows and that of its pool's."""

    plan: DecoyPlan
    pack: PairPacker
    dealer: Dealer
    halves: dict[str, pa.Table]
    bereft: Array

    def __call__(self, shard: Shard, rows: pa.Table, pool: pa.Table | None) -> Shard:
        plan = self.plan
        if not len(shard):
            nothing = np.zeros(0, np.int32)
            empty = Decoys(replace(shard, other_pool=None), nothing, nothing, np.zeros(0), nothing)
            return replace(shard, decoys=dict.fromkeys((MATES, STRAYS)[: 1 + plan.has_strays], empty))
        shard = self.dealer.drawn_by_link(shard, rows)
        if plan.histories:
            shard = with_histories(shard, rows, plan.histories, self.bereft)
        if plan.options.other_linkages:
            shard = replace(shard, labels=rows.select([ROW, roles.KEY_HASH]))
        decoys = {MATES: self._mates(shard, rows) if pool is None else self._from_pool(shard, rows, pool)}
        return replace(shard, decoys=decoys | ({STRAYS: self._strays(shard, rows)} if plan.has_strays else {}))

    def _mates(self, shard: Shard, rows: pa.Table) -> Decoys:
        plan, first, turn, doubt = self.plan, first_rows(rows), turns(rows), stated_doubt(rows)
        links = shard.blocks.index[first], turn[first], block_links(shard)[first]
        loans = in_rings(*links, plan.per_link, None if doubt is None else doubt[first])
        loans = loans._replace(borrower=first[loans.borrower], lender=first[loans.lender])
        if plan.histories:
            loan, borrower = matches(turn[loans.borrower], turn)
            loans = Loans(borrower, *(one[loan] for one in loans[1:]))
        pairs = side_by_side((rows, plan.kept, loans.borrower), (rows, plan.lent, loans.lender))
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

    def _strays(self, shard: Shard, rows: pa.Table) -> Decoys:
        plan, tables, loans, group = self.plan, [], [], self.dealer.groups(shard, rows)
        sides = {
            BORROWER: (np.arange(len(rows)), plan.kept, plan.lent),
            LENDER: (first_rows(rows), plan.lent, plan.kept),
        }
        for role, (among, own, other) in sides.items():
            halves = self.halves.get(role) or without_halves(rows, role, other)
            here, there = matches(turns(rows)[among], halves[role].to_numpy())
            here, elsewhere = among[here], np.full(len(here), -1)
            tables.append(side_by_side((rows, own, here), (halves, other, there)))
            link, partner = (here, elsewhere) if role == BORROWER else (elsewhere, here)
            loans.append(Loans(link, partner, halves[SHARE].to_numpy()[there], group[here]))
        return self.pack(joined(tables), Loans(*map(np.concatenate, zip(*loans, strict=True))), rows)


def without_undefined(shards: Bag[Shard], warnings: list[str]) -> Bag[Shard]:
    """A wrong link on which the model is undefined is not in the file. So the other decoys stand for all that are."""
    sums = shards.lean().sum(_defined_sums)
    defined = {kind: one.defined / one.shares for kind, one in sums.items() if one.shares}
    undefined = max(1 - min(defined.values(), default=1.0), 0.0)
    if undefined > _MOSTLY_UNDEFINED:
        raise InputError(
            f"The model is undefined on {undefined:.0%} of the pairs that a wrong link could join, so wrong partners "
            "must be much more alike than is assumed. Give the variables used in linking as block_by or linked_on."
        )
    if not (pairs := sum(one.undefined for one in sums.values())):
        return shards
    warnings.append(
        f"The model is undefined on {pairs:,} decoys, up to {undefined:.1%} of their kind, as when a time is negative "
        "or a level is unknown. They were left out, so the rate is taken to be that among the rows used."
    )
    return shards.map(partial(_scaled, defined))


@frozen
class _Defined(Sums):
    shares: float
    defined: float
    """The part of them on which the model is."""
    undefined: int
    """Pairs."""


def _defined_sums(shard: Shard) -> dict[str, _Defined]:
    sums = {}
    for kind, decoys in shard.decoys.items():
        is_real = decoys.link >= 0
        undefined = is_real & (False if decoys.factor is None else decoys.factor == 0)
        share = decoys.share * is_real
        sums[kind] = _Defined(share.sum(), share @ ~undefined, int(undefined.sum()))
    return sums


def _scaled(defined: dict[str, float], shard: Shard) -> Shard:
    decoys = {
        kind: some if some.factor is None else replace(some, factor=some.factor / defined.get(kind, 1.0))
        for kind, some in shard.decoys.items()
    }
    return replace(shard, decoys=decoys)
