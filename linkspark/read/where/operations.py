"""The operators and functions of Spark SQL that can be computed in process. Null means unknown, as it does there."""

import inspect
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.read.choosing import if_else
from linkspark.read.where.casts import MOMENT, TYPES, alike, cast, described, is_number, widest
from linkspark.read.where.syntax import Call, Literal, Name, Node, names_in, refusal


def holds(tree: Node, columns: Mapping[str, pa.Array], rows: int) -> pa.Array:
    """For each row, whether the condition is true. `columns` are by the names that it uses."""
    return _truth(_value(tree, columns, rows)).fill_null(False)


def _value(node: Node, columns: Mapping[str, pa.Array], rows: int) -> pa.Array:
    if isinstance(node, Name):
        return widest(columns[node.name])
    if isinstance(node, Literal):
        return pa.repeat(node.value, rows)
    if node.function not in FUNCTIONS:
        raise refusal(
            f"{node.function}() is not among its functions, which are {', '.join(filter(str.isidentifier, FUNCTIONS))}"
        )
    function, first_fixed = (
        FUNCTIONS[node.function],
        1 if node.function in _TAKE_COUNTS + _TAKE_TEXT else len(node.arguments),
    )
    try:
        inspect.signature(function).bind(*node.arguments)
    except TypeError:
        raise refusal(f"{node.function}() cannot take {len(node.arguments)} arguments") from None
    if node.function == "in" and not any(map(names_in, node.arguments[1:])):
        choices = [_value(choice, {}, 1) for choice in node.arguments[1:]]
        return _is_among(_value(node.arguments[0], columns, rows), choices)
    given = [_value(argument, columns, rows) for argument in node.arguments[:first_fixed]]
    try:
        return function(*given, *(_fixed(node, argument) for argument in node.arguments[first_fixed:]))
    except (pa.ArrowException, TypeError, OverflowError):  # Their messages may quote a record.
        kinds = " and ".join(described(value.type) for value in given)
        raise refusal(f"{node.function} cannot be computed of {kinds} with these values") from None


def _fixed(call: Call, argument: Node) -> Any:
    kind, what = (int, "a whole number") if call.function in _TAKE_COUNTS else (str, "text")
    if names_in(argument) or not isinstance(value := _value(argument, {}, 1)[0].as_py(), kind):
        raise refusal(f"{call.function} needs a fixed value after its first argument, which is {what}")
    return value


def _truth(value: pa.Array) -> pa.Array:
    if value.type not in (pa.bool_(), pa.null()):
        raise refusal(f"{described(value.type)} stands where true or false must. Compare it, as in flag = 1")
    return value.cast(pa.bool_())


def _logic(join: Callable[..., pa.Array], *parts: pa.Array) -> pa.Array:
    return reduce(join, map(_truth, parts))


def _compare(test: Callable[..., pa.Array], left: pa.Array, right: pa.Array) -> pa.Array:
    """NaN equals itself, and is above every number."""
    left, right = alike([left, right])
    if left.type != pa.float64():
        return test(left, right)
    is_nan = pc.is_nan(left), pc.is_nan(right)
    return pc.if_else(pc.or_(*is_nan), test(*is_nan), test(left, right))


def _same(left: pa.Array, right: pa.Array) -> pa.Array:
    return pc.coalesce(_compare(pc.equal, left, right), pc.and_(left.is_null(), right.is_null()))


def _is_in(value: pa.Array, *choices: pa.Array) -> pa.Array:
    value, *others = alike([value, *choices])
    return reduce(pc.or_kleene, (_compare(pc.equal, value, other) for other in others))


def _is_among(value: pa.Array, choices: list[pa.Array]) -> pa.Array:
    """The same for a fixed list, which may be long."""
    value, *choices = alike([value, *choices])
    listed = pa.concat_arrays(choices)
    if value.type == pa.float64():
        value, listed = pc.add(value, 0.0), pc.add(listed, 0.0)  # So that -0 is 0.
    found = pc.if_else(value.is_null(), None, pc.is_in(value, listed))
    return pc.or_kleene(found, pa.scalar(None if listed.null_count else False, pa.bool_()))


def _numbers(value: pa.Array) -> pa.Array:
    if value.type == pa.bool_():
        raise refusal("it takes true or false for a number")
    return value if is_number(value.type) else cast(value, pa.float64())


