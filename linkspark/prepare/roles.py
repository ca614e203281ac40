"""The columns that the settings name, and the names under which checked tables hold them.

A formula's columns keep the formula's spelling. Other roles get names that no file is likely to have,
since one column may be a key in one role and a number in another.
"""

from dataclasses import replace

from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.prepare.columns.conversion import Kind, Request, find_column
from linkspark.read.source import Source

ID, OFFSET, WEIGHT, TRIALS, RATE = "§id", "§offset", "§weight", "§trials", "§rate"
SAFE, VALIDATION, GROUP, PROBABILITY = "§safe", "§validation", "§group", "§probability"
LINK_PROBABILITY, AUDIT = "§link_probability", "§audit"
MISSED_RATE, FALSE_LINK_RATE, FOLLOW_UP_END = "§missed_rate", "§false_link_rate", "§follow_up_end"
FAULT = "§fault"
"""Why a row is rejected; null for the others."""
ROW_HASH, KEY_HASH = "§row_hash", "§key_hash"
SPLIT = "§split"
"""The number of the row's split block, or −1."""
IN_REGISTER = "§in_register"
NEIGHBOURHOOD = "§neighbourhood"
"""With `linked_on`: its number, which takes the place of the block's key."""
LINK_ID = "§link_id"
OF_LINKAGE = "§linkage:"
"""Under `linkages`, starts the names of the columns that each one needs."""
GROUPING = "linkspark_by"
"""Starts the names of a table's groupings."""
OF_STUDY = "§study:"
"""Starts the names of the columns of a design, a subpopulation and `reweight_by`."""
OUTSIDE, BASE_OUTSIDE = "§outside", "§base_outside"
"""Whether the row has no weight, as outside a subpopulation; and whether that is so whatever it is linked to."""
HAS_STAND_IN, RESPONSE_STANDS_IN = "§has_stand_in", "§response_stands_in"
"""Whether such a row holds another's values in place of some of its own; and whether its response is among them."""


@frozen
class ColumnRoles:
    """The user's name for the column in each role, outside the formula."""

    id: str | None = None
    link_id: str | None = None
    block_by: tuple[str, ...] = ()
    linked_on: tuple[str, ...] = ()
    offset: str | None = None
    """Or an expression."""
    trials: str | None = None
    weights: str | None = None
    mismatch_rate: str | None = None
    link_probability: str | None = None
    audit: str | None = None
    agree_on: tuple[str, ...] = ()
    """Two for each pair: the covariate file's column, then the response file's."""
    missed_rate: str | None = None
    false_link_rate: str | None = None
    follow_up_end: str | None = None
    safe_match: str | None = None
    validation: str | None = None
    report_by: str | None = None
    register_id: str | None = None
    """Only where pairs refer to it."""


def is_of_study(target: str) -> bool:
    return target.startswith(OF_STUDY)


def key_names(count: int) -> list[str]:
    return [f"§key{position}" for position in range(count)]


def likeness_names(count: int) -> list[str]:
    return [f"§alike{position}" for position in range(count)]


def agreement_names(pairs: int) -> list[str]:
    """For each pair of `agree_on`: the covariate file's column, then the response file's."""
    return [f"§agree{position}" for position in range(2 * pairs)]


def copy_names(variables: int) -> list[str]:
    """The same for each variable that the input has from both files."""
    return [f"§copy{position}" for position in range(2 * variables)]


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


def response_requests(source: Source, formula: Formula, columns: ColumnRoles, where: str = "") -> list[Request]:
    """The response, and what travels with it."""
    assert formula.response
    kinds = formula.response.column_kinds()
    requests = [_request(source, name, name, kind, f"the response{where}") for name, kind in kinds.items()]
    if columns.trials:
        requests.append(_request(source, TRIALS, columns.trials, "number", f"trials{where}"))
    if columns.weights:
        requests.append(_request(source, WEIGHT, columns.weights, "number", f"weights{where}"))
    return requests


