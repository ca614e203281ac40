"""Link weights from start to end: read → check → shard → learn the rate → calibrate → replicate → publish."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

from linkspark import __version__, options, pipeline
from linkspark.advice import wording
from linkspark.advice.knowledge import gather_knowledge
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.idle_settings import Job, idle_warnings
from linkspark.inference.pairs import AsLinked
from linkspark.linkage.corrections import correction_for
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.linkage.weights.basis import learn_basis
from linkspark.linkage.weights.calibration import MOST_PASSES, calibrate
from linkspark.linkage.weights.findings import Findings
from linkspark.linkage.weights.output import WeightTable, weight_names
from linkspark.linkage.weights.perturbation import Perturbation, perturbation_for
from linkspark.linkage.weights.replicates import Replication
from linkspark.linkage.weights.variables import WEIGHT, LinkedTermsReader, Listed
from linkspark.methods.analysis import Analysis
from linkspark.prepare import roles
from linkspark.prepare.decoys.sides import Sides, sides_of
from linkspark.prepare.options import PrepareOptions
from linkspark.prepare.steps import Sources
from linkspark.prepare.study.columns import StudyColumns
from linkspark.publish.journal import pass_hook
from linkspark.publish.writers import Rows
from linkspark.records.records import record_labels
from linkspark.results.link_weights import FILE_FORMATS, WEIGHTS_FORMAT, LinkWeights, refuse_too_large
from linkspark.results.rows.rejected import rejected_rows
from linkspark.results.stored import describe
from linkspark.settings import Settings, make_settings
from linkspark.sources import Frames

_OF_FITS_ONLY = {"family", "link", "trials", "offset", "weights", "entry", "ties", "curves_by", "validation"}
_OF_FITS_ONLY |= {"methods", "lam", "prefactor", "penalty", "solver", "refit", "sensitivity"}
_OF_FITS_ONLY |= {"records", "fdr", "threshold", "top_k", "repair", "report_by"}
_OF_EVENTS = {"missed_rate", "false_link_rate", "follow_up_end"}
WEIGHT_SETTINGS = tuple(name for name in Settings.model_fields if name not in {*_OF_FITS_ONLY, *_OF_EVENTS, "formula"})
_MOST_REPLICATES = 1_000
_SUPPLY = (
    "Give mismatch_rate, link_probability, pairs, an audit, agree_on, placebo or safe_match, and say who the wrong "
    "partners are with linked_on or block_by."
)
_WITHOUT_FPC = (
    "fpc does not narrow the replicates, since wrong links are noise even in a census. Their standard errors are "
    "cautious."
)


@frozen
class WeightsRequest:
    variables: str
    replicates: int
    also_write: tuple[str, ...]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "WeightsRequest":
        """A settings file may call the variables `formula`, as a fit's does."""
        variables, replicates = values.get("variables") or values.get("formula") or "", values.get("replicates", 0)
        if isinstance(variables, list | tuple):
            variables = " + ".join(map(str, variables))
        if not isinstance(variables, str):
            raise InputError('The variables must be text, as in "income + age + C(region)".')
        if not str(replicates).isdecimal() or int(replicates) == 1 or int(replicates) > _MOST_REPLICATES:
            raise InputError(f"replicates must be 0, or a whole number from 2 to {_MOST_REPLICATES:,}.")
        formats = values.get("also_write") or ()
        formats = [name.strip() for name in formats.split(",")] if isinstance(formats, str) else formats
        if not isinstance(formats, list | tuple) or any(name not in FILE_FORMATS for name in formats):
            raise InputError(f"also_write takes {' and '.join(FILE_FORMATS)}. Parquet is always written.")
        if formats and not values.get("output"):
            raise InputError("also_write needs output, the folder to write in.")
        Listed.parse(variables)
        return cls(variables, int(replicates), tuple(dict.fromkeys(formats)))


