"""Stata, SAS and SPSS files. Values come as codes, not labels, and every kind of missing value as missing."""

import io
from typing import Any

import pandas as pd

from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.read.frames import TableSource
from linkspark.read.whole_files import optional_library

_READERS = {"stata": "read_dta", "sas": "read_sas7bdat", "spss": "read_sav"}
_DOUBLE_BITS, _SINGLE_BITS = 53, 24
"""The binary digits that a float holds."""


def statistical_source(engine: Engine, content: bytes, kind: str, encoding: str | None) -> TableSource:
    pyreadstat = optional_library("pyreadstat", kind)
    reader = "read_xport" if content.startswith(b"HEADER RECORD") else _READERS[kind]
    try:
        frame, about = getattr(pyreadstat, reader)(io.BytesIO(content), encoding=encoding)
    except MemoryError:
        raise
    except Exception:  # Its errors are of many kinds, and may quote values.
        raise InputError(f"The file cannot be read as {kind}: it is damaged, or needs encoding set.") from None
    floats = frame.select_dtypes("float")
    limits = {name: 2.0 ** _stored_bits(name, kind, about) for name in floats}
    # These programs hold whole numbers as floats, but a level should be named 2 and not 2.0.
    whole = ((floats % 1 == 0) & (floats.abs() < pd.Series(limits, dtype=float)) | floats.isna()).all()
    source = TableSource.of_pandas(engine, frame.astype(dict.fromkeys(whole.index[whole], "Int64")))
    source.exact_up_to = limits
    labels = source.value_labels = about.variable_value_labels
    source.labelled = frozenset(name for name in labels if name in frame and _labels_most(labels[name], frame[name]))
    return source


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
