"""Instants as the clock showed them in the zone of a Spark session."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.errors import InputError

UTC = "UTC"
_JAVA_SHORT_NAMES = (
    "ACT=Australia/Darwin AET=Australia/Sydney AGT=America/Argentina/Buenos_Aires ART=Africa/Cairo "
    "AST=America/Anchorage BET=America/Sao_Paulo BST=Asia/Dhaka CAT=Africa/Harare CNT=America/St_Johns "
    "CST=America/Chicago CTT=Asia/Shanghai EAT=Africa/Addis_Ababa ECT=Europe/Paris EST=-05:00 HST=-10:00 "
    "IET=America/Indiana/Indianapolis IST=Asia/Kolkata JST=Asia/Tokyo MIT=Pacific/Apia MST=-07:00 NET=Asia/Yerevan "
    "NST=Pacific/Auckland PLT=Asia/Karachi PNT=America/Phoenix PRT=America/Puerto_Rico PST=America/Los_Angeles "
    "SST=Pacific/Guadalcanal VST=Asia/Ho_Chi_Minh"
)


def zone_named(name: str) -> str:
    """Arrow's spelling of a zone that Spark or pandas names."""
    if re.fullmatch(r"Z|(Etc/)?(UTC?|GMT|Zulu)|(UTC?|GMT)?[-+]00?(:?00)?", name, re.IGNORECASE):
        return UTC
    if offset := re.fullmatch(r"(?:UTC?|GMT)?([-+])(\d\d?)(?::?(\d\d?))?(?::?00)?", name):
        return f"{offset[1]}{int(offset[2]):02}:{int(offset[3] or 0):02}"
    return dict(entry.split("=") for entry in _JAVA_SHORT_NAMES.split()).get(name, name)


def on_clock(column: pa.Array, zone: str) -> pa.Array:
    """Any other column is left as it is, a timestamp without a zone too."""
    if zone == UTC or not getattr(column.type, "tz", None):
        return column
    infinite = pc.equal(pc.abs(column.cast(pa.int64())), np.iinfo(np.int64).max)
    try:
        local = _local(pc.if_else(infinite, None, column), zone)
    except pa.ArrowInvalid:
        raise InputError(f"The time zone {zone!r} is not known to Python. Set spark.sql.session.timeZone.") from None
    return pc.if_else(infinite, column.cast(local.type), local)


def _local(moments: pa.Array, zone: str) -> pa.Array:
    unit = moments.type.unit
    if offset := re.fullmatch(r"([-+])(\d\d):(\d\d)", zone):  # PyArrow 18 takes only named zones.
        seconds = int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3]))
        return pc.add(moments.cast(pa.timestamp(unit)), pa.scalar(seconds, pa.duration("s")))
    return pc.local_timestamp(moments.cast(pa.timestamp(unit, zone)))
