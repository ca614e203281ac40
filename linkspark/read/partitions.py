"""The types of the values in folder names such as year=2020."""

import re
from collections.abc import Sequence

import pyarrow as pa

from linkspark.read.values import WHOLE_NUMBER

_DATE = r"\d{4}-\d\d-\d\d"
_FORMS = (
    (WHOLE_NUMBER, pa.int64()),
    (r"-?(0|[1-9]\d{0,14})(\.(0|\d*[1-9]))?", pa.float64()),
    (_DATE, pa.date32()),
    (rf"{_DATE}[ T]\d\d:\d\d:\d\d(\.\d{{1,6}})?", pa.timestamp("us")),
)
_DUCKDB_NULL = "NULL"


def partition_values(texts: Sequence[str | None]) -> pa.Array:
    """One for each file: numbers or dates where that loses nothing, so that 01 and 250.10 stay text."""
    given = pa.array([None if text == _DUCKDB_NULL else text for text in texts], pa.string())
    spellings = given.drop_null().unique().to_pylist()
    for form, kind in _FORMS:
        if spellings and all(re.fullmatch(form, text, re.ASCII) for text in spellings):
            typed = as_type(given, kind)
            if typed is not None and len(typed.drop_null().unique()) == len(spellings):
                return typed
    return pa.array(texts, pa.string())


def as_type(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """None if some value cannot be of this type."""
    try:
        return texts.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
