"""What the preparation needs to know of the settings. A field means what the setting of its name means."""

from collections.abc import Mapping
from typing import Any

from linkspark.frozen import frozen
from linkspark.prepare.columns.conversion import Request
from linkspark.prepare.responses import ResponseReader
from linkspark.prepare.roles import ColumnRoles


@frozen
class PairColumns:
    """In the table of candidate pairs."""

    linked_id: str
    register_id: str
    probability: str


@frozen
class StudyOptions:
    """The sample's design, and the model of being linked."""

    survey_weights: str | None = None
    strata: str | None = None
    cluster: str | None = None
    nested: bool = False
    fpc: float | str | None = None
    lonely_units: str = "error"
    subpopulation: str | None = None
    replicate_weights: tuple[str, ...] = ()
    replicate_method: str | None = None
    fay: float = 0.0
    replicate_scale: tuple[float, ...] = ()
    replicate_centre: str = "mean"
    reweight_by: tuple[str, ...] = ()

    @property
    def has_design(self) -> bool:
        return bool(self.survey_weights or self.strata or self.cluster or self.fpc or self.subpopulation)

    @property
    def has_weights(self) -> bool:
        return bool(self.survey_weights or self.subpopulation or self.reweight_by or self.fpc)

    def __bool__(self) -> bool:
        return self.has_design or self.has_weights


@frozen
class RecordedSides:
    """The columns of each of the two files, as `from_splink` or a fitted model has them."""

    linked: tuple[str, ...]
    base: tuple[str, ...]


@frozen
class OtherLinkages:
    """What the preparations of several linkages have in common."""

    columns: tuple[str, ...]
    """All that came by any of them."""
    requests: tuple[Request, ...]
    """What each needs to know of its links."""


@frozen
class PrepareOptions:
    formula: str
    match_formula: str | None
    family: str
    response: ResponseReader
    own_settings: Mapping[str, Any]
    """These two are the model's."""
    columns: ColumnRoles
    pairs: PairColumns
    fixed_trials: float | None
    fixed_rate: float | None
    """`trials` and `mismatch_rate`, where they are numbers and not columns."""
    missing: str
    records: bool
    seed: int
    shard_rows: int
    driver_rows: int
    study: StudyOptions = StudyOptions()
    links_are_random: bool = False
    """Within blocks, as under ties."""
    keeps_columns: bool = False
    """Not a setting: whether the shards' labels hold every column that was read, and the rows' hashes."""
    linked_columns: tuple[str, ...] = ()
    recorded_sides: RecordedSides | None = None
    """Not a setting: what stands in for `linked_columns` if that is not given."""
    other_linkages: OtherLinkages | None = None
    explicit_decoys: bool = False
    """Not a setting: whether decoys are written out even where block sums could stand for them."""
    has_strays: bool = False
    """Whether `stray_share` is above 0."""
    sensitivity: bool = False
    reads_copies: bool = False
    """Not a setting: whether a correction is to be checked against the variables that came from both files."""

    @property
    def trials_are_set(self) -> bool:
        return self.fixed_trials is not None or self.columns.trials is not None