def weight_settings(values: dict[str, Any]) -> Settings:
    """All that can be refused before Spark starts. The formula only stands in for the variables."""
    if refused := sorted(values.keys() & _OF_EVENTS):
        raise InputError(
            f"Link weights do not take {refused[0]}. A missed event is on a row that looks like any other without one, "
            "so no weight can bring it back. Where the link is the event, use fit or table."
        )
    if refused := sorted(values.keys() & _OF_FITS_ONLY):
        hint = " For sampling weights, give survey_weights." if "weights" in refused else ""
        raise InputError(f"Link weights serve any model, and do not take the setting {refused[0]!r}.{hint}")
    own = {name: value for name, value in values.items() if name not in ("variables", "replicates", "also_write")}
    settings = make_settings(own | {"formula": f"{WEIGHT} ~ 1", "sensitivity": False})
    pipeline.check_formulas(settings)
    linkage = options.linkage_of(settings, has_validation_column=False)
    if not (linkage.tells_rate or linkage.estimate_rate):
        raise InputError(f"Link weights need to know how many links are wrong. {_SUPPLY}")
    return settings


def run(request: WeightsRequest, settings: Settings, engine: Engine, frames: Frames) -> LinkWeights:
    if engine.distributed and not settings.id:
        raise InputError("On Spark link weights need id, the column by which they will be joined to the rows.")
    with pipeline.opened(settings, engine, frames, asdict(request)) as opened:
        weights = _weigh(request, opened, engine)
        if opened.folder:
            with opened.clock.stage("publish"):
                weights.write(opened.folder, request.also_write)
    return weights


def _weigh(request: WeightsRequest, opened: pipeline.Opened, engine: Engine) -> LinkWeights:
    settings, sources, _, journal, clock = opened
    how, sides = _preparation(Listed.parse(request.variables), settings, sources)
    prepared = pipeline.prepare_shards(sources, settings, engine, clock, how)
    prepared.watch(pass_hook(journal, prepared.engine.distributed))
    with clock.stage("start"):
        analysis = pipeline.analysis_for(prepared, settings, sources)
        replicates = _replicate_count(request, analysis)
        refuse_too_large(request.also_write, prepared.facts.rows, replicates)
        files = prepared.joined.columns if prepared.joined else [[column.target for column in sides.linked]]
        basis, columns = learn_basis(prepared, {name: k for k, names in enumerate(files, 1) for name in names})
        rate, reason, warnings = _rate(analysis)
    # With no wrong link there is nothing for placebo links to undo, and they must not count as links.
    shards, study = analysis.linkage_shards if rate.share else analysis.link_shards, analysis.study
    with clock.stage("estimate"):
        correction = correction_for(rate, analysis.has_safe_rows) if rate.share else AsLinked()
        found = calibrate(
            basis, correction, analysis.problem, shards, settings.seed, settings.max_passes or MOST_PASSES
        )
        plan = replication = None
        if replicates:
            plan = perturbation_for(
                study, analysis.problem.sandwich_units, analysis.link_shards, replicates, settings.seed
            )
            replication = Replication.of(found, plan, shards)

    identifier = record_labels(prepared.linked.conversions, weight_names(replicates)).fields[0]
    table = WeightTable(
        identifier, found.weighting, found.to_full_size * (analysis.problem.mean_weight or 1), replication
    )
    findings, stored = Findings.of(found, columns, settings.min_cell), describe.stored_settings(settings)
    warnings = [*findings.warnings(), *warnings, *sides.warnings, *describe.reading_warnings(prepared, sources)]
    warnings += [*prepared.warnings, *(study.warnings if study else [])]
    warnings += [_WITHOUT_FPC] if study and study.has_fpc and replicates else []
    warnings += idle_warnings(Job(settings, sources, prepared), WEIGHT_SETTINGS)
    facts = {
        "format_version": WEIGHTS_FORMAT,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "variables": request.variables,
        "sides": {"linked": sides.linked_columns, "base": sides.base_columns, "given_by": sides.given_by},
        "id": identifier.name,
        "rows": prepared.facts.rows,
        "reason": reason,
        "mismatch_rate": {"estimate": rate.share, "std_error": rate.std_error, "source": rate.source},
        **asdict(findings),
        "replicates": plan and _replicate_facts(plan, analysis),
        "warnings": list(dict.fromkeys(warnings)),
        "settings": {name: stored[name] for name in WEIGHT_SETTINGS},
        "inputs": describe.identities(sources),
        "versions": {"linkspark": __version__},
    }
    rows = Rows(prepared.engine, shards.bag.flat_map(table), table.schema)
    return LinkWeights(rows, rejected_rows(prepared, bool(settings.id)), facts, prepared.linked)