def _floats(value: pa.Array) -> pa.Array:
    return cast(_numbers(value), pa.float64())


def _arithmetic(operation: Callable[..., pa.Array], left: pa.Array, right: pa.Array) -> pa.Array:
    if (left.type, right.type) == (pa.date32(), pa.int64()) and operation is not pc.multiply_checked:
        return operation(left.cast(pa.int32()), right).cast(pa.int32()).cast(left.type)
    left, right = _numbers(left), _numbers(right)
    if pa.float64() not in (left.type, right.type):
        if left.type == right.type == pa.int64():
            return operation(left, right)
        with suppress(pa.ArrowInvalid):  # Exactly, unless that takes more than 38 digits.
            return operation(left, right)
    return operation(_floats(left), _floats(right))


def _divisor(value: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(value, 0), None, value)


def _remainder(left: pa.Array, right: pa.Array) -> pa.Array:
    """With the sign of the left."""
    left, right = alike([_numbers(left), _numbers(right)])
    if pa.types.is_decimal(left.type):
        raise refusal("it takes the remainder of decimals. Cast them to double")
    right = _divisor(right)
    unknown = np.asarray(pc.or_(left.is_null(), right.is_null()))
    with np.errstate(invalid="ignore"):
        return pa.array(np.fmod(np.asarray(left.fill_null(0)), np.asarray(right.fill_null(1))), mask=unknown)


def _quotient(left: pa.Array, right: pa.Array) -> pa.Array:
    if not left.type == right.type == pa.int64():
        raise refusal("div needs whole numbers")
    return pc.divide_checked(left, _divisor(right))


def _logarithm(log: Callable[..., pa.Array], value: pa.Array) -> pa.Array:
    return log(pc.if_else(pc.less_equal(_floats(value), 0), None, _floats(value)))


def _rounded(mode: str, value: pa.Array, digits: int = 0) -> pa.Array:
    """Spark rounds a double as it is written, so that 2.675 goes up."""
    value = _numbers(value)
    if value.type != pa.float64():
        return pc.round(
            value.cast(pa.decimal128(38, value.type.scale)) if value.type != pa.int64() else value, digits, mode
        )
    scaled = pc.multiply(value, 10.0**digits)
    return pc.divide(pc.round(pc.round(scaled, 10) if digits else scaled, 0, mode), 10.0**digits)


def _text(value: pa.Array) -> pa.Array:
    return cast(value, pa.string())


def _substring(value: pa.Array, position: int, length: int | None = None) -> pa.Array:
    if position < 0 and length is not None:
        raise refusal("substring takes no length after a position from the end")
    start = position - (position > 0)
    return pc.utf8_slice_codeunits(_text(value), start, 2**31 - 1 if length is None else start + max(length, 0))


def _like(ignore_case: bool, value: pa.Array, pattern: str) -> pa.Array:
    if re.search(r"\\([^%_\\]|$)", pattern.replace("\\\\", "")):
        raise refusal("in a pattern of LIKE, a backslash may stand only before %, _ or another")
    return pc.match_like(_text(value), pattern, ignore_case=ignore_case)


def _matches(value: pa.Array, pattern: str) -> pa.Array:
    if "&&" in pattern or "[[" in pattern:
        raise refusal("only Java knows a pattern that combines classes of characters")
    # To Java, the end may be followed by a line break.
    return pc.match_substring_regex(_text(value), re.sub(r"(?<!\\)\$(?=$|[|)])", r"(?:\\r?\\n)?$", pattern))


def _cast_to(is_lenient: bool, value: pa.Array, name: str) -> pa.Array:
    if name not in TYPES:
        raise refusal(f"it casts to {name}, which is not among {', '.join(TYPES)}")
    return widest(cast(value, TYPES[name], is_lenient))


def _day(value: pa.Array) -> pa.Array:
    return cast(value, pa.date32())


def _day_number(value: pa.Array) -> pa.Array:
    return _day(value).cast(pa.int32()).cast(pa.int64())


def _of(prepare: Callable[[pa.Array], pa.Array], compute: Callable[[pa.Array], pa.Array]) -> Callable[..., pa.Array]:
    return lambda value: widest(compute(prepare(value)))