def linked_requests(source: Source, formula: Formula, match: Formula | None, columns: ColumnRoles) -> list[Request]:
    requests = key_requests(source, columns.block_by, "block_by")
    if columns.id:
        requests.append(_request(source, ID, columns.id, "key", "id"))
    if columns.link_id:
        requests.append(_request(source, LINK_ID, columns.link_id, "key", "link_id"))
    requests += response_requests(source, formula, columns)
    requests += covariate_requests(source, formula, columns.offset)
    requests += _doubtful_link_requests(source, match, columns)
    requests += _event_rate_requests(source, columns)
    requests += _optional_requests(source, columns)
    # A column that is named twice, as in both formulas, is read as it was first asked for.
    first: dict[str, Request] = {}
    for request in requests:
        first.setdefault(request.target, request)
    return list(first.values())


def linkage_requests(source: Source, match: Formula | None, columns: ColumnRoles) -> list[Request]:
    """Those of `linked_requests` that say something of the linkage, and nothing of the model."""
    keys = key_requests(source, columns.block_by, "block_by")
    return (
        keys
        + _doubtful_link_requests(source, match, columns)
        + _optional_requests(source, replace(columns, report_by=None))
    )


def _doubtful_link_requests(source: Source, match: Formula | None, columns: ColumnRoles) -> list[Request]:
    """Columns that a safe match may leave empty."""
    scores = covariate_requests(source, match, None, " of match_formula") if match else []
    requests = [replace(score, if_safe=1.0) for score in scores]
    if columns.mismatch_rate:
        rate = _request(source, RATE, columns.mismatch_rate, "number", "mismatch_rate")
        requests.append(replace(rate, if_safe=0.0))
    if columns.link_probability:
        probability = _request(source, LINK_PROBABILITY, columns.link_probability, "number", "link_probability")
        requests.append(replace(probability, if_safe=1.0))
    return requests


def _event_rate_requests(source: Source, columns: ColumnRoles) -> list[Request]:
    rates = [
        (MISSED_RATE, columns.missed_rate, "missed_rate"),
        (FALSE_LINK_RATE, columns.false_link_rate, "false_link_rate"),
    ]
    return [_request(source, target, name, "number", setting) for target, name, setting in rates if name]


def _optional_requests(source: Source, columns: ColumnRoles) -> list[Request]:
    """Columns that any row may leave empty."""
    compared = zip(agreement_names(len(columns.agree_on) // 2), columns.agree_on, strict=True)
    optional: list[tuple[str, str | None, Kind, str]] = [(target, name, "key", "agree_on") for target, name in compared]
    alike = zip(likeness_names(len(columns.linked_on)), columns.linked_on, strict=True)
    optional += [(target, name, "ordered", "linked_on") for target, name in alike]
    optional += [
        (SAFE, columns.safe_match, "number", "safe_match"),
        (AUDIT, columns.audit, "number", "audit"),
        (VALIDATION, columns.validation, "number", "validation"),
        (FOLLOW_UP_END, columns.follow_up_end, "number", "follow_up_end"),
        (GROUP, columns.report_by, "key", "report_by"),
    ]
    return [_request(source, target, name, kind, setting, False) for target, name, kind, setting in optional if name]


def register_keys(source: Source, columns: ColumnRoles) -> list[Request]:
    requests = key_requests(source, columns.block_by, "block_by, in the register")
    if columns.register_id:
        requests.append(_request(source, ID, columns.register_id, "key", "register_id"))
    return requests


def register_requests(source: Source, formula: Formula, columns: ColumnRoles) -> list[Request]:
    return register_keys(source, columns) + covariate_requests(source, formula, columns.offset, ", in the register")


def validation_requests(source: Source, formula: Formula, columns: ColumnRoles) -> list[Request]:
    where = ", in the validation file"
    responses = response_requests(source, formula, columns, where)
    return responses + covariate_requests(source, formula, columns.offset, where)
