"""Placebo links, checked as the input's rows are and packed by the same design."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import Bag
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.row_counts import count_faults, refuse_faults
from linkspark.prepare.columns.checking import without_fault
from linkspark.prepare.columns.conversion import Request, find_column
from linkspark.prepare.columns.prescan import scan_source
from linkspark.prepare.columns.typed_source import TypedSource, decide_types
from linkspark.prepare.decoys.pair_rows import PairPacker
from linkspark.prepare.options import PrepareOptions
from linkspark.prepare.packing import SHARD_ROWS, Packer
from linkspark.prepare.study.columns import PREDICTOR, REPLICATE, SURVEY_WEIGHT
from linkspark.prepare.study.strata import CLUSTER, FPC, STRATUM
from linkspark.prepare.study.subpopulation import SUBPOPULATION
from linkspark.read.source import Source

_ALSO_READ = (roles.GROUPING, SURVEY_WEIGHT, STRATUM, CLUSTER, FPC, REPLICATE, PREDICTOR, SUBPOPULATION)
_UNLIKE_ANY_LINK = "it has a level, a stratum or a value beyond a spline's range that no link has"


@frozen
class PlaceboLinks:
    shards: Bag[Shard] | None
    """None if there are none."""
    counts: dict[str, Any]

    @property
    def rows(self) -> int:
        return int(self.counts["rows_used"])


def placebo_requests(source: Source, linked: Sequence[Request], formula: Formula) -> list[Request]:
    """What the model and the design read. A false link needs no id, and no evidence of being right."""
    read = {*formula.column_kinds(), *formula.response_columns, roles.OFFSET, roles.WEIGHT, roles.TRIALS}
    wanted = (one for one in linked if one.target in read or one.target.startswith(_ALSO_READ))
    return [replace(one, column=find_column(one.column, source, "in the placebo links")) for one in wanted]


def placebo_links(source: Source, linked: TypedSource, packer: Packer, options: PrepareOptions) -> PlaceboLinks:
    requests = placebo_requests(source, [one.request for one in linked.conversions], packer.design.formula)
    if not scan_source(source, requests[:1], []).rows:
        return PlaceboLinks(None, {"rows_read": 0, "rows_used": 0, "drops": {}})
    as_text = [one.target for one in requests if one.kind == "key" and linked.targets[one.target].type == pa.string()]
    typed = decide_types(source, requests, "placebo file", as_text, like=linked)
    rows = typed.checked(formulas=[packer.design.formula], response=options.response, trials=options.fixed_trials)
    study = packer.study and packer.study.beside(None)
    packer = replace(packer, match=None, rate=None, pool=None, labels=(), decoys=None, study=study)
    pairs = PairPacker(packer, options.response, (), has_unchecked=True)
    judged = rows.map(partial(_judged, pairs)).keep()
    drops = dict(sorted(judged.sum(count_faults).items()))
    refuse_faults(drops, options.missing, " of the placebo links")
    used = typed.prescan.rows - sum(drops.values())
    if not used:  # It would pass for a placebo linkage that found no link, and so for a rate of 0.
        reasons = "; ".join(f"{reason} ({count:,})" for reason, count in drops.items())
        raise InputError(f"placebo has no link that can be used. Its rows were rejected: {reasons}.")
    shards = judged.flat_map(partial(_packed, packer)).keep()
    return PlaceboLinks(shards, {"rows_read": typed.prescan.rows, "rows_used": used, "drops": drops})


def _judged(pairs: PairPacker, table: pa.Table) -> pa.Table:
    """Those outside the subpopulation count among the false links, and have no weight."""
    if (study := pairs.packer.study) and study.columns.subpopulation:
        table = table.filter(study.columns.is_inside(table))
    is_like = pairs.defined(table)
    if is_like.any():
        is_like[is_like] = pairs.packer.response.can_code(table.filter(is_like))
    is_unlike = without_fault(table) & ~is_like
    fault = pc.if_else(is_unlike, _UNLIKE_ANY_LINK, table[roles.FAULT])
    return table.set_column(table.column_names.index(roles.FAULT), roles.FAULT, fault)


def _packed(packer: Packer, table: pa.Table) -> Iterator[Shard]:
    table = table.filter(without_fault(table)).combine_chunks()
    for first in range(0, len(table), SHARD_ROWS):
        shard = packer.loose_rows(table.slice(first, SHARD_ROWS))
        ones = np.ones(len(shard), np.int64)
        alone = {"blocks": Segments.of_sizes(ones), "size": ones, "lost": 0 * ones, "unknown": 0 * ones}
        yield replace(shard, is_placebo=True, **alone)  # type: ignore[arg-type]