def _extreme(test: Callable[..., pa.Array], first: pa.Array, second: pa.Array, *others: pa.Array) -> pa.Array:
    """Nulls are passed over."""
    return reduce(lambda a, b: pc.coalesce(if_else(_compare(test, a, b), a, b), a, b), alike([first, second, *others]))


FUNCTIONS: dict[str, Callable[..., pa.Array]] = {
    "and": partial(_logic, pc.and_kleene),
    "or": partial(_logic, pc.or_kleene),
    "not": _of(_truth, pc.invert),
    "=": partial(_compare, pc.equal),
    "!=": partial(_compare, pc.not_equal),
    "<": partial(_compare, pc.less),
    "<=": partial(_compare, pc.less_equal),
    ">": partial(_compare, pc.greater),
    ">=": partial(_compare, pc.greater_equal),
    "<=>": _same,
    "in": _is_in,
    "isnull": lambda value: value.is_null(),
    "isnotnull": lambda value: value.is_valid(),
    "isnan": lambda value: pc.is_nan(_floats(value)).fill_null(False),
    "if": lambda test, yes, no: if_else(_truth(test).fill_null(False), *alike([yes, no])),
    **dict.fromkeys(("coalesce", "nvl", "ifnull"), lambda first, *others: pc.coalesce(*alike([first, *others]))),
    "nullif": lambda value, code: if_else(_compare(pc.equal, value, code).fill_null(False), None, value),
    "greatest": partial(_extreme, pc.greater),
    "least": partial(_extreme, pc.less),
    "cast": partial(_cast_to, False),
    "try_cast": partial(_cast_to, True),
    "+": partial(_arithmetic, pc.add_checked),
    "-": partial(_arithmetic, pc.subtract_checked),
    "*": partial(_arithmetic, pc.multiply_checked),
    "/": lambda left, right: pc.divide(_floats(left), _divisor(_floats(right))),
    **dict.fromkeys(("%", "mod"), _remainder),
    "div": _quotient,
    "abs": _of(_numbers, pc.abs_checked),
    "sqrt": _of(_floats, pc.sqrt),
    "exp": _of(_floats, pc.exp),
    **dict.fromkeys(("ln", "log"), partial(_logarithm, pc.ln)),
    "log10": partial(_logarithm, pc.log10),
    **dict.fromkeys(("pow", "power"), lambda base, power: pc.power(_floats(base), _floats(power))),
    "floor": lambda value: cast(_rounded("down", value), pa.int64()),
    **dict.fromkeys(("ceil", "ceiling"), lambda value: cast(_rounded("up", value), pa.int64())),
    "round": partial(_rounded, "half_towards_infinity"),
    "like": partial(_like, False),
    "ilike": partial(_like, True),
    **dict.fromkeys(("rlike", "regexp"), _matches),
    "lower": _of(_text, pc.utf8_lower),
    "upper": _of(_text, lambda text: pc.utf8_upper(pc.replace_substring(text, "ß", "ss"))),
    "trim": _of(_text, lambda text: pc.utf8_trim(text, " ")),
    "length": _of(_text, pc.utf8_length),
    **dict.fromkeys(("substr", "substring"), _substring),
    "left": lambda value, length: _substring(value, 1, length),
    "startswith": lambda value, part: pc.starts_with(_text(value), part),
    "endswith": lambda value, part: pc.ends_with(_text(value), part),
    "contains": lambda value, part: pc.match_substring(_text(value), part),
    **dict.fromkeys(
        ("||", "concat"), lambda first, *others: pc.binary_join_element_wise(*map(_text, (first, *others)), "")
    ),
    **dict.fromkeys(("date", "to_date"), _day),
    **{part: _of(_day, getattr(pc, part)) for part in ("year", "quarter", "month", "day")},
    "hour": _of(lambda value: cast(value, MOMENT), pc.hour),
    "datediff": lambda end, start: pc.subtract(_day_number(end), _day_number(start)),
}
_TAKE_COUNTS = ("round", "substr", "substring", "left")
_TAKE_TEXT = ("cast", "try_cast", "like", "ilike", "rlike", "regexp", "startswith", "endswith", "contains")
"""The arguments of these, after the first, are the same in every row."""
