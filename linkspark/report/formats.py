"""Numbers and names as the summary and the page show them. A missing number is None or NaN."""

import math
from collections.abc import Sequence

MISSING = "–"
_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-5, 1e9
"""Outside these, a number is easier to read with an exponent."""
_SMALLEST_ERROR = 1e-9
"""A standard error below this is rounding, and must not set the number of decimals."""


def known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _decimals(value: float, digits: int) -> int:
    """Those that show this many significant digits."""
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    return max(0, digits - 1 - magnitude)


def number(value: float | None, digits: int = 4) -> str:
    """To about this many significant digits, with no exponent where it would be unusual."""
    if value is None or not known(value):
        return MISSING
    if value and not _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{_decimals(value, digits)}f}"


def to_its_error(value: float, error: float) -> str:
    """An estimate, to two significant digits of its standard error."""
    if not (known(value) and _SMALLEST_ERROR < error < _LARGEST_PLAIN):
        return number(value)
    return f"{value:,.{_decimals(error, 2)}f}"


def estimate(value: float | None, error: float) -> str:
    return MISSING if value is None else minus(to_its_error(value, error))


def roughly(value: float) -> str:
    """A count, to two significant digits."""
    return count(round(value, 2 - len(str(int(value)))))


def count(value: float | None) -> str:
    """A count is missing only where it was suppressed."""
    return "suppressed" if value is None else f"{value:,.0f}"


def percent(value: float | None) -> str:
    if value is None or not known(value):
        return MISSING
    return f"{value:.2%}" if 0 < value < 0.01 else f"{value:.1%}"


def p_value(value: float | None) -> str:
    if value is None or not known(value):
        return MISSING
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


def minus(text: str) -> str:
    return "−" + text[1:] if text.startswith("-") else text


def figure(value: float | None, digits: int = 4) -> str:
    return minus(number(value, digits)) if value != 0 else "0"


def clip(text: str, limit: int) -> str:
    """Cut from the middle, since the levels of one factor differ only at the end."""
    text = str(text)
    return text if len(text) <= limit else f"{text[: limit // 2]}…{text[-((limit - 1) // 2) :]}"


def setting(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return "; ".join(f"{key}: {setting(item)}" for key, item in value.items()) or "none"
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def named(columns: Sequence[str], most: int = 12) -> str:
    more = f" and {len(columns) - most:,} more" if len(columns) > most else ""
    return ", ".join(clip(name, 60) for name in columns[:most]) + more or "none of the model's columns"
