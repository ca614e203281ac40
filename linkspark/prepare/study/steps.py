"""The preparation's steps for a survey design and for `reweight_by`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, dense, gram, side_by_side
from linkspark.engine.bags import Bag
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.learning import learn_design
from linkspark.prepare.blocks.meeting import if_any
from linkspark.prepare.columns.checking import FOOTER_FAULT, RowChecks, flag
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.options import StudyOptions
from linkspark.prepare.packing import SHARD_ROWS
from linkspark.prepare.study.columns import PREDICTOR, StudyColumns, has_fault, lacks, under
from linkspark.prepare.study.packing import StudyPacker
from linkspark.prepare.study.strata import CLUSTER, FPC, STRATUM, Strata, count_strata
from linkspark.prepare.study.unlinked import IN_FIT, LINKED, WholeSample, linked_only, whole_sample
from linkspark.read.source import Source


@dataclass(frozen=True)
class CheckedStudy:
    columns: StudyColumns
    targets: list[str]
    """Of the columns that every sampled row has."""
    register: TypedSource | None
    """Under `reweight_by` it is the whole sample, and not the pool of wrong partners."""
    unfiltered: Source | None


@dataclass(frozen=True)
class PreparedStudy:
    packer: StudyPacker
    sample: WholeSample | None
    rows: Bag[Shard] | None
    """The whole sample. y says who was linked, `safe` who is in the fit, and x holds `Design.plain_columns`."""

    @property
    def options(self) -> StudyOptions:
        return self.packer.columns.options


def set_aside_unlinked(
    study: CheckedStudy, rows: Bag[pa.Table], linked: TypedSource, formula: Formula
) -> tuple[Bag[pa.Table], WholeSample | None]:
    """The rows that go on into blocks and, under `reweight_by`, the whole sample."""
    rows = rows.map(study.columns.marked)
    if study.columns.linkage is None:
        return rows, None
    response = {name: linked.targets[name].request.column for name in formula.response_columns}
    sample = whole_sample(rows, response, study.targets, study.columns, study.register)
    if not sample.linked:
        raise InputError(f"No row was linked: none has the response {', '.join(map(repr, response.values()))}.")
    return rows.flat_map(partial(linked_only, response)), sample


def prepare_study(
    study: CheckedStudy,
    linked: TypedSource,
    sample: WholeSample | None,
    some_rows: pa.Table,
    shift_of: Callable[[Design, pa.Table], Array],
) -> PreparedStudy:
    packer = StudyPacker(study.columns, _strata(study, linked))
    if sample is None or study.columns.linkage is None:
        return PreparedStudy(packer, None, None)

    def scan(function: Callable[[pa.Table], Stats]) -> Stats:
        return sample.tables.sum(lambda table: function(under(PREDICTOR, table)))

    orders = {name.removeprefix(PREDICTOR): order for name, order in linked.ordered_levels.items()}
    some_rows = under(PREDICTOR, some_rows)
    try:
        logical = [name.removeprefix(PREDICTOR) for name in linked.logical_columns if name.startswith(PREDICTOR)]
        linkage = learn_design(study.columns.linkage.with_logical_columns(logical), scan, some_rows, orders)[0]
        packer = replace(packer, linkage=linkage, shift=shift_of(linkage, some_rows))
    except InputError as error:
        raise InputError(f"reweight_by: {error}") from None
    return PreparedStudy(packer, sample, sample.tables.flat_map(partial(_sample_shards, packer)).keep())


def _strata(study: CheckedStudy, linked: TypedSource) -> Strata:
    whole, options = study.register or linked, study.columns.options
    keys = [whole.targets[name] for name in (STRATUM, CLUSTER, FPC) if name in whole.targets]
    if not (keys or study.unfiltered or options.fpc):
        return Strata(np.zeros(1, np.uint64), np.array([whole.prescan.rows]), whole.prescan.rows, options.lonely_units)
    checks = RowChecks(keys or [whole.targets[name] for name in study.targets[:1]] or whole.conversions[:1])
    tables = (study.unfiltered or whole.source).rows(checks.columns).map(checks).flat_map(_in_the_design)
    return count_strata(tables, whole.prescan.rows, options)


def _in_the_design(table: pa.Table) -> list[pa.Table]:
    """Only rows that `where` leaves out can still lack a stratum or a cluster."""
    outside = has_fault(table, FOOTER_FAULT)
    for name in {STRATUM, CLUSTER} & set(table.column_names):
        outside = outside | lacks(table, name)
    return if_any(table.filter(~outside) if outside.any() else table)


def _sample_shards(packer: StudyPacker, table: pa.Table) -> Iterator[Shard]:
    """The rows that are in the fit have their design in the fit's shards, and need none here."""
    assert packer.linkage
    in_fit = flag(table, IN_FIT)
    for chosen, fields in ((in_fit, packer.for_propensity), (~in_fit, packer.of_sampled)):
        rows = table.filter(chosen)
        for first in range(0, len(rows), SHARD_ROWS):
            part = rows.slice(first, SHARD_ROWS)
            ones, none = np.ones(len(part)), np.zeros(1, np.int64)
            yield Shard(
                x=side_by_side([ones[:, None], *packer.linkage.plain_columns(under(PREDICTOR, part))]),
                y=flag(part, LINKED).astype(float),
                weight=ones,
                offset=0 * ones,
                draw=0 * ones,
                safe=flag(part, IN_FIT),
                blocks=Segments.of_sizes(np.array([len(part)])),
                size=np.array([len(part)]),
                lost=none,
                unknown=none,
                sampling=fields(part),
            )


def _has_weight(shard: Shard) -> Array:
    return np.asarray(shard.analysis_weight) > 0


def rows_with_weight(shards: ShardSet, options: StudyOptions, all_rows: int, all_gram: Array) -> tuple[ShardSet, Array]:
    """The rows that decide which columns can be fitted, and their Gram matrix."""
    if not (options.survey_weights or options.subpopulation):
        return shards, all_gram
    rows = shards.sum(lambda shard: {"rows": int(_has_weight(shard).sum())})["rows"]
    if not rows:
        names = [
            f"{name} {given!r}" for name in ("subpopulation", "survey_weights") if (given := getattr(options, name))
        ]
        raise InputError(f"No usable row has a weight above zero, under {' and '.join(names)}.")
    if rows == all_rows:
        return shards, all_gram
    weighted = ShardSet(shards.bag.map(lambda shard: shard.take(_has_weight(shard))))
    return weighted, dense(weighted.sum(lambda shard: {"gram": gram(shard.x)})["gram"])
