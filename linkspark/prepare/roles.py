"""The columns that the settings name, and the names under which checked tables hold them.

A formula's columns keep the formula's spelling. Other roles get names that no file is likely to have,
since one column may be a key in one role and a number in another.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.prepare.conversion import Kind, Request, find_column
from linkspark.read.source import Source

if TYPE_CHECKING:
    from linkspark.settings import Settings

ID, OFFSET, WEIGHT, TRIALS, RATE = "§id", "§offset", "§weight", "§trials", "§rate"
SAFE, VALIDATION, GROUP, PROBABILITY = "§safe", "§validation", "§group", "§probability"
LINK_PROBABILITY, AUDIT = "§link_probability", "§audit"
FAULT = "§fault"
"""Why a row is rejected; null for the others."""
ROW_HASH, KEY_HASH = "§row_hash", "§key_hash"
SPLIT = "§split"
"""The number of the row's split block, or −1."""
IN_REGISTER = "§in_register"


def key_names(count: int) -> list[str]:
    return [f"§key{position}" for position in range(count)]


def agreement_names(pairs: int) -> list[str]:
    """For each pair of `agree_on`: the covariate file's column, then the response file's."""
    return [f"§agree{position}" for position in range(2 * pairs)]


def _request(source: Source, target: str, name: str, kind: Kind, setting: str, required: bool = True) -> Request:
    return Request(target, find_column(name, source, setting), kind, required)


def with_offset_setting(formula: Formula, offset: str | None, linked: Source) -> Formula:
    """The formula that every file is read by. The setting `offset` is a column if one has that name."""
    if not offset:
        return formula
    try:
        find_column(offset, linked, "offset")
    except InputError as no_column:
        if offset in linked.schema.names:  # It is there, but cannot be used.
            raise
        return _with_offset_expression(formula, offset, linked, no_column)
    # Either the formula computes the whole offset, or one column is it.
    return formula.with_offset(f"Q({offset!r})") if formula.offsets else formula


def _with_offset_expression(formula: Formula, offset: str, linked: Source, no_column: InputError) -> Formula:
    try:
        extended = formula.with_offset(offset)
    except InputError as no_expression:
        raise InputError(f"{no_column} Nor is it an expression. {no_expression}") from None
    for name in extended.offsets[-1].column_kinds():
        find_column(name, linked, "offset")
    return extended


def covariate_requests(source: Source, formula: Formula, offset: str | None, where: str = "") -> list[Request]:
    """`offset` is the setting. A formula that has offsets has taken it in already."""
    kinds = formula.column_kinds()
    requests = [_request(source, name, name, kind, f"in the formula{where}") for name, kind in kinds.items()]
    if offset and not formula.offsets:
        requests.append(_request(source, OFFSET, offset, "number", f"offset{where}"))
    return requests


def key_requests(source: Source, names: tuple[str, ...], setting: str) -> list[Request]:
    targets = key_names(len(names))
    return [_request(source, target, name, "key", setting) for target, name in zip(targets, names, strict=True)]


def response_requests(source: Source, formula: Formula, settings: "Settings", where: str = "") -> list[Request]:
    assert formula.response
    kinds = formula.response.column_kinds()
    requests = [_request(source, name, name, kind, f"the response{where}") for name, kind in kinds.items()]
    for target, setting in ((TRIALS, "trials"), (WEIGHT, "weights")):
        if isinstance(name := getattr(settings, setting), str):
            requests.append(_request(source, target, name, "number", setting + where))
    return requests


def linked_requests(
    source: Source, formula: Formula, match: Formula | None, settings: "Settings", validation: str | None
) -> list[Request]:
    requests = key_requests(source, settings.block_by, "block_by")
    if settings.id:
        requests.append(_request(source, ID, settings.id, "key", "id"))
    requests += response_requests(source, formula, settings)
    requests += covariate_requests(source, formula, settings.offset)
    if match:
        requests += [replace(r, if_safe=1.0) for r in covariate_requests(source, match, None, " of match_formula")]
    if isinstance(settings.mismatch_rate, str) and settings.mismatch_rate not in ("estimate", "ties"):
        requests.append(replace(_request(source, RATE, settings.mismatch_rate, "number", "mismatch_rate"), if_safe=0.0))
    if settings.link_probability:
        probability = _request(source, LINK_PROBABILITY, settings.link_probability, "number", "link_probability")
        requests.append(replace(probability, if_safe=1.0))
    compared = [name.strip() for pair in settings.agree_on for name in pair.split("=")]
    for target, name in zip(agreement_names(len(settings.agree_on)), compared, strict=True):
        requests.append(_request(source, target, name, "key", "agree_on", required=False))
    optional: list[tuple[str, str | None, Kind, str]] = [
        (SAFE, settings.safe_match, "number", "safe_match"),
        (AUDIT, settings.audit, "number", "audit"),
        (VALIDATION, validation, "number", "validation"),
        (GROUP, settings.report_by if settings.records else None, "key", "report_by"),
    ]
    requests += [_request(source, *role, required=False) for role in optional if role[1]]  # type: ignore[arg-type]
    return list({request.target: request for request in reversed(requests)}.values())[::-1]
