"""Which of a row's candidates it was linked to, and how probable that link is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import flag, without_fault
from linkspark.read.values import plain

OWNER = "§linked"
"""As text, the id of the linked row: its own, or the one whose candidate this is."""
IS_LINKED = "§is_linked"
_SAME_NUMBER = 1e-6
"""Relative. One of the files may have been through single precision, or through text."""
_NO_CHANCE = 1e-12
"""The weight on itself of a row whose pairs all have probability 0. It is not 0, since pools are averaged."""


@dataclass(frozen=True)
class RowsWithCandidates:
    """Some linked rows and all of their candidates. Both tables have the `compared` columns."""

    rows: pa.Table
    candidates: pa.Table
    compared: Sequence[str]

    @cached_property
    def _owner(self) -> Array:
        """By candidate: the position of its linked row, or −1."""
        found = pc.index_in(plain(self.candidates[OWNER]), plain(self.rows[OWNER]))
        return found.fill_null(-1).to_numpy()

    @cached_property
    def _probability(self) -> Array:
        return self.candidates[roles.PROBABILITY].to_numpy()

    @cached_property
    def _usable(self) -> Array:
        return np.flatnonzero((self._owner >= 0) & without_fault(self.candidates))

    @cached_property
    def _own(self) -> Array:
        """The candidates that rows were linked to: of those that equal a row, the most probable."""
        alike = self._usable
        for name in self.compared:
            alike = alike[_equal(self.candidates[name].take(alike), self.rows[name].take(self._owner[alike]))]
        alike = alike[np.argsort(-self._probability[alike], kind="stable")]
        return alike[np.unique(self._owner[alike], return_index=True)[1]]

    def _sum_by_row(self, chosen: Array) -> Array:
        return np.bincount(self._owner[chosen], self._probability[chosen], len(self.rows))

    @cached_property
    def in_question(self) -> Array:
        """By row: whether it has pairs, and is neither rejected nor a safe match."""
        safe = flag(self.rows, roles.SAFE) | flag(self.rows, roles.VALIDATION)
        has_pairs = np.bincount(self._owner[self._usable], minlength=len(self.rows)) > 0
        return has_pairs & without_fault(self.rows) & ~safe

    @cached_property
    def own_probability(self) -> Array:
        """By row: as given for the candidate that it was linked to, or 0."""
        return self._sum_by_row(self._own)

    @property
    def not_a_candidate(self) -> Array:
        """By row: whether it equals none of its candidates."""
        return self.in_question & (np.bincount(self._owner[self._own], minlength=len(self.rows)) == 0)

    @property
    def outranked(self) -> Array:
        """By row: whether a candidate that differs from it is more probable than its link."""
        best = np.zeros(len(self.rows))
        np.maximum.at(best, self._owner[self._usable], self._probability[self._usable])
        return self.in_question & (self.own_probability < best)

    def rows_with_probabilities(self) -> pa.Table:
        """With their link probability, unless the user gave one, and their weight as their own only candidate."""
        total = self._sum_by_row(self._usable)
        own_weight = np.where(self.in_question & (total == 0), _NO_CHANCE, 1.0)
        rows = self.rows.append_column(roles.PROBABILITY, pa.array(own_weight))
        if roles.LINK_PROBABILITY in rows.column_names:
            return rows
        probability = np.where(self.in_question, self.own_probability / np.maximum(total, 1), 1.0)
        return rows.append_column(roles.LINK_PROBABILITY, pa.array(probability))

    def marked_candidates(self) -> pa.Table:
        is_linked = np.zeros(len(self.candidates), bool)
        is_linked[self._own] = True
        return self.candidates.append_column(IS_LINKED, pa.array(is_linked)).filter(self._probability > 0)


def _equal(left: pa.ChunkedArray, right: pa.ChunkedArray) -> Array:
    if pa.types.is_floating(left.type):
        return np.isclose(left.to_numpy(), right.to_numpy(), rtol=_SAME_NUMBER, atol=0, equal_nan=True)
    both_missing = pc.and_(left.is_null(), right.is_null())
    return np.asarray(pc.coalesce(pc.equal(left, right), both_missing).to_numpy(), bool)
