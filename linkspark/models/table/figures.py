"""From the cells' sums to the figures of every cell and margin, and their derivatives.

A link may keep only part of its weight. The others in its *group* then stand in for it: their sums are multiplied by
g = N/K, the group's weight over what is kept. So counts keep their size and add up, and a margin weighs its cells by
their people and not by how well they were linked. "Tables" in docs/mathematics.md has the symbols.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, ratio, scale_rows
from linkspark.engine.segments import Segments
from linkspark.frozen import frozen
from linkspark.inference.cells.sums import CellSums
from linkspark.inference.cells.terms import Linearised

_MOST_STANDING_IN = 4.0
"""A group that keeps less than a quarter of its weight would bring its margins more noise than it takes away bias. The
margin's other groups make up the rest."""


class Solved(NamedTuple):
    value: Array
    """By domain and figure. It is NaN where the correction leaves a domain no weight."""
    divisor: Array
    linearised: Linearised
    """If it was asked for, each domain has one figure more, its first: the relative change in its divisor."""


@frozen
class Margins:
    members: Matrix
    """By cell and domain. A domain is a cell or a margin."""
    group_of_cell: Array
    """Cells that differ only in groupings that came by the link are one group, as their sizes are not known."""

    @cached_property
    def grouping(self) -> Matrix:
        """By group and cell."""
        cells = len(self.group_of_cell)
        return sparse.csr_array((np.ones(cells), (self.group_of_cell, np.arange(cells))))

    @cached_property
    def covers(self) -> Matrix:
        """By group and domain: one where they share a cell."""
        return sparse.csr_array(1.0 * (self.grouping @ self.members > 0))


def solve(margins: Margins, sums: CellSums, shown: Sequence[int], is_total: bool, with_divisors: bool) -> Solved:
    members, groups, width = margins.members, margins.group_of_cell, with_divisors + len(shown)
    weight, kept = margins.grouping @ sums.weight, margins.grouping @ sums.kept
    factor = np.minimum(ratio(weight, kept), _MOST_STANDING_IN) if sums.loses_weight else np.ones(len(kept))
    found = members.T @ (sums.signed * factor[groups, None])
    divisor, values = found[:, 0], found[:, shown]
    size, made_up = margins.covers.T @ weight, margins.covers.T @ (factor * kept)
    scale = ratio(size, made_up) if is_total else ratio(np.ones(1), divisor)
    scale = np.where((made_up if is_total else divisor) > 0, scale, 0.0)
    value = values * scale[:, None]

    in_divisor = np.column_stack([*[scale] * with_divisors, -value * scale[:, None]]) * (not is_total)
    in_sums = _in_sums(members, sums.signed.shape[1], shown, scale, in_divisor)
    totals = np.pad(value, [(0, 0), (int(with_divisors), 0)]) * is_total
    in_sizes = None
    if sums.loses_weight:
        of_totals = sparse.kron(margins.covers, np.ones((1, width)), format="csr")
        in_size, in_made_up = (of_totals * ratio(totals, one[:, None]).ravel() for one in (size, -made_up))
        sums_by_group = sparse.kron(margins.grouping, np.ones((1, sums.signed.shape[1]))) * sums.signed.ravel()
        in_factor = sparse.csr_array(sums_by_group) @ in_sums + scale_rows(sparse.csr_array(in_made_up), kept)
        in_weight = scale_rows(in_factor, ratio(1.0 * (factor < _MOST_STANDING_IN), kept))
        in_kept = scale_rows(sparse.csr_array(in_made_up - in_weight), factor)
        in_turn = np.arange(2 * len(kept)).reshape(2, -1).T.ravel()
        in_sizes = sparse.vstack([in_size + in_weight, in_kept], format="csr")[in_turn]
        in_sums = scale_rows(in_sums, np.repeat(factor[groups], sums.signed.shape[1]))
    linearised = Linearised(members, in_sums, groups, in_sizes, is_total)
    return Solved(np.where(scale[:, None] > 0, value, np.nan), divisor, linearised)


def _in_sums(members: Matrix, functions: int, shown: Sequence[int], scale: Array, in_divisor: Array) -> Matrix:
    """`scale` is a figure's derivative in its own function's sum."""
    cell, domain = Segments(members.indptr).index[:, None], members.indices[:, None]
    figures = domain * in_divisor.shape[1] + np.arange(in_divisor.shape[1])
    shape = (members.shape[0] * functions, in_divisor.size)

    def entries(values: Array, rows: Array, columns: Array) -> Matrix:
        values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
        return sparse.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)

    own = entries(scale[domain], cell * functions + np.array(shown), figures[:, -len(shown) :])
    return own + entries(in_divisor[members.indices], cell * functions, figures)
