"""One typed model of the settings, behind the flags, the TOML file and the keywords of `fit`."""

import os
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from linkspark.errors import InputError, did_you_mean
from linkspark.linkage.several.stated import by_itself, with_entries
from linkspark.methods.catalogue import METHODS
from linkspark.models.catalogue import MODELS, model_named
from linkspark.models.model import Model
from linkspark.prepare.options import PairColumns, PrepareOptions, StudyOptions
from linkspark.prepare.roles import ColumnRoles

SETTINGS_FORMAT = 1
_OF_WRONG_PARTNERS = (
    *("mismatch_rate", "stray_share", "link_probability", "audit", "agree_on"),
    *(
        "safe_match",
        "match_formula",
        "pairs",
        "validation",
        "linked_on",
        "linked_columns",
        "link_id",
        "linkages",
        "placebo",
    ),
)
_OF_RECORDS = ("threshold", "top_k", "refit", "report_by")


def _comma_list(value: Any) -> Any:
    if isinstance(value, str):
        value = [part.strip() for part in value.split(",") if part.strip()]
    if isinstance(value, list | tuple) and all(isinstance(part, str) for part in value):
        return tuple(dict.fromkeys(value))
    return () if value is None else value


def _term_list(value: Any) -> Any:
    """Commas part the terms, but for those within brackets, as in bs(age, df=4)."""
    if not isinstance(value, str):
        return _comma_list(value)
    terms: list[str] = []
    for piece in value.split(","):
        is_open = terms and sum(map(terms[-1].count, "([")) > sum(map(terms[-1].count, ")]"))
        terms.append(f"{terms.pop()},{piece}" if is_open else piece)
    return _comma_list([term.strip() for term in terms if term.strip()])


def _number_list(value: Any) -> Any:
    if isinstance(value, str):
        return value.split(",")
    return () if value is None else [value] if isinstance(value, int | float) else value


def _number_or_name(value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


def _column(setting: float | str | None) -> str | None:
    return setting if isinstance(setting, str) else None


def _path_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _is_column_pair(text: str) -> bool:
    names = [name.strip() for name in text.split("=")]
    return len(names) == 2 and all(names) and names[0] != names[1]


if TYPE_CHECKING:
    FamilyName = str
else:
    FamilyName = Literal[*MODELS]
Names = Annotated[tuple[str, ...], BeforeValidator(_comma_list)]
Terms = Annotated[tuple[str, ...], BeforeValidator(_term_list)]
Scales = Annotated[tuple[Annotated[float, Field(ge=0)], ...], BeforeValidator(_number_list)]
Location = Annotated[str | None, BeforeValidator(_path_text)]
NumberOrColumn = Annotated[float | str | None, BeforeValidator(_number_or_name)]


def _setting(group: str, default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"group": group}, **limits)


# pydantic mistakes the field `register` for its metaclass's method of that name.
warnings.filterwarnings("ignore", message='Field name "register" in "Settings" shadows')


