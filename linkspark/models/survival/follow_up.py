"""A survival model's response: its checks, what one scan learns of it, and its fields of a shard."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.row_fields import Spell
from linkspark.engine.selection import Counts, Scan
from linkspark.engine.stats import Largest, Stats
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.formula.factor import Factor
from linkspark.formula.learning import count_levels
from linkspark.formula.response import Response
from linkspark.frozen import frozen
from linkspark.models.survival.time_grid import EventTimes, TimeGrid, rounded
from linkspark.prepare.blocks.bucket import inside
from linkspark.prepare.groups import group_hashes, group_labels

MOST_NAMED_GROUPS = 100
"""Baseline strata, or groups, that get a curve each."""
_MOST_GROUPS_BY_DEFAULT = 8
_EXACT_PERIODS, _SAMPLED_PERIODS = 1 << 16, 1 << 13
"""Distinct event times up to the first number are kept exactly. Of more, the second number are sampled."""
_PERIODS_IN_A_STRATUM, _FEWEST_IN_A_STRATUM, _MOST_PERIODS = 1 << 10, 64, 1 << 18
_MOST_SUMS = 1 << 22
"""Periods times columns. A task holds a few such tables for each fit."""


def follow_up_faults(
    response: Response, allows_zero: bool, table: pa.Table, are_dates: bool = False
) -> Iterator[tuple[str, bool, Array]]:
    """Each fault, whether it stops the job, and the rows that have it. Dates before 1970 are negative."""
    time, event, entry = (response.part(name, table) for name in ("time", "event", "entry"))
    assert time is not None and event is not None
    names = {name: repr(response.written(name)) for name in response.parts}
    least = -np.inf if are_dates and allows_zero else 0
    enough = "zero or more" + " (this family needs times since an origin, such as end - start)" * are_dates
    yield f"the time {names['time']} must be {enough}", True, time < least
    hint = "for other codes, write a comparison such as status == 2"
    yield (
        f"the event {names['event']} must be 0 or 1, or else 1 or 2 throughout ({hint})",
        True,
        (event != 0) & (event != 1),
    )
    if entry is not None:
        yield f"the entry {names['entry']} must be {enough}", True, entry < least
        with np.errstate(invalid="ignore"):
            entry, time = rounded(entry), rounded(time)
        yield f"the entry {names['entry']} must be before the exit {names['time']}", True, entry > time
        yield f"no time at risk: {response.written('time')} equals {response.written('entry')}", False, entry == time
    elif not allows_zero:
        yield f"zero: {response.written('time')}", False, time == 0


@frozen
class _Label:
    text: str

    def __add__(self, other: "_Label") -> "_Label":
        return self


@frozen
class Groups:
    """The combinations of some factors that the file has. A group's number is its place here."""

    factors: tuple[Factor, ...]
    hashes: Array
    rows: Array
    events: Array
    labels: list[str] | None
    """Unless there are very many."""

    def __len__(self) -> int:
        return len(self.hashes)

    def numbers(self, design: Design, table: pa.Table) -> Array:
        if not (self.factors and len(table)):
            return np.zeros(len(table), np.int32)
        hashes = group_hashes(self.factors, design, table)
        numbers = np.minimum(np.searchsorted(self.hashes, hashes), len(self) - 1)
        if (self.hashes[numbers] != hashes).any():
            names = ", ".join(repr(factor.column or factor.name) for factor in self.factors)
            raise InputError(f"The register has values of {names} that no linked row has.")
        return numbers.astype(np.int32)


def _group_sums(factors: tuple[Factor, ...], design: Design, table: pa.Table, event: Array) -> Stats:
    hashes = group_hashes(factors, design, table)
    distinct, first, counts = np.unique(hashes, return_index=True, return_counts=True)
    named = first[: MOST_NAMED_GROUPS + 1]
    labels = map(_Label, group_labels(factors, design, table.take(named)))
    return {
        "rows": Counts(distinct, counts),
        "events": Counts.of(hashes[event]),
        "labels": dict(zip(hashes[named].tolist(), labels, strict=True)),
    }


def _groups(factors: tuple[Factor, ...], sums: Stats) -> Groups:
    hashes, events = sums["rows"].values, np.zeros(len(sums["rows"].values), np.int64)
    events[np.searchsorted(hashes, sums["events"].values)] = sums["events"].counts
    labels = [sums["labels"][key].text for key in hashes.tolist()] if len(hashes) <= MOST_NAMED_GROUPS else None
    return Groups(factors, hashes, sums["rows"].counts, events, labels)


