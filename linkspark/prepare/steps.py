"""From sources to shards: check the columns and the rows, shuffle, learn the design, pack."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, dense
from linkspark.engine.bags import Bag, Engine
from linkspark.engine.local import LocalEngine
from linkspark.engine.selection import Scan
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import PassHook, ShardSet
from linkspark.engine.stats import Stats
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.learning import count_stateless_levels, learn_design
from linkspark.formula.named_levels import membership_warnings, named_level_warnings
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.aliasing import DroppedColumns, explain_dropped, independent_columns
from linkspark.prepare.blocks.bucket import Bucket, Grouping, inside
from linkspark.prepare.blocks.grouping import group_rows, plan_layout
from linkspark.prepare.blocks.routing import Layout
from linkspark.prepare.blocks.row_counts import Groups, RowCounts, count_rows
from linkspark.prepare.columns.checking import BLANK_OUTSIDE, RowChecks
from linkspark.prepare.columns.prescan import CommonKeys
from linkspark.prepare.columns.text_response import TypedResponse
from linkspark.prepare.columns.time_scale import check_dates
from linkspark.prepare.columns.typed_source import TypedSource, decide_types, differing_keys
from linkspark.prepare.decoys.joining import JoinedFiles
from linkspark.prepare.decoys.sides import Sides, sides_of
from linkspark.prepare.decoys.steps import DecoyPlan
from linkspark.prepare.file_facts import FileFacts, gather_facts, sample_rows
from linkspark.prepare.fitted_design import FittedDesign
from linkspark.prepare.model_checks import model_warnings, refuse_overflow, refuse_unfittable
from linkspark.prepare.options import PrepareOptions
from linkspark.prepare.packing import Packer, packed
from linkspark.prepare.partners.candidates import MatchedPairs, candidate_shards, match_pairs, pair_requests
from linkspark.prepare.partners.copies import copies_in
from linkspark.prepare.partners.neighbourhoods import Zones, likeness_warnings
from linkspark.prepare.partners.placebo import PlaceboLinks, placebo_links, placebo_requests
from linkspark.prepare.rejected_rows import rejection_warnings
from linkspark.prepare.responses import ResponsePacker
from linkspark.prepare.study.columns import STAND_IN_MARKS, SURVEY_WEIGHT, StudyColumns
from linkspark.prepare.study.lone_levels import lone_level_warnings
from linkspark.prepare.study.missing_responses import selective_loss_warnings
from linkspark.prepare.study.own_pool import with_own_pool
from linkspark.prepare.study.stand_ins import StandIns
from linkspark.prepare.study.steps import (
    WITHOUT_BLOCKS,
    CheckedStudy,
    PreparedStudy,
    SortedRows,
    described_rows,
    prepare_study,
    refuse_nobody_described,
    register_part,
    sort_rows,
)
from linkspark.prepare.study.subpopulation import SUBPOPULATION
from linkspark.prepare.study.universe_words import typed_despite_words
from linkspark.read.held import HeldSource
from linkspark.read.source import CollectedSource, Source

_SPARSE_COST = 0.2
"""What a sparse design takes in memory, against a dense one."""
_FAR_FROM_ZERO = 2
"""In standard deviations. Nearer than this, centring a column gains no digits."""


@frozen
class Sources:
    linked: Source
    register: Source | None = None
    pairs: Source | None = None
    validation: Source | None = None
    placebo: Source | None = None


@frozen
class Checked:
    """The linked file and its register, after the checks that need no shuffle."""

    formula: Formula
    match: Formula | None
    linked: TypedSource
    register: TypedSource | None
    sources: Sources
    options: PrepareOptions
    engine: Engine
    warnings: tuple[str, ...]
    sides: Sides
    fitted: FittedDesign | None = None
    study: CheckedStudy | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula, self.match] if self.match else [self.formula]

    @property
    def pool(self) -> TypedSource | None:
        """The register, if wrong partners are drawn from its blocks. Neighbours are rows of the linked file."""
        return None if self.options.columns.linked_on or self.sources.placebo else self.register


@dataclass
class Prepared:
    engine: Engine
    linked: TypedSource
    design: Design
    match: Design | None
    columns: Array
    """The design's columns that are not aliased. Shards hold only these."""
    shift: Array
    """What was subtracted from each of them."""
    shards: ShardSet
    facts: FileFacts
    row_counts: RowCounts
    rejected: Bag[pa.Table]
    level_rows: dict[str, list[int]]
    dropped: DroppedColumns
    warnings: list[str]
    """About the formula, the response and the design."""
    response: ResponsePacker
    warnings_of_rows: list[str] = field(default_factory=list)
    """Those of them that hold whatever the model's terms are."""
    sample: ShardSet | None = None
    validation: ShardSet | None = None
    candidates: ShardSet | None = None
    placebo: PlaceboLinks | None = None
    counts: dict[str, Any] = field(default_factory=dict)
    """Of the other files."""
    study: PreparedStudy | None = None
    sides: Sides | None = None
    decoys: DecoyPlan | None = None
    """If the shards carry decoys. Otherwise block sums stand for them."""
    joined: JoinedFiles | None = None
    """Under `linkages`."""

    @property
    def brings_records(self) -> bool:
        """Whether anything but the whole response came by the link."""
        return bool(self.sides and not self.sides.is_response_only)

    @property
    def unlinked_rows(self) -> int:
        """Those of the input that `reweight_by` set aside. They are neither used nor rejected."""
        return self.row_counts.rows_unlinked

    @property
    def has_trials(self) -> bool:
        """From the setting, or from cbind."""
        return self.facts.successes is not None

    @cached_property
    def with_placebo(self) -> ShardSet | None:
        """The shards, and then those of the placebo links."""
        placebo = self.placebo and self.placebo.shards
        return replace(self.shards, bag=self.shards.bag.union(placebo)) if placebo else None

    def watch(self, hook: PassHook) -> None:
        """Report the passes over the whole file from now on."""
        self.shards = replace(self.shards, hook=hook)
        self.candidates = self.candidates and replace(self.candidates, hook=hook)


