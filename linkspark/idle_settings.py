"""When a setting has no effect, or another overrides it. That draws a warning, and never a refusal.

A new setting gets a rule in RULES, or a place in NEVER_IDLE. A setting counts as given if it is not at its default.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from linkspark.frozen import frozen
from linkspark.methods.analysis import Linkage
from linkspark.methods.l1.method import ConstrainedMethod, PenalizedMethod
from linkspark.methods.likelihood.method import MixtureMethod
from linkspark.options import linkage_of
from linkspark.prepare.columns.conversion import Conversion
from linkspark.prepare.steps import Prepared, Sources
from linkspark.progress import log
from linkspark.read.source import Source
from linkspark.read.values import is_text
from linkspark.settings import Settings

_ENCODED = ("csv", "stata", "sas", "spss")
_WITH_LAMBDA = (PenalizedMethod.name, ConstrainedMethod.name)
_BY_PAIRS = "is overridden by pairs, which say who the wrong partners are"
_WITHOUT_RATE = "has no effect on a table that is given no rate of wrong links"


@frozen
class Job:
    """What the rules may ask about."""

    settings: Settings
    sources: Sources
    prepared: Prepared
    methods: Collection[str] = ()
    """Those that are fitted."""
    is_table: bool = False

    @property
    def linkage(self) -> Linkage:
        return linkage_of(self.settings, has_validation_column=False)

    @property
    def is_table_without_rate(self) -> bool:
        return self.is_table and not (self.linkage.tells_rate or self.linkage.estimate_rate or self.linkage.events)

    @property
    def files(self) -> list[Source]:
        return [source for source in vars(self.sources).values() if source]

    def has_format(self, *formats: str) -> bool:
        """Of the input."""
        return self.sources.linked.identity.get("format") in formats

    def may_convert(self, is_so_read: Callable[[Conversion], object]) -> bool:
        """Whether some column may be read so. How a table's groupings and other files' columns are read is not kept."""
        unseen = self.files if self.is_table else self.files[1:]
        has_text = any(is_text(kind) for source in unseen for kind in source.schema.types)
        return has_text or any(map(is_so_read, self.prepared.linked.conversions))

    @property
    def uses_match_formula(self) -> bool:
        by_mixture = MixtureMethod.name in self.methods and self.settings.model.is_glm
        return by_mixture or bool(self.settings.audit and not self.settings.pairs)


@frozen
class Rule:
    settings: str
    """Their names, with spaces between."""
    holds: Callable[[Job], object]
    consequence: str
    """It follows "The setting ..."."""


RULES = (
    Rule(
        "stray_share",
        lambda job: not (job.settings.block_by or job.settings.linked_on),
        "has no effect without block_by or linked_on: every wrong partner is then a stranger already",
    ),
    Rule("placebo_runs", lambda job: not job.settings.placebo, "has no effect without placebo"),
    Rule(
        "placebo_runs",
        lambda job: job.settings.placebo and replace(job.linkage, placebo_runs=0, has_safe_matches=False).tells_rate,
        "has no effect, as the placebo links say only who the wrong partners are when something else gives the rate",
    ),
    Rule("register", lambda job: job.settings.placebo and not job.settings.reweight_by, "is overridden by placebo"),
    Rule("stray_share linked_on", lambda job: job.is_table_without_rate, _WITHOUT_RATE),
    Rule("register", lambda job: job.is_table_without_rate and not job.settings.reweight_by, _WITHOUT_RATE),
    Rule(
        "register",
        lambda job: job.settings.linked_on and not (job.settings.pairs or job.settings.reweight_by),
        "is overridden by linked_on, which takes the neighbours from the linked file",
    ),
    Rule(
        "mismatch_rate",
        lambda job: (
            job.linkage.estimate_rate
            and any((job.settings.link_probability, job.settings.audit, job.settings.agree_on))
        ),
        'is "estimate", but link_probability, audit or agree_on overrides it, and gives the rate of the correction',
    ),
    Rule(
        "link_probability",
        lambda job: job.settings.pairs,
        "overrides the probabilities in pairs as each link's chance of being right. They say only who the wrong "
        "partners are. To take both from the pairs, leave it out",
    ),
    Rule("linked_on", lambda job: job.settings.pairs, _BY_PAIRS),
    Rule("block_by", lambda job: job.is_table and job.settings.pairs, _BY_PAIRS),
    Rule(
        "match_formula",
        lambda job: not job.uses_match_formula,
        "has no effect but to reject rows that lack its columns. It serves an audit without pairs, and "
        f"{MixtureMethod.name} where that fits a generalized linear model",
    ),
    Rule(
        "pairs_linked_id pairs_register_id pairs_probability",
        lambda job: not job.settings.pairs,
        "has no effect without pairs",
    ),
    Rule(
        "register_id",
        lambda job: not (job.settings.pairs and job.settings.register),
        "has no effect without both pairs and register",
    ),
    Rule("lonely_units", lambda job: not job.settings.strata, "has no effect without strata"),
    Rule("replicate_centre", lambda job: not job.settings.replicate_weights, "has no effect without replicate_weights"),
    Rule("replicate_method", lambda job: job.settings.replicate_scale, "is overridden by replicate_scale"),
    Rule(
        "lam prefactor penalty solver",
        lambda job: not set(_WITH_LAMBDA) & set(job.methods),
        f"has no effect, as neither {' nor '.join(_WITH_LAMBDA)} is fitted",
    ),
    Rule(
        "validation",
        # A column of that name also marks safe matches.
        lambda job: job.sources.validation and not set(_WITH_LAMBDA) & set(job.methods),
        f"has no effect, as neither {' nor '.join(_WITH_LAMBDA)} is fitted",
    ),
    Rule(
        "fdr threshold top_k repair report_by",
        lambda job: not (job.settings.records or job.settings.link_is_event),
        "has no effect on this fit, as records is off",
    ),
    Rule(
        "fdr threshold top_k repair report_by",
        lambda job: job.settings.model.why_no_records,
        "has no effect, as this family has no records",
    ),
    Rule(
        "fdr repair",
        lambda job: job.settings.link_is_event,
        "has no effect where the link is the event, as there are no records",
    ),
    Rule(
        "missing",
        lambda job: job.settings.missing == "drop-block" and not job.settings.block_by,
        'is "drop-block", which without block_by rejects single rows, as "drop" does',
    ),
    Rule("format", lambda job: "path" not in job.sources.linked.identity, "has no effect on a DataFrame"),
    Rule(
        "delimiter",
        lambda job: all(source.identity.get("format") != "csv" for source in job.files),
        "has no effect, as no file of text is read",
    ),
    Rule(
        "encoding",
        lambda job: not any(source.byte_columns or source.identity.get("format") in _ENCODED for source in job.files),
        "has no effect, as the input's text is decoded already",
    ),
    Rule(
        "skip_rows",
        lambda job: not job.has_format("csv", "excel"),
        "has no effect, as the input is neither a file of text nor a workbook",
    ),
    Rule("sheet", lambda job: not job.has_format("excel"), "has no effect, as the input is not a workbook"),
    Rule(
        "decimal thousands",
        lambda job: not job.may_convert(lambda column: column.notation),
        "has no effect, as no number is read from text",
    ),
    Rule(
        "date_format",
        lambda job: not job.may_convert(lambda column: column.date_patterns),
        "has no effect, as no date is read by it",
    ),
    Rule("overwrite resume", lambda job: not job.settings.output, "has no effect without output"),
)

NEVER_IDLE = {
    *("formula", "family", "link", "trials", "offset", "weights", "entry", "ties", "curves_by"),
    *("id", "audit", "agree_on", "audit_size", "safe_match", "pairs"),
    *("missed_rate", "false_link_rate", "follow_up_end"),
    *("reweight_by", "survey_weights", "strata", "cluster", "nested", "subpopulation"),
    *("replicate_weights", "fay", "replicate_scale"),
    *("methods", "max_passes", "refit", "sensitivity", "seed", "records", "min_cell"),
    *("where", "na_values", "output", "shard_rows", "quiet"),
    *("placebo", "linked_columns", "linkages", "link_id", "fpc"),
}
"""They always act, or are refused where they could not, or the stage that sets them aside says so itself."""

ENGINE_RULES: dict[str, Callable[[Any, str, bool], object]] = {
    "input": lambda value, engine, is_frame: is_frame and "is overridden by the DataFrame",
    "engine": lambda value, engine, is_frame: value != engine and "is overridden by the kind of DataFrame",
    "log_format": lambda value, engine, is_frame: is_frame and "has no effect but on the command line",
    **dict.fromkeys(
        ("storage", "scratch", "driver_rows"),
        lambda value, engine, is_frame: engine != "spark" and "has no effect, as this job does not use Spark",
    ),
}
"""Each gives its consequence, if it holds. These are only logged, as a result does not depend on how it was run."""


def _is_given(name: str, value: Any) -> bool:
    default = Settings.model_fields[name].default
    return value is not None if default is None else bool(value != default)


def idle_warnings(job: Job, among: Collection[str] = Settings.model_fields.keys()) -> list[str]:
    """For each setting, the first of its rules that holds."""
    found: dict[str, str] = {}
    for rule in RULES:
        for name in rule.settings.split():
            if name in among and _is_given(name, getattr(job.settings, name)) and rule.holds(job):
                found.setdefault(name, f"The setting {name} {rule.consequence}.")
    return list(found.values())


def log_idle_for_engine(given: Mapping[str, Any], engine: str, is_frame: bool) -> None:
    for name, rule in ENGINE_RULES.items():
        if name in given and _is_given(name, given[name]) and (consequence := rule(given[name], engine, is_frame)):
            log.warning("The setting %s %s.", name, consequence)
