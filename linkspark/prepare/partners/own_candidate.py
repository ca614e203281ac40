"""Which of a row's candidates it was linked to, and how probable that link is."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.columns.checking import flag, with_column, without_fault
from linkspark.read.values import exact, plain

OWNER = "§linked"
"""As text, the id of the linked row whose candidate this is."""
AS_ITS_OWN = "§as_its_own"
"""Of a linked row that is its own candidate: the probability of that pair, which then needs no row. Otherwise NaN."""
_SAME_NUMBER = 1e-6
"""Relative. One of the files may have been through single precision, or through text."""
_NO_CHANCE = 1e-12
"""The weight on itself of a row whose pairs all have probability 0. It is not 0, since pools are averaged."""


def text_ids(table: pa.Table) -> pa.Array:
    return exact(plain(table[roles.ID]), pa.string())


def positions(ids: pa.ChunkedArray, rows: pa.Table) -> Array:
    """Where these ids are among the rows, or −1. It is quickest for rows that are `in_order`.

    A row's hash is its id's, which suggests the place. The text decides, and is looked up where that was wrong.
    """
    wanted, known, found = plain(ids), text_ids(rows), np.full(len(ids), -1)
    if not (len(wanted) and len(known)):
        return found
    hashes = row_hashes(pa.table({"id": wanted}), ["id"])
    order = np.argsort(hashes)  # A search in order stays in the processor's cache.
    found[order] = np.minimum(np.searchsorted(rows[roles.ROW_HASH].to_numpy(), hashes[order]), len(known) - 1)
    missed = ~np.asarray(pc.equal(known.take(found), wanted).fill_null(False))
    if missed.any():
        found[missed] = pc.index_in(wanted.filter(missed), known).fill_null(-1).to_numpy()
    return found


def in_order(rows: pa.Table) -> pa.Table:
    """Rows arrive in no fixed order, which must not reach the sums."""
    hashes = rows[roles.ROW_HASH].to_numpy()
    return rows if (hashes[1:] >= hashes[:-1]).all() else pc.take(rows, np.argsort(hashes), boundscheck=False)


@frozen
class RowsWithCandidates:
    """Some linked rows and all of their candidates. Both tables have the `compared` columns."""

    rows: pa.Table
    candidates: pa.Table
    compared: Sequence[str]

    @cached_property
    def _owner(self) -> Array:
        return positions(self.candidates[OWNER], self.rows)

    @cached_property
    def _probability(self) -> Array:
        return self.candidates[roles.PROBABILITY].to_numpy()

    @cached_property
    def _as_its_own(self) -> Array:
        has_column = AS_ITS_OWN in self.rows.column_names
        return self.rows[AS_ITS_OWN].to_numpy() if has_column else np.full(len(self.rows), np.nan)

    @cached_property
    def _usable(self) -> Array:
        return np.flatnonzero((self._owner >= 0) & without_fault(self.candidates))

    @cached_property
    def _best_alike(self) -> Array:
        """Of the candidates that equal a row, the most probable."""
        alike = self._usable
        for name in self.compared:
            alike = alike[_equal(self.candidates[name].take(alike), self.rows[name].take(self._owner[alike]))]
        alike = alike[np.argsort(-self._probability[alike], kind="stable")]
        return alike[np.unique(self._owner[alike], return_index=True)[1]]

    @cached_property
    def _linked(self) -> Array:
        """By row: the probability of the candidate that it was linked to, or NaN."""
        found, rows = self._as_its_own.copy(), self._owner[self._best_alike]
        found[rows] = np.fmax(found[rows], self._probability[self._best_alike])
        return found

    @cached_property
    def _total(self) -> Array:
        others = np.bincount(self._owner[self._usable], self._probability[self._usable], len(self.rows))
        return others + np.nan_to_num(self._as_its_own)

    @cached_property
    def used(self) -> Array:
        return without_fault(self.rows)

    @cached_property
    def _can_be_wrong(self) -> Array:
        return self.used & ~flag(self.rows, roles.SAFE) & ~flag(self.rows, roles.VALIDATION)

    @cached_property
    def in_question(self) -> Array:
        """By row: whether it has pairs, and is neither rejected nor a safe match."""
        has_pairs = ~np.isnan(self._as_its_own)
        has_pairs[self._owner[self._usable]] = True
        return has_pairs & self._can_be_wrong

    @cached_property
    def own_probability(self) -> Array:
        """By row: as given for the candidate that it was linked to, or 0."""
        return np.nan_to_num(self._linked)

    @property
    def not_a_candidate(self) -> Array:
        """By row: whether it equals none of its candidates."""
        return self.in_question & np.isnan(self._linked)

    @property
    def without_pairs(self) -> Array:
        """By row: whether it could be wrong, but has no candidate with any chance."""
        return self._can_be_wrong & (self._total == 0)

    @property
    def outranked(self) -> Array:
        """By row: whether a candidate that differs from it is more probable than its link."""
        owner, found = self._owner[self._usable], np.zeros(len(self.rows), bool)
        found[owner[self._probability[self._usable] > self.own_probability[owner]]] = True
        return self.in_question & found

    @property
    def pairs_of_rows_not_used(self) -> int:
        """Of those that have any chance."""
        is_used = np.append(self.used, False)[self._owner]
        return int(np.sum(self._probability[~is_used] > 0) + np.sum(self._as_its_own[~self.used] > 0))

    def rows_with_probabilities(self) -> pa.Table:
        """With their link probability, unless the user gave one, and their weight among their own candidates."""
        own_weight = np.where(self.in_question, np.where(self._total > 0, self.own_probability, _NO_CHANCE), 1.0)
        rows = self.rows.select([name for name in self.rows.column_names if name != AS_ITS_OWN])
        rows = rows.append_column(roles.PROBABILITY, pa.array(own_weight))
        if roles.LINK_PROBABILITY in rows.column_names:
            return rows
        probability = np.where(self.in_question, self.own_probability / np.maximum(self._total, 1), 1.0)
        return rows.append_column(roles.LINK_PROBABILITY, pa.array(probability))

    def runners_up(self) -> pa.Table:
        """The candidates that have a chance and were not linked. Each row stands for the one that it was linked to."""
        probability, usable, equal = np.zeros(len(self.candidates)), self._usable, self._best_alike
        probability[usable] = self._probability[usable] * self.in_question[self._owner[usable]]
        # Of a row itself and a candidate that equals it, the less probable is the runner-up.
        probability[equal] = np.minimum(probability[equal], np.nan_to_num(self._as_its_own[self._owner[equal]]))
        candidates = with_column(self.candidates, roles.PROBABILITY, probability)
        return candidates if probability.all() else candidates.filter(probability > 0)


def _equal(left: pa.ChunkedArray, right: pa.ChunkedArray) -> Array:
    if pa.types.is_floating(left.type):
        return np.isclose(left.to_numpy(), right.to_numpy(), rtol=_SAME_NUMBER, atol=0, equal_nan=True)
    both_missing = pc.and_(left.is_null(), right.is_null())
    return np.asarray(pc.coalesce(pc.equal(left, right), both_missing).to_numpy(), bool)