def check(sources: Sources, options: PrepareOptions, engine: Engine, fitted: FittedDesign | None = None) -> Checked:
    """With `fitted`, the file is read as the one that was fitted was, and nothing is learned from it."""
    named = replace(options.columns, validation=None) if sources.validation else options.columns
    if fitted:
        formula = fitted.design.formula
    else:
        formula = roles.with_offset_setting(Formula.parse(options.formula), named.offset, sources.linked)
    assert formula.response
    formula.response.refuse_conflicts(options.family, options.trials_are_set)
    if not fitted:
        formula = options.response.formula(formula, options.own_settings)
    match = None
    if options.match_formula:
        match = Formula.parse(options.match_formula, with_response=False, grammar=formula.grammar)
    wanted = roles.linked_requests(sources.linked, formula, match, named)
    study = StudyColumns.of(options.study, sources.linked)
    if fitted:
        study = StudyColumns.for_assessing(fitted.study, sources.linked)
    wanted += study.linked_requests(sources.linked)
    sides = sides_of(sources.linked, wanted, formula, options)
    hashed: list[str] = []
    if options.other_linkages:  # Each linkage's preparation must know a row by the same columns.
        common = [*sides.base, *sides.linked, *study.linked_requests(sources.linked), *options.other_linkages.requests]
        wanted, hashed = [*wanted, *options.other_linkages.requests], sorted({one.target for one in common})
    study = study.with_linked([request.target for request in sides.among(options.other_linkages).linked])
    files, register_holds = [(sources.linked, wanted)], None
    if sources.register:
        of_partners = partial(roles.register_requests, sources.register, formula, named)
        if not sides.is_response_only:
            of_partners = partial(sides.register_requests, sources.register, named)
        register_holds, requests = register_part(sources.register, study, of_partners, options, bool(sources.pairs))
        files.append((sources.register, requests or roles.covariate_requests(sources.register, formula, None)))
    if sources.pairs:
        pair_requests(sources.pairs, options.pairs)
    if sources.placebo:
        placebo_requests(sources.placebo, wanted, formula)
    if sources.validation:
        roles.validation_requests(sources.validation, formula, named)

    text_keys = differing_keys(*files)
    copies = copies_in(sources.linked, named.block_by + named.linked_on) if options.reads_copies and not fitted else []
    copied = [conversion.request for both in copies for conversion in both.conversions]
    columns = list(dict.fromkeys(request.column for request in (*wanted, *copied)))
    generated_id = None if options.columns.id else roles.ID
    source = sources.linked
    if source.is_costly:
        source = HeldSource(source, columns, generated_id if options.records else None)

    def decide(source: Source) -> TypedResponse:
        decide_linked = partial(decide_types, source, what="input", text_keys=text_keys, learns_levels=not fitted)
        if fitted:
            return TypedResponse(formula, fitted.with_missing_responses(decide_linked(fitted.as_fitted(wanted))))
        return options.response.typed(decide_linked, wanted, sources.linked.schema, formula, options.trials_are_set)

    typed = typed_despite_words(decide, source, study.subpopulation, wanted)
    formula, linked = typed.formula, replace(typed.linked, copies=copies, hashed=hashed)
    if not fitted:
        formula = formula.with_logical_columns(linked.logical_columns)
        match = match and match.with_logical_columns(linked.logical_columns)
    register = decide_types(*files[1], "register", text_keys, like=linked) if sources.register else None
    if engine.distributed and sources == Sources(sources.linked) and linked.prescan.rows <= options.driver_rows:
        # Spark's cost per pass would dwarf the work.
        engine = LocalEngine()
        linked = replace(linked, source=CollectedSource(linked.source, columns, generated_id))
        source.release()
    of_dates = [] if fitted else check_dates(formula, linked.targets, sources.linked)
    warnings = (*typed.warnings, *of_dates, *(match.warnings if match else ()), *sides.warnings)
    checked = Checked(formula, match, linked, register, sources, options, engine, warnings, sides, fitted)
    if not (study.options or study.subpopulation):
        return checked
    if register and named.block_by and not (register_holds or named.linked_on):
        checked = replace(checked, warnings=(*warnings, WITHOUT_BLOCKS))
    checked_study = CheckedStudy.of(study, register, register_holds, sources.linked.unfiltered, is_for_fit=not fitted)
    return replace(checked, register=register if register_holds == "partners" else None, study=checked_study)