class Settings(BaseModel):
    """Every setting of a fit. `--block-by` on the command line is `block_by` here and in TOML."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    formula: str = _setting("Model", ..., 'The regression, such as "y ~ x1 + C(region)".')
    family: FamilyName = _setting("Model", "gaussian", "Distribution of the response.")
    link: Literal["identity", "log", "logit", "reciprocal"] | None = _setting(
        "Model", None, "Link function. Only gamma has a choice: log (its default) or reciprocal."
    )
    trials: NumberOrColumn = _setting("Model", None, "Binomial trials: a column or a number.")
    offset: str | None = _setting("Model", None, 'Added to the linear predictor: a column, or such as "log(t)".')
    weights: str | None = _setting(
        "Model",
        None,
        "Column of precision weights, which divide the variance. For survival and multinomial, case weights.",
    )
    entry: str | None = _setting("Model", None, "For survival models: column with the time at which follow-up began.")
    ties: Literal["efron", "breslow"] = _setting("Model", "efron", "For cox: how events at the same time are treated.")
    curves_by: Names = _setting(
        "Model", (), "Columns whose groups get a Kaplan-Meier curve each. By default the strata, or the first category."
    )

    block_by: Names = _setting("Linkage", (), "Columns on which linked records agree, separated by commas.")
    linked_on: Names = _setting(
        "Linkage", (), "Columns in which wrong partners resemble the right ones, such as sex, birth year and area."
    )
    placebo: Location = _setting("Linkage", None, "Table of links known to be false, with the input's columns.")
    placebo_runs: int = _setting("Linkage", 1, "How many runs of the placebo linkage that table pools.", ge=1)
    id: str | None = _setting("Linkage", None, "Column that identifies a row.")
    linked_columns: Names = _setting(
        "Linkage",
        (),
        "All the columns that came by the link. By default those that from_splink noted, or the response.",
    )
    link_id: str | None = _setting(
        "Linkage", None, "Column shared by the rows of one link, such as a person's years: all right or all wrong."
    )
    linkages: dict[str, dict[str, Any]] | None = _setting(
        "Linkage",
        None,
        "Several files linked to one base: by name, each one's columns and linkage settings. As a flag, JSON.",
    )
    mismatch_rate: NumberOrColumn = _setting(
        "Linkage",
        None,
        'Share of wrong links: a number, a column, "ties" if links within a block were made at random, or "estimate".',
    )
    stray_share: float = _setting(
        "Linkage", 0.0, "Share of the wrong links whose partner is from outside the block.", ge=0, le=1
    )
    link_probability: str | None = _setting("Linkage", None, "Column with the chance that the row's link is right.")
    audit: str | None = _setting(
        "Linkage", None, "Column that is true where a link was checked and right, false where wrong, else empty."
    )
    agree_on: Names = _setting(
        "Linkage", (), "Variables held in both files and not used for linking, as pairs such as born_a=born_b."
    )
    audit_size: int | None = _setting(
        "Linkage", None, "Links or events checked to get each distinct rate. Widens standard errors.", ge=1
    )
    safe_match: str | None = _setting("Linkage", None, "Column that is true for links known to be right.")
    match_formula: str | None = _setting(
        "Linkage", None, 'Predictors of a correct link, for audit and mixture, such as "score + name_frequency".'
    )
    register: Location = _setting("Linkage", None, "The full covariate file, when only part of it is linked.")
    pairs: Location = _setting("Linkage", None, "Table of candidate pairs with match probabilities.")
    pairs_linked_id: str = _setting("Linkage", "linked_id", "Column of pairs with the linked row's id.")
    pairs_register_id: str = _setting("Linkage", "register_id", "Column of pairs with the candidate's id.")
    pairs_probability: str = _setting("Linkage", "probability", "Column of pairs with the probability.")
    register_id: str | None = _setting("Linkage", None, "Id column of register, if not named as id is.")

    missed_rate: NumberOrColumn = _setting(
        "Events", None, "Where a link is the event: the share of true events not linked. A number or a column."
    )
    false_link_rate: NumberOrColumn = _setting(
        "Events", None, "Where a link is the event: the share of linked events that are false. A number or a column."
    )
    follow_up_end: NumberOrColumn = _setting(
        "Events", None, "When follow-up would have ended with no event, on the scale of the time. A number or a column."
    )

    reweight_by: Terms = _setting(
        "Study",
        (),
        "Predictors of being linked at all. Rows without a response, or only in register, are the unlinked.",
    )
    survey_weights: str | None = _setting("Study", None, "Column of sampling weights. They stay with the covariates.")
    strata: str | None = _setting("Study", None, "Column of the sample's strata.")
    cluster: str | None = _setting("Study", None, "Column of primary sampling units, or of any clusters.")
    nested: bool = _setting("Study", False, "Clusters are numbered anew in each stratum.")
    fpc: NumberOrColumn = _setting(
        "Study",
        None,
        "Finite population correction: each stratum's number of units, or its sampled share. A column or a number.",
    )
    lonely_units: Literal["error", "adjust", "average", "certainty"] = _setting(
        "Study",
        "error",
        "For a stratum with one unit: stop, measure it from the overall mean, give it the other strata's mean "
        "variance, or give it none.",
    )
    subpopulation: str | None = _setting(
        "Study", None, 'The rows to describe, within the whole design: a true/false column, or such as "age >= 65".'
    )
    replicate_weights: Names = _setting("Study", (), "Columns of replicate weights, or a pattern such as repwt*.")
    replicate_method: Literal["bootstrap", "jackknife", "brr"] | None = _setting(
        "Study", None, "How the replicate weights were made."
    )
    fay: float = _setting("Study", 0.0, "Fay's factor, for brr.", ge=0, lt=1)
    replicate_scale: Scales = _setting(
        "Study",
        (),
        "In place of the method's: what multiplies squared deviations. One number, or one for each replicate.",
    )
    replicate_centre: Literal["mean", "estimate"] = _setting(
        "Study", "mean", "Measure replicates from their own mean, or from the full sample's estimate."
    )

    methods: Names = _setting("Estimation", (), f"Any of {', '.join(METHODS)}. By default, those that apply.")
    lam: float | None = _setting("Estimation", None, "The penalty λ. By default chosen from the data.", gt=0)
    prefactor: float | None = _setting("Estimation", None, "C in λ = C·σ·√(log(n + d)/n).", gt=0)
    validation: Location = _setting(
        "Estimation", None, "Rows free of mismatches, to choose λ on: a true/false column or a file."
    )
    penalty: Literal["single", "per-row"] = _setting(
        "Estimation", "single", "One λ, or λ scaled by each row's standard deviation."
    )
    solver: Literal["newton", "alternating"] = _setting(
        "Estimation", "newton", "For penalized and constrained: profiled Newton, or the paper's Algorithm 1."
    )
    max_passes: int | None = _setting(
        "Estimation", None, "Passes before a method gives up: by default 100, or 5,000 for alternating.", ge=1
    )
    refit: bool = _setting("Estimation", False, "Also fit the repaired responses, as a description.")
    sensitivity: bool = _setting("Estimation", True, "Also show how the estimates move with the assumed rate.")
    seed: int = _setting("Estimation", 0, "Chooses the blocks that start the fits and select λ.", ge=0)

    records: bool = _setting("Records", True, "Assess and repair each link, and write the records.")
    fdr: float = _setting("Records", 0.05, "Flag links at this false discovery rate.", gt=0, lt=1)
    threshold: float | None = _setting("Records", None, "Instead, flag p-values up to this.", gt=0, lt=1)
    top_k: int | None = _setting("Records", None, "Instead, flag this many smallest p-values.", ge=1)
    repair: Literal["cautious", "flagged", "all", "posterior", "none"] = _setting(
        "Records",
        "cautious",
        "Sort the flagged rows where that should leave fewer wrong, sort them everywhere, sort whole blocks, or take "
        "the most probable assignment.",
    )
    report_by: str | None = _setting("Records", None, "Column by which the report breaks down mismatches.")
    min_cell: int = _setting(
        "Records", 10, "Smaller report cells are suppressed; smaller category levels draw a warning.", ge=1
    )

    input: Location = _setting("Input", None, "The linked file, folder or table.")
    format: Literal["auto", "parquet", "csv", "orc", "table", "stata", "sas", "spss", "excel"] = _setting(
        "Input", "auto", "Format of the input."
    )
    where: str | None = _setting("Input", None, "Spark SQL condition that rows must meet.")
    missing: Literal["drop", "drop-block", "error"] = _setting(
        "Input", "drop", "For a row with a missing value: reject it, reject its block, or stop."
    )
    delimiter: str | None = _setting("Input", None, "Field separator of text files. By default detected.")
    encoding: str | None = _setting("Input", None, "Encoding of text files, such as cp1252.")
    decimal: Literal[".", ","] | None = _setting("Input", None, "Decimal mark of numbers held as text.")
    thousands: str | None = _setting("Input", None, "Thousands separator of numbers held as text.")
    skip_rows: int | None = _setting("Input", None, "Lines above the header. By default detected.", ge=0)
    na_values: Names = _setting("Input", (), "Words that mean missing, in place of the usual ones.")
    date_format: str | None = _setting("Input", None, "How dates held as text are written, such as %d/%m/%Y.")
    sheet: str | None = _setting("Input", None, "Sheet of an Excel workbook.")

    output: Location = _setting("Job", None, "Folder for the results.")
    overwrite: bool = _setting("Job", False, "Replace an earlier result once the new one is whole.")
    resume: bool = _setting("Job", False, "Continue an interrupted run from its last finished pass.")
    engine: Literal["auto", "spark", "pandas"] = _setting(
        "Job", "auto", "Spark, or this process with no JVM. auto is Spark, but for local files of up to 4 MB."
    )
    storage: Literal["auto", "cache", "mapped"] = _setting(
        "Job", "auto", "Keep shards in Spark's cache, or in mapped files (the default in local mode)."
    )
    scratch: Location = _setting("Job", None, "Folder for mapped files. Every executor must see it.")
    shard_rows: int = _setting("Job", 250_000, "Rows in a task's memory. Larger blocks are split.", ge=100)
    driver_rows: int = _setting("Job", 50_000, "A file up to this size is fitted on the driver.", ge=0)
    log_format: Literal["text", "json"] = _setting("Job", "text", "Progress as text or as JSON lines.")
    quiet: bool = _setting("Job", False, "Log warnings and errors only.")

    @model_validator(mode="before")
    @classmethod
    def _with_linkages(cls, values: Any) -> Any:
        return with_entries(values) if isinstance(values, Mapping) and values.get("linkages") is not None else values

    def of_linkage(self, name: str) -> "Settings":
        """Those of a job in which it is the only one."""
        assert self.linkages
        try:
            return make_settings(by_itself(self.linkages[name], self.model_dump()))
        except InputError as error:
            raise InputError(f"Linkage {name!r}: {error}") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        model = self.model
        for name in self.methods:
            if name not in METHODS:
                raise InputError(f"Setting 'methods': there is no method {name!r}.{did_you_mean(name, METHODS)}")
        known_rate = self.mismatch_rate not in (None, "estimate", "ties")
        rate_sources = [known_rate or self.mismatch_rate == "ties", self.agree_on, self.link_probability or self.audit]
        flag_rules = [self.threshold, self.top_k, None if self.fdr == 0.05 else self.fdr]
        no_repair = model.why_no_records or model.why_no_repair
        conflicts = {
            "Give lam or prefactor, not both.": self.lam and self.prefactor,
            "validation chooses λ, so leave out lam and prefactor.": self.validation and (self.lam or self.prefactor),
            "Give only one of fdr, threshold and top_k.": sum(rule is not None for rule in flag_rules) > 1,
            "entry and curves_by are for the cox and weibull families.": (self.entry or self.curves_by)
            and "entry" not in model.own_settings,
            'ties is for the cox family. For links made at random, set mismatch_rate = "ties".': self.ties != "efron"
            and "ties" not in model.own_settings,
            f"refit is not available for the {self.family} family: {no_repair}.": no_repair and self.refit,
            f"Leave out repair: {no_repair}.": no_repair and self.repair not in ("cautious", "none"),
            **{
                f"The {self.family} family takes no {name}: {reason}.": getattr(self, name) is not None
                for name, reason in model.refused_settings.items()
            },
            "trials is for the binomial family only.": self.trials is not None and "trials" not in model.own_settings,
            "trials must be a whole number of at least 1, or a column.": isinstance(self.trials, float)
            and (self.trials < 1 or self.trials % 1),
            "mismatch_rate is a share: at least 0 and below 1.": isinstance(self.mismatch_rate, float)
            and not 0 <= self.mismatch_rate < 1,
            "audit_size needs the mismatch_rate that the audit found.": self.audit_size
            and not (known_rate or self.link_is_event),
            "Give placebo or pairs, not both: each says who the wrong partners are. The chosen link's probability can "
            "be link_probability.": self.placebo and self.pairs,
            'mismatch_rate = "ties" and "estimate" need blocks or strangers, which placebo replaces. Leave it out.': (
                self.placebo and self.mismatch_rate in ("ties", "estimate")
            ),
            "With placebo a response's right row need not be in the file, so nothing is repaired. Leave out repair and "
            "refit.": self.placebo and (self.refit or self.repair not in ("cautious", "none")),
            "pairs needs id, the column that its linked ids refer to.": self.pairs and not self.id,
            "With pairs, mismatch_rate is a number or a column. Without one, their probabilities give the rate.": (
                self.pairs and self.mismatch_rate in ("estimate", "ties")
            ),
            "Give only one of mismatch_rate, agree_on, and link_probability or audit: each sets the rate.": sum(
                map(bool, rate_sources)
            )
            > 1,
            "Leave out stray_share: the pairs say who the wrong partners are.": self.pairs and self.stray_share,
            'mismatch_rate = "ties" needs the blocks, block_by, and a stray_share below 1.': self.mismatch_rate
            == "ties"
            and (not self.block_by or self.stray_share == 1),
            'mismatch_rate = "ties" is for links made at random within blocks, which linked_on denies. Give one.': (
                self.linked_on and self.mismatch_rate == "ties"
            ),
            "With linked_on a response's right row need not be in the file, so nothing is repaired. Leave out repair "
            "and refit.": self.linked_on and (self.refit or self.repair not in ("cautious", "none")),
            'With linked_on no block needs to be whole. Leave out missing = "drop-block".': self.linked_on
            and self.missing == "drop-block",
            "agree_on takes pairs of different columns, such as born_a=born_b.": not all(
                map(_is_column_pair, self.agree_on)
            ),
            "refit needs repaired responses: keep records on, and repair other than none.": self.refit
            and (self.repair == "none" or not self.records),
        }
        for message, broken in (
            self._event_conflicts() | conflicts | self._record_conflicts() | self._study_conflicts()
        ).items():
            if broken:
                raise InputError(message)
        for name in self.linkages or ():
            self.of_linkage(name)
        return self

    @property
    def model(self) -> Model:
        return model_named(self.family, self.link)

    @property
    def link_is_event(self) -> bool:
        return self.missed_rate is not None or self.false_link_rate is not None

    def _event_conflicts(self) -> dict[str, Any]:
        if not self.link_is_event:
            return {"follow_up_end needs missed_rate or false_link_rate.": self.follow_up_end is not None}
        rates = {"missed_rate": self.missed_rate, "false_link_rate": self.false_link_rate}
        given = {name for name, field in Settings.model_fields.items() if getattr(self, name) != field.default}
        beside = "cannot be used with missed_rate or false_link_rate"
        return {
            **{
                f"{name} is a share: at least 0 and below 1.": isinstance(rate, float) and not 0 <= rate < 1
                for name, rate in rates.items()
            },
            **{
                f"{name} {beside}. It is for links that bring another record's response. Where the link is the "
                "event, a wrong link is a false event: count it in false_link_rate.": name in given
                for name in _OF_WRONG_PARTNERS
            },
            **{
                f"{name} {beside}: the rates do not say which links are false, so there are no records.": name in given
                for name in _OF_RECORDS
            },
            f"register {beside}, unless it is for reweight_by. The input must have a row for everyone, with or "
            "without an event.": self.register and not self.reweight_by,
        }

    def _record_conflicts(self) -> dict[str, Any]:
        others = [name for name in ("register", "pairs", "placebo") if getattr(self, name)]
        return {
            f"link_id cannot be used with {' or '.join(others)}, whose rows are single records and not histories. Say "
            "who the wrong partners are by block_by or linked_on.": self.link_id and others,
            "link_id cannot be used with reweight_by, which would count a long history as many links. Give each link "
            "its weight in survey_weights.": self.link_id and self.reweight_by,
        }

    def _study_conflicts(self) -> dict[str, Any]:
        study, replicates = self.for_study(), self.replicate_weights
        describes_replicates = self.replicate_method or self.replicate_scale
        return {
            "replicate_weights needs survey_weights, the full sample's weights.": replicates
            and not self.survey_weights,
            "replicate_weights needs replicate_method (bootstrap, jackknife or brr), or replicate_scale.": replicates
            and not describes_replicates,
            "replicate_method and replicate_scale need replicate_weights.": describes_replicates and not replicates,
            "Give replicate_weights, or strata and cluster, not both: each sets the standard errors.": replicates
            and (self.strata or self.cluster),
            'fay is for replicate_method = "brr", without replicate_scale.': self.fay
            and (self.replicate_method != "brr" or self.replicate_scale),
            "Leave out fpc: replicate weights carry it in themselves, or in replicate_scale.": replicates and self.fpc,
            "replicate_scale must not be all zero.": self.replicate_scale and not any(self.replicate_scale),
            "nested needs strata and cluster.": self.nested and not (self.strata and self.cluster),
            "refit cannot honour a survey design or reweight_by. Leave it out.": self.refit and study,
            "where would make the rows that it leaves out look unlinked in the register. Use subpopulation.": (
                self.where and self.register and self.reweight_by
            ),
        }

    def for_model(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.model.own_settings}

    def for_study(self) -> StudyOptions:
        """Links of several rows are the clusters, unless the design has larger ones."""
        study = StudyOptions(**{field.name: getattr(self, field.name) for field in fields(StudyOptions)})
        return replace(study, cluster=self.cluster or (None if self.replicate_weights else self.link_id))

    def for_preparation(self) -> PrepareOptions:
        trials, rate = self.trials, self.mismatch_rate
        columns = ColumnRoles(
            id=self.id,
            link_id=self.link_id,
            block_by=self.block_by,
            linked_on=self.linked_on,
            offset=self.offset,
            trials=trials if isinstance(trials, str) else None,
            weights=self.weights,
            mismatch_rate=rate if isinstance(rate, str) and rate not in ("estimate", "ties") else None,
            link_probability=self.link_probability,
            audit=self.audit,
            agree_on=tuple(name.strip() for pair in self.agree_on for name in pair.split("=")),
            missed_rate=_column(self.missed_rate),
            false_link_rate=_column(self.false_link_rate),
            follow_up_end=_column(self.follow_up_end),
            safe_match=self.safe_match,
            validation=self.validation,
            report_by=self.report_by if self.records else None,
            register_id=(self.register_id or self.id) if self.pairs else None,
        )
        return PrepareOptions(
            formula=self.formula,
            match_formula=self.match_formula,
            family=self.family,
            response=self.model.response,
            own_settings=self.for_model(),
            columns=columns,
            pairs=PairColumns(self.pairs_linked_id, self.pairs_register_id, self.pairs_probability),
            fixed_trials=trials if isinstance(trials, float) else None,
            fixed_rate=rate if isinstance(rate, float) else None,
            missing=self.missing,
            records=self.records and not self.link_is_event,
            seed=self.seed,
            shard_rows=self.shard_rows,
            driver_rows=self.driver_rows,
            study=self.for_study(),
            linked_columns=self.linked_columns,
            has_strays=bool(self.stray_share),
            sensitivity=self.sensitivity,
            reads_copies=not self.pairs and bool(rate or self.link_probability or self.audit or self.agree_on),
            links_are_random=rate == "ties",
        )


def make_settings(values: Mapping[str, Any]) -> Settings:
    """Validate settings, and say in one InputError what is wrong with them."""
    try:
        return Settings(**values)
    except ValidationError as invalid:
        problems = dict.fromkeys(_explain(problem) for problem in invalid.errors())
        raise InputError(" ".join(problems)) from None


def settings_in_toml(content: bytes) -> dict[str, Any]:
    """The values in a settings file, not yet validated, since flags may override them."""
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        values = {key.replace("-", "_"): value for key, value in tomllib.loads(text).items()}
    except UnicodeError:
        raise InputError("The settings file is not UTF-8 text.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The settings file is not valid TOML: {error}") from None
    if (version := values.pop("format_version", SETTINGS_FORMAT)) != SETTINGS_FORMAT:
        raise InputError(f"The settings file has format_version {version!r}, which needs a newer linkspark.")
    return values


def _explain(problem: Mapping[str, Any]) -> str:
    if not problem["loc"]:
        return str(problem["ctx"]["error"])
    name = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        return f"There is no setting {name!r}.{did_you_mean(name, Settings.model_fields)}"
    if problem["type"] == "missing":
        return f"The setting {name!r} is required."
    return f"Setting {name!r}: {problem['msg']}."
