"""Spark SQL's conversions between types, on Arrow's arrays.

Where Spark 3.5 would quietly give null and Spark 4 would stop, as for a word cast to a number, these stop.
"""

from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from linkspark.read import column_types, dates
from linkspark.read.choosing import if_else
from linkspark.read.values import is_moment, truth_values
from linkspark.read.where.syntax import refusal

MOMENT = pa.timestamp("us")
"""In process the session's zone is UTC, so an instant is its clock time."""
TYPES = {
    **dict.fromkeys(("int", "integer", "bigint", "long", "smallint", "tinyint"), pa.int64()),
    "double": pa.float64(),
    "float": pa.float32(),
    "string": pa.string(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": MOMENT,
    "timestamp_ntz": MOMENT,
}
_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)$"
_WHOLE = r"^[-+]?\d{1,18}$"
_MICROSECONDS_A_DAY = 86_400e6


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def described(kind: pa.DataType) -> str:
    words = {
        "a number": is_number,
        "text": pa.types.is_string,
        "a date": is_moment,
        "true or false": pa.types.is_boolean,
    }
    return next((word for word, holds in words.items() if holds(kind)), f"a value of the type {kind}")


def widest(column: pa.Array) -> pa.Array:
    """In one of the few types that the operations know."""
    kind = column.type
    if pa.types.is_timestamp(kind):
        return column.cast(MOMENT, safe=False)
    if pa.types.is_floating(kind):
        return column.cast(pa.float64())
    return column.cast(pa.int64()) if pa.types.is_integer(kind) else column


def cast(values: pa.Array, kind: pa.DataType, is_lenient: bool = False) -> pa.Array:
    own = values.type
    if own in (kind, pa.null()):
        return values.cast(kind)
    if own == pa.string():
        found = _parsed(pc.utf8_trim_whitespace(values), kind)
        if found.null_count > values.null_count and not is_lenient:
            raise refusal(
                f"some text that it takes for {described(kind)} is not that. Quote what it is compared with, "
                "or use try_cast"
            )
        return found
    if kind == pa.string() and (pa.types.is_integer(own) or own in (pa.bool_(), pa.date32())):
        return values.cast(kind)
    if is_moment(own) and is_moment(kind):
        return (pc.floor_temporal(values, unit="day") if own == MOMENT else values).cast(kind)
    if (is_number(own) or own == pa.bool_()) and (is_number(kind) or kind == pa.bool_()):
        if pa.types.is_integer(kind) and own != pa.bool_():
            return pc.trunc(values).cast(kind) if pa.types.is_floating(own) else values.cast(kind, safe=False)
        return column_types.widened(values, kind)
    raise refusal(f"it takes {described(own)} for {described(kind)}")


def _parsed(text: pa.Array, kind: pa.DataType) -> pa.Array:
    """Null where it is not of the kind."""
    if is_moment(kind):
        # A year alone, or with its month, is the first day of it.
        text = pc.replace_substring_regex(text, r"^(\d{4})$", r"\1-01")
        text = pc.replace_substring_regex(text, r"^(\d{4}-\d\d?)$", r"\1-01")
        text = if_else(pc.match_substring_regex(text, r"^\d{4}-\d\d?-[^AaPp]*$"), text, None)
        if kind != MOMENT:
            text = pc.replace_substring_regex(text, r"[ T].*", "")
        with suppress(pa.ArrowInvalid):  # This way is exact to the microsecond.
            return text.cast(kind)
        microseconds = pc.round(pc.multiply(dates.days(text, [dates.YEAR_FIRST]), _MICROSECONDS_A_DAY))
        return microseconds.cast(pa.int64(), safe=False).cast(MOMENT).cast(kind)
    if kind == pa.bool_():
        return truth_values(pc.replace_substring(pc.replace_substring(text, "1", "t"), "0", "f")).cast(kind)
    if not is_number(kind):
        raise refusal(f"it takes text for {described(kind)}")
    fits = pc.match_substring_regex(text, _WHOLE if pa.types.is_integer(kind) else _NUMBER)
    return pc.utf8_ltrim(if_else(fits, text, None), "+").cast(kind)


def alike(values: Sequence[pa.Array]) -> list[pa.Array]:
    """In one type. Text yields to whatever it stands beside."""
    kinds = {value.type for value in values} - {pa.null()}
    texts = [value for value in values if value.type == pa.string()]
    if len(kinds) > 1:
        kinds.discard(pa.string())
    if len(kinds) > 1 and pa.int64() in kinds:
        kinds.discard(pa.bool_())
    kind = column_types.common_type(kinds)
    if kind is None and all(map(is_number, kinds)):
        kind = pa.float64()
    if kind is None:
        raise refusal(f"it sets {' against '.join(sorted(set(map(described, kinds))))}")
    if texts and is_number(kind):
        are_whole = not any(pc.match_substring_regex(text, _WHOLE).false_count for text in texts)
        kind = kind if are_whole and kind == pa.int64() else pa.float64()
    return [cast(value, pa.bool_() if kind == pa.null() else kind) for value in values]