def shard(checked: Checked, joined: JoinedFiles | None = None) -> Prepared:
    options = checked.options
    groups, row_counts, pairs, rows = _shuffled(checked)
    linked, grouping, fitted = checked.linked, row_counts.grouping, checked.fitted
    if not fitted:
        refuse_nobody_described(row_counts, options.study)
    design, match, level_rows, misspelled = _designs(checked, groups, row_counts)
    losses = (
        [] if fitted else rejection_warnings(design, options.response, groups, row_counts, row_counts.rows_unlinked)
    )
    held, has_own_pool = groups, _needs_own_pool(checked, row_counts)
    stand_ins = _stand_ins(checked, design, groups, row_counts, has_own_pool)
    groups = groups.map(stand_ins.in_bucket) if stand_ins else groups
    if stand_ins and has_own_pool:
        groups, grouping = with_own_pool(groups, grouping, _covariates_of(checked), stand_ins)
    keys = roles.key_names(len(options.columns.block_by))
    labels = [roles.ID, *keys, *([roles.GROUP] if options.columns.report_by else [])]
    labels += STAND_IN_MARKS if row_counts.rows_described < row_counts.rows_used else ()
    labels = list(dict.fromkeys([*labels, *linked.targets, roles.ROW_HASH])) if options.keeps_columns else labels
    study = prepare_study(rows, linked, row_counts.sample, _shift)
    response = options.response.packer(design, partial(_scan, groups, grouping), row_counts.sample, not fitted)
    design, pool = response.design, checked.register or _covariates_of(checked)
    packer = Packer(
        grouping,
        response,
        _shift(design, row_counts.sample),
        options.seed,
        match,
        rate=options.fixed_rate,
        pool="register" if checked.pool or has_own_pool else None,
        labels=labels if options.records else (),
        study=study.packer.beside(pool if checked.pool or has_own_pool else None) if study else None,
        pool_is_partial=not checked.sides.is_response_only,
    )
    decoys = None
    condition = study and study.packer.columns.subpopulation
    if (
        options.explicit_decoys
        or not checked.sides.is_response_only
        or (condition and condition.straddles(pool.targets))
    ):
        decoys = DecoyPlan.of(checked.sides, linked, pool, options, groups, row_counts)
    pack = partial(decoys.shards, warnings=losses) if decoys else packed
    shards = joined.shards(decoys, groups, packer, losses) if joined and decoys else pack(groups, packer)
    width = len(design.terms) * (_SPARSE_COST if design.is_sparse else 1)
    width *= 1 + (checked.pool.prescan.rows / row_counts.rows_used if checked.pool else 0)
    width *= 1 + (decoys.per_link if decoys else 0)
    sample_size = 0 if fitted else sample_rows(row_counts.rows_used, width)
    facts, sample = gather_facts(ShardSet(shards), row_counts.rows_used, sample_size)
    facts = replace(facts, closed=not options.columns.linked_on)
    if has_own_pool or options.study.reweight_by:  # The linked rows are not taken for a random sample of the pool.
        facts = replace(facts, partial_rows=0)
    refuse_overflow(facts, design)
    if fitted:
        columns, dropped = fitted.columns, DroppedColumns()
    else:
        described, of_described = described_rows(ShardSet(shards), facts, row_counts.rows_described)
        columns = independent_columns(of_described.x_gram)
        refuse_unfittable(of_described, columns, design, options.response.may_be_constant)
        dropped = explain_dropped(described, of_described.x_gram, columns, packer.shift, of_described.rows)
        columns, dropped = response.identified(described, of_described.gram, columns, dropped)

    def narrowed(bag: Bag[Shard]) -> ShardSet:
        return ShardSet(bag.map(lambda s: s.with_columns(columns)) if len(columns) < len(design.terms) else bag)

    rejected = groups.map(lambda group: Bucket(grouping, group[1]).rejected_rows())
    prepared = Prepared(
        checked.engine,
        linked,
        design,
        match,
        columns,
        packer.shift[columns],
        narrowed(shards),
        facts.with_columns(columns),
        row_counts,
        rejected,
        level_rows,
        dropped,
        [*checked.warnings, *misspelled, *losses, *model_warnings(design, facts, dropped)],
        response,
    )
    prepared.study, prepared.sides, prepared.decoys, prepared.joined = study, checked.sides, decoys, joined
    outsiders = rows.outsiders.warnings if rows.outsiders and not fitted else ()
    prepared.warnings += [*response.warnings(), *outsiders]
    prepared.warnings_of_rows = [*checked.warnings, *losses, *outsiders]
    prepared.warnings += [] if rows.sample or fitted else _selective_loss(checked, groups, row_counts)
    if sample:
        prepared.sample = ShardSet(narrowed(ShardSet.of(sample).bag).bag.keep())
    if checked.pool:
        prepared.counts["register"] = {
            "rows_read": checked.pool.prescan.rows,
            "drops": row_counts.register_drops,
            "surplus_links": row_counts.surplus_links,
        }
    if source := checked.sources.validation:
        held_out, prepared.counts["validation"] = _validation_shards(source, checked, packer)
        prepared.validation = narrowed(held_out.keep())
    if source := checked.sources.placebo:
        placebo = placebo_links(source, linked, packer, options)
        prepared.placebo = replace(placebo, shards=placebo.shards and narrowed(placebo.shards).bag)
        prepared.counts["placebo"] = placebo.counts
    if pairs:
        of_pairs = replace(packer, study=study.packer.beside(pool) if study else None)
        candidates = candidate_shards(pairs, groups, of_pairs, options.pairs.linked_id, pack, stand_ins)
        prepared.candidates, prepared.counts["pairs"] = narrowed(candidates.shards), candidates.counts
    if not row_counts.drops:
        held.release()
    return prepared


