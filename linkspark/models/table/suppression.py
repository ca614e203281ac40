"""Which cells to hide, so that none of the small ones can be had by subtraction.

Each small cell is made a corner of a box. Along each axis the box spans the cell's own level and one other, which may
be the total. Adding one to half of its corners and taking one from the others (a total moves with its level) gives a
second table in which every sum still holds. With all the corners hidden, nothing tells the two tables apart. Of a few
boxes, the one that hides least is taken. This is the hypercube method of statistical offices.
"""

from functools import cached_property
from itertools import product

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.frozen import frozen

_CORNERS_AT_ONCE = 1 << 20
"""Bounds the memory of a search."""
_BATCH_GROWTH = 4
"""Boxes are chosen in batches of a quarter of those before, so that later ones can share the earlier ones' corners."""
_FEW_AXES = 3
"""Up to this, two other levels are tried along each axis. Beyond it one is, as boxes multiply."""


@frozen
class Grid:
    """The cells that a table lists, with all of their margins. A cell that it does not list is known to be empty."""

    keys: Array
    """Each cell's position in the full array of `shape`, in ascending order."""
    shape: tuple[int, ...]
    """The last position along each axis is its total."""

    @cached_property
    def codes(self) -> Array:
        return np.column_stack(np.unravel_index(self.keys, self.shape))

    @cached_property
    def strides(self) -> Array:
        return np.cumprod([1, *self.shape[:0:-1]])[::-1]

    @property
    def is_total(self) -> Array:
        return self.codes == np.array(self.shape) - 1

    def find(self, keys: Array) -> Array:
        """−1 for a cell that is not listed."""
        position = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[position] == keys, position, -1)

    def with_axis(self, size: int) -> "Grid":
        """Each cell split along one more axis."""
        return Grid((self.keys[:, None] * size + np.arange(size)).ravel(), (*self.shape, size))


def cells_to_hide(grid: Grid, counts: Array, small: Array, least: Array | int = 0) -> Array:
    """By cell. `least` is the lowest count that a reader could think a cell to have."""
    hidden, search = small.copy(), _Search(grid, counts, counts > least)
    # Margins come first, since their boxes hold inner cells too.
    waiting = np.flatnonzero(small)
    waiting = waiting[np.argsort(-grid.is_total[waiting].sum(axis=1), kind="stable")]
    done = 0
    while done < len(waiting):
        batch = waiting[done : done + max(1, done // _BATCH_GROWTH)]
        hidden[search.corners(batch, hidden)] = True
        done += len(batch)
    return hidden


def parts_to_hide(counts: Array, min_cell: int, already: Array | bool = False, fewest: int = 2) -> Array:
    """For the parts of a total that is published anyway. Empty parts stay in view, unless they are hidden `already`."""
    hidden = ((counts > 0) & (counts < min_cell)) | already
    # One part is the total less the others, and parts that must each be at least 1 may leave no choice.
    while hidden.any() and (hidden.sum() < fewest or counts[hidden].max() <= 1):
        others = np.flatnonzero(~hidden & (counts > 0))
        if not len(others):
            break
        hidden[others[np.argmin(counts[others])]] = True
    return hidden


@frozen
class _Search:
    grid: Grid
    counts: Array
    can_fall: Array

    @cached_property
    def _lines(self) -> list[tuple[Array, Segments, Array]]:
        """By axis: the cells by line and then by count, the lines in that order, and each cell's line."""
        lines = []
        for codes, stride in zip(self.grid.codes.T, self.grid.strides, strict=True):
            line = self.grid.keys - codes * stride
            order = np.lexsort((self.counts, line))
            segments = Segments.of_runs(line[order])
            lines.append((order, segments, segments.index[np.argsort(order)]))
        return lines

    def _other_levels(self, axis: int, cells: Array, hidden: Array) -> Array:
        """The cheapest levels in each cell's line, other than its own."""
        (order, segments, line), count = self._lines[axis], len(hidden)
        codes, wanted = self.grid.codes[:, axis], 2 if len(self.grid.shape) <= _FEW_AXES else 1
        tier = np.where(self.can_fall & (codes < self.grid.shape[axis] - 1), ~hidden, 2)
        rank, best = tier[order] * count + np.arange(count), []
        for _ in range(wanted + 1):
            first = segments.min(rank) % count
            rank[first] += 3 * count
            best.append(codes[order[first]][line[cells]])
        levels = np.column_stack(best)
        own_last = np.argsort(levels == codes[cells, None], axis=1, kind="stable")
        return np.take_along_axis(levels, own_last[:, :wanted], axis=1)

    def _sure_corner(self, cells: Array) -> Array:
        """A box that always serves: an inner cell and all its margins, which can rise together."""
        grid, inner = self.grid, cells.copy()
        for axis, (order, segments, line) in enumerate(self._lines):
            # The total is listed last among equal counts, so a line's first cell is a level.
            is_total = grid.codes[inner, axis] == grid.shape[axis] - 1
            inner = np.where(is_total, order[segments.starts][line[inner]], inner)
        totals = np.array(grid.shape) - 1
        return np.where(grid.codes[cells] == totals, grid.codes[inner], totals)

    def _far_corners(self, cells: Array, hidden: Array) -> Array:
        """By cell, box and axis."""
        options = [
            np.column_stack([self._other_levels(axis, cells, hidden), np.full(len(cells), size - 1)])
            for axis, size in enumerate(self.grid.shape)
        ]
        choices = np.array(list(product(*(range(levels.shape[1]) for levels in options))))
        boxes = np.stack([levels[:, chosen] for levels, chosen in zip(options, choices.T, strict=True)], axis=2)
        return np.concatenate([boxes, self._sure_corner(cells)[:, None]], axis=1)

    def _boxes(self, cells: Array, far: Array, hidden: Array) -> tuple[Array, Array]:
        """Their corners, and what hiding those would cost, which is infinite for a box that does not serve."""
        grid, own = self.grid, self.grid.codes[cells, None]
        moves = np.array(list(product((0, 1), repeat=len(grid.shape)))).T
        corners = grid.find(grid.keys[cells, None, None] + ((far - own) * grid.strides) @ moves)
        between_levels = np.maximum(far, own) < np.array(grid.shape) - 1
        opposed, can_fall = (between_levels @ moves) % 2 == 1, self.can_fall[corners]
        can_move = (can_fall | ~opposed).all(axis=2) | (can_fall | opposed).all(axis=2)
        serves = can_move & (corners >= 0).all(axis=2) & (far != own).all(axis=2)
        cost = ((self.counts[corners] + 1) * ~hidden[corners]).sum(axis=2)
        return corners, np.where(serves, cost, np.inf)

    def corners(self, cells: Array, hidden: Array) -> Array:
        """Of the cheapest box for each cell."""
        far = self._far_corners(cells, hidden)
        # In a table of many small cells, the first box is mostly hidden already.
        open_cells = np.flatnonzero(self._boxes(cells, far[:, :1], hidden)[1][:, 0] > 0)
        step, chosen = max(1, _CORNERS_AT_ONCE // (far.shape[1] << far.shape[2])), [cells]
        for first in range(0, len(open_cells), step):
            some = open_cells[first : first + step]
            corners, cost = self._boxes(cells[some], far[some], hidden)
            chosen.append(corners[np.arange(len(some)), cost.argmin(axis=1)].ravel())
        return np.concatenate(chosen)
