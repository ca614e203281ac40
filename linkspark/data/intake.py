"""From sources to a register: check the columns and the rows, shuffle, learn the design, pack."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, dense
from linkspark.data import roles
from linkspark.data.bucket import Bucket, Grouping
from linkspark.data.census import CommonKeys
from linkspark.data.conversion import Request, find_column
from linkspark.data.grouping import group_rows, plan_layout
from linkspark.data.inventory import Groups, Inventory, take_inventory
from linkspark.data.packing import Packer
from linkspark.data.pairs import candidate_shards, pair_requests
from linkspark.data.profile import Profile, independent_columns, sample_rows, take_profile
from linkspark.data.routing import Layout
from linkspark.data.source import CollectedSource, Source
from linkspark.data.survey import Surveyed, differing_keys, survey
from linkspark.errors import InputError
from linkspark.model.design import Design
from linkspark.model.family import Family
from linkspark.model.formula import Formula
from linkspark.model.learning import learn_design
from linkspark.register.engine import Bag, Engine
from linkspark.register.local import LocalEngine
from linkspark.register.register import PassHook, Register
from linkspark.register.shard import Shard
from linkspark.register.stats import Stats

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
    linked: Surveyed
    register: Surveyed | None
    sources: Sources
    engine: Engine


@dataclass
class Intake:
    engine: Engine
    linked: Surveyed
    design: Design
    match: Design | None
    columns: Array
    """The design's columns that are not aliased. Shards hold only these."""
    shift: Array
    """What was subtracted from each of them."""
    register: Register
    profile: Profile
    inventory: Inventory
    rejected: Bag[pa.Table]
    level_rows: dict[str, list[int]]
    sample: Register | None = None
    validation: Register | None = None
    candidates: Register | None = None
    counts: dict[str, Any] = field(default_factory=dict)
    """Of the other files."""

    def watch(self, hook: PassHook) -> None:
        """Report the passes over the whole file from now on."""
        self.register = replace(self.register, hook=hook)
        self.candidates = self.candidates and replace(self.candidates, hook=hook)


def check(sources: Sources, settings: Settings, engine: Engine) -> Checked:
    formula = Formula.parse(settings.formula)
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
    linked = survey(sources.linked, wanted, "input", text_keys)
    register = survey(*files[1], "register", text_keys, like=linked) if sources.register else None
    if engine.distributed and sources == Sources(sources.linked) and linked.census.rows <= settings.driver_rows:
        # Spark's cost per pass would dwarf the work.
        engine = LocalEngine()
        columns = list(dict.fromkeys(request.column for request in wanted))
        linked = replace(linked, source=CollectedSource(sources.linked, columns, None if settings.id else roles.ID))
    return Checked(formula, match, linked, register, sources, engine)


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


def shard(checked: Checked, settings: Settings, family: Family) -> Intake:
    groups, inventory = _shuffled(checked, settings, family)
    linked, grouping = checked.linked, inventory.grouping
    scan = partial(_scan, groups, grouping)
    ordered = linked.ordered_levels
    design, level_rows = learn_design(checked.formula, scan, inventory.sample, ordered)
    match = learn_design(checked.match, scan, inventory.sample, ordered)[0] if checked.match else None
    labels = [roles.ID, *grouping.keys, *([roles.GROUP] if settings.report_by else [])]
    packer = Packer(
        grouping,
        design,
        _shift(design, inventory.sample),
        settings.seed,
        match,
        rate=settings.mismatch_rate if isinstance(settings.mismatch_rate, float) else None,
        pool="register" if checked.register else None,
        labels=labels if settings.records else (),
    )
    shards = groups.flat_map(packer).keep()
    width = len(design.terms) * (0.2 if design.is_sparse else 1)
    width *= 1 + (checked.register.census.rows / inventory.rows_used if checked.register else 0)
    profile, sample = take_profile(Register(shards), inventory.rows_used, sample_rows(inventory.rows_used, width))
    columns = independent_columns(profile.gram[:-2, :-2])
    _refuse_unfittable(profile, columns, design)

    def narrowed(bag: Bag[Shard]) -> Register:
        return Register(bag.map(lambda s: s.with_columns(columns)) if len(columns) < len(design.terms) else bag)

    rejected = groups.map(lambda group: Bucket(grouping, group[1]).rejected_rows())
    intake = Intake(
        checked.engine,
        linked,
        design,
        match,
        columns,
        packer.shift[columns],
        narrowed(shards),
        profile.with_columns(columns),
        inventory,
        rejected,
        level_rows,
    )
    if sample:
        intake.sample = Register(narrowed(Register.of(sample).shards).shards.keep())
    if checked.register:
        intake.counts["register"] = {
            "rows_read": checked.register.census.rows,
            "drops": inventory.register_drops,
        }
    if source := checked.sources.validation:
        held_out, intake.counts["validation"] = _validation_shards(source, checked, packer, settings, family)
        intake.validation = narrowed(held_out.keep())
    if source := checked.sources.pairs:
        candidates = candidate_shards(source, groups, checked.register or _covariates_of(checked), packer, settings)
        intake.candidates, intake.counts["pairs"] = narrowed(candidates.shards.keep()), candidates.counts
    if not (inventory.drops or checked.sources.pairs):
        groups.release()
    return intake


