"""The preparation's steps for a survey design, a subpopulation and `reweight_by`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, gram, side_by_side
from linkspark.engine.bags import Bag
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Largest, Stats
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.learning import learn_design
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.meeting import if_any
from linkspark.prepare.blocks.row_counts import RowCounts
from linkspark.prepare.columns.checking import FOOTER_FAULT, RowChecks, flag, has_fault, lacks
from linkspark.prepare.columns.conversion import Request, has_column
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.decoys.sides import Sides
from linkspark.prepare.file_facts import FileFacts
from linkspark.prepare.options import PrepareOptions, StudyOptions
from linkspark.prepare.packing import SHARD_ROWS
from linkspark.prepare.study.columns import PREDICTOR, StudyColumns
from linkspark.prepare.study.outsiders import Outsiders, of_model
from linkspark.prepare.study.packing import StudyPacker
from linkspark.prepare.study.strata import CLUSTER, FPC, STRATUM, Strata, count_strata
from linkspark.prepare.study.subpopulation import under
from linkspark.prepare.study.unlinked import IN_FIT, LINKED, WholeSample, set_aside, whole_sample
from linkspark.read.source import Source

RegisterPart: TypeAlias = Literal["partners", "blocks"] | None
"""What a register tells of the linkage: who the wrong partners are, or only how many rows each block has."""
WITHOUT_BLOCKS = (
    "The register lacks the columns of block_by, so a row whose block-mates were not linked counts as surely right. "
    "If blocks are small, add them."
)


@frozen
class CheckedStudy:
    columns: StudyColumns
    register: TypedSource | None
    """Under `reweight_by` it is the whole sample."""
    blocks_of_register: TypedSource | None
    """Its blocking columns, which then show how many rows each block has."""
    unfiltered: Source | None
    is_for_fit: bool
    """A file that is only assessed has its rows sorted as the fit's were, and needs no design."""

    @classmethod
    def of(
        cls,
        columns: StudyColumns,
        register: TypedSource | None,
        part: RegisterPart,
        unfiltered: Source | None,
        is_for_fit: bool,
    ) -> "CheckedStudy":
        blocks = None
        if register and part == "blocks":
            keys = [one for one in register.conversions if not roles.is_of_study(one.request.target)]
            blocks = replace(register, conversions=keys)
        return cls(columns, register if columns.linkage else None, blocks, unfiltered, is_for_fit)


@frozen
class SortedRows:
    """The linked file's checked rows, sorted into those inside, those outside and the unlinked."""

    rows: Bag[pa.Table]
    study: CheckedStudy | None = None
    outsiders: Outsiders | None = None
    sample: WholeSample | None = None
    """Under `reweight_by`."""
    held: Bag[pa.Table] | None = None
    """To be released once the rows are shuffled."""

    def of_register(self, register: TypedSource, formulas: Sequence[Formula]) -> Bag[pa.Table]:
        """Its checked rows, marked likewise if it has the columns for that."""
        checks = RowChecks(register.conversions, formulas)
        rows = register.checked_by(checks)
        rows = rows.map(self.study.columns.with_outside) if self.study else rows
        return rows.map(self.outsiders.in_register(checks).excused) if self.outsiders else rows


@frozen
class PreparedStudy:
    packer: StudyPacker
    sample: WholeSample | None
    rows: Bag[Shard] | None
    """The whole sample. y says who was linked, `safe` who is in the fit, and x holds `Design.plain_columns`."""

    @property
    def options(self) -> StudyOptions:
        return self.packer.columns.options


def register_part(
    register: Source,
    study: StudyColumns,
    of_partners: Callable[[], list[Request]],
    options: PrepareOptions,
    has_pairs: bool,
) -> tuple[RegisterPart, list[Request]]:
    """With the columns to read. `of_partners` gives those that a pool needs."""
    of_study, named = study.register_requests(register), options.columns
    if has_pairs or not study.options.reweight_by:
        return "partners", of_partners() + of_study
    if named.linked_on or not (named.block_by and all(has_column(register, name) for name in named.block_by)):
        return None, of_study
    if options.links_are_random:
        with suppress(InputError):  # As the whole sample it need not have the covariates.
            return "partners", of_partners() + of_study
    return "blocks", roles.register_keys(register, named) + of_study


def sort_rows(
    study: CheckedStudy | None, linked: TypedSource, checks: RowChecks, sides: Sides, in_blocks: bool
) -> SortedRows:
    """`in_blocks` says whether unlinked rows stay in their blocks."""
    if study is None:
        return SortedRows(linked.checked_by(checks))
    columns, held, outsiders, sample = study.columns, None, None, None
    rows = linked.checked_by(checks).map(columns.with_outside)
    if columns.subpopulation:
        rows = held = rows.keep()
        may_be_apart = study.register is None or columns.subpopulation.reads_only(study.register.targets)
        base, by_link = (
            [r.target for r in side if not roles.is_of_study(r.target)] for side in (sides.base, sides.linked)
        )
        outsiders = Outsiders(columns.subpopulation, of_model(checks), base, by_link).learn(rows, may_be_apart)
        rows = rows.map(outsiders.excused)
    rows = rows.map(columns.with_holes_marked) if study.is_for_fit else rows
    if not columns.options.reweight_by:
        return SortedRows(rows, study, outsiders, held=held)
    response = {name: linked.targets[name].request.column for name in checks.formulas[0].response_columns}
    if study.is_for_fit:
        sample = whole_sample(rows, response, linked, columns, study.register, bool(outsiders and outsiders.are_apart))
    return SortedRows(rows.map(partial(set_aside, response, in_blocks)), study, outsiders, sample, held)


def prepare_study(
    rows: SortedRows, linked: TypedSource, some_rows: pa.Table, shift_of: Callable[[Design, pa.Table], Array]
) -> PreparedStudy | None:
    study, sample = rows.study, rows.sample
    if not (study and study.is_for_fit):
        return None
    packer = StudyPacker(study.columns, _strata(study, linked), bool(rows.outsiders and rows.outsiders.are_apart))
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
    checks = RowChecks(keys or whole.conversions[:1])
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


def refuse_nobody_described(row_counts: RowCounts, options: StudyOptions) -> None:
    if not row_counts.rows_described:
        names = [
            f"{name} {given!r}" for name in ("subpopulation", "survey_weights") if (given := getattr(options, name))
        ]
        raise InputError(f"No usable row has a weight above zero, under {' and '.join(names)}.")


def described_rows(shards: ShardSet, facts: FileFacts, rows: int) -> tuple[ShardSet, FileFacts]:
    """The `rows` that have any weight decide what can be fitted. Only some of the facts are asked again of them."""
    if rows == facts.rows:
        return shards, facts
    described = ShardSet(shards.bag.flat_map(_described_part))
    sums = described.sum(_described_sums)
    return described, replace(facts, rows=rows, gram=sums["gram"], constant_response=sums["ends"].value.sum() == 0)


def _described_part(shard: Shard) -> list[Shard]:
    return [replace(shard, decoys={}).take(shard.is_described)] if shard.is_described.any() else []


def _described_sums(shard: Shard) -> Stats:
    columns = side_by_side([shard.x, np.column_stack([shard.offset, np.ones(len(shard))])])
    return {"gram": gram(columns), "ends": Largest(np.array([-shard.y.min(), shard.y.max()]))}
