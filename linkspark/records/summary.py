"""Aggregates of the repaired links, for the model file and the report. Small cells never leave this module."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.stats import Stats
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.models.table.suppression import parts_to_hide
from linkspark.prepare import roles
from linkspark.read.values import plain
from linkspark.records.assessment import column
from linkspark.records.recovery import LARGEST_ASSIGNMENT

SIZE_EDGES = np.array([1, 2, 3, 4, 5, 6, 7, 8, 9, 17, 65, 1_001, 100_001])
P_EDGES = np.array([0, 1e-12, 1e-9, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, *np.linspace(0.05, 1, 20)])
BOUND_EDGES = np.array([0.01, 0.05, 0.5])
GRID = 32
MOST_GROUPS = 1_000


@frozen
class Summariser:
    family: Family
    low: float
    high: float
    """The range of η that the grid of response against fitted value covers."""

    @classmethod
    def around(cls, family: Family, mean: float, spread: float, weight: float) -> "Summariser":
        """From moments of η, since the extremes would be single records."""
        information = weight * float(family.information(family.mean(np.array(mean))))
        noise = np.sqrt(family.scale / information) if information > 0 else 0.0
        reach = max(3.5 * np.hypot(spread, min(noise, 3.0) if family.edges else noise), 1e-9 * abs(mean), 1e-150)
        return cls(family, mean - reach, mean + reach)

    def _cell(self, eta: Array) -> Array:
        position = (np.nan_to_num(eta, posinf=self.high, neginf=self.low) - self.low) / (self.high - self.low)
        return np.clip(position * GRID, 0, GRID - 1).astype(np.int64)

    def __call__(self, table: pa.Table) -> Stats:
        y, new_y, tested = (column(table, name) for name in ("y", "new_y", "tested"))
        size, bound = column(table, "block_size"), column(table, "recovery_bound")
        moved = np.asarray(pc.not_equal(table[roles.ID], table[f"new_{roles.ID}"]))
        fitted, bounded = self._cell(column(table, "eta")) * GRID, np.isfinite(bound) & (size > 1)
        uneven = column(table, "weight") != column(table, "new_weight")
        found = link_counts(table, moved) | {
            "changed": np.sum(y != new_y),
            "unrepairable": np.sum(tested & ~column(table, "repairable")),
            "sorted_despite_weights": np.sum(uneven & (size > LARGEST_ASSIGNMENT)),
            "bounds": np.bincount(
                np.searchsorted(BOUND_EDGES, bound[bounded]), 1 / size[bounded], len(BOUND_EDGES) + 1
            ),
        }
        for name, response in (("before", y), ("after", new_y)):
            found[name] = np.bincount(fitted + self._cell(self.family.link.predictor(response)), minlength=GRID**2)
        return found

    def published(self, sums: Stats, min_cell: int) -> dict[str, Any]:
        def blurred(grid: Array) -> list[Any]:
            """Empty cells are hidden too, or a lone outlier would stand out among them."""
            merged = 2 if grid.sum() < 1_000 * min_cell else 1  # A small file would leave most cells hidden.
            cells = grid.reshape(GRID // merged, merged, -1, merged).sum(axis=(1, 3))
            return [[int(count) if count >= min_cell else None for count in row] for row in cells]

        grids = {name: blurred(sums[name]) for name in ("before", "after")}
        grid = {"predictor_range": [self.low, self.high], **grids}
        return published_counts(sums, min_cell) | {"response_against_fitted": grid}


def link_counts(table: pa.Table, moved: Array) -> Stats:
    """What every family's summary has. `moved` is by row."""
    flagged, tested, size = (column(table, name) for name in ("flagged", "tested", "block_size"))
    measures = np.array([np.ones(len(size)), column(table, "mismatch_probability"), flagged, moved, 1 / size])
    found: Stats = {
        "by_size": _sums(np.searchsorted(SIZE_EDGES, size, side="right") - 1, measures, len(SIZE_EDGES)),
        "tested": tested.sum(),
        "p_values": np.histogram(column(table, "p_value")[tested], P_EDGES)[0],
    }
    if roles.GROUP in table.column_names:
        groups = plain(table[roles.GROUP]).cast(pa.string()).fill_null("(missing)").dictionary_encode()
        found["groups"] = _Groups({})
        if len(groups.dictionary) <= MOST_GROUPS:
            sums = _sums(groups.indices.to_numpy(), measures, len(groups.dictionary))
            found["groups"] = _Groups(dict(zip(groups.dictionary.to_pylist(), sums, strict=True)))
    return found


