"""Hashes that route and sample rows. They are the same in every process, and for 7 as for "7"."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.read.values import WHOLE_NUMBER, content_bytes, distinct, offsets, plain

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)
_LONGEST_CODE = 64
"""In bytes. Up to this, a loop over the words of a value is short."""


def mixed(bits: Array) -> Array:
    """The finaliser of SplitMix64."""
    bits = bits ^ (bits >> np.uint64(30))
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def _text_bits(text: pa.Array) -> Array:
    words, places = distinct(text.fill_null("") if text.null_count else text)
    bits = _byte_bits(words)
    whole = _is_whole_number(words)
    if whole.any():
        bits[whole] = _bits(words.filter(whole).cast(pa.int64()))
    return bits if places is None else bits[places.to_numpy()]


def _is_whole_number(text: pa.Array) -> Array:
    """The pattern is tried only on what has nothing but digits after any minus sign."""
    unsigned = pc.ascii_ltrim(text, "-") if (content_bytes(text) == ord("-")).any() else text
    whole = np.array(pc.ascii_is_decimal(unsigned))
    if whole.any():
        whole[whole] = np.asarray(pc.match_substring_regex(text.filter(whole), WHOLE_NUMBER))
    return whole


def _byte_bits(text: pa.Array) -> Array:
    """Each value is cut into words of eight bytes. Each word is mixed with its place, and the results are added."""
    bounds = offsets(text).astype(np.int64)
    starts, lengths = bounds[:-1] - bounds[0], np.diff(bounds)
    padded = np.concatenate([content_bytes(text), np.zeros(8, np.uint8)])
    if len(text) and 0 < lengths.min() == lengths.max() <= _LONGEST_CODE:
        return _code_bits(padded, len(text), int(lengths[0]))
    word_at = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))

    counts = np.maximum(1, (lengths + 7) // 8)
    firsts = np.cumsum(counts) - counts
    places = np.arange(counts.sum()) - np.repeat(firsts, counts)
    words = word_at[np.repeat(starts, counts) + 8 * places]
    # A value's last word runs on into the next value.
    words[firsts + counts - 1] &= _LOW_BYTES[lengths - 8 * (counts - 1)]
    words += (places + 1).view(np.uint64) * _GOLDEN
    return np.add.reduceat(mixed(words), firsts) + lengths.view(np.uint64)


def _code_bits(padded: Array, rows: int, length: int) -> Array:
    """The same for values of one length, as ids and postcodes are. Their words lie at even steps."""
    bits = np.full(rows, length, np.uint64)
    for place, start in enumerate(range(0, length, 8), 1):
        words = np.ndarray(rows, "<u8", padded, start, (length,)) & _LOW_BYTES[min(length - start, 8)]
        words += np.uint64(place * int(_GOLDEN) % 2**64)
        bits += mixed(words)
    return bits


def _bits(column: pa.Array) -> Array:
    if not len(column):
        return np.zeros(0, np.uint64)
    if pa.types.is_string(column.type):
        return _text_bits(column)
    if pa.types.is_floating(column.type):
        return column.to_numpy(zero_copy_only=False).view(np.uint64)
    if pa.types.is_date(column.type):
        column = column.cast(pa.int32())
    return column.cast(pa.int64()).fill_null(0).to_numpy().view(np.uint64)


def row_hashes(table: pa.Table, columns: Sequence[str]) -> Array:
    bits = np.zeros(len(table), np.uint64)
    for name in columns:
        bits ^= bits >> np.uint64(29)
        bits *= _GOLDEN
        bits += _bits(plain(table[name]))
    return mixed(bits)


def uniform(hashes: Array, seed: int) -> Array:
    """A number in [0, 1) for each hash."""
    salt = mixed(np.array([(seed + 1) % 2**64], np.uint64))
    return (mixed(hashes ^ salt) >> np.uint64(40)).astype(np.float32) / np.float32(1 << 24)
