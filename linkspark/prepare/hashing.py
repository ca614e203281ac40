"""Hashes that route and sample rows. They are the same in every process, and for 7 as for "7"."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.read.values import WHOLE_NUMBER, plain


def mixed(bits: Array) -> Array:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _bits(column: pa.Array) -> Array:
    if pa.types.is_string(column.type):
        encoded = column.fill_null("").dictionary_encode()
        words = encoded.dictionary
        whole = np.asarray(pc.match_substring_regex(words, WHOLE_NUMBER))
        bits = np.empty(len(words), np.uint64)
        bits[whole] = _bits(words.filter(whole).cast(pa.int64()))
        bits[~whole] = pd.util.hash_array(words.filter(~whole).to_numpy(zero_copy_only=False), categorize=False)
        return bits[encoded.indices.to_numpy()]
    if pa.types.is_floating(column.type):
        return column.to_numpy(zero_copy_only=False).view(np.uint64)
    if pa.types.is_date(column.type):
        column = column.cast(pa.int32())
    return column.cast(pa.int64()).fill_null(0).to_numpy().view(np.uint64)


def row_hashes(table: pa.Table, columns: Sequence[str]) -> Array:
    bits = np.zeros(len(table), np.uint64)
    for name in columns:
        bits ^= bits >> np.uint64(29)
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits += _bits(plain(table[name]))
    return mixed(bits)


def uniform(hashes: Array, seed: int) -> Array:
    """A number in [0, 1) for each hash."""
    salt = mixed(np.array([(seed + 1) % 2**64], np.uint64))
    return (mixed(hashes ^ salt) >> np.uint64(40)).astype(np.float32) / np.float32(1 << 24)
