"""The variables of `agree_on` as small codes, equal where the two files hold the same value."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.read.values import exact, is_null, plain

CODES = 1024
"""Two values share a code once in this many. Right and wrong partners are compared alike, so that adds no bias."""
_PADDED_NUMBER = r"^0*(\d+?)(\.0*)?$"


def agreement_codes(table: pa.Table) -> Array | None:
    names = _present(roles.agreement_names, table)
    return np.column_stack([value_codes(plain(table[name])) for name in names]) if names else None


def copy_codes(table: pa.Table) -> Array | None:
    names = _present(roles.copy_names, table)
    return np.column_stack([table[name].to_numpy() for name in names]) if names else None


def _present(naming: Callable[[int], list[str]], table: pa.Table) -> list[str]:
    own = set(table.column_names)
    return [name for name in naming(len(own)) if name in own]


def value_codes(column: pa.Array) -> Array:
    """Two files seldom spell a value alike, so 7, 7.0 and "07" agree, and so do "F" and "f"."""
    encoded = column.dictionary_encode()
    text = pc.utf8_lower(exact(encoded.dictionary, pa.string()))
    text = pc.replace_substring_regex(text, _PADDED_NUMBER, r"\1")
    codes = (row_hashes(pa.table({"value": text}), ["value"]) % np.uint64(CODES)).astype(np.int16)
    codes[is_null(text)] = -1
    return np.append(codes, np.int16(-1))[encoded.indices.fill_null(-1).to_numpy()]
