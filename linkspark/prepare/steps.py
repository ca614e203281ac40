"""From sources to shards: check the columns and the rows, shuffle, learn the design, pack."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, dense
from linkspark.engine.bags import Bag, Engine
from linkspark.engine.local import LocalEngine
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import PassHook, ShardSet
from linkspark.engine.stats import Stats
from linkspark.families.family import Family
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.learning import learn_design
from linkspark.formula.named_levels import named_level_warnings
from linkspark.prepare import roles
from linkspark.prepare.aliasing import DroppedColumns, explain_dropped, independent_columns
from linkspark.prepare.bucket import Bucket, Grouping
from linkspark.prepare.conversion import Request, find_column
from linkspark.prepare.file_facts import FileFacts, gather_facts, sample_rows
from linkspark.prepare.grouping import group_rows, plan_layout
from linkspark.prepare.model_checks import model_warnings, refuse_overflow, refuse_unfittable
from linkspark.prepare.packing import Packer
from linkspark.prepare.pairs import MatchedPairs, candidate_shards, match_pairs, pair_requests
from linkspark.prepare.prescan import CommonKeys
from linkspark.prepare.routing import Layout
from linkspark.prepare.row_counts import Groups, RowCounts, count_rows
from linkspark.prepare.text_response import decide_with_response
from linkspark.prepare.typed_source import TypedSource, decide_types, differing_keys
from linkspark.read.source import CollectedSource, Source

if TYPE_CHECKING:
    from linkspark.settings import Settings


@dataclass(frozen=True)
class Sources:
    linked: Source
    register: Source | None = None
    pairs: Source | None = None
    validation: Source | None = None


@dataclass(frozen=True)
class Checked:
    """The linked file and its register, after the checks that need no shuffle."""

    formula: Formula
    match: Formula | None
    linked: TypedSource
    register: TypedSource | None
    sources: Sources
    engine: Engine
    warnings: tuple[str, ...]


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
    sample: ShardSet | None = None
    validation: ShardSet | None = None
    candidates: ShardSet | None = None
    counts: dict[str, Any] = field(default_factory=dict)
    """Of the other files."""

    @property
    def has_trials(self) -> bool:
        """From the setting, or from cbind."""
        return self.facts.successes is not None

    def watch(self, hook: PassHook) -> None:
        """Report the passes over the whole file from now on."""
        self.shards = replace(self.shards, hook=hook)
        self.candidates = self.candidates and replace(self.candidates, hook=hook)


def check(sources: Sources, settings: Settings, engine: Engine) -> Checked:
    formula = roles.with_offset_setting(Formula.parse(settings.formula), settings.offset, sources.linked)
    assert formula.response
    formula.response.refuse_conflicts(settings.family, settings.trials is not None)
    match = Formula.parse(settings.match_formula, with_response=False) if settings.match_formula else None
    validation_column = None if sources.validation else settings.validation
    wanted = roles.linked_requests(sources.linked, formula, match, settings, validation_column)
    files = [(sources.linked, wanted)]
    if sources.register:
        files.append((sources.register, _register_requests(sources.register, formula, settings)))
    if sources.pairs:
        pair_requests(sources.pairs, settings)
    if sources.validation:
        _validation_requests(sources.validation, formula, settings)

    text_keys = differing_keys(*files)
    decide_linked = partial(decide_types, sources.linked, what="input", text_keys=text_keys, learns_levels=True)
    binary = settings.family == "binomial" and settings.trials is None
    typed = decide_with_response(decide_linked, wanted, sources.linked.schema, formula, binary)
    formula, linked = typed.formula, typed.linked
    register = decide_types(*files[1], "register", text_keys, like=linked) if sources.register else None
    if engine.distributed and sources == Sources(sources.linked) and linked.prescan.rows <= settings.driver_rows:
        # Spark's cost per pass would dwarf the work.
        engine = LocalEngine()
        columns = list(dict.fromkeys(request.column for request in wanted))
        linked = replace(linked, source=CollectedSource(sources.linked, columns, None if settings.id else roles.ID))
    warnings = (*typed.warnings, *(match.warnings if match else ()))
    return Checked(formula, match, linked, register, sources, engine, warnings)


def _register_requests(source: Source, formula: Formula, settings: Settings) -> list[Request]:
    requests = roles.key_requests(source, settings.block_by, "block_by, in the register")
    if settings.pairs:
        name = find_column(settings.register_id or str(settings.id), source, "register_id")
        requests.append(Request(roles.ID, name, "key"))
    return requests + roles.covariate_requests(source, formula, settings.offset, ", in the register")


def _validation_requests(source: Source, formula: Formula, settings: Settings) -> list[Request]:
    where = ", in the validation file"
    requests = roles.response_requests(source, formula, settings, where)
    return requests + roles.covariate_requests(source, formula, settings.offset, where)


def shard(checked: Checked, settings: Settings, family: Family) -> Prepared:
    groups, row_counts, pairs = _shuffled(checked, settings, family)
    linked, grouping = checked.linked, row_counts.grouping
    scan = partial(_scan, groups, grouping)
    ordered = linked.ordered_levels
    design, level_rows = learn_design(checked.formula, scan, row_counts.sample, ordered)
    match = learn_design(checked.match, scan, row_counts.sample, ordered)[0] if checked.match else None
    formulas = [checked.formula, *([checked.match] if checked.match else [])]
    misspelled = named_level_warnings(formulas, scan, row_counts.sample.schema)
    labels = [roles.ID, *grouping.keys, *([roles.GROUP] if settings.report_by else [])]
    packer = Packer(
        grouping,
        design,
        _shift(design, row_counts.sample),
        settings.seed,
        match,
        rate=settings.mismatch_rate if isinstance(settings.mismatch_rate, float) else None,
        pool="register" if checked.register else None,
        labels=labels if settings.records else (),
    )
    shards = groups.flat_map(packer).keep()
    width = len(design.terms) * (0.2 if design.is_sparse else 1)
    width *= 1 + (checked.register.prescan.rows / row_counts.rows_used if checked.register else 0)
    facts, sample = gather_facts(ShardSet(shards), row_counts.rows_used, sample_rows(row_counts.rows_used, width))
    refuse_overflow(facts, design)
    columns = independent_columns(facts.gram[:-2, :-2])
    refuse_unfittable(facts, columns, design)
    dropped = explain_dropped(ShardSet(shards), facts.gram[:-2, :-2], columns, packer.shift, facts.rows)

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
        [*checked.warnings, *misspelled, *model_warnings(design, facts, dropped)],
    )
    if sample:
        prepared.sample = ShardSet(narrowed(ShardSet.of(sample).bag).bag.keep())
    if checked.register:
        prepared.counts["register"] = {
            "rows_read": checked.register.prescan.rows,
            "drops": row_counts.register_drops,
            "surplus_links": row_counts.surplus_links,
        }
    if source := checked.sources.validation:
        held_out, prepared.counts["validation"] = _validation_shards(source, checked, packer, settings, family)
        prepared.validation = narrowed(held_out.keep())
    if pairs:
        candidates = candidate_shards(pairs, groups, packer, settings.pairs_linked_id)
        prepared.candidates, prepared.counts["pairs"] = narrowed(candidates.shards.keep()), candidates.counts
    if not (row_counts.drops or checked.sources.pairs):
        groups.release()
    return prepared


def _covariates_of(checked: Checked) -> TypedSource:
    """Without a register, the candidates are the linked file's own rows."""
    targets = {roles.ID, roles.OFFSET, *checked.formula.column_kinds()}
    return replace(checked.linked, conversions=[c for t, c in checked.linked.targets.items() if t in targets])