@frozen
class FollowUp:
    """What is known of the whole file's follow-up."""

    design: Design
    grid: TimeGrid
    baselines: Groups
    """The strata of the formula, each with a baseline hazard of its own."""
    curves: Groups
    """Those that get a survival curve each."""
    events: int
    time_at_risk: float
    earliest: float
    latest: float

    @property
    def has_entry(self) -> bool:
        return _has_entry(self.design)

    def of_covariates(self, table: pa.Table) -> dict[str, Any]:
        return {
            "baseline": self.baselines.numbers(self.design, table),
            "curve": self.curves.numbers(self.design, table),
        }

    def of_linked(self, table: pa.Table) -> dict[str, Any]:
        """`y` is the event, less what a constant hazard would expect. It serves only as evidence on the rate."""
        time, event, entry = spells_of(self.design, table)
        entry_knot = None if entry is None else self.grid.knots(entry)
        return self.of_covariates(table) | {
            "y": event - (time if entry is None else time - entry) * (self.events / self.time_at_risk),
            "follow_up": Spell(time, event, entry, self.grid.knots(time), entry_knot),
        }

    def warnings(self) -> Iterator[str]:
        if empty := int(np.sum(self.baselines.events == 0)):
            names = ", ".join(repr(factor.column or factor.name) for factor in self.baselines.factors)
            yield (
                f"{empty:,} of the {len(self.baselines):,} strata of {names} have no events. Their "
                f"{self.baselines.rows[self.baselines.events == 0].sum():,} rows say nothing of the hazard ratios."
            )


def spells_of(design: Design, table: pa.Table) -> tuple[Array, Array, Array | None]:
    response = design.formula.response
    assert response
    time, event, entry = (response.part(name, table) for name in ("time", "event", "entry"))
    assert time is not None and event is not None
    return rounded(time), event == 1, None if entry is None else rounded(entry)


def _has_entry(design: Design) -> bool:
    return bool(design.formula.response and "entry" in design.formula.response.parts)


def _curve_factors(design: Design) -> tuple[Factor, ...]:
    """Those that were asked for, or else the strata, or else the first category of few levels."""
    formula = design.formula
    few = [name for name, levels in design.levels.items() if len(levels) <= _MOST_GROUPS_BY_DEFAULT]
    return formula.curves or formula.strata or tuple(formula.factors[name] for name in few[:1])


def _describe(design: Design, most_times: int, table: pa.Table) -> Stats:
    (time, event, entry), strata = spells_of(design, table), design.formula.strata
    categories = [design.formula.factors[name] for name in design.levels]
    # A row outside the subpopulation may lend its spell to a decoy, so the grid must hold its times.
    of_all = {
        "times": EventTimes.of(group_hashes(strata, design, table)[event], time[event], most_times),
        "ends": Largest(np.array([0.0 if entry is None else -entry.min(), time.max()])),
    }
    if not len(table := inside(table)):
        return of_all
    time, event, entry = spells_of(design, table)
    return of_all | {
        "baselines": _group_sums(strata, design, table, event),
        "curves": _group_sums(_curve_factors(design), design, table, event),
        "levels": count_levels(categories, design.states, table.filter(event)) if event.any() else {},
        "time_at_risk": (time if entry is None else time - entry).sum(),
    }


def learn_follow_up(design: Design, scan: Scan, refuse_eventless: bool = True) -> FollowUp:
    affordable = max(_MOST_SUMS // len(design.terms), _SAMPLED_PERIODS // 2)
    most = min(_MOST_PERIODS if design.formula.strata else _EXACT_PERIODS, affordable)
    found = scan(partial(_describe, design, most + 1))
    baselines = _groups(design.formula.strata, found["baselines"])
    curves = _groups(_curve_factors(design), found["curves"])
    if refuse_eventless:
        _refuse_eventless(design, baselines, found)
    if curves.labels is None and design.formula.curves:
        raise InputError(f"curves_by gives {len(curves):,} groups. The limit is {MOST_NAMED_GROUPS}.")
    if curves.labels is None:
        curves = Groups((), np.zeros(1, np.uint64), curves.rows.sum()[None], curves.events.sum()[None], ["all"])
    earliest, latest = found["ends"].value * [-1, 1] + 0.0
    grid, events = _grid(found["times"], baselines, most, _has_entry(design)), int(baselines.events.sum())
    return FollowUp(
        design, replace(grid, start=earliest), baselines, curves, events, found["time_at_risk"] or 1.0, earliest, latest
    )


def _grid(times: EventTimes, baselines: Groups, most: int, has_entry: bool) -> TimeGrid:
    """After a late entry a spell may cover only a small part of the grid, which must then be finer."""
    sampled = most if has_entry else min(max(_PERIODS_IN_A_STRATUM * len(baselines), _SAMPLED_PERIODS), most)
    is_exact = len(times) <= max(sampled, min(_EXACT_PERIODS, most))
    if not is_exact and sampled < _FEWEST_IN_A_STRATUM * len(baselines):
        raise InputError(
            f"strata() gives {len(baselines):,} strata with more than {most:,} distinct event times among them, which "
            "is too many. Use fewer strata, or round the times."
        )
    times = times if is_exact else times.first(sampled)
    return TimeGrid.of(np.searchsorted(baselines.hashes, times.strata), times.times, len(baselines), is_exact)


def _refuse_eventless(design: Design, baselines: Groups, found: Stats) -> None:
    response = design.formula.response
    assert response
    if not baselines.events.any():
        raise InputError(f"The event {response.written('event')!r} is 0 in every row, so there is nothing to fit.")
    if not found["time_at_risk"]:
        raise InputError(f"The time {response.written('time')!r} is 0 in every row.")
    for name, levels in design.levels.items():
        if (name,) in design.formula.terms and (empty := len(levels) - len(found["levels"][name])):
            raise InputError(
                f"{empty:,} of the {len(levels):,} levels of {name!r} have no events, so their hazard ratios would be "
                "zero or infinite. Merge them with other levels, or leave their rows out with where."
            )
