"""What a method may draw on: the shards, rough fits, what the user said, and what is known of the rate."""

from dataclasses import dataclass, field

from linkspark.engine.shard_set import ShardSet
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.designs.study import Study
from linkspark.inference.problem import Problem
from linkspark.inference.samples import Sample
from linkspark.linkage.events.stated import StatedEvents
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.fitting import Fitting
from linkspark.methods.shifts import Shifts
from linkspark.methods.starts import Starts
from linkspark.models.model import Model
from linkspark.prepare.file_facts import FileFacts
from linkspark.prepare.steps import Prepared


@frozen
class Linkage:
    """What the user said of the linkage. Columns are given by name, for messages."""

    has_blocks: bool = False
    """Closed ones, within which responses are permuted. With `linked_on` there are none."""
    linked_on: tuple[str, ...] = ()
    stated_rate: float | str | None = None
    """A number, or a column."""
    ties: bool = False
    estimate_rate: bool = False
    stray_share: float = 0.0
    audit_size: int | None = None
    link_probability: str | None = None
    audit: str | None = None
    agree_on: tuple[str, ...] = ()
    has_safe_matches: bool = False
    has_pairs: bool = False
    placebo_runs: int = 0
    """Zero without placebo links."""
    has_study: bool = False
    """Whether there is a survey design, or `reweight_by`."""
    has_subpopulation: bool = False
    brings_records: bool = False
    """Whether anything but the whole response came by the link, so that the shards carry decoys."""
    several: tuple["Linkage", ...] = ()
    """Under `linkages`: each by itself. The fields above then say nothing of rates or partners."""
    events: StatedEvents | None = None
    """Where the link is the event. There are then no wrong partners."""

    @property
    def rate_is_stated(self) -> bool:
        return self.stated_rate is not None

    @property
    def gives_q(self) -> bool:
        """Whether the weighting methods have an expected linkage that does not come from the responses."""
        return self.rate_is_stated or self.has_pairs

    @property
    def tells_rate(self) -> bool:
        others = (self.ties, self.link_probability, self.audit, self.agree_on, self.has_safe_matches, self.placebo_runs)
        return self.gives_q or any(others) or bool(self.several)

    @property
    def lone_rows_can_be_wrong(self) -> bool:
        return bool(self.stray_share or self.link_probability or self.has_pairs or self.linked_on or self.several)

    @property
    def rescales_pairs(self) -> bool:
        return self.has_pairs and bool(self.rate_is_stated or self.agree_on)

    @property
    def names_partners(self) -> bool:
        """Whether anything was said of who the wrong partners are. If not, they are taken for strangers."""
        if self.several:
            return any(one.names_partners for one in self.several)
        return bool(self.has_blocks or self.has_pairs or self.linked_on or self.placebo_runs)


@frozen
class Tuning:
    lam: float | None = None
    prefactor: float | None = None
    validation: str | None = None
    price_by_row: bool = False
    alternating: bool = False
    max_passes: int | None = None


@dataclass
class Analysis:
    prepared: Prepared
    starts: Starts
    """Of the regression by which the rate is judged, as `problem` is. Only a GLM is that regression itself."""
    fitting: Fitting
    linkage: Linkage
    tuning: Tuning
    rate: RateEstimate | None = None
    """The rate that the unmixing methods use. The advice sets it before any method is planned."""
    rate_from_totals: RateEstimate | None = None
    """What block totals say of the rate, whether or not they are a fair judge."""
    shifts: Shifts = field(default_factory=Shifts)
    study: Study | None = None
    pilot: Sample | None = None
    """If set, the method being planned will be fitted to these rows alone, and should tune itself on no more."""

    @property
    def model(self) -> Model:
        return self.fitting.model

    @property
    def family(self) -> Family:
        return self.model.family

    @property
    def facts(self) -> FileFacts:
        return self.prepared.facts

    @property
    def problem(self) -> Problem:
        return self.starts.first

    @property
    def has_safe_rows(self) -> bool:
        """Or may have."""
        return bool(self.linkage.has_safe_matches or self.facts.validation_rows)

    @property
    def linkage_shards(self) -> ShardSet:
        """Those that know each row's other possible partners best."""
        return self.prepared.with_placebo or self.link_shards

    @property
    def link_shards(self) -> ShardSet:
        """The same without placebo links, so that each row is a link."""
        return self.prepared.candidates or self.prepared.shards
