"""Dates and durations as Stata, SAS and SPSS store them: numbers that only a display format marks as such.

Each program counts from its own origin, in several units. All become Arrow's dates, timestamps and durations.
"""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.frozen import frozen

_DAY = 86_400.0
_FROM_1960, _FROM_1582 = -3_653 * _DAY, -141_428 * _DAY
"""1 January 1960 and 14 October 1582, in seconds since 1970."""
_FIRST, _LAST = -719_162 * _DAY, 2_932_897 * _DAY
"""The years 1 to 9999."""
_LONGEST_SHOWN_AS_TIME = 366 * _DAY
"""A format that shows only the time of day may be on a moment or on a duration. Moments lie further from 1960."""
_AFTER_LEAP_SECONDS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 1988-01 "
    "1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)

_SAS_DATE = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEKDAY|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|NENGO|MINGUO|HDATE|HEBDATE|PDJUL[GI]|(E|B|IS|ND)8601DA"
    r"|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_MOMENT = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(E|B|IS|ND)8601(DN|DT|DX|DZ|LX)|NLDATM[A-Z]*"
    r"|[A-Z]{3}DFDT"
)
_SAS_DURATION = r"TIME|HHMM|HOUR|MMSS|(E|B|IS|ND)8601(TM|TX|TZ|LZ)|NLTIME|NLTIMAP"
_STATA_TIME_PICTURE = r"(HH|Hh|hH|hh|MM|mm|SS|ss|s|[aA]\.?[mM]\.?|[-:._+ ]|!.)+"


@frozen
class Count:
    """What a stored number counts."""

    seconds: Callable[[Array], Array]
    """Since 1970, or in all for a duration."""
    is_duration: bool = False
    is_date: bool = False
    """Whether whole days are all that the format shows."""
    period: str | None = None
    """Such as month, where the number counts something longer than a day."""

    def column(self, numbers: Array) -> pa.Array | None:
        """None if some are no days of the calendar, as when the format is on the wrong kind of number."""
        missing = np.isnan(numbers)
        with np.errstate(all="ignore"):
            seconds = self.seconds(np.where(missing, 0.0, numbers))
        if not ((seconds >= _FIRST) & (seconds < _LAST)).all():
            return None
        if self.is_date and not (seconds % _DAY).any():
            return pa.array((seconds // _DAY).astype(np.int32), pa.date32(), mask=missing)
        whole = np.floor(seconds)  # Apart, as a double has too few digits for the microseconds of distant years.
        counts = whole.astype(np.int64) * 10**6 + np.round((seconds - whole) * 1e6).astype(np.int64)
        return pa.array(counts, pa.duration("us") if self.is_duration else pa.timestamp("us"), mask=missing)


_DAYS_FROM_1960 = Count(lambda days: days * _DAY + _FROM_1960, is_date=True)
_SECONDS = Count(lambda seconds: seconds, is_duration=True)


def count_of(program: str, display: str, numbers: Array) -> Count | None:
    """None for a plain number."""
    if program == "stata":
        return _stata(display, numbers)
    name = re.sub(r"\d*(\.\d*)?$", "", display.strip().upper())
    return _sas(name, numbers) if program == "sas" else _spss(name)


def is_stata_year(display: str) -> bool:
    """Such a number is the year itself, and stays a number."""
    return bool(re.match(r"%-?ty", display))


def _stata(display: str, numbers: Array) -> Count | None:
    found = re.match(r"%-?(?:t([cCdwmqh])|d)(.*)", display)
    if not found:
        return None
    unit = found[1] or "d"
    if unit in "cC":
        if re.fullmatch(_STATA_TIME_PICTURE, found[2]) and _are_short(numbers / 1000):
            return Count(lambda milliseconds: milliseconds / 1000, is_duration=True)
        return Count(_without_leap_seconds if unit == "C" else _from_milliseconds)
    if unit == "d":
        return _DAYS_FROM_1960
    if unit == "w":  # Every year has 52, of which the first starts on 1 January.
        return Count(lambda k: _month_start(12 * (k // 52)) + k // 1 % 52 * 7 * _DAY, is_date=True, period="week")
    months, period = {"m": (1, "month"), "q": (3, "quarter"), "h": (6, "half-year")}[unit]
    return Count(lambda k: _month_start(months * (k // 1)), is_date=True, period=period)


def _sas(name: str, numbers: Array) -> Count | None:
    if re.fullmatch(_SAS_DATE, name):
        return _DAYS_FROM_1960
    shows_time = name in ("TOD", "TIMEAMPM")
    if re.fullmatch(_SAS_DURATION, name) or (shows_time and _are_short(numbers)):
        return _SECONDS
    return Count(lambda seconds: seconds + _FROM_1960) if shows_time or re.fullmatch(_SAS_MOMENT, name) else None


def _spss(name: str) -> Count | None:
    """WKDAY and MONTH are not among them: their numbers run from 1 to 7 and 12."""
    if name in ("TIME", "DTIME", "MTIME"):
        return _SECONDS
    is_date = name in ("DATE", "ADATE", "EDATE", "JDATE", "SDATE", "QYR", "MOYR", "WKYR")
    if is_date or name in ("DATETIME", "YMDHMS"):
        return Count(lambda seconds: seconds + _FROM_1582, is_date=is_date)
    return None


def _are_short(seconds: Array) -> bool:
    return not (np.abs(seconds) > _LONGEST_SHOWN_AS_TIME).any()


def _month_start(months_from_1960: Array) -> Array:
    months = np.clip(months_from_1960 - 120, -1e6, 1e6).astype(np.int64)
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(np.float64)


def _from_milliseconds(milliseconds: Array) -> Array:
    return (milliseconds + 1000 * _FROM_1960) / 1000


def _without_leap_seconds(milliseconds: Array) -> Array:
    midnights = np.array(_AFTER_LEAP_SECONDS.split(), "datetime64[s]").astype(np.int64)
    seconds = _from_milliseconds(milliseconds)
    return seconds - np.searchsorted(midnights + np.arange(len(midnights)), seconds, side="right")
