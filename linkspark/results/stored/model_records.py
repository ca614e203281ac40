"""The fitted model as typed records. `model.json` is written from them, and checked against them when it is read.

To add a key, add a field with a default, since files that lack it must stay readable. Keys that are not declared
here, as those of a later release, are kept as they are. docs/outputs.md says what each key means.
"""

from collections.abc import Iterable
from typing import Any, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from linkspark.models.survival.results.stored import SmoothHazardsRecord, SurvivalRecord
from linkspark.results.stored.record import Count, Number, Record
from linkspark.results.stored.sides import LinkageRecord, SidesRecord

FORMAT_VERSION = 3


class RateRecord(Record):
    estimate: Number
    std_error: Number
    source: str


class MethodRecord(Record):
    """Its other keys are the details that only some methods have."""

    coefficients: dict[str, Number]
    std_errors: dict[str, Number]
    covariance: list[list[Number]]
    converged: bool
    passes: int
    warnings: list[str]


class CurvePoint(Record):
    rate: float
    stray_share: float
    estimates: list[Number]
    std_errors: list[Number]
    critical_value: Number


class SensitivityRecord(Record):
    upper_bound: Number
    rate_in_use: Number
    over_rate: list[CurvePoint]
    over_stray_share: list[CurvePoint]
    unsolved_rates: list[float]
    changes: dict[str, dict[str, Any]]


class SharedTerm(Record):
    variables: list[str]
    estimate: Number
    moves: Number
    """From the method's own estimate, in its standard errors."""


class IfSharedRecord(Record):
    method: str
    terms: dict[str, SharedTerm]


class ThresholdPoint(Record):
    threshold: float
    links: int
    expected_wrong: float
    estimates: list[Number] | None
    std_errors: list[Number] | None


class SizeClass(Record):
    label: str
    blocks: Count
    rows: Count


class DataRecord(Record):
    rows_read: int
    rows_used: int
    rows_dropped: int
    rows_unlinked: int = 0
    drops: dict[str, int]
    blocks: int
    has_neighbourhoods: bool = False
    """Whether the blocks are those of `linked_on`."""
    incomplete_blocks: int
    split_blocks: int
    block_sizes: list[SizeClass]


class DesignRecord(Record):
    formula: str
    grammar: int | None = None
    offset: str | None = None
    response_levels: list[Any] | None = None
    logical_columns: list[str] | None = None
    survival: dict[str, Any] | None = None
    levels: dict[str, list[Any]]
    fields: dict[str, list[str]]
    states: dict[str, dict[str, Any]]
    column_kinds: dict[str, Literal["number", "category"]]


class Breakdown(Record):
    label: str
    rows: Count
    mismatch_rate: Number
    flagged: Count


class RecoveryRecord(Record):
    blocks: int
    bound_at_most: dict[str, int]


class PValueHistogram(Record):
    edges: list[float]
    rows: list[Count]


class ResponseGrid(Record):
    predictor_range: list[Number]
    before: list[list[Count]]
    after: list[list[Count]]


class LinksRecord(Record):
    flagging: dict[str, int | float]
    flagged_by: str | None = None
    repair: str
    dispersion: Number
    tested: int
    flagged: int
    moved: int
    responses_changed: int
    expected_mismatches: Number
    recovery: RecoveryRecord
    by_block_size: list[Breakdown]
    p_values: PValueHistogram
    response_against_fitted: ResponseGrid | None = None
    by_group: list[Breakdown] | None = None
    groups_suppressed: int | None = None


class RefitRecord(Record):
    note: str
    coefficients: dict[str, Number]
    converged: bool


class FamilyRecord(Record):
    name: str
    link: str
    dispersion: FiniteFloat


class PlaneRecord(Record):
    """`methods.residuals.Plane`, but for its coefficients."""

    family: FamilyRecord
    centre: FiniteFloat
    spread: FiniteFloat
    weight: FiniteFloat


class DistributionRecord(Record):
    """`links.link_model.Distribution`: a family, and its grid."""

    family: FamilyRecord
    centre: FiniteFloat
    spread: FiniteFloat
    mean_weight: FiniteFloat


class MismatchRecord(Record):
    """`methods.mismatch.Mismatch`."""

    kind: str
    """Of the rate: a key of `stored_links.RATES`."""
    rate: dict[str, Any]
    to_mates: FiniteFloat
    to_strays: FiniteFloat
    to_strays_if_alone: FiniteFloat
    at_most_random: bool
    usual_chance: Number
    closed: bool = True


class OffsetsRecord(Record):
    """An ℓ1 fit, as far as its offsets depend on it."""

    family: FamilyRecord
    coefficients: list[FiniteFloat]
    price: FiniteFloat
    sigma: FiniteFloat
    price_by: list[FiniteFloat] | None
    sum_to_zero: bool


class LinkModelRecord(Record):
    """`links.link_model.LinkModel`, with the recommended method's coefficients.

    All coefficients are those of the user's columns. The fit's centring is a record's value, and is not stored.
    """

    family: FamilyRecord
    plane: PlaneRecord | None
    """Null for a survival model, and in what a migration makes."""
    tails_hold: bool
    may_repair: bool
    mismatch: MismatchRecord | None = None
    rate_error: FiniteFloat = 0.0
    match_design: DesignRecord | None = None
    distribution: DistributionRecord | None = None
    offsets: OffsetsRecord | None = None