def _preparation(listed: Listed, settings: Settings, sources: Sources) -> tuple[PrepareOptions, Sides]:
    """What came by the link is settled as for a fit, with the first variable for its response."""
    how, source = options.preparation_of(settings, sources), sources.linked
    if several := [name for one in settings.linkages or () for name in settings.of_linkage(one).linked_columns]:
        how = replace(how, linked_columns=tuple(dict.fromkeys(several)))
    as_fit = listed.split(listed.first)
    wanted = roles.linked_requests(source, as_fit, None, how.columns)
    sides = sides_of(source, wanted + StudyColumns.of(how.study, source).linked_requests(source), as_fit, how)
    if several:  # Each linkage is prepared by itself, and says what there is to warn of.
        sides = replace(sides, given_by="linkages", warnings=())
    formula = listed.split({request.target for request in sides.linked})
    linked = ", ".join(sides.linked_columns) or "none of the columns"
    has_base = any(request.target in formula.column_kinds() for request in sides.base)
    if not (formula.response_columns and (has_base or several)):
        raise InputError(
            "Wrong links bias only what relates the two files, so list at least one variable from each by itself. "
            f"What came by the link is taken to be {linked}. If that is wrong, set linked_columns."
        )
    return replace(how, response=LinkedTermsReader(formula), linked_columns=tuple(sides.linked_columns)), sides


def _rate(analysis: Analysis) -> tuple[RateEstimate, str, list[str]]:
    """With what to say of it, and the warnings."""
    known = gather_knowledge(analysis, keep_given=False)
    if known.rate is None and known.looks_clean:
        return known.at_risk.uniform(0.0, 0.0, "estimate"), f"Nothing is corrected. {known.finding}", known.warnings
    if known.rate is None:
        finding = known.contradiction or known.finding or "The file cannot tell how many links are wrong."
        raise InputError(f"No link weights were made. {finding}" + ("" if known.contradiction else f" {_SUPPLY}"))
    rate = known.rate
    origin = f"{rate} of links are wrong, going by {wording.how_known(rate.source)}"
    if rate.rests_on_totals:
        raise InputError(
            f"No link weights were made. {origin}, which is close to linking at random within blocks. Only block "
            "totals then hold information, and no weighting of rows can draw on it. Use fit or table."
        )
    strangers = [] if analysis.linkage.names_partners or not rate.share else [wording.STRANGERS]
    return rate, f"{origin}.", known.warnings + strangers


def _replicate_count(request: WeightsRequest, analysis: Analysis) -> int:
    if not (analysis.study and analysis.study.replicates):
        return request.replicates
    count = len(analysis.study.replicates.scales)
    if request.replicates not in (0, count):
        raise InputError(f"The survey's {count:,} replicate_weights give one replicate each. Leave out replicates.")
    return count


def _replicate_facts(plan: Perturbation, analysis: Analysis) -> dict[str, Any]:
    """Drawn replicates add their own noise to that of the design's units."""
    study = analysis.study
    if study and study.replicates:
        freedom, around_mean = study.degrees_of_freedom, study.replicates.around_mean
    else:
        of_design = study.degrees_of_freedom if study else analysis.facts.rows - 1
        freedom, around_mean = min(round(1 / (1 / len(plan) + 1 / of_design)), len(plan) - 1), False
    scales = None if plan.fay else plan.scales.tolist()
    return {
        "count": len(plan),
        "fay": plan.fay,
        "scales": scales,
        "around_mean": around_mean,
        "degrees_of_freedom": max(freedom, 1),
    }
