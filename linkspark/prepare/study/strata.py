"""The whole sample's strata and the units in each, counted before any row is left out."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array, ratio
from linkspark.engine.bags import TABLE_ROWS, Bag
from linkspark.engine.segments import Segments
from linkspark.engine.selection import Counts
from linkspark.engine.stats import Largest, Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare.blocks.hashing import mixed, row_hashes
from linkspark.prepare.options import StudyOptions
from linkspark.prepare.roles import OF_STUDY
from linkspark.read.values import plain

STRATUM, CLUSTER, FPC = OF_STUDY + "stratum", OF_STUDY + "cluster", OF_STUDY + "fpc"
_CENSUS = 1e-7
"""A stratum with a smaller share of its units unsampled was taken whole."""


@frozen
class Strata:
    hashes: Array
    """Of their labels, in ascending order. A stratum's number is its place here."""
    units: Array
    """By stratum: its clusters or, without any, its rows."""
    rows: int
    lonely_units: str
    sampled_share: Array | float = 0.0
    """By stratum: its units over the population's, which `fpc` gives."""
    inflation: float = 1.0
    """Gives lonely strata the others' mean variance. It depends on the rows that are described."""

    @cached_property
    def is_lonely(self) -> Array:
        return (self.units == 1) & (self.sampled_share < 1 - _CENSUS)

    @cached_property
    def factors(self) -> Array:
        """By stratum: what multiplies its units' squared deviations."""
        factors = ratio(self.units, self.units - 1, otherwise=1.0 * (self.lonely_units == "adjust"))
        return factors * (1 - self.sampled_share) * self.inflation

    @property
    def centring(self) -> Array:
        """By stratum: what multiplies its squared total. A lonely unit deviates from zero, the mean of all scores."""
        return self.factors / self.units * (self.units > 1)

    def with_replacement(self) -> "Strata":
        """A stratum of one unit that was taken whole has no other to differ from, and still adds nothing."""
        return replace(self, sampled_share=self.sampled_share * (self.units == 1))

    def numbers(self, table: pa.Table) -> Array:
        """A row outside the subpopulation may have none. Any will do for what little it adds as a wrong partner."""
        return np.minimum(np.searchsorted(self.hashes, stratum_hashes(table)), len(self.hashes) - 1).astype(np.int32)


@frozen
class _UnitCounts(Sums):
    units: Counts
    """By stratum."""
    rows: int
    repeated: int = 0
    """Labels of clusters that are in more than one stratum."""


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
        found = tables.sum(lambda table: _UnitCounts(_counts(stratum_hashes(table)), len(table)))
    if found.repeated and not options.nested:
        raise InputError(
            f"{found.repeated:,} units of column {options.cluster!r} (cluster) are in more than one stratum of "
            f"column {options.strata!r}. If units are numbered anew in each stratum, set nested."
        )
    strata = Strata(found.units.values, found.units.counts.astype(np.int64), found.rows, options.lonely_units)
    if len(strata.units) == strata.units.sum():
        where = f"Every stratum of column {options.strata!r} has" if options.strata else "The sample has"
        raise InputError(f"{where} only one {_unit(options)}, so no variance can be estimated.")
    if options.fpc is None:
        return strata
    given = _population_column(tables, strata, options.fpc) if isinstance(options.fpc, str) else options.fpc
    return replace(strata, sampled_share=_sampled_share(np.broadcast_to(given, strata.units.shape), strata, options))


def _population_column(tables: Bag[pa.Table], strata: Strata, name: str) -> Array:
    """By stratum."""

    def ends(table: pa.Table) -> Largest:
        values, found = table[FPC].to_numpy(), np.full((len(strata.units), 2), -np.inf)
        known = np.isfinite(values)
        np.maximum.at(found, strata.numbers(table)[known], np.column_stack([values, -values])[known])
        return Largest(found)

    highest, below = tables.sum(ends).value.T
    if empty := int(np.sum(np.isinf(highest))):
        raise InputError(f"Column {name!r} (fpc) is empty throughout {empty:,} of the {len(highest):,} strata.")
    if uneven := int(np.sum(highest + below > 1e-9 * np.abs(highest))):
        raise InputError(
            f"Column {name!r} (fpc) must be the same throughout a stratum, but varies in {uneven:,} of the "
            f"{len(highest):,} strata. It is the stratum's number of units, or the share of them that was sampled."
        )
    return highest


def _sampled_share(given: Array, strata: Strata, options: StudyOptions) -> Array:
    """As in R, numbers of at most 1 are shares, and others the sizes of populations."""
    subject = f"Column {options.fpc!r} (fpc)" if isinstance(options.fpc, str) else "fpc"
    are_sizes = given.max() > 1
    if given.min() < 0 or (are_sizes and given.min() < 1):
        raise InputError(f"{subject} must be shares from 0 to 1 in all strata, or numbers of units in all.")
    if are_sizes and (short := int(np.sum(given < strata.units))):
        raise InputError(
            f"{subject} is below the number of sampled units in {short:,} of the {len(given):,} strata. It counts "
            f"each {_unit(options)} in the population."
        )
    if not (options.survey_weights or given.all()):
        raise InputError(f"{subject} is zero, and so cannot give the weights. Give survey_weights.")
    return strata.units / given if are_sizes else given


def _counts(hashes: Array) -> Counts:
    return Counts(*np.unique(hashes, return_counts=True))


def _routed_units(buckets: int, table: pa.Table) -> Iterator[tuple[int, Array]]:
    """Each with its label's two words, its stratum's hash, and its rows."""
    units = np.column_stack([_label_keys(table), stratum_hashes(table)])
    firsts, place = distinct_keys(units)
    units = np.column_stack([units[firsts], np.bincount(place).astype(np.uint64)])
    return ((bucket, units[span]) for bucket, span in key_ranges(units, buckets))


def _count_units(group: tuple[int, list[Array]]) -> _UnitCounts:
    parts = np.concatenate(group[1])
    units = parts[distinct_keys(parts[:, :3])[0]]
    strata_of_label = Segments.of_runs(units[:, 0], units[:, 1]).sizes
    return _UnitCounts(_counts(units[:, 2]), int(parts[:, 3].sum()), int(np.sum(strata_of_label > 1)))


def _unit(options: StudyOptions) -> str:
    return f"unit of column {options.cluster!r} (cluster)" if options.cluster else "row"


def refuse_lonely(lonely: int, strata: Strata, options: StudyOptions) -> None:
    """`lonely` counts the strata of one unit that hold rows to be described."""
    if lonely and options.lonely_units == "error":
        raise InputError(
            f"{lonely:,} of the {len(strata.units):,} strata of column {options.strata!r} have only one "
            f"{_unit(options)}, which shows no variance. Merge them with others, or set lonely_units to 'adjust' "
            "(cautious), 'average', or 'certainty' (if those units were sure to be sampled)."
        )