def _designs(
    checked: Checked, groups: Groups, row_counts: RowCounts
) -> tuple[Design, Design | None, dict[str, list[int]], list[str]]:
    """Of the formula and of `match_formula`; the rows in each level; and warnings of levels that no row has."""
    if checked.fitted:
        return checked.fitted.design, checked.fitted.match, {}, []
    ordered, sample = checked.linked.ordered_levels, row_counts.sample
    scan = partial(_scan, groups, row_counts.grouping)
    design, level_rows = learn_design(checked.formula, _only_inside(scan), sample, ordered, row_counts.levels)
    match = learn_design(checked.match, scan, sample, ordered)[0] if checked.match else None
    warnings = named_level_warnings(checked.formulas, scan, sample.schema) + membership_warnings(checked.formulas, scan)
    warnings += lone_level_warnings(design, _only_inside(scan)) if checked.options.study.cluster else []
    return design, match, level_rows, warnings


def _only_inside(scan: Scan) -> Scan:
    return lambda function: scan(lambda table: function(rows) if len(rows := inside(table)) else {})


def _stand_ins(
    checked: Checked, design: Design, groups: Groups, row_counts: RowCounts, has_own_pool: bool
) -> StandIns | None:
    """None if no row can need one."""
    has_others = checked.study and (checked.register or checked.sources.pairs)
    if not (
        row_counts.rows_described and (row_counts.rows_described < row_counts.rows_used or has_others or has_own_pool)
    ):
        return None
    scan = _only_inside(partial(_scan, groups, row_counts.grouping))
    linked = checked.sides.among(checked.options.other_linkages).linked
    return StandIns.learn(design, row_counts.sample, scan, [request.target for request in linked])


