"""A row's *position*: one number, such that rows with near positions are alike in several columns.

Each column's values are halved again and again, in their order and as evenly by rows as can be, which gives a value
a string of bits. A position interleaves the columns' bits, the first of each and then the second of each, so rows
that share its first k bits lie in one box. A category is thus told from the others after a few bits, a number is
narrowed to ever finer quantiles, and the scale of neither matters. A missing value is a value of its own.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.read.values import plain

POSITION_BITS = 40
_MOST_HALVINGS = 16
"""Of one column. A sample does not have the values for more."""
_TEXT_BYTES = 48
"""Texts that begin with the same so many bytes are taken for one."""


@frozen
class _Scale:
    """One column's part in a position."""

    values: Array
    """Ascending. Any other value counts as the nearest one below it."""
    bits: Array
    """For each of them, already in their places."""

    def of(self, column: pa.Array) -> Array:
        encoded = column.dictionary_encode(null_encoding="encode")
        place = np.searchsorted(self.values, _sortable(encoded.dictionary), side="right") - 1
        return self.bits[np.maximum(place, 0)][encoded.indices.to_numpy()]


@frozen
class Likeness:
    scales: dict[str, _Scale]

    @classmethod
    def learn(cls, sample: pa.Table, columns: Sequence[str], weight: Array) -> "Likeness":
        values, halves = {}, {}
        for name in columns:
            values[name], place = np.unique(_sortable(plain(sample[name])), return_inverse=True)
            halves[name] = _halvings(np.bincount(place, weight))
        # Columns with few values come first in each round, since one bit tells more of them.
        in_turn = sorted(columns, key=lambda name: len(values[name]))
        turns = [(name, depth) for depth in range(_MOST_HALVINGS) for name in in_turn if depth < len(halves[name])]
        bits = {name: np.zeros(len(values[name]), np.uint64) for name in columns}
        for bit, (name, depth) in zip(reversed(range(POSITION_BITS)), turns, strict=False):
            bits[name] |= halves[name][depth].astype(np.uint64) << np.uint64(bit)
        return cls({name: _Scale(values[name], bits[name]) for name in columns})

    def positions(self, table: pa.Table) -> Array:
        position = np.zeros(len(table), np.uint64)
        for name, scale in self.scales.items():
            position |= scale.of(plain(table[name]))
        return position


def _sortable(column: pa.Array) -> Array:
    """With the missing values at one end."""
    if not pa.types.is_string(column.type):
        numbers = column.cast(pa.int32()) if pa.types.is_date(column.type) else column
        numbers = numbers.cast(pa.int64()) if pa.types.is_temporal(numbers.type) else numbers
        numbers = numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return np.where(np.isnan(numbers), -np.inf, numbers)
    start = pc.binary_slice(column.fill_null("").cast(pa.binary()), 0, _TEXT_BYTES).view(pa.string())
    padded = pc.ascii_rpad(start, _TEXT_BYTES, "\0").view(pa.binary()).cast(pa.binary(_TEXT_BYTES))
    return np.frombuffer(padded.buffers()[1] or b"", f"S{_TEXT_BYTES}", len(padded))


def _halvings(rows: Array) -> list[Array]:
    """From the rows of each value: for each round of halving, which values are in an upper half."""
    below, value = np.concatenate([[0], np.cumsum(rows)]), np.arange(len(rows))
    first, end, rounds = np.zeros(len(rows), np.int64), np.full(len(rows), len(rows)), list[Array]()
    while (end - first > 1).any() and len(rounds) < _MOST_HALVINGS:
        middle = (below[first] + below[end]) / 2
        cut = np.searchsorted(below, middle)
        cut -= middle - below[cut - 1] < below[cut] - middle
        cut = np.maximum(np.minimum(cut, end - 1), first + 1)
        rounds.append(upper := value >= cut)
        first, end = np.where(upper, cut, first), np.where(upper, end, cut)
    return rounds
