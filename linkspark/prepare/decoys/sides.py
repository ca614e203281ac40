"""Which of the model's columns came by the link, and which belong to the base record."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.conversion import Request, find_column
from linkspark.prepare.options import ColumnRoles, OtherLinkages, PrepareOptions, RecordedSides
from linkspark.prepare.study.columns import PREDICTOR, REPLICATE, SURVEY_WEIGHT
from linkspark.prepare.study.strata import CLUSTER, STRATUM
from linkspark.prepare.study.subpopulation import SUBPOPULATION
from linkspark.read.source import Source

_WITH_RESPONSE = (roles.TRIALS, roles.WEIGHT)
_OF_DESIGN = {
    SURVEY_WEIGHT: "survey_weights",
    STRATUM: "strata",
    CLUSTER: "cluster",
    REPLICATE: "replicate_weights",
    PREDICTOR: "reweight_by",
}
"""By the start of the target's name."""
_ONE_FILE = "so wrong links cannot bias the result, and the correction changes next to nothing."


@frozen
class Sides:
    linked: tuple[Request, ...]
    base: tuple[Request, ...]
    """Together they are all that the model reads of a row."""
    is_response_only: bool
    """Whether the link brought one row's response and no more, not even its place in the subpopulation.

    Block sums can then stand for the decoys.
    """
    given_by: str = "default"
    """Or the setting that named them, or from_splink."""
    warnings: tuple[str, ...] = ()

    @property
    def linked_columns(self) -> list[str]:
        return _columns(self.linked)

    @property
    def base_columns(self) -> list[str]:
        return _columns(self.base)

    @property
    def of_register(self) -> list[Request]:
        """What a file of base records must have."""
        return [request for request in self.base if not request.target.startswith(SUBPOPULATION)]

    def among(self, others: OtherLinkages | None) -> "Sides":
        """With the columns that any other linkage brought taken out of the base record."""
        moved = tuple(request for request in self.base if others and request.column in others.columns)
        return replace(self, linked=(*self.linked, *moved), base=tuple(one for one in self.base if one not in moved))

    def register_requests(self, register: Source, columns: ColumnRoles) -> list[Request]:
        where = "of the base record, in the register"
        wanted = [replace(request, column=find_column(request.column, register, where)) for request in self.of_register]
        return roles.register_keys(register, columns) + wanted


def sides_of(source: Source, wanted: Sequence[Request], formula: Formula, options: PrepareOptions) -> Sides:
    """`wanted` are all the columns that the job reads."""
    if options.columns.link_id:  # It is the cluster too, and may well have come by the link.
        links = next(request.column for request in wanted if request.target == roles.LINK_ID)
        wanted = [request for request in wanted if (request.target, request.column) != (CLUSTER, links)]
    sides = _sides(source, wanted, formula, options)
    return replace(sides, is_response_only=False) if options.columns.link_id or options.other_linkages else sides


def _sides(source: Source, wanted: Sequence[Request], formula: Formula, options: PrepareOptions) -> Sides:
    response = [request for request in wanted if request.target in formula.response_columns]
    beside = [request for request in wanted if request.target in _WITH_RESPONSE]
    covariates = [request for request in wanted if _is_covariate(request.target, formula)]
    chosen_by = [request for request in wanted if request.target.startswith(SUBPOPULATION)]
    model = list(dict.fromkeys([*response, *beside, *covariates, *chosen_by]))
    warnings: list[str] = []
    if options.linked_columns:
        given_by = "linked_columns"
        names = listed_columns(source, options.linked_columns, wanted, given_by)
        linked = {request for request in model if request.column in names}
        elsewhere = options.other_linkages.columns if options.other_linkages else ()
        linked |= {one for one in beside if one.column not in elsewhere} if linked >= set(response) else set()
    elif options.recorded_sides:
        given_by, recorded = "from_splink", options.recorded_sides
        linked, warnings = _as_recorded(recorded, model, [*response, *beside])
        if in_linked_file := _design_columns(wanted, recorded.linked).get("survey_weights"):
            linked, warning = _around_weights(in_linked_file, model, linked, options)
            warnings.append(warning)
    else:
        linked = {*response, *beside, *(request for request in chosen_by if request.column in _columns(response))}
        base = tuple(request for request in model if request not in linked)
        return Sides(tuple(r for r in model if r in linked), base, linked.isdisjoint(chosen_by))
    is_response_only = linked == {*response, *beside} and not linked & set(covariates)
    if not linked:
        warnings.append(f"None of the model's columns came by the link, {_ONE_FILE}")
    elif len(linked) == len(model) and covariates and not options.other_linkages:
        warnings.append(f"All of the model's columns came by the link, {_ONE_FILE}")
    sides = (tuple(request for request in model if (request in linked) == wanted) for wanted in (True, False))
    return Sides(next(sides), next(sides), is_response_only, given_by, tuple(warnings))


def listed_columns(source: Source, names: Sequence[str], wanted: Sequence[Request], setting: str) -> list[str]:
    """As the file spells them."""
    columns = [find_column(name, source, setting) for name in names]
    for role, column in _design_columns(wanted, columns).items():
        raise InputError(
            f"Column {column!r} ({role}) cannot be in {setting}: the design stays with the base record. If the "
            "sample is the file that it came from, list the other file's columns instead."
        )
    return columns


def _is_covariate(target: str, formula: Formula) -> bool:
    return target == roles.OFFSET or target.startswith(roles.GROUPING) or target in formula.column_kinds()


def _columns(requests: Sequence[Request]) -> list[str]:
    return list(dict.fromkeys(request.column for request in requests))


def _design_columns(wanted: Sequence[Request], among: Collection[str]) -> dict[str, str]:
    """By their setting."""
    found = [request for request in wanted if request.column in among]
    return {role: r.column for r in found for start, role in _OF_DESIGN.items() if r.target.startswith(start)}


def _as_recorded(
    recorded: RecordedSides, model: Sequence[Request], usual: Sequence[Request]
) -> tuple[set[Request], list[str]]:
    """A column of unknown origin goes where it would if nothing were recorded."""
    unknown = [request for request in model if request.column not in (*recorded.linked, *recorded.base)]
    linked = {request for request in model if request.column in recorded.linked} | (set(unknown) & set(usual))
    warnings = [
        f"from_splink did not make {', '.join(map(repr, names))}, taken here to have come {origin}. If that is wrong, "
        "set linked_columns."
        for origin, is_linked in (("by the link", True), ("from the base file", False))
        if (names := _columns([request for request in unknown if (request in linked) == is_linked]))
    ]
    return linked, warnings


def _around_weights(
    column: str, model: Sequence[Request], linked: set[Request], options: PrepareOptions
) -> tuple[set[Request], str]:
    """The sample is the responses' file. A link joins two records alike, so that file can be called the base."""
    start = f"The survey weights, {column!r}, came from the responses' file"
    if options.study.reweight_by:
        return linked, f"{start}, but under reweight_by they are taken to belong with the covariates."
    return set(model) - linked, f"{start}. That is taken for the base, and the other file's columns for linked."