def _covariates_of(checked: Checked) -> Surveyed:
    """Without a register, the candidates are the linked file's own rows."""
    targets = {roles.ID, roles.OFFSET, *checked.formula.column_kinds()}
    return replace(checked.linked, conversions=[c for t, c in checked.linked.targets.items() if t in targets])


def _fixed_trials(settings: Settings) -> float | None:
    return settings.trials if isinstance(settings.trials, float) else None


def _shuffled(checked: Checked, settings: Settings, family: Family) -> tuple[Groups, Inventory]:
    linked, register = checked.linked, checked.register
    files = [linked, *([register] if register else [])]
    keys = pa.schema([(name, linked.targets[name].type) for name in roles.key_names(len(settings.block_by))])
    common = sum((file.census.common_keys for file in files), CommonKeys({}))
    rows = sum(file.census.rows for file in files)
    layout = plan_layout(keys, rows, common, settings.shard_rows, checked.engine.cores)
    checked_rows = linked.checked(
        formulas=[checked.formula, *([checked.match] if checked.match else [])],
        family=family,
        trials=_fixed_trials(settings),
        generated_id=not settings.id and (settings.records or layout.split_keys is not None),
    )
    groups = group_rows(layout, checked_rows, [file.checked(formulas=[checked.formula]) for file in files[1:]])
    grouping = Grouping(keys.names, settings.missing == "drop-block" and bool(keys.names), {})
    return groups, take_inventory(groups, grouping, settings.missing, "register" if register else None)


def _validation_shards(
    source: Source, checked: Checked, packer: Packer, settings: Settings, family: Family
) -> tuple[Bag[Shard], dict[str, Any]]:
    requests = _validation_requests(source, checked.formula, settings)
    surveyed = survey(source, requests, "validation file", like=checked.linked)
    rows = surveyed.checked(formulas=[checked.formula], family=family, trials=_fixed_trials(settings))
    safe = rows.map(lambda table: table.append_column(roles.VALIDATION, pa.array(np.ones(len(table)))))
    groups = group_rows(Layout((), 1, split_all=True), safe)
    inventory = take_inventory(groups, Grouping((), False, {}), settings.missing, None)
    packer = replace(packer, grouping=inventory.grouping, match=None, rate=None, pool=None, labels=())
    return groups.flat_map(packer), {"rows_used": inventory.rows_used, "drops": inventory.drops}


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


def _refuse_unfittable(profile: Profile, columns: Array, design: Design) -> None:
    assert design.formula.response
    if not np.isfinite(profile.gram).all():
        worst = design.terms[int(np.argmax(np.nan_to_num(np.diag(profile.gram)[:-2], nan=np.inf)))]
        raise InputError(f"The values of {worst!r} are too large to compute with. Rescale it.")
    if not len(columns):
        raise InputError("Every column of the model is zero.")
    if profile.rows <= len(columns):
        raise InputError(
            f"There are {profile.rows:,} usable rows, too few for a model of {len(design.terms):,} columns."
        )
    if profile.constant_response:
        raise InputError(f"The response {design.formula.response.name!r} is the same in every row.")
