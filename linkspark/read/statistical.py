"""Stata, SAS and SPSS files. Values come as codes, not labels, and every kind of missing value as missing."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.read.frames import TableSource
from linkspark.read.stored_dates import count_of, is_stata_year
from linkspark.read.whole_files import optional_library

_READERS = {"stata": "read_dta", "sas": "read_sas7bdat", "spss": "read_sav"}
_DOUBLE_BITS, _SINGLE_BITS = 53, 24
"""The binary digits that a float holds."""


def statistical_source(engine: Engine, content: bytes, kind: str, encoding: str | None) -> TableSource:
    pyreadstat = optional_library("pyreadstat", kind)
    reader = "read_xport" if content.startswith(b"HEADER RECORD") else _READERS[kind]
    try:
        frame, about = getattr(pyreadstat, reader)(
            io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True
        )
    except MemoryError:
        raise
    except Exception:  # Its errors are of many kinds, and may quote values.
        raise InputError(f"The file cannot be read as {kind}: it is damaged, or needs encoding set.") from None
    # pyreadstat knows only some of the formats, and would leave the others on another scale.
    dated, cautions, unusable = _dated(frame, kind, about.original_variable_types)
    frame = frame.assign(**{name: pd.arrays.ArrowExtensionArray(column) for name, column in dated.items()})
    floats = frame.drop(columns=list(dated)).select_dtypes("float")
    limits = {name: 2.0 ** _stored_bits(name, kind, about) for name in floats}
    # These programs hold whole numbers as floats, but a level should be named 2 and not 2.0.
    whole = ((floats % 1 == 0) & (floats.abs() < pd.Series(limits, dtype=float)) | floats.isna()).all()
    source = TableSource.of_pandas(engine, frame.astype(dict.fromkeys(whole.index[whole], "Int64")))
    source.exact_up_to, source.cautions, source.unusable = limits, cautions, unusable
    displays = about.original_variable_types if kind == "stata" else {}
    source.years = frozenset(name for name, display in displays.items() if is_stata_year(display or ""))
    labels = source.value_labels = {name: own for name, own in about.variable_value_labels.items() if name not in dated}
    source.labelled = frozenset(name for name in labels if name in frame and _labels_most(labels[name], frame[name]))
    return source


def _dated(
    frame: pd.DataFrame, kind: str, displays: dict[str, str | None]
) -> tuple[dict[str, pa.Array], dict[str, str], dict[str, str]]:
    """The columns of dates and durations; and what a source's `cautions` and `unusable` say of them."""
    dated, cautions, unusable = {}, {}, {}
    for name, stored in frame.items():
        display = displays.get(name) or ""
        # Whole numbers of which some are missing come as objects.
        if pd.api.types.infer_dtype(stored) not in ("floating", "integer", "mixed-integer-float"):
            continue
        numbers = stored.to_numpy(float, na_value=np.nan)
        if re.match("%-?tb", display):
            cautions[name] = "counts the days of a business calendar, and was read as a number and not as dates"
        if (count := count_of(kind, display, numbers)) is None:
            continue
        if (column := count.column(numbers)) is None:
            unusable[name] = f"has the format {display}, but values outside the years 1 to 9999. Mend the format"
            continue
        dated[name] = column
        if count.period:
            cautions[name] = f"was read as the first day of each {count.period}, so it counts days"
    return dated, cautions, unusable


def _stored_bits(name: str, kind: str, about: Any) -> int:
    """pyreadstat widens every number to a double, which hides that a long key was rounded when it was stored."""
    if kind == "sas":  # A shorter LENGTH cuts whole bytes off the double.
        return _DOUBLE_BITS - 8 * (8 - (about.variable_storage_width.get(name) or 8))
    if about.readstat_variable_types.get(name) == "float":
        return _SINGLE_BITS
    return _DOUBLE_BITS


def _labels_most(labels: dict[Any, str], column: pd.Series) -> bool:
    """A measurement often has labels too, but only on a few codes such as 99."""
    values = column.dropna().drop_duplicates()
    return len(values) > 2 and 2 * values.isin(list(labels)).sum() > len(values)