def _needs_own_pool(checked: Checked, row_counts: RowCounts) -> bool:
    options, study = checked.options, checked.study
    if not (options.links_are_random and checked.sides.is_response_only and row_counts.rows_described):
        return False
    if checked.register or (study and study.blocks_of_register):
        return False
    response = [checked.linked.targets[name].request.column for name in checked.formula.response_columns]
    blanks = row_counts.drops.keys() & {BLANK_OUTSIDE, *(f"missing: {column}" for column in response)}
    return bool(row_counts.rows_unlinked or (blanks and options.missing != "drop-block"))


def _selective_loss(checked: Checked, groups: Groups, row_counts: RowCounts) -> list[str]:
    targets, formula = checked.linked.targets, checked.formula
    response = {name: targets[name].request.column for name in formula.response_columns}
    covariates = [targets[name] for name in formula.column_kinds() if name not in response]
    return selective_loss_warnings(groups, row_counts.grouping, row_counts.drops, response, covariates)


def _base_columns(checked: Checked) -> list[str]:
    """Those by which a row is known in the register, or among its candidates."""
    return [request.target for request in checked.sides.of_register]


def _covariates_of(checked: Checked) -> TypedSource:
    """Without a register, the candidates are the linked file's own rows."""
    weighing = [request.target for request in checked.sides.base if request.target.startswith(SUBPOPULATION)]
    targets = {roles.ID, SURVEY_WEIGHT, *weighing, *_base_columns(checked)}
    conversions = [one for target, one in checked.linked.targets.items() if target in targets]
    return replace(checked.linked, conversions=conversions, copies=())