def published_counts(sums: Stats, min_cell: int) -> dict[str, Any]:
    """From `link_counts`, and the sums of a repair if there can be one."""
    by_size, p_values = sums["by_size"], sums["p_values"]
    hidden_sizes = sizes_to_hide(by_size[:, 0], min_cell)
    sizes = _breakdown(size_labels(), by_size, hidden_sizes, min_cell)
    _, expected, flagged, moved, _ = by_size.sum(axis=0)
    blocks = np.cumsum(sums.get("bounds", np.zeros(len(BOUND_EDGES) + 1))).round().astype(int)
    summary = {
        "tested": int(sums["tested"]),
        "flagged": int(flagged),
        "moved": int(moved),
        "responses_changed": int(sums.get("changed", 0)),
        "expected_mismatches": expected,
        "recovery": {
            "blocks": blocks[-1],
            "bound_at_most": dict(zip(map(str, BOUND_EDGES), blocks, strict=False)),
        },
        "by_block_size": [
            size | {"blocks": None if is_hidden else round(measures[4])}
            for size, measures, is_hidden in zip(sizes, by_size, hidden_sizes, strict=True)
            if measures[0]
        ],
        "p_values": {"edges": P_EDGES, "rows": _shown(p_values, parts_to_hide(p_values, min_cell))},
    }
    if groups := sums.get("groups", _Groups({})).sums:
        names = sorted(groups)
        measures = np.array([groups[name] for name in names])
        every = _breakdown(names, measures, parts_to_hide(measures[:, 0], min_cell), min_cell)
        # A small group's name may itself identify someone.
        large = [group for group, rows in zip(every, measures[:, 0], strict=True) if rows >= min_cell]
        summary |= {"by_group": large, "groups_suppressed": len(groups) - len(large)}
    return summary


def sizes_to_hide(rows: Array, min_cell: int) -> Array:
    """Three classes at least, since the totals of rows and of blocks would give two."""
    return parts_to_hide(rows, min_cell, fewest=3)


def _shown(counts: Array, hidden: Array) -> list[int | None]:
    return [None if is_hidden else int(count) for count, is_hidden in zip(counts, hidden, strict=True)]


def _breakdown(labels: list[str], measures: Array, hidden: Array, min_cell: int) -> list[dict[str, Any]]:
    rows, expected, flagged = measures.T[:3]
    few_unflagged = (flagged < rows) & (rows - flagged < min_cell)
    flags_hidden = parts_to_hide(flagged, min_cell, hidden | few_unflagged) if flagged.any() else hidden
    figures = zip(labels, _shown(rows, hidden), expected, _shown(flagged, flags_hidden), strict=True)
    return [
        {"label": label, "rows": count, "mismatch_rate": wrong / count if count else None, "flagged": flags}
        for label, count, wrong, flags in figures
    ]


@frozen
class _Groups:
    sums: dict[str, Array]
    """Empty once there are too many groups."""

    def __add__(self, other: "_Groups") -> "_Groups":
        sums = self.sums | {name: value + self.sums.get(name, 0) for name, value in other.sums.items()}
        return _Groups(sums if self.sums and other.sums and len(sums) <= MOST_GROUPS else {})


def _sums(group: Array, measures: Array, groups: int) -> Array:
    return np.array([np.bincount(group, measure, groups) for measure in measures]).T


def size_labels() -> list[str]:
    return [_size_label(low, end) for low, end in zip(SIZE_EDGES, [*SIZE_EDGES[1:], None], strict=True)]


def _size_label(low: int, end: int | None) -> str:
    if end is None:
        return f"over {low - 1:,}"
    return str(low) if end == low + 1 else f"{low:,}–{end - 1:,}"