def _fixed_trials(settings: Settings) -> float | None:
    return settings.trials if isinstance(settings.trials, float) else None


def _shuffled(checked: Checked, settings: Settings, family: Family) -> tuple[Groups, RowCounts, MatchedPairs | None]:
    linked, register = checked.linked, checked.register
    files = [linked, *([register] if register else [])]
    keys = pa.schema([(name, linked.targets[name].type) for name in roles.key_names(len(settings.block_by))])
    common = sum((file.prescan.common_keys for file in files), CommonKeys({}))
    rows = sum(file.prescan.rows for file in files)
    layout = plan_layout(keys, rows, common, settings.shard_rows)
    checked_rows = linked.checked(
        formulas=[checked.formula, *([checked.match] if checked.match else [])],
        family=family,
        trials=_fixed_trials(settings),
        generated_id=not settings.id and (settings.records or layout.split_keys is not None),
    )
    pairs = None
    if source := checked.sources.pairs:
        pairs = match_pairs(source, checked_rows, register or _covariates_of(checked), checked.formula, settings)
        checked_rows = pairs.linked_rows()
    groups = group_rows(layout, checked_rows, [file.checked(formulas=[checked.formula]) for file in files[1:]])
    grouping = Grouping(keys.names, settings.missing == "drop-block" and bool(keys.names), {})
    covariates = [name for name in (*checked.formula.column_kinds(), roles.OFFSET) if name in linked.targets]
    return groups, count_rows(groups, grouping, settings.missing, "register" if register else None, covariates), pairs


def _validation_shards(
    source: Source, checked: Checked, packer: Packer, settings: Settings, family: Family
) -> tuple[Bag[Shard], dict[str, Any]]:
    requests = _validation_requests(source, checked.formula, settings)
    typed = decide_types(source, requests, "validation file", like=checked.linked)
    rows = typed.checked(formulas=[checked.formula], family=family, trials=_fixed_trials(settings))
    safe = rows.map(lambda table: table.append_column(roles.VALIDATION, pa.array(np.ones(len(table)))))
    groups = group_rows(Layout((), 1, split_all=True), safe)
    row_counts = count_rows(groups, Grouping((), False, {}), settings.missing, None)
    packer = replace(packer, grouping=row_counts.grouping, match=None, rate=None, pool=None, labels=())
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
    shifted = design.full_columns & (np.abs(middle) > 2 * x.std(axis=0)) & design.has_intercept
    shifted[0] = False
    return np.where(shifted, middle, 0.0)
