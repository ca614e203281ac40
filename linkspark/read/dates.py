"""Dates written as text, as days since 1970. A time of day is a fraction, and an offset leads to UTC.

Arrow's `strptime` differs by platform and takes 30 February for a day in March. So a pattern cuts out the parts,
and NumPy's calendar joins them.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.read.values import exact, narrow

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
)
_FIRST_SHORT_YEAR = 69
"""As POSIX has it, %y runs from 1969 to 2068."""

_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", r"(?P<year>\d{4})"
_NAME = r"(?P<name>\pL{3,10})\.?"
_HOUR, _MINUTE, _SECOND = r"(?P<hour>\d\d?)", r"(?P<minute>[0-5]\d)", r"(?P<second>[0-5]\d)"
_FRACTION, _HALF = r"(?P<fraction>\d{1,9})", r"(?P<half>[AaPp][Mm])"
_ZONE = r"(?:Z|UTC|GMT|(?P<sign>[-+])(?P<zone_hour>[01]\d)(?::?(?P<zone_minute>[0-5]\d))?)"
_TIME = rf"(?:(?:[T:]|,? +){_HOUR}:{_MINUTE}(?::{_SECOND}(?:[.,]{_FRACTION}\d*)?)?(?: ?{_HALF})?(?: ?{_ZONE})?)?"

YEAR_FIRST = rf"^{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}$"
DAY_FIRST = rf"^{_DAY}(?:[-/]|\. ?){_MONTH}(?:[-/]|\. ?){_YEAR}{_TIME}$"
MONTH_FIRST = rf"^{_MONTH}(?:[-/]|\. ?){_DAY}(?:[-/]|\. ?){_YEAR}{_TIME}$"
UNAMBIGUOUS: tuple[str, ...] = (
    YEAR_FIRST,
    rf"^{_DAY}(?:st|nd|rd|th)?[-/. ]*{_NAME}[-/, ]*{_YEAR}{_TIME}$",
    rf"^{_NAME}[-/ ]*{_DAY}(?:st|nd|rd|th)?[-/, ]+{_YEAR}{_TIME}$",
    rf"^{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}$",
)
LOOKS_LIKE_DATE = (
    r"^(\d{1,2}[-/.] ?\d{1,2}[-/.] ?\d\d(\d\d)?|\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{4}[-/ ]\pL{3,10}[-/ ]\d\d?"
    r"|\d{1,2}(st|nd|rd|th)?[-/. ]*\pL{3,10}[-/., ]*\d\d(\d\d)?"
    r"|\pL{3,10}\.?[-/ ]\d{1,2}(st|nd|rd|th)?[-/, ]+\d{4})((T|:|,? +)\d\d?:.*)?$"
)
"""Wider than what is read, so that a column of dates with short years is refused and not made a category."""

DURATION = (
    r"^(?:(?P<days>\d{1,6})(?: days?,?)? )?(?P<hours>\d{1,7}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?)$"
    r"|^(?P<only_days>\d{1,6}) days?$"
)
"""As pandas, databases and spreadsheets write one. 12:30 is not among them, as it could be minutes and seconds."""

_DIRECTIVES = {
    "d": _DAY,
    "m": _MONTH,
    "b": _NAME,
    "B": _NAME,
    "Y": _YEAR,
    "y": r"(?P<short_year>\d\d)",
    "H": _HOUR,
    "I": _HOUR,
    "M": _MINUTE,
    "S": _SECOND,
    "f": _FRACTION,
    "p": _HALF,
    "z": _ZONE,
    "a": r"\pL+\.?",
    "A": r"\pL+\.?",
    "%": "%",
}


def date_pattern(date_format: str) -> str:
    """The pattern for a format in the manner of `strptime`. Without a day, a date is the first of its month."""
    pieces = re.findall(r"%.?|[^%]", date_format)
    letters = [piece[1:] for piece in pieces if piece.startswith("%")]
    counts = [sum(map(letters.count, alike)) for alike in ("Yy", "mbB", "HI", *"dMSfpz")]
    if not set(letters) <= _DIRECTIVES.keys() or counts[:2] != [1, 1] or max(counts) > 1:
        known = ", ".join(f"%{letter}" for letter in _DIRECTIVES if letter != "%")
        raise InputError(f"date_format needs one year and one month, as %d/%m/%Y has. It may use {known}.")
    pattern = "".join(_DIRECTIVES[p[1:]] if p.startswith("%") else f"\\x{{{ord(p):x}}}" for p in pieces)
    if re.search("%[dmYy]%[dmYy]", date_format):  # With nothing between them, only their widths part the numbers.
        pattern = pattern.replace(r"\d\d?", r"\d\d")
    return f"^{pattern}{'' if set(letters) & set('HIMSfpz') else _TIME}$"


def digit_count(date_format: str | None) -> int | None:
    """How many digits a date has, if the format has nothing else, so that a file may hold it as a number."""
    if not (date_format and re.fullmatch(r"(%[YymdHMS])+", date_format)):
        return None
    return len(date_format) + 2 * date_format.count("Y")


def as_written(column: pa.Array, date_format: str) -> pa.Array:
    """Text or numbers as text. A number has lost the leading zero of 01022024, and three of 000131."""
    text, digits = narrow(exact(column, pa.string())), digit_count(date_format)
    if digits:
        text = pc.replace_substring_regex(text, r"\.0*$", "")
    if not digits or date_format.startswith("%Y"):
        return text
    lost = 3 if date_format.startswith("%y") else 1
    is_short = pc.match_substring_regex(text, rf"^\d{{{digits - lost},}}$")
    return pc.if_else(is_short, pc.utf8_lpad(text, digits, "0"), text)


def durations(text: pa.Array) -> pa.Array:
    """In days, and null where the text is none."""
    parts = pc.extract_regex(narrow(text), DURATION).flatten()
    whole_days, hours, minutes, seconds, only_days = (pc.utf8_lpad(part, 1, "0").cast(pa.float64()) for part in parts)
    seconds = pc.add(pc.multiply(pc.add(pc.multiply(hours, 60.0), minutes), 60.0), seconds)
    return pc.add(pc.add(whole_days, only_days), pc.divide(seconds, 86_400.0))


def days(text: pa.Array, patterns: Sequence[str]) -> pa.Array:
    """By the first pattern that gives a date that exists, and null where none does."""
    text, found = narrow(text), np.full(len(text), np.nan)
    for pattern in patterns:
        unread = np.flatnonzero(np.isnan(found))
        parts = pc.extract_regex(text.take(unread), pattern)
        if parts.null_count < len(parts):
            found[unread[np.asarray(parts.is_valid())]] = _joined(parts.drop_null())
    return pa.array(found, mask=np.isnan(found))


def _joined(parts: pa.StructArray) -> Array:
    texts = dict.fromkeys(("day", "half", "sign", "fraction"), pa.repeat("", len(parts)))
    texts |= {field.name: part for field, part in zip(parts.type, parts.flatten(), strict=True)}

    def number(name: str, absent: str = "0") -> Array:
        digits = texts.get(name, pa.repeat("", len(parts)))
        return np.asarray(pc.utf8_lpad(digits, 1, absent).cast(pa.int64()))

    if "short_year" in texts:
        year = 1900 + _FIRST_SHORT_YEAR + (number("short_year") - _FIRST_SHORT_YEAR) % 100
    else:
        year = number("year")
    month = _month_numbers(texts["name"]) if "name" in texts else number("month")
    day, hour = number("day", absent="1"), number("hour")
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    start, next_start = ((months + step).astype("datetime64[D]").astype(np.int64) for step in (0, 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= next_start - start) & (hour < 24)

    half = pc.utf8_lower(texts["half"])
    hour = np.where(pc.equal(half, "am"), hour % 12, np.where(pc.equal(half, "pm"), hour % 12 + 12, hour))
    nanoseconds = np.asarray(pc.utf8_rpad(texts["fraction"], 9, "0").cast(pa.int64()))
    zone = np.where(pc.equal(texts["sign"], "-"), -1, 1) * (60 * number("zone_hour") + number("zone_minute"))
    seconds = 60 * (60 * hour + number("minute") - zone) + number("second") + nanoseconds / 1e9
    return np.where(exists, start + day - 1 + seconds / 86_400, np.nan)


def _month_spellings() -> dict[str, int]:
    """Each name, with or without accents, and each start of three letters or more that fits only one month."""
    meanings = defaultdict(set, {"mrz": {3}, "mrt": {3}})
    for language in _MONTH_NAMES:
        for number, name in enumerate(language.split(), 1):
            for spelling in (name, unicodedata.normalize("NFD", name).encode("ascii", "ignore").decode()):
                for length in range(3, len(spelling) + 1):
                    meanings[spelling[:length]].add(number)
    return {start: min(numbers) for start, numbers in meanings.items() if len(numbers) == 1}


_MONTHS = _month_spellings()


def _month_numbers(names: pa.Array) -> Array:
    """Zero for a word that is no month."""
    position = pc.index_in(pc.utf8_lower(names), pa.array(list(_MONTHS)))
    return np.asarray(pa.array(list(_MONTHS.values())).take(position).fill_null(0))
