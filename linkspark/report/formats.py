"""Numbers and names as the page shows them. A missing number is None or NaN."""

import math

from linkspark.report.text import number

MISSING = "–"


def known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def count(value: float | None) -> str:
    """A count is missing only where it was suppressed."""
    return "few" if value is None else f"{value:,.0f}"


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
