"""The whole sample's strata and the units in each, counted before any row is left out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array, ratio
from linkspark.engine.bags import TABLE_ROWS, Bag
from linkspark.engine.segments import Segments
from linkspark.engine.selection import Counts
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.prepare.blocks.hashing import mixed, row_hashes
from linkspark.prepare.options import StudyOptions
from linkspark.read.values import plain

STRATUM, CLUSTER = "§stratum", "§cluster"


@dataclass(frozen=True)
class Strata:
    hashes: Array
    """Of their labels, in ascending order. A stratum's number is its place here."""
    units: Array
    """By stratum: its clusters or, without any, its rows."""
    lonely_units: str

    @property
    def lonely(self) -> int:
        return int(np.sum(self.units == 1))

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.units.sum()) - len(self.units)

    @cached_property
    def factors(self) -> Array:
        """By stratum: what multiplies its units' squared deviations."""
        factors = ratio(self.units, self.units - 1, otherwise=float(self.lonely_units == "adjust"))
        return factors * len(factors) / (len(factors) - self.lonely) if self.lonely_units == "average" else factors

    @property
    def centring(self) -> Array:
        """By stratum: what multiplies its squared total. A lonely unit deviates from zero, the mean of all scores."""
        return self.factors / self.units * (self.units > 1)

    def numbers(self, table: pa.Table) -> Array:
        return np.searchsorted(self.hashes, stratum_hashes(table)).astype(np.int32)


def stratum_hashes(table: pa.Table) -> Array:
    return row_hashes(table, [STRATUM] if STRATUM in table.column_names else [])


def _label_keys(table: pa.Table) -> Array:
    """128 bits of each cluster's label. The first 64 tell numbers apart exactly, and text is also hashed backwards."""
    labels, forwards = plain(table[CLUSTER]), row_hashes(table, [CLUSTER])
    if not pa.types.is_string(labels.type):
        return np.column_stack([forwards, forwards])
    return np.column_stack([forwards, row_hashes(pa.table({CLUSTER: pc.utf8_reverse(labels)}), [CLUSTER])])


def cluster_keys(table: pa.Table) -> Array:
    """Two words for each row, which tell clusters apart even if their labels begin anew in each stratum."""
    keys = _label_keys(table)
    keys[:, 0] += mixed(stratum_hashes(table) + np.uint64(1))
    return keys


def distinct_keys(keys: Array) -> tuple[Array, Array]:
    """A row for each distinct key, in the order of the first word, and each row's place among those."""
    order = np.argsort(keys[:, 0])
    runs = Segments.of_runs(*keys.take(order, axis=0).T)
    if (np.diff(keys[order[runs.starts], 0]) == 0).any():  # The first word alone did not bring equal keys together.
        order = np.lexsort(keys.T[::-1])
        runs = Segments.of_runs(*keys.take(order, axis=0).T)
    place = np.empty(len(keys), np.int64)
    place[order] = runs.index
    return order[runs.starts], place


def key_ranges(keys: Array, buckets: int) -> Iterator[tuple[int, slice]]:
    """For keys in the order of their first word: the rows that go to each bucket."""
    bucket = ((keys[:, 0] >> np.uint64(32)) * np.uint64(buckets)) >> np.uint64(32)
    runs = Segments.of_runs(bucket)
    for first, last in zip(runs.starts, runs.bounds[1:], strict=True):
        yield int(bucket[first]), slice(first, last)


def count_strata(tables: Bag[pa.Table], rows: int, options: StudyOptions) -> Strata:
    """`tables` are not empty, and hold about `rows` rows."""
    if options.cluster:
        buckets = math.ceil(rows / (4 * TABLE_ROWS))
        found = tables.flat_map(partial(_routed_units, buckets)).shuffle(buckets).sum(_count_units)
    else:
        found = tables.sum(lambda table: {"units": _counts(stratum_hashes(table))})
    if found.get("repeated") and not options.nested:
        raise InputError(
            f"{found['repeated']:,} units of column {options.cluster!r} (cluster) are in more than one stratum of "
            f"column {options.strata!r}. If units are numbered anew in each stratum, set nested."
        )
    strata = Strata(found["units"].values, found["units"].counts.astype(np.int64), options.lonely_units)
    _refuse_lonely(strata, options)
    return strata


def _counts(hashes: Array) -> Counts:
    return Counts(*np.unique(hashes, return_counts=True))


def _routed_units(buckets: int, table: pa.Table) -> Iterator[tuple[int, Array]]:
    units = np.column_stack([_label_keys(table), stratum_hashes(table)])
    units = units[distinct_keys(units)[0]]
    return ((bucket, units[span]) for bucket, span in key_ranges(units, buckets))


def _count_units(group: tuple[int, list[Array]]) -> Stats:
    units = np.concatenate(group[1])
    units = units[distinct_keys(units)[0]]
    strata_of_label = Segments.of_runs(units[:, 0], units[:, 1]).sizes
    return {"units": _counts(units[:, 2]), "repeated": int(np.sum(strata_of_label > 1))}


def _refuse_lonely(strata: Strata, options: StudyOptions) -> None:
    unit = f"unit of column {options.cluster!r} (cluster)" if options.cluster else "row"
    if not strata.degrees_of_freedom:
        where = f"Every stratum of column {options.strata!r} has" if options.strata else "The sample has"
        raise InputError(f"{where} only one {unit}, so no variance can be estimated.")
    if strata.lonely and options.lonely_units == "error":
        raise InputError(
            f"{strata.lonely:,} of the {len(strata.units):,} strata of column {options.strata!r} have only one {unit}, "
            "which shows no variance. Merge them with others, or set lonely_units to 'adjust' (cautious), 'average', "
            "or 'certainty' (if those units were sure to be sampled)."
        )