def _shuffled(checked: Checked) -> tuple[Groups, RowCounts, MatchedPairs | None, SortedRows]:
    linked, register, options = checked.linked, checked.register, checked.options
    files = [linked, *filter(None, [checked.pool or (checked.study.blocks_of_register if checked.study else None)])]
    keys = pa.schema([(name, linked.targets[name].type) for name in roles.key_names(len(options.columns.block_by))])
    common = sum((file.prescan.common_keys for file in files), CommonKeys({}))
    rows = sum(file.prescan.rows for file in files)
    layout = plan_layout(keys, rows, common, options.shard_rows)
    generated_id = not options.columns.id and (options.records or layout.split_keys is not None)
    checks = RowChecks(linked.conversions, checked.formulas, options.response, options.fixed_trials, generated_id)
    in_blocks = bool(keys.names) and not options.columns.linked_on
    sorted_rows = sort_rows(checked.study, linked, checks, checked.sides.among(options.other_linkages), in_blocks)
    checked_rows, pairs, covariates = sorted_rows.rows, None, _base_columns(checked)
    formulas = [checked.formula] if checked.sides.is_response_only else []
    if source := checked.sources.pairs:
        candidates = register or _covariates_of(checked)
        records = (
            sorted_rows.of_register(candidates, formulas)
            if register or checked.study
            else RowChecks(candidates.conversions, formulas)
        )
        pairs = match_pairs(source, checked_rows, candidates, records, covariates, options, bool(register))
        checked_rows = pairs.linked_rows()
    zones = None
    if alike := roles.likeness_names(len(options.columns.linked_on)):
        zones = Zones.learn(checked_rows, rows, keys.names, alike)
        linked.source.warnings += likeness_warnings(zones, linked, checked.formula)
        keys = pa.schema([(roles.NEIGHBOURHOOD, pa.int64())])
        layout = plan_layout(keys, rows, zones.of_one_position, options.shard_rows)
    others = [sorted_rows.of_register(pool, formulas)] if (pool := checked.pool) else [f.checked() for f in files[1:]]
    groups = group_rows(layout, checked_rows, others, zones)
    grouping = Grouping(keys.names, options.missing == "drop-block" and bool(keys.names), {})
    levels = None if checked.fitted else partial(count_stateless_levels, checked.formula, linked.ordered_levels)
    row_counts = count_rows(groups, grouping, options.missing, bool(checked.pool), covariates, levels)
    linked.source.release()
    if sorted_rows.held:
        sorted_rows.held.release()
    return groups, row_counts, pairs, sorted_rows


def _validation_shards(source: Source, checked: Checked, packer: Packer) -> tuple[Bag[Shard], dict[str, Any]]:
    options = checked.options
    requests = roles.validation_requests(source, checked.formula, options.columns)
    typed = decide_types(source, requests, "validation file", like=checked.linked)
    rows = typed.checked(formulas=[checked.formula], response=options.response, trials=options.fixed_trials)
    safe = rows.map(lambda table: table.append_column(roles.VALIDATION, pa.array(np.ones(len(table)))))
    groups = group_rows(Layout((), 1, split_all=True), safe)
    row_counts = count_rows(groups, Grouping((), False, {}), options.missing)
    packer = replace(packer, grouping=row_counts.grouping, match=None, rate=None, pool=None, labels=(), study=None)
    return groups.flat_map(packer), {"rows_used": row_counts.rows_used, "drops": row_counts.drops}


def _scan(groups: Groups, grouping: Grouping, function: Callable[[pa.Table], Stats]) -> Stats:
    def on_used_rows(group: tuple[int, list[pa.Table]]) -> Stats:
        table = Bucket(grouping, group[1]).used_rows()
        return function(table) if len(table) else {}

    return groups.sum(on_used_rows)


def _shift(design: Design, sample: pa.Table) -> Array:
    """Centres columns that lie far from zero, as years do. The intercept absorbs it."""
    x = dense(design.matrix(sample))
    middle = np.median(x, axis=0)
    shifted = design.full_columns & (np.abs(middle) > _FAR_FROM_ZERO * x.std(axis=0)) & design.has_intercept
    shifted[0] = False
    return np.where(shifted, middle, 0.0)