class PosteriorRecord(Record):
    """`imputation.parameters.ParameterPosterior`, for the user's columns."""

    family: FamilyRecord
    coefficients: list[FiniteFloat]
    mismatch: MismatchRecord
    shifts: list[FiniteFloat]
    audited_rates: list[FiniteFloat]
    covariance: list[list[FiniteFloat]]
    match_design: DesignRecord | None
    hazards: SmoothHazardsRecord | None = None
    """Of a survival model. The coefficients then go on with those of its baseline."""


class ImputationRecord(Record):
    """`imputation.from_fit.Offer`."""

    refusal: str | None
    method: str | None
    posterior: PosteriorRecord | None = None


class SurveyDesignRecord(Record):
    variance: Literal["linearisation", "replicates"]
    strata: int | None
    clusters: int | None
    lonely_strata: int
    replicates: int | None
    degrees_of_freedom: int
    rows: int
    sum_of_weights: Number
    effective_sample_size: Number


class BalanceRecord(Record):
    """Its numbers are also null where they are suppressed."""

    predictor: str
    level: str | None
    all: Number
    linked: Number
    unlinked: Number
    reweighted: Number
    difference_before: Number
    difference_after: Number


class MissedLinksRecord(Record):
    linked: int
    unlinked: int
    linkage_rate: float
    weighted_linkage_rate: Number
    effective_sample_size: Number
    largest_weight: Number
    balance: list[BalanceRecord]
    nobody_linked: list[str]


class EventRateRecord(Record):
    estimate: float
    std_error: float


class GridPointRecord(Record):
    """Its figures are null where the rates contradict the data, or give no fit."""

    missed_rate: float
    false_link_rate: float
    is_stated: bool
    estimates: list[Number] | None
    std_errors: list[Number] | None
    critical_value: Number


class EventsRecord(Record):
    missed_rate: EventRateRecord
    false_link_rate: EventRateRecord
    groups: int
    assumption: str
    linked_events: Count
    true_events: Count
    grid: list[GridPointRecord]


class Model(Record):
    """The whole of `model.json`."""

    format_version: int
    created: str
    recommended: str
    corrected: bool | None = None
    reason: str
    mismatch_rate: RateRecord | None
    warnings: list[str]
    family: str
    link: str
    terms: list[str]
    aliased: list[str]
    ill_conditioned: list[str] = Field(default_factory=list)
    methods: dict[str, MethodRecord]
    sensitivity: SensitivityRecord | None = None
    thresholds: list[ThresholdPoint] = Field(default_factory=list)
    if_shared: IfSharedRecord | None = None
    data: DataRecord
    design: DesignRecord
    settings: dict[str, Any]
    inputs: dict[str, dict[str, Any]]
    versions: dict[str, str | None]
    timings: dict[str, float]
    links: LinksRecord | None = None
    refit: RefitRecord | None = None
    link_model: LinkModelRecord | None = None
    imputation: ImputationRecord | None = None
    survey_design: SurveyDesignRecord | None = None
    missed_links: MissedLinksRecord | None = None
    survival: SurvivalRecord | None = None
    left_out: dict[str, str] = Field(default_factory=dict)
    events: EventsRecord | None = None
    sides: SidesRecord | None = None
    linkages: list[LinkageRecord] = Field(default_factory=list)
    same_people: dict[str, Number] | None = None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        terms, methods = set(self.terms), self.methods.values()
        points = [*self.sensitivity.over_rate, *self.sensitivity.over_stray_share] if self.sensitivity else []
        grid = self.events.grid if self.events else []
        offsets = self.link_model.offsets if self.link_model else None
        offset_vectors = [offsets.coefficients, offsets.price_by or offsets.coefficients] if offsets else []

        def fit_the_terms(vectors: Iterable[list[Any]]) -> bool:
            return all(len(vector) == len(self.terms) for vector in vectors)

        faults = {
            "terms is empty, or repeats a term": not 0 < len(terms) == len(self.terms),
            "recommended is not among the methods": self.recommended not in self.methods,
            "a method's coefficients are not those of the terms": any(
                method.coefficients.keys() != terms or method.std_errors.keys() != terms for method in methods
            ),
            "a method's covariance does not fit the terms": not all(
                fit_the_terms([method.covariance, *method.covariance]) for method in methods
            ),
            "sensitivity does not fit the terms": not all(fit_the_terms([p.estimates, p.std_errors]) for p in points),
            "if_shared does not fit the terms or the methods": self.if_shared is not None
            and not (self.if_shared.terms.keys() <= terms and self.if_shared.method in self.methods),
            "same_people does not fit the terms": not (self.same_people or {}).keys() <= terms,
            "linkages are not those of the settings": not {one.name for one in self.linkages}
            <= (self.settings.get("linkages") or {}).keys(),
            "thresholds does not fit the terms": not fit_the_terms(
                figures for p in self.thresholds for figures in (p.estimates, p.std_errors) if figures is not None
            ),
            "events.grid does not fit the terms": not fit_the_terms(
                figures for p in grid for figures in (p.estimates, p.std_errors) if figures is not None
            ),
            **{
                f"{name} does not fit the terms": not fit_the_terms(part.by_term())
                for name, part in self
                if isinstance(part, Record)
            },
            "link_model.offsets does not fit the terms": not fit_the_terms(offset_vectors),
        }
        for fault, holds in faults.items():
            if holds:
                raise ValueError(fault)
        return self
